"""100,000 hostile analyses through fit_many, and 5,000 through fit, against brute force."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

import pymc_brpl as brpl
from tests import cases
from tests.references import oracle

DESIGNS, OUTCOMES = 5_000, 20


def check(seed):
    """Give the worst discrepancies among the outcomes of one design."""
    effect, variance, design = oracle.hostile_analysis(np.random.default_rng(seed), OUTCOMES)
    options = {"moderators": design[:, 1:], "penalty": cases.PENALTIES[seed % 3]}
    many = brpl.fit_many(effect, variance=variance, **options)
    fit = brpl.fit(effect[0], variance=variance[0], **options)
    with cases.pieces_allowed():
        summary = fit.summary()
    shortfall = []
    for row, tau2 in enumerate(many["tau2"].to_numpy()):
        data = effect[row], variance[row], design
        best = oracle.maximum(*data, options["penalty"], step=0.05)[1]
        shortfall.append(best - oracle.objective(*data, [tau2, fit.tau2], options["penalty"]))
    first, table = many.isel(outcome=0), summary.iloc[:-1].rename(columns={"estimate": "beta"})
    gaps = [
        np.abs(first[name].to_numpy() - table[name]) / table["se"] for name in table.columns[:4]
    ]
    numbers = np.append(many.drop_vars("status").to_dataarray(), summary)
    return {
        "failures": int((many["status"] != "ok").sum()) + int((~np.isfinite(numbers)).sum()),
        "fit_many below brute force": np.max(shortfall, axis=0)[0],
        "fit below brute force": shortfall[0][1],
        "tau2 gap, relative": abs(float(first["tau2"]) - fit.tau2) / (fit.tau2 + variance[0].min()),
        "coefficient and limit gap, in se": np.max(gaps),
        "p-value gap": np.abs(first["pvalue"].to_numpy() - table["pvalue"]).max(),
    }


def main():
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        results = pd.DataFrame(pool.map(check, range(DESIGNS), chunksize=20))
    print(pd.DataFrame({"worst": results.max(), "seed": results.idxmax()}))
    assert results["failures"].sum() == 0
    assert (results.max() < 1e-6).all()


if __name__ == "__main__":
    main()
