"""The kernel's entry point: estimates, limits and test statistics for a block of outcomes."""

from __future__ import annotations

import math

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._kernel.lanes import WIDTH, called, get, inlined, merged, total, variable
from pymc_brpl._kernel.maxima import HELD, LIMIT, SERIES, interpolator, maximise
from pymc_brpl._kernel.panel import fill
from pymc_brpl._kernel.pieces import count_pieces
from pymc_brpl._kernel.prepare import prepare
from pymc_brpl._kernel.workspace import (
    COEFFICIENTS,
    JOINT,
    OK,
    PANELS,
    PROFILE,
    Design,
    Request,
    Work,
)

_ZERO_TOLERANCE = 1e-10  # a smaller u is 0, to within the error of the polynomials


def fit_rows(
    effect: Array,
    variance: Array,
    design: Design,
    request: Request,
    work: Work,
    out: Array,
    status: np.ndarray,
) -> None:
    """Fit each row of `effect`. `variance` has as many rows, or one for all.

    A row of `out` gets tau2 and the joint null's likelihood-ratio statistic. Then come p values
    each of: beta; se; the lower limits, upper limits and numbers of pieces, if limits are asked
    for; and the signed root for each row of nulls. Call it through `compiled.fit_rows`.
    """
    own = np.bool_(True)
    for row in range(len(effect)):
        variances = variance[row if len(variance) > 1 else 0]
        status[row], k, unit, own = prepare(effect[row], variances, design, work, not own)
        if status[row] == OK:
            _fit(work, k, unit, own, request, out[row])
        else:
            for column in range(out.shape[1]):
                out[row, column] = math.nan


@inlined
def _profile_at_end(work: Work, panels: int) -> float:
    """Give the profile at the end of the table. It bounds every objective from there on."""
    return work.table[((panels - 1) * (COEFFICIENTS + 2 * len(work.origin)) + 1) * WIDTH - 1]


@merged
def _fit(work: Work, k: int, unit: float, own: bool, request: Request, out: Array) -> None:
    p = len(work.origin)
    size = math.sqrt(unit)
    panels = variable(1)
    while not fill(work, k, panels - 1, request, own, unit) and panels < PANELS:
        panels += 1
    u, maximum, peaks = maximise(work, panels, SERIES, PROFILE, 0.0, 0.0, 1.0)
    u = u if u > _ZERO_TOLERANCE else 0.0
    out[0], out[1] = unit * math.expm1(u), 0.0
    row, weights = interpolator(work, panels, u)
    for j in range(p):
        series = row + COEFFICIENTS + 2 * j
        out[2 + j] = work.origin[j] + size * total(weights * get(work.table, series))
        out[2 + p + j] = size * math.sqrt(total(weights * get(work.table, series + 1)))

    column = 2 + 2 * p
    if request.cut >= 0:
        floor = maximum - request.cut / 2
        while _profile_at_end(work, panels) >= floor and panels < PANELS:
            fill(work, k, panels, request, own, unit)
            panels += 1
        for side in (-1.0, 1.0):
            for j in range(p):
                _, reach, _ = maximise(work, panels, LIMIT, j, side, floor, out[2 + p + j] / size)
                # The estimate is in the set, even at a level so small that rounding hides it.
                out[column] = side * max(side * work.origin[j] + size * reach, side * out[2 + j])
                column += 1
        for j in range(p):
            scale = out[2 + p + j] / size
            out[column] = count_pieces(work, panels, j, floor, scale) if peaks > 1 else 1
            column += 1
    for i in range(len(request.nulls)):
        for j in range(p):
            null = request.nulls[i, j]
            value = (null - work.origin[j]) / size
            panels, height = _restricted(work, k, unit, own, request, panels, HELD, j, value)
            out[column] = math.copysign(math.sqrt(2 * max(maximum - height, 0)), out[2 + j] - null)
            column += 1

    if request.tau2 >= 0:
        at = min(math.log1p(request.tau2 / unit), 2 * PANELS)
        while 2 * panels < at:
            fill(work, k, panels, request, own, unit)
            panels += 1
        if request.joint or at != u:
            row, weights = interpolator(work, panels, at)
            out[1] = 2 * max(maximum - total(weights * get(work.table, row + JOINT)), 0)
    elif request.joint:
        _, height = _restricted(work, k, unit, own, request, panels, SERIES, JOINT, 0.0)
        out[1] = 2 * max(maximum - height, 0)


@called
def _restricted(
    work: Work,
    k: int,
    unit: float,
    own: bool,
    request: Request,
    panels: int,
    kind: int,
    which: int,
    value: float,
) -> tuple[int, float]:
    """Maximise under a null, adding panels until nothing beyond them can be higher."""
    while True:
        _, height, _ = maximise(work, panels, kind, which, value, 0.0, 1.0)
        if _profile_at_end(work, panels) <= height or panels == PANELS:
            return panels, height
        fill(work, k, panels, request, own, unit)
        panels += 1
