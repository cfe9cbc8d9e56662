"""Derived quantities, means, covariances and prediction intervals."""

import json
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_brpl as brpl
from tests import cases
from tests.benchmarks import prediction
from tests.pymc_model import spellings
from tests.pymc_model.spellings import TABLE
from tests.references import dense

pytestmark = pytest.mark.filterwarnings("ignore:The robust degrees of freedom|The model has priors")
PINNED, CUT = json.loads((cases.DATA / "contrasts.json").read_text()), stats.chi2.ppf(0.95, 1)
ENDS, BETWEEN = ["estimate", "lower", "upper"], "tau2[district]"


def share(p):
    return p[BETWEEN] / (p[BETWEEN] + p["tau2"])


def test_the_share_of_variance_between_districts():
    fit = cases.fit_calendars()
    row = pickle.loads(pickle.dumps(fit)).derived({"share": share}).loc["share"]
    assert_allclose(row[ENDS], [0.67684, 0.33851, 0.89328], atol=1e-5)
    assert row["pvalue"] == pytest.approx(fit.test(BETWEEN).pvalue)
    nulls = fit.derived(dict.fromkeys("abcd", share), null=[row["lower"], row["upper"], 1, 2])
    assert_allclose(nulls["pvalue"], [0.05, 0.05, fit.test("tau2").pvalue, 0], rtol=1e-4)
    table, (a, b) = brpl.datasets.school_calendars(), fit.params[1:]
    terms = [(np.ones(56), dense.same(table["district"])), (np.ones(56), np.eye(56))]
    information = dense.Dense(table["yi"], np.ones((56, 1)), table["vi"], terms).traces([a, b]) / 2
    slope = np.array([b, -a]) / (a + b) ** 2
    assert row["se"] == pytest.approx(np.sqrt(slope @ np.linalg.solve(information, slope)))


@pytest.mark.parametrize(
    "method", ["profile", pytest.param("calibrated", marks=pytest.mark.slow), "robust"]
)
def test_a_linear_function_is_the_coefficient_of_a_refit(method):
    found = cases.fit_bcg().derived(
        {"at 40": lambda p: p["Intercept"] + 40 * p["latitude"] + 2}, null=2, method=method
    )
    expected = cases.fit_bcg("log_rr ~ I(latitude - 40)").summary(method=method).iloc[0]
    expected[ENDS] += 2
    room = 1e-6 if method != "calibrated" else 1e-2  # a refit has other draws for its intercept
    assert_allclose(found.iloc[0].drop("pvalue"), expected.drop("pvalue"), rtol=room)
    assert found["pvalue"].item() == pytest.approx(expected["pvalue"], rel=10 * room)


@pytest.mark.parametrize("fit", [cases.fit_bcg, cases.fit_calendars], ids=["simple", "multilevel"])
def test_a_monotone_function_has_its_parameters_limits_and_test(fit):
    fit = fit()
    summary = fit.summary()
    functions = {
        "sd": lambda p: pt.sqrt(p["tau2"]),
        "precision": lambda p: 1 / p["tau2"],
        "ratio": lambda p: np.exp(p["Intercept"]),
    }
    found = fit.derived(functions, null=[0, 20, 1])
    tau2, mean = summary.loc["tau2"], summary.loc["Intercept"]
    assert_allclose(found.loc["sd", ENDS], np.sqrt(tau2[ENDS]), rtol=1e-12)
    assert_allclose(found.loc["precision", ENDS], 1 / tau2[ENDS].to_numpy()[[0, 2, 1]], rtol=1e-12)
    assert_allclose(found.loc["ratio", ENDS], np.exp(mean[ENDS]), rtol=1e-8)
    expected = [tau2["pvalue"], fit.test({"tau2": 0.05}).pvalue, mean["pvalue"]]
    assert_allclose(found["pvalue"], expected, rtol=1e-6)
    assert found.loc["sd", "se"] == pytest.approx(tau2["se"] / (2 * np.sqrt(tau2["estimate"])))


