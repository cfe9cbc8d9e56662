"""Estimates, intervals and p-values against pinned results, the paper and metafor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from tests import cases
from tests.cases import HARD, METAFOR, PENALTIES, REFERENCE, assert_within


def printed_error(values):
    """Half a unit in the last of the seven digits to which the results are pinned."""
    size = np.maximum(np.abs(values), 1e-300)
    return 0.5 * 10 ** (np.floor(np.log10(size)) - 6)


def check(fit, expected, smallest_variance):
    with cases.pieces_allowed():
        summary = fit.summary()
    table, se = summary.iloc[:-1], np.array(expected["se"])
    for actual, key in [(table["estimate"], "beta"), (table["se"], "se")]:
        assert_within(actual, expected[key], np.maximum(1e-5 * se, printed_error(expected[key])))
    limits = expected["beta_ci"]
    room = np.maximum(1e-5 * se[:, None], printed_error(limits))
    assert_within(table[["lower", "upper"]], limits, room)
    assert_allclose(table["pvalue"], expected["pvalue"], rtol=1e-5)
    tau2 = np.array([expected["tau2"], *expected["tau2_ci"]])
    actual = summary.loc["tau2", ["estimate", "lower", "upper"]].to_numpy()
    assert_within(actual, tau2, 1e-5 * (tau2 + smallest_variance))
    assert list(actual == 0) == list(tau2 == 0)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", REFERENCE)
def test_reference(name, penalty):
    fit = cases.fit_reference(name, penalty)
    check(fit, REFERENCE[name][penalty], fit.model["variance"].get_value().min())


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", HARD)
def test_hard_cases(name, penalty):
    fit = brpl.fit(**cases.hard_arguments(name), penalty=penalty)
    check(fit, HARD[name][penalty], min(HARD[name]["variance"]))


@pytest.mark.parametrize(
    ("penalty", "printed", "one_sided"),
    [
        # The paper prints 0.003 for the first lower limit of tau2; these data give 0.0021.
        ("none", "0.099 0.044 -0.004 0.189 0.106 0.061 -0.022 0.244 0.009 0.002 0.030", 0.047),
        ("mean", "0.095 0.050 -0.020 0.199 0.110 0.069 -0.040 0.264 0.012 0.003 0.042", 0.066),
        ("median", "0.093 0.052 -0.027 0.203 0.111 0.072 -0.048 0.271 0.013 0.004 0.048", 0.074),
    ],
)
def test_the_papers_meat_table(penalty, printed, one_sided):
    fit = cases.fit_reference("meat: log_rr ~ processed", penalty)
    values = np.delete(fit.summary().iloc[:, :4].to_numpy().ravel(), 9)
    assert " ".join(f"{value:.3f}" for value in values) == printed
    assert round(fit.test({"processed": 0}, alternative="greater").pvalue, 3) == one_sided


@pytest.mark.parametrize("penalty", ["none", "mean"])
@pytest.mark.parametrize("name", METAFOR["models"])
def test_metafor_ml_and_reml(name, penalty):
    case = METAFOR["models"][name]
    fit, expected = cases.fit_metafor(name, penalty), case[penalty]
    assert_within(fit.params.iloc[:-1], expected["beta"], 1e-6 * np.array(expected["se"]))
    assert_allclose(fit.se.iloc[:-1], expected["se"], rtol=1e-6)
    tau2 = np.array(expected["heterogeneity"][0])
    actual = [fit.tau2, *fit.confint().loc["tau2"]]
    assert_within(actual, tau2, 1e-6 * (tau2 + min(case["variance"])))
    if penalty == "none":  # for REML, metafor uses the restricted information
        assert fit.se["tau2"] == pytest.approx(expected["se_tau2"], rel=1e-6)
