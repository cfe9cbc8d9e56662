"""The tables, displays and pickles of a fit with random terms."""

import html
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pymc_brpl as brpl
from tests import cases
from tests.cases import PEERS
from tests.references import dense

TABLE = dense.clustered(np.random.default_rng(3), [6, 3, 7, 4, 6, 5, 3])
PUBLISHED = [name for name in PEERS["metafor"] if name in cases.MULTILEVEL]


@pytest.mark.parametrize("name", PUBLISHED)
def test_against_metafor(name):
    fit, expected = cases.fit_multilevel(name, "mean"), PEERS["metafor"][name]["mean"]
    ours = fit.study_effects()
    for column, theirs in {
        "fitted": "fitted",
        "standardised_residual": "residual",
        "weight": "weight",
    }.items():
        assert_allclose(ours[column], expected[theirs], atol=2e-5, rtol=1e-4)
    effects = fit.random_effects()
    for term, theirs in expected["effects"].items() if name != "berkey1998" else ():
        found = effects.loc["rows" if term == "row" else term]
        found = found if term == "row" else found.rename(str).loc[theirs["level"]]
        assert_allclose(found, np.transpose([theirs["estimate"], theirs["se"]]), atol=2e-5)
    if name != "lim2014":
        assert fit.heterogeneity().loc["Q", "estimate"] == pytest.approx(expected["Q"])


def test_correlated_effects_against_dense_matrices():
    known = brpl.effect_sizes.covariance("vi", "a", 0.3, data=TABLE).to_numpy()
    fit = brpl.fit("yi ~ x + (x | a)", TABLE, variance=known)
    described, natural = (
        dense.described("yi ~ x + (x | a)", TABLE, known),
        fit.params.to_numpy()[2:],
    )
    w, x = np.linalg.inv(described.covariance(natural)), described.design
    p = w - w @ x @ np.linalg.solve(x.T @ w @ x, x.T @ w)
    _, slope, covariance, _ = described.theta(natural)
    cross = (covariance + slope * x[:, 1:]) * np.eye(7)[TABLE["a"]]
    expected = [cross.T @ p @ described.effect, np.sqrt(slope - np.diag(cross.T @ p @ cross))]
    assert_allclose(fit.random_effects().loc["x | a"].T, expected)
    expected = [
        described.effect - known @ p @ described.effect,
        np.sqrt(np.diag(known - known @ p @ known)),
    ]
    assert_allclose(fit.study_effects()[["shrunken", "shrunken_se"]].T, expected)

    new = fit.predict({"x": [0.0, 2.0]})
    spread = natural[0] + 2 * covariance * np.array([0, 2]) + slope * np.array([0, 4]) + fit.tau2
    half = stats.t.ppf(0.975, 6) * np.sqrt(spread + new["se"] ** 2)
    assert_allclose(new["prediction_upper"], new["estimate"] + half)
    assert_allclose(new[["lower", "upper"]].iloc[0], fit.confint().iloc[0])
    assert len(fit.predict()) == len(TABLE)


def test_i2_by_level():
    fit, weights = cases.fit_calendars(), 1 / brpl.datasets.school_calendars()["vi"]
    table = fit.heterogeneity()
    assert list(table.index) == [
        "Q",
        "tau2[district]",
        "tau2",
        "I2[district]",
        "I2[rows]",
        "I2",
        "H2",
    ]
    typical = 55 * weights.sum() / (weights.sum() ** 2 - weights @ weights)
    shares = 100 * fit.params[1:] / (fit.params[1:].sum() + typical)
    assert_allclose(table["estimate"][3:6], [*shares, shares.sum()])
    assert list(table["df"].dropna()) == [55, 1, 1]
    columns = ["estimate", "lower", "upper", "pvalue"]
    assert_frame_equal(table[columns][1:3], fit.summary()[columns][1:])


def test_a_prediction_takes_its_degrees_of_freedom_from_the_clusters():
    table = TABLE.assign(size=TABLE["a"] ** 2)
    fit = brpl.fit("yi ~ x + size + (1 | a)", table, variance="vi")
    ((estimate, se, *_, upper),) = fit.predict({"x": 0, "size": 9}).to_numpy()
    assert upper == pytest.approx(
        estimate + stats.t.ppf(0.975, 5) * np.sqrt(fit.params[3:].sum() + se**2)
    )


def test_leaving_out_clusters():
    table = TABLE.assign(first=TABLE["a"] == 0, a=np.array(list("pqrstuv"))[TABLE["a"]])
    formula = "yi ~ first + (1 | a:b) + (1 | a)"
    fit = brpl.fit(formula, table, variance="vi")
    with pytest.warns(UserWarning, match='Without "p", a coefficient is unidentified'):
        left = fit.leave_one_out()
    assert (left.index.name, list(left.index)) == ("a", list("pqrstuv"))
    assert list(left["status"]) == ["unidentified: first"] + ["ok"] * 6
    expected = brpl.fit(formula, table[table["a"] != "s"], variance="vi").summary()
    assert_allclose(
        left.drop(columns="status", level=0).loc["s"], expected.stack(), rtol=1e-5, atol=1e-8
    )
    by_column = brpl.fit("yi ~ 1", table, variance="vi").leave_one_out(cluster="b")
    expected = brpl.fit("yi ~ 1", table[table["b"] != 1], variance="vi")
    assert by_column.loc[1, ("tau2", "estimate")] == pytest.approx(expected.tau2)


