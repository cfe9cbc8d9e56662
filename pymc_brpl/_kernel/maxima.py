"""Maximise a function of the tabulated series, without another pass over the studies."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pymc_brpl._kernel import lanes
from pymc_brpl._kernel.lanes import WIDTH, called, get, inlined, merged, put, spread
from pymc_brpl._kernel.workspace import COEFFICIENTS, NODES, PROFILE, Work
from pymc_brpl._numerics import polynomials

# What to maximise: a series itself; the profile with a coefficient held at a value; or how far a
# coefficient can go in one direction while the profile stays above a floor.
SERIES, HELD, LIMIT = map(lanes.variable, range(3))

STRIDE = WIDTH - 1  # neighbouring panels share a node
_FIRST = lanes.variable(0)
_HUGE = 1e150  # large, but finite when squared
# With a step and a cubic term below these, cubic interpolation is accurate enough.
_MAX_CUBIC_STEP, _MAX_CUBIC_TERM = 0.004, 2e-6
_LANE = np.arange(float(WIDTH))
_TO_CHEBYSHEV = np.ascontiguousarray(polynomials.series(np.eye(WIDTH)).T)
_BARYCENTRIC = (-1) ** _LANE * np.where(np.abs(NODES) == 1, 0.5, 1)
# A panel's polynomial is valid a little past its ends, up to the next panel's nearest node.
_PADDED_NODES = np.array([-2 - NODES[1], *NODES, 2 + NODES[1]])


@inlined
def _target(kind: int, profile: Any, estimate: Any, variance: Any, a: float, b: float) -> Any:
    if kind == HELD:
        return profile - (estimate - a) * (estimate - a) * 0.5 / variance
    # Below the floor, the huge negative values still rise towards where the profile is highest.
    room = (profile - b) * 2.0
    return lanes.unless_negative(room * _HUGE, estimate * a + lanes.sqrt(variance * room))


@inlined
def _expand(work: Work, row: int, slot: int) -> None:
    """Put the Chebyshev coefficients of a series in a slot."""
    even = spread(0.0)
    odd = spread(0.0)
    for node in range(0, WIDTH, 2):
        even += get(_TO_CHEBYSHEV, node) * work.table[row * WIDTH + node]
        odd += get(_TO_CHEBYSHEV, node + 1) * work.table[row * WIDTH + node + 1]
    put(work.series, slot, even + odd)


@inlined
def _clenshaw(work: Work, slot: int, x: Any) -> Any:
    twice = x * 2.0
    near = spread(0.0)
    far = spread(0.0)
    for degree in range(WIDTH - 1, 0, -1):
        near, far = twice * near + (work.series[slot * WIDTH + degree] - far), near
    return x * near + (work.series[slot * WIDTH] - far)


@inlined
def maximise(
    work: Work, panels: int, kind: int, which: int, a: float, b: float, scale: float
) -> tuple[float, float, int]:
    """Give the position u and the value of the global maximum, and the number of local maxima.

    `which` is a series for SERIES, and otherwise a coefficient. `a` is the held value or the
    direction, `b` is the floor, and `scale` is the size of a difference that matters.
    """
    return maximise_between(work, panels, kind, which, a, b, scale, _FIRST, panels * STRIDE + 1)


@called
def maximise_between(
    work: Work,
    panels: int,
    kind: int,
    which: int,
    a: float,
    b: float,
    scale: float,
    start: int,
    stop: int,
) -> tuple[float, float, int]:
    """Do as `maximise`, among the maxima at the nodes from `start` up to `stop`."""
    rows = COEFFICIENTS + 2 * len(work.origin)
    scan = work.scan
    first, second = which if kind == SERIES else PROFILE, COEFFICIENTS + 2 * which
    for panel in range(panels):
        values = get(work.table, panel * rows + first)
        if kind != SERIES:
            row = panel * rows + second
            values = _target(kind, values, get(work.table, row), get(work.table, row + 1), a, b)
        lanes.store(scan, 1 + panel * STRIDE, values)
    count = panels * STRIDE + 1
    scan[0] = scan[count + 1] = -math.inf
    place = 0.0
    height = -math.inf
    peaks = 0
    for node in range(max(start, 0), stop):  # max shows the compiler that no index is negative
        if (scan[node + 1] > scan[node]) & (scan[node + 1] >= scan[node + 2]):
            panel = min(node // STRIDE, panels - 1)
            lane = node - panel * STRIDE
            low = _PADDED_NODES[lane] if node else -1.0
            high = _PADDED_NODES[lane + 2] if node < count - 1 else 1.0
            _expand(work, panel * rows + first, 0)
            if kind != SERIES:
                _expand(work, panel * rows + second, 1)
                _expand(work, panel * rows + second + 1, 2)
            x, value = _polish(work, kind, low, high, a, b, scale)
            peaks += 1
            if value > height:
                place = 2 * panel + (x + 1)
                height = value
    return place, height, peaks


@merged
def _polish(
    work: Work, kind: int, low: float, high: float, a: float, b: float, scale: float
) -> tuple[float, float]:
    """Narrow a bracket sevenfold at a time, until a cubic through four points gives the rest."""
    y = work.series
    at = 3 * WIDTH
    for _ in range(10):
        start = low
        step = (high - low) * (1 / STRIDE)
        x = get(_LANE, 0) * step + start
        values = _clenshaw(work, 0, x)
        if kind != SERIES:
            values = _target(kind, values, _clenshaw(work, 1, x), _clenshaw(work, 2, x), a, b)
        put(y, 3, values)
        best = lanes.argmax(values)
        left, right = max(best - 1, 0), min(best + 1, STRIDE)
        low, high = start + left * step, start + right * step
        if step > _MAX_CUBIC_STEP:
            continue
        i = min(max(best, 1), STRIDE - 2)
        cubic = (y[at + i + 2] - y[at + i - 1] + 3 * (y[at + i] - y[at + i + 1])) * (1 / 6)
        if abs(cubic) < _MAX_CUBIC_TERM * scale:
            square = (y[at + i + 1] + y[at + i - 1]) / 2 - y[at + i]
            slope = (y[at + i + 1] - y[at + i - 1]) / 2 - cubic
            t = float(best - i)
            for _ in range(2):
                curvature = 2 * square + 6 * cubic * t
                if curvature < 0:
                    t -= (slope + t * (2 * square + 3 * cubic * t)) / curvature
                    t = min(max(t, left - i), right - i)
            return start + (i + t) * step, y[at + i] + t * (slope + t * (square + t * cubic))
    return start + best * step, y[at + best]


@inlined
def interpolator(work: Work, panels: int, u: float) -> tuple[int, Any]:
    """Give a panel's first row and weights w such that a series at u is total(w * its row)."""
    panel = min(int(u / 2), panels - 1)
    weights = get(_BARYCENTRIC, 0) / (u - (2 * panel + 1) - get(NODES, 0) + 1 / _HUGE)
    return panel * (COEFFICIENTS + 2 * len(work.origin)), weights * (1 / lanes.total(weights))
