"""The search of independent studies with one variance parameter, along that one axis.

It runs in u = log(1 + tau2 / smallest variance). On that scale the objective has no feature much
narrower than 1, so a grid with a fixed step shows every maximum.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_brpl import _checks
from pymc_brpl._checks import Array
from pymc_brpl._search import interpolation
from pymc_brpl._search.landscapes import (
    Landscape,
    Sections,
    along_variance,
    sections_of,
    within_bounds,
)
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._search.objective import Objective, Slice
from pymc_brpl._search.profile import Profile, Restricted
from pymc_brpl._search.secant import find_limits

_STEP = 0.25
_BLOCK = 6.0  # how far the grid grows at a time
_FARTHEST = 320.0  # beyond this, squared weights underflow
_EXTREMES = 1e-150, 1e150  # of tau2 in the user's units, for the same reason
_ROUNDING = 1e-14  # of the objective, relatively
_RATIO_ERROR = 1e-8  # what the search over coefficients with priors leaves
_PRIOR_REACH = 14.0  # a prior can put a maximum this far outside the range of the data
_CONTRAST_COST = 8_000  # floats that the search for one contrast holds, roughly


@dataclass(frozen=True)
class _Axis:
    unit: float
    has_zero: bool  # without known variances, tau2 = 0 is infinitely far away
    bounds: tuple[float, float]

    def tau2(self, u: Array) -> Array:
        return np.clip(self.unit * (np.expm1(u) if self.has_zero else np.exp(u)), *self.bounds)

    def u(self, tau2: float) -> float:
        with np.errstate(divide="ignore"):
            u = np.log1p(tau2 / self.unit) if self.has_zero else np.log(tau2 / self.unit)
        reach = np.log(_EXTREMES) - np.log(self.unit)
        return float(np.clip(u, max(reach[0], -_FARTHEST), min(reach[1], _FARTHEST)))


class Line(Profile):
    """The profile along tau2."""

    most_variance, most_distance = _checks.MAX_STANDARDISED**2, 1e100

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        squares, bounds = self.squares, tuple(objective.bounds[:, 0])
        reach = _PRIOR_REACH if objective.has_priors else 0.0
        has_zero = bool(squares.variance.any())
        self._axis = _Axis(squares.unit * np.exp(-reach * has_zero), has_zero, bounds)
        self._ends = self._axis.u(bounds[0]), self._axis.u(bounds[1])
        self._blocks: dict[tuple[float, float], tuple[Array, Slice]] = {}
        self._found: dict[float, Array] = {}

        # Above this value the adjusted score is negative: see "The search" in docs/method.md.
        loading = np.broadcast_to(squares.loading, squares.effect.shape)
        mean_square = squares.effect @ squares.effect / np.subtract(*squares.design.shape)
        total = mean_square + squares.variance.max()
        ceiling = 10 * squares.unit * total / loading[loading > 0].min()
        high = min(self._ends[1], max(self._ends[0] + _BLOCK, self._axis.u(ceiling) + reach))
        self._span = max(self._ends[0], min(-4 - reach, high - _BLOCK)), high
        self._find_maximum()

    @property
    def tau2(self) -> float:
        """The estimate."""
        return float(self.natural[0])

    def variance_unit(self, error: float) -> float:
        return self.squares.unit

    def _slice(self, tau2: Array) -> Slice:
        return self.objective.at(tau2[:, None])

    def _along(self, f: Callable[[Slice], Array]) -> interpolation.Functions:
        return lambda u: f(self._slice(self._axis.tau2(u)))

    def _block(self, low: float, high: float) -> tuple[Array, Slice]:
        if (low, high) not in self._blocks:
            u = np.linspace(low, high, max(int(np.ceil((high - low) / _STEP)), 4) + 1)
            self._blocks[low, high] = u, self._slice(self._axis.tau2(u))
        return self._blocks[low, high]

    def _scan(self, f: Callable[[Slice], Array], floor: float | None = None) -> tuple[Array, Array]:
        """Evaluate functions that never exceed the profile, on a grid that is wide enough.

        The grid grows until the profile is falling at both ends, and is below `floor` there (by
        default, below the best value of every function).
        """
        grid, part = self._block(*self._span)
        profile, values = part.value, f(part)
        while True:
            level = values.max(axis=1).min() if floor is None else floor
            if grid[-1] < self._ends[1] and not _falling(profile[-2], profile[-1], level):
                u, part = self._block(grid[-1], min(grid[-1] + _BLOCK, self._ends[1]))
                grid, profile = np.append(grid, u[1:]), np.append(profile, part.value[1:])
                values = np.hstack([values, f(part)[:, 1:]])
            elif grid[0] > self._ends[0] and not _falling(profile[1], profile[0], level):
                u, part = self._block(max(grid[0] - _BLOCK, self._ends[0]), grid[0])
                grid, profile = np.append(u[:-1], grid), np.append(part.value[:-1], profile)
                values = np.hstack([f(part)[:, :-1], values])
            else:
                return grid, values

    def _is_open(self, u: float) -> bool:
        """Say whether u is as far as arithmetic goes, which is not a bound of the model's."""
        low, high = self._axis.bounds
        at_top = u >= self._ends[1] and high == np.inf
        return at_top or (u <= self._ends[0] and low == 0 and not self._axis.has_zero)

    def _find_maximum(self) -> None:
        grid, values = self._scan(_profile_values)
        profile = self._along(_profile_values)
        _, self._peaks, self._heights = interpolation.peaks(profile, grid, values)
        height = self._heights.max(initial=-np.inf)
        u = self._peaks[self._heights.argmax()] if len(self._peaks) else np.nan
        spikes = self.objective.spikes(np.array([self.squares.unit]), [not self._axis.has_zero])
        if not np.isfinite(height) or self._is_open(u) or spikes:
            raise self._no_maximum(self.objective.parameters[0].name)
        if grid[0] == self._ends[0] and values[0, 0] >= height - _ROUNDING * (1 + abs(height)):
            u = grid[0]  # no better than the boundary, to within rounding
        self.best = self._slice(self._axis.tau2(np.array([u]))).take(np.array(0))
        self.theta = self.natural
        self._heights = np.append(self._heights, self.maximum)
        self._peaks = np.append(self._peaks, u)

    def _pieces(self, cut: float) -> Array:
        """Give the ranges of u in which the ratio is at most `cut`, one in each row."""
        if cut not in self._found:
            self._found[cut] = self._find_pieces(self.maximum - cut / 2)
        return self._found[cut]

    def _find_pieces(self, floor: float) -> Array:
        grid, values = self._scan(_profile_values, floor)
        grid, first = np.unique(np.append(self._peaks, grid), return_index=True)
        inside = np.append(self._heights + _ROUNDING * abs(floor), values[0])[first] >= floor
        (steps,) = np.nonzero(inside[1:] != inside[:-1])
        rising = inside[steps + 1]
        margin = self._along(lambda part: part.value[None] - floor)
        ends = interpolation.crossings(margin, grid[steps + rising], grid[steps + ~rising])
        return np.concatenate([grid[:1][inside[:1]], ends, grid[-1:][inside[-1:]]]).reshape(-1, 2)

    def tau2_ratio(self, tau2: Array) -> Array:
        """Give the ratio statistic at values of tau2."""
        return self._at_fixed_tau2(lambda natural: self.objective.at(natural).value, tau2)

    def _at_fixed_tau2(self, f: Callable[[Array], Array], tau2: Array) -> Array:
        low, high = self._axis.bounds
        possible = (tau2 >= low) & (tau2 <= high) & ((tau2 > 0) | self._axis.has_zero)
        farthest = self._axis.tau2(np.array(self._ends))
        values = f(np.clip(np.where(possible, tau2, self.tau2), *farthest)[:, None])
        return np.where(possible & np.isfinite(tau2), self.ratio(values), np.inf)

    def _limits(self, contrasts: Array, cut: float, parameters: list[int]) -> Array:
        rows = [np.empty((0, 3))]
        if len(contrasts):
            find = self._contrast_limits if self.objective.is_quadratic else self._walk
            rows.append(find(contrasts, cut))
        return np.vstack(rows + [self._tau2_limits(cut) for _ in parameters])

    def _tau2_limits(self, cut: float) -> Array:
        pieces = self._pieces(cut)
        low, high = self._axis.tau2(pieces[[0, -1], [0, 1]])
        return np.array([[low, np.inf if self._is_open(pieces[-1, 1]) else high, len(pieces) > 1]])

    def _walk(self, contrasts: Array, cut: float) -> Array:
        """Find limits where the objective is not quadratic, by walking out until the cut."""
        known = contrasts @ self._accepted(cut).T
        least, most = known.min(axis=1), known.max(axis=1)
        se = np.linalg.norm(contrasts @ self.root, axis=1)
        both = np.vstack([-contrasts, contrasts])
        edge = self.objective.greatest(both)

        def ratio(values: Array, rows: np.ndarray) -> Array:
            return self.hold(both[rows, None], values[:, None]).ratio

        start, step = np.append(-least, most), np.tile(se, 2)
        ends, (rows,) = start.copy(), np.nonzero(step)
        walks = start[rows], ratio(start[rows], rows), step[rows] * np.sqrt(cut), edge[rows]
        ends[rows] = find_limits(lambda values, at: ratio(values, rows[at]), cut, *walks)
        split = np.zeros(len(contrasts), dtype=bool)
        for j in np.flatnonzero(most - least > 0.1 * se):
            between = np.linspace(least[j], most[j], 9)[1:-1]
            split[j] = np.any(self.hold_each(contrasts[j], between).ratio > cut + _RATIO_ERROR)
        return np.column_stack([-ends[: len(contrasts)], ends[len(contrasts) :], split])

    def _accepted(self, cut: float) -> Array:
        """Give some coefficients whose ratio is within `cut`, from every piece of that set."""
        grid = np.concatenate([np.linspace(low, high, 17) for low, high in self._pieces(cut)])
        part = self._slice(self._axis.tau2(grid))
        return np.vstack([self.beta, part.beta[self.ratio(part.value) < cut]])

    def _contrast_limits(self, contrasts: Array, cut: float, *added: Array) -> Array:
        extremes = functools.partial(self._extremes, cut, self._pieces(cut))
        return in_chunks(extremes, _CONTRAST_COST, contrasts, *added)

    def prediction_limits(self, contrasts: Array, added: Array, cut: float) -> Array:
        return self._contrast_limits(contrasts, cut, added)[:, :2]

    def _extremes(
        self, cut: float, pieces: Array, contrasts: Array, added: Array | None = None
    ) -> Array:
        """Take the extremes of estimate ± se * sqrt(cut - ratio) over each range of tau2."""

        def reach(part: Slice) -> Array:
            room = cut - self.ratio(part.value)
            centre, half = self.objective.limit_parts(part, contrasts, room, added)
            return np.vstack([half - centre, half + centre])

        extremes = []
        for low, high in pieces:
            # As a function of this angle, the square root is smooth up to the ends of the range.
            def f(angle: Array, low: float = low, high: float = high) -> Array:
                return self._along(reach)(low + (high - low) * np.sin(angle) ** 2)

            angles = np.linspace(0, np.pi / 2, 17 + int(1.6 * (high - low) / _STEP))
            extremes.append(interpolation.maxima(f, angles, f(angles))[1].reshape(2, -1))
        lower, upper = -np.array(extremes)[:, 0], np.array(extremes)[:, 1]
        # Each range of tau2 gives an interval; the set is split if these leave a gap.
        split = (np.sort(lower, axis=0)[1:] > np.sort(upper, axis=0)[:-1]).any(axis=0)
        origin = contrasts @ self.squares.origin
        beyond = np.inf if self._is_open(pieces[-1, 1]) else 0.0
        ends = origin + lower.min(axis=0) - beyond, origin + upper.max(axis=0) + beyond
        return np.column_stack([*ends, split])

    def _landscape(self, contrasts: Array, parameters: list[int], cut: float) -> Landscape:
        contrasts, bounds = within_bounds(self.objective, contrasts)
        general = along_variance(self, contrasts, cut, self._axis.bounds)
        if not self.objective.is_quadratic:
            return general._replace(bounds=bounds)

        def sections(x: Array) -> Sections:
            tau2 = general.sections(x).natural[:, 0]
            least = self._axis.tau2(np.array(self._ends[0]))
            return sections_of(self, self._slice(np.maximum(tau2, least)), contrasts)

        return general._replace(sections=sections, held=None)

    def hold(self, contrasts: Array, values: Array, fixed: Array | None = None) -> Restricted:
        if fixed is not None and not np.isnan(fixed).all():
            held = self.objective.held
            at = self.objective.quadratic_at if contrasts.shape[1] else self.objective.at
            ratio = self._at_fixed_tau2(lambda tau2: held(at(tau2), contrasts, values), fixed[:, 0])
            return Restricted(ratio, fixed)

        def search(contrasts: Array, values: Array) -> Array:
            def f(part: Slice) -> Array:
                return self.objective.held(part, contrasts[:, None], values[:, None])

            u, height = interpolation.maxima(self._along(f), *self._scan(f))
            return np.column_stack([self.ratio(height), self._axis.tau2(u)])

        both = in_chunks(search, _CONTRAST_COST, contrasts, values)
        return Restricted(both[:, 0], both[:, 1:])


def _profile_values(part: Slice) -> Array:
    return part.value[None]


def _falling(inner: float, outer: float, level: float) -> bool:
    return outer <= inner and outer < level
