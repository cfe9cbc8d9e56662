"""Derivatives by finite differences. Each routine evaluates its function in one batch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_brpl._common.types import Array

# In coordinates of order 1, this leaves errors near 1e-9 in a gradient and 1e-4 in a Hessian.
_SPACING = 1e-4
# Rules for a first derivative: the multiples of the step at which to evaluate, and their weights.
CENTRAL = (1, -1), (1 / 2, -1 / 2)
FORWARD_THIRD_ORDER = (0, 1, 2, 3), (-11 / 6, 3, -3 / 2, 1 / 3)


def derivative(f: Callable[[Array], Any], step: Any, rule: Any = CENTRAL) -> Array:
    """Differentiate f at 0. It takes an array of offsets, and gives a row of values for each.

    With a vector of steps, each step applies to the matching column of the values.
    """
    multiples, weights = rule
    values = f(np.multiply.outer(multiples, step))
    return sum(weight * row for weight, row in zip(weights, values, strict=True)) / step


def hessian_from_gradient(
    gradient: Callable[[Array], Array], x: Array, step: Array
) -> tuple[Array, Array]:
    """Give the gradient at each row of x, and the Hessian by forward differences of it."""
    step = (x + step) - x  # the step as it is after rounding
    slope, *moved = gradient(x + np.eye(x.shape[1] + 1, x.shape[1], -1)[:, None] * step)
    hessian = (np.stack(moved, axis=1) - slope[:, None]) / step[..., None]
    return slope, np.nan_to_num(hessian + hessian.mT) / 2


@functools.cache
def _stencil(d: int) -> tuple[Array, np.ndarray, np.ndarray]:
    """Give offsets: the centre, a step up and down each axis, and one up each pair of axes."""
    first, second = np.triu_indices(d, 1)
    axes = np.eye(d)
    return np.vstack([np.zeros(d), axes, -axes, axes[first] + axes[second]]), first, second


def gradient_and_hessian(
    f: Callable[[Array], Array], x: Array, lower: Array, upper: Array, spacing: float = _SPACING
) -> tuple[Array, Array]:
    """Differentiate f at each row of x, within the row's bounds. A fixed coordinate gets 0.

    f takes points with the axes (row, point, coordinate), and gives (row, output, point).
    """
    d = x.shape[1]
    h = np.minimum(spacing, (upper - lower) / 4)
    offsets, first, second = _stencil(d)
    centre = np.minimum(np.maximum(x, lower + h), upper - h)
    values = f(centre[:, None] + offsets * h[:, None])
    rise = values - values[..., :1]
    up = rise[..., 1 : d + 1]
    down = rise[..., d + 1 : 2 * d + 1]
    both = rise[..., 2 * d + 1 :]
    hessian = np.empty((*up.shape, d))
    mixed = both - up[..., first] - up[..., second]
    hessian[..., first, second] = hessian[..., second, first] = mixed
    hessian[..., range(d), range(d)] = up + down
    per = np.divide(1, h, out=np.zeros_like(h), where=h > 0)[:, None]
    hessian *= per[..., None] * per[..., None, :]
    return (up - down) * per / 2 + np.vecdot(hessian, (x - centre)[:, None, None]), hessian


def scalar_gradient_and_hessian(
    f: Callable[[Array, np.ndarray], Array],
    x: Array,
    lower: Array,
    upper: Array,
    spacing: float = _SPACING,
) -> tuple[Array, Array]:
    """Differentiate a function with one output, which takes points and the row of x for each."""

    def values(points: Array) -> Array:
        rows = np.arange(len(x)).repeat(points.shape[1])
        return f(points.reshape(len(rows), -1), rows).reshape(len(x), 1, -1)

    gradient, hessian = gradient_and_hessian(values, x, lower, upper, spacing)
    return gradient[:, 0], hessian[:, 0]
