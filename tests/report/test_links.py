"""Results on the original scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from tests import cases

LIMITS = ["estimate", "lower", "upper"]
BACK = {"ratio": np.exp, "proportion": special.expit, "correlation": np.tanh}


@pytest.mark.parametrize("scale", BACK)
def test_means_are_taken_back(scale):
    fit = cases.fit_bcg("log_rr ~ 0 + allocation")
    expected = fit.summary()
    expected.loc[expected.index[:3], LIMITS] = BACK[scale](expected[LIMITS][:3])
    assert_allclose(fit.summary(scale=scale), expected)
    plain = fit.predict()
    assert_allclose(fit.predict(scale=scale), BACK[scale](plain).assign(se=plain["se"]))


@pytest.mark.parametrize(
    ("formula", "means"),
    [
        ("latitude", [0]),
        ("allocation", [0]),
        ("0 + allocation + I(year > 1960)", [0, 1, 2]),
        ("0 + latitude", []),
        ("0 + I(1.0 * (year > 1960))", []),
    ],
)
def test_a_slope_is_no_proportion(formula, means):
    fit = cases.fit_bcg(f"log_rr ~ {formula}")
    with pytest.warns(UserWarning, match="is no proportion.*predict"):
        table = fit.summary(scale="proportion")
    assert np.flatnonzero(table[LIMITS][:-1].notna().any(axis=1)).tolist() == means
    assert table["pvalue"].equals(fit.summary()["pvalue"])
    assert fit.summary(scale="ratio").equals(fit.summary(ratio=True))


def test_bad_scales():
    with pytest.raises(ValueError, match="Give only one"):
        cases.fit_bcg().summary(ratio=True, scale="proportion")
    with pytest.raises(ValueError, match='Did you mean "proportion"'):
        cases.fit_bcg().predict(scale="proportions")


@pytest.mark.parametrize("formula", ["allocation + year", "0 + allocation + year"])
def test_a_derived_difference_is_no_proportion(formula):
    fit = cases.fit_bcg(f"log_rr ~ {formula}")
    first, second = fit.params.index[:2]
    functions = {
        "mean": lambda p: p[first] + 1970 * p["year"],
        "gap": lambda p: p[second] - p[first] * int(formula.startswith("0")),
        "decade": lambda p: 10 * p["year"],
        "from a baseline": lambda p: special.logit(0.2) + 10 * p["year"],
    }
    with pytest.warns(UserWarning, match='NaN for "gap", "decade": .* is no proportion'):
        found = fit.derived(functions, scale="proportion")
    expected = fit.derived(functions)
    expected[LIMITS] = special.expit(expected[LIMITS]).drop(["gap", "decade"])
    assert_allclose(found, expected)


@pytest.mark.parametrize(("scale", "null"), [("ratio", 1), ("proportion", 0.5)])
def test_a_null_on_the_wrong_scale_draws_a_warning(scale, null):
    fit = cases.fit_bcg()
    with pytest.warns(UserWarning, match=f"To test a {scale} of {null}, use null=0"):
        found = fit.derived("Intercept", scale=scale, null=null)
    assert found["pvalue"].item() == pytest.approx(fit.test({"Intercept": null}).pvalue)
