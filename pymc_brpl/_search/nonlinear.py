"""The profile likelihood of nonlinear functions of the parameters.

A scan of the confidence `Region` gives starts, which SciPy's sequential quadratic programming
(SLSQP) refines. Its success flag is never used. A confidence limit is the function's value at an
accepted point. A test statistic is the likelihood-ratio statistic at points on both sides of the
null value. Accepted points are kept, so that limits and tests start from each other's results.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import optimize

from pymc_brpl._common.types import Array
from pymc_brpl._search.landscapes import Landscape
from pymc_brpl._search.region import FEASIBILITY_TOLERANCE, Function, Points, Region

_MOST_STARTS = 4
_MOST_CANDIDATES = 400
_MOST_RESTARTS = 12
_MOST_EVALUATIONS = 80  # in one run of SLSQP
_START_SEPARATION = 0.6  # a start has no better point within this distance, in x and w / 2
# On a bound the slope in x is 0 by symmetry, so SLSQP starts this far inside.
_START_MARGIN = 0.05
_SNAP_TO_BOUND = 1e-4  # a solution this near a bound is also tried on the bound
_TRUST_RADIUS = 3.0  # how far one run of SLSQP may move in x
_DIFFERENCE_STEP = 1e-5  # the step for gradients, in standard errors
_SLSQP_TOLERANCE = 1e-11
_CONFIRMATION_TOLERANCE = 1e-3  # relative; a run that ends this near the best value confirms it
_FINITE_STAND_IN = 1e6  # replaces values that are not finite, which SLSQP cannot take
_SIGN_CHANGE_OFFSETS = 10.0 ** np.arange(-10, -2)  # at which to look for both sides of a null
# At the horizon, a smaller relative rise is an error of the search. Rises that shrink by less than
# the factor have no finite sum: those of a logarithm are equal.
_LEAST_RISE, _DIVERGENT_FACTOR = 1e-4, 0.98
_CANCELLATION_TOLERANCE = 1e-3  # a limit this small, relative to the last value before it, is 0


class _StoppedError(Exception):
    """Stops SLSQP at a point, since it has no way to stop within a line search."""


def _no_constraints(beta: Array, natural: Array) -> Array:
    return np.empty((len(beta), 0))


class NonlinearProfile:
    """Limits at one cut-off, and tests."""

    def __init__(self, landscape: Landscape, cut: float) -> None:
        self.region = Region(landscape, cut)
        self.cut = cut
        self._landscape = landscape
        self._d = self.region.d
        self._lower = np.append(landscape.lower, np.full(self.region.k, -np.inf))
        self._upper = np.append(landscape.upper, np.full(self.region.k, np.inf))

    def _within(self, f: Function, constraints: Function, points: Points) -> Array:
        region = self.region
        is_allowed = (region.values(constraints, points) > -FEASIBILITY_TOLERANCE).all(axis=1)
        values = np.fmax(region.values(f, points), -np.inf)
        return np.where(region.accepts(points) & is_allowed, values, -np.inf)

    def greatest_known(self, f: Function, constraints: Function) -> float:
        """Give a lower bound on `greatest` from the known points, without a search."""
        return float(self._within(f, constraints, self.region.accepted).max())

    def greatest(self, f: Function, constraints: Function = _no_constraints) -> float:
        """Maximise f in the confidence region, where no constraint is negative; NaN on failure."""
        region = self.region
        merit = functools.partial(self._within, f, constraints)

        def allowed(beta: Array, natural: Array) -> Array:
            return np.where((constraints(beta, natural) >= 0).all(axis=1), f(beta, natural), np.nan)

        def columns(points: Points) -> Array:
            room = (self.cut - points.ratio) / (2 * np.sqrt(self.cut))
            return np.column_stack(
                [-region.values(f, points), room, region.values(constraints, points)]
            )

        with np.errstate(all="ignore"):
            region.add_peaks(allowed)
            if self._beyond_horizon(merit) == np.inf:
                return np.inf
            values = merit(region.accepted)
            if len(values) > 1 and np.all(values == values[0]):  # as mean * tau2 is, if tau2 is 0
                return float(values[0])
            finite = values[np.isfinite(values)]
            spread = np.median(np.abs(finite - finite[0])) if len(finite) else 0.0
            known = region.accepted.z[values.argmax()], values.max()
            starts = self._starts(region.accepted.z, values)
            best = self._maximise(merit, columns, "ineq", starts, known, spread)
            return float(np.maximum(best, self._beyond_horizon(merit)))

    def _beyond_horizon(self, merit: Callable[[Points], Array]) -> float:
        """Give the greatest value that is approached as a variance grows without end, or -inf.

        The rises along each ray are taken as a geometric series, as in Aitken's extrapolation.
        """
        if self._landscape.horizon is None:
            return -np.inf
        accepted = self.region.accepted
        points = self.region.towards_horizon(accepted.z[merit(accepted).argmax()])
        values = merit(points).reshape(3, -1)
        first, second, last = values[:, np.isfinite(values[:2]).all(axis=0)]
        rise, factor = last - second, (last - second) / (second - first)
        limits = np.where(factor < _DIVERGENT_FACTOR, last + rise * factor / (1 - factor), np.inf)
        limits[np.abs(limits) < _CANCELLATION_TOLERANCE * np.abs(last)] = 0
        is_rising = (rise > _LEAST_RISE * np.abs(last)) & (second > first)
        return float(np.where(is_rising, limits, last).max(initial=-np.inf))

    def ratio(self, g: Function) -> float:
        """Give the least likelihood-ratio statistic where g changes sign; NaN if none is found."""
        region = self.region
        axes = np.vstack([np.eye(len(self._lower)), -np.eye(len(self._lower))])
        steps = np.vstack([0 * axes[0], *(size * axes for size in _SIGN_CHANGE_OFFSETS)])

        def merit(points: Points) -> Array:
            z = (points.z[:, None] + steps).reshape(-1, steps.shape[1])
            near = region.at(z.clip(self._lower, self._upper))
            region.keep(near)
            signs = np.sign(region.values(g, near))
            sides = np.where(signs == [[-1], [1]], np.fmin(near.ratio, np.inf), np.inf)
            return -sides.reshape(2, -1, len(steps)).min(axis=2).max(axis=0)

        def columns(points: Points) -> Array:
            return np.column_stack([points.ratio / 2, region.values(g, points)])

        with np.errstate(all="ignore"):
            points = region.accepted.joined(region.hubs)
            gaps = region.values(g, points) * np.sign(region.values(g, points)[0])
            nearest = points.z[np.fmin(gaps[: len(region.accepted.z)], np.inf).argmin()]
            zeros = region.zeros(g)
            if not len(zeros.z) and np.all(gaps == gaps[0]):
                return np.nan
            points = points.take(np.flatnonzero(gaps < 0)).joined(zeros)
            starts = np.vstack([self._starts(points.z, -points.ratio), nearest])
            known = starts[0], -np.inf
            if len(zeros.z):
                best = zeros.take(np.argsort(zeros.ratio)[:1])
                known = best.z[0], merit(best)[0]
            return -self._maximise(merit, columns, "eq", starts, known, 1.0)

    def _starts(self, z: Array, values: Array) -> Array:
        """Give the peaks. With one variance, add its best point at 0, whose basin may be narrow."""
        starts = self._peaks(z, values)
        if self._d != 1 or self._is_on_bound(starts).any():
            return starts
        on_bound = self._is_on_bound(z)
        return np.vstack([starts, self._peaks(z[on_bound], values[on_bound])[:1]])

    def _is_on_bound(self, z: Array) -> np.ndarray:
        """Mark the points at which the only variance is at its lower bound."""
        return np.asarray((z <= self._lower).any(axis=1)) & (self._d == 1)

    def _peaks(self, z: Array, values: Array) -> Array:
        """Give the highest of the points that have no higher one nearby."""
        order = np.argsort(-values, kind="stable")[:_MOST_CANDIDATES]
        z = z[order[values[order] > -np.inf]]
        scaled = z / np.where(np.arange(z.shape[1]) < self._d, 1, 2)
        near = np.linalg.norm(scaled[:, None] - scaled, axis=2) < _START_SEPARATION
        return z[~np.tril(near, -1).any(axis=1)][:_MOST_STARTS]

    def _maximise(
        self,
        merit: Callable[[Points], Array],
        columns: Callable[[Points], Array],
        kind: str,
        starts: Array,
        known: tuple[Array, float],
        spread: float,
    ) -> float:
        """Run SLSQP from each start, and restart from the best point until that gains nothing."""
        z, best = known
        is_angle = self._landscape.is_angle
        for turn in range(_MOST_RESTARTS):
            if best == np.inf or not len(starts):
                break
            held = starts[self._is_on_bound(starts) & (self.region.k > 1)]
            ends = np.array(
                [self._climb(columns, kind, start) for start in starts]
                + [self._climb(columns, kind, start, holds_x=True) for start in held]
            )
            on_bounds = np.where(ends - self._lower < _SNAP_TO_BOUND, self._lower, ends)
            points = self.region.at(np.vstack([on_bounds, ends]))
            if kind == "ineq":  # SLSQP may stop a little outside
                points = points.joined(self.region.on_rim(points.z))
            self.region.keep(points)
            values = merit(points)
            gain = values.max() - best
            if gain > 0:
                z = points.z[values.argmax()]
                best = values.max()
            elif best == -np.inf:  # no run has reached a feasible point yet
                starts = ends
                continue
            if turn and not gain > FEASIBILITY_TOLERANCE * (spread + abs(best)):
                # A restart must return to the best point, unless it was moved off a bound, or the
                # scan is so dense that it can have missed nothing.
                has_returned = gain > -_CONFIRMATION_TOLERANCE * (spread + abs(best))
                is_dense = self._d < 2 and self.region.k < 3
                return float(best) if has_returned or is_dense or self._is_near_bound(z) else np.nan
            starts = z[None]
            if np.any(is_angle) and self._is_near_bound(z):
                # Where a variance is 0 its correlations have no effect, so try other angles.
                x, w = np.split(z, [self._d])
                turned = [np.append(np.where(is_angle, a, x), w) for a in (np.pi - x, 0.5, 2.6)]
                starts = np.vstack([z, *turned])
        return np.inf if best == np.inf else np.nan

    def _is_near_bound(self, z: Array) -> bool:
        return bool(np.any(z - self._lower < _START_MARGIN))

    def _climb(
        self, columns: Callable[[Points], Array], kind: str, start: Array, holds_x: bool = False
    ) -> Array:
        """Minimise the first column, with a constraint of some kind on each of the others."""
        lower = self._lower
        d = len(start)
        upper = np.where(holds_x & (np.arange(d) < self._d), lower, self._upper)
        margin = np.minimum(_START_MARGIN, (upper - lower) / 4)
        start = start.clip(lower + margin, upper - margin)
        x = start[: self._d]
        x += _START_MARGIN * (self._landscape.is_angle & (np.abs(np.sin(x)) < _START_MARGIN / 2))
        start = start.clip(lower, upper)
        offsets = np.vstack([np.zeros(d), np.eye(d)[::-1], -np.eye(d)[::-1]])

        def around(z: Array, steps: Array) -> tuple[Points, Array]:
            points = self.region.at((z + offsets * steps).clip(lower, upper))
            return points, np.column_stack([columns(points), self.region.room(points)])

        def slopes(points: Points, values: Array) -> Array:
            width = (points.z[1 : d + 1] - points.z[d + 1 :]).sum(axis=1, keepdims=True)
            rise = np.nan_to_num(values[1 : d + 1] - values[d + 1 :], posinf=0, neginf=0)
            return np.nan_to_num(rise / width)[::-1].T * unit

        # SLSQP starts from a unit Hessian, so coordinates and functions are scaled to suit that.
        points, values = around(start, margin / 50)
        curvature = (points.ratio[1 : d + 1] + points.ratio[d + 1 :] - 2 * points.ratio[0])[::-1]
        unit = np.nan_to_num(curvature / (2 * (margin / 50) ** 2), posinf=1).clip(1) ** -0.5
        sizes = np.linalg.norm(slopes(points, values), axis=1)
        scaled = int(kind == "eq")
        origin = np.nan_to_num(values[0, 0], posinf=0, neginf=0)
        size = sizes[scaled] or 1.0
        count = values.shape[1]

        @functools.lru_cache(maxsize=1)
        def at(*u: float) -> tuple[Array, Array]:
            points, values = around(start + unit * u, _DIFFERENCE_STEP * unit)
            is_unbounded = values[0, 0] == -np.inf and np.all(
                values[0, 1:] > -FEASIBILITY_TOLERANCE / 10
            )
            if is_unbounded or at.cache_info().misses > _MOST_EVALUATIONS:
                raise _StoppedError(points.z[0])
            if kind == "eq":
                values[:, 1] /= size
            else:  # the arctangent keeps a pole finite
                values[:, 0] = np.arctan((values[:, 0] - origin) / size)
            worst = np.where(np.arange(count), -_FINITE_STAND_IN, _FINITE_STAND_IN)
            return np.where(np.isfinite(values[0]), values[0], worst), slopes(points, values)

        def part(rows: slice | int) -> dict[str, Callable[[Array], Array]]:
            return {"fun": lambda u: at(*u)[0][rows], "jac": lambda u: at(*u)[1][rows].copy()}

        reach = np.where(np.arange(d) < self._d, _TRUST_RADIUS, np.inf)
        box = np.array([lower - start, upper - start]).clip(-reach, reach) / unit
        constraints = [{"type": kind} | part(slice(1, 2))]
        if count > 2:
            constraints.append({"type": "ineq"} | part(slice(2, None)))
        options = {
            "bounds": optimize.Bounds(*box),
            "constraints": constraints,
            "tol": _SLSQP_TOLERANCE,
        }
        try:
            found = optimize.minimize(x0=np.zeros(d), method="SLSQP", **options, **part(0))
        except _StoppedError as stopped:
            return stopped.args[0]
        return (start + unit * np.nan_to_num(found.x)).clip(lower, upper)
