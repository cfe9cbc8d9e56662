"""Read the quantities given to `Fit.derived` as expressions of the parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_brpl._common.wording import quoted, suggestion, warn
from pymc_brpl._pymc_model.graph import as_tensor, element_names, frozen, is_random, sources
from pymc_brpl._pymc_model.variables import Variables
from pymc_brpl._pytensor.compiling import building
from pymc_brpl._studies.parameters import Parameter, Scale
from pymc_brpl._studies.studies import Studies
from pymc_brpl._tables.encoding import as_listed
from pymc_brpl.inference._derived.expressions import ONE, Expression, Symbol, call, product, total
from pymc_brpl.inference._derived.transforms import LOG, NAMED
from pymc_brpl.inference._derived.translation import translate


class _Parameters(Mapping[str, Any]):
    """The mapping from names to PyTensor scalars that a user's function receives."""

    def __init__(self, names: list[str]) -> None:
        self._values = {name: pt.dscalar(name) for name in names}

    def __getitem__(self, name: str) -> Any:
        if (listed := as_listed(name, self._values)) not in self._values:
            mend = suggestion(name, self._values)
            raise _Unknown(f'There is no parameter "{name}". {mend}')
        return self._values[listed]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class _Unknown(KeyError):
    """An unknown parameter's name. It is a KeyError, so that `in` and `get` work."""


def natural_symbols(studies: Studies) -> list[Expression]:
    """Give the variances and the correlations, as expressions."""
    numbered = enumerate(studies.parameters, len(studies.coefficients))
    return [Symbol(j, 0.0) if isinstance(a, Scale) else Symbol(j, -1.0, 1.0) for j, a in numbered]


def _own(parameter: Parameter, natural: Expression) -> Expression:
    """Give `Parameter.own` as an expression."""
    if isinstance(parameter, Scale):
        ratio = total([(natural, 1 / parameter.factor)])
        power = 1 / parameter.power
        return (
            total([(call(LOG, ratio), power)]) if parameter.logarithm else product([(ratio, power)])
        )
    if parameter.link == "tanh":
        return call(NAMED["ArcTanh"], natural)
    return total([(natural, 0.5), (ONE, 0.5)]) if parameter.link == "unit" else natural


def read_quantities(
    quantities: Any, studies: Studies, variables: Variables | None
) -> tuple[list[Expression | None], pd.Index]:
    """Give the quantities, with None for an element that has no data, and a label for each."""
    if isinstance(quantities, str):
        quantities = [quantities]
    is_list = isinstance(quantities, list | tuple | pd.Index)
    if is_list and all(isinstance(name, str) for name in quantities):
        quantities = {name: name for name in quantities}
    if not isinstance(quantities, Mapping) or not quantities:
        raise TypeError(
            "quantities must be a Deterministic's name, a list of those, or a mapping from labels "
            f'to functions, as in {{"twice": lambda p: 2 * p["{studies.names[0]}"]}}, '
            f"not {quantities!r:.60}."
        )
    found: list[Expression | None] = []
    labels: list[Any] = []
    with building(), np.errstate(all="ignore"):
        parameters = _Parameters(studies.names)
        known = _inputs(studies, parameters, variables)
        for label, given in quantities.items():
            if isinstance(given, str):
                part = translate(_named(given, parameters, variables), known)
            else:
                part = translate(_called(label, given, parameters), known)
            axes = _axes(given if isinstance(given, str) else None, part.shape, variables)
            names = element_names(str(label), axes) if part.shape else [label]
            found += _with_data(list(part.flat), names, studies)
            labels += names
    return found, pd.Index(labels)


