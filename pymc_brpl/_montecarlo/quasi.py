"""Fixed quasi-random draws, so that a simulation needs no seed and has little error."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_brpl._common.types import Array

BATCHES = 8  # each eighth of the draws is evenly spread by itself
_BITS = 30
_KNEE = 0.05  # about the share of the draws that `crowd` sends far into the tail


def uniform(dimensions: int, size: int, stream: int) -> Array:
    """Give Sobol' points in columns, with a random digital shift chosen by `stream`."""
    # SciPy's scrambling and NumPy's distributions may change between versions; raw bits do not.
    points = qmc.Sobol(dimensions, scramble=False, bits=_BITS).random(size).T * 2**_BITS
    shift = np.random.PCG64(stream).random_raw((dimensions, 1)) >> np.uint64(64 - _BITS)
    return ((points.astype(np.uint64, order="C") ^ shift) + 0.5) / 2**_BITS


def crowd(points: Array) -> tuple[Array, Array]:
    """Map uniform points to probabilities crowded towards 0, with their importance weights."""
    probability = (points**2 * (1 + _KNEE) / (points + _KNEE)) ** 2
    return probability, probability * (4 / points - 2 / (points + _KNEE))


def sphere(points: Array) -> Array:
    """Map uniform points to directions, of which each coordinate depends only on those before."""
    directions = np.empty_like(points)
    left = np.ones(points.shape[1])
    for i, row in enumerate(points[:-2]):
        shape = (len(points) - 1 - i) / 2
        share = 2 * special.betaincinv(shape, shape, row) - 1
        directions[i] = left * share
        left = left * np.sqrt(1 - share**2)
    angle = 2 * np.pi * points[-2]
    directions[-2:] = left * np.cos(angle), left * np.sin(angle)
    return directions


def standard_error(estimates: Array) -> Array:
    """Give the error of the mean of the batches' estimates, which lie along the first axis.

    The batches are taken as independent. They in fact fill each other's gaps, so this errs high.
    """
    return np.std(estimates, axis=0, ddof=1) / np.sqrt(BATCHES)
