"""Maximise from many starts at once, each within its bounds, by a trust-region Newton method.

A *climb* is the sequence of iterates from one start. The Hessian that is given may be approximate;
symmetric rank-one (SR1) updates correct it from the gradients (Nocedal and Wright 2006, Numerical
Optimization, chapters 4 and 6).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._numerics.differences import scalar_gradient_and_hessian

# Takes points and the indices of their climbs, and gives `bordered` Hessians.
Function = Callable[[Array, np.ndarray], Array]

_MAX_ITERATIONS = 250
_MAX_DIFFERENCED_ITERATIONS = 20  # each is expensive, and more would only follow rounding error
_MAX_RADIUS = 4.0  # of the trust region
_UNCHECKED_STEP = 1e-2  # a final step this short is taken without evaluating the objective
# An SR1 update is skipped if the step is longer or shorter than these, or if its cosine with the
# error in the predicted gradient is less than this.
_SR1_MAX_STEP, _SR1_MIN_STEP, _SR1_MIN_COSINE = 0.3, 1e-6, 0.1
_BOUND_OFFSET = 1e-4  # on a bound the slope may be 0 by symmetry, so it is judged this far inside
_CURVATURE_NOISE = 1e-5  # a curvature below this is rounding error
_LEAST_CURVATURE, _LEAST_RADIUS = 1e-8, 1e-100  # these keep divisions finite
_MAX_CURVATURE = (
    1e16  # across a ridge with more curvature than this, a step would be lost in rounding
)
# For Hessians by finite differences, in coordinates with no curvature over 1:
_DIFFERENCE_STEP = 2e-2
_HESSIAN_AGREEMENT = 0.5  # the most by which the forward and the backward estimate may differ
# Thresholds for changes in the objective:
_UNRESOLVED_GAIN = 1e-10  # a predicted gain below this is hidden by rounding
_ROUNDING_LOSS = 1e-7  # an apparent loss below this may be rounding error
_STALLED_GAIN = 1e-4  # a stalled climb has converged if its predicted gain is below this
_ABANDON_GAIN = 1e-3  # below this predicted gain, a climb that trails a rival is abandoned
EARLY_STOP_SHARE = 0.02  # stop if the predicted gain is this share of the distance to `level`
_SAME_PEAK_GAP = 0.5  # within this gap, a quadratic model can show that a rival has the same peak


class Starts(NamedTuple):
    """Starting points with their bounds. A coordinate with equal bounds is fixed.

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
    whole[:, :-1, :-1] = hessian
    whole[:, -1, :-1] = gradient
    whole[:, -1, -1] = value
    return whole


def _parts(whole: Array) -> tuple[Array, Array, Array]:
    return whole[:, -1, -1], whole[:, -1, :-1], whole[:, :-1, :-1]


def climb(f: Function, starts: Starts, tolerance: float, level: float | None = None) -> Tops:
    """Maximise from each start, until the predicted gain is below `tolerance`.

    With `level`, a climb may stop once its distance from that value is known to about 2%.
    """
    tops = _newton(f, starts, tolerance, level, _MAX_ITERATIONS)
    task = starts.task
    best = np.full(task.max() + 1, -np.inf)
    np.fmax.at(best, task, tops.height)
    # On a narrow ridge the steps are too short for SR1 updates, and the gradient loses its digits.
    # So climbs that failed there continue with finite differences.
    (rows,) = np.nonzero(~tops.converged & (tops.height > best[task] - _ABANDON_GAIN))
    if len(rows):
        ends = Starts(tops.x[rows], starts.lower[rows], starts.upper[rows], task[rows])

        def differenced_f(x: Array, at: np.ndarray) -> Array:
            return _by_finite_differences(f, x, rows[at], ends.lower[at], ends.upper[at])

        again = _newton(differenced_f, ends, tolerance, level, _MAX_DIFFERENCED_ITERATIONS)
        for whole, part in zip(tops, again, strict=True):
            whole[rows[again.converged]] = part[again.converged]
    return tops


