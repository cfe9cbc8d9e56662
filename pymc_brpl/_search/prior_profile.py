"""The profile of a model whose priors or Potentials involve the coefficients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pytensor

from pymc_brpl._checks import Array
from pymc_brpl._reading.compiling import building
from pymc_brpl._reading.scale import Scale
from pymc_brpl._search import newton
from pymc_brpl._search.least_squares import LeastSquares
from pymc_brpl._search.objective import OwnLogp
from pymc_brpl._search.profile import Profile, Slice


class PriorProfile(Profile):
    """A Profile that searches for the coefficients. Its slices hold beta itself, as `gamma`."""

    def __init__(
        self, squares: LeastSquares, logp: OwnLogp, scale: Scale, bounds: tuple[float, float]
    ) -> None:
        p = len(squares.origin)
        with building():
            try:
                gradient = pytensor.grad(logp.on_beta, logp.beta, disconnected_inputs="ignore")
            except (NotImplementedError, TypeError):
                raise ValueError(
                    "A prior or Potential on the coefficients has no gradient."
                ) from None
        self._prior = logp.compile(logp.on_beta, scale, p)
        self._gradient = logp.compile(gradient, scale, p)
        self._breaks, self._centres = logp.breaks, logp.centres
        typical = float(np.clip(squares.unit, *bounds))
        self._one_mode = len(logp.centres) == 1 and self._is_normal(squares, typical)
        objective = logp.compile(logp.total, scale, squares.design.size)
        super().__init__(squares, objective, bounds, has_priors=True)

    def _is_normal(self, squares: LeastSquares, tau2: float) -> bool:
        """Say whether the gradient is linear, so that one starting point is enough."""
        fit, centre = squares.at(tau2), self._breaks[1]
        span = np.abs(fit.beta - centre) + fit.se
        a, b = centre + span * np.random.default_rng(0).normal(size=(2, 8, len(centre)))
        at_a, at_b, between = (self._gradient(x, np.full(8, tau2)) for x in (a, b, (a + b) / 2))
        return bool(np.all(np.abs(at_a + at_b - 2 * between) <= 1e-9 * (abs(at_a) + abs(at_b))))

    def _beta(self, gamma: Array) -> Array:
        return gamma

    def _ratio(self, values: Array) -> Array:
        if np.any(values > self.maximum + 1e-6 * (1 + abs(self.maximum))):
            raise ValueError(
                "The logp has a higher maximum than the one that was found, so this fit's results "
                "are wrong. Use priors and Potentials with one mode each."
            )
        return super()._ratio(values)

    def _slice(self, tau2: Array) -> Slice:
        p = len(self.squares.origin)
        beta, value = self._modes(tau2, np.empty((0, p)), np.empty(0))
        best = value.argmax(axis=0), np.arange(len(tau2))
        return Slice(tau2, value[best], beta[best], np.empty(0))

    def _held(self, contrasts: Array, values: Array) -> Callable[[Slice], Array]:
        pairs = list(zip(contrasts, values, strict=True))
        return lambda part: np.array(
            [self._modes(part.tau2, *pair)[1].max(axis=0) for pair in pairs]
        )

    def _subspace(self, contrasts: Array, values: Array) -> tuple[Array, Array, np.ndarray]:
        """Solve contrasts @ beta = values as beta = base + basis @ beta[free]."""
        lower, _, upper = self._breaks
        ease = np.linalg.norm(self.squares.transform, axis=1)
        ease *= np.where(np.isinf(lower) & np.isinf(upper), 1, 1e-30)  # bounded ones stay free
        pivots = np.abs(contrasts * ease).argmax(axis=1)
        free = np.setdiff1d(np.arange(len(lower)), pivots)
        base, basis = np.zeros(len(lower)), np.eye(len(lower))[:, free]
        base[pivots] = np.linalg.solve(contrasts[:, pivots], values)
        basis[pivots] = -np.linalg.solve(contrasts[:, pivots], contrasts[:, free])
        return base, basis, free

    def _modes(self, tau2: Array, contrasts: Array, values: Array) -> tuple[Array, Array]:
        """Climb from the data's side and from the priors'. Axes: start, tau2, coefficient."""
        base, basis, free = self._subspace(contrasts, values)
        gamma, root = self.squares.solve(tau2)
        whiten = np.linalg.solve(root, np.linalg.inv(self.squares.transform)[None])
        q, r = np.linalg.qr(whiten @ basis)
        target = q.mT @ whiten @ (self.squares.beta(gamma) - base)[..., None]
        least_squares = np.linalg.solve(r, target)[..., 0]

        breaks = lower, centre, upper = self._breaks[:, free]
        from_data = np.where(
            (least_squares > lower) & (least_squares < upper), least_squares, centre
        )
        masks = np.zeros((1, len(free)), dtype=bool)
        if not self._one_mode and len(free):
            masks = np.unique(np.vstack([masks, ~masks, np.eye(len(free), dtype=bool)]), axis=0)
        starts = len(self._centres) * len(masks)
        start = np.where(masks[:, None], self._centres[:, None, None, free], from_data)
        start = start.reshape(starts * len(tau2), -1)
        which = np.tile(np.arange(len(tau2)), starts)

        def value(x: Array, rows: np.ndarray) -> Array:
            result = self._objective(base + x @ basis.T, tau2[which[rows]])
            return np.where(np.isnan(result), -np.inf, result)

        def gradient(x: Array, rows: np.ndarray) -> Array:
            return self._gradient(base + x @ basis.T, tau2[which[rows]]) @ basis

        self._refuse_walls(base + start @ basis.T, tau2[which], basis)
        x, height = newton.climb(
            value, gradient, (r.mT @ r)[which], least_squares[which], start, breaks
        )
        beta = (base + x @ basis.T).reshape(starts, len(tau2), -1)
        return beta, height.reshape(starts, -1)

    def _refuse_walls(self, beta: Array, tau2: Array, basis: Array) -> None:
        """Refuse a start that is impossible although points beside it may not be."""
        lower, _, upper = self._breaks
        fixed_outside = ((beta <= lower) | (beta >= upper)) & ~basis.any(axis=1)
        suspect = ~np.isfinite(self._prior(beta, tau2)) & ~fixed_outside.any(axis=1) & (tau2 > 0)
        if suspect.any() and basis.size:
            raise ValueError(
                "A prior or Potential rules out values of the coefficients in a way that the "
                "search cannot follow. State a bound through a bounded prior, such as pm.HalfFlat, "
                "pm.Uniform or pm.Truncated, and keep its default transform."
            )

    def _contrast_limits(self, contrasts: Array, cut: float, pieces: Array) -> Array:
        p = len(self.beta)
        grid = np.concatenate([np.linspace(low, high, 17) for low, high in pieces])
        beta, value = self._modes(self._axis.tau2(grid), np.empty((0, p)), np.empty(0))
        inside = np.vstack([self.beta, beta[self._ratio(value) < cut]])
        root = self.squares.at(self.tau2).root
        rows = []
        for contrast in contrasts:
            known, se = inside @ contrast, float(np.linalg.norm(contrast @ root))
            if se == 0:
                rows.append([0.0, 0.0, False])
                continue
            lower = self._limit(contrast, known.min(), -se, cut)
            upper = self._limit(contrast, known.max(), se, cut)
            between = np.linspace(known.min(), known.max(), 9)[1:-1]
            ratio = self.hold_each(contrast, between).ratio
            rows.append([lower, upper, bool(np.any(ratio > cut + 1e-8))])
        return np.array(rows, dtype=float)

    def _limit(self, contrast: Array, inside: float, step: float, cut: float) -> float:
        """Walk outwards from a value in the confidence set to where the ratio reaches `cut`."""
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            (ratio,) = self.hold_each(contrast, np.array([value])).ratio
            return float(np.sqrt(min(ratio, 1e12)) - np.sqrt(cut))

        used = contrast != 0
        edge = contrast[used] @ np.where(contrast * step > 0, *self._breaks[[2, 0]])[used]
        if excess(inside) >= 0:
            return inside
        for _ in range(100):
            outside = min(inside + step, edge) if step > 0 else max(inside + step, edge)
            if excess(outside) > 0:
                return float(brentq(excess, inside, outside, xtol=1e-10 * abs(step)))
            if outside == edge:
                return float(edge)
            inside, step = outside, 3 * step
        return float(np.copysign(np.inf, step))
