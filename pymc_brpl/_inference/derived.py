"""Estimates, errors, profile intervals and tests for functions of the parameters.

Each function is first tried at points all over the parameter space. One that is linear in the
coefficients is a contrast. A monotone function of one contrast or one variance parameter has that
one's limits and test. Any other needs a search of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl import _checks
from pymc_brpl._checks import Array, Mask
from pymc_brpl._distributions import boundary_pvalue, critical_value
from pymc_brpl._inference import asymptotic, contrasts
from pymc_brpl._inference.contrasts import Method
from pymc_brpl._inference.functions import Function
from pymc_brpl._inference.nulls import Null
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.multipliers import Curved
from pymc_brpl._studies.parameters import Scale, to_own

_EQUAL = 1e-9  # relative; values of a function that differ by less are the same
_TRIALS, _SIZES = 6, 10.0 ** np.arange(-1, 5)  # points, and their distances in standard errors
_POLE = 1e-150  # a denominator that stands for 0
_FAINT = 1e-60, 1e-120  # variances that stand for 0 where a function is 0/0
_INFINITE = 1e20  # in standard errors
_MOST_SUBSETS = 6  # with more variances, only each alone and all together are set to 0

Values = Callable[[Array, Array], Array]  # from rows of coefficients and of natural values


class _Quantities:
    """Functions, with what trial points show of them."""

    def __init__(self, analysis: Analysis, values: Values) -> None:
        self.analysis, self.values, profile = analysis, values, analysis.profile
        self.beta, self.natural = profile.beta, profile.natural
        self.estimate = values(self.beta[None], self.natural[None])[0]
        self.root = profile.squares.transform @ profile.best.root
        self.is_variance = np.array([isinstance(each, Scale) for each in analysis.parameters], bool)
        random, count = np.random.default_rng(0), len(self.natural)
        errors = np.nan_to_num(np.linalg.norm(analysis.natural_root, axis=1), posinf=0)
        variances = (self.natural + errors) * np.exp(random.normal(size=(_TRIALS, count)))
        correlations = random.uniform(-1, 1, (_TRIALS, count)) / max(self.is_variance.sum(), 1)
        self.steps = random.normal(size=(_TRIALS, self.root.shape[1])) @ self.root.T
        self.trial = self.beta + self.steps, np.where(self.is_variance, variances, correlations)
        self.at_trial = values(*self.trial)
        self.size = np.abs(self.estimate) + np.nan_to_num(np.abs(self.at_trial), posinf=0).max(
            axis=0
        )
        self.involved = np.array([self._moves(j) for j in range(len(analysis.names))]).T

    @classmethod
    def of(cls, analysis: Analysis, function: Function) -> _Quantities:
        """Try a function of the parameters on their own scales."""
        return cls(analysis, lambda beta, natural: function(_own(analysis, beta, natural)))

    def same(self, first: Array, second: Array) -> Mask:
        """Say for each function whether two sets of its values agree."""
        with np.errstate(invalid="ignore"):
            near = np.abs(first - second) <= _EQUAL * (self.size + np.abs(first))
        return np.all(near | (first == second) | (np.isnan(first) & np.isnan(second)), axis=0)

    def _moves(self, j: int) -> Mask:
        points = np.hstack(self.trial)
        is_redundant = j < len(self.beta) and not self.root[j].any()  # so it is 0 at every trial
        points[:, j] = np.abs(self.trial[0]).max() if is_redundant else np.roll(points[:, j], 1)
        moved = self.values(*np.split(points, [len(self.beta)], axis=1))
        return ~np.all(
            (moved == self.at_trial) | (np.isnan(moved) & np.isnan(self.at_trial)), axis=0
        )

    def along(self, steps: Array) -> Array:
        """Give the values where the coefficients take some steps from their estimates."""
        return self.values(self.beta + steps, np.tile(self.natural, (len(steps), 1)))

    def is_linear(self, slopes: Array) -> Mask:
        """Mark the functions of the coefficients alone that have these slopes everywhere."""
        steps = np.vstack([size * self.steps for size in (*_SIZES, *-_SIZES)])
        linear = self.same(self.estimate + steps @ slopes.T, self.along(steps))
        return linear & ~self.involved[:, len(self.beta) :].any(axis=1)


def table(
    analysis: Analysis, function: Function, labels: pd.Index, null: Array, method: Method
) -> pd.DataFrame:
    """Give a summary's columns for each of a function's values."""
    p = analysis.p
    quantities = _Quantities.of(analysis, function)
    if not (finite := np.isfinite(quantities.estimate)).all():
        raise ValueError(
            f"{_checks.quoted(labels[~finite])} is not finite at the estimates, so it has no "
            "estimate. A variance of 0 in a denominator or a logarithm does this; see Fit.params."
        )
    _require_estimable(quantities, labels)
    point = _own(analysis, quantities.beta[None], quantities.natural[None])[0]
    slopes = np.where(quantities.involved, function.jacobian(point, len(labels)), 0.0)
    linear = quantities.is_linear(slopes[:, :p])
    if method.name != "profile" and not linear.all():
        raise ValueError(
            f'method="{method.name}" is for functions that are linear in the coefficients and have '
            f"no variance parameter, unlike {_checks.quoted(labels[~linear])}. "
            'Use method="profile".'
        )
    found = pd.DataFrame(np.nan, range(len(labels)), asymptotic.SUMMARY_COLUMNS)
    if linear.any():
        shift = (quantities.estimate - slopes[:, :p] @ quantities.beta)[linear]
        part = contrasts.table(
            analysis, slopes[linear, :p], labels[linear], method, null[linear] - shift
        )
        part[["estimate", "lower", "upper"]] += shift[:, None]
        found = part.set_axis(np.flatnonzero(linear)).reindex(found.index)
    if not linear.all():
        cut, (rows,) = critical_value(method.level) ** 2, np.nonzero(~linear)
        found.loc[rows, "estimate"] = quantities.estimate[rows]
        found.loc[rows, "se"] = _delta_method(quantities, slopes, point)[rows]
        poles = _poles(analysis, function, point, cut)
        results = _profiles(quantities, rows, slopes[:, :p], cut, null, poles)
        found.loc[rows, ["lower", "upper", "pvalue"]] = results
        _warn(found.set_axis(labels).iloc[rows])
    return found.set_axis(labels)


def limits(analysis: Analysis, values: Values, cut: float) -> Array:
    """Give the limits of functions of the variance parameters alone."""
    quantities = _Quantities(analysis, values)
    count = len(quantities.estimate)
    return _profiles(quantities, np.arange(count), np.zeros((count, analysis.p)), cut)[:, :2]


def _own(analysis: Analysis, beta: Array, natural: Array) -> Array:
    return np.hstack([beta, to_own(analysis.parameters, natural)])


def _require_estimable(quantities: _Quantities, labels: pd.Index) -> None:
    beta, natural = quantities.trial
    for direction in quantities.analysis.profile.objective.unresolved.T:
        moved = quantities.values(beta + direction * np.abs(beta).max(), natural)
        if not (stays := quantities.same(moved, quantities.at_trial)).all():
            quantities.analysis.studies.require_estimable(_checks.quoted(labels[~stays]))


def _delta_method(quantities: _Quantities, slopes: Array, point: Array) -> Array:
    """Give standard errors, which are infinite where a slope or a parameter's own error is."""
    analysis, p = quantities.analysis, quantities.analysis.p
    with np.errstate(all="ignore"):
        pairs = zip(analysis.parameters, point[p:], strict=True)
        runs = [each.natural_and_slope(own)[1] for each, own in pairs]
        in_natural = np.where(quantities.involved[:, p:], slopes[:, p:] / runs, 0.0)
        # A function of a standard deviation that is 0 may still be smooth in its variance.
        for a in np.flatnonzero(~np.isfinite(in_natural).all(axis=0) & quantities.is_variance):
            steps = np.array([[1e-6], [1e-8]]) * np.linalg.norm(analysis.natural_root[a])
            moved = quantities.natural + steps * (np.arange(len(runs)) == a)
            far, near = (
                quantities.values(np.tile(point[:p], (2, 1)), moved) - quantities.estimate
            ) / steps
            smooth = np.where(
                np.abs(near) < 2 * np.abs(far) + _EQUAL * quantities.size, near, np.inf
            )
            in_natural[:, a] = np.where(np.isfinite(in_natural[:, a]), in_natural[:, a], smooth)
        parts = np.where(
            in_natural[..., None] != 0, in_natural[..., None] * analysis.natural_root, 0
        )
        variance = analysis.contrast_se(np.nan_to_num(slopes[:, :p])) ** 2 + np.sum(
            parts.sum(axis=1) ** 2, axis=1
        )
        return np.sqrt(np.where(np.isnan(variance), np.inf, variance))


