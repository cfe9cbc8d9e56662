"""Seeded property tests: the global maximum, and what must not depend on how data are written."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from tests import cases
from tests.cases import PENALTIES, assert_within
from tests.references import oracle

seeds = st.integers(0, 2**32)
penalties = st.sampled_from(PENALTIES)


def ordinary(seed):
    random = np.random.default_rng(seed)
    k = random.integers(4, 15)
    variance = random.lognormal(-2, 1.5, k)
    effect = random.normal(size=k) * np.sqrt(variance + random.choice([0, 0.3]))
    return effect, variance, random.normal(size=k)


def summary(effect, variance, moderators, penalty):
    with cases.pieces_allowed():
        fit = brpl.fit(effect, variance=variance, moderators=moderators, penalty=penalty)
        return fit.summary().to_numpy(copy=True)


def assert_same(actual, expected):
    """Compare summaries to a millionth of a standard error, or of an interval's width."""
    room = 1e-6 * np.maximum(expected[:, [1]], np.abs(expected[:, :4] - expected[:, [0]]))
    assert_within(actual[:, :4], expected[:, :4], room)
    assert_allclose(actual[:, 4], expected[:, 4], atol=1e-6)


@given(seeds, penalties, st.integers(-30, 30))
def test_scale(seed, penalty, exponent):
    effect, variance, x = ordinary(seed)
    unit = 10.0**exponent
    scaled = summary(effect * unit, variance * unit**2, x, penalty)
    scaled[:, :4] /= np.array([[unit], [unit], [unit**2]])
    assert_same(scaled, summary(effect, variance, x, penalty))


@given(seeds, penalties, st.floats(-1e7, 1e7))
def test_shift(seed, penalty, offset):
    effect, variance, x = ordinary(seed)
    expected, shifted = (summary(effect + by, variance, x, penalty) for by in (0, offset))
    shifted[0, [0, 2, 3]] -= offset
    shifted[0, 4] = expected[0, 4]  # the intercept's null has moved
    assert_same(shifted, expected)


@given(seeds, penalties)
def test_order(seed, penalty):
    data = ordinary(seed)
    order = np.random.default_rng(seed).permutation(len(data[0]))
    assert_same(summary(*(x[order] for x in data), penalty), summary(*data, penalty))


@given(seeds, penalties)
def test_a_raw_year_and_its_square_equal_centred_ones(seed, penalty):
    effect, variance, x = ordinary(seed)
    year = np.argsort(x).astype(float)
    raw, centred = (
        summary(effect, variance, np.column_stack([t, t**2]), penalty) for t in (year + 2000, year)
    )
    assert_same(raw[2:], centred[2:])


@settings(max_examples=8)
@given(seeds, penalties, st.sampled_from(["sd", "log sd", "log variance"]))
def test_parameterisation_of_the_variance(seed, penalty, form):
    effect, variance, x = ordinary(seed)
    with pm.Model():
        theta = pm.HalfFlat("theta") if form == "sd" else pm.Flat("theta")
        tau2 = theta**2 if form == "sd" else pm.math.exp(theta * (2 if form == "log sd" else 1))
        pm.Normal(
            "y", pm.Flat("a") + pm.Flat("b") * x, pm.math.sqrt(variance + tau2), observed=effect
        )
        brpl.add_penalty(penalty)
        with cases.pieces_allowed():
            own = brpl.find_map().summary().to_numpy(copy=True)
    expected = summary(effect, variance, x, penalty)
    theta = own[2, [0, 2, 3]]
    own[2, [0, 2, 3]] = theta**2 if form == "sd" else np.exp(theta * (2 if form == "log sd" else 1))
    own[2, 1] = expected[2, 1]
    assert_same(own, expected)


@settings(max_examples=150)
@given(seeds, penalties)
def test_no_brute_force_search_finds_a_higher_maximum(seed, penalty):
    (effect,), (variance,), design = oracle.hostile_analysis(np.random.default_rng(seed))
    fit = brpl.fit(effect, variance=variance, moderators=design[:, 1:], penalty=penalty)
    (ours,) = oracle.objective(effect, variance, design, fit.tau2, penalty)
    assert ours >= oracle.maximum(effect, variance, design, penalty)[1] - 1e-7


@given(seeds, penalties)
def test_limits_lie_where_brute_force_puts_the_cut_off(seed, penalty):
    (effect,), (variance,), design = oracle.hostile_analysis(np.random.default_rng(seed))
    for limit in summary(effect, variance, design[:, 1:], penalty)[-2, 2:4]:
        ratio = oracle.ratio(effect, variance, design, penalty, {design.shape[1] - 1: limit})
        assert ratio == pytest.approx(3.841458820694124, abs=1e-5)


def test_threads_agree_with_serial_fits(bcg):
    def analyse(job):
        table = bcg.drop(job % 13)
        arguments = {"variance": "variance", "penalty": PENALTIES[job % 3]}
        if job % 4:
            return brpl.fit("log_rr ~ latitude", table, **arguments).summary()
        return brpl.find_map(brpl.meta_regression("log_rr ~ year", table, **arguments)).summary()

    shared = cases.fit_bcg()
    with ThreadPoolExecutor(6) as pool:
        threaded = list(pool.map(analyse, range(24)))
        summaries = list(pool.map(lambda _: shared.summary(), range(12)))
    assert all(table.equals(analyse(job)) for job, table in enumerate(threaded))
    assert all(table.equals(shared.summary()) for table in summaries)
