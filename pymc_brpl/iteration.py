"""The paper's two-step iteration, for comparison with the global search."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pymc_brpl._common import checks
from pymc_brpl._common.types import Array, Missing, Penalty
from pymc_brpl._input.arguments import read_studies
from pymc_brpl._search.least_squares import LeastSquares

__all__ = ["TwoStep", "two_step"]

TOLERANCE = 1e-6  # the paper's
_ROOT_TOLERANCE = 1e-14  # the relative error of a root of the score
_CHANGE_TOLERANCE = 100 * _ROOT_TOLERANCE


@dataclass(frozen=True, eq=False)
class TwoStep:
    """The result of `two_step`.

    Parameters
    ----------
    params : pandas.Series
        The estimates of the coefficients, followed by the estimate of ``tau2``.
    iterations : int
        The number of iterations that were needed.

    Examples
    --------
    Each of the values above is an attribute of the result.

    >>> import pymc_brpl as brpl
    >>> result = brpl.two_step("log_rr ~ 1", brpl.datasets.bcg(), variance="variance")
    >>> result.params.round(3)
    Intercept   -0.717
    tau2         0.340
    Name: estimate, dtype: float64
    """

    params: pd.Series
    iterations: int


@checks.keywords
def two_step(
    effect: Any,
    data: pd.DataFrame | None = None,
    *,
    variance: Any = None,
    se: Any = None,
    moderators: Any = None,
    intercept: bool = True,
    labels: Any = None,
    penalty: Penalty = "median",
    missing: Missing = "raise",
) -> TwoStep:
    """Estimate a meta-regression by the iteration of Kyriakou, Kosmidis and Sartori.

    This function is for comparison with that paper. It finds a **local** maximum of the penalised
    likelihood. If the studies are few and of unequal size, that is sometimes not the highest
    maximum, so publish the results of `fit`.

    The iteration starts from the DerSimonian–Laird estimate of tau2. It then repeats two steps: it
    estimates the coefficients by weighted least squares, and it solves the adjusted score equation
    for tau2. It stops when every component of the score is below 1e-6. The studies must be
    independent, so random terms and covariance matrices are refused. Counts are refused too.

    Parameters
    ----------
    effect : str or array-like
        A formula such as ``"log_rr ~ latitude"``, the name of a column, or the studies' effects.
    data : pandas.DataFrame, optional
        The table in which column names are looked up.
    variance, se : str or array-like
        The studies' sampling variances, or their standard errors. Give exactly one of the two.
    moderators : array-like or pandas.DataFrame, optional
        The moderators, if there is no formula: a row for each study and a column for each
        moderator.
    intercept : bool, default True
        Whether the model has an intercept, if there is no formula.
    labels : str or array-like, optional
        The names of the studies, for messages. By default, they are the index.
    penalty : {"median", "mean", "none"}, default "median"
        The penalty, as in `fit`.
    missing : {"raise", "drop"}, default "raise"
        Whether a study with a missing value is an error or is left out, as in `fit`.

    Returns
    -------
    TwoStep
        The estimates, as ``params``, and the number of iterations, as ``iterations``.

    References
    ----------
    Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects meta-analysis
    and meta-regression. Stat Methods Med Res 28(6):1622–1636. doi:10.1177/0962280218771717.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> result = brpl.two_step("log_rr ~ latitude", brpl.datasets.bcg(), variance="variance")
    >>> result.params.round(4)
    Intercept    0.2397
    latitude    -0.0289
    tau2         0.0986
    Name: estimate, dtype: float64
    """
    checks.penalty(penalty)
    studies = read_studies(effect, data, variance, se, moderators, intercept, labels, missing)
    if studies.counts is not None:
        raise studies.counts.refusal("two_step", "use fit")
    studies.require_simple("two_step", "Use fit.")
    squares = LeastSquares.of(studies)
    tau2 = float(squares.moment_estimate())
    for iteration in range(1, 10_001):
        fit = squares.at(tau2)
        previous = tau2
        score = functools.partial(adjusted_score, squares, penalty, fit.residual)
        tau2 = _root(score, tau2, squares.unit)
        # On the boundary, a negative score for tau2 is as good as 0.
        for_tau2 = score(tau2) if tau2 > 0 else 0.0
        weighted = fit.residual / (studies.variance + tau2)
        small = np.abs([*studies.design.T @ weighted, for_tau2]).max() < TOLERANCE
        # The paper's rule depends on the units. In large units it would stop too soon, and in small
        # units never, so the score is also measured in standard errors.
        relative = np.linalg.norm(fit.fitted_root.T @ weighted)
        unchanged = abs(tau2 - previous) <= _CHANGE_TOLERANCE * (tau2 + squares.unit)
        if (small and relative < 10 * TOLERANCE) or unchanged:
            params = pd.Series([*fit.beta, tau2], [*studies.coefficients, "tau2"], name="estimate")
            return TwoStep(params, iteration)
    raise ValueError("The iteration has not converged in 10,000 steps. Use fit.")


def adjusted_score(squares: LeastSquares, penalty: Penalty, residual: Array, tau2: float) -> float:
    """Give the derivative of the penalised log-likelihood in tau2, with beta held."""
    fit = squares.at(tau2)
    w = fit.weights
    score = (np.sum((w * residual) ** 2) - np.sum(w)) / 2
    if penalty != "none":
        score += np.sum(w * (1 - fit.one_minus_leverage())) / 2  # tr(WH) / 2
    if penalty == "median":
        score += w.max() * np.sum((w / w.max()) ** 3) / np.sum((w / w.max()) ** 2) / 3
    return float(score)


def _root(score: Callable[[float], float], start: float, unit: float) -> float:
    """Bracket a root uphill of the current tau2 and apply Brent's method; or reach tau2 = 0."""
    uphill = score(start) > 0
    while True:
        end = 2 * start + unit if uphill else max((start - unit) / 2, 0.0)
        if (score(end) > 0) != uphill:
            return float(
                brentq(score, start, end, xtol=_ROOT_TOLERANCE * unit, rtol=_ROOT_TOLERANCE)
            )
        if end == 0:
            return 0.0
        start = end
