"""Build the penalty from a model's own graph, so that it follows the model's data.

The design and the effects' loadings are changes in the mean along each element of a variable, and
the Zₐ are changes in the covariance between ordinary values of the parameters.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_brpl import penalties
from pymc_brpl._algebra.compiling import Compiled, substitute
from pymc_brpl._algebra.elimination import Elimination
from pymc_brpl._algebra.kernels import Kernels
from pymc_brpl._algebra.layout import Arrays, Update
from pymc_brpl._checks import Array, Penalty
from pymc_brpl._input.parameters import correlations, covariances, to_own, variance_share
from pymc_brpl._reading.form import is_contrast
from pymc_brpl._reading.graph import Node
from pymc_brpl._reading.model import Reading


class _Probe:
    """The model's mean and noise at chosen values of its variables."""

    def __init__(self, reading: Reading) -> None:
        self._reading, roles, coordinates = reading, reading.roles, reading.coordinates
        self.parameters = reading.studies.parameters
        self.count, self.pairs = len(self.parameters), correlations(self.parameters)
        (self._mean,) = roles.expand([reading.observed.mean])
        self._inputs = {node: node.value for node in roles.coefficients} | roles.standard
        self._zeros = {value: pt.zeros(self._shape(node)) for node, value in self._inputs.items()}
        self._values = Compiled(
            coordinates.inputs, coordinates.freeze([n.value for n in roles.dispersions])
        )
        # A step of the offset's size, so that subtracting the offset again loses nothing.
        smallest = np.abs(reading.studies.design).max(axis=0).min(initial=1.0)
        self._step = np.float64(
            2 ** np.ceil(np.log2(max(np.abs(reading.offset).max() / smallest, 1)))
        )

    def _shape(self, node: Node) -> list[Any]:
        variable = self._reading.graph.variable(node)
        return [size or variable.shape[axis] for axis, size in enumerate(variable.type.shape)]

    def at(self, variances: Array, changed: int | None = None) -> dict[Any, Any]:
        """Set the variances, with no correlation; then make one variance 4 times, or one 0.5."""
        natural = np.where(np.isin(np.arange(self.count), list(self.pairs)), 0.0, variances)
        if changed is not None:
            natural[changed] = 0.5 if changed in self.pairs else 4 * natural[changed]
        values = self._values(*self._reading.form.arguments(to_own(self.parameters, natural)))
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
            steps = pt.eye(pt.prod(shape).astype("int64"), dtype="float64")
            if node in self._reading.roles.coefficients and is_contrast(node):
                steps = steps[:-1] - steps[-1]
            rows.append(self.change(node, steps.reshape((-1, *shape)), dispersions))
        return pt.concatenate(rows)

    def noise(self, dispersions: dict[Any, Any]) -> Any:
        """Give the variances; or the covariances, as a stack of blocks."""
        parts = substitute(self._reading.observed.noise, self._zeros | dispersions)
        if all(part.ndim == 1 for part in parts):
            return pt.sqr(pt.concatenate(parts))
        if len(parts) == 1:
            return parts[0]
        return pt.linalg.block_diag(*map(_square, parts))[None]


def _square(noise: Any) -> Any:
    if noise.ndim == 1:
        return pt.diag(pt.sqr(noise))
    count, size, _ = noise.shape
    spread = pt.eye(count, dtype="float64")[:, None, :, None] * noise[:, :, None, :]
    return spread.reshape((count * size, count * size))


