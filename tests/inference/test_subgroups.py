"""Subgroups, and tests by a term's name."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from pymc_brpl.inference._methods import read_method
from pymc_brpl.inference._rows import subgroups
from pymc_brpl.results import analysis_of
from tests import cases
from tests.report import reported
from tests.report.reported import CALENDARS, PINNED

EXPECTED = PINNED["subgroups"]
MEAN = ["estimate", "lower", "upper", "pvalue"]


def difference(fit, by, method="profile"):
    analysis, how = analysis_of(fit), read_method(method)
    return subgroups.difference(analysis, *subgroups.divide(analysis, by, how, "subgroups"), how)


def test_against_metafor_and_refitting(bcg):
    table = cases.fit_bcg("log_rr ~ allocation", penalty="mean").subgroups("allocation", 0.9)
    assert_allclose(table[["studies", "estimate", "tau2"]], EXPECTED["bcg"], rtol=1e-6)
    for name, part in bcg.groupby("allocation"):
        alone = brpl.fit("log_rr ~ 1", part, variance="variance", penalty="mean").summary(0.9)
        assert_allclose(table.loc[name, MEAN].astype(float), alone.loc["Intercept", MEAN])
    table = cases.fit_calendars(penalty="mean").subgroups(CALENDARS["district"] > 60)
    columns = ["studies", "estimate", "tau2", "tau2[district]"]
    assert_allclose(table[columns], EXPECTED["districts"], atol=1e-6)


@pytest.mark.parametrize(("name", "tau2"), [("separate", None), ("common", 0)])
def test_the_difference_against_metafor(name, tau2):
    fit = cases.fit_bcg("log_rr ~ 1", penalty="none", tau2=tau2)
    found, joint = difference(fit, "allocation")
    assert not joint
    assert (found.statistic, found.df) == (pytest.approx(EXPECTED[name], rel=1e-6), 2)


def test_the_difference_of_subgroups_that_share_clusters():
    found, joint = difference(cases.fit_multilevel(reported.ASSINK, "none"), "deltype")
    assert joint
    assert found.statistic == pytest.approx(EXPECTED["shared"], rel=1e-6)


def test_a_subgroup_of_one_study(bcg):
    row = cases.fit_bcg("log_rr ~ 1").subgroups(bcg["year"] == 1948, scale="ratio").loc[True]
    own = stats.norm(bcg["log_rr"][0], np.sqrt(bcg["variance"][0]))
    expected = [*np.exp([own.mean(), *own.interval(0.95)]), 2 * own.sf(0), np.nan]
    assert_allclose(row[[*MEAN, "tau2"]].astype(float), expected)
    assert (row["studies"], row["status"]) == (1, "without tau2")


def test_a_subgroup_of_one_cluster_loses_the_term():
    table = cases.fit_calendars().subgroups(CALENDARS["district"] == 11)
    assert table["status"].tolist() == ["ok", "without tau2[district]"]
    alone = brpl.fit("yi ~ 1", CALENDARS.query("district == 11"), variance="vi").summary()
    assert_allclose(table.loc[True, MEAN].astype(float), alone.loc["Intercept", MEAN])


def test_each_outcome_alone_is_a_plain_meta_analysis():
    _, rows, _ = cases.multilevel_arguments("berkey1998")
    table = reported.fit("berkey").subgroups("outcome")
    assert set(table["status"]) == {"ok"}
    for name, part in rows.groupby("outcome"):
        alone = brpl.fit("yi ~ 1", part, variance="vi", penalty="mean")
        expected = [*alone.summary().loc["Intercept", MEAN], alone.tau2]
        assert_allclose(table.loc[name, [*MEAN, "tau2"]].astype(float), expected, rtol=1e-4)


@pytest.mark.parametrize("method", ["profile", pytest.param("calibrated", marks=pytest.mark.slow)])
def test_the_difference_agrees_with_the_intervals(method):
    """A subgroup whose mean is known, and lies at the other's limit, differs with p = 0.05."""
    effect, variance = [0.1, 0.9, -0.3, 0.5], [0.1, 0.2, 0.05, 0.3]
    alone = brpl.fit(effect, variance=variance).summary(method=method).loc["Intercept"]
    fit, by = brpl.fit([*effect, alone["upper"]], variance=[*variance, 1e-8]), [0, 0, 0, 0, 1]
    assert_allclose(fit.subgroups(by, method=method).loc[0, MEAN].astype(float), alone[MEAN])
    assert difference(fit, by, method)[0].pvalue == pytest.approx(0.05, rel=1e-3)


