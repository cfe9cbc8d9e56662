"""Maxima and roots of many functions of one variable, found in few batched calls.

A bracket is sampled at Chebyshev nodes. Where the values lie on a polynomial, as a likelihood's
do, the answer is read from that polynomial in one round. At a kink or an edge of a prior's
support the bracket is narrowed instead.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._numerics import polynomials

# Takes n points, and returns an (m, n) array of the values of m functions.
Functions = Callable[[Array], Array]
Rows = NDArray[np.intp]

_DEGREE = 12
_NODES = polynomials.nodes(_DEGREE)
_TO_POWERS = polynomials.through(np.eye(_DEGREE + 1)).T
_TO_TAIL = polynomials.series(np.eye(_DEGREE + 1)).T[:, -2:]
_POWERS = np.arange(_DEGREE + 1)
_DERIVATIVE = np.diag(_POWERS[1:].astype(float), -1)
_MAX_REFINEMENTS = 24
# A polynomial fits if its last two Chebyshev coefficients are within these shares of the values'
# size and of their range.
_TAIL_PER_SIZE, _TAIL_PER_RANGE = 1e-14, 1e-6
_NEWTON_TOLERANCE = 1e-11  # after a step this short on [-1, 1], the next is lost to rounding
_LEAST_SLOPE = 1e-200  # keeps a division finite
_MOST_PEAKS = 8  # a function has more only where it is flat to within rounding


class Paired(NamedTuple):
    """Functions that are expensive to evaluate, so that each is called only at its own points."""

    values: Callable[[Rows, Array], Array]  # of function rows[i] at points[i]


def _between(low: Array, high: Array, t: Array) -> Array:
    return low * (1 - t) / 2 + high * (1 + t) / 2


def _sample(
    f: Functions | Paired, rows: Rows, low: Array, high: Array, noise: Any = 0.0
) -> tuple[Array, Array, Array, Mask]:
    """Give the nodes, the values, their polynomial less its largest value, and whether it fits."""
    x = _between(low[:, None], high[:, None], _NODES)
    if isinstance(f, Paired):
        y = f.values(rows.repeat(len(_NODES)), x.ravel()).reshape(x.shape)
    else:
        points, where = np.unique(x, return_inverse=True)
        y = f(points)[rows[:, None], where.reshape(x.shape)]
    finite = np.asarray(np.isfinite(y).all(axis=1))
    z = np.where(finite[:, None], y, 0)
    top = z.max(axis=1)
    z -= top[:, None]
    tail = np.abs(z @ _TO_TAIL).sum(axis=1)
    allowed = noise + _TAIL_PER_SIZE * np.abs(top) - _TAIL_PER_RANGE * z.min(axis=1)
    return x, y, z @ _TO_POWERS, finite & (tail <= allowed)


def _evaluate(powers: Array, t: Array) -> Array:
    return np.vecdot(powers, t[:, None] ** _POWERS)


def _polynomial_roots(powers: Array, low: Array, high: Array) -> Array:
    """Find where each polynomial falls through 0 by safeguarded Newton, or else the nearer end."""
    slopes = powers @ _DERIVATIVE
    t = np.where(_evaluate(powers, high) >= 0, high, (low + high) / 2)
    t = np.where(_evaluate(powers, low) <= 0, low, t)
    for _ in range(60):
        basis = t[:, None] ** _POWERS
        value = np.vecdot(powers, basis)
        slope = np.vecdot(slopes, basis)
        low, high = np.where(value >= 0, t, low), np.where(value <= 0, t, high)
        newton = t - value / np.minimum(slope, -_LEAST_SLOPE)
        last = t
        t = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        if np.all(np.abs(t - last) < _NEWTON_TOLERANCE):
            break
    return t


def peaks(
    f: Functions | Paired, grid: Array, values: Array, noise: Any = 0.0
) -> tuple[Rows, Array, Array]:
    """Refine every local maximum that the grid shows. Give their rows, positions and values.

    `noise` is the error of the functions' values beyond rounding: one for all, or one for each.
    """
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_peak = (values > padded[:, :-2]) & (values >= padded[:, 2:])
    if is_peak.sum(axis=1).max() > _MOST_PEAKS:
        heights = np.where(is_peak, values, -np.inf)
        is_peak &= heights >= np.sort(heights, axis=1)[:, [-_MOST_PEAKS]]
    rows, at = np.nonzero(is_peak)
    place = grid[at]
    height = values[rows, at]
    low, high = grid[np.maximum(at - 1, 0)], grid[np.minimum(at + 1, len(grid) - 1)]
    todo = np.arange(len(rows))
    noise = np.broadcast_to(noise, len(values))[rows]
    for _ in range(_MAX_REFINEMENTS):
        if not len(todo):
            break
        x, y, powers, smooth = _sample(f, rows[todo], low, high, noise[todo])
        each = np.arange(len(todo))
        best = y.argmax(axis=1)
        left, right = np.maximum(best - 1, 0), np.minimum(best + 1, _DEGREE)
        t = _polynomial_roots(powers @ _DERIVATIVE, _NODES[left], _NODES[right])
        found = np.isfinite(y[each, best])  # else the support is narrower than the nodes' spacing
        place[todo[found]] = np.where(smooth, _between(low, high, t), x[each, best])[found]
        height[todo[found]] = (y[each, best] + np.where(smooth, _evaluate(powers, t), 0))[found]
        again = found & ~smooth
        todo = todo[again]
        low = x[each, left][again]
        high = x[each, right][again]
    return rows, place, height


def maxima(
    f: Functions | Paired, grid: Array, values: Array, noise: Any = 0.0
) -> tuple[Array, Array]:
    """Give the position and the value of each function's global maximum."""
    rows, places, heights = peaks(f, grid, values, noise)
    place = np.full(len(values), grid[0])
    height = np.full(len(values), -np.inf)
    np.maximum.at(height, rows, heights)
    best = heights == height[rows]
    place[rows[best]] = places[best]
    return place, height


def crossings(f: Functions, inside: Array, outside: Array, noise: float = 0.0) -> Array:
    """Find where one function falls below zero, between pairs of points."""
    place = inside.copy()
    todo = np.arange(len(inside))
    for _ in range(_MAX_REFINEMENTS):
        if not len(todo):
            break
        x, y, powers, smooth = _sample(f, np.zeros_like(todo), inside, outside, noise)
        each = np.arange(len(todo))
        below = y < 0
        below[:, 0], below[:, -1] = False, True  # the caller's bracket holds despite rounding
        first = below.argmax(axis=1)
        powers[:, 0] += np.where(smooth, y.max(axis=1), 0)
        t = _polynomial_roots(powers, _NODES[first - 1], _NODES[first])
        place[todo] = np.where(smooth, _between(inside, outside, t), x[each, first - 1])
        todo = todo[~smooth]
        inside = x[each, first - 1][~smooth]
        outside = x[each, first][~smooth]
    return place
