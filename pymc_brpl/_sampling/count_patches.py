"""The log-likelihood of counts where a sampler goes, by Chebyshev interpolation.

A sampler asks for one point at a time, and quadrature then spends a millisecond on NumPy's calls.
So each study's log P is interpolated in its mean effect and in u = log(ψ + unit), on one patch for
each unit of u. Outside a patch, or where it is not accurate, quadrature is used.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pymc_brpl._common.types import Array
from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._numerics import polynomials

_ORDERS_IN_U, _ORDERS_IN_MEAN = np.arange(9), np.arange(33)  # of the Chebyshev polynomials
_TOLERANCE = 1e-5  # of each study's log P, as estimated from the last coefficients


class _Patch(NamedTuple):
    middle: Array  # of each study's range of mean effects
    half: Array
    # The axes are the order in u; the value and its two slopes; the study; the order in the mean.
    series: Array


class Patches:
    """`least` and `most` have each study's likely mean effects, at u = start, start + 1, ..."""

    def __init__(
        self, observations: Observations, unit: float, start: float, least: Array, most: Array
    ) -> None:
        self._observations = observations
        self._unit = unit
        self._start = start
        self._least = np.minimum(least[:-1], least[1:])
        self._most = np.maximum(most[:-1], most[1:])
        self._made: dict[int, _Patch | None] = {}

    def _make(self, piece: int) -> _Patch | None:
        half = (self._most[piece] - self._least[piece]) / 2
        half = np.where(half > 0, half, 1.0)  # a row of zeros in the design has a constant mean
        middle = (self._most[piece] + self._least[piece]) / 2
        s = polynomials.nodes(_ORDERS_IN_U[-1])
        x = polynomials.nodes(_ORDERS_IN_MEAN[-1])
        psi = np.maximum(np.exp(self._start + piece + (s + 1) / 2) - self._unit, 0)
        means = np.tile(middle + half * x[:, None], (len(s), 1))
        values = self._observations.marginal(means, psi.repeat(len(x))).value
        by_s, by_x = (polynomials.series(np.eye(len(v))) for v in (s, x))
        series = np.einsum("as,sxk,bx->akb", by_s, values.reshape(len(s), len(x), -1), by_x)
        if not max(np.abs(series[-1]).max(), np.abs(series[..., -2:]).max()) < _TOLERANCE:
            return None
        stack = np.zeros((len(s), 3, *series.shape[1:]))
        stack[:, 0] = series
        stack[:, 1, :, :-1] = chebyshev.chebder(series, axis=2) / half[:, None]
        stack[:-1, 2] = 2 * chebyshev.chebder(series, axis=0)
        return _Patch(middle, half, stack)

    def __call__(self, mean: Array, psi: float) -> tuple[float, Array, float]:
        """Give the log-likelihood less a constant, and its derivatives in the means and in ψ."""
        piece, place = divmod(max(np.log(psi + self._unit) - self._start, 0.0), 1)
        if (piece := int(piece)) not in self._made:
            self._made[piece] = self._make(piece) if piece < len(self._least) else None
        if (patch := self._made[piece]) is not None:
            x = (mean - patch.middle) / patch.half
            if np.abs(x).max() <= 1:
                series = np.cos(_ORDERS_IN_U * np.arccos(2 * place - 1)) @ patch.series.reshape(
                    len(_ORDERS_IN_U), -1
                )
                basis = np.cos(np.arccos(x)[:, None] * _ORDERS_IN_MEAN)
                value, score, in_u = np.vecdot(series.reshape(3, len(x), -1), basis)
                return value.sum(), score, in_u.sum() / (psi + self._unit)
        marginal = self._observations.marginal(mean[None], np.array([psi]))
        return marginal.value.sum(), marginal.score[0], marginal.variance_score.sum()
