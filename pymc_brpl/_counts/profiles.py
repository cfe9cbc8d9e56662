"""The profiles of counts: along tau2, or at one value of it."""

from __future__ import annotations

import functools

import numpy as np

from pymc_brpl._common.limits import MAX_COUNT_TAU2
from pymc_brpl._common.types import Array
from pymc_brpl._counts.bands import Band
from pymc_brpl._counts.penalised import CountObjective
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._counts.priors import SearchedCounts
from pymc_brpl._numerics.optimisers import interpolation
from pymc_brpl._pymc_model.priors import WITHOUT, Priors
from pymc_brpl._search.landscapes import Landscape, along_variance, within_bounds
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._search.objective import Slice
from pymc_brpl._search.one_variance.line import Axis, Line
from pymc_brpl._search.profile import Profile, Restricted
from pymc_brpl._studies.parameters import Parameter

_ERRORS_OF_A_DIFFERENCE = 2.0  # a profile compares two heights, each with the surface's error
_MANY_CONTRASTS = 8  # from here on, it pays to tabulate the objective around its maxima
_FLOATS_PER_BAND = 200  # roughly, the memory that one contrast then needs
_LIMIT_ERROR = 1e-5  # of a limit at one tau2, relative to its distance from the estimate
_FLAT_TOLERANCE = 1e-4  # heights of the profile that differ by less count as equal
_ASYMPTOTIC_TAU2 = 1e5  # at this tau2, a study's likelihood is a spike or a step
# Over the scan's last twentyfold step in tau2, a profile that has a maximum rises by less than the
# first of these, and one that needs no further scan falls by more than the second.
_MAX_FINAL_RISE = 1e-2
_MIN_FINAL_FALL = 0.3
# An unbounded limit grows by more than this factor over the last twentyfold step in tau2: by 4.5
# if it follows tau, and by 1.12 if it follows log tau2.
_UNBOUNDED_GROWTH = 1.05
_POINTS_AT_ONCE = 16  # of a scan; a large design gets fewer, since each is then expensive
_NUMBERS_AT_ONCE = 20_000  # points times the size of the design
_PRIOR_RANGE_FACTOR = 1e6  # a prior may put the maximum this many times outside the data's range
_NEAR_ZERO = np.array([[1e-40], [1e-80]])  # a log-prior that rises between these is unbounded


