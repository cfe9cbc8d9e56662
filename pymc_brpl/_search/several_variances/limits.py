"""The confidence limits of a quantity and its test against 0, found together so that they agree.

A *quantity* is a contrast of the coefficients or a variance parameter. Each confidence limit is
found by a *walk*: it starts at the outermost point known to be in the confidence region, and
follows the profile outwards, with the other parameters maximised locally at each step. The limit is
confirmed only if a global search, with the quantity fixed there, finds no higher maximum. The
points that are found are kept, as starts for every later search for that quantity.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._numerics.optimisers.secant import find_limits
from pymc_brpl._numerics.optimisers.trust_region import EARLY_STOP_SHARE
from pymc_brpl._search.objective import Slice
from pymc_brpl._search.profile import Profile
from pymc_brpl._search.several_variances.charts import MAX_COORDINATE
from pymc_brpl._search.several_variances.multistart import Multistart
from pymc_brpl._search.several_variances.tasks import STATISTIC_TOLERANCE, Tasks

MOST_CHECKS = 12
AGREEMENT = 1e-5  # relative, between the likelihood-ratio statistic at a limit and the cut-off
_NEW_MAXIMUM_GAIN = 1e-7  # how much higher a point must be to count as another maximum


class Quantities(NamedTuple):
    """Each quantity is a row of contrasts @ beta or, where that row is 0, a variance parameter."""

    contrasts: Array
    parameter: np.ndarray  # the variance parameter's index, or -1 for a contrast
    added: Array | None = None  # for predictions: see `GaussianObjective.noise`

    @classmethod
    def of(cls, contrasts: Array, parameters: Sequence[int] | np.ndarray) -> Quantities:
        """List some contrasts, and then some parameters."""
        none = np.zeros((len(parameters), contrasts.shape[1]))
        numbers = np.append(np.full(len(contrasts), -1), parameters).astype(int)
        return cls(np.vstack([contrasts, none]) + 0.0, numbers)

    def joined(self, other: Quantities) -> Quantities:
        """Concatenate two lists of quantities."""
        return Quantities(np.vstack([self[0], other[0]]), np.append(self[1], other[1]), self.added)

    def values(self, part: Slice) -> Array:
        """Give each quantity's values throughout a slice."""
        padded = np.column_stack([part.natural, np.zeros(len(part.natural))])
        return padded.T[self.parameter] + self.contrasts @ part.beta.T

    def take(self, rows: np.ndarray) -> Quantities:
        """Select quantities."""
        added = None if self.added is None else self.added[rows]
        return Quantities(self.contrasts[rows], self.parameter[rows], added)

    def held_at(self, search: Multistart, values: Array) -> Tasks:
        """Give the null hypotheses that fix each quantity at a value."""
        is_held = self.parameter[:, None] == np.arange(len(search.atlas.even))
        fixed = np.where(is_held, values[:, None], np.nan)
        values = np.where(self.parameter < 0, values, 0.0)
        tasks = search.tasks(self.contrasts[:, None], values[:, None], fixed)
        return tasks._replace(added=self.added)


@dataclass
class Findings:
    """What is known of one quantity. Its arrays are replaced, and never changed."""

    # The objective's own local maxima, and then local maxima with the quantity fixed at some value.
    natural: Array
    theta: Array
    limits: Array = field(default_factory=lambda: np.full(2, np.nan))
    # With the quantity fixed at 0: the best value, its position, and whether the search converged.
    at_zero: float = -np.inf
    null_natural: Any = None
    null_theta: Any = None
    converged: bool = True

    def learn(self, natural: Array, theta: Array) -> None:
        """Keep a further point."""
        self.natural = np.vstack([self.natural, natural])
        self.theta = np.vstack([self.theta, theta])

    def learn_null(self, natural: Array, theta: Array, height: float, converged: bool) -> None:
        """Keep a point at which the quantity is 0, if it is the best so far."""
        if self.null_theta is None or height > self.at_zero + _NEW_MAXIMUM_GAIN:
            self.null_natural = natural
            self.null_theta = theta
            self.at_zero = height
            self.converged = converged
            if height > -np.inf:
                self.learn(natural, theta)


