"""Maximise the logp over the coefficients when priors or Potentials make it other than quadratic.

Many problems climb together by an active-set Newton method. A prior may have a bound, and a kink
at its centre as the Laplace does. Steps stop at those breaks, and a coefficient leaves one only if
the slope beyond it is uphill.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from pymc_brpl._checks import Array, Mask
from pymc_brpl._numerics.differences import hessian_from_gradient

# Takes points (n, d) and the numbers of the problems that they belong to.
Function = Callable[[Array, np.ndarray], Array]

_LENGTHS = 0.25 ** np.arange(12)  # of the backtracking line search
_ROUNDS = 200
# Gains, beside the objective's size: one that its values cannot judge, and one that they may miss.
_UNSEEN, _NEGLIGIBLE = 1e-11, 1e-7
_PAST = 1e-12  # how far past a break to go or to look: a share of the step, or standard errors
# The step that differences the prior's gradient: in standard errors, and as a share of the way to a
# break at most.
_DIFFERENCE, _LEAST_DIFFERENCE, _TO_BREAK = 1e-6, 1e-9, 1e-3
_FLAT = 1e-15  # the least eigenvalue of a scaled Hessian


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
    x, rows = start.copy(), np.arange(len(start))
    height = value(x, rows)
    rows = rows[np.isfinite(height)]
    for _ in range(_ROUNDS):
        if not (len(rows) and x.shape[1]):
            return x, height
        slopes = functools.partial(_stacked, prior_gradient, rows)
        quadratic = information[rows], least_squares[rows]
        step, gain, low, high = _step(slopes, *quadratic, x[rows], breaks)
        size = 1 + np.abs(height[rows])
        # So near the top, the step is surer than the values that would judge it.
        near = gain < _UNSEEN * size
        x[rows[near]] = np.clip(x[rows] + step, low, high)[near]
        height[rows[near]] += gain[near] / 2
        rows, step, gain, low, high, size = (a[~near] for a in (rows, step, gain, low, high, size))
        if not len(rows):
            return x, height
        trials = _trials(x[rows], step, low, high)
        values = np.full(trials.shape[:2], -np.inf)
        values[:, 0] = value(trials[:, 0], rows)
        if (poor := ~(values[:, 0] - height[rows] > gain / 4)).any():  # half of what was promised
            shorter = trials[poor, 1:].reshape(-1, x.shape[1])
            whose = rows[poor].repeat(len(_LENGTHS))
            values[poor, 1:] = value(shorter, whose).reshape(-1, len(_LENGTHS))
        best = np.arange(len(rows)), values.argmax(axis=1)
        better = values[best] > height[rows]
        if np.any(~better & ~(gain < _NEGLIGIBLE * size)):
            break
        rows = rows[better]
        x[rows], height[rows] = trials[best][better], values[best][better]
    raise ValueError(
        "The search over the coefficients did not converge. Their priors and Potentials must be "
        "smooth, apart from a prior's own bounds and a kink at its centre."
    )


def _trials(x: Array, step: Array, low: Array, high: Array) -> Array:
    """Give the points of each line search: the step, ever shorter ones, and that to a break."""
    with np.errstate(all="ignore"):
        room = np.where(step > 0, high - x, low - x) / step
    to_break = np.where(step != 0, room, np.inf).min(axis=1, initial=1.0) * (1 + _PAST)
    lengths = np.column_stack([np.tile(_LENGTHS, (len(x), 1)), to_break])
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
    """Give the Newton step, its promised gain, and the smooth stretch that it must stay in."""
    lower, centre, upper = breaks
    sd = np.diagonal(information, axis1=1, axis2=2) ** -0.5
    of_likelihood = np.vecdot(information, (least_squares - x)[:, None])

    # A coefficient on a break leaves it only towards a side on which the slope is uphill.
    on_break = (x == lower) | (x == centre) | (x == upper)
    nudge = on_break * np.maximum(_PAST * sd, 4 * np.spacing(np.abs(x)))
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
    delta = np.minimum(_DIFFERENCE * sd, _TO_BREAK * room)
    delta = np.maximum(delta, _LEAST_DIFFERENCE * sd + 64 * np.spacing(np.abs(x)))
    delta = np.where(gaps[0] > gaps[1], delta, -delta)
    slope, bend = hessian_from_gradient(prior_gradient, here, delta)
    gradient, curvature = of_likelihood + slope, information - bend

    scale = np.maximum(np.abs(np.diagonal(curvature, axis1=1, axis2=2)), sd**-2) ** -0.5
    free = ~on_break | up | down
    while True:
        step = _uphill(gradient, curvature, scale, free)
        backwards = (up & (step < 0)) | (down & (step > 0))
        if not backwards.any():
            return step, np.vecdot(step, gradient), low, high
        free &= ~backwards


def _uphill(gradient: Array, curvature: Array, scale: Array, free: Mask) -> Array:
    """Give Newton's step in the free coordinates, with every eigenvalue taken as positive."""
    weight = scale * free
    matrix = curvature * weight[:, None] * weight[..., None]
    matrix += np.eye(free.shape[1]) * ~free[:, None]
    eigenvalues, vectors = np.linalg.eigh(matrix)
    along = np.vecdot(vectors.mT, (gradient * weight)[:, None])
    along /= np.maximum(np.abs(eigenvalues), _FLAT)
    return weight * np.vecdot(vectors, along[:, None])
