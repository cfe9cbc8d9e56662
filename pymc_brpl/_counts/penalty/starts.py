"""Where to look for other maxima of ℓ + b.

By the Cauchy–Binet formula, |X'WX| is a sum over the sets of p studies, of |Xₛ|² times the product
of their weights. With one term in place of the sum, ℓ + b is concave. So each set has one maximum,
and a maximum of ℓ + b lies near that of the set whose term is largest there. The sets' maxima are
found roughly, with ℓ read from a table, and the highest of them are the starts.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_brpl._checks import Array, Mask
from pymc_brpl._counts.likelihood.marginal import Marginal
from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._counts.penalty import firth, newton

_MOST_STUDIES = 30  # from which sets are formed
_MOST_SETS = 3_000  # that are ranked by a bound on their maxima
_MAXIMISED_SETS = 32  # the best of those, for each free coefficient
_MOST_STARTS = 3
_SAME_START_DISTANCE = 0.15  # starts whose leverages differ by less in total share a maximum
_MAX_START_DEFICIT = 1.0  # a start more than this times c below a known maximum is dropped
_SINGULAR_LOG_VOLUME = -30.0  # a set's log|Xₛ|² this far below the largest counts as singular
_ROUGH_TOLERANCE = newton.Tolerance(decrement=4e-3, noise=1e-3, steps=45)
# Beside the bend in a log weight, ℓ's slope of about 1/τ gives a decrement of only that size,
# however far away the maximum is. So above this τ, the tolerance falls in proportion.
_LARGE_TAU = 50.0
_KNOT_STEP, _KNOTS = 0.35, 10  # in the inverse sinh of a study's z-score, on each side of 0
_CHUNK_SIZE = 400_000  # studies times sets times points


class _Table:
    """Each study's log P at each ψ, as quadratics about a few knots."""

    def __init__(self, observations: Observations, psi: Array) -> None:
        distinct, self._row = np.unique(psi, return_inverse=True)
        self._centre, variances = observations.rough_effects()
        self._scale = np.sqrt(variances + distinct[:, None])
        self._sides = observations.sides
        self._z = np.sinh(_KNOT_STEP * np.arange(-_KNOTS, _KNOTS + 1))
        means = self._centre + self._scale[:, None] * self._z[:, None]
        psi = distinct.repeat(len(self._z))
        self._known = observations.marginal(means.reshape(len(psi), -1), psi)

    def marginal(self, mean: Array, rows: np.ndarray) -> Marginal:
        """Read the table, where `rows` are positions in the ψ that it was made for."""
        rows = self._row[rows]
        scale = self._scale[rows]
        z = (mean - self._centre) / scale
        # A study with a zero cell has reached its bound at the last knot on that side.
        z = np.where(z * self._sides > self._z[-1], self._z[-1] * self._sides, z)
        knot = np.rint(np.arcsinh(z) / _KNOT_STEP).clip(-_KNOTS, _KNOTS).astype(int) + _KNOTS
        place = (rows[:, None] * len(self._z) + knot) * z.shape[1] + np.arange(z.shape[1])
        value, score, curvature = (part.take(place) for part in self._known)
        gap = (z - self._z[knot]) * scale
        change = curvature * gap
        return Marginal(value + gap * (score + change / 2), score + change, curvature)


