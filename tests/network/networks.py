"""Published and seeded networks, in each layout of a table."""

import functools
import itertools
import json
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
from scipy import special

import pymc_brpl as brpl
from tests.cases import DATA

PUBLISHED = json.loads((DATA / "networks.json").read_text())
FORMULAS = {
    "log_odds_ratio": "log_odds_ratio(events, n) ~ treatment",
    "log_risk_ratio": "log_risk_ratio(events, n) ~ treatment",
    "risk_difference": "risk_difference(events, n) ~ treatment",
    "log_rate_ratio": "log_rate_ratio(events, time) ~ treatment",
    "mean_difference": "mean_difference(mean, sd, n) ~ treatment",
    "hedges_g": "hedges_g(mean, sd, n) ~ treatment",
    "log_ratio_of_means": "log_ratio_of_means(mean, sd, n) ~ treatment",
}
ODDS, MEANS = FORMULAS["log_odds_ratio"], FORMULAS["mean_difference"]
PAIRS = "effect ~ first - second"
SHAPES = ["star", "loop", "five arms", "one df", "web", "repeated arm"]


@contextmanager
def allowing(*messages):
    with warnings.catch_warnings():
        for message in messages:
            warnings.filterwarnings("ignore", f".*{message}", UserWarning)
        yield


@functools.cache
def published(name, **options):
    case = PUBLISHED[name]
    errors = {"se": "se"} if "se" in case["data"] else {}
    with allowing("a cell below 5"):
        return brpl.fit_network(case["formula"], pd.DataFrame(case["data"]), **errors, **options)


def designs(shape, rng):
    """Give the treatments of each study."""
    names = list(rng.permutation(list("ABCDEF"))[: rng.integers(3, 6)])

    def some(least, most):
        return list(rng.permutation(names)[: rng.integers(least, most + 1)])

    tree = [[names[rng.integers(i)], names[i]] for i in range(1, len(names))]
    if shape == "star":
        return [[names[0], name] for name in [*names[1:], *rng.choice(names[1:], 3)]]
    if shape == "loop":
        ring = [list(pair) for pair in itertools.pairwise([*names, names[0]])]
        return ring + ring[: rng.integers(3)]
    if shape == "five arms":
        names = list("ABCDE")
        return [some(5, 5), some(2, 5), *(some(2, 3) for _ in range(rng.integers(4)))]
    if shape == "one df":
        return [*tree, some(2, 2)]
    more = [some(2, 4) for _ in range(rng.integers(2, 8))]
    return tree + more + ([[*names[:2], names[0]]] if shape == "repeated arm" else [])


def arms_of(studies, rng):
    """Draw a table of arms that has the columns of every measure."""
    table = pd.DataFrame(
        [(f"trial {i}", str(name)) for i, names in enumerate(studies) for name in names],
        columns=["study", "treatment"],
    )
    codes = [pd.factorize(table[column])[0] for column in table]
    size = len(table)
    truth = sum(rng.normal(0, 0.5, code.max() + 1)[code] for code in codes)
    truth += rng.normal(0, rng.choice([0, 0.1, 0.3, 0.6]), size)
    n = np.exp(rng.uniform(2.5, 6, codes[0].max() + 1)[codes[0]] + rng.normal(0, 0.3, size))
    n = n.astype(int) + 3
    sd = rng.uniform(0.7, 2, size)
    events = rng.binomial(n, special.expit(truth - 1))
    mean = 10 + rng.normal(truth, sd / np.sqrt(n))
    return table.assign(events=events, n=n, time=n * 1.7, mean=mean, sd=sd, se=sd / np.sqrt(n))


def seeded(seed, shape=None):
    rng = np.random.default_rng(seed)
    return arms_of(designs(shape or SHAPES[seed % len(SHAPES)], rng), rng)


def as_pairs(arms, against_first=False):
    """Give the mean differences of all pairs in each study, or of each arm against the first."""
    rows = [
        (study, b.treatment, a.treatment, b.mean - a.mean, np.hypot(a.se, b.se), a.se)
        for study, own in arms.groupby("study", sort=False)
        for a, b in itertools.combinations(own.itertuples(), 2)
        if not against_first or a.Index == own.index[0]
    ]
    table = pd.DataFrame(rows, columns=["study", "first", "second", "effect", "se", "base"])
    return table if against_first else table.drop(columns="base")


def turned(pairs, rows):
    """Write some pairs the other way round."""
    other = pairs.assign(first=pairs["second"], second=pairs["first"], effect=-pairs["effect"])
    return pd.concat([pairs[~rows], other[rows]]).sort_index()


def assert_same(one, other, unit=1.0):
    """Compare every pair and tau2 of two networks, where the effects of `other` are in `unit`s."""
    found = other.comparisons()
    found[found.columns.difference(["pvalue", "studies"])] /= unit
    pd.testing.assert_frame_equal(one.comparisons(), found, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(other.tau2 / unit**2, one.tau2, rtol=1e-6, atol=1e-10)
