"""Confidence limits of variance parameters, by walking each one's coordinate both ways.

Along the way the other parameters follow by local climbs. Each end is then checked by a whole
search with the parameter held there, and the walk goes on if that finds a higher maximum.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_brpl._checks import Array
from pymc_brpl._search import scanning
from pymc_brpl._search.profile import outwards
from pymc_brpl._search.scanning import Regions, Search

_MOST_CHECKS = 12


class Walks:
    """Two walks for each parameter. A walk's `place` is its coordinate times its direction."""

    def __init__(
        self, search: Search, parameters: list[int], ratio: Callable[[Array], Array], cut: float
    ) -> None:
        self._search, self._ratio, self._cut = search, ratio, cut
        self._axis, self._side = np.repeat(parameters, 2), np.tile([-1.0, 1.0], len(parameters))
        self._held = self._axis[:, None] == np.arange(len(search.atlas.parameters))
        self._regions = Regions.of(search.atlas, np.where(self._held, 0.0, np.nan))
        lower, upper = (self._regions.of_charts(end)[self._held] for end in ("lower", "upper"))
        self._edge = np.where(self._side > 0, upper, -lower)
        self._x, self._drift = np.zeros((2, *self._held.shape))

    def _at(self, place: Array, rows: np.ndarray) -> Regions:
        """Give the regions in which some walks are held at a place."""
        regions, held, at = self._regions, self._held[rows], (self._side[rows] * place)[:, None]
        lower, upper = (np.where(held, at, end[rows]) for end in (regions.lower, regions.upper))
        return replace(regions, chart=regions.chart[rows], lower=lower, upper=upper)

    def _follow(self, walks: np.ndarray, place: Array, which: np.ndarray) -> Array:
        """Move some walks, and give their ratios after a climb from where they were heading."""
        rows = walks[which]
        x = self._x[rows]
        distance = place - self._side[rows] * x[self._held[rows]]
        start = x + np.clip(self._drift[rows] * distance[:, None], -1, 1)
        each = np.arange(len(rows))
        found, height = self._search.climb(self._at(place, rows), each, scanning.value, start)
        good = (height > -np.inf) & (distance != 0)
        self._drift[rows[good]] = (found - x)[good] / distance[good, None]
        self._x[rows[good]] = found[good]
        return self._ratio(height)

    def _check(self, place: Array, rows: np.ndarray, peaks: Array) -> Array:
        """Give some walks' ratios by a whole search, which also starts from other peaks."""
        own = self._regions.point(self._x[rows], rows)[1][:, None]
        known = np.hstack([own, np.broadcast_to(peaks, (len(rows), *peaks.shape))])
        scan = self._search.scan(self._at(place, rows))
        best = self._search.maximise(scan, np.arange(len(rows)), scanning.value, known).best()
        self._x[rows], self._drift[rows] = best.x, 0.0
        return self._ratio(best.height)

    def limits(self, accepted: Array, ratios: Array, peaks: Array) -> Array:
        """Give each parameter's natural limits, from rows of θ that are within the cut."""
        regions, side, edge = self._regions, self._side, self._edge
        walks = rows = np.arange(len(side))
        places = np.array([chart.locate(accepted) for chart in regions.charts])[regions.chart]
        outermost = (side[:, None] * places[walks, :, self._axis]).argmax(axis=1)
        self._x, ratio = places[walks, outermost], ratios[outermost]
        place = side * self._x[self._held]
        step = np.full(len(side), 0.3 * np.sqrt(self._cut / (1 + self._search.atlas.rows / 100)))
        for _ in range(_MOST_CHECKS):
            follow = functools.partial(self._follow, rows)
            starts = (each[rows] for each in (place, ratio, step, edge))
            place[rows] = outwards(follow, self._cut, *starts)
            rows = rows[place[rows] < edge[rows]]
            if len(rows):
                ratio[rows] = self._check(place[rows], rows, peaks)
                rows = rows[ratio[rows] < self._cut * (1 - 1e-5) - 1e-7]
            if not len(rows):
                break
        else:
            raise ValueError("The search for a confidence limit did not converge.")
        self._x[self._held] = side * place
        limits = regions.point(self._x, walks)[0][self._held]
        # At an edge of the box, the limit is the parameter's own bound, which may be infinite.
        rising = (side > 0) != regions.of_charts("is_angle")[self._held]
        bounds = self._search.objective.bounds[rising.astype(int), self._axis]
        return np.sort(np.where(place >= edge, bounds, limits).reshape(-1, 2), axis=1)
