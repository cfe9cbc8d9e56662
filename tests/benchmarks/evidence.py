"""How the three penalties do with several variance parameters, beside REML's Wald intervals."""

import argparse

import numpy as np
import pandas as pd
from scipy import stats

import pymc_brpl as brpl
from pymc_brpl._montecarlo import refits, replicates
from pymc_brpl.inference._rows import clusters
from tests import cases

CUT = stats.chi2.ppf(0.95, 1)
MEASURED = 100  # replicates whose profile intervals are found in full, for their length


def table_of(random, **columns):
    table = pd.DataFrame(columns)
    return table.assign(vi=random.uniform(0.01, 0.1, len(table)), yi=random.normal(size=len(table)))


def nested(random, count, truth=(0.1, 0.05), rho=0.0):
    table = table_of(random, a=np.repeat(np.arange(count), random.integers(2, 8, count)))
    variance = brpl.effect_sizes.covariance("vi", "a", rho, data=table)
    return "yi ~ (1 | a)", table, variance, truth


def crossed(random, first, second):
    a, b = np.indices((first, second)).reshape(2, -1)
    kept = random.permutation(len(a))[: int(0.8 * len(a))]
    return "yi ~ (1 | a) + (1 | b)", table_of(random, a=a[kept], b=b[kept]), "vi", (0.1, 0.1, 0.05)


def outcomes(random, count, q):
    a, outcome = np.indices((count, q)).reshape(2, -1)
    table = table_of(random, a=a, o=outcome.astype(str)).astype({"o": "category"})
    variance = brpl.effect_sizes.covariance("vi", "a", 0.4, data=table)
    return "yi ~ 0 + o + (0 + o | a)", table, variance, [0.15] * q + [0.5] * (q * (q - 1) // 2)


DESIGNS = {
    "Nested, 4 clusters": lambda r: nested(r, 4),
    "Nested, 8 clusters": lambda r: nested(r, 8),
    "Nested, 16 clusters": lambda r: nested(r, 16),
    "Nested, 8, small cluster variance": lambda r: nested(r, 8, (0.005, 0.05)),
    "Nested, 6, correlated errors": lambda r: nested(r, 6, rho=0.6),
    "Crossed, 5 by 4": lambda r: crossed(r, 5, 4),
    "Crossed, 8 by 6": lambda r: crossed(r, 8, 6),
    "2 outcomes, 6 trials": lambda r: outcomes(r, 6, 2),
    "2 outcomes, 12 trials": lambda r: outcomes(r, 12, 2),
    "3 outcomes, 8 trials": lambda r: outcomes(r, 8, 3),
}


def study(name, n):
    formula, table, variance, truth = DESIGNS[name](np.random.default_rng(0))
    analysis, truth = brpl.fit(formula, table, variance=variance)._analysis, np.array(truth)
    is_variance = np.char.startswith(analysis.names[analysis.p :], "tau2")
    parts = list(refits.draw(analysis, truth, replicates.Block(np.random.SeedSequence(0), n)))
    t = stats.t.ppf(0.975, clusters.least_df(analysis.studies))
    row = {}
    for penalty in cases.PENALTIES:
        fits = [refits.Refits(analysis, penalty, effects, truth) for effects in parts]
        ratio = np.concatenate([each.ratio(np.eye(analysis.p)[:1], np.zeros(1)) for each in fits])
        beta, se, natural = (
            np.vstack([getattr(f, key) for f in fits]) for key in ("beta", "se", "natural")
        )
        under = 100 * (natural < truth).mean(axis=0)[is_variance]
        row[f"under, {penalty}"] = f"{under.min():.0f} to {under.max():.0f}"
        row[f"cover, {penalty}"] = 100 * np.mean(ratio <= CUT)
        if penalty == "mean":
            scores, by_t = np.abs(beta / se)[:, 0], 2 * t * se[:MEASURED, 0]
            row["cover, normal"], row["cover, t"] = (
                100 * np.mean(scores <= c) for c in (CUT**0.5, t)
            )
    lengths = []
    for effect in np.vstack(parts)[:MEASURED]:
        profile = brpl.fit(formula, table.assign(yi=effect), variance=variance)._analysis.profile
        lower, upper, _ = profile.limits(np.eye(analysis.p)[:1], CUT)
        lengths.append(upper[0] - lower[0])
    return row | {"length over t": np.median(lengths / by_t)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2_000)
    n = parser.parse_args().replicates
    for name in DESIGNS:
        cells = (
            f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in study(name, n).items()
        )
        print(name, *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