@pytest.mark.parametrize("name", ["Intercept", "tau2"])
@pytest.mark.parametrize("part", [0.07, 0.3, 0.55, 0.9])
def test_a_function_whose_domain_ends_inside_the_interval(name, part):
    fit = cases.fit_bcg()
    estimate, lower, upper = fit.summary().loc[name, ENDS]
    edge = lower + part * (estimate - lower)
    functions = {
        "log": lambda p: pt.log(p[name] - edge),
        "falling": lambda p: -pt.log(p[name] - edge) / 100,
        "root": lambda p: pt.sqrt(p[name] - edge),
    }
    with pytest.warns(UserWarning, match='"log", "falling" has an infinite limit'):
        found = fit.derived(functions, null=[-9, 0.6, 0])
    far = np.log(upper - edge)
    expected = [[-np.inf, far], [-far / 100, np.inf], [0, np.sqrt(upper - edge)]]
    assert_allclose(found[["lower", "upper"]], expected, atol=1e-7)
    tests = [fit.test({name: edge + gap}).pvalue for gap in (np.exp(-9), 0, 0)]
    assert_allclose(found["pvalue"], tests, rtol=1e-6)


def test_a_null_is_found_wherever_a_monotone_function_takes_it():
    fit = cases.fit_bcg()
    functions = {
        "at rest": lambda p: pt.maximum(p["Intercept"], 0),
        "at the estimate": lambda p: p["Intercept"] ** 3,
        "far out": lambda p: pt.exp(p["Intercept"]),
        "by rounding": lambda p: pt.sigmoid(p["Intercept"]),
    }
    found = fit.derived(functions, null=[0, fit.params.iloc[0] ** 3, np.exp(-40), 1])["pvalue"]
    tests = [fit.test({"Intercept": x}).pvalue for x in (0, -40)]
    assert_allclose(found, [tests[0], 1, tests[1], 0], rtol=1e-6)


def test_the_logarithm_of_a_sum_that_may_be_negative():
    fit = cases.fit_bcg()
    upper = fit.derived({"sum": lambda p: p["Intercept"] + p["tau2"]})["upper"].item()
    with pytest.warns(UserWarning, match="infinite limit"):
        found = fit.derived({"log": lambda p: pt.log(p["Intercept"] + p["tau2"])})
    assert_allclose(found.iloc[0][["lower", "upper"]], [-np.inf, np.log(upper)], rtol=1e-6)
    with pytest.warns(UserWarning, match="a negative number under a root"):
        fit.derived({"root": lambda p: pt.sqrt(p["Intercept"] + p["tau2"])}, null=0.5)


def test_a_ratio_that_is_tested_against_zero_draws_a_warning():
    with pytest.warns(UserWarning, match='"ratio" is 0, since .* null=1'):
        found = cases.fit_bcg().derived({"ratio": lambda p: np.exp(p["Intercept"])})
    assert found["pvalue"].item() == 0


def test_ratios_of_coefficients_follow_fiellers_theorem():
    fit = cases.fit_bcg()
    functions = {
        "root": lambda p: -p["Intercept"] / p["latitude"],
        "square": lambda p: p["Intercept"] ** 2,
    }
    found, summary = fit.derived(functions), fit.summary()
    for end in found.loc["root", ["lower", "upper"]]:
        there = cases.fit_bcg(f"log_rr ~ I(latitude - {end!r})").test("Intercept")
        assert there.statistic == pytest.approx(CUT, abs=1e-5)
    assert_allclose(found["pvalue"], summary.loc["Intercept", "pvalue"], rtol=1e-3)
    assert_allclose(
        found.loc["square", ["lower", "upper"]], [0, summary["upper"].iloc[0] ** 2], atol=1e-6
    )
    with pytest.warns(UserWarning, match='"inverse" has an infinite limit'):
        inverse = fit.derived(
            {"inverse": lambda p: p["latitude"] / p["Intercept"], "b": "latitude"}
        )
    assert inverse.loc["inverse", ["lower", "upper"]].tolist() == [-np.inf, np.inf]
    assert_allclose(inverse.loc["b"], summary.loc["latitude"])


def test_variances_that_may_be_zero_give_the_ends_of_a_range():
    table = TABLE.assign(vi=3 * TABLE["vi"])
    fit = brpl.fit("yi ~ x + (1 | a) + (1 | b)", table, variance="vi")
    a, b = "tau2[a]", "tau2"
    assert fit.params[b] > 0 == fit.confint().loc[b, "lower"]
    assert fit.derived({"share": lambda p: p[a] / (p[a] + p[b])})["upper"].item() == 1
    with pytest.warns(UserWarning, match="infinite limit"):
        assert fit.derived({"odds": lambda p: p[a] / p[b]})["upper"].item() == np.inf


