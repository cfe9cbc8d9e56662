"""A count's probability P(y), with its true effect θ ~ Normal(η, ψ) integrated out.

With a zero count and a large ψ, the integrand is a wide Gaussian that ends at a narrow cliff, which
Gauss–Hermite quadrature misses. So the trapezoid rule is used, after a change of variable whose
step is fine at the cliff, and grows from there until it suits the Gaussian.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_brpl import _progress
from pymc_brpl._common.types import Array
from pymc_brpl._counts.likelihood.exponential import Family

_PROBE_STEPS = 7.0  # after this many narrow steps, a tangent bounds the rest of the integrand
_SERIES_THRESHOLD = 1e-11  # ψ times the information, below which one term of a series in ψ is exact
_MODE_TOLERANCE = 0.3
_MAX_NEWTON_STEPS = 100
# Chunk sizes. Larger arrays do not fit in the processor's cache, and are slow to allocate.
_INTEGRALS_AT_ONCE, _NODES_AT_ONCE = 4_000, 12_000


class Rule(NamedTuple):
    """How closely the trapezoid rule follows the integrand."""

    depth: float  # the integrand is cut off where its logarithm has fallen this far
    step: float  # in the new variable
    # Steps in θ: in standard deviations of the Gaussian and of the narrowest part, and at a cliff.
    wide: float
    narrow: float
    at_cliff: float


FINE = Rule(22.0, 0.19, 0.85, 0.7, 0.45)  # log P is right to 1e-6
COARSE = Rule(16.0, 0.25, 1.05, 0.85, 0.55)  # to 3e-5, which is enough for expectations


class Marginal(NamedTuple):
    """log P less the family's `log_constant`, and its first two derivatives in η."""

    value: Array
    score: Array
    curvature: Array

    @property
    def variance_score(self) -> Array:
        """The derivative in ψ, from the heat equation ∂P/∂ψ = ½ ∂²P/∂η²."""
        return (self.curvature + self.score**2) / 2


def integrate(family: Family, y: Array, eta: Array, psi: Array, rule: Rule = FINE) -> Marginal:
    """Integrate for each element of vectors of one length."""
    found = np.empty((3, len(y)))
    is_spread = psi > _SERIES_THRESHOLD
    if not is_spread.all():
        (rows,) = np.nonzero(~is_spread)
        some = family.take(rows)
        value, score = some.log_kernel(y[rows], eta[rows])
        information = some.information(eta[rows])
        found[:, rows] = value + psi[rows] * (score**2 - information) / 2, score, -information
        is_spread[rows] = psi[rows] * information > _SERIES_THRESHOLD
    (spread,) = np.nonzero(is_spread)
    for start in range(0, len(spread), _INTEGRALS_AT_ONCE):
        _progress.tick()
        rows = spread[start : start + _INTEGRALS_AT_ONCE]
        found[:, rows] = _Integrand(family.take(rows), y[rows], eta[rows], psi[rows]).integrate(
            rule
        )
    return Marginal(*found)


class _Layout(NamedTuple):
    """θ = centre + length asinh(ratio sinh t), for t from `low` to `low + span`.

    The slope is length * ratio at the centre, and `length` far from it.
    """

    centre: Array
    length: Array
    ratio: Array
    low: Array
    span: Array

    def nodes(self, steps: int) -> tuple[Array, Array]:
        """Give the nodes' distances from the centre, and their weights."""
        step = self.span / steps
        half = self.ratio / 2
        growth = np.empty((steps + 1, len(step)))
        growth[0] = half * np.exp(self.low)
        growth[1:] = np.exp(step)
        np.multiply.accumulate(growth, out=growth)
        decay = half * half / growth
        sinh = growth - decay
        square = sinh * sinh
        root = np.sqrt(square + 1)
        # This is asinh, written out because np.arcsinh takes three times as long.
        distances = np.copysign(np.log1p(np.abs(sinh) + square / (1 + root)), sinh)
        return distances * self.length, (growth + decay) / root * (step * self.length)


