"""ℓ + b at given values of ψ, and its global maximum over the coefficients that are free.

The coefficients are γ, in a design with orthogonal columns, so that a raw year costs no accuracy.
A point may have one coordinate more than γ: a standard normal variable, for a new study's effect.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from pymc_brpl._checks import Array, Mask, Penalty
from pymc_brpl._counts.likelihood.marginal import Marginal
from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._counts.penalty import newton
from pymc_brpl._counts.penalty.expectations import Information
from pymc_brpl._counts.penalty.firth import SHARES, LogDeterminant
from pymc_brpl._counts.penalty.newton import Height, Tops
from pymc_brpl._counts.penalty.starts import Starts

_DECREMENT_TOLERANCE = 1e-7  # of the squared Newton decrement
_QUADRATURE_ERROR = 1e-7  # of the objective, for each study
_MAX_STEPS = 200
# More starts are tried where a bound on b's convexity is this many times ℓ's concavity. The bound
# is loose, and second maxima in sparse reviews need about ten times as much.
_MULTISTART_THRESHOLD = 2.0
_MAX_SHARE_OF_CURVATURE = 0.25  # if b can have no more than this, the threshold is not reached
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
        found = self._without_b(points, self.observations.marginal(gamma @ self.design.T, psi))
        if share:
            b = self.log_determinant(gamma, psi)
            found.value[:] += share * b.value
            found.gradient[:, :p] += share * b.gradient
            found.hessian[:, :p, :p] += share * b.hessian
        return found

    def _without_b(self, points: Array, marginal: Marginal) -> Height:
        """Sum the studies' log-likelihoods, and add the Normal densities."""
        design = self.design
        gamma, extra = np.hsplit(points, [design.shape[1]])
        value = marginal.value.sum(axis=1)
        gradient = marginal.score @ design
        hessian = (design.T * marginal.curvature[:, None]) @ design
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
        tolerance = newton.Tolerance(
            _DECREMENT_TOLERANCE, _QUADRATURE_ERROR * len(self.design), _MAX_STEPS
        )
        return newton.climb(
            lambda points, rows: self.height(points, psi[rows]), start, basis, psi, tolerance
        )

    def _may_have_rivals(self, tops: Tops, basis: Array, psi: Array) -> Mask:
        """Mark the maxima near which b's convexity may outweigh ℓ's concavity.

        At another maximum, b can gain at most its distance from its upper bound, so ℓ must lose
        less than that. Within that region, a study adds to the curvature of b at most c times its
        leverage times the share of 1/I in 1/w.
        """
        studies, p = self.design.shape
        share = SHARES[self.penalty]
        if not share or not basis.shape[2]:
            return np.zeros(len(psi), dtype=bool)
        b = self.log_determinant(tops.point[:, :p], psi)
        free = self.design @ basis[:, :p]
        information = (free.mT * tops.weights[:, None]) @ free + basis[:, p:].mT @ basis[:, p:]
        curvatures, axes = np.linalg.eigh(information)
        with np.errstate(all="ignore"):
            variances = np.vecdot((free @ axes) ** 2, 1 / np.abs(curvatures)[:, None])
            lack = share * (p * np.log(studies / psi) - b.value).clip(0)
            distance = 2 * np.sqrt(2 * lack[:, None] * variances)
            exposure = np.fmin(b.sampling_share * np.exp(distance), 1)
            leverage = np.maximum(b.leverage, np.vecdot(self.design, self.design) / studies)
            return ~(share * np.vecdot(leverage * exposure, variances) < _MULTISTART_THRESHOLD)

    def maximise(self, start: Array, basis: Array, psi: Array) -> Tops:
        """Climb, and where b could make other maxima, climb from other starts too."""
        return self.with_rivals(self.climb(start, basis, psi), basis, psi)

    def with_rivals(self, tops: Tops, basis: Array, psi: Array) -> Tops:
        """Replace local maxima by any higher ones."""
        (rows,) = np.nonzero(self._may_have_rivals(tops, basis, psi) | np.isnan(tops.value))
        if found := self._other_maxima(rows, tops.point, basis, psi):
            each, others = found
            floor = np.fmax(tops.value[each], -np.inf) + _DECREMENT_TOLERANCE
            _keep_best(tops, each, others, others.value, floor)
        if np.isnan(tops.value).any():
            raise ValueError(UNSETTLED)
        return tops

    def outermost(self, highest: Tops, psi: Array, directions: Array, floor: Array) -> Tops:
        """Give the local maximum above `floor` that lies farthest in each direction.

        `highest` holds the global maxima, whose weights need not be known.
        """
        p = self.design.shape[1]
        basis = np.broadcast_to(np.eye(p), (len(psi), p, p))
        tops = highest.take(np.arange(len(psi)))
        # b's curvature in a mean effect is at most c p. Far more than that must come from ℓ.
        variances = np.sum((self.design @ tops.root) ** 2, axis=2).max(axis=1)
        (rows,) = np.nonzero(SHARES[self.penalty] * p * variances > _MAX_SHARE_OF_CURVATURE)
        if len(rows):
            known = self.climb(tops.point[rows], basis[rows], psi[rows])
            rows = rows[self._may_have_rivals(known, basis[rows], psi[rows])]
        allowed = tops.value - floor
        if found := self._other_maxima(rows, tops.point, basis, psi, directions, allowed):
            each, others = found
            gain = np.vecdot(others.point - tops.point[each], directions[each])
            _keep_best(tops, each, others, gain * (others.value > floor[each]), 0.0)
        return tops

    def _other_maxima(
        self, rows: np.ndarray, known: Array, basis: Array, psi: Array, *outwards: Array
    ) -> tuple[np.ndarray, Tops] | None:
        """Climb from `Starts.find` for some rows. Give each climb's row and its end, if any."""
        if not len(rows):
            return None
        given = known, basis, psi, *outwards
        starts, is_hopeful = self._starts.find(*(array[rows] for array in given))
        each = rows[np.nonzero(is_hopeful)[0]]
        return (each, self.climb(starts[is_hopeful], basis[each], psi[each])) if len(each) else None

    def unrestricted(self, psi: Array) -> Tops:
        """Maximise over all coefficients, from the least-squares fit to rough effects."""
        p = self.design.shape[1]
        effects, variances = self.observations.rough_effects()
        # A study with a zero cell pushes its mean outwards until its weight in b begins to fall.
        anchors = effects + self.observations.sides * np.log1p(psi)[:, None]
        roots = (variances + psi[:, None])[..., None] ** -0.5
        start = np.linalg.pinv(roots * self.design) @ (roots * anchors[..., None])
        return self.maximise(start[..., 0], np.broadcast_to(np.eye(p), (len(psi), p, p)), psi)

    @functools.cached_property
    def _starts(self) -> Starts:
        return Starts(self.observations, self.design, SHARES[self.penalty], self._without_b)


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
