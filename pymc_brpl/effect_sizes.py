"""Effects and their variances, from the numbers that studies publish.

Each function takes columns (or their names, with ``data=``), and returns a DataFrame with the same
index and the columns ``effect`` and ``variance``. Plain arrays take the index of ``data``.
Contrasts are treated less control. A missing value is an error, unless ``missing="drop"`` leaves
that row out. So is a study that is not estimable: with an empty arm, an arm of one, or no spread in
either. A wholly empty row stays, as NaN. `covariance` then turns the variances of dependent effects
into a matrix.

Counts and sizes may be fractions, as when a control arm is divided among the comparisons that share
it. A count between 0 and 1 is refused as a proportion, unless the other numbers show such an arm,
or a correction that you have added: to every count, or a half to both arms of a study.

Zero cells: where a study has a cell of 0, each of its cells gains ``correction``, which is ½ by
default, as in metafor. Other studies are unchanged. With ``correction=0``, a study whose effect is
then infinite or whose variance is 0 is an error, unless ``missing="drop"`` leaves it out.

With under five events expected in a control arm, a pooled log odds ratio is about a third too near
0, and from five studies on tau2 is usually too small. So the logit and the log ratios warn where
most studies have a cell below 5, and name the formula with which `fit` takes the counts themselves.

A study with no events in either arm, or with nothing but events, says little about a ratio. It is
kept under the same rule, unless ``double_zero="drop"`` leaves it out.
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl import _checks
from pymc_brpl._checks import Array, Missing
from pymc_brpl._distributions import critical_value
from pymc_brpl._input import dependence
from pymc_brpl._input.events import usage
from pymc_brpl._input.published import Rows, read_counts, read_means, read_rates
from pymc_brpl._studies.counts import KINDS

__all__ = [
    "covariance",
    "fisher_z",
    "from_interval",
    "hedges_g",
    "log_odds_ratio",
    "log_rate_ratio",
    "log_ratio_of_means",
    "log_risk_ratio",
    "logit_proportion",
    "mean_difference",
    "risk_difference",
]

DoubleZero = Literal["keep", "drop"]

_ZERO = "A cell is 0: use a positive correction, such as 0.5"
_FEW = 5
_FORMULAS = {kind: usage(kind) for kind in KINDS}
_FORMULAS["risk_ratio"] = _FORMULAS["rate_ratio"].replace("time", "n")
_NEAR_RISK = " That is close to the risk ratio if events are rare. Otherwise use odds_ratio."


def _warn_if_sparse(cells: Array, kind: str) -> None:
    """Warn where most studies have a small cell. `kind` is that of the counts to fit instead."""
    small = int(np.sum((cells < _FEW).any(axis=0)))
    if 2 * small > cells.shape[1] > 1:
        _checks.warn(
            f"{small:,} of the {cells.shape[1]:,} studies have a cell below {_FEW}, so the normal "
            "approximation to these effects is biased. Fit the counts themselves, with "
            f'fit("{_FORMULAS[kind]} ~ 1", data).' + _NEAR_RISK * (kind == "risk_ratio")
        )


def _corrected(
    rows: Rows, cells: Array, kind: str | None, correction: float, double_zero: str = "keep"
) -> Array:
    """Deal with zeros in cells that are laid out arm by arm, with a column for each study."""
    _checks.choice("double_zero", double_zero, ("keep", "drop"))
    if _checks.number("correction", correction) < 0:
        raise ValueError(f"correction must be 0 or more, but is {correction}. Use 0 for none.")
    if double_zero == "drop":
        treated, control = np.split(cells == 0, 2)
        unwanted = (treated & control).any(axis=0)
        rows.leave_out(unwanted, "having no events, or nothing but events, in both arms")
        cells = cells[:, ~unwanted]
    if kind is not None:
        _warn_if_sparse(cells, kind)
    return cells + float(correction) * (cells == 0).any(axis=0)


def _tables(
    given: tuple[Any, ...],
    kind: str | None,
    data: Any,
    missing: str,
    correction: float,
    double_zero: str,
) -> tuple[Rows, Array]:
    """Give the 2×2 tables as events and non-events, treated and then control."""
    roles = "events_treated", "n_treated", "events_control", "n_control"
    rows, cells = read_counts(roles, given, data, missing)
    return rows, _corrected(rows, cells, kind, correction, double_zero)


@_checks.keywords
def log_odds_ratio(
    events_treated: Any,
    n_treated: Any,
    events_control: Any,
    n_control: Any,
    *,
    data: pd.DataFrame | None = None,
    missing: Missing = "raise",
    correction: float = 0.5,
    double_zero: DoubleZero = "keep",
) -> pd.DataFrame:
    """Give log odds ratios. A table with a zero cell gains `correction` in all four cells.

    ``double_zero="drop"`` leaves out tables with no events, or with nothing but events. With under
    five events expected in a control arm, the pooled ratio is too near 1 and tau2 too small.
    """
    given = events_treated, n_treated, events_control, n_control
    rows, (a, b, c, d) = _tables(given, "odds_ratio", data, missing, correction, double_zero)
    with np.errstate(all="ignore"):
        return rows.result(np.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d, _ZERO)


@_checks.keywords
def log_risk_ratio(
    events_treated: Any,
    n_treated: Any,
    events_control: Any,
    n_control: Any,
    *,
    data: pd.DataFrame | None = None,
    missing: Missing = "raise",
    correction: float = 0.5,
    double_zero: DoubleZero = "keep",
) -> pd.DataFrame:
    """Give log risk ratios. A table with a zero cell gains `correction` in all four cells.

    ``double_zero="drop"`` leaves out tables with no events, or with nothing but events. With under
    five events expected in a control arm, the pooled ratio is too near 1 and tau2 too small.
    """
    given = events_treated, n_treated, events_control, n_control
    rows, (a, b, c, d) = _tables(given, "risk_ratio", data, missing, correction, double_zero)
    with np.errstate(all="ignore"):
        return rows.result(
            np.log(a / (a + b) * (c + d) / c), b / a / (a + b) + d / c / (c + d), _ZERO
        )


@_checks.keywords
def risk_difference(
    events_treated: Any,
    n_treated: Any,
    events_control: Any,
    n_control: Any,
    *,
    data: pd.DataFrame | None = None,
    missing: Missing = "raise",
    correction: float = 0.5,
    double_zero: DoubleZero = "keep",
) -> pd.DataFrame:
    """Give risk differences. A table with a zero cell gains `correction` in all four cells.

    ``double_zero="drop"`` leaves out tables with no events, or with nothing but events.
    """
    given = events_treated, n_treated, events_control, n_control
    rows, (a, b, c, d) = _tables(given, None, data, missing, correction, double_zero)
    return rows.result(
        a / (a + b) - c / (c + d), a * b / (a + b) ** 3 + c * d / (c + d) ** 3, _ZERO
    )


@_checks.keywords
def log_rate_ratio(
    events_treated: Any,
    time_treated: Any,
    events_control: Any,
    time_control: Any,
    *,
    data: pd.DataFrame | None = None,
    missing: Missing = "raise",
    correction: float = 0.5,
    double_zero: DoubleZero = "keep",
) -> pd.DataFrame:
    """Give log ratios of incidence rates, from each arm's events and total time at risk.

    Where an arm has no events, both arms' events gain `correction`. ``double_zero="drop"`` leaves
    out studies with no events at all.
    """
    rows = read_rates((events_treated, time_treated, events_control, time_control), data, missing)
    a, c = _corrected(rows, np.array(rows.values[::2]), "rate_ratio", correction, double_zero)
    t1, t2 = rows.values[1::2]
    with np.errstate(all="ignore"):
        return rows.result(np.log(a / c) + np.log(t2) - np.log(t1), 1 / a + 1 / c, _ZERO)


@_checks.keywords
def logit_proportion(
    events: Any,
    n: Any,
    *,
    data: pd.DataFrame | None = None,
    missing: Missing = "raise",
    correction: float = 0.5,
) -> pd.DataFrame:
    """Give the log odds of single groups. scipy.special.expit turns one back into a proportion.

    Where none or all of a group have the event, its events and non-events both gain `correction`.
    """
    rows, cells = read_counts(("events", "n"), (events, n), data, missing)
    a, b = _corrected(rows, cells, "proportion", correction)
    with np.errstate(all="ignore"):
        return rows.result(np.log(a / b), 1 / a + 1 / b, _ZERO)


@_checks.keywords
def mean_difference(
    mean_treated: Any,
    sd_treated: Any,
    n_treated: Any,
    mean_control: Any,
    sd_control: Any,
    n_control: Any,
    *,
    data: pd.DataFrame | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Give differences of means, without assuming that the arms' variances are equal."""
    given = mean_treated, sd_treated, n_treated, mean_control, sd_control, n_control
    rows = read_means(given, data, missing)
    m1, s1, n1, m2, s2, n2 = rows.values
    return rows.result(m1 - m2, s1**2 / n1 + s2**2 / n2)


