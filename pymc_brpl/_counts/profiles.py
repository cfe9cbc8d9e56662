"""The profiles of counts: along tau2, or at one value of it."""

from __future__ import annotations

import numpy as np

from pymc_brpl import _checks
from pymc_brpl._checks import Array
from pymc_brpl._counts.penalised import CountObjective
from pymc_brpl._counts.surface import Surface
from pymc_brpl._search import interpolation
from pymc_brpl._search.line import Axis, Line
from pymc_brpl._search.objective import Slice
from pymc_brpl._search.profile import Profile, Restricted

_ERROR = 2e-7  # of the objective, from quadrature, for each study
_LIMIT_ERROR = 1e-5  # of a limit at one tau2, beside its distance from the estimate
_LEVEL = 1e-4  # the profile does not tell values of tau2 apart whose heights differ by less
_SETTLED = 1e5  # a tau2 beside which a study's likelihood is a spike or a step
_STILL_RISING, _FALLING = 1e-2, 0.3  # changes of the profile over a twentyfold step in tau2
_POINTS_AT_ONCE = 16


class CountLine(Line):
    """The profile along tau2. If it has no maximum, this is the one up to the largest tau2."""

    objective: CountObjective
    most_distance, largest_variance, block = 1e4, _checks.MAX_COUNT_TAU2, 3.0

    def __init__(self, surface: Surface) -> None:
        objective = CountObjective(surface, None)
        assert objective.curve is not None
        self.error = _ERROR * len(surface.design)
        axis = Axis(objective.curve.unit, True, (0.0, np.inf), (0.0, self.largest_variance))
        ceiling = _ceiling(surface)
        # Each study without a zero cell makes ℓ fall by ½ log ψ in the end, and the penalty rises
        # by less than that for p + 1 of them. With fewer, the profile may turn upwards anywhere,
        # until its slope in log ψ has settled.
        if np.sum(surface.observations.sides == 0) <= surface.design.shape[1]:
            ceiling = max(ceiling, _SETTLED)
            before, last = objective.at(ceiling * np.array([[0.05], [1]])).value
            ceiling = ceiling if last < before - _FALLING else self.largest_variance
        super().__init__(objective, axis, (0.0, axis.u(ceiling)))
        if max(ceiling, 2 * self.tau2) >= self.largest_variance:
            before, last = self._slice(self.largest_variance * np.array([0.05, 1])).value
            self.has_maximum = last < self.maximum - _LEVEL and last < before + _STILL_RISING

    @property
    def root(self) -> Array:
        return self.objective.surface.transform @ self.best.root

    def _check_maximum(self, u: float, height: float) -> None:
        """A profile that has no maximum still serves for tests: see `has_maximum`."""

    def _held_along(self, contrasts: Array, values: Array, part: Slice) -> Array:
        """Skip the points at which even the unrestricted maximum is below one that is known."""
        found = np.full((len(values), len(part.value)), -np.inf)
        # A peak between the grid's points exceeds them by less than their second difference.
        bounds = part.value + np.abs(np.diff(np.pad(part.value, 1, "edge"), 2))
        order = np.argsort(-bounds)
        for points in np.split(order, range(_POINTS_AT_ONCE, len(order), _POINTS_AT_ONCE)):
            rows, at = np.nonzero(bounds[points] >= found.max(axis=1, keepdims=True))
            if len(rows):
                some = part.take(points[at])
                found[rows, points[at]] = self.objective.held(some, contrasts[rows], values[rows])
        return found

    def _reach(
        self, cut: float, low: float, high: float, contrasts: Array, added: Array | None
    ) -> Array:
        both = np.vstack([-contrasts, contrasts])

        angles, to_u = self._angles(low, high)

        def pairs(rows: np.ndarray, angles: Array) -> Array:
            part = self._slice_at(to_u(angles))
            room = cut - self.ratio(part.value)
            return self.objective.farthest(part, both[rows], room, added is not None)

        rows = np.arange(len(both)).repeat(len(angles))
        values = pairs(rows, np.tile(angles, len(both))).reshape(len(both), -1)
        noise = (_LIMIT_ERROR + self.error) * np.ptp(values, axis=1)
        found = interpolation.maxima(interpolation.Paired(pairs), angles, values, noise)[1]
        if self._is_open(high):  # with zero cells, one limit may stay finite as tau2 grows
            found[values[:, -1] > values[:, to_u(angles) < high - self.block].max(axis=1)] = np.inf
        return found


def _ceiling(surface: Surface) -> float:
    """Give the tau2 above which the profile of the studies' rough effects falls, as in Line."""
    effects, variances = surface.observations.rough_effects()
    studies, p = surface.design.shape
    residuals = effects - surface.design @ (effects @ surface.design) / studies
    return float(10 * (residuals @ residuals / (studies - p) + variances.max()))


class CountPoint(Profile):
    """The fit at one tau2. If that is a parameter all the same, every value of it is accepted."""

    objective: CountObjective
    most_distance = CountLine.most_distance

    def __init__(self, surface: Surface, tau2: float, parameters: int) -> None:
        super().__init__(CountObjective(surface, tau2))
        self.error = _ERROR * len(surface.design)
        self._only = self.objective.at(np.zeros((1, parameters)))
        self.best = self._only.take(np.array(0))
        self.theta = self.natural

    @property
    def root(self) -> Array:
        return self.objective.surface.transform @ self.best.root

    def variance_unit(self, error: float) -> float:
        return 1.0

    def hold(self, contrasts: Array, values: Array, fixed: Array | None = None) -> Restricted:
        part = self._only.take(np.zeros(len(values), dtype=int))
        ratio = self.ratio(self.objective.held(part, contrasts, values))
        return Restricted(ratio, part.natural if fixed is None else np.nan_to_num(fixed))

    def _ends(self, contrasts: Array, cut: float, is_new: bool) -> Array:
        both = np.vstack([-contrasts, contrasts])
        part = self._only.take(np.zeros(len(both), dtype=int))
        found = self.objective.farthest(part, both, np.full(len(both), cut), is_new)
        return found.reshape(2, -1).T * [-1, 1]

    def prediction_limits(self, contrasts: Array, added: Array, cut: float) -> Array:
        return self._ends(contrasts, cut, True)

    def _limits(self, contrasts: Array, cut: float, parameters: list[int]) -> Array:
        ends = self._ends(contrasts, cut, False) if len(contrasts) else np.empty((0, 2))
        return np.pad(np.vstack([ends, *[[0.0, np.inf]] * len(parameters)]), ((0, 0), (0, 1)))


def search(surface: Surface, fixed_tau2: float | None, parameters: int) -> CountLine | CountPoint:
    """Find the maximum. Where the median penalty leaves tau2 without one, it is taken as 0."""
    studies, p = surface.design.shape
    if parameters and studies > p:
        line = CountLine(surface)
        if line.has_maximum or surface.penalty != "median":
            return line
    return CountPoint(surface, fixed_tau2 or 0.0, parameters)
