"""How often the tests of a factor reject at 5%, where its levels have the same true mean."""

import argparse

import numpy as np
import pandas as pd

import pymc_brpl as brpl
from examples.reproduce_paper import brockwell_gordon_variances
from pymc_brpl.inference._methods import read_method
from pymc_brpl.inference._rows import subgroups
from pymc_brpl.results import analysis_of

DESIGNS = [(10, 2), (9, 3), (15, 5), (40, 5)]  # studies and levels
TAU2 = [0.05, 0.5]
BOOTSTRAP = 199  # fewer replicates cost a bootstrap test power, but do not change its size
SKIP = 5  # the separate fits are slow, so they take only every fifth analysis


def rejections(studies, levels, tau2, random, separately):
    """Draw one analysis. The last test is the forest plot's, which fits each subgroup alone."""
    variance = brockwell_gordon_variances(studies, random)
    effect = random.normal(size=studies) * np.sqrt(variance + tau2)
    codes = np.arange(studies) % levels
    fit = brpl.fit(effect, variance=variance, moderators=np.eye(levels)[codes, 1:])
    null = dict.fromkeys(fit.params.index[1:-1], 0)
    found = {
        "profile": fit.test(null).pvalue,
        "wald": fit.test(null, method="wald").pvalue,
        "bootstrap": fit.test(null, method="bootstrap", n=BOOTSTRAP, random_seed=random).pvalue,
    }
    if separately:
        analysis, method = analysis_of(fit), read_method()
        groups = subgroups.divide(analysis, codes, method, "subgroups")
        found["separate fits"] = subgroups.difference(analysis, *groups, method)[0].pvalue
    return {name: 100.0 * (pvalue <= 0.05) for name, pvalue in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1_000)
    replicates = parser.parse_args().replicates
    for design in DESIGNS:
        for tau2 in TAU2:
            random = np.random.default_rng(0)
            each = (rejections(*design, tau2, random, i % SKIP == 0) for i in range(replicates))
            sizes = pd.DataFrame(each).mean().round(1).to_dict()
            print("{} studies in {} levels,".format(*design), f"tau2 = {tau2}:", sizes, flush=True)


if __name__ == "__main__":
    main()
