"""Build the penalty for a user's model, so that it follows the model's data.

A model that is the paper's for any data gets a plain graph, in which the design and the variances
are changes in the mean and the noise between ordinary values of the variables. Any other calls the
search's own algebra on the reading, and is read again when its data change.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors, vectorize_graph

from pymc_brpl import _internals, penalties
from pymc_brpl._algebra.densities import Function, penalty_function
from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._common.wording import quoted
from pymc_brpl._pymc_model.form import is_contrast, slices
from pymc_brpl._pymc_model.graph import Graph, Node, as_tensor, frozen, like
from pymc_brpl._pymc_model.guard import observations
from pymc_brpl._pymc_model.model import Reading, read_model
from pymc_brpl._pymc_model.observed import read_observed
from pymc_brpl._pymc_model.roles import assign_roles
from pymc_brpl._pymc_model.stability import stays_simple
from pymc_brpl._pytensor.callback import Callback
from pymc_brpl._pytensor.compiling import Compiled, building, substitute
from pymc_brpl._studies.studies import Studies

_TAU2_STEP = 2.0**40  # times the typical tau2, since later data may be in much larger units


class _Probe:
    """The model's mean and noise at chosen values of its variables."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        roles = reading.roles
        coordinates = reading.coordinates
        (self._mean,) = roles.expand([reading.observed.mean])
        self._inputs = {node: node.value for node in roles.coefficients} | roles.standard
        self._zeros = {value: pt.zeros(self._shape(node)) for node, value in self._inputs.items()}
        self._values = Compiled(
            coordinates.inputs, coordinates.freeze([n.value for n in roles.dispersions])
        )
        # A step of the offset's size, so that subtracting the offset again loses nothing.
        smallest = np.abs(reading.studies.design).max(axis=0).min(initial=1.0)
        size = max(np.abs(reading.offset).max() / smallest, 1)
        self._step = np.float64(2 ** np.ceil(np.log2(size)))

    def _shape(self, node: Node) -> list[Any]:
        variable = self._reading.graph.variable(node)
        return [size or variable.shape[axis] for axis, size in enumerate(variable.type.shape)]

    def at(self, tau2: float) -> dict[Any, Any]:
        """Give the values of the variables at which the variance is tau2."""
        own = self._reading.studies.parameters[0].own([tau2])
        values = self._values(*self._reading.form.arguments(own))
        nodes = self._reading.roles.dispersions
        return {
            node.value: pt.constant(np.array(each))
            for node, each in zip(nodes, values, strict=True)
        }

    def change(self, node: Node, step: Any, dispersions: dict[Any, Any]) -> Any:
        """Give the change in the mean along a value of a variable, or along each of a stack."""
        value = self._inputs[node]
        others = {key: zero for key, zero in self._zeros.items() if key is not value}
        (mean,) = substitute([self._mean], others | dispersions)
        (origin,) = substitute([mean], {value: self._zeros[value]})
        if step.ndim == value.ndim:
            return (substitute([mean], {value: step * self._step})[0] - origin) / self._step
        return (vectorize_graph(mean, {value: step * self._step}) - origin) / self._step

    def ones(self, node: Node) -> Any:
        """Give a value of a variable that is 1 throughout."""
        return pt.ones(self._shape(node))

    def columns(self, nodes: list[Node], dispersions: dict[Any, Any]) -> Any:
        """Give the change in the mean along each element of some variables, one in each row."""
        rows = []
        for node in nodes:
            if not (shape := self._shape(node)):
                rows.append(self.change(node, self.ones(node), dispersions)[None])
                continue
            # JAX compiles no eye or arange of a size that may change. Any distinct numbers serve.
            numbers = pt.argsort(self.ones(node).ravel())
            steps = pt.eq(numbers[:, None], numbers).astype("float64")
            if node in self._reading.roles.coefficients and is_contrast(node):
                steps = steps[:-1] - steps[-1]
            steps = steps if len(shape) == 1 else steps.reshape((-1, *shape))
            rows.append(self.change(node, steps, dispersions))
        return pt.concatenate(rows)

    def variances(self, dispersions: dict[Any, Any]) -> Any:
        """Give the rows' variances, given any random effects."""
        noise = substitute(self._reading.observed.noise, self._zeros | dispersions)
        return pt.sqr(pt.concatenate(noise))


def build_penalty(reading: Reading, penalty: Penalty) -> Any:
    """Give the penalty, as an expression of the model's own variables and data."""
    live = {node.value: reading.graph.variable(node) for node in reading.roles.dispersions}
    # Not concatenated, since the gradient of a concatenation takes Numba seconds to compile.
    own = [each.own(live[each.node.value]) for each in reading.coordinates.dispersions]
    if _is_plain(reading):
        return _plain(reading, penalty, live, reading.studies.parameters[0].natural(own[0][0], pt))
    model = reading.graph.model
    recipe, first, data = with_data(model, shared_data(model))
    prepare = partial(
        _penalty_on, reading.studies, reading.coordinates.kept(), penalty, recipe, first
    )
    value = Callback(prepare, len(own))(*own, *data)[0]
    return penalties.marked(value, penalty)


