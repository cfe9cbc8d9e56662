"""The objective of counts where a prior on a coefficient is not Normal, and may have bounds."""

from __future__ import annotations

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._counts.penalised import MIN_STATISTIC_RISE, CountObjective
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._numerics.optimisers.secant import find_limits
from pymc_brpl._pymc_model.priors import Priors
from pymc_brpl._search.coefficients import Modes
from pymc_brpl._search.objective import Slice
from pymc_brpl._studies.parameters import Parameter


class SearchedCounts(CountObjective):
    """Maximises over the coefficients, starting from the data's fit and the priors' centres."""

    predicts = False
    is_smooth = False

    def __init__(
        self,
        surface: Surface,
        fixed_tau2: float | None,
        parameters: tuple[Parameter, ...],
        priors: Priors,
    ) -> None:
        super().__init__(surface, fixed_tau2, parameters, priors)
        self._modes = Modes(priors, parameters, surface.transform)
        self._to_gamma = np.linalg.inv(surface.transform)

    def at(self, natural: Array) -> Slice:
        part = super().at(natural)
        count, p = part.beta.shape
        beta, top = self._climb(part, np.empty((count, 0, p)), np.empty((count, 0)))
        value = part.value + (top - part.top)
        return Slice(natural, value, beta, top, beta @ self._to_gamma.T, part.root)

    def greatest(self, contrasts: Array) -> Array:
        return self._modes.greatest(contrasts)

    def _loss(self, part: Slice, contrasts: Array, values: Array) -> Array:
        start = self.restricted(part, contrasts @ self.surface.transform, values).point
        part = part._replace(beta=start @ self.surface.transform.T)
        return np.fmax(self._climb(part, contrasts, values)[1] - part.top, -np.inf)

    def _climb(self, part: Slice, contrasts: Array, values: Array) -> tuple[Array, Array]:
        psi = self.psi(part.natural)

        def likelihood(beta: Array, rows: np.ndarray) -> tuple[Array, Array]:
            height = self.surface.height(beta @ self._to_gamma.T, psi[rows])
            return height.value, height.gradient @ self._to_gamma

        return self._modes.each(part, part.beta, contrasts, values, likelihood)

    def _walk(self, part: Slice, contrasts: Array, room: Array, is_new: bool) -> Array:
        centre = np.vecdot(contrasts, part.beta)
        edge = self.greatest(contrasts)
        enough = np.maximum(room, MIN_STATISTIC_RISE)
        se = np.linalg.norm((contrasts @ self.surface.transform)[:, None] @ part.root, axis=(1, 2))

        def ratio(values: Array, rows: np.ndarray) -> Array:
            loss = self._loss(part.take(rows), contrasts[rows, None], values[:, None])
            return np.maximum(-2 * loss / enough[rows], 0)

        ends = find_limits(ratio, 1.0, centre, 0 * centre, se * np.sqrt(enough), edge)
        return np.where(
            room < enough, centre + (ends - centre) * np.sqrt(room.clip(0) / enough), ends
        )
