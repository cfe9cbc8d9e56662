"""The constants and the arrays that the kernel's parts share.

The axis u = log(1 + tau2 / smallest variance) is cut into panels of width 2. Each is sampled at 16
Chebyshev nodes, whose polynomial gives the profile between them to about ten digits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._kernel.lanes import WIDTH, variable
from pymc_brpl._numerics import polynomials

PANELS = 160
NODES = polynomials.nodes(WIDTH - 1)

# The series in a panel: the profile, the profile under a joint null, then each coefficient's
# estimate and variance.
PROFILE, JOINT, COEFFICIENTS = map(variable, range(3))

STATUS = (
    "ok",
    "an effect or a variance is infinite",
    "a variance is zero or negative",
    "too few studies",
    "collinear moderators among the studies present",
    "values are past the numerical limits",
)
OK, INFINITE, NOT_POSITIVE, TOO_FEW, COLLINEAR, OUT_OF_RANGE = range(len(STATUS))


class Design(NamedTuple):
    """A design that every outcome shares, with a row for each coefficient."""

    columns: Array
    orthonormal: Array
    transform: Array  # beta = transform @ gamma, where gamma multiplies the orthonormal columns
    intercept: int  # the position of a column of ones, or -1


class Request(NamedTuple):
    """What to compute for each outcome."""

    mean: float  # 1 if the objective has the mean penalty's term, and otherwise 0
    median: float  # likewise for the median penalty's further term
    cut: float  # the likelihood-ratio cut-off for confidence limits, or -1 for no limits
    nulls: Array  # (m, p): test each coefficient by itself against each of these values
    joint: int  # test that this many of the last coefficients are 0 together,
    tau2: float  # and that tau2 has this value, unless it is -1


class Work(NamedTuple):
    """One thread's scratch space."""

    columns: Array  # (p + 1, K): the basis in use, then the centred effects
    excess: Array  # variance / smallest variance - 1
    present: np.ndarray
    transform: Array
    origin: Array
    root: Array  # the weights of an orthogonalisation
    weights: Array  # the rest are 16 wide
    factor: Array
    whitened: Array
    table: Array
    scan: Array
    series: Array


def _aligned(rows: int) -> Array:
    """Allocate rows that start on a cache line."""
    memory = np.empty(rows * WIDTH + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + rows * WIDTH]


def allocate(k: int, p: int) -> Work:
    """Make scratch space for K studies and p coefficients."""
    rows = k, (p + 2) * (p + 1), (p + 1) * (p + 2), PANELS * (COEFFICIENTS + 2 * p), PANELS + 1, 4
    plain = np.empty((p + 1, k)), np.empty(k), np.empty(k, np.int64), np.empty((p, p))
    return Work(*plain, np.empty(p), np.empty(k), *map(_aligned, rows))
