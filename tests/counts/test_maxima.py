"""With a numeric moderator and many zero cells, ℓ + b has several maxima."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from pymc_brpl._counts.penalty import firth, starts
from pymc_brpl._counts.penalty.continuation import Continuation
from tests.benchmarks import counts_maxima
from tests.counts.reviews import KINDS


def test_the_highest_maximum_may_lie_far_along_a_separating_direction():
    table = pd.DataFrame(
        {
            "a": [-1.4, -0.9, -1.2, 0.1, 0.4, 0.4, -0.8, 0.2, -0.1, -1.5, 0.4],
            "b": [0.7, 0.1, 0.7, 1.4, -1.6, 0, 0.7, 0.3, 0.2, 0.9, 0.4],
            "n": [78, 82, 17, 44, 110, 147, 162, 66, 156, 94, 73],
            "y": [2, 1] + [0] * 9,
        }
    )
    fit = brpl.fit("proportion(y, n) ~ a + b", table, tau2=0)
    assert_allclose(fit.params, [-34.415, -35.443, -26.749], atol=1e-3)  # as random starts find


@pytest.mark.parametrize("seed", range(6))
def test_no_random_start_climbs_higher(seed):
    assert np.all(counts_maxima.shortfalls(seed, np.array([0.0, 100.0])) < counts_maxima.MISSED)


def test_a_far_maximum_is_kept_up_to_the_largest_tau2():
    """If it were lost on the way, the profile would seem to have a peak there."""
    table = pd.DataFrame(
        {
            "year": [2004, 1981, 2006, 2001, 1982, 2021, 2015, 1985],
            "time": [15, 11, 117, 15, 80, 6, 36, 36],
            "y": [0, 0, 0, 0, 1, 0, 0, 0],
        }
    )
    with pytest.warns(UserWarning, match="tau2 cannot be estimated"):
        fit = brpl.fit("rate(y, time) ~ year", table)
    assert_allclose(fit.params.iloc[:2], brpl.fit("rate(y, time) ~ year", table, tau2=0).params)


@pytest.mark.parametrize("seed", range(4))
def test_sets_that_their_bounds_rule_out_hold_no_higher_maximum(seed, monkeypatch):
    surface = counts_maxima.sparse_surface(np.random.default_rng([30, seed]), KINDS[seed])
    tau2 = np.array([0, 3, 300.0])
    found = surface.unrestricted(tau2).value
    monkeypatch.setattr(starts, "_BOUND_MARGIN", np.inf)
    assert_allclose(found, surface.unrestricted(tau2).value, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_maxima_that_are_followed_in_tau2_are_those_of_a_full_search(seed):
    surface = counts_maxima.sparse_surface(np.random.default_rng([31, seed]), KINDS[seed])
    path = Continuation(surface, 1.0)
    u = np.arange(0, 4, 0.4)
    path.gamma(u)
    psi = np.expm1(u[:-1] + 0.15)
    found = surface.height(path.gamma(u[:-1] + 0.15), psi).value
    assert_allclose(found, surface.unrestricted(psi).value, atol=1e-5)


@pytest.mark.parametrize("p", [2, 3, 10])
def test_the_log_determinant_and_leverages_whatever_the_range_of_the_weights(p):
    random = np.random.default_rng(p)
    design = np.linalg.qr(random.normal(size=(p + 1, p))).Q
    log_w = random.normal(size=(4, p + 1)) * [[1], [3], [30], [3000]]
    # By Cauchy–Binet, with a term for each study that is left out.
    terms = [
        2 * np.linalg.slogdet(np.delete(design, i, 0)).logabsdet + np.delete(log_w, i, 1).sum(1)
        for i in range(p + 1)
    ]
    expected = np.logaddexp.reduce(terms)
    value, rows = firth.whitened(design, log_w)
    assert_allclose(value, expected, atol=1e-8)
    assert_allclose(np.vecdot(rows, rows), 1 - np.exp(terms - expected).T, atol=1e-8)
