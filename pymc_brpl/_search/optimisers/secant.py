"""Walk from inside a confidence set to its edge, by the secant method, safeguarded by bisection."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymc_brpl._checks import Array

_ROUNDS = 200
# Gaps in the root of the ratio, relative to its cut-off. A secant's error is about the product of
# the last two gaps, so a converging walk may stop sooner than another.
_CONVERGING, _PRODUCT, _FOUND = 1e-5, 1e-8, 1e-9
_NARROW, _ROUNDING = 1e-10, 1e-15  # a bracket that has closed, beside the first step and its place
_QUICK = 0.7  # a gap that shrinks by less than this factor calls for the safeguards
_ENDLESS = 1e60  # first steps, after which the limit is infinite


def find_limits(
    ratio: Callable[[Array, np.ndarray], Array],
    cut: float,
    start: Array,
    at_start: Array,
    step: Array,
    edge: Array,
    rounds: int = _ROUNDS,
) -> Array:
    """Walk up from values in a confidence set to where the ratio reaches `cut`, or to an edge.

    The root of the ratio is nearly linear, so secants find it in a few steps. `ratio` takes values
    and the numbers of the walks that they belong to. A walk that does not settle gives NaN.
    """
    z = np.sqrt(cut)
    inside, outside = start.copy(), np.full_like(start, np.inf)
    last, at_last = start.copy(), np.sqrt(at_start) - z
    (rows,) = np.nonzero((at_last < 0) & (start < edge))
    place = start.copy()
    place[rows] = np.minimum(start + step, edge)[rows]
    for _ in range(rounds):
        if not len(rows):
            break
        here, gap = place[rows], np.sqrt(ratio(place[rows], rows)) - z
        low = inside[rows] = np.where(gap <= 0, here, inside[rows])
        high = outside[rows] = np.where(gap <= 0, outside[rows], here)
        with np.errstate(all="ignore"):
            secant = here - gap * (here - last[rows]) / (gap - at_last[rows])
            good = (secant >= low) & (secant <= high) & np.isfinite(gap + at_last[rows])
            quick = good & (np.abs(gap) < _QUICK * np.abs(at_last[rows]))
            # Until the limit is bracketed, go on by from half to four times the way so far.
            gone = here - start[rows]
            least = np.where(quick, here, here + gone / 2)
            most = np.minimum(here + 4 * gone, edge[rows])
            ahead = np.where(good, np.minimum(np.maximum(secant, least), most), most)
            within = np.where(quick, secant, (low + high) / 2)
            place[rows] = np.where(np.isinf(high), ahead, within)

        close = (np.abs(gap) < _CONVERGING * z) & (np.abs(gap * at_last[rows]) < _PRODUCT * cut)
        found = (quick & close) | (np.abs(gap) < _FOUND * z)
        closed = high - low < _NARROW * step[rows] + _ROUNDING * np.abs(low)
        stuck = closed | (low >= edge[rows])
        place[rows] = np.where(stuck, low, np.where(found & ~quick, here, place[rows]))
        endless = gone > _ENDLESS * step[rows]
        place[rows[endless]] = np.inf
        last[rows], at_last[rows] = here, gap
        rows = rows[~(found | stuck | endless)]
    place[rows] = np.nan
    return place
