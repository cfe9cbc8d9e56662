"""Simulate reviews of counts, and compare the exact fit with the approximations in use.

Each review has its own sizes, risk and tau2. The coefficient that is judged is the pooled effect,
or the slope where there is a moderator.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_brpl as brpl
from pymc_brpl.results import analysis_of
from tests.counts.reviews import KINDS, Review, draw

STUDIES = {"2 to 4": (2, 4), "5 to 9": (5, 9), "10 to 40": (10, 40)}
EFFECT, SLOPE = -0.5, 0.4  # a test of one arm's mean has its null this far from the truth too
Z = stats.norm.ppf(0.975)


def simulate(seed):
    """Give a review, the true coefficient and tau2, and the review's kind."""
    random = np.random.default_rng([27, seed])
    kind, group = KINDS[seed % 4], list(STUDIES)[seed // 4 % 3]
    is_sparse, has_slope = seed // 12 % 2 == 0, seed // 24 % 3 == 0
    k = max(random.integers(*STUDIES[group], endpoint=True), 2 + has_slope)
    size = np.maximum(np.round(70 * np.exp(random.normal(0, 0.7) + random.normal(0, 0.7, k))), 5)
    events = np.exp(random.uniform(*np.log([0.5, 5] if is_sparse else [5, 50])))
    size = np.ceil(size * max(1, 2 * events / np.median(size)))  # so that no risk is over a half
    baseline = (np.log if kind.startswith("rate") else special.logit)(events / np.median(size))
    tau2, x = random.choice([0.05, 0.15, 0.5]), random.normal(size=k)
    mean = EFFECT if "ratio" in kind else baseline
    effects = random.normal(mean + SLOPE * x * has_slope, np.sqrt(tau2))
    cells = draw(random, kind, [size, size], baseline + 0.5 * random.normal(size=k), effects)
    design = {"kind": kind, "studies": group, "sparse": is_sparse, "moderator": has_slope}
    return Review(kind, cells, x if has_slope else None), SLOPE if has_slope else mean, tau2, design


def approximate(case):
    if case.kind == "rate":
        events = np.maximum(case.cells[:, 0], 0.5)
        table = pd.DataFrame({"effect": np.log(events / case.cells[:, 1]), "variance": 1 / events})
    else:
        name = "logit_proportion" if case.kind == "proportion" else f"log_{case.kind}"
        table = getattr(brpl.effect_sizes, name)(*case.cells.T)
    return brpl.fit(table["effect"], variance=table["variance"], moderators=case.x)


def results(case):
    """Give each method's estimate, limits and tau2. Maximum likelihood may have none."""
    exact = brpl.fit(case.formula, case.table, progressbar=False)
    for method, fit in ("exact", exact), ("effect sizes", approximate(case)):
        yield method, fit.params.iloc[-2], *fit.confint().iloc[-2], fit.tau2
    try:
        fit = brpl.fit(case.formula, case.table, penalty="none", progressbar=False)
    except ValueError:
        return
    estimate, se = fit.params.iloc[-2], fit.se.iloc[-2]
    t = stats.t.ppf(0.975, analysis_of(fit).studies.residual_df)
    for method, half in ("ML, normal", Z * se), ("ML, t", t * se):
        yield method, estimate, estimate - half, estimate + half, fit.tau2


def rows(seed):
    case, truth, tau2, design = simulate(seed)
    null = 0 if design["moderator"] else truth - EFFECT
    try:
        found = list(results(case))
    except ValueError:  # no study carries information on a coefficient
        return []
    shortest = found[1][3] - found[1][2]
    return [
        design
        | {"seed": seed, "method": method, "bias": estimate - truth}
        | {"below": 100 * (estimate < truth), "tau2 below": 100 * (variance < tau2)}
        | {"coverage": 100 * (lower <= truth <= upper), "power": 100 * (not lower <= null <= upper)}
        | {"length": (upper - lower) / shortest}
        for method, estimate, lower, upper, variance in found
    ]


def report(table):
    """Print means, but medians of the bias and of the length over that from effect sizes."""
    how = dict.fromkeys(["below", "tau2 below", "coverage", "power"], "mean")
    how |= {"bias": "median", "length": "median", "seed": "size"}
    table = table.assign(arms=1 + table["kind"].str.contains("ratio"))
    pooled = table[~table["moderator"]]
    for part, keys in (
        (pooled, ["arms", "sparse", "studies"]),
        (pooled, ["kind", "sparse"]),
        (table[table["moderator"]], ["sparse", "studies"]),
        (table, ["moderator"]),
    ):
        found = part.groupby([*keys, "method"]).agg(how).rename(columns={"seed": "reviews"})
        print(found.round(2).to_string(), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reviews", type=int, default=7_200)
    warnings.filterwarnings("ignore", ".*(zero cell|cell below|separate pieces|equally well)")
    report(pd.DataFrame(row for seed in range(parser.parse_args().reviews) for row in rows(seed)))


if __name__ == "__main__":
    main()
