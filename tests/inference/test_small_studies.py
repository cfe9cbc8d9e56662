"""asymmetry, and the measures of influence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from tests import cases
from tests.report import reported
from tests.report.reported import PINNED


@pytest.mark.parametrize("name", PINNED["influence"])
def test_influence_against_metafor(name):
    table = reported.fit(name).study_effects()
    assert list(table.columns[-3:]) == ["standardised_residual", "hat", "cooks_distance"]
    for column, expected in PINNED["influence"][name].items():
        assert_allclose(table[column], expected, rtol=1e-4, atol=1e-8)


def test_cooks_distance_of_a_dominant_study():
    effect, variance = np.array([0.0, 1, 2, 4]), np.array([1e-8, 1, 1, 1])
    fit = brpl.fit(effect, variance=variance, tau2=0)
    moved = (fit.params.item() - effect[1:].mean()) / fit.se.item()
    assert fit.study_effects()["cooks_distance"][0] == pytest.approx(moved**2, rel=1e-6)


@pytest.mark.parametrize(("name", "pvalue"), PINNED["asymmetry"]["wald"].items())
def test_asymmetry_against_metafor(name, pvalue):
    assert reported.fit(name).asymmetry(method="wald").pvalue == pytest.approx(pvalue, rel=1e-4)


def test_asymmetry_by_other_methods():
    ratio = cases.fit_bcg("log_rr ~ 1", penalty="none").asymmetry().statistic
    assert ratio == pytest.approx(PINNED["asymmetry"]["ratio"], rel=1e-6)
    by_hand = cases.fit_bcg("log_rr ~ latitude + I(variance**0.5)").test("I(variance**0.5)")
    assert cases.fit_bcg().asymmetry().pvalue == pytest.approx(by_hand.pvalue)
    robust = reported.fit("districts").asymmetry(method="robust", cluster="district")
    assert robust.pvalue == pytest.approx(PINNED["asymmetry"]["robust"], rel=1e-4)


@pytest.mark.parametrize(
    ("variance", "message"), [([1, 2], "at least 3 studies"), ([1, 1, 1], "all equal")]
)
def test_asymmetry_refusals(variance, message):
    with pytest.raises(ValueError, match=message):
        brpl.fit(np.arange(len(variance)), variance=variance).asymmetry()
