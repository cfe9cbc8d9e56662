"""A model's mean and noise as functions of three vectors: beta, own and z.

beta holds the coefficients, own the variance parameters on the user's scales, and z the standard
normal values behind the random effects. The data are copies, taken once.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import sparse

from pymc_brpl._algebra.concurrency import cached_property
from pymc_brpl._common.types import Array
from pymc_brpl._pymc_model.families import Dispersion, Lkj, filled, is_lkj
from pymc_brpl._pymc_model.graph import Graph, Node, element_names, evaluating, frozen
from pymc_brpl._pymc_model.observed import Observed, noise_matrix
from pymc_brpl._pymc_model.roles import Roles
from pymc_brpl._pytensor.compiling import Compiled, building, substitute

# So large that any known part of the mean vanishes beside it. It never enters a graph.
STEP = 2.0**200
_NEGLIGIBLE = 2.0**-300
_EXACT = 1e-12  # relative; the error of one product


def slices(sizes: Sequence[int]) -> list[slice]:
    """Cut a vector into consecutive parts."""
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def is_contrast(node: Node) -> bool:
    """Say whether a coefficient's last element is minus the sum of the others."""
    return isinstance(node.op, pm.ZeroSumNormal) and node.value.ndim == 1


class Coordinates:
    """The three vectors, and each free variable that the likelihood sees in terms of them.

    `seen` has the flat positions of the elements that are parameters, where some are not.
    """

    def __init__(self, graph: Graph, roles: Roles, seen: dict[Node, np.ndarray]) -> None:
        self.graph = graph
        self.roles = roles
        self.inputs = self.beta, self.own, self.z = [pt.dvector(n) for n in ("beta", "own", "z")]
        centres = roles.centres
        sizes = {node: centre.size for node, centre in centres.items()}
        self.seen = {
            n: np.arange(size - (is_contrast(n) and n in roles.coefficients))
            for n, size in sizes.items()
        } | seen
        self.dispersions = [
            (Lkj if is_lkj(n) else Dispersion)(n, centres[n], self.seen[n])
            for n in roles.dispersions
        ]
        counts = [
            {node: len(self.seen[node]) for node in roles.coefficients},
            {each.node: each.size for each in self.dispersions},
            {node: sizes[node] for node in roles.effects},
        ]
        self.sizes = tuple(sum(each.values()) for each in counts)
        self.places: dict[Node, slice] = {}
        for each in counts:
            self.places |= zip(each, slices(list(each.values())), strict=True)

        def shaped(vector: Any, node: Node) -> Any:
            part = vector[self.places[node]]
            if vector is self.beta and is_contrast(node):
                return pt.concatenate([part, -part.sum(keepdims=True)])
            return filled(part, centres[node], self.seen[node])

        self._pieces = {node.value: shaped(self.beta, node) for node in roles.coefficients}
        self._pieces |= {
            d.node.value: d.value(self.own[self.places[d.node]]) for d in self.dispersions
        }
        self._pieces |= {z: shaped(self.z, node) for node, z in roles.standard.items()}

    def names(self, node: Node) -> list[str]:
        """Name each of a variable's elements, seen or not."""
        return element_names(node.name, self.graph.axes(node.name, self.roles.centres[node].shape))

    def kept(self) -> np.ndarray:
        """Give the places of the variance parameters among all that `Dispersion.own` gives."""
        parts = [
            np.ones(each.size) if is_lkj(each.node) else np.isin(range(each.centre.size), each.seen)
            for each in self.dispersions
        ]
        return np.flatnonzero(np.concatenate([[], *parts]))

    def freeze(self, expressions: Sequence[Any]) -> list[Any]:
        """Rewrite expressions of the stand-ins as functions of the vectors, on today's data."""
        return frozen(substitute(self.roles.expand(list(expressions)), self._pieces))


