"""Each study by itself: its maximum-likelihood effect, and its likelihood-ratio interval."""

from __future__ import annotations

import numpy as np

from pymc_brpl._checks import Array
from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._search.optimisers.secant import find_limits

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


def own_intervals(observations: Observations, cut: float) -> Array:
    """Give rows of the estimates, the lower limits and the upper limits."""
    family, y, offset = observations
    theta, sides = own_maxima(observations)
    top = family.log_kernel(y, theta)[0]
    found = np.array([np.where(sides == 0, theta, np.copysign(np.inf, sides))] * 3)
    for row, direction in (1, -1), (2, 1):
        (walks,) = np.nonzero(sides != direction)

        def ratio(
            places: Array, at: np.ndarray, walks: np.ndarray = walks, direction: int = direction
        ) -> Array:
            rows = walks[at]
            return 2 * (
                top[rows] - family.take(rows).log_kernel(y[rows], direction * places)[0]
            ).clip(0)

        error = family.information(family.location(y)) ** -0.5
        step = np.where(sides == 0, np.sqrt(cut) * error, _ZERO_CELL_DISTANCE)[walks]
        start = direction * theta[walks]
        found[row, walks] = direction * find_limits(
            ratio, cut, start, 0 * start, step, np.inf + start
        )
    return found - offset
