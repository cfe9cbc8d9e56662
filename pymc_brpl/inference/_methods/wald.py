"""Intervals and tests from the estimates and their standard errors alone."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.nulls import Null
from pymc_brpl._studies.parameters import to_own
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.inference._methods.base import (
    Columns,
    Method,
    chi_squared_pvalue,
    chi_squared_test,
    ranges,
)


class Wald(Method):
    """The estimate plus or minus z standard errors, within the parameter's range."""

    adjective = "Wald"
    linearises = True

    def columns(
        self, analysis: Analysis, rows: Array, names: Any, null: Array | None, variances: bool
    ) -> Columns:
        own = slice(analysis.p, None) if variances else slice(0)
        estimate = np.append(rows @ analysis.profile.beta, analysis.params[own])
        se = np.append(analysis.contrast_se(rows), analysis.se[own])
        least, most = ranges(analysis, len(rows), variances)
        finite = np.isfinite(se)
        half = -special.ndtri(self.tail) * np.where(finite, se, 0)
        lower = np.maximum(np.where(finite, estimate - half, -np.inf), least)
        upper = np.minimum(np.where(finite, estimate + half, np.inf), most)
        found = self.sided(lower, upper, least, most)
        if null is None:
            return found
        scores = (estimate[: len(rows)] - null) / se[: len(rows)]
        zeros = (Null.of_parameter(analysis, a, 0.0) for a in range(len(analysis.params[own])))
        of_zeros = [self.test(analysis, zero).pvalue for zero in zeros]
        return found | {"pvalue": np.append(special.chdtrc(1, scores**2), of_zeros)}

    def test(self, analysis: Analysis, null: Null) -> HypothesisTest:
        if not np.isfinite(analysis.se[null.positions]).all():
            analysis.studies.require_estimable(self.title)
        rows = np.append(null.positions, analysis.p + null.held).astype(int)
        values = np.append(null.values, to_own(analysis.parameters, null.natural)[null.held])
        if np.isinf(values).any():
            names = quoted(analysis.names[j] for j in rows[np.isinf(values)])
            warn(
                f"Wald's p-value is NaN for {names}, because the null value is infinite on that "
                'parameter\'s scale. Use method="profile".'
            )
            return HypothesisTest(np.nan, null.df, np.nan)
        signs = np.array(
            [1] * analysis.p + [1 if a.increasing else -1 for a in analysis.parameters]
        )
        known = np.isfinite(analysis.se[rows])
        rows = rows[known]
        scores = signs[rows] * (analysis.params[rows] - values[known]) / analysis.se[rows]
        statistic = _quadratic(analysis.joint_root[rows], scores)
        pvalue = chi_squared_pvalue(analysis, null, statistic, self.side)
        return HypothesisTest(statistic, null.df, pvalue)

    def test_zero(self, analysis: Analysis, rows: Array, names: list[str]) -> HypothesisTest:
        se = analysis.contrast_se(rows)
        known = rows[np.isfinite(se)]
        scores = known @ analysis.profile.beta / se[np.isfinite(se)]
        return chi_squared_test(_quadratic(known @ analysis.root, scores), len(rows))


def _quadratic(root: Array, scores: Array) -> float:
    """Give Wald's statistic, from some z scores and a root of their estimates' covariance."""
    if not len(scores):
        return 0.0
    if not np.isfinite(scores).all():
        return np.inf
    root = root / np.linalg.norm(root, axis=1, keepdims=True)
    return float(np.sum(np.linalg.solve(np.linalg.qr(root.T).R.T, scores) ** 2))
