"""Count what a simulation's blocks show, in memory that does not grow with their number."""

from __future__ import annotations

import numpy as np
from scipy import special

from pymc_brpl._common.types import Array
from pymc_brpl._numerics.distributions import boundary_pvalue, critical_value

NOMINAL = np.array([1, 2.5, 5, 10, 25, 50, 75, 90, 95, 97.5, 99]) / 100  # as in the paper's tables
KEPT = 100_000  # replicates that are kept whole, for box plots and critical values
_KEPT_VALUES = 10_000_000


class Tally:
    """Running totals. Their leading axes are penalty and parameter, as in a Setting."""

    def __init__(self, n: int, level: float, boundary: Array) -> None:
        self.n = n
        self.level = level
        self.boundary = boundary
        self.seen = 0
        self.totals: dict[str, Array] = {}
        self.errors: list[Array] = []
        self._waiting: list[Array] = []
        self.critical: Array | None = None

    def _add(self, name: str, values: np.ndarray) -> None:
        with np.errstate(invalid="ignore"):  # estimates from counts may be infinite on both sides
            self.totals[name] = self.totals.get(name, 0.0) + values.sum(axis=0)

    def update(self, error: Array, root: Array, shifted: Array) -> None:
        """Add a block: estimates less the truth, and signed roots at the truth and away from it."""
        self.seen += len(error)
        self._add("error", error)
        self._add("square", error**2)
        self._add("underestimation", error <= 0)
        one_sided = special.ndtri(self.level)
        self._add("coverage", np.abs(root) <= critical_value(self.level))
        self._add("coverage_less", root >= -one_sided)
        self._add("coverage_greater", root <= one_sided)
        for alternative, pvalue in self._pvalues(root).items():
            self._add(alternative, pvalue[..., None] <= NOMINAL)
        self._add("asymptotic", np.abs(shifted) > critical_value(self.level))

        self._waiting.append(np.abs(shifted))
        if self.critical is None:
            self.errors.append(error)
            if self.seen < min(self.n, KEPT, _KEPT_VALUES // shifted[0].size):
                return
            self.critical = self._critical_values()
        while self._waiting:
            self._add("simulated", self._waiting.pop()[..., None] > self.critical[..., None, :])

    def _pvalues(self, root: Array) -> dict[str, Array]:
        """Give the p-values of the true values, under each alternative."""
        less = special.ndtr(root)
        greater = special.ndtr(-root)
        both = 2 * np.minimum(less, greater)
        for j in np.flatnonzero(self.boundary):
            inward, beyond = (greater, less) if self.boundary[j] < 0 else (less, greater)
            both[..., j] = boundary_pvalue(root[..., j] ** 2, abs(self.boundary[j]))
            inward[..., j], beyond[..., j] = both[..., j], 1
        return {"two-sided": both, "less": less, "greater": greater}

    def _critical_values(self) -> Array:
        """Give the null quantile, and those a standard error either side, for the power's error."""
        step = np.sqrt(self.level * (1 - self.level) / self.seen)
        levels = np.clip(self.level + np.array([0, -step, step]), 0, 1)
        null = np.concatenate([block[..., 0] for block in self._waiting])
        return np.moveaxis(np.quantile(null, levels, axis=0), 0, -1)
