"""The integrals of marginal.py, on nodes that do not move with η or ψ.

The counts' likelihoods are then evaluated only once, and an integral costs one exponential for
each node. That is several times as fast, and serves where the Gaussian is wider than the step.
The likelihood of a study with a zero cell tends to 1 on one side. So a normal distribution
function is subtracted from it, whose integral is known, and the nodes need cover only the rest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_brpl import _progress
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._counts.likelihood.marginal import FINE, Marginal, integrate
from pymc_brpl._counts.likelihood.observations import Observations

_LEAST_PSI = 0.3
_DEPTH = 24.0  # the nodes end where the log-likelihood has fallen this far
_FLAT_REACH = 19.0  # and this far beyond the knee of a study with a zero cell
_REACHES = np.geomspace(1.5, 80, 48)[:, None]  # that are tried, in standard errors
_STEP_SHIFT, _STEP_WIDTH = 1.0, 0.8  # of that distribution function, from the knee
_MAX_END_SHARE = 1e-8  # of an integral, at the first and the last node
# The step suits an integrand whose mode is where the likelihood's slope is at most this, plus this
# many times the root of the study's information.
_MAX_SCORE = 2.0
_LEAST_PROBABILITY = 1e-250
_LEAST_EXPONENT = -690.0  # results that underflow are slow to compute
_NODES_AT_ONCE = 40_000


@dataclass(frozen=True, eq=False)
class FixedNodes:
    """Each study's nodes are at effects of centre + step * powers[:, 1]."""

    observations: Observations
    centre: Array
    step: Array
    powers: Array  # 1, j and j², for nodes that are numbered from the middle
    weights: Array  # the step times the likelihood, less the distribution function
    log_peak: Array  # by which the likelihood was divided
    sides: Array
    edge: Array  # the median of the distribution function
    most_score: Array

    @classmethod
    def of(cls, observations: Observations) -> FixedNodes:
        """Evaluate the likelihoods."""
        family, y, offset = observations
        sides = observations.sides
        own = family.location(y)
        information = family.information(own)
        knee = np.where(sides > 0, family.knees()[1], family.knees()[0])
        far = np.where(sides == 0, own, knee + 2 * _FLAT_REACH * sides)
        log_peak = family.log_kernel(y, far)[0]
        ends = []
        for side in -1, 1:
            tried = own + side * _REACHES / np.sqrt(information)
            is_high = family.log_kernel(y, tried)[0] > log_peak - _DEPTH
            end = tried[is_high[:-1].sum(axis=0), np.arange(len(y))]
            ends.append(np.where(sides == side, knee + side * _FLAT_REACH, end))
        low, high = ends
        density = np.sqrt((information + 1) / FINE.narrow**2 + FINE.at_cliff**-2)
        half = int(np.ceil(np.max((high - low) * density) / 2))
        numbers = np.arange(-half, half + 1.0)[:, None]
        centre, step = (low + high) / 2, (high - low) / (2 * half)
        theta = centre + step * numbers
        edge = knee + _STEP_SHIFT * sides
        known = np.abs(sides) * special.ndtr(sides * (theta - edge) / _STEP_WIDTH)
        weights = step * (np.exp(family.log_kernel(y, theta)[0] - log_peak) - known)
        return cls(
            observations,
            centre - offset,
            step,
            numbers ** np.arange(3),
            np.ascontiguousarray(weights.T),
            log_peak,
            sides,
            edge - offset,
            _MAX_SCORE * (1 + np.sqrt(information)),
        )

    def marginal(self, mean: Array, psi: Array) -> Marginal:
        """Do as `Observations.marginal`, with moving nodes wherever these do not serve."""
        found = np.empty((3, *mean.shape))
        is_done = np.zeros(mean.shape, dtype=bool)
        if (is_wide := psi >= _LEAST_PSI).any():
            found[:, is_wide], is_done[is_wide] = self._integrate(mean[is_wide], psi[is_wide])
        points, studies = np.nonzero(~is_done)
        if len(points):
            family, y, offset = self.observations.take(studies)
            eta = mean[points, studies] + offset
            found[:, points, studies] = integrate(family, y, eta, psi[points])
        return Marginal(*found)

    def _integrate(self, mean: Array, psi: Array) -> tuple[Array, Mask]:
        """Give the parts of a `Marginal`, and mark those that are as right as under `FINE`."""
        psi = psi[:, None]
        gap = self.centre - mean
        pull, tilt = gap / psi, self.step / psi
        exponents = np.stack([-gap * pull / 2, -gap * tilt, -self.step * tilt / 2], axis=2)
        total, first, second, ends = self._sums(exponents) / np.sqrt(2 * np.pi * psi)
        slope = pull * total + tilt * first
        bend = pull * (slope + tilt * first) + tilt * tilt * second - total / psi

        scale = np.sqrt(psi + _STEP_WIDTH**2)
        z = self.sides * (mean - self.edge) / scale
        density = self.sides * np.exp(np.maximum(-z * z / 2, _LEAST_EXPONENT))
        density /= np.sqrt(2 * np.pi) * scale
        total += np.abs(self.sides) * special.ndtr(z)
        is_right = (total > _LEAST_PROBABILITY) & (ends < _MAX_END_SHARE * total)
        total[~is_right] = 1
        score = (slope + density) / total
        curvature = (bend - density * self.sides * z / scale) / total - score * score
        found = np.array([np.log(total) + self.log_peak, score, curvature])
        return found, is_right & (np.abs(score) < self.most_score)

    def _sums(self, exponents: Array) -> Array:
        """Sum the integrand times 1, j and j², and give its size at the ends."""
        sums = np.empty((4, *exponents.shape[:2]))
        step = max(1, _NODES_AT_ONCE // self.weights.size)
        for start in range(0, len(exponents), step):
            _progress.tick()
            part = slice(start, start + step)
            terms = exponents[part].reshape(-1, 3) @ self.powers.T
            np.exp(np.maximum(terms, _LEAST_EXPONENT, out=terms), out=terms)
            by_study = terms.reshape(-1, *self.weights.shape)
            by_study *= self.weights
            sums[:3, part] = (terms @ self.powers).T.reshape(3, *by_study.shape[:2])
            sums[3, part] = np.abs(by_study[..., 0]) + np.abs(by_study[..., -1])
        return sums
