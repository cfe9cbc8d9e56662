"""Rotate each group's rows so that its q effects reach only the first q of them.

This is the orthogonal-triangular decomposition of Pinheiro and Bates 2000, Mixed-Effects Models in
S and S-PLUS, chapter 2. It keeps G and H where a group's rows have equal variances of their own, as
raw data do. Σ then has blocks of q rows, and an evaluation takes less than half as many calls.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_brpl._algebra.plan import partition
from pymc_brpl._common.types import Array
from pymc_brpl._studies import groups
from pymc_brpl._studies.studies import Studies


def rotated(studies: Studies) -> Studies:
    """Give studies with the same penalty and smaller blocks, or else the studies themselves."""
    codes = _common_groups(studies)
    if codes is None:
        return studies
    shared = studies.shared_terms
    loadings = [term.values * term.membership.sum(axis=1)[:, None] for term in shared]
    ends = np.cumsum([each.shape[1] for each in loadings])
    triangles, rank = _triangles(np.hstack([*loadings, studies.design]), codes)
    *loadings, design = np.split(triangles, ends, axis=1)
    (reached,) = np.nonzero(rank < ends[-1])
    membership = sparse.csr_array(
        (np.ones(len(reached)), (reached, codes[reached])), (len(codes), codes.max() + 1)
    )
    changed = {
        term: replace(term, values=values, membership=membership)
        for term, values in zip(shared, loadings, strict=True)
    }
    return replace(studies, design=design, terms=tuple(changed.get(t, t) for t in studies.terms))


def _common_groups(studies: Studies) -> np.ndarray | None:
    """Give the groups that all terms share, if rotating within them keeps the rest of Σ."""
    rows = len(studies.effect)
    shared = studies.shared_terms
    if not shared or studies.covariance is not None:
        return None
    if any(term.correlation is not None or term.codes is None for term in shared):
        return None
    codes, *others = (partition(term, rows) for term in shared)
    if not all(groups.is_nested(codes, each) and groups.is_nested(each, codes) for each in others):
        return None
    own = [np.broadcast_to(t.values[:, 0], rows) for t in studies.terms if t.is_diagonal]
    alike = all(groups.is_nested(codes, values) for values in [studies.variance, *own])
    return codes if alike else None


def _triangles(columns: Array, codes: np.ndarray) -> tuple[Array, np.ndarray]:
    """Replace each group's rows by R of their QR decomposition, and number them from 0."""
    triangles = np.zeros_like(columns)
    rank = np.empty_like(codes)
    for rows in groups.by_size(codes):
        triangle = np.linalg.qr(columns[rows]).R
        triangles[rows[:, : triangle.shape[1]]] = triangle
        rank[rows] = np.arange(rows.shape[1])
    return triangles, rank
