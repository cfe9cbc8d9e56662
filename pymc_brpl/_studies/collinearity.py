"""Which columns of a matrix are combinations of the others."""

from __future__ import annotations

import numpy as np

from pymc_brpl._common.types import Array, Mask

# With columns of unit length, a smaller singular value leaves fewer than five correct digits.
COLLINEAR = 1e-11
_NULL_VECTOR_ENTRY = 1e-6  # larger entries of a null vector mark the columns involved


def redundant_columns(design: Array) -> tuple[int, ...]:
    """Find the columns that are 0, or combinations of earlier ones."""
    kept = np.ones(design.shape[1], dtype=bool)
    redundant = []
    while (tied := unidentified(design[:, kept])).any():
        redundant.append(int(np.flatnonzero(kept)[tied][-1]))
        kept[redundant[-1]] = False
    return tuple(sorted(redundant))


def unidentified(design: Array) -> Mask:
    """Mark the coefficients that the design does not determine."""
    length = np.linalg.norm(design, axis=0)
    triangle = np.linalg.qr(design / np.where(length > 0, length, 1), mode="r")
    _, singular, directions = np.linalg.svd(triangle)
    return (np.abs(directions[np.sum(singular > COLLINEAR) :]) > _NULL_VECTOR_ENTRY).any(axis=0)
