"""Limits and tests for a monotone function of one number, by a method that does not search.

The number is a contrast or a variance parameter. Under Wald's method it may be any expression,
whose standard error comes from the delta method.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from pymc_brpl._common.types import Array
from pymc_brpl._numerics.distributions import critical_value
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.nulls import Null
from pymc_brpl.inference import _tables
from pymc_brpl.inference._derived import structure
from pymc_brpl.inference._derived.expressions import Expression
from pymc_brpl.inference._methods.base import Method

_POINTS = 2001
_FARTHEST = 1e8  # in standard errors, of a value at which the function is evaluated
_ROUNDING = 1e-12  # relative; a smaller step against the trend is no turn
_TOUCH_TOLERANCE = 1e-6  # a least gap this small, relative to the gaps beside it, is 0
_PARALLEL_TOLERANCE = 1e-10  # for deciding whether two contrasts are multiples of each other


class _Argument(NamedTuple):
    """The one number on which a quantity depends."""

    estimate: float
    se: float
    limits: Array
    bounds: tuple[float, float]  # of its possible values
    function: Callable[[Array], Array]  # gives the quantity
    pvalue: Callable[[float], float]
    columns: dict[str, float]  # of the quantity: its "se", and any "df"

    def grid(self, low: float, high: float) -> Array:
        """Span a range, most densely near the estimate."""
        unit = self.se if 0 < self.se < np.inf else abs(self.estimate) or 1.0
        ends = np.arcsinh(
            ((np.array([low, high]) - self.estimate) / unit).clip(-_FARTHEST, _FARTHEST)
        )
        return (self.estimate + unit * np.sinh(np.linspace(ends[0], ends[1], _POINTS))).clip(
            low, high
        )


def delta_se(analysis: Analysis, expression: Expression) -> float:
    """Give a standard error, which is infinite where a slope or a parameter's own error is."""
    gradient = expression.gradient(np.append(analysis.profile.beta, analysis.profile.natural))
    weights = gradient[:, None]
    se = np.linalg.norm(np.where(weights != 0, weights * analysis.joint_root, 0).sum(axis=0))
    is_finite = np.isfinite(se + analysis.contrast_se(gradient[None, : analysis.p])[0])
    return float(se) if is_finite else np.inf


def columns(
    analysis: Analysis, expression: Expression, label: Any, method: Method, null: float | None
) -> dict[str, float]:
    """Give a quantity's standard error and limits, and a p-value if `null` is a value of it."""
    argument = _argument(analysis, expression, label, method)
    if np.isnan(argument.limits).any():  # the method has said why
        return dict.fromkeys(["lower", "upper", "pvalue"], np.nan) | argument.columns
    ends = argument.function(argument.limits)
    values = argument.function(argument.grid(*argument.limits))
    steps = np.diff(values[np.isfinite(values)])
    noise = _ROUNDING * np.abs(values[np.isfinite(values)][1:])
    if np.isnan([*ends, *values]).any() or (np.any(steps > noise) and np.any(steps < -noise)):
        raise ValueError(
            f'{method.title} needs a function that only rises or only falls, but "{label}" turns '
            'back, or has a pole or no value, within the confidence limits. Use method="profile".'
        )
    found = argument.columns | {"lower": ends.min(), "upper": ends.max()}
    if null is not None and (preimages := _preimages(argument, null)):
        found["pvalue"] = max(map(argument.pvalue, preimages))
    return found


def _preimages(argument: _Argument, null: float) -> list[float]:
    """Find the values of the argument at which the quantity equals `null`."""

    def gap(x: float) -> float:
        return float(argument.function(np.array([x]))[0] - null)

    marks = [x for x in (argument.estimate, *argument.bounds) if np.isfinite(x)]
    found = [x for x in marks if gap(x) == 0]
    grid = argument.grid(*argument.bounds)
    gaps = argument.function(grid) - null
    grid, gaps = (each[np.isfinite(gaps) & (gaps != 0)] for each in (grid, gaps))
    for i in np.flatnonzero(np.diff(np.sign(gaps))):
        root = optimize.bisect(
            lambda x: np.nan_to_num(gap(x)), *grid[i : i + 2], xtol=1e-14 * (grid[i + 1] - grid[i])
        )
        if abs(gap(root)) <= np.abs(gaps[i : i + 2]).min():  # otherwise the sign changed at a pole
            found.append(root)
    # A square or an absolute value may touch the null without crossing it.
    before, here, after = np.abs([gaps[:-2], gaps[1:-1], gaps[2:]])
    is_dip = (here <= np.minimum(before, after)) & (2 * here < np.maximum(before, after))
    for i in np.flatnonzero(is_dip & (gaps[:-2] * gaps[2:] > 0)):
        start, width = grid[i], grid[i + 2] - grid[i]
        least = optimize.minimize_scalar(
            lambda t, start=start, width=width: abs(gap(start + t * width)),
            bounds=(0, 1),
            options={"xatol": _ROUNDING},
        )
        if least.fun <= _TOUCH_TOLERANCE * max(before[i], after[i]):
            found.append(start + least.x * width)
    return found


