"""The global search over several variance parameters: scan a box, and climb from its peaks.

A *region* is a box in one chart, for one set of effects. A *task* is a function of the objective's
slices to maximise over a region. Many tasks share each call of the compiled logp.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_brpl._checks import Array
from pymc_brpl._search import climbing
from pymc_brpl._search.charts import Atlas, Chart
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._search.objective import Objective, Slice

# Takes a slice and the task that each of its points belongs to.
Score = Callable[[Slice, np.ndarray], Array]

_MOST_POINTS = (1, 24, 196, 512, 1024)  # by the number of free axes
_BUDGET = 1.5e7  # nanoseconds for a scan, by the plan's estimate
_MOST_STARTS = 8
_CHEAP = 100  # points that the budget buys


@dataclass(frozen=True, eq=False)
class Regions:
    """Boxes, each with the number of its chart and of its outcome."""

    charts: list[Chart]
    chart: np.ndarray
    lower: Array
    upper: Array
    outcome: np.ndarray | None = None

    @classmethod
    def of(cls, atlas: Atlas, fixed: Array, outcome: np.ndarray | None = None) -> Regions:
        """Make a region for each row of natural values, in which NaN leaves a parameter free."""
        held = ~np.isnan(fixed)
        kinds, kind = np.unique(held, axis=0, return_inverse=True)
        each = [atlas.chart(tuple(np.flatnonzero(row).tolist())) for row in kinds]
        charts = list(dict.fromkeys(each))
        chart = np.array([charts.index(one) for one in each])[kind.ravel()]
        lower, upper = np.empty((2, *fixed.shape))
        for number, one in enumerate(charts):
            rows = chart == number
            at = np.clip(
                one.coordinates(fixed[rows]), one.lower, np.where(one.open[1], 300, one.upper)
            )
            lower[rows], upper[rows] = (
                np.where(held[rows], at, end) for end in (one.lower, one.upper)
            )
        return cls(charts, chart, lower, upper, outcome)

    def of_charts(self, name: str) -> Array:
        """Collect an attribute of each region's chart."""
        return np.array([getattr(chart, name) for chart in self.charts])[self.chart]

    def point(self, x: Array, region: np.ndarray) -> tuple[Array, Array]:
        """Give the natural values and θ at coordinates, each in its region's chart."""
        if len(self.charts) == 1:
            return self.charts[0].point(x)
        natural, theta = np.empty((2, *x.shape))
        for number, chart in enumerate(self.charts):
            rows = self.chart[region] == number
            natural[rows], theta[rows] = chart.point(x[rows])
        return natural, theta

    def locate(self, theta: Array, region: np.ndarray) -> Array:
        """Give the coordinates of θ, moved into each region."""
        x = np.empty_like(theta)
        for number, chart in enumerate(self.charts):
            rows = self.chart[region] == number
            x[rows] = chart.locate(theta[rows])
        return np.clip(x, self.lower[region], self.upper[region])


class Scan(NamedTuple):
    """The objective at the same pattern of points in each of several regions."""

    regions: Regions
    x: Array  # (regions, points, parameters)
    part: Slice  # flat over the first two of those axes
    neighbours: np.ndarray
    cell: Array  # the spacing of the points along each axis of each region


class Peaks(NamedTuple):
    """Local maxima of tasks, the highest of each task first."""

    task: np.ndarray
    x: Array
    height: Array

    def best(self) -> Peaks:
        """Keep the highest of each task."""
        first = np.flatnonzero(np.diff(self.task, prepend=-1))
        return Peaks(*(array[first] for array in self))


def _scatter(d: int, count: int) -> Array:
    """Multiples of the roots of primes fill a cube evenly. Stretched, some land on its faces."""
    primes = [n for n in range(2, 80) if all(n % m for m in range(2, n))]
    spread = (0.5 + np.arange(count)[:, None] * np.sqrt(primes[:d])) % 1
    return np.clip(1.3 * spread - 0.2, 0, 1)


@functools.cache
def _pattern(d: int, most: int) -> tuple[Array, np.ndarray, float]:
    """Spread points over the unit cube and its faces. Give them, their neighbours and spacing."""
    side = int(most ** (1 / max(d, 1)) + 1e-9)
    if side >= 5 or not d:
        points = np.indices((side,) * d).reshape(d, side**d).T / max(side - 1, 1)
    else:
        points = np.unique(_scatter(d, most), axis=0)
    lengths = np.sum(points**2, axis=1)
    distances = np.round(lengths + lengths[:, None] - 2 * points @ points.T, 12)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, 1 : 2 * d + 1]
    if side >= 5:  # on a face of a grid, only the points along the axes
        far = np.take_along_axis(distances, nearest, 1) > 1.1 / (side - 1) ** 2
        nearest = np.where(far, nearest[:, :1], nearest)
    return points, nearest, 1 / max(side - 1, 3)


