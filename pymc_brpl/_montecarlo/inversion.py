"""Compare a fit's statistics with their simulated distributions, for limits and p-values."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._montecarlo import cutoffs
from pymc_brpl._montecarlo.cutoffs import Cutoffs
from pymc_brpl._montecarlo.reference import SMALLEST, Reference
from pymc_brpl._montecarlo.tau2_tails import Tau2Tails
from pymc_brpl._numerics.optimisers import interpolation
from pymc_brpl._search.least_squares import LeastSquares

_GRID_STEP = 0.05
_MIN_POSITIVE_U = 1e-5  # at a smaller u, the statistics of estimates of 0 differ only by rounding
_LIMIT_ERROR = {"xtol": 1e-9, "rtol": 1e-6}  # in u, far below the Monte Carlo error


class Interval(NamedTuple):
    """The outer limits of a confidence set, and whether the set is disconnected."""

    lower: float
    upper: float
    split: bool


class Calibration:
    """Calibrated inference for one fit. Each simulation runs once, when it is first needed."""

    def __init__(
        self,
        reference: Reference,
        squares: LeastSquares,
        tau2: float,
        tau2_ratio: Callable[[Array], Array],
    ) -> None:
        self._reference = reference
        self._squares = squares
        self._tau2_ratio = tau2_ratio
        self._estimate = float(np.log1p(tau2 / reference.unit))
        self._tables: dict[tuple[float, ...], Cutoffs] = {}
        self._tau2_tails = Tau2Tails(reference)
        self._tau2_tests: dict[tuple[float, int, bool], tuple[float, float]] = {}

    def _tau2(self, u: Array | float) -> Array:
        return self._reference.unit * np.expm1(u)

    def _ratio(self, u: Array) -> Array:
        return self._tau2_ratio(self._tau2(u))

    def _limit_parts(self, row: Array, u: Array, room: Array) -> tuple[Array, Array]:
        fits = self._squares.solve(self._tau2(u))
        (centre,), (half,) = self._squares.limit_parts(row[None], *fits, room)
        return centre, half

    def _grid(self, cut: float) -> Array:
        """Cover every u whose statistic can be within `cut`, with the estimate among the points."""
        # Above this value the statistic only rises: see "The search" in docs/method.md.
        squares = self._squares
        total = np.sum(squares.effect**2 / squares.loading)
        total += np.max(squares.variance / squares.loading)
        end = np.log1p(10 * total * squares.unit / self._reference.unit)
        while self._ratio(np.array([end]))[0] <= cut:
            end += 2
        return np.union1d(np.arange(0, end + _GRID_STEP, _GRID_STEP), self._estimate)

    def tabulate(self, rows: Array) -> None:
        """Simulate for some contrasts together, which is faster than one at a time."""
        keys = dict.fromkeys(_key(row) for row in rows if row.any())
        new = [key for key in keys if key not in self._tables]
        if any(np.count_nonzero(key) > 1 for key in new):
            tables = cutoffs.of_contrasts(self._reference, np.array(new))
            self._tables.update(zip(new, tables, strict=True))
        elif new:
            tables = cutoffs.of_coefficients(self._reference)
            self._tables.update(zip(map(_key, np.eye(len(tables))), tables, strict=True))

    def _table(self, row: Array) -> Cutoffs:
        self.tabulate(row[None])
        return self._tables[_key(row)]

    def limits(self, row: Array, level: float) -> Interval:
        """Give two-sided limits for row @ beta: the extremes of estimate ± se * √(cut - ratio)."""
        if not row.any():
            return Interval(0.0, 0.0, False)
        table = self._table(row)

        def room(u: Array) -> Array:
            return table.cut(u, level) - np.where(u == self._estimate, 0, self._ratio(u))

        def reach(side: int, u: Array) -> Array:
            centre, half = self._limit_parts(row, u, left := room(u))
            return np.where(left >= 0, side * centre + half, -np.inf)

        grid = self._grid(table.cut(table.nodes, level).max())
        grid = np.union1d(grid, _peaks(room, grid)[0])
        # Each range of u that has room gives an interval. The set is split if these leave a gap.
        edges = np.flatnonzero(np.diff(room(grid) >= 0, prepend=False, append=False))
        ranges = [grid[max(start - 1, 0) : stop + 1] for start, stop in edges.reshape(-1, 2)]
        lower, upper = (
            np.sort([side * _peaks(functools.partial(reach, side), u)[1].max() for u in ranges])
            for side in (-1, 1)
        )
        origin = row @ self._squares.origin
        return Interval(origin + lower[0], origin + upper[-1], bool(any(lower[1:] > upper[:-1])))

    def pvalue(self, row: Array, value: float) -> tuple[float, float]:
        """Test row @ beta = value on both sides: the largest p-value over u, and its error."""
        table = self._table(row)
        target = value - row @ self._squares.origin

        def closeness(u: Array) -> Array:
            centre, se = self._limit_parts(row, u, np.ones(1))
            return -table.score(u, np.hypot(np.sqrt(self._ratio(u)), (centre - target) / se))

        places, heights = _peaks(closeness, self._grid(table.roots.max() ** 2))
        u = places[heights.argmax()]
        score = -heights.max()
        return _resolved(2 * special.ndtr(-score), table.error(u, score))

    def tau2_pvalue(self, tau2: float, side: int) -> tuple[float, float]:
        """Test a value of tau2 against larger ones (side 1), smaller ones (-1) or both (0)."""
        return self._tau2_pvalue(float(np.log1p(tau2 / self._reference.unit)), side)

    def _tau2_pvalue(self, u: float, side: int, rough: bool = False) -> tuple[float, float]:
        if (u == 0 and side < 0) or (u == self._estimate and (u == 0 or side == 0)):
            return 1.0, 0.0
        u = u and max(u, _MIN_POSITIVE_U)
        if (u, side, rough) not in self._tau2_tests:
            root = np.copysign(np.sqrt(self._ratio(np.array([u]))[0]), self._estimate - u)
            tail = self._tau2_tails.beyond(u, root, side, rough)
            self._tau2_tests[u, side, rough] = _resolved(*tail)
        return self._tau2_tests[u, side, rough]

    def tau2_limits(self, level: float, side: int) -> Interval:
        """Give the values of tau2 that `tau2_pvalue` accepts."""

        def margin(u: float, rough: bool = False) -> float:
            pvalue = min(self._tau2_pvalue(u, side, rough)[0], 1 - SMALLEST / 2)
            return float(special.ndtri(pvalue) + special.ndtri(level))

        def crossing(low: float, high: float) -> float:
            if low == 0 and margin(0) * margin(_MIN_POSITIVE_U) <= 0:
                return 0.0
            root = optimize.brentq(margin, low or _MIN_POSITIVE_U, high, **_LIMIT_ERROR)
            return float(self._tau2(root))

        peaks = _peaks(lambda u: -self._ratio(u), self._grid(0.0))[0]
        others = peaks[np.abs(peaks - self._estimate) > _GRID_STEP]
        points = np.union1d(self._reference.nodes, [self._estimate, *others])
        while (margin(points[-1]) >= 0) != (side > 0):
            points = np.append(points, points[-1] + 4)
        # Test every point roughly, and then in full on both sides of each change of verdict.
        inside = np.array([margin(u, True) >= 0 for u in points])
        full = set[int]()
        while todo := {len(points) - 1, *_changes(inside)} - full:
            inside[list(todo)] = [margin(points[i]) >= 0 for i in todo]
            full |= todo
        (accepted,) = np.nonzero(inside)
        first, last = accepted[0], accepted[-1]
        return Interval(
            crossing(*points[first - 1 : first + 1]) if first else 0.0,
            np.inf if side > 0 else crossing(*points[last : last + 2]),
            # No value is below 0, so a test against smaller ones accepts it whatever comes next.
            bool(np.any(np.diff(accepted[int(side < 0) :]) > 1)),
        )


def _key(row: Array) -> tuple[float, ...]:
    """Name a contrast's table. All multiples of one coefficient share a table."""
    return tuple(row if np.count_nonzero(row) > 1 else np.abs(np.sign(row)))


def _changes(flags: Mask) -> list[int]:
    """Give the positions on either side of each change."""
    (before,) = np.nonzero(np.diff(flags))
    return [*before, *(before + 1)]


def _resolved(pvalue: float, error: float) -> tuple[float, float]:
    """Report a p-value too small to resolve as SMALLEST, with an error of the same size."""
    return (float(pvalue), error) if pvalue > SMALLEST else (SMALLEST, SMALLEST)


def _peaks(f: Callable[[Array], Array], grid: Array) -> tuple[Array, Array]:
    """Give the place and height of each local maximum of a function with kinks and edges."""
    return interpolation.peaks(lambda u: f(u)[None], grid, f(grid)[None])[1:]
