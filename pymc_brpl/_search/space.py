"""The profile of studies with any terms, from searches over all their variance parameters."""

from __future__ import annotations

from collections.abc import Callable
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
from pymc_brpl._search.profile import Profile, Restricted
from pymc_brpl._search.scanning import Regions, Search
from pymc_brpl._search.walks import Walks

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
        regions = Regions.of(atlas, np.full((1, len(atlas.parameters)), np.nan))
        one = np.zeros(1, int)
        self._scan = search.scan(regions)
        # Further starts: the spread shared equally among the variances, and the priors' middle.
        (chart,) = regions.charts
        known = [*earlier, *chart.point(chart.even[None])[1], *search.scattered(chart)]
        if self.objective.priors is not None:
            known.append(atlas.layout.theta(self.objective.priors.typical(atlas.parameters)))
        peaks = search.maximise(self._scan, one, scanning.value, np.array([known]))
        with np.errstate(invalid="ignore"):
            distinct = (np.diff(peaks.height) < -_SAME_PEAK) & (peaks.height[1:] > -np.inf)
        x = peaks.x[np.append(True, distinct)][:_MOST_KNOWN]
        self._at_peaks = search.at(regions, x, one.repeat(len(x)))
        self._peaks = chart.point(x)[1]
        self._x, self.theta = x[0], self._peaks[0]
        self.best = Slice(*(array[0].copy() for array in self._at_peaks))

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
        scanned = self._scan.regions.charts[0].point(self._scan.x[0])[1]
        ratios = self._ratio(np.append(self._at_peaks.value, self._scan.part.value))
        accepted = np.vstack([self._peaks, scanned])[ratios <= cut]
        walks = Walks(self.search, parameters, self._ratio, cut)
        limits = walks.limits(accepted, ratios[ratios <= cut], self._known(1, cut)[0, 1:])
        split = [
            self._is_split(self._at_peaks.natural[:, a], cut, partial(self.hold_parameters, a))
            for a in parameters
        ]
        return np.column_stack([limits, split])
