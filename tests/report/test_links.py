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
