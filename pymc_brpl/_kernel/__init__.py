"""The Numba kernel behind fit_many, the simulations and calibration, and the way to call it.

It releases the GIL and is run on Python threads. Numba's own threading layers would abort when
called from several threads, or after a fork.
"""

from __future__ import annotations

from typing import NamedTuple

import numba
import numpy as np

from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._kernel import workspace
from pymc_brpl._kernel.compiled import fit_rows
from pymc_brpl._kernel.workspace import STATUS, Design

__all__ = ["STATUS", "Design", "Fits", "fit_block", "require_all", "share", "threads"]


class Fits(NamedTuple):
    """Results with a row for each outcome."""

    status: np.ndarray
    tau2: Array
    ratio: Array  # the likelihood-ratio statistic of the joint null
    beta: Array
    se: Array
    limits: Array  # (outcomes, 2, p), or empty
    pieces: Array  # (outcomes, 1, p), or empty: the intervals that make up each confidence set
    roots: Array  # (outcomes, nulls, p): signed roots of the likelihood-ratio statistics


def require_all(fits: Fits) -> None:
    """Refuse to summarise simulated effects of which some could not be fitted."""
    if fits.status.any():
        raise ValueError(f"The simulated effects cannot be fitted: {STATUS[fits.status.max()]}.")


def threads() -> int:
    """Give the number of threads to use, which NUMBA_NUM_THREADS or set_num_threads limits."""
    # get_num_threads would start Numba's threading layer, which fixes multiprocessing's start
    # method and can abort a forked child. If the layer has not started, set_num_threads has not
    # been called either, since that starts it too.
    try:
        numba.threading_layer()
    except ValueError:
        return int(numba.config.NUMBA_NUM_THREADS)
    return int(numba.get_num_threads())


def share(design: Array) -> Design:
    """Prepare a validated design for many outcomes."""
    length = np.linalg.norm(design, axis=0)
    q, r = np.linalg.qr(design / length)
    (ones,) = np.nonzero(np.all(design == 1, axis=0))
    arrays = design.T, q.T, np.linalg.inv(r) / length[:, None]
    columns, orthonormal, transform = (np.array(x, dtype=float, order="C") for x in arrays)
    return Design(columns, orthonormal, transform, int(ones[0]) if len(ones) else -1)


def _read_only(values: Array) -> Array:
    """Give every array one Numba type, so that the kernel is compiled once."""
    view = np.require(values, float, ["C", "A", "E"]).view()
    view.flags.writeable = False
    return view


def fit_block(
    effect: Array,
    variance: Array,
    design: Design,
    penalty: Penalty,
    *,
    cut: float | None = None,
    nulls: Array | None = None,
    joint: int = 0,
    tau2: float | None = None,
) -> Fits:
    """Fit the rows of `effect` on this thread. The keywords are those of `workspace.Request`."""
    n, k = effect.shape
    p = len(design.columns)
    # The kernel does not check its indices.
    assert variance.shape in ((k,), (1, k), (n, k))
    assert design.columns.shape[1] == k
    nulls = np.empty((0, p)) if nulls is None else nulls
    request = workspace.Request(
        float(penalty != "none"),
        float(penalty == "median"),
        -1.0 if cut is None else float(cut),
        _read_only(nulls),
        joint,
        -1.0 if tau2 is None else float(tau2),
    )
    tables = 2 if cut is None else 5  # beta and se; then the limits and the pieces
    out = np.empty((n, 2 + p * (tables + len(nulls))))
    status = np.empty(n, np.int8)
    columns, orthonormal, transform = map(_read_only, design[:3])
    design = Design(columns, orthonormal, transform, design.intercept)
    data = _read_only(effect), _read_only(np.atleast_2d(variance))
    fit_rows(*data, design, request, workspace.allocate(k, p), out, status)
    each = out[:, 2:].reshape(n, tables + len(nulls), p)
    limits = each[:, 2:tables][:, :2]
    pieces = each[:, 4:tables]
    roots = each[:, tables:]
    return Fits(status, out[:, 0], out[:, 1], each[:, 0], each[:, 1], limits, pieces, roots)
