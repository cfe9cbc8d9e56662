"""One analysis: the first summary, later ones beside metafor, and growth with the studies."""

import argparse
import os
import tempfile

from tests.benchmarks import measure

FIRST = """
import pymc_brpl as brpl
print(brpl.fit("log_rr ~ latitude", brpl.datasets.bcg(), variance="variance").summary())
"""
GROWTH = """
import time, numpy as np, pymc_brpl as brpl
brpl.fit([1, 2, 4], variance=[1, 1, 1]).summary()
random, k = np.random.default_rng(0), {}
x, v = random.normal(size=(k, 4)), random.uniform(0.01, 0.5, k)
y = 0.3 + 0.1 * x.sum(axis=1) + random.normal(size=k) * np.sqrt(v + 0.1)
start = time.perf_counter()
brpl.fit(y, variance=v, moderators=x).summary()
print(time.perf_counter() - start, peak())
"""


def with_empty_caches(script):
    with tempfile.TemporaryDirectory() as folder:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
        measure.python(script, os.environ | caches)


def first_summary():
    alone = measure.seconds(lambda: with_empty_caches("import pymc"), 7)
    first = measure.seconds(lambda: with_empty_caches(FIRST), 7)
    print(f"import pymc {alone:.2f} s, first summary {first:.2f} s: {first / alone:.1f} times")


def later_summaries(checkouts):
    setup = "bcg = brpl.datasets.bcg()"
    call = 'brpl.fit("log_rr ~ latitude", bcg, variance="variance").summary()'
    timers = {path: measure.python_timer(setup, call, 15, path) for path in [".", *checkouts]}
    timers["metafor"] = measure.r_timer(
        'bcg <- read.csv("pymc_brpl/data/bcg.csv")',
        'confint(rma(log_rr, variance, mods = ~latitude, data = bcg), type = "PL")',
        3,
    )
    times = measure.in_turns(timers, 30)
    ours = times.pop(".")
    print(f"fit + summary {1e3 * ours:.1f} ms")
    for name, theirs in times.items():
        print(f"{name} {1e3 * theirs:.1f} ms: {theirs / ours:.1f} times ours")


def growth():
    for k in (1_000, 10_000, 100_000, 1_000_000):
        time, memory = map(float, measure.python(GROWTH.format(k)))
        print(f"{k:>9,} studies, 5 coefficients: {time:.2f} s, peak of the process {memory:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkouts", nargs="*", help="folders of other releases, to time as well")
    checkouts = parser.parse_args().checkouts
    measure.describe()
    first_summary()
    later_summaries(checkouts)
    growth()


if __name__ == "__main__":
    main()
