"""Each study by itself: its maximum-likelihood effect."""

from __future__ import annotations

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._counts.likelihood.observations import Observations

_ZERO_CELL_DISTANCE = 40.0  # this far out, the likelihood of a zero cell has reached its bound
_NEWTON_STEPS = 8  # enough, since the start is within ½ of the maximum


def own_maxima(observations: Observations) -> tuple[Array, Array]:
    """Give each study's maximum-likelihood θ, and its `sides`: ±1 where θ stands for ±∞."""
    family, y, _ = observations
    sides = observations.sides
    theta = family.location(y)
    for _ in range(_NEWTON_STEPS):
        theta = theta + (sides == 0) * family.log_kernel(y, theta)[1] / family.information(theta)
    return theta + _ZERO_CELL_DISTANCE * sides, sides


def own_effects(observations: Observations) -> Array:
    """Give each study's maximum-likelihood effect, which is infinite if it has a zero cell."""
    theta, sides = own_maxima(observations)
    return np.where(sides == 0, theta - observations.offset, np.copysign(np.inf, sides))