def _by_finite_differences(
    f: Function, x: Array, rows: np.ndarray, lower: Array, upper: Array
) -> Array:
    """Differentiate f's values, which keep more digits; NaN where rounding spoils those too.

    The differences are taken in whitened coordinates, in which the ridge is not narrow.
    """
    value, _, given = _parts(f(x, rows))
    is_clear = np.minimum(x - lower, upper - x) > 3 * _DIFFERENCE_STEP
    coupled = is_clear[:, None] & is_clear[..., None] | np.eye(x.shape[1], dtype=bool)

    def whitening(hessian: Array) -> Array:
        curvature, axes = np.linalg.eigh(np.where(coupled & np.isfinite(hessian), hessian, 0))
        lengths = np.abs(curvature).clip(1, _MAX_CURVATURE) ** -0.5
        return coupled * (axes * lengths[:, None] @ axes.mT)

    def differenced(basis: Array) -> tuple[Array, Array]:
        def values(u: Array, each: np.ndarray) -> Array:
            points = x[each] + np.vecdot(basis[each], u[:, None])
            return _parts(f(points.clip(lower[each], upper[each]), rows[each]))[0]

        low, high = np.sort([lower - x, upper - x] / basis.diagonal(0, 1, 2), axis=0)
        slope, hessian = scalar_gradient_and_hessian(values, 0 * x, low, high, _DIFFERENCE_STEP)
        back = np.linalg.inv(basis)
        return np.vecdot(back, slope[:, None]), back @ hessian @ back

    with np.errstate(invalid="ignore"):
        basis = whitening(differenced(whitening(given))[1])
        gradient, forward = differenced(basis)
        _, backward = differenced(-basis)
        sound = np.abs(basis @ (forward - backward) @ basis) < _HESSIAN_AGREEMENT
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
    correction: Array  # what the SR1 updates have added to the Hessian
    radius: Array
    last: Array  # the last step's predicted gain; negative if the step was rejected

    def take(self, keep: Mask) -> _Climbs:
        """Select climbs."""
        return self if keep.all() else _Climbs(*(array[keep] for array in vars(self).values()))


class _Leaders:
    """The highest point that any climb has reached, for each task."""

    def __init__(self, starts: Starts) -> None:
        self._height = np.full(starts.task.max() + 1, -np.inf)
        self._x = np.zeros((len(self._height), starts.x.shape[1]))

    def beat(self, climbs: _Climbs, model: Array, predicted: Array) -> Mask:
        """Record new best values, and mark the climbs that cannot end above their task's best."""
        np.maximum.at(self._height, climbs.task, climbs.value)
        lead = self._height[climbs.task] - climbs.value
        self._x[climbs.task[lead == 0]] = climbs.x[lead == 0]
        below = (predicted < _ABANDON_GAIN) & (3 * predicted < lead)
        way = self._x[climbs.task] - climbs.x
        return below | _shares_peak(way, lead, climbs.gradient, model, predicted)


def _newton(
    f: Function, starts: Starts, tolerance: float, level: float | None, rounds: int
) -> Tops:
    starts = starts._replace(x=np.clip(starts.x, starts.lower, starts.upper))
    count = len(starts.x)
    leaders = _Leaders(starts)
    value, gradient, hessian = _parts(f(starts.x, np.arange(count)))
    tops = Tops(starts.x.copy(), value.copy(), np.zeros(count, dtype=bool))
    correction = np.zeros_like(hessian)
    radius = np.ones(count)
    last = np.full(count, np.inf)
    climbs = _Climbs(np.arange(count), *starts, value, gradient, hessian, correction, radius, last)
    going = _is_finite(value, hessian)
    for _ in range(rounds):
        if not going.any():
            break
        climbs = climbs.take(going)
        model = climbs.hessian + climbs.correction
        trial, gain, predicted = _step(climbs, model)
        arrived = _has_converged(climbs, predicted, tolerance, level)
        beaten = leaders.beat(climbs, model, predicted)
        stalled = (gain < tolerance) & (climbs.radius < 1) & (climbs.last < 0)
        going = ~(arrived | beaten | stalled)

        # A short final step is more accurate than the values that would check it, so take it.
        short = np.abs(trial - climbs.x).max(axis=1, initial=0) < _UNCHECKED_STEP
        sure = arrived & (short | (gain > _ROUNDING_LOSS))
        tops.x[climbs.number] = np.where(sure[:, None], trial, climbs.x)
        tops.height[climbs.number] = climbs.value + sure * gain
        tops.converged[climbs.number] = (predicted < _STALLED_GAIN) | beaten | arrived
        if len(on := np.flatnonzero(going)):
            _try_steps(f, climbs, on, trial[on], gain[on], predicted[on])
    return tops


def _has_converged(
    climbs: _Climbs, predicted: Array, tolerance: float, level: float | None
) -> Mask:
    arrived = (predicted < tolerance) | (
        (predicted < _UNRESOLVED_GAIN) & (predicted >= climbs.last)
    )
    if level is None:
        return arrived
    return arrived | (
        predicted < EARLY_STOP_SHARE * np.abs(climbs.value + predicted - level).clip(0, 1)
    )


