"""The columns of one low-rank stage of Σ, and their products within its groups.

Arrays of columns have the axes (θ, piece, column, row), and small matrices (θ, piece, group, ·, ·).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pymc_brpl._algebra.concurrency import cached_property
from pymc_brpl._algebra.stacks import combine, product
from pymc_brpl._common.types import Array

_FEW_CELLS = 4_000  # rows times groups, up to which a dense product sums groups fastest
_MANY_ROWS = 2_000  # from this many rows, a Python call for each column costs little
_LONG_RUN = 6  # from this mean size, groups of adjacent rows are summed fastest as slices
_MANY_COLUMNS = 32  # from this many columns, U is worth holding as a sparse matrix


@dataclass(frozen=True, eq=False)
class Update:
    """In each group the covariance gains UΛU', where Λ = known + Σ θ[pieces] * basis."""

    loadings: Array  # U': (q, rows)
    codes: np.ndarray | None  # each row's group; None for a single group
    basis: Array  # (pieces, q, q)
    pieces: Array  # (pieces, parameters), of zeros and ones
    known: Array | float = 0.0

    @cached_property
    def groups(self) -> int:
        """The number of groups."""
        return 1 if self.codes is None else int(self.codes.max()) + 1

    @cached_property
    def identity(self) -> Array:
        """I, of the size of Λ."""
        return np.eye(len(self.loadings))

    def covariance(self, theta: Array) -> Array:
        """Give Λ at each row of θ."""
        weights = theta @ self.pieces.T
        return self.known + combine(weights[None], self.basis[None])[0]

    @cached_property
    def _indicator(self) -> Array:
        return np.eye(self.groups)[self.codes]

    @cached_property
    def _sparse(self) -> Any:
        many = self.codes is None and len(self.loadings) >= _MANY_COLUMNS
        return sparse.csr_array(self.loadings) if many else None

    @cached_property
    def _is_indicator(self) -> bool:
        is_one_column = self.codes is not None and len(self.loadings) == 1
        return is_one_column and bool(np.all(self.loadings == 1))

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Each group's first row and size, if its rows are adjacent and enough to gain by that."""
        assert self.codes is not None
        if np.any(np.diff(self.codes) < 0) or len(self.codes) < _LONG_RUN * self.groups:
            return None
        sizes = np.bincount(self.codes)
        return np.cumsum(sizes) - sizes, sizes

    def _totals(self, values: Array) -> Array:
        """Sum the last axis within groups."""
        assert self.codes is not None
        rows = len(self.codes)
        groups = self.groups
        if rows * groups < _FEW_CELLS:
            totals: np.ndarray = values.reshape(-1, rows) @ self._indicator
        elif self._runs is not None:
            return np.add.reduceat(values, self._runs[0], axis=-1)
        elif rows >= _MANY_ROWS:
            columns = values.reshape(-1, rows)
            totals = np.array([np.bincount(self.codes, x, groups) for x in columns])
        else:
            places = self.codes + groups * np.arange(values.size // rows)[:, None]
            totals = np.bincount(places.ravel(), values.ravel(), groups * len(places))
        return totals.reshape(*values.shape[:-1], groups)

    def _by_row(self, values: Array) -> Array:
        """Give each row the value of its group, on the last axis."""
        assert self.codes is not None
        if self._runs is None:
            return values.take(self.codes, axis=-1)
        return values.repeat(self._runs[1], axis=-1)

    def cross(self, left: Array, right: Array) -> Array:
        """Give left'right within each group."""
        if self.codes is None:
            return (left @ right.mT)[:, :, None]
        return self._totals(left[:, :, :, None] * right[:, :, None]).transpose(0, 1, 4, 2, 3)

    def expand(self, matrices: Array, columns: Array) -> Array:
        """Combine columns, in each group by that group's matrix."""
        if self.codes is None:
            return product(matrices[:, :, 0], columns)
        by_row = self._by_row(matrices.transpose(0, 1, 3, 4, 2))
        if columns.shape[2] == 1:
            return by_row[:, :, :, 0] * columns
        return np.einsum("...cqn,...qn->...cn", by_row, columns)

    def gather(self, x: Array) -> Array:
        """Give x'U within each group."""
        if self._is_indicator:
            return self._totals(x).swapaxes(2, 3)[..., None]
        if self._sparse is None:
            return self.cross(x, self.loadings[None, None])
        totals = (self._sparse @ x.reshape(-1, x.shape[3]).T).T
        return totals.reshape(*x.shape[:2], 1, x.shape[2], len(self.loadings))

    def scatter(self, effects: Array) -> Array:
        """Give U times each group's effects."""
        if self._is_indicator:
            return self._by_row(effects[..., 0].swapaxes(2, 3))
        if self._sparse is None:
            return self.expand(effects, self.loadings[None, None])
        columns = effects.reshape(-1, len(self.loadings)) @ self._sparse
        return columns.reshape(*effects.shape[:2], effects.shape[3], self.loadings.shape[1])