def _poles(analysis: Analysis, function: Function, point: Array, cut: float) -> Array:
    """Give the limits of functions with a denominator whose interval has both signs; else NaN."""
    found = np.full((function(point[None]).shape[1], 2), np.nan)
    for divisor, changed in function.denominators():
        estimate = divisor(point[None])[0]
        for row in _may_change_sign(analysis, divisor, point, cut):
            near = (np.where(np.arange(len(estimate)) == row, x, estimate) for x in (-_POLE, _POLE))
            sides = np.sort([changed(point, values) for values in near], axis=0)
            sides[np.abs(sides) > _POLE**-0.5] *= np.inf
            moved = (sides != changed(point, estimate)).any(axis=0)
            # A function that is the same on both sides of its pole has its other limits elsewhere.
            sides[(sides[0] == sides[1]) & (sides != [[-np.inf], [np.inf]])] = np.nan
            found[moved] = sides.T[moved]
    return found


def _may_change_sign(
    analysis: Analysis, function: Function, point: Array, cut: float
) -> np.ndarray:
    """Find the elements of a function whose intervals hold 0, and both signs."""
    quantities = _Quantities.of(analysis, function)
    far = quantities.along(
        np.vstack([_SIZES[-1] * quantities.steps, -_SIZES[-1] * quantities.steps])
    )
    (rows,) = np.nonzero(np.ptp(np.sign(np.vstack([quantities.at_trial, far])), axis=0) == 2)
    if not len(rows):
        return rows
    slopes = function.jacobian(point, len(quantities.estimate))[:, : analysis.p]
    lower, upper, _ = _profiles(quantities, rows, slopes, cut).T
    return rows[(lower < 0) & (upper > 0)]


