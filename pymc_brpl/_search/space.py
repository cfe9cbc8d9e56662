"""The profile of studies with any terms, from searches over all their variance parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_brpl._algebra.layout import Layout
from pymc_brpl._checks import Array
from pymc_brpl._input.parameters import correlations
from pymc_brpl._input.studies import Studies
from pymc_brpl._search import scanning
from pymc_brpl._search.charts import Atlas
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._search.objective import Objective, Slice
from pymc_brpl._search.profile import Profile, Restricted, outwards
from pymc_brpl._search.scanning import Regions, Search

_TASK_COST = 4_000  # floats that one task holds, roughly
_SAME_PEAK = 1e-6  # in height
_MOST_KNOWN = 4
_NARROW = 1e-6  # within such a cut the variances cannot move the coefficients' limits


class Space(Profile):
    """The profile over no, one or several variance parameters."""

    def __init__(self, objective: Objective, studies: Studies, layout: Layout) -> None:
        super().__init__(objective)
        self._find_maximum(Atlas(studies, layout, objective))
        # Without known variances, the first units came from the whole spread of the effects.
        atlas = Atlas(studies, layout, objective, self.natural)
        if np.median(atlas.noise / self.search.atlas.noise) < 1e-2:
            self._find_maximum(atlas, self._peaks)
        chart, x = self._scan.regions.charts[0], self._x
        endless = (chart.open[0] & (x <= chart.lower)) | (chart.open[1] & (x >= chart.upper))
        if not np.isfinite(self.maximum) or endless.any():
            raise self._no_maximum(objective.parameters[self._culprit(endless)].name)
        for a in objective.spikes(self.natural, self.search.atlas.positive):
            raise self._no_maximum(objective.parameters[a].name)
        for a, pair in correlations(objective.parameters).items():
            if not self.natural[list(pair)].all() and not objective.has_priors:
                self.natural[a] = 0.0  # any value would do

    def _find_maximum(self, atlas: Atlas, earlier: Any = ()) -> None:
        self.search = search = Search(self.objective, atlas)
        regions, one = (
            Regions.of(atlas, np.full((1, len(atlas.parameters)), np.nan)),
            np.zeros(1, int),
        )
        self._scan = search.scan(regions)
        # Further starts: the spread shared equally among the variances, and the priors' middle.
        (chart,) = regions.charts
        known = [*earlier, *chart.point(chart.even[None])[1], *search.scattered(chart)]
        if self.objective.priors is not None:
            known.append(atlas.layout.theta(self.objective.priors.typical(atlas.parameters)))
        peaks = search.maximise(self._scan, one, scanning.value, np.array([known]))
        with np.errstate(invalid="ignore"):
            distinct = np.append(True, -np.diff(peaks.height) > _SAME_PEAK) & (
                peaks.height > -np.inf
            )
        x = peaks.x[distinct | (np.arange(len(distinct)) == 0)][:_MOST_KNOWN]
        self._at_peaks = search.at(regions, x, one.repeat(len(x)))
        self._peaks = chart.point(x)[1]
        self._x, self.theta, self.best = x[0], self._peaks[0], self._at_peaks.take(np.array([0]))
        self.best = Slice(*(array[0] for array in self.best))

    def _culprit(self, endless: np.ndarray) -> int:
        """Find the parameter along which the objective grows without bound."""
        if endless.any():
            return int(endless.argmax())
        chart = self._scan.regions.charts[0]
        middle = chart.scanned.mean(axis=0)
        faces = [
            np.where(np.eye(len(middle)) > 0, end, middle) for end in (chart.lower, chart.upper)
        ]
        return int(self.objective.at(*chart.point(np.vstack(faces))).value.argmax() % len(middle))

    def _known(self, tasks: int, cut: float = np.inf) -> Array:
        peaks = self._peaks[self._ratio(self._at_peaks.value) <= cut]
        return np.broadcast_to(peaks, (tasks, *peaks.shape))

    def hold(self, contrasts: Array, values: Array, fixed: Array | None = None) -> Restricted:
        fixed = np.full((len(values), len(self.natural)), np.nan) if fixed is None else fixed
        both = in_chunks(
            self._hold, _TASK_COST * (1 + self.best.root.size), contrasts, values, fixed
        )
        low, high = self.objective.bounds
        impossible = (fixed < low) | (fixed > high) | np.isinf(fixed)
        impossible |= (fixed == 0) & self.search.atlas.positive
        ratio = np.where(impossible.any(axis=1), np.inf, self._ratio(both[:, 0]))
        return Restricted(ratio, np.where(np.isnan(fixed), both[:, 1:], fixed))

    def _hold(self, contrasts: Array, values: Array, fixed: Array) -> Array:
        region = np.arange(len(fixed))
        if np.isnan(fixed).all():
            scan, region = self._scan, 0 * region
        else:
            scan = self.search.scan(Regions.of(self.search.atlas, fixed))

        def score(part: Slice, task: np.ndarray) -> Array:
            return self.objective.held(part, contrasts[task], values[task])

        best = self.search.maximise(scan, region, score, self._known(len(fixed))).best()
        return np.column_stack([best.height, scan.regions.point(best.x, region)[0]])

    def _accepted(self, cut: float) -> Array:
        parts = self._at_peaks, self._scan.part
        return np.vstack([part.beta[self._ratio(part.value) <= cut] for part in parts])

    def _contrast_limits(self, contrasts: Array, cut: float) -> Array:
        cost = 2 * _TASK_COST * (1 + self.best.root.size)
        return in_chunks(lambda some: self._extremes(some, cut), cost, contrasts)

    def _extremes(self, contrasts: Array, cut: float) -> Array:
        directions = np.vstack([-contrasts, contrasts]) @ self.squares.transform
        centre = directions @ self.best.gamma
        se = np.linalg.norm(directions @ self.best.root, axis=1)
        if cut < _NARROW:
            ends = contrasts @ self.beta + np.outer([-1, 1], se[: len(contrasts)] * np.sqrt(cut))
            return np.column_stack([*ends, np.zeros(len(contrasts))])
        width = np.where(se > 0, se * np.sqrt(cut), 1.0)

        def reach(part: Slice, task: np.ndarray) -> Array:
            along = directions[task]
            spread = np.linalg.norm(np.vecdot(part.root.mT, along[..., None, :]), axis=-1)
            with np.errstate(invalid="ignore"):
                half = spread * np.sqrt(cut - 2 * (self.maximum - part.value))
                # Compressed, because with few clusters a limit may be thousands of widths away.
                end = np.arcsinh((np.vecdot(along, part.gamma) + half - centre[task]) / width[task])
            return np.fmax(end, -np.inf)

        region = np.zeros(len(directions), dtype=int)
        best = self.search.maximise(self._scan, region, reach, self._known(len(region), cut)).best()
        chart = self._scan.regions.charts[0]
        endless = (chart.open[1] & (best.x >= chart.upper)).any(axis=1)
        ends = np.where(endless, np.inf, centre + width * np.sinh(best.height)).reshape(2, -1)
        origin = contrasts @ self.squares.origin
        split = [
            self._is_split(self._at_peaks.beta @ c, cut, partial(self.hold_each, c))
            for c in contrasts
        ]
        return np.column_stack([origin - ends[0], origin + ends[1], split])

    def _is_split(self, at_peaks: Array, cut: float, hold: Callable[[Array], Restricted]) -> bool:
        """Say whether the ratio passes the cut between the accepted peaks' values of something."""
        accepted = at_peaks[self._ratio(self._at_peaks.value) <= cut]
        if np.ptp(accepted) == 0:
            return False
        share = np.sin(np.linspace(0, np.pi / 2, 13)[1:-1]) ** 4
        return bool(np.any(hold(accepted.min() + share * np.ptp(accepted)).ratio > cut))

    def _parameter_limits(self, parameters: list[int], cut: float) -> Array:
        """Walk each coordinate both ways by local climbs, then check each end by a whole search."""
        search, count = self.search, 2 * len(parameters)
        axis, side, walks = (
            np.repeat(parameters, 2),
            np.tile([-1.0, 1.0], len(parameters)),
            np.arange(count),
        )
        fixed = np.where(axis[:, None] == np.arange(len(self.natural)), self.natural, np.nan)
        regions = Regions.of(search.atlas, fixed)
        held = ~np.isnan(fixed)
        ends = np.where(
            side > 0, regions.of_charts("upper")[held], regions.of_charts("lower")[held]
        )

        # Each walk starts from the outermost of the accepted peaks and scanned points.
        theta = np.vstack([self._peaks, self._scan.regions.charts[0].point(self._scan.x[0])[1]])
        ratios = self._ratio(np.append(self._at_peaks.value, self._scan.part.value))
        theta, ratios = theta[ratios <= cut], ratios[ratios <= cut]
        places = np.array([chart.locate(theta) for chart in regions.charts])[regions.chart]
        outermost = (side[:, None] * places[walks, :, axis]).argmax(axis=1)
        x, at_start = places[walks, outermost], ratios[outermost]
        drift = np.zeros_like(x)

        def moved(place: Array) -> Regions:
            lower, upper = (
                np.where(held, (side * place)[:, None], end)
                for end in (regions.lower, regions.upper)
            )
            return replace(regions, lower=lower, upper=upper)

        def local(place: Array, rows: np.ndarray) -> Array:
            everywhere = side * x[held]
            distance = place - everywhere[rows]
            everywhere[rows] = place
            start = x[rows] + np.clip(drift[rows] * distance[:, None], -1, 1)
            found, height = search.climb(moved(everywhere), rows, scanning.value, start)
            good = (height > -np.inf) & (distance != 0)
            drift[rows[good]] = (found - x[rows])[good] / distance[good, None]
            x[rows[good]] = found[good]
            return self._ratio(height)

        place, rows = side * x[held], walks
        step = np.sqrt(cut) * np.full(count, 0.3) / np.sqrt(1 + len(self.squares.effect) / 100)
        for _ in range(8):
            place[rows] = outwards(
                lambda values, at, rows=rows: local(values, rows[at]),  # type: ignore[misc]
                *(cut, place[rows], at_start[rows], step[rows], (side * ends)[rows]),
            )
            rows = rows[place[rows] < (side * ends)[rows]]
            if not len(rows):
                break
            there = moved(place)
            some = Regions(there.charts, there.chart[rows], there.lower[rows], there.upper[rows])
            known = np.hstack(
                [regions.point(x[rows], rows)[1][:, None], self._known(len(rows), cut)[:, 1:]]
            )
            best = search.maximise(
                search.scan(some), np.arange(len(rows)), scanning.value, known
            ).best()
            x[rows], at_start[rows], drift[rows] = best.x, self._ratio(best.height), 0.0
            rows = rows[at_start[rows] < cut * (1 - 1e-5)]
            if not len(rows):
                break
        x[held] = side * place
        limits = regions.point(x, walks)[0][held]
        # At an end of the box, the limit is the parameter's own bound, which may be infinite.
        rising = side * np.where(regions.of_charts("is_angle")[held], -1, 1) > 0
        limits = np.where(
            place >= side * ends, self.objective.bounds[rising.astype(int), axis], limits
        )
        split = [
            self._is_split(
                self._at_peaks.natural[:, a],
                cut,
                partial(self.hold_parameters, a),
            )
            for a in parameters
        ]
        return np.column_stack([np.sort(limits.reshape(-1, 2), axis=1), split])
