"""Global maxima over several variance parameters by multistart, under many nulls at once."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from pymc_brpl._checks import Array, Mask
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._search.objective import Slice
from pymc_brpl._search.optimisers import trust_region
from pymc_brpl._search.several_variances import topography
from pymc_brpl._search.several_variances.charts import FARTHEST, Atlas
from pymc_brpl._search.several_variances.derivatives import derivatives
from pymc_brpl._search.several_variances.regions import Regions
from pymc_brpl._search.several_variances.tasks import EXACT, Peaks, Tasks

_BUDGET = 1.5e7  # nanoseconds for one scan, by the plan's estimate
_MOST_PEAKS, _MOST_SCATTERED = 8, 12  # starts under one null
_FAR = 3.0  # a null that costs this much at the scan's best point may be met better beyond it
_GROWTH, _LONGEST_RAY = 20.0, 22  # the factor between points beyond the scan, and their number
_FARTHEST_CORRELATED = 12.0  # past this coordinate of L, θ has no digits for Λ's other directions
_LITTLE = 1e-3  # of a chart's unit of variance
# With fewer points than these in the budget, every null uses the unrestricted scan; and a search
# that only checks a maximum leaves out the starts that are beside it or hopelessly far below it.
_VERY_DEAR, _DEAR = 10, 100
_BESIDE, _HOPELESS = 0.25, 30.0  # in each coordinate, and in height
# Distances from which a coordinate is tried on its face, with the loss put down to rounding.
_SNAPS = {1e-7: 1e-5, 1e-5: 1e-9, 1e-3: 1e-9}
_LARGE_HEIGHT = 1e3  # above which that loss grows in proportion


class Multistart:
    """Maximises with as many points and starts as the cost of an evaluation allows."""

    def __init__(self, atlas: Atlas) -> None:
        self.atlas, self.objective = atlas, atlas.objective
        self._affordable = _BUDGET / atlas.layout.plan.nanoseconds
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
        """Climb from each start, under the task of that number. Exact climbs all go to the end."""
        rivals = np.arange(len(task)) if tolerance == EXACT else task
        each = tasks.take(task)

        def some(x: Array, rows: np.ndarray) -> Array:
            return trust_region.bordered(*derivatives(each.take(rows), x))

        f = functools.partial(in_chunks, some, self.cost)
        lower, upper = each.regions.lower, each.regions.upper
        starts = trust_region.Starts(start, lower, upper, rivals)
        with self.atlas.layout.arithmetic():
            x, height, converged = trust_region.climb(f, starts, tolerance, level)
        escaped = (np.abs(x) >= self._farthest(each.regions)) & (lower < upper)
        return Peaks(task, x, height, converged & ~escaped.any(axis=1))

    def _farthest(self, regions: Regions) -> Array | float:
        """Give the coordinates at which a climb has left the reach of the arithmetic."""
        if self.objective.has_priors:  # which may make the units far smaller than the errors
            return FARTHEST
        in_factor = self.atlas.in_set & ~regions.charts.is_angle[regions.chart]
        return np.where(in_factor, _FARTHEST_CORRELATED, FARTHEST)

    def scan(self, tasks: Tasks) -> tuple[Array, Slice, np.ndarray]:
        """Give θ and the objective throughout regions with equally many free axes, as flat arrays.

        Also give the neighbours of each point of a region.
        """
        d = int((tasks.regions.lower[0] < tasks.regions.upper[0]).sum())
        points, neighbours = topography.pattern(d, self._affordable)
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
        most = int(np.clip(1 + self._affordable / 8, 2, _MOST_PEAKS))
        for d in np.unique(free):
            (rows,) = np.nonzero(free == d)
            some = tasks.take(rows)
            if d == len(self.atlas.even) or self._affordable < _VERY_DEAR:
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
                (far,) = np.nonzero(costs[np.arange(len(rows)), values.argmax(axis=1)] > _FAR)
                if len(far):
                    which, theta = self._far_starts(some.take(far), costs[far].max(axis=1))
                    yield rows[far[which]], theta

    def _far_starts(self, tasks: Tasks, cost: Array) -> tuple[np.ndarray, Array]:
        """Give starts for nulls that a huge variance may explain, as each in turn grows.

        `cost` is the most that each null takes from the objective. A start is NaN if the objective
        is still rising where Σ becomes singular to within rounding.
        """
        atlas = self.atlas
        rays = (atlas.even * np.eye(len(atlas.even)))[atlas.is_variance]
        axes = len(rays)
        if atlas.sets:  # correlated effects may do it together, in narrow ranges of direction
            rays = np.vstack([rays, atlas.in_set * self.scattered(for_null=True)])
        wanted = _GROWTH**2 * cost[:, None] > _GROWTH ** np.arange(_LONGEST_RAY)
        growth = _GROWTH ** np.arange(wanted.sum(axis=1).max())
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
        blocked &= not self.objective.has_priors  # whose bounds block rays too
        blocked &= ray < axes
        return which, np.where(blocked[:, None], np.nan, theta[ray * len(growth) + step])

    def scattered(self, for_null: bool) -> Array:
        """Give θ at further starts, for more axes than a scan covers closely."""
        d = len(self.atlas.even)
        if for_null not in self._scattered:
            count = int(min(self._affordable / 8, 12 * (d - 2)))
            if for_null and count > 0:
                count = int(min(self._affordable / (25 * d), _MOST_SCATTERED))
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
        """Climb from each task's known θ, and unless it is not `scanned`, from many others.

        `incumbents` has θ at a maximum of each task, if the search only checks that none is higher.
        """
        task, theta = np.arange(len(known)).repeat([len(k) for k in known]), np.vstack(known)
        (rows,) = np.nonzero(np.ones(len(known)) if scanned is None else scanned)
        if len(rows) and tasks.outcome is None:
            further = self.scattered(for_null=tolerance != EXACT)
            task = np.append(task, rows.repeat(len(further)))
            theta = np.vstack([theta, np.tile(further, (len(rows), 1))])
        if len(rows):
            for numbers, starts in self._scanned_starts(tasks.take(rows)):
                task, theta = np.append(task, rows[numbers]), np.vstack([theta, starts])
        lost = np.isnan(theta).any(axis=1)
        climbs, starts = task[~lost], tasks.regions.take(task[~lost]).locate(theta[~lost])
        if incumbents is not None and self._affordable < _DEAR:
            climbs, starts = self._challengers(tasks, climbs, starts, incumbents)
        peaks = self.climb(tasks, climbs, starts, tolerance)
        if self.objective.has_priors and self.atlas.sets:
            peaks = self._turn(tasks, peaks, tolerance)
        return peaks._replace(converged=peaks.converged & ~np.isin(peaks.task, task[lost]))

    def _challengers(
        self, tasks: Tasks, task: np.ndarray, x: Array, incumbents: Array
    ) -> tuple[np.ndarray, Array]:
        """Give the incumbents, and those starts that might lead to another and higher maximum."""
        count, own = len(incumbents), tasks.regions.locate(incumbents)
        apart = np.abs(x - own[task]).max(axis=1, initial=0) > _BESIDE
        task, x = np.append(np.arange(count), task[apart]), np.vstack([own, x[apart]])
        each = tasks.take(task)
        heights = each.held(each.at(x), np.arange(len(task))[:, None])[:, 0]
        hopeful = heights >= heights[task] - _HOPELESS
        return task[hopeful], x[hopeful]

    def _turn(self, tasks: Tasks, peaks: Peaks, tolerance: float) -> Peaks:
        """Climb again from each best point at which a spherical row has the length 0.

        There its angles do nothing, and may point away from where the objective rises.
        """
        best = peaks.best()
        natural, _ = tasks.regions.take(best.task).point(best.x)
        starts = [
            (t, x) for t, row in zip(best.task, natural, strict=True) for x in self._turns(row)
        ]
        if not starts:
            return peaks
        task, theta = map(np.array, zip(*starts, strict=True))
        more = self.climb(tasks, task, tasks.regions.take(task).locate(theta), tolerance)
        return Peaks(*map(np.concatenate, zip(peaks, more, strict=True)))

    def _turns(self, natural: Array) -> Iterator[Array]:
        """Yield θ where an effect of no variance has a little, and is ± a copy of another."""
        small = _LITTLE * self.atlas.chart(()).unit ** 2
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
        charts, chart, x = each.regions.charts, each.regions.chart, peaks.x.copy()
        face = np.where(charts.is_angle[chart], np.pi * np.round(peaks.x / np.pi), 0.0)
        face = np.where(charts.is_log[chart], peaks.x, face)
        face = face.clip(each.regions.lower, each.regions.upper)
        for distance, rounding in _SNAPS.items():
            near = np.where(np.abs(x - face) < distance, face, x)
            (rows,) = np.nonzero((near != x).any(axis=1))
            if len(rows):
                loss = peaks.height[rows] - each.take(rows).at(near[rows]).value
                rows = rows[loss < rounding * (1 + np.abs(peaks.height[rows]) / _LARGE_HEIGHT)]
                x[rows] = near[rows]
        return peaks._replace(x=x)
