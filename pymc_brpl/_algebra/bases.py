"""The base of Σ, which is inverted directly: a diagonal, or dense blocks of one size.

Arrays of columns have the axes (θ, piece, column, row), as in elimination.py.
"""

from __future__ import annotations

import numpy as np

from pymc_brpl._algebra import stacks
from pymc_brpl._algebra.concurrency import cached_property
from pymc_brpl._algebra.layout import Arrays
from pymc_brpl._common.types import Array


class Diagonal:
    """A base in which the rows are independent."""

    def __init__(self, variance: Array, arrays: Arrays) -> None:
        self._components = arrays.components
        self.inverse = self.diagonal = 1 / variance
        self.log_det = np.log(variance).sum(axis=1)

    def solve(self, x: Array) -> Array:
        """Give Wx."""
        return self.inverse[:, None, None] * x

    def times_z(self, x: Array) -> Array:
        """Give Zₐx for each piece a."""
        return self._components[:, None] * x

    def forms(self, left: Array, right: Array) -> Array:
        """Give left'Zₐright, summed over all their columns."""
        return np.einsum("mpcn,mpcn->mn", left, right) @ self._components.T

    @cached_property
    def _weighted(self) -> Array:
        return self.inverse[:, None] * self._components

    def traces(self) -> tuple[Array, Array]:
        """Give tr(WZₐ) and tr(WZₐWZᵦ)."""
        return self._weighted.sum(axis=2), self._weighted @ self._weighted.mT

    def third_traces(self, weights: Array) -> Array:
        """Give the sums over b and c of weights[b, c] tr(WZₐWZᵦWZ꜀)."""
        leverage = (stacks.product(weights, self._weighted) * self._weighted).sum(axis=1)
        return np.vecdot(self._weighted, leverage[:, None])


class Blocks:
    """A base of dense blocks, with the methods of `Diagonal`."""

    def __init__(self, covariance: Array, arrays: Arrays) -> None:
        self._arrays = arrays
        self.inverse, log_det = stacks.invert(covariance)
        self.log_det = log_det.sum(axis=1)

    @property
    def diagonal(self) -> Array:
        """The diagonal of W."""
        return self.inverse.diagonal(0, 2, 3).reshape(len(self.inverse), -1)

    def _by_block(self, x: Array) -> Array:
        """Give the axes (θ, block, piece and column, row)."""
        return x.reshape(len(x), x.shape[1] * x.shape[2], *self.inverse.shape[1:3]).swapaxes(1, 2)

    def solve(self, x: Array) -> Array:
        solved = (self._by_block(x) @ self.inverse).swapaxes(1, 2)
        return solved.reshape(len(solved), *x.shape[1:])

    def times_z(self, x: Array) -> Array:
        # With the rows of all θ together, each block of each Zₐ takes one product.
        m, pieces, c, rows = x.shape
        components = self._arrays.components
        cut = x.swapaxes(0, 1).reshape(pieces, m * c, *self.inverse.shape[1:3]).swapaxes(1, 2)
        product = (cut @ components).reshape(*components.shape[:2], m, c, components.shape[2])
        return product.transpose(2, 0, 3, 1, 4).reshape(m, len(components), c, rows)

    def forms(self, left: Array, right: Array) -> Array:
        outer = self._by_block(left).mT @ self._by_block(right)
        return stacks.dots(outer[:, None], self._arrays.components[None])[:, 0]

    @cached_property
    def _weighted(self) -> tuple[Array, Array]:
        """ZₐW and WZₐ, with the axes (θ, block, piece, entry)."""
        m, count, size, _ = self.inverse.shape
        shape = m, count, len(self._arrays.components), size, size
        if self._arrays.sparse_components is None:
            weighted = (self._arrays.stacked_components @ self.inverse).reshape(shape)
        else:
            weighted = np.empty(shape)
            for i, block, a in np.ndindex(shape[:3]):
                z = self._arrays.sparse_components[block][a]
                weighted[i, block, a] = z @ self.inverse[i, block]
        return weighted.reshape(*shape[:3], size**2), weighted.mT.reshape(*shape[:3], size**2)

    def traces(self) -> tuple[Array, Array]:
        zw, wz = self._weighted
        first = stacks.dots(self.inverse[:, None], self._arrays.components[None])[:, 0]
        return first, (zw @ wz.mT).sum(axis=1)

    def third_traces(self, weights: Array) -> Array:
        zw, wz = self._weighted
        tall = *zw.shape[:2], zw.shape[2] * self.inverse.shape[2], self.inverse.shape[2]
        leverage = wz.reshape(tall).mT @ (weights[:, None] @ zw).reshape(tall)
        return (wz @ leverage.reshape(*zw.shape[:2], -1, 1)).sum(axis=1)[..., 0]
