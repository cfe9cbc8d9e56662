"""A batch of null hypotheses, and the local maxima under them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._search.objective import GaussianObjective, Slice
from pymc_brpl._search.several_variances.regions import Regions


class Tasks(NamedTuple):
    """Null hypotheses: contrasts @ beta = values, and variance parameters that regions hold."""

    regions: Regions
    contrasts: Array  # (tasks, equations, p); a single row of zeros is no constraint
    values: Array
    outcome: np.ndarray | None = None  # which set of effects each task is for
    added: Array | None = None  # for predictions: see `GaussianObjective.noise`

    @property
    def objective(self) -> GaussianObjective:
        """What is maximised."""
        return self.regions.atlas.objective

    def take(self, rows: np.ndarray) -> Tasks:
        """Select tasks."""
        outcome, added = (None if a is None else a[rows] for a in (self.outcome, self.added))
        return Tasks(
            self.regions.take(rows), self.contrasts[rows], self.values[rows], outcome, added
        )

    def at(self, x: Array) -> Slice:
        """Evaluate the objective at each task's coordinates, with the coefficients free."""
        return self.objective.at(*self.regions.point(x), self.outcome)

    def held(self, part: Slice, points: np.ndarray) -> Array:
        """Give each task's objective at its own row of points in a slice."""

        def some(rows: np.ndarray) -> Array:
            own = part.take(points[rows])
            added = self.added
            noise = self.objective.noise(own.natural, None if added is None else added[rows, None])
            contrasts = self.contrasts[rows, None]
            values = self.values[rows, None]
            return self.objective.held(own, contrasts, values, noise)

        return in_chunks(some, 4 * points.shape[1] * part.root[0].size, np.arange(len(points)))


class Peaks(NamedTuple):
    """The local maxima at which climbs ended."""

    task: np.ndarray
    x: Array
    height: Array
    converged: Mask

    def take(self, rows: np.ndarray) -> Peaks:
        """Select maxima."""
        return Peaks(*(array[rows] for array in self))

    def ranked(self) -> Peaks:
        """Sort by task, with the highest of each first."""
        return self.take(
            np.lexsort((-(self.height + STATISTIC_TOLERANCE * self.converged), self.task))
        )

    def best(self) -> Peaks:
        """Keep the highest of each task."""
        ranked = self.ranked()
        return ranked.take(np.flatnonzero(np.diff(ranked.task, prepend=-1)))


# The predicted gains at which a climb stops: for estimates, and for likelihood-ratio statistics.
ESTIMATE_TOLERANCE, STATISTIC_TOLERANCE = 1e-14, 1e-8