def dense_extremes(described, function, start, prior=None):
    """Take the least and the greatest of a function of [beta, natural] over the confidence set."""
    p, count = described.design.shape[1], len(start)
    bounds = [
        (None, None) if a < 0 else (-1, 1) if a in described.pairs else (1e-12, None)
        for a in range(-p, count - p)
    ]

    def height(x):
        return described.objective(x[p:], "median", dict(enumerate(x[:p]))) + (
            prior(x) if prior else 0
        )

    floor = height(start) - CUT / 2
    inside = {"type": "ineq", "fun": lambda x: height(x) - floor}
    options = {"method": "SLSQP", "bounds": bounds, "constraints": inside, "tol": 1e-12}
    options["options"] = {"maxiter": 1000}
    ends = []
    for side in (-1, 1):
        # A small objective keeps SLSQP's first step inside the set.
        found = optimize.minimize(lambda x, s=side: -s * function(x) / 20, 1.01 * start, **options)
        # At the optimum its status depends on rounding, so judge the point itself.
        assert height(found.x) > floor - 1e-6
        ends.append(function(found.x))
    return ends


@pytest.mark.parametrize("formula", [dense.FORMULAS[1], dense.FORMULAS[3]])
def test_a_function_of_everything_against_dense_matrices(formula):
    def quantile(x):
        return x[0] + x[1] + 1.64 * (x[2] + x[3] + x[-1]) ** 0.5

    fit = brpl.fit(formula, TABLE, variance="vi")
    found = fit.derived({"q": lambda p: quantile(list(p.values()))}).iloc[0]
    expected = dense_extremes(dense.described(formula, TABLE), quantile, fit.params.to_numpy())
    assert_allclose(found[["lower", "upper"]], expected, rtol=1e-5)


def test_i2_and_h2_of_a_multilevel_fit_against_dense_matrices():
    fit, described = (
        brpl.fit(dense.FORMULAS[1], TABLE, variance="vi"),
        dense.described(dense.FORMULAS[1], TABLE),
    )
    table, start = fit.heterogeneity()[["lower", "upper"]], fit.params.to_numpy()
    typical = start[2:].sum() / (fit.heterogeneity().loc["H2", "estimate"] - 1)
    for name, part in {"I2[a]": slice(2, 3), "I2[rows]": slice(4, 5), "I2": slice(2, 5)}.items():
        ends = dense_extremes(
            described, lambda x, s=part: x[s].sum() / (x[2:].sum() + typical), start
        )
        assert_allclose(table.loc[name], 100 * np.array(ends), atol=1e-3)
    assert_allclose(table.loc["H2"], 100 / (100 - table.loc["I2"]))


@pytest.fixture(scope="module")
def own():
    with pm.Model(coords={"at": ["low", "high"]}) as model:
        a, b = pm.Normal("a", 0, 0.3), pm.Normal("b", 0, 0.3)
        s, t = pm.HalfNormal("s", 0.5), pm.HalfNormal("t", 0.5)
        u = pm.Normal("u", 0, s, shape=8)
        pm.Deterministic("icc", s**2 / (s**2 + t**2))
        pm.Deterministic("line", a + b * np.array([-1, 1]), dims="at")
        pm.Deterministic("size", a / pm.math.sqrt(s**2 + t**2))
        pm.Deterministic("first", a + u[0])
        pm.Deterministic("new", pm.Normal("unseen", a, s) + 1)
        mean = a + b * spellings.X + u[spellings.A]
        pm.Normal("y", mean, pm.math.sqrt(spellings.VI + t**2), observed=spellings.YI)
        brpl.add_penalty()
    return model


