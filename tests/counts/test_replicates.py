"""Replicates of counts in the corners: one informative study, and a tau2 without data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._montecarlo import count_refits, replicates
from pymc_brpl._search.nulls import read_null
from pymc_brpl._studies.counts import Counts
from pymc_brpl.results import analysis_of
from tests.counts import checks
from tests.counts.reviews import KINDS, Review

LONE = np.array([[0, 20, 0, 20], [1, 50, 4, 50], [0, 30, 0, 31]])


@pytest.mark.parametrize("shape", [(1,), (1, 1), (3, 1)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_draws_of_one_study_keep_their_shape(kind, shape):
    cells = LONE[1:2, : 4 if "ratio" in kind else 2].astype(float)
    family = Observations.of(Counts(kind, cells)).family
    assert family.draw(np.zeros(shape), np.random.default_rng(0)).shape == shape


@pytest.mark.parametrize("tau2", [None, 0])
def test_the_bootstrap_of_one_informative_trial_is_fishers_test(tau2):
    fit = checks.fitted(Review("odds_ratio", LONE), tau2=tau2)
    found = fit.test("Intercept", alternative="less", method="bootstrap", n=999, random_seed=1)
    right = stats.fisher_exact([[1, 49], [4, 46]], alternative="less").pvalue
    assert abs(found.pvalue - right) < 4 * found.mcse


def test_a_simulation_of_one_informative_trial_draws_its_tables():
    fit = checks.fitted(Review("odds_ratio", LONE), tau2=0)
    with pytest.warns(UserWarning, match="no finite estimate"):
        found = fit.simulate(1000, 1).summary().loc["median", "Intercept"]
    right = stats.nchypergeom_fisher.cdf(1, 100, 50, 5, np.exp(fit.params.item()))
    assert abs(found["underestimation"] - right) < 4 * found["underestimation_mcse"]


def test_replicates_take_the_smaller_statistic_as_the_data_do():
    fit = checks.fitted(Review("proportion", np.array([[0, 100]] * 10)))
    analysis, null = analysis_of(fit), {"Intercept": -8.0}
    common = (
        checks.fitted(Review("proportion", np.array([[0, 500]] * 2)), tau2=0).test(null).statistic
    )
    assert_allclose(fit.test(null, method="bootstrap", n=2, random_seed=1).statistic, common)
    (block,) = replicates.blocks(np.random.SeedSequence(1), 9, 10)
    held = read_null(analysis, null, "two-sided")
    ((ratios, *_),) = count_refits.under_null(analysis, held, np.zeros(1), block)
    assert np.isclose(ratios, common).any()  # 71% of the replicates have no events either
