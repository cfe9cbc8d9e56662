"""Every number of a summary under correlated terms, far nulls, and what cannot be found.

Pinned values are from dense matrices, unless metafor is named.
"""

import gc
import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize

import pymc_brpl as brpl
from pymc_brpl._algebra import evaluation
from pymc_brpl._search.several_variances import multistart, topography
from pymc_brpl._search.several_variances.space import Space
from tests import analyses, cases
from tests.references import dense

TWO_CLUSTERS = pd.DataFrame({"y": [0, 0.2, 0.1, 1, 1.3, 0.9], "v": 0.05, "g": [0, 0, 0, 1, 1, 1]})
GROWTH = [
    [163, 203, 235, 274, 320],
    [153, 181, 235, 271, 316],
    [157, 201, 247, 293, 328],
    [163, 193, 241, 286, 324],
    [144, 185, 230, 276, 311],
    [156, 199, 245, 285, 328],
]


def fresh(name, penalty=None):
    formula, table, keywords = cases.multilevel_arguments(name)
    return brpl.fit(
        formula, table, penalty=penalty or cases.CORRELATED[name]["penalty"], **keywords
    )


def test_a_null_that_is_best_met_far_from_the_estimates():
    fit = fresh("year")
    assert fit.test({"x": -0.07}).statistic == pytest.approx(3.8072, abs=1e-4)
    assert fit.confint().loc["x", "lower"] < -0.07


@pytest.mark.parametrize(
    ("name", "row", "upper"),
    [("slopes", "Intercept", 0.34510), ("eight rows", "tau2[o[A] | g]", 5.8368)],
)
def test_limits_on_a_second_ridge(name, row, upper):
    assert fresh(name).summary().loc[row, "upper"] == pytest.approx(upper, rel=2e-5)


def registries(name):
    case = json.loads((cases.DATA / "derived.json").read_text())[name]
    return analyses.of_outcomes(pd.DataFrame(case["table"]), case["penalty"])


