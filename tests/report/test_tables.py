"""predict, heterogeneity, study_effects and leave_one_out."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from tests import cases
from tests.cases import METAFOR


@pytest.mark.parametrize("penalty", ["none", "mean"])
@pytest.mark.parametrize("name", METAFOR["models"])
def test_against_metafor(name, penalty):
    fit, expected = cases.fit_metafor(name, penalty), METAFOR["models"][name][penalty]
    close = {"rtol": 1e-5, "atol": 1e-8}

    table = fit.heterogeneity()
    # tau is compared by its square and I² as a share: metafor stops 1e-13 short of tau2 = 0.
    ours, theirs = (
        np.array(rows) ** [[1], [2], [1], [1]] / [[1], [1], [100], [1]]
        for rows in (table.iloc[1:, :3], expected["heterogeneity"])
    )
    assert_allclose(ours, theirs, **close)
    assert_allclose(table.loc["Q", ["estimate", "pvalue"]], [expected["Q"], expected["Q_pvalue"]])
    assert table.loc["I2", "pvalue"] == fit.summary().loc["tau2", "pvalue"]

    studies = fit.study_effects().rename(columns={"standardised_residual": "residual"})
    for column in ("shrunken", "shrunken_se", "weight", "residual"):
        assert_allclose(studies[column], expected[column], **close)

    predicted = fit.predict().iloc[: len(expected["fitted"])]
    assert_allclose(predicted["estimate"], expected["fitted"], **close)
    assert_allclose(predicted["se"], expected["fitted_se"], **close)
    ends = np.array(expected["prediction"])
    assert_allclose(predicted["prediction_lower"], np.fmin(ends[:, 0], predicted["lower"]), **close)
    assert_allclose(predicted["prediction_upper"], np.fmax(ends[:, 1], predicted["upper"]), **close)

    with cases.pieces_allowed():
        left_out = fit.leave_one_out().xs("estimate", axis="columns", level=1)
    assert_allclose(left_out, expected["left_out"], **close)


def test_a_predicted_mean_is_the_intercept_of_a_recentred_model():
    new = pd.DataFrame({"latitude": [40, 10, 40]}, index=list("abc"))
    predicted = cases.fit_bcg().predict(new, level=0.9)
    assert list(predicted.index) == list("abc")
    for (_, row), latitude in zip(predicted.iterrows(), new["latitude"], strict=True):
        expected = cases.fit_bcg(f"log_rr ~ I(latitude - {latitude})").summary(0.9).iloc[0, :4]
        assert_allclose(row.iloc[:4], expected, rtol=1e-7)


@pytest.mark.parametrize(
    "terms", ["center(year) + allocation", "poly(year, 2)", "scale(year) * C(latitude > 30)"]
)
def test_new_data_go_through_the_stored_encoding(bcg, terms):
    model = brpl.meta_regression(f"log_rr ~ {terms}", bcg, variance="variance")
    fit = brpl.find_map(model)
    assert_allclose(fit.predict(bcg.iloc[[9, 2]]), fit.predict().iloc[[9, 2]], rtol=1e-7)


def test_forms_of_new_data():
    effect, variance, design = cases.bcg_arrays()
    by_array = brpl.fit(effect, variance=variance, moderators=design[:, 1])
    expected = cases.fit_bcg().predict({"latitude": 30})
    for data in (
        30,
        [30],
        [[30]],
        pd.Series([30]),
        pd.DataFrame([30]),
        {"x1": ["30"]},
        pd.Series({"x1": 30, "y": 1}),
    ):
        assert_allclose(by_array.predict(data), expected)


def test_one_row_and_single_values(bcg):
    fit = cases.fit_bcg("log_rr ~ allocation + latitude")
    assert_allclose(fit.predict(bcg.iloc[1]), fit.predict().iloc[[1]])
    assert_allclose(fit.predict({"allocation": "random", "latitude": [44, 55]}), fit.predict()[:2])


@pytest.mark.slow
def test_prediction_from_a_model_with_a_potential(bcg):
    def with_prior(formula):
        with brpl.meta_regression(formula, bcg, variance="variance") as model:
            pm.Potential("prior", -((model["beta"][1] / 0.01) ** 2))
            with pytest.warns(UserWarning, match="no longer the paper's"):
                return brpl.find_map()

    fit = with_prior("log_rr ~ latitude")
    expected = with_prior("log_rr ~ I(latitude - 40)").confint().loc["Intercept"]
    assert_allclose(fit.predict({"latitude": 40}).loc[0, ["lower", "upper"]], expected, rtol=1e-6)
    for refit in (fit.leave_one_out, fit.simulate, lambda: brpl.compare_methods(fit, "latitude")):
        with pytest.raises(ValueError, match='would ignore "prior"'):
            refit()


@pytest.mark.parametrize(
    ("terms", "data", "message"),
    [
        ("allocation", {"allocation": ["Random"]}, 'no fitted study has. Did you mean "random"'),
        ("C(n_control > 1000, levels=[False, True])", {"year": [1]}, 'no column "n_control"'),
        ("C(latitude // 30)", {"latitude": [90]}, r"unseen category 3\.0\. Use"),
        ("latitude", {"latitude": [30, np.nan]}, "missing or infinite for study 1"),
        ("latitude", {"latitude": ["north"]}, "must hold numbers"),
        ("I(latitude > latitude.median())", {"latitude": [34, 35, 36]}, "all rows at once"),
        ("latitude", {"latitude": []}, "data is empty"),
        ("np.log(latitude)", {"latitude": [0]}, "missing or infinite"),
        ("I(latitude - latitude.mean())", {"latitude": [10]}, r"Use center\(x\)"),
    ],
)
def test_bad_new_data(terms, data, message):
    with pytest.raises(ValueError, match=message):
        cases.fit_bcg(f"log_rr ~ {terms}").predict(data)


def test_leave_one_out_equals_refitting(bcg):
    row = cases.fit_bcg().leave_one_out(0.9).loc["TPT Madras 1980"]
    expected = brpl.fit("log_rr ~ latitude", bcg.drop(7), variance="variance").summary(0.9)
    assert_allclose(row.iloc[:-1].astype(float), expected.to_numpy().ravel())


def test_a_study_that_alone_determines_a_coefficient(bcg):
    fit = cases.fit_bcg("log_rr ~ I(year == 1948)")
    with pytest.warns(UserWarning, match='Without "Aronson 1948"'):
        table = fit.leave_one_out()
    assert list(table["status"]) == ["unidentified: I(year == 1948)"] + ["ok"] * 12
    assert list(table["tau2"].isna().any(axis=1)) == [True] + [False] * 12
    with pytest.warns(UserWarning, match='NaN for "Aronson 1948"'):
        assert fit.study_effects().isna().sum(axis=1).tolist() == [2] + [0] * 12


def test_one_dominant_study_keeps_its_digits():
    # For two studies, Q = d² / (v₁ + v₂) and the typical variance is (v₁ + v₂) / 2.
    fit = brpl.fit([0.0, 3.0], variance=[1e-14, 1.0])
    table = fit.heterogeneity()["estimate"]
    assert_allclose(table[["Q", "H2"]], [9, 1 + 2 * fit.tau2], rtol=1e-9)
    with pytest.raises(ValueError, match="at least 3 studies"):
        fit.leave_one_out()


def test_ordinary_regression_has_no_heterogeneity():
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("sigma"), observed=[1.0, 2.0, 4.0])
        with pytest.raises(ValueError, match="needs a meta-analytic model"):
            brpl.find_map().heterogeneity()
