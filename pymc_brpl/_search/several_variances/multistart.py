"""Global maxima over several variance parameters by multistart, under many nulls at once."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._numerics.optimisers import trust_region
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._search.objective import Slice
from pymc_brpl._search.several_variances import topography
from pymc_brpl._search.several_variances.charts import MAX_COORDINATE, Atlas
from pymc_brpl._search.several_variances.derivatives import derivatives
from pymc_brpl._search.several_variances.regions import Regions
from pymc_brpl._search.several_variances.tasks import ESTIMATE_TOLERANCE, Peaks, Tasks

_SCAN_BUDGET = 1.5e7  # nanoseconds for one scan, by the plan's estimate
_MOST_PEAKS, _MOST_SCATTERED = 8, 12  # starts under one null
# If a null hypothesis lowers the objective this much at the scan's best point, its maximum may lie
# beyond the scan.
_DISTANT_NULL_LOSS = 3.0
# Rays beyond the scan: the factor between successive points, and the greatest number of points.
_RAY_GROWTH, _MAX_RAY_POINTS = 20.0, 22
# Past this coordinate of L, rounding in θ hides Λ's other directions.
_MAX_CORRELATED_COORDINATE = 12.0
_RESTART_VARIANCE = 1e-3  # replaces a variance of 0 in a restart; in a chart's units
# If the budget allows fewer points than the first number, every null reuses the unrestricted scan.
# With fewer than the second, a search that only checks a maximum skips the starts that are very
# near that maximum or far below it.
_MIN_POINTS_FOR_OWN_SCAN, _MIN_POINTS_FOR_ALL_STARTS = 10, 100
_SAME_START_DISTANCE, _MAX_START_DEFICIT = 0.25, 30.0  # in each coordinate; in the objective
# A coordinate within each distance of its boundary is moved onto it, if the objective loses less
# than the amount given, which is put down to rounding.
_SNAP_LOSS_BY_DISTANCE = {1e-7: 1e-5, 1e-5: 1e-9, 1e-3: 1e-9}
_SNAP_OBJECTIVE_SCALE = 1e3  # above this, the loss allowed grows with the objective's size


class Multistart:
    """Maximises with as many points and starts as the cost of an evaluation allows."""

    def __init__(self, atlas: Atlas) -> None:
        self.atlas = atlas
        self.objective = atlas.objective
        self._points_in_budget = _SCAN_BUDGET / atlas.layout.plan.nanoseconds
        of_priors = 4 * len(atlas.even) ** 4 if self.objective.has_priors else 0
        self.cost = 2 * atlas.likelihood.floats + of_priors  # floats, for derivatives at one point
        self._scattered: dict[bool, Array] = {}
        self._whole: tuple[Array, Slice, np.ndarray] | None = None

    def tasks(
        self, contrasts: Array, values: Array, fixed: Array, outcome: np.ndarray | None = None
    ) -> Tasks:
        """Set up hypotheses. Each row of `fixed` holds the parameters at which it is not NaN."""
        return Tasks(Regions.of(self.atlas, fixed), contrasts, values, outcome)

    def unrestricted(self, outcome: np.ndarray | None = None) -> Tasks:
        """Set up the maximum itself, for the studies or for each set of effects."""
        count = 1 if outcome is None else len(outcome)
        none = np.empty((count, 0, len(self.objective.squares.origin)))
        free = np.full((count, len(self.atlas.even)), np.nan)
        return self.tasks(none, none[..., 0], free, outcome)

    def climb(
        self,
        tasks: Tasks,
        task: np.ndarray,
        start: Array,
        tolerance: float,
        level: float | None = None,
    ) -> Peaks:
        """Maximise from each start, under its task. For estimates, no climb is abandoned early."""
        rivals = np.arange(len(task)) if tolerance == ESTIMATE_TOLERANCE else task
        each = tasks.take(task)

        def some(x: Array, rows: np.ndarray) -> Array:
            return trust_region.bordered(*derivatives(each.take(rows), x))

        f = functools.partial(in_chunks, some, self.cost)
        lower, upper = each.regions.lower, each.regions.upper
        starts = trust_region.Starts(start, lower, upper, rivals)
        with self.atlas.layout.arithmetic():
            x, height, converged = trust_region.climb(f, starts, tolerance, level)
        escaped = (np.abs(x) >= self._coordinate_limits(each.regions)) & (lower < upper)
        return Peaks(task, x, height, converged & ~escaped.any(axis=1))

    def _coordinate_limits(self, regions: Regions) -> Array | float:
        """Give the coordinates beyond which rounding makes a climb unreliable."""
        if self.objective.has_priors:  # priors may make the units far below the standard errors
            return MAX_COORDINATE
        in_factor = self.atlas.in_set & ~regions.charts.is_angle[regions.chart]
        return np.where(in_factor, _MAX_CORRELATED_COORDINATE, MAX_COORDINATE)

    def scan(self, tasks: Tasks) -> tuple[Array, Slice, np.ndarray]:
        """Give θ and the objective throughout regions with equally many free axes, as flat arrays.

        Also give the neighbours of each point of a region.
        """
        d = int((tasks.regions.lower[0] < tasks.regions.upper[0]).sum())
        points, neighbours = topography.pattern(d, self._points_in_budget)
        regions, x = topography.place_in(tasks.regions, points)
        natural, theta = regions.point(x)
        outcome = None if tasks.outcome is None else tasks.outcome.repeat(len(points))
        return theta, self.objective.at(natural, theta, outcome), neighbours

    def scan_whole(self, outcome: np.ndarray | None = None) -> tuple[Array, Slice, np.ndarray]:
        """Scan without any parameter held, once."""
        if self._whole is None:
            self._whole = self.scan(self.unrestricted(outcome))
        return self._whole

    def _scanned_starts(self, tasks: Tasks) -> Iterator[tuple[np.ndarray, Array]]:
        """Yield the numbers of tasks, and θ at the peaks of their scans."""
        free = (tasks.regions.lower < tasks.regions.upper).sum(axis=1)
        most = int(np.clip(1 + self._points_in_budget / 8, 2, _MOST_PEAKS))
        for d in np.unique(free):
            (rows,) = np.nonzero(free == d)
            some = tasks.take(rows)
            if d == len(self.atlas.even) or self._points_in_budget < _MIN_POINTS_FOR_OWN_SCAN:
                theta, part, neighbours = self.scan_whole()
                first = 0 * rows if some.outcome is None else some.outcome
            else:
                theta, part, neighbours = self.scan(some)
                first = np.arange(len(rows))
            points = first[:, None] * len(neighbours) + np.arange(len(neighbours))
            values = some.held(part, points)
            chosen = topography.peaks(values, neighbours, most)
            which, rank = np.nonzero(chosen >= 0)
            yield rows[which], theta[points[which, chosen[which, rank]]]
            if some.outcome is None and d:
                with np.errstate(invalid="ignore"):
                    costs = np.nan_to_num(part.top[points] - values, posinf=0.0)
                (far,) = np.nonzero(
                    costs[np.arange(len(rows)), values.argmax(axis=1)] > _DISTANT_NULL_LOSS
                )
                if len(far):
                    which, theta = self._far_starts(some.take(far), costs[far].max(axis=1))
                    yield rows[far[which]], theta

    def _far_starts(self, tasks: Tasks, cost: Array) -> tuple[np.ndarray, Array]:
        """Give starts for nulls that a huge variance may explain, by growing each in turn.

        `cost` is the most that each null takes from the objective. A start is NaN if the objective
        is still rising where Σ becomes singular to within rounding.
        """
        atlas = self.atlas
        rays = (atlas.even * np.eye(len(atlas.even)))[atlas.is_variance]
        axes = len(rays)
        if atlas.sets:  # correlated effects may explain a null jointly, in a narrow direction
            rays = np.vstack([rays, atlas.in_set * self.scattered(for_null=True)])
        wanted = _RAY_GROWTH**2 * cost[:, None] > _RAY_GROWTH ** np.arange(_MAX_RAY_POINTS)
        growth = _RAY_GROWTH ** np.arange(wanted.sum(axis=1).max())
        theta = (atlas.even + rays[:, None] * (growth[:, None] - 1)).reshape(-1, len(atlas.even))
        regions = self.unrestricted().regions.take(np.zeros(len(theta), dtype=int))
        part = self.objective.at(*regions.point(regions.locate(theta)))
        values = tasks.held(part, np.tile(np.arange(len(theta)), (len(cost), 1)))
        values = values.reshape(len(cost), len(rays), len(growth))
        best = np.where(wanted[:, None, : len(growth)], values, -np.inf).argmax(axis=2)
        which, ray = np.nonzero(best > (np.arange(len(rays)) >= axes))
        step = best[which, ray]
        following = np.minimum(step + 1, len(growth) - 1)
        blocked = wanted[which, following] & (values[which, ray, following] == -np.inf)
        blocked &= not self.objective.has_priors  # the priors' bounds block rays too
        blocked &= ray < axes
        return which, np.where(blocked[:, None], np.nan, theta[ray * len(growth) + step])

    def scattered(self, for_null: bool) -> Array:
        """Give θ at further starts, where there are too many axes for a dense scan."""
        d = len(self.atlas.even)
        if for_null not in self._scattered:
            count = int(min(self._points_in_budget / 8, 12 * (d - 2)))
            if for_null and count > 0:
                count = int(min(self._points_in_budget / (25 * d), _MOST_SCATTERED))
            points = topography.scatter(d, max(count, 0))
            regions, x = topography.place_in(self.unrestricted().regions, points)
            self._scattered[for_null] = regions.point(x)[1]
        return self._scattered[for_null]

    def maximise(
        self,
        tasks: Tasks,
        known: list[Array],
        tolerance: float,
        scanned: Mask | None = None,
        incumbents: Array | None = None,
    ) -> Peaks:
        """Maximise each task from its known θ and, if it is `scanned`, from many other starts.

        `incumbents` has θ at a maximum of each task, if the search only checks that none is higher.
        """
        task = np.arange(len(known)).repeat([len(k) for k in known])
        theta = np.vstack(known)
        (rows,) = np.nonzero(np.ones(len(known)) if scanned is None else scanned)
        if len(rows) and tasks.outcome is None:
            further = self.scattered(for_null=tolerance != ESTIMATE_TOLERANCE)
            task = np.append(task, rows.repeat(len(further)))
            theta = np.vstack([theta, np.tile(further, (len(rows), 1))])
        if len(rows):
            for numbers, starts in self._scanned_starts(tasks.take(rows)):
                task = np.append(task, rows[numbers])
                theta = np.vstack([theta, starts])
        lost = np.isnan(theta).any(axis=1)
        climbs = task[~lost]
        starts = tasks.regions.take(task[~lost]).locate(theta[~lost])
        if incumbents is not None and self._points_in_budget < _MIN_POINTS_FOR_ALL_STARTS:
            climbs, starts = self._challengers(tasks, climbs, starts, incumbents)
        peaks = self.climb(tasks, climbs, starts, tolerance)
        if self.objective.has_priors and self.atlas.sets:
            peaks = self._restart_zero_variances(tasks, peaks, tolerance)
        return peaks._replace(converged=peaks.converged & ~np.isin(peaks.task, task[lost]))

    def _challengers(
        self, tasks: Tasks, task: np.ndarray, x: Array, incumbents: Array
    ) -> tuple[np.ndarray, Array]:
        """Give the incumbents, and those starts that might lead to another and higher maximum."""
        count = len(incumbents)
        own = tasks.regions.locate(incumbents)
        apart = np.abs(x - own[task]).max(axis=1, initial=0) > _SAME_START_DISTANCE
        task = np.append(np.arange(count), task[apart])
        x = np.vstack([own, x[apart]])
        each = tasks.take(task)
        heights = each.held(each.at(x), np.arange(len(task))[:, None])[:, 0]
        hopeful = heights >= heights[task] - _MAX_START_DEFICIT
        return task[hopeful], x[hopeful]

    def _restart_zero_variances(self, tasks: Tasks, peaks: Peaks, tolerance: float) -> Peaks:
        """Restart from each best point at which a correlated effect has a variance of 0.

        There the effect's angles do not change the objective, so they may point away from the
        direction in which it rises.
        """
        best = peaks.best()
        natural, _ = tasks.regions.take(best.task).point(best.x)
        starts = [
            (t, x)
            for t, row in zip(best.task, natural, strict=True)
            for x in self._zero_variance_starts(row)
        ]
        if not starts:
            return peaks
        task, theta = map(np.array, zip(*starts, strict=True))
        more = self.climb(tasks, task, tasks.regions.take(task).locate(theta), tolerance)
        return Peaks(*map(np.concatenate, zip(peaks, more, strict=True)))

    def _zero_variance_starts(self, natural: Array) -> Iterator[Array]:
        """Yield θ with each zero variance made small, and its effect correlated ±1 with another."""
        small = _RESTART_VARIANCE * self.atlas.chart(()).unit ** 2
        for positions in self.atlas.sets:
            for i, j in itertools.permutations(range(len(positions)), 2):
                a = positions[i, i]
                for sign in (-1, 1) if natural[a] < small[a] else ():
                    turned = natural.copy()
                    turned[positions[i]] = sign * natural[positions[j]]
                    turned[[a, positions[i, j]]] = small[a], sign
                    yield self.atlas.layout.theta(turned)

    def snap(self, tasks: Tasks, peaks: Peaks) -> Peaks:
        """Make exact the variances of 0 and the correlations of ±1 that climbs have approached."""
        each = tasks.take(peaks.task)
        charts = each.regions.charts
        chart = each.regions.chart
        x = peaks.x.copy()
        boundary = np.where(charts.is_angle[chart], np.pi * np.round(peaks.x / np.pi), 0.0)
        boundary = np.where(charts.is_log[chart], peaks.x, boundary)
        boundary = boundary.clip(each.regions.lower, each.regions.upper)
        for distance, rounding in _SNAP_LOSS_BY_DISTANCE.items():
            near = np.where(np.abs(x - boundary) < distance, boundary, x)
            (rows,) = np.nonzero((near != x).any(axis=1))
            if len(rows):
                loss = peaks.height[rows] - each.take(rows).at(near[rows]).value
                rows = rows[
                    loss < rounding * (1 + np.abs(peaks.height[rows]) / _SNAP_OBJECTIVE_SCALE)
                ]
                x[rows] = near[rows]
        return peaks._replace(x=x)
