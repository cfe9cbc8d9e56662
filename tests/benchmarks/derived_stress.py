"""Hold seeded calls of `Fit.derived` against the brute force of tests/references/quantities.py.

Each quantity is tested at its value of no effect, and inside, at and beyond its limits, in turn by
each of its spellings. A wrong number, a NaN or an error counts as a fault.
"""

import argparse

import pandas as pd

from tests.benchmarks import measure
from tests.references import quantities

ANALYSES = {"mean": 30, "line": 24, "curve": 24, "prior": 6, "levels": 15, "outcomes": 15}


def calls(kind, seed):
    fit, brute = quantities.analysis(kind, seed)
    variances = fit.confint().loc[fit.params.index.str.startswith("tau2"), "lower"]
    for name in quantities.QUANTITIES[kind]:
        for seconds, faults in quantities.check(fit, brute, name):
            for fault in faults:
                print(f"{kind}, seed {seed}, {name}: {fault}", flush=True)
            yield kind, (variances == 0).any(), bool(faults), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--share", type=float, default=1.0, help="of the usual analyses")
    parser.add_argument("--kinds", nargs="+", choices=ANALYSES, default=list(ANALYSES))
    arguments = parser.parse_args()
    measure.describe("scipy")
    rows = [
        row
        for kind in arguments.kinds
        for seed in range(round(arguments.share * ANALYSES[kind]))
        for row in calls(kind, arguments.first + seed)
    ]
    table = pd.DataFrame(rows, columns=["kind", "may be 0", "at fault", "seconds"])
    totals = pd.concat([table, table.assign(kind="all")]).groupby("kind", sort=False)
    seconds = totals["seconds"].agg(["size", "median", "max"]).round(2)
    print(seconds.join(totals[["may be 0", "at fault"]].sum()).to_string())


if __name__ == "__main__":
    main()
