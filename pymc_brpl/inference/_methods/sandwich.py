"""The CR2 covariance of the coefficients, and its degrees of freedom.

The formulas are those of the R package clubSandwich, with the fitted covariance Σ as the working
model. The coefficients are taken in coordinates where their model-based covariance is I.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_brpl._common.types import Array
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._studies import groups
from pymc_brpl._studies.terms import indicator
from pymc_brpl.inference._rows.clusters import Grouping

_EXACT_FIT_TOLERANCE = 1e-10  # a cluster whose leverage is this near to 1 is fitted exactly


def fitted_covariance(analysis: GaussianAnalysis) -> sparse.csr_array:
    """Give Σ at the estimates."""
    studies = analysis.studies
    rows = len(analysis.studies.effect)
    theta = analysis.linear
    total = studies.known_covariance() + studies.fixed_variance * sparse.eye_array(rows)
    for term in studies.terms:
        loadings = term.loadings(rows)
        for shares, left in zip(theta[term.positions], loadings, strict=True):
            right: Any = sum(share * each for share, each in zip(shares, loadings, strict=True))
            related = left if term.correlation is None else left @ term.correlation
            total = total + related @ right.T
    return sparse.csr_array(total)


class Sandwich:
    """Each cluster's adjusted score, and what the scores' distribution under Σ depends on.

    A cluster's block of Σ is QΛQ'. With Z = Λ^(-1/2) Q'X its whitened design, the adjusted score
    is E'Λ^(-1/2) Q'r for residuals r, where E = Λ (Λ(I - ZZ')Λ)^(-1/2) Z.
    """

    def __init__(self, analysis: GaussianAnalysis, grouping: Grouping) -> None:
        codes, self._labels = grouping
        solution = analysis.solution
        sigma = fitted_covariance(analysis)
        self._sum = sparse.csr_array(indicator(codes, codes.max() + 1).T)
        self._design, self._adjusted = np.empty((2, *solution.fitted_root.shape))
        residual = np.empty(len(codes))
        exact = []
        owners = []
        for rows in groups.by_size(codes):
            part = sigma[rows.ravel()][:, rows.ravel()]
            blocks = groups.blocks(part, np.arange(rows.size).reshape(rows.shape))
            values, vectors = np.linalg.eigh(blocks)
            whiten = vectors.mT / np.sqrt(values)[..., None]
            self._design[rows] = design = whiten @ solution.fitted_root[rows]
            residual[rows] = (whiten @ solution.residual[rows][..., None])[..., 0]
            self._adjusted[rows], directions, which = _adjust(design, values / values[:, -1:])
            exact.append(directions)
            owners.append(codes[rows[which, 0]])
        self.scores = self._sum @ (self._adjusted * residual[:, None])
        self._exact = np.vstack(exact)
        self._owners = np.concatenate(owners)

    def has_no_residual(self, contrasts: Array) -> np.ndarray:
        """Mark the contrasts of unit length that rest on a cluster which leaves no residual."""
        return np.linalg.norm(contrasts @ self._exact.T, axis=1) > np.sqrt(_EXACT_FIT_TOLERANCE)

    def exact_clusters(self, contrasts: Array) -> pd.Index:
        """Name the exactly fitted clusters on which some contrasts depend."""
        rests_on = np.linalg.norm(contrasts @ self._exact.T, axis=0) > np.sqrt(_EXACT_FIT_TOLERANCE)
        return self._labels[np.unique(self._owners[rests_on])]

    def df(self, contrasts: Array) -> float:
        """Give the degrees of freedom of the Wishart with the covariance's total variance.

        For one contrast they are Satterthwaite's. The scores of clusters j and k have the
        covariance Bⱼₖ = δⱼₖ Eⱼ'Eⱼ - HⱼHₖ', where Hⱼ = Eⱼ'Zⱼ.
        """
        adjusted = self._adjusted @ contrasts.T
        q = len(contrasts)
        own, h = (
            np.stack([self._sum @ (column[:, None] * right) for column in adjusted.T], axis=1)
            for right in (adjusted, self._design)
        )
        own -= h @ h.mT
        scale = np.linalg.inv(np.linalg.cholesky(own.sum(axis=0)))
        variance = _wishart_variance(scale @ own @ scale.T) + _variance_between(scale @ h)
        return q * (q + 1) / variance


def _adjust(design: Array, values: Array) -> tuple[Array, Array, np.ndarray]:
    """Give E for clusters of one size, the exactly fitted directions, and their clusters."""
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    exact = 1 - singular**2 < _EXACT_FIT_TOLERANCE
    shrink = 1 - np.sqrt(np.where(exact, 0, 1 - singular**2))
    size = design.shape[1]
    # The decomposition of a root, since Λ(I - ZZ')Λ would square the spread of the variances.
    root = values[..., None] * (np.eye(size) - (left * shrink[:, None]) @ left.mT)
    basis, lengths, _ = np.linalg.svd(root)
    kept = np.arange(size) < size - exact.sum(axis=1, keepdims=True)
    inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=kept)
    adjusted = values[..., None] * (basis @ (inverse[..., None] * (basis.mT @ design)))
    return adjusted, right[exact], np.nonzero(exact)[0]


def _wishart_variance(b: Array) -> float:
    """Sum tr(B²) + tr(B)² over matrices: the total variance of a Wishart with the scale B."""
    return float(np.sum(b * b.mT) + np.sum(np.trace(b, axis1=1, axis2=2) ** 2))


def _variance_between(h: Array) -> float:
    """Give `_wishart_variance` of HⱼHₖ' over j ≠ k, in time linear in the clusters."""
    # The pairs j = k are subtracted from the sum over all, which a large H would swamp.
    large = np.sum(h**2, axis=(1, 2)) > 10
    few = h[large]
    h = h[~large]
    total = -_wishart_variance(h @ h.mT)
    for row in h.transpose(1, 0, 2):
        products = np.tensordot(row, h, (0, 0))
        total += float(np.sum(products * (products + products.T)))
    for j, each in enumerate(few):
        total += 2 * (_wishart_variance(each @ h.mT) + _wishart_variance(each @ few[:j].mT))
    return total
