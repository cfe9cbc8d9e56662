"""With a numeric moderator and many zero cells, ℓ + b has several maxima."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from tests.benchmarks import counts_maxima


def test_the_highest_maximum_may_lie_far_along_a_separating_direction():
    table = pd.DataFrame(
        {
            "a": [-1.4, -0.9, -1.2, 0.1, 0.4, 0.4, -0.8, 0.2, -0.1, -1.5, 0.4],
            "b": [0.7, 0.1, 0.7, 1.4, -1.6, 0, 0.7, 0.3, 0.2, 0.9, 0.4],
            "n": [78, 82, 17, 44, 110, 147, 162, 66, 156, 94, 73],
            "y": [2, 1] + [0] * 9,
        }
    )
    fit = brpl.fit("proportion(y, n) ~ a + b", table, tau2=0)
    assert_allclose(fit.params, [-34.415, -35.443, -26.749], atol=1e-3)  # as random starts find


@pytest.mark.parametrize("seed", range(6))
def test_no_random_start_climbs_higher(seed):
    assert np.all(counts_maxima.shortfalls(seed, np.array([0.0, 100.0])) < counts_maxima.MISSED)


def test_a_far_maximum_is_kept_up_to_the_largest_tau2():
    """If it were lost on the way, the profile would seem to have a peak there."""
    table = pd.DataFrame(
        {
            "year": [2004, 1981, 2006, 2001, 1982, 2021, 2015, 1985],
            "time": [15, 11, 117, 15, 80, 6, 36, 36],
            "y": [0, 0, 0, 0, 1, 0, 0, 0],
        }
    )
    with pytest.warns(UserWarning, match="tau2 cannot be estimated"):
        fit = brpl.fit("rate(y, time) ~ year", table)
    assert_allclose(fit.params.iloc[:2], brpl.fit("rate(y, time) ~ year", table, tau2=0).params)
