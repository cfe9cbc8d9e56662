"""Intervals and tests with simulated cut-offs in place of those of χ²."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_brpl import _checks
from pymc_brpl._checks import ALTERNATIVES, Alternative, Array
from pymc_brpl._montecarlo.inversion import Calibration, Interval
from pymc_brpl._montecarlo.reference import SMALLEST, Reference
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._search.least_squares import LeastSquares
from pymc_brpl._search.nulls import Null, direction
from pymc_brpl.inference import HypothesisTest, _asymptotic

MAX_STUDIES = 1_000


def _calibratable(analysis: Analysis) -> GaussianAnalysis:
    """Refuse a model whose statistics the kernel cannot simulate, and say what to use instead."""
    instead = 'use method="profile", or method="bootstrap" for a p-value'
    analysis = analysis.gaussian('method="calibrated"', instead)
    studies = analysis.studies
    studies.require_simple(
        'method="calibrated"', 'Use method="profile", or method="bootstrap" for a p-value.'
    )
    studies.require_estimable('method="calibrated"')
    if analysis.priors:
        raise ValueError(
            'method="calibrated" simulates fits under flat priors, and would ignore '
            f'{_checks.quoted(analysis.priors)}. Use method="profile", which honours them, or a '
            "fit without them."
        )
    if not np.all(studies.variance * studies.loading > 0):
        raise ValueError(
            'method="calibrated" needs a known positive variance plus a share of tau2 for every '
            'study, which this model does not have. Use method="profile".'
        )
    if len(studies.effect) > MAX_STUDIES:
        raise ValueError(
            f'method="calibrated" takes at most {MAX_STUDIES:,} studies, but there are '
            f'{len(studies.effect):,}. Use method="profile": with so many, χ² needs no calibration.'
        )
    return analysis


def calibrate(analysis: Analysis, stream: int = 0) -> Calibration:
    """Prepare an analysis for calibrated inference."""
    analysis = _calibratable(analysis)
    studies = analysis.studies
    profile = analysis.line
    # Dividing each study by the root of its loading changes no statistic, and makes its variance v
    # + tau2.
    loading = np.broadcast_to(studies.loading, studies.variance.shape)
    design = studies.design / np.sqrt(loading)[:, None]
    reference = Reference(studies.variance / loading, design, analysis.penalty, stream)
    return Calibration(reference, LeastSquares.of(studies), profile.tau2, profile.tau2_ratio)


def _calibration(analysis: Analysis) -> Calibration:
    analysis = _calibratable(analysis)
    if analysis.calibration is None:
        analysis.calibration = calibrate(analysis)
    return analysis.calibration


def _level(value: float) -> float:
    level = _checks.level(value)
    if min(level, 1 - level) < 2 * SMALLEST:
        raise ValueError(
            f'level={level} is within {2 * SMALLEST:g} of 0 or 1, where method="calibrated" has '
            'too few draws. Use a less extreme level, or method="profile".'
        )
    return level


def _tau2_side(analysis: Analysis, alternative: Alternative) -> int:
    return ALTERNATIVES[alternative] * (1 if analysis.scale.increasing else -1)


def _coefficient_limits(calibration: Calibration, row: Array, level: float, side: int) -> Interval:
    if not side:
        return calibration.limits(row, level)
    # The root is symmetric. Below a level of one half, the limit lies past the estimate.
    lower, upper, split = calibration.limits(row, abs(2 * level - 1))
    if level < 0.5:
        lower, upper = upper, lower
    return Interval(lower, np.inf, split) if side > 0 else Interval(-np.inf, upper, split)


def confint(analysis: Analysis, level: float, alternative: Alternative) -> pd.DataFrame:
    """Give confidence limits for every parameter."""
    level = _level(level)
    _checks.choice("alternative", alternative, ALTERNATIVES)
    calibration = _calibration(analysis)
    names = analysis.names
    rows = [
        _coefficient_limits(calibration, row, level, ALTERNATIVES[alternative])
        for row in np.eye(len(names) - 1)
    ]
    *ends, split = calibration.tau2_limits(level, _tau2_side(analysis, alternative))
    lower, upper = np.sort(analysis.scale.own(ends))
    table = pd.DataFrame([*rows, Interval(lower, upper, split)], index=names)
    _warn_of_pieces(table.index[table.pop("split")].tolist())
    return table


def mean_limits(analysis: Analysis, design: Array, level: float) -> Array:
    """Give the lower and upper limits of the mean, for each row of a design."""
    level = _level(level)
    calibration = _calibration(analysis)
    limits = np.reshape([calibration.limits(row, level) for row in design], (-1, 3))
    if limits[:, 2].any():
        _warn_of_pieces(["the mean"])
    return limits[:, :2]


def pvalues(analysis: Analysis, design: Array, null: Array) -> Array:
    """Test each row of design @ beta against its null value."""
    calibration = _calibration(analysis)
    return np.array([calibration.pvalue(*each)[0] for each in zip(design, null, strict=True)])


def _warn_of_pieces(names: list[str]) -> None:
    if names:
        _checks.warn(
            f"The confidence set of {_checks.quoted(names)} is in separate pieces. The calibrated "
            "interval is their hull, so the test rejects some values inside it."
        )


def test(analysis: Analysis, null: Null, alternative: Alternative) -> HypothesisTest:
    """Test the value of one parameter."""
    calibration = _calibration(analysis)
    if null.df > 1:
        raise ValueError(
            f'method="calibrated" tests one parameter at a time, but the null names {null.df}. '
            'For a joint test, use method="bootstrap" or method="profile".'
        )
    if null.tau2 is not None:
        pvalue, error = calibration.tau2_pvalue(null.tau2, _tau2_side(analysis, alternative))
    else:
        row = np.eye(len(analysis.names) - 1)[null.positions[0]]
        pvalue, error = calibration.pvalue(row, null.values[0])
        if side := ALTERNATIVES[alternative]:
            pvalue = pvalue / 2 if side * direction(analysis, null) > 0 else 1 - pvalue / 2
            error /= 2
    statistic = _asymptotic.test(analysis, null, alternative, "profile").statistic
    return HypothesisTest(statistic, 1, pvalue, error)


def summary(analysis: Analysis, level: float) -> pd.DataFrame:
    """Tabulate every parameter with its test against 0."""
    table = confint(analysis, level, "two-sided")
    calibration = _calibration(analysis)
    coefficients = pvalues(analysis, np.eye(analysis.p), np.zeros(analysis.p))
    every = np.append(coefficients, calibration.tau2_pvalue(0.0, 0)[0])
    table = table.assign(estimate=analysis.params, se=analysis.se, pvalue=every)
    return table[_asymptotic.SUMMARY_COLUMNS]
