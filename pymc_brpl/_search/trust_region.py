"""Climb from many starts at once, each in its own box, by Newton's method in a trust region.

The Hessian that is given may lack a small part. Symmetric rank-one updates learn that from the
gradients (Nocedal and Wright 2006, Numerical Optimization, chapters 4 and 6).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_brpl._checks import Array, Mask

# Takes points and the numbers of their climbs, and gives `bordered` Hessians.
Function = Callable[[Array, np.ndarray], Array]

_ROUNDS = 250
_WIDEST = 4.0  # the greatest radius
_SURE = 1e-2  # a last step this short is taken unseen
# An update is skipped along a step that is longer or shorter than these, or at less than this
# cosine to the error.
_SHORT, _SHORTEST, _LEAST_COSINE = 0.3, 1e-6, 0.1
_INSIDE = 1e-4  # on a bound the slope may be 0 by symmetry, so it is judged this far inside
_FLAT = 1e-5  # a curvature below this is rounding error
_LEAST_CURVATURE, _LEAST_RADIUS = 1e-8, 1e-100  # these keep divisions finite
_DIFFERENCE = 1e-5  # the step that measures a Hessian
_SKEW, _LACKING = 0.1, 10.0  # the most that this may differ from its transpose, and the given one
# Gains in the objective:
_UNSEEN = 1e-10  # too small for its values to judge
_ROUNDING = 1e-7  # a loss that values may show without there being one
_NEAR = 1e-4  # small enough that a climb which can go no further has arrived
_BEATEN = 1e-3  # small enough to give up a climb that is heading below a rival
ROUGH = 0.02  # small enough, as a share of the distance from a level
_JOINING = 0.5  # small enough to trust a quadratic that has its top at a rival


class Starts(NamedTuple):
    """Points, each in its own box. An axis with no width is held.

    Climbs with the same number in `task` are rivals, of which only the highest need be exact.
    """

    x: Array
    lower: Array
    upper: Array
    task: np.ndarray


class Tops(NamedTuple):
    """Where climbs ended, and whether each is a local maximum."""

    x: Array
    height: Array
    converged: Mask


def bordered(value: Array, gradient: Array, hessian: Array) -> Array:
    """Put each gradient under its Hessian, and the value in the corner, to make one array."""
    whole = np.empty((len(value), gradient.shape[1] + 1, gradient.shape[1] + 1))
    whole[:, :-1, :-1], whole[:, -1, :-1], whole[:, -1, -1] = hessian, gradient, value
    return whole


def _parts(whole: Array) -> tuple[Array, Array, Array]:
    return whole[:, -1, -1], whole[:, -1, :-1], whole[:, :-1, :-1]


def climb(f: Function, starts: Starts, tolerance: float, level: float | None = None) -> Tops:
    """Climb until the promised gain is below `tolerance`.

    With `level`, a climb may stop as soon as its distance from that height is known closely.
    """
    tops, task = _newton(f, starts, tolerance, level), starts.task
    best = np.full(task.max() + 1, -np.inf)
    np.fmax.at(best, task, tops.height)
    # On a narrow ridge no step is long enough to learn from, so the Hessian is measured instead.
    (rows,) = np.nonzero(~tops.converged & (tops.height > best[task] - _BEATEN))
    if len(rows):
        ends = Starts(tops.x[rows], starts.lower[rows], starts.upper[rows], task[rows])

        def measured(x: Array, at: np.ndarray) -> Array:
            return _measured(f, x, rows[at], ends.lower[at], ends.upper[at])

        again = _newton(measured, ends, tolerance, level)
        for whole, part in zip(tops, again, strict=True):
            whole[rows[again.converged]] = part[again.converged]
    return tops


def _measured(f: Function, x: Array, rows: np.ndarray, lower: Array, upper: Array) -> Array:
    """Take the Hessians from differences of the gradients: NaN where rounding spoils those."""
    count, d = x.shape
    steps = _DIFFERENCE * np.vstack([np.eye(d), -np.eye(d), np.zeros(d)])
    points = np.clip(x[:, None] + steps, lower[:, None], upper[:, None])
    whole = f(points.reshape(-1, d), rows.repeat(len(steps))).reshape(count, len(steps), d + 1, -1)
    value, gradient, given = _parts(whole[:, -1])
    width = (points[:, :d] - points[:, d:-1]).sum(axis=2, keepdims=True)
    found = (whole[:, :d, -1, :-1] - whole[:, d:-1, -1, :-1]) / np.where(width > 0, width, 1)
    found = np.where((width > 0) & (width > 0).mT, found, given)
    size = np.abs(given.diagonal(0, 1, 2))
    sound = np.abs(found - found.mT) < _SKEW
    sound &= np.abs(found - given) < _LACKING + np.sqrt(size[:, None] * size[..., None])
    return bordered(value, gradient, np.where(sound, (found + found.mT) / 2, np.nan))


def _newton(f: Function, starts: Starts, tolerance: float, level: float | None) -> Tops:
    x, lower, upper, task = starts
    x, rows = np.clip(x, lower, upper), np.arange(len(x))
    value, gradient, hessian = _parts(f(x, rows))
    tops = Tops(x.copy(), value.copy(), np.zeros(len(x), dtype=bool))
    learnt, radius, last = np.zeros_like(hessian), np.ones(len(x)), np.full(len(x), np.inf)
    best, going = np.full(task.max() + 1, -np.inf), _is_finite(value, hessian)
    leader = np.zeros((len(best), x.shape[1]))
    state = [rows, x, value, gradient, hessian, learnt, radius, last, lower, upper, task]
    for _ in range(_ROUNDS):
        state = state if going.all() else [array[going] for array in state]
        rows, x, value, gradient, hessian, learnt, radius, last, lower, upper, task = state
        if not len(rows):
            break
        model = hessian + learnt
        trial, gain, promise = _step(x, gradient, model, radius, lower, upper)
        np.maximum.at(best, task, value)
        lead = best[task] - value
        leader[task[lead == 0]] = x[lead == 0]
        arrived = (promise < tolerance) | ((promise < _UNSEEN) & (promise >= last))
        if level is not None:
            arrived |= promise < ROUGH * np.abs(value + promise - level).clip(0, 1)
        beaten = (promise < _BEATEN) & (3 * promise < lead)
        beaten |= _joins(leader[task] - x, lead, gradient, model, promise)
        going = ~(arrived | beaten | ((gain < tolerance) & (radius < 1) & (last < 0)))
        # The last step is too short for the values to judge, and surer than they are.
        sure = arrived & ((np.abs(trial - x).max(axis=1, initial=0) < _SURE) | (gain > _ROUNDING))
        tops.x[rows] = np.where(sure[:, None], trial, x)
        tops.height[rows] = value + sure * gain
        tops.converged[rows] = (promise < _NEAR) | beaten | arrived
        (on,) = np.nonzero(going)
        if not len(on):
            break
        new, step = _parts(f(trial[on], rows[on])), trial[on] - x[on]
        rise, length = new[0] - value[on], np.abs(step).max(axis=1)
        finite = _is_finite(new[0], new[2])
        taken = finite & (rise > np.where(gain[on] < _UNSEEN, -_ROUNDING, 0))
        good = taken & ((rise > gain[on] / 4) | (gain[on] < _UNSEEN))
        radius[on] = np.where(good, np.clip(2 * length, radius[on], _WIDEST), length / 4)
        last[on] = np.where(taken, promise[on], -1.0)  # negative after a step that failed
        foreseen = gradient[on] + np.vecdot(hessian[on] + new[2], step[:, None]) / 2
        surprise = np.where(finite[:, None], new[1] - foreseen, 0)
        learnt[on] = _rank_one_update(learnt[on], step, surprise, taken)
        on = on[taken]
        x[on] = trial[on]
        value[on], gradient[on], hessian[on] = (each[taken] for each in new)
    return tops


def _joins(way: Array, lead: Array, gradient: Array, hessian: Array, promise: Array) -> Mask:
    """Say whether a higher point lies on each quadratic, and is about as high as its top."""
    expected = np.vecdot(way, gradient + np.vecdot(hessian, way[:, None]) / 2)
    error = np.maximum(np.abs(expected - lead), np.abs(promise - lead))
    return (lead < _JOINING) & (error < lead / 4)


def _is_finite(value: Array, hessian: Array) -> Mask:
    return np.isfinite(value + hessian.sum(axis=(1, 2)))


def _rank_one_update(learnt: Array, step: Array, surprise: Array, taken: Mask) -> Array:
    """Update what the Hessians lack, from the change in the gradient that they did not foresee."""
    error = surprise - np.vecdot(learnt, step[:, None])
    along, length = np.vecdot(error, step), np.vecdot(step, step)
    short = length < _SHORT**2
    aligned = along**2 > _LEAST_COSINE**2 * np.vecdot(error, error) * length
    sound = short & aligned & (length > _SHORTEST**2)
    weight = np.divide(1, along, out=np.zeros_like(along), where=sound)
    return (
        learnt * (short | ~taken)[:, None, None]
        + (weight[:, None] * error)[..., None] * error[:, None]
    )


def _step(
    x: Array, gradient: Array, hessian: Array, radius: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """Give the next point, the gain that it promises, and the gain within a radius of 1."""
    inward = 1.0 * (x <= lower) - (x >= upper)
    inside = gradient + _INSIDE * inward * hessian.diagonal(0, 1, 2)
    free = (lower < upper) & ((inward == 0) | (inward * inside > 0))
    radii = np.stack([np.maximum(radius, _LEAST_RADIUS), np.ones(len(x))])[..., None]
    while True:  # until no step leads out through a bound that it starts on
        matrix = np.where(free[:, None] & free[..., None], -hessian, np.eye(x.shape[1]))
        curvature, axes = np.linalg.eigh(matrix)
        slope, leaning = (np.stack([gradient, inside]) * free)[..., None, :] @ axes
        strides = _strides(slope[:, 0], leaning[:, 0], curvature, radii)
        step = np.vecdot(axes, strides[0][:, None]) * free
        blocked = inward * step < 0
        if not blocked.any():
            break
        free &= ~blocked
    promise = np.vecdot(strides[1], slope[:, 0] - curvature * strides[1] / 2)
    trial = x + step
    if np.any((trial < lower) | (trial > upper)):  # stop at the first bound, exactly
        ends = np.where(step > 0, upper, lower)
        room = np.divide(ends - x, step, out=np.full_like(x, np.inf), where=step != 0)
        share = room.min(axis=1, initial=1.0, keepdims=True)
        trial, strides[0] = np.where(room == share, ends, x + share * step), share * strides[0]
    return trial, np.vecdot(strides[0], slope[:, 0] - curvature * strides[0] / 2), promise


def _strides(slope: Array, leaning: Array, curvature: Array, radii: Array) -> Array:
    """Give the step along each eigenvector, for each of some radii.

    Where the objective curves upwards, the step leads away from the saddle. A zero column of a
    Cholesky factor is always stationary, and its curvature is the score in Λ: so a step that
    reaches the radius leaves it, unless that score is negative semidefinite.
    """
    size = np.maximum(np.maximum(curvature, -curvature / 4), _LEAST_CURVATURE)
    strides = slope / np.maximum(size, np.abs(slope) / radii)
    saddle = curvature < -_FLAT - 3 * np.sqrt(np.vecdot(slope, slope))[:, None]
    return np.where(saddle, np.copysign(radii, leaning), strides)
