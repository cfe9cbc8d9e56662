"""The profile likelihood of nonlinear functions of the parameters.

A scan of the confidence region gives starts, which SciPy's sequential quadratic programming (SLSQP)
refines. SLSQP's success flag is never used. A confidence limit is the function's value at a point
that is *accepted*, which means inside the confidence region. A test statistic is the
likelihood-ratio statistic at points on both sides of the null value. Accepted points are kept, so
that limits and tests start from each other's results.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_brpl import _progress
from pymc_brpl._checks import Array, Mask
from pymc_brpl._search.landscapes import Landscape

Function = Callable[[Array, Array], Array]  # of rows of coefficients and of natural values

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
# The second is the error that is allowed in a statistic, a constraint or a result.
_SLSQP_TOLERANCE, _FEASIBILITY_TOLERANCE = 1e-11, 1e-7
_CONFIRMATION_TOLERANCE = 1e-3  # relative; a run that ends this near the best value confirms it
_FINITE_STAND_IN = 1e6  # replaces values that are not finite, which SLSQP cannot take
# Multiples of a section's radius at which to scan it. An exact ball needs only the first two.
_RADIUS_MULTIPLES = np.array([0.5, 1.0, 2.0, 4.0])
_RAY_DISTANCES = np.append(0, 1.5 ** np.arange(-3, 22))  # in w, at which to look for a null value
_SIGN_CHANGE_OFFSETS = 10.0 ** np.arange(-10, -2)  # at which to look for both sides of a null


class Points(NamedTuple):
    """Rows of coordinates z = (x, w), with their parameters and ratio statistics."""

    z: Array
    beta: Array
    natural: Array
    ratio: Array

    def take(self, rows: np.ndarray) -> Points:
        """Select points."""
        return Points(*(array[rows] for array in self))

    def joined(self, other: Points) -> Points:
        """Concatenate two sets of points."""
        return Points(*map(np.concatenate, zip(self, other, strict=True)))


class _StoppedError(Exception):
    """Stops SLSQP at a point, since it has no way to stop within a line search."""


def _no_constraints(beta: Array, natural: Array) -> Array:
    return np.empty((len(beta), 0))


class NonlinearProfile:
    """Limits at one cut-off, and tests. `accepted` has the known points within the cut-off."""

    def __init__(self, landscape: Landscape, cut: float) -> None:
        self._landscape = landscape
        self.cut = cut
        self._sections = landscape.sections(landscape.scan)
        self._d = len(landscape.lower)
        k = self._sections.root.shape[2]
        self._lower = np.append(landscape.lower, np.full(k, -np.inf))
        self._upper = np.append(landscape.upper, np.full(k, np.inf))
        self._rays = _directions(k)
        shares = _RADIUS_MULTIPLES[:2] if landscape.held is None else _RADIUS_MULTIPLES
        ball = np.vstack([np.zeros(k), *(share * self._rays for share in shares)])
        centres = self._at(np.pad(landscape.scan, ((0, 0), (0, k))))
        (rows,) = np.nonzero(
            np.minimum(centres.ratio, self._sections.ratio) <= cut + _FEASIBILITY_TOLERANCE
        )
        radii = np.sqrt((cut - self._sections.ratio[rows]).clip(0))
        w = (radii[:, None, None] * ball).reshape(len(rows) * len(ball), k)
        self.accepted = centres.take(np.array([0]))
        self._keep_accepted(
            self._at(np.hstack([landscape.scan[rows].repeat(len(ball), axis=0), w]))
        )

    def _at(self, z: Array) -> Points:
        _progress.tick()
        landscape = self._landscape
        x, w = np.split(z, [self._d], axis=1)
        is_new = np.append(True, (x[1:] != x[:-1]).any(axis=1))
        sections = landscape.sections(x[is_new])
        natural, ratio, centre, root = (array[is_new.cumsum() - 1] for array in sections)
        beta = centre + np.vecdot(root, w[:, None])
        if landscape.held is None:
            return Points(z, beta, natural, ratio + np.vecdot(w, w))
        return Points(z, beta, natural, landscape.held(x, self._allowed(beta)))

    def _allowed(self, beta: Array) -> Array:
        return beta if self._landscape.bounds is None else beta.clip(*self._landscape.bounds)

    def _room(self, points: Points) -> Array:
        """Give the distance of each bounded coefficient from its bound, in standard errors."""
        if (bounds := self._landscape.bounds) is None:
            return _no_constraints(points.beta, points.natural)
        gaps = (points.beta[:, None] - bounds) * [[1], [-1]]
        return (gaps / np.linalg.norm(self._sections.root[0], axis=1))[:, np.isfinite(bounds)]

    def _values(self, f: Function, points: Points) -> Array:
        return f(self._allowed(points.beta), points.natural)

    def _is_accepted(self, points: Points) -> Mask:
        return points.ratio <= self.cut * (1 + _FEASIBILITY_TOLERANCE)

    def _keep_accepted(self, points: Points) -> None:
        points = points.take(np.flatnonzero(self._is_accepted(points)))
        self.accepted = self.accepted.joined(points._replace(beta=self._allowed(points.beta)))

    def _within(self, f: Function, constraints: Function, points: Points) -> Array:
        inside = self._is_accepted(points) & (
            self._values(constraints, points) > -_FEASIBILITY_TOLERANCE
        ).all(axis=1)
        return np.where(inside, np.fmax(self._values(f, points), -np.inf), -np.inf)

    def greatest_known(self, f: Function, constraints: Function) -> float:
        """Give a lower bound on `greatest` from the known points, without a search."""
        return float(self._within(f, constraints, self.accepted).max())

    def greatest(self, f: Function, constraints: Function = _no_constraints) -> float:
        """Maximise f in the confidence region, where no constraint is negative; NaN on failure."""
        merit = functools.partial(self._within, f, constraints)

        def columns(points: Points) -> Array:
            room = (self.cut - points.ratio) / (2 * np.sqrt(self.cut))
            return np.column_stack(
                [-self._values(f, points), room, self._values(constraints, points)]
            )

        with np.errstate(all="ignore"):
            values = merit(self.accepted)
            finite = values[np.isfinite(values)]
            spread = np.median(np.abs(finite - finite[0])) if len(finite) else 0.0
            known = self.accepted.z[values.argmax()], values.max()
            starts = self._peaks(self.accepted.z, values)
            return self._maximise(merit, columns, "ineq", starts, known, spread)

    def ratio(self, g: Function) -> float:
        """Give the least likelihood-ratio statistic where g changes sign; NaN if none is found."""
        axes = np.vstack([np.eye(len(self._lower)), -np.eye(len(self._lower))])
        steps = np.vstack([0 * axes[0], *(size * axes for size in _SIGN_CHANGE_OFFSETS)])

        def merit(points: Points) -> Array:
            z = (points.z[:, None] + steps).reshape(-1, steps.shape[1])
            near = self._at(z.clip(self._lower, self._upper))
            self._keep_accepted(near)
            signs = np.sign(self._values(g, near))
            sides = np.where(signs == [[-1], [1]], np.fmin(near.ratio, np.inf), np.inf)
            return -sides.reshape(2, -1, len(steps)).min(axis=2).max(axis=0)

        def columns(points: Points) -> Array:
            return np.column_stack([points.ratio / 2, self._values(g, points)])

        with np.errstate(all="ignore"):
            starts = self._crossings(g)
            return -self._maximise(merit, columns, "eq", starts, (starts[0], -np.inf), 1.0)

    def _crossings(self, g: Function) -> Array:
        """Give starts where g changes sign: along each section's rays, and across the scan."""
        scan = self._landscape.scan
        natural, _, centre, root = self._sections
        points = self.accepted.joined(self._at(np.pad(scan, ((0, 0), (0, root.shape[2])))))
        gaps = self._values(g, points) * np.sign(self._values(g, self.accepted)[0])
        nearest = points.z[np.fmin(gaps[: len(self.accepted.z)], np.inf).argmin()]
        points = points.take(np.flatnonzero(gaps < 0))
        shortest = np.full(len(scan), np.inf)
        w = np.zeros((len(scan), root.shape[2]))
        for ray in self._rays:
            beta = self._allowed(centre + _RAY_DISTANCES[:, None, None] * (root @ ray))
            along = g(beta.reshape(-1, centre.shape[1]), np.tile(natural, (len(_RAY_DISTANCES), 1)))
            along = along.reshape(len(_RAY_DISTANCES), -1)
            share = along[:-1] / (along[:-1] - along[1:])
            radii = _RAY_DISTANCES[:-1, None] + share * np.diff(_RAY_DISTANCES)[:, None]
            radius = np.where((share >= 0) & (share <= 1), radii, np.inf).min(axis=0)
            w = np.where((radius < shortest)[:, None], radius[:, None] * ray, w)
            shortest = np.minimum(radius, shortest)
        if (met := np.isfinite(shortest)).any():
            points = points.joined(self._at(np.hstack([scan, w])[met]))
        return np.vstack([self._peaks(points.z, -points.ratio), nearest])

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
            ends = np.array([self._climb(columns, kind, start) for start in starts])
            on_bounds = np.where(ends - self._lower < _SNAP_TO_BOUND, self._lower, ends)
            points = self._at(np.vstack([on_bounds, ends]))
            self._keep_accepted(points)
            values = merit(points)
            gain = values.max() - best
            if gain > 0:
                z = points.z[values.argmax()]
                best = values.max()
            elif best == -np.inf:  # no run has reached a feasible point yet
                starts = ends
                continue
            if turn and not gain > _FEASIBILITY_TOLERANCE * (spread + abs(best)):
                # A restart must return to the best point, unless it was moved off a bound.
                is_confirmed = gain > -_CONFIRMATION_TOLERANCE * (
                    spread + abs(best)
                ) or self._is_near_bound(z)
                return float(best) if is_confirmed else np.nan
            starts = z[None]
            if np.any(is_angle) and self._is_near_bound(z):
                # Where a variance is 0 its correlations have no effect, so try other angles.
                x, w = np.split(z, [self._d])
                turned = [np.append(np.where(is_angle, a, x), w) for a in (np.pi - x, 0.5, 2.6)]
                starts = np.vstack([z, *turned])
        return np.inf if best == np.inf else np.nan

    def _is_near_bound(self, z: Array) -> bool:
        return bool(np.any(z - self._lower < _START_MARGIN))

    def _climb(self, columns: Callable[[Points], Array], kind: str, start: Array) -> Array:
        """Minimise the first column, with a constraint of some kind on each of the others."""
        lower = self._lower
        upper = self._upper
        d = len(start)
        margin = np.minimum(_START_MARGIN, (upper - lower) / 4)
        start = start.clip(lower + margin, upper - margin)
        x = start[: self._d]
        x += _START_MARGIN * (self._landscape.is_angle & (np.abs(np.sin(x)) < _START_MARGIN / 2))
        start = start.clip(lower, upper)
        offsets = np.vstack([np.zeros(d), np.eye(d)[::-1], -np.eye(d)[::-1]])

        def around(z: Array, steps: Array) -> tuple[Points, Array]:
            points = self._at((z + offsets * steps).clip(lower, upper))
            return points, np.column_stack([columns(points), self._room(points)])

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
                values[0, 1:] > -_FEASIBILITY_TOLERANCE / 10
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
        constraints += [{"type": "ineq"} | part(slice(2, None))] * (count > 2)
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


def _directions(k: int) -> Array:
    """Spread unit vectors over k dimensions."""
    if k == 2:
        angles = np.arange(24) * np.pi / 12
        return np.column_stack([np.cos(angles), np.sin(angles)])
    rays = np.vstack([np.eye(k), np.random.default_rng(0).normal(size=(32 * (k > 2), k))])
    return np.vstack([rays, -rays]) / np.tile(np.linalg.norm(rays, axis=1), 2)[:, None]
