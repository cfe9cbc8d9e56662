"""How often three tests of a true pooled effect reject at 5%, with few studies."""

import itertools
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy import stats

import pymc_brpl as brpl
from examples.reproduce_paper import brockwell_gordon_variances
from tests import cases

REPLICATES = 10_000


def knapp_hartung(effect, variance):
    """Give the row of compare_methods, without the time that its other eight take."""
    w, df = 1 / variance, len(effect) - 1
    q = w @ (effect - np.average(effect, weights=w)) ** 2
    w = 1 / (variance + max(q - df, 0) / (w.sum() - w @ w / w.sum()))
    mean = np.average(effect, weights=w)
    return 2 * stats.t.sf(abs(mean) / np.sqrt(w @ (effect - mean) ** 2 / df / w.sum()), df)


def sizes(cell):
    k, tau2 = cell
    random, rejected = np.random.default_rng(0), np.zeros(3)
    for _ in range(REPLICATES):
        variance = brockwell_gordon_variances(k, random)
        effect = random.normal(size=k) * np.sqrt(variance + tau2)
        fit, null = brpl.fit(effect, variance=variance), {"Intercept": 0}
        tests = fit.test(null), fit.test(null, method="bootstrap", n=999, random_seed=random)
        rejected += np.array([*(t.pvalue for t in tests), knapp_hartung(effect, variance)]) <= 0.05
    return 100 * rejected / REPLICATES


def main():
    reference = cases.REFERENCE["bcg: log_rr ~ 1"]["rival_pvalues_last_coefficient"]
    assert np.isclose(knapp_hartung(*cases.bcg_arrays()[:2]), reference["knapp-hartung"])
    os.environ["OMP_NUM_THREADS"] = "1"
    cells = list(itertools.product([3, 5, 10], [0, 0.05, 0.5]))
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        index = pd.MultiIndex.from_tuples(cells, names=["studies", "tau2"])
        print(pd.DataFrame(pool.map(sizes, cells), index, ["χ²", "bootstrap", "Knapp–Hartung"]))


if __name__ == "__main__":
    main()
