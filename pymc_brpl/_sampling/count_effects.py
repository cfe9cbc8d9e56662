"""Exact draws of each study's true effect, given its count, its mean effect and tau2.

That density f is log-concave. With M = f(mode), it lies under M min(1, exp(1 - M |θ - mode|)),
whose area is 4. So rejection sampling keeps one proposal in four (Devroye 1984, Computing 33:247).
"""

from __future__ import annotations

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._counts.likelihood.observations import Observations

_HALVINGS = 60  # of a range of asinh θ, which is at most 700 long
_MOST_PROPOSALS = 200  # all of which fail with a probability of 1e-25


def true_effects(
    observations: Observations, mean: Array, psi: Array, random: np.random.Generator
) -> Array:
    """Draw the effects, where `mean` has a row of studies for each element of `psi`."""
    family, y, offset = observations
    log_total = observations.marginal(mean, psi).value + np.log(2 * np.pi * psi)[:, None] / 2
    eta = mean + offset
    variance = psi[:, None]

    def log_density(theta: Array) -> tuple[Array, Array]:
        value, slope = family.log_kernel(y, theta)
        pull = (theta - eta) / variance
        return value - pull * (theta - eta) / 2 - log_total, slope - pull

    # The count's own slope falls as θ grows, so the mode is within ψ times that slope of η.
    ends = np.arcsinh([eta, eta + variance * log_density(eta)[1]])
    low, high = np.sort(ends, axis=0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_rising = log_density(np.sinh(middle))[1] > 0
        low, high = np.where(is_rising, middle, low), np.where(is_rising, high, middle)
    mode = np.sinh(low)
    top = log_density(mode)[0]

    drawn = np.full(mean.shape, np.nan)
    for _ in range(_MOST_PROPOSALS):
        flat = random.uniform(-2, 2, mean.shape)  # beyond ±1, it only chooses a tail
        fall = (np.abs(flat) > 1) * random.exponential(size=mean.shape)
        theta = mode + (flat.clip(-1, 1) + np.sign(flat) * fall) * np.exp(-top)
        is_kept = log_density(theta)[0] > top - fall - random.exponential(size=mean.shape)
        drawn = np.where(np.isnan(drawn) & is_kept, theta, drawn)
        if not np.isnan(drawn).any():
            return drawn - offset
    raise FloatingPointError(
        f"The studies' true effects cannot be drawn where tau2 is as large as {psi.max():.3g}."
    )
