"""The distributions that the method knows: Gaussian ones, and LKJ's for correlations."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_brpl._common.types import Array
from pymc_brpl._pymc_model.graph import Graph, Node, element_names


def is_gaussian(node: Node) -> bool:
    """Say whether a variable is Normal, MvNormal or ZeroSumNormal."""
    return isinstance(node.op, (pm.Normal, pm.MvNormal, pm.ZeroSumNormal))


def location_and_scale(node: Node) -> tuple[Any, Any]:
    """Give a Gaussian's mean, and its standard deviation or covariance."""
    if isinstance(node.op, pm.ZeroSumNormal):
        return pt.zeros(()), node.arguments[-2]
    location, scale = node.arguments
    # PyMC inverts a precision matrix, which may itself be a covariance's inverse.
    inner = _inverted(scale)
    twice = None if inner is None else _inverted(inner)
    return location, scale if twice is None else pt.shape_padleft(twice, scale.ndim - twice.ndim)


def _inverted(matrix: Any) -> Any:
    """Give the matrix of which this is the inverse, or None."""
    while matrix.owner and getattr(matrix.owner.op, "is_left_expand_dims", False):
        matrix = matrix.owner.inputs[0]
    op = matrix.owner and getattr(matrix.owner.op, "core_op", None)
    return matrix.owner.inputs[0] if type(op).__name__ == "MatrixInverse" else None


def standard_part(node: Node, z: Any) -> Any:
    """Give the part of standard normal values that a Gaussian uses."""
    for axis in range(node.op.ndim_supp if isinstance(node.op, pm.ZeroSumNormal) else 0):
        z = z - z.mean(axis=-1 - axis, keepdims=True)
    return z


def non_centred(node: Node, z: Any) -> Any:
    """Write a Gaussian variable as a linear function of standard normal values of its shape."""
    location, scale = location_and_scale(node)
    z = standard_part(node, node.inner(z))
    if isinstance(node.op, pm.MvNormal):
        return node.outer(location + (pt.linalg.cholesky(scale) * z[..., None, :]).sum(axis=-1))
    return node.outer(location + scale * z)


def filled(values: Any, centre: Array, seen: np.ndarray) -> Any:
    """Shape a vector as a variable, whose unseen elements stay at their centres."""
    if len(seen) < centre.size:
        order = len(seen) + np.arange(centre.size)
        order[seen] = range(len(seen))
        values = pt.concatenate([values, centre.ravel()])[order]
    return values.reshape(centre.shape) if centre.shape else values[0]


def is_lkj(node: Node) -> bool:
    """Say whether a variable is LKJCholeskyCov or LKJCorr."""
    return node.family in ("LKJCholeskyCov", "LKJCorr")


@dataclass(frozen=True, eq=False)
class Dispersion:
    """A free variable that holds variance parameters, which are its elements."""

    node: Node
    centre: Array
    seen: np.ndarray  # the flat positions of the elements that the likelihood depends on

    @property
    def shape(self) -> tuple[int, ...]:
        """The variable's shape."""
        return self.centre.shape

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.seen)

    def names(self, graph: Graph) -> list[str]:
        """Name the parameters."""
        names = element_names(self.node.name, graph.axes(self.node.name, self.shape))
        return [names[i] for i in self.seen]

    def value(self, own: Any) -> Any:
        """Give the variable from a vector of its parameters."""
        return filled(own, self.centre, self.seen)

    def own(self, value: Any) -> Any:
        """Undo `value`, but keep any unseen elements."""
        return value.ravel()

    def log_prior(self, own: Any) -> Any:
        """Give the log-density of the parameters."""
        return self.node.logp(self.value(own))

    def reported(self, own: Any) -> dict[str, Any]:
        """Give any further arrays whose elements the parameters are named after."""
        return {}


@dataclass(frozen=True, eq=False)
class Lkj(Dispersion):
    """An LKJ variable, whose parameters are any standard deviations and then the correlations.

    Its prior is taken as a density on those. PyMC's own is one on the Cholesky factor, which is
    unbounded as a standard deviation falls to 0.
    """

    @property
    def sds(self) -> int:
        """The number of standard deviations."""
        return self._order if self.node.family == "LKJCholeskyCov" else 0

    @property
    def _order(self) -> int:
        if len(self.shape) == 2:  # since PyMC 6, LKJCorr is a Cholesky factor
            return self.shape[0]
        return int(np.sqrt(2 * self.shape[0])) + (self.node.family == "LKJCorr")

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The rows and columns of the correlations."""
        return list(itertools.combinations(range(self._order), 2))

    @property
    def size(self) -> int:
        return self.sds + len(self.pairs)

    def names(self, graph: Graph) -> list[str]:
        name = self.node.name
        sds = [f"{name}_stds[{i}]" for i in range(self.sds)]
        return sds + [f"{name}_corr[{i}, {j}]" for i, j in self.pairs]

    def reported(self, own: Any) -> dict[str, Any]:
        sds = {f"{self.node.name}_stds": own[: self.sds]} if self.sds else {}
        return {f"{self.node.name}_corr": self._matrix(own)} | sds

    def _matrix(self, own: Any) -> Any:
        places = np.zeros((self._order,) * 2, dtype=int)
        for number, (i, j) in enumerate(self.pairs):
            places[i, j] = places[j, i] = self.sds + number
        return pt.switch(np.eye(self._order, dtype=bool), 1.0, own[places])

    def value(self, own: Any) -> Any:
        if len(self.shape) == 1 and not self.sds:
            return own
        factor = pt.linalg.cholesky(self._matrix(own))
        if not self.sds:
            return factor
        return (own[: self.sds, None] * factor)[np.tril_indices(self._order)]

    def own(self, value: Any) -> Any:
        if len(self.shape) == 1 and not self.sds:
            return value
        factor = pm.math.expand_packed_triangular(self._order, value) if self.sds else value
        sds = pt.sqrt(pt.sqr(factor).sum(axis=1))
        unit = factor / sds[:, None]
        return pt.stack(
            [*(sds[i] for i in range(self.sds)), *(unit[i] @ unit[j] for i, j in self.pairs)]
        )

    def log_prior(self, own: Any) -> Any:
        *_, eta = self.node.arguments[: -1 if self.sds else None]
        volume = pt.maximum(pt.linalg.det(self._matrix(own)), 0)
        density = pt.switch(pt.eq(eta, 1), 0.0, (eta - 1) * pt.log(volume)).sum()
        return density + pm.logp(self.sd_prior, own[: self.sds]).sum() if self.sds else density

    @property
    def sd_prior(self) -> Any:
        """The distribution of the standard deviations."""
        return self.node.arguments[-1]
