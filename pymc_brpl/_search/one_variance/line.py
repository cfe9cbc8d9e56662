"""The search of independent studies with one variance parameter, along that one axis.

It runs in u = log(1 + tau2 / smallest variance). On that scale the objective has no feature much
narrower than 1, so a grid with a fixed step shows every maximum.
"""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._numerics.optimisers import interpolation
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._search.objective import Objective, Slice
from pymc_brpl._search.profile import Profile, Restricted

GRID_STEP = 0.25
_MAX_U = 320.0  # beyond this, squared weights underflow
_RELATIVE_ROUNDING = 1e-14  # the rounding error of the objective
_BOUNDARY_ERROR = 1e-8  # the greatest error of quadrature near tau2 = 0
_FLOATS_PER_CONTRAST = 8_000  # roughly, the memory that the search for one contrast needs


@dataclass(frozen=True)
class Axis:
    """The map between tau2 and u."""

    unit: float
    has_zero: bool  # without known variances, tau2 = 0 is infinitely far away
    bounds: tuple[float, float]  # of tau2 in the model
    extremes: tuple[float, float] = (1e-150, 1e150)  # of tau2 in floating point

    def tau2(self, u: Array) -> Array:
        """Convert from u."""
        return np.clip(self.unit * (np.expm1(u) if self.has_zero else np.exp(u)), *self.bounds)

    def u(self, tau2: float) -> float:
        """Convert to u, clipped to the range that floating point can handle."""
        with np.errstate(divide="ignore"):
            u = np.log1p(tau2 / self.unit) if self.has_zero else np.log(tau2 / self.unit)
            reach = np.log(self.extremes) - np.log(self.unit)
        return float(np.clip(u, max(reach[0], -_MAX_U), min(reach[1], _MAX_U)))


