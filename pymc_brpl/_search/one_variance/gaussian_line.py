"""The search along tau2 for Gaussian effects, where least squares gives the coefficients."""

from __future__ import annotations

import numpy as np

from pymc_brpl._common.limits import MAX_STANDARDISED
from pymc_brpl._common.types import Array
from pymc_brpl._numerics.optimisers import interpolation
from pymc_brpl._numerics.optimisers.secant import find_limits
from pymc_brpl._search.landscapes import (
    Landscape,
    Sections,
    along_variance,
    sections_of,
    within_bounds,
)
from pymc_brpl._search.objective import GaussianObjective, Slice
from pymc_brpl._search.one_variance.line import Axis, Line
from pymc_brpl._search.profile import GaussianProfile

_RATIO_ERROR = 1e-8  # the error in the statistic, where coefficients with priors are searched
_PRIOR_MARGIN = 14.0  # in u: a prior can put a maximum this far outside the range of the data


class GaussianLine(Line, GaussianProfile):
    """The profile of the paper's model."""

    objective: GaussianObjective
    most_variance = MAX_STANDARDISED**2
    most_distance = 1e100

    def __init__(self, objective: GaussianObjective) -> None:
        squares = objective.squares
        bounds = tuple(objective.bounds[:, 0])
        reach = _PRIOR_MARGIN if objective.has_priors else 0.0
        has_zero = bool(squares.variance.any())
        axis = Axis(squares.unit * np.exp(-reach * has_zero), has_zero, bounds)
        least, most = axis.u(bounds[0]), axis.u(bounds[1])

        # Above this value the adjusted score is negative: see "The search" in docs/method.md.
        loading = np.broadcast_to(squares.loading, squares.effect.shape)
        mean_square = squares.effect @ squares.effect / np.subtract(*squares.design.shape)
        total = mean_square + squares.variance.max()
        ceiling = 10 * squares.unit * total / loading[loading > 0].min()
        high = min(most, max(least + self.block, axis.u(ceiling) + reach))
        super().__init__(objective, axis, (max(least, min(-4 - reach, high - self.block)), high))

    def variance_unit(self, error: float) -> float:
        return self.squares.unit

    def _require_maximum(self, u: float, height: float) -> None:
        spikes = self.objective.spikes(np.array([self.squares.unit]), [not self._axis.has_zero])
        if not np.isfinite(height) or self._is_open(u) or spikes:
            raise self._no_maximum(self.objective.parameters[0].name)

    def _contrast_limits(self, contrasts: Array, cut: float, *added: Array) -> Array:
        if self.objective.is_quadratic:
            return super()._contrast_limits(contrasts, cut, *added)
        return self._walk(contrasts, cut)

    def _reach(
        self, cut: float, low: float, high: float, contrasts: Array, added: Array | None
    ) -> Array:
        """At one value of tau2, the limits are estimate ± se * sqrt(cut - ratio)."""
        angles, to_u = self._angles(low, high)

        def limits(part: Slice) -> Array:
            room = cut - self.ratio(part.value)
            centre, half = self.objective.limit_parts(part, contrasts, room, added)
            return np.vstack([half - centre, half + centre])

        def f(angles: Array) -> Array:
            return self._along(limits)(to_u(angles))

        origin = contrasts @ self.squares.origin
        beyond = np.inf if self._is_open(high) else 0.0
        return np.append(-origin, origin) + interpolation.maxima(f, angles, f(angles))[1] + beyond

    def _walk(self, contrasts: Array, cut: float) -> Array:
        """Find limits of a non-quadratic objective, by following each profile to the cut-off."""
        known = contrasts @ self._accepted(cut).T
        least, most = known.min(axis=1), known.max(axis=1)
        se = np.linalg.norm(contrasts @ self.root, axis=1)
        both = np.vstack([-contrasts, contrasts])
        edge = self.objective.greatest(both)

        def ratio(values: Array, rows: np.ndarray) -> Array:
            return self.hold(both[rows, None], values[:, None]).ratio

        start = np.append(-least, most)
        step = np.tile(se, 2)
        ends = start.copy()
        (rows,) = np.nonzero(step)
        walks = start[rows], ratio(start[rows], rows), step[rows] * np.sqrt(cut), edge[rows]
        ends[rows] = find_limits(lambda values, at: ratio(values, rows[at]), cut, *walks)
        split = np.zeros(len(contrasts), dtype=bool)
        for j in np.flatnonzero(most - least > 0.1 * se):
            between = np.linspace(least[j], most[j], 9)[1:-1]
            split[j] = np.any(self.hold_each(contrasts[j], between).ratio > cut + _RATIO_ERROR)
        return np.column_stack([-ends[: len(contrasts)], ends[len(contrasts) :], split])

    def _accepted(self, cut: float) -> Array:
        """Give coefficients from every connected piece of the confidence region at `cut`."""
        grid = np.concatenate([np.linspace(low, high, 17) for low, high in self._pieces(cut)])
        part = self._slice(self._axis.tau2(grid))
        return np.vstack([self.beta, part.beta[self.ratio(part.value) < cut]])

    def _landscape(self, contrasts: Array, parameters: list[int], cut: float) -> Landscape:
        contrasts, bounds = within_bounds(self.objective, contrasts)
        general = along_variance(self, contrasts, cut, self._axis.bounds, self.squares.unit)
        if not self.objective.is_quadratic:
            return general._replace(bounds=bounds)

        def sections(x: Array) -> Sections:
            tau2 = general.sections(x).natural[:, 0]
            least = self._axis.tau2(np.array(self._ends[0]))
            return sections_of(self, self._slice(np.maximum(tau2, least)), contrasts)

        return general._replace(sections=sections, held=None, centres=None)
