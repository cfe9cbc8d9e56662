"""Carry the limits and the test of a contrast or a parameter over to a monotone function of it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_brpl._checks import Array, Mask
from pymc_brpl._inference import asymptotic
from pymc_brpl._inference.nulls import Null
from pymc_brpl._inference.trials import EQUAL, Trials


def if_monotone(
    quantities: Trials, row: int, slope: Array, null: float, cut: float
) -> list[float] | None:
    """Give the limits and p-value of a monotone function of one contrast or one parameter."""
    analysis, p = quantities.analysis, quantities.analysis.p
    (parameters,), profile = np.nonzero(quantities.involved[row, p:]), analysis.profile
    if quantities.involved[row, :p].any():
        variance = np.sum((slope @ quantities.root) ** 2)
        if len(parameters) or not 0 < variance < np.inf:
            return None
        direction = quantities.root @ (slope @ quantities.root) / variance
        steps = np.vstack([quantities.steps, 5 * quantities.steps])
        if not quantities.same(
            quantities.along(steps), quantities.along(np.outer(steps @ slope, direction))
        )[row]:
            return None
        centre, contrast, held = slope @ quantities.beta, slope[None], []
        grid = centre + np.sqrt(variance) * np.sinh(np.linspace(-20, 20, 801))

        def g(x: Array) -> Array:
            return quantities.along(np.outer(x - centre, direction))[:, row]

    elif len(parameters) == 1:
        (a,), contrast, held = parameters, np.empty((0, p)), [int(parameters[0])]
        grid = np.sin(np.linspace(-1, 1, 801) * np.pi / 2)
        if quantities.is_variance[a]:
            grid = np.append(0, quantities.trial[1][0, a] * np.exp(np.linspace(-30, 30, 800)))

        def g(x: Array) -> Array:
            natural = np.where(
                np.arange(len(quantities.natural)) == a, x[:, None], quantities.natural
            )
            return quantities.values(np.tile(quantities.beta, (len(x), 1)), natural)[:, row]

    else:
        return None
    (lower,), (upper,), _ = profile.limits(contrast, cut, held)
    values = g(grid)
    grid, values = grid[~np.isnan(values)], values[~np.isnan(values)]
    sign = np.sign(values[-1] - values[0])
    falls = sign * values[1:] < sign * values[:-1] - EQUAL * quantities.size[row]
    if not sign or falls.any():
        return None
    ends = g(np.array([lower, upper]))
    if np.isnan(ends[np.isfinite([lower, upper])]).any():  # the interval leaves its domain
        ends = np.where(np.isnan(ends), g(_domain(g, grid, lower, upper)), ends)
    ends = ends[:: int(sign)]
    if np.isnan(null):
        return [*ends, np.nan]
    x = _solve(lambda x: sign * (g(x) - null), grid, bool(held))
    if np.isnan(x):
        return [*ends, 0.0]
    if held:
        hypothesis = Null.of_parameter(analysis, held[0], x)
        return [*ends, asymptotic.test(analysis, hypothesis, "two-sided", "profile").pvalue]
    return [*ends, special.chdtrc(1, profile.hold_each(slope, np.array([x])).ratio[0])]


def _bisect(is_past: Callable[[Array], Mask], start: Array, end: Array) -> Array:
    """Give the last points, on the ways from `start` to `end`, at which a condition is false."""
    for _ in range(12):
        points = np.linspace(start, end, 33, axis=1)
        first = is_past(points.ravel()).reshape(points.shape)[:, 1:].argmax(axis=1)
        start, end = (points[np.arange(len(points)), first + i] for i in (0, 1))
    return start


def _domain(g: Callable[[Array], Array], grid: Array, lower: float, upper: float) -> Array:
    return _bisect(lambda x: np.isnan(g(x)), grid[[0, -1]], np.array([lower, upper]))


def _solve(rising: Callable[[Array], Array], grid: Array, has_ends: bool) -> float:
    """Find where a rising function is 0, which may be at an end of a parameter's range; or NaN."""
    values = rising(grid)
    for end in (0, -1) if has_ends else ():
        if values[end] == 0 and abs(grid[end]) in (0, 1):
            return float(grid[end])
    if not values[0] < 0 < values[-1]:
        return np.nan
    first = int(np.argmax(values > 0))
    return float(_bisect(lambda x: rising(x) > 0, grid[[first - 1]], grid[[first]])[0])