def _inputs(
    studies: Studies, parameters: _Parameters, variables: Variables | None
) -> dict[Any, np.ndarray]:
    """Give the expressions that a graph's inputs stand for."""
    beta = [Symbol(j) for j in range(len(studies.coefficients))]
    own = list(map(_own, studies.parameters, natural_symbols(studies)))
    pairs = zip(parameters.values(), [*beta, *own], strict=True)
    known = {variable: np.array(each, dtype=object) for variable, each in pairs}
    if variables is None:
        return known
    # Random effects and unseen variables are refused by name, but their shapes may be read.
    vectors = np.array(beta, dtype=object), np.array(own, dtype=object)
    known |= zip(variables.form.inputs, [*vectors, np.zeros(variables.form.sizes[2])], strict=True)
    # An element with no data is a constant in the graph. It gets a position past the parameters'.
    unseen = {name: Symbol(j) for j, name in enumerate(studies.unseen, len(studies.names))}
    whole = {node.name for node in variables.unseen}
    for name, value in variables.values.items():
        if name not in whole and any(each.startswith(f"{name}[") for each in unseen):
            elements = translate(value, known)
            names = element_names(name, _axes(name, elements.shape, variables))
            marked = [unseen.get(*pair) for pair in zip(names, elements.flat, strict=True)]
            known[value] = np.array(marked, dtype=object).reshape(elements.shape)
    return known


def _with_data(
    elements: list[Expression], labels: list[Any], studies: Studies
) -> list[Expression | None]:
    """Refuse a quantity that rests on a level with no data, or drop the elements that do."""
    count = len(studies.names)
    needed = [[studies.unseen[j - count] for j in e.positions if j >= count] for e in elements]
    if any(needed):
        lost = [label for label, names in zip(labels, needed, strict=True) if names]
        message = (
            f"{quoted(lost)} is not estimable: it depends on "
            f"{quoted(dict.fromkeys(name for names in needed for name in names))}, which "
            "the likelihood never sees, as with a level that no row has."
        )
        if all(needed):
            raise ValueError(f"{message} Use only the parameters in Fit.params.")
        warn(f"{message} Its row is NaN.")
    return [None if names else each for each, names in zip(elements, needed, strict=True)]


def _called(label: Any, function: Any, parameters: _Parameters) -> Any:
    if not callable(function):
        raise TypeError(f'The quantity "{label}" must be a function of the parameters, or a name.')
    try:
        value = function(parameters)
        value = pt.as_tensor(as_tensor(value) if hasattr(value, "type") else value)
    except _Unknown as error:
        raise ValueError(f'In the quantity "{label}": {error.args[0]}') from None
    except (TypeError, NotImplementedError) as error:
        raise TypeError(
            f'The quantity "{label}" cannot be built: {error}. Its function is given PyTensor '
            "scalars, so use arithmetic and pm.math, and no if or float()."
        ) from error
    if is_random(value):
        raise ValueError(
            f'The quantity "{label}" uses a random variable. Use only what it is given.'
        )
    _require_smooth(label, value)
    return frozen([value])[0]


def _require_smooth(label: Any, value: Any) -> None:
    if not value.dtype.startswith("float") and value.owner is not None:
        raise ValueError(f'The quantity "{label}" has the type {value.dtype}, so it is not smooth.')


def _named(name: str, parameters: _Parameters, variables: Variables | None) -> Any:
    values = {} if variables is None else variables.values
    if variables is not None and name in variables.conditioned:
        raise ValueError(
            f'"{name}" depends on the studies\' baselines, which are not estimated: the likelihood '
            "is taken given each study's total events. Use pm.sample on the model for it."
        )
    if name not in values:
        if name in parameters:
            return parameters[name]
        choices = dict.fromkeys([*values, *parameters])
        raise ValueError(f'There is no Deterministic "{name}". {suggestion(name, choices)}')
    assert variables is not None
    read = set(sources([values[name]]))
    if variables.form.inputs[2] in read:
        raise ValueError(
            f'"{name}" depends on random effects, which are integrated out and so have no profile. '
            "Fit.point and Fit.random_effects give their conditional means, and sample their draws."
        )
    if is_random(values[name]) or read & {node.value for node in variables.unseen}:
        raise ValueError(
            f'"{name}" depends on a variable that the likelihood never sees, so the data do not '
            "determine it. For a new study's effect, use Fit.predict or sample."
        )
    _require_smooth(name, values[name])
    return values[name]


def _axes(name: str | None, shape: tuple[int, ...], variables: Variables | None) -> list[Any]:
    """Give a Deterministic's coordinates, or positions where it has none."""
    dims = () if variables is None or name is None else variables.dims.get(name, ())
    known = [variables.coords.get(dim, ()) for dim in dims] if variables else []
    if [len(axis) for axis in known] == list(shape):
        return known
    return [range(length) for length in shape]
