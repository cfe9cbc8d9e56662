"""Count the pieces of a confidence set, where the profile has several maxima."""

from __future__ import annotations

import math

from pymc_brpl._kernel.lanes import WIDTH, called, inlined, variable
from pymc_brpl._kernel.maxima import LIMIT, STRIDE, maximise_between
from pymc_brpl._kernel.workspace import COEFFICIENTS, PROFILE, Work

_EMPTY = -1e100  # a limit below this comes from a range where the profile is under the floor


@inlined
def _profile(work: Work, node: int) -> float:
    panel = max(node - 1, 0) // STRIDE
    row = panel * (COEFFICIENTS + 2 * len(work.origin)) + PROFILE
    return work.table[row * WIDTH + node - panel * STRIDE]


@called
def count_pieces(work: Work, panels: int, j: int, floor: float, scale: float) -> int:
    """Give the number of separate intervals in coefficient j's confidence set.

    Valleys that fall below the floor cut the axis into ranges, and each range gives an interval.
    These are swept from left to right, and found afresh at each step so that none need be stored.
    """
    nodes = panels * STRIDE + 1
    count = 0
    covered = -math.inf
    while True:
        start = variable(0)
        lower = math.inf
        upper = math.inf
        for stop in range(1, nodes + 1):
            if stop < nodes - 1:
                height = _profile(work, stop)
                if height >= min(floor, _profile(work, stop - 1), _profile(work, stop + 1)):
                    continue
            elif stop < nodes:
                continue
            _, left, _ = maximise_between(work, panels, LIMIT, j, -1.0, floor, scale, start, stop)
            _, right, _ = maximise_between(work, panels, LIMIT, j, 1.0, floor, scale, start, stop)
            if right > max(covered, _EMPTY) and -left < lower:
                lower, upper = -left, right
            start = stop
        if lower == math.inf:
            return max(count, 1)
        count = count + (lower > covered)
        covered = upper
