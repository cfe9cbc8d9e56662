"""A random term: effects that rows share, and what they add to the rows' covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._tables.encoding import INTERCEPT, Encoding


@dataclass(frozen=True, eq=False)
class Term:
    """Each level has q effects, whose covariance matrix is θ[positions].

    Row i gains the sum over c of values[i, c] times effect c of its level.
    """

    name: str
    values: Array  # (K, q), or (1, 1) for the same value in every row
    positions: np.ndarray
    membership: Any = None  # sparse (K, levels); None where each row is a level of its own
    correlation: Any = None  # sparse and known, among the levels
    levels: tuple[Any, ...] = ()
    columns: tuple[str, ...] = (INTERCEPT,)
    encoding: Encoding | None = None  # gives the values for new rows
    written: str = ""  # the term of a formula that the rows' own tau2 stands for, if any

    @property
    def is_diagonal(self) -> bool:
        """Whether the term adds to each row's own variance, and to nothing else."""
        return self.membership is None and self.correlation is None

    @property
    def codes(self) -> np.ndarray | None:
        """Each row's level, or -1 for none; None if some row belongs to several."""
        counts = np.diff(self.membership.indptr)
        if counts.max() > 1:
            return None
        codes = np.full(len(counts), -1)
        codes[counts > 0] = self.membership.indices
        return codes

    def basis(self) -> dict[int, Array]:
        """Give the derivative of a level's covariance matrix in each of the term's parameters."""
        return {int(a): (self.positions == a).astype(float) for a in np.unique(self.positions)}

    def loadings(self, rows: int) -> list[Any]:
        """Give, for each column, the sparse matrix that carries its effects to the rows."""
        membership = sparse.eye_array(rows) if self.membership is None else self.membership
        values = np.broadcast_to(self.values, (rows, len(self.positions)))
        return [sparse.csr_array(sparse.diags_array(column) @ membership) for column in values.T]

    def own_variance(self, covariance: Array) -> Array:
        """Give what the term adds to each row's variance, where `covariance` is a level's."""
        variance = np.vecdot(self.values @ covariance, self.values)
        if self.membership is None:
            return variance if self.correlation is None else variance * self.correlation.diagonal()
        levels = self.membership if self.correlation is None else self.membership @ self.correlation
        return variance * self.membership.multiply(levels).sum(axis=1)

    def variance_weights(self, count: int) -> Array:
        """Give the matrix by which `own_variance` is linear in θ, which has `count` elements."""
        columns = {a: self.own_variance(basis) for a, basis in self.basis().items()}
        weights = np.zeros((max(map(len, columns.values())), count))
        weights[:, list(columns)] = np.transpose(list(columns.values()))
        return weights

    def effect_variance(self) -> Array:
        """Give each row's effect's variance at θ = 1, before any centring to a sum of 0."""
        variance = self.own_variance(np.ones((1, 1)))
        if self.membership is None or not np.allclose(self.membership.sum(axis=1), 0):
            return variance
        return variance / (1 - 1 / self.membership.shape[1])

    def effects(self, covariance: Array, w: Array) -> Array:
        """Give the covariance of each level's effects with w'y, with a row for each level."""
        scores = self.values * w[:, None]
        scores = scores if self.membership is None else self.membership.T @ scores
        return (scores if self.correlation is None else self.correlation @ scores) @ covariance

    def times(self, covariance: Array, w: Array) -> Array:
        """Give what the term adds to Σw."""
        effects = self.effects(covariance, w)
        return np.vecdot(
            self.values, effects if self.membership is None else self.membership @ effects
        )

    def take(self, keep: Mask) -> Term:
        """Keep some of the rows, and all of the levels."""
        values = self.values[keep] if len(self.values) > 1 else self.values
        if self.membership is not None:
            return replace(self, values=values, membership=self.membership[keep], encoding=None)
        correlation = None if self.correlation is None else self.correlation[keep][:, keep]
        return replace(self, values=values, correlation=correlation, encoding=None)


def rows_own(position: int = 0, loading: Any = 1.0) -> Term:
    """Give the term by which each row's variance gains loading * θ[position]."""
    values = np.sqrt(np.reshape(np.asarray(loading, dtype=float), (-1, 1)))
    return Term("rows", values, np.array([[position]]))


def indicator(codes: np.ndarray, levels: int) -> Any:
    """Give the membership matrix of rows that have one level each."""
    rows = len(codes)
    return sparse.csr_array((np.ones(rows), codes, np.arange(rows + 1)), shape=(rows, levels))
