"""Climb many functions of a few variables at once, each in its own box, from their values alone.

Each round is one batched call: the trial points, and around each the points whose differences give
a gradient and a Hessian. Newton's step is kept within a radius that grows while it keeps its word.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import numpy as np

from pymc_brpl._checks import Array

# Takes points (n, d) and the numbers of the climbs that they belong to.
Function = Callable[[Array, np.ndarray], Array]

_SPACING = 3e-4
_ROUNDS = 300
_WAY = np.array([0, 0.1, 0.3, 0.55, 0.8])
_SETTLED = 1e-8  # a promised gain below this leaves an error of about its size, after the step


@functools.cache
def _stencil(d: int) -> tuple[Array, np.ndarray, np.ndarray]:
    """Give offsets: the centre, a step up and down each axis, and one up each pair of axes."""
    first, second = np.reshape(list(itertools.combinations(range(d), 2)), (-1, 2)).T.astype(int)
    axes = np.eye(d)
    return np.vstack([np.zeros(d), axes, -axes, axes[first] + axes[second]]), first, second


def _survey(
    f: Function, rows: np.ndarray, x: Array, h: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array, Array]:
    """Give the values at x, and gradients and Hessians at centres whose stencils fit the box."""
    (n, d), (offsets, first, second) = x.shape, _stencil(x.shape[1])
    centre = np.minimum(np.maximum(x, lower + h), upper - h)
    points = np.concatenate([centre[:, None] + offsets * h[:, None], x[:, None]], axis=1)
    needed = np.column_stack([(h == 0) @ np.abs(offsets.T) == 0, (centre != x).any(axis=1)])
    values = np.zeros(needed.shape)
    values[needed] = f(points[needed], rows.repeat(needed.sum(axis=1)))
    height = np.where(needed[:, -1], values[:, -1], values[:, 0])
    with np.errstate(invalid="ignore"):
        rise = np.where(needed, values - values[:, :1], 0.0)
        up, down, both = rise[:, 1 : d + 1], rise[:, d + 1 : 2 * d + 1], rise[:, 2 * d + 1 : -1]
        hessian = np.zeros((n, d, d))
        hessian[:, first, second] = hessian[:, second, first] = both - up[:, first] - up[:, second]
        hessian[:, range(d), range(d)] = up + down
        per = np.divide(1, h, out=np.zeros_like(h), where=h > 0)
        return height, centre, (up - down) * per / 2, hessian * per[:, None] * per[..., None]


def _step(
    x: Array, centre: Array, slope: Array, hessian: Array, radius: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """Give the point that the quadratic proposes, its promised gain, and the longest stride."""
    gradient = slope + np.vecdot(hessian, (x - centre)[:, None])
    # On a face the objective may be level by symmetry; the slope just inside it then decides.
    near_lower, near_upper = (centre > x) & (slope <= 0), (centre < x) & (slope >= 0)
    free = (lower < upper) & ~near_lower & ~near_upper
    target = np.where(near_lower, lower, np.where(near_upper, upper, x))
    identity, reach = np.eye(x.shape[1]), np.maximum(radius, 1e-12)[:, None]
    for _ in range(x.shape[1] + 1):
        pull = (gradient + np.vecdot(hessian, np.where(free, 0, target - x)[:, None])) * free
        values, vectors = np.linalg.eigh(
            np.where(free[:, None] & free[..., None], -hessian, identity)
        )
        along = np.vecdot(vectors.mT, pull[:, None])
        inward = np.vecdot(vectors.mT, (np.where(centre != x, slope, pull) * free)[:, None])
        newton = along / np.maximum(np.maximum(values, np.abs(along) / reach), 1e-300)
        stride = np.where(values > 0, newton, np.sign(inward) * reach)
        target = np.where(free, x + np.vecdot(vectors, stride[:, None]), target)
        outside = (target < lower) | (target > upper)
        target = np.minimum(np.maximum(target, lower), upper)
        if not outside.any():
            break
        free &= ~outside
    move = target - x
    gain = np.vecdot(move, gradient + np.vecdot(hessian, move[:, None]) / 2)
    return target, gain, np.abs(move).max(axis=1)


def climb(
    f: Function, start: Array, lower: Array, upper: Array, known: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """Give the local maximum above each start, and its value. An axis with no width is held.

    `known` holds a maximum and its value for each climb. As soon as the straight way there is all
    uphill, that climb is given up, with the value -inf.
    """
    n, d = start.shape
    x, rows = np.clip(start, lower, upper), np.arange(n)
    if not (lower < upper).any():
        return x, f(x, rows)
    trial, height, promise, radius = x.copy(), np.full(n, -np.inf), np.zeros(n), np.ones(n)
    widest = np.minimum(_SPACING, (upper - lower) / 4)
    h, surveyed, stride = widest.copy(), np.zeros(n, dtype=bool), np.zeros(n)
    centre, slope, hessian = x.copy(), np.zeros((n, d)), np.zeros((n, d, d))
    last = np.zeros((n, d))
    moved = rows
    for _ in range(_ROUNDS):
        if known is not None and len(moved):
            way = x[moved, None] + _WAY[:, None] * (known[0] - x)[moved, None]
            along = f(way.reshape(-1, d), moved.repeat(len(_WAY))).reshape(len(moved), -1)
            along = np.column_stack([along, known[1][moved]])
            joined = moved[(along[:, 1:] >= along[:, :-1]).all(axis=1)]
            height[joined], rows = -np.inf, np.setdiff1d(rows, joined)
        if not len(rows):
            return x, height
        value, *model = _survey(f, rows, trial[rows], h[rows], lower[rows], upper[rows])
        smooth = np.isfinite(model[2].sum(axis=(1, 2)))
        with np.errstate(invalid="ignore"):
            rise = value - height[rows]
            better = (rise > -1e-14 * (1 + np.abs(value))) & np.isfinite(value)
            kept = better & (rise > 0.25 * promise[rows])
        grown = np.minimum(np.maximum(radius[rows], 2 * stride[rows]), 4)
        radius[rows] = np.where(
            kept & (smooth | ~surveyed[rows]), grown, np.minimum(radius[rows], stride[rows]) / 3
        )
        # A first point beside a wall is surveyed again, more closely.
        take = better & (smooth | ~surveyed[rows]) | (value == np.inf)
        x[rows[take]], height[rows[take]] = trial[rows[take]], value[take]
        fresh, moved = better & smooth, rows[take & surveyed[rows]]
        centre[rows[fresh]], slope[rows[fresh]], hessian[rows[fresh]] = (m[fresh] for m in model)
        surveyed[rows[fresh]] = True
        curvature = np.abs(np.diagonal(hessian[rows], axis1=1, axis2=2))
        narrowest = np.minimum(widest[rows], 3e-3 / np.sqrt(curvature + 1e-300))
        h[rows] = np.where(
            (better & ~smooth)[:, None], h[rows] / 10, np.minimum(narrowest, 3 * h[rows])
        )
        rows = rows[np.isfinite(height[rows]) & (h[rows].max(axis=1) > 1e-11)]

        state = x, centre, slope, hessian, radius, lower, upper
        target, gain, stride[rows] = _step(*(array[rows] for array in state))
        # Towards a variance of 0 the objective flattens out, and Newton's steps stay the same size.
        move = target - x[rows]
        steady = (move < -0.2) & (np.abs(move - last[rows]) < -0.3 * move) & (gain[:, None] < 1)
        trial[rows] = np.where(steady, np.maximum(target + 3 * move, lower[rows]), target)
        arriving = (move > -0.3) & (target - lower[rows] < -0.1 * move) & (radius[rows, None] >= 1)
        trial[rows] = np.where(arriving, lower[rows], trial[rows])
        last[rows], promise[rows] = np.where(steady, 0, move), gain
        small = surveyed[rows] & (np.abs(gain) < _SETTLED + 1e-13 * np.abs(height[rows]))
        # The last step is too short for the values to judge, and surer than they are.
        sure = small & (stride[rows] < 1e-3)
        x[rows[sure]], height[rows[sure]] = target[sure], height[rows[sure]] + gain[sure]
        flat = small & (np.abs(gain) < 1e-3 * _SETTLED)
        rows = rows[~(sure | flat | (radius[rows] < 1e-9))]
        moved = np.intersect1d(moved, rows) if known is not None else moved
    raise ValueError(
        "The search over the variance parameters did not converge. Use fewer random terms, and "
        "priors and Potentials that are smooth."
    )
