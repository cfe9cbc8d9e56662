"""The profile of the objective along tau2, from which every estimate, interval and test follows.

For fixed tau2 and flat priors on the coefficients the logp is quadratic in them, so their maximum
is the weighted least-squares fit and holding some of them fixed subtracts a known square. All
searches are therefore in one variable, u = log(1 + tau2 / smallest variance). On that scale the
objective has no feature much narrower than 1, so a grid with a fixed step shows every maximum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_brpl._checks import Array, Mask
from pymc_brpl._search import brackets
from pymc_brpl._search.least_squares import LeastSquares, in_chunks
from pymc_brpl._search.objective import Objective

_STEP = 0.25
_BLOCK = 6.0  # how far the grid grows at a time
_FARTHEST = 320.0  # beyond this, squared weights underflow
_PRIOR_REACH = 14.0  # a prior can put a maximum this far outside the range of the data
_CONTRAST_COST = 8_000  # floats that the search for one contrast holds, roughly


class Slice(NamedTuple):
    """The best coefficients at each of several values of tau2."""

    tau2: Array
    value: Array
    gamma: Array
    root: Array


class Restricted(NamedTuple):
    """Fits under null hypotheses: their ratio statistics and their estimates of tau2."""

    ratio: Array
    tau2: Array


class Limits(NamedTuple):
    """The hulls of confidence sets, and which of the sets are in pieces."""

    lower: Array
    upper: Array
    split: Mask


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
        reach = np.log([1e-150, 1e150]) - np.log(self.unit)
        return float(np.clip(u, max(reach[0], -_FARTHEST), min(reach[1], _FARTHEST)))


class Profile:
    """The global maximum of an objective that is quadratic in the coefficients, and its ratios."""

    def __init__(
        self,
        squares: LeastSquares,
        objective: Objective,
        bounds: tuple[float, float] = (0.0, np.inf),
        has_priors: bool = False,
    ) -> None:
        self.squares, self._objective = squares, objective
        reach = _PRIOR_REACH if has_priors else 0.0
        has_zero = bool(squares.variance.any())
        self._axis = _Axis(squares.unit * np.exp(-reach * has_zero), has_zero, bounds)
        self._ends = self._axis.u(bounds[0]), self._axis.u(bounds[1])
        self._blocks: dict[tuple[float, float], tuple[Array, Slice]] = {}

        # Above this value the adjusted score is negative: see "The search" in docs/method.md.
        loading = np.broadcast_to(squares.loading, squares.effect.shape)
        spread = squares.effect @ squares.effect / np.subtract(*squares.design.shape)
        ceiling = 10 * squares.unit * (spread + squares.variance.max()) / loading[loading > 0].min()
        high = min(self._ends[1], max(self._ends[0] + _BLOCK, self._axis.u(ceiling) + reach))
        self._span = max(self._ends[0], min(-4 - reach, high - _BLOCK)), high
        self._find_maximum()

    def _slice(self, tau2: Array) -> Slice:
        gamma, root = self.squares.solve(tau2)
        value = self._objective(gamma, tau2)
        return Slice(tau2, np.where(np.isnan(value), -np.inf, value), gamma, root)

    def _beta(self, gamma: Array) -> Array:
        return self.squares.beta(gamma)

    def _along(self, f: Callable[[Slice], Array]) -> brackets.Functions:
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
        _, self._peaks, self._heights = brackets.peaks(self._along(_profile_values), grid, values)
        height = self._heights.max(initial=-np.inf)
        u = self._peaks[self._heights.argmax()] if len(self._peaks) else np.nan
        if (
            not np.isfinite(height)
            or self._is_open(u)
            or (values[0, 0] == -np.inf and self._spike())
        ):
            raise ValueError(
                "The model's logp has no finite maximum in the variance parameter. Check its "
                "prior, and that more studies than coefficients carry the between-study variance."
            )
        if grid[0] == self._ends[0] and values[0, 0] >= height - 1e-14 * (1 + abs(height)):
            u = grid[0]  # no better than the boundary, to within rounding
        best = self._slice(self._axis.tau2(np.array([u])))
        self.tau2, self.maximum = float(best.tau2[0]), float(best.value[0])
        self.beta = self._beta(best.gamma)[0]
        self._heights = np.append(self._heights, self.maximum)
        self._peaks = np.append(self._peaks, u)

    def _spike(self) -> bool:
        """Say whether a prior's density grows without bound as tau2 falls to 0."""
        near, nearer = self._slice(self.squares.unit * np.array([1e-40, 1e-80])).value
        return self._axis.has_zero and self._axis.bounds[0] == 0 and nearer > near + 1e-6

    def _ratio(self, values: Array) -> Array:
        return np.maximum(2 * (self.maximum - values), 0.0)

    def _pieces(self, cut: float) -> Array:
        """Give the ranges of u in which the ratio is at most `cut`, one in each row."""
        floor = self.maximum - cut / 2
        grid, values = self._scan(_profile_values, floor)
        grid, first = np.unique(np.append(self._peaks, grid), return_index=True)
        inside = np.append(self._heights + 1e-14 * abs(floor), values[0])[first] >= floor
        (steps,) = np.nonzero(inside[1:] != inside[:-1])
        rising = inside[steps + 1]
        margin = self._along(lambda part: part.value[None] - floor)
        ends = brackets.crossings(margin, grid[steps + rising], grid[steps + ~rising])
        return np.concatenate([grid[:1][inside[:1]], ends, grid[-1:][inside[-1:]]]).reshape(-1, 2)

    def tau2_ratio(self, tau2: Array) -> Array:
        """Give the ratio statistic at values of tau2."""
        return self._at_fixed_tau2(_profile_values, tau2)[0]

    def _at_fixed_tau2(self, f: Callable[[Slice], Array], tau2: Array) -> Array:
        low, high = self._axis.bounds
        possible = (tau2 >= low) & (tau2 <= high) & ((tau2 > 0) | self._axis.has_zero)
        farthest = self._axis.tau2(np.array(self._ends))
        values = f(self._slice(np.clip(np.where(possible, tau2, self.tau2), *farthest)))
        return np.where(possible & np.isfinite(tau2), self._ratio(values), np.inf)

    def limits(self, contrasts: Array, cut: float) -> Limits:
        """Give confidence limits for each row of contrasts @ beta, and lastly for tau2."""
        pieces = self._pieces(cut)
        low, high = self._axis.tau2(pieces[[0, -1], [0, 1]])
        if self._is_open(pieces[-1, 1]):
            high = np.inf
        rows = np.array([[low, high, len(pieces) > 1]])
        if len(contrasts):
            ends = in_chunks(
                lambda c: self._contrast_limits(c, cut, pieces), _CONTRAST_COST, contrasts
            )
            rows = np.vstack([ends, rows])
        return Limits(rows[:, 0], rows[:, 1], rows[:, 2] > 0)

    def _contrast_limits(self, contrasts: Array, cut: float, pieces: Array) -> Array:
        """Take the extremes of estimate ± se * sqrt(cut - ratio) over each range of tau2."""
        directions = contrasts @ self.squares.transform

        def reach(part: Slice) -> Array:
            centre = directions @ part.gamma.T
            room = np.sqrt(np.maximum(cut - self._ratio(part.value), 0))
            half = np.linalg.norm(directions @ part.root, axis=2).T * room
            return np.vstack([half - centre, half + centre])

        extremes = []
        for low, high in pieces:
            # As a function of this angle, the square root is smooth up to the ends of the range.
            def f(angle: Array, low: float = low, high: float = high) -> Array:
                return self._along(reach)(low + (high - low) * np.sin(angle) ** 2)

            angles = np.linspace(0, np.pi / 2, 17 + int(1.6 * (high - low) / _STEP))
            extremes.append(brackets.maxima(f, angles, f(angles))[1].reshape(2, -1))
        lower, upper = -np.array(extremes)[:, 0], np.array(extremes)[:, 1]
        # Each range of tau2 gives an interval; the set is split if these leave a gap.
        split = (np.sort(lower, axis=0)[1:] > np.sort(upper, axis=0)[:-1]).any(axis=0)
        origin = contrasts @ self.squares.origin
        beyond = np.inf if self._is_open(pieces[-1, 1]) else 0.0
        ends = origin + lower.min(axis=0) - beyond, origin + upper.max(axis=0) + beyond
        return np.column_stack([*ends, split])

    def hold(self, contrasts: Array, values: Array, tau2: float | None = None) -> Restricted:
        """Fit under m hypotheses contrasts[i] @ beta = values[i], each of q equations."""

        def search(contrasts: Array, values: Array) -> Array:
            f = self._held(contrasts, values)
            if tau2 is not None:
                ratio = self._at_fixed_tau2(f, np.array([tau2]))[:, 0]
                return np.column_stack([ratio, np.full_like(ratio, tau2)])
            u, height = brackets.maxima(self._along(f), *self._scan(f))
            return np.column_stack([self._ratio(height), self._axis.tau2(u)])

        return Restricted(*in_chunks(search, _CONTRAST_COST, contrasts, values).T)

    def hold_each(self, contrast: Array, values: Array) -> Restricted:
        """Fit under contrast @ beta = value, for each of several values."""
        return self.hold(np.tile(contrast, (len(values), 1, 1)), values[:, None])

    def _held(self, contrasts: Array, values: Array) -> Callable[[Slice], Array]:
        directions = contrasts @ self.squares.transform
        targets = values - contrasts @ self.squares.origin

        def objective(part: Slice) -> Array:
            gap = (directions @ part.gamma.T).transpose(0, 2, 1) - targets[:, None]
            spread = directions[:, None] @ part.root
            with np.errstate(over="ignore"):
                if gap.shape[2] == 1:
                    whitened = gap / np.linalg.norm(spread, axis=3)
                else:
                    triangle = np.linalg.qr(spread.mT).R
                    whitened = np.linalg.solve(triangle.mT, gap[..., None])[..., 0]
                return part.value - np.sum(whitened**2, axis=2) / 2

        return objective


def _profile_values(part: Slice) -> Array:
    return part.value[None]


def _falling(inner: float, outer: float, level: float) -> bool:
    return outer <= inner and outer < level
