"""The profile of studies with any terms, from searches over all their variance parameters."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._numerics.distributions import critical_value
from pymc_brpl._search.landscapes import Landscape, sections_of, within_bounds
from pymc_brpl._search.objective import GaussianObjective, Slice
from pymc_brpl._search.profile import GaussianProfile, Restricted
from pymc_brpl._search.several_variances.charts import Atlas, Chart
from pymc_brpl._search.several_variances.limits import Findings, LimitSearch, Quantities
from pymc_brpl._search.several_variances.multistart import Multistart
from pymc_brpl._search.several_variances.regions import Regions
from pymc_brpl._search.several_variances.tasks import (
    ESTIMATE_TOLERANCE,
    STATISTIC_TOLERANCE,
    Peaks,
    Tasks,
)
from pymc_brpl._studies.parameters import correlations
from pymc_brpl._studies.studies import Studies

_DEFAULT_CUT = critical_value(0.95) ** 2
_SAME_PEAK_TOLERANCE = 1e-6  # in the objective
_MOST_PEAKS = 6
_BOUNDARY_OFFSET = 1e-3  # in a coordinate
_RESCAN_NOISE_RATIO = 1e-2  # rescan if the rows' own variances are below this share of the guess
_OFF_DIAGONAL_WEIGHT = 1e-3  # of L's off-diagonal entries, in naming a variance that diverges
_BATCH_SIZE = 200  # hypotheses or quantities at a time


class Space(GaussianProfile):
    """The profile over no, one or several variance parameters.

    Every search for a single quantity starts from its `Findings` at the 95% level, which depend on
    nothing but the fit. So intervals and tests agree, in whatever order they are asked for.
    """

    def __init__(self, objective: GaussianObjective, studies: Studies) -> None:
        super().__init__(objective)
        self._kept: dict[Any, Findings] = {}
        self._latest: dict[Any, Findings] = {}
        self._pairs = {} if objective.has_priors else correlations(objective.parameters)
        self.search = Multistart(Atlas(studies, objective))
        peaks = self._find_maximum([])
        # Without known variances, the first scan took the whole spread of the effects for noise.
        atlas = Atlas(studies, objective, self.theta if np.isfinite(self.maximum) else None)
        if np.median(atlas.noise / self.search.atlas.noise) < _RESCAN_NOISE_RATIO:
            self.search = Multistart(atlas)
            peaks = self._find_maximum(list(self.peaks))
        if not (np.isfinite(self.maximum) and peaks.converged[0]):
            raise self._no_maximum(objective.parameters[self._diverging_variance(peaks.x[0])].name)
        for a in objective.spikes(self.natural, atlas.positive):
            raise self._no_maximum(objective.parameters[a].name)
        self.search.atlas = atlas

    def _find_maximum(self, known: list[Array]) -> Peaks:
        search = self.search
        whole = self.search.unrestricted()
        known = [*known, search.atlas.even]
        if self.objective.priors is not None:
            typical = self.objective.priors.typical(self.objective.parameters)
            known.append(search.atlas.layout.theta(typical))
        peaks = search.maximise(whole, [np.array(known)], ESTIMATE_TOLERANCE).ranked()
        with np.errstate(invalid="ignore"):
            distinct = (np.diff(peaks.height) < -_SAME_PEAK_TOLERANCE) & peaks.converged[1:]
        peaks = search.snap(whole, peaks.take(np.flatnonzero([True, *distinct])[:_MOST_PEAKS]))
        natural, self.peaks = whole.regions.take(peaks.task).point(peaks.x)
        self._at_peaks = self.objective.at(natural, self.peaks)
        self.theta = self.peaks[0]
        self.best = Slice(*(each[0] for each in self._at_peaks))
        return peaks

    def _diverging_variance(self, x: Array) -> int:
        """Find the variance along which the objective grows without bound, or is singular."""
        atlas = self.search.atlas
        weights = atlas.is_variance + _OFF_DIAGONAL_WEIGHT * ~atlas.chart(()).is_angle
        return int(np.argmax(np.abs(x) * weights))

    def _best(self, tasks: Tasks, known: list[Array] | None = None) -> Peaks:
        """Search under each null, also from its known θ: by default, the objective's own peaks."""
        known = [self.peaks] * len(tasks.values) if known is None else known
        return self.search.maximise(tasks, known, STATISTIC_TOLERANCE).best()

    def _findings(self, quantities: Quantities) -> list[Findings]:
        """Give each quantity's findings at the 95% level."""
        keys = [(row.tobytes(), a) for row, a in zip(*quantities[:2], strict=True)]
        known = self._latest | self._kept
        found = {key: known[key] for key in keys if key in known}
        for rows in _batches(np.flatnonzero([key not in found for key in keys])):
            new = self._test_and_bound(quantities.take(rows))
            found |= zip((keys[i] for i in rows), new, strict=True)
        # The findings for parameters are always kept. A user may ask for any number of other
        # contrasts, so only the latest of those are kept, for the tests that follow their
        # intervals.
        if quantities.contrasts.any():
            self._latest = found
        single = np.count_nonzero(quantities.contrasts, axis=1) <= 1
        kept = single & np.isin(quantities.contrasts, (0, 1)).all(axis=1)
        self._kept |= {keys[i]: found[keys[i]] for i in np.flatnonzero(kept)}
        return [found[key] for key in keys]

    def _test_and_bound(self, asked: Quantities) -> list[Findings]:
        """Test quantities against 0, and then find their limits."""
        partners = {b for a in asked.parameter for b in self._pairs.get(a, ())}
        partners -= set(asked.parameter)
        quantities = asked.joined(Quantities.of(asked.contrasts[:0], sorted(partners)))
        count = len(quantities.parameter)
        findings = [Findings(self._at_peaks.natural, self.peaks) for _ in range(count)]
        tasks = quantities.held_at(self.search, np.zeros(count))
        nulls = self._best(tasks)
        for each, *null in zip(findings, *tasks.regions.point(nulls.x), *nulls[2:], strict=True):
            each.learn_null(*null)
        # Where a variance is 0, its correlations may have any value.
        place = {a: findings[i] for i, a in enumerate(quantities.parameter)}
        for a in (a for a in place if a in self._pairs):
            for b in self._pairs[a]:
                place[a].learn(place[b].null_natural, place[b].null_theta)
        self._walk(quantities, findings, _DEFAULT_CUT, place)
        return findings[: len(asked.parameter)]

    def _walk(
        self,
        quantities: Quantities,
        findings: list[Findings],
        cut: float,
        variances: dict[int, Findings],
    ) -> None:
        """Set the quantities' limits. A correlation's are ±1 if one of its variances may be 0."""

        def is_unlimited() -> np.ndarray:
            partners = (self._pairs.get(a, ()) for a in quantities.parameter)
            heights = [
                max((variances[b].at_zero for b in each), default=-np.inf) for each in partners
            ]
            return self.ratio(np.array(heights)) <= cut

        (rows,) = np.nonzero(~is_unlimited())
        if len(rows):
            theta, part, _ = self.search.scan_whole()
            (accepted,) = np.nonzero(self.ratio(part.value) <= cut)
            pool = part.take(accepted), theta[accepted]
            some = [findings[i] for i in rows]
            walks = LimitSearch(self.search, quantities.take(rows), some, self, cut)
            walks.run(pool, with_nulls=cut == _DEFAULT_CUT)
        for i in np.flatnonzero(is_unlimited()):
            findings[i].limits = np.array([-1.0, 1.0])

    def _variances(self, parameters: np.ndarray) -> dict[int, Findings]:
        """Give the findings of the variances that go with some correlations."""
        partners = sorted({b for a in parameters for b in self._pairs.get(a, ())})
        none = np.empty((0, len(self.beta)))
        return dict(zip(partners, self._findings(Quantities.of(none, partners)), strict=True))

    def _limits(self, contrasts: Array, cut: float, parameters: list[int]) -> Array:
        quantities = Quantities.of(contrasts, parameters)
        findings = self._findings(quantities)
        if cut != _DEFAULT_CUT:
            findings = [copy.copy(each) for each in findings]
            for rows in _batches(np.arange(len(findings))):
                some = quantities.take(rows)
                self._walk(some, [findings[i] for i in rows], cut, self._variances(some.parameter))
        limits = np.reshape([each.limits for each in findings], (-1, 2))
        return np.column_stack([limits, self._is_split(quantities, findings, cut)])

    def prediction_limits(self, contrasts: Array, added: Array, cut: float) -> Array:
        quantities = Quantities.of(contrasts, [])._replace(added=added)
        limits = []
        for rows in _batches(np.arange(len(added))):
            findings = [Findings(self._at_peaks.natural, self.peaks) for _ in rows]
            self._walk(quantities.take(rows), findings, cut, {})
            limits += [each.limits for each in findings]
        return np.array(limits)

    def _landscape(self, contrasts: Array, parameters: list[int], cut: float) -> Landscape:
        """Take a chart in which the parameters are smooth, with its scan and their findings."""
        atlas = self.search.atlas
        pairs = correlations(self.objective.parameters)
        contrasts, bounds = within_bounds(self.objective, contrasts)
        variances = [b for a in parameters for b in pairs.get(a, (a,))]
        is_named = np.isin(np.arange(len(atlas.even)), variances)
        regions = Regions.of(atlas, np.where(is_named, atlas.even, np.nan)[None])
        chart = Chart._make([*(array[0] for array in regions.charts[:-1]), ()])
        # A standard deviation keeps its sign, so that a function of it has no kink.
        has_boundary = (chart.source >= 0) & ~chart.is_log & ~chart.is_angle
        lower = np.where(has_boundary, chart.lower.clip(0), chart.lower)
        regions = replace(regions, lower=lower[None], upper=chart.upper[None])

        def each(rows: Array) -> Regions:
            return regions.take(np.zeros(len(rows), dtype=int))

        def at(x: Array) -> Slice:
            return self.objective.at(*each(x).point(x))

        def held(x: Array, beta: Array) -> Array:
            part = self.objective.quadratic_at(*each(x).point(x)) if len(contrasts) else at(x)
            return self.ratio(self.objective.held(part, contrasts, beta @ contrasts.T))

        findings = self._findings(Quantities.of(contrasts, parameters))
        theta = np.vstack([self.peaks, *(found.theta for found in findings)])
        known = each(theta).locate(theta)
        theta = self.search.scan_whole()[0]
        # Near a variance of 0, a quotient of variances takes values that it takes nowhere else.
        on_boundary = known[(known - lower < _BOUNDARY_OFFSET).any(axis=1)]
        turned = np.vstack(
            [np.where(chart.is_angle, a, on_boundary) for a in (on_boundary, 0, np.pi)]
        )
        beside = (
            np.unique(turned, axis=0)[:, None] + _BOUNDARY_OFFSET * np.eye(len(lower))[has_boundary]
        )
        scan = np.vstack([known, *beside, each(theta).locate(theta)]).clip(lower, chart.upper)
        return Landscape(
            scan,
            lower,
            chart.upper,
            lambda x: sections_of(self, at(x), contrasts),
            None if self.objective.is_quadratic else held,
            bounds,
            chart.is_angle,
        )

    def _is_split(self, quantities: Quantities, findings: list[Findings], cut: float) -> Array:
        """Say whether each confidence set has a gap between the objective's local maxima."""
        at_peaks = quantities.values(self._at_peaks)[:, self.ratio(self._at_peaks.value) <= cut]
        share = np.sin(np.linspace(0, np.pi / 2, 13)[1:-1]) ** 4
        split = np.zeros(len(findings))
        for i in np.flatnonzero(np.ptp(at_peaks, axis=1) > 0):
            between = at_peaks[i].min() + share * np.ptp(at_peaks[i])
            tasks = quantities.take(np.full(len(share), i)).held_at(self.search, between)
            best = self._best(tasks, [findings[i].theta] * len(share))
            split[i] = np.any(self.ratio(best.height) > cut)
        return split

    def hold(self, contrasts: Array, values: Array, fixed: Array | None = None) -> Restricted:
        fixed = np.full((len(values), len(self.natural)), np.nan) if fixed is None else fixed
        low, high = self.objective.bounds
        possible = ~((fixed < low) | (fixed > high) | np.isinf(fixed)).any(axis=1)
        heights = np.full(len(values), -np.inf)
        natural = fixed.copy()
        converged = np.ones(len(values), dtype=bool)
        for some in _batches(np.flatnonzero(possible)):
            found = self._hold(contrasts[some], values[some], fixed[some])
            heights[some], natural[some], converged[some] = found
        ratio = np.where(converged | (heights == -np.inf), self.ratio(heights), np.nan)
        return Restricted(ratio, np.where(np.isnan(fixed), natural, fixed))

    def _hold(self, contrasts: Array, values: Array, fixed: Array) -> tuple[Any, Any, Any]:
        held = ~np.isnan(fixed)
        if contrasts.shape[1] + held[0].sum() != 1:
            tasks = self.search.tasks(contrasts, values, fixed)
            best = self._best(tasks)
            return best.height, tasks.regions.point(best.x)[0], best.converged
        quantities = Quantities.of(contrasts.reshape(-1, contrasts.shape[2]), np.nonzero(held)[1])
        values = np.append(values, fixed[held])
        findings = self._findings(quantities)
        heights = np.array([each.at_zero for each in findings])
        natural = np.array([each.null_natural for each in findings])
        converged = np.array([each.converged for each in findings])
        (rows,) = np.nonzero(values)
        if len(rows):
            tasks = quantities.take(rows).held_at(self.search, values[rows])
            best = self._best(tasks, [findings[i].theta for i in rows])
            heights[rows] = best.height
            converged[rows] = best.converged
            natural[rows] = tasks.regions.point(best.x)[0]
        variances = self._variances(quantities.parameter)
        for i, a in enumerate(quantities.parameter):
            for null in (variances[b] for b in self._pairs.get(a, ())):
                if null.at_zero > heights[i] - STATISTIC_TOLERANCE:
                    heights[i] = null.at_zero
                    natural[i] = null.null_natural
                    converged[i] = null.converged
        return heights, natural, converged


def _batches(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[start : start + _BATCH_SIZE] for start in range(0, len(rows), _BATCH_SIZE))
