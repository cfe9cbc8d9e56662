"""Several variance parameters: pinned results, brute force, and what must make no difference."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from tests import cases
from tests.cases import MULTILEVEL, PEERS, PENALTIES, assert_within
from tests.references import dense

CUT = stats.chi2.ppf(0.95, 1)
TABLE = dense.clustered(np.random.default_rng(3), [6, 3, 7, 4, 6, 5, 3])
PUBLISHED = [name for name in MULTILEVEL if "beta_ci" in MULTILEVEL[name]["median"]]


def slow_for_lim(names):
    return [pytest.param(n, marks=pytest.mark.slow) if n == "lim2014" else n for n in names]


def sizes(fit, p):
    """Give what errors are measured against: standard errors, the total variance, and 1."""
    is_variance = fit.params.index[p:].str.startswith("tau2")
    return np.append(fit.se[:p], np.where(is_variance, fit.params[p:][is_variance].sum(), 1))


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", MULTILEVEL)
def test_reference_estimates(name, penalty):
    fit, expected = cases.fit_multilevel(name, penalty), MULTILEVEL[name][penalty]
    p = len(expected["beta"])
    assert_within(fit.params, expected["beta"] + expected["theta"], 1e-5 * sizes(fit, p))
    assert_allclose(fit.se[:p], expected["se"], rtol=1e-5)
    assert list(fit.params[p:] == 0) == [theta == 0 for theta in expected["theta"]]


@pytest.mark.parametrize("name", slow_for_lim(PUBLISHED))
def test_reference_intervals(name):
    fit, expected = cases.fit_multilevel(name), MULTILEVEL[name]["median"]
    summary, p = fit.summary(), len(expected["beta"])
    limits = expected["beta_ci"] + expected["theta_ci"]
    assert_within(summary[["lower", "upper"]], limits, 1e-5 * sizes(fit, p)[:, None])
    assert_allclose(summary["pvalue"][:p], expected["pvalue"], rtol=1e-5)


@pytest.mark.parametrize("penalty", ["none", "mean"])
@pytest.mark.parametrize("name", PEERS["metafor"])
def test_against_metafor(name, penalty):
    if name == "no tau2":
        fit = cases.fit_calendars("yi ~ year + (1 | district)", tau2=0, penalty=penalty)
    else:
        fit = cases.fit_multilevel(name, penalty)
    expected = PEERS["metafor"][name][penalty]
    room = 1e-5 * sizes(fit, len(expected["beta"]))
    assert_within(fit.params, expected["beta"] + expected["theta"], room)


def test_names():
    def names(terms):
        return list(brpl.fit(f"yi ~ {terms}", TABLE, variance="vi", penalty="none").params.index)

    assert names("(1 | a/b)") == ["Intercept", "tau2[a]", "tau2[a:b]", "tau2"]
    assert names("(1 | c) + x + (0 + x | a)") == [
        "Intercept",
        "x",
        "tau2[c]",
        "tau2[x | a]",
        "tau2",
    ]
    slopes = ["tau2[Intercept | a]", "tau2[x | a]"]
    assert names("0 + x + (x | a)") == ["x", *slopes, "rho[Intercept, x | a]", "tau2"]
    assert names("(x || a)")[1:] == [*slopes, "tau2"]
    assert list(cases.fit_multilevel("berkey1998").params.index[2:]) == [
        "tau2[outcome[AL] | trial]",
        "tau2[outcome[PD] | trial]",
        "rho[outcome[AL], outcome[PD] | trial]",
    ]


@pytest.mark.parametrize(
    "formula",
    [
        f if i in (1, 3) else pytest.param(f, marks=pytest.mark.slow)
        for i, f in enumerate(dense.FORMULAS)
    ],
)
def test_the_maximum_and_limits_against_brute_force(formula):
    fit, described = brpl.fit(formula, TABLE, variance="vi"), dense.described(formula, TABLE)
    p = described.design.shape[1]
    natural = fit.params.to_numpy()[p:]
    top = described.objective(natural, "median")
    assert top > described.maximum("median", starts=4)[1] - 1e-7
    limits = fit.confint().to_numpy()
    held = described.maximum("median", {p - 1: limits[p - 1, 0]}, starts=2)[1]
    assert 2 * (top - held) == pytest.approx(CUT, abs=1e-4)
    for a in (len(natural) - 1, *([0] if len(described.pairs) < 2 else [])):
        held = described.maximum("median", fixed={a: limits[p + a, 1]}, starts=2)[1]
        assert 2 * (top - held) == pytest.approx(CUT, abs=1e-4)


def test_standard_errors_are_from_the_expected_information():
    fit, described = (
        brpl.fit(dense.FORMULAS[3], TABLE, variance="vi"),
        dense.described(dense.FORMULAS[3], TABLE),
    )
    natural = fit.params.to_numpy()[2:]
    slopes = (
        np.transpose(
            [described.theta(natural + 1e-8 * e) - described.theta(natural) for e in np.eye(4)]
        )
        / 1e-8
    )
    covariance = np.linalg.inv(slopes.T @ described.traces(natural) @ slopes / 2)
    assert_allclose(fit.se[2:], np.sqrt(covariance.diagonal()), rtol=1e-5)
    gap = natural[:3] - [0.1, 0.2, 0.3]
    null = dict(zip(fit.params.index[2:5], [0.1, 0.2, 0.3], strict=True))
    expected = gap @ np.linalg.solve(covariance[:3, :3], gap)
    assert fit.test(null, method="wald").statistic == pytest.approx(expected, rel=1e-5)


def test_joint_tests_and_nulls_on_the_boundary():
    formula = "yi ~ x + (x | a)"
    fit, described = brpl.fit(formula, TABLE, variance="vi"), dense.described(formula, TABLE)
    top = described.objective(fit.params.to_numpy()[2:], "median")

    def check(null, df, boundary, held=None, fixed=None):
        test = fit.test(null)
        ratio = 2 * (top - described.maximum("median", held, fixed, starts=2)[1])
        assert (test.statistic, test.df) == (pytest.approx(ratio, abs=1e-5), df)
        fewer = stats.chi2.sf(ratio, df - 1) if df > 1 else 0
        whole = stats.chi2.sf(ratio, df)
        assert test.pvalue == pytest.approx((fewer + whole) / 2 if boundary else whole, rel=1e-4)

    rho = "rho[Intercept, x | a]"
    check({"x": 0.2, "Intercept": 0}, 2, False, {0: 0, 1: 0.2})
    check({"tau2[x | a]": 0}, 2, True, fixed={1: 0})
    check({"x": 0, "tau2": 0}, 2, True, {1: 0}, {3: 0})
    check({rho: 0}, 1, False, fixed={2: 0})
    check({rho: -1}, 1, True, fixed={2: -1})
    assert fit.test({rho: 1}, alternative="greater").pvalue == 1
    assert fit.summary().loc["tau2[x | a]", "pvalue"] == pytest.approx(
        fit.test({"tau2[x | a]": 0}).pvalue
    )
    assert fit.confint(alternative="greater").loc[rho, "upper"] == 1
    with pytest.raises(ValueError, match="between -1 and 1"):
        fit.test({rho: 1.2})


@pytest.mark.parametrize("level", [1e-6, 0.01, 0.999999])
def test_extreme_levels(level):
    fit = brpl.fit("yi ~ (1 | a)", TABLE, variance="vi")
    for name, limits in fit.confint(level).iterrows():
        statistic = fit.profile(name, limits["upper"]).item()
        assert statistic == pytest.approx(stats.chi2.ppf(level, 1), rel=1e-4, abs=1e-9)
    assert_allclose(fit.confint(0.5, alternative="less")["upper"], fit.params)


def test_a_correlation_of_exactly_one():
    table = TABLE.assign(
        yi=(1 + TABLE["x"]) * (TABLE["a"] - 3) + 0.01 * np.sin(np.arange(len(TABLE)))
    )
    fit = brpl.fit("yi ~ x + (x | a)", table, variance="vi")
    assert (fit.params["rho[Intercept, x | a]"], fit.tau2) == (1, 0)
    assert "On the boundary" in repr(fit)


def test_a_correlation_without_its_variances():
    fit = brpl.fit("yi ~ x + (x | a)", TABLE.assign(yi=0.2), variance="vi")
    assert list(fit.params[2:]) == [0, 0, 0, 0]
    assert list(fit.summary().loc["rho[Intercept, x | a]"]) == [0, np.inf, -1, 1, 1]
    assert "has no meaning" in repr(fit)


@pytest.mark.parametrize("seed", range(4))
def test_units_order_and_labels_make_no_difference(seed):
    random = np.random.default_rng(seed)
    table, formula = dense.clustered(random, random.integers(2, 7, 6), 2), dense.FORMULAS[seed]
    unit = 10 ** random.uniform(-6, 6)
    other = table.sample(frac=1, random_state=seed).assign(
        yi=lambda t: (t["yi"] + 5) * unit,
        vi=lambda t: t["vi"] * unit**2,
        a=lambda t: np.array(list("qwerty"))[t["a"]],
        c=lambda t: 0.5 - t["c"],
    )
    with cases.pieces_allowed():
        first, second = (brpl.fit(formula, t, variance="vi").summary() for t in (table, other))
    powers = 1 + first.index.str.startswith("tau2") - first.index.str.startswith("rho")
    second.iloc[:, :4] /= unit ** powers[:, None]
    second.loc["Intercept", ["estimate", "lower", "upper"]] -= 5
    second.loc["Intercept", "pvalue"] = first.loc["Intercept", "pvalue"]
    assert_allclose(second, first, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("shift", [3, 2000])
def test_recentred_slopes(shift):
    first, second = (
        brpl.fit("yi ~ x + (x | a)", TABLE.assign(x=TABLE["x"] + s), variance="vi")
        for s in (0, shift)
    )
    same = ["x", "tau2[x | a]", "tau2"]
    assert_allclose(second.summary().loc[same], first.summary().loc[same], rtol=1e-4, atol=1e-7)
    _, _, a, b, rho, _ = first.params
    expected = a - 2 * shift * rho * np.sqrt(a * b) + shift**2 * b
    assert second.params["tau2[Intercept | a]"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", ["bcg", *(n for n in cases.HARD if "peak" in n or "max" in n)])
def test_with_one_term_the_results_are_those_of_independent_studies(name, penalty):
    if name == "bcg":
        effect, variance, design = cases.bcg_arrays()
        table = pd.DataFrame({"y": effect, "v": variance, "x": design[:, 1]})
    else:
        case = cases.HARD[name]
        table = pd.DataFrame({"y": case["effect"], "v": case["variance"]})
        table = table.join(pd.DataFrame(case["moderators"]).add_prefix("x"))
    fixed, table["g"] = " + ".join(["y ~ 1", *table.columns[2:]]), range(len(table))
    expected = brpl.fit(fixed, table, variance="v", penalty=penalty)
    options = {"variance": "v", "penalty": penalty}
    assert brpl.fit(f"{fixed} + (1 | g)", table, **options).params.equals(expected.params)
    # A known correlation sends the same model through the search for several variances.
    options |= {"correlation": {"g": pd.DataFrame(np.eye(len(table)))}, "tau2": 0}
    with cases.pieces_allowed():
        general = brpl.fit(f"{fixed} + (1 | g)", table, **options).summary()
        assert_allclose(general, expected.summary(), rtol=1e-5, atol=1e-9)


def test_a_common_effect():
    fit, expected = cases.fit_calendars("yi ~ year", tau2=0), PEERS["common"]
    summary, spread = fit.summary(), fit.heterogeneity()["estimate"]
    assert (list(summary.index), fit.tau2) == (["Intercept", "year"], 0)
    for ours, theirs in {
        "estimate": "beta",
        "se": "se",
        "lower": "lower",
        "pvalue": "pvalue",
    }.items():
        assert_allclose(summary[ours], expected[theirs], rtol=1e-6, atol=1e-9)
    assert_allclose(spread[["Q", "I2", "H2"]], [expected[name] for name in ("Q", "I2", "H2")])
    assert repr(fit).startswith("Common-effect meta-regression")


def test_a_fixed_tau2_is_a_known_variance():
    table = brpl.datasets.school_calendars()
    fit = cases.fit_calendars(tau2=0.02)
    added = brpl.fit("yi ~ (1 | district)", table, variance=table["vi"] + 0.02, tau2=0)
    assert (list(fit.params.index), fit.tau2) == (["Intercept", "tau2[district]"], 0.02)
    assert_allclose(fit.summary(), added.summary(), rtol=1e-7)


def test_a_balanced_design_has_the_exact_median_adjustment_in_each_stratum():
    """The adjusted score is that of Kenne Pagui, Salvan and Sartori 2017, for the strata."""
    groups, size = 7, 4
    table = dense.clustered(np.random.default_rng(0), [size] * groups, 0)
    fit = brpl.fit("yi ~ (1 | a)", table, variance="vi")
    means = table.groupby("a")["yi"].transform("mean")
    within = ((table["yi"] - means) ** 2).sum() / (groups * (size - 1) - 2 / 3)
    between = ((means - means.mean()) ** 2).sum() / (groups - 1 - 2 / 3)
    assert_allclose(fit.params[1:], [(between - within) / size, within - 0.02], rtol=1e-6)

    described, natural = dense.described("yi ~ 1 + (1 | a)", table), fit.params.to_numpy()[1:]
    strata = np.array(
        [dense.same(table["a"]) / size, np.eye(len(table)) - dense.same(table["a"]) / size]
    )
    products = np.linalg.solve(described.covariance(natural), strata)
    information = np.einsum("aij,bji->ab", products, products) / 2
    inverse = np.linalg.inv(information)
    cubes = [np.trace(np.linalg.matrix_power(m, 3)) for m in np.tensordot(inverse, products, 1)]
    steps = 1e-6 * np.array([[1 / size, 0], [-1 / size, 1]])
    score = [
        described.objective(natural + h, "mean") - described.objective(natural - h, "mean")
        for h in steps
    ]
    assert_allclose(
        np.divide(score, 2e-6), -information @ (cubes / (6 * inverse.diagonal())), rtol=1e-4
    )


def test_two_clusters_have_enormous_limits_that_are_still_right():
    table = TABLE[TABLE["a"] < 2]
    fit, described = (
        brpl.fit("yi ~ 1 + (1 | a)", table, variance="vi"),
        dense.described("yi ~ 1 + (1 | a)", table),
    )
    top, limits = described.objective(fit.params.to_numpy()[1:], "median"), fit.confint()
    held = described.maximum("median", fixed={0: limits.iloc[1, 1]}, starts=2)[1]
    assert 2 * (top - held) == pytest.approx(CUT, abs=1e-4)
    assert fit.test({"Intercept": limits.iloc[0, 1]}).statistic == pytest.approx(CUT, abs=1e-5)
    assert "single degree of freedom" in repr(fit)
