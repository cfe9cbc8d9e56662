"""ℓ + b at given values of ψ, and its global maximum over the coefficients that are free.

The coefficients are γ, in a design with orthogonal columns, so that a raw year costs no accuracy.
A point may have one coordinate more than γ: a standard normal variable, for a new study's effect.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_brpl._checks import Array, Mask, Penalty
from pymc_brpl._counts.expectations import Information
from pymc_brpl._counts.firth import SHARES, LogDeterminant
from pymc_brpl._counts.observations import Observations

_SETTLED = 1e-7  # Newton's decrement; the step that it describes is then added without a check
_NOISE = 1e-7, 1e-14  # of a value from quadrature, for each study; and of rounding, relatively
_MOST_STEPS = 200
_FIRST_RADIUS = 3.0  # in standard deviations of a true effect, or of a logit
_FLATTEST = 1e-15  # a curvature, beside the largest
# A bound on b's upward bend over ℓ's downward one, from which more starts are tried. The bound is
# loose: in seeded sparse reviews, second maxima were found only where it passed 20.
_DOUBTFUL = 2.0
_STARTS = 4, 14  # with one free coefficient, and with more
_MOST_EDGES = 4
_UNCHOSEN = 1e-6  # the weight, in a start, of the studies that it need not fit
_AT_ONCE = 200_000  # studies times points times coefficients


class Height(NamedTuple):
    """ℓ + b at several points, its derivatives, and each study's part in ℓ's curvature."""

    value: Array
    gradient: Array
    hessian: Array
    weights: Array


class Tops(NamedTuple):
    """Maxima. RR' is the inverse of the curvature, in the directions that were free."""

    value: Array
    point: Array
    root: Array
    weights: Array

    def take(self, rows: np.ndarray) -> Tops:
        """Select maxima."""
        return Tops(*(array[rows] for array in self))


