"""The residuals, leverages and shrunken effects of a Gaussian fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._search.analysis import Diagnostics
from pymc_brpl._search.least_squares import HIGH_LEVERAGE

if TYPE_CHECKING:
    from pymc_brpl._search.gaussian import GaussianAnalysis


def diagnostics(analysis: GaussianAnalysis) -> Diagnostics:
    """Give each row's residual, leverage, shrunken effect and influence."""
    effect = analysis.studies.effect
    residual = analysis.residuals
    parts = _independent if analysis.studies.is_independent else _correlated
    noise, error, total, unexplained = parts(analysis, residual)
    with np.errstate(all="ignore"):
        standardised = residual / np.sqrt(total * unexplained)
    fitted = effect - residual
    shrunken = effect - noise
    return Diagnostics(
        effect, fitted, shrunken, error, standardised, unexplained, *_influence(analysis)
    )


def _independent(analysis: GaussianAnalysis, residual: Array) -> tuple[Array, Array, Array, Array]:
    """Give the sampling errors' best predictions and their variances, Σ's diagonal and 1 - R²."""
    solution = analysis.solution
    variance = analysis.studies.variance
    shrinkage = variance * solution.weights
    of_mean = np.sum(solution.fitted_root**2, axis=1)
    error = analysis.true_variances() * shrinkage + shrinkage**2 * of_mean
    return shrinkage * residual, error, 1 / solution.weights, solution.one_minus_leverage()


def _correlated(analysis: GaussianAnalysis, residual: Array) -> tuple[Array, Array, Array, Array]:
    """Give the results of `_independent` for any covariance."""
    studies = analysis.studies
    precision = analysis.precision
    root = analysis.solution.fitted_root
    known = studies.known_covariance().tocsr()
    error = studies.variance - precision.quadratic(known)
    error = np.maximum(error, 0) + np.sum((known @ precision.times(root)) ** 2, axis=1)
    total = studies.variance + analysis.true_variances()
    return known @ precision.times(residual), error, total, 1 - np.sum(root**2, axis=1) / total


def _influence(analysis: GaussianAnalysis) -> tuple[Array, Array]:
    """Give the hat matrix's diagonal, and Cook's distances with the variance parameters held.

    With P = W - WX(X'WX)⁻¹X'W, leaving row i out moves beta by (X'WX)⁻¹X'Weᵢ (Wr)ᵢ / Pᵢᵢ.
    """
    precision = analysis.precision
    root = analysis.solution.fitted_root
    weighted = precision.times(root)
    diagonal = precision.diagonal()
    of_p = diagonal - np.sum(weighted**2, axis=1)
    for row in np.flatnonzero(of_p < HIGH_LEVERAGE * diagonal)[: 2 * analysis.p]:
        rest = (np.arange(len(root)) == row) - root @ weighted[row]  # without cancellation
        of_p[row] = rest @ precision.times(rest)
    with np.errstate(all="ignore"):
        step = precision.times(analysis.solution.residual) / of_p
        return np.vecdot(root, weighted), (np.linalg.norm(weighted, axis=1) * step) ** 2
