"""W = Σ⁻¹ and log|Σ| for a batch of θ, by adding low-rank terms to a base one stage at a time.

With W for the stages so far, a stage adds UΛU' to Σ. In each of its groups let A = WU, M = U'A,
N = (I + ΛM)⁻¹ and S = NΛ. By Woodbury's identity W loses ASA', and log|Σ| gains -log|N|. Nothing
inverts Λ, so a variance may be 0 and a correlation ±1.

Every array of columns has the axes (θ, piece, column, row), where a piece is one Zₐ of one stage.
A stage's small matrices have the axes (θ, piece, group, q, q).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_brpl._algebra.bases import Blocks, Diagonal
from pymc_brpl._algebra.layout import Arrays
from pymc_brpl._algebra.stacks import combine, dots, invert, product
from pymc_brpl._algebra.updates import Update
from pymc_brpl._common.types import Array


class Stage:
    """One low-rank update, at a batch of θ."""

    def __init__(self, update: Update, theta: Array, below: Elimination) -> None:
        self.update = update
        self.basis = update.basis[None, :, None]
        self.covariance = update.covariance(theta)[:, None, None]
        self.a = below.solve(update.loadings[None, None])
        self.m = update.gather(self.a)
        self.n, log_det = invert(update.identity + product(self.covariance, self.m), definite=False)
        self.s = product(self.n, self.covariance)
        self.log_det = log_det.sum(axis=(1, 2))

    def times_z(self, x: Array) -> Array:
        """Give Zₐx for each piece a."""
        return self.update.scatter(product(self.update.gather(x), self.basis))

    def forms(self, left: Array, right: Array) -> Array:
        """Give left'Zₐright, summed over all their columns."""
        outer = product(self.update.gather(left).mT, self.update.gather(right))
        return dots(outer.sum(axis=(1, 2))[:, None], self.basis)[:, 0]


class Weighted(NamedTuple):
    """For some columns C: C'WC, WC, and U'WC for each stage."""

    gram: Array
    columns: Array
    scores: list[Array]

    def combined(self, weights: Array) -> Weighted:
        """Give these products for the columns C @ weights, where there is one piece."""
        left = weights.mT
        by_column = (combine(left, each[:, 0].swapaxes(1, 2)) for each in self.scores)
        return Weighted(
            left[:, None] @ self.gram @ weights[:, None],
            left[:, None] @ self.columns,
            [each.swapaxes(1, 2)[:, None] for each in by_column],
        )


class Elimination:
    """Σ at each row of θ. Where it is singular, `log_det` is not finite."""

    def __init__(self, arrays: Arrays, theta: Array) -> None:
        self.arrays = arrays
        covariance = arrays.base(theta)
        self.base = (Diagonal if covariance.ndim == 2 else Blocks)(covariance, arrays)
        self.stages: list[Stage] = []
        self.log_det = self.base.log_det
        for update in arrays.updates:
            self.stages.append(Stage(update, theta, self))
            self.log_det = self.log_det + self.stages[-1].log_det

    def solve(self, x: Array, depth: int | None = None) -> Array:
        """Give Wx, with W of the first `depth` stages."""
        result = self.base.solve(x)
        for stage in self.stages[:depth]:
            effects = product(stage.update.gather(result), stage.s)
            result -= stage.update.expand(effects, stage.a)
        return result

    def weigh(self, x: Array) -> Weighted:
        """Give the products with W of each piece's columns.

        C'WC is summed from each stage's effects and the last residuals, as in a penalised sum of
        squares. Subtracting ASA' would cancel where a variance is large.
        """
        gram: Array | float = 0.0
        scores = []
        for stage in reversed(self.stages):
            scores.append(product(stage.update.cross(x, stage.a), stage.n))
            effects = product(scores[-1], stage.covariance)
            gram = gram + _over_groups(scores[-1], effects)
            x = x - stage.update.scatter(effects)
        solved = self.base.solve(x)
        return Weighted(gram + x @ solved.mT, solved, scores[::-1])

    def first_forms(self, weighted: Weighted) -> Array:
        """Give C'WZₐWC for each parameter a, which is minus the derivative of C'WC."""
        forms = [self.base.times_z(weighted.columns) @ weighted.columns.mT]
        for stage, scores in zip(self.stages, weighted.scores, strict=True):
            forms.append(_over_groups(scores, product(scores, stage.basis)))
        return self.arrays.by_parameter(np.concatenate(forms, axis=1))

    def second_forms(self, weighted: Weighted, columns: slice) -> Array:
        """Give c'WZₐWZᵦWc for each pair of parameters, summed over some of the columns c."""
        parts = [self.base.times_z(weighted.columns[:, :, columns])]
        for stage, scores in zip(self.stages, weighted.scores, strict=True):
            parts.append(stage.update.scatter(product(scores[..., columns, :], stage.basis)))
        by_piece = self.weigh(np.concatenate(parts, axis=1).swapaxes(1, 2)).gram.sum(axis=1)
        return self.arrays.pieces.T @ by_piece @ self.arrays.pieces

    def diagonal(self) -> Array:
        """Give the diagonal of W."""
        losses = [(s.update.expand(s.s, s.a) * s.a).sum(axis=(1, 2)) for s in self.stages]
        return self.base.diagonal - sum(losses)

    def times_z(self, x: Array, depth: int | None = None) -> Array:
        """Give Zₐx for each piece of the first `depth` stages. x may differ between the pieces."""
        parts = [self.base, *self.stages[:depth]]
        if len(parts) == 1:
            return self.base.times_z(x)
        each = [x] * len(parts)
        if x.shape[1] != 1:
            each = np.split(x, self.arrays.ends[: len(parts) - 1], axis=1)
        return np.concatenate([p.times_z(own) for p, own in zip(parts, each, strict=True)], axis=1)

    def forms(self, left: Array, right: Array, depth: int) -> Array:
        """Give left'Zₐright for each piece of the first `depth` stages, summed over the columns."""
        parts = [self.base, *self.stages[:depth]]
        return np.concatenate([part.forms(left, right) for part in parts], axis=1)


def _over_groups(left: Array, right: Array) -> Array:
    """Give left @ right', summed over a stage's groups."""
    shape = left.shape[3], left.shape[2] * left.shape[4]
    left, right = (each.swapaxes(2, 3).reshape(*each.shape[:2], *shape) for each in (left, right))
    return left @ right.mT