def test_the_display_counts_the_clusters_and_explains_each_variance():
    text = repr(cases.fit_calendars())
    assert text.startswith(
        "Median BRPL multilevel meta-analysis of yi (56 rows, 11 levels of district)"
    )
    assert "tau2[district]: the variance between the levels of district." in text
    assert "There is no tau2, because" in repr(cases.fit_multilevel("berkey1998"))
    name = "<b>a/é"
    page = brpl.fit(
        f"yi ~ (1 | `{name}`)", TABLE.rename(columns={"a": name}), variance="vi"
    )._repr_html_()
    assert name not in page
    assert name in html.unescape(page)


def test_which_variance_is_tau2():
    assert cases.fit_calendars().tau2 == cases.fit_calendars().params["tau2"]
    with pytest.raises(ValueError, match="See params"):
        _ = cases.fit_multilevel("berkey1998").tau2
    assert not hasattr(cases.fit_multilevel("berkey1998"), "tau2")


def test_a_pickle_is_plain_and_whole():
    table = TABLE.assign(note=[lambda: None] * len(TABLE), day=pd.Timestamp("2020-01-01"))
    known = brpl.effect_sizes.covariance("vi", "a", 0.3, data=table)
    related = {"c": pd.DataFrame(0.3 + 0.7 * np.eye(4))}
    fit = brpl.fit("yi ~ (x || a) + (1 | c)", table, variance=known, correlation=related)
    stored = pickle.dumps(fit)
    assert b"pandas" not in stored
    assert b"scipy" not in stored
    table["yi"] = known.iloc[0, 1] = 0
    opened = pickle.loads(stored)
    assert opened.params.equals(fit.params)
    for ask in brpl.Fit.random_effects, lambda f: f.predict({"x": [1.0]}):
        assert_frame_equal(ask(opened), ask(fit), check_exact=True)


def test_the_errors_of_variances_and_correlations_against_dense_information():
    formula = "yi ~ x + (x | a)"
    table = dense.clustered(np.random.default_rng(1), [8] * 15)
    fit, described = brpl.fit(formula, table, variance="vi"), dense.described(formula, table)
    natural = fit.params[2:].to_numpy()
    assert 0.05 < abs(natural[2]) < 0.95
    steps = 1e-7 * np.eye(4)
    slopes = np.array([described.theta(natural + s) - described.theta(natural - s) for s in steps])
    information = slopes @ described.traces(natural) @ slopes.T / (2 * 2e-7**2)
    assert_allclose(fit.se[2:], np.sqrt(np.linalg.inv(information).diagonal()), rtol=1e-6)
    name = fit.params.index[4]
    assert fit.point[f"{name}_interval__"] == pytest.approx(2 * np.arctanh(natural[2]))


@pytest.mark.parametrize("name", ["Intercept", "tau2[district]", "tau2"])
def test_a_default_profile_spans_the_99_percent_interval(name):
    fit = cases.fit_calendars()
    curve = fit.profile(name)
    assert_allclose(curve.index[[0, -1]], fit.confint(0.99).loc[name], rtol=1e-6)
    assert_allclose(curve.iloc[[0, -1]], stats.chi2.ppf(0.99, 1), rtol=1e-4)
    assert np.diff(curve.index).max() < np.ptp(curve.index) / 20


@pytest.mark.parametrize(
    ("terms", "coding"), [("(x || a)", (-1.0, 1.0)), ("(1 | a) + (0 + x | a)", (-0.5, 0.5))]
)
def test_a_slope_whose_square_is_constant_is_no_intercept(terms, coding):
    table = TABLE.assign(x=np.where(TABLE["x"] > 0, *coding))
    fit = brpl.fit(f"yi ~ x + {terms}", table, variance="vi")
    intercept, slope, own = fit.params[2:]
    x = np.array([0, coding[1], 3])
    new = fit.predict({"x": x})
    half = stats.t.ppf(0.975, 6) * np.sqrt(intercept + slope * x**2 + own + new["se"] ** 2)
    assert slope > 0.01
    assert_allclose(new["prediction_upper"] - new["estimate"], half)
    fitted = fit.predict()[table["x"].to_numpy() == coding[1]]
    assert_allclose(fitted.iloc[0], new.iloc[1])


@pytest.mark.slow
def test_an_own_models_slope_on_signs_is_not_predicted_for_new_rows():
    signs = np.where(TABLE["x"] > 0, 1.0, -1.0)
    with pm.Model() as model:
        slopes = pm.Normal("slopes", 0, pm.HalfFlat("sd"), shape=7)
        mean = pm.Flat("mean") + (pm.Flat("slope") + slopes[TABLE["a"].to_numpy()]) * signs
        pm.Normal("y", mean, np.sqrt(TABLE["vi"].to_numpy()), observed=TABLE["yi"])
    fit = brpl.find_map(model=model)
    with pytest.raises(ValueError, match="cannot be worked out for new ones"):
        fit.predict({"mean": [1.0], "slope": [0.0]})
