"""A trust-region Newton method, for many starts at once."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_brpl._common.types import Array

_FIRST_RADIUS = 3.0  # in standard deviations of a true effect, or of a logit
_MIN_RELATIVE_CURVATURE = 1e-15  # relative to the largest curvature
_LEAST_CURVATURE = 1e-150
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
    here = height(start, rows)
    tops = Tops(here.value, start.copy(), np.empty(basis.shape), here.weights)
    if not basis.shape[2]:
        return tops
    # These, like `here` and `basis`, are kept only for the climbs that go on.
    point = start.copy()
    radius = _FIRST_RADIUS * np.sqrt(1 + psi)
    enough = np.broadcast_to(tolerance.decrement, len(start))
    for left in reversed(range(tolerance.steps + 1)):
        curvatures, axes = _principal(here.hessian, basis)
        slopes = np.einsum("ijk,ij->ik", axes, here.gradient)
        newton = slopes / curvatures
        moves = newton / np.hypot(1, newton / radius[:, None])
        steps = np.einsum("ijk,ik->ij", axes, moves)

        rounding = _RELATIVE_ROUNDING * np.abs(here.value)
        decrement = np.einsum("ij,ij->i", slopes, moves)
        full_decrement = np.einsum("ij,ij->i", slopes, newton)
        # If noise has raised the current value, every step seems to fall and the radius collapses.
        is_stuck = (decrement < enough / 10) & (full_decrement < _NOISE_MULTIPLE * tolerance.noise)
        is_going = (full_decrement > enough + rounding) & ~is_stuck & (left > 0)
        least = here.value + decrement / 10 - tolerance.noise - rounding
        if not is_going.all():
            (done,) = np.nonzero(~is_going)
            tops.value[rows[done]] = here.value[done] + decrement[done] / 2 if left else np.nan
            tops.point[rows[done]] = point[done] + steps[done] if left else point[done]
            tops.root[rows[done]] = axes[done] / np.sqrt(curvatures[done])[:, None]
            tops.weights[rows[done]] = here.weights[done]
            (going,) = np.nonzero(is_going)
            if not len(going):
                break
            here = Height(*(part[going] for part in here))
            rows, point, basis, radius = rows[going], point[going], basis[going], radius[going]
            enough, steps, moves, least = enough[going], steps[going], moves[going], least[going]
        size = functools.reduce(np.maximum, np.abs(moves).T)
        there = height(point + steps, rows)
        rises = there.value > least
        radius = np.where(rises, np.maximum(radius, 3 * size), size / 4)
        point += np.where(rises[:, None], steps, 0)
        if len(falls := np.flatnonzero(~rises)):
            for old, new in zip(here, there, strict=True):
                new[falls] = old[falls]
        here = there
    return tops


def _principal(hessian: Array, basis: Array) -> tuple[Array, Array]:
    """Give the sizes of the principal curvatures in the span of a basis, and their axes."""
    within = basis.mT @ hessian @ basis
    # LAPACK would take most of a climb's time for the many matrices of one or two rows.
    if basis.shape[2] == 1:
        curvatures, axes = within[:, 0], basis
    elif basis.shape[2] == 2:
        a, b, c = within[:, 0, 0], within[:, 1, 0], within[:, 1, 1]
        gap = (c - a) / 2  # one Jacobi rotation
        tangent = b / np.copysign(np.abs(gap) + np.hypot(gap, b) + _LEAST_CURVATURE, gap)
        curvatures = np.column_stack([a - tangent * b, c + tangent * b])
        cosine = 1 / np.sqrt(1 + tangent * tangent)
        sine = tangent * cosine
        axes = basis @ np.column_stack([cosine, sine, -sine, cosine]).reshape(-1, 2, 2)
    else:
        curvatures, axes = np.linalg.eigh(within)
        axes = basis @ axes
    curvatures = np.abs(curvatures)
    largest = functools.reduce(np.maximum, curvatures.T)[:, None]
    return curvatures + (_MIN_RELATIVE_CURVATURE * largest + _LEAST_CURVATURE), axes
