"""Time fits of counts beside metafor's rma.glmm, and show how the time grows."""

import numpy as np

import pymc_brpl as brpl
from tests.benchmarks import measure
from tests.counts.reviews import KINDS, Review, draw

ODDS = "odds_ratio(events_treated, n_treated, events_control, n_control) ~ 1"
PEERS = {
    ODDS: ('measure="OR", ai=ai, n1i=n1i, ci=ci, n2i=n2i, model="CM.EL"', 0),
    "proportion(events_control, n_control) ~ 1": ('measure="PLO", xi=ci, ni=n2i', 9),
}
FIRST = f"""
import time
start = time.perf_counter()
import pymc
imported = time.perf_counter()
import pymc_brpl as brpl
brpl.fit("{ODDS}", brpl.datasets.catheters()).summary()
print(imported - start, time.perf_counter() - start)
"""
LARGEST = """
from tests.benchmarks.counts_speed import analysis
analysis("odds_ratio", 10_000, 100)()
print(peak())
"""


def analysis(kind, studies, size):
    random = np.random.default_rng(0)
    sizes = np.round(size * random.uniform(0.3, 1, (2, studies)))
    effects = random.normal(-0.3 if "ratio" in kind else -2.5, 0.5, studies)
    case = Review(kind, draw(random, kind, sizes, -2.5, effects))
    table = case.table
    return lambda: brpl.fit(case.formula, table, progressbar=False).summary()


def main():
    measure.describe("numpy")
    trials = brpl.datasets.catheters()
    for formula, (arguments, repeats) in PEERS.items():
        call = f"suppressWarnings(rma.glmm({arguments}, data=dat.nielweise2007))"
        rounds = [  # in turns, since the machine's speed changes
            (
                measure.seconds(lambda formula=formula: brpl.fit(formula, trials).summary(), 9),
                measure.r_seconds("", call, repeats),
            )
            for _ in range(5)
        ]
        ours, theirs = np.median(rounds, axis=0)
        print(f"{formula}\n  ours {ours:.3f} s, rma.glmm {theirs:.3f} s: {theirs / ours:.2f} times")
    runs = np.array([measure.python(FIRST) for _ in range(3)], dtype=float)
    print("import pymc {:.2f} s, first result {:.2f} s".format(*np.median(runs, axis=0)))
    for kind in KINDS:
        by_studies = [measure.seconds(analysis(kind, k, 100), 1) for k in (10, 100, 1_000)]
        by_size = [measure.seconds(analysis(kind, 20, 10**e), 3) for e in (2, 4, 6, 8)]
        print(f"{kind}: 10 to 1,000 studies", np.round(by_studies, 2), end="; ")
        print("20 studies of 1e2 to 1e8", np.round(by_size, 2))
    print(f"10,000 odds ratios: {measure.seconds(analysis('odds_ratio', 10_000, 100), 1):.1f} s,")
    print(f"and a peak of {float(*measure.python(LARGEST)):.0f} MB")


if __name__ == "__main__":
    main()
