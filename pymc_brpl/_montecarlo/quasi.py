"""Fixed quasi-random draws, crowded into the tails and weighted to make up for it.

A standard normal vector of effects is its residual's direction and length, and each coefficient's
error, which are independent. Ratio statistics depend mostly on the last two, so those get the best
coordinates of Sobol's sequence.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_brpl._checks import Array

SIZE = 2**14
BATCHES = 8  # each run of SIZE / BATCHES draws is evenly spread by itself
_BITS = 30
_CROWDING = 3


class Draws(NamedTuple):
    """The parts of SIZE normal vectors, with two sets of weights that each sum to 1."""

    normal: Array  # (K, SIZE), to be projected for the residual's direction
    length: Array  # χ on the residual degrees of freedom
    error: Array  # half-normal: changing the sign of every effect changes no ratio
    weights: Array
    residual_weights: Array  # for statistics that do not involve `error`


def draw(studies: int, residual_df: int, stream: int = 0) -> Draws:
    """Make the draws. Results all use stream 0; the others serve to measure their error."""
    # SciPy's scrambling and NumPy's distributions may change between versions; raw bits do not.
    points = qmc.Sobol(studies + 2, scramble=False, bits=_BITS).random(SIZE).T * 2**_BITS
    shift = np.random.PCG64(stream).random_raw((studies + 2, 1)) >> np.uint64(64 - _BITS)
    uniform = ((points.astype(np.uint64, order="C") ^ shift) + 0.5) / 2**_BITS
    a, b = uniform[:2]

    low, high = a**_CROWDING, (1 - a) ** _CROWDING
    square = np.where(
        a < 0.5,
        special.gammaincinv(residual_df / 2, low / (low + high)),
        special.gammainccinv(residual_df / 2, high / (low + high)),
    )
    # The weights are the derivatives of the maps from a and b to tail probabilities.
    residual_weights = (a * (1 - a)) ** (_CROWDING - 1) / (low + high) ** 2
    weights = residual_weights * b ** (_CROWDING - 1)
    return Draws(
        special.ndtri(uniform[2:]),
        np.sqrt(2 * square),
        -special.ndtri(b**_CROWDING / 2),
        weights / weights.sum(),
        residual_weights / residual_weights.sum(),
    )


def tails(values: Array, weights: Array) -> tuple[Array, Array]:
    """Give the values from the largest down, and the probability of exceeding each."""
    order = np.argsort(-values)
    return values[order], np.cumsum(weights[order]) - weights[order] / 2


def tail_errors(values: Array, weights: Array, thresholds: Array) -> Array:
    """Give the standard error of the probability of reaching each of some rising thresholds.

    The batches are taken as independent. They in fact fill each other's gaps, so this errs high.
    """
    bins = len(thresholds) + 1
    cell = np.searchsorted(thresholds, values, "right").reshape(BATCHES, -1)
    cell += bins * np.arange(BATCHES)[:, None]
    mass = np.bincount(cell.ravel(), weights, BATCHES * bins).reshape(BATCHES, bins)
    reached = np.cumsum(mass[:, ::-1], axis=1)[:, ::-1]
    return np.std(reached[:, 1:] / reached[:, :1], axis=0, ddof=1) / np.sqrt(BATCHES)