class Search:
    """Maximises tasks over regions, with as many points and starts as the logp's cost allows."""

    def __init__(self, objective: Objective, atlas: Atlas) -> None:
        self.objective, self.atlas = objective, atlas
        self._affordable = _BUDGET / atlas.layout.plan.nanoseconds

    def at(self, regions: Regions, x: Array, region: np.ndarray) -> Slice:
        """Evaluate the objective at coordinates."""
        outcomes = None if regions.outcome is None else regions.outcome[region]
        return self.objective.at(*regions.point(x, region), outcomes)

    def scan(self, regions: Regions) -> Scan:
        """Evaluate the objective throughout regions that have equally many free axes."""
        free = regions.lower < regions.upper
        d = int(free[0].sum())
        most = _MOST_POINTS[min(d, len(_MOST_POINTS) - 1)]
        points, neighbours, spacing = _pattern(
            d, int(np.clip(self._affordable, min(max(8 * d, 25), most), most))
        )
        low, high = np.where(free, regions.of_charts("scanned").swapaxes(0, 1), regions.lower)
        share = points[:, (free.cumsum(axis=1) - 1).clip(0)].swapaxes(0, 1) if d else 0.0
        x = low[:, None] + share * (high - low)[:, None]
        region = np.arange(len(x)).repeat(x.shape[1])
        part = self.at(regions, x.reshape(len(region), -1), region)
        return Scan(regions, x, part, neighbours, spacing * (high - low))

    def scattered(self, chart: Chart) -> Array:
        """Give θ at further starts, for a box with more axes than a scan covers closely."""
        d = len(chart.lower)
        count = int(min(self._affordable / 8, 12 * (d - 2)))
        if self._affordable <= _CHEAP or count < 1:
            return np.empty((0, d))
        return chart.point(chart.scanned[0] + _scatter(d, count) * np.ptp(chart.scanned, axis=0))[1]

    def maximise(self, scan: Scan, region: np.ndarray, score: Score, known: Array) -> Peaks:
        """Climb each task from the scan's peaks, and from `known` θ, of shape (tasks, m, n)."""
        x, values = self._starts(scan, region, score, known)

        def climbed(chosen: np.ndarray, first: Peaks | None = None) -> Peaks:
            task = np.nonzero(chosen)[0]
            found = None if first is None else (first.x[task], first.height[task])
            ends = self.climb(
                scan.regions, region[task], lambda part, at: score(part, task[at]), x[chosen], found
            )
            return Peaks(task, *ends)

        rank = np.broadcast_to(np.arange(values.shape[1]), values.shape)
        others = (values > -np.inf) & (rank > 0)
        if self._affordable > _CHEAP or not others.any():
            peaks = climbed(others | (rank == 0))
        else:  # a climb is dear, so the others go on only while a valley parts them from the first
            first = climbed(rank == 0)
            rest = climbed(others & (rank <= 2 + self._affordable / 8), first)
            peaks = Peaks(*map(np.concatenate, zip(first, rest, strict=True)))
        order = np.lexsort((-peaks.height, peaks.task))
        return Peaks(*(array[order] for array in peaks))

    def _starts(
        self, scan: Scan, region: np.ndarray, score: Score, known: Array
    ) -> tuple[Array, Array]:
        """Give each task's starts and their values, from the highest down. -inf marks no start."""
        tasks, count = np.arange(len(region)), scan.x.shape[1]

        def scored(task: np.ndarray) -> Array:
            return score(
                scan.part.take(region[task, None] * count + np.arange(count)), task[:, None]
            )

        values = in_chunks(scored, 4 * count * scan.part.root[0].size, tasks)
        values = np.where(
            values >= values[:, scan.neighbours].max(axis=2, initial=-np.inf), values, -np.inf
        )
        order = np.argsort(-values, axis=1, kind="stable")[:, :_MOST_STARTS]
        x, values = scan.x[region[:, None], order], np.take_along_axis(values, order, 1)
        values[:, 1:][values[:, 1:] == values[:, :-1]] = -np.inf  # a level ridge needs one climb
        owner = tasks.repeat(known.shape[1])
        starts = scan.regions.locate(known.reshape(len(owner), -1), region[owner])
        heights = score(self.at(scan.regions, starts, region[owner]), owner)
        starts, heights = starts.reshape(known.shape), heights.reshape(len(tasks), -1)
        close = (np.abs(x[:, :, None] - starts[:, None]) <= scan.cell[region, None, None]).all(
            axis=3
        )
        values[(close & (heights[:, None] >= values[..., None])).any(axis=2)] = -np.inf
        x, values = np.hstack([x, starts]), np.hstack([values, heights])
        order = np.argsort(-values, axis=1, kind="stable")
        return np.take_along_axis(x, order[..., None], 1), np.take_along_axis(values, order, 1)

    def climb(
        self,
        regions: Regions,
        region: np.ndarray,
        score: Score,
        start: Array,
        known: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        """Climb from each start. `score` is given the numbers of the starts."""
        lower, upper, rows = regions.lower[region], regions.upper[region], np.arange(len(start))
        # On a face of a correlated set some angles do nothing, and may point the wrong way. So the
        # first climb stays just inside, where they still turn, and only the second may reach it.
        margin = np.minimum(regions.of_charts("margin")[region], (upper - lower) / 4)
        x, height = start.copy(), np.empty(len(start))
        for low, high in (lower + margin, upper - margin), (lower, upper):

            def f(points: Array, at: np.ndarray, rows: np.ndarray = rows) -> Array:
                return score(self.at(regions, points, region[rows[at]]), rows[at])

            found, height[rows] = climbing.climb(f, x[rows], low[rows], high[rows], known)
            x[rows] = np.where(height[rows, None] > -np.inf, found, start[rows])
            stuck, known = (height[:, None] == -np.inf) & (known is None), None
            touching = (margin > 0) & (
                (((x <= low) | (x >= high)) & (height[:, None] > -np.inf)) | stuck
            )
            (rows,) = np.nonzero(touching.any(axis=1))
            if not len(rows):
                break
        return x, height


def value(part: Slice, task: np.ndarray) -> Array:
    """The task of maximising the objective itself."""
    return part.value
