"""Intervals and tests with simulated cut-offs in place of those of χ²."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pymc_brpl._common.types import Array
from pymc_brpl._montecarlo.inversion import Calibration
from pymc_brpl._montecarlo.reference import SMALLEST, Reference
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._search.least_squares import LeastSquares
from pymc_brpl._search.nulls import Null, direction
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.inference._methods.base import Columns, Method
from pymc_brpl.inference._methods.profile import LikelihoodRatio

MAX_STUDIES = 1_000


def calibrate(analysis: GaussianAnalysis, stream: int = 0) -> Calibration:
    """Prepare an analysis for calibrated inference."""
    studies = analysis.studies
    profile = analysis.line
    # Dividing each study by the root of its loading changes no statistic, and makes its variance v
    # + tau2.
    loading = np.broadcast_to(studies.loading, studies.variance.shape)
    design = studies.design / np.sqrt(loading)[:, None]
    reference = Reference(studies.variance / loading, design, analysis.penalty, stream)
    return Calibration(reference, LeastSquares.of(studies), profile.tau2, profile.tau2_ratio)


class Calibrated(Method):
    """The likelihood ratio, against its simulated distribution.

    Where no variance is estimated, that distribution is exactly χ², and nothing is simulated.
    """

    tests_jointly = False
    most_studies = MAX_STUDIES
    statistic_error = 1e-4  # from interpolated quantiles
    least_pvalue = SMALLEST

    def require(self, analysis: Analysis) -> None:
        instead = 'use method="profile", or method="bootstrap" for a p-value'
        studies = analysis.gaussian(self.title, instead).studies
        analysis.require_flat(self.title, 'Use method="profile", which honours them')
        if not studies.parameters:
            return
        studies.require_simple(self.title, f"{instead.capitalize()}.")
        if not np.all(studies.variance * studies.loading > 0):
            raise ValueError(
                f"{self.title} needs a known positive variance plus a share of tau2 for every "
                'study, which this model does not have. Use method="profile".'
            )

    def _calibration(self, analysis: Analysis) -> Calibration:
        gaussian = analysis.gaussian(self.title)
        if (count := len(gaussian.studies.effect)) > MAX_STUDIES:
            raise ValueError(
                f"{self.title} takes at most {MAX_STUDIES:,} studies, but there are {count:,}. Use "
                'method="profile": with so many, χ² needs no calibration.'
            )
        if gaussian.calibration is None:
            gaussian.calibration = calibrate(gaussian)
        return gaussian.calibration

    def _tau2_side(self, analysis: Analysis) -> int:
        return self.side if analysis.scale.increasing else -self.side

    def columns(
        self, analysis: Analysis, rows: Array, names: Any, null: Array | None, variances: bool
    ) -> Columns:
        if not analysis.parameters:
            return self._plain.columns(analysis, rows, names, null, variances)
        if min(self.level, 1 - self.level) < 2 * SMALLEST:
            raise ValueError(
                f"level={self.level} is within {2 * SMALLEST:g} of 0 or 1, where {self.title} has "
                'too few draws. Use a less extreme level, or method="profile".'
            )
        calibration = self._calibration(analysis)
        level = abs(2 * self.level - 1) if self.side else self.level  # the root is symmetric
        calibration.tabulate(rows)
        lower, upper, split = np.reshape([calibration.limits(r, level) for r in rows], (-1, 3)).T
        found = self.sided(lower, upper) | {"split": split > 0}
        if null is not None:
            found["pvalue"] = self._pvalues(analysis, rows, null)
        if not variances:
            return found
        *ends, split = calibration.tau2_limits(self.level, self._tau2_side(analysis))
        of_tau2 = [*np.sort(analysis.scale.own(ends)), split]
        if null is not None:
            of_tau2.append(calibration.tau2_pvalue(0.0, 0)[0])
        return {name: np.append(found[name], x) for name, x in zip(found, of_tau2, strict=True)}

    def _pvalues(self, analysis: Analysis, rows: Array, null: Array) -> Array:
        if not analysis.parameters:
            return special.chdtrc(1, analysis.profile.hold(rows[:, None], null[:, None]).ratio)
        calibration = self._calibration(analysis)
        return np.array([calibration.pvalue(*each)[0] for each in zip(rows, null, strict=True)])

    def test(self, analysis: Analysis, null: Null) -> HypothesisTest:
        if not analysis.parameters:
            return self._plain.test(analysis, null)
        calibration = self._calibration(analysis)
        if null.df > 1:
            raise ValueError(
                f"{self.title} tests one parameter at a time, but the null names {null.df}. For a "
                'joint test, use method="bootstrap" or method="profile".'
            )
        if null.tau2 is not None:
            pvalue, error = calibration.tau2_pvalue(null.tau2, self._tau2_side(analysis))
        else:
            row = np.eye(analysis.p)[null.positions[0]]
            pvalue, error = calibration.pvalue(row, null.values[0])
            if self.side:
                pvalue = pvalue / 2 if self.side * direction(analysis, null) > 0 else 1 - pvalue / 2
                error /= 2
        return replace(self._plain.test(analysis, null), pvalue=pvalue, mcse=error)

    def test_zero(self, analysis: Analysis, rows: Array, names: list[str]) -> HypothesisTest:
        (pvalue,) = self._pvalues(analysis, rows, np.zeros(1))
        return replace(self._plain.test_zero(analysis, rows, names), pvalue=pvalue)

    def statistics(self, analysis: Analysis, row: Array, values: Array) -> Array:
        return special.chdtri(1, self._pvalues(analysis, np.tile(row, (len(values), 1)), values))

    @property
    def _plain(self) -> LikelihoodRatio:
        return LikelihoodRatio(self.name, self.level, side=self.side)
