"""Every scale of a variance or a correlation, against its own definition."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_brpl._studies.parameters import Correlation, Scale

SCALES = [
    (Scale("s", 2.0, factor=3.0), lambda x: 3 * x**2),
    (Scale("s", -1.0), lambda x: 1 / x),
    (Scale("s", -2.0, logarithm=True, factor=0.5), lambda x: np.exp(-2 * x) / 2),
    (Correlation("r", (0, 1)), lambda x: x),
    (Correlation("r", (0, 1), "unit"), lambda x: 2 * x - 1),
    (Correlation("r", (0, 1), "tanh"), np.tanh),
]


@pytest.mark.parametrize(("parameter", "natural"), SCALES)
def test_values_slopes_and_errors(parameter, natural):
    own = np.float64(0.7)
    slope = (natural(own + 1e-6) - natural(own - 1e-6)) / 2e-6
    assert parameter.natural(own) == pytest.approx(natural(own))
    assert parameter.natural(pt.constant(own), pt).eval(mode="FAST_COMPILE") == pytest.approx(
        natural(own)
    )
    assert parameter.own(natural(own)) == pytest.approx(own)
    assert parameter.natural_and_slope(own) == pytest.approx((natural(own), slope))
    assert parameter.se(natural(own), 0.2) == pytest.approx(0.2 / abs(slope))
