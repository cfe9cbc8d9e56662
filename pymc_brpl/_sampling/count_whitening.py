"""The whitened posterior of counts, whose coefficients are only roughly normal given tau2.

Their centre and spread are tabulated in u = log(ψ + unit). The density has the table's own
Jacobian, so an error in the table costs the sampler time, and does not change what it draws.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import interpolate

from pymc_brpl._common.limits import MAX_COUNT_TAU2
from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._counts.analysis import CountAnalysis
from pymc_brpl._counts.penalty.curve import Curve
from pymc_brpl._counts.penalty.firth import SHARES
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._sampling.count_patches import Patches
from pymc_brpl._sampling.count_tails import spreads_with_tau
from pymc_brpl._sampling.whitened import Whitened

_LARGEST_T = np.array([[12.0]])  # the t beyond which the posterior has next to no mass
_INTERPOLATED_SDS = 4.0  # standard deviations, within which the likelihood is interpolated
_PROBED_SDS = 2.0  # standard deviations, at which the spread is measured
# Bisection finds the logarithm of that distance, relative to that of Laplace's approximation.
_LOG_RANGE = 12.0  # the half-width of its first bracket
_HALVINGS = 10
_LARGEST = 1e100  # ψ, and the square of a mean effect, beyond which the density is taken as 0


def _spread(surface: Surface, psi: Array) -> tuple[Array, Array]:
    """Give a centre of γ and a triangular root of its covariance, at each ψ.

    The curvature at the mode would not serve, since b makes a plateau with steep sides. So only its
    axes are kept, and the density's fall is measured along each, in both directions.
    """
    tops = surface.unrestricted(psi)
    steps = _PROBED_SDS * np.array([tops.root.mT, -tops.root.mT])
    each = np.broadcast_to(psi[:, None], steps.shape[:3])
    logs = np.zeros(each.shape)
    for halving in range(1, _HALVINGS + 1):
        points = tops.point[:, None] + np.exp(logs)[..., None] * steps
        values = surface.height(points.reshape(each.size, -1), each.ravel()).value
        is_inside = values.reshape(each.shape) > tops.value[:, None] - _PROBED_SDS**2 / 2
        logs += np.where(is_inside, _LOG_RANGE, -_LOG_RANGE) / 2**halving
    ahead, behind = np.exp(logs)
    centre = tops.point + np.vecdot(tops.root, (ahead - behind)[:, None]) * _PROBED_SDS / 3
    root = np.asarray(np.linalg.qr((tops.root * (ahead + behind)[:, None] / 2).mT, mode="r")).mT
    return centre, root * np.sign(root.diagonal(0, 1, 2))[:, None]


class WhitenedCounts(Whitened):
    """γ = growth (centre + triangle (exp(log_scale) z)), where the growth is √(1 + ψ) or 1."""

    def __init__(self, analysis: CountAnalysis, penalty: Penalty, excess: Array) -> None:
        super().__init__(analysis, excess)
        self._surface = surface = replace(analysis.surface, penalty=penalty)
        self._power = spreads_with_tau(surface) / 2
        self._fixed = analysis.studies.fixed_variance
        self._unit = min(surface.observations.rough_effects()[1].min(), 1.0)
        start = np.log(self._fixed + self._unit)
        count = 2
        if self._parameters:
            last = min(self.natural(_LARGEST_T)[0].item(), MAX_COUNT_TAU2)
            count = max(int(np.log1p(last / self._unit)) + 1, count)
        u = start + np.arange(count)
        psi = np.maximum(np.exp(u) - self._unit, 0)
        self._curve = Curve(surface) if self._parameters and penalty != "none" else None
        if self._curve:
            self._curve.at(psi)  # tabulated once, and not again in each chain
        centre, root = _spread(surface, psi)
        scale = root.diagonal(0, 1, 2)
        growth = (1 + psi[:, None]) ** self._power
        triangle = (root / scale[:, None]).reshape(count, -1)
        table = np.hstack([centre / growth, np.log(scale / growth), triangle])
        self._table = interpolate.CubicSpline(u, table, bc_type=("not-a-knot", "clamped"))
        means = centre @ surface.design.T
        reach = _INTERPOLATED_SDS * np.linalg.norm(surface.design @ root, axis=2)
        self._likelihood = Patches(
            surface.observations, self._unit, start, means - reach, means + reach
        )

    def _psi(self, natural: Array) -> Array:
        return natural[:, 0] if self._parameters else np.full(len(natural), self._fixed)

    def _gamma(self, psi: Array, z: Array) -> tuple[Array, Array, Array]:
        """Give γ, its derivative in z, and the logarithm of that one's determinant."""
        p = z.shape[-1]
        table = self._table(np.minimum(np.log(psi + self._unit), self._table.x[-1]))
        log_growth = self._power * np.log1p(psi)[:, None]
        log_scale = table[:, p : 2 * p] + log_growth
        root = table[:, 2 * p :].reshape(-1, p, p) * np.exp(log_scale)[:, None]
        gamma = table[:, :p] * np.exp(log_growth) + np.vecdot(root, z[..., None, :])
        return gamma, root, log_scale.sum(axis=1)

    def _given(self, natural: Array, z: Array) -> tuple[float, Array, Array]:
        surface = self._surface
        psi = self._psi(natural)
        gamma, root, volume = self._gamma(psi, z)
        if not psi[0] + gamma[0] @ gamma[0] < _LARGEST:
            return -np.inf, volume, z
        value, score, in_psi = self._likelihood(surface.design @ gamma[0], psi[0])
        in_gamma = score @ surface.design
        if share := SHARES[surface.penalty]:
            b = surface.log_determinant(gamma[:1], psi[:1])
            added, slope, _ = self._curve.derivatives(psi[0]) if self._curve else (0, 0, 0)
            value += share * b.value[0] + added
            in_psi += slope - share * b.leverage[0] @ np.exp(b.log_weights[0])
            in_gamma += share * b.gradient[0]
        tangent = (gamma - gamma[0]) @ in_gamma + (psi - psi[0]) * in_psi + volume
        return value + volume[0], tangent, in_gamma @ root[0]

    def _beta(self, natural: Array, z: Array) -> Array:
        return self._gamma(self._psi(natural), z)[0] @ self._surface.transform.T
