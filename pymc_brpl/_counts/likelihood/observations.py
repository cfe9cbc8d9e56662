"""From each kind of counts to its family of distributions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._counts.likelihood import hypergeometric
from pymc_brpl._counts.likelihood.exponential import Binomial, Family, Poisson
from pymc_brpl._counts.likelihood.marginal import Marginal, integrate
from pymc_brpl._studies.counts import Counts


class Observations(NamedTuple):
    """Informative studies. A count less its least value is y, and θ is the effect plus `offset`."""

    family: Family
    y: Array
    offset: Array

    @classmethod
    def of(cls, counts: Counts) -> Observations:
        """Describe studies that all carry information."""
        least, most = counts.range
        y = counts.events - least
        size = most - least
        totals = counts.cells[:, 1::2].T
        if counts.kind == "proportion":
            return cls(Binomial(size), y, 0 * y)
        if counts.kind == "rate":
            return cls(Poisson(size), y, np.log(totals[0]))
        if counts.kind == "rate_ratio":
            return cls(Binomial(size), y, np.log(totals[0]) - np.log(totals[1]))
        events = counts.events + counts.cells[:, 2]
        margins = size, np.abs(totals[1] - events), np.abs(totals[0] - events)
        return cls(hypergeometric.Hypergeometric.of(*margins), y, -hypergeometric.centre(*margins))

    def take(self, rows: np.ndarray) -> Observations:
        """Select or repeat studies."""
        return Observations(self.family.take(rows), self.y[rows], self.offset[rows])

    def drawn(self, mean: Array, psi: float, random: np.random.Generator) -> Observations:
        """Draw true effects about their means, then counts. Two arms keep their total events."""
        effects = random.normal(mean, np.sqrt(psi))
        return self._replace(y=self.family.draw(effects + self.offset, random))

    @property
    def sides(self) -> Array:
        """-1 for a count at its least value, 1 for one at its greatest, and otherwise 0."""
        return 1.0 * (self.y == self.family.size) - (self.y == 0)

    def rough_effects(self) -> tuple[Array, Array]:
        """Give finite effects near the studies' own, and their variances, for searches to start."""
        theta = self.family.location(self.y)
        return theta - self.offset, 1 / self.family.information(theta)

    def marginal(self, mean: Array, psi: Array) -> Marginal:
        """Integrate out the true effects, where `mean` has a row for each element of `psi`."""
        points, studies = mean.shape
        every = self.take(np.tile(np.arange(studies), points))
        found = integrate(every.family, every.y, mean.ravel() + every.offset, psi.repeat(studies))
        return Marginal(*(part.reshape(mean.shape) for part in found))
