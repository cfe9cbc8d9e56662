"""Small, very unequal analyses with several variance parameters, against brute force."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

import pymc_brpl as brpl
from tests import cases, dense

CUT = stats.chi2.ppf(0.95, 1)


def hostile(random):
    """Draw few clusters with variances across up to four orders, and sometimes an outlier."""
    table = dense.clustered(
        random, random.integers(1, 6, random.integers(4, 10)), random.choice([1, 3, 4])
    )
    kind = random.random()
    if kind < 0.5:  # precise rows that agree, and imprecise ones that do not: this makes two peaks
        table["yi"] = random.normal(size=len(table)) * np.sqrt(table["vi"])
        table["yi"] *= np.where(table["vi"] > table["vi"].median(), random.choice([2, 4]), 1)
    elif kind < 0.7:
        table.loc[random.integers(len(table)), "yi"] += 10
    return table


def check(seed):
    """Give how far brute force gets above the maximum, and past two limits."""
    random = np.random.default_rng(seed)
    table, formula = hostile(random), dense.FORMULAS[seed % 7]
    penalty = cases.PENALTIES[seed // 7 % 3]
    try:
        fit = brpl.fit(formula, table, variance="vi", penalty=penalty)
    except ValueError as error:
        if "cannot tell" not in str(error) and "no finite maximum" not in str(error):
            raise
        return {"formula": formula, "refused": 1}
    described = dense.described(formula, table)
    p = described.design.shape[1]
    if len(fit.params) != p + len(described.matrices) or table["o"].nunique() < 3:
        return {"formula": formula, "refused": 1}  # the rows' tau2 is spanned: another model
    top = described.objective(fit.params.to_numpy()[p:], penalty)
    result = {"formula": formula, "maximum": described.maximum(penalty, starts=8)[1] - top}
    if seed % 5 == 0:
        with cases.pieces_allowed():
            limits = fit.confint().to_numpy()
        for name, (held, fixed) in {
            "coefficient": ({p - 1: limits[p - 1, 1]}, None),
            "tau2": (None, {len(described.matrices) - 1: limits[-1, 1]}),
        }.items():
            result[name] = CUT - 2 * (top - described.maximum(penalty, held, fixed, starts=8)[1])
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=420)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        results = pd.DataFrame(tqdm(pool.map(check, range(arguments.count)), total=arguments.count))
    gaps = results[["maximum", "coefficient", "tau2"]]
    print(gaps.groupby(results["formula"]).agg(["count", "max"]).to_string())
    print(results[(gaps > 1e-4).any(axis=1)].to_string())


if __name__ == "__main__":
    main()
