"""Coverage and length of 95% prediction intervals, and coverage for a share of variance.

A replicate's coverage is the exact probability that a new true effect falls in its interval, which
has less Monte Carlo error than drawing one. Faults are printed with their seeds.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

import pymc_brpl as brpl

KINDS = ["t", "profile"]
TOTAL = 0.15  # of the two variances
SHARE = {"share": lambda p: p["tau2[cluster]"] / (p["tau2[cluster]"] + p["tau2"])}


def predictions(fit, tau2):
    row = {}
    for kind in KINDS:
        ends = fit.predict(prediction=kind)[["prediction_lower", "prediction_upper"]].to_numpy()[0]
        assert np.isfinite(ends).all(), f"{kind} prediction limits of {ends}"
        row[kind] = 100 * np.ptp(stats.norm.cdf(ends, scale=np.sqrt(tau2)))
        row[f"length, {kind}"] = np.ptp(ends)
    return row | {"length over t": row["length, profile"] / row["length, t"]}


def share_of(fit, truth):
    if not fit.params[["tau2[cluster]", "tau2"]].any():
        return {"no share": 1}
    lower, estimate, upper = fit.derived(SHARE).loc["share", ["lower", "estimate", "upper"]]
    assert 0 <= lower <= estimate <= upper <= 1, f"a share of {estimate} ({lower}, {upper})"
    return {
        "share covered": 100 * (lower <= truth <= upper),
        "share under": 100 * (estimate < truth),
        "share from 0 to 1": 100 * (lower == 0 and upper == 1),
    }


def one_variance(random, studies, fold, spread):
    """Fit variances that are spread `fold` times, with tau2 `spread` times their geometric mean."""
    variance = np.geomspace(fold**-0.5, fold**0.5, studies)
    fit = brpl.fit(random.normal(0, np.sqrt(variance + spread)), variance=variance)
    yield predictions(fit, spread)


def clustered(random, clusters, share):
    cluster = np.repeat(np.arange(clusters), random.integers(2, 8, clusters))
    vi = random.uniform(0.01, 0.1, len(cluster))
    means = random.normal(0, np.sqrt(share * TOTAL), clusters)
    yi = random.normal(means[cluster], np.sqrt(vi + (1 - share) * TOTAL))
    return pd.DataFrame({"cluster": cluster, "yi": yi, "vi": vi})


def two_variances(random, clusters, share):
    table = clustered(random, clusters, share)
    fit = brpl.fit("yi ~ (1 | cluster)", table, variance="vi", progressbar=False)
    yield predictions(fit, TOTAL)
    yield share_of(fit, share)


def study(simulate, n, **settings):
    """Give a row for each replicate. An error or a warning is a fault, and ends its replicate."""
    rows, runs = [], list(itertools.product(*settings.values(), range(n)))
    for seed, (*values, _) in enumerate(tqdm(runs, mininterval=30)):
        cell = dict(zip(settings, values, strict=True))
        row = cell | {"at fault": 0, "no share": 0}
        try:
            with warnings.catch_warnings(action="error"):
                for part in simulate(np.random.default_rng(seed), **cell):
                    row |= part
        except Exception as error:
            row["at fault"] = 1
            print(f"seed {seed}, {cell}: {error!r}", flush=True)
        rows.append(row)
    return pd.DataFrame(rows)


def show(table, *by):
    groups, percentages = table.groupby(list(by)), [*KINDS, *table.filter(regex="^share ")]
    parts = {
        "mean (%)": groups[percentages].mean().round(1),
        "Monte Carlo error": groups[percentages].sem().round(1),
        "median": groups[list(table.filter(like="length"))].median().round(2),
        "count": groups[["at fault", "no share"]].sum(),
    }
    print(pd.concat(parts, axis=1).to_string(), end="\n\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300, help="of a cell with one variance")
    parser.add_argument("--multilevel", type=int, default=80, help="of a cell with two")
    options = parser.parse_args()
    if n := options.replicates:
        table = study(one_variance, n, studies=[3, 5, 10, 20], fold=[10, 300], spread=[0.1, 1, 10])
        show(table, "studies", "fold", "spread")
    if n := options.multilevel:
        table = study(two_variances, n, clusters=[4, 6, 10], share=[0.1, 0.5, 0.9])
        for by in (["clusters", "share"], ["clusters"], ["share"]):
            show(table, *by)


if __name__ == "__main__":
    main()
