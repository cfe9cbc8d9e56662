"""Fisher's noncentral hypergeometric distribution, at a cost that does not grow with the counts.

Given its margins, a 2×2 table is known from one number y, between 0 and `size`. The cells on its
diagonal are y and y + `rising`, and the others are size - y and size - y + `falling`. θ is the log
odds ratio less `centre`, so that the mean is near size / 2 at θ = 0.

The normalising sum has no closed form. Its logarithm, and that of the variance, are tabulated once
in pieces of width 1. They are analytic within π/2 of the real axis, whatever the margins, since y
is a sum of independent Bernoulli variables (Harkness 1965, Ann Math Stat 36:938).
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from pymc_brpl import _progress
from pymc_brpl._common.types import Array
from pymc_brpl._counts.likelihood.exponential import Family
from pymc_brpl._counts.likelihood.gamma import log_rising
from pymc_brpl._numerics import polynomials

_LINEAR_BEYOND_KNEE = 20.0  # this far past a knee, both functions are linear to within 2e-9
_TERMS, _TERMS_BELOW_MEAN = 48, 20  # of a sum over y, and how many of them lie below the mean
# Taking every h-th term changes the sum by exp(-2π²σ²/h²), relatively, where σ² is y's variance.
_TERMS_PER_DEVIATION = 1.3
_PIECES_AT_ONCE = 128
_LARGEST_LOG_ODDS = 200.0  # the largest that is passed to SciPy's sampler


def centre(size: Array, rising: Array, falling: Array) -> Array:
    """Give the log odds ratio at θ = 0."""
    return np.log((2 * rising + size + 1) / (2 * falling + size + 1))


@dataclass(frozen=True, eq=False)
class _Lower:
    """Distributions at θ ≤ 0. At θ ≥ 0 they are those of size - y, with rising ↔ falling."""

    size: Array
    rising: Array
    falling: Array

    def take(self, rows: Any) -> _Lower:
        return _Lower(self.size[rows], self.rising[rows], self.falling[rows])

    @property
    def knee(self) -> Array:
        """The θ at which 0 and 1 are equally likely."""
        ratio = (1 + self.rising) / (self.size * (self.size + self.falling))
        return np.log(ratio) - centre(self.size, self.rising, self.falling)

    def log_weight(self, y: Array) -> Array:
        """Give the logarithm of p(y) / p(0) at θ = 0."""
        left = self.size - y
        gained = log_rising(left, y) + log_rising(left + self.falling, y)
        lost = special.gammaln(y + 1) + log_rising(self.rising, y)
        return gained - lost + y * centre(self.size, self.rising, self.falling)

    def window(self, theta: Array) -> tuple[Array, Array]:
        """Give the first y that matters and the step to the next, from Cornfield's mean."""
        size = self.size
        rising = self.rising
        other = self.size + self.falling
        odds = np.exp(theta + centre(size, rising, self.falling))
        linear = rising + odds * (size + other)
        constant = odds * size * other
        root = np.sqrt(np.maximum(linear**2 + 4 * (1 - odds) * constant, 0))
        mean = 2 * constant / (linear + root)
        precision = 1 / mean + 1 / (rising + mean) + 1 / (size - mean) + 1 / (other - mean)
        step = np.maximum(np.floor(precision**-0.5 / _TERMS_PER_DEVIATION), 1)
        first = np.maximum(np.round(mean) - _TERMS_BELOW_MEAN * step, 0)
        is_whole = (size < _TERMS) | ((first == 0) & (step == 1))
        return np.where(is_whole, 0, first), np.where(is_whole, 1, step)

    def log_weights(self, y: Array) -> Array:
        """Give `log_weight`, where y may pass the size."""
        return np.where(y <= self.size, self.log_weight(np.minimum(y, self.size)), -np.inf)


def _sums(lower: _Lower, theta: Array, from_zero: Array) -> Array:
    """Give the logarithms of 1 / p(0) and of the variance. `from_zero` has y = 0, 1, 2, ..."""
    first, step = lower.window(theta)
    places = np.arange(len(from_zero), dtype=float)[:, None, None]
    y = first + places * step
    terms = np.broadcast_to(from_zero[:, None], y.shape).copy()
    nodes, pieces = np.nonzero((first > 0) | (step > 1))
    terms[:, nodes, pieces] = lower.take(pieces).log_weights(y[:, nodes, pieces])
    terms += y * theta
    top = terms.max(axis=0)
    terms = np.exp(terms - top)
    total = terms.sum(axis=0)
    gaps = places - (places * terms).sum(axis=0) / total
    variance = (gaps * gaps * terms).sum(axis=0) / total
    return np.array([top + np.log(step * total), np.log(variance * step * step)])


