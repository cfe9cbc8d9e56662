"""Studies with given variances and a design, to be simulated under any tau2.

Effects are their residuals plus the coefficients' errors, and these are independent. The
likelihood-ratio statistics at the true values do not depend on beta or on the units. So beta is 0,
the smallest variance is 1, and tau2 is measured on the search's axis, u = log(1 + tau2 / smallest
variance).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_brpl import _kernel
from pymc_brpl._common.types import Array, Penalty

SMALLEST = 1e-8  # the least tail probability that is resolved
_JITTER = 1e-3  # separates equal variances by far more than rounding does


class Reference:
    """What the null distributions depend on, in a form that ignores the studies' order.

    Every result uses `stream` 0 of the draws. The others serve to measure its error.
    """

    def __init__(self, variance: Array, design: Array, penalty: Penalty, stream: int = 0) -> None:
        order = np.lexsort([*design.T, variance])
        self.unit = float(variance.min())
        self.penalty = penalty
        self.stream = stream
        self.variance = variance[order] / self.unit
        self.design = design[order]
        self.df = design.shape[0] - design.shape[1]
        # The orders of magnitude that the variances span. Adding 0.9 keeps powers of ten away from
        # the steps, where rounding would decide.
        self.orders = int(np.log10(self.variance.max()) + 0.9)
        self._columns = self.design / np.linalg.norm(self.design, axis=0)
        self._contrasts = _contrasts(self.variance, self._columns)
        self.nodes = _nodes(self.variance, self.df)

    def residuals(self, u: float) -> Array:
        """Give the matrix that turns a row of K - p standard normals into residuals under u."""
        sd = np.sqrt(self.variance + np.expm1(u))[:, None]
        q, r = np.linalg.qr(np.hstack([self._columns / sd, self._contrasts * sd]))
        return (sd * q * np.sign(np.diagonal(r)))[:, -self.df :].T

    def fit(self, effect: Array, design: _kernel.Design, **request: Any) -> _kernel.Fits:
        """Fit each row of simulated effects."""
        fits = _kernel.fit_block(effect, self.variance, design, self.penalty, **request)
        _kernel.require_all(fits)
        return fits


def _contrasts(variance: Array, columns: Array) -> Array:
    """Give nearly independent contrasts that ignore beta, the most precise first.

    Any basis would be valid. This one assigns the most influential contrasts to the first Sobol'
    coordinates, which are the most evenly spread.
    """
    k, p = columns.shape
    basis = np.linalg.qr(columns, mode="complete").Q[:, p:]
    # Fixed irregular numbers break ties and fix signs, which would otherwise depend on rounding.
    irregular = np.sin(np.arange(1.0, k + 1) ** 2)
    sd = np.sqrt(variance) * (1 + _JITTER * irregular)
    contrasts = basis @ np.linalg.svd(basis * sd[:, None], full_matrices=False).Vh[::-1].T
    return contrasts * np.copysign(1, irregular @ contrasts)


def _nodes(variance: Array, df: int) -> Array:
    """Choose values of u: evenly among the variances, and then ever farther apart."""
    top = np.log(variance.max())
    # By then the variances are negligible beside all but the SMALLEST share of the residuals.
    last = top + 9 - 2 * np.log(SMALLEST) / df
    nodes = [0.0, 0.25, 0.5]
    while nodes[-1] < last:
        nodes.append(nodes[-1] + max(0.5, 0.3 * (nodes[-1] - top - 1)))
    return np.array(nodes)
