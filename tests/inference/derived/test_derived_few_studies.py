"""Derived quantities of a few studies, whose confidence regions are long, bent or endless."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import pymc_brpl as brpl
from tests.counts import checks
from tests.counts.reviews import Review
from tests.inference.derived.test_derived_structure import ENDLESS, LIMITS, endless_row, row
from tests.references import exact, quantities
from tests.references.quantities import CUT, Quantity

pytestmark = pytest.mark.filterwarnings("ignore:.*zero cell")


def fit_counts(kind, cells, x=None, **options):
    review = Review(kind, np.array(cells, float), x)
    return brpl.fit(review.formula, review.table, **options)


def low_quantile(mean, tau2):
    return mean - 1.96 * tau2**0.5


def attenuated(mean, tau2):
    return mean / (1 + 0.346 * tau2) ** 0.5


def log_mean(mean, tau2):
    return mean + tau2 / 2


COUNTS = {
    "greatest at 0": ("proportion", [[8, 12], [14, 46]], low_quantile, [-16.6562, -0.4034]),
    "almost down to 0": ("proportion", [[9, 57], [18, 51]], low_quantile, [-17.7044, -1.1453]),
    "two peaks": ("odds_ratio", [[1, 31, 1, 30], [1, 25, 2, 24]], attenuated, [-2.3943, 1.4591]),
}


@pytest.mark.parametrize("name", COUNTS)
def test_limits_for_two_studies_of_counts(name):
    kind, cells, function, limits = COUNTS[name]
    found = row(fit_counts(kind, cells), function)
    assert_allclose(found[LIMITS], limits, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", COUNTS)
def test_those_limits_by_brute_force_and_as_null_values(name):
    kind, cells, function, limits = COUNTS[name]
    brute = exact.Exact(kind, cells)
    fit = fit_counts(kind, cells)
    shift = function(0, brute.psi)
    for limit in limits:
        means = (limit - shift) / (function(1, brute.psi) - shift)
        heights = brute.height(means[:, None, None])[:, 0] + brute.curve
        near = slice(max(heights.argmax() - 3, 0), heights.argmax() + 4)
        tau = np.sqrt(brute.psi[near])
        top = CubicSpline(tau, heights[near])(np.linspace(tau[0], tau[-1], 300)).max()
        assert 2 * (brute.maximum - top) == pytest.approx(CUT, abs=checks.BRUTE_ERROR)
        found = row(fit, function, limit)
        assert found["pvalue"] == pytest.approx(0.05, abs=1e-4)
        assert_allclose(found[LIMITS], limits, atol=1e-4)


@pytest.mark.parametrize("shift", [0, 30])
def test_a_product_of_correlated_coefficients_has_two_narrow_peaks(shift):
    table = pd.DataFrame({"yi": [-0.746, -0.015, -0.239], "vi": [0.0074, 0.0146, 0.0077]})
    table = table.assign(g=range(3), x=np.add([0.42, 1.27, 1.21], shift))
    upper = row(quantities.fit_of("line", table, "median"), lambda a, b, t: a * b)["upper"]

    def level(c, u, v):
        slope = quantities.real(v)
        return [quantities.sd(u) ** 2], np.eye(2), [c / slope, slope]

    brute = quantities.Brute("line", table, "median")
    assert brute.ratio(Quantity([], 2, level, 0), upper) == pytest.approx(CUT, abs=1e-4)
    assert shift or upper == pytest.approx(144.105, abs=1e-3)


def test_a_variance_of_any_size_gives_the_limit_that_is_approached():
    fit = fit_counts("rate", [[0, 100], [0, 200], [0, 150]])
    lower, upper = fit.confint().iloc[0]
    assert_allclose(endless_row(fit, log_mean)[LIMITS], [lower, np.inf], rtol=1e-6)
    assert_allclose(endless_row(fit, low_quantile)[LIMITS], [-np.inf, upper], rtol=1e-6)
    assert endless_row(fit, lambda m, t: m + np.log(1 + t))["upper"] == np.inf
    assert_allclose(row(fit, attenuated)[LIMITS], [lower, 0], rtol=1e-6)


def test_a_large_finite_limit_of_the_variance_is_not_cut_off():
    fit = brpl.fit([0.1, 0.9], variance=[0.02, 0.03])
    level = 1 - 1e-7
    tau2 = fit.confint(level=level).loc["tau2", "upper"]
    assert 1e25 < tau2 < np.inf
    assert row(fit, log_mean, level=level)["upper"] == pytest.approx(tau2 / 2, rel=1e-5)


@pytest.mark.slow
def test_the_turning_point_of_a_curve_that_may_be_straight():
    table = brpl.datasets.catheters().assign(x=lambda t: t["year"] - 2000)
    left = "odds_ratio(events_treated, n_treated, events_control, n_control)"
    fit = brpl.fit(f"{left} ~ x + I(x**2)", table)
    found = endless_row(fit, lambda a, b, c, t: -b / (2 * c))
    assert found[LIMITS].tolist() == ENDLESS
    assert found["pvalue"] == pytest.approx(fit.test("x").pvalue)


@pytest.mark.slow
def test_a_function_holds_the_common_effect_where_tau2_rests_on_the_penalty():
    cells = [[0, 100]] * 10
    fit = fit_counts("proportion", cells)
    upper = fit_counts("proportion", cells, tau2=0).confint().iloc[0]["upper"]
    assert fit.confint().iloc[0]["upper"] == pytest.approx(upper)
    # The package cannot tell that these rise with the mean, or that the variance cancels.
    for function in (lambda m, t: m + np.exp(m), lambda m, t: (m * t + m) / (t + 1), low_quantile):
        found, _, _ = quantities.ask(fit, function, function(upper, 0))
        assert found["upper"] == pytest.approx(function(upper, 0), rel=1e-5)
        assert found["pvalue"] == pytest.approx(0.05, abs=1e-4)


@pytest.mark.slow
def test_a_function_that_is_constant_under_a_common_effect():
    fit = fit_counts("odds_ratio", [[0, 30, 3, 30], [0, 40, 2, 40], [1, 50, 4, 50]])
    assert endless_row(fit, lambda m, t: m / t**0.5)["lower"] == -np.inf
    upper = row(fit, lambda m, t: m * t)["upper"]
    assert row(fit, lambda m, t: m * t, upper)["pvalue"] == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize(
    ("x", "v", "y", "upper"),
    [
        (
            [1991.8, 2007.1, 2001.3],
            [0.175282, 0.047967, 0.169777],
            [-1.751299, -0.573099, -0.175787],
            2.0242,
        ),
        (
            [2011.3, 2004.1, 1990.2],
            [0.021356, 0.032038, 0.007989],
            [0.425642, 0.060386, -0.020323],
            0.14876,
        ),
    ],
)
def test_the_narrow_peak_of_a_product_with_years(x, v, y, upper):
    """The right values are from the exact rim of each ellipse, on a dense grid of tau2."""
    fit = brpl.fit("y ~ x", {"x": x, "v": v, "y": y}, variance="v")
    found = fit.derived({"": lambda p: p["Intercept"] * p["x"]})
    assert found["upper"].item() == pytest.approx(upper, rel=1e-4)
