"""Find the coefficients that maximum likelihood sends to infinity (Albert and Anderson 1984)."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from pymc_brpl._common.types import Mask
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._studies.collinearity import unidentified

_MOVEMENT_TOLERANCE = 1e-6  # a mean that moves less than this along a unit direction is fixed


def separated(surface: Surface, design: np.ndarray) -> Mask:
    """Mark the coefficients that the studies with a finite fitted mean do not determine.

    The likelihood rises for ever along a direction that moves only studies with a zero cell, and
    moves each of those outwards.
    """
    sides = surface.observations.sides
    rows = surface.design
    inner = rows[sides == 0]
    if surface.penalty != "none" or (len(inner) and not unidentified(inner).any()):
        return np.zeros(rows.shape[1], dtype=bool)
    outwards = (sides[:, None] * rows)[sides != 0]
    equations = inner, np.zeros(len(inner))
    limits = -outwards, np.zeros(len(outwards))
    direction = optimize.linprog(-outwards.sum(axis=0), *limits, *equations, bounds=(-1, 1)).x
    finite = design[np.abs(rows @ direction) < _MOVEMENT_TOLERANCE]
    return unidentified(finite) if len(finite) else np.ones(rows.shape[1], dtype=bool)