def test_deterministics_without_priors_are_the_formulas_functions(own):
    found = brpl.find_map(own, priors=False).derived(["icc", "line"])
    functions = {
        "icc": lambda p: p["tau2[a]"] / (p["tau2[a]"] + p["tau2"]),
        "line": lambda p: [p["Intercept"] - p["x"], p["Intercept"] + p["x"]],
    }
    expected = brpl.fit("yi ~ x + (1 | a)", TABLE, variance="vi").derived(functions)
    assert list(found.index) == ["icc", "line[low]", "line[high]"]
    assert_allclose(found.to_numpy(), expected.to_numpy(), rtol=1e-5)


def test_deterministics_with_priors_against_dense_matrices(own):
    fit, ones = brpl.find_map(own), np.ones(len(TABLE))
    terms = [(ones, dense.same(TABLE["a"])), (ones, np.eye(len(ones)))]
    described = dense.Dense(TABLE["yi"], np.column_stack([ones, TABLE["x"]]), TABLE["vi"], terms)
    functions = {
        "icc": lambda x: x[2] / (x[2] + x[3]),
        "size": lambda x: x[0] / np.sqrt(x[2] + x[3]),
    }
    found, start = fit.derived(list(functions)), fit.params.to_numpy() ** [1, 1, 2, 2]
    for name, function in functions.items():
        ends = dense_extremes(
            described, function, start, lambda x: -x[:2] @ x[:2] / 0.18 - 2 * x[2:].sum()
        )
        assert_allclose(found.loc[name, ["lower", "upper"]], ends, atol=1e-5)


