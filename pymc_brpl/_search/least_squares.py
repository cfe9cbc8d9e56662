"""Weighted least squares at many values of tau2, in coordinates that keep it accurate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_brpl import _progress
from pymc_brpl._common.types import Array
from pymc_brpl._studies.studies import Studies

HIGH_LEVERAGE = 1e-4  # with 1 - leverage below this, the subtraction loses four digits
_EXACT_FIT = 1e-14  # residuals this small, relative to the effects, are rounding error
_MAX_CHUNK_FLOATS = 2_000_000  # floats in the largest temporary array


def in_chunks(function: Callable[..., Array], cost: float, *arrays: np.ndarray) -> Array:
    """Apply a batched function to a few rows at a time, where each takes `cost` floats."""
    step = max(1, int(_MAX_CHUNK_FLOATS // cost))
    parts = []
    for start in range(0, max(len(arrays[0]), 1), step):
        _progress.tick()
        parts.append(function(*(array[start : start + step] for array in arrays)))
    return np.concatenate(parts) if parts[1:] else parts[0]


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The studies in standard form: effect ~ Normal(design @ gamma, variance + tau2 / unit).

    The effects are centred and scaled and the design is orthonormal, so that units, offsets and
    near-collinear moderators cost no precision. beta = origin + transform @ gamma. Studies with
    other terms share the standard form, but not the methods that take tau2.
    """

    effect: Array
    variance: Array
    loading: Array | float
    design: Array
    unit: float
    origin: Array
    transform: Array

    @classmethod
    def of(cls, studies: Studies) -> LeastSquares:
        """Standardise validated studies."""
        length = np.linalg.norm(studies.independent_columns, axis=0)
        q, r = np.linalg.qr(studies.independent_columns / length)
        loading = studies.loading
        variance = studies.known_variance
        known = bool(variance.all())
        root = 1 / np.sqrt(variance if known else 0 * variance + loading)
        # Rotated so that X'WX is diagonal at tau2 = 0 as well as at infinity: it then stays well
        # conditioned in between, however unequal the variances.
        rotation = np.linalg.svd(np.linalg.qr(q * root[:, None], mode="r"))[2].T
        design = q @ rotation
        transform = np.linalg.solve(r, rotation) / length[:, None]
        for column in studies.redundant:  # its coefficient stays at 0
            transform = np.insert(transform, column, 0.0, axis=0)
        projection = (design * root[:, None] ** 2).T
        projection /= np.einsum("jk,kj->j", projection, design)[:, None]
        # The offset is removed in the user's own coordinates, where that is exact.
        origin = transform @ (design.T @ studies.effect)
        residual = studies.effect - studies.design @ origin
        for _ in range(2):
            shift = projection @ residual
            origin = origin + transform @ shift
            residual = residual - design @ shift
        if known:
            unit = float(variance.min() / np.max(loading))
        else:
            is_exact = np.abs(residual).max() <= _EXACT_FIT * np.abs(studies.effect).max()
            if is_exact and not variance.any():
                raise ValueError(
                    "The mean fits the observations exactly and they have no known variance, so "
                    "the likelihood has no maximum. Check for a moderator that repeats the outcome."
                )
            unit = float(np.mean((residual * root) ** 2)) or float(variance.max())
        size = np.sqrt(unit)
        return cls(
            residual / size, variance / unit, loading, design, unit, origin, transform * size
        )

    def solve(self, tau2: Array) -> tuple[Array, Array]:
        """Give gamma at each tau2, and a square root R of its covariance RR'."""
        both = in_chunks(self._solve, self.design.size, tau2)
        return both[..., 0], both[..., 1:]

    def _solve(self, tau2: Array) -> Array:
        weights = 1 / (self.variance + self.loading * (tau2[:, None] / self.unit))
        weighted = self.design.T * weights[:, None, :]
        information = weighted @ self.design
        scale = np.sqrt(np.diagonal(information, axis1=1, axis2=2))[:, :, None]
        factor = np.linalg.cholesky(information / scale / scale.mT)
        root = np.linalg.inv(factor).mT / scale
        gamma = root @ (root.mT @ (weighted @ self.effect[:, None]))
        return np.concatenate([gamma, root], axis=2)

    def beta(self, gamma: Array) -> Array:
        """Convert to the user's coefficients."""
        return self.origin + gamma @ self.transform[:, : gamma.shape[-1]].T

    def limit_parts(
        self, contrasts: Array, gamma: Array, root: Array, room: Array, noise: Any = 0.0
    ) -> tuple[Array, Array]:
        """Give contrasts @ (beta - origin) and their intervals' half-widths, at fixed variances.

        A half-width is √(se² + noise) * √room, where `room` is the cut-off less the
        likelihood-ratio statistic of the variances. The extremes over the variances are the
        confidence limits: see "The search" in docs/method.md.
        """
        directions = contrasts @ self.transform
        se = np.hypot(np.linalg.norm(directions @ root, axis=2).T, np.sqrt(noise))
        return directions @ gamma.T, se * np.sqrt(np.maximum(room, 0))

    def at(self, tau2: float) -> Solution:
        """Give everything about the fit at one tau2, in the user's units."""
        (gamma,), (root,) = self.solve(np.array([tau2]))
        return self.solution(gamma, root, 1 / (self.unit * self.variance + self.loading * tau2))

    def solution(self, gamma: Array, root: Array, weights: Array) -> Solution:
        """Put a fit in the user's units."""
        size = np.sqrt(self.unit)
        residual = size * (self.effect - self.design @ gamma)
        fitted_root = size * self.design @ root
        root = self.transform[:, : len(root)] @ root
        return Solution(self.beta(gamma), root, weights, residual, fitted_root)

    def moment_estimate(self, q: Array | None = None) -> Array:
        """Give the DerSimonian–Laird estimate of tau2, for these effects or for given Qs."""
        fixed = self.at(0.0)
        excess = np.asarray(fixed.q if q is None else q) - np.subtract(*self.design.shape)
        return np.maximum(excess, 0) / fixed.residual_weight


@dataclass(frozen=True, eq=False)
class Solution:
    """A weighted least-squares fit. RR' is the covariance of beta, or of the fitted values."""

    beta: Array
    root: Array
    weights: Array
    residual: Array
    fitted_root: Array

    @property
    def se(self) -> Array:
        """Standard errors of beta."""
        return np.linalg.norm(self.root, axis=1)

    @property
    def q(self) -> float:
        """The weighted sum of squared residuals."""
        return float(self.weights @ self.residual**2)

    @property
    def residual_weight(self) -> float:
        """tr(W - WH), the weight that the coefficients leave to the residuals."""
        return float(np.sum(self.weights * self.one_minus_leverage()))

    def one_minus_leverage(self) -> Array:
        """Give 1 - leverage for each study, accurately even where one study dominates."""
        whitened = self.fitted_root * np.sqrt(self.weights)[:, None]
        leverage = np.sum(whitened**2, axis=1)
        unexplained = 1 - leverage
        for study in np.flatnonzero(unexplained < HIGH_LEVERAGE):
            # The hat matrix is idempotent: h(1 - h) is the sum of squares of the rest of the row.
            row = np.delete(whitened @ whitened[study], study)
            unexplained[study] = row @ row / leverage[study]
        return unexplained
