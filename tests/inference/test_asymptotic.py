import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from tests import cases
from tests.cases import PENALTIES
from tests.references import oracle


@pytest.fixture(scope="module")
def fit():
    return cases.fit_bcg()


@pytest.mark.parametrize("method", ["profile", "wald"])
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("level", [0.3, 0.5, 0.8, 0.999999])
def test_intervals_invert_the_tests(fit, level, alternative, method):
    options = {"alternative": alternative, "method": method}
    table = fit.confint(level, **options)
    assert list(table.index) == list(fit.params.index)
    for (name, _), limit in table.stack().items():
        if np.isfinite(limit) and limit != 0:
            assert fit.test({name: limit}, **options).pvalue == pytest.approx(1 - level, rel=1e-5)


def test_one_sided_intervals_are_open_on_the_other_side(fit):
    assert list(fit.confint(alternative="less")["lower"]) == [-np.inf, -np.inf, 0]
    assert list(fit.confint(alternative="greater")["upper"]) == [np.inf] * 3
    assert_allclose(fit.confint(alternative="less")["upper"], fit.confint(0.9)["upper"])


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("held", [{1: 0.0}, {0: 1.0, 1: -0.02}, {1: 1e4}])
def test_statistics_match_brute_force(penalty, held):
    names = ["Intercept", "latitude"]
    result = cases.fit_bcg(penalty=penalty).test({names[j]: value for j, value in held.items()})
    expected = oracle.ratio(*cases.bcg_arrays(), penalty, held)
    assert result.statistic == pytest.approx(expected, rel=1e-8)
    assert result.df == len(held)
    assert result.pvalue == pytest.approx(stats.chi2.sf(expected, len(held)), rel=1e-6, abs=0)


@pytest.mark.parametrize("held", [{}, {1: -0.02}])
@pytest.mark.parametrize("tau2", [0.0, 0.3])
def test_nulls_that_fix_tau2(fit, held, tau2):
    data = cases.bcg_arrays()
    top = oracle.maximum(*data, "median")[1]
    (statistic,) = 2 * (top - oracle.objective(*data, tau2, "median", held))
    expected = stats.chi2.sf(statistic, len(held) + 1)
    if tau2 == 0:
        expected = (expected + (stats.chi2.sf(statistic, 1) if held else 0)) / 2
    result = fit.test({"tau2": tau2} | ({"latitude": held[1]} if held else {}))
    assert result.pvalue == pytest.approx(expected, rel=1e-7)


def test_no_heterogeneity_has_a_pvalue_of_one():
    fit = brpl.fit(**cases.hard_arguments("identical effects"))
    assert fit.summary().loc["tau2", "pvalue"] == 1
    assert fit.test({"tau2": 0}, alternative="greater").pvalue == 1


def test_wald(fit):
    z = stats.norm.ppf(0.975)
    assert_allclose(fit.confint(method="wald")["upper"], fit.params + z * fit.se)
    assert fit.confint(method="wald").loc["tau2", "lower"] == 0
    _, variance, design = cases.bcg_arrays()
    beta = fit.params.to_numpy()[:2]
    expected = beta @ (design.T / (variance + fit.tau2)) @ design @ beta
    joint = fit.test({"latitude": 0, "Intercept": 0}, method="wald")
    assert joint.statistic == pytest.approx(expected)


@pytest.mark.parametrize("name", ["latitude", "tau2"])
def test_profile(fit, name):
    curve = fit.profile(name)
    assert curve.index.name == name
    assert curve.index.is_monotonic_increasing
    assert curve[fit.params[name]] == pytest.approx(0, abs=1e-10)
    assert curve.iloc[-1] == pytest.approx(stats.chi2.ppf(0.99, 1))
    assert_allclose(fit.profile(name, fit.confint().loc[name]), stats.chi2.ppf(0.95, 1))


def test_a_split_set_gives_its_hull_and_a_warning():
    fit = brpl.fit(**cases.hard_arguments("split confidence set, median"))
    with pytest.warns(UserWarning, match='"tau2" is in separate pieces') as caught:
        lower, upper = fit.confint().loc["tau2"]
    assert caught[0].filename == __file__
    assert fit.profile("tau2", np.geomspace(lower, upper, 50)).max() > 3.85
    assert "in pieces" in repr(fit)


def test_equal_variances_have_a_closed_form_at_any_level():
    # With two studies and s = v + tau2, the median objective is -log(s) / 6 - RSS / (2s).
    fit = brpl.fit([1.0, 3.0], variance=[0.5, 0.5])
    for level in [0.95, 1 - 1e-12]:
        s = fit.confint(level).loc["tau2", "upper"] + 0.5
        ratio = np.log(s / 6) / 3 + 2 / s - 1 / 3
        assert ratio == pytest.approx(stats.chi2.isf(1 - level, 1), rel=1e-9)


def test_many_studies():
    random = np.random.default_rng(1)
    variance = random.uniform(0.01, 1, 20_000)
    design = np.column_stack([np.ones(20_000), random.normal(size=20_000)])
    effect = random.normal(size=20_000) * np.sqrt(variance + 0.2)
    limit = (
        brpl.fit(effect, variance=variance, moderators=design[:, 1]).confint().loc["x1", "upper"]
    )
    free, held = (
        oracle.maximum(effect, variance, design, "median", held, step=0.25)[1]
        for held in (None, {1: limit})
    )
    assert 2 * (free - held) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-6)


def test_summary_as_ratios(fit):
    plain, ratios = fit.summary(), fit.summary(ratio=True)
    limits = ["estimate", "lower", "upper"]
    assert_allclose(ratios[limits].iloc[:2], np.exp(plain[limits].iloc[:2]))
    assert ratios.loc["tau2"].equals(plain.loc["tau2"])
    assert ratios[["se", "pvalue"]].equals(plain[["se", "pvalue"]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.summary(95), r"write level=0\.95"),
        (lambda fit: fit.confint(0), "between 0 and 1"),
        (lambda fit: fit.confint(np.nan), "must be finite"),
        (lambda fit: fit.confint("0.95"), "must be a number"),
        (lambda fit: fit.confint(alternative="two.sided"), 'Did you mean "two-sided"'),
        (lambda fit: fit.confint(methd="wald"), 'Did you mean "method"'),
        (lambda fit: fit.test({"lattitude": 0}), 'Did you mean "latitude"'),
        (lambda fit: fit.test({"tau2": -0.1}), "tau2 cannot be negative"),
        (lambda fit: fit.test({"tau2": np.inf}), "infinite"),
        (lambda fit: fit.test({"latitude": np.nan}), "must be finite"),
        (lambda fit: fit.test({"tau2": 1e300}), "too large"),
        (lambda fit: fit.test({"latitude": 1e300}), "standard errors from the estimate"),
        (lambda fit: fit.test({}), "at least one"),
        (lambda fit: fit.test(["latitude"]), "must map names to values"),
        (lambda fit: fit.test({"latitude": 0, "tau2": 1}, alternative="less"), "has no side"),
        (lambda fit: fit.profile("tau2", [0.1, -1]), "cannot be negative"),
        (lambda fit: fit.profile("latitude", []), "list of numbers"),
    ],
)
def test_bad_requests(fit, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(fit)
