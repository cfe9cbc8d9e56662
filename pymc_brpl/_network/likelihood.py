"""The paper's penalised likelihood, for the many comparisons and refits of a network.

All pairs of treatments are searched at the same values of tau2, so each value is solved once. The
logp is taken from that solution, where a PyMC graph would factorise X'WX a second time.
"""

from __future__ import annotations

import numpy as np

from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._search.least_squares import LeastSquares, in_chunks
from pymc_brpl._search.likelihood import Simple
from pymc_brpl._studies.studies import Studies
from pymc_brpl.penalties import adjustment

_MOST_REMEMBERED = 20_000_000  # floats


def penalised(total: Array, q: Array, log_det_g: Array, penalty: Penalty) -> Array:
    """Give the logp less a constant, from rows of variances, sums of squares and log|X'WX|."""
    log_det_h = np.log(np.sum(total**-2, axis=1))
    return adjustment(log_det_g, log_det_h, penalty) - (np.log(total).sum(axis=1) + q) / 2


class _Remembering(Simple):
    def __init__(self, studies: Studies, penalty: Penalty) -> None:
        self.squares = LeastSquares.of(studies)
        self.aliases = studies.aliases()
        self._penalty = penalty
        self._solved: dict[float, tuple[float, Array, Array]] = {}

    def __call__(self, theta: Array, outcomes: None = None) -> tuple[Array, Array, Array]:
        if len(self._solved) * self.squares.transform.size > _MOST_REMEMBERED:
            self._solved = {}
        solved = self._solved  # another thread may replace it
        wanted = theta[:, 0].tolist()
        if new := [tau2 for tau2 in wanted if tau2 not in solved]:
            found = self._solve(np.array(new))
            solved.update(zip(new, zip(*found, strict=True), strict=True))
            if len(new) == len(wanted):
                return found
        if not wanted:
            return self._solve(theta[:, 0])
        value, gamma, root = map(np.array, zip(*map(solved.get, wanted), strict=True))
        return value, gamma, root

    def _solve(self, tau2: Array) -> tuple[Array, Array, Array]:
        gamma, root = self.squares.solve(tau2)
        return in_chunks(self._value, len(self.squares.effect), tau2, gamma, root), gamma, root

    def _value(self, tau2: Array, gamma: Array, root: Array) -> Array:
        squares = self.squares
        total = squares.variance + tau2[:, None] / squares.unit
        q = np.sum((squares.effect - gamma @ squares.design.T) ** 2 / total, axis=1)
        log_det_g = -2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)  # it is triangular
        return penalised(total, q, log_det_g, self._penalty)


class RotatedAnalysis(GaussianAnalysis):
    """The fit of a network's rotated rows. Its labels and its number of rows must not be shown."""

    simple = _Remembering
