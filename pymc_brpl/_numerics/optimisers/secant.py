"""Walk from inside a confidence set to its edge, by the secant method, safeguarded by bisection."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymc_brpl._common.types import Array

_MAX_ITERATIONS = 200
# A gap is the distance of the statistic's square root from its cut-off, relative to that cut-off.
_GAP_TOLERANCE = 1e-9
# A secant's error is about the product of its last two gaps, so a converging walk may stop sooner.
_CONVERGING_GAP = 1e-5
_GAP_PRODUCT_TOLERANCE = 1e-8
_BRACKET_TOLERANCE = 1e-10  # the width of a closed bracket, relative to the first step
_ROUNDING = 1e-15  # the same, relative to the bracket's position
_MIN_CONTRACTION = 0.7  # if a gap shrinks by less than this factor, bisection takes over
_MAX_DISTANCE_IN_STEPS = 1e60  # beyond this multiple of the first step, the limit is infinite


def find_limits(
    ratio: Callable[[Array, np.ndarray], Array],
    cut: float,
    start: Array,
    at_start: Array,
    step: Array,
    edge: Array,
    iterations: int = _MAX_ITERATIONS,
) -> Array:
    """Walk up from values in a confidence set to where the statistic is `cut`, or to an edge.

    The square root of a likelihood-ratio statistic is nearly linear, so secants need few steps.
    `ratio` gives the statistic from values and the numbers of the walks that they belong to. A
    walk that does not converge gives NaN.
    """
    z = np.sqrt(cut)
    inside, outside = start.copy(), np.full_like(start, np.inf)
    last = start.copy()
    at_last = np.sqrt(at_start) - z
    (rows,) = np.nonzero((at_last < 0) & (start < edge))
    place = start.copy()
    place[rows] = np.minimum(start + step, edge)[rows]
    for _ in range(iterations):
        if not len(rows):
            break
        here = place[rows]
        gap = np.sqrt(ratio(place[rows], rows)) - z
        low = inside[rows] = np.where(gap <= 0, here, inside[rows])
        high = outside[rows] = np.where(gap <= 0, outside[rows], here)
        with np.errstate(all="ignore"):
            secant = here - gap * (here - last[rows]) / (gap - at_last[rows])
            good = (secant >= low) & (secant <= high) & np.isfinite(gap + at_last[rows])
            quick = good & (np.abs(gap) < _MIN_CONTRACTION * np.abs(at_last[rows]))
            # Until the limit is bracketed, go on by from half to four times the way so far.
            gone = here - start[rows]
            least = np.where(quick, here, here + gone / 2)
            most = np.minimum(here + 4 * gone, edge[rows])
            ahead = np.where(good, np.minimum(np.maximum(secant, least), most), most)
            within = np.where(quick, secant, (low + high) / 2)
            place[rows] = np.where(np.isinf(high), ahead, within)

        close = (np.abs(gap) < _CONVERGING_GAP * z) & (
            np.abs(gap * at_last[rows]) < _GAP_PRODUCT_TOLERANCE * cut
        )
        found = (quick & close) | (np.abs(gap) < _GAP_TOLERANCE * z)
        closed = high - low < _BRACKET_TOLERANCE * step[rows] + _ROUNDING * np.abs(low)
        stuck = closed | (low >= edge[rows])
        place[rows] = np.where(stuck, low, np.where(found & ~quick, here, place[rows]))
        endless = gone > _MAX_DISTANCE_IN_STEPS * step[rows]
        place[rows[endless]] = np.inf
        last[rows] = here
        at_last[rows] = gap
        rows = rows[~(found | stuck | endless)]
    place[rows] = np.nan
    return place
