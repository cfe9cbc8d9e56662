"""Coverage and length of 95% intervals in networks, and the level of the test of inconsistency.

The designs are those of five published networks, and of random connected parts of them. The
replicates are analysed together by `network_arms`, and the first of each setting is checked
against `fit_network`.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
from scipy import special
from tqdm import tqdm

import pymc_brpl as brpl
from tests.benchmarks import network_arms
from tests.benchmarks.network_arms import ByDesign, Model
from tests.network import networks

# For each network, the residual degrees of freedom that its random parts have at least.
PARTS = {
    "smoking": [1, 1, 3, 6, 9, 12, 16],
    "diabetes": [1, 1, 2, 4, 6, 8, 12],
    "depression": [2, 5, 7, 11, 15, 25, 40],
    "parkinson": [],
    "copd": [],
}
# The standard deviation of the treatments' effects, and the values of tau2. For normal arms, those
# are multiples of the median variance of a comparison.
KINDS = {
    "normal": (0.4, [0, 0.5, 2, 8]),
    "binomial": (0.4, [0, 0.05, 0.2, 0.5]),
    "sparse": (0.4, [0, 0.05, 0.2, 0.5]),
    "sparse, large effects": (1.2, [0, 0.05, 0.2, 0.5]),
}
BANDS = {"1": 1, "2–5": 5, "6–10": 10, "11–20": 20, "more": np.inf}
METHODS = ["DL", "REML, z", "REML, t", "ours"]
USUAL_RISK, SPARSE_EVENTS = 0.3, 2  # the latter in an arm of the median size
BLOCK = 100


def arms_of(evidence, positions):
    """Give the study, treatment, variance and size of each arm of some studies."""
    rows = []
    for position in positions:
        study = evidence.studies[position]
        own = study.covariance.diagonal()
        first = study.covariance[0, 1] if len(own) > 1 else own[0] / 2
        variance = np.append(first, own - first)
        # Without sizes, take those that give a log odds this variance at a risk of one half.
        sizes = np.ceil(4 / variance) if study.sizes is None else study.sizes
        rows += zip(itertools.repeat(position), study.arms, variance, sizes.astype(int))
    arms = pd.DataFrame(rows, columns=["study", "treatment", "variance", "n"])
    assert (arms["variance"] > 0).all()
    return arms.assign(treatment=np.unique(arms["treatment"], return_inverse=True)[1])


def random_part(evidence, df, rng):
    """Add random studies that keep the part connected, up to three treatments and `df`."""
    chosen = []
    while True:
        used = evidence.has[chosen].any(axis=0)
        rows = sum(len(evidence.studies[each].effect) for each in chosen)
        if used.sum() >= 3 and rows - used.sum() + 1 >= df:
            return chosen
        linked = np.flatnonzero(evidence.has[:, used if chosen else slice(None)].any(axis=1))
        chosen.append(rng.choice(np.setdiff1d(linked, chosen)))


def designs(rng):
    for name, dfs in PARTS.items():
        evidence = networks.published(name)._fitted.evidence
        yield arms_of(evidence, range(len(evidence.studies)))
        for df in dfs:
            yield arms_of(evidence, random_part(evidence, df, rng))


def log_odds(events, n, study):
    """Add ½ to all cells of a study with a zero cell. Also say which arms were corrected."""
    corrected = ((events == 0) | (events == n)) @ (study[:, None] == study)
    events, others = events + corrected / 2, n - events + corrected / 2
    return np.log(events / others), 1 / events + 1 / others, corrected


def draw(arms, kind, effects, tau2, size, rng):
    """Give the arms' estimates and variances, the share corrected, and the first table."""
    study, treatment, variance, n = (arms[column].to_numpy() for column in arms)
    truth = rng.normal(effects[treatment], np.sqrt(tau2 / 2), (size, len(arms)))
    if kind == "normal":
        y = rng.normal(truth, np.sqrt(variance))
        return y, np.tile(variance, (size, 1)), 0, arms.assign(y=y[0])
    risk = USUAL_RISK if kind == "binomial" else SPARSE_EVENTS / np.median(n)
    level = rng.normal(special.logit(risk), 0.5, (size, study.max() + 1))[:, study]
    events = rng.binomial(n, special.expit(level + truth))
    y, v, corrected = log_odds(events, n, study)
    return y, v, corrected.mean(), arms.assign(events=events[0])