@dataclass(frozen=True, eq=False)
class Starts:
    """The search for starts. `without_b` gives the height from the studies' log P."""

    observations: Observations
    design: Array
    share: float
    without_b: Callable[[Array, Marginal], newton.Height]

    @functools.cached_property
    def _pool(self) -> np.ndarray:
        """The studies from which sets are formed: all, or those at the edges of the design."""
        studies, p = self.design.shape
        rough, variance = self.observations.rough_effects()
        # This order does not depend on the one in which the studies were given.
        left = np.lexsort((np.vecdot(self.design, self.design).round(6), variance, rough))
        size = min(studies, max(_MOST_STUDIES, p))
        while math.comb(size, p) > _MOST_SETS:
            size -= 1
        pool: list[int] = []
        while len(pool) < size:
            rows = self.design[left] / variance[left, None] ** 0.1  # the variance breaks ties
            chosen = linalg.qr(rows.T, mode="r", pivoting=True)[1][:p]
            pool += left[chosen].tolist()
            left = np.delete(left, chosen)
        return np.array(pool[:size])

    @functools.cached_property
    def _sets(self) -> tuple[np.ndarray, Array]:
        """Rows of positions in the pool, and the logarithm of each set's |Xₛ|²."""
        sets = np.array(list(itertools.combinations(range(len(self._pool)), self.design.shape[1])))
        volumes = 2 * np.linalg.slogdet(self.design[self._pool[sets]]).logabsdet
        spanning = volumes > volumes.max() + _SINGULAR_LOG_VOLUME
        return sets[spanning], volumes[spanning]

    def find(self, known: Array, basis: Array, psi: Array, *outwards: Array) -> tuple[Array, Mask]:
        """Give a few starts for each known maximum, and mark those that are worth a climb.

        They are the highest starts. If `outwards` holds directions and losses, they are instead the
        farthest in those directions, among the starts that lose no more than that.
        """
        climbs = max(len(self._pool), _MAXIMISED_SETS * basis.shape[2])
        step = max(1, _CHUNK_SIZE // (climbs * len(self.design) + self._sets[0].size))
        found = [
            self._find(*(array[i : i + step] for array in (known, basis, psi, *outwards)))
            for i in range(0, len(psi), step)
        ]
        starts, is_hopeful = map(np.concatenate, zip(*found, strict=True))
        return starts, is_hopeful

    def _find(self, known: Array, basis: Array, psi: Array, *outwards: Array) -> tuple[Array, Mask]:
        table = _Table(self.observations, psi)
        sets = self._sets[0]
        most = _MAXIMISED_SETS * basis.shape[2]
        if len(sets) > most + len(self._pool):
            sets = sets[self._ranked(table, known, basis, psi)[:, :most]]
        points = self._maxima(table, self._pool[sets], known, basis, psi)[1]
        return self._best(table, np.concatenate([known[:, None], points], axis=1), psi, *outwards)

    def _ranked(self, table: _Table, known: Array, basis: Array, psi: Array) -> np.ndarray:
        """Order the sets by bounds on their maxima, from those of each study taken p times.

        The upper bound favours sets that span the design, and the lower bound those that lie along
        ℓ's own maximum. So the two orders take turns.
        """
        family, _, offset = self.observations
        sets, volumes = self._sets
        pool = self._pool
        p = self.design.shape[1]
        heights, points = self._maxima(table, pool[:, None].repeat(p, axis=1), known, basis, psi)
        eta = points[..., :p].reshape(-1, p) @ self.design[pool].T + offset[pool]
        log_w = firth.LogWeights.at(family.take(pool), eta, psi.repeat(len(pool))).value
        log_w = self.share * log_w.reshape(len(psi), len(pool), -1)
        log_w += (heights / p - log_w.diagonal(0, 1, 2))[..., None]
        upper = heights[:, sets].mean(axis=2)
        lower = np.max([log_w[:, at[:, None], sets].sum(axis=2) for at in sets.T], axis=0)
        ranks = np.argsort(-np.array([upper, lower]) - self.share * volumes).argsort()
        return np.argsort(ranks.min(axis=0), axis=1, kind="stable")

    def _maxima(
        self, table: _Table, sets: np.ndarray, start: Array, basis: Array, psi: Array
    ) -> tuple[Array, Array]:
        """Give the highest value of ℓ + c Σ log w over each set at each ψ, and where that is."""
        family, _, offset = self.observations
        count, p = sets.shape[-2:]
        sets = np.broadcast_to(sets, (len(psi), count, p)).reshape(-1, p)
        each = np.arange(len(psi)).repeat(count)

        def height(points: Array, rows: np.ndarray) -> newton.Height:
            mean = points[:, :p] @ self.design.T
            members = sets[rows]
            found = self.without_b(points, table.marginal(mean, each[rows]))
            eta = np.take_along_axis(mean, members, axis=1) + offset[members]
            log_w = firth.LogWeights.at(family.take(members), eta, psi[each[rows]])
            design = self.design[members]
            found.value[:] += self.share * log_w.value.sum(axis=1)
            found.gradient[:, :p] += self.share * np.einsum("ij,ijk->ik", log_w.slope, design)
            found.hessian[:, :p, :p] += self.share * (design.mT * log_w.bend[:, None]) @ design
            return found

        excess = np.maximum(np.sqrt(psi[each]) / _LARGE_TAU, 1)
        tolerance = _ROUGH_TOLERANCE._replace(decrement=_ROUGH_TOLERANCE.decrement / excess)
        points = newton.climb(height, start[each], basis[each], psi[each], tolerance).point
        values = height(points, np.arange(len(points))).value
        return values.reshape(-1, count), points.reshape(len(psi), count, -1)

    def _best(
        self, table: _Table, points: Array, psi: Array, *outwards: Array
    ) -> tuple[Array, Mask]:
        """Choose the best points that are unlike each other, and unlike the first at each ψ."""
        family, _, offset = self.observations
        count = points.shape[1]
        rows = np.arange(len(psi))
        flat = points.reshape(-1, points.shape[2])
        mean = flat[:, : self.design.shape[1]] @ self.design.T
        log_w = firth.LogWeights.at(family, mean + offset, psi.repeat(count))
        b, whitened = firth.whitened(self.design, log_w.value)
        values = self.without_b(flat, table.marginal(mean, rows.repeat(count))).value
        values = np.fmax(values + self.share * b, -np.inf).reshape(-1, count)
        leverages = np.vecdot(whitened, whitened).reshape(len(psi), count, -1)
        loss = values[:, :1] - values - _MAX_START_DEFICIT * self.share
        if outwards:
            directions, allowed = outwards
            values = np.vecdot(points, directions[:, None])
            loss -= allowed[:, None]
        values[~(loss <= 0)] = -np.inf
        best = np.zeros(len(psi), dtype=int)
        starts = []
        is_hopeful = []
        for _ in range(_MOST_STARTS):
            distances = np.abs(leverages - leverages[rows, best, None]).sum(axis=2)
            values[distances < _SAME_START_DISTANCE] = -np.inf
            best = values.argmax(axis=1)
            starts.append(points[rows, best])
            is_hopeful.append(values[rows, best] > -np.inf)
        return np.stack(starts, axis=1), np.stack(is_hopeful, axis=1)
