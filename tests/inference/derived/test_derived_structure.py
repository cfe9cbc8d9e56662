"""Derived quantities at poles, on boundaries and under many spellings."""

import functools
import json
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_brpl as brpl
from pymc_brpl.inference._derived.quantities import Profiles, _Test
from tests import cases
from tests.references import quantities
from tests.references.quantities import phi

pytestmark = pytest.mark.filterwarnings("ignore:The model has priors")
PINNED = json.loads((cases.DATA / "derived.json").read_text())
LIMITS, ENDLESS = ["lower", "upper"], [-np.inf, np.inf]
SIX = {
    "effect": [0.05, -0.02, 0.1, 0.03, 0, 0.06],
    "variance": [0.02, 0.03, 0.02, 0.04, 0.01, 0.02],
}


@functools.cache
def pinned(name):
    case = PINNED[name]
    return brpl.fit(
        case["formula"], pd.DataFrame(case["table"]), variance="vi", penalty=case["penalty"]
    )


def row(fit, function, null=0, **options):
    """Give the row of a function that takes the parameters in order."""
    return fit.derived({"q": lambda p: function(*p.values())}, null=null, **options).iloc[0]


def endless_row(*arguments):
    with pytest.warns(UserWarning, match='"q" has an infinite limit'):
        return row(*arguments)


@pytest.mark.parametrize(
    ("kind", "seed", "name"),
    [
        ("mean", 1, "share above 0"),
        ("mean", 2, "variation"),
        ("line", 0, "number needed to treat"),
        ("curve", 0, "height of the vertex"),
        ("levels", 0, "share of variance"),
        ("levels", 1, "difference of roots"),
        pytest.param("outcomes", 0, "slope between outcomes", marks=pytest.mark.slow),
        pytest.param("prior", 0, "mean over tau", marks=pytest.mark.slow),
    ],
)
def test_limits_and_tests_against_brute_force(kind, seed, name):
    calls = list(quantities.check(*quantities.analysis(kind, seed), name))
    assert calls
    assert [fault for _, faults in calls for fault in faults] == []


@pytest.mark.filterwarnings("ignore:.*has an infinite limit")
@pytest.mark.parametrize(
    ("function", "null"),
    [
        (lambda m, a, b: a - b, 0),
        (lambda m, a, b: pt.sqrt(a) - pt.sqrt(b), 0),
        (lambda m, a, b: b / (a + b), 0.5),
        (lambda m, a, b: pt.log(b + a) - pt.log(a), np.log(2)),
    ],
)
def test_spellings_of_equal_variances(function, null):
    assert row(pinned("eighteen rows"), function, null)["pvalue"] == pytest.approx(0.2882, abs=5e-5)


@pytest.mark.filterwarnings("ignore:.*has an infinite limit")
def test_a_ratio_of_variances_against_metafors_anova():
    found = row(pinned("two outcomes"), lambda m, n, a, b, r: a / b, 1)
    assert found["pvalue"] == pytest.approx(0.3721, abs=5e-5)


def test_the_mean_over_tau_is_accepted_inside_its_interval():
    found = row(cases.fit_bcg("log_rr ~ 1"), lambda m, t: m / pt.sqrt(t), -2)
    assert found["lower"] < -2 < found["upper"]
    assert found["pvalue"] > 0.05


def test_a_probability_is_searched_before_it_saturates():
    def above(m, t):
        return phi(m / pt.sqrt(t))

    found = row(brpl.fit(**SIX), lambda m, t: phi(m / pt.sqrt(t)), 0.5)
    assert found["pvalue"] == pytest.approx(0.5467, abs=5e-5)
    assert found[LIMITS].tolist() == [0, 1]
    two = brpl.fit([-1.9, -2], variance=[0.004, 0.005])
    assert row(two, above, 0.5)["upper"] == pytest.approx(0.7235, abs=5e-5)
    three = brpl.fit([1.9, 2, 2.1], variance=[0.004, 0.005, 0.004])
    found = row(three, lambda m, t: pm.math.invprobit(-m / pt.sqrt(t)), 0.5)
    lower = endless_row(three, lambda m, t: m / pt.sqrt(t))["lower"]
    assert found["upper"] == pytest.approx(special.ndtr(-lower), rel=1e-5)
    # Only tau = 0 with a negative mean gives a probability of 0.
    assert row(two, above, 0)["pvalue"] == pytest.approx(two.test("tau2").pvalue)


