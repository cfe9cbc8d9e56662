"""Time fits of counts beside metafor's rma.glmm, and the cases that take longest."""

import argparse
import time
import warnings

import numpy as np

import pymc_brpl as brpl
from tests.benchmarks import measure
from tests.counts.reviews import KINDS, Review, draw, moderated

ODDS = "odds_ratio(events_treated, n_treated, events_control, n_control) ~ 1"
ODDS_BY_LEVEL = "odds_ratio(a, n1, c, n2) ~ C(level)"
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
MOST_PREDICTIONS = """
from tests.benchmarks.counts_speed import predictions
print(*predictions("odds_ratio", 10_000, 1), peak())
"""
SPARSE = """
import sys
sys.path.insert(0, {checkout!r})
import pymc_brpl
del sys.path[0]  # the cases come from this checkout
from tests.benchmarks.counts_speed import sparse
print(*sparse(*{case!r}))
"""
# The kind, the numbers of studies and moderators, the seed, and how many studies have events.
SPARSE_CASES = [("odds_ratio", 45, 1, 22, 1), ("proportion", 12, 2, 1, 1)]


def analysis(kind, studies, size):
    random = np.random.default_rng(0)
    sizes = np.round(size * random.uniform(0.3, 1, (2, studies)))
    effects = random.normal(-0.3 if "ratio" in kind else -2.5, 0.5, studies)
    case = Review(kind, draw(random, kind, sizes, -2.5, effects))
    table = case.table
    return lambda: brpl.fit(case.formula, table, progressbar=False).summary()


def timed(call, *arguments, **options):
    """Give a call's result, and its processor time."""
    start = time.process_time()
    return call(*arguments, **options), time.process_time() - start


def predictions(*case):
    """Give the times of `summary`, and of `predict` with each kind of prediction interval."""
    fit = brpl.fit(*moderated(*case), progressbar=False)
    times = [timed(fit.predict, prediction=kind)[1] for kind in ("t", "profile")]
    return timed(fit.summary)[1], *times


def sparse(*case):
    """Give the times of `summary`, and then of the bubble plot."""
    warnings.simplefilter("ignore", UserWarning)
    fit = brpl.fit(*moderated(*case), progressbar=False)
    plot_bubble = brpl.plot_bubble  # which imports Matplotlib
    return timed(fit.summary)[1], timed(plot_bubble, fit)[1]


def many_rows():
    line = "summary {:.2f} s, predict {:.2f} s, with profile prediction intervals {:.2f} s"
    for kind, moderators in zip(KINDS, (2, 4, 1, 1), strict=True):
        times = predictions(kind, 300, moderators)
        print(f"{kind}, 300 studies, {moderators} moderators:", line.format(*times))
    *times, peak = map(float, measure.python(MOST_PREDICTIONS))
    print("odds_ratio, 10,000 studies:", line.format(*times), f"and a peak of {peak:.0f} MB")


def many_coefficients():
    formula, table = moderated("odds_ratio", 300, 49)
    table["level"] = np.arange(len(table)) % 50
    for name, each in ("49 moderators", formula), ("50 levels", ODDS_BY_LEVEL):
        fit, fitting = timed(brpl.fit, each, table, progressbar=False)
        summary = timed(fit.summary)[1]
        print(f"{name}: fit {fitting:.1f} s, summary {summary:.1f} s", end=": ")
        print(f"{summary / fitting:.1f} times, where the target is under 20")


def zero_cells(release):
    for case in SPARSE_CASES:
        ours, *others = (
            np.array(measure.python(SPARSE.format(checkout=checkout, case=case)), dtype=float)
            for checkout in ([".", release] if release else ["."])
        )
        print(case, "summary {:.1f} s, bubble plot {:.1f} s".format(*ours), flush=True)
        for theirs in others:
            print("  the release: {:.1f} s and {:.1f} s;".format(*theirs), end=" ")
            print("ours are {:.2f} and {:.2f} of that; the target is 0.25".format(*ours / theirs))


def one_mean():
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


def main():
    parts = {
        "mean": one_mean,
        "rows": many_rows,
        "coefficients": many_coefficients,
        "zeros": lambda: zero_cells(given.release),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--release", help="a checkout of release 0.3.0, to time beside this one")
    given = parser.parse_args()
    measure.describe("numpy")
    for part in given.parts:
        parts[part]()


if __name__ == "__main__":
    main()
