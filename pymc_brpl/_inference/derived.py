"""Estimates, errors, profile intervals and tests for functions of the parameters.

Each function is first tried at points all over the parameter space. One that is linear in the
coefficients is a contrast. A monotone function of one contrast or one variance parameter has that
one's limits and test. Any other needs a search of its own.
"""

from __future__ import annotations

import functools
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
from pymc_brpl._inference.monotone import edge_of_domain, if_monotone
from pymc_brpl._inference.nulls import Null
from pymc_brpl._inference.trials import EQUAL, SIZES, Trials, Values, own_values
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.multipliers import NonlinearProfile
from pymc_brpl._studies.parameters import subsets

_FROM_ZERO = np.array([[1e-6], [1e-8]])  # steps in a variance, in standard errors
_POLE = 1e-150  # a denominator that stands for 0
_FAINT = 1e-60, 1e-120  # variances that stand for 0 where a function is 0/0
_INFINITE = 1e20  # in standard errors
_MOST_EDGES = 32  # accepted points without a value, towards which a function is followed
_MOST_SUBSETS = 6  # with more variances, only each alone and all together are set to 0


def table(
    analysis: Analysis, function: Function, labels: pd.Index, null: Array, method: Method
) -> pd.DataFrame:
    """Give a summary's columns for each of a function's values."""
    p = analysis.p
    quantities = Trials.of(analysis, function)
    if not (finite := np.isfinite(quantities.estimate)).all():
        raise ValueError(
            f"{_checks.quoted(labels[~finite])} is not finite at the estimates, so it has no "
            "estimate. A variance of 0 in a denominator or a logarithm does this; see Fit.params."
        )
    _require_estimable(quantities, labels)
    point = own_values(analysis, quantities.beta[None], quantities.natural[None])[0]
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
        tested = null[linear] - shift
        part = contrasts.table(analysis, slopes[linear, :p], labels[linear], method, tested)
        part[["estimate", "lower", "upper"]] += shift[:, None]
        found = part.set_axis(np.flatnonzero(linear)).reindex(found.index)
    if not linear.all():
        cut, (rows,) = critical_value(method.level) ** 2, np.nonzero(~linear)
        found.loc[rows, "estimate"] = quantities.estimate[rows]
        found.loc[rows, "se"] = _delta_method(quantities, slopes, point)[rows]
        poles = _poles(analysis, function, point, cut)
        results = _profiles(quantities, rows, slopes[:, :p], cut, null, poles)
        found.loc[rows, ["lower", "upper", "pvalue"]] = results
        _warn(found.set_axis(labels).iloc[rows], null[rows])
    return found.set_axis(labels)


def limits(analysis: Analysis, values: Values, cut: float) -> Array:
    """Give the limits of functions of the variance parameters alone."""
    quantities = Trials(analysis, values)
    count = len(quantities.estimate)
    return _profiles(quantities, np.arange(count), np.zeros((count, analysis.p)), cut)[:, :2]


def _require_estimable(quantities: Trials, labels: pd.Index) -> None:
    beta, natural = quantities.trial
    for direction in quantities.analysis.profile.objective.unresolved.T:
        moved = quantities.values(beta + direction * np.abs(beta).max(), natural)
        if not (stays := quantities.same(moved, quantities.at_trial)).all():
            quantities.analysis.studies.require_estimable(_checks.quoted(labels[~stays]))


def _delta_method(quantities: Trials, slopes: Array, point: Array) -> Array:
    """Give standard errors, which are infinite where a slope or a parameter's own error is."""
    analysis, p = quantities.analysis, quantities.analysis.p
    with np.errstate(all="ignore"):
        pairs = zip(analysis.parameters, point[p:], strict=True)
        runs = [each.natural_and_slope(own)[1] for each, own in pairs]
        in_natural = np.where(quantities.involved[:, p:], slopes[:, p:] / runs, 0.0)
        for a in np.flatnonzero(quantities.is_variance).tolist():
            if (singular := ~np.isfinite(in_natural[:, a])).any():
                in_natural[singular, a] = _slopes_from_zero(quantities, a)[singular]
        weights = in_natural[..., None]
        root = np.where(weights != 0, weights * analysis.natural_root, 0).sum(axis=1)
        of_coefficients = analysis.contrast_se(np.nan_to_num(slopes[:, :p])) ** 2
        variance = of_coefficients + np.sum(root**2, axis=1)
        return np.sqrt(np.where(np.isnan(variance), np.inf, variance))


def _slopes_from_zero(quantities: Trials, a: int) -> Array:
    """Difference the functions in a variance of 0, where they may be smooth though its root is not.

    A quotient that grows as the step shrinks gives infinity.
    """
    steps = _FROM_ZERO * quantities.analysis.natural_se[a]
    moved = quantities.natural + steps * (np.arange(len(quantities.natural)) == a)
    values = quantities.values(np.tile(quantities.beta, (2, 1)), moved)
    far, near = (values - quantities.estimate) / steps
    return np.where(np.abs(near) < 2 * np.abs(far) + EQUAL * quantities.size, near, np.inf)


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
    quantities = Trials.of(analysis, function)
    far = quantities.along(np.vstack([SIZES[-1] * quantities.steps, -SIZES[-1] * quantities.steps]))
    (rows,) = np.nonzero(np.ptp(np.sign(np.vstack([quantities.at_trial, far])), axis=0) == 2)
    if not len(rows):
        return rows
    slopes = function.jacobian(point, len(quantities.estimate))[:, : analysis.p]
    lower, upper, _ = _profiles(quantities, rows, slopes, cut).T
    return rows[(lower < 0) & (upper > 0)]


