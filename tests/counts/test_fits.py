"""The estimates, limits and tests of counts, against stored results, brute force and theory."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_brpl as brpl
from pymc_brpl.results import analysis_of
from tests.counts import checks
from tests.counts.reviews import KINDS, Review, draw, review

DATA = Path(__file__).parents[1] / "data"
STORED = json.loads((DATA / "counts.json").read_text())
GLMM = json.loads((DATA / "glmm.json").read_text())
PENALTIES = ["none", "mean", "median"]
pytestmark = pytest.mark.filterwarnings("ignore:.*zero cell")


def stored_fit(name, penalty, **changes):
    case = STORED[name] | changes
    return brpl.fit(case["formula"], pd.DataFrame(case["data"]), penalty=penalty, tau2=case["tau2"])


@pytest.mark.parametrize(
    ("name", "penalty"), [(name, p) for name in STORED for p in PENALTIES if p in STORED[name]]
)
def test_stored_results_to_a_thousandth_of_the_interval(name, penalty):
    fit, right = stored_fit(name, penalty), pd.DataFrame(STORED[name][penalty], dtype=float)
    if "rests on" in analysis_of(fit).doubt:  # the stored results are those of the profile alone
        common = stored_fit(name, penalty, tau2=0)
        for j, (parameter, row) in enumerate(common.confint().iterrows()):
            right.loc[j, "lower"] = min(right.loc[j, "lower"], row["lower"])
            right.loc[j, "upper"] = max(right.loc[j, "upper"], row["upper"])
            statistic = common.test(parameter).statistic
            right.loc[j, "statistic"] = np.minimum(right.loc[j, "statistic"], statistic)
    found, limits = fit.summary().reset_index(), ["estimate", "lower", "upper"]
    errors = (found[limits] - right[limits]).div(found["upper"] - found["lower"], axis=0)
    assert errors.abs().max(axis=None) < 1e-3
    assert found[limits].notna().all(axis=None)
    for parameter, statistic in zip(fit.params.index, right["statistic"], strict=True):
        if not np.isnan(statistic):
            assert fit.test(parameter).statistic == pytest.approx(statistic, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("name", GLMM)
def test_maximum_likelihood_is_that_of_rma_glmm(name):
    fit = stored_fit(name, "none")
    assert np.all(np.abs(fit.params - GLMM[name]["params"]) < 1e-3 * fit.se)
    deviance = fit.heterogeneity().loc["Q", "estimate"]
    assert deviance == pytest.approx(GLMM[name]["deviance"], rel=1e-4)


# Review 11 has no events, so it is refused. In the last two, the coefficients leap between maxima.
@pytest.mark.parametrize(
    "seed",
    [
        s if s in (2, 3) else pytest.param(s, marks=pytest.mark.slow)
        for s in [*range(11), 1952, 2170]
    ],
)
def test_every_number_of_the_summary_against_brute_force(seed):
    case = review(seed)
    errors = checks.brute_errors(case, checks.fitted(case, checks.penalty_of(seed)))
    assert max(errors.values()) < checks.BRUTE_ERROR


def test_tests_agree_with_limits():
    cases = [(review(seed, extreme=True), checks.penalty_of(seed)) for seed in range(100, 108)]
    gaps = [checks.disagreement(fit) for case in cases if (fit := checks.fitted(*case))]
    assert len(gaps) > 6
    assert max(gaps) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10047, 10054, 14044, 14380])
def test_limits_are_found_among_several_maxima_at_a_huge_tau2(seed):
    fit = checks.fitted(review(seed, extreme=True), checks.penalty_of(seed))
    assert checks.disagreement(fit) < 1e-3


def test_the_profile_has_no_step_where_the_coefficients_leap():
    fit = checks.fitted(review(2170))  # they leap at 7.89
    assert np.abs(np.diff(fit.profile("tau2", np.linspace(7.7, 8.1, 21)), 2)).max() < 0.01


def test_equal_maxima_of_symmetric_counts_leave_the_profile_unchanged():
    # Between tau2 = 57 and 3,140, a slope and its negative are equally good. Moving one year by a
    # little breaks that tie.
    cells = np.array([[0, 50, events, 50] for events in (2, 1, 3, 1, 2)])
    tau2 = np.geomspace(30, 1e4, 25)
    untied, *tied = (
        checks.fitted(Review("rate_ratio", cells, x)).profile("tau2", tau2).to_numpy()
        for x in ([-2, -1, 0, 1, 2.0001], np.arange(-2.0, 3), np.arange(2004.0, 1999, -1))
    )
    assert np.abs(tied - untied).max() < checks.BRUTE_ERROR


@pytest.mark.parametrize("years", [np.arange(2000.0, 2007), np.arange(3.0, -4, -1)])
def test_of_two_equal_maxima_the_one_with_the_greater_slope_is_given(years):
    case = Review("proportion", np.array([[0, 50]] * 7), years)
    with pytest.warns(UserWarning, match="equally well"):
        fit = brpl.fit(case.formula, case.table, tau2=200)
    slope = fit.params["x"]
    assert slope > 1
    assert fit.test({"x": -slope}).statistic == pytest.approx(0, abs=1e-4)


def test_single_patients_leave_every_standard_error_infinite():
    # With two values of the moderator, two risks are all that these counts can tell.
    case = Review("proportion", np.array([[0, 1]] * 4), np.array([2001.0, 2008, 2001, 2008]))
    fit = checks.fitted(case)
    assert np.isinf(fit.se).all()
    assert np.isinf(np.diag(fit.cov)).all()


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("kind", KINDS)
def test_large_counts_approach_the_gaussian_fit(kind, penalty):
    random = np.random.default_rng(KINDS.index(kind))
    sizes, x = np.round(1e8 * random.uniform(0.1, 1, (2, 7))), np.arange(1990.0, 1997)
    cells = draw(random, kind, sizes, -1.0, 0.3 + 1e-3 * random.normal(size=7))
    events, totals = cells[:, ::2], cells[:, 1::2]
    others = totals if kind.startswith("rate") else totals - events
    variance = (1 / events + (not kind.startswith("rate")) / others).sum(axis=1)
    effect = np.log(events / others) @ [1, -1][: events.shape[1]]
    right = brpl.fit(effect, variance=variance, moderators=x, penalty=penalty).summary().to_numpy()
    found = checks.fitted(Review(kind, cells, x), penalty).summary().to_numpy()
    assert np.abs((found - right)[:, :4] / (right[:, 3] - right[:, 2])[:, None]).max() < 1e-3
    assert_allclose(found[:, 4], right[:, 4], atol=1e-3)


@pytest.mark.parametrize(("penalty", "c"), [("none", 0), ("mean", 1 / 2), ("median", 1 / 6)])
def test_a_common_proportion_has_a_closed_form(penalty, c):
    table = pd.DataFrame({"y": [0, 2, 1], "n": [30, 41, 12]})
    fit = brpl.fit("proportion(y, n) ~ 1", table, tau2=0, penalty=penalty)
    assert special.expit(fit.params["Intercept"]) == pytest.approx((3 + c) / (83 + 2 * c))


def test_the_boundary_is_exact():
    table = pd.DataFrame({"y": [5, 5, 6, 5, 4, 5], "n": 50})
    summary = brpl.fit("proportion(y, n) ~ 1", table).summary()
    assert summary.loc["tau2", ["estimate", "lower", "pvalue"]].tolist() == [0, 0, 1]


@pytest.mark.parametrize("seed", [8, 21, 30, 43])
def test_order_index_units_and_sides_change_nothing(seed):
    case = review(seed)
    right = checks.fitted(case).summary()
    length = (right["upper"] - right["lower"]).to_numpy()[:, None]

    def assert_same(found):
        assert np.abs((found - right).to_numpy()[:, :4] / length).max() < 1e-5
        assert_allclose(found["pvalue"], right["pvalue"], rtol=1e-3, atol=1e-5)

    shuffled = case.table.sample(frac=1, random_state=seed).set_axis([7] * len(case.cells))
    assert_same(brpl.fit(case.formula, shuffled).summary())
    cells = case.cells.copy()
    if case.kind == "rate":
        cells[:, 1] /= 365
    else:  # swap the arms, or count the non-events
        cells = np.roll(cells, 2, axis=1)
        cells[:, 0] = cells[:, 1] - cells[:, 0] if case.kind == "proportion" else cells[:, 0]
    found = checks.fitted(case._replace(cells=cells)).summary()
    if case.kind == "rate":
        found.loc["Intercept", ["estimate", "lower", "upper"]] -= np.log(365)
        found.loc["Intercept", "pvalue"] = right.loc["Intercept", "pvalue"]
    else:
        found.iloc[:-1, [0, 2, 3]] = -found.iloc[:-1, [0, 3, 2]].to_numpy()
    assert_same(found)


def test_a_study_without_information_changes_nothing():
    trials = brpl.datasets.catheters()
    formula = "odds_ratio(events_treated, n_treated, events_control, n_control) ~ 1"
    whole = brpl.fit(formula, trials, labels="trial")
    rest = brpl.fit(formula, trials[trials["trial"] != "Yucel 2004"])
    assert_allclose(whole.summary(), rest.summary(), rtol=1e-12)
    assert_allclose(whole.heterogeneity(), rest.heterogeneity(), rtol=1e-12)
    assert_allclose(whole.predict(), rest.predict(), rtol=1e-12)
    assert '1 study with no events carries no information: "Yucel 2004"' in repr(whole)


def test_a_rate_ratio_with_equal_times_is_a_proportion():
    table = pd.DataFrame({"a": [0, 3, 7, 2], "c": [4, 5, 1, 9], "t": [10, 22.5, 7, 300]})
    ratio = brpl.fit("rate_ratio(a, t, c, t) ~ 1", table).summary()
    assert_allclose(ratio, brpl.fit("proportion(a, a + c) ~ 1", table).summary(), rtol=1e-9)


@pytest.mark.filterwarnings("error")
class TestSparse:
    def test_tau2_that_rests_on_the_penalty_is_warned_of(self):
        with pytest.warns(UserWarning, match="All 5 studies have a zero cell.*rests on the pen"):
            fit = stored_fit("no events", "median")
        assert "tau2=0" in repr(fit)
        with pytest.warns(UserWarning, match="rests on the penalty"):
            fit.heterogeneity()

    @pytest.mark.parametrize("name", ["no events", "one arm empty", "a category without events"])
    def test_maximum_likelihood_says_that_it_has_no_estimate(self, name):
        with pytest.raises(ValueError, match=r'does not exist.*penalty="median"'):
            stored_fit(name, "none")

    @pytest.mark.parametrize("left", ["rate(0 * y, n)", "odds_ratio(n == 10, 9, 2 * (n == 10), n)"])
    def test_tau2_without_a_maximum_is_not_passed_off_as_estimated(self, left):
        table = pd.DataFrame({"y": [0, 1, 0, 1, 1], "n": [10, 20, 30, 40, 50]})
        with pytest.warns(UserWarning, match="tau2 cannot be estimated"):
            fit = brpl.fit(f"{left} ~ 1", table)
        found = fit.summary()
        assert found.loc["tau2", ["se", "lower", "upper"]].tolist() == [np.inf, 0, np.inf]
        assert_allclose(found[:1], brpl.fit(f"{left} ~ 1", table, tau2=0).summary())
        assert np.isinf(fit.predict().filter(like="prediction")).all(axis=None)
        with pytest.raises(ValueError, match="needs an estimate of tau2"):
            fit.simulate(10)
        assert np.isinf(fit.random_effects()["se"]).all()
        with pytest.raises(ValueError, match="because tau2 has none"):
            fit.derived({"z": lambda p: p["Intercept"] / p["tau2"] ** 0.5})

    def test_studies_that_plainly_differ_are_not_shown_as_alike(self):
        table = pd.DataFrame({"y": [0, 0, 0, 25], "n": [1000, 800, 500, 300]})
        with pytest.warns(UserWarning, match="a common effect does not fit"):
            fit = brpl.fit("proportion(y, n) ~ 1", table)
        assert "tau2=0" not in repr(fit)
        with pytest.warns(UserWarning, match="zero cell"):
            found = fit.heterogeneity()["estimate"]
        common = (25 + 1 / 6) / (2600 + 1 / 3)
        weights = table["n"] * common * (1 - common)
        typical = 3 / (weights.sum() - (weights**2).sum() / weights.sum())
        assert_allclose(found["H2"], 1 + fit.tau2 / typical, rtol=1e-6)
        assert found["I2"] > 99
