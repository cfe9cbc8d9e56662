"""β̃ at values of ψ that lie ever closer together, as when the curve closes in on a leap."""

from __future__ import annotations

import bisect

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._numerics.newton import Tops

_MAX_GAP = 0.5  # in u. The objective has no feature much narrower than 1
_SAME_VALUE_DIGITS = 6  # local maxima whose values agree this far are followed only once


class Continuation:
    """Searches in full, or follows all the local maxima of a near value on either side."""

    def __init__(self, surface: Surface, unit: float) -> None:
        self._surface = surface
        self._unit = unit
        self._maxima: dict[float, Array] = {}  # all that are known at some u

    def gamma(self, u: Array) -> Array:
        """Give β̃ as γ."""
        psi = self._unit * np.expm1(u)
        found = np.full((len(u), self._surface.design.shape[1]), np.nan)
        known = sorted(self._maxima)
        starts = {}
        for row, place in enumerate(u):
            after = max(bisect.bisect_left(known, place), 1)
            if after < len(known):
                low, high = known[after - 1 : after + 1]
                if low <= place and high - low <= _MAX_GAP:
                    starts[row] = np.vstack([self._maxima[low], self._maxima[high]])
        if starts:
            each = np.repeat(list(starts), [len(points) for points in starts.values()])
            start = np.vstack(list(starts.values()))
            tops = self._surface.climb(start, self._surface.free(len(each)), psi[each])
            for row in starts:
                own = tops.take(np.flatnonzero(each == row))
                if not np.isnan(own.value).any():
                    found[row] = own.point[own.value.argmax()]
                    self._remember(u[row], own)
        if len(rows := np.flatnonzero(np.isnan(found[:, 0]))):
            highest, each, every = self._surface.local_maxima(psi[rows])
            found[rows] = highest.point
            for i, row in enumerate(rows.tolist()):
                self._remember(u[row], every.take(np.flatnonzero(each == i)))
        return found

    def _remember(self, u: float, tops: Tops) -> None:
        values, first = np.unique(tops.value.round(_SAME_VALUE_DIGITS), return_index=True)
        self._maxima[u] = tops.point[first[~np.isnan(values)]]