@dataclass(frozen=True, eq=False)
class Tables:
    """Pieces in |θ|: those for θ ≤ 0 of every distribution, then those for θ ≥ 0."""

    start: np.ndarray  # of each half's pieces, with a row for each sign
    last: np.ndarray  # each half's last, unbounded piece, counted from its start
    log_sum: Array  # coefficients, with a column for each piece
    log_variance: Array

    @classmethod
    def of(cls, size: Array, rising: Array, falling: Array) -> Tables:
        """Tabulate distributions."""
        halves = _Lower(np.tile(size, 2), np.append(rising, falling), np.append(falling, rising))
        last = np.ceil(_LINEAR_BEYOND_KNEE - halves.knee).astype(int)
        start = np.cumsum(last + 1) - last - 1
        half = np.repeat(np.arange(len(last)), last + 1)
        # Each further degree gains a factor of 12.6, and the sum's logarithm grows as the size.
        degree = int(np.clip(np.ceil((np.log(size.max()) + 18) / np.log(12.6)), 8, 12))
        theta = start[half] - np.arange(len(half)) - (polynomials.nodes(degree)[:, None] + 1) / 2
        from_zero = halves.log_weights(np.arange(min(_TERMS, size.max() + 1))[:, None])
        values = np.empty((2, *theta.shape))
        for begin in range(0, len(half), _PIECES_AT_ONCE):
            _progress.tick()
            part = slice(begin, begin + _PIECES_AT_ONCE)
            values[..., part] = _sums(
                halves.take(half[part]), theta[:, part], from_zero[:, half[part]]
            )
        log_sum, log_variance = map(polynomials.through, values)
        ends = start + last
        log_sum[:, ends] = log_variance[:, ends] = 0
        log_variance[0, ends], log_variance[1, ends] = values[1, 0, ends] - 0.5, -0.5
        # Shift the upper half, so that one `log_constant` serves both halves.
        at_zero = values[0, 0, start].reshape(2, -1)
        log_sum[0] += np.append(0 * size, at_zero[0] - at_zero[1])[half]
        return cls(start.reshape(2, -1), last.reshape(2, -1), log_sum, log_variance)


@dataclass(frozen=True, eq=False)
class Hypergeometric(Family):
    """The count of a 2×2 table, given its margins."""

    rising: Array
    falling: Array
    tables: Tables
    row: np.ndarray  # of each distribution, in the tables

    @classmethod
    def of(cls, size: Array, rising: Array, falling: Array) -> Hypergeometric:
        """Tabulate each distinct distribution once."""
        margins = np.array([size, rising, falling])
        distinct, row = np.unique(margins, axis=1, return_inverse=True)
        return cls(size, rising, falling, Tables.of(*distinct), row.ravel())

    def take(self, rows: np.ndarray | slice) -> Self:
        margins = {name: getattr(self, name)[rows] for name in ("size", "rising", "falling", "row")}
        return replace(self, **margins)

    @functools.cached_property
    def halves(self) -> tuple[np.ndarray, np.ndarray]:
        """Each distribution's `start` and `last`, as in the tables."""
        return self.tables.start[:, self.row], self.tables.last[:, self.row]

    def _place(self, theta: Array) -> tuple[np.ndarray, Array, np.ndarray]:
        """Give the piece in which θ lies, the place t in that piece, and whether θ is negative."""
        start, last = self.halves
        is_lower = np.signbit(theta)
        distance = np.abs(theta)
        whole = np.fmin(np.floor(distance), np.where(is_lower, *last))
        return np.where(is_lower, *start) + whole.astype(int), 2 * (distance - whole) - 1, is_lower

    def log_kernel(self, y: Array, theta: Array) -> tuple[Array, Array]:
        piece, t, is_lower = self._place(theta)
        log_sum, slope = polynomials.horner(self.tables.log_sum, piece, t, 1)
        from_end = np.where(is_lower, y, y - self.size)
        return from_end * theta - log_sum, from_end + np.copysign(2 * slope, theta)

    def log_constant(self, y: Array) -> Array:
        return _Lower(self.size, self.rising, self.falling).log_weight(y)

    def log_information(self, theta: Array) -> tuple[Array, Array, Array]:
        piece, t, is_lower = self._place(theta)
        value, slope, curvature = polynomials.horner(self.tables.log_variance, piece, t, 2)
        return value, np.where(is_lower, -2, 2) * slope, 4 * curvature

    def information(self, theta: Array) -> Array:
        return np.exp(polynomials.horner(self.tables.log_variance, *self._place(theta)[:2])[0])

    def location(self, y: Array) -> Array:
        up = y + 0.5
        down = self.size - y + 0.5
        odds = up * (up + self.rising) / (down * (down + self.falling))
        return np.log(odds) - centre(self.size, self.rising, self.falling)

    def knees(self) -> tuple[Array, Array]:
        lower = _Lower(self.size, self.rising, self.falling)
        return lower.knee, -_Lower(self.size, self.falling, self.rising).knee

    def draw(self, theta: Array, random: np.random.Generator) -> Array:
        from scipy import stats

        size, rising, falling = (x.astype(int) for x in (self.size, self.rising, self.falling))
        log_odds = theta + centre(self.size, self.rising, self.falling)
        odds = np.exp(np.clip(log_odds, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
        urn = 2 * size + rising + falling, size, size + falling
        drawn = stats.nchypergeom_fisher.rvs(*urn, odds, random_state=random)
        return np.asarray(drawn, float).reshape(odds.shape)  # SciPy gives one draw as a scalar
