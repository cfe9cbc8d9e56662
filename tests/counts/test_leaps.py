"""The penalty's curve leaves out every step of b, where the coefficients leap between maxima."""

import numpy as np
import pandas as pd
import pytest

import pymc_brpl as brpl
from pymc_brpl._counts.penalty.firth import SHARES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def sparse_review(seed):
    random = np.random.default_rng(seed)
    k = random.integers(4, 9)
    table = {name: random.integers(20, 400, k) for name in "nm"}
    table["year"] = random.integers(1990, 2020, k)
    table |= {"a": random.binomial(table["n"], 0.002), "c": random.binomial(table["m"], 0.004)}
    left = ["proportion(a, n)", *["odds_ratio(a, n, c, m)"] * 2, "rate_ratio(a, n, c, m)"][seed % 4]
    return brpl.fit(f"{left} ~ year", table, penalty=["median", "mean"][seed // 4 % 2])


@pytest.mark.parametrize("seed", [615, 731, 784, 890])  # these have several leaps close together
def test_the_curve_against_dense_integration(seed):
    objective = sparse_review(seed)._analysis.profile.objective
    surface = objective.surface
    psi = np.geomspace(10, 1e4, 400)
    gamma = surface.unrestricted(psi).point
    steps = pd.Series(np.diff(SHARES[surface.penalty] * surface.log_determinant(gamma, psi).value))
    usual = steps.rolling(9, center=True, min_periods=1).median()
    steps = steps.where((steps - usual).abs() < 0.005, usual)
    slope = surface.information(gamma, psi).adjustment(surface.penalty) * psi
    expected = np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(np.log(psi)) - steps)
    curve = objective.curve.at(psi)[0]
    np.testing.assert_allclose(curve[1:] - curve[0], expected, atol=5e-3)
