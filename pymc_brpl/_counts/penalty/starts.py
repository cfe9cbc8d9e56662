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
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_brpl._common.types import Array
from pymc_brpl._counts.likelihood.marginal import Marginal
from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._counts.penalty import firth
from pymc_brpl._numerics import newton

_MOST_STUDIES = 30  # from which sets are formed
_MOST_SETS = 3_000  # that are ranked by a bound on their maxima
_MAXIMISED_SETS = 32  # the best of those, for each free coefficient
_MOST_STARTS = 3
_SAME_START_DISTANCE = 0.15  # starts whose leverages differ by less in total share a maximum
_MAX_START_DEFICIT = 1.0  # a start more than this times c below a known maximum is dropped
_BOUND_MARGIN = 1.0  # times c, for the errors of the table and of the rough climbs
_SINGULAR_LOG_VOLUME = -30.0  # a set's log|Xₛ|² this far below the largest counts as singular
_ROUGH_TOLERANCE = newton.Tolerance(decrement=4e-3, noise=1e-3, steps=45)
# Beside the bend in a log weight, ℓ's slope of about 1/τ gives a decrement of only that size,
# however far away the maximum is. So above this τ, the tolerance falls in proportion.
_LARGE_TAU = 50.0
_KNOT_STEP, _KNOTS = 0.35, 10  # in the inverse sinh of a study's z-score, on each side of 0
_FAR = 1e20  # an effect beyond every knot
_CHUNK_SIZE = 400_000  # studies times sets times points

Quadrature = Callable[[Array, Array], Marginal]  # as `Observations.marginal`


def anchors(observations: Observations, psi: Array) -> Array:
    """Give the mean that each study would choose by itself, roughly, in a row for each ψ.

    A study with a zero cell pushes its mean outwards until its weight in b begins to fall.
    """
    return observations.rough_effects()[0] + observations.sides * np.log1p(psi)[:, None]


class _Table:
    """Each study's log P at each ψ, as quadratics about a few knots."""

    def __init__(self, observations: Observations, marginal: Quadrature, psi: Array) -> None:
        distinct, self._row = np.unique(psi, return_inverse=True)
        self._centre, variances = observations.rough_effects()
        scale = np.sqrt(variances + distinct[:, None])
        z = np.sinh(_KNOT_STEP * np.arange(-_KNOTS, _KNOTS + 1))
        knots = scale[:, None] * z[:, None]
        means = (self._centre + knots).reshape(-1, len(variances))
        self._known = [part.ravel() for part in (knots, *marginal(means, distinct.repeat(len(z))))]
        self._per_scale = (1 / scale).astype(np.float32)
        # A study with a zero cell has reached its bound at the last knot on that side.
        self._least = np.where(observations.sides < 0, knots[:, 0], -np.inf)
        self._most = np.where(observations.sides > 0, knots[:, -1], np.inf)

    def marginal(self, mean: Array, rows: np.ndarray) -> Marginal:
        """Read the table, where `rows` are positions in the ψ that it was made for."""
        rows = self._row[rows]
        studies = mean.shape[1]
        gap = np.maximum(mean - self._centre, self._least.take(rows, axis=0))
        np.minimum(gap, self._most.take(rows, axis=0), out=gap)
        # Single precision is enough to choose a knot, and much faster.
        z = gap.clip(-_FAR, _FAR).astype(np.float32) * self._per_scale.take(rows, axis=0)
        place = np.rint(np.arcsinh(z) / _KNOT_STEP).clip(-_KNOTS, _KNOTS).astype(int) * studies
        place += np.arange(studies)
        place += (rows[:, None] * (2 * _KNOTS + 1) + _KNOTS) * studies
        knot, value, score, curvature = (part.take(place) for part in self._known)
        gap -= knot
        slope = score + curvature * gap
        value += gap * (score + slope) / 2
        return Marginal(value, slope, curvature)


class _Candidates(NamedTuple):
    """A known maximum and then the sets' maxima, in a row for each search."""

    points: Array
    deficits: Array  # of ℓ + b, beyond the allowance for a rough start. Unused places have inf
    leverages: Array

    def best(self, rows: np.ndarray, scores: Array, allowed: Array) -> tuple[np.ndarray, Array]:
        """Choose the best points that are unlike each other and the known one, for some searches.

        Give each one's position in `rows`, and the points.
        """
        scores = np.where(self.deficits[rows] <= allowed[:, None], scores, -np.inf)
        going = np.arange(len(rows))
        best = np.zeros(len(rows), dtype=int)
        owners, starts = [], []
        for _ in range(_MOST_STARTS):
            which, at = np.nonzero(scores[going] > -np.inf)
            each = rows[going[which]]
            distances = np.abs(self.leverages[each, at] - self.leverages[each, best[which]])
            is_same = distances.sum(axis=1) < _SAME_START_DISTANCE
            scores[going[which[is_same]], at[is_same]] = -np.inf
            going = going[np.unique(which[~is_same])]
            best = scores[going].argmax(axis=1)
            owners.append(going)
            starts.append(self.points[rows[going], best])
        return np.concatenate(owners), np.concatenate(starts)