@_checks.keywords
def hedges_g(
    mean_treated: Any,
    sd_treated: Any,
    n_treated: Any,
    mean_control: Any,
    sd_control: Any,
    n_control: Any,
    *,
    data: pd.DataFrame | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Give standardised mean differences, with Hedges' exact correction for bias."""
    given = mean_treated, sd_treated, n_treated, mean_control, sd_control, n_control
    rows = read_means(given, data, missing)
    m1, s1, n1, m2, s2, n2 = rows.values
    df = n1 + n2 - 2
    mend = "Hedges' correction needs more than one degree of freedom. Remove the study."
    rows.require(2, df > 1, f"more than 3 together with {rows.titles[5]}", mend)
    pooled = np.sqrt(((n1 - 1) * s1**2 + (n2 - 1) * s2**2) / df)
    g = special.poch((df - 1) / 2, 0.5) / np.sqrt(df / 2) * (m1 - m2) / pooled
    return rows.result(g, 1 / n1 + 1 / n2 + g**2 / (2 * (n1 + n2)))


@_checks.keywords
def log_ratio_of_means(
    mean_treated: Any,
    sd_treated: Any,
    n_treated: Any,
    mean_control: Any,
    sd_control: Any,
    n_control: Any,
    *,
    data: pd.DataFrame | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Give log ratios of means, or response ratios, for outcomes on a scale with a true zero.

    The arms' variances need not be equal. Means that are 0 or differ in sign have no such ratio:
    they are an error, unless ``missing="drop"`` leaves that study out.
    """
    given = mean_treated, sd_treated, n_treated, mean_control, sd_control, n_control
    rows = read_means(given, data, missing)
    m1, s1, n1, m2, s2, n2 = rows.values
    why = "A mean is 0, or the two differ in sign: use mean_difference or hedges_g"
    with np.errstate(all="ignore"):
        return rows.result(np.log(m1 / m2), (s1 / m1) ** 2 / n1 + (s2 / m2) ** 2 / n2, why)


@_checks.keywords
def fisher_z(
    correlation: Any, n: Any, *, data: pd.DataFrame | None = None, missing: Missing = "raise"
) -> pd.DataFrame:
    """Give Fisher's z of correlations. np.tanh turns a pooled z back into a correlation."""
    rows = Rows(("correlation", "n"), (correlation, n), data, missing)
    pairs = "Give the number of pairs behind the correlation."
    rows.require_estimable(1, ~np.isin(rows.values[1], range(4)), "4 or more", pairs)
    exact = "Check it against its source."
    rows.require_estimable(0, np.abs(rows.values[0]) != 1, "strictly between -1 and 1", exact)
    r, size = rows.values
    rows.require(0, np.abs(r) < 1, "strictly between -1 and 1", exact)
    rows.require(1, size >= 4, "4 or more", pairs)
    return rows.result(np.arctanh(r), 1 / (size - 3))


@_checks.keywords
def from_interval(
    estimate: Any,
    lower: Any,
    upper: Any,
    *,
    ratio: bool,
    level: float = 0.95,
    data: pd.DataFrame | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Give effects from estimates and their normal-theory confidence intervals.

    `ratio` must be stated: True for odds, risk or hazard ratios, whose logarithms are returned, and
    False for a plain scale. A lopsided interval draws a warning.
    """
    _checks.flag("ratio", ratio)
    z = critical_value(_checks.level(level))
    rows = Rows(("estimate", "lower", "upper"), (estimate, lower, upper), data, missing)
    for position in range(3 if ratio else 0):
        mend = "If it is a logarithm or a difference, pass ratio=False."
        rows.require(position, rows.values[position] > 0, "positive, as a ratio", mend)
    mend = "Check the order of the arguments, and that rounding has not closed the interval."
    rows.require_estimable(1, rows.values[1] != rows.values[2], f"below {rows.titles[2]}", mend)
    middle, low, high = np.log(rows.values) if ratio else rows.values
    rows.require(1, low < high, f"below {rows.titles[2]}", mend)
    rows.require(0, (low <= middle) & (middle <= high), "within its interval", mend)
    lopsided = np.abs(middle - (low + high) / 2) > (high - low) / 6
    if lopsided.any():
        _checks.warn(
            f"One side of the interval is over twice the other{' on the log scale' * ratio} for "
            f"{_checks.some_studies(rows.labels[lopsided])}. Check the numbers, and ratio={ratio}."
        )
    return rows.result(middle, ((high - low) / (2 * z)) ** 2)


@_checks.keywords
def covariance(
    variance: Any,
    cluster: Any,
    rho: float | pd.DataFrame | None = None,
    *,
    data: pd.DataFrame | None = None,
    outcome: Any = None,
    time: Any = None,
    phi: float | None = None,
    shared: Any = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Give the sampling covariance of effects that are correlated within clusters.

    Parameters
    ----------
    variance : str or array-like
        The effects' sampling variances, not their standard errors.
    cluster : str or array-like
        A label for each effect, such as its study. A cluster's rows need not be adjacent.
    rho : float or DataFrame
        The correlation between the sampling errors of two effects in one cluster. With `outcome`,
        it may be a matrix that is labelled by the outcomes on both axes.
    data : DataFrame, optional
        The table in which names are looked up. Plain arrays of its length take its index.
    outcome : str or array-like, optional
        What each effect measures.
    time : str or array-like, optional
        When each was measured. The correlation is then `rho` to the power of the gap.
    phi : float, optional
        With `outcome` and `time` together: the correlation over one unit of time, which is `rho`
        by default. Two effects then have their outcomes' correlation times `phi` to the power of
        the gap, as in metafor's vcalc.
    shared : str or array-like, optional
        In place of `rho`: the variance of a control arm that a cluster's rows have in common, which
        is their covariance. For mean differences it is sd² / n, and for log odds ratios it is
        1 / events + 1 / non-events.
    missing : {"raise", "drop"}
        With "drop", a row with a missing value is left NaN, and so `fit` can drop it in turn.

    Returns
    -------
    DataFrame
        K × K, with the input's index on both axes: the correlation times sqrt(v_i * v_j) within a
        cluster, and 0 between clusters. A wholly empty row has NaN on the diagonal. K is at most
        10,000.
    """
    return dependence.covariance(variance, cluster, rho, data, outcome, time, phi, shared, missing)
