"""What is lost by taking the studies' variances as known, at the sizes that reviews have.

Each review's counts or means go through `effect_sizes`. As a control, fresh effects are drawn
from the normal model with those same variances, which are then known.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pymc_brpl as brpl

MOST_STUDIES = 30
LOG_ODDS_RATIO, DIFFERENCE = -0.5, 0.5  # the means of the true effects


def arms(random, n, median):
    """Give the size of both arms of each study, from the median size of a whole study."""
    logs = random.normal(0, 0.7, (n, 1)) + random.normal(0, 0.7, (n, MOST_STUDIES))
    return np.maximum(np.round(median / 2 * np.exp(logs)), 5).astype(int)


def from_counts(random, present):
    n = len(present)
    size, tau2 = arms(random, n, 140), random.choice([0.05, 0.15, 0.5], (n, 1))
    truth = random.normal(LOG_ODDS_RATIO, np.sqrt(tau2), size.shape)
    risk = np.exp(random.uniform(np.log(0.01), np.log(0.5), (n, 1)))
    odds = risk / (1 - risk) * np.exp(truth)
    treated, control = (random.binomial(size, p) for p in (odds / (1 + odds), risk))
    table = brpl.effect_sizes.log_odds_ratio(*(x[present] for x in (treated, size, control, size)))
    events = np.nanmedian(np.where(present, size * risk, np.nan), axis=1)
    kind = np.where(events < 5, "counts, under 5 events", "counts, 5 or more")
    return kind, LOG_ODDS_RATIO, tau2, table


def from_means(random, present):
    n = len(present)
    size, tau2 = arms(random, n, 70), random.choice([0.015, 0.05, 0.15], (n, 1))
    truth = random.normal(DIFFERENCE, np.sqrt(tau2), size.shape)
    columns = []
    for mean in (truth, 0):
        sd = np.sqrt(random.chisquare(size - 1) / (size - 1))
        columns += [random.normal(mean, size**-0.5), sd, size]
    table = brpl.effect_sizes.hedges_g(*(x[present] for x in columns))
    return "means", DIFFERENCE, tau2, table


def reviews(simulate, seed, n):
    """Give a row for each review, with percentages as 0 or 100."""
    random = np.random.default_rng(seed)
    k = np.minimum(1 + random.geometric(0.24, n), MOST_STUDIES)  # the median is 4
    present = np.arange(MOST_STUDIES) < k[:, None]
    kind, mean, tau2, table = simulate(random, present)
    effect, variance = np.full((2, *present.shape), np.nan)
    effect[present], variance[present] = table["effect"], table["variance"]
    rows = {"kind": kind, "studies": np.where(k < 5, "2 to 4", "5 or more")}
    known = mean + np.sqrt(variance + tau2) * random.normal(size=present.shape)
    for suffix, effects in {"": effect, ", known": known}.items():
        fits = brpl.fit_many(effects, variance=variance).isel(coef=0)
        assert (fits["status"] == "ok").all()
        rows[f"cover{suffix}"] = 100 * ((fits["lower"] <= mean) & (mean <= fits["upper"]))
        rows[f"bias{suffix}"] = 100 * (fits["beta"] / mean - 1)
        rows[f"under{suffix}"] = 100 * (fits["tau2"] < tau2[:, 0])
    return pd.DataFrame(rows).assign(many=k >= 10)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=30_000, help="reviews of each outcome")
    n = parser.parse_args().replicates
    warnings.filterwarnings("ignore", ".*cell below")
    table = pd.concat(reviews(each, seed, n) for seed, each in enumerate([from_counts, from_means]))
    many = table[table.pop("many")].assign(studies="of those, 10 or more")
    groups = pd.concat([table, many]).groupby(["kind", "studies"])
    print(groups.mean().round(1).assign(reviews=groups.size()).to_string())
    print("Monte Carlo errors", groups.sem().round(2).to_string(), sep="\n")


if __name__ == "__main__":
    main()