def _warn(found: pd.DataFrame) -> None:
    if (endless := np.isinf(found[["lower", "upper"]]).any(axis=1)).any():
        _checks.warn(
            f"{_checks.quoted(found.index[endless])} has an infinite limit, because the data allow "
            "a denominator of 0, or the logarithm of 0."
        )
    asymptotic.warn_of_unfound(found)


def _profiles(
    quantities: _Quantities,
    rows: np.ndarray,
    slopes: Array,
    cut: float,
    null: Any = np.nan,
    poles: Any = np.nan,
) -> Array:
    """Give the limits and p-values of some functions. A null of NaN is not tested."""
    null, poles = np.broadcast_to(null, len(slopes)), np.broadcast_to(poles, (len(slopes), 2))
    found = {row: _if_monotone(quantities, row, slopes[row], null[row], cut) for row in rows}
    if others := [row for row in rows if found[row] is None]:
        found |= zip(
            others,
            _searched(quantities, np.array(others), null[others], cut, poles[others]),
            strict=True,
        )
    return np.array([found[row] for row in rows], dtype=float)


def _if_monotone(
    quantities: _Quantities, row: int, slope: Array, null: float, cut: float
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
    falls = sign * values[1:] < sign * values[:-1] - _EQUAL * quantities.size[row]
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
        return [
            *ends,
            asymptotic.test(
                analysis, Null.of_parameter(analysis, held[0], x), "two-sided", "profile"
            ).pvalue,
        ]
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


def _searched(
    quantities: _Quantities, rows: np.ndarray, null: Array, cut: float, poles: Array
) -> Array:
    """Give limits and p-values by the general search."""
    analysis, p = quantities.analysis, quantities.analysis.p
    involved = quantities.involved[rows]
    zeros = _zero_sets(quantities, involved[:, p:].any(axis=0))
    beta, natural, theta, ratios = analysis.space.accepted(cut, involved.any(axis=0), zeros)
    values = quantities.values(beta, natural)[:, rows]
    # At 0/0, let each variance in turn vanish more slowly than the others.
    for a in (
        np.flatnonzero(involved[:, p:].any(axis=0) & quantities.is_variance)
        if np.isnan(values).any()
        else ()
    ):
        (odd,) = np.nonzero(np.isnan(values[: len(natural)]).any(axis=1))
        faint = np.where(np.arange(natural.shape[1]) == a, *_FAINT) * quantities.is_variance
        near = np.where(natural[odd] == 0, faint * quantities.trial[1][0], natural[odd])
        values = np.vstack([values, quantities.values(beta[odd], near)[:, rows]])
        beta, theta, ratios = (np.concatenate([each, each[odd]]) for each in (beta, theta, ratios))
    spread = np.nan_to_num(np.abs(quantities.at_trial - quantities.estimate), posinf=0)[:, rows]
    scale = np.median(spread, axis=0) + _EQUAL * quantities.size[rows] + np.finfo(float).tiny
    values[np.abs(values) > _INFINITE * (scale + quantities.size[rows])] *= np.inf
    values = np.where(np.abs(values) < scale / _INFINITE, 0.0, values)
    curved = Curved(
        analysis.space,
        lambda b, n: quantities.values(b, n)[:, rows],
        involved[:, :p].any(axis=0),
        scale,
    )
    ends, points = curved.limits(beta, theta, values, ratios, cut, poles)
    pvalues = np.array(
        [_on_boundary(quantities, row, x, zeros) for row, x in zip(rows, null, strict=True)]
    )
    (inner,) = np.nonzero(np.isnan(pvalues) & ~np.isnan(null))
    if len(inner):
        pvalues[inner] = special.chdtrc(1, curved.ratio(inner, null[inner], list(points[inner])))
    return np.column_stack([ends, pvalues])


def _zero_sets(quantities: _Quantities, involved: Mask) -> Array:
    """Give rows that hold some of the variances at 0, and are otherwise NaN; fewest first."""
    (variances,) = np.nonzero(involved & quantities.is_variance)
    sizes = range(1, len(variances) + 1) if len(variances) <= _MOST_SUBSETS else (1, len(variances))
    sets = [
        np.isin(range(len(involved)), s)
        for n in sizes
        for s in itertools.combinations(variances, n)
    ]
    return (
        np.where(np.reshape(sets, (-1, len(involved))), 0.0, np.nan)
        if sets
        else np.empty((0, len(involved)))
    )


def _on_boundary(quantities: _Quantities, row: int, null: float, zeros: Array) -> float:
    """Give the p-value of a null that is an end of a function's range, reached as variances vanish.

    Give NaN for any other null.
    """
    beta, natural = quantities.trial
    wide = quantities.values(
        np.vstack([beta, 2 * quantities.beta - beta, -beta]), np.tile(natural, (3, 1))
    )
    if np.isnan(null) or np.ptp(np.sign(wide[:, row] - null)) == 2:
        return np.nan
    analysis, tests, met = quantities.analysis, [], np.empty((0, zeros.shape[1]), dtype=bool)
    for fixed in zeros:
        there = quantities.values(beta, np.where(fixed == 0, 0.0, natural))
        is_least = not (met <= (fixed == 0)).all(axis=1).any()
        if is_least and quantities.same(there, np.full_like(there, null))[row]:
            hypothesis = Null(analysis.parameters, [], np.empty(0), fixed)
            tests.append((asymptotic.restricted(analysis, hypothesis)[0], hypothesis.df))
            met = np.vstack([met, fixed == 0])
    return float(boundary_pvalue(*min(tests))) if tests else np.nan
