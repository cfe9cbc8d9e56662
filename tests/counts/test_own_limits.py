"""A study's own limits are exact, for every kind of counts, level and size."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_brpl._counts.likelihood.exact_limits import exact_limits
from pymc_brpl._report import study_estimates
from pymc_brpl._studies.counts import Counts
from pymc_brpl.results import analysis_of
from tests.counts import checks
from tests.counts.reviews import KINDS, Review

CELLS = np.array([[0, 116, 3, 117], [0, 25, 4, 20], [7, 7, 1, 9], [5, 40, 0, 31], [31, 90, 12, 77]])


def by_scipy(kind, level, a, n1, c, n2):
    """Give a study's limits for the odds, the rate or the ratio."""
    if kind == "odds_ratio":
        return stats.contingency.odds_ratio([[a, n1 - a], [c, n2 - c]]).confidence_interval(level)
    if kind == "rate":
        ends = stats.chi2.ppf([(1 - level) / 2, (1 + level) / 2], [2 * a, 2 * a + 2])
        return np.nan_to_num(ends) / (2 * n1)
    n, factor = (n1, 1) if kind == "proportion" else (a + c, n2 / n1)
    return factor * np.exp(special.logit(stats.binomtest(a, n).proportion_ci(level)))


@pytest.mark.parametrize("kind", KINDS)
def test_own_limits_are_scipys(kind):
    case = Review(kind, CELLS if "ratio" in kind else CELLS[:, :2])
    analysis = analysis_of(checks.fitted(case, tau2=0))
    for level in 0.1, 0.95, 0.999:
        found = study_estimates.of_rows(analysis, level)[["lower", "upper"]]
        assert_allclose(np.exp(found), [by_scipy(kind, level, *row) for row in CELLS], rtol=1e-6)


def tails(table, limits):
    """Give a table's upper tail at its lower limit, and the reverse, by summing every term."""
    a, b, c, d = table
    j = np.arange(-min(a, d, 3e5), min(b, c, 3e5) + 1)
    ratios = np.log((b - j[:-1]) / (a + j[1:]) * (c - j[:-1]) / (d + j[1:]))
    return [
        special.softmax(np.append(0, np.cumsum(ratios + limit)))[side * j >= 0].sum()
        for limit, side in zip(limits, (1, -1), strict=True)
        if np.isfinite(limit)
    ]


@pytest.mark.parametrize("tail", [0.49, 0.025, 1e-9])
def test_the_limits_of_tables_of_any_size_have_their_tail_probabilities(tail):
    random = np.random.default_rng(0)
    tables = np.floor(10 ** (random.uniform(0, 1, (60, 4)) ** 2 * 9 - 0.3))
    tables = np.vstack([tables, [5e8] * 4, [890] * 4, [910] * 4, [230, 1e8, 1e8, 1e8]])
    counts = Counts("odds_ratio", tables.reshape(-1, 2, 2).cumsum(axis=2).reshape(-1, 4))
    kept = counts.is_informative
    found = np.transpose(exact_limits(counts.take(kept), tail))
    a, b, c, d = tables[kept].T
    assert (np.isinf(found) == np.transpose([a * d == 0, b * c == 0])).all()
    assert_allclose(np.concatenate([*map(tails, tables[kept], found)]), tail, rtol=1e-4)


def test_one_event_or_one_survivor_in_a_billion_keeps_its_digits():
    lower, upper = exact_limits(Counts("proportion", np.array([[1, 1e9], [1e9 - 1, 1e9]])), 0.025)
    assert_allclose([lower[0], -upper[1]], np.log(-np.log(0.975) / 1e9), rtol=1e-9)


@pytest.mark.parametrize("kind", ["proportion", "rate"])
def test_rare_events_among_a_billion_have_the_limits_of_a_poisson_count(kind):
    y = np.array([5.0, 999, 1000, 1001, 1e5])
    found = exact_limits(Counts(kind, np.column_stack([y, np.full(5, 1e9)])), 0.025)
    risks = special.expit(found) if kind == "proportion" else np.exp(found)
    assert_allclose(1e9 * risks, stats.gamma.ppf([[0.025], [0.975]], [y, y + 1]), rtol=1e-6)
