"""ℓ + b near its maximum at one ψ, for the limits of many contrasts at once.

Within the accepted region, each study's mean moves only a little. So its log P and its weight in b
are replaced by polynomials, and a limit then costs no quadrature. The coordinates are δ, where
γ = centre + root @ δ, so that the curvature is near the identity.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from pymc_brpl import _progress
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._counts.penalty import firth
from pymc_brpl._counts.penalty.surface import MULTISTART_THRESHOLD, Surface, null_space
from pymc_brpl._numerics import polynomials
from pymc_brpl._numerics.newton import Tops

_RADIUS = 1.6  # of the tabulated region, relative to that which a quadratic would accept
_DEGREES = 6, 12, 24  # that are tried in turn
_TABLE_TOLERANCE = 1e-5  # of ℓ + b, relative to the rise in the statistic
_MAX_WEIGHT_RATIO = 1e6  # beyond this, X'WX cannot be formed as it stands
_LIMIT_TOLERANCE = 1e-6  # of a limit, relative to its distance from the centre
_MAX_STEPS = 30
_VALUES_AT_ONCE = 30_000  # studies times points; these fit in the processor's cache
_LEAST_POINTS = 8


@dataclass(frozen=True, eq=False)
class Nearby:
    """Polynomials in t = scaled @ δ, which runs from -1 to 1, with a column for each study."""

    surface: Surface
    psi: float
    centre: Array
    root: Array
    room: float  # the rise in the statistic at a limit
    scaled: Array
    spans: Array  # of each study's mean, from t = 0 to t = 1
    log_p: Array
    weights: Array
    is_alone: bool  # whether there can be no rival to any restricted maximum in the region

    @classmethod
    def of(
        cls, surface: Surface, psi: float, centre: Array, root: Array, room: float
    ) -> Nearby | None:
        """Tabulate around a maximum. Give None if polynomials do not serve."""
        family, _, offset = surface.observations
        whitened = surface.design @ root
        radius = _RADIUS * np.sqrt(room)
        spans = radius * np.linalg.norm(whitened, axis=1)
        share = firth.SHARES[surface.penalty]
        allowed = _TABLE_TOLERANCE * room
        for degree in _DEGREES:
            mean = surface.design @ centre + np.outer(polynomials.nodes(degree), spans)
            each = np.full(len(mean), psi)
            _, score, curvature = surface.marginal(mean, each)
            log_w = firth.LogWeights.at(family, mean + offset, each).value
            if not np.ptp(log_w) < np.log(_MAX_WEIGHT_RATIO):
                return None
            w = np.exp(log_w - log_w.max())
            leverage = np.fmin(w.max(0) * _variances(surface.design, w.min(0)), 1)
            # The scores are integrated, since they have more correct digits than changes in log P.
            slopes = _powers(score * spans, np.ones(len(spans)), allowed, surface.error)
            weights = _powers(w, share * leverage / w.min(0), allowed, 0.0)
            if slopes is not None and weights is not None:
                break
        else:
            return None
        # This bounds the sum in `Surface.may_have_rivals`, anywhere in the region.
        least = -curvature.max(axis=0)
        leverage = np.maximum(leverage, np.vecdot(surface.design, surface.design) / len(spans))
        is_alone = least.min() * _MAX_WEIGHT_RATIO > least.max() > 0 and (
            share * leverage @ _variances(surface.design, least) < MULTISTART_THRESHOLD
        )
        spans = np.where(spans > 0, spans, 1)  # a row of zeros has a constant mean
        scaled = whitened / spans[:, None]
        log_p = np.asarray(polynomial.polyint(slopes), float)
        return cls(surface, psi, centre, root, room, scaled, spans, log_p, weights, bool(is_alone))

    def reach(self, directions: Array, is_new: bool) -> Array:
        """Give how far directions @ γ can rise, or NaN where that takes the full search.

        With `is_new`, the rise is that of a new study's true effect.
        """
        along = directions @ self.root
        along = np.column_stack([along, np.full(len(along), np.sqrt(self.psi) if is_new else 0)])
        lengths = np.linalg.norm(along, axis=1)
        units = along / np.where(lengths > 0, lengths, np.nan)[:, None]
        floor = self._height(np.zeros((1, along.shape[1])))[0][0] - self.room / 2
        step = max(_LEAST_POINTS, _VALUES_AT_ONCE // len(self.scaled))
        found = np.empty(len(units))
        for start in range(0, len(units), step):
            _progress.tick()
            part = slice(start, start + step)
            points = self._ends(units[part], floor)
            found[part] = np.vecdot(points, along[part])
            if not self.is_alone and len(rows := np.flatnonzero(np.isfinite(found[part]))):
                has_rivals = self._has_rivals(points[rows], directions[start + rows], is_new)
                found[start + rows[has_rivals]] = np.nan
        return found

    def _ends(self, units: Array, floor: float) -> Array:
        """Find the farthest points at the height `floor`, from a quadratic model at each step."""
        radius = np.sqrt(self.room)
        points = radius * units
        found = np.full(points.shape, np.nan)
        rows = np.arange(len(points))
        last = np.full(len(rows), radius)
        for _ in range(_MAX_STEPS):
            is_inside = np.vecdot(points, points) < _RADIUS**2 * self.room
            rows, points, last = rows[is_inside], points[is_inside], last[is_inside]
            if not len(rows):
                break
            value, gradient = self._height(points)
            left = 2 * (value - floor) + np.vecdot(gradient, gradient)
            steps = gradient + units[rows] * np.sqrt(np.where(left > 0, left, np.nan))[:, None]
            points = points + steps
            size = np.linalg.norm(steps, axis=1)
            # The model's curvature is wrong by about size / last, so the height is by that * size².
            is_done = size**3 < _LIMIT_TOLERANCE * self.room * last
            found[rows[is_done]] = points[is_done]
            rows, points, last = rows[~is_done], points[~is_done], size[~is_done]
        return found

    def _height(self, points: Array) -> tuple[Array, Array]:
        """Give ℓ + b less a constant, and its gradient. The last coordinate is standard normal."""
        surface = self.surface
        delta, extra = points[:, :-1], points[:, -1]
        t = delta @ self.scaled.T
        log_p, slopes = _horner(self.log_p, t)
        value = log_p.sum(axis=1) - extra**2 / 2
        if share := firth.SHARES[surface.penalty]:
            w, w_slopes = _horner(self.weights, t)
            information = firth.gram(surface.design, w)
            value += share * np.linalg.slogdet(information).logabsdet
            w_slopes *= firth.quadratic_forms(surface.design, share * np.linalg.inv(information))
            slopes += w_slopes
        gradient = slopes @ self.scaled
        if surface.normal is not None:
            rows, targets = surface.normal
            gaps = targets - (self.centre + delta @ self.root.T) @ rows.T
            value -= np.vecdot(gaps, gaps) / 2
            gradient += gaps @ rows @ self.root
        return value, np.column_stack([gradient, -extra])

    def _has_rivals(self, points: Array, directions: Array, is_new: bool) -> Mask:
        """Mark the ends at which the full search would try other starts."""
        delta = points[:, :-1]
        slopes = np.asarray(polynomial.polyder(self.log_p), float)
        bends = _horner(slopes, delta @ self.scaled.T)[1]
        weights = -bends / self.spans**2
        psi = np.full(len(points), self.psi)
        if is_new:
            directions = np.column_stack([directions, np.sqrt(psi)])
        basis = null_space(directions[:, None])
        tops = Tops(psi, self.centre + delta @ self.root.T, basis, weights)
        return self.surface.may_have_rivals(tops, basis, psi)


def _variances(design: Array, weights: Array) -> Array:
    """Give x'(X'WX)⁻¹x for each study."""
    inverse = np.asarray(np.linalg.inv(firth.gram(design, weights[None])), float)
    return firth.quadratic_forms(design, inverse)[0]


def _powers(values: Array, importance: Array, allowed: float, noise: float) -> Array | None:
    """Give the shortest polynomials through values at the nodes, or None if they do not fit.

    The error is the sum, over the studies, of each one's error times its importance. The
    values themselves may have an error of `noise`.
    """
    series = polynomials.series(values)
    tails = np.cumsum((np.abs(series) @ importance)[::-1])[::-1]
    if not tails[-2] < allowed + noise:
        return None
    degree = max(int(np.sum(tails > allowed / 10)) - 1, 1)
    terms = chebyshev.chebvander(polynomials.nodes(degree), degree)
    return polynomials.through(terms @ series[: degree + 1])


def _horner(powers: Array, t: Array) -> tuple[Array, Array]:
    """Evaluate each study's polynomial and its slope, in place, since this takes most time."""
    value = powers[-1] * t
    value += powers[-2]
    slope = np.broadcast_to(powers[-1], t.shape).copy()
    for row in powers[-3::-1]:
        slope *= t
        slope += value
        value *= t
        value += row
    return value, slope
