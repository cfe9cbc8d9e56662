"""Numbers as text: intervals, a table's cells, tests and heterogeneity."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl._common.types import Array
from pymc_brpl._report import heterogeneity as measures
from pymc_brpl._report.links import Link
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies.counts import KINDS, Counts
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.inference._methods import read_method
from pymc_brpl.inference._methods.base import Method
from pymc_brpl.plots import _style

_LARGEST = 1e300
_MOST_FURTHER_DIGITS = 2
_PRINTED_AS_ZERO_BELOW = 1e-12  # a larger number is never printed as 0
Writer = Callable[[Array], str]


def _minus(text: str) -> str:
    return text.replace("-", "−")


def writer(limits: Array, pooled: Array, link: Link) -> Writer:
    """Make a function that prints an interval, always with the decimals that a typical one needs.

    A number that is too large for its column, or too small to show, is printed as a bound. A limit
    that would round to no effect gets further digits, so that the interval agrees with its test.
    """
    shown = [_finite_rows(each, link) for each in (limits, pooled)]
    lengths = [np.median(np.ptp(each, axis=1)) for each in shown if len(each)]
    # If every study has an infinite limit, an enormous pooled interval must not set the units.
    if not len(shown[0]) and (ends := np.abs(link.back(limits[np.isfinite(limits)]))).any():
        lengths.append(np.median(ends[ends > 0]))
    typical = float(min(lengths, default=1.0))
    # A rare event's proportion needs more decimals than its interval's length.
    if link.scale == "proportion":
        finite = pooled[np.isfinite(pooled)]
        typical = min(
            typical, float(np.median(link.back(-np.abs(finite))) if finite.size else link.per)
        )
    least_decimals = 0 if typical >= 100 else 2 if link.per == 1 else 1
    decimals = int(max(np.ceil(-np.log10(max(typical, 1 / _LARGEST))) + 1, least_decimals))
    sizes = np.abs(link.back(limits[np.isfinite(limits)]).clip(-_LARGEST, _LARGEST))
    most = 10.0 ** np.ceil(np.log10(max(np.median(sizes) if sizes.size else 1, 1)) + 3)
    # Units far from 1 give the whole column one power of ten.
    power = int(np.floor(np.log10(typical))) if 0 < typical < 1e-7 or typical > 1e9 else 0
    suffix = f"e{power}" if power else ""
    decimals = 2 if power else decimals
    unit = 10.0**power
    least = 10.0**-decimals

    def number(effect: float, is_limit: bool) -> str:
        value = float(link.back(effect))
        if np.isnan(effect):
            return "–"
        if np.isinf(effect):  # the end of the scale, which for a ratio may be 0
            return f"{value:.{decimals}f}".replace("inf", "∞")
        if abs(value) >= most:
            return f"{'>' if value > 0 else '<-'}{most / unit:,.0f}{suffix}"
        if link.scale in ("ratio", "proportion") and value / unit < least / 2:
            return f"<{least:.{decimals}f}{suffix}"
        if link.scale == "proportion" and value > link.per - least / 2 and not power:
            return f">{link.per - least:.{decimals}f}"
        if is_limit and link.has_null:
            return _apart_from(float(link.back(0.0)) / unit, value / unit, decimals) + suffix
        return f"{value / unit:z.{decimals}f}{suffix}"

    def write(row: Array) -> str:
        if np.isnan(row).all():
            return "Not estimable"
        estimate = [number(effect, False) for effect in row[:-2]]
        lower, upper = (number(effect, True) for effect in row[-2:])
        return _minus(" ".join([*estimate, f"[{lower}, {upper}]"]))

    return write


def _finite_rows(intervals: Array, link: Link) -> Array:
    """Give on the original scale the intervals that have both their limits."""
    intervals = np.atleast_2d(intervals)
    return link.back(intervals[np.isfinite(intervals).all(axis=1)]).clip(-_LARGEST, _LARGEST)


def _apart_from(mark: float, value: float, decimals: int) -> str:
    """Write a number with enough decimals to show on which side of a mark it lies."""
    for digits in range(decimals, decimals + _MOST_FURTHER_DIGITS + 1):
        if value == mark or np.isnan(value) or f"{value:z.{digits}f}" != f"{mark:z.{digits}f}":
            return f"{value:z.{digits}f}"
    return f"{'>' if value > mark else '<'}{mark:.{decimals}f}"


def cells(values: pd.Series) -> list[str]:
    """Write a column. Its numbers share their decimals, and a missing value is blank."""
    if values.dtype.kind != "f":
        return ["" if gap else str(cell) for cell, gap in zip(values, values.isna(), strict=True)]
    numbers = values.to_numpy(float, na_value=np.nan)
    finite = numbers[np.isfinite(numbers)]
    exact = (d for d in range(4) if np.allclose(finite.round(d), finite, rtol=1e-12, atol=0))
    decimals = next(exact, None)
    if decimals is None:  # three digits of a typical value
        decimals = int(max(2 - np.floor(np.log10(np.median(abs(finite[finite != 0])))), 1))
    form = f"z.{decimals}f" if decimals <= 6 else ".3g"
    forms = np.where(
        (numbers.round(decimals) == 0) & (abs(numbers) > _PRINTED_AS_ZERO_BELOW), ".1g", form
    )
    return [
        "" if np.isnan(number) else _minus(format(number, form))
        for number, form in zip(numbers, forms, strict=True)
    ]


def arms(counts: Counts) -> list[list[str]]:
    """Write a column for each arm's events and totals, under its heading."""
    is_timed = KINDS[counts.kind].is_timed
    headings = ["Events/time" if is_timed else "Events/total"]
    if counts.has_two_arms:
        headings = [
            f"{arm}, {'events/time' if is_timed else 'n/N'}" for arm in ("Treated", "Control")
        ]
    written = [cells(pd.Series(column)) for column in counts.cells.T]
    parts = zip(headings, written[::2], written[1::2], strict=True)
    return [[heading, *map("{}/{}".format, events, totals)] for heading, events, totals in parts]