@dataclass(frozen=True, eq=False)
class Form:
    """observed ~ Normal(mean(beta, own, z), noise(own)), with z standard normal."""

    inputs: list[Any]
    sizes: tuple[int, ...]  # of the three vectors
    observed: Observed

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("inputs", "sizes", "observed")}

    @cached_property
    def _mean(self) -> Compiled:
        return Compiled(self.inputs, [self.observed.mean])

    @cached_property
    def _noise(self) -> Compiled:
        return Compiled(self.inputs, self.observed.noise)

    @cached_property
    def vjp(self) -> tuple[Any, Any]:
        """The vector–Jacobian product: a vector w, and A'w, where A is the mean's Jacobian in z."""
        with building():
            w = pt.dvector("w")
            total = (self.observed.mean * w).sum()
            return w, pytensor.grad(total, self.inputs[2], disconnected_inputs="ignore")

    @cached_property
    def _vjp(self) -> Compiled:
        return Compiled([*self.inputs, self.vjp[0]], [self.vjp[1]])

    def arguments(
        self, own: Array, beta: Array | None = None, z: Array | None = None
    ) -> list[Array]:
        """Give the three vectors, of which beta and z are 0 by default."""
        return [
            np.zeros(self.sizes[0]) if beta is None else beta,
            own,
            np.zeros(self.sizes[2]) if z is None else z,
        ]

    def mean(self, own: Array, beta: Array | None = None, z: Array | None = None) -> Array:
        """Evaluate the mean."""
        with evaluating():
            return self._mean(*self.arguments(own, beta, z))[0]

    def noise(self, own: Array) -> Any:
        """Evaluate the covariance given the random effects, as a sparse matrix."""
        with evaluating():
            return noise_matrix(self._noise(*self.arguments(own)))

    def ends(self, own: Array) -> np.ndarray:
        """Give the number of rows up to the end of each observed variable."""
        with evaluating():
            parts = self._noise(*self.arguments(own))
            return np.cumsum([np.prod(part.shape[:2]) for part in parts])

    def transposed_loadings(self, own: Array, w: Array) -> Array:
        """Evaluate A'w."""
        with evaluating():
            return self._vjp(*self.arguments(own), w)[0]

    def covariance_times(self, own: Array, w: Array) -> Array:
        """Give Σw, with the random effects integrated out."""
        product = self.noise(own) @ w
        if self.sizes[2]:
            moved = self.mean(own, z=STEP * self.transposed_loadings(own, w))
            product += (moved - self.mean(own)) / STEP
        return product

    def loadings(self, own: Array, parts: Sequence[slice]) -> Any:
        """Give A, as a sparse matrix. `parts` are the places of the variables in z."""
        return jacobian(lambda z: self.mean(own, z=z), parts)


def jacobian(function: Callable[[Array], Array], parts: Sequence[slice]) -> Any:
    """Give the sparse matrix of a linear function, one part of its argument at a time."""
    size = parts[-1].stop
    origin = function(np.zeros(size))

    def change(places: Any, values: Any) -> Array:
        point = np.zeros(size)
        point[places] = STEP * values
        moved = (function(point) - origin) / STEP
        return np.where(np.abs(moved) < _NEGLIGIBLE, 0.0, moved)

    def entries(places: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, Array]]:
        # Three probes settle it where each row has one nonzero, as indexing gives. Else halve.
        values = change(places, 1.0)
        (rows,) = np.nonzero(values)
        if len(places) == 1:
            return [(rows, places.repeat(len(rows)), values[rows])]
        probe = np.random.default_rng(0).uniform(1, 2, len(places))
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(change(places, np.arange(len(places)))[rows] / values[rows])
            at = np.round(ratios).clip(0, len(places) - 1).astype(int)
            expected = np.zeros(len(values))
        expected[rows] = values[rows] * probe[at]
        if np.allclose(change(places, probe), expected, rtol=_EXACT, atol=0, equal_nan=True):
            return [(rows, places[at], values[rows])]
        halves = np.array_split(places, 2 if len(places) > 8 else len(places))
        return [entry for half in halves for entry in entries(half)]

    found = [entry for part in parts for entry in entries(np.arange(size)[part])]
    rows, columns, values = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(len(origin), size))
