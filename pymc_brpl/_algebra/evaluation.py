"""The penalised log-likelihood under any terms, with its score and curvature in θ.

The search, the sampler and the Potential of a model with shared effects all evaluate this.
"""

from __future__ import annotations

import functools

import numpy as np

from pymc_brpl._algebra import stacks
from pymc_brpl._algebra.elimination import Elimination
from pymc_brpl._algebra.layout import Arrays
from pymc_brpl._algebra.traces import Traces
from pymc_brpl._checks import Array, Penalty
from pymc_brpl.penalties import adjustment


class Evaluation:
    """The fit at each row of θ. `columns` is [X y]', with a leading axis of length 1 or θ's.

    `value` is the objective at `gamma`, the best coefficients, or -inf where a matrix is singular.
    With R for `root`, their covariance is G⁻¹ = RR'.
    """

    def __init__(
        self, arrays: Arrays, theta: Array, columns: Array, penalty: Penalty, share: float
    ) -> None:
        self._penalty, self._share = penalty, share
        self._is_median = penalty == "median" and theta.shape[1] > 0
        self._sigma = Elimination(arrays, theta)
        self._weighted = self._sigma.weigh(columns[:, None])
        gram = self._weighted.gram[:, 0]
        covariance, log_det_g = stacks.invert(gram[:, :-1, :-1])
        log_det_h = self.traces.log_det if self._is_median else 0.0
        self.penalty = adjustment(log_det_g, log_det_h, penalty, share)
        failed = ~np.isfinite(self._sigma.log_det + log_det_g + log_det_h)
        if failed.any():
            covariance[failed], gram[failed] = np.eye(covariance.shape[1]), 0.0
        self.root = stacks.semidefinite_factor(covariance)
        self.gamma = np.vecdot(covariance, gram[:, None, -1, :-1])
        square = gram[:, -1, -1] - np.vecdot(self.gamma, gram[:, -1, :-1])
        self.value = np.fmax(self.penalty - (self._sigma.log_det + square) / 2, -np.inf)
        self.value[failed] = -np.inf

    @functools.cached_property
    def traces(self) -> Traces:
        """tr(WZₐ) and H."""
        return Traces(self._sigma)

    def _differentiate(self, gamma: Array) -> tuple[Array, Array]:
        """Give ZₐV and V'ZₐV, where V = W[XR, y - X gamma]."""
        count, p = gamma.shape
        mixing = np.zeros((count, p + 1, p + 1))
        mixing[:, :p, :p], mixing[:, :p, p], mixing[:, p, p] = self.root, -gamma, 1.0
        return self._sigma.differentiate(self._weighted, mixing)

    @functools.cached_property
    def _of_log_det_h(self) -> Array | float:
        return self.traces.log_det_gradient() if self._is_median else 0.0

    def _penalty_score(self, forms: Array) -> Array:
        of_log_det_g = -forms.diagonal(0, 2, 3)[..., :-1].sum(axis=2)
        return adjustment(of_log_det_g, self._of_log_det_h, self._penalty, self._share)

    def _score(self, forms: Array) -> Array:
        return (forms[..., -1, -1] - self.traces.first) / 2 + self._penalty_score(forms)

    def penalty_score(self) -> Array:
        """Give the gradient of the penalty alone."""
        return self._penalty_score(self._differentiate(self.gamma)[1])

    def score(self, integrated: bool = False) -> Array:
        """Give the gradient of `value`; or of value + log|R|, with coefficients integrated out."""
        forms = self._differentiate(self.gamma)[1]
        return self._score(forms) + integrated * forms.diagonal(0, 2, 3)[..., :-1].sum(axis=2) / 2

    def derivatives(self, gamma: Array, root: Array) -> tuple[Array, Array, Array]:
        """Give the score and a Hessian, where the coefficients are at a restricted maximum.

        `root` is that of their covariance under the restriction. The score is exact, and so is the
        Hessian but for the part of log|H|, which would need traces of the fourth order. That part
        is taken as a multiple of H, as it is for a Wishart matrix. Last come the derivatives of the
        score in gamma.
        """
        zv, forms = self._differentiate(gamma)
        h, has_g = self.traces.h, self._penalty != "none"
        second = self._sigma.weigh(zv.swapaxes(1, 2)[:, 0 if has_g else -1 :]).gram.sum(axis=1)
        mixed: np.ndarray = -np.linalg.solve(self.root.mT, forms[..., -1, :-1].mT).mT
        following = mixed @ root
        hessian = h / 2 - second + following @ following.mT
        if has_g:
            hessian += stacks.dots(forms[..., :-1, :-1], forms[..., :-1, :-1]) / 2
        if self._is_median:
            slope = np.asarray(self._of_log_det_h)
            length = np.vecdot(slope, np.vecdot(self.traces.inverse, slope[:, None]))
            hessian -= (self._share * length / (12 * h.shape[1]))[:, None, None] * h
        return self._score(forms), hessian, mixed
