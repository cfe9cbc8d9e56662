"""The objective where priors or Potentials make it other than quadratic in the coefficients."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph import ancestors
from scipy import linalg

from pymc_brpl._common.types import Array
from pymc_brpl._numerics.optimisers import active_set
from pymc_brpl._pymc_model.priors import Priors
from pymc_brpl._search.likelihood import Multilevel, Simple
from pymc_brpl._search.objective import GaussianObjective, Slice
from pymc_brpl._studies.parameters import Parameter

# Offsets about a prior's centre that detect a kink: across one, the slope changes as much over the
# short pair of offsets as over the long pair.
_KINK_PROBES = 1e-7, -1e-7, 1e-8, -1e-8
_AVOIDED_PIVOT_WEIGHT = 1e-30  # makes a coefficient a QR pivot only if no other can be
# Takes rows of coefficients and the indices of their points, and gives values and gradients.
Likelihood = Callable[[Array, np.ndarray], tuple[Array, Array]]


class SearchedObjective(GaussianObjective):
    """Maximises over the coefficients numerically, from least squares and the priors' centres."""

    is_quadratic = False

    def __init__(
        self, likelihood: Simple | Multilevel, parameters: tuple[Parameter, ...], priors: Priors
    ) -> None:
        super().__init__(likelihood, parameters, priors)
        self._modes = Modes(priors, parameters, self.squares.transform)
        self.breaks = priors.breaks
        self._is_joint = priors.own in ancestors([priors.on_coefficients])

    def at(
        self, natural: Array, theta: Array | None = None, outcomes: np.ndarray | None = None
    ) -> Slice:
        part = super().at(natural, theta, outcomes)
        count, p = part.beta.shape
        beta, value = self._held_modes(part, np.empty((count, 0, p)), np.empty((count, 0)))
        return part._replace(value=value, beta=beta)

    def held(self, part: Slice, contrasts: Array, values: Array, noise: Any = 0.0) -> Array:
        q, p = contrasts.shape[-2:]
        if not q:
            return super().held(part, contrasts, values)
        shape = np.broadcast_shapes(part.top.shape, values.shape[:-1])
        axes = part.top.ndim

        def flat(array: np.ndarray, core: tuple[int, ...]) -> np.ndarray:
            return np.broadcast_to(array, shape + core).reshape(-1, *core)

        part = Slice(*(flat(array, array.shape[axes:]) for array in part))
        return self._held_modes(part, flat(contrasts, (q, p)), flat(values, (q,)))[1].reshape(shape)

    def restricted(
        self, part: Slice, contrasts: Array, values: Array, noise: Any = 0.0
    ) -> tuple[Array, Array, Array]:
        beta, heights = self._held_modes(part, contrasts, values)
        gamma: np.ndarray = np.linalg.solve(self.squares.transform, (beta - self.squares.origin).T)
        return heights, gamma.T, super().restricted(part, contrasts, values)[2]

    def on_parameters(self, natural: Array, beta: Array | None = None) -> Array:
        value = super().on_parameters(natural)
        return (
            value
            if beta is None or not self._is_joint
            else value + self._modes.prior(beta, natural)
        )

    def greatest(self, contrasts: Array) -> Array:
        return self._modes.greatest(contrasts)

    def _held_modes(self, part: Slice, contrasts: Array, values: Array) -> tuple[Array, Array]:
        return self._modes.each(part, self.squares.beta(part.gamma), contrasts, values)


