"""Newton's method with a trust radius, for many starts at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_brpl._checks import Array

_FIRST_RADIUS = 3.0  # in standard deviations of a true effect, or of a logit
_FLATTEST = 1e-15  # a curvature, beside the largest
_DROWNED = 30.0  # a gain of this many typical errors may be lost in the largest of them
_ROUNDING = 1e-14  # of a value, relatively


class Height(NamedTuple):
    """A function at several points, its derivatives, and each study's part in ℓ's curvature."""

    value: Array
    gradient: Array
    hessian: Array
    weights: Array


class Tops(NamedTuple):
    """Maxima. RR' is the inverse of the curvature, in the directions that were free."""

    value: Array
    point: Array
    root: Array
    weights: Array

    def take(self, rows: np.ndarray) -> Tops:
        """Select maxima."""
        return Tops(*(array[rows] for array in self))


class Tolerance(NamedTuple):
    """When a climb ends."""

    decrement: float  # Newton's; the step that it describes is then added without a check
    noise: float  # the typical error of a value
    steps: int  # after these, the value is NaN


def climb(
    height: Callable[[Array, np.ndarray], Height],
    start: Array,
    basis: Array,
    psi: Array,
    tolerance: Tolerance,
) -> Tops:
    """Climb from each start along the columns of its basis.

    `height` takes points, and the positions of the starts from which they come.
    """
    rows = np.arange(len(start))
    point = start.copy()
    here = height(start, rows)
    if not basis.shape[2]:
        return Tops(here.value, point, basis, here.weights)
    root = np.empty(basis.shape)
    radius = _FIRST_RADIUS * np.sqrt(1 + psi)
    for _ in range(tolerance.steps):
        curvatures, axes = np.linalg.eigh(basis[rows].mT @ here.hessian[rows] @ basis[rows])
        axes = basis[rows] @ axes
        curvatures = np.abs(curvatures)
        curvatures += _FLATTEST * curvatures.max(axis=1, keepdims=True) + 1e-150
        slopes = np.vecdot(axes.mT, here.gradient[rows, None])
        newton = slopes / curvatures
        moves = newton / np.hypot(1, newton / radius[rows, None])
        steps = np.vecdot(axes, moves[:, None])
        root[rows] = axes / np.sqrt(curvatures)[:, None]

        rounding = _ROUNDING * np.abs(here.value[rows])
        decrement = np.vecdot(slopes, moves)
        promised = np.vecdot(slopes, newton)
        # A value that errs upwards makes every step look like a fall, and the radius collapses.
        is_stuck = (decrement < tolerance.decrement / 10) & (promised < _DROWNED * tolerance.noise)
        going = (promised > tolerance.decrement + rounding) & ~is_stuck
        point[rows[~going]] += steps[~going]
        here.value[rows[~going]] += decrement[~going] / 2
        if not len(rows := rows[going]):
            break
        steps = steps[going]
        size = np.abs(moves[going]).max(axis=1)
        there = height(point[rows] + steps, rows)
        least_rise = decrement[going] / 10 - tolerance.noise - rounding[going]
        rises = there.value > here.value[rows] + least_rise
        radius[rows] = np.where(rises, np.maximum(radius[rows], 3 * size), size / 4)
        point[rows[rises]] += steps[rises]
        for old, new in zip(here, there, strict=True):
            old[rows[rises]] = new[rises]
    here.value[rows] = np.nan
    return Tops(here.value, point, root, here.weights)
