"""ℓ + b at given values of ψ, and its global maximum over the coefficients that are free.

The coefficients are γ, in a design with orthogonal columns, so that a raw year costs no accuracy.
A point may have one coordinate more than γ: a standard normal variable, for a new study's effect.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_brpl._common.types import Array, Mask, Penalty
from pymc_brpl._counts.likelihood.fixed_nodes import FixedNodes
from pymc_brpl._counts.likelihood.marginal import Marginal
from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._counts.penalty.expectations import Information
from pymc_brpl._counts.penalty.firth import SHARES, LogDeterminant, LogWeights, gram, whitened
from pymc_brpl._counts.penalty.starts import Starts, anchors
from pymc_brpl._numerics import newton
from pymc_brpl._numerics.newton import Height, Tops
from pymc_brpl._studies.studies import Studies

_DECREMENT_TOLERANCE = 1e-7  # of the squared Newton decrement
_ERROR_PER_STUDY = 1e-7  # of the objective, from the quadrature
_MAX_STEPS = 200
# More starts are tried where a bound on b's convexity is this many times ℓ's concavity. The bound
# is loose, and second maxima in sparse reviews need about ten times as much.
MULTISTART_THRESHOLD = 2.0
_MAX_SHARE_OF_CURVATURE = 0.25  # if b can have no more than this, the threshold is not reached
_SPARSE_SHARE = 0.5  # of the studies that have a zero cell
_BATCH_SIZE = 200_000  # studies times points times coefficients
UNSETTLED = (
    "The search over the coefficients did not settle. Check the units of any value that is tested, "
    "and the moderators for a study that lies far from all others."
)


@dataclass(frozen=True, eq=False)
class Surface:
    """The informative studies, with beta = transform @ gamma."""

    observations: Observations
    design: Array
    transform: Array
    penalty: Penalty
    normal: tuple[Array, Array] | None = None  # priors, by which rows @ γ ~ Normal(targets, 1)
    aliases: Array | None = None  # changes in beta that move no mean, if the design has any

    @classmethod
    def of(cls, observations: Observations, design: Array, penalty: Penalty) -> Surface:
        """Standardise a design of full rank."""
        length = np.linalg.norm(design, axis=0)
        transform = np.linalg.inv(np.linalg.qr(design / length, mode="r")) / length[:, None]
        transform *= np.sqrt(len(design))
        # Equal rows stay exactly equal this way, as those of a category must.
        return cls(observations, (design[..., None] * transform).sum(axis=1), transform, penalty)

    @classmethod
    def of_studies(cls, studies: Studies, penalty: Penalty) -> Surface:
        """Standardise studies. The coefficient of a redundant column stays at 0."""
        assert studies.counts is not None
        used = studies.is_informative
        observations = Observations.of(studies.counts.take(used))
        surface = cls.of(observations, studies.independent_columns[used], penalty)
        if not studies.redundant:
            return surface
        places = np.delete(np.eye(len(studies.coefficients)), studies.redundant, axis=1)
        return replace(surface, transform=places @ surface.transform, aliases=studies.aliases())

    @property
    def error(self) -> float:
        """The typical error of a height."""
        return _ERROR_PER_STUDY * len(self.design)

    def information(self, gamma: Array, psi: Array) -> Information:
        """Take the expectations at several points."""
        family, _, offset = self.observations
        return Information.at(family, self.design, gamma @ self.design.T + offset, psi)

    def log_determinant(self, gamma: Array, psi: Array) -> LogDeterminant:
        """Give b over c, at several points."""
        family, _, offset = self.observations
        return LogDeterminant.at(family, self.design, gamma @ self.design.T + offset, psi)

    @functools.cached_property
    def marginal(self) -> Callable[[Array, Array], Marginal]:
        """The quadrature. Where zero cells abound, the search dwells on large values of ψ."""
        if np.abs(self.observations.sides).mean() < _SPARSE_SHARE:
            return self.observations.marginal
        return FixedNodes.of(self.observations).marginal

    def height(self, points: Array, psi: Array) -> Height:
        """Evaluate at several points."""
        step = max(1, _BATCH_SIZE // self.design.size)
        cuts = range(0, len(psi), step)
        parts = [self._height(points[i : i + step], psi[i : i + step]) for i in cuts]
        return (
            parts[0] if len(parts) == 1 else Height(*map(np.concatenate, zip(*parts, strict=True)))
        )

    def _height(self, points: Array, psi: Array) -> Height:
        p = self.design.shape[1]
        share = SHARES[self.penalty]
        gamma = points[:, :p]
        found = self._without_b(points, self.marginal(gamma @ self.design.T, psi))
        if share:
            b = self.log_determinant(gamma, psi)
            found.value[:] += share * b.value
            found.gradient[:, :p] += share * b.gradient
            found.hessian[:, :p, :p] += share * b.hessian
        return found

    def _without_b(self, points: Array, marginal: Marginal) -> Height:
        """Sum the studies' log-likelihoods, and add the Normal densities."""
        design = self.design
        gamma, extra = points[:, : design.shape[1]], points[:, design.shape[1] :]
        value = marginal.value.sum(axis=1)
        gradient = marginal.score @ design
        hessian = gram(design, marginal.curvature)
        if self.normal is not None:
            rows, targets = self.normal
            gaps = targets - gamma @ rows.T
            value -= np.vecdot(gaps, gaps) / 2
            gradient += gaps @ rows
            hessian -= rows.T @ rows
        if extra.size:
            value -= extra[:, 0] ** 2 / 2
            gradient = np.hstack([gradient, -extra])
            hessian = np.pad(hessian, ((0, 0), (0, 1), (0, 1)))
            hessian[:, -1, -1] = -1
        return Height(value, gradient, hessian, -marginal.curvature)

    def climb(self, start: Array, basis: Array, psi: Array) -> Tops:
        """Climb from each start along the columns of its basis."""
        tolerance = newton.Tolerance(_DECREMENT_TOLERANCE, self.error, _MAX_STEPS)
        return newton.climb(
            lambda points, rows: self.height(points, psi[rows]), start, basis, psi, tolerance
        )

    def may_have_rivals(self, tops: Tops, basis: Array, psi: Array) -> Mask:
        """Mark the maxima near which b's convexity may outweigh ℓ's concavity.

        At another maximum, b can gain at most its distance from its upper bound, so ℓ must lose
        less than that. Within that region, a study adds to the curvature of b at most c times its
        leverage times the share of 1/I in 1/w.
        """
        studies, p = self.design.shape
        share = SHARES[self.penalty]
        if not share or not basis.shape[2]:
            return np.zeros(len(psi), dtype=bool)
        family, _, offset = self.observations
        log_w = LogWeights.at(family, tops.point[:, :p] @ self.design.T + offset, psi)
        b, rows = whitened(self.design, log_w.value)
        free = self.design @ basis[:, :p]
        information = (free.mT * tops.weights[:, None]) @ free + basis[:, p:].mT @ basis[:, p:]
        curvatures, axes = np.linalg.eigh(information)
        with np.errstate(all="ignore"):
            variances = np.vecdot((free @ axes) ** 2, 1 / np.abs(curvatures)[:, None])
            lack = share * (p * np.log(studies / psi) - b).clip(0)
            distance = 2 * np.sqrt(2 * lack[:, None] * variances)
            exposure = np.fmin(log_w.sampling_share * np.exp(distance), 1)
            leverage = np.maximum(
                np.vecdot(rows, rows), np.vecdot(self.design, self.design) / studies
            )
            return ~(share * np.vecdot(leverage * exposure, variances) < MULTISTART_THRESHOLD)

    def may_have_peaks(self, gamma: Array, root: Array, psi: Array) -> Mask:
        """Mark the unrestricted maxima beside which there may be other local ones."""
        # b's curvature in a mean effect is at most c p. Far more than that must come from ℓ.
        variances = np.sum((self.design @ root) ** 2, axis=2).max(axis=1)
        found = SHARES[self.penalty] * gamma.shape[1] * variances > _MAX_SHARE_OF_CURVATURE
        if len(rows := np.flatnonzero(found)):
            basis = self.free(len(rows))
            known = self.climb(gamma[rows], basis, psi[rows])
            found[rows] = self.may_have_rivals(known, basis, psi[rows])
        return found

    def maximise(self, start: Array, basis: Array, psi: Array) -> Tops:
        """Climb, and where b could make other maxima, climb from other starts too."""
        return self.with_rivals(self.climb(start, basis, psi), basis, psi)

    def with_rivals(self, tops: Tops, basis: Array, psi: Array) -> Tops:
        """Replace local maxima by any higher ones."""
        return _highest(tops, *self._rivals(tops, basis, psi))

    def _rivals(self, tops: Tops, basis: Array, psi: Array) -> tuple[np.ndarray, Tops]:
        """Climb from other starts where need be. Give each climb's row, and its end."""
        (rows,) = np.nonzero(self.may_have_rivals(tops, basis, psi) | np.isnan(tops.value))
        if len(rows):
            which, starts = self._starts.highest(tops.point[rows], basis[rows], psi[rows])
            if len(rows := rows[which]):
                return rows, self.climb(starts, basis[rows], psi[rows])
        return rows, tops.take(rows)

    def outermost(self, highest: Tops, psi: Array, directions: Array, floor: Array) -> Tops:
        """Give the local maximum above `floor` that lies farthest in each direction.

        `highest` holds the global maxima, whose weights need not be known.
        """
        p = self.design.shape[1]
        tops = highest.take(np.arange(len(psi)))
        # The maxima do not depend on the direction, so they are sought once for each ψ.
        _, first, group = np.unique(psi, return_index=True, return_inverse=True)
        first = first[self.may_have_peaks(tops.point[first], tops.root[first], psi[first])]
        (rows,) = np.nonzero(np.isin(group, group[first]))
        if not len(rows):
            return tops
        allowed = tops.value[rows] - floor[rows]
        which, starts = self._starts.farthest(
            tops.point[rows], psi[rows], directions[rows], allowed
        )
        if len(each := rows[which]):
            distinct, same = np.unique(np.c_[starts, psi[each]], axis=0, return_inverse=True)
            others = self.climb(distinct[:, :p], self.free(len(distinct)), distinct[:, p])
            others = others.take(same.ravel())
            gain = np.vecdot(others.point - tops.point[each], directions[each])
            _keep_best(tops, each, others, np.where(others.value > floor[each], gain, 0), 0.0)
        return tops

    def free(self, count: int) -> Array:
        """Give bases that leave every coefficient free."""
        p = self.design.shape[1]
        return np.broadcast_to(np.eye(p), (count, p, p))

    def unrestricted(self, psi: Array) -> Tops:
        """Maximise over all coefficients."""
        return self.local_maxima(psi)[0]

    def local_maxima(self, psi: Array) -> tuple[Tops, np.ndarray, Tops]:
        """Give the highest maxima; then the row of every maximum that was met, and those maxima.

        The first climb starts from the least-squares fit to rough effects.
        """
        variances = self.observations.rough_effects()[1]
        roots = (variances + psi[:, None])[..., None] ** -0.5
        start = np.linalg.pinv(roots * self.design) @ (
            roots * anchors(self.observations, psi)[..., None]
        )
        tops = self.climb(start[..., 0], self.free(len(psi)), psi)
        each, others = self._rivals(tops, self.free(len(psi)), psi)
        every = Tops(*map(np.concatenate, zip(tops, others, strict=True)))
        return _highest(tops, each, others), np.append(np.arange(len(psi)), each), every

    @functools.cached_property
    def _starts(self) -> Starts:
        return Starts(
            self.observations, self.design, SHARES[self.penalty], self.marginal, self._without_b
        )


def null_space(directions: Array) -> Array:
    """Give orthonormal columns along which each stack of equations keeps its values."""
    return np.linalg.qr(directions.mT, mode="complete").Q[..., directions.shape[1] :]


def _highest(tops: Tops, rows: np.ndarray, others: Tops) -> Tops:
    """Replace maxima by any higher ones. `rows` is as in `_keep_best`."""
    if len(rows):
        floor = np.fmax(tops.value[rows], -np.inf) + _DECREMENT_TOLERANCE
        _keep_best(tops, rows, others, others.value, floor)
    if np.isnan(tops.value).any():
        raise ValueError(UNSETTLED)
    return tops


def _keep_best(
    tops: Tops, rows: np.ndarray, others: Tops, score: Array, least: Array | float
) -> None:
    """Replace maxima by the others with the best score, if it is above `least`.

    `rows` says which maximum each of the others competes with.
    """
    order = np.argsort(-score, kind="stable")  # NaN comes last
    rows, first = np.unique(rows[order], return_index=True)
    best = order[first]
    is_better = (score > least)[best]
    for old, new in zip(tops, others.take(best), strict=True):
        old[rows[is_better]] = new[is_better]
