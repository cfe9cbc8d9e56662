"""Compute effects and their variances from the numbers that studies publish.

Each function takes columns of numbers, or the names of columns together with ``data=``. It returns
a DataFrame with the same index and the columns ``effect`` and ``variance``. Plain arrays take the
index of ``data``. An effect that compares two arms is the treated arm minus the control arm. Where
several effects come from one study, `covariance` turns their variances into a covariance matrix.

Add the two columns to your table with ``table.assign(**sizes)``. Do not use ``join`` or ``merge``,
which repeat the rows of studies that have the same label.

Notes
-----
**Missing values.** A missing value is an error, unless ``missing="drop"`` leaves that row out. The
same holds for a study whose effect cannot be estimated. Such a study has an empty arm, or a
standard deviation from an arm of one participant, or a standard deviation of 0 in both arms. A row
that is wholly empty stays in the result, as NaN.

**Fractions.** Counts and sizes may be fractions, as when a control arm is divided among the
comparisons that share it. A count between 0 and 1 is refused, because it is probably a proportion.
It is accepted if the other numbers show a divided arm, or a correction that you have added
yourself. That correction may be one constant added to every count, or a half added to both arms of
a study.

**Zero cells.** If a study has a cell of 0, ``correction`` is added to each of its cells. The
default is ½, as in the R package metafor. Other studies are not changed. With ``correction=0``, a
study whose effect is infinite or whose variance is 0 is an error, unless ``missing="drop"`` leaves
it out.

A study with no events at all, or with nothing but events, says little about a ratio. It is
kept and corrected in the same way, unless ``double_zero="drop"`` leaves it out.

**Rare events.** If fewer than five events are expected in a control arm, the pooled log odds ratio
is about a third too near 0. With five studies or more, the estimate of tau2 is then usually too
small as well. So the functions of counts warn if most studies have a cell below 5.
`risk_difference` also warns if such studies take most of the weight. The warning gives the formula
with which `fit` analyses the counts themselves.

**Shared arms.** There is a warning if two rows of one study have the same numbers in an arm, since
those participants would count twice. A study is known by the table's index, or by a column with a
name such as ``study`` or ``trial``.

Examples
--------
>>> import pymc_brpl as brpl
>>> trials = brpl.datasets.bcg()
>>> arms = ["cases_vaccinated", "n_vaccinated", "cases_control", "n_control"]
>>> sizes = brpl.effect_sizes.log_odds_ratio(*arms, data=trials)
>>> fit = brpl.fit("effect ~ 1", sizes, variance="variance")
>>> fit.summary(scale="ratio").round(3)
           estimate     se  lower  upper  pvalue
Intercept     0.474  0.192  0.310  0.710   0.002
tau2          0.366  0.182  0.135  1.148   0.000
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl._common import checks
from pymc_brpl._common.types import Array, Missing
from pymc_brpl._common.wording import some_studies, warn
from pymc_brpl._input import dependence
from pymc_brpl._input.events import usage
from pymc_brpl._input.published import SMALL_CELL, Rows, read_counts, read_means, read_rates
from pymc_brpl._numerics.distributions import critical_value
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

_ZERO_ADVICE = "A cell is 0: use a positive correction, such as 0.5"
_FORMULAS = {kind: usage(kind) for kind in KINDS}
_FORMULAS["risk_ratio"] = _FORMULAS["rate_ratio"].replace("time", "n")
_FORMULAS["risk_difference"] = _FORMULAS["odds_ratio"]
_FURTHER_ADVICE = {
    "risk_ratio": " That is close to the risk ratio if events are rare. Otherwise use odds_ratio.",
    "risk_difference": " Fit.derived then gives the difference at a control risk of your choice.",
}


def _warn_if_sparse(cells: Array, kind: str, weights: Array | None = None) -> None:
    """Warn where most studies have a small cell, or those that have one take most of `weights`."""
    is_small = cells.min(axis=0) < SMALL_CELL
    share = 0 if weights is None or not weights.any() else weights[is_small].sum() / weights.sum()
    if len(is_small) > 1 and max(is_small.mean(), share) > 0.5:
        heavy = f", and take {share:.0%} of a common effect's weight" if share > 0.5 else ""
        warn(
            f"{is_small.sum():,} of the {len(is_small):,} studies have a cell below {SMALL_CELL}"
            f"{heavy}, so the normal approximation to these effects is biased. Fit the counts "
            f'themselves, with fit("{_FORMULAS[kind]} ~ 1", data).{_FURTHER_ADVICE.get(kind, "")}'
        )


def _corrected(
    rows: Rows, cells: Array, kind: str, correction: float, double_zero: str = "keep"
) -> Array:
    """Deal with zeros in cells that are laid out arm by arm, with a column for each study."""
    checks.choice("double_zero", double_zero, ("keep", "drop"))
    if checks.number("correction", correction) < 0:
        raise ValueError(f"correction must be 0 or more, but is {correction}. Use 0 for none.")
    if double_zero == "drop":
        treated, control = np.split(cells == 0, 2)
        unwanted = (treated & control).any(axis=0)
        rows.leave_out(unwanted, "having no events, or nothing but events, in both arms")
        cells = cells[:, ~unwanted]
    corrected = cells + float(correction) * (cells == 0).any(axis=0)
    weights = None
    if kind == "risk_difference":  # unlike a ratio, it is most precise where events are fewest
        variance = _difference_variance(*corrected)
        weights = 1 / np.where(variance > 0, variance, np.inf)
    _warn_if_sparse(cells, kind, weights)
    return corrected


def _difference_variance(a: Array, b: Array, c: Array, d: Array) -> Array:
    return a * b / (a + b) ** 3 + c * d / (c + d) ** 3


def _tables(
    given: tuple[Any, ...],
    kind: str,
    data: Any,
    missing: str,
    correction: float,
    double_zero: str,
) -> tuple[Rows, Array]:
    """Give the 2×2 tables as events and non-events, treated and then control."""
    roles = "events_treated", "n_treated", "events_control", "n_control"
    rows, cells = read_counts(roles, given, data, missing)
    return rows, _corrected(rows, cells, kind, correction, double_zero)


@checks.keywords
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
    """Compute log odds ratios from the events and the sizes of two arms.

    If fewer than five events are expected in a control arm, the pooled odds ratio is too near 1 and
    the estimate of tau2 is too small. In that case give the counts themselves to `fit`, with
    ``odds_ratio(...)`` on the left of the formula.

    Parameters
    ----------
    events_treated, n_treated : str or array-like
        The number of participants with the event in the treated arm, and the size of that arm. Give
        each as a column's name or as values.
    events_control, n_control : str or array-like
        The same two numbers for the control arm.
    data : pandas.DataFrame, optional
        The table in which column names are looked up. Plain arrays take its index.
    missing : {"raise", "drop"}, default "raise"
        Whether a study with a missing value, or whose effect cannot be estimated, is an error or is
        left out with a warning.
    correction : float, default 0.5
        The number that is added to all four cells of a study's 2×2 table if one of those cells is
        0. Other studies are not changed.
    double_zero : {"keep", "drop"}, default "keep"
        Whether to keep a study in which no participant has the event, or every participant has it.

    Returns
    -------
    pandas.DataFrame
        A row for each study, with the index of the input.

        - ``effect``: the logarithm of the odds in the treated arm divided by the odds in the
          control arm.
        - ``variance``: its sampling variance, which is the sum of the reciprocals of the four
          cells.

    See Also
    --------
    pymc_brpl.effect_sizes : The rules for missing values, fractions and zero cells.

    References
    ----------
    Borenstein M, Hedges LV, Higgins JPT, Rothstein HR (2009). Introduction to Meta-Analysis. Wiley.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.bcg()
    >>> arms = ["cases_vaccinated", "n_vaccinated", "cases_control", "n_control"]
    >>> brpl.effect_sizes.log_odds_ratio(*arms, data=trials).head(3).round(3)
       effect  variance
    0  -0.939     0.357
    1  -1.666     0.208
    2  -1.386     0.433
    """
    given = events_treated, n_treated, events_control, n_control
    rows, (a, b, c, d) = _tables(given, "odds_ratio", data, missing, correction, double_zero)
    with np.errstate(all="ignore"):
        return rows.result(np.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d, _ZERO_ADVICE)


@checks.keywords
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
    """Compute log risk ratios from the events and the sizes of two arms.

    If fewer than five events are expected in a control arm, the pooled risk ratio is too near 1 and
    the estimate of tau2 is too small. For rare events, give the counts themselves to `fit`, with
    ``rate_ratio(...)`` on the left of the formula and the sizes of the arms as the times.

    Parameters
    ----------
    events_treated, n_treated : str or array-like
        The number of participants with the event in the treated arm, and the size of that arm. Give
        each as a column's name or as values.
    events_control, n_control : str or array-like
        The same two numbers for the control arm.
    data : pandas.DataFrame, optional
        The table in which column names are looked up. Plain arrays take its index.
    missing : {"raise", "drop"}, default "raise"
        Whether a study with a missing value, or whose effect cannot be estimated, is an error or is
        left out with a warning.
    correction : float, default 0.5
        The number that is added to all four cells of a study's 2×2 table if one of those cells is
        0. Other studies are not changed.
    double_zero : {"keep", "drop"}, default "keep"
        Whether to keep a study in which no participant has the event, or every participant has it.

    Returns
    -------
    pandas.DataFrame
        A row for each study, with the index of the input.

        - ``effect``: the logarithm of the risk in the treated arm divided by the risk in the
          control arm.
        - ``variance``: its sampling variance, which is the sum of ``1 / events - 1 / n`` over the
          two arms.

    See Also
    --------
    pymc_brpl.effect_sizes : The rules for missing values, fractions and zero cells.

    References
    ----------
    Borenstein M, Hedges LV, Higgins JPT, Rothstein HR (2009). Introduction to Meta-Analysis. Wiley.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.bcg()
    >>> arms = ["cases_vaccinated", "n_vaccinated", "cases_control", "n_control"]
    >>> brpl.effect_sizes.log_risk_ratio(*arms, data=trials).head(3).round(3)
       effect  variance
    0  -0.889     0.326
    1  -1.585     0.195
    2  -1.348     0.415
    """
    given = events_treated, n_treated, events_control, n_control
    rows, (a, b, c, d) = _tables(given, "risk_ratio", data, missing, correction, double_zero)
    with np.errstate(all="ignore"):
        return rows.result(
            np.log(a / (a + b) * (c + d) / c), b / a / (a + b) + d / c / (c + d), _ZERO_ADVICE
        )


@checks.keywords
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
    """Compute risk differences from the events and the sizes of two arms.

    Parameters
    ----------
    events_treated, n_treated : str or array-like
        The number of participants with the event in the treated arm, and the size of that arm. Give
        each as a column's name or as values.
    events_control, n_control : str or array-like
        The same two numbers for the control arm.
    data : pandas.DataFrame, optional
        The table in which column names are looked up. Plain arrays take its index.
    missing : {"raise", "drop"}, default "raise"
        Whether a study with a missing value, or whose effect cannot be estimated, is an error or is
        left out with a warning.
    correction : float, default 0.5
        The number that is added to all four cells of a study's 2×2 table if one of those cells is
        0. Other studies are not changed.
    double_zero : {"keep", "drop"}, default "keep"
        Whether to keep a study in which no participant has the event, or every participant has it.

    Returns
    -------
    pandas.DataFrame
        A row for each study, with the index of the input.

        - ``effect``: the risk in the treated arm minus the risk in the control arm.
        - ``variance``: its sampling variance, which is the sum of ``risk * (1 - risk) / n`` over
          the two arms.

    See Also
    --------
    pymc_brpl.effect_sizes : The rules for missing values, fractions and zero cells.

    References
    ----------
    Borenstein M, Hedges LV, Higgins JPT, Rothstein HR (2009). Introduction to Meta-Analysis. Wiley.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> brpl.effect_sizes.risk_difference([12, 30], [100, 150], [20, 45], [100, 150]).round(4)
       effect  variance
    0   -0.08    0.0027
    1   -0.10    0.0025
    """
    given = events_treated, n_treated, events_control, n_control
    rows, (a, b, c, d) = _tables(given, "risk_difference", data, missing, correction, double_zero)
    return rows.result(a / (a + b) - c / (c + d), _difference_variance(a, b, c, d), _ZERO_ADVICE)


@checks.keywords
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
    """Compute log ratios of incidence rates from the events and the times at risk of two arms.

    If events are rare, give the counts themselves to `fit`, with ``rate_ratio(...)`` on the left of
    the formula.

    Parameters
    ----------
    events_treated, time_treated : str or array-like
        The number of events in the treated arm, and that arm's total time at risk, such as its
        person-years. Give each as a column's name or as values.
    events_control, time_control : str or array-like
        The same two numbers for the control arm, with the time in the same unit.
    data : pandas.DataFrame, optional
        The table in which column names are looked up. Plain arrays take its index.
    missing : {"raise", "drop"}, default "raise"
        Whether a study with a missing value, or whose effect cannot be estimated, is an error or is
        left out with a warning.
    correction : float, default 0.5
        The number that is added to the events of both arms if one arm has no events. Other studies
        are not changed.
    double_zero : {"keep", "drop"}, default "keep"
        Whether to keep a study in which both arms have no events.

    Returns
    -------
    pandas.DataFrame
        A row for each study, with the index of the input.

        - ``effect``: the logarithm of the rate in the treated arm divided by the rate in the
          control arm.
        - ``variance``: its sampling variance, which is the sum of ``1 / events`` over the two arms.

    See Also
    --------
    pymc_brpl.effect_sizes : The rules for missing values, fractions and zero cells.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> brpl.effect_sizes.log_rate_ratio([14, 25], [410, 980], [28, 31], [395, 1010]).round(3)
       effect  variance
    0  -0.730     0.107
    1  -0.185     0.072
    """
    rows = read_rates((events_treated, time_treated, events_control, time_control), data, missing)
    a, c = _corrected(rows, np.array(rows.values[::2]), "rate_ratio", correction, double_zero)
    t1, t2 = rows.values[1::2]
    with np.errstate(all="ignore"):
        return rows.result(np.log(a / c) + np.log(t2) - np.log(t1), 1 / a + 1 / c, _ZERO_ADVICE)


@checks.keywords
def logit_proportion(
    events: Any,
    n: Any,
    *,
    data: pd.DataFrame | None = None,
    missing: Missing = "raise",
    correction: float = 0.5,
) -> pd.DataFrame:
    """Compute the logits, or log odds, of the proportions in single groups.

    Use ``scale="proportion"`` in `Fit.summary` and in the plots, or ``scipy.special.expit``, to
    turn a logit back into a proportion. If events are rare, give the counts themselves to `fit`,
    with ``proportion(events, n)`` on the left of the formula.

    Parameters
    ----------
    events, n : str or array-like
        The number of participants with the event, and the size of the group. Give each as a
        column's name or as values.
    data : pandas.DataFrame, optional
        The table in which column names are looked up. Plain arrays take its index.
    missing : {"raise", "drop"}, default "raise"
        Whether a study with a missing value, or whose effect cannot be estimated, is an error or is
        left out with a warning.
    correction : float, default 0.5
        The number that is added to both the events and the non-events of a group in which no
        participant has the event, or every participant has it. Other groups are not changed.

    Returns
    -------
    pandas.DataFrame
        A row for each study, with the index of the input.

        - ``effect``: the logarithm of the number of events divided by the number of non-events.
        - ``variance``: its sampling variance, which is ``1 / events + 1 / (n - events)``.

    See Also
    --------
    pymc_brpl.effect_sizes : The rules for missing values, fractions and zero cells.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> brpl.effect_sizes.logit_proportion([12, 30], [80, 150]).round(3)
       effect  variance
    0  -1.735     0.098
    1  -1.386     0.042
    """
    rows, cells = read_counts(("events", "n"), (events, n), data, missing)
    a, b = _corrected(rows, cells, "proportion", correction)
    with np.errstate(all="ignore"):
        return rows.result(np.log(a / b), 1 / a + 1 / b, _ZERO_ADVICE)


@checks.keywords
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
    """Compute differences between the means of two arms.

    The two arms need not have the same standard deviation.

    Parameters
    ----------
    mean_treated, sd_treated, n_treated : str or array-like
        The mean, the standard deviation (not the standard error) and the size of the treated arm.
        Give each as a column's name or as values.
    mean_control, sd_control, n_control : str or array-like
        The same three numbers for the control arm.
    data : pandas.DataFrame, optional
        The table in which column names are looked up. Plain arrays take its index.
    missing : {"raise", "drop"}, default "raise"
        Whether a study with a missing value, or whose effect cannot be estimated, is an error or is
        left out with a warning.

    Returns
    -------
    pandas.DataFrame
        A row for each study, with the index of the input.

        - ``effect``: the mean of the treated arm minus the mean of the control arm.
        - ``variance``: its sampling variance, which is the sum of ``sd² / n`` over the two arms.

    References
    ----------
    Borenstein M, Hedges LV, Higgins JPT, Rothstein HR (2009). Introduction to Meta-Analysis. Wiley.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> treated = [12.1, 9.8], [3.0, 2.5], [20, 35]  # means, standard deviations and sizes
    >>> control = [10.4, 9.1], [2.8, 2.9], [22, 33]
    >>> brpl.effect_sizes.mean_difference(*treated, *control).round(3)
       effect  variance
    0     1.7     0.806
    1     0.7     0.433
    """
    given = mean_treated, sd_treated, n_treated, mean_control, sd_control, n_control
    rows = read_means(given, data, missing)
    m1, s1, n1, m2, s2, n2 = rows.values
    return rows.result(m1 - m2, s1**2 / n1 + s2**2 / n2)


@checks.keywords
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
    """Compute standardised mean differences, with Hedges' exact correction for bias.

    Use this effect size if the studies measure one outcome on different scales.

    Parameters
    ----------
    mean_treated, sd_treated, n_treated : str or array-like
        The mean, the standard deviation (not the standard error) and the size of the treated arm.
        Give each as a column's name or as values.
    mean_control, sd_control, n_control : str or array-like
        The same three numbers for the control arm.
    data : pandas.DataFrame, optional
        The table in which column names are looked up. Plain arrays take its index.
    missing : {"raise", "drop"}, default "raise"
        Whether a study with a missing value, or whose effect cannot be estimated, is an error or is
        left out with a warning.

    Returns
    -------
    pandas.DataFrame
        A row for each study, with the index of the input.

        - ``effect``: Hedges' g. This is the mean of the treated arm minus the mean of the control
          arm, divided by the pooled standard deviation, and then corrected for bias.
        - ``variance``: its sampling variance, which is
          ``1 / n_treated + 1 / n_control + g² / (2 * N)``, where N is the size of both arms
          together.

    References
    ----------
    Hedges LV (1981). Distribution theory for Glass's estimator of effect size and related
    estimators. J Educ Stat 6:107–128.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> treated = [12.1, 9.8], [3.0, 2.5], [20, 35]  # means, standard deviations and sizes
    >>> control = [10.4, 9.1], [2.8, 2.9], [22, 33]
    >>> brpl.effect_sizes.hedges_g(*treated, *control).round(3)
       effect  variance
    0   0.576     0.099
    1   0.256     0.059
    """
    given = mean_treated, sd_treated, n_treated, mean_control, sd_control, n_control
    rows = read_means(given, data, missing)
    m1, s1, n1, m2, s2, n2 = rows.values
    df = n1 + n2 - 2
    mend = "Hedges' correction needs more than one degree of freedom. Remove the study."
    rows.require(2, df > 1, f"more than 3 together with {rows.titles[5]}", mend)
    pooled = np.sqrt(((n1 - 1) * s1**2 + (n2 - 1) * s2**2) / df)
    g = special.poch((df - 1) / 2, 0.5) / np.sqrt(df / 2) * (m1 - m2) / pooled
    return rows.result(g, 1 / n1 + 1 / n2 + g**2 / (2 * (n1 + n2)))


@checks.keywords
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
    """Compute log ratios of means, which ecologists call log response ratios.

    The outcome must be on a scale with a true zero, such as a mass or a length. The two arms need
    not have the same standard deviation. If a study has a mean of 0, or two means that differ in
    sign, it has no log ratio. That is an error, unless ``missing="drop"`` leaves the study out.

    Parameters
    ----------
    mean_treated, sd_treated, n_treated : str or array-like
        The mean, the standard deviation (not the standard error) and the size of the treated arm.
        Give each as a column's name or as values.
    mean_control, sd_control, n_control : str or array-like
        The same three numbers for the control arm.
    data : pandas.DataFrame, optional
        The table in which column names are looked up. Plain arrays take its index.
    missing : {"raise", "drop"}, default "raise"
        Whether a study with a missing value, or whose effect cannot be estimated, is an error or is
        left out with a warning.

    Returns
    -------
    pandas.DataFrame
        A row for each study, with the index of the input.

        - ``effect``: the logarithm of the mean of the treated arm divided by the mean of the
          control arm.
        - ``variance``: its sampling variance, which is the sum of ``sd² / (n * mean²)`` over the
          two arms.

    References
    ----------
    Hedges LV, Gurevitch J, Curtis PS (1999). The meta-analysis of response ratios in experimental
    ecology. Ecology 80:1150–1156.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> treated = [12.1, 9.8], [3.0, 2.5], [20, 35]  # means, standard deviations and sizes
    >>> control = [10.4, 9.1], [2.8, 2.9], [22, 33]
    >>> brpl.effect_sizes.log_ratio_of_means(*treated, *control).round(4)
       effect  variance
    0  0.1514    0.0064
    1  0.0741    0.0049
    """
    given = mean_treated, sd_treated, n_treated, mean_control, sd_control, n_control
    rows = read_means(given, data, missing)
    m1, s1, n1, m2, s2, n2 = rows.values
    why = "A mean is 0, or the two differ in sign: use mean_difference or hedges_g"
    with np.errstate(all="ignore"):
        return rows.result(np.log(m1 / m2), (s1 / m1) ** 2 / n1 + (s2 / m2) ** 2 / n2, why)


@checks.keywords
def fisher_z(
    correlation: Any, n: Any, *, data: pd.DataFrame | None = None, missing: Missing = "raise"
) -> pd.DataFrame:
    """Compute Fisher's z from correlations.

    Use ``scale="correlation"`` in `Fit.summary` and in the plots, or ``numpy.tanh``, to turn a
    pooled z back into a correlation.

    Parameters
    ----------
    correlation : str or array-like
        Each study's correlation, strictly between -1 and 1, as a column's name or as values.
    n : str or array-like
        The number of pairs of observations behind each correlation. It must be 4 or more.
    data : pandas.DataFrame, optional
        The table in which column names are looked up. Plain arrays take its index.
    missing : {"raise", "drop"}, default "raise"
        Whether a study with a missing value, or whose effect cannot be estimated, is an error or is
        left out with a warning.

    Returns
    -------
    pandas.DataFrame
        A row for each study, with the index of the input.

        - ``effect``: Fisher's z, which is the inverse hyperbolic tangent of the correlation.
        - ``variance``: its sampling variance, which is ``1 / (n - 3)``.

    References
    ----------
    Borenstein M, Hedges LV, Higgins JPT, Rothstein HR (2009). Introduction to Meta-Analysis. Wiley.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> brpl.effect_sizes.fisher_z([0.3, 0.55], [53, 28]).round(3)
       effect  variance
    0   0.310      0.02
    1   0.618      0.04
    """
    rows = Rows(("correlation", "n"), (correlation, n), data, missing)
    pairs = "Give the number of pairs behind the correlation."
    rows.require_estimable(1, ~np.isin(rows.values[1], range(4)), "4 or more", pairs)
    exact = "Check it against its source."
    rows.require_estimable(0, np.abs(rows.values[0]) != 1, "strictly between -1 and 1", exact)
    r, size = rows.values
    rows.require(0, np.abs(r) < 1, "strictly between -1 and 1", exact)
    rows.require(1, size >= 4, "4 or more", pairs)
    return rows.result(np.arctanh(r), 1 / (size - 3))


@checks.keywords
def from_interval(
    estimate: Any,
    lower: Any,
    upper: Any,
    *,
    ratio: bool,
    level: float = 0.95,
    df: Any = None,
    data: pd.DataFrame | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Compute effects and variances from published estimates and their confidence intervals.

    Each interval is assumed to be the estimate plus or minus z standard errors, where z is a
    quantile of the normal distribution, or of Student's t if you give ``df``. There is a warning if
    one side of an interval is more than twice as long as the other side.

    Parameters
    ----------
    estimate : str or array-like
        Each study's estimate, as a column's name or as values.
    lower, upper : str or array-like
        The limits of each study's confidence interval.
    ratio : bool
        You must give this argument. Use True for odds ratios, risk ratios or hazard ratios, whose
        logarithms are then taken. Use False for differences, and for numbers that are logarithms
        already.
    level : float, default 0.95
        The confidence level of the published intervals, as a proportion.
    df : float, str or array-like, optional
        The degrees of freedom, if the intervals came from Student's t, as those of means usually
        do. Give one number, a column's name or values. For a difference between the means of two
        arms, it is the number of participants minus 2. Without it, the variance of a trial with
        eight participants in each arm is 20% too large. For a normal interval among the others,
        give a large number, such as 1e6.
    data : pandas.DataFrame, optional
        The table in which column names are looked up. Plain arrays take its index.
    missing : {"raise", "drop"}, default "raise"
        Whether a study with a missing value, or whose effect cannot be estimated, is an error or is
        left out with a warning.

    Returns
    -------
    pandas.DataFrame
        A row for each study, with the index of the input.

        - ``effect``: the estimate, or its logarithm if ``ratio=True``.
        - ``variance``: its sampling variance, from the length of the interval on the scale of
          ``effect``.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> hazard_ratio, lower, upper = [0.80, 0.65], [0.64, 0.45], [1.00, 0.94]
    >>> brpl.effect_sizes.from_interval(hazard_ratio, lower, upper, ratio=True).round(3)
       effect  variance
    0  -0.223     0.013
    1  -0.431     0.035
    """
    checks.flag("ratio", ratio)
    level = checks.level(level)
    given = (estimate, lower, upper) if df is None else (estimate, lower, upper, df)
    rows = Rows(("estimate", "lower", "upper", "df")[: len(given)], given, data, missing)
    for position in range(3 if ratio else 0):
        mend = "If it is a logarithm or a difference, pass ratio=False."
        rows.require(position, rows.values[position] > 0, "positive, as a ratio", mend)
    mend = "Check the order of the arguments, and that rounding has not closed the interval."
    rows.require_estimable(1, rows.values[1] != rows.values[2], f"below {rows.titles[2]}", mend)
    middle, low, high = np.log(rows.values[:3]) if ratio else rows.values[:3]
    z: Any = critical_value(level)
    if df is not None:
        rows.require(
            3, rows.values[3] >= 1, "1 or more", "For two arms, it is their sizes minus 2."
        )
        z = -special.stdtrit(rows.values[3], (1 - level) / 2)
    rows.require(1, low < high, f"below {rows.titles[2]}", mend)
    rows.require(0, (low <= middle) & (middle <= high), "within its interval", mend)
    lopsided = np.abs(middle - (low + high) / 2) > (high - low) / 6
    if lopsided.any():
        where = " on the log scale" if ratio else ""
        warn(
            f"One side of the interval is over twice the other{where} for "
            f"{some_studies(rows.labels[lopsided])}. Check the numbers, and ratio={ratio}."
        )
    return rows.result(middle, ((high - low) / (2 * z)) ** 2)