@dataclass(frozen=True, eq=False)
class Surface:
    """The informative studies, with beta = transform @ gamma."""

    observations: Observations
    design: Array
    transform: Array
    penalty: Penalty
    normal: tuple[Array, Array] | None = None  # priors, by which rows @ γ ~ Normal(targets, 1)

    @classmethod
    def of(cls, observations: Observations, design: Array, penalty: Penalty) -> Surface:
        """Standardise a design of full rank."""
        length = np.linalg.norm(design, axis=0)
        transform = np.linalg.inv(np.linalg.qr(design / length, mode="r")) / length[:, None]
        transform *= np.sqrt(len(design))
        # Equal rows stay exactly equal this way, as those of a category must.
        return cls(observations, (design[..., None] * transform).sum(axis=1), transform, penalty)

    def information(self, gamma: Array, psi: Array) -> Information:
        """Take the expectations at several points."""
        family, _, offset = self.observations
        return Information.at(family, self.design, gamma @ self.design.T + offset, psi)

    def log_determinant(self, gamma: Array, psi: Array) -> LogDeterminant:
        """Give b over c, at several points."""
        family, _, offset = self.observations
        return LogDeterminant.at(family, self.design, gamma @ self.design.T + offset, psi)

    def height(self, points: Array, psi: Array) -> Height:
        """Evaluate at several points."""
        step = max(1, _AT_ONCE // self.design.size)
        cuts = range(0, len(psi), step)
        parts = [self._height(points[i : i + step], psi[i : i + step]) for i in cuts]
        return (
            parts[0] if len(parts) == 1 else Height(*map(np.concatenate, zip(*parts, strict=True)))
        )

    def _height(self, points: Array, psi: Array) -> Height:
        design, share = self.design, SHARES[self.penalty]
        gamma, extra = points[:, : design.shape[1]], points[:, design.shape[1] :]
        marginal = self.observations.marginal(gamma @ design.T, psi)
        value, gradient = marginal.value.sum(axis=1), marginal.score @ design
        hessian = (design.T * marginal.curvature[:, None]) @ design
        if share:
            b = self.log_determinant(gamma, psi)
            value += share * b.value
            gradient += share * b.gradient
            hessian += share * b.hessian
        if self.normal is not None:
            rows, targets = self.normal
            gaps = targets - gamma @ rows.T
            value -= np.vecdot(gaps, gaps) / 2
            gradient += gaps @ rows
            hessian -= rows.T @ rows
        if extra.size:
            value -= extra[:, 0] ** 2 / 2
            gradient, hessian = (
                np.hstack([gradient, -extra]),
                np.pad(hessian, ((0, 0), (0, 1), (0, 1))),
            )
            hessian[:, -1, -1] = -1
        return Height(value, gradient, hessian, -marginal.curvature)

    def climb(self, start: Array, basis: Array, psi: Array) -> Tops:
        """Climb from each start along the columns of its basis, by Newton's method with damping."""
        point, here = start.copy(), self.height(start, psi)
        if not basis.shape[2]:
            return Tops(here.value, point, basis, here.weights)
        root, radius = np.empty(basis.shape), _FIRST_RADIUS * np.sqrt(1 + psi)
        rows = np.arange(len(start))
        for _ in range(_MOST_STEPS):
            curvatures, axes = np.linalg.eigh(basis[rows].mT @ here.hessian[rows] @ basis[rows])
            axes, curvatures = basis[rows] @ axes, np.abs(curvatures)
            curvatures += _FLATTEST * curvatures.max(axis=1, keepdims=True) + 1e-150
            slopes = np.vecdot(axes.mT, here.gradient[rows, None])
            newton = slopes / curvatures
            moves = newton / np.hypot(1, newton / radius[rows, None])
            steps = np.vecdot(axes, moves[:, None])
            root[rows] = axes / np.sqrt(curvatures)[:, None]

            noise = _NOISE[0] * len(self.design) + _NOISE[1] * np.abs(here.value[rows])
            decrement = np.vecdot(slopes, moves)
            going = np.vecdot(slopes, newton) > _SETTLED + _NOISE[1] * np.abs(here.value[rows])
            point[rows[~going]] += steps[~going]
            here.value[rows[~going]] += decrement[~going] / 2
            if not len(rows := rows[going]):
                break
            steps, size = steps[going], np.abs(moves[going]).max(axis=1)
            there = self.height(point[rows] + steps, psi[rows])
            rises = there.value > here.value[rows] + decrement[going] / 10 - noise[going]
            radius[rows] = np.where(rises, np.maximum(radius[rows], 3 * size), size / 4)
            point[rows[rises]] += steps[rises]
            for old, new in zip(here, there, strict=True):
                old[rows[rises]] = new[rises]
        here.value[rows] = np.nan
        return Tops(here.value, point, root, here.weights)

    def _may_have_rivals(self, tops: Tops, basis: Array, psi: Array) -> Mask:
        """Mark the maxima near which b's upward bend may outweigh ℓ's downward one.

        A rival gains no more than b lacks of its bound, so it lies where ℓ has lost less than that.
        There, a study bends b by c times its leverage times the share of 1/I in 1/w, at most.
        """
        (studies, p), share = self.design.shape, SHARES[self.penalty]
        if not share or not basis.shape[2]:
            return np.zeros(len(psi), dtype=bool)
        b, free = self.log_determinant(tops.point[:, :p], psi), self.design @ basis[:, :p]
        information = (free.mT * tops.weights[:, None]) @ free + basis[:, p:].mT @ basis[:, p:]
        curvatures, axes = np.linalg.eigh(information)
        with np.errstate(all="ignore"):
            variances = np.vecdot((free @ axes) ** 2, 1 / np.abs(curvatures)[:, None])
            lack = share * (p * np.log(studies / psi) - b.value).clip(0)
            distance = 2 * np.sqrt(2 * lack[:, None] * variances)
            exposure = np.fmin(b.sampling_share * np.exp(distance), 1)
            leverage = np.maximum(b.leverage, np.vecdot(self.design, self.design) / studies)
            return ~(share * np.vecdot(leverage * exposure, variances) < _DOUBTFUL)

    def maximise(self, start: Array, basis: Array, psi: Array) -> Tops:
        """Climb, and where b could make other maxima, climb from other starts too."""
        return self.with_rivals(self.climb(start, basis, psi), basis, psi)

    def with_rivals(self, tops: Tops, basis: Array, psi: Array) -> Tops:
        """Replace local maxima by any higher ones."""
        (rows,) = np.nonzero(self._may_have_rivals(tops, basis, psi) | np.isnan(tops.value))
        if len(rows):
            starts = self._other_starts(tops.point[rows], basis[rows], psi[rows])
            count = starts.shape[1]
            each = rows.repeat(count)
            others = self.climb(starts.reshape(len(each), -1), basis[each], psi[each])
            best = np.fmax(others.value, -np.inf).reshape(-1, count).argmax(axis=1)
            best += count * np.arange(len(rows))
            better = ~(others.value[best] <= tops.value[rows] + _SETTLED) & ~np.isnan(
                others.value[best]
            )
            for old, new in zip(tops, others, strict=True):
                old[rows[better]] = new[best[better]]
        if np.isnan(tops.value).any():
            raise ValueError(
                "The search over the coefficients did not settle. Check the units of any value "
                "that is tested, and the moderators for a study that lies far from all others."
            )
        return tops

    def unrestricted(self, psi: Array) -> Tops:
        """Maximise over all coefficients, from the least-squares fit to rough effects."""
        p = self.design.shape[1]
        basis = np.broadcast_to(np.eye(p), (len(psi), p, p))
        weights = 1 / (self.observations.rough_effects()[1] + psi[:, None])
        start = self._fit_anchors(np.zeros((len(psi), p)), basis, psi, weights[:, None])
        return self.maximise(start[:, 0], basis, psi)

    def _fit_anchors(self, base: Array, basis: Array, psi: Array, weights: Array) -> Array:
        """Move from each base to the least-squares fits to the studies' own maxima, roughly."""
        sides, p = self.observations.sides, self.design.shape[1]
        # A study with a zero cell pushes its mean outwards until its weight in b begins to fall.
        anchors = self.observations.rough_effects()[0] + sides * np.log1p(psi)[:, None]
        roots = np.sqrt(weights)[..., None]
        gaps = (anchors - base[:, :p] @ self.design.T)[:, None, :, None]
        moves = np.linalg.pinv(roots * (self.design @ basis[:, :p])[:, None]) @ (roots * gaps)
        return base[:, None] + (basis[:, None] @ moves)[..., 0]

    def _other_starts(self, base: Array, basis: Array, psi: Array) -> Array:
        """Give starts that each fit a few studies exactly, as the maxima of b nearly do."""
        return self._fit_anchors(base, basis, psi, self._subsets(basis.shape[2])[None])

    @functools.cached_property
    def _order(self) -> np.ndarray:
        """An order of the studies that does not depend on the one in which they were given."""
        rough, variance = self.observations.rough_effects()
        return np.lexsort((np.vecdot(self.design, self.design).round(6), variance, rough))

    def _subsets(self, size: int) -> Array:
        """Give rows of weights that each choose some studies: in all ways, or in a few.

        Other maxima keep studies at one edge of the design, and send the rest far outwards. So most
        choices are neighbours at different edges, and the others are a fixed sample.
        """
        rows, most = self.design[self._order], _STARTS[size > 1]
        if math.comb(len(rows), size) <= most:
            chosen = list(itertools.combinations(range(len(rows)), size))
        else:
            distinct = np.sort(np.unique(rows, axis=0, return_index=True)[1])
            gaps, chosen = np.linalg.norm(rows[distinct] - rows.mean(axis=0), axis=1), []
            for turn in range(min(rows.shape[1], _MOST_EDGES)):
                distances = np.linalg.norm(rows[distinct] - rows[distinct[gaps.argmax()]], axis=1)
                nearest = distinct[np.argsort(distances, kind="stable")][: size + 2]
                ways = itertools.combinations(nearest.tolist(), size)
                chosen += itertools.islice(ways, (most - 2) // min(rows.shape[1], _MOST_EDGES))
                gaps = np.minimum(gaps, distances) if turn else distances
            chosen, random = list(dict.fromkeys(chosen)), np.random.default_rng(0)
            chosen += [
                tuple(random.choice(len(rows), size, False)) for _ in range(most - len(chosen))
            ]
        weights = np.full((len(chosen), len(rows)), _UNCHOSEN)
        np.put_along_axis(weights, self._order[np.array(chosen)], 1.0, axis=1)
        return weights
