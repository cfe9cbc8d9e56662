"""Choose where climbs start: scan the plausible variances and correlations, and take the peaks.

This is topographical global optimisation (Törn and Viitanen 1994, J Global Optim 5:267): a peak is
a point that is no lower than its nearest neighbours. The scan includes the boundaries, where maxima
often lie.
"""

from __future__ import annotations

import functools

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._search.several_variances.regions import Regions

_MOST_POINTS = (1, 24, 196, 343, 512)  # by the number of free axes
_MIN_LOG_SD = -4.0  # for a standard deviation that cannot be 0, relative to the top of its scan


def scatter(d: int, count: int) -> Array:
    """Give a Kronecker sequence, which fills a cube evenly; stretched, so some lie on its faces."""
    primes = [n for n in range(2, 80) if all(n % m for m in range(2, n))]
    points = (0.5 + np.arange(count)[:, None] * np.sqrt(primes[:d])) % 1
    return np.clip(1.3 * points - 0.2, 0, 1)


def pattern(d: int, affordable: float) -> tuple[Array, np.ndarray]:
    """Spread points over the unit cube and its faces, and give each one's neighbours."""
    most = _MOST_POINTS[min(d, len(_MOST_POINTS) - 1)]
    return _pattern(d, int(np.clip(affordable, min(max(4 * d, 16), most), most)))


@functools.lru_cache(maxsize=32)
def _pattern(d: int, most: int) -> tuple[Array, np.ndarray]:
    side = int(round(most ** (1 / max(d, 1)), 9))
    is_grid = side >= 4 or not d
    if is_grid:
        points = np.indices((side,) * d).reshape(d, side**d).T / max(side - 1, 1)
    else:
        points = np.unique(scatter(d, most), axis=0)
    lengths = np.sum(points**2, axis=1)
    distances = np.round(lengths + lengths[:, None] - 2 * points @ points.T, 12)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, 1 : 2 * d + 1].copy()
    if is_grid and d:  # on a face, only the points along the axes
        far = np.take_along_axis(distances, nearest, 1) > 1.1 / (side - 1) ** 2
        nearest = np.where(far, nearest[:, :1], nearest)
    return points, nearest


def place_in(regions: Regions, points: Array) -> tuple[Regions, Array]:
    """Place points of the unit cube in each of some regions that have that many free axes.

    A row's standard deviation is spaced evenly in asinh(sd / least), where `least` is the low end
    of its range in `Chart.scanned`.
    """
    repeated = regions.take(np.arange(len(regions.chart)).repeat(len(points)))
    free = regions.lower < regions.upper
    charts = regions.charts
    chart = repeated.chart
    padded = np.column_stack([np.full(len(points), 0.5), points])
    share = padded[:, free.cumsum(axis=1) * free].swapaxes(0, 1).reshape(repeated.lower.shape)
    least, most = charts.scanned[chart].swapaxes(0, 1)
    sd = least * np.sinh(share * np.arcsinh(most / least))
    lowest = np.minimum(_MIN_LOG_SD, np.log(least / most))
    sd = np.where(charts.is_log[chart], most * np.exp(lowest * (1 - share)), sd)
    return repeated, repeated.from_spherical(sd, np.pi * share)


def peaks(values: Array, neighbours: np.ndarray, count: int) -> np.ndarray:
    """Give the places of each row's highest peaks, with -1 where it has too few."""
    is_peak = values >= values[:, neighbours].max(axis=2, initial=-np.inf)
    values = np.where(is_peak, values, -np.inf)
    order = np.argsort(-values, axis=1, kind="stable")[:, :count]
    heights = np.take_along_axis(values, order, 1)
    is_new = np.column_stack([np.ones(len(order), dtype=bool), heights[:, 1:] < heights[:, :-1]])
    return np.where(is_new & (heights > -np.inf), order, -1)  # a level ridge needs one climb
