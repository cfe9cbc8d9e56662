"""Each study's or cluster's part in the result."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl import _checks, _progress
from pymc_brpl._checks import Array
from pymc_brpl._inference import asymptotic, clusters
from pymc_brpl._inference.refitting import MAX_REFITS, refit
from pymc_brpl._report import study_estimates
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.least_squares import HIGH_LEVERAGE
from pymc_brpl._studies.collinearity import unidentified

_TROUBLES = {
    "unidentified": "a coefficient is unidentified, or a variance parameter is",
    "failed": "the refit fails",
}


def residuals(analysis: Analysis) -> Array:
    """Give the effects less the fitted mean."""
    solution = analysis.solution
    # The second term is 0 unless a prior has moved the coefficients.
    return solution.residual + analysis.studies.design @ (solution.beta - analysis.profile.beta)


def _independent(analysis: Analysis, residual: Array) -> tuple[Array, Array, Array, Array]:
    """Give the sampling errors' best predictions and their variances, Σ's diagonal and 1 - R²."""
    solution, variance = analysis.solution, analysis.studies.variance
    shrinkage = variance * solution.weights
    of_mean = np.sum(solution.fitted_root**2, axis=1)
    error = analysis.true_variances() * shrinkage + shrinkage**2 * of_mean
    return shrinkage * residual, error, 1 / solution.weights, solution.one_minus_leverage()


def _correlated(analysis: Analysis, residual: Array) -> tuple[Array, Array, Array, Array]:
    """Give the same for any covariance."""
    studies, precision, root = analysis.studies, analysis.precision, analysis.solution.fitted_root
    known = studies.known_covariance().tocsr()
    error = studies.variance - precision.quadratic(known)
    error = np.maximum(error, 0) + np.sum((known @ precision.times(root)) ** 2, axis=1)
    total = studies.variance + analysis.true_variances()
    return known @ precision.times(residual), error, total, 1 - np.sum(root**2, axis=1) / total


def _influence(analysis: Analysis) -> tuple[Array, Array]:
    """Give the hat matrix's diagonal, and Cook's distances with the variance parameters held.

    With P = W - WX(X'WX)⁻¹X'W, leaving row i out moves beta by (X'WX)⁻¹X'Weᵢ (Wr)ᵢ / Pᵢᵢ.
    """
    precision, root = analysis.precision, analysis.solution.fitted_root
    weighted, diagonal = precision.times(root), precision.diagonal()
    of_p = diagonal - np.sum(weighted**2, axis=1)
    for row in np.flatnonzero(of_p < HIGH_LEVERAGE * diagonal)[: 2 * analysis.p]:
        rest = (np.arange(len(root)) == row) - root @ weighted[row]  # without cancellation
        of_p[row] = rest @ precision.times(rest)
    with np.errstate(all="ignore"):
        step = precision.times(analysis.solution.residual) / of_p
        return np.vecdot(root, weighted), (np.linalg.norm(weighted, axis=1) * step) ** 2


def study_effects(analysis: Analysis) -> pd.DataFrame:
    """Give each study's fitted value, shrunken effect, weight, residual and influence."""
    analysis.require_meta_analysis("study_effects")
    studies, residual = analysis.studies, residuals(analysis)
    parts = _independent if studies.is_independent else _correlated
    noise, error, total, unexplained = parts(analysis, residual)
    for study in np.flatnonzero(unexplained < HIGH_LEVERAGE):
        if unexplained[study] <= 0 or unidentified(np.delete(studies.design, study, axis=0)).any():
            unexplained[study] = np.nan
    if np.isnan(unexplained).any():
        _checks.warn(
            "The standardised residual is NaN for "
            f"{_checks.some_studies(studies.labels[np.isnan(unexplained)])}: a study that alone "
            "determines a coefficient is fitted exactly."
        )
    hat, distance = _influence(analysis)
    columns = {
        "effect": studies.effect,
        "fitted": studies.effect - residual,
        "shrunken": studies.effect - noise,
        "shrunken_se": np.sqrt(error),
        "weight": 100 * study_estimates.weights(analysis),
        "standardised_residual": residual / np.sqrt(total * unexplained),
        "hat": hat,
        "cooks_distance": np.where(np.isnan(unexplained), np.nan, distance),
    }
    return pd.DataFrame(columns, index=studies.labels.copy())


def leave_one_out(analysis: Analysis, level: float, cluster: Any) -> pd.DataFrame:
    """Refit without each cluster, or each study, in turn."""
    if analysis.studies.is_independent:
        analysis.require_meta_analysis("leave_one_out")
    analysis.require_flat("leave_one_out")
    studies = analysis.studies
    codes, labels = clusters.clusters(studies, cluster)
    needed = analysis.p + 1 + bool(studies.parameters)
    if len(studies.effect) < needed or len(labels) > MAX_REFITS:
        raise ValueError(
            f"leave_one_out needs at least {needed} studies here, so that each refit has enough "
            f"for its coefficients, and makes at most {MAX_REFITS:,} refits. There are "
            f"{len(studies.effect):,} studies, for {len(labels):,} refits."
        )
    values, status, split = np.full((len(labels), len(analysis.names), 5), np.nan), [], []
    for code, label in enumerate(_progress.counted(labels, "refits")):
        others = codes != code
        rest = refit(analysis, studies.take(others)) if others.any() else "unidentified: all"
        status.append(rest if isinstance(rest, str) else "ok")
        if not isinstance(rest, str):
            summary, pieces = asymptotic.summary(rest, level)
            values[code] = summary
            asymptotic.warn_of_unfound(summary, f'the refit without "{label}", for ')
            split += [label] * bool(pieces)
    asymptotic.warn_of_pieces(split, "a parameter without ")
    for kind, what in _TROUBLES.items():
        if len(flagged := labels[[each.startswith(kind) for each in status]]):
            _checks.warn(
                f"Without {_checks.quoted(flagged, 3)}, {what}. Those rows are NaN, and the column "
                '"status" says more.'
            )
    columns = pd.MultiIndex.from_product([analysis.names, asymptotic.SUMMARY_COLUMNS])
    table = pd.DataFrame(values.reshape(len(labels), -1), labels, columns)
    table["status", ""] = status
    return table