def shared_data(model: Any) -> list[Any]:
    """List the data and the lengths of dimensions that a model's likelihood depends on."""
    observed = [*model.observed_RVs, *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
    return [
        each
        for each in ancestors(observed)
        if isinstance(each, SharedVariable) and not isinstance(each.type, _internals.RandomType)
    ]


def with_data(
    model: Any, shared: Sequence[Any], observed: Sequence[Any] = ()
) -> tuple[bytes, list[Array], list[Any]]:
    """Give a pickle of a model and some of its variables, their values now, and them as tensors."""
    first = [_dense(each.get_value()) for each in shared]
    if observed:
        first += Compiled([], frozen([as_tensor(model.rvs_to_values[rv]) for rv in observed]))()
    tensors = [as_tensor(_dense(each)) for each in shared]
    tensors += [observations(model, rv) for rv in observed]
    return cloudpickle.dumps((model, [*shared, *observed])) if first else b"", first, tensors


def set_data(model: Any, variables: Sequence[Any], data: Sequence[Array]) -> None:
    """Give new values to the variables of a model that `with_data` has pickled."""
    for variable, values in zip(variables, data, strict=True):
        if isinstance(variable, SharedVariable):
            variable.set_value(values)
        else:
            model.rvs_to_values[variable] = like(variable, pt.constant(values))


def _is_plain(reading: Reading) -> bool:
    """Say whether the model is the paper's, with every element a parameter, whatever its data."""
    seen = reading.coordinates.seen
    centres = reading.roles.centres
    return (
        reading.studies.has_one_variance
        and not reading.studies.redundant
        and all(len(seen[node]) + is_contrast(node) >= centres[node].size for node in seen)
        and all(part.ndim == 1 for part in reading.observed.noise)
        and not reading.structure.grouping
        and stays_simple(reading)
    )


def _dense(values: Any) -> Any:
    return values.toarray() if hasattr(values, "toarray") else values


def _penalty_on(
    studies: Studies,
    kept: np.ndarray,
    penalty: Penalty,
    recipe: bytes,
    first: list[Array],
    *data: Array,
) -> Function:
    """Read a copy of the model again, unless its data are the first. Pickles name this function."""
    used = None
    if not all(map(np.array_equal, first, data)):
        reading, used = _read_again(recipe, data)
        studies = reading.studies
        kept = reading.coordinates.kept()
    of_kept = penalty_function(studies, penalty)

    def function(*parts: Array, along: Sequence[Array] | None = None) -> tuple[Any, ...]:
        own = np.concatenate(parts)
        places = slices([len(part) for part in parts])
        chosen = kept if used is None else np.r_[tuple(places[i] for i in used)][kept]
        whole = np.zeros(len(own))
        directions = None if along is None else [np.concatenate(along)[chosen]]
        *value, whole[chosen] = of_kept(own[chosen], directions)
        return *value, *(whole[place] for place in places)

    return function


def _read_again(recipe: bytes, data: Sequence[Array]) -> tuple[Reading, list[int]]:
    """Read the model on new data, and find its variance variables among the first reading's.

    They may differ: in `tau * z * x`, tau is no scale where x is 0 throughout.
    """
    model, variables = cloudpickle.loads(recipe)
    with building():
        graph = Graph(model)
        before = [node.name for node in assign_roles(graph, read_observed(graph)).dispersions]
        set_data(model, variables, data)
        reading = read_model(model)
    now = [node.name for node in reading.roles.dispersions]
    if added := [name for name in now if name not in before]:
        raise ValueError(
            f"The variance now depends on {quoted(added)}, as it did not when the penalty "
            "was added. Build the model again on these data."
        )
    return reading, [before.index(name) for name in now]


def _plain(reading: Reading, penalty: Penalty, live: dict[Any, Any], tau2: Any) -> Any:
    """Build the paper's penalty, for variances that are known + loading * tau2."""
    probe = _Probe(reading)
    design = probe.columns(reading.roles.coefficients, probe.at(1.0)).T
    (typical,) = np.exp2(np.round(np.log2(reading.structure.typical())), dtype=float)
    rise = probe.variances(probe.at((1 + _TAU2_STEP) * typical)) - probe.variances(
        probe.at(typical)
    )
    total = probe.variances(live)
    loading = rise / (_TAU2_STEP * typical)
    for node in reading.roles.effects:
        low, high = (pt.sqr(probe.change(node, probe.ones(node), probe.at(t))) for t in (1.0, 4.0))
        total = total + tau2 * (high - low) / 3
        loading = loading + (high - low) / 3
    return penalties.independent(1 / total, design, penalty, loading)
