"""Each study's own estimate, interval and weight, which is all that the plots know of a study.

The tables have the columns ``estimate``, ``se``, ``lower``, ``upper`` and ``weight``. The plots
take an infinite estimate or limit, and a study without information, whose weight is 0 and whose
other values are NaN.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pymc_brpl._common.types import Array
from pymc_brpl._numerics.distributions import critical_value
from pymc_brpl._search.analysis import Analysis
from pymc_brpl.inference._rows import clusters


def weights(analysis: Analysis) -> Array:
    """Give each row's weight in the fit. They add up to 1."""
    return analysis.weights / analysis.weights.sum()


def of_rows(analysis: Analysis, level: float) -> pd.DataFrame:
    """Tabulate each row by itself."""
    return _table(*analysis.own_estimates(critical_value(level) ** 2), weights(analysis))


def of_groups(analysis: Analysis, codes: np.ndarray, level: float) -> tuple[pd.DataFrame, Array]:
    """Tabulate each group's generalised least-squares mean, under the model's covariance.

    A mean's standard error is that of sampling alone, as a single row's is. Its weight is its
    precision under the model. The second result has the same weighted means of the design's rows.
    """
    studies = analysis.studies
    within = _weights_within(analysis.gaussian("aggregate=", "give each study one row"), codes)
    precision = np.bincount(codes, within)
    pooling = sparse.csr_array((within / precision[codes], (codes, np.arange(len(codes)))))
    variance = (pooling @ studies.known_covariance()).multiply(pooling).sum(axis=1)
    # Averaging the departures from a group's first row keeps exact the values that its rows share.
    first = studies.design[np.unique(codes, return_index=True)[1]]
    design = first + pooling @ (studies.design - first[codes])
    mean = pooling @ studies.effect
    se = np.sqrt(variance)
    half = critical_value(level) * se
    return _table(mean, se, mean - half, mean + half, precision / precision.sum()), design


def _table(*columns: Array) -> pd.DataFrame:
    return pd.DataFrame(
        np.transpose(columns), columns=["estimate", "se", "lower", "upper", "weight"]
    )


def _weights_within(analysis: Analysis, codes: np.ndarray) -> Array:
    """Give Σ⁻¹1 for each group, where Σ is the covariance of its own rows."""
    studies = analysis.studies
    if clusters.cut_by(studies, codes) is None:
        return analysis.precision.times(np.ones(len(codes)))
    known = sparse.csr_array(studies.known_covariance())
    known = known + studies.fixed_variance * sparse.eye_array(len(codes), format="csr")
    factors = _covariance_factors(analysis)
    within = np.empty(len(codes))
    for rows in pd.Series(codes).groupby(codes).indices.values():
        block = sum((left[rows] @ right[rows].T for left, right in factors), known[rows][:, rows])
        within[rows] = spsolve(block, np.ones(len(rows)))
    return within


def _covariance_factors(analysis: Analysis) -> list[tuple[Any, Any]]:
    """Give pairs of sparse matrices A and B, whose products AB' add up to the terms' covariance."""
    factors = []
    for term in analysis.studies.terms:
        covariance = analysis.linear[term.positions]
        loadings = term.loadings(len(analysis.studies.effect))
        for (c, left), (d, right) in itertools.product(enumerate(loadings), repeat=2):
            related = left if term.correlation is None else left @ term.correlation
            factors.append((sparse.csr_array(covariance[c, d] * related), right))
    return factors