def test_a_limit_where_tau_is_a_hundred_standard_errors():
    found = registries("nine registries").fit().derived("o[C]")
    assert found["upper"].item() == pytest.approx(-0.9871, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nine registries", "four registries"])
def test_ridges_on_which_the_gradient_has_no_digits(name):
    case = registries(name)
    assert analyses.wrong_numbers(case, case.fit(), starts=8) == []


def test_five_trials_against_metafor():
    expected = [[0.1194, 0.0157, 0.9375], [0.0250, 0.0001, 0.2487], [0.8253, -0.3761, 1]]
    summary = fresh("five trials").summary()
    assert_allclose(summary[["estimate", "lower", "upper"]][2:], expected, atol=1e-4)


def test_leaving_out_each_of_berkeys_trials_under_reml():
    table = cases.fit_multilevel("berkey1998", "mean").leave_one_out()
    assert list(table["status"]) == ["ok"] * 5
    assert table.notna().all(axis=None)


@pytest.mark.parametrize(
    ("penalty", "variances"),
    [
        ("mean", [0.0047, 0.0125, 0.1611, 0.0111, 0.0604, 0.0468]),  # metafor's
        ("median", [0.0049, 0.0142, 0.1755, 0.0132, 0.0666, 0.0517]),
    ],
)
def test_six_outcomes(penalty, variances):
    assert_allclose(fresh("craft", penalty).params[6:12], variances, atol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", cases.PENALTIES)
def test_six_outcomes_are_printed_whole(penalty):
    fit = fresh("craft", penalty)
    assert "nan" not in repr(fit).casefold()
    summary = fit.summary()
    assert summary["estimate"].between(summary["lower"], summary["upper"]).all()


def test_two_clusters_need_variances_far_beyond_the_data():
    precise = TWO_CLUSTERS.assign(y=[0, 0.002, 0.001, 30, 30.003, 29.999], v=1e-5)
    limits = brpl.fit("y ~ (1 | g)", precise, variance="v").confint()
    assert limits.loc["Intercept", "upper"] == pytest.approx(4786, abs=0.5)
    fit = brpl.fit("y ~ (1 | g)", TWO_CLUSTERS, variance="v")
    assert fit.test({"Intercept": 1e7}).statistic == pytest.approx(11.23, abs=5e-3)


@pytest.mark.slow
def test_what_is_out_of_reach_is_nan_with_a_warning():
    fit = brpl.fit("y ~ (1 | g)", TWO_CLUSTERS, variance="v")
    with pytest.warns(UserWarning, match=r'upper limit of "Intercept", "tau2\[g\]"'):
        summary = fit.summary(1 - 1e-9)
    assert summary.isna().sum(axis=None).sum() == 3
    assert np.isfinite(summary.loc["tau2"]).all()
    with pytest.warns(UserWarning, match="statistic and p-value are NaN"):
        assert np.isnan(fit.test({"Intercept": 1e30}).pvalue)
    slopes = brpl.fit(
        "yi ~ x + (x | a)", dense.clustered(np.random.default_rng(1), [6, 6]), variance="vi"
    )
    assert "NaN stands for the lower limit of" in repr(slopes)


def test_a_fit_is_displayed_even_if_its_intervals_raise(monkeypatch):
    def fail(*arguments):
        raise ValueError("A <higher> maximum.")

    fit = cases.fit_calendars()
    monkeypatch.setattr(Space, "_limits", fail)
    assert "0.0705" in repr(fit)
    assert "no intervals or tests. A &lt;higher&gt; maximum." in fit._repr_html_()


def growth_curves(y, correlated=False):
    x = np.array([8.0, 15, 22, 29, 36])
    with pm.Model():
        beta = pm.Flat("beta", shape=2)
        if correlated:
            chol = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist(9, shape=2))[0]
            u = pm.MvNormal("u", beta, chol=chol, shape=(len(y), 2))
        else:
            u = pm.Normal("u", beta, pm.HalfFlat("sd", shape=2), shape=(len(y), 2))
        pm.Normal("y", u[:, :1] + u[:, 1:] * x, pm.HalfFlat("sigma"), observed=y)
        brpl.add_penalty()
        return brpl.find_map(priors=False)


def test_growth_curves_with_a_free_residual_scale():
    summary = growth_curves(np.array(GROWTH)).summary()
    assert_allclose(summary["estimate"], [106.886, 5.9643, 6.2667, 0.15269, 4.4314], rtol=5e-5)
    assert summary.notna().all(axis=None)
    assert summary.loc["sigma", "pvalue"] == 0


def far_statistic(offset):
    """Give the ratio for an intercept of 0, less its asymptote in the distance d.

    One direction of Λ grows as d². Six subjects then cost 12 log d, of which G gives back 2 and
    H 1.5.
    """
    fit = growth_curves(np.array(GROWTH) + offset, correlated=True)
    return fit.test("beta[0]").statistic - 8.5 * np.log(fit.params["beta[0]"])


@pytest.mark.slow
def test_raw_data_far_from_zero_have_their_statistic():
    assert np.ptp([far_statistic(offset) for offset in (1e3, 1e4, 3e4, 9e4, 1e5)]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("offset", [3e5, 1e6])
def test_farther_still_it_is_nan_and_never_wrong(offset):
    with pytest.warns(UserWarning, match="statistic and p-value are NaN"):
        assert np.isnan(far_statistic(offset))


def test_a_residual_variance_may_be_zero_where_other_terms_keep_sigma_regular():
    random, gaps = np.random.default_rng(0), np.abs(np.arange(20) - np.arange(20)[:, None])
    y = np.linalg.cholesky(0.8**gaps + 0.3 * np.eye(20)) @ random.normal(size=20)
    with pm.Model():
        covariance = pm.HalfFlat("a") * 0.8**gaps + pm.HalfFlat("b") * np.eye(20)
        pm.MvNormal("y", pm.Flat("mu") * np.ones(20), covariance, observed=y)
        fit = brpl.find_map()
    terms = [(np.ones(20), 0.8**gaps), (np.ones(20), np.eye(20))]
    described = dense.Dense(y, np.ones((20, 1)), np.zeros(20), terms)
    top, held = (described.maximum("none", fixed=f, starts=2)[1] for f in (None, {1: 0.0}))
    assert fit.test("b").statistic == pytest.approx(2 * (top - held), abs=1e-6)


def test_many_groups_with_slopes_raise_no_warning():
    random = np.random.default_rng(0)
    g, x = np.append(range(85), random.integers(85, size=834)), 1.0 * (random.random(919) < 0.17)
    y = 1.4 + 0.3 * random.normal(size=85)[g] - 0.7 * x + 0.75 * random.normal(size=919)
    with pm.Model():
        u = pm.Normal("u", pm.Flat("beta", shape=2), pm.HalfFlat("sd", shape=2), shape=(85, 2))
        pm.Normal("y", u[g, 0] + u[g, 1] * x, pm.HalfFlat("sigma"), observed=y)
        brpl.add_penalty()
        assert brpl.find_map().summary().notna().all(axis=None)


def test_one_very_precise_row_needs_no_dense_block():
    table = dense.clustered(np.random.default_rng(0), [400] * 3)
    table.loc[5, "vi"] = 1e-9
    fit = brpl.fit("yi ~ 1 + (1 | a)", table, variance="vi")
    assert fit._analysis.layout.plan.block == 1
    described = dense.described("yi ~ 1 + (1 | a)", table)
    null = fit._analysis.profile.hold_parameters(1, np.zeros(1))
    top, held = (described.objective(x, "median") for x in (fit.params[1:], null.natural[0]))
    assert null.ratio[0] == pytest.approx(2 * (top - held), rel=1e-7)


def test_the_cache_of_scans_is_small():
    topography._pattern.cache_clear()
    tracemalloc.start()
    for affordable in range(400, 460):
        topography.pattern(5, affordable)
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 4e6


@pytest.mark.parametrize("name", ["year", "slopes", "eight rows"])
@pytest.mark.slow
def test_the_order_of_calls_makes_no_difference(name):
    def tests(fit):
        nulls = zip(fit.params.index[::-1], fit.params[::-1] / 2, strict=True)
        return [fit.test({key: value}).statistic for key, value in nulls]

    first, second = fresh(name), fresh(name)
    summary, wide, statistics = first.summary(), first.confint(0.99), tests(first)
    assert_allclose(tests(second), statistics, rtol=1e-8, atol=1e-8)
    assert_frame_equal(second.confint(0.99), wide, rtol=1e-7)
    assert_frame_equal(second.summary(), summary, rtol=1e-7)
    assert_frame_equal(pickle.loads(pickle.dumps(second)).summary(), summary, rtol=1e-7)


@pytest.mark.parametrize("name", ["year", "slopes", "eight rows"])
def test_the_economies_for_large_tables_change_no_number(name, monkeypatch):
    expected = fresh(name).summary()
    monkeypatch.setattr(multistart, "_MIN_POINTS_FOR_ALL_STARTS", np.inf)
    monkeypatch.setattr(evaluation, "_MAX_ROWS_FOR_EXACT_HESSIAN", 0)
    assert_frame_equal(fresh(name).summary(), expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("seed", range(len(analyses.KINDS)))
@pytest.mark.slow
def test_intervals_agree_with_their_tests(seed):
    case = analyses.draw(seed)
    assert analyses.disagreements(case, case.fit()) == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(4 * len(analyses.KINDS)), 11_026, 11_208, 11_725])
def test_every_number_against_a_dense_search(seed):
    case = analyses.draw(seed)
    assert analyses.wrong_numbers(case, case.fit()) == []


def test_three_correlations_held_together():
    table = dense.clustered(np.random.default_rng(3), [3] * 12)
    formula = "yi ~ 0 + C(o) + (0 + C(o) | a)"
    fit, described = brpl.fit(formula, table, variance="vi"), dense.described(formula, table)
    described = dense.Dense(
        described.effect, described.design, described.known, described.terms[:1]
    )
    held = [0.3, -0.2, 0.5]

    def negative(sd):
        return -described.objective([*sd**2, *held], "median")

    least = optimize.minimize(negative, np.full(3, 0.5), bounds=[(1e-6, 9)] * 3, tol=1e-13).fun
    expected = 2 * (described.objective(fit.params[3:].to_numpy(), "median") + least)
    found = fit.test(dict(zip(fit.params.index[-3:], held, strict=True)))
    assert (found.statistic, found.df) == (pytest.approx(expected, abs=1e-5), 3)
