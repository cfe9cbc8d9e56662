"""The pieces of fit_many's confidence sets, against brute force."""

import numpy as np
import pytest
import xarray as xr

import pymc_brpl as brpl
from tests import cases
from tests.references import oracle

# Three very precise studies that agree, at growing distances from the others. Near tau2 = 0 they
# decide the mean, and otherwise the others do.
VARIANCE = np.r_[np.full(3, 1e-6), np.ones(10)]
EFFECT = np.array([np.r_[x, x, x, np.linspace(-1, 1, 10)] for x in np.arange(1, 4, 0.05)])


def brute_force(effect, penalty, cut):
    design, tau2 = np.ones((13, 1)), 1e-6 * np.expm1(np.arange(0, 22, 0.01))
    weights = 1 / (VARIANCE + tau2[:, None])
    profile = oracle.objective(effect, VARIANCE, design, tau2, penalty)
    room = cut - 2 * (profile.max() - profile)
    centre = (weights @ effect / weights.sum(axis=1))[room >= 0]
    half = np.sqrt(room[room >= 0] / weights.sum(axis=1)[room >= 0])
    ranges = np.flatnonzero(np.diff(np.flatnonzero(room >= 0)) > 1) + 1
    lower = np.sort([part.min() for part in np.split(centre - half, ranges)])
    upper = np.sort([part.max() for part in np.split(centre + half, ranges)])
    return 1 + np.sum(lower[1:] > upper[:-1])


@pytest.mark.parametrize("penalty", cases.PENALTIES)
def test_pieces_are_counted(penalty):
    result = brpl.fit_many(EFFECT, variance=VARIANCE, penalty=penalty)
    expected = [brute_force(effect, penalty, 3.841459) for effect in EFFECT]
    assert set(expected) == {1, 2}
    assert result["pieces"].to_numpy().ravel().tolist() == expected
    assert (result["status"] == "ok").all()
    with pytest.warns(UserWarning, match='"Intercept".* is in separate pieces'):
        brpl.fit(EFFECT[expected.index(2)], variance=VARIANCE, penalty=penalty).confint()
    lazy = brpl.fit_many(xr.DataArray(EFFECT).chunk(dim_0=5), variance=VARIANCE, penalty=penalty)
    assert np.array_equal(lazy["pieces"], result["pieces"])
