"""Gradients and Hessians by finite differences."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from pymc_brpl._checks import Array

# In coordinates of order 1, this leaves errors near 1e-9 in a gradient and 1e-4 in a Hessian.
_SPACING = 1e-4


@functools.cache
def _stencil(d: int) -> tuple[Array, np.ndarray, np.ndarray]:
    """Give offsets: the centre, a step up and down each axis, and one up each pair of axes."""
    (first, second), axes = np.triu_indices(d, 1), np.eye(d)
    return np.vstack([np.zeros(d), axes, -axes, axes[first] + axes[second]]), first, second


def differences(
    f: Callable[[Array], Array], x: Array, lower: Array, upper: Array, spacing: float = _SPACING
) -> tuple[Array, Array]:
    """Differentiate at each row of x, without leaving its box. An axis with no width gets 0.

    f takes points with the axes (row, point, coordinate), and gives (row, output, point).
    """
    d, h = x.shape[1], np.minimum(spacing, (upper - lower) / 4)
    offsets, first, second = _stencil(d)
    centre = np.minimum(np.maximum(x, lower + h), upper - h)
    values = f(centre[:, None] + offsets * h[:, None])
    rise = values - values[..., :1]
    up, down, both = rise[..., 1 : d + 1], rise[..., d + 1 : 2 * d + 1], rise[..., 2 * d + 1 :]
    hessian = np.empty((*up.shape, d))
    mixed = both - up[..., first] - up[..., second]
    hessian[..., first, second] = hessian[..., second, first] = mixed
    hessian[..., range(d), range(d)] = up + down
    per = np.divide(1, h, out=np.zeros_like(h), where=h > 0)[:, None]
    hessian *= per[..., None] * per[..., None, :]
    return (up - down) * per / 2 + np.vecdot(hessian, (x - centre)[:, None, None]), hessian


def of_values(
    f: Callable[[Array, np.ndarray], Array],
    x: Array,
    lower: Array,
    upper: Array,
    spacing: float = _SPACING,
) -> tuple[Array, Array]:
    """Do the same for one value at each point. f takes points and the rows that they lie near."""

    def values(points: Array) -> Array:
        rows = np.arange(len(x)).repeat(points.shape[1])
        return f(points.reshape(len(rows), -1), rows).reshape(len(x), 1, -1)

    gradient, hessian = differences(values, x, lower, upper, spacing)
    return gradient[:, 0], hessian[:, 0]
