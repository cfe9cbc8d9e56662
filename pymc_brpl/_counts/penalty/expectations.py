"""Expectations over each study's possible counts: the information, and the score's adjustment.

The formulas and their symbols are under "Counts of events" in docs/method.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._counts.likelihood.exponential import Family
from pymc_brpl._counts.likelihood.marginal import COARSE, integrate

# The counts that matter lie within this many standard deviations. Each angle splits that distance
# between the true effect (its cosine) and the count's own noise (its sine).
_RANGE_IN_SDS = 6.0
_SPLIT_ANGLES = np.linspace(0, np.pi / 2, 4)[:, None]
# The first counts from an end are summed, and the rest are integrated. The last six weights correct
# for the change, by the Euler–Maclaurin formula in central differences.
_INTEGRATE_FROM = 7.5
_END_WEIGHTS = np.append(np.ones(8), np.zeros(3))
_END_WEIGHTS[5:] += np.array([0, 0, -1, 1, 0, 0]) / 24
_END_WEIGHTS[5:] -= np.array([0, -1, 3, -3, 1, 0]) * 17 / 5760
_END_WEIGHTS[5:] += np.array([-1, 5, -10, 10, -5, 1]) * 367 / 967680
_FROM_END = np.arange(len(_END_WEIGHTS), dtype=float)
_NODES, _WEIGHTS = legendre.leggauss(26)
# Where the integrand vanishes at both limits, the midpoint rule is far more accurate.
_MIDPOINTS = np.linspace(-1, 1, 2 * len(_NODES) + 1)[1::2]
_MOST_COUNTS = 2 * len(_FROM_END) + len(_NODES)


class Outcomes(NamedTuple):
    """Quadrature nodes over the possible counts, in one list for many distributions."""

    owner: np.ndarray
    probability: Array
    score: Array  # S
    variance_score: Array  # U

    def mean(self, values: Array) -> Array:
        """Give each distribution's expectation of values."""
        return np.asarray(np.bincount(self.owner, self.probability * values), float)


def _extent(family: Family, eta: Array, psi: Array) -> tuple[Array, Array]:
    """Give the least and the greatest count that matter."""
    sides = np.array([-1.0, 1.0])[:, None, None]
    theta = np.minimum(
        eta + sides * _RANGE_IN_SDS * np.cos(_SPLIT_ANGLES) * np.sqrt(psi), family.ceiling
    )
    mean = -family.log_kernel(0 * eta, theta)[1]
    deviation = np.sqrt(family.information(theta))
    noise = _RANGE_IN_SDS * np.sin(_SPLIT_ANGLES)
    # The square allows for the long tail of a count that is near one end.
    skewness = np.maximum(sides * family.log_information(theta)[1], 0)
    counts = mean + sides * (noise * deviation + skewness * noise**2 / 4)
    least, most = np.floor(counts[0].min(axis=0)), np.ceil(counts[1].max(axis=0))
    return np.maximum(least, 0), np.minimum(most, family.size)


def _rule(family: Family, eta: Array, psi: Array) -> tuple[Array, Array, Array]:
    """Give rows of counts, their weights, and each one's shift down to the family's ceiling."""
    least, most = _extent(family, eta, psi)
    counts = least[:, None] + np.arange(_MOST_COUNTS)
    weights = 1.0 * (counts <= most[:, None])
    shifts = np.zeros_like(counts)
    (many,) = np.nonzero(most - least >= _MOST_COUNTS)
    least = least[many, None]
    most = most[many, None]
    size = family.size[many, None]

    def logit(y: Array) -> Array:
        return -np.log(1 / y - 1 / size)

    beyond = np.maximum(eta + _RANGE_IN_SDS * np.sqrt(psi) - family.ceiling, 0)[many, None]
    low, high = (
        logit(np.maximum(least, _INTEGRATE_FROM)),
        logit(np.minimum(most, size - _INTEGRATE_FROM)) + beyond,
    )
    joins = least < _INTEGRATE_FROM, most > size - _INTEGRATE_FROM
    places = (high + low + (high - low) * np.where(joins[0] | joins[1], _NODES, _MIDPOINTS)) / 2
    widths = (high - low) * np.where(joins[0] | joins[1], _WEIGHTS / 2, 1 / len(_NODES))
    shift = np.maximum(places - family.ceiling, 0)
    middle = 1 / (np.exp(shift - places) + 1 / size)
    counts[many] = np.hstack([0 * least + _FROM_END, size - _FROM_END, middle])
    ends = (join * _END_WEIGHTS for join in joins)
    weights[many] = np.hstack([*ends, widths * middle * (1 - middle / size)])
    shifts[many, -len(_NODES) :] = shift
    return counts, np.asarray(weights, float), shifts


def outcomes(family: Family, eta: Array, psi: Array) -> Outcomes:
    """List the possible counts for each element of vectors of one length."""
    counts, weights, shifts = _rule(family, eta, psi)
    owner, _ = used = np.nonzero(weights)
    each = family.take(owner)
    y = counts[used]
    marginal = integrate(each, y, eta[owner] - shifts[used], psi[owner], COARSE)
    probability = weights[used] * np.exp(marginal.value + each.log_constant(y))
    return Outcomes(owner, probability, marginal.score, marginal.variance_score)


class Information(NamedTuple):
    """Expectations at several points, each with the η of every study and one ψ."""

    weights: Array  # E[S²], for each study
    root: Array  # R, where RR' is the inverse of G
    coupling: Array  # γ
    of_variance: Array  # Σ E[Ū²], the information on ψ while the coefficients are unknown
    mean_adjustment: Array  # Σ h E[ŪU]
    skewness: Array  # Σ E[Ū³]

    @classmethod
    def at(cls, family: Family, design: Array, eta: Array, psi: Array) -> Information:
        """Take the expectations, where `eta` has a row for each element of `psi`."""
        points, studies = eta.shape
        every = family.take(np.tile(np.arange(studies), points))
        found = outcomes(every, eta.ravel(), psi.repeat(studies))

        def mean(values: Array) -> Array:
            return found.mean(values).reshape(eta.shape)

        s = found.score
        u = found.variance_score
        weights = mean(s * s).clip(0)
        root = np.linalg.inv(np.linalg.qr(design * np.sqrt(weights)[..., None], mode="r"))
        whitened = design @ root
        coupling = (root @ (mean(s * u)[:, None] @ whitened).mT)[..., 0]
        efficient = u - (coupling @ design.T).ravel()[found.owner] * s
        square = efficient * efficient
        adjustment = np.vecdot(np.vecdot(whitened, whitened), mean(efficient * u))
        totals = mean(square).sum(axis=1), adjustment, mean(square * efficient).sum(axis=1)
        return cls(weights, root, coupling, *totals)

    def adjustment(self, penalty: Penalty) -> Array:
        """Give A, which a penalty adds to the score of ψ (Kenne Pagui, Salvan and Sartori 2017)."""
        if penalty == "mean":
            return self.mean_adjustment
        # With no information on ψ both moments vanish, and the third moment does so faster.
        return self.mean_adjustment + self.skewness / (6 * self.of_variance + np.finfo(float).tiny)
