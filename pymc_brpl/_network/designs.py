"""The design-by-treatment model, in which each design has treatment effects of its own.

It can have a thousand coefficients, but no two designs share one. So least squares is done for each
design apart, where the general search would invert one large matrix.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._network.evidence import Evidence
from pymc_brpl._network.fitted import FIX_TAU2, Fitted
from pymc_brpl._network.likelihood import penalised
from pymc_brpl._network.rotation import Rotated
from pymc_brpl._numerics.optimisers import interpolation
from pymc_brpl._report import heterogeneity as report
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._search.one_variance.line import GRID_STEP
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.inference._methods.base import Method, chi_squared_test


class ByDesign:
    """Least squares within the designs, at any values of tau2."""

    def __init__(self, evidence: Evidence, rotated: Rotated) -> None:
        self._rotated = rotated
        by_design = defaultdict(list)
        for row, study in enumerate(rotated.study):
            by_design[evidence.studies[study].design].append(row)
        # Designs with equally many rows and treatments are solved as one stack.
        stacks = defaultdict(list)
        for design, rows in by_design.items():
            columns = rotated.loadings[rows][:, list(design[1:])]
            stacks[columns.shape].append((rows, np.column_stack([columns, rotated.effect[rows]])))
        self._stacks = [tuple(map(np.array, zip(*each, strict=True))) for each in stacks.values()]

    def solve(self, tau2: Array) -> Array:
        """Give two columns: the weighted sum of squared residuals, and log|X'WX|."""
        found = np.zeros((len(tau2), 2))
        for rows, columns in self._stacks:
            sd = np.sqrt(self._rotated.variance[rows] + tau2[:, None, None])
            # The last column is the effects, so R's diagonal ends with the residuals' length.
            triangle = np.linalg.qr(columns / sd[..., None], mode="r")
            squares = np.diagonal(triangle, axis1=2, axis2=3) ** 2
            p = columns.shape[2] - 1
            found[:, 0] += squares[..., p:].sum(axis=(1, 2))
            found[:, 1] += np.log(squares[..., :p]).sum(axis=(1, 2))
        return found

    def q(self, tau2: float) -> float:
        """Give the weighted sum of squared residuals at one value of tau2."""
        return float(self.solve(np.array([tau2]))[0, 0])

    def estimate(self, penalty: Penalty) -> float:
        """Maximise the penalised likelihood, along u = log(1 + tau2 / smallest variance)."""
        variance = self._rotated.variance
        unit = variance.min()

        def heights(u: Array) -> Array:
            q, log_det_g = self.solve(unit * np.expm1(u)).T
            return penalised(variance / unit + np.expm1(u)[:, None], q, log_det_g, penalty)

        def profile(u: Array) -> Array:
            return in_chunks(heights, sum(columns.size for _, columns in self._stacks), u)[None]

        # Above this value the profile only falls: see "The search" in docs/method.md.
        ceiling = 10 * variance.max() * (1 + self.q(0.0))
        grid = np.arange(0, np.log1p(ceiling / unit) + GRID_STEP, GRID_STEP)
        (u,), _ = interpolation.maxima(profile, grid, profile(grid))
        return float(unit * np.expm1(u))


def _q(fitted: Fitted, tau2: float) -> float:
    """Give the weighted sum of squared residuals of the network's own model."""
    rotated = fitted.rotated
    columns = np.column_stack([rotated.loadings[:, 1:], rotated.effect])
    triangle = np.linalg.qr(columns / np.sqrt(rotated.variance + tau2)[:, None], mode="r")
    return float(np.sum(np.diagonal(triangle)[columns.shape[1] - 1 :] ** 2))


def why_untestable(fitted: Fitted) -> str | None:
    """Say why there is no test of inconsistency, if there is none."""
    evidence = fitted.evidence
    if not evidence.inconsistency_df:
        return (
            "Inconsistency cannot be tested, because no comparison has evidence from two designs: "
            "the network has no loop, except within a design of several arms. Judge from the "
            "studies' participants and methods whether indirect comparisons are fair."
        )
    if not fitted.has_tau2(evidence.residual_df - evidence.inconsistency_df):
        return (
            "Inconsistency cannot be told apart from heterogeneity, because no design has two "
            f"studies, which leaves its test no residual degree of freedom. {FIX_TAU2}"
        )
    return None


def inconsistency(fitted: Fitted) -> HypothesisTest:
    """Test the design-by-treatment terms, by their Wald statistic."""
    if why := why_untestable(fitted):
        raise ValueError(why)
    evidence = fitted.evidence
    model = ByDesign(evidence, fitted.rotated)
    tau2 = model.estimate(fitted.penalty) if fitted.fixed_tau2 is None else fitted.fixed_tau2
    # At one value of tau2, Wald's statistic is the fall in the sum of squares.
    wald = max(_q(fitted, tau2) - model.q(tau2), 0.0)
    terms = evidence.inconsistency_df
    if fitted.fixed_tau2 is not None:
        return chi_squared_test(wald, terms)
    df = evidence.residual_df - terms
    pvalue = float(special.fdtrc(terms, df, wald / terms))
    return HypothesisTest(wald / terms, terms, pvalue, 0.0, df)


def heterogeneity(fitted: Fitted, method: Method) -> pd.DataFrame:
    """Give the table of a Fit, and divide its Q."""
    evidence = fitted.evidence
    if not evidence.residual_df:
        raise ValueError(
            "heterogeneity needs a comparison that is made twice, directly or through a loop. "
            "This network has no residual degree of freedom."
        )
    table = report.heterogeneity(fitted.analysis, method)
    total = table.loc["Q", "estimate"]
    between = evidence.inconsistency_df
    within = min(ByDesign(evidence, fitted.rotated).q(0.0), total) if between else total
    if between == evidence.residual_df:
        within = 0.0
    for name, q, df in (
        ("Q within designs", within, evidence.residual_df - between),
        ("Q between designs", total - within, between),
    ):
        table.loc[name] = [q, np.nan, np.nan, df, special.chdtrc(df, q) if df else np.nan]
    return table.astype({"df": int})