def _warn(found: pd.DataFrame, null: Array) -> None:
    if (endless := np.isinf(found[["lower", "upper"]]).any(axis=1)).any():
        _checks.warn(
            f"{_checks.quoted(found.index[endless])} has an infinite limit, because the data allow "
            "a denominator of 0, or the logarithm of 0."
        )
    if (impossible := (null == 0) & (found["pvalue"] == 0)).any():
        _checks.warn(
            f"The p-value of {_checks.quoted(found.index[impossible])} is 0, since it is tested "
            "against 0, which it cannot be. Give its value under no effect: for a ratio, null=1."
        )
    if gaps := asymptotic.unfound(found):
        _checks.warn(
            f"{gaps} So it does where the data allow a negative number under a root or log."
        )


def _profiles(
    quantities: Trials,
    rows: np.ndarray,
    slopes: Array,
    cut: float,
    null: Any = np.nan,
    poles: Any = np.nan,
) -> Array:
    """Give the limits and p-values of some functions. A null of NaN is not tested."""
    null, poles = np.broadcast_to(null, len(slopes)), np.broadcast_to(poles, (len(slopes), 2))
    found = {row: if_monotone(quantities, row, slopes[row], null[row], cut) for row in rows}
    if others := [row for row in rows if found[row] is None]:
        searched = _searched(quantities, np.array(others), null[others], cut, poles[others])
        found |= zip(others, searched, strict=True)
    return np.array([found[row] for row in rows], dtype=float)


def _searched(quantities: Trials, rows: np.ndarray, null: Array, cut: float, poles: Array) -> Array:
    """Give limits and p-values by the general search."""
    analysis, p = quantities.analysis, quantities.analysis.p
    involved = quantities.involved[rows]
    zeros = _zero_sets(quantities, involved[:, p:].any(axis=0))
    beta, natural, theta, ratios = analysis.space.accepted(cut, involved.any(axis=0), zeros)
    values = quantities.values(beta, natural)[:, rows]
    for i, row in enumerate(rows):
        poles[i] = _with_edges(quantities, row, poles[i], beta, natural)
    vanishing = involved[:, p:].any(axis=0) & quantities.is_variance
    for a in np.flatnonzero(vanishing).tolist():
        (odd,) = np.nonzero(np.isnan(values[: len(natural)]).any(axis=1))
        if len(odd):
            near = _nearly(quantities, natural[odd], a)
            values = np.vstack([values, quantities.values(beta[odd], near)[:, rows]])
            beta, theta, ratios = (np.concatenate([x, x[odd]]) for x in (beta, theta, ratios))
    distances = np.nan_to_num(np.abs(quantities.at_trial - quantities.estimate), posinf=0)[:, rows]
    scale = np.median(distances, axis=0) + EQUAL * quantities.size[rows] + np.finfo(float).tiny
    values[np.abs(values) > _INFINITE * (scale + quantities.size[rows])] *= np.inf
    values = np.where(np.abs(values) < scale / _INFINITE, 0.0, values)
    search = NonlinearProfile(
        analysis.space,
        lambda b, n: quantities.values(b, n)[:, rows],
        involved[:, :p].any(axis=0),
        scale,
    )
    ends, points = search.limits(beta, theta, values, ratios, cut, poles)
    nulls = zip(rows, null, strict=True)
    pvalues = np.array([_on_boundary(quantities, row, x, zeros) for row, x in nulls])
    (inner,) = np.nonzero(np.isnan(pvalues) & ~np.isnan(null))
    if len(inner):
        pvalues[inner] = special.chdtrc(1, search.ratio(inner, null[inner], list(points[inner])))
    return np.column_stack([ends, pvalues])


def _with_edges(quantities: Trials, row: int, limits: Array, beta: Array, natural: Array) -> Array:
    """Make a limit infinite if the function diverges towards an accepted point with no value."""

    def towards(j: int, shares: Array) -> Array:
        pairs = (quantities.beta, beta[j]), (quantities.natural, natural[j])
        points = (np.outer(1 - shares, start) + np.outer(shares, end) for start, end in pairs)
        return quantities.values(*points)[:, row]

    undefined = np.flatnonzero(np.isnan(quantities.values(beta, natural)[:, row]))[:_MOST_EDGES]
    ends = [edge_of_domain(functools.partial(towards, j), 0.0, 1.0)[1] for j in undefined]
    return np.where(np.isin([-np.inf, np.inf], ends), [-np.inf, np.inf], limits)


def _nearly(quantities: Trials, natural: Array, a: int) -> Array:
    """Make the variances of 0 faint, with number a the largest, so that 0/0 has a value."""
    faint = np.where(np.arange(natural.shape[1]) == a, *_FAINT) * quantities.is_variance
    return np.where(natural == 0, faint * quantities.trial[1][0], natural)


def _zero_sets(quantities: Trials, involved: Mask) -> Array:
    """Give rows that hold some of the variances at 0, and are otherwise NaN; fewest first."""
    variances = involved & quantities.is_variance
    count = int(variances.sum())
    sets = subsets(variances, range(1, count + 1) if count <= _MOST_SUBSETS else (1, count))
    return np.where(sets, 0.0, np.nan)


def _on_boundary(quantities: Trials, row: int, null: float, zeros: Array) -> float:
    """Give the p-value of a null that is an end of a function's range, reached as variances vanish.

    Give NaN for any other null.
    """
    beta, natural = quantities.trial
    mirrored = np.vstack([beta, 2 * quantities.beta - beta, -beta])
    wide = quantities.values(mirrored, np.tile(natural, (3, 1)))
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
