"""The penalised log-likelihood under any terms, with its score and curvature in θ.

The search, the sampler and the Potential of a model with shared effects all evaluate this.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_brpl._algebra import stacks
from pymc_brpl._algebra.concurrency import cached_property
from pymc_brpl._algebra.elimination import Elimination, Weighted
from pymc_brpl._algebra.layout import Arrays
from pymc_brpl._algebra.traces import Traces
from pymc_brpl._common.types import Array, Penalty
from pymc_brpl.penalties import adjustment

_MAX_ROWS_FOR_EXACT_HESSIAN = 5_000  # from here on, log|G|'s Hessian costs more than it saves


class Adjustment:
    """The penalty at each row of θ. `columns` starts with X', which has `p` rows.

    `columns` has a leading axis of length 1, or of θ's length. `singular` marks the rows of θ at
    which Σ, G or H is singular.
    """

    def __init__(
        self, arrays: Arrays, theta: Array, columns: Array, p: int, penalty: Penalty, share: float
    ) -> None:
        self._penalty = penalty
        self._share = share
        self._p = p
        self._is_median = penalty == "median" and theta.shape[1] > 0
        self._sigma = Elimination(arrays, theta)
        self._weighted = self._sigma.weigh(columns[:, None])
        self._covariance, log_det_g = stacks.invert(self._weighted.gram[:, 0, :p, :p])
        log_det_h = self.traces.log_det if self._is_median else 0.0
        self.penalty = adjustment(log_det_g, log_det_h, penalty, share)
        self.singular = ~np.isfinite(self._sigma.log_det + log_det_g + log_det_h)

    @cached_property
    def traces(self) -> Traces:
        """tr(WZₐ) and H."""
        return Traces(self._sigma)

    @cached_property
    def _of_log_det_h(self) -> tuple[Any, Any]:
        return self.traces.log_det_gradient() if self._is_median else (0.0, 0.0)

    def penalty_score(self) -> Array:
        """Give the gradient of the penalty. That of log|G| is -tr(G⁻¹X'WZₐWX)."""
        forms = self._sigma.first_forms(self._weighted)[..., : self._p, : self._p]
        of_log_det_g = -stacks.dots(forms, self._covariance[:, None])[..., 0]
        return adjustment(of_log_det_g, self._of_log_det_h[0], self._penalty, self._share)


class Evaluation(Adjustment):
    """The whole fit at each row of θ, where `columns` is [X y]'.

    `value` is the objective at `gamma`, the best coefficients, or -inf where a matrix is singular.
    With R for `root`, their covariance is G⁻¹ = RR'.
    """

    def __init__(
        self, arrays: Arrays, theta: Array, columns: Array, penalty: Penalty, share: float
    ) -> None:
        super().__init__(arrays, theta, columns, columns.shape[1] - 1, penalty, share)
        gram = self._weighted.gram[:, 0]
        covariance = self._covariance
        if self.singular.any():
            covariance[self.singular], gram[self.singular] = np.eye(self._p), 0.0
        self.root = stacks.semidefinite_factor(covariance)
        self.gamma = np.vecdot(covariance, gram[:, None, -1, :-1])
        square = gram[:, -1, -1] - np.vecdot(self.gamma, gram[:, -1, :-1])
        self.value = np.fmax(self.penalty - (self._sigma.log_det + square) / 2, -np.inf)
        self.value[self.singular] = -np.inf

    def _whitened(self, gamma: Array) -> Weighted:
        """Give the products with W of the columns [XR, y - X gamma]."""
        p = self._p
        weights = np.zeros((len(gamma), p + 1, p + 1))
        weights[:, :p, :p] = self.root
        weights[:, :p, p] = -gamma
        weights[:, p, p] = 1.0
        return self._weighted.combined(weights)

    def _score(self, forms: Array, integrated: bool = False) -> Array:
        of_log_det_g = -forms.diagonal(0, 2, 3)[..., :-1].sum(axis=2)
        score = (forms[..., -1, -1] - self.traces.first - integrated * of_log_det_g) / 2
        return score + adjustment(of_log_det_g, self._of_log_det_h[0], self._penalty, self._share)

    def score(self, integrated: bool = False) -> Array:
        """Give the gradient of `value`; or of value + log|R|, with coefficients integrated out."""
        return self._score(self._sigma.first_forms(self._whitened(self.gamma)), integrated)

    def derivatives(self, gamma: Array, root: Array) -> tuple[Array, Array, Array]:
        """Give the score and a Hessian, where the coefficients are at a restricted maximum.

        `root` is a root of the coefficients' covariance under the restriction. The score is exact.
        So is the Hessian, except for the part from log|H|, which would need fourth-order traces.
        That part is taken as a multiple of H, as it is for a Wishart matrix. With many rows, the
        part from log|G| is taken as if G were homogeneous in θ. The third result holds the score's
        derivatives in gamma.
        """
        weighted = self._whitened(gamma)
        h = self.traces.h
        forms = self._sigma.first_forms(weighted)
        has_g = self._penalty != "none"
        exact_g = has_g and weighted.columns.shape[-1] < _MAX_ROWS_FOR_EXACT_HESSIAN
        second = self._sigma.second_forms(weighted, slice(0 if exact_g else -1, None))
        mixed: np.ndarray = -np.linalg.solve(self.root.mT, forms[..., -1, :-1].mT).mT
        following = mixed @ root
        hessian = h / 2 - second + following @ following.mT
        if has_g:
            squares = stacks.dots(forms[..., :-1, :-1], forms[..., :-1, :-1])
            hessian += squares / 2 if exact_g else -squares / 2
        if self._is_median:
            _, length = self._of_log_det_h
            hessian -= (self._share * length / (12 * h.shape[1]))[:, None, None] * h
        return self._score(forms), hessian, mixed
