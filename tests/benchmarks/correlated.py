"""Correlated terms beside metafor; large and dense models beside an earlier checkout."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_brpl as brpl
from tests import cases
from tests.benchmarks import measure
from tests.benchmarks.multilevel import beside, clustered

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
LARGE = (2_000, 400), (10_000, 2_000), (10_000, 50), (100_000, 20_000), (100_000, 50)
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


def against_earlier(folder, earlier):
    def large(rows, count):
        return "yi ~ x + (1 | g)", clustered(rows, count, folder)[0], {"variance": "vi"}

    calendars = "yi ~ (1 | district)", brpl.datasets.school_calendars(), {"variance": "vi"}
    for title, arguments, repeats, summary in [
        ("BCG", ("log_rr ~ latitude", brpl.datasets.bcg(), {"variance": "variance"}), 29, True),
        ("School calendars", calendars, 29, True),
        *((f"{r:,} rows in {c:,} clusters", large(r, c), 3 + 20_000 // r, True) for r, c in LARGE),
        ("Lim", cases.multilevel_arguments("lim2014"), 3, True),
        ("moura2021", moura(folder), 1, False),
    ]:
        rounds = [  # in turn, since a shared machine's speed drifts by more than short times differ
            [timed(arguments, folder, repeats, summary, source) for source in (".", earlier)]
            for _ in range(5 if repeats > 20 else 1)
        ]
        found = np.median(rounds, axis=0)
        figures = zip(["fit, s", "summary, s", "peak, MB"], *found, strict=True)
        print(title, *(f"{name}: {a:.3g} against {b:.3g}" for name, a, b in figures), sep="; ")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", help="the folder of another checkout, as the peer")
    parser.add_argument("--crossed", type=int, help="time this many crossed levels instead")
    arguments = parser.parse_args()
    measure.describe()
    with tempfile.TemporaryDirectory() as folder:
        if levels := arguments.crossed:
            fit, summary, memory = timed(crossed(levels, 4 * levels), Path(folder), 1)
            print(f"fit {fit:.3g} s, summary {summary:.3g} s, peak {memory:.0f} MB")
        elif arguments.earlier:
            against_earlier(Path(folder), arguments.earlier)
        else:
            against_metafor(Path(folder))


if __name__ == "__main__":
    main()
