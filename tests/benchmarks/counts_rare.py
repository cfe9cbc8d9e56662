"""Measure the coverage of a proportion or a rate that has 1 to 8 expected events in all.

One sample of counts serves every true value of a design. It is drawn from a mixture of true values,
each distinct pattern is fitted once, and its weight is its exact probability over its chance of
being drawn (Horvitz and Thompson). So the common patterns are in effect enumerated.
"""

import argparse
import itertools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import pymc_brpl as brpl
from pymc_brpl.results import analysis_of
from tests.references.exact import CUT

TAU2 = [0.0, 0.25, 1.0]
EXPECTED = np.arange(20, 161) / 20
DRAWN_AT = [0.7, 1.5, 3, 5, 8, 13]  # expected events; the ends make the misses common
SIZES = {"equal": [100], "unequal": [25, 25, 100, 25, 400]}
NODES, WEIGHTS = special.roots_hermitenorm(60)


class Design(NamedTuple):
    """The rare studies, and any studies of 100 in another category that has more events."""

    kind: str
    studies: int
    sizes: str
    others: int = 0
    other_events: float = 0  # expected in each

    @property
    def n(self):
        return np.append(np.resize(SIZES[self.sizes], self.studies), [100] * self.others)

    @property
    def is_rare(self):
        return np.arange(self.studies + self.others) < self.studies

    def risk(self, effects):
        return np.exp(effects) if self.kind == "rate" else special.expit(effects)

    def counts(self, effects):
        """Give each study's distribution, from effects with a column for each study."""
        risk = self.risk(effects)
        return stats.poisson(self.n * risk) if self.kind == "rate" else stats.binom(self.n, risk)

    def means(self, expected, tau2):
        """Give each study's true mean effect, at which the rare ones expect so many events."""

        def mean(risk):
            def gap(x):
                return np.average(self.risk(x + np.sqrt(tau2) * NODES), weights=WEIGHTS) - risk

            return optimize.brentq(gap, -20, 0)

        rare = mean(expected / self.n[self.is_rare].sum())
        return np.where(self.is_rare, rare, mean(self.other_events / 100) if self.others else 0)

    def probability(self, patterns, means, tau2):
        """Give the probability of each row of counts."""
        effects = means + np.sqrt(tau2) * NODES[:, None, None]
        table = self.counts(effects).pmf(np.arange(patterns.max() + 1)[:, None])
        table = np.average(table, axis=0, weights=WEIGHTS)
        return np.take_along_axis(table, patterns, axis=0).prod(axis=1)


def sample(design, draws, random):
    """Give distinct patterns, sorted among alike studies; their orderings; and their chances."""
    truths = [(design.means(expected, tau2), tau2) for expected in DRAWN_AT for tau2 in TAU2]
    each = draws // len(truths)
    effects = np.vstack([random.normal(m, np.sqrt(t), (each, len(m))) for m, t in truths])
    patterns = design.counts(effects).rvs(random_state=random)
    alike = pd.DataFrame({"n": design.n, "rare": design.is_rare}).groupby(["n", "rare"]).indices
    for columns in alike.values():
        patterns[:, columns] = np.sort(patterns[:, columns])
    patterns = np.unique(patterns, axis=0)
    orderings = np.ones(len(patterns))
    for columns in alike.values():
        ties = (np.bincount(row) for row in patterns[:, columns])
        orderings *= [special.factorial(len(columns)) / special.factorial(t).prod() for t in ties]
    missed = sum(np.log1p(-orderings * design.probability(patterns, *truth)) for truth in truths)
    return patterns, orderings, -np.expm1(each * missed)


def intervals(design, events):
    """Give our limits and the plain profile's, for the rare mean and any difference from it."""
    table = pd.DataFrame({"y": events, "n": design.n, "other": 1.0 * ~design.is_rare})
    formula = f"{design.kind}(y, n) ~ {'other' if design.others else 1}"
    ours = analysis_of(brpl.fit(formula, table, progressbar=False)).profile
    axes = np.eye(len(ours.beta))
    found = ours.limits(axes, CUT)[:2]
    return found, ours.line.limits(axes, CUT)[:2] if hasattr(ours, "line") else found


def rows(design, draws, random):
    patterns, orderings, chance = sample(design, draws, random)
    limits = np.array([intervals(design, events) for events in patterns])
    for expected, tau2 in itertools.product(EXPECTED, TAU2):
        means = design.means(expected, tau2)
        weights = orderings * design.probability(patterns, means, tau2) / chance
        for j, truth in enumerate([means[0], means[-1] - means[0]][: limits.shape[-1]]):
            misses = (limits[:, :, 0, j] > truth) | (limits[:, :, 1, j] < truth)
            ours, plain = 100 * (1 - weights @ misses)
            error = 100 * np.sqrt(((1 - chance) * weights**2) @ misses[:, 0])
            setting = {"judged": ["mean", "difference"][j], "expected": expected, "tau2": tau2}
            yield design._asdict() | setting | {"ours": ours, "plain": plain, "error": error}


def report(table):
    """Print the least coverage at each whole number of expected events, and then between them."""
    keys = ["others", "other_events", "judged", "kind", "studies", "sizes"]
    whole = table[table["expected"] % 1 == 0]
    for by in keys, [*keys[:3], "tau2"]:
        least = whole.pivot_table(["ours", "plain"], by, "expected", "min")
        print(least.round(1).to_string(), end="\n\n")
    for method in "ours", "plain":
        worst = table.loc[table.groupby(keys)[method].idxmin()]
        print(worst.round(2).to_string(index=False), end="\n\n")
    print("Monte Carlo errors:", table.groupby("others")["error"].describe().round(2), sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=540, help="for each design")
    parser.add_argument("--save", help="a CSV file for the coverage in every setting")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*(zero cell|equally well|looks like a summary)")
    pooled = itertools.product(["proportion", "rate"], [5, 10, 20], SIZES)
    designs = [Design(*each) for each in pooled]
    designs += [Design("proportion", 10, "equal", *each) for each in [(3, 2), (5, 2), (10, 10)]]
    table = pd.DataFrame(
        row
        for seed, design in enumerate(designs)
        for row in rows(design, arguments.draws, np.random.default_rng([31, seed]))
    )
    if arguments.save:
        table.to_csv(arguments.save, index=False)
    report(table)


if __name__ == "__main__":
    main()
