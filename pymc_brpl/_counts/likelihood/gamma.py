"""Logarithms of factorials, in forms that keep their digits where the arguments are large."""

from __future__ import annotations

import numpy as np
from scipy import special

from pymc_brpl._common.types import Array

_SERIES_FROM = 16.0  # from here on, three terms of Stirling's series leave an error below 3e-12


def stirling_error(x: Array) -> Array:
    """Give log Γ(x) less Stirling's approximation, (x - ½) log x - x + ½ log 2π."""
    inverse = 1 / x
    square = inverse * inverse
    error = inverse * (1 / 12 - square * (1 / 360 - square / 1260))
    small = x[is_small := x < _SERIES_FROM]
    approximation = (small - 0.5) * np.log(small) - small + np.log(2 * np.pi) / 2
    error[is_small] = special.gammaln(small) - approximation
    return error


def log_rising(start: Array, steps: Array) -> Array:
    """Give log((start + steps)! / start!)."""
    low, high = start + 1.0, start + steps + 1.0
    leading = steps * (np.log(high) - 1) + (low - 0.5) * np.log1p(steps / low)
    return leading + stirling_error(high) - stirling_error(low)
