"""Fit many simulated sets of effects under any random terms, by the search that `fit` uses."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymc_brpl._checks import Array, Penalty
from pymc_brpl._montecarlo.replicates import Block
from pymc_brpl._search import scanning
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.charts import Atlas
from pymc_brpl._search.likelihood import Multilevel
from pymc_brpl._search.objective import Objective, Slice
from pymc_brpl._search.scanning import Regions, Search

_SCAN_FLOATS = 20_000  # for one set of effects, in units of what each scanned point holds


def draw(analysis: Analysis, natural: Array, block: Block) -> Iterator[Array]:
    """Draw a block of effects with mean 0, in as many parts as keep their scans small."""
    theta = analysis.layout.theta(natural)
    effects = analysis.layout.draw(theta, np.random.default_rng(block.seed), block.size)
    step = max(1, _SCAN_FLOATS // (analysis.p**2 + 2 * analysis.p + 4 * len(natural) + 2))
    return (effects[start : start + step] for start in range(0, len(effects), step))


class Refits:
    """The maxima for several sets of effects, whose true coefficients are 0."""

    def __init__(self, analysis: Analysis, penalty: Penalty, effects: Array, truth: Array) -> None:
        studies, layout = analysis.studies, analysis.layout
        likelihood = Multilevel(studies, penalty, layout).with_outcomes(effects)
        self._objective = Objective(likelihood, studies.parameters)
        self._search = Search(self._objective, Atlas(studies, layout, self._objective, truth))
        self._each, self._origin = np.arange(len(effects)), likelihood.squares.origin
        free = np.full((len(effects), len(truth)), np.nan)
        self._scan = self._search.scan(Regions.of(self._search.atlas, free, self._each))
        theta = layout.theta(truth)
        known = np.broadcast_to(theta, (len(effects), 1, len(truth)))
        x = self._search.maximise(self._scan, self._each, scanning.value, known).best().x
        best = self._search.at(self._scan.regions, x, self._each)
        self._theta = self._scan.regions.point(x, self._each)[1][:, None]
        self.beta, self.natural, self._maximum = best.beta - self._origin, best.natural, best.value
        self.se = np.linalg.norm(likelihood.squares.transform @ best.root, axis=2)
        if not np.isfinite(self._maximum).all():
            raise ValueError("The simulated effects cannot be fitted: the logp has no maximum.")

    def ratio(self, contrasts: Array, values: Array, fixed: Array | None = None) -> Array:
        """Give each set's ratio under contrasts @ beta = values, with `fixed` held unless NaN."""
        scan = self._scan
        if fixed is not None and not np.isnan(fixed).all():
            everywhere = np.tile(fixed, (len(self._each), 1))
            scan = self._search.scan(Regions.of(self._search.atlas, everywhere, self._each))
        values = values + contrasts @ self._origin

        def score(part: Slice, task: np.ndarray) -> Array:
            return self._objective.held(part, contrasts, values)

        gap = (
            self._maximum
            - self._search.maximise(scan, self._each, score, self._theta).best().height
        )
        return np.where(gap > 1e-9, 2 * gap, 0.0)
