"""Refuse variance parameters that the data cannot tell apart, whatever their values.

They can be told apart if their Zₐ are linearly independent once the moderators are projected out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_brpl._algebra.elimination import Elimination
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._algebra.traces import Traces
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._studies.parameters import correlated_sets
from pymc_brpl._studies.studies import Studies

_NULL_EIGENVALUE = 1e-11  # smaller eigenvalues of the normalised Zₐ's Gram matrix count as 0
_NULL_VECTOR_ENTRY = 1e-4  # larger entries of such an eigenvector mark the parameters involved


class Unidentified(ValueError):
    """The data cannot tell some parameters apart."""


def _products(studies: Studies, layout: Layout) -> tuple[Array, Array]:
    """Give tr(ZₐZᵦ), and the same with the design projected out of each Z."""
    known = layout.arrays.known
    identity = np.ones_like(known) if known.ndim == 1 else np.eye(known.shape[1]) + 0 * known
    q = layout.arrange(studies.orthonormal_design().T)
    arrays = replace(
        layout.arrays, known=identity, updates=layout.arrays.updates[: len(layout.plan.updates)]
    )
    with layout.arithmetic():
        sigma = Elimination(arrays, np.zeros((1, len(studies.parameters))))
        (whole,) = Traces(sigma).h
        (zq,) = arrays.by_parameter(sigma.times_z(q[None, None]))
    once = zq.reshape(len(zq), -1)
    twice = (zq @ q.T).reshape(len(zq), -1)
    return whole, whole - 2 * once @ once.T + twice @ twice.T


def _dependent(products: Array, lengths: Array) -> Mask:
    scale = np.sqrt(np.where(lengths > 0, lengths, 1))
    values, vectors = np.linalg.eigh(products / scale / scale[:, None])
    return (np.abs(vectors[:, values < _NULL_EIGENVALUE]) > _NULL_VECTOR_ENTRY).any(axis=1)


def identified(studies: Studies, optional_tau2: bool = False) -> tuple[Studies, Layout | None]:
    """Give studies whose parameters are identified, and their layout unless they are simple.

    With `optional_tau2`, the last term is the rows' own, and is dropped if the others span it.
    """
    if studies.is_simple or studies.counts is not None:
        return studies, None
    layout = Layout.of(studies)
    if not studies.parameters:
        return studies, layout
    whole, projected = _products(studies, layout)
    tied = _dependent(whole, whole.diagonal())
    if optional_tau2 and tied[-1]:
        if written := studies.terms[-1].written:
            warn(
                f"The term {written} is left out: it has one row in each level, and the other "
                "terms already give every row a variance of its own."
            )
        return identified(
            replace(studies, terms=studies.terms[:-1], parameters=studies.parameters[:-1])
        )
    if tied.any():
        raise Unidentified(
            f"The data cannot tell apart {_named(studies, layout, tied)}: the terms group the rows "
            "in the same way, or no level has the rows that a parameter needs. Remove a term, or "
            "leave out its correlations."
        )
    tied = _dependent(projected, whole.diagonal())
    if tied.any():
        raise Unidentified(
            f"The data cannot tell {_named(studies, layout, tied)} apart from the moderators, "
            "which fit the same differences between rows, or leave too few. Remove the term, or "
            "the moderator."
        )
    return studies, layout


def _named(studies: Studies, layout: Layout, tied: Mask) -> str:
    tied = tied.copy()
    for positions in correlated_sets(studies.parameters):
        if positions[0, 0] in layout.bases:  # the layout's basis mixes the set's parameters
            tied[positions] |= tied[positions].any()
    return quoted(studies.parameters[a].name for a in np.flatnonzero(tied))
