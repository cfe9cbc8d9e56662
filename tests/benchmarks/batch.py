"""fit_many beside PyMARE's batched REML and metafor in a loop; its memory; and simulate."""

import tempfile
from functools import partial

import numpy as np
from pymare.estimators import VarianceBasedLikelihoodEstimator

import pymc_brpl as brpl
from tests.benchmarks import measure

MEMORY = """
import numpy as np, pymc_brpl as brpl
brpl.fit_many([1, 2, 4], variance=[1, 1, 1])
before, random = peak(), np.random.default_rng(0)
effect, variance = random.normal(size=(10**6, 20)), random.uniform(0.5, 1, (10**6, 20))
result = brpl.fit_many(effect, variance=variance)
print((effect.nbytes + variance.nbytes + result.nbytes) / 1e6, peak() - before, peak())
"""


def metafor_seconds(effect, variance, design):
    with tempfile.NamedTemporaryFile("w") as file:
        np.savetxt(file.name, np.vstack([effect[:40], variance[:40], design.T]))
        setup = f'd <- as.matrix(read.table("{file.name}")); x <- t(d[-(1:80), , drop = FALSE])'
        loop = "for (i in 1:40) try(rma(d[i, ], d[40 + i, ], mods = x, intercept = FALSE), TRUE)"
        return measure.r_seconds(setup, loop, 3) / 40


def compare(k, p):
    random, n = np.random.default_rng(0), 1_000_000 // k
    design = np.column_stack([np.ones(k), random.normal(size=(k, p - 1))])
    variance = random.uniform(0.01, 0.5, (n, k))
    effect = 0.3 + random.normal(size=(n, k)) * np.sqrt(variance + 0.1)
    ours = partial(brpl.fit_many, effect, variance=variance, moderators=design[:, 1:])
    peer = VarianceBasedLikelihoodEstimator(method="reml")
    theirs = partial(peer.fit, y=effect.T.copy(), v=variance.T.copy(), X=design)
    estimates = measure.seconds(partial(ours, inference=False), 15) / n
    everything, pymare = measure.seconds(ours, 15) / n, measure.seconds(theirs, 3) / n
    agreement = np.median(np.abs(ours(penalty="mean")["tau2"] - peer.params_["tau2"].ravel()))
    print(
        f"{k:>3} studies, {p} coefficients: estimates {1e6 * estimates:.2f} µs, with inference "
        f"{1e6 * everything:.2f} µs ({everything / estimates:.1f} times), PyMARE "
        f"{1e6 * pymare:.0f} µs ({pymare / estimates:.0f} times), metafor "
        f"{1e3 * metafor_seconds(effect, variance, design):.1f} ms; median gap to PyMARE's tau2 "
        f"{agreement:.0e}"
    )


def main():
    measure.describe("numba", "pymare")
    brpl.fit_many([1, 2, 4], variance=[1, 1, 1])  # so that the next process compiles nothing
    data, growth, peak = map(float, measure.python(MEMORY))
    print(
        f"A million outcomes: input and output {data:.0f} MB, growth {growth:.0f} MB, peak "
        f"{peak:.0f} MB"
    )
    for k in (5, 20, 200):
        for p in (1, 3):
            compare(k, p)
    fit = brpl.fit("log_rr ~ latitude", brpl.datasets.bcg(), variance="variance")
    print(f"Fit.simulate on the BCG trials: {measure.seconds(fit.simulate, 5):.2f} s")


if __name__ == "__main__":
    main()