def totals(counts: Counts, rows: np.ndarray | slice) -> list[str]:
    """Write each arm's events and totals, added up over some rows, with the columns' decimals."""
    whole = replace(counts, cells=np.vstack([counts.cells, counts.cells[rows].sum(axis=0)]))
    return [column[-1] for column in arms(whole)]


def source(analysis: Analysis, method: Method) -> str:
    """Name the method of a fit, and that of its intervals unless it is the default."""
    name = _style.source(analysis)
    return name if method.name == read_method().name else f"{name}, {method.adjective}"


def pvalue(value: float, at_most: bool = False) -> str:
    """Write a p-value, with enough digits to show on which side of 0.05 it lies."""
    if value < 1e-4:
        return "p < 0.0001"
    digits = "–" if np.isnan(value) else _apart_from(0.05, value, 3 if value >= 0.01 else 4)
    if digits[0] in "<>":
        return f"p {digits[0]} {digits[1:]}"
    return f"p {'≤' if at_most else '='} {digits}"


def statistic(found: HypothesisTest, at_least: bool = False, symbol: str = "χ²") -> str:
    """Write a χ² or an F test, of whose statistic only a lower bound may be known."""
    value = found.statistic
    df = str(found.df)
    if found.df_denominator is not None:
        symbol = "F"
        df = f"{df} and {found.df_denominator:.1f}"
    size = f"{value:.2f}" if value < 1e6 else f"{value:,.0f}"
    return f"{symbol} {'≥' if at_least else '='} {size} ({df} df, {pvalue(found.pvalue, at_least)})"


def heterogeneity(analysis: Analysis) -> list[str]:
    """Write the variance parameters, I² and Q, as phrases between which a line may break.

    Where the estimate of tau2 should not be interpreted, neither it nor I² is written.
    """
    studies = analysis.studies
    df = analysis.studies.residual_df
    # The paper's tau2 is given as a variance, whatever scale it is held on.
    values = analysis.profile.natural if studies.has_one_variance else analysis.params[analysis.p :]
    named = dict(zip(studies.variance_names, values, strict=True))
    phrases = [f"{_greek(name)} = {_three_digits(value)}," for name, value in named.items()]
    if studies.fixed_tau2:
        phrases.append(f"τ² fixed at {_three_digits(studies.fixed_tau2)},")
    doubt = analysis.doubt.replace("tau2", "τ²")
    if not (df and analysis.estimates_variances):
        return doubt.split()
    q, i2 = measures.q_and_i2(analysis)
    test = statistic(HypothesisTest(q, df, special.chdtrc(df, q)), symbol="Q")
    return [f"{test};", *doubt.split()] if doubt else [*phrases, f"I² = {i2:.1f}%,", test]


def _three_digits(value: float) -> str:
    text = format(value, "z.3g")
    return _minus(f"{float(text):,.0f}" if 1e2 <= abs(value) < 1e7 else text)


def left_out(names: list[str]) -> list[str]:
    """Say which variance parameters a subgroup was fitted without."""
    listed = [f"{_greek(name)}," for name in names[:-1]] + [_greek(name) for name in names[-1:]]
    return ["Cannot estimate", *listed] if names else []


def _greek(name: str) -> str:
    head, bracket, rest = name.partition("[")
    return {"tau2": "τ²", "rho": "ρ"}.get(head, head) + bracket + rest
