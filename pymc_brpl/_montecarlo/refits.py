"""Fit many simulated sets of effects under any random terms, by the search that `fit` uses."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymc_brpl import _progress
from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._montecarlo.replicates import Block
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._search.likelihood import Multilevel
from pymc_brpl._search.objective import GaussianObjective
from pymc_brpl._search.several_variances.charts import Atlas
from pymc_brpl._search.several_variances.multistart import Multistart
from pymc_brpl._search.several_variances.tasks import ESTIMATE_TOLERANCE, STATISTIC_TOLERANCE

_SCAN_FLOATS = 20_000  # for one set of effects, in units of what each scanned point holds
_MAX_SETS_AT_ONCE = 250  # small enough for the progress bar to move


def draw(analysis: GaussianAnalysis, natural: Array, block: Block) -> Iterator[Array]:
    """Draw a block of effects with mean 0, in as many parts as keep their scans small."""
    theta = analysis.layout.theta(natural)
    effects = analysis.layout.draw(theta, np.random.default_rng(block.seed), block.size)
    step = max(1, _SCAN_FLOATS // (analysis.p**2 + 2 * analysis.p + 4 * len(natural) + 2))
    step = min(step, _MAX_SETS_AT_ONCE)
    for part in np.split(effects, range(step, len(effects), step)):
        yield part
        _progress.tick(len(part))


class Refits:
    """The maxima for several sets of effects, whose true coefficients are 0."""

    def __init__(
        self, analysis: GaussianAnalysis, penalty: Penalty, effects: Array, truth: Array
    ) -> None:
        studies = analysis.studies
        layout = analysis.layout
        self.truth = truth
        likelihood = Multilevel(studies, penalty, layout).with_outcomes(effects)
        theta = layout.theta(truth)
        self._each = np.arange(len(effects))
        objective = GaussianObjective(likelihood, studies.parameters)
        self._search = search = Multistart(Atlas(studies, objective, theta))
        self._origin = likelihood.squares.origin
        whole = search.unrestricted(self._each)
        search.scan_whole(self._each)
        peaks = search.maximise(whole, [theta[None]] * len(effects), ESTIMATE_TOLERANCE).best()
        peaks = search.snap(whole, peaks)
        natural, self._theta = whole.regions.point(peaks.x)
        best = search.objective.at(natural, self._theta, self._each)
        self.beta = best.beta - self._origin
        self.natural = natural
        self._maximum = best.value
        if not np.isfinite(self._maximum).all():
            raise ValueError("The simulated effects cannot be fitted: the logp has no maximum.")

    def ratio(self, contrasts: Array, values: Array, fixed: Array | None = None) -> Array:
        """Give each set's statistic for contrasts @ beta = values, with `fixed` held unless NaN."""
        fixed = np.nan * self.natural[0] if fixed is None else fixed
        null = contrasts, values + contrasts @ self._origin, fixed
        each = [np.broadcast_to(part, (len(self._each), *part.shape)) for part in null]
        tasks = self._search.tasks(each[0], each[1], each[2], self._each)
        best = self._search.maximise(tasks, list(self._theta[:, None]), STATISTIC_TOLERANCE).best()
        gap = self._maximum - best.height
        return np.where(gap > STATISTIC_TOLERANCE, 2 * gap, 0.0)
