"""A trust-region Newton method, for many starts at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_brpl._checks import Array

_FIRST_RADIUS = 3.0  # in standard deviations of a true effect, or of a logit
_MIN_RELATIVE_CURVATURE = 1e-15  # relative to the largest curvature
_NOISE_MULTIPLE = 30.0  # a gain below this many typical errors may be hidden by noise
_RELATIVE_ROUNDING = 1e-14  # the rounding error of a value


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
    """When the iteration stops."""

    decrement: Array | float  # the squared Newton decrement; the last step is then taken unchecked
    noise: float  # the typical error of a value
    steps: int  # after these, the value is NaN


def climb(
    height: Callable[[Array, np.ndarray], Height],
    start: Array,
    basis: Array,
    psi: Array,
    tolerance: Tolerance,
) -> Tops:
    """Maximise from each start, in the span of the columns of its basis.

    `height` takes points, and the positions of the starts from which they come.
    """
    rows = np.arange(len(start))
    point = start.copy()
    here = height(start, rows)
    if not basis.shape[2]:
        return Tops(here.value, point, basis, here.weights)
    root = np.empty(basis.shape)
    radius = _FIRST_RADIUS * np.sqrt(1 + psi)
    enough = np.broadcast_to(tolerance.decrement, len(start))
    for _ in range(tolerance.steps):
        curvatures, axes = np.linalg.eigh(basis[rows].mT @ here.hessian[rows] @ basis[rows])
        axes = basis[rows] @ axes
        curvatures = np.abs(curvatures)
        curvatures += _MIN_RELATIVE_CURVATURE * curvatures.max(axis=1, keepdims=True) + 1e-150
        slopes = np.vecdot(axes.mT, here.gradient[rows, None])
        newton = slopes / curvatures
        moves = newton / np.hypot(1, newton / radius[rows, None])
        steps = np.vecdot(axes, moves[:, None])
        root[rows] = axes / np.sqrt(curvatures)[:, None]

        rounding = _RELATIVE_ROUNDING * np.abs(here.value[rows])
        decrement = np.vecdot(slopes, moves)
        full_decrement = np.vecdot(slopes, newton)
        # If noise has raised the current value, every step seems to fall and the radius collapses.
        is_stuck = (decrement < enough[rows] / 10) & (
            full_decrement < _NOISE_MULTIPLE * tolerance.noise
        )
        going = (full_decrement > enough[rows] + rounding) & ~is_stuck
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