@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (0.1, 1), (0.5, 1), (0.1, 1e-6)])
@pytest.mark.parametrize("power", [0.5, 1])
def test_a_probability_of_0_where_it_is_estimated_as_1(shift, unit, power):
    effects, variances = np.add(SIX["effect"], shift), np.array(SIX["variance"])
    fit = brpl.fit(unit * effects, variance=unit**2 * variances)
    assert fit.tau2 == 0
    # The nearest such point has a mean of 0 and no variance, so the penalty cancels.
    statistic = np.sum(effects / variances) ** 2 / np.sum(1 / variances)
    for sign, own in (1, 1), (-1, 0):

        def share(m, t, sign=sign):
            return phi(sign * m / t**power)

        found, same = row(fit, share, 1 - own), row(fit, share, own)
        assert found["pvalue"] == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-3)
        assert (same["estimate"], same["pvalue"]) == (own, 1)
        assert_allclose(found[LIMITS], row(fit, share, 0.5)[LIMITS], atol=1e-9)


def test_a_probability_of_0_where_two_variances_are_estimated_as_0():
    table = pd.DataFrame(SIX).assign(effect=lambda t: t["effect"] + 0.1, g=list("aabbcc"))
    fit = brpl.fit("effect ~ 1 + (1 | g)", table, variance="variance")
    found = row(fit, lambda m, a, b: phi(m / pt.sqrt(a + b)))
    statistic = np.sum(table["effect"] / table["variance"]) ** 2 / np.sum(1 / table["variance"])
    assert found["pvalue"] == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-3)
    assert 0 <= found["lower"] < found["upper"] == 1


def test_the_least_height_of_a_curve():
    found = row(pinned("vertex"), lambda a, b, c, t: a - b**2 / (4 * c))
    assert found["lower"] == pytest.approx(-0.5541, abs=5e-5)


def test_poles_and_folds_of_the_mean():
    fit = brpl.fit(**SIX)
    mean = fit.summary().iloc[0]
    found = endless_row(fit, lambda m, t: 1 / abs(m), 1)
    assert_allclose(found[LIMITS], [1 / mean[LIMITS].abs().max(), np.inf])
    assert row(fit, lambda m, t: abs(m))["pvalue"] == pytest.approx(mean["pvalue"])
    assert endless_row(fit, lambda m, t: pt.sqrt(t) / m)[LIMITS].tolist() == ENDLESS
    assert endless_row(fit, lambda m, t: pt.sqrt(t) / abs(m))[LIMITS].tolist() == [0, np.inf]


@pytest.mark.parametrize("power", [1, 0.5])
def test_an_accepted_null_at_the_end_of_a_range_is_a_limit(power):
    fit = brpl.fit(**SIX)
    found = row(fit, lambda m, t: (m**2 + t) ** power)
    assert found["lower"] == 0
    assert found["pvalue"] == pytest.approx(fit.test({"Intercept": 0, "tau2": 0}).pvalue)


@pytest.mark.parametrize("name", ["slope", "slow slope"])
def test_a_slope_on_an_outcome_that_may_not_vary(name):
    found = endless_row(pinned(name), lambda m, n, a, b, r: r * pt.sqrt(b) / pt.sqrt(a))
    assert found[LIMITS].tolist() == ENDLESS
    assert found["pvalue"] == pytest.approx(pinned(name).summary()["pvalue"].iloc[-1])


def test_a_fold_of_a_set_in_two_pieces_leaves_out_the_gap():
    fit = cases.fit_bcg()
    with pytest.warns(UserWarning, match="infinite limit.*separate pieces"):
        assert row(fit, lambda a, b, t: b / a)["pvalue"] < 0.05
    inverse = row(fit, lambda a, b, t: a / b)[LIMITS]
    assert endless_row(fit, lambda a, b, t: abs(b / a))["lower"] == pytest.approx(
        1 / inverse.abs().max()
    )


@pytest.mark.parametrize(
    "share",
    [
        lambda m, a, b: 100 * a / (a + b),
        lambda m, a, b: 1 / (1 + b / a),
        lambda m, a, b: pt.sqrt(a) / pt.sqrt(a + b),
        lambda m, a, b: pt.sigmoid(pt.log(a) - pt.log(b)),
        lambda m, a, b: (pt.stack([a, b]) / pt.stack([a, b]).sum())[0],
    ],
)
def test_spellings_of_a_variance_of_zero(share):
    fit = pinned("eighteen rows")
    assert row(fit, share)["pvalue"] == pytest.approx(fit.test("tau2[g]").pvalue)