class Modes:
    """The search for the coefficients' highest mode, where beta moves as transform @ gamma."""

    def __init__(self, priors: Priors, parameters: tuple[Parameter, ...], transform: Array) -> None:
        self._transform = transform
        self.prior, self._gradient = priors.of_coefficients(parameters)
        self.breaks = priors.breaks
        self._centres = priors.centres
        self._one_mode = priors.is_concave
        lower, centre, upper = self.breaks
        size = np.linalg.norm(transform, axis=1)
        typical = np.tile(priors.typical(parameters), (4, 1))
        slopes = self._gradient(centre + np.outer(_KINK_PROBES, size), typical)
        with np.errstate(invalid="ignore"):
            kinked = np.abs(slopes[2] - slopes[3]) > np.abs(slopes[0] - slopes[1]) / 2
        # A hypothesis eliminates a coefficient with no bound or kink, if it can. The search must
        # stop at bounds and kinks, so it needs the other coefficients as its coordinates.
        has_break = np.isfinite(lower) | np.isfinite(upper) | kinked
        self._pivot_weights = size * np.where(has_break, _AVOIDED_PIVOT_WEIGHT, 1)

    def greatest(self, contrasts: Array) -> Array:
        """Give the greatest value that the priors' bounds allow each contrast."""
        lower, _, upper = self.breaks
        ends = np.where(contrasts > 0, upper, np.where(contrasts < 0, lower, 0.0))
        return np.vecdot(contrasts, ends)

    def each(
        self,
        part: Slice,
        fitted: Array,
        contrasts: Array,
        values: Array,
        likelihood: Likelihood | None = None,
    ) -> tuple[Array, Array]:
        """Give the best coefficients and the objective, under each point's own linear constraints.

        The log-likelihood is the slice's quadratic about `fitted`. If `likelihood` is given, the
        quadratic only supplies the search's starts and scales.
        """
        betas = np.empty_like(part.beta)
        heights = np.empty(len(values))
        kinds: dict[bytes, list[int]] = {}
        for row, equations in enumerate(contrasts):
            kinds.setdefault(equations.tobytes(), []).append(row)
        for rows in map(np.array, kinds.values()):
            real = contrasts[rows[0]].any(axis=1)
            equations = contrasts[rows[0]][real], values[rows][:, real]
            own = likelihood and functools.partial(_likelihood_of_subset, likelihood, rows)
            betas[rows], heights[rows] = self._modes(part.take(rows), fitted[rows], *equations, own)
        return betas, heights

    def _subspace(self, contrasts: Array, values: Array) -> tuple[Array, Array, np.ndarray]:
        """Solve contrasts @ beta = values as beta = base + basis @ beta[free]."""
        p = len(self._pivot_weights)
        pivots = np.empty(0, int)
        if len(contrasts):
            order = linalg.qr(contrasts * self._pivot_weights, mode="r", pivoting=True)[1]
            pivots = order[: len(contrasts)]
        free = np.setdiff1d(np.arange(p), pivots)
        base = np.zeros((len(values), p))
        basis = np.eye(p)[:, free]
        base[:, pivots] = np.linalg.solve(contrasts[:, pivots], values.T).T
        basis[pivots] = -np.linalg.solve(contrasts[:, pivots], contrasts[:, free])
        return base, basis, free

    def _modes(
        self,
        part: Slice,
        betas: Array,
        contrasts: Array,
        values: Array,
        likelihood: Likelihood | None,
    ) -> tuple[Array, Array]:
        """Do the work of `each` for points that share their contrasts."""
        heights = part.top.copy()
        (usable,) = np.nonzero(np.isfinite(part.top))
        if not len(usable):
            return betas, heights
        part = part.take(usable)
        fitted = betas[usable]
        base, basis, free = self._subspace(contrasts, values[usable])
        whiten = np.linalg.solve(part.root, np.linalg.inv(self._transform)[None])
        q, r = np.linalg.qr(whiten @ basis)
        target = q.mT @ whiten @ (fitted - base)[..., None]
        least_squares = np.linalg.solve(r, target)[..., 0]

        start = self._starts(least_squares, free)
        starts = len(start) // len(usable)
        which = np.tile(np.arange(len(usable)), starts)

        def value(x: Array, rows: np.ndarray) -> Array:
            at = which[rows]
            beta = base[at] + x @ basis.T
            if likelihood is None:
                fall = np.sum(np.vecdot(whiten[at], (beta - fitted[at])[:, None]) ** 2, axis=1) / 2
            else:
                fall = part.top[at] - likelihood(beta, usable[at])[0]
            return np.fmax(self.prior(beta, part.natural[at]) - fall, -np.inf)

        def gradient(x: Array, rows: np.ndarray) -> Array:
            at = which[rows]
            beta = base[at] + x @ basis.T
            slope = self._gradient(beta, part.natural[at])
            if likelihood is not None:  # its departure from the quadratic is treated as a prior
                whitened = np.vecdot(whiten[at], (beta - fitted[at])[:, None])
                slope = slope + np.vecdot(whiten[at].mT, whitened[:, None])
                slope += likelihood(beta, usable[at])[1]
            return slope @ basis

        self._require_no_hidden_bounds(base[which] + start @ basis.T, part.natural[which], basis)
        quadratic = (r.mT @ r)[which], least_squares[which]
        x, height = active_set.climb(value, gradient, *quadratic, start, self.breaks[:, free])
        best = height.reshape(starts, -1).argmax(axis=0) * len(usable) + np.arange(len(usable))
        betas[usable] = base + x[best] @ basis.T
        heights[usable] = part.top + height[best]
        return betas, heights

    def _starts(self, least_squares: Array, free: np.ndarray) -> Array:
        """Stack the starts: least squares, and the priors' centres if there may be more modes."""
        lower, centre, upper = self.breaks[:, free]
        inside = (least_squares > lower) & (least_squares < upper)
        masks = np.zeros((1, len(free)), dtype=bool)
        if not self._one_mode and len(free):
            masks = np.unique(np.vstack([masks, ~masks, np.eye(len(free), dtype=bool)]), axis=0)
        from_data = np.where(inside, least_squares, centre)
        starts = np.where(masks[:, None], self._centres[:, None, None, free], from_data)
        return starts.reshape(math.prod(starts.shape[:3]), len(free))

    def _require_no_hidden_bounds(self, beta: Array, natural: Array, basis: Array) -> None:
        """Refuse priors whose density is 0 at a start that lies within their declared bounds."""
        lower, _, upper = self.breaks
        fixed_outside = ((beta <= lower) | (beta >= upper)) & ~basis.any(axis=1)
        suspect = ~np.isfinite(self.prior(beta, natural)) & ~fixed_outside.any(axis=1)
        if basis.size and (suspect & natural.all(axis=1)).any():
            raise ValueError(
                "A prior or Potential rules out values of the coefficients in a way that the "
                "search cannot follow. State a bound through a bounded prior, such as pm.HalfFlat, "
                "pm.Uniform or pm.Truncated, and keep its default transform."
            )


def _likelihood_of_subset(
    likelihood: Likelihood, chosen: np.ndarray, beta: Array, rows: np.ndarray
) -> tuple[Array, Array]:
    return likelihood(beta, chosen[rows])