class CountLine(Line):
    """The profile along tau2. If it has no maximum, this is the one up to the largest tau2."""

    objective: CountObjective
    most_distance = 1e4
    largest_variance = MAX_COUNT_TAU2
    block = 3.0

    def __init__(self, objective: CountObjective) -> None:
        assert objective.curve is not None
        surface = objective.surface
        least, most = objective.bounds
        self.error = _ERRORS_OF_A_DIFFERENCE * surface.error
        unit = objective.curve.unit / (_PRIOR_RANGE_FACTOR if objective.on_tau2 else 1.0)
        axis = Axis(unit, True, objective.bounds, (0.0, self.largest_variance))
        ceiling = max(_ceiling(surface), 20 * least)
        # Each study without a zero cell makes ℓ fall by ½ log ψ in the end, and the penalty rises
        # by less than that for p + 1 of them. With fewer, the profile may turn upwards anywhere,
        # until its slope in log ψ has settled.
        if objective.has_priors:
            ceiling = min(_PRIOR_RANGE_FACTOR * ceiling, self.largest_variance)
        is_short = np.sum(surface.observations.sides == 0) <= surface.design.shape[1]
        if is_short and ceiling < most:
            ceiling = max(ceiling, _ASYMPTOTIC_TAU2)
            before, last = objective.at(ceiling * np.array([[0.05], [1]])).value
            ceiling = ceiling if last < before - _MIN_FINAL_FALL else self.largest_variance
        super().__init__(objective, axis, (axis.u(least), axis.u(min(ceiling, most))))
        if min(max(ceiling, 2 * self.tau2), most) >= self.largest_variance:
            before, last = self._slice(self.largest_variance * np.array([0.05, 1])).value
            self.has_maximum = (
                last < self.maximum - _FLAT_TOLERANCE and last < before + _MAX_FINAL_RISE
            )

    @property
    def root(self) -> Array:
        return self.objective.surface.transform @ self.best.root

    def _further(self, u: float) -> float:
        """Stop with a piece of the curve, since each new piece is expensive."""
        assert self.objective.curve is not None
        return self._axis.u(
            self.objective.curve.end_of_piece(float(self._axis.tau2(np.array(u + 1))))
        )

    def _require_maximum(self, u: float, height: float) -> None:
        """A profile that rises for ever still serves for tests: see `has_maximum`."""
        prior = self.objective.on_tau2
        near, nearer = prior(self._axis.unit * _NEAR_ZERO) if prior else (0.0, 0.0)
        is_spike = nearer > near + _FLAT_TOLERANCE and not self.objective.bounds[0]
        if self.objective.has_priors and (is_spike or not np.isfinite(height)):
            raise _no_maximum()

    def _landscape(self, contrasts: Array, parameters: list[int], cut: float) -> Landscape:
        contrasts, bounds = within_bounds(self.objective, contrasts)
        assert self.objective.curve is not None
        found = along_variance(self, contrasts, cut, self._axis.bounds, self.objective.curve.unit)
        return found._replace(bounds=bounds)

    def _held_along(self, contrasts: Array, values: Array, part: Slice) -> Array:
        """Skip the points at which even the unrestricted maximum is below one that is known."""
        found = np.full((len(values), len(part.value)), -np.inf)
        (bounds,) = _peak_bounds(part.value[None])
        order = np.argsort(-bounds)
        step = int(
            np.clip(_NUMBERS_AT_ONCE // self.objective.surface.design.size, 1, _POINTS_AT_ONCE)
        )
        for points in np.split(order, range(step, len(order), step)):
            rows, at = np.nonzero(bounds[points] >= found.max(axis=1, keepdims=True))
            if len(rows):
                some = part.take(points[at])
                found[rows, points[at]] = self.objective.held(some, contrasts[rows], values[rows])
        return found

    def _contrast_limits(self, contrasts: Array, cut: float, *added: Array) -> Array:
        """Take the limits of many contrasts from a `Band`, and search for those that it lacks."""
        found = np.full((len(contrasts), 3), np.nan)
        (low, high), *others = self._pieces(cut)
        if len(contrasts) >= _MANY_CONTRASTS and not others and not self._is_open(high):
            limits = functools.partial(self._band_limits, cut, low, high, bool(added))
            found = in_chunks(limits, _FLOATS_PER_BAND, contrasts)
        if len(rows := np.flatnonzero(np.isnan(found).any(axis=1))):
            found[rows] = super()._contrast_limits(contrasts[rows], cut, *(a[rows] for a in added))
        return found

    def _band_limits(
        self, cut: float, low: float, high: float, is_new: bool, contrasts: Array
    ) -> Array:
        angles, to_u = self._angles(low, high)

        def along(angles: Array) -> tuple[Slice, Array]:
            part = self._slice_at(to_u(angles))
            return part, cut - self.ratio(part.value)

        band = Band(self.objective, along, np.vstack([-contrasts, contrasts]), is_new)
        values = np.fmax(band(angles), -np.inf)
        found = np.full(len(values), np.nan)
        if (is_known := np.isfinite(values).all(axis=1)).any():
            noise = np.zeros(len(values))
            noise[is_known] = self._noise(values[is_known])
            found[is_known] = interpolation.maxima(band, angles, values, noise)[1][is_known]
        lower, upper = found.reshape(2, -1)
        return np.column_stack([-lower, upper, np.zeros(len(lower))])

    def _noise(self, limits: Array) -> Array:
        """Give the error of each row of limits along tau2."""
        return (_LIMIT_ERROR + self.error) * np.ptp(limits, axis=1)

    def _reach(
        self, cut: float, low: float, high: float, contrasts: Array, added: Array | None
    ) -> Array:
        both = np.vstack([-contrasts, contrasts])
        angles, to_u = self._angles(low, high)
        found = np.full(len(both), np.inf)

        def at(rows: np.ndarray, u: Array) -> Array:
            part = self._slice_at(u)
            room = cut - self.ratio(part.value)
            return self.objective.farthest(part, both[rows], room, added is not None)

        rows = np.arange(len(both))
        if self._is_open(high) and high - self.block > low:
            # A limit that still grows at the largest tau2 is infinite, and needs no scan.
            u = np.tile([high - self.block, high], len(rows))
            before, last = at(rows.repeat(2), u).reshape(-1, 2).T - both @ self.beta
            if not len(rows := rows[~((before > 0) & (last > _UNBOUNDED_GROWTH * before))]):
                return found
        values = at(rows.repeat(len(angles)), np.tile(to_u(angles), len(rows)))
        values = values.reshape(len(rows), -1)
        pairs = interpolation.Paired(lambda some, angles: at(rows[some], to_u(angles)))
        is_hopeful = _peak_bounds(values) >= values.max(axis=1, keepdims=True)
        hopeful = np.where(is_hopeful, values, -np.inf)
        found[rows] = interpolation.maxima(pairs, angles, hopeful, self._noise(values))[1]
        if self._is_open(high):  # with zero cells, one limit may stay finite as tau2 grows
            earlier = values[:, to_u(angles) < high - self.block].max(axis=1, initial=-np.inf)
            found[rows[values[:, -1] > earlier]] = np.inf
        return found


def _peak_bounds(values: Array) -> Array:
    """Bound any peak beside each point of a grid, by the value there plus the second difference."""
    with np.errstate(invalid="ignore"):  # a prior may rule out an end of the grid
        bounds = values + np.abs(np.diff(np.pad(values, ((0, 0), (1, 1)), "edge"), 2))
    return np.fmax(bounds, values)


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

    def __init__(self, objective: CountObjective, parameters: int) -> None:
        super().__init__(objective)
        self.error = _ERRORS_OF_A_DIFFERENCE * objective.surface.error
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
        found = np.full(len(both), np.nan)
        if len(contrasts) >= _MANY_CONTRASTS:
            (rises,) = self.objective.nearby_rises(self._only, both, np.array([cut]), is_new)
            found = both @ self._only.beta[0] + rises

        def search(contrasts: Array) -> Array:
            part = self._only.take(np.zeros(len(contrasts), dtype=int))
            return self.objective.farthest(part, contrasts, np.full(len(contrasts), cut), is_new)

        if (is_left := np.isnan(found)).any():
            found[is_left] = in_chunks(search, self._only.root.size, both[is_left])
        return found.reshape(2, -1).T * [-1, 1]

    def prediction_limits(self, contrasts: Array, added: Array, cut: float) -> Array:
        return self._ends(contrasts, cut, True)

    def _limits(self, contrasts: Array, cut: float, parameters: list[int]) -> Array:
        ends = self._ends(contrasts, cut, False) if len(contrasts) else np.empty((0, 2))
        return np.pad(np.vstack([ends, *[[0.0, np.inf]] * len(parameters)]), ((0, 0), (0, 1)))


def _no_maximum() -> ValueError:
    return ValueError(
        "The model's logp has no finite maximum in the effects' variance. A prior whose density is "
        "infinite at 0 does this, and so does one with a heavy tail where few studies are free of "
        f"zero cells. Change the prior, or {WITHOUT}"
    )


def search(
    surface: Surface,
    fixed_tau2: float | None,
    parameters: tuple[Parameter, ...],
    priors: Priors | None = None,
) -> CountLine | CountPoint:
    """Find the maximum. Where the median penalty leaves tau2 without one, it is taken as 0."""

    def objective(tau2: float | None) -> CountObjective:
        if priors is None or priors.on_coefficients is None:
            return CountObjective(surface, tau2, parameters, priors)
        return SearchedCounts(surface, tau2, parameters, priors)

    studies, p = surface.design.shape
    on_tau2 = bool(parameters) and priors is not None and priors.on_parameters is not None
    if parameters and (studies > p or on_tau2):
        line = CountLine(objective(None))
        if on_tau2 and not line.has_maximum:
            raise _no_maximum()
        if line.has_maximum or surface.penalty != "median":
            return line
    return CountPoint(objective(fixed_tau2 or 0.0), len(parameters))
