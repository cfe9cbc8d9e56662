"""The limits of many contrasts along tau2, from a few values of it that they all share.

A limit at one tau2 is the estimate there, plus a standard error times the root of the room that
is left under the cut-off, times a factor near 1. Only that factor needs a search, and it is smooth.
So it is found at Chebyshev nodes, and more nodes are added until a polynomial fits.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from pymc_brpl._common.types import Array
from pymc_brpl._counts.penalised import CountObjective
from pymc_brpl._numerics import polynomials
from pymc_brpl._search.objective import Slice

_DEGREES = 8, 16, 32  # each has the nodes of the one before it
_TOLERANCE = 2e-5  # of the factor's last two coefficients, which far exceed its error
_LEAST_END_ROOM = 0.1  # an end of the range is a node only if it has this much room
_TREND_DEGREE = 3  # of the polynomial in u that stands for a variance


class Band:
    """The greatest values of contrasts, as functions of the angle of `Line._angles`.

    `along` gives the slices at some angles, and the room in each. A function is NaN if it takes the
    full search.
    """

    def __init__(
        self,
        objective: CountObjective,
        along: Callable[[Array], tuple[Slice, Array]],
        contrasts: Array,
        is_new: bool,
    ) -> None:
        self._along = along
        self._contrasts = contrasts
        self._is_new = is_new
        self._factors = np.full((_DEGREES[-1] + 1, len(contrasts)), np.nan)

        x = polynomials.nodes(_DEGREES[-1])
        strides = _DEGREES[-1] // np.array(_DEGREES)
        angles = np.pi / 4 * (1 + x)
        part, room = along(angles[:: strides[0]])
        directions = contrasts @ objective.surface.transform
        variances = [np.sum((directions @ root) ** 2, axis=1) for root in part.root]
        powers = _trend_terms(angles[:: strides[0]])
        self._trend = np.linalg.pinv(powers) @ np.log(np.maximum(variances, np.finfo(float).tiny))

        is_node = np.ones(len(x), dtype=bool)
        is_node[[0, -1]] = room[[0, -1]] > _LEAST_END_ROOM
        factors = self._factors.copy()
        rows = np.arange(len(contrasts))
        done = np.empty(0, dtype=int)
        for stride in strides:
            nodes = np.flatnonzero(is_node & (np.arange(len(x)) % stride == 0))
            new = np.setdiff1d(nodes, done)
            part, room = along(angles[new])
            rises = objective.nearby_rises(part, contrasts[rows], room, is_new)
            with np.errstate(all="ignore"):
                factors[np.ix_(new, rows)] = rises / self._halves(angles[new], part, room)[:, rows]
            terms = chebyshev.chebvander(x[nodes], len(nodes) - 1)
            series = np.linalg.inv(terms) @ factors[np.ix_(nodes, rows)]
            tails = np.abs(series[-2:]).sum(axis=0)
            fits = tails < _TOLERANCE
            self._factors[:, rows[fits]] = 0
            self._factors[: len(nodes), rows[fits]] = series[:, fits]
            done = nodes
            if not len(rows := rows[tails >= _TOLERANCE]):
                break

    def __call__(self, angles: Array) -> Array:
        """Give a row of values for each contrast."""
        part, room = self._along(angles)
        factors = chebyshev.chebvander(4 / np.pi * angles - 1, _DEGREES[-1]) @ self._factors
        return self._contrasts @ part.beta.T + (factors * self._halves(angles, part, room)).T

    def _halves(self, angles: Array, part: Slice, room: Array) -> Array:
        """Give the rises that a quadratic would allow, with a row for each angle."""
        variances = np.exp(_trend_terms(angles) @ self._trend)
        if self._is_new:
            variances += part.natural
        return np.sqrt(variances * room.clip(0)[:, None])


def _trend_terms(angles: Array) -> Array:
    """Give polynomials in u, which is linear in the cosine of twice the angle."""
    return np.asarray(chebyshev.chebvander(np.cos(2 * angles), _TREND_DEGREE), float)