def build_penalty(reading: Reading, penalty: Penalty) -> Any:
    """Give the penalty, as an expression of the model's own variables and data."""
    probe, coordinates = _Probe(reading), reading.coordinates
    live = {node.value: reading.graph.variable(node) for node in reading.roles.dispersions}
    own = pt.concatenate([each.own(live[each.node.value]) for each in coordinates.dispersions])
    natural = [each.natural(own[a], pt) for a, each in enumerate(probe.parameters)]
    theta = pt.stack(covariances(probe.parameters, natural))
    ones, typical = (
        np.ones(probe.count),
        np.exp2(np.round(np.log2(reading.structure.typical())), dtype=float),
    )
    design = probe.columns(reading.roles.coefficients, probe.at(ones)).T

    rises = [
        0.5 * np.sqrt(np.prod(typical[list(probe.pairs[a])]))
        if a in probe.pairs
        else 3 * typical[a]
        for a in range(probe.count)
    ]
    base, plain = probe.noise(live), probe.noise(probe.at(typical))
    components = [
        (probe.noise(probe.at(typical, a)) - plain) / rise for a, rise in enumerate(rises)
    ]
    alone = [n for n in reading.roles.effects if base.ndim == 1 and _stays_alone(reading, n)]
    for node in alone:
        squares = [
            pt.sqr(probe.change(node, probe.ones(node), probe.at(ones, a)))
            for a in [None, *range(probe.count)]
        ]
        for a in (a for a in range(probe.count) if a not in probe.pairs):
            loading = (squares[a + 1] - squares[0]) / 3
            base, components[a] = base + theta[a] * loading, components[a] + loading
    shared = [node for node in reading.roles.effects if node not in alone]
    if base.ndim == 1 and probe.count == 1 and not shared:
        return penalties.independent(1 / base, design, penalty, components[0])
    in_noise = {d.node for d in coordinates.dispersions} & set(
        reading.graph.reads(*reading.observed.noise)
    )
    used = [a for node in in_noise for a in range(probe.count)[coordinates.places[node]]]
    used = sorted(range(probe.count) if alone else used)
    arrays = Arrays(
        None,
        pt.stack([components[a] for a in used]) if used else None,
        pt.constant(np.eye(probe.count)[used]) if used else None,
        (_update(probe, shared, reading),) if shared else (),
    )
    sigma = Elimination(arrays, theta[None], Kernels(), base[None])
    return penalties.correlated(sigma, design, penalty, variance_share(probe.parameters))


def _stays_alone(reading: Reading, node: Node) -> bool:
    """Say whether each effect reaches one row at most, whatever data the model is given."""
    if node in reading.structure.grouping:
        return False
    z = reading.roles.standard[node]
    means, reached = (
        reading.roles.expand([each.arguments[0] for each in reading.graph.observed]),
        {z},
    )
    for step in toposort(means):
        if reached.intersection(step.inputs):
            reached.update(step.outputs)
            others = [each for each in step.inputs if each not in reached]
            moves = not isinstance(step.op, Elemwise | DimShuffle | ViewOp | SpecifyShape)
            if moves and any(isinstance(each, SharedVariable) for each in ancestors(others)):
                return False
    return True


def _update(probe: _Probe, nodes: list[Node], reading: Reading) -> Update:
    """Give the shared effects' loadings at unit variances, and which parameter each belongs to."""
    ones = np.ones(probe.count)
    loadings = probe.columns(nodes, probe.at(ones))
    lengths = pt.sqr(loadings).sum(axis=1)
    (mean,) = reading.roles.expand([reading.observed.mean])
    scaling = set(reading.graph.reads(mean)) & set(reading.roles.dispersions)
    used = sorted(
        a for node in scaling for a in range(probe.count)[reading.coordinates.places[node]]
    )
    moved = {a: probe.columns(nodes, probe.at(ones, a)) - loadings for a in used}
    # Four times a variance doubles its own effects' loadings, and leaves the others as they are.
    owns = {a: pt.sqr(moved[a]).sum(axis=1) > lengths / 2 for a in used if a not in probe.pairs}
    basis = []
    for a in used:
        if a not in probe.pairs:
            basis.append(pt.diag(owns[a].astype("float64")))
            continue
        # A correlation of 0.5 adds half of one effect's loadings to those of its partner.
        gained = 2 * moved[a]
        gaps = pt.sqr(gained).sum(axis=1)[:, None] + lengths - 2 * gained @ loadings.T
        first, second = (owns[b] for b in probe.pairs[a])
        across = (first[:, None] & second) | (second[:, None] & first)
        partners = (across & (gaps < 1e-10 * lengths)).astype("float64")
        basis.append(partners + partners.T)
    return Update(loadings, None, None, pt.stack(basis), pt.constant(np.eye(probe.count)[used]))
