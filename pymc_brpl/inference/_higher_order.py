"""Bartlett's and Skovgaard's corrections to the likelihood ratio for one coefficient.

Both are written as signed roots, which fall as the null value rises and are referred to the
standard normal. The coefficient j has the column x and the null value b; X₀ has the other columns.

Bartlett's factor is after Huizenga, Visser and Dolan. At the maximum-likelihood fit, let
M = X₀(X₀'WX₀)⁻¹X₀', z = x - MWx, u = W²z, a = Σwz², d = Σw²z², e = Σw³z² - u'Mu and
i = Σw²/2 + (βⱼ - b)² u'Mu. The statistic is divided by 1 + (2e - d²/(2a) + tr(MW²) d) / (2ai).

Skovgaard's root is r* = r + log(u/r)/r. Mark the full fit with a hat and the null's with a tilde,
and let δ = β̂ - β̃. Then u has the sign of r, and the size |(S⁻¹q)ⱼ| |S| √|ĵ| / (|î| √|j̃₀|). Here j
and i are the observed and expected information, j̃₀ lacks row and column j, q = (X'W̃Xδ, Σ(w̃ - ŵ)/2),
and S has the blocks [[X'W̃X, X'W̃²Xδ], [0, Σw̃²/2]].
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import null_space
from scipy.optimize import brentq

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._search.least_squares import in_chunks

_MIN_SIGNED_ROOT = 0.05  # for smaller |r|, log(u / r) / r is lost to rounding
_GRID_HALF_WIDTH, _LIMIT_TOLERANCE = 1e6, 1e-9  # both in standard errors
# Floors for the observed information, as shares of the expected information.
_INFORMATION_FLOOR, _INFORMATION_FLOOR_AT_ZERO = 1e-8, 0.1


class _Fits(NamedTuple):
    """Fits at several values of tau2, in standard units."""

    weights: Array
    residual: Array
    q: Array  # Q of the QR decomposition of √W[X₀ x]
    diagonal: Array  # the diagonal of its R
    observed: Array  # the information for tau2, adjusted for the free coefficients
    expected: Array


class HigherOrder:
    """The corrections for coefficient j, at a maximum-likelihood fit."""

    def __init__(self, ml: GaussianAnalysis, j: int) -> None:
        self.profile = ml.profile
        self.squares = ml.profile.squares
        self.estimate = ml.params[j]
        self.se = ml.se[j]
        self._contrast = np.eye(len(ml.profile.beta))[j]
        direction = self.squares.transform[j]
        self._unit = np.linalg.norm(direction)
        along = direction / self._unit
        self._design = self.squares.design @ np.column_stack([null_space(along[None]), along])
        self._origin = self.squares.origin[j]
        self._top = self._fits(np.array([ml.line.tau2]), None)
        # On the boundary the estimate is not a stationary point, so the observed information may be
        # negative. The expected information replaces it gradually, as the score falls from 0 to
        # -0.2 standard deviations. So nothing jumps as the estimate of tau2 reaches 0.
        (w,), (residual,), *_, (expected,) = self._top
        score = np.sum((w * residual) ** 2 - w) / 2 / np.sqrt(expected)
        self._observed_weight = 1.0 if ml.line.tau2 > 0 else float(np.clip(1 + score / 0.2, 0, 1))
        widest = self.squares.at(ml.line.tau2 + ml.studies.variance.max()).se[j]
        reach = np.arcsinh(_GRID_HALF_WIDTH * widest / self.se)
        steps = np.linspace(-reach, reach, 2 * int(8 * reach) + 1)
        self.grid = self.estimate + self.se * np.sinh(steps)

    def _fits(self, tau2: Array, null: Array | None) -> _Fits:
        w = 1 / (self.squares.variance + tau2[:, None] / self.squares.unit)
        q, r = np.linalg.qr(np.sqrt(w)[..., None] * self._design)
        effect = self.squares.effect
        free = q
        if null is not None:
            held = (null - self._origin) / self._unit
            effect = effect - held[:, None] * self._design[:, -1]
            free = q[..., :-1]
        residual = _remainder(free, np.sqrt(w) * effect) / np.sqrt(w)
        expected = np.sum(w**2, axis=1) / 2
        observed = np.sum(_remainder(free, w**1.5 * residual) ** 2, axis=1) - expected
        observed = np.maximum(
            observed, np.where(tau2 == 0, _INFORMATION_FLOOR_AT_ZERO, _INFORMATION_FLOOR) * expected
        )
        return _Fits(w, residual, q, np.diagonal(r, axis1=1, axis2=2), observed, expected)

    def _restricted(self, null: Array) -> tuple[Array, Array]:
        ratio, natural = self.profile.hold_each(self._contrast, null)
        return np.sign(self.estimate - null) * np.sqrt(ratio), natural[:, 0]

    def bartlett(self, null: Array) -> Array:
        """Give the signed root of the statistic, divided by the root of Bartlett's factor."""
        return self._restricted(null)[0] / np.sqrt(self.bartlett_factor(null))

    def bartlett_factor(self, null: Array) -> Array:
        """Give the likelihood-ratio statistic's expectation, to the order of 1 / K."""
        (w,), _, (q,), (diagonal,), _, (expected,) = self._top
        z = q[:, -1] * diagonal[-1] / np.sqrt(w)
        a = np.sum(w * z**2)
        d = np.sum(w**2 * z**2)
        umu = np.sum((q[:, :-1].T @ (w**1.5 * z)) ** 2)
        e = np.sum(w**3 * z**2) - umu
        i = expected + ((self.estimate - null) / self._unit) ** 2 * umu
        # tr(MW²). The R package metatest has p - 1 here, which makes it depend on the units.
        trace = w @ np.sum(q[:, :-1] ** 2, axis=1)
        return 1 + (2 * e - d**2 / (2 * a) + trace * d) / (2 * a * i)

    def _correction(self, null: Array, r: Array, tau2: Array) -> Array:
        """Give log(u / r) / r, with the determinants reduced to their Schur complements."""
        top = self._top
        held = self._fits(tau2, null)
        w = held.weights
        pivot = held.diagonal[:, -1]
        gap = held.residual - top.residual  # Xδ
        turn = np.sum(w - top.weights, axis=1) / 2 / held.expected
        component = np.vecdot(held.q[..., -1], np.sqrt(w) * gap * (1 - w * turn[:, None])) / pivot
        with np.errstate(divide="ignore", invalid="ignore"):
            log_u = np.log(np.abs(component * pivot) * held.expected / top.expected)
            log_u += self._observed_weight * np.log(top.observed / held.observed) / 2
            log_u += (1 - self._observed_weight) * np.log(top.expected / held.expected) / 2
            log_u += np.log(np.abs(held.diagonal / top.diagonal)).sum(axis=1)
            return np.nan_to_num((log_u - np.log(np.abs(r))) / r, posinf=0, neginf=0)

    def _regular(self, null: Array) -> Mask:
        r, tau2 = self._restricted(null)
        return (np.abs(r) > _MIN_SIGNED_ROOT) & (tau2 > 0)

    @functools.cached_property
    def _irregular_ranges(self) -> list[tuple[Array, Array]]:
        """Find the stretches of null values where the formula fails, and its values at their ends.

        It fails near the estimate, and where the fit under the null has tau2 = 0.
        """
        regular = self._regular(self.grid)
        regular[[0, -1]] = True
        ends = []
        for step in np.flatnonzero(regular[1:] != regular[:-1]):
            good, bad = self.grid[[step, step + 1] if regular[step] else [step + 1, step]]
            for _ in range(4):
                points = np.linspace(good, bad, 25)
                first = np.append(self._regular(points[1:-1]), False).argmin()
                good = points[first]
                bad = points[first + 1]
            ends.append(good)
        pairs = np.reshape(ends, (-1, 2))
        return [(pair, self._correction(pair, *self._restricted(pair))) for pair in pairs]

    def skovgaard_fails(self, z: float) -> bool:
        """Say whether r* at 0 is over 1 outside the range from 0 to r, or accepts a split set."""
        zero = np.zeros(1)
        (r,) = self._restricted(zero)[0]
        (root,) = self.skovgaard(zero)
        accepted = np.flatnonzero(np.abs(self.skovgaard(self.grid)) <= z)
        return bool(not min(r, 0) - 1 <= root <= max(r, 0) + 1 or np.any(np.diff(accepted) > 1))

    def skovgaard(self, null: Array) -> Array:
        """Give r*, with the correction interpolated linearly where its formula fails."""
        r, tau2 = self._restricted(null)
        correction = in_chunks(self._correction, self._design.size, null, r, tau2)
        for ends, values in self._irregular_ranges:
            inside = (null > ends[0]) & (null < ends[1])
            correction[inside] = np.interp(null[inside], ends, values)
        return r + correction

    def invert(self, root: Callable[[Array], Array], z: float) -> list[float]:
        """Give the estimate, the hull of the values that a test accepts, and its p-value at 0."""
        values = root(self.grid)

        def limit(grid: Array, beyond: Mask, cut: float, open_end: float) -> float:
            first = int(beyond.argmin())
            if first == 0:
                return open_end
            ends = (grid[first - 1], grid[first])
            error = _LIMIT_TOLERANCE * self.se
            return float(brentq(lambda b: root(np.array([b]))[0] - cut, *ends, xtol=error))

        lower = limit(self.grid, values > z, z, -np.inf)
        upper = limit(self.grid[::-1], values[::-1] < -z, -z, np.inf)
        return [self.estimate, lower, upper, 2 * special.ndtr(-abs(root(np.zeros(1))[0]))]


def _remainder(q: Array, vectors: Array) -> Array:
    """Take from each vector its projection on the orthonormal columns of a matrix."""
    return vectors - (q @ (q.mT @ vectors[..., None]))[..., 0]
