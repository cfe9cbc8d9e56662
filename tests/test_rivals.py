import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from pymc_brpl.inference._higher_order import HigherOrder
from tests import cases
from tests.cases import METAFOR, REFERENCE

METHODS = ["wald", "dersimonian-laird", "double-resampling", "lr", "knapp-hartung"]
METHODS += ["mean-brpl", "bartlett", "skovgaard", "median-brpl"]


def compare(fit, **options):
    return brpl.compare_methods(fit, fit.params.index[-2], random_seed=0, **options)


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_pvalues(name):
    table = compare(cases.fit_reference(name, "mean"))
    expected = dict(REFERENCE[name]["rival_pvalues_last_coefficient"])
    expected |= {f"{p}-brpl": REFERENCE[name][p]["pvalue"][-1] for p in ("mean", "median")}
    assert list(table.index) == [method for method in METHODS if method in expected]
    for method, pvalue in expected.items():
        # The reference for double resampling is itself simulated.
        room = 0.05 if method == "double-resampling" else 1e-5
        assert table.loc[method, "pvalue"] == pytest.approx(pvalue, rel=room)


@pytest.mark.parametrize("name", METAFOR["models"])
def test_against_metafor(name):
    table = compare(cases.fit_metafor(name, "median"))
    for method, expected in METAFOR["models"][name]["rivals"].items():
        assert_allclose(table.loc[method], expected, rtol=1e-6)


@pytest.mark.parametrize("columns", [0, 1])
@pytest.mark.slow
def test_each_interval_inverts_its_test(columns):
    effect, variance, design = cases.bcg_arrays()

    def at(value):
        shifted = effect - value * design[:, columns]
        return compare(
            brpl.fit(shifted, variance=variance, moderators=design[:, 1 : 1 + columns]), level=0.9
        )

    for position, (method, row) in enumerate(at(0).iterrows()):
        limits = row[["lower", "upper"]] if method == "skovgaard" else [row.iloc[1 + position % 2]]
        for limit in limits:
            assert at(limit).loc[method, "pvalue"] == pytest.approx(0.1, rel=1e-6)


def skovgaard(effect, variance, null):
    ml = brpl.fit(effect, variance=variance, penalty="none")
    return HigherOrder(ml._analysis, 0).skovgaard(ml.params.iloc[0] + null * ml.se.iloc[0]), ml.tau2


SPREAD, VARIANCE = np.array([0.3, -0.2, 0.5, 0.1, -0.9]), np.array([0.05, 0.1, 0.2, 0.08, 0.3])


@pytest.mark.parametrize(
    ("size", "on_boundary"), [(0, True), (0.7, True), (1, True), (1.15, False), (3, False)]
)
def test_skovgaard_is_finite_and_continuous_in_the_null(size, on_boundary):
    null = np.sort(np.append(np.linspace(-4, 4, 801), [1e-12, -1e-7, 1e-4]))
    root, tau2 = skovgaard(size * SPREAD, VARIANCE, null)
    assert (tau2 == 0) == on_boundary
    assert np.all(np.abs(np.diff(root)) <= 3 * np.diff(null) + 1e-6)


def test_skovgaard_is_the_plain_root_where_tau2_is_clearly_zero():
    null = np.linspace(-1, 1, 9)
    assert_allclose(skovgaard(0.3 * SPREAD, VARIANCE, null)[0], -null, atol=1e-4)


def test_skovgaard_warns_where_it_breaks_down():
    # The null is the estimate, and yet r* is above 1.
    effect, variance = np.array([-0.393, 0.927, -0.334, -0.126]), [0.047, 0.196, 0.069, 0.132]
    effect -= brpl.fit(effect, variance=variance, penalty="none").params.iloc[0]
    with pytest.warns(UserWarning, match="Skovgaard's correction breaks down"):
        table = compare(brpl.fit(effect, variance=variance))
    assert np.isfinite(table).all(axis=None)


def test_skovgaard_is_continuous_as_tau2_reaches_zero():
    low, high = 1.0, 1.3
    for _ in range(20):
        middle = (low + high) / 2
        inside = brpl.fit(middle * SPREAD, variance=VARIANCE, penalty="none").tau2 > 0
        low, high = (low, middle) if inside else (middle, high)
    null = np.linspace(-4, 4, 41)
    assert_allclose(
        *(skovgaard(size * SPREAD, VARIANCE, null)[0] for size in (low, high)), atol=1e-3
    )


@pytest.mark.parametrize(("unit", "step"), [(100, 1), (1e-3, 1), (1, 1e3), (1e6, 1e-2)])
def test_no_method_depends_on_the_units(bcg, unit, step):
    def table(unit, step):
        moderators = bcg[["year", "latitude"]] * [1 / step, step]
        effect, variance = bcg["log_rr"] * unit, bcg["variance"] * unit**2
        return compare(brpl.fit(effect, variance=variance, moderators=moderators))

    assert_allclose(table(unit, step) / ([unit / step] * 3 + [1]), table(1, 1), rtol=1e-6)


@pytest.mark.parametrize("j", range(3))
def test_bartletts_factor_is_the_documented_formula(bcg, j):
    design = np.column_stack([np.ones(13), bcg["year"] - 1960, bcg["latitude"]])
    ml = brpl.fit(bcg["log_rr"], variance=bcg["variance"], moderators=design[:, 1:], penalty="none")
    w = 1 / (bcg["variance"].to_numpy() + ml.tau2)
    x, others = design[:, j], np.delete(design, j, axis=1)
    m = others @ np.linalg.solve(others.T * w @ others, others.T)
    z = x - m @ (w * x)
    a, d, umu = w @ z**2, w**2 @ z**2, (w**2 * z) @ m @ (w**2 * z)
    gap = np.array([0, 1, -3]) * ml.se.iloc[j]
    e, i = w**3 @ z**2 - umu, w @ w / 2 + gap**2 * umu
    expected = 1 + (2 * e - d**2 / (2 * a) + np.trace(m * w**2) * d) / (2 * a * i)
    factor = HigherOrder(ml._analysis, j).bartlett_factor(ml.params.iloc[j] + gap)
    assert_allclose(factor, expected, rtol=1e-9)


@pytest.mark.parametrize("p", [1, 2, 4])
def test_bartletts_factor_with_equal_variances_is_that_of_linear_regression(p):
    """There the ratio is K log(1 + t²/(K - p)), with expectation 1 + (p + ½)/K + O(1/K²)."""
    random = np.random.default_rng(0)
    effect, design = random.normal(0, 7, 20), random.normal(size=(20, p))
    ml = brpl.fit(effect, se=np.ones(20), moderators=design, intercept=False, penalty="none")
    factor = HigherOrder(ml._analysis, 0).bartlett_factor(ml.params.to_numpy()[:1])
    assert_allclose(factor, 1 + (p + 0.5) / 20)


def test_identical_effects_and_tau2():
    fit = brpl.fit(**cases.hard_arguments("identical effects"))
    with pytest.warns(UserWarning, match="Knapp–Hartung standard error is 0"):
        assert np.isfinite(compare(fit)).all(axis=None)
    with pytest.raises(ValueError, match="is for a coefficient"):
        brpl.compare_methods(fit, "tau2")
