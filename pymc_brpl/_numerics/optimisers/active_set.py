"""Maximise the logp over the coefficients when priors or Potentials make it other than quadratic.

Many problems are solved together by an active-set Newton method. A prior may have bounds, and a
kink at its centre as the Laplace has; these points are called *breaks*. A step stops at a break,
and a coefficient leaves a break only if the objective rises beyond it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._numerics.differences import hessian_from_gradient

# Takes points (n, d) and the indices of the problems that they belong to.
Function = Callable[[Array, np.ndarray], Array]

_STEP_LENGTHS = 0.25 ** np.arange(12)  # of the backtracking line search
_MAX_ITERATIONS = 200
# Predicted gains, relative to the objective. Below the first, rounding hides the gain, and the step
# is taken unchecked. Below the second, a failed line search counts as convergence.
_UNRESOLVED_GAIN, _NEGLIGIBLE_GAIN = 1e-11, 1e-7
_BREAK_OFFSET = 1e-12  # how far to go past a break: a share of the step, or standard errors
# The finite-difference step for the prior's Hessian and its least value, in standard errors; and
# the greatest share of the distance to a break that the step may cover.
_DIFFERENCE_STEP, _MIN_DIFFERENCE_STEP, _MAX_SHARE_TO_BREAK = 1e-6, 1e-9, 1e-3
_MIN_EIGENVALUE = 1e-15  # of a scaled Hessian


def climb(
    value: Function,
    prior_gradient: Function,
    information: Array,
    least_squares: Array,
    start: Array,
    breaks: Array,
) -> tuple[Array, Array]:
    """Give the local maximum above each start, and its value.

    The likelihood is quadratic, with the given information matrices and maxima; `breaks` holds
    each coordinate's lower bound, centre and upper bound.
    """
    x = start.copy()
    rows = np.arange(len(start))
    height = value(x, rows)
    rows = rows[np.isfinite(height)]
    for _ in range(_MAX_ITERATIONS):
        if not (len(rows) and x.shape[1]):
            return x, height
        slopes = functools.partial(_stacked, prior_gradient, rows)
        quadratic = information[rows], least_squares[rows]
        step, gain, low, high = _step(slopes, *quadratic, x[rows], breaks)
        size = 1 + np.abs(height[rows])
        # This near the maximum, the Newton step is more accurate than the objective's values.
        near = gain < _UNRESOLVED_GAIN * size
        x[rows[near]] = np.clip(x[rows] + step, low, high)[near]
        height[rows[near]] += gain[near] / 2
        rows, step, gain, low, high, size = (a[~near] for a in (rows, step, gain, low, high, size))
        if not len(rows):
            return x, height
        candidates = _line_search_points(x[rows], step, low, high)
        values = np.full(candidates.shape[:2], -np.inf)
        values[:, 0] = value(candidates[:, 0], rows)
        # The full step must achieve half of the predicted rise, which is gain / 2.
        if (poor := ~(values[:, 0] - height[rows] > gain / 4)).any():
            shorter = candidates[poor, 1:].reshape(-1, x.shape[1])
            whose = rows[poor].repeat(len(_STEP_LENGTHS))
            values[poor, 1:] = value(shorter, whose).reshape(-1, len(_STEP_LENGTHS))
        best = np.arange(len(rows)), values.argmax(axis=1)
        better = values[best] > height[rows]
        if np.any(~better & ~(gain < _NEGLIGIBLE_GAIN * size)):
            break
        rows = rows[better]
        x[rows] = candidates[best][better]
        height[rows] = values[best][better]
    raise ValueError(
        "The search over the coefficients did not converge. Their priors and Potentials must be "
        "smooth, apart from a prior's own bounds and a kink at its centre."
    )


def _line_search_points(x: Array, step: Array, low: Array, high: Array) -> Array:
    """Give each line search's points: the full step, shorter steps, and the step to a break."""
    with np.errstate(all="ignore"):
        room = np.where(step > 0, high - x, low - x) / step
    to_break = np.where(step != 0, room, np.inf).min(axis=1, initial=1.0) * (1 + _BREAK_OFFSET)
    lengths = np.column_stack([np.tile(_STEP_LENGTHS, (len(x), 1)), to_break])
    return np.clip(x[:, None] + lengths[..., None] * step[:, None], low[:, None], high[:, None])


def _stacked(function: Function, rows: np.ndarray, points: Array) -> Array:
    """Evaluate several points of each problem in one call."""
    flat = points.reshape(-1, points.shape[2])
    return function(flat, np.tile(rows, len(points))).reshape(points.shape)


def _step(
    prior_gradient: Callable[[Array], Array],
    information: Array,
    least_squares: Array,
    x: Array,
    breaks: Array,
) -> tuple[Array, Array, Array, Array]:
    """Give the Newton step, the squared Newton decrement, and the breaks that bound the step."""
    lower, centre, upper = breaks
    sd = np.diagonal(information, axis1=1, axis2=2) ** -0.5
    of_likelihood = np.vecdot(information, (least_squares - x)[:, None])

    # A coefficient on a break leaves it only towards a side on which the slope is uphill.
    on_break = (x == lower) | (x == centre) | (x == upper)
    nudge = on_break * np.maximum(_BREAK_OFFSET * sd, 4 * np.spacing(np.abs(x)))
    above = np.where(x < upper, x + nudge, x - nudge)
    below = np.where(x > lower, x - nudge, x + nudge)
    up = down = on_break
    if on_break.any():
        sides = of_likelihood + prior_gradient(np.stack([above, below]))
        up = on_break & (x < upper) & (sides[0] > 0)
        down = on_break & (x > lower) & (sides[1] < 0) & ~up
    here = np.where(down, below, above)
    low, high = np.where(here > centre, centre, lower), np.where(here > centre, upper, centre)

    gaps = high - here, here - low
    room = np.where(on_break, np.maximum(*gaps), np.minimum(*gaps))
    delta = np.minimum(_DIFFERENCE_STEP * sd, _MAX_SHARE_TO_BREAK * room)
    delta = np.maximum(delta, _MIN_DIFFERENCE_STEP * sd + 64 * np.spacing(np.abs(x)))
    delta = np.where(gaps[0] > gaps[1], delta, -delta)
    slope, prior_hessian = hessian_from_gradient(prior_gradient, here, delta)
    gradient = of_likelihood + slope
    curvature = information - prior_hessian

    scale = np.maximum(np.abs(np.diagonal(curvature, axis1=1, axis2=2)), sd**-2) ** -0.5
    free = ~on_break | up | down
    while True:
        step = _modified_newton_step(gradient, curvature, scale, free)
        backwards = (up & (step < 0)) | (down & (step > 0))
        if not backwards.any():
            return step, np.vecdot(step, gradient), low, high
        free &= ~backwards


def _modified_newton_step(gradient: Array, curvature: Array, scale: Array, free: Mask) -> Array:
    """Give Newton's step in the free coordinates, with every eigenvalue taken as positive."""
    weight = scale * free
    matrix = curvature * weight[:, None] * weight[..., None]
    matrix += np.eye(free.shape[1]) * ~free[:, None]
    eigenvalues, vectors = np.linalg.eigh(matrix)
    along = np.vecdot(vectors.mT, (gradient * weight)[:, None])
    along /= np.maximum(np.abs(eigenvalues), _MIN_EIGENVALUE)
    return weight * np.vecdot(vectors, along[:, None])