class Line(Profile):
    """The profile along tau2, under any likelihood."""

    block = 6.0  # how far the grid grows at a time

    def __init__(self, objective: Objective, axis: Axis, span: tuple[float, float]) -> None:
        """`span` is a range of u that holds every maximum."""
        super().__init__(objective)
        self._axis = axis
        self._span = span
        self._ends = axis.u(axis.bounds[0]), axis.u(axis.bounds[1])
        self._blocks: dict[tuple[float, float], tuple[Array, Slice]] = {}
        self._found: dict[float, Array] = {}
        self._find_maximum()

    @property
    def tau2(self) -> float:
        """The estimate."""
        return float(self.natural[0])

    def _slice(self, tau2: Array) -> Slice:
        return self.objective.at(tau2[:, None])

    def _slice_at(self, u: Array) -> Slice:
        """Evaluate at points that may repeat."""
        points, where = np.unique(u, return_inverse=True)
        return self._slice(self._axis.tau2(points)).take(where)

    def _along(self, f: Callable[[Slice], Array]) -> interpolation.Functions:
        return lambda u: f(self._slice(self._axis.tau2(u)))

    def _block(self, low: float, high: float) -> tuple[Array, Slice]:
        if (low, high) not in self._blocks:
            u = np.linspace(low, high, max(int(np.ceil((high - low) / GRID_STEP)), 4) + 1)
            self._blocks[low, high] = u, self._slice(self._axis.tau2(u))
        return self._blocks[low, high]

    def _further(self, u: float) -> float:
        """Give the end of the block by which a grid that ends at u grows upwards."""
        return u + self.block

    def _scan(self, f: Callable[[Slice], Array], floor: float | None = None) -> tuple[Array, Array]:
        """Evaluate functions that never exceed the profile, on a grid that is wide enough.

        The grid grows until the profile is falling at both ends, and is below `floor` there (by
        default, below the best value of every function).
        """
        grid, part = self._block(*self._span)
        profile = part.value
        values = f(part)
        while True:
            level = values.max(axis=1).min() if floor is None else floor
            if grid[-1] < self._ends[1] and not _falling(profile[-2], profile[-1], level):
                u, part = self._block(grid[-1], min(self._further(grid[-1]), self._ends[1]))
                grid = np.append(grid, u[1:])
                profile = np.append(profile, part.value[1:])
                values = np.hstack([values, f(part)[:, 1:]])
            elif grid[0] > self._ends[0] and not _falling(profile[1], profile[0], level):
                u, part = self._block(max(grid[0] - self.block, self._ends[0]), grid[0])
                grid = np.append(u[:-1], grid)
                profile = np.append(part.value[:-1], profile)
                values = np.hstack([f(part)[:, :-1], values])
            else:
                return grid, values

    def _is_open(self, u: float) -> bool:
        """Say whether u is at a numerical limit of the axis, rather than a bound of the model."""
        low, high = self._axis.bounds
        at_top = u >= self._ends[1] and high == np.inf
        return at_top or (u <= self._ends[0] and low == 0 and not self._axis.has_zero)

    def _find_maximum(self) -> None:
        grid, values = self._scan(_profile_values)
        profile = self._along(_profile_values)
        _, self._peaks, self._heights = interpolation.peaks(profile, grid, values, self.error)
        height = self._heights.max(initial=-np.inf)
        u = self._peaks[self._heights.argmax()] if len(self._peaks) else np.nan
        self._require_maximum(u, height)
        rounding = _RELATIVE_ROUNDING * (1 + abs(height)) + min(self.error, _BOUNDARY_ERROR)
        if grid[0] == self._ends[0] and values[0, 0] >= height - rounding:
            u = grid[0]  # no better than the boundary, to within rounding
        self.best = self._slice(self._axis.tau2(np.array([u]))).take(np.array(0))
        self.theta = self.natural
        self._heights = np.append(self._heights, self.maximum)
        self._peaks = np.append(self._peaks, u)

    @abstractmethod
    def _require_maximum(self, u: float, height: float) -> None:
        """Raise an error if the highest point that was found is not a finite maximum."""

    def _pieces(self, cut: float) -> Array:
        """Give the ranges of u whose likelihood-ratio statistic is at most `cut`, one in a row."""
        if cut not in self._found:
            self._found[cut] = self._find_pieces(self.maximum - cut / 2)
        return self._found[cut]

    def _find_pieces(self, floor: float) -> Array:
        grid, values = self._scan(_profile_values, floor)
        grid, first = np.unique(np.append(self._peaks, grid), return_index=True)
        inside = (
            np.append(self._heights + _RELATIVE_ROUNDING * abs(floor), values[0])[first] >= floor
        )
        (steps,) = np.nonzero(inside[1:] != inside[:-1])
        rising = inside[steps + 1]
        margin = self._along(lambda part: part.value[None] - floor)
        ends = interpolation.crossings(
            margin, grid[steps + rising], grid[steps + ~rising], self.error
        )
        return np.concatenate([grid[:1][inside[:1]], ends, grid[-1:][inside[-1:]]]).reshape(-1, 2)

    def tau2_ratio(self, tau2: Array) -> Array:
        """Give the likelihood-ratio statistic at values of tau2."""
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
            rows.append(self._contrast_limits(contrasts, cut))
        return np.vstack(rows + [self._tau2_limits(cut) for _ in parameters])

    def _tau2_limits(self, cut: float) -> Array:
        pieces = self._pieces(cut)
        low, high = self._axis.tau2(pieces[[0, -1], [0, 1]])
        return np.array([[low, np.inf if self._is_open(pieces[-1, 1]) else high, len(pieces) > 1]])

    def _contrast_limits(self, contrasts: Array, cut: float, *added: Array) -> Array:
        extremes = functools.partial(self._extremes, cut, self._pieces(cut))
        return in_chunks(extremes, _FLOATS_PER_CONTRAST, contrasts, *added)

    def prediction_limits(self, contrasts: Array, added: Array, cut: float) -> Array:
        return self._contrast_limits(contrasts, cut, added)[:, :2]

    def _extremes(
        self, cut: float, pieces: Array, contrasts: Array, added: Array | None = None
    ) -> Array:
        """Take the extremes, over each range of tau2, of the limits at one value of tau2."""
        found = np.array([self._reach(cut, low, high, contrasts, added) for low, high in pieces])
        lower, upper = -found[:, : len(contrasts)], found[:, len(contrasts) :]
        # Each range of tau2 gives an interval; the set is split if these leave a gap.
        split = (np.sort(lower, axis=0)[1:] > np.sort(upper, axis=0)[:-1]).any(axis=0)
        return np.column_stack([lower.min(axis=0), upper.max(axis=0), split])

    @abstractmethod
    def _reach(
        self, cut: float, low: float, high: float, contrasts: Array, added: Array | None
    ) -> Array:
        """Give the greatest value of minus each contrast, and then of each, in a range of u."""

    @staticmethod
    def _angles(low: float, high: float) -> tuple[Array, Callable[[Array], Array]]:
        """Give a grid of angles for a range of u, and the map from them to u.

        A limit goes as a square root at the ends of the range, but is smooth in this angle.
        """
        angles = np.linspace(0, np.pi / 2, 17 + int(1.6 * (high - low) / GRID_STEP))
        return angles, lambda angle: low + (high - low) * np.sin(angle) ** 2

    def _held_along(self, contrasts: Array, values: Array, part: Slice) -> Array:
        """Give a row of restricted maxima for each hypothesis; -inf may stand for a low one."""
        return self.objective.held(part, contrasts[:, None], values[:, None])

    def hold(self, contrasts: Array, values: Array, fixed: Array | None = None) -> Restricted:
        if fixed is not None and not np.isnan(fixed).all():
            held = self.objective.held
            at = self.objective.quadratic_at if contrasts.shape[1] else self.objective.at
            ratio = self._at_fixed_tau2(lambda tau2: held(at(tau2), contrasts, values), fixed[:, 0])
            return Restricted(ratio, fixed)

        def search(contrasts: Array, values: Array) -> Array:
            f = functools.partial(self._held_along, contrasts, values)

            def pairs(rows: np.ndarray, u: Array) -> Array:
                return self.objective.held(self._slice_at(u), contrasts[rows], values[rows])

            u, height = interpolation.maxima(
                interpolation.Paired(pairs), *self._scan(f), self.error
            )
            return np.column_stack([self.ratio(height), self._axis.tau2(u)])

        both = in_chunks(search, _FLOATS_PER_CONTRAST, contrasts, values)
        return Restricted(both[:, 0], both[:, 1:])


def _profile_values(part: Slice) -> Array:
    return part.value[None]


def _falling(inner: float, outer: float, level: float) -> bool:
    return outer <= inner and outer < level