def check(table, found, pvalues):
    """Compare the first replicate with fit_network, to within the steps of the grids."""
    formula, options = networks.ODDS, {}
    if "y" in table:
        formula, options = "y ~ treatment", {"variance": "variance"}
    for name, penalty, method in ("ours", "median", "profile"), ("REML, z", "mean", "wald"):
        with networks.allowing("a cell below 5"):
            net = brpl.fit_network(formula, table, penalty=penalty, progressbar=False, **options)
            right = net.comparisons(method=method).query("treatment > versus")
        tau2, lower, upper = (each[0] for each in found[name])
        error = np.abs(right[["lower", "upper"]].to_numpy().T - [lower, upper]) / (upper - lower)
        assert error.max() < 0.002, error
        assert abs(tau2 - net.tau2) < 0.005 * (tau2 + right["se"].max() ** 2), (tau2, net.tau2)
        if pvalues and name == "ours":
            assert abs(net.inconsistency().pvalue - pvalues["ours"][0]) < 0.005


def check_dersimonian_laird():
    """The right values are tau2 and seTE.random[2, 1] of netmeta 3.2, with its defaults."""
    table = pd.DataFrame(networks.PUBLISHED["smoking"]["data"])
    study, treatment, events, n = table.to_numpy().T
    y, v, _ = log_odds(events[None].astype(int), n.astype(int), study)
    (tau2,), lower, upper = network_arms.intervals(Model(study, treatment), y, v)["DL"]
    se = (upper - lower)[0, 0] / (2 * np.sqrt(network_arms.CUT))
    np.testing.assert_allclose([tau2, se], [0.5988753, 0.3906807], rtol=1e-5)


def setting(arms, kind, spread, replicates, rng):
    """Give the figures of one design and one tau2, with shares in percent."""
    codes = arms["study"].to_numpy(), arms["treatment"].to_numpy()
    model, by_design = Model(*codes), ByDesign(*codes)
    typical = 2 * arms["variance"].median()
    tau2 = spread * typical if kind == "normal" else spread
    effects = np.append(0, rng.normal(0, KINDS[kind][0], model.x.shape[1]))
    truth = model.pairs @ effects[1:]
    rows = []
    for block in range(replicates // BLOCK):
        y, v, corrected, table = draw(arms, kind, effects, tau2, BLOCK, rng)
        found = network_arms.intervals(model, y, v)
        is_testable = 0 < by_design.df < model.df
        pvalues = network_arms.inconsistency(model, by_design, y, v) if is_testable else {}
        if block == 0:
            check(table, found, pvalues)
        row = {f"rejects {name}": 100 * (p < 0.05) for name, p in pvalues.items()}
        length = found["ours"][2] - found["ours"][1]
        for name, (estimate, lower, upper) in found.items():
            row[name] = 100 * np.mean((lower <= truth) & (truth <= upper), axis=1)
            row[f"under {name}"] = 100 * (estimate < tau2) if tau2 else np.nan
            row[f"over {name}"] = np.mean(length / (upper - lower), axis=1)
        rows.append(pd.DataFrame(row).assign(corrected=100 * corrected))
    rows = pd.concat(rows)
    figures = rows.mean().to_dict() | rows.filter(like="over").median().to_dict()
    return {"arms": kind, "df": model.df, "spread": spread} | figures


def report(table):
    bands = pd.cut(table["df"], [0, *BANDS.values()], labels=list(BANDS))
    groups = table.groupby([pd.Categorical(table["arms"], list(KINDS)), bands], observed=True)

    def show(title, columns, *statistics, decimals=1):
        print(f"\n{title}\n{groups[columns].agg(list(statistics)).round(decimals).to_string()}")

    show("Settings, and arms in studies with a zero cell", ["corrected"], "count", "mean")
    show("Coverage, averaged over pairs", METHODS, "mean", "min")
    show("tau2 is underestimated", ["under DL", "under REML, t", "under ours"], "mean")
    show("Our length over theirs", ["over DL", "over REML, t"], "median", decimals=2)
    show("Level of the test", ["rejects REML", "rejects ours"], "count", "mean", "min", "max")
    worst = table.nsmallest(5, "ours")[["arms", "df", "spread", "corrected", *METHODS]]
    print(f"\nOur worst settings\n{worst.round(2).to_string(index=False)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500, help=f"a multiple of {BLOCK}")
    replicates = parser.parse_args().replicates
    check_dersimonian_laird()
    rng = np.random.default_rng(0)
    settings = [
        (arms, kind, spread)
        for arms in list(designs(rng))
        for kind, (_, spreads) in KINDS.items()
        for spread in spreads
    ]
    report(pd.DataFrame([setting(*each, replicates, rng) for each in tqdm(settings, disable=None)]))


if __name__ == "__main__":
    main()
