"""Maximise the logp over the coefficients when priors or Potentials make it other than quadratic.

Many problems climb together by an active-set Newton method. A prior may have a bound, and a kink
at its centre as the Laplace does. Steps stop at those breaks, and a coefficient leaves one only if
the slope beyond it is uphill.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from pymc_brpl._checks import Array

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
        step, gain, low, high = _step(
            slopes, information[rows], least_squares[rows], x[rows], breaks
        )
        with np.errstate(all="ignore"):
            room = np.where(step > 0, high - x[rows], low - x[rows]) / step
        to_break = np.where(step != 0, room, np.inf).min(axis=1, initial=1.0) * (1 + _PAST)
        lengths = np.column_stack([np.tile(_LENGTHS, (len(rows), 1)), to_break])
        size = 1 + np.abs(height[rows])
        # So near the top, the step is surer than the values that would judge it.
        near = gain < _UNSEEN * size
        x[rows[near]] = np.clip(x[rows] + step, low, high)[near]
        height[rows[near]] += gain[near] / 2
        rows, step, gain, low, high, lengths, size = (
            array[~near] for array in (rows, step, gain, low, high, lengths, size)
        )
        if not len(rows):
            return x, height
        trials = x[rows, None] + lengths[..., None] * step[:, None]
        trials = np.clip(trials, low[:, None], high[:, None])
        values = np.full(lengths.shape, -np.inf)
        values[:, 0] = value(trials[:, 0], rows)
        if (poor := ~(values[:, 0] - height[rows] > gain / 4)).any():  # half of what was promised
            shorter = trials[poor, 1:].reshape(-1, x.shape[1])
            values[poor, 1:] = value(shorter, rows[poor].repeat(len(_LENGTHS))).reshape(
                poor.sum(), -1
            )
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
    on_break = (x == lower) | (x == centre) | (x == upper)
    nudge = on_break * np.maximum(_PAST * sd, 4 * np.spacing(np.abs(x)))
    of_likelihood = np.vecdot(information, (least_squares - x)[:, None])
    above = np.where(x < upper, x + nudge, x - nudge)
    below = np.where(x > lower, x - nudge, x + nudge)
    sides = (
        of_likelihood + prior_gradient(np.stack([above, below]))
        if on_break.any()
        else (of_likelihood, of_likelihood)
    )
    up = on_break & (x < upper) & (sides[0] > 0)
    down = on_break & (x > lower) & (sides[1] < 0) & ~up
    free = ~on_break | up | down
    here = np.where(down, below, above)
    low, high = np.where(here > centre, centre, lower), np.where(here > centre, upper, centre)

    gaps = high - here, here - low
    room = np.where(on_break, np.maximum(*gaps), np.minimum(*gaps))
    delta = np.minimum(_DIFFERENCE * sd, _TO_BREAK * room)
    delta = np.maximum(delta, _LEAST_DIFFERENCE * sd + 64 * np.spacing(np.abs(x)))
    delta = (here + np.where(gaps[0] > gaps[1], delta, -delta)) - here
    slope, *moved = prior_gradient(here + np.eye(x.shape[1] + 1, x.shape[1], -1)[:, None] * delta)
    curvature = (np.stack(moved, axis=1) - slope[:, None]) / delta[..., None]
    curvature = information - np.nan_to_num(curvature + curvature.mT) / 2
    gradient = of_likelihood + slope
    scale = np.maximum(np.abs(np.diagonal(curvature, axis1=1, axis2=2)), sd**-2) ** -0.5
    while True:
        weight = scale * free
        matrix = curvature * weight[:, None] * weight[..., None]
        matrix += np.eye(x.shape[1]) * ~free[:, None]
        eigenvalues, vectors = np.linalg.eigh(matrix)
        along = np.vecdot(vectors.mT, (gradient * weight)[:, None])
        along /= np.maximum(np.abs(eigenvalues), _FLAT)  # uphill also where it is not concave
        step = weight * np.vecdot(vectors, along[:, None])
        backwards = (up & (step < 0)) | (down & (step > 0))
        if not backwards.any():
            return step, np.vecdot(step, gradient), low, high
        free &= ~backwards