@pytest.mark.parametrize(
    ("quantities", "options", "message"),
    [
        ("first", {}, '"first" depends on random effects'),
        ("new", {}, "never sees"),
        ("ic", {}, 'no Deterministic "ic". Did you mean "icc"'),
        ({"f": lambda p: p["tau"]}, {}, '"f": There is no parameter "tau"'),
        ({"f": lambda p: pt.log(-p["s"])}, {}, '"f" is not finite at the estimates'),
        ({"f": lambda p: p["a"] > 0}, {}, "not smooth"),
        ({"f": lambda p: float(p["a"])}, {}, "PyTensor scalars"),
        ("icc", {"method": "robust"}, "linear in the coefficients"),
        ("line", {"null": [1, 2, 3]}, "3 values, for 2"),
        (lambda p: p["a"], {}, "mapping from labels"),
    ],
)
def test_bad_quantities(own, quantities, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        brpl.find_map(own, priors=False).derived(quantities, **options)


@pytest.mark.filterwarnings("ignore:NaN stands for")
def test_estimable_combinations_of_collinear_coefficients():
    with pm.Model():
        mean = pm.Flat("a") + pm.Flat("b", shape=4)[spellings.C]
        pm.Normal(
            "y", mean, pm.math.sqrt(spellings.VI + pm.HalfFlat("tau2")), observed=spellings.YI
        )
        brpl.add_penalty()
        fit = brpl.find_map()
    functions = {
        "gap": lambda p: p["b[3]"] - p["b[0]"],
        "size": lambda p: (p["a"] + p["b[0]"]) / p["tau2"],
    }
    same = {"gap": "C(c)[T.3]", "size": lambda p: p["Intercept"] / p["tau2"]}
    assert_allclose(
        fit.derived(functions), brpl.fit("yi ~ C(c)", TABLE, variance="vi").derived(same), rtol=1e-5
    )
    with pytest.raises(ValueError, match="only on combinations"):
        fit.derived({"a": lambda p: 2 * p["a"]})


@pytest.mark.parametrize("name", ["bcg", "schools"])
def test_means_and_cov_against_metafor_and_clubsandwich(name):
    if name == "bcg":
        fit, by = cases.fit_bcg("log_rr ~ allocation + latitude", penalty="mean"), "allocation"
    else:
        table = brpl.datasets.school_calendars()
        table["era"] = np.where(table["year"] < 1990, "early", "late")
        fit, by = brpl.fit("yi ~ era + (1 | district)", table, variance="vi", penalty="mean"), "era"
    expected, means = PINNED[name], fit.means(by)
    assert_allclose(fit.cov, expected["cov"], rtol=1e-4)
    assert list(np.diag(fit.cov)) == list(fit.se[fit.cov.index] ** 2)
    gaps = fit.means(by, versus=means.index[0])
    assert (means.index.name, list(gaps.index)) == (by, list(means.index[1:]))
    for table, key in (means, "mean"), (gaps, "gap"):
        assert_allclose(
            table[["estimate", "se"]].T, [expected[key], expected[f"{key}_se"]], rtol=1e-4
        )
    robust = pd.concat([fit.means(by, versus=v, method="robust") for v in (None, means.index[0])])
    assert_allclose(robust.drop(columns="pvalue"), expected["robust"], rtol=1e-4)
    assert_allclose(gaps.to_numpy(), fit.summary()[1 : len(means)].to_numpy(), rtol=1e-7)


def test_means_of_booleans_on_other_scales_and_bad_levels(bcg):
    fit = brpl.fit(
        "log_rr ~ north * year", bcg.assign(north=bcg["latitude"] > 30), variance="variance"
    )
    means = fit.means("north")
    assert means.index.tolist() == [False, True]
    expected = fit.predict({"north": [False, True], "year": bcg["year"].mean()})
    assert_allclose(means[ENDS].to_numpy(), expected[ENDS].to_numpy(), rtol=1e-7)
    assert_allclose(fit.means("north", scale="ratio")[ENDS], np.exp(means[ENDS]))
    with pytest.warns(UserWarning, match="is no proportion"):
        assert fit.means("north", versus=False, scale="proportion")[ENDS].isna().all(axis=None)
    with pytest.raises(ValueError, match="categorical moderator"):
        fit.means("year")
    with pytest.raises(ValueError, match='no level "south"'):
        fit.means("north", versus="south")


def test_the_profile_prediction_interval_of_the_bcg_trials():
    found = cases.fit_bcg("log_rr ~ 1").predict(prediction="profile")
    assert_allclose(found.iloc[0, -2:], [-2.09542, 0.63984], atol=1e-5)


def test_profile_predictions_with_random_slopes_against_dense_matrices():
    fit, described = (
        brpl.fit(dense.FORMULAS[3], TABLE, variance="vi"),
        dense.described(dense.FORMULAS[3], TABLE),
    )
    found, row = fit.predict({"x": [1.5]}, prediction="profile").iloc[0, -2:], np.array([1, 1.5])
    start = fit.params.to_numpy()[2:]

    def end(natural, side):
        weighted = np.linalg.solve(described.covariance(natural), described.design)
        covariance = np.linalg.inv(described.design.T @ weighted)
        variance = described.theta(natural) @ [1, 2.25, 3, 1] + row @ covariance @ row
        room = CUT - 2 * (
            described.objective(start, "median") - described.objective(natural, "median")
        )
        reach = np.sqrt(variance * room) if room > 0 else room
        return -side * row @ covariance @ weighted.T @ described.effect - reach

    bounds = [(0, 5), (0, 5), (-1, 1), (0, 5)]
    ends = [
        -s * optimize.minimize(end, start, (s,), "Nelder-Mead", bounds=bounds, tol=1e-8).fun
        for s in (-1, 1)
    ]
    assert_allclose(found, ends, rtol=1e-6)


@pytest.mark.parametrize("method", ["calibrated", "robust"])
@pytest.mark.slow
def test_predictions_and_subgroups_take_every_method(bcg, method):
    fit = cases.fit_bcg("log_rr ~ 1")
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(fit.predict(method=method)[columns], fit.summary(method=method)[columns][:1])
    alone = brpl.fit("log_rr ~ 1", bcg[bcg["allocation"] == "random"], variance="variance")
    found = fit.subgroups("allocation", method=method).loc["random", [*ENDS, "pvalue"]]
    assert_allclose(
        found.astype(float), alone.summary(method=method).iloc[0][found.index], rtol=1e-6
    )


@pytest.mark.parametrize("kind", ["outcome", "time", "shared"])
def test_covariances_against_vcalc(kind):
    pinned, names = PINNED["vcalc"], list("abc")
    table = pd.DataFrame(pinned["table"])
    options = {
        "outcome": {
            "rho": pd.DataFrame(pinned["rho"], names, names).iloc[::-1],
            "outcome": "outcome",
        },
        "time": {"rho": 0.8, "time": "time"},
        "shared": {"shared": 1 / table["control"]},
    }[kind]
    found = brpl.effect_sizes.covariance("vi", "study", data=table, **options)
    assert_allclose(found, pinned[kind], rtol=1e-9)
    with pytest.warns(UserWarning, match="row 1"):
        gappy = brpl.effect_sizes.covariance(
            "vi", "study", data=table.assign(vi=table["vi"].drop(1)), missing="drop", **options
        )
    assert np.isnan(gappy.loc[1, 1])
    assert_allclose(gappy.drop(index=1, columns=1), found.drop(index=1, columns=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of rho"),
        ({"rho": pd.DataFrame(np.eye(2))}, "needs outcome="),
        (
            {"rho": pd.DataFrame(np.eye(2), list("ab"), list("ab")), "outcome": "outcome"},
            'lacks the level "c"',
        ),
        ({"rho": 0.5, "time": [1] * 8}, "same outcome or time"),
        ({"rho": -0.5, "time": "time"}, "whole steps"),
        ({"shared": [1] * 8}, "between 0 and the variance"),
        ({"shared": np.arange(8) / 1000}, "differs between"),
    ],
)
def test_bad_covariances(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        brpl.effect_sizes.covariance("vi", "study", data=PINNED["vcalc"]["table"], **options)


@pytest.mark.parametrize(("seed", "share"), [(83, 0.5), (204, 0.9), (0, 0.1)])
def test_limits_of_a_share_at_and_near_its_ends_against_dense_matrices(seed, share):
    table = prediction.clustered(np.random.default_rng(seed), 4, share)
    fit, ones = brpl.fit("yi ~ (1 | cluster)", table, variance="vi"), np.ones(len(table))
    terms = [(ones, dense.same(table["cluster"])), (ones, np.eye(len(ones)))]
    described = dense.Dense(table["yi"], ones[:, None], table["vi"], terms)

    def ratio(value):
        def fall(log_total):
            return -described.objective(np.exp(log_total) * np.array([value, 1 - value]), "median")

        start = min(np.linspace(-20, 4, 49), key=fall)
        least = optimize.minimize_scalar(fall, bounds=(start - 0.5, start + 0.5)).fun
        return 2 * (described.objective(fit.params.to_numpy()[1:], "median") + least)

    for end, limit in enumerate(fit.derived(prediction.SHARE).loc["share", ["lower", "upper"]]):
        assert limit == end if ratio(end) < CUT else ratio(limit) == pytest.approx(CUT, abs=1e-3)


def test_errors_where_a_standard_deviation_is_zero():
    with pm.Model():
        mu, tau = pm.Flat("mu"), pm.HalfFlat("tau")
        pm.Normal("y", mu, pm.math.sqrt(spellings.SE**2 + tau**2), observed=spellings.Y / 2)
        brpl.add_penalty()
        fit = brpl.find_map()
    functions = {"variance": lambda p: 3 * p["tau"] ** 2, "sd": lambda p: 3 * p["tau"]}
    expected = brpl.fit(spellings.Y / 2, se=spellings.SE)
    assert expected.tau2 == 0
    assert_allclose(fit.derived(functions)["se"], [3 * expected.se["tau2"], np.inf], rtol=1e-6)


def test_a_series_of_nulls_is_matched_by_its_labels():
    fit = brpl.fit("log_rr ~ latitude", brpl.datasets.bcg(), variance="variance")
    names = ["Intercept", "latitude"]
    for null in fit.params, fit.params[names[::-1]], fit.params[names].reset_index(drop=True):
        assert fit.derived(names, null=null)["pvalue"].min() > 0.999
    with pytest.raises(ValueError, match='needs each of "Intercept", "latitude"'):
        fit.derived(names, null=fit.params[["latitude", "tau2"]])


def test_a_variance_is_not_turned_into_a_proportion():
    fit = brpl.fit("log_rr ~ latitude", brpl.datasets.bcg(), variance="variance")
    quantities = {
        "tau2": lambda p: p["tau2"],
        "tau": lambda p: p["tau2"] ** 0.5,
        "slope over tau": lambda p: p["latitude"] / p["tau2"] ** 0.5,
        "high": lambda p: p["Intercept"] + p["tau2"] ** 0.5,
    }
    with pytest.warns(UserWarning, match="a variance, a slope or a difference"):
        found = fit.derived(quantities, scale="proportion")
    assert found["estimate"].isna().tolist() == [True, True, True, False]
