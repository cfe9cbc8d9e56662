"""The time of a whole network meta-analysis beside netmeta, and of a very large network."""

import argparse
import subprocess
import time

import pandas as pd

import pymc_brpl as brpl
from tests.benchmarks import measure
from tests.network.networks import PAIRS, PUBLISHED

STEPS = ["fit", "league table", "ranking", "splits", "inconsistency"]
# netsplit's default is back-calculation, which needs no refit. Our splits each have one.
NETMETA = """
    suppressMessages(library(netmeta))
    d <- as.data.frame(jsonlite::fromJSON("tests/data/networks.json")$depression$data)
    timed <- function(call) cat(sum(system.time(call)[1:2]), "")
    cat(format(packageVersion("netmeta")), "")
    timed(net <- netmeta(d$effect, d$se, d$first, d$second, d$study, sm = "OR", common = FALSE))
    timed(netleague(net))
    timed(netrank(net, small.values = "undesirable"))
    timed(netsplit(net))
    timed(decomp.design(net))
"""
LARGE = """
import time, numpy as np, pymc_brpl as brpl
from tests.network import networks
rng = np.random.default_rng(0)
sizes = rng.choice([2, 3, 4], 2000, p=[0.8, 0.15, 0.05])
arms = networks.arms_of([rng.permutation(60)[:size] for size in sizes], rng)
start = time.process_time()
net = brpl.fit_network(networks.MEANS, arms)
fitted = time.process_time()
assert len(net.comparisons()) == 60 * 59
print(fitted - start, time.process_time() - fitted, peak())
"""


def our_times(table):
    """Give the processor time of each step, in a new analysis."""
    marks = [time.process_time()]
    net = brpl.fit_network(PAIRS, table, se="se", progressbar=False)
    marks.append(time.process_time())
    for step in net.league, lambda: net.ranking("higher"), net.splits, net.inconsistency:
        step()
        marks.append(time.process_time())
    return pd.Series(marks).diff().dropna().set_axis(STEPS)


def depression(rscript):
    table = pd.DataFrame(PUBLISHED["depression"]["data"])
    # Ours runs before and after netmeta, so that a change in the machine's load slows both.
    runs = [our_times(table) for _ in range(5)]
    done = subprocess.run([rscript, "-e", NETMETA], stdout=subprocess.PIPE, text=True, check=True)
    runs += [our_times(table) for _ in range(5)]
    version, *theirs = done.stdout.split()
    times = pd.DataFrame({"ours": pd.DataFrame(runs).median(), "netmeta": map(float, theirs)})
    times.loc["all"] = times.sum()
    print(f"The depression network beside netmeta {version}, in seconds")
    print(times.assign(ratio=times["netmeta"] / times["ours"]).round(3))


def large():
    fit, comparisons, memory = map(float, measure.python(LARGE))
    print(
        f"2,000 studies, 60 treatments: fit {fit:.2f} s, all comparisons {comparisons:.2f} s, "
        f"peak of the process {memory:.0f} MB"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", default="Rscript", help="the Rscript that has netmeta")
    rscript = parser.parse_args().rscript
    measure.describe()
    depression(rscript)
    large()


if __name__ == "__main__":
    main()