def test_lost_terms_leave_every_row_a_tau2():
    _, rows, known = cases.multilevel_arguments("berkey1998")
    with pytest.warns(UserWarning, match="not adjusted"):
        row = reported.fit("berkey").subgroups(rows["trial"] == 1).loc[True]
    alone = brpl.fit(rows["yi"][:2], variance=known["variance"][:2, :2], penalty="mean")
    expected = [*alone.summary().loc["Intercept", MEAN], alone.tau2]
    assert_allclose(row[[*MEAN, "tau2"]].astype(float), expected, rtol=1e-6)


def test_moderators_are_left_out_aloud():
    with pytest.warns(UserWarning, match="not adjusted"):
        table = cases.fit_bcg().subgroups("allocation")
    pd.testing.assert_frame_equal(table, cases.fit_bcg("log_rr ~ 1").subgroups("allocation"))


@pytest.mark.parametrize(
    ("formula", "name", "columns"),
    [
        ("allocation + year", "allocation", [1, 2]),
        ("allocation * latitude", "allocation", [1, 2]),
        ("allocation * latitude", "latitude : allocation", [4, 5]),
        ("year + C(allocation, contr.sum)", "C(allocation,contr.sum)", [2, 3]),
        ("year + C(allocation, contr.sum)", "allocation", [2, 3]),
        ("C(`allocation`)", "C(allocation)", [1, 2]),
        ("poly(latitude, 2) + year", "poly(latitude, 2)", [1, 2]),
        ("latitude + I(latitude**2)", "latitude", [1]),
        ("latitude", "tau2", [2]),
    ],
)
def test_a_terms_name(formula, name, columns):
    fit = pickle.loads(pickle.dumps(cases.fit_bcg(f"log_rr ~ {formula}")))
    assert fit.test(name) == fit.test(dict.fromkeys(fit.params.index[columns], 0))


@pytest.mark.filterwarnings("ignore:The robust degrees of freedom")
@pytest.mark.parametrize(
    "method", ["wald", "robust", pytest.param("bootstrap", marks=pytest.mark.slow)]
)
def test_a_moderators_name_with_each_method(bcg, method):
    fit = brpl.fit(bcg["log_rr"], variance=bcg["variance"], moderators=bcg[["year", "allocation"]])
    options = {"method": method, "n": 99, "random_seed": 0}
    null = dict.fromkeys(fit.params.index[2:4], 0)
    assert fit.test("allocation", **options) == fit.test(null, **options)
    with pytest.raises(ValueError, match='Did you mean "allocation"'):
        fit.test("alocation")
    with pytest.raises(ValueError, match="no term"):
        fit.test("C(year)")


def test_a_vector_variables_name(bcg):
    x = bcg[["latitude", "year"]].to_numpy(float)
    with pm.Model():
        mean = pm.Flat("a") + x @ pm.Flat("b", shape=2)
        sd = pm.math.sqrt(bcg["variance"].to_numpy() + pm.HalfFlat("tau") ** 2)
        pm.Normal("y", mean, sd, observed=bcg["log_rr"].to_numpy())
        fit = brpl.find_map()
    assert fit.test("b") == fit.test({"b[0]": 0, "b[1]": 0})
    expected = cases.fit_bcg("log_rr ~ 1", penalty="none").subgroups("allocation")
    with pytest.warns(UserWarning, match="not adjusted"):
        table = fit.subgroups(bcg["allocation"].to_numpy())
    assert_allclose(table[[*MEAN, "tau2"]], expected[[*MEAN, "tau2"]])
