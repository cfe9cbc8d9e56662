"""Intervals and tests for the coefficients that hold if the covariance within clusters is wrong."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from pymc_brpl._common.limits import MAX_BLOCK
from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.nulls import Null
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.inference._methods.base import Columns, Method
from pymc_brpl.inference._methods.sandwich import Sandwich
from pymc_brpl.inference._rows import clusters

FEW_DF = 4
_MOST_WORK = 4 * MAX_BLOCK**3  # the sum of the cubes of the clusters' sizes
_MIN_SE_RATIO = 1e-8  # a robust standard error below this share of the model's counts as 0


class Robust(Method):
    """CR2 standard errors, with the degrees of freedom of Satterthwaite or of Hotelling's T²."""

    takes_cluster = True
    covers_variances = False

    def require(self, analysis: Analysis) -> None:
        analysis.gaussian(self.title, 'use method="profile"')
        analysis.require_flat(self.title, 'Use method="profile", which honours them')

    def columns(
        self, analysis: Analysis, rows: Array, names: Any, null: Array | None, variances: bool
    ) -> Columns:
        estimate = rows @ analysis.profile.beta
        se, df = _errors(analysis, rows, names, self.cluster)
        half = -special.stdtrit(df, self.tail) * se
        found = {"se": se} | self.sided(estimate - half, estimate + half)
        if null is not None:
            found["pvalue"] = 2 * special.stdtr(df, -np.abs(estimate - null) / se)
        return found | {"df": df}

    def cautions(self, found: Columns, names: Any, what: str = "") -> list[str]:
        return _too_few(names, found["df"], what)

    def test(self, analysis: Analysis, null: Null) -> HypothesisTest:
        if len(null.held):
            self.require_variances()
        rows = np.eye(analysis.p)[null.positions]
        names = [analysis.names[j] for j in null.positions]
        return _hotelling(analysis, rows, null.values, names, self.cluster, self.side)

    def test_zero(self, analysis: Analysis, rows: Array, names: list[str]) -> HypothesisTest:
        return _hotelling(analysis, rows, np.zeros(len(rows)), names, self.cluster, 0)


def _sandwich(analysis: Analysis, cluster: Any) -> Sandwich:
    analysis = analysis.gaussian('method="robust"')
    codes, labels = grouping = clusters.clusters(analysis.studies, cluster)
    if len(labels) < 2:
        raise ValueError(
            'method="robust" compares clusters, but this fit has every row in one. Use '
            'method="profile", or give cluster= a column that divides the rows.'
        )
    if (cut := clusters.cut_by(analysis.studies, codes)) is not None:
        raise ValueError(
            f'method="robust" needs independent clusters, but {cut} correlates rows in different '
            f'clusters of "{labels.name}". Pass a cluster= that keeps all correlated rows '
            'together; or where there is none, as with crossed terms, use method="profile".'
        )
    sizes = np.bincount(codes)
    if np.sum(sizes.astype(float) ** 3) > _MOST_WORK:
        raise ValueError(
            f'The clusters of "{labels.name}" have up to {sizes.max():,} rows, and method="robust" '
            f"takes no more work than four of {MAX_BLOCK:,}. Use smaller clusters, or "
            'method="profile".'
        )
    return Sandwich(analysis, grouping)


def _too_few(names: Any, df: Array, what: str = "") -> list[str]:
    if not (few := df.round(9) < FEW_DF).any():
        return []
    return [
        f"The robust degrees of freedom are below {FEW_DF} for {what}"
        f"{quoted(np.array(names)[few])} (down to {df[few].min():.3g}), so the p-value and "
        "the interval are not reliable: too few clusters carry the information. Report "
        'method="profile" beside them.'
    ]


def _why_no_robust_se(sandwich: Sandwich, contrasts: Array) -> str:
    if (lone := sandwich.exact_clusters(contrasts)).empty:
        return 'the clusters agree exactly, so their residuals show no error. Use method="profile".'
    return (
        "one cluster alone determines part of the estimate "
        f"({lone.name} {quoted(lone, 3)}), so the residuals cannot show its error. Merge "
        'rare categories, take a common one as the reference, or use method="profile".'
    )


def _errors(analysis: Analysis, rows: Array, names: Any, cluster: Any) -> tuple[Array, Array]:
    """Give each contrast's standard error and degrees of freedom."""
    sandwich = _sandwich(analysis, cluster)
    se = analysis.contrast_se(rows)
    contrasts = rows @ analysis.root / se[:, None]
    factor = np.linalg.norm(sandwich.scores @ contrasts.T, axis=0)
    no_se = sandwich.has_no_residual(contrasts) | (factor < _MIN_SE_RATIO)
    if no_se.any():
        why = _why_no_robust_se(sandwich, contrasts[no_se])
        warn(f"The robust results are NaN for {quoted(np.array(names)[no_se])}: {why}")
    df = np.full(len(rows), np.nan)
    df[~no_se] = [sandwich.df(row[None]) for row in contrasts[~no_se]]
    return np.where(no_se, np.nan, factor * se), df


def _hotelling(
    analysis: Analysis, rows: Array, values: Array, names: list[str], cluster: Any, side: int
) -> HypothesisTest:
    """Test rows @ beta = values by T², with the degrees of freedom of clubSandwich's HTZ."""
    sandwich = _sandwich(analysis, cluster)
    q = len(rows)
    gaps = rows @ analysis.profile.beta - values
    basis, triangle = np.linalg.qr((rows @ analysis.root).T)
    gap = np.linalg.solve(triangle.T, gaps)
    _, lengths, directions = np.linalg.svd(sandwich.scores @ basis, full_matrices=False)
    enough = len(sandwich.scores) > q
    if enough and (sandwich.has_no_residual(basis.T).any() or lengths.min() < _MIN_SE_RATIO):
        why = _why_no_robust_se(sandwich, basis.T)
        raise ValueError(f"There is no robust test of {quoted(names)}: {why}")
    df = sandwich.df(basis.T) - q + 1 if enough else 0.0
    if df <= 0:
        raise ValueError(
            f"There are too few clusters for a robust test of {quoted(names)} at once: it "
            'has no degrees of freedom left. Test fewer coefficients, or use method="profile".'
        )
    warn(*_too_few([", ".join(names)], np.array([df])))
    statistic = float(np.sum((directions @ gap / lengths) ** 2) * df / (df + q - 1) / q)
    if not side:
        return HypothesisTest(statistic, q, float(special.fdtrc(q, df, statistic)), 0.0, df)
    t = np.sign(gaps[0]) * np.sqrt(statistic)
    pvalue = special.stdtr(df, -side * t)
    return HypothesisTest(statistic, q, float(pvalue), 0.0, df)
