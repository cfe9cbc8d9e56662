"""The penalised log-likelihood of counts, at its best coefficients for each value of tau2."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._counts.penalty.curve import Curve
from pymc_brpl._counts.penalty.nearby import Nearby
from pymc_brpl._counts.penalty.surface import UNSETTLED, Surface, null_space
from pymc_brpl._numerics.newton import Tops
from pymc_brpl._numerics.optimisers.secant import find_limits
from pymc_brpl._pymc_model.priors import Priors
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._search.objective import Objective, Slice
from pymc_brpl._studies.parameters import Parameter

MIN_STATISTIC_RISE = 1e-4  # a smaller rise would be lost in the error of quadrature
_SAME_MAXIMUM_TOLERANCE = 2e-5  # maxima whose statistics differ by less are the same one
_TIE_DISTANCE = 0.3  # the least difference in the mean effects between distinct maxima
_MIN_SECANT_STEP = 1e-3  # of a walk's first step. A shorter one does not show the course
_MAX_WALKS = 30
_ITERATIONS_PER_WALK = 10


class CountObjective(Objective):
    """The objective of counts. With `fixed_tau2`, it is ℓ + b at that value.

    The coefficients' priors are flat or Normal. The curve is that of flat ones, whatever they are.
    """

    is_smooth = True  # whether `Nearby` describes it

    def __init__(
        self,
        surface: Surface,
        fixed_tau2: float | None,
        parameters: tuple[Parameter, ...] = (),
        priors: Priors | None = None,
    ) -> None:
        self.surface = surface
        self.fixed_tau2 = fixed_tau2
        self.curve = Curve(surface) if fixed_tau2 is None else None
        none = np.empty((len(surface.transform), 0))
        self.unresolved = none if surface.aliases is None else surface.aliases
        self.has_priors = priors is not None
        self.bounds = 0.0, np.inf  # of tau2
        self.on_tau2: Callable[[Array], Array] | None = None  # its log-prior
        if priors is not None and len(priors.targets):
            self.surface = replace(
                surface, normal=(priors.rows @ surface.transform, priors.targets)
            )
        if priors is not None and parameters:
            low, high = np.sort(parameters[0].natural(priors.bounds[:, 0]))
            self.bounds = low, high
            self.on_tau2 = priors.of_parameters(parameters)

    def at(self, natural: Array) -> Slice:
        psi = self.psi(natural)
        surface = self.surface
        if self.curve is None:
            added = 0 * psi
            tops = surface.unrestricted(psi)
        else:
            added, start = self.curve.at(psi)
            p = start.shape[1]
            # The curve has the highest of the maxima without priors, which may favour another.
            climb = surface.climb if surface.normal is None else surface.maximise
            tops = climb(start, np.broadcast_to(np.eye(p), (len(psi), p, p)), psi)
        if self.on_tau2 is not None:
            added = np.fmax(added + self.on_tau2(natural), -np.inf)
        beta = tops.point @ surface.transform.T
        return Slice(natural, tops.value + added, beta, tops.value, tops.point, tops.root)

    def psi(self, natural: Array) -> Array:
        """Give tau2 at rows of natural values."""
        return natural[:, 0] if self.fixed_tau2 is None else np.full(len(natural), self.fixed_tau2)

    def held(self, part: Slice, contrasts: Array, values: Array) -> Array:
        shape = np.broadcast_shapes(part.value.shape, values.shape[:-1])
        if not contrasts.shape[-2]:
            return np.broadcast_to(part.value, shape)
        points = np.broadcast_to(np.arange(len(part.value)), shape).ravel()
        equations = np.broadcast_to(contrasts, shape + contrasts.shape[-2:])
        equations = equations.reshape(len(points), *contrasts.shape[-2:])
        values = np.broadcast_to(values, shape + values.shape[-1:]).reshape(len(points), -1)

        def loss(points: np.ndarray, equations: Array, values: Array) -> Array:
            return self._loss(part.take(points), equations, values)

        found = in_chunks(loss, self.surface.design.size, points, equations, values)
        return (part.value[points] + found).reshape(shape)

    def _loss(self, part: Slice, contrasts: Array, values: Array) -> Array:
        """Give the change in the maximum at each point, when its equations are imposed."""
        return self.restricted(part, contrasts @ self.surface.transform, values).value - part.top

    def restricted(self, part: Slice, directions: Array, values: Array) -> Tops:
        """Maximise ℓ + b with directions @ gamma = values, at each point of a slice."""
        start = _projected(part.gamma, part.root, directions, values)
        return self.surface.maximise(start, null_space(directions), self.psi(part.natural))

    def _outermost(self, part: Slice, directions: Array, room: Array | float) -> Tops:
        """Give the farthest local maximum in each direction, with a statistic below `room`."""
        weights = np.zeros((len(directions), len(self.surface.design)))
        highest = Tops(part.top, part.gamma, part.root, weights)
        psi = self.psi(part.natural)
        return self.surface.outermost(highest, psi, directions, part.top - room / 2)

    def break_tie(self, best: Slice) -> Slice | None:
        """Of several equal maxima, give the one with the greatest last coefficient that differs.

        Symmetric counts have such maxima. Give None if there is only one.
        """
        transform = self.surface.transform[self.surface.transform.any(axis=1)]
        p = len(transform)
        every = Slice(*(np.repeat([array], 2 * p, axis=0) for array in best))
        tops = self._outermost(every, np.vstack([transform, -transform]), _SAME_MAXIMUM_TOLERANCE)
        spread = np.vecdot(tops.point[:p] - tops.point[p:], transform)
        differ = np.flatnonzero(spread > _TIE_DISTANCE * np.linalg.norm(transform, axis=1))
        if not len(differ):
            return None
        _, gamma, root, _ = tops.take(differ[-1])
        return best._replace(beta=self.surface.transform @ gamma, gamma=gamma, root=root)

    def farthest(self, part: Slice, contrasts: Array, room: Array, is_new: bool) -> Array:
        """Give the greatest contrast @ beta at which the statistic has risen by `room`.

        With `is_new`, give the greatest true effect of a new study.
        """

        def walk(rows: np.ndarray) -> Array:
            return self._walk(part.take(rows), contrasts[rows], room[rows], is_new)

        order = np.argsort(self.psi(part.natural), kind="stable")  # equal values share some work
        return in_chunks(walk, self.surface.design.size, order)[np.argsort(order)]

    def nearby_rises(self, part: Slice, contrasts: Array, room: Array, is_new: bool) -> Array:
        """Give `farthest` less the estimate, for all the contrasts at each point of a slice.

        This is much faster if there are many contrasts, but gives NaN wherever the objective is far
        from quadratic, or may have several maxima.
        """
        psi = self.psi(part.natural)
        found = np.full((len(psi), len(contrasts)), np.nan)
        if not self.is_smooth or room.min() < MIN_STATISTIC_RISE:
            return found
        if self.surface.may_have_peaks(part.gamma, part.root, psi).any():
            return found
        directions = contrasts @ self.surface.transform
        rows = np.arange(len(contrasts))
        for i in np.argsort(-room):  # a contrast that fails at one point is dropped
            nearby = Nearby.of(self.surface, psi[i], part.gamma[i], part.root[i], room[i])
            if nearby is None:
                break
            found[i, rows] = nearby.reach(directions[rows], is_new)
            if not len(rows := rows[np.isfinite(found[i, rows])]):
                break
        return found

    def _walk(self, part: Slice, contrasts: Array, room: Array, is_new: bool) -> Array:
        """Follow the restricted maximum outwards, to the limits of `farthest`."""
        surface = self.surface
        psi = self.psi(part.natural)
        directions = contrasts @ surface.transform
        enough = np.maximum(room, MIN_STATISTIC_RISE)
        # The accepted coefficients may lie in pieces, each around a maximum of its own.
        outermost = self._outermost(part, directions, enough)
        _, gamma, root, weights = outermost
        if is_new:
            directions = np.column_stack([directions, np.sqrt(psi)])
            gamma = np.pad(gamma, ((0, 0), (0, 1)))
            root = np.pad(root, ((0, 0), (0, 1), (0, 1)))
            root[:, -1, -1] = 1
        centre = np.vecdot(directions, gamma)
        basis = null_space(directions[:, None])
        step = np.linalg.norm(directions[:, None] @ root, axis=(1, 2)) * np.sqrt(enough)
        # Each walk's last accepted distance, its statistic over `enough`, and the maximum there.
        inside = np.zeros(len(psi))
        reached = np.maximum(2 * (part.top - outermost.value) / enough, 0)
        accepted = gamma.copy()
        outside = np.full(len(psi), np.inf)
        # Each walk's last distance, and the change in the maximum there for a unit of distance.
        last = np.zeros(len(psi))
        course = _projected(0 * gamma, root, directions[:, None], np.ones((len(psi), 1)))

        def ratio(tops: Tops, rows: np.ndarray, distances: Array) -> Array:
            gamma[rows] = tops.point
            weights[rows] = tops.weights
            found = np.maximum(2 * (part.top[rows] - tops.value) / enough[rows], 0)
            found[np.abs(found - 1) * enough[rows] < surface.error] = 1
            kept = found < 1
            inside[rows[kept]] = distances[kept]
            reached[rows[kept]] = found[kept]
            accepted[rows[kept]] = tops.point[kept]
            outside[rows[~kept]] = distances[~kept]
            return found

        def follow(is_retry: bool, distances: Array, at: np.ndarray) -> Array:
            rows = walks[at]
            values = (centre[rows] + distances)[:, None]
            gone = (distances - last[rows])[:, None]
            start = accepted[rows] if is_retry else gamma[rows] + gone * course[rows]
            start = _projected(start, root[rows], directions[rows, None], values)
            tops = (surface.maximise if is_retry else surface.climb)(start, basis[rows], psi[rows])
            is_clear = np.abs(gone[:, 0]) > _MIN_SECANT_STEP * step[rows]
            course[rows[is_clear]] = (tops.point - gamma[rows])[is_clear] / gone[is_clear]
            last[rows] = distances
            return ratio(tops, rows, distances)

        # Each walk follows one maximum outwards. It starts again from its last accepted point if it
        # has slipped to a lower maximum and cannot settle, or if there is a higher one at its end.
        walks = np.arange(len(psi))
        ends = np.full(len(psi), np.nan)
        for attempt in range(_MAX_WALKS):
            start = inside[walks]
            at_start = reached[walks]
            ahead = np.maximum(step[walks], start) * (1 - np.sqrt(at_start))
            ahead = np.where(outside[walks] > start, outside[walks] - start, ahead).clip(max=ahead)
            statistic = functools.partial(follow, attempt > 0)
            ends[walks] = find_limits(
                statistic, 1.0, start, at_start, ahead, np.inf + ahead, _ITERATIONS_PER_WALK
            )
            rows = walks[np.isfinite(ends[walks])]
            tops = Tops(part.top - enough / 2, gamma, basis, weights).take(rows)
            found = ratio(surface.with_rivals(tops, basis[rows], psi[rows]), rows, ends[rows])
            ends[rows[found < 1 - _SAME_MAXIMUM_TOLERANCE / enough[rows]]] = np.nan
            is_near = np.isnan(ends) & (reached > 1 - _SAME_MAXIMUM_TOLERANCE / enough)
            ends[is_near] = inside[is_near]
            if not len(walks := np.flatnonzero(np.isnan(ends))):
                break
        else:
            raise ValueError(UNSETTLED)
        return centre + ends * np.sqrt(room.clip(0) / enough)


def _projected(gamma: Array, root: Array, directions: Array, values: Array) -> Array:
    """Move to directions @ gamma = values, at the least cost under a quadratic model."""
    gap = values - np.vecdot(directions, gamma[:, None])
    axes, triangle = np.linalg.qr((directions @ root).mT)
    return gamma + (root @ axes @ np.linalg.solve(triangle.mT, gap[..., None]))[..., 0]
