"""Where tau2 rests on the penalty, each interval holds a common effect's, and the test agrees."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import pymc_brpl as brpl
from tests.counts import checks
from tests.counts.reviews import Review
from tests.references import exact

pytestmark = pytest.mark.filterwarnings("ignore:.*zero cell")
NO_EVENTS = Review("proportion", np.array([[0, 100]] * 10))
ONE_EVENT = np.array([[0, 100]] * 9 + [[1, 100]])
ONE_ARM = np.array([[0, 40, 1, 40]] * 8)
CASES = {
    "no events": NO_EVENTS,
    "nothing but events": Review("proportion", np.array([[100, 100]] * 10)),
    "rate": Review("rate", ONE_EVENT),
    "odds ratio": Review("odds_ratio", ONE_ARM),
    "rate ratio": Review("rate_ratio", ONE_ARM),
    "category": Review("proportion", ONE_EVENT, np.arange(10) % 2.0),
}
ENDS = ["lower", "upper"]


def common_statistic(logit, events=0, n=1000):
    """Under the median penalty, a common proportion has a sixth more of each outcome."""
    y, n = events + 1 / 6, n + 1 / 3
    risk = special.expit(logit)
    return 2 * (y * np.log(y / n / risk) + (n - y) * np.log((1 - y / n) / (1 - risk)))


UPPER = optimize.brentq(lambda logit: common_statistic(logit) - exact.CUT, -8, 0)


@pytest.fixture(scope="module")
def fit():
    return checks.fitted(NO_EVENTS)


def test_ten_studies_without_events_have_the_upper_limit_of_a_common_risk(fit):
    assert special.expit(UPPER) == pytest.approx(0.00254, abs=5e-6)
    found = [
        fit.summary().loc["Intercept", "upper"],
        fit.confint().loc["Intercept", "upper"],
        fit.confint(0.975, alternative="less").loc["Intercept", "upper"],
        fit.predict()["upper"].item(),
        fit.derived({"twice": lambda p: 2 * p["Intercept"]})["upper"].item() / 2,
        pickle.loads(pickle.dumps(fit)).confint().loc["Intercept", "upper"],
    ]
    assert_allclose(found, UPPER, atol=1e-5)
    assert fit.test({"Intercept": UPPER}).pvalue == pytest.approx(0.05, abs=1e-6)
    assert fit.test({"Intercept": UPPER}, alternative="less").pvalue == pytest.approx(0.025)
    assert "hold that of a common effect" in " ".join(repr(fit).split())


def test_the_statistic_is_the_smaller_of_two_and_tau2_keeps_its_own(fit):
    alone = exact.Exact(NO_EVENTS.kind, NO_EVENTS.cells, most=1e6)
    values = np.linspace(-16, -5.5, 8)
    both = np.array([[alone.ratio(0, x) for x in values], common_statistic(values)])
    assert set(both.argmin(axis=0)) == {0, 1}
    assert_allclose(fit.profile("Intercept", values), both.min(axis=0), atol=checks.BRUTE_ERROR)
    at_zero = fit.test("tau2").statistic
    assert at_zero == pytest.approx(alone.ratio(1, 0.0), abs=checks.BRUTE_ERROR)
    joint = fit.test({"Intercept": UPPER, "tau2": 0}).statistic
    assert joint == pytest.approx(at_zero + exact.CUT, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "penalty"), [*((name, "median") for name in CASES), ("no events", "mean")]
)
@pytest.mark.slow
def test_every_kind_holds_the_common_effect(name, penalty):
    fit, common = (checks.fitted(CASES[name], penalty, tau2=tau2) for tau2 in (None, 0))
    found, inner = fit.summary()[:-1], common.summary()
    gaps = (found[ENDS] - inner[ENDS]) * [-1, 1]
    assert gaps.min(axis=None) == pytest.approx(0, abs=1e-9)  # so the rule is needed here
    assert (found["pvalue"] >= inner["pvalue"] * (1 - 1e-6)).all()
    null = inner["upper"].to_dict()
    assert fit.test(null).statistic <= common.test(null).statistic + 1e-6
    assert checks.disagreement(fit) < 1e-3
    for kind in "t", "profile":
        outer, inner = (each.predict(prediction=kind).iloc[:, -4:] for each in (fit, common))
        assert ((outer - inner) * [-1, 1, -1, 1] > -1e-6).all(axis=None)


def test_intervals_that_do_not_meet_are_called_pieces():
    case = Review("proportion", np.array([[5, 20]] + [[0, 60]] * 19))
    with pytest.warns(UserWarning, match="separate pieces"):
        upper = checks.fitted(case).confint().loc["Intercept", "upper"]
    assert common_statistic(upper, 5, 1160) == pytest.approx(exact.CUT, abs=1e-4)


@pytest.mark.slow
def test_refits_follow_the_rule():
    table = pd.DataFrame({"y": 0, "n": [100] * 11 + [40] * 3, "group": [*"a" * 10, *"bbbb"]})
    fit = brpl.fit("proportion(y, n) ~ 1", table)
    assert fit.subgroups("group").loc["a", "upper"] == pytest.approx(UPPER, abs=1e-5)
    limits = brpl.fit("proportion(y, n) ~ 1", table[:11]).leave_one_out()["Intercept", "upper"]
    assert_allclose(limits, UPPER, atol=1e-5)
    means = brpl.fit("proportion(y, n) ~ group", table).means("group")
    assert means.loc["a", "upper"] == pytest.approx(UPPER, abs=1e-5)


def test_other_fits_are_outside_the_rule():
    two_with_events = Review("proportion", np.array([[0, 100]] * 8 + [[1, 100]] * 2))
    lone = Review("proportion", np.array([[0, 100]] * 5 + [[6, 100]]))
    for case, penalty in (two_with_events, "median"), (lone, "none"):
        fit = checks.fitted(case, penalty)
        found = exact.errors(fit.summary(), case.kind, case.cells, penalty=penalty)
        assert max(found.values()) < checks.BRUTE_ERROR
        assert "widened" not in repr(fit)


@pytest.mark.slow
def test_a_model_of_ones_own_follows_the_rule_under_flat_priors():
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Flat("mu"), pm.HalfFlat("tau"), shape=10)
        pm.Binomial("y", 100, logit_p=theta, observed=np.zeros(10, dtype=int))
        brpl.add_penalty()
    fit = brpl.find_map(model=model)
    for each in fit, pickle.loads(pickle.dumps(fit)):
        assert each.confint().loc["mu", "upper"] == pytest.approx(UPPER, abs=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_one_sided_test_between_the_two_estimates_takes_the_larger_pvalue():
    table = {"a": [30, *[0] * 7], "n": [100] * 8}
    fit, common = (brpl.fit("proportion(a, n) ~ 1", table, tau2=tau2) for tau2 in (None, 0))
    null = {"Intercept": -3.93}
    assert fit.params["Intercept"] < -3.93 < common.params["Intercept"]
    expected = common.test(null, alternative="less").pvalue
    assert fit.test(null, alternative="less").pvalue == pytest.approx(expected)
    limit = {"Intercept": fit.confint(alternative="less").loc["Intercept", "upper"]}
    assert fit.test(limit, alternative="less").pvalue == pytest.approx(0.05, abs=1e-4)