class LimitSearch:
    """A lower and an upper walk for each quantity.

    A walk's *place* is a contrast's value or a parameter's coordinate, with the sign that makes it
    increase outwards.
    """

    def __init__(
        self,
        search: Multistart,
        quantities: Quantities,
        findings: list[Findings],
        profile: Profile,
        cut: float,
    ) -> None:
        self._search = search
        self._findings = findings
        self._ratio = profile.ratio
        self._cut = cut
        self._top = profile.maximum
        self._level = profile.maximum - cut / 2
        self._owner = np.arange(len(findings)).repeat(2)
        self._quantities = quantities.take(self._owner)
        self._walks = np.arange(len(self._owner))
        self._side = side = np.tile([-1.0, 1.0], len(findings))
        self._is_contrast = self._quantities.parameter < 0
        # The value ½ is on no boundary, so it fixes only the parameter's own coordinate.
        self._tasks = self._quantities.held_at(search, np.full(len(side), 0.5))
        regions = self._tasks.regions
        objective = search.objective
        self._held = regions.lower == regions.upper
        self._is_angle = (self._held & regions.charts.is_angle[regions.chart]).any(axis=1)
        self._sign = np.where(self._is_angle, -side, side)
        # The last value that each walk could reach.
        bounds = np.column_stack([objective.bounds, [0, 0]])
        self._bound = bounds[(side > 0).astype(int), self._quantities.parameter]
        greatest = objective.greatest(side[:, None] * self._quantities.contrasts)
        self._bound = np.where(self._is_contrast, side * greatest, self._bound)
        self._edge = self._place_of(self._bound)
        self._x, self._drift = np.zeros((2, *self._held.shape))
        self._place, self._at_place, self._last = np.zeros((3, len(side)))

    def _place_of(self, values: Array) -> Array:
        x = np.where(self._held, self._tasks.regions.coordinates(values[:, None]), 0).sum(axis=1)
        return self._sign * np.where(
            self._is_contrast, values, x.clip(-MAX_COORDINATE, MAX_COORDINATE)
        )

    def _at(self, place: Array, rows: np.ndarray) -> Tasks:
        """Give the null hypotheses that fix some walks' quantities at the given places."""
        tasks = self._tasks.take(rows)
        value = (self._sign[rows] * place)[:, None]
        regions = tasks.regions.holding(np.where(self._held[rows], value, np.nan))
        return tasks._replace(regions=regions, values=value * self._is_contrast[rows, None])

    def _start(self, pool: tuple[Slice, Array]) -> Array:
        """Put each walk at the accepted point that reaches farthest, and give its first step."""
        objective = self._search.objective
        findings = self._findings
        side = self._side[:, None]
        theta = np.vstack([each.theta for each in findings])
        own = objective.at(np.vstack([each.natural for each in findings]), theta)
        part = Slice(*map(np.concatenate, zip(own, pool[0], strict=True)))
        owner = np.repeat(range(len(findings)), [len(each.theta) for each in findings])
        ratio = self._ratio(part.value)
        # Each quantity's first point is the global maximum.
        ratio[np.flatnonzero(np.diff(owner, prepend=-1))] = 0.0
        usable = np.ones((len(side), len(ratio)), dtype=bool)
        usable[:, : len(owner)] = owner == self._owner[:, None]
        contrasts, _, added = self._quantities
        _, half = objective.limit_parts(part, contrasts, self._cut - ratio, added)
        values = self._quantities.values(part)
        accepted = usable & (ratio <= self._cut)
        chosen = np.where(accepted, side * values + half, -np.inf).argmax(axis=1)
        self._place = self._place_of(values[self._walks, chosen])
        self._at_place = ratio[chosen]
        theta = np.vstack([theta, pool[1]])[chosen]
        self._x = self._at(self._place, self._walks).regions.locate(theta)
        # The root of the statistic is nearly linear, so a secant from the estimate suggests a step.
        gone = self._place - self._place_of(values[:, 0])
        secant = gone * (np.maximum(self._share_of_cut(), 1 / 4) ** -0.5 - 1)
        step = np.maximum(self._parameter_steps(), secant)
        return np.where(self._is_contrast, half[self._walks, chosen], step)

    def _share_of_cut(self) -> Array:
        """Give each walk's likelihood-ratio statistic as a share of the cut-off."""
        return np.minimum(self._at_place / self._cut, 1) if self._cut else np.ones(len(self._side))

    def _parameter_steps(self) -> Array:
        """Guess how far each parameter's coordinate must go, from its chart's units."""
        charts = self._tasks.regions.charts
        chart = self._tasks.regions.chart
        left = np.sqrt(self._cut) - np.sqrt(self._at_place)
        size = np.sinh(np.abs(self._place).clip(0, MAX_COORDINATE))
        of_variance = np.arcsinh(np.sqrt(size**2 + 2 * left)) - np.arcsinh(size)
        is_log = (self._held & charts.is_log[chart]).any(axis=1)
        of_log = np.log1p(2 * left * np.exp(-2 * (self._sign * self._place).clip(0))) / 2
        is_radius = (charts.source[chart] >= 0) & self._search.atlas.is_variance
        of_angle = 0.4 * left / np.cosh(self._x * is_radius).max(axis=1, initial=1)
        return np.where(self._is_angle, of_angle, np.where(is_log, of_log, of_variance))

    def _follow(self, walks: np.ndarray, place: Array, which: np.ndarray) -> Array:
        """Move some walks, and give their statistics after maximising from extrapolated starts."""
        rows = walks[which]
        x = self._x[rows]
        distance = place - self._last[rows]
        start = x + np.clip(self._drift[rows] * distance[:, None], -1, 1)
        tasks = self._at(place, rows)
        tops = self._search.climb(
            tasks, np.arange(len(rows)), start, STATISTIC_TOLERANCE, self._level
        )
        good = tops.converged & (distance != 0)
        self._drift[rows[good]] = (tops.x - x)[good] / distance[good, None]
        self._x[rows[good]] = tops.x[good]
        self._last[rows[good]] = place[good]
        # A climb that stops early may overstate its height a little.
        overstated = (self._top < tops.height) & (tops.height < self._top + EARLY_STOP_SHARE)
        return self._ratio(np.where(overstated, self._top, tops.height))

    def _walk(self, rows: np.ndarray, step: Array) -> np.ndarray:
        """Follow some profiles to the cut-off. Give the walks that end before their bound."""
        self._last = self._place.copy()
        self._drift[rows] = 0.0
        starts = (each[rows] for each in (self._place, self._at_place, step, self._edge))
        self._place[rows] = find_limits(partial(self._follow, rows), self._cut, *starts)
        rows = rows[self._place[rows] < self._edge[rows]]
        regions = self._at(self._place[rows], rows).regions
        self._x[rows] = self._x[rows].clip(regions.lower, regions.upper)
        for row, *point in zip(rows, *regions.point(self._x[rows]), strict=True):
            self._findings[self._owner[row]].learn(*point)
        return rows

    def _check(self, rows: np.ndarray, with_nulls: bool) -> Mask:
        """Search globally at some walks' ends, and again at 0. Mark the searches that converged."""
        search = self._search
        findings = self._findings
        owners = np.unique(self._owner[rows]) if with_nulls else rows[:0]
        nulls = 2 * owners[[findings[i].at_zero > -np.inf for i in owners]]
        places = np.append(self._place[rows], self._place_of(0 * self._place)[nulls])
        tasks = self._at(places, np.append(rows, nulls))
        known = [findings[i].theta for i in self._owner[rows]]
        known += [findings[i].theta[-2:] for i in self._owner[nulls]]
        incumbents = self._at(self._place[rows], rows).regions.point(self._x[rows])[1]
        incumbents = np.vstack([incumbents, *(findings[i].null_theta for i in self._owner[nulls])])
        scanned = np.arange(len(places)) < len(rows)
        best = search.maximise(tasks, known, STATISTIC_TOLERANCE, scanned, incumbents).best()
        natural, theta = tasks.regions.point(best.x)
        self._x[rows] = best.x[: len(rows)]
        self._at_place[rows] = self._ratio(best.height[: len(rows)])
        for i, row in enumerate(nulls, len(rows)):
            null = natural[i], theta[i], best.height[i], best.converged[i]
            findings[self._owner[row]].learn_null(*null)
        for j in np.flatnonzero(self._is_inside()[rows]):
            findings[self._owner[rows[j]]].learn(natural[j], theta[j])
        return best.converged[: len(rows)]

    def _is_inside(self) -> Mask:
        return self._at_place < self._cut * (1 - AGREEMENT) - _NEW_MAXIMUM_GAIN

    def _pass_zero(self) -> Mask:
        """Move to 0 each walk that has not reached it, if the test accepts the value 0."""
        nulls = [self._findings[i] for i in self._owner]
        ratio = self._ratio(np.array([each.at_zero for each in nulls]))
        place = self._place_of(0 * self._place)
        moved = (ratio <= self._cut) & (place > self._place)
        if moved.any():
            (rows,) = np.nonzero(moved)
            self._place[rows] = place[rows]
            self._at_place[rows] = ratio[rows]
            theta = np.array([nulls[row].null_theta for row in rows])
            self._x[rows] = self._at(place[rows], rows).regions.locate(theta)
        return moved

    def run(self, pool: tuple[Slice, Array], with_nulls: bool) -> None:
        """Set each quantity's limits, from a slice of accepted points and their θ.

        A limit is NaN if the search cannot reach or confirm it.
        """
        step = self._start(pool)
        first = self._place.copy()
        self._pass_zero()
        rows = self._walks
        confirmed = np.ones(len(step), dtype=bool)
        rest = np.maximum(step - (self._place - first), step / 10)
        step = np.where(self._is_contrast, rest, step)
        for _ in range(MOST_CHECKS):
            ended = self._walk(rows, step)
            if len(ended):
                confirmed[ended] = self._check(ended, with_nulls)
            again = np.isin(self._walks, ended) & self._is_inside()
            (rows,) = np.nonzero(self._pass_zero() | again)
            if not len(rows):
                break
            left = 1 - np.sqrt(self._share_of_cut())
            step = np.maximum(left * np.maximum(self._place - first, step), AGREEMENT * step)
        confirmed[rows] = False
        confirmed &= self._at_place <= self._cut * (1 + 10 * AGREEMENT) + _NEW_MAXIMUM_GAIN
        for each, pair in zip(self._findings, self._limits(confirmed).reshape(-1, 2), strict=True):
            each.limits = pair

    def _limits(self, confirmed: Mask) -> Array:
        """Give the value at which each walk has ended, or NaN if it is not confirmed."""
        place = np.nan_to_num(self._place, posinf=0)
        x = np.where(self._held, (self._sign * place)[:, None], self._x)
        natural = np.column_stack([self._tasks.regions.point(x)[0], self._sign * place])
        limits = np.where(confirmed, natural[self._walks, self._quantities.parameter], np.nan)
        # A walk that reaches its edge gives the parameter's own bound, or NaN if that is infinite.
        arrived = (self._place >= self._edge) & np.isfinite(self._bound)
        return np.where(self._place < self._edge, limits, np.where(arrived, self._bound, np.nan))
