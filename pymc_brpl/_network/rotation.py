"""Rotate each study's contrasts into independent rows, which the paper's model fits.

A study's contrasts have the covariance V + τ²P, with P = (I + 11ᵀ) / 2. If Vu = λPu and uᵀPu = 1,
the rows uᵀy are independent, with the variances λ + τ². These rows are not studies, so nothing that
a user sees may count or show them.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._network.evidence import Evidence
from pymc_brpl._studies.studies import Studies


@dataclass(frozen=True, eq=False)
class Rotated:
    """effect ~ Normal(loadings @ d, variance + tau2), where d has an effect for each treatment."""

    effect: Array
    variance: Array
    loadings: Array  # each row adds up to 0
    study: np.ndarray  # each row's place among the studies

    @classmethod
    def of(cls, evidence: Evidence) -> Rotated:
        """Rotate together the studies that have equally many arms."""
        by_size = defaultdict(list)
        for position, study in enumerate(evidence.studies):
            by_size[len(study.effect)].append(position)
        parts = [_rotate(evidence, positions) for positions in by_size.values()]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Mask) -> Rotated:
        """Keep some rows."""
        return Rotated(
            self.effect[rows], self.variance[rows], self.loadings[rows], self.study[rows]
        )

    def as_studies(self, design: Array, tau2: float | None) -> Studies:
        """Describe the rows as the paper's model, with a design and any fixed tau2."""
        names = tuple(f"d{column}" for column in range(design.shape[1]))
        studies = Studies(self.effect, self.variance, design, names, pd.RangeIndex(len(design)))
        if tau2 is None:
            return studies
        return replace(studies, terms=(), parameters=(), fixed_tau2=tau2)


def _rotate(evidence: Evidence, positions: list[int]) -> tuple[Array, Array, Array, np.ndarray]:
    studies = [evidence.studies[position] for position in positions]
    size = len(studies[0].effect)
    whiten = np.linalg.inv(np.linalg.cholesky((np.eye(size) + 1) / 2))
    variance, vectors = np.linalg.eigh(whiten @ [each.covariance for each in studies] @ whiten.T)
    u = vectors.mT @ whiten
    # Calibration pairs fixed random draws with the rows, so their signs must not be left to chance.
    u *= np.copysign(1, u @ np.sqrt(np.arange(2, size + 2)))[..., None]
    effect = np.vecdot(u, np.array([each.effect for each in studies])[:, None])
    of_arms = np.concatenate([-u.sum(axis=2, keepdims=True), u], axis=2).reshape(-1, size + 1)
    arms = np.repeat([each.arms for each in studies], size, axis=0)
    loadings = np.zeros((len(arms), len(evidence.treatments)))
    np.add.at(loadings, (np.arange(len(arms))[:, None], arms), of_arms)
    return effect.ravel(), variance.ravel(), loadings, np.repeat(positions, size)
