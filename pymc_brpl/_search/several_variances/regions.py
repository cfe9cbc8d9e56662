"""Bounded regions of the variance parameters: from coordinates to θ and back, with derivatives."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_brpl._algebra.stacks import semidefinite_factor
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._numerics.differences import gradient_and_hessian
from pymc_brpl._search.several_variances.charts import (
    COSINE_ROUNDING,
    Atlas,
    Chart,
    coordinates,
    unit_rows,
)

_JITTER = 1e-12  # relative; with it, a covariance that is singular but for rounding has a factor


@dataclass(frozen=True, eq=False)
class Regions:
    """Boxes of coordinates, each in its own chart. A fixed coordinate has equal bounds."""

    atlas: Atlas
    charts: Any  # a Chart whose arrays have a leading axis of charts
    # For each kind of spherical rows: its slots, its direct angles, and the charts that have it.
    spherical: list[tuple[np.ndarray, Mask, Mask]]
    chart: np.ndarray  # the index of each box's chart
    lower: Array
    upper: Array

    @classmethod
    def of(cls, atlas: Atlas, fixed: Array) -> Regions:
        """Make a region for each row of natural values, in which NaN leaves a parameter free."""
        # A correlation is undefined if one of its variances is 0.
        if not atlas.objective.has_priors:
            is_zero = (fixed == 0)[:, atlas.is_variance]
            undefined = ~atlas.is_variance & (is_zero[:, atlas.row] | is_zero[:, atlas.column])
            fixed = np.where(undefined, np.nan, fixed)
        keys = [tuple(np.flatnonzero(row).tolist()) for row in ~np.isnan(fixed)]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        each = [atlas.chart(key) for key in numbers]
        chart = np.array([numbers[k] for k in keys])
        stacked = map(np.array, list(zip(*each, strict=True))[:-1])
        charts = Chart._make([*stacked, ()])  # the last field is `spherical`
        spherical = []
        for kind in dict.fromkeys(rows for c in each for rows in c.spherical):
            has = np.array([kind in c.spherical for c in each])
            spherical.append((np.array(kind.slots), np.array(kind.direct), has))
        source = charts.source[chart]
        values = np.where(source >= 0, np.take_along_axis(fixed, source, 1), np.nan)
        whole = cls(atlas, charts, spherical, chart, charts.lower[chart], charts.upper[chart])
        return whole.holding(whole.coordinates(values))

    def take(self, rows: np.ndarray) -> Regions:
        """Select regions."""
        boxes = self.chart[rows], self.lower[rows], self.upper[rows]
        return Regions(self.atlas, self.charts, self.spherical, *boxes)

    def coordinates(self, natural: Array) -> Array:
        """Convert the values of the parameters that the coordinates fix, each by itself."""
        charts = self.charts
        chart = self.chart
        return coordinates(natural, self._unit, charts.is_angle[chart], charts.is_log[chart])

    def holding(self, x: Array) -> Regions:
        """Hold the coordinates that are not NaN, and with them those that they make redundant."""
        atlas = self.atlas
        is_angle = self.charts.is_angle[self.chart]
        if atlas.sets and not atlas.objective.has_priors:
            # Where a diagonal entry of L is fixed at 0, the later columns make its column
            # redundant.
            is_zero = ((x == 0) & ~self.charts.is_log[self.chart])[:, atlas.is_variance]
            tied = is_angle & ((x == 0) | (x == np.pi))
            no_pivot = is_zero | (tied @ (atlas.row[:, None] == np.arange(is_zero.shape[1])))
            redundant = ~atlas.is_variance & (no_pivot[:, atlas.column] | is_zero[:, atlas.row])
            x = np.where(redundant & np.isnan(x), is_angle * np.pi / 2, x)
        lower, upper = np.where(np.isnan(x), [self.lower, self.upper], x)
        return replace(self, lower=lower, upper=upper)

    @functools.cached_property
    def _unit(self) -> Array:
        return self.charts.unit[self.chart]

    @functools.cached_property
    def _spherical(self) -> list[tuple[np.ndarray, np.ndarray, Mask]]:
        """The regions that have each kind of spherical rows, with its slots and direct angles."""
        found = [
            (np.flatnonzero(has[self.chart]), slots, direct)
            for slots, direct, has in self.spherical
        ]
        return [each for each in found if len(each[0])]

    def _sizes(self, x: Array) -> Array:
        return self._unit * np.where(self.charts.is_log[self.chart], np.exp(x), np.sinh(x))

    def _matrix(self, entries: Array) -> Array:
        size = self.charts.to_own.shape[1]
        matrix = np.zeros((len(entries), size, size))
        matrix[:, self.atlas.row, self.atlas.column] = entries
        return matrix

    def _factors(self, x: Array) -> tuple[Array, Array]:
        """Give L, and a copy of L whose spherical rows have length 1."""
        sizes = self._sizes(x)
        factor = directions = self._matrix(sizes)
        if self._spherical:
            directions = factor.copy()
        for rows, slots, direct in self._spherical:
            effects = self.atlas.row[slots.diagonal()]
            cells = np.ix_(rows, effects, effects)
            directions[cells] = unit = unit_rows(x[rows][:, slots], direct)
            factor[cells] = sizes[rows][:, slots.diagonal(), None] * unit
        return factor, directions

    def point(self, x: Array) -> tuple[Array, Array]:
        """Give the natural values at each region's coordinates, and θ in the layout's basis."""
        atlas = self.atlas
        if not atlas.sets:
            return (theta := self._sizes(x) ** 2), theta.copy()
        factor, directions = self._factors(x)
        to_own = self.charts.to_own[self.chart]
        inner = self.charts.to_layout[self.chart] @ factor
        own = to_own @ factor
        variances = np.vecdot(own, own)
        if not variances.all():  # an effect with no variance keeps the direction of its angles
            own = np.where(variances[..., None] > 0, own, to_own @ directions)
        own /= np.maximum(np.sqrt(np.vecdot(own, own)), np.finfo(float).tiny)[..., None]
        cosines = (own @ own.mT)[:, atlas.row, atlas.column]
        cosines = np.where(np.abs(cosines) > 1 - COSINE_ROUNDING, np.sign(cosines), cosines)
        natural = np.where(atlas.is_variance, variances[:, atlas.row], cosines)
        return natural, (inner @ inner.mT)[:, atlas.row, atlas.column]

    def derivatives(self, x: Array, score: Array, hessian: Array) -> tuple[Array, Array, Array]:
        """Carry a gradient and a Hessian in θ over to the coordinates, and give the Jacobian."""
        row = self.atlas.row
        column = self.atlas.column
        sizes = self._sizes(x)
        # First to the entries of L.
        if self.atlas.sets:
            basis = self.charts.to_layout[self.chart]
            left, right = basis[..., row], (basis @ self._factors(x)[0])[..., column]
            jacobian = left[:, row] * right[:, column] + left[:, column] * right[:, row]
            in_lambda = self._matrix(score)
            curvature = left.mT @ (in_lambda + in_lambda.mT) @ left * (column == column[:, None])
        else:
            jacobian, curvature = (2 * each[:, None] * np.eye(len(row)) for each in (sizes, score))
        score = (score[:, None] @ jacobian)[:, 0]
        hessian = jacobian.mT @ hessian @ jacobian + curvature
        # Then to x.
        outer = jacobian
        slopes = np.where(self.charts.is_log[self.chart], sizes, self._unit * np.cosh(x))
        jacobian, curvature = (each[:, None] * np.eye(len(row)) for each in (slopes, score * sizes))
        for rows, slots, direct in self._spherical:
            places = slots[np.tril_indices(len(slots))]
            cells = np.ix_(rows, places, places)
            jacobian[cells], second = self._spherical_derivatives(x, rows, slots, direct)
            curvature[cells] = np.einsum("me,mest->mst", score[rows][:, places], second)
        hessian = jacobian.mT @ hessian @ jacobian + curvature
        return (score[:, None] @ jacobian)[:, 0], hessian, outer @ jacobian

    def _spherical_derivatives(
        self, x: Array, rows: np.ndarray, slots: np.ndarray, direct: Mask
    ) -> tuple[Array, Array]:
        """Differentiate the entries of some spherical rows in their own coordinates."""
        i, j = np.tril_indices(len(slots))
        cells = np.ix_(rows, slots[i, j])
        local = np.zeros_like(slots)
        local[i, j] = range(len(i))
        radii = np.ix_(rows, slots.diagonal())
        unit = self._unit[radii][:, None]
        is_log = self.charts.is_log[self.chart][radii][:, None]

        def entries(points: Array) -> Array:
            sd = points[..., local.diagonal()]
            sd = unit * np.where(is_log, np.exp(sd), np.sinh(sd))
            return (sd[..., i] * unit_rows(points[..., local], direct)[..., i, j]).mT

        free = np.where(self.lower[cells] < self.upper[cells], np.inf, 0.0)
        return gradient_and_hessian(entries, x[cells], x[cells] - free, x[cells] + free)

    def from_spherical(self, sd: Array, angles: Array) -> Array:
        """Give coordinates from each row's standard deviation and angles, at every slot."""
        entries = sd.copy()
        for positions in self.atlas.sets:
            partial = np.zeros(positions.shape, dtype=bool)
            factor = sd[:, positions.diagonal(), None] * unit_rows(angles[:, positions], partial)
            entries[:, positions] = np.where(np.tri(len(positions)), factor, factor.mT)
        is_angle = self.charts.is_angle[self.chart]
        is_cartesian = ~is_angle & (self.charts.source[self.chart] < 0)
        for rows, slots, _ in self._spherical:
            is_cartesian[np.ix_(rows, slots.diagonal())] = False
        return self._place(np.where(is_cartesian, entries, sd), angles)

    def _place(self, sizes: Array, angles: Array) -> Array:
        charts = self.charts
        chart = self.chart
        ratio = sizes / self._unit
        with np.errstate(all="ignore"):
            x = np.where(charts.is_log[chart], np.log(ratio), np.arcsinh(ratio))
        return np.clip(np.where(charts.is_angle[chart], angles, x), self.lower, self.upper)

    def locate(self, theta: Array) -> Array:
        """Give the coordinates of each row of θ, moved into its region."""
        atlas = self.atlas
        if not atlas.sets:
            return self._place(np.sqrt(theta), theta)
        half = self._matrix(theta)
        back = np.linalg.inv(self.charts.to_layout)[self.chart]
        covariance = back @ (half + np.tril(half, -1).mT) @ back.mT
        kept = ((self.lower != 0) | (self.upper != 0))[:, atlas.is_variance]
        sd = np.sqrt(covariance.diagonal(0, 1, 2).clip(0)) * kept
        per = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
        identity = np.eye(sd.shape[1], dtype=bool)
        matrix = np.where(identity, 1, (1 - _JITTER) * covariance * per[:, None] * per[..., None])
        with np.errstate(all="ignore"):
            factor = np.nan_to_num(semidefinite_factor(matrix))
            left = np.sqrt(np.cumsum(factor[..., ::-1] ** 2, axis=2)[..., ::-1])
            cosines = np.nan_to_num(factor / left)[:, atlas.row, atlas.column]
        sizes = (sd[..., None] * factor)[:, atlas.row, atlas.column]
        for rows, slots, direct in self._spherical:
            sizes[np.ix_(rows, slots.diagonal())] = sd[np.ix_(rows, atlas.row[slots.diagonal()])]
            whole = slots[direct]
            cosines[np.ix_(rows, whole)] = matrix[rows][:, atlas.row[whole], atlas.column[whole]]
        return self._place(sizes, np.arccos(cosines.clip(-1, 1)))