def _try_steps(
    f: Function, climbs: _Climbs, on: np.ndarray, trial: Array, gain: Array, predicted: Array
) -> None:
    """Accept the steps that raise the objective, and update the radii and the SR1 corrections."""
    value, gradient, hessian = _parts(f(trial, climbs.number[on]))
    step = trial - climbs.x[on]
    rise = value - climbs.value[on]
    finite = _is_finite(value, hessian)
    taken = finite & (rise > np.where(gain < _UNRESOLVED_GAIN, -_ROUNDING_LOSS, 0))
    good = taken & ((rise > gain / 4) | (gain < _UNRESOLVED_GAIN))
    length = np.abs(step).max(axis=1)
    climbs.radius[on] = np.where(
        good, np.clip(2 * length, climbs.radius[on], _MAX_RADIUS), length / 4
    )
    climbs.last[on] = np.where(taken, predicted, -1.0)

    expected_gradient = (
        climbs.gradient[on] + np.vecdot(climbs.hessian[on] + hessian, step[:, None]) / 2
    )
    unexplained = np.where(finite[:, None], gradient - expected_gradient, 0)
    climbs.correction[on] = _sr1_update(climbs.correction[on], step, unexplained, taken)

    moved = on[taken]
    climbs.x[moved] = trial[taken]
    climbs.value[moved] = value[taken]
    climbs.gradient[moved] = gradient[taken]
    climbs.hessian[moved] = hessian[taken]


def _shares_peak(
    way: Array, lead: Array, gradient: Array, hessian: Array, predicted: Array
) -> Mask:
    """Say whether a rival's higher point fits each quadratic model, and is near its maximum."""
    expected = np.vecdot(way, gradient + np.vecdot(hessian, way[:, None]) / 2)
    error = np.maximum(np.abs(expected - lead), np.abs(predicted - lead))
    return (lead < _SAME_PEAK_GAP) & (error < lead / 4)


def _is_finite(value: Array, hessian: Array) -> Mask:
    return np.isfinite(value + hessian.sum(axis=(1, 2)))


def _sr1_update(correction: Array, step: Array, unexplained: Array, taken: Mask) -> Array:
    """Update the Hessians' corrections, from the change in the gradient that they leave over."""
    error = unexplained - np.vecdot(correction, step[:, None])
    along = np.vecdot(error, step)
    length = np.vecdot(step, step)
    short = length < _SR1_MAX_STEP**2
    aligned = along**2 > _SR1_MIN_COSINE**2 * np.vecdot(error, error) * length
    sound = short & aligned & (length > _SR1_MIN_STEP**2)
    weight = np.divide(1, along, out=np.zeros_like(along), where=sound)
    kept = correction * (short | ~taken)[:, None, None]
    return kept + (weight[:, None] * error)[..., None] * error[:, None]


def _step(climbs: _Climbs, hessian: Array) -> tuple[Array, Array, Array]:
    """Give the next point, its predicted gain, and the predicted gain within a radius of 1."""
    x = climbs.x
    gradient = climbs.gradient
    lower = climbs.lower
    upper = climbs.upper
    inward = 1.0 * (x <= lower) - (x >= upper)
    inside = gradient + _BOUND_OFFSET * inward * hessian.diagonal(0, 1, 2)
    free = (lower < upper) & ((inward == 0) | (inward * inside > 0))
    radii = np.stack([np.maximum(climbs.radius, _LEAST_RADIUS), np.ones(len(x))])[..., None]
    while True:  # until no step leads out through a bound that it starts on
        matrix = np.where(free[:, None] & free[..., None], -hessian, np.eye(x.shape[1]))
        curvature, axes = np.linalg.eigh(matrix)
        slope, inner_slope = (np.stack([gradient, inside]) * free)[..., None, :] @ axes
        eigen_steps = _eigen_steps(slope[:, 0], inner_slope[:, 0], curvature, radii)
        step = np.vecdot(axes, eigen_steps[0][:, None]) * free
        blocked = inward * step < 0
        if not blocked.any():
            break
        free &= ~blocked
    predicted = np.vecdot(eigen_steps[1], slope[:, 0] - curvature * eigen_steps[1] / 2)
    trial = x + step
    if np.any((trial < lower) | (trial > upper)):  # stop at the first bound, exactly
        ends = np.where(step > 0, upper, lower)
        room = np.divide(ends - x, step, out=np.full_like(x, np.inf), where=step != 0)
        share = room.min(axis=1, initial=1.0, keepdims=True)
        trial = np.where(room == share, ends, x + share * step)
        eigen_steps[0] = share * eigen_steps[0]
    return trial, np.vecdot(eigen_steps[0], slope[:, 0] - curvature * eigen_steps[0] / 2), predicted


def _eigen_steps(slope: Array, inner_slope: Array, curvature: Array, radii: Array) -> Array:
    """Give the step along each eigenvector, for each of some radii.

    Where the objective curves upwards, the step leads away from the saddle. A zero column of a
    Cholesky factor is always stationary, and its curvature is the score in Λ: so a step that
    reaches the radius leaves it, unless that score is negative semidefinite.
    """
    size = np.maximum(np.maximum(curvature, -curvature / 4), _LEAST_CURVATURE)
    eigen_steps = slope / np.maximum(size, np.abs(slope) / radii)
    saddle = curvature < -_CURVATURE_NOISE - 3 * np.sqrt(np.vecdot(slope, slope))[:, None]
    return np.where(saddle, np.copysign(radii, inner_slope), eigen_steps)
