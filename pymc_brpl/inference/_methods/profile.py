"""Intervals and tests by the penalised likelihood ratio."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.nulls import Null
from pymc_brpl._search.profile import UNREACHED
from pymc_brpl._studies.parameters import own_limits
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.inference._methods.base import (
    Columns,
    Method,
    chi_squared_pvalue,
    chi_squared_test,
    ranges,
)

_STATISTIC_ERROR = 1e-3  # of a likelihood-ratio statistic, from any search


class LikelihoodRatio(Method):
    """The values that the penalised likelihood-ratio test accepts, by the cut-off of χ²."""

    searches = True

    def columns(
        self, analysis: Analysis, rows: Array, names: Any, null: Array | None, variances: bool
    ) -> Columns:
        m = len(rows)
        cut = float(special.ndtri(self.tail)) ** 2
        every = range(len(analysis.parameters) if variances else 0)
        lower, upper, split = analysis.profile.limits(rows, cut, every)
        if variances:
            lower[m:], upper[m:] = own_limits(analysis.parameters, np.array([lower[m:], upper[m:]]))
        found = self.sided(lower, upper, *ranges(analysis, m, variances)) | {"split": split}
        if null is None:
            return found
        ratios = np.full(m, np.nan)
        if (known := analysis.is_estimable(rows)).any():
            ratios[known] = analysis.profile.hold(rows[known, None], null[known, None]).ratio
        # A value that is rejected between the limits lies in a gap, which the search may not see.
        split[:m] |= (lower[:m] < null) & (null < upper[:m]) & (ratios > cut + _STATISTIC_ERROR)
        own = _parameter_pvalues(analysis) if variances else []
        return found | {"pvalue": np.append(special.chdtrc(1, ratios), own)}

    def cautions(self, found: Columns, names: Any, what: str = "") -> list[str]:
        return super().cautions(found, names, what) + unfound(found, names, what)

    def test(self, analysis: Analysis, null: Null) -> HypothesisTest:
        statistic = restricted(analysis, null)[0]
        if np.isnan(statistic):
            warn(f"The test's statistic and p-value are NaN. {UNREACHED}")
        pvalue = chi_squared_pvalue(analysis, null, statistic, self.side)
        if self.side and null.positions and len(parts := analysis.profile.parts) > 1:
            # The null may lie between their estimates, so each part has a sign of its own.
            row = np.eye(analysis.p)[null.positions[0]]
            roots = [
                np.sign(row @ part.beta - null.values)
                * np.sqrt(part.hold_each(row, null.values).ratio)
                for part in parts
            ]
            pvalue = float(special.ndtr(-self.side * np.array(roots)).max())
        return HypothesisTest(statistic, null.df, pvalue)

    def test_zero(self, analysis: Analysis, rows: Array, names: list[str]) -> HypothesisTest:
        (statistic,) = analysis.profile.hold(rows[None], np.zeros((1, len(rows)))).ratio
        return chi_squared_test(statistic, len(rows))

    def statistics(self, analysis: Analysis, row: Array, values: Array) -> Array:
        return analysis.profile.hold_each(row, values).ratio


def unfound(found: Columns, names: Any, what: str = "") -> list[str]:
    """Say which limits and p-values a search could not find, if any."""
    kinds = {"lower": "lower limit", "upper": "upper limit", "pvalue": "p-value"}
    gaps = [
        f"the {kind} of {what}{quoted(names[i] for i in lost)}"
        for column, kind in kinds.items()
        if column in found and len(lost := np.flatnonzero(np.isnan(found[column])))
    ]
    return [f"NaN stands for {', and '.join(gaps)}. {UNREACHED}"] if gaps else []


def restricted(analysis: Analysis, null: Null) -> tuple[float, Array]:
    """Give the penalised likelihood-ratio statistic, and the variance parameters under the null."""
    estimates = analysis.profile.natural
    if not null.positions and np.all(estimates[null.held] == null.natural[null.held]):
        return 0.0, estimates
    contrasts = np.eye(analysis.p)[None, null.positions]
    (ratio,), (natural,) = analysis.profile.hold(contrasts, null.values[None], null.natural[None])
    return float(ratio), natural


def _parameter_pvalues(analysis: Analysis) -> list[float]:
    """Test each variance and each correlation against 0."""
    (away,) = np.nonzero(analysis.profile.natural)
    ratios = np.zeros(len(analysis.parameters))
    if len(away):
        ratios[away] = analysis.profile.hold_parameters(away, np.zeros(len(away))).ratio
    return [
        chi_squared_pvalue(analysis, Null.of_parameter(analysis, a, 0.0), ratio)
        for a, ratio in enumerate(ratios)
    ]