class _Integrand(NamedTuple):
    """p(y | θ) exp(-(θ - η)² / 2ψ), whose logarithm is concave."""

    family: Family
    y: Array
    eta: Array
    psi: Array

    def log(self, theta: Array) -> tuple[Array, Array]:
        """Give the logarithm and its slope."""
        value, slope = self.family.log_kernel(self.y, theta)
        pull = (theta - self.eta) / self.psi
        return value - pull * (theta - self.eta) / 2, slope - pull

    def _start(self) -> Array:
        """Guess the mode, where the mean count is y - (θ - η) / ψ."""
        family, y, eta, psi = self
        own = family.location(y)
        pulled = y + (eta - own) / psi
        possible = np.clip(pulled, 0, family.size)
        reach = np.where(pulled == possible, np.abs(family.location(possible) - own), np.inf)
        shift = np.clip((eta - own) / (1 + psi * family.information(own)), -reach, reach)
        return np.clip(own + shift, eta + psi * (y - family.size), eta + psi * y)

    def mode(self) -> tuple[Array, Array]:
        """Give a θ well within a standard deviation of the mode, and the information near it."""
        theta = self._start()
        step = np.zeros(len(theta))
        is_passed = np.zeros(len(theta), dtype=bool)
        for _ in range(_MAX_NEWTON_STEPS):
            information = self.family.information(theta)
            curvature = information + 1 / self.psi
            previous, step = step, self.log(theta)[1] / curvature
            # A damped Newton step. It always ascends, since the information changes by a factor of
            # e at most when θ changes by 1.
            size = np.abs(step)
            theta = theta + np.copysign(np.log1p(size), step)
            # It passes the mode only where a tabulated slope drops to 0, and cannot settle there.
            is_passed |= step * previous < 0
            is_near = size * np.maximum(size * np.sqrt(curvature), 1) < _MODE_TOLERANCE
            if np.all(is_near | is_passed):
                break
        return theta, information

    def layout(self, mode: Array, rule: Rule) -> _Layout:
        """Choose the change of variable, and its range."""
        psi = self.psi
        reach = np.sqrt(2 * rule.depth * psi)
        centre = np.clip(np.clip(mode, *self.family.knees()), mode - reach, mode + reach)
        curvature = self.family.information(centre) + 1 / psi
        narrow = 1 / np.sqrt(curvature / rule.narrow**2 + rule.at_cliff**-2)
        wide = rule.wide * np.sqrt(psi)

        # Beyond each probe, the logarithm lies under its tangent less the Gaussian's square.
        sides = np.array([[-1.0], [1.0]])
        probes = np.array([np.minimum(mode, centre), np.maximum(mode, centre)])
        probes += sides * _PROBE_STEPS * narrow
        value, slope = self.log(np.vstack([probes, mode]))
        left = 2 * np.maximum(rule.depth + value[:2] - value[2], np.finfo(float).tiny)
        fall = np.maximum(-sides * slope[:2], 0)
        ends = probes + sides * left / (fall + np.sqrt(fall**2 + left / psi))
        ends = np.clip(ends, mode - reach, mode + reach) - centre

        length = wide / rule.step
        ratio = narrow / wide
        low, high = np.arcsinh(np.sinh(ends / length) / ratio)
        return _Layout(centre, length, ratio, low, high - low)

    def integrate(self, rule: Rule) -> Array:
        """Give the three parts of a `Marginal`."""
        mode, information = self.mode()
        layout = self.layout(mode, rule)
        sums = np.empty((4, len(mode)))
        order = np.argsort(-layout.span)  # integrals that need as many nodes go together
        while len(order):
            steps = int(np.ceil(layout.span[order[0]] / rule.step))
            rows, order = np.split(order, [_NODES_AT_ONCE // steps])
            some = _Integrand(self.family.take(rows), *(part[rows] for part in self[1:]))
            sums[:, rows] = some._sums(_Layout(*(part[rows] for part in layout)), steps)
        value, mean_slope, mean_gap, covariance = sums
        # The score is the mean slope, and also the mean of (θ - η) / ψ. The first keeps its digits
        # where the Gaussian is narrower than the likelihood, and the second where it is wider.
        score = (mean_slope + information * mean_gap) / (1 + self.psi * information)
        return np.array([value - np.log(2 * np.pi * self.psi) / 2, score, covariance / self.psi])

    def _sums(self, layout: _Layout, steps: int) -> tuple[Array, Array, Array, Array]:
        """Give the log integral; then the means of the slope and θ - η, and their covariance."""
        distances, weights = layout.nodes(steps)
        value, slope = self.family.log_kernel(self.y, layout.centre + distances)
        start = layout.centre - self.eta
        value -= (distances + 2 * start) * distances * (0.5 / self.psi)
        top = value.max(axis=0)
        value -= top
        weights *= np.exp(value, out=value)
        total = weights.sum(axis=0)
        mean_distance = np.einsum("ji,ji->i", weights, distances) / total
        mean_slope = np.einsum("ji,ji->i", weights, slope) / total
        distances -= mean_distance
        slope -= mean_slope
        covariance = np.einsum("ji,ji,ji->i", weights, distances, slope) / total
        value = top + np.log(total) - start * start / (2 * self.psi)
        return value, mean_slope, mean_distance + start, covariance
