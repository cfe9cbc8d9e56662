"""Profiles of smooth functions of the parameters that are no contrast and no parameter.

Such a function cannot be solved for a coordinate. So the coefficients in it become coordinates too,
and it is held by the method of multipliers (Nocedal and Wright 2006, Numerical Optimization,
chapter 17). Its limits are then walked to and checked like any others: see limits.py.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_brpl._checks import Array, Mask
from pymc_brpl._search import trust_region
from pymc_brpl._search.derivatives import derivatives
from pymc_brpl._search.differences import of_values
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._search.limits import AGREEMENT, MOST_CHECKS
from pymc_brpl._search.secant import find_limits
from pymc_brpl._search.space import Space
from pymc_brpl._search.tasks import ENOUGH, Tasks

# Takes rows of coefficients and of natural values, and gives a column for each function.
Functions = Callable[[Array, Array], Array]

_GIVE = 0.1  # how far a function may at first stray from its aim, in standard errors
_MOST_AIMS = 16
_RATIO_ERROR = 1e3 * ENOUGH  # what the stiff penalty leaves in a ratio
_MET = 1e-5  # a miss, and its effect on the height, that a first-order correction makes exact
_BEYOND = 1e4  # a miss of this many times the give shows a value that cannot be reached
_HOPELESS = 30.0  # a ratio that is reached on the way to a value, and is still rising
_FARTHEST = 25.0  # in asinh of standard errors
_MOST_STARTS = 16
_NEARBY = np.array([1e-5, 1e-3, 0.1, 1])  # distances in z


class _Held(NamedTuple):
    """Maxima with functions held. One that cannot reach its place has got as near as it can."""

    z: Array
    height: Array
    place: Array
    reached: Mask
    converged: Mask


class NonlinearProfile:
    """Some functions of the `involved` coefficients and the variance parameters.

    A function's *place* is the asinh of its distance from the estimate, in units of its `scale`.
    A point z has the free chart's coordinates, and then those of the coefficients.
    """

    def __init__(self, space: Space, functions: Functions, involved: Mask, scale: Array) -> None:
        self._space, self._search, self._functions = space, space.search, functions
        self._centre, self._scale = functions(space.beta[None], space.natural[None])[0], scale
        root = space.root
        involved = involved & root.any(axis=1)  # a redundant coefficient stays at 0
        self._contrasts = np.eye(len(involved))[involved]
        self._root = np.linalg.qr(root[involved].T).R.T
        tasks, atlas = self._search.unrestricted(), self._search.atlas
        # A standard deviation keeps its sign, so that a function of it has no kink.
        alone = (tasks.regions.charts.source[0] >= 0) & ~tasks.regions.charts.is_log[0]
        lower = tasks.regions.lower
        lower = np.where(alone & atlas.is_variance, lower.clip(0), lower)
        self._tasks = tasks._replace(regions=replace(tasks.regions, lower=lower))
        self._d, wide = len(atlas.even), np.full(len(self._root), np.inf)
        self._box = np.append(lower, -wide), np.append(tasks.regions.upper, wide)

    def _beta(self, z: Array) -> Array:
        return self._space.beta + z[..., self._d :] @ self._root.T @ self._contrasts

    def _to_place(self, values: Array, which: np.ndarray) -> Array:
        return np.arcsinh((values - self._centre[which]) / self._scale[which])

    def _places(self, z: Array, which: np.ndarray) -> Array:
        regions = self._tasks.regions.take(np.zeros(len(z), dtype=int))
        values = self._functions(self._beta(z), regions.point(z[:, : self._d])[0])
        return self._to_place(values[np.arange(len(z)), which], which)

    def locate(self, beta: Array, theta: Array) -> Array:
        """Give z at rows of coefficients and of θ."""
        x = self._tasks.regions.take(np.zeros(len(theta), dtype=int)).locate(theta)
        gap = (beta - self._space.beta) @ self._contrasts.T
        return np.hstack([x, np.linalg.solve(self._root, gap.T).T])

    def _derivatives(self, z: Array, which: np.ndarray, aim: Array, give: Array) -> Array:
        """Give the objective less the penalty for missing the aim, with its derivatives."""
        contrasts = np.broadcast_to(self._contrasts, (len(z), *self._contrasts.shape))
        regions = self._tasks.regions.take(np.zeros(len(z), dtype=int))
        tasks = Tasks(regions, contrasts, self._beta(z) @ self._contrasts.T)
        value, gradient, hessian = derivatives(tasks, z[:, : self._d], self._root)

        lower, upper, _ = np.broadcast_arrays(*self._box, z)
        slope, bend = of_values(lambda at, rows: self._places(at, which[rows]), z, lower, upper)
        miss, weight = aim - self._places(z, which), give**-2
        curvature = miss[:, None, None] * bend - slope[..., None] * slope[:, None]
        return trust_region.bordered(
            value - weight * miss**2 / 2,
            gradient + (weight * miss)[:, None] * slope,
            hessian + weight[:, None, None] * curvature,
        )

    def _climb(self, z: Array, which: np.ndarray, aim: Array, give: Array) -> trust_region.Tops:
        """Maximise that augmented Lagrangian, from each start."""
        cost = self._search.cost + 4 * z.shape[1] ** 4

        def f(points: Array, rows: np.ndarray) -> Array:
            return in_chunks(self._derivatives, cost, points, which[rows], aim[rows], give[rows])

        lower, upper, _ = np.broadcast_arrays(*self._box, z)
        starts = trust_region.Starts(z, lower, upper, np.arange(len(z)))
        return trust_region.climb(f, starts, ENOUGH / 100)

    def _is_extreme(self, z: Array, which: np.ndarray, side: Array) -> Mask:
        """Say whether no point nearby takes each function further, as for a share of 1."""
        d = z.shape[1]
        ways = np.vstack([np.eye(d), np.random.default_rng(0).normal(size=(2 * d, d))])
        steps = np.vstack([0 * z[0], *(size * ways for size in (*_NEARBY, *-_NEARBY))])
        points = np.clip(z[:, None] + steps, *self._box).reshape(-1, d)
        places = self._places(points, which.repeat(len(steps))).reshape(len(z), -1)
        gains = np.sign(side)[:, None] * (places - places[:, :1])
        return np.isfinite(places[:, 0]) & ~(gains > _MET**2).any(axis=1)

    def _hold(self, start: Array, which: np.ndarray, target: Array) -> _Held:
        """Climb from each start with its function held at a place."""
        count = len(start)
        z, aim, give = start.copy(), target.copy(), np.full(count, _GIVE)
        held = _Held(z, np.full(count, -np.inf), target.copy(), *np.zeros((2, count), dtype=bool))
        rows, last = np.arange(count), np.full(count, np.inf)
        for _ in range(_MOST_AIMS):
            with self._search.atlas.layout.arithmetic():
                z[rows], top, converged = self._climb(z[rows], which[rows], aim[rows], give[rows])
                place = self._places(z[rows], which[rows])
                miss, multiplier = target[rows] - place, (aim[rows] - place) / give[rows] ** 2
                reached = np.abs(miss) * np.maximum(np.abs(multiplier), 1) < _MET
                at_end = (np.abs(miss) > _MET) & self._is_extreme(z[rows], which[rows], miss)
                beyond = at_end | (np.abs(miss) > _BEYOND * give[rows])
                height = top + (multiplier * give[rows]) ** 2 / 2 - reached * multiplier * miss
            held.height[rows], held.place[rows] = np.fmax(height, -np.inf), place
            held.reached[rows] = reached
            held.converged[rows] = at_end | (converged & (reached | beyond))
            give[rows] /= np.where(np.abs(miss) > last[rows] / 4, 10, 1)
            aim[rows], last[rows] = target[rows] + multiplier * give[rows] ** 2, np.abs(miss)
            if not len(rows := rows[~reached & ~beyond & np.isfinite(height)]):
                break
        return held

    def _best(self, starts: list[Array], which: np.ndarray, target: Array) -> _Held:
        """Hold each function from its own starts and from scattered ones, and keep the highest."""
        theta = np.vstack([self._space.peaks, self._search.scattered(for_null=True)])[:_MOST_STARTS]
        common = self.locate(np.tile(self._space.beta, (len(theta), 1)), theta)
        starts = [np.vstack([own, common]) for own in starts]
        task = np.arange(len(starts)).repeat([len(each) for each in starts])
        held = self._hold(np.vstack(starts), which[task], target[task])
        order = np.lexsort((-held.height, ~held.converged, ~held.reached, task))
        first = order[np.flatnonzero(np.diff(task[order], prepend=-1))]
        return _Held._make(array[first] for array in held)

    def ratio(self, which: np.ndarray, values: Array, starts: list[Array]) -> Array:
        """Give the ratio with each function at a value: infinite if it never has that value."""
        best = self._best(starts, which, self._to_place(values, which))
        ratio = self._space.ratio(best.height)
        hopeless = ~best.reached & (best.converged | (ratio > _HOPELESS))
        return np.where(hopeless, np.inf, np.where(best.converged, ratio, np.nan))

    def limits(
        self, beta: Array, theta: Array, values: Array, ratios: Array, cut: float, given: Array
    ) -> tuple[Array, Array]:
        """Give each function's limits, and z there, from accepted points with their values.

        A limit that is `given` as other than NaN needs no search.
        """
        which, side = np.arange(values.shape[1]).repeat(2), np.tile([-1.0, 1.0], values.shape[1])
        reach = side * self._to_place(values[:, which], which)
        chosen = np.fmax(reach, -np.inf).argmax(axis=0)
        z, at_place = self.locate(beta[chosen], theta[chosen]), ratios[chosen]
        place, edge = reach[chosen, np.arange(len(side))], np.full(len(side), _FARTHEST)
        known, sure = values[chosen, which], np.ones(len(side), dtype=bool)
        is_given = ~np.isnan(given.ravel())
        known, place = np.where(is_given, [given.ravel(), edge], [known, place])
        first = place.copy()

        def follow(to: Array, at: np.ndarray) -> Array:
            held = self._hold(z[walks := rows[at]], which[walks], side[walks] * to)
            ratio = self._space.ratio(held.height)
            z[walks[held.converged]] = held.z[held.converged]
            # A function that can go no further, at an accepted point, has the end of its range.
            (ended,) = np.nonzero(held.converged & ~held.reached & (ratio <= cut))
            ends[at[ended]] = edge[walks[ended]] = side[walks[ended]] * held.place[ended]
            return ratio

        (rows,) = np.nonzero(place < edge)
        for _ in range(MOST_CHECKS):
            step = np.maximum(np.sqrt(cut) - np.sqrt(at_place[rows]), AGREEMENT) / 2
            ends = edge[rows]
            place[rows] = find_limits(follow, cut, place[rows], at_place[rows], step, ends)
            if not len(rows := rows[place[rows] < edge[rows]]):
                break
            best = self._best(list(z[rows, None]), which[rows], side[rows] * place[rows])
            z[rows], at_place[rows] = best.z, self._space.ratio(best.height)
            within = at_place[rows] < cut * (1 + 10 * AGREEMENT) + _RATIO_ERROR
            sure[rows] = best.converged & within
            if not len(rows := rows[at_place[rows] < cut * (1 - AGREEMENT) - _RATIO_ERROR]):
                break
        sure[rows] = False
        last = np.minimum(place, edge)
        limits = self._centre[which] + self._scale[which] * np.sinh(side * last)
        limits = np.where(sure & (last < _FARTHEST), limits, np.nan)
        # A limit at a point that was given, such as a variance of 0, is exact.
        limits = np.where((first >= _FARTHEST) | (last < first + _MET), known, limits)
        return limits.reshape(-1, 2), z.reshape(-1, 2, z.shape[1])
