import pickle
import tracemalloc

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pymc_brpl as brpl
from tests import cases
from tests.cases import assert_within

QUIET = {"random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def meat():
    return cases.fit_reference("meat: log_rr ~ processed", "none").simulate(40_000, **QUIET)


def test_the_papers_underestimation_on_the_meat_design(meat):
    found = meat.summary().xs("tau2", level="parameter")
    printed = np.array([0.726, 0.566, 0.499])
    error = np.hypot(found["underestimation_mcse"], np.sqrt(printed * (1 - printed) / 10_000))
    assert_within(found["underestimation"], printed, 3 * error.to_numpy())


def test_the_papers_one_sided_pvalues_on_the_meat_design(meat):
    found = meat.pvalues("less").loc["median", "processed"]
    printed = np.array([1.0, 2.5, 4.9, 9.9, 25.1, 49.7, 74.7, 89.8, 94.8, 97.5, 98.9]) / 100
    error = np.hypot(found["mcse"], np.sqrt(printed * (1 - printed) / 10_000))
    assert_within(found["proportion"], printed, 3 * error.to_numpy())


@pytest.mark.parametrize(("penalty", "df"), [("none", 6), ("mean", 5), ("median", 5 - 2 / 3)])
def test_equal_small_variances_against_exact_distributions(penalty, df):
    # Then tau2 is estimated as χ²(5) / df, and the ratio is df * log(1 + t² / 5).
    result = brpl.simulate(beta=2, tau2=1, variance=[1e-9] * 6, shifts=[1.0], n=30_000, **QUIET)
    summary = result.summary().loc[penalty]

    def check(table, row, column, expected):
        assert_within(table.loc[row, column], expected, 4 * table.loc[row, f"{column}_mcse"])

    def t_at(level):
        return np.sqrt(5 * np.expm1(stats.chi2.ppf(level, 1) / df))

    check(summary, "tau2", "bias", 5 / df - 1)
    check(summary, "tau2", "underestimation", stats.chi2.cdf(df, 5))
    check(summary, "Intercept", "coverage", 2 * stats.t.cdf(t_at(0.95), 5) - 1)
    check(summary, "Intercept", "coverage_greater", stats.t.cdf(t_at(0.9), 5))
    assert summary.loc["tau2", "bias_mcse"] == pytest.approx(np.sqrt(10 / 30_000) / df, rel=0.05)
    power = result.power().loc[penalty, "Intercept"]
    check(power, 1.0, "asymptotic", stats.ncf.sf(t_at(0.95) ** 2, 1, 5, 6))
    check(power, 1.0, "simulated", stats.ncf.sf(stats.f.ppf(0.95, 1, 5), 1, 5, 6))
    assert power.loc[0.0, "simulated"] == pytest.approx(0.05)


@pytest.mark.parametrize("tau2", [0.0, 0.05])
def test_each_replicate_is_what_fit_would_give(tau2):
    _, variance, design = cases.bcg_arrays()
    truth = {"x1": -0.03, "Intercept": 0.3}
    result = brpl.simulate(
        beta=truth, tau2=tau2, variance=variance, moderators=design[:, 1], n=20, **QUIET
    )
    normal = np.random.default_rng(np.random.SeedSequence(0).spawn(1)[0]).normal(size=(20, 13))
    effects = design @ [0.3, -0.03] + normal * np.sqrt(variance + tau2)
    fits = [brpl.fit(y, variance=variance, moderators=design[:, 1]) for y in effects]
    assert_allclose(result.estimates["median"], [fit.params for fit in fits], atol=1e-7)
    for alternative, column in [("two-sided", ""), ("less", "_less"), ("greater", "_greater")]:
        for name in ("x1", "tau2"):
            value = result.truth[name]
            pvalues = np.array(
                [f.test({name: value}, alternative=alternative).pvalue for f in fits]
            )
            found = result.pvalues(alternative).loc["median", name]["proportion"]
            assert_allclose(found, (pvalues[:, None] <= found.index.to_numpy()).mean(axis=0))
        limits = np.array([fit.confint(alternative=alternative).loc["tau2"] for fit in fits])
        covered = np.mean((limits[:, 0] <= tau2) & (tau2 <= limits[:, 1]))
        assert result.summary().loc[("median", "tau2"), f"coverage{column}"] == covered


def test_results_depend_on_the_seed_alone():
    setting = {"beta": 0.5, "tau2": 0.1, "variance": [0.1, 0.2, 0.05, 0.3]}
    first = brpl.simulate(**setting, n=6_000, random_seed=5)
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        grid = brpl.simulate_grid({1: setting | {"tau2": 1}, 2: setting}, n=6_000, random_seed=5)
    finally:
        numba.set_num_threads(threads)
    for other in (grid[2], pickle.loads(pickle.dumps(first))):
        assert_frame_equal(other.summary(), first.summary(), check_exact=True)
        assert_frame_equal(other.power(), first.power(), check_exact=True)
    assert not brpl.simulate(**setting, n=6_000, random_seed=6).summary().equals(first.summary())


def test_memory_does_not_grow_with_the_replicates():
    def peak(n):
        tracemalloc.start()
        result = brpl.simulate(beta=0, tau2=1, variance=[1, 2, 3], shifts=[0], n=n, **QUIET)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (result.n, len(result.estimates)) == (n, 100_000)
        return used

    assert peak(500_000) < 1.3 * peak(100_000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tau2": -1}, "cannot be negative"),
        ({"beta": [1, 2]}, "beta has length 2"),
        ({"beta": {"intercept": 1}}, 'Did you mean "Intercept"'),
        ({"beta": np.nan}, "must be finite"),
        ({"variance": [1, 0, 1]}, "must be positive"),
        ({"variance": [1]}, "only one study"),
        ({"n": 10.5}, "whole number"),
        ({"random_seed": -1}, "random_seed"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        brpl.simulate(**{"beta": 0, "tau2": 1, "variance": [1, 2, 3]} | change)


def test_a_bad_setting_is_named():
    with pytest.raises(ValueError, match=r"In the setting 'b'.*Did you mean \"tau2\""):
        brpl.simulate_grid({"b": {"beta": 0, "tau": 1, "variance": [1, 2]}})


@pytest.mark.parametrize("kind", [np.random.default_rng, np.random.SeedSequence])
def test_numpys_own_seeds_repeat(kind):
    first, again, other = (cases.fit_bcg().simulate(50, kind(s)).estimates for s in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.slow
def test_monte_carlo_errors_are_the_spread_between_runs():
    fit = cases.fit_bcg("log_rr ~ 1")
    runs = [fit.simulate(400, seed) for seed in range(150)]
    powers = [run.power().loc["median"].iloc[4] for run in runs]
    summaries = [run.summary().loc["median", "tau2"] for run in runs]
    for rows, names in (
        (powers, ["asymptotic", "simulated"]),
        (summaries, ["bias", "underestimation"]),
    ):
        for name in names:
            spread, reported = np.std([r[name] for r in rows]), [r[f"{name}_mcse"] for r in rows]
            # Four errors of a standard deviation from 150 runs.
            assert np.mean(reported) == pytest.approx(spread, rel=4 / np.sqrt(300))
