"""The bootstrap and the simulation of models with random terms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from pymc_brpl._montecarlo import refits, replicates
from pymc_brpl._montecarlo.settings import Setting
from tests import cases
from tests.references import dense

BALANCED = dense.clustered(np.random.default_rng(0), [4] * 6, 0).assign(
    yi=lambda t: t["yi"] + t["a"] - 1.5
)


@pytest.mark.parametrize("formula", ["yi ~ x + (1 | a/b)", "yi ~ x + (x | a)"])
def test_each_replicate_gets_what_fit_gives(formula):
    table = dense.clustered(np.random.default_rng(3), [6, 3, 7, 4, 6, 5, 3])
    analysis = brpl.fit(formula, table, variance="vi")._analysis
    truth = analysis.profile.natural
    (effects,) = refits.draw(analysis, truth, replicates.Block(np.random.SeedSequence(0), 4))
    fits = refits.Refits(analysis, "median", effects, truth)
    ratios = fits.ratio(np.eye(2)[1:], np.array([0.1]), np.append(np.nan * truth[1:], 0.0))
    for row, effect in enumerate(effects):
        alone = brpl.fit(formula, table.assign(yi=effect), variance="vi")
        assert_allclose([*fits.beta[row], *fits.natural[row]], alone.params, atol=1e-6)
        assert ratios[row] == pytest.approx(alone.test({"x": 0.1, "tau2": 0}).statistic, abs=1e-6)


def test_the_bootstrap_of_a_balanced_design_is_students_test():
    means = BALANCED.groupby("a")["yi"].mean()
    fit = brpl.fit("yi ~ (1 | a)", BALANCED, variance="vi")
    test = fit.test(
        {"Intercept": 0}, method="bootstrap", alternative="greater", n=999, random_seed=0
    )
    assert (
        abs(test.pvalue - stats.ttest_1samp(means, 0, alternative="greater").pvalue) < 4 * test.mcse
    )


def test_the_bootstrap_of_a_common_effect_is_the_normal_test():
    fit = cases.fit_calendars("yi ~ 1", tau2=0)
    null = {"Intercept": fit.params.iloc[0] - fit.se.iloc[0]}
    test = fit.test(null, method="bootstrap", n=4000, random_seed=0)
    assert abs(test.pvalue - 2 * stats.norm.sf(1)) < 4 * test.mcse


@pytest.mark.slow
def test_a_balanced_simulation_has_the_exact_proportions():
    fit = brpl.fit("yi ~ (1 | a)", BALANCED, variance="vi", tau2=0.05)
    simulation = fit.simulate(2000, 0, progressbar=False)
    summary = simulation.summary()
    assert list(simulation.truth.index) == ["Intercept", "tau2[a]"]
    for penalty, divisor in {"none": 6, "mean": 5, "median": 5 - 2 / 3}.items():
        row = summary.loc[penalty, "tau2[a]"]
        assert (
            abs(row["underestimation"] - stats.chi2.cdf(divisor, 5))
            < 4 * row["underestimation_mcse"]
        )
        t = np.sqrt(5 * np.expm1(stats.chi2.ppf(0.95, 1) / divisor))
        row = summary.loc[penalty, "Intercept"]
        assert abs(row["coverage"] - (1 - 2 * stats.t.sf(t, 5))) < 4 * row["coverage_mcse"]
        power, distance = simulation.power().loc[penalty, "Intercept"], np.arange(9) / 2
        assert_allclose(power.index, distance * fit.se.iloc[0])
        exact = stats.ncf.sf(t**2, 1, 5, distance**2 + 1e-12)
        cases.assert_within(power["asymptotic"], exact, 4 * np.sqrt(exact * (1 - exact) / 2000))
        row, total = summary.loc[penalty, "tau2[a]"], 6 * fit.se.iloc[0] ** 2
        assert abs(row["bias"] - total * (5 / divisor - 1)) < 4 * row["bias_mcse"]
    assert simulation.power().loc["median", "Intercept"]["asymptotic"].is_monotonic_increasing


def test_a_simulation_reports_every_parameter():
    simulation = cases.fit_multilevel("berkey1998").simulate(3, 0, progressbar=False)
    assert simulation.estimates.shape == (3, 15)
    assert np.isfinite(simulation.pvalues()).all(axis=None)
    assert len(simulation.power()) == 3 * 2 * 9


def test_a_simulated_variance_of_zero_takes_its_correlation_to_the_boundary():
    analysis = cases.fit_multilevel("berkey1998")._analysis
    assert Setting.at(analysis, np.array([0.0, 0.1, 0.0])).boundary.tolist() == [0, 0, -2, 0, 0]
