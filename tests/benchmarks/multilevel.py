"""Models with random terms beside metafor and lme4, and users' own models."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_brpl as brpl
from tests import cases
from tests.benchmarks import measure, single
from tests.pymc_model import spellings

FIRST = """
import pymc_brpl as brpl
print(brpl.fit("yi ~ (1 | district)", brpl.datasets.school_calendars(), variance="vi").summary())
"""
LARGE = """
import time, pandas as pd, pymc_brpl as brpl
table = pd.read_csv("{}")
brpl.fit("yi ~ x + (1 | g)", table[::37], variance="vi")
start = time.perf_counter()
fit = brpl.fit("yi ~ x + (1 | g)", table, variance="vi")
middle = time.perf_counter()
fit.summary()
print(middle - start, time.perf_counter() - middle, peak())
"""
LIM = """
case <- jsonlite::fromJSON("tests/data/multilevel.json")$lim2014
d <- transform(as.data.frame(case$table), row = seq_along(yi))
tree <- with(case$correlation$lineage, structure(matrix, dimnames = list(levels, levels)))
"""
LME4 = "suppressMessages(library(lme4));"


def clustered(rows, count, folder):
    random = np.random.default_rng(0)
    g, x = np.arange(rows) * count // rows, random.normal(size=rows)
    vi = random.uniform(0.01, 0.2, rows)
    yi = (
        0.2 * x + 0.3 * random.normal(size=count)[g] + random.normal(size=rows) * np.sqrt(vi + 0.05)
    )
    table = pd.DataFrame({"yi": yi, "vi": vi, "x": x, "g": g, "row": range(rows)})
    table.to_csv(path := Path(folder) / f"{rows}-{count}.csv", index=False)
    return table, path


def beside(title, ours, theirs):
    print(
        f"{title}: {ours:.3g} s, peer {theirs:.3g} s: {theirs / ours:.1f} times faster", flush=True
    )


def formulas(folder):
    beside(
        "School calendars, fit + summary",
        measure.seconds(lambda: cases.fit_calendars().summary(), 20),
        measure.r_seconds(
            "d <- dat.konstantopoulos2011",
            "confint(rma.mv(yi, vi, random = ~ 1 | district/school, data = d))",
            3,
        ),
    )
    table, path = clustered(2_000, 400, folder)
    beside(
        "2,000 rows in 400 clusters, fit",
        measure.seconds(lambda: brpl.fit("yi ~ x + (1 | g)", table, variance="vi"), 10),
        measure.r_seconds(
            f'd <- read.csv("{path}")',
            "rma.mv(yi, vi, mods = ~x, random = ~ 1 | g/row, data = d, sparse = TRUE)",
            1,
        ),
    )
    formula, table, keywords = cases.multilevel_arguments("lim2014")
    terms = "list(~ 1 | article, ~ 1 | species, ~ 1 | lineage, ~ 1 | row)"
    theirs = measure.r_seconds(
        LIM, f"rma.mv(yi, vi, random = {terms}, R = list(lineage = tree), data = d)", 3
    )
    for penalty in "median", "mean":
        ours = measure.seconds(lambda p=penalty: brpl.fit(formula, table, penalty=p, **keywords), 3)
        beside(f"Phylogeny, fit, {penalty}", ours, theirs)
    for rows, count in (10_000, 2_000), (100_000, 20_000), (10_000, 50), (100_000, 50):
        _, path = clustered(rows, count, folder)
        ours, summary, memory = map(float, measure.python(LARGE.format(path)))
        theirs = measure.r_seconds(
            f'{LME4} d <- read.csv("{path}")', "lmer(yi ~ x + (1 | g), d)", 1
        )
        beside(
            f"{rows:,} rows in {count:,} clusters (summary {summary:.2g} s, {memory:.0f} MB), fit",
            ours,
            theirs,
        )


def own_models():
    with pm.Model() as model:
        spellings.sleep(brpl.datasets.sleep())
        brpl.add_penalty()
    beside(
        "Sleep study, find_map + summary",
        measure.seconds(lambda: brpl.find_map(model, priors=False).summary(), 3),
        measure.r_seconds(
            LME4, "confint(lmer(Reaction ~ Days + (Days | Subject), sleepstudy), quiet = TRUE)", 1
        ),
    )
    random, times = np.random.default_rng(0), {}
    design, effect = random.normal(size=(40, 9)), random.normal(size=40)
    for prior in pm.Flat, pm.Normal:
        with pm.Model() as model, warnings.catch_warnings(action="ignore"):
            sigma = pm.math.sqrt(0.1 + pm.HalfFlat("tau2"))
            pm.Normal("y", design @ prior("beta", shape=9), sigma, observed=effect)
            brpl.add_penalty()
            times[prior] = measure.seconds(lambda m=model: brpl.find_map(m).summary(), 5)
    flat, normal = times.values()
    print(
        f"9 coefficients, find_map + summary: flat {flat:.3g} s, "
        f"Normal {normal:.3g} s: {normal / flat:.1f} times"
    )


def main():
    measure.describe()
    alone, first = (
        measure.seconds(lambda s=s: single.with_empty_caches(s), 3) for s in ("import pymc", FIRST)
    )
    print(f"import pymc {alone:.2f} s, first summary {first:.2f} s: {first / alone:.1f} times")
    with tempfile.TemporaryDirectory() as folder:
        formulas(folder)
    own_models()


if __name__ == "__main__":
    main()