def _argument(analysis: Analysis, expression: Expression, label: Any, method: Method) -> _Argument:
    p = analysis.p
    positions = expression.positions
    if positions[-1] < p:
        rows = np.array(structure.contrasts_in(expression, p))
        scaled = rows / np.abs(rows).max(axis=0).clip(np.finfo(float).tiny)
        if np.linalg.matrix_rank(scaled, _PARALLEL_TOLERANCE) == 1:
            return _contrast(analysis, expression, label, method, rows[0])
    else:
        method.require_variances()
        if len(positions) == 1:
            return _parameter(analysis, expression, method, positions[0] - p)
    if not method.linearises:
        raise ValueError(
            f"{method.title} is for a function of one variance, or of one sum that is linear in "
            f'the coefficients, unlike "{label}". Use method="profile".'
        )
    return _linearised(analysis, expression, method)


def _along(
    analysis: Analysis, expression: Expression, j: int, slope: float, start: float
) -> Callable[[Array], Array]:
    """Give the quantity as a function of a number that is `start` now, and has a slope in j."""
    point = np.append(analysis.profile.beta, analysis.profile.natural)
    rest = start - slope * point[j]

    def function(x: Array) -> Array:
        points = np.tile(point, (len(x), 1))
        points[:, j] = (x - rest) / slope
        return expression(*np.split(points, [analysis.p], axis=1))

    return function


def _contrast(
    analysis: Analysis, expression: Expression, label: Any, method: Method, row: Array
) -> _Argument:
    found = _tables.contrasts(analysis, row[None], pd.Index([label]), method).iloc[0]
    (se,) = analysis.contrast_se(row[None])
    own = {"se": delta_se(analysis, expression) * (found["se"] / se if se < np.inf else 1)}
    j = int(np.argmax(np.abs(row) * np.where(row, analysis.se[: analysis.p], 0)))
    return _Argument(
        found["estimate"],
        found["se"],
        found[["lower", "upper"]].to_numpy(),
        (-np.inf, np.inf),
        _along(analysis, expression, j, row[j], found["estimate"]),
        lambda x: special.chdtrc(1, method.statistics(analysis, row, np.array([x]))[0]),
        own | found.filter(["df"]).to_dict(),
    )


def _parameter(analysis: Analysis, expression: Expression, method: Method, a: int) -> _Argument:
    found = _tables.variances(analysis, method)
    parameter = analysis.parameters[a]
    estimate = analysis.profile.natural[a]
    low, high = np.sort(parameter.natural(parameter.range))
    return _Argument(
        estimate,
        analysis.natural_se[a],
        np.sort(parameter.natural([found["lower"][a], found["upper"][a]])),
        (low, high),
        _along(analysis, expression, analysis.p + a, 1.0, estimate),
        lambda x: method.test(analysis, Null.of_parameter(analysis, a, x)).pvalue,
        {"se": delta_se(analysis, expression)},
    )


def _linearised(analysis: Analysis, expression: Expression, method: Method) -> _Argument:
    """Apply the delta method inside the outer transforms, so that f(x) agrees with x."""
    outer, core = structure.peel(expression)
    estimate = core(analysis.profile.beta[None], analysis.profile.natural[None])[0]
    se = delta_se(analysis, core)
    return _Argument(
        estimate,
        se,
        (estimate + critical_value(method.level) * se * np.array([-1, 1])).clip(*core.range),
        core.range,
        lambda x: functools.reduce(lambda y, each: each.forward(y), reversed(outer), x),
        lambda x: special.chdtrc(1, np.divide(x - estimate, se) ** 2),
        {"se": delta_se(analysis, expression)},
    )
