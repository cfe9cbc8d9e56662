"""Calibrate the penalised likelihood ratio by simulation under the null."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from pymc_brpl import _kernel
from pymc_brpl._common import checks
from pymc_brpl._common.types import Array, Seed
from pymc_brpl._counts.analysis import CountAnalysis
from pymc_brpl._montecarlo import count_refits, refits, replicates
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._search.nulls import Null, direction
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.inference._methods.base import Method
from pymc_brpl.inference._methods.profile import restricted

_TIE_TOLERANCE = 1e-6  # signed roots this close count as equal, as those at a boundary do

# For some replicates: the likelihood-ratio statistics, the estimates of the last coefficient that
# the null fixes, and the estimates of the variance parameters.
Statistics = Iterator[tuple[Array, Array, Array]]


def _by_kernel(
    analysis: Analysis, null: Null, natural: Array, block: replicates.Block
) -> Statistics:
    studies = analysis.studies
    order = [j for j in range(analysis.p) if j not in null.positions] + null.positions
    design = _kernel.share(studies.design[:, order])
    effect = block.effects(studies.variance + natural)
    held = len(null.positions)
    fits = _kernel.fit_block(
        effect, studies.variance, design, analysis.penalty, joint=held, tau2=null.tau2
    )
    _kernel.require_all(fits)
    yield fits.ratio, fits.beta[:, -1], fits.tau2[:, None]


def _by_search(
    analysis: GaussianAnalysis, null: Null, natural: Array, block: replicates.Block
) -> Statistics:
    for effects in refits.draw(analysis, natural, block):
        fits = refits.Refits(analysis, analysis.penalty, effects, natural)
        ratio = fits.ratio(np.eye(analysis.p)[null.positions], 0 * null.values, null.natural)
        yield ratio, fits.beta[:, null.positions[-1] if null.positions else 0], fits.natural


class Bootstrap(Method):
    """The likelihood ratio, against its distribution under one null hypothesis."""

    def columns(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(f'{self.title} is only for the p-value of Fit.test. Use method="profile".')

    def test(self, analysis: Analysis, null: Null) -> HypothesisTest:
        if self.n is None:
            self.columns()
        return _test(analysis, null, self.side, self.n, self.random_seed)


def _test(analysis: Analysis, null: Null, side: int, n: int, random_seed: Seed) -> HypothesisTest:
    """Compare the observed statistic with those of effects drawn from the fit under the null."""
    analysis.require_simulable("The bootstrap")
    k = len(analysis.studies.effect)
    n = checks.replicates(n, k)
    seed = checks.seed(random_seed)
    statistic, natural = restricted(analysis, null)
    if not np.isfinite(statistic):
        raise ValueError(
            "No effects can be drawn under this null, whose covariance is singular, or so to "
            "within rounding."
        )
    observed = np.sqrt(statistic) * (side * direction(analysis, null) if side else 1)
    refit: Callable[..., Statistics] = _by_kernel if analysis.studies.is_simple else _by_search
    if isinstance(analysis, CountAnalysis):
        refit = count_refits.under_null

    def count(_: None, block: replicates.Block) -> int:
        total = 0
        for ratio, beta, estimates in refit(analysis, null, natural, block):
            roots = np.sqrt(ratio)
            if side and null.positions:
                roots *= side * np.sign(beta)
            elif side:
                (a,) = null.held
                rising = 1 if analysis.parameters[a].increasing else -1
                roots *= side * rising * np.sign(estimates[:, a] - natural[a])
            total += int(np.sum(roots >= observed - _TIE_TOLERANCE))
        return total

    jobs = ((None, block) for block in replicates.blocks(seed, n, k))
    pvalue = (1 + sum(replicates.run(count, jobs, n))) / (1 + n)
    return HypothesisTest(statistic, null.df, pvalue, float(np.sqrt(pvalue * (1 - pvalue) / n)))
