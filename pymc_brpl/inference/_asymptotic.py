"""Intervals and tests by the penalised likelihood ratio and by Wald's statistic."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl import _checks
from pymc_brpl._checks import ALTERNATIVES, Alternative, Array
from pymc_brpl._distributions import boundary_pvalue, critical_value
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.nulls import Null, direction, to_natural, within_reach
from pymc_brpl._studies.parameters import Parameter, to_own
from pymc_brpl._tables.columns import read_vector
from pymc_brpl.inference import HypothesisTest

SUMMARY_COLUMNS = ["estimate", "se", "lower", "upper", "pvalue"]
_STATISTIC_ERROR = 1e-3  # of a likelihood-ratio statistic, from any search
_UNREACHED = (
    "The search could not reach a maximum there, most likely because it takes a variance so much "
    "larger than the others that rounding hides them. That happens with two clusters, and for a "
    "value thousands of standard errors from the estimate."
)


def warn_of_pieces(names: list[Any], what: str = "") -> None:
    """Say which confidence sets are not intervals."""
    if names:
        _checks.warn(
            f"The confidence set of {what}{_checks.quoted(names)} is in separate pieces, because "
            "the likelihood has several maxima. The interval is their hull; see Fit.profile."
        )


def unfound(table: pd.DataFrame, what: str = "") -> str:
    """Say which of a table's limits and p-values the search could not find, if any."""
    if not pd.isna(table.to_numpy()).any():  # the rest would take a tenth of a summary's time
        return ""
    kinds = {"lower": "lower limit", "upper": "upper limit", "pvalue": "p-value"}
    gaps = [
        f"the {kind} of {what}{_checks.quoted(table.index[table[column].isna()])}"
        for column, kind in kinds.items()
        if column in table and table[column].isna().any()
    ]
    return f"NaN stands for {', and '.join(gaps)}. {_UNREACHED}" if gaps else ""


def warn_of_unfound(table: pd.DataFrame, what: str = "") -> pd.DataFrame:
    """Warn of limits and p-values that the search could not find, and give the table."""
    if message := unfound(table, what):
        _checks.warn(message)
    return table


def own_limits(parameters: tuple[Parameter, ...], natural: Array) -> Array:
    """Convert a row of lower and a row of upper limits to the parameters' own scales."""
    own = to_own(parameters, natural)
    return np.where([parameter.increasing for parameter in parameters], own, own[::-1])


def limits(analysis: Analysis, z: float) -> tuple[Array, Array, list[str]]:
    """Give each parameter's profile limits at the cut-off z², and name any disconnected sets."""
    p = analysis.p
    every = range(len(analysis.parameters))
    lower, upper, split = analysis.profile.limits(np.eye(p), z**2, every)
    lower[p:], upper[p:] = own_limits(analysis.parameters, np.array([lower[p:], upper[p:]]))
    return lower, upper, [name for name, flag in zip(analysis.names, split, strict=True) if flag]


def confint(
    analysis: Analysis, level: float, alternative: Alternative, method: str
) -> pd.DataFrame:
    """Give confidence limits for every parameter."""
    level = _checks.level(level)
    _checks.choice("alternative", alternative, ALTERNATIVES)
    z = critical_value(level) if alternative == "two-sided" else float(special.ndtri(level))
    ranges = [(-np.inf, np.inf)] * analysis.p + [each.range for each in analysis.parameters]
    least, most = np.transpose(ranges)
    if method == "profile":
        lower, upper, split = limits(analysis, z)
        warn_of_pieces(split)
    else:
        finite = np.isfinite(analysis.se)
        half = abs(z) * np.where(finite, analysis.se, 0)
        lower = np.maximum(np.where(finite, analysis.params - half, -np.inf), least)
        upper = np.minimum(np.where(finite, analysis.params + half, np.inf), most)
    if z < 0:  # below a level of one half, a one-sided limit lies past the estimate
        lower, upper = upper, lower
    lower = least if alternative == "less" else lower
    upper = most if alternative == "greater" else upper
    table = pd.DataFrame({"lower": lower, "upper": upper}, index=analysis.names)
    table.loc[~analysis.estimable] = np.nan
    warn_of_unfound(table[analysis.estimable])
    return table


def restricted(analysis: Analysis, null: Null) -> tuple[float, Array]:
    """Give the penalised likelihood-ratio statistic, and the variance parameters under the null."""
    estimates = analysis.profile.natural
    if not null.positions and np.all(estimates[null.held] == null.natural[null.held]):
        return 0.0, estimates
    contrasts = np.eye(analysis.p)[None, null.positions]
    (ratio,), (natural,) = analysis.profile.hold(contrasts, null.values[None], null.natural[None])
    return float(ratio), natural


def _quadratic(root: Array, gap: Array) -> float:
    if not len(gap):
        return 0.0
    return float(np.sum(np.linalg.solve(np.linalg.qr(root.T).R.T, gap) ** 2))


def _wald(analysis: Analysis, null: Null) -> float:
    if not np.isfinite(analysis.se[null.positions]).all():
        analysis.studies.require_estimable('method="wald"')
    rows = np.append(null.positions, analysis.p + null.held).astype(int)
    values = np.append(null.values, to_own(analysis.parameters, null.natural)[null.held])
    signs = np.array([1] * analysis.p + [1 if a.increasing else -1 for a in analysis.parameters])
    known = np.isfinite(analysis.se[rows])
    rows = rows[known]
    values = values[known]
    scores = signs[rows] * (analysis.params[rows] - values) / analysis.se[rows]
    root = analysis.joint_root[rows]
    if not np.isfinite(scores).all():
        return np.inf
    return _quadratic(root / np.linalg.norm(root, axis=1, keepdims=True), scores)


