"""Calibrate the penalised likelihood ratio by simulation under the null."""

from __future__ import annotations

import numpy as np

from pymc_brpl import _checks, _kernel, inference
from pymc_brpl._checks import Alternative, Seed
from pymc_brpl._montecarlo import replicates
from pymc_brpl.inference import Analysis, HypothesisTest, Null


def test(
    analysis: Analysis, null: Null, alternative: Alternative, n: int, random_seed: Seed
) -> HypothesisTest:
    """Compare the observed statistic with those of effects drawn from the fit under the null."""
    analysis.require_meta_analysis("The bootstrap", flat=True)
    studies = analysis.studies
    k, p = studies.design.shape
    n, seed = _checks.replicates(n, k), _checks.seed(random_seed)
    statistic, tau2 = inference.restricted(analysis, null)
    side = {"two-sided": 0, "greater": 1, "less": -1}[alternative]
    observed = np.sqrt(statistic) * (side * analysis.direction(null) if side else 1)
    order = [j for j in range(p) if j not in null.positions] + null.positions
    design = _kernel.share(studies.design[:, order])

    def count(_: None, block: replicates.Block) -> int:
        effect = block.effects(studies.variance + tau2)
        held = len(null.positions)
        fits = _kernel.fit_block(
            effect, studies.variance, design, analysis.penalty, joint=held, tau2=null.tau2
        )
        _kernel.require_all(fits)
        roots = np.sqrt(fits.ratio)
        if side:
            gap = fits.beta[:, -1] if held else (fits.tau2 - tau2) * analysis.scale.power
            roots *= side * np.sign(gap)
        return int(np.sum(roots >= observed - 1e-6))  # statistics of 0 are ties

    jobs = ((None, block) for block in replicates.blocks(seed, n, k))
    pvalue = (1 + sum(replicates.run(count, jobs, n))) / (1 + n)
    return HypothesisTest(statistic, null.df, pvalue, float(np.sqrt(pvalue * (1 - pvalue) / n)))
