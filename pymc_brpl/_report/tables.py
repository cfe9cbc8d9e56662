"""Tables derived from a fit: predictions, heterogeneity, and each study's part in the result."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl import _checks, inference
from pymc_brpl._distributions import critical_value
from pymc_brpl._input.studies import unidentified
from pymc_brpl.inference import Analysis

MAX_REFITS = 5_000


def predict(analysis: Analysis, data: Any, level: float) -> pd.DataFrame:
    """Give the mean effect and a new study's true effect, at rows of moderators."""
    analysis.require_meta_analysis("predict")
    studies, encoding = analysis.studies, analysis.studies.encoding
    assert encoding is not None
    if data is not None:
        design, index = encoding.encode(data)
    elif encoding.moderators.columns.empty:
        design, index = studies.design[:1], pd.Index(studies.coefficients)
    else:
        design, index = studies.design, studies.labels
    rows, which = np.unique(design, axis=0, return_inverse=True)
    limits = analysis.profile.limits(rows, critical_value(level) ** 2)
    lower, upper, split = (values[which.ravel()] for values in limits)
    inference.warn_of_pieces(index[split].tolist(), "the mean at ")
    estimate = design @ analysis.profile.beta
    se = np.linalg.norm(design @ analysis.solution.root, axis=1)
    t = -special.stdtrit(studies.residual_df, (1 - level) / 2)
    half = t * np.sqrt(analysis.profile.tau2 + se**2)
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    columns["prediction_lower"] = np.minimum(estimate - half, lower)
    columns["prediction_upper"] = np.maximum(estimate + half, upper)
    return pd.DataFrame(columns, index=index.copy())


def heterogeneity(analysis: Analysis, level: float) -> pd.DataFrame:
    """Give Cochran's Q, and tau2 on four scales."""
    analysis.require_meta_analysis("heterogeneity")
    profile, df = analysis.profile, analysis.studies.residual_df
    none = np.empty((0, len(profile.beta)))
    (lower,), (upper,), (split,) = profile.limits(none, critical_value(level) ** 2)
    inference.warn_of_pieces(["tau2"] if split else [])
    tau2 = np.array([profile.tau2, lower, upper])
    fixed = profile.squares.at(0.0)
    # Higgins and Thompson's typical sampling variance is df / residual_weight.
    h2 = 1 + tau2 * fixed.residual_weight / df
    pvalue = inference.homogeneity_pvalue(analysis)
    scales = {"tau2": tau2, "tau": np.sqrt(tau2), "I2": 100 * (1 - 1 / h2), "H2": h2}
    rows = {"Q": [fixed.q, np.nan, np.nan, df, special.chdtrc(df, fixed.q)]}
    rows |= {name: [*values, df, pvalue] for name, values in scales.items()}
    columns = ["estimate", "lower", "upper", "df", "pvalue"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def study_effects(analysis: Analysis) -> pd.DataFrame:
    """Give each study's fitted value, shrunken effect, weight and standardised residual."""
    analysis.require_meta_analysis("study_effects")
    studies, solution, tau2 = analysis.studies, analysis.solution, analysis.profile.tau2
    # The second term is 0 unless a prior has moved the coefficients.
    residual = solution.residual + studies.design @ (solution.beta - analysis.profile.beta)
    shrinkage = studies.variance * solution.weights
    fitted_variance = np.sum(solution.fitted_root**2, axis=1)
    slack = solution.slack()
    for study in np.flatnonzero(slack < 1e-4):
        if unidentified(np.delete(studies.design, study, axis=0)).any():
            slack[study] = np.nan
    if np.isnan(slack).any():
        _checks.warn(
            "The standardised residual is NaN for "
            f"{_checks.some_studies(studies.labels[np.isnan(slack)])}: a study that alone "
            "determines a coefficient is fitted exactly."
        )
    columns = {
        "effect": studies.effect,
        "fitted": studies.effect - residual,
        "shrunken": studies.effect - shrinkage * residual,
        "shrunken_se": np.sqrt(tau2 * shrinkage + shrinkage**2 * fitted_variance),
        "weight": 100 * solution.weights / solution.weights.sum(),
        "standardised_residual": residual * np.sqrt(solution.weights / slack),
    }
    return pd.DataFrame(columns, index=studies.labels.copy())


def leave_one_out(analysis: Analysis, level: float) -> pd.DataFrame:
    """Refit without each study in turn."""
    analysis.require_meta_analysis("leave_one_out", flat=True)
    studies = analysis.studies
    k, p = studies.design.shape
    if studies.residual_df < 2 or k > MAX_REFITS:
        raise ValueError(
            f"leave_one_out needs at least {p + 2} studies here, so that each refit has more "
            f"studies than coefficients, and takes at most {MAX_REFITS:,}. There are {k:,}."
        )
    values, status, split = np.full((k, p + 1, 5), np.nan), ["ok"] * k, []
    for study in range(k):
        rest = studies.without(study)
        lost = unidentified(rest.design)
        if lost.any():
            status[study] = f"unidentified: {', '.join(np.array(studies.coefficients)[lost])}"
            continue
        values[study], pieces = inference.summary(
            Analysis(rest, analysis.penalty, analysis.scale), level
        )
        split += [studies.labels[study]] * bool(pieces)
    inference.warn_of_pieces(split, "a parameter without ")
    flagged = studies.labels[np.array(status) != "ok"]
    if len(flagged):
        _checks.warn(
            f"Without {_checks.some_studies(flagged)}, a coefficient is unidentified. Those rows "
            'are NaN, and the column "status" names the coefficient.'
        )
    columns = pd.MultiIndex.from_product([analysis.names, inference.SUMMARY_COLUMNS])
    table = pd.DataFrame(values.reshape(k, -1), studies.labels.copy(), columns)
    table["status", ""] = status
    return table