@checks.keywords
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
    """Build the sampling covariance matrix of effects that are correlated within clusters.

    Sampling errors are correlated if several effects come from the same participants, or share a
    control arm. Give the resulting matrix to `fit` as ``variance=``.

    Parameters
    ----------
    variance : str or array-like
        The sampling variances of the effects, not their standard errors, as a column's name or as
        values.
    cluster : str or array-like
        The cluster of each effect, such as its study. The rows of a cluster need not be next to
        each other.
    rho : float or pandas.DataFrame, optional
        The correlation between the sampling errors of two effects in one cluster. If you give
        ``outcome``, this may be a matrix that has the outcomes as its index and as its columns.
        Give either ``rho`` or ``shared``.
    data : pandas.DataFrame, optional
        The table in which column names are looked up. Plain arrays of the same length take its
        index.
    outcome : str or array-like, optional
        The outcome that each effect measures.
    time : str or array-like, optional
        The time at which each effect was measured. The correlation of two effects is then ``rho``
        to the power of the time between them.
    phi : float, optional
        The correlation over one unit of time, if you give both ``outcome`` and ``time``. It is
        ``rho`` by default. The correlation of two effects is then the correlation of their
        outcomes, multiplied by ``phi`` to the power of the time between them. The function vcalc of
        the R package metafor does the same.
    shared : str or array-like, optional
        The variance that comes from a control arm which the rows of a cluster share. It is the
        covariance of those rows. For mean differences it is the control arm's ``sd² / n``, and for
        log odds ratios it is that arm's ``1 / events + 1 / non-events``.
    missing : {"raise", "drop"}, default "raise"
        Whether a missing value is an error. With "drop", the row stays in the matrix as NaN, so
        that `fit` can drop it in turn.

    Returns
    -------
    pandas.DataFrame
        A square matrix with a row and a column for each effect, and the index of the input on both
        axes. The covariance of two effects in one cluster is their correlation multiplied by both
        standard errors. The covariance of effects in different clusters is 0. A wholly empty row
        has NaN on the diagonal. There may be at most 10,000 effects.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> brpl.effect_sizes.covariance([0.04, 0.09, 0.05], cluster=["a", "a", "b"], rho=0.5)
          0     1     2
    0  0.04  0.03  0.00
    1  0.03  0.09  0.00
    2  0.00  0.00  0.05
    """
    return dependence.covariance(variance, cluster, rho, data, outcome, time, phi, shared, missing)