@dataclass(frozen=True, eq=False)
class Starts:
    """The search for starts. `without_b` gives the height from the studies' log P."""

    observations: Observations
    design: Array
    share: float
    marginal: Quadrature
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

    def highest(self, known: Array, basis: Array, psi: Array) -> tuple[np.ndarray, Array]:
        """Give the few starts that are worth a climb, after the known maximum that each rivals."""
        found = []
        for part in self._chunks(np.argsort(psi, kind="stable"), basis.shape[2]):
            none = np.zeros(len(part))
            candidates = self._candidates(known[part], basis[part], psi[part], none)
            which, starts = candidates.best(np.arange(len(part)), -candidates.deficits, none)
            found.append((part[which], starts))
        owners, starts = map(np.concatenate, zip(*found, strict=True))
        return owners, starts

    def farthest(
        self, known: Array, psi: Array, directions: Array, allowed: Array
    ) -> tuple[np.ndarray, Array]:
        """Give instead the farthest starts in some directions, of those that lose `allowed`.

        All coefficients are free, so equal values of ψ have the same known maximum.
        """
        p = known.shape[1]
        distinct, first, group = np.unique(psi, return_index=True, return_inverse=True)
        most = np.zeros(len(first))
        np.maximum.at(most, group, allowed)
        found = []
        for part in self._chunks(np.arange(len(first)), p):
            basis = np.broadcast_to(np.eye(p), (len(part), p, p))
            candidates = self._candidates(known[first[part]], basis, distinct[part], most[part])
            for rows in self._chunks(np.flatnonzero(np.isin(group, part)), p):
                at = group[rows] - part[0]
                scores = np.vecdot(candidates.points[at], directions[rows, None])
                which, starts = candidates.best(at, scores, allowed[rows])
                found.append((rows[which], starts))
        owners, starts = map(np.concatenate, zip(*found, strict=True))
        return owners, starts

    def _chunks(self, rows: np.ndarray, free: int) -> Iterator[np.ndarray]:
        climbs = max(len(self._pool), _MAXIMISED_SETS * free)
        step = max(1, _CHUNK_SIZE // (climbs * len(self.design) + self._sets[0].size))
        return (rows[i : i + step] for i in range(0, len(rows), step))

    def _candidates(self, known: Array, basis: Array, psi: Array, allowed: Array) -> _Candidates:
        """Maximise the sets that may lead to a maximum at most `allowed` below the known one."""
        table = _Table(self.observations, self.marginal, psi)
        sets = self._sets[0]
        top, leverage = self._assessed(table, known, np.arange(len(psi)), psi)
        if len(sets) > 2 * len(self._pool):
            each, tried, start = self._promising(table, known, basis, psi, top - allowed)
        else:
            each, tried = np.indices((len(psi), len(sets))).reshape(2, -1)
            start = known[each]
        places = 1 + np.arange(len(each)) - np.searchsorted(each, each)
        width = places.max(initial=0) + 1
        points, leverages = known[:, None].repeat(width, 1), leverage[:, None].repeat(width, 1)
        deficits = np.full((len(psi), width), np.inf)
        if len(each):
            members = self._pool[sets[tried]]
            if basis.shape[1:] == (sets.shape[1],) * 2:
                start = self._free_starts(table, members, each, start, psi)
            ends = self._maxima(table, members, each, start, basis, psi).point
            points[each, places] = ends
            values, leverages[each, places] = self._assessed(table, ends, each, psi)
            with np.errstate(invalid="ignore"):
                deficits[each, places] = top[each] - values - _MAX_START_DEFICIT * self.share
        return _Candidates(points, deficits, leverages)

    def _promising(
        self, table: _Table, known: Array, basis: Array, psi: Array, floor: Array
    ) -> tuple[np.ndarray, np.ndarray, Array]:
        """Choose sets by bounds on their maxima, from those of each study taken p times.

        Give each chosen set's search and number, and the point at which it has its lower bound.

        The upper bound favours sets that span the design, and the lower bound those that lie along
        ℓ's own maximum. So the two orders take turns. The largest of N terms is at least 1/N of
        their sum, so a set cannot lead above `floor` if its upper bound is c log N below that.
        """
        family, _, offset = self.observations
        sets, volumes = self._sets
        pool = self._pool
        studies, p = self.design.shape
        each = np.arange(len(psi)).repeat(len(pool))
        alone = np.tile(pool, len(psi))[:, None].repeat(p, axis=1)
        tops = self._maxima(table, alone, each, known[each], basis, psi)
        heights = self._height(table, alone, tops.point, each, psi).value.reshape(len(psi), -1)
        points = tops.point.reshape(*heights.shape, -1)
        upper = heights[:, sets].mean(axis=2) + self.share * volumes
        is_unsettled = np.isnan(tops.value).reshape(heights.shape)[:, sets].any(axis=2)
        slack = self.share * (math.log(math.comb(studies, p)) + _BOUND_MARGIN)
        is_tried = ~(upper < floor[:, None] - slack) | is_unsettled
        eta = points[..., :p].reshape(-1, p) @ self.design[pool].T + offset[pool]
        log_w = firth.LogWeights.at(family.take(pool), eta, psi[each]).value
        log_w = self.share * log_w.reshape(len(psi), len(pool), -1)
        log_w += (heights / p - log_w.diagonal(0, 1, 2))[..., None]
        most = _MAXIMISED_SETS * basis.shape[2]
        (rows,) = np.nonzero(is_tried.sum(axis=1) > most)
        if len(sets) > most + len(pool) and len(rows):
            some = log_w[rows]
            lower = np.max([some[:, at[:, None], sets].sum(axis=2) for at in sets.T], axis=0)
            ranks = np.argsort(-np.array([upper[rows], lower + self.share * volumes])).argsort()
            order = np.argsort(ranks.min(axis=0), axis=1, kind="stable")
            is_tried[rows[:, None], order[:, most:]] = False
        each, tried = np.nonzero(is_tried)
        members = sets[tried]
        best = log_w[each[:, None, None], members[..., None], members[:, None]].sum(2).argmax(1)
        return each, tried, points[each, sets[tried, best]]

    def _free_starts(
        self, table: _Table, sets: np.ndarray, each: np.ndarray, start: Array, psi: Array
    ) -> Array:
        """Replace starts by the points that put each set's studies at their anchors, if higher.

        At a large ψ, a climb to such a corner would have to follow a narrow ridge.
        """
        targets = anchors(self.observations, psi)[each[:, None], sets]
        corners = np.linalg.solve(self.design[sets], targets[..., None])[..., 0]
        old, new = (self._height(table, sets, at, each, psi).value for at in (start, corners))
        return np.where((new > old)[:, None], corners, start)

    def _height(
        self, table: _Table, sets: np.ndarray, points: Array, each: np.ndarray, psi: Array
    ) -> newton.Height:
        """Give ℓ + c Σ log w over a set at each point. `each` holds their positions in `psi`."""
        family, _, offset = self.observations
        p = sets.shape[1]
        mean = points[:, :p] @ self.design.T
        found = self.without_b(points, table.marginal(mean, each))
        eta = np.take_along_axis(mean, sets, axis=1) + offset[sets]
        log_w = firth.LogWeights.at(family.take(sets), eta, psi[each])
        design = self.design.take(sets, axis=0)
        found.value[:] += self.share * np.einsum("ij->i", log_w.value)
        found.gradient[:, :p] += self.share * np.einsum("ij,ijk->ik", log_w.slope, design)
        found.hessian[:, :p, :p] += self.share * (design.mT * log_w.bend[:, None]) @ design
        return found

    def _maxima(
        self,
        table: _Table,
        sets: np.ndarray,
        each: np.ndarray,
        start: Array,
        basis: Array,
        psi: Array,
    ) -> newton.Tops:
        """Maximise `_height` for each set, in the search to which `each` assigns it."""

        def height(points: Array, rows: np.ndarray) -> newton.Height:
            found = self._height(table, sets[rows], points, each[rows], psi)
            return found._replace(weights=np.empty((len(rows), 0)))

        excess = np.maximum(np.sqrt(psi[each]) / _LARGE_TAU, 1)
        tolerance = _ROUGH_TOLERANCE._replace(decrement=_ROUGH_TOLERANCE.decrement / excess)
        return newton.climb(height, start, basis[each], psi[each], tolerance)

    def _assessed(
        self, table: _Table, points: Array, each: np.ndarray, psi: Array
    ) -> tuple[Array, Array]:
        """Give ℓ + b and the studies' leverages, at points that `each` assigns to values of ψ."""
        family, _, offset = self.observations
        mean = points[:, : self.design.shape[1]] @ self.design.T
        log_w = firth.LogWeights.at(family, mean + offset, psi[each])
        b, rows = firth.whitened(self.design, log_w.value)
        values = self.without_b(points, table.marginal(mean, each)).value + self.share * b
        return np.fmax(values, -np.inf), np.einsum("ijk,ijk->ij", rows, rows)
