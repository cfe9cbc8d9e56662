"""method="robust"."""

import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from pymc_brpl.inference._methods import sandwich
from tests.report import reported
from tests.report.reported import CALENDARS, PINNED

ROBUST = {"method": "robust"}
CLUSTERS = {"independent": "district", "common": "district", "coarser": CALENDARS["district"] // 20}
few_allowed = pytest.mark.filterwarnings("ignore:The robust degrees of freedom are below 4")


@few_allowed
@pytest.mark.parametrize("name", [name for name in PINNED["robust"] if name != "absorbed"])
def test_against_club_sandwich(name):
    fit, expected = reported.fit(name.replace("coarser", "districts")), PINNED["robust"][name]
    options = ROBUST | {"cluster": CLUSTERS.get(name)}
    table = fit.summary(0.9, **options)
    for column in ("se", "df", "pvalue", "lower", "upper"):
        assert_allclose(table[column], expected[column], rtol=1e-4, err_msg=column)
    assert_allclose(fit.confint(0.9, **options), table[["lower", "upper"]])
    joint = fit.test(dict.fromkeys(table.index[expected["joint"]], 0), **options)
    assert_allclose(
        [joint.statistic, joint.df_denominator, joint.pvalue],
        [expected["F"], expected["F_df"], expected["F_pvalue"]],
        rtol=1e-4,
    )


def test_equal_variances_give_students_test():
    effect = np.array([0.1, 0.9, -0.3, 0.5, 1.4, 0.2])
    fit = brpl.fit(effect, variance=np.full(6, 0.1))
    for side in ("two-sided", "less", "greater"):
        ours = fit.test({"Intercept": 0.2}, alternative=side, **ROBUST)
        theirs = stats.ttest_1samp(effect, 0.2, alternative=side)
        assert_allclose([ours.pvalue, ours.df_denominator], [theirs.pvalue, 5])
        limits = fit.confint(alternative=side, **ROBUST).iloc[0]
        assert_allclose(limits, theirs.confidence_interval())
    assert "df_denominator" in repr(ours)
    assert "df_denominator" not in repr(fit.test("Intercept"))


@few_allowed
def test_units_order_and_pickling_change_nothing():
    table = CALENDARS.eval("yi = yi * 1e-7").eval("vi = vi * 1e-14").sample(frac=1, random_state=0)
    fit = brpl.fit("yi ~ time + (1 | district)", table, variance="vi", penalty="mean")
    found = pickle.loads(pickle.dumps(fit)).summary(cluster="district", **ROBUST)
    expected = reported.fit("districts").summary(**ROBUST)
    assert_allclose(found / [1e-7, 1e-7, 1e-7, 1e-7, 1, 1], expected, rtol=1e-5)


def test_a_dominant_study_keeps_its_degrees_of_freedom():
    variance = [1e-9, 1, 2, 3, 4]
    with pytest.warns(UserWarning, match='below 4 for "Intercept"'):
        found = brpl.fit([0, 1, -2, 3, 1], variance=variance, tau2=0).summary(**ROBUST)
    with mpmath.workdps(50):
        w = [1 / mpmath.mpf(v) for v in variance]
        scale = mpmath.diag([each / mpmath.sqrt(1 - each / sum(w)) for each in w])
        b = scale * (mpmath.diag(variance) - mpmath.ones(5) / sum(w)) * scale
        df = sum(b[i, i] for i in range(5)) ** 2 / sum(each**2 for each in b)
    assert found["df"].item() == pytest.approx(float(df), rel=1e-5)


@few_allowed
def test_a_coefficient_that_rests_on_one_cluster_gets_no_number():
    formula = "yi ~ time + I(district == 11) + (1 | district)"
    fit = brpl.fit(formula, CALENDARS, variance="vi", penalty="mean")
    with pytest.warns(
        UserWarning, match=r'NaN for "I\(district == 11\)": one cluster.*\(district "11"\)'
    ):
        table = fit.summary(**ROBUST)
    assert table.isna().sum(axis=1).tolist() == [0, 0, 5]
    for column in ("se", "df"):
        assert_allclose(table[column][:2], PINNED["robust"]["absorbed"][column][:2], rtol=1e-4)
    with pytest.raises(ValueError, match="no robust test"):
        fit.test("I(district == 11)", **ROBUST)


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("districts", lambda f: f.summary(cluster="school", **ROBUST), 'term "district" correl'),
        ("districts", lambda f: f.summary(cluster=np.ones(56), **ROBUST), "every row in one"),
        ("districts", lambda f: f.confint(cluster="district"), "would ignore it"),
        ("districts", lambda f: f.test("tau2", **ROBUST), "is for coefficients"),
        ("bcg", lambda f: f.test("allocation", cluster=np.arange(13) % 2, **ROBUST), "too few"),
    ],
)
def test_refusals(name, call, message):
    with pytest.raises(ValueError, match=message):
        call(reported.fit(name))


def test_clusters_may_not_cut_a_known_covariance():
    known = brpl.effect_sizes.covariance("vi", "district", 0.3, data=CALENDARS)
    fit = brpl.fit("yi ~ 1", CALENDARS, variance=known)
    pd.testing.assert_frame_equal(fit.summary(**ROBUST), fit.summary(cluster="district", **ROBUST))
    with pytest.raises(ValueError, match="the sampling covariance correlates"):
        fit.summary(cluster="school", **ROBUST)


def test_a_derived_null_is_tested_as_test_does():
    fit = reported.fit("districts")
    found = fit.derived("Intercept", null=0.3, **ROBUST)["pvalue"].item()
    assert found == pytest.approx(fit.test({"Intercept": 0.3}, **ROBUST).pvalue)


def test_the_variance_between_clusters_of_any_leverage():
    h = np.random.default_rng(0).normal(size=(6, 2, 3)) * np.reshape(
        [9, 7, 5, 1, 0.5, 0.1], (6, 1, 1)
    )
    blocks = [h[j] @ h[k].T for j in range(6) for k in range(6) if j != k]
    expected = sum(np.trace(b @ b) + np.trace(b) ** 2 for b in blocks)
    assert sandwich._variance_between(h) == pytest.approx(expected)


@few_allowed
def test_the_blocks_of_a_known_covariance_are_the_clusters():
    matrix = brpl.effect_sizes.covariance("vi", "district", 0.3, data=CALENDARS)
    fit = brpl.fit("yi ~ 1", CALENDARS, variance=matrix)
    assert_allclose(fit.summary(**ROBUST), fit.summary(cluster="district", **ROBUST))
    assert len(fit.leave_one_out()) == 11