def pvalue(analysis: Analysis, null: Null, alternative: Alternative, statistic: float) -> float:
    """Refer a statistic to χ², or on a boundary to a mixture of two χ² distributions."""
    if null.edges.any():
        a = null.held[0]
        beyond = "less" if (null.edges[a] < 0) == analysis.parameters[a].increasing else "greater"
        return 1.0 if alternative == beyond else float(boundary_pvalue(statistic, null.df))
    if alternative == "two-sided":
        return float(special.chdtrc(null.df, statistic))
    root = direction(analysis, null) * np.sqrt(statistic)
    return float(special.ndtr(root if alternative == "less" else -root))


def test(analysis: Analysis, null: Null, alternative: Alternative, method: str) -> HypothesisTest:
    """Test a null hypothesis against the statistic's limiting distribution."""
    statistic = restricted(analysis, null)[0] if method == "profile" else _wald(analysis, null)
    if np.isnan(statistic):
        _checks.warn(f"The test's statistic and p-value are NaN. {_UNREACHED}")
    return HypothesisTest(statistic, null.df, pvalue(analysis, null, alternative, statistic))


def parameter_pvalues(analysis: Analysis) -> Array:
    """Test each variance and each correlation against 0."""
    (away,) = np.nonzero(analysis.profile.natural)
    ratios = np.zeros(len(analysis.parameters))
    if len(away):
        ratios[away] = analysis.profile.hold_parameters(away, np.zeros(len(away))).ratio
    nulls = [Null.of_parameter(analysis, a, 0.0) for a in range(len(ratios))]
    pairs = zip(nulls, ratios, strict=True)
    return np.array([pvalue(analysis, null, "two-sided", ratio) for null, ratio in pairs])


def summary(analysis: Analysis, level: float) -> tuple[pd.DataFrame, list[str]]:
    """Tabulate every parameter with its test against 0, and name any split confidence sets."""
    p = analysis.p
    z = critical_value(level)
    lower, upper, split = limits(analysis, z)
    ratios = np.full(p, np.nan)
    (known,) = np.nonzero(analysis.estimable[:p])
    ratios[known] = analysis.profile.hold(np.eye(p)[known, None], np.zeros((len(known), 1))).ratio
    # A value that is rejected between the limits lies in a gap, which the search may not have seen.
    in_gap = (lower[:p] < 0) & (upper[:p] > 0) & (ratios > z**2 + _STATISTIC_ERROR)
    split = list(dict.fromkeys([*split, *(analysis.names[j] for j in np.flatnonzero(in_gap))]))
    pvalues = np.append(special.chdtrc(1, ratios), parameter_pvalues(analysis))
    values = np.transpose([analysis.params, analysis.se, lower, upper, pvalues])
    return pd.DataFrame(values, analysis.names, SUMMARY_COLUMNS), split


def profile(analysis: Analysis, name: str, values: Any) -> pd.Series:
    """Give the likelihood-ratio statistic along one parameter."""
    j = analysis.position(name)
    p = analysis.p
    if values is None:
        values = profile_range(analysis, j, critical_value(0.99), 101)
    else:
        values = read_vector("values", values, infinite=j >= p)
    if j >= p:
        fits = analysis.profile.hold_parameters(j - p, to_natural(analysis, j, values))
    else:
        fits = analysis.profile.hold_each(np.eye(p)[j], within_reach(analysis, j, values))
    if len(lost := values[np.isnan(fits.ratio)]):
        where = _checks.quoted(f"{value:g}" for value in lost)
        _checks.warn(f'The statistic of "{name}" is NaN at {where}. {_UNREACHED}')
    return pd.Series(fits.ratio, index=pd.Index(values, name=name), name="statistic")


def profile_range(analysis: Analysis, j: int, z: float, points: int) -> Array:
    """Choose values across an interval, densest near the estimate, where the curve bends most."""
    p = analysis.p
    (lower,), (upper,), _ = analysis.profile.limits(np.eye(p)[j : j + 1], z**2, [j - p] * (j >= p))
    if np.isnan([lower, upper]).any():
        raise ValueError(
            f'The limits of "{analysis.names[j]}" cannot be found, so give values=. {_UNREACHED}'
        )
    if j < p:
        centre = analysis.params[j]
        width = np.linalg.norm(analysis.profile.root[j])
    else:
        centre = analysis.profile.natural[j - p]
        error = min(analysis.natural_se[j - p], upper - lower)
        width = abs(centre) + analysis.profile.variance_unit(float(error))
    most = analysis.profile.most_distance
    ends = np.arcsinh(np.clip((np.array([lower, upper]) - centre) / width, -most, most))
    values = np.clip(centre + width * np.sinh(np.linspace(ends[0], ends[1], points)), lower, upper)
    if j >= p:
        values = np.minimum(values, analysis.profile.largest_variance)
    values[0] = lower if np.isfinite(lower) else values[0]
    values = np.append(values, centre)
    return np.unique(values if j < p else analysis.parameter(j).own(values))