def test_operators_that_are_not_read_are_still_searched():
    fit = cases.fit_bcg()
    plain = row(fit, lambda a, b, t: a + 30 * b + t, -0.4)
    for same in (
        lambda a, b, t: pt.arcsin(pt.sin((a + 30 * b + t) / 100)) * 100,
        lambda a, b, t: pt.stack([a + 30 * b + t, -1e3 - t]).max(),
        lambda a, b, t: pt.stack([a, b, t]) @ np.array([1, 30, 1.0]),
    ):
        assert_allclose(row(fit, same, -0.4), plain, rtol=1e-5)


def test_a_test_that_disagrees_with_its_interval_is_nan(monkeypatch):
    monkeypatch.setattr(Profiles, "_test", lambda *_: _Test(9.0, 0.003))
    with pytest.warns(UserWarning, match='interval of "q" disagree'):
        found = row(cases.fit_bcg(), lambda a, b, t: pt.exp(a), 1)
    assert found.isna().tolist() == [False] * 4 + [True]


@pytest.mark.parametrize("random_terms", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_bounded_coefficient_with_a_prior_that_is_not_normal(random_terms):
    table = pd.DataFrame(PINNED["eighteen rows"]["table"])
    with pm.Model():
        mean, t = pm.Exponential("m", 2), pm.HalfFlat("t")
        shared = (
            pm.Normal("u", 0, pm.HalfFlat("s"), shape=6)[table["g"].values] if random_terms else 0
        )
        y = 2 * table["yi"].values - 0.6
        pm.Normal("y", mean + shared, pt.sqrt(table["vi"].values + t), observed=y)
        brpl.add_penalty()
        fit = brpl.find_map()
    # The package cannot tell that the variance cancels here, so it searches.
    found = fit.derived({"q": lambda p: (p["m"] * p["t"] + p["m"]) / (p["t"] + 1)}, null=0.3).iloc[
        0
    ]
    assert_allclose(found[LIMITS], fit.confint().loc["m"], atol=1e-6)
    assert found["lower"] == pytest.approx(0, abs=1e-6)
    assert found["pvalue"] == pytest.approx(fit.test({"m": 0.3}).pvalue)


def test_a_function_of_two_coefficients_with_no_variance_to_estimate():
    fit = cases.fit_bcg(tau2=0.05)
    (a, b), v, z2 = fit.params, fit.cov.to_numpy(), stats.chi2.ppf(0.95, 1)
    fieller = np.roots([b * b - z2 * v[1, 1], 2 * (z2 * v[0, 1] - a * b), a * a - z2 * v[0, 0]])
    assert_allclose(row(fit, lambda a, b: a / b)[LIMITS], np.sort(fieller), rtol=1e-6)


def test_a_level_with_no_data_is_not_estimable():
    table = brpl.datasets.bcg()
    with pm.Model(coords={"level": list("xyz")}):
        b, t = pm.Normal("b", 0, 5, dims="level"), pm.HalfFlat("t")
        pm.Deterministic("gap", b[2] - b[1])
        pm.Deterministic("gaps", b[1:] - b[0])
        sd = pt.sqrt(table["variance"].values + t)
        pm.Normal("y", b[np.arange(13) % 2], sd, observed=table["log_rr"].values)
        brpl.add_penalty()
        fit = pickle.loads(pickle.dumps(brpl.find_map()))
    with pytest.raises(ValueError, match=r'"gap" is not estimable: it depends on "b\[z\]"'):
        fit.derived("gap")
    with pytest.warns(UserWarning, match=r'"gaps\[1\]" is not estimable'):
        found = fit.derived("gaps")
    assert_allclose(found.iloc[0], row(fit, lambda x, y, t: y - x))
    assert found.iloc[1].isna().all()


@pytest.mark.parametrize("typed", ["I(latitude**2)", "{latitude**2}", "I((latitude-.5)/1e1)"])
def test_a_name_as_it_was_typed_in_the_formula(typed):
    fit = cases.fit_bcg(f"log_rr ~ year + {typed}")
    name, expected = fit.params.index[2], fit.summary().iloc[2]
    assert name != typed
    assert fit.test(typed).pvalue == fit.test({typed: 0}).pvalue == fit.test(name).pvalue
    assert_allclose(fit.derived({"a": typed, "b": lambda p: p[typed]}), [expected] * 2)
    assert fit.profile(typed, [0]).item() == pytest.approx(fit.test(name).statistic)
