"""Climb from many starts at once, each in its own box, by Newton's method in a trust region.

The Hessian that is given may lack a small part. Symmetric rank-one updates learn that from the
gradients (Nocedal and Wright 2006, Numerical Optimization, chapters 4 and 6).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_brpl._checks import Array, Mask
from pymc_brpl._numerics.differences import scalar_gradient_and_hessian

# Takes points and the numbers of their climbs, and gives `bordered` Hessians.
Function = Callable[[Array, np.ndarray], Array]

_ROUNDS = 250
_MEASURED_ROUNDS = 20  # each costs many evaluations, and more would only follow their rounding
_WIDEST = 4.0  # the greatest radius
_SURE = 1e-2  # a last step this short is taken unseen
# An update is skipped along a step that is longer or shorter than these, or at less than this
# cosine to the error.
_SHORT, _SHORTEST, _LEAST_COSINE = 0.3, 1e-6, 0.1
_INSIDE = 1e-4  # on a bound the slope may be 0 by symmetry, so it is judged this far inside
_FLAT = 1e-5  # a curvature below this is rounding error
_LEAST_CURVATURE, _LEAST_RADIUS = 1e-8, 1e-100  # these keep divisions finite
_STIFFEST = 1e16  # across a ridge with more curvature than this, a step would be lost in rounding
# In coordinates with no curvature over 1:
_DIFFERENCE = 2e-2  # the step that measures a Hessian
_NOISE = 0.5  # the most by which two such measures may differ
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
    tops, task = _newton(f, starts, tolerance, level, _ROUNDS), starts.task
    best = np.full(task.max() + 1, -np.inf)
    np.fmax.at(best, task, tops.height)
    # On a narrow ridge no step is long enough to learn from, and the gradient loses its digits.
    (rows,) = np.nonzero(~tops.converged & (tops.height > best[task] - _BEATEN))
    if len(rows):
        ends = Starts(tops.x[rows], starts.lower[rows], starts.upper[rows], task[rows])

        def measured(x: Array, at: np.ndarray) -> Array:
            return _measured(f, x, rows[at], ends.lower[at], ends.upper[at])

        again = _newton(measured, ends, tolerance, level, _MEASURED_ROUNDS)
        for whole, part in zip(tops, again, strict=True):
            whole[rows[again.converged]] = part[again.converged]
    return tops


def _measured(f: Function, x: Array, rows: np.ndarray, lower: Array, upper: Array) -> Array:
    """Take the derivatives from values, which outlast them: NaN where rounding spoils those too.

    The differences are taken in coordinates that make the ridge round.
    """
    value, _, given = _parts(f(x, rows))
    is_clear = np.minimum(x - lower, upper - x) > 3 * _DIFFERENCE
    coupled = is_clear[:, None] & is_clear[..., None] | np.eye(x.shape[1], dtype=bool)

    def whitening(hessian: Array) -> Array:
        curvature, axes = np.linalg.eigh(np.where(coupled & np.isfinite(hessian), hessian, 0))
        lengths = np.abs(curvature).clip(1, _STIFFEST) ** -0.5
        return coupled * (axes * lengths[:, None] @ axes.mT)

    def differenced(basis: Array) -> tuple[Array, Array]:
        def values(u: Array, each: np.ndarray) -> Array:
            points = x[each] + np.vecdot(basis[each], u[:, None])
            return _parts(f(points.clip(lower[each], upper[each]), rows[each]))[0]

        low, high = np.sort([lower - x, upper - x] / basis.diagonal(0, 1, 2), axis=0)
        slope, bend = scalar_gradient_and_hessian(values, 0 * x, low, high, _DIFFERENCE)
        back = np.linalg.inv(basis)
        return np.vecdot(back, slope[:, None]), back @ bend @ back

    with np.errstate(invalid="ignore"):
        basis = whitening(differenced(whitening(given))[1])
        (gradient, forward), (_, backward) = differenced(basis), differenced(-basis)
        sound = np.abs(basis @ (forward - backward) @ basis) < _NOISE
        return bordered(value, gradient, np.where(sound, (forward + backward) / 2, np.nan))


@dataclass
class _Climbs:
    """The climbs that are still going."""

    number: np.ndarray
    x: Array
    lower: Array
    upper: Array
    task: np.ndarray
    value: Array
    gradient: Array
    hessian: Array
    learnt: Array  # what the rank-one updates have added to the Hessian
    radius: Array
    last: Array  # what the last step promised; negative if it failed

    def take(self, keep: Mask) -> _Climbs:
        """Select some."""
        return self if keep.all() else _Climbs(*(array[keep] for array in vars(self).values()))


class _Leaders:
    """The highest point that any climb has reached, for each task."""

    def __init__(self, starts: Starts) -> None:
        self._height = np.full(starts.task.max() + 1, -np.inf)
        self._x = np.zeros((len(self._height), starts.x.shape[1]))

    def beat(self, climbs: _Climbs, model: Array, promise: Array) -> Mask:
        """Note new heights, and mark the climbs that will end below their leader, or at it."""
        np.maximum.at(self._height, climbs.task, climbs.value)
        lead = self._height[climbs.task] - climbs.value
        self._x[climbs.task[lead == 0]] = climbs.x[lead == 0]
        below = (promise < _BEATEN) & (3 * promise < lead)
        way = self._x[climbs.task] - climbs.x
        return below | _joins(way, lead, climbs.gradient, model, promise)


def _newton(
    f: Function, starts: Starts, tolerance: float, level: float | None, rounds: int
) -> Tops:
    starts = starts._replace(x=np.clip(starts.x, starts.lower, starts.upper))
    count, leaders = len(starts.x), _Leaders(starts)
    value, gradient, hessian = _parts(f(starts.x, np.arange(count)))
    tops = Tops(starts.x.copy(), value.copy(), np.zeros(count, dtype=bool))
    learnt, radius, last = np.zeros_like(hessian), np.ones(count), np.full(count, np.inf)
    climbs = _Climbs(np.arange(count), *starts, value, gradient, hessian, learnt, radius, last)
    going = _is_finite(value, hessian)
    for _ in range(rounds):
        if not going.any():
            break
        climbs = climbs.take(going)
        model = climbs.hessian + climbs.learnt
        trial, gain, promise = _step(climbs, model)
        arrived = _has_arrived(climbs, promise, tolerance, level)
        beaten = leaders.beat(climbs, model, promise)
        stalled = (gain < tolerance) & (climbs.radius < 1) & (climbs.last < 0)
        going = ~(arrived | beaten | stalled)

        # The last step is too short for the values to judge, and surer than they are.
        short = np.abs(trial - climbs.x).max(axis=1, initial=0) < _SURE
        sure = arrived & (short | (gain > _ROUNDING))
        tops.x[climbs.number] = np.where(sure[:, None], trial, climbs.x)
        tops.height[climbs.number] = climbs.value + sure * gain
        tops.converged[climbs.number] = (promise < _NEAR) | beaten | arrived
        if len(on := np.flatnonzero(going)):
            _try_steps(f, climbs, on, trial[on], gain[on], promise[on])
    return tops


def _has_arrived(climbs: _Climbs, promise: Array, tolerance: float, level: float | None) -> Mask:
    arrived = (promise < tolerance) | ((promise < _UNSEEN) & (promise >= climbs.last))
    if level is None:
        return arrived
    return arrived | (promise < ROUGH * np.abs(climbs.value + promise - level).clip(0, 1))


def _try_steps(
    f: Function, climbs: _Climbs, on: np.ndarray, trial: Array, gain: Array, promise: Array
) -> None:
    """Take the steps that rise, and update each radius and each learnt part of a Hessian."""
    value, gradient, hessian = _parts(f(trial, climbs.number[on]))
    step, rise, finite = trial - climbs.x[on], value - climbs.value[on], _is_finite(value, hessian)
    taken = finite & (rise > np.where(gain < _UNSEEN, -_ROUNDING, 0))
    good, length = taken & ((rise > gain / 4) | (gain < _UNSEEN)), np.abs(step).max(axis=1)
    climbs.radius[on] = np.where(good, np.clip(2 * length, climbs.radius[on], _WIDEST), length / 4)
    climbs.last[on] = np.where(taken, promise, -1.0)

    foreseen = climbs.gradient[on] + np.vecdot(climbs.hessian[on] + hessian, step[:, None]) / 2
    surprise = np.where(finite[:, None], gradient - foreseen, 0)
    climbs.learnt[on] = _rank_one_update(climbs.learnt[on], step, surprise, taken)

    moved = on[taken]
    climbs.x[moved], climbs.value[moved] = trial[taken], value[taken]
    climbs.gradient[moved], climbs.hessian[moved] = gradient[taken], hessian[taken]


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
    kept = learnt * (short | ~taken)[:, None, None]
    return kept + (weight[:, None] * error)[..., None] * error[:, None]


def _step(climbs: _Climbs, hessian: Array) -> tuple[Array, Array, Array]:
    """Give the next point, the gain that it promises, and the gain within a radius of 1."""
    x, gradient, lower, upper = climbs.x, climbs.gradient, climbs.lower, climbs.upper
    inward = 1.0 * (x <= lower) - (x >= upper)
    inside = gradient + _INSIDE * inward * hessian.diagonal(0, 1, 2)
    free = (lower < upper) & ((inward == 0) | (inward * inside > 0))
    radii = np.stack([np.maximum(climbs.radius, _LEAST_RADIUS), np.ones(len(x))])[..., None]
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
