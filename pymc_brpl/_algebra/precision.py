"""Products with W = Σ⁻¹ in the studies' own order and units."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pymc_brpl._algebra.elimination import Elimination
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._common.types import Array


def solve(layout: Layout, theta: Array, values: Array) -> tuple[Array, Array]:
    """Give W times a vector, and the diagonal of W, for each row of θ and of `values`."""
    with layout.arithmetic():
        sigma = Elimination(layout.arrays, theta)
        solved = sigma.weigh(layout.arrange(values)[:, None, None]).columns[:, 0, 0]
        return layout.restore(solved), layout.restore(sigma.diagonal())


class Precision:
    """W at one θ, as sparse matrices: the base's inverse, less ASA' for each stage."""

    def __init__(self, layout: Layout, theta: Array) -> None:
        with layout.arithmetic():
            sigma = Elimination(layout.arrays, theta[None])
        base = sigma.base.inverse
        rows = layout.restore(np.arange(np.prod(base.shape[1:3])))
        base = sparse.diags_array(base[0]).tocsr() if base.ndim == 2 else _block_diagonal(base[0])
        self._base = base[rows][:, rows]
        self._losses = []
        for stage in sigma.stages:
            update = stage.update
            a = layout.restore(stage.a[0, 0]).T
            s = stage.s[0, 0]
            if update.codes is None:
                self._losses.append((a, s[0]))
                continue
            q = a.shape[1]
            columns = layout.restore(update.codes)[:, None] * q + np.arange(q)
            parts = a.ravel(), columns.ravel(), q * np.arange(len(a) + 1)
            self._losses.append((sparse.csr_array(parts, (len(a), q * len(s))), _block_diagonal(s)))

    def times(self, values: Array) -> Array:
        """Give W times a vector or a dense matrix."""
        return self._base @ values - sum(a @ (s @ (a.T @ values)) for a, s in self._losses)

    def diagonal(self) -> Array:
        """Give the diagonal of W."""
        return self.quadratic(sparse.eye_array(self._base.shape[0], format="csr"))

    def quadratic(self, columns: Any) -> Array:
        """Give c'Wc for each column c of a sparse matrix."""
        if columns.nnz > 0.05 * np.prod(columns.shape):
            dense = columns.toarray()
            return np.sum(dense * self.times(dense), axis=0)
        total = (columns * (self._base @ columns)).sum(axis=0)
        for a, s in self._losses:
            shared = columns.T @ a
            total = total - ((shared @ s) * shared).sum(axis=1)
        return total


def _block_diagonal(blocks: Array) -> Any:
    count = len(blocks)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
