"""Carry the limits and the test of a contrast or a parameter over to a monotone function of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_brpl._checks import Array, Mask
from pymc_brpl._inference import asymptotic
from pymc_brpl._inference.nulls import Null
from pymc_brpl._inference.trials import EQUAL, Trials
from pymc_brpl._search import interpolation

Curve = Callable[[Array], Array]
_POINTS = 801
# Shares of the way from an edge back to the estimate. Between them a logarithm changes equally, and
# a function with a finite limit ever less.
_NEAR_EDGE, _DIVERGING = np.array([1e-2, 1e-4, 1e-6]), 0.9
_AT_EDGE = 1e-12  # the share within which rounding leaves the edge itself


class _Axis(NamedTuple):
    """The one contrast or variance parameter on which a function depends."""

    contrasts: Array  # one row, or none
    parameters: list[int]  # one number, or none
    estimate: float
    grid: Array
    edges: set[int]  # the ends of the grid, 0 or -1, past which there are no values
    g: Curve  # the function along it


def if_monotone(
    quantities: Trials, row: int, slope: Array, null: float, cut: float
) -> list[float] | None:
    """Give the limits and p-value of a monotone function of one contrast or one parameter."""
    analysis, axis = quantities.analysis, _axis(quantities, row, slope)
    if axis is None:
        return None
    axis = _within_domain(axis)
    values = axis.g(axis.grid)
    sign = np.sign(values[-1] - values[0])
    if not sign or np.any(sign * values[1:] < sign * values[:-1] - EQUAL * quantities.size[row]):
        return None

    (lower,), (upper,), _ = analysis.profile.limits(axis.contrasts, cut, axis.parameters)
    ends = axis.g(np.array([lower, upper]))[:: int(sign)]
    if np.isnan(null):
        return [*ends, np.nan]
    x = _solve(axis, null, EQUAL * quantities.size[row])
    if np.isnan(x):
        return [*ends, 0.0]
    if axis.parameters:
        hypothesis = Null.of_parameter(analysis, axis.parameters[0], x)
        return [*ends, asymptotic.test(analysis, hypothesis, "two-sided", "profile").pvalue]
    return [*ends, special.chdtrc(1, analysis.profile.hold_each(slope, np.array([x])).ratio[0])]


def _axis(quantities: Trials, row: int, slope: Array) -> _Axis | None:
    involved, p = quantities.involved[row], len(slope)
    if involved[:p].any():
        return None if involved[p:].any() else _of_contrast(quantities, row, slope)
    if involved.sum() == 1:
        return _of_parameter(quantities, row, int(involved.argmax()) - p)
    return None


def _of_contrast(quantities: Trials, row: int, slope: Array) -> _Axis | None:
    """Give the axis of the function's gradient, if it depends on no other contrast."""
    whitened, estimate = slope @ quantities.root, float(slope @ quantities.beta)
    if not 0 < (variance := np.sum(whitened**2)) < np.inf:
        return None
    direction = quantities.root @ whitened / variance
    steps = np.vstack([quantities.steps, 5 * quantities.steps])
    projected = np.outer(steps @ slope, direction)
    if not quantities.same(quantities.along(steps), quantities.along(projected))[row]:
        return None

    def g(x: Array) -> Array:
        return quantities.along(np.outer(x - estimate, direction))[:, row]

    grid = estimate + np.sqrt(variance) * np.sinh(np.linspace(-20, 20, _POINTS))
    return _Axis(slope[None], [], estimate, grid, set(), g)


def _of_parameter(quantities: Trials, row: int, a: int) -> _Axis:
    beta, natural = quantities.beta, quantities.natural

    def g(x: Array) -> Array:
        moved = np.where(np.arange(len(natural)) == a, x[:, None], natural)
        return quantities.values(np.tile(beta, (len(x), 1)), moved)[:, row]

    if quantities.is_variance[a]:
        multiples = np.append(0, np.exp(np.linspace(-30, 30, _POINTS - 1)))
        grid, edges = quantities.trial[1][0, a] * multiples, {0}
    else:
        grid, edges = np.sin(np.linspace(-1, 1, _POINTS) * np.pi / 2), {0, -1}
    return _Axis(np.empty((0, len(beta))), [a], natural[a], grid, edges, g)


def _within_domain(axis: _Axis) -> _Axis:
    """End the grid where the function becomes NaN, and hold the function at its value there."""
    grid = np.union1d(axis.grid, axis.estimate)
    defined = grid[~np.isnan(axis.g(grid))]
    found = {
        end: edge_of_domain(axis.g, axis.estimate, grid[end])
        for end in (0, -1)
        if defined[end] != grid[end]
    }

    def g(x: Array) -> Array:
        values = axis.g(x)
        for end, (edge, value) in found.items():
            values = np.where(x >= edge if end else x <= edge, value, values)
        return values

    grid = np.union1d(defined, [edge for edge, _ in found.values()])
    return axis._replace(grid=grid, edges=axis.edges | set(found), g=g)


def edge_of_domain(g: Curve, inside: float, outside: float) -> tuple[float, float]:
    """Find where a function becomes NaN, and its limit there.

    That is infinite for a logarithm, although rounding keeps its last value near -37.
    """

    edge = _last(lambda x: ~np.isnan(g(x)), inside, outside)
    far, near, nearest = g(edge + (inside - edge) * _NEAR_EDGE)
    diverges = abs(nearest - near) > _DIVERGING * abs(near - far) > EQUAL * abs(far)
    return edge, np.copysign(np.inf, nearest - near) if diverges else g(np.array([edge]))[0]


def _solve(axis: _Axis, value: float, rounding: float) -> float:
    """Find the place nearest to the estimate at which the function has a value; or NaN."""

    def gap(x: Any) -> Array:
        return axis.g(np.atleast_1d(x)) - value

    for edge in axis.grid[sorted(axis.edges)]:
        there, beside = gap(edge + (axis.estimate - edge) * np.array([0, _AT_EDGE]))
        if np.isfinite(there) and abs(there) <= abs(beside - there):
            return float(edge)
    if not (side := np.sign(gap(axis.estimate)[0])):
        return axis.estimate
    left = side * gap(axis.grid)
    if not len(reached := axis.grid[left <= 0]):
        return np.nan
    nearest = reached[np.abs(reached - axis.estimate).argmin()]
    x = _last(lambda x: side * gap(x) > 0, axis.estimate, nearest)
    # max(x, 0) comes to rest at 0. exp(x) gets there only by rounding.
    is_real = np.any(left < 0) or abs(gap(x + (axis.estimate - x) * _NEAR_EDGE[0])) > rounding
    return x if is_real else np.nan


def _last(holds: Callable[[Array], Mask], start: float, end: float) -> float:
    """Give the last point on the way from `start` to `end` at which a condition holds."""
    ends = np.array([start]), np.array([end])
    return float(interpolation.crossings(lambda x: np.where(holds(x), 1.0, -1.0)[None], *ends)[0])
