"""Correlated terms and dense blocks beside metafor, and any of them beside an earlier checkout."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tests import cases
from tests.benchmarks import measure
from tests.benchmarks.multilevel import beside

TIMED = """
import statistics, sys, time, pandas as pd
sys.path[0] = "{source}"
import pymc_brpl as brpl
brpl.fit("yi ~ (1 | district)", brpl.datasets.school_calendars(), variance="vi").summary()
formula, table, keywords = pd.read_pickle("{path}")
times = []
for _ in range({repeats}):
    start = time.perf_counter()
    fit = brpl.fit(formula, table, **keywords)
    middle = time.perf_counter()
    if {summary}:
        fit.summary()
    times.append((middle - start, time.perf_counter() - middle))
print(*map(statistics.median, zip(*times)), peak())
"""
MOURA = """
suppressMessages(library(metafor))
d <- escalc("ZCOR", ri = ri, ni = ni, data = dat.moura2021$dat)
write.csv(with(d, data.frame(yi, vi, study = study.id, species = species.id)), "moura.csv")
write.csv(ape::vcv(ape::compute.brlen(dat.moura2021$tree), corr = TRUE), "tree.csv")
"""
CRAFT = "d <- rcalc(ri ~ var1 + var2 | study, ni = ni, data = dat.craft2003)"
CRAFT_FIT = """suppressWarnings(
    rma.mv(yi, d$V, mods = ~ var1.var2 - 1, random = ~ var1.var2 | study, struct = "UN",
           data = d$dat))"""
FOUR_FIT = 'rma.mv(yi, vi, mods = ~ o - 1, random = ~ o | g, struct = "UN", data = d)'


def timed(arguments, folder, repeats, summary=True, source="."):
    """Give the times of `fit` and `summary`, and the peak memory, in a new process."""
    pd.to_pickle(arguments, path := folder / "arguments.pickle")
    script = TIMED.format(source=source, path=path, repeats=repeats, summary=summary)
    return [float(word) for word in measure.python(script)]


def four_outcomes():
    random = np.random.default_rng(0)
    g, o, vi = np.repeat(range(22), 4), np.tile(range(4), 22), random.uniform(0.02, 0.15, 88)
    effects = random.normal(size=(22, 4)) @ np.linalg.cholesky(0.05 + 0.05 * np.eye(4)).T
    yi = 0.2 * o + effects[g, o] + random.normal(size=88) * np.sqrt(vi)
    table = pd.DataFrame({"g": g, "o": np.array(list("ABCD"))[o], "yi": yi, "vi": vi})
    return "yi ~ 0 + o + (0 + o | g)", table[random.random(88) < 0.91], {"variance": "vi"}


def moura(folder):
    subprocess.run(["Rscript", "-e", MOURA], cwd=folder, check=True, capture_output=True)
    table = pd.read_csv(folder / "moura.csv").eval("lineage = species")
    tree = pd.read_csv(folder / "tree.csv", index_col=0)
    formula = "yi ~ (1 | study) + (1 | species) + (1 | lineage)"
    return formula, table, {"variance": "vi", "correlation": {"lineage": tree}}


def crossed(levels, rows):
    random = np.random.default_rng(0)
    a, b = (random.permutation(rows) % levels for _ in range(2))
    vi = random.uniform(0.02, 0.15, rows)
    yi = 0.3 * random.normal(size=levels)[a] + 0.2 * random.normal(size=levels)[b]
    table = pd.DataFrame({"a": a, "b": b, "vi": vi})
    table["yi"] = yi + random.normal(size=rows) * np.sqrt(vi + 0.04)
    return "yi ~ (1 | a) + (1 | b)", table, {"variance": "vi"}


def against_metafor(folder):
    fit, summary, _ = timed(cases.multilevel_arguments("craft"), folder, 3)
    beside(f"craft (summary {summary:.2g} s), fit", fit, measure.r_seconds(CRAFT, CRAFT_FIT, 3))
    arguments = four_outcomes()
    arguments[1].to_csv(path := folder / "four.csv")
    beside(
        f"Four outcomes in {len(arguments[1])} rows, fit + summary",
        sum(timed(arguments, folder, 5)[:2]),
        measure.r_seconds(f'd <- read.csv("{path}")', f"confint({FOUR_FIT})", 0),
    )


def dense_blocks(folder, earlier):
    for title, arguments, repeats, summary in [
        ("Lim, summary", cases.multilevel_arguments("lim2014"), 3, True),
        ("moura2021, fit", moura(folder), 1, False),
    ]:
        ours = timed(arguments, folder, repeats, summary)[summary]
        if earlier:
            beside(title, ours, timed(arguments, folder, repeats, summary, earlier)[summary])
        else:
            print(f"{title}: {ours:.3g} s")
    fit, _, memory = timed(crossed(1_500, 6_000), folder, 1, summary=False)
    print(f"1,500 by 1,500 crossed levels in 6,000 rows, fit: {fit:.3g} s, {memory:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", help="the folder of another checkout")
    earlier = parser.parse_args().earlier
    measure.describe()
    with tempfile.TemporaryDirectory() as folder:
        against_metafor(Path(folder))
        dense_blocks(Path(folder), earlier)


if __name__ == "__main__":
    main()
