"""Check the summaries of many small analyses with several variance parameters.

With --dense, every number is set against a dense search. Without it, each interval is set against
its own tests. Either way, an error or a warning counts as a fault.
"""

import argparse
import functools
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pandas as pd
from tqdm import tqdm

from tests import analyses


def check(draw, dense, seed):
    case, numbers = draw(seed), 0
    try:
        fit = analyses.fit_unless_refused(case)
        if fit is None:
            return {"kind": case.kind, "refused": 1}
        numbers = 3 * len(fit.params)
        faults = (analyses.wrong_numbers if dense else analyses.disagreements)(case, fit)
    except Exception as error:
        faults = [repr(error)]
    for fault in dict.fromkeys(faults):
        print(f"seed {seed}, {case.kind}, {case.penalty}: {fault}", flush=True)
    return {"kind": case.kind, "analyses": 1, "numbers": numbers, "at fault": int(bool(faults))}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dense", action="store_true")
    parser.add_argument("--registries", action="store_true", help="tau is 100 standard errors")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2_100)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    seeds = range(arguments.first, arguments.first + arguments.count)
    draw = analyses.draw_registries if arguments.registries else analyses.draw
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        results = pool.map(functools.partial(check, draw, arguments.dense), seeds)
        table = pd.DataFrame(tqdm(results, total=len(seeds), mininterval=10))
    totals = table.groupby("kind").sum()
    totals.loc["all"] = totals.sum()
    print(totals.astype(int).to_string())


if __name__ == "__main__":
    main()
