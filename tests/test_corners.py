"""Every table and plot of a corner fit agrees with `summary`, or raises one of our errors."""

import pickle
import re
import traceback
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from tests.plots import drawn

MEAN = ["estimate", "lower", "upper"]
ODDS = "odds_ratio(a, n, c, m) ~ 1"

# Our own warnings are right in these corners. Those of NumPy or pandas stay errors.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def table_of(seed, k):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": random.normal(0.2, 0.4, k),
            "v": random.uniform(0.02, 0.1, k),
            "x": random.normal(size=k),
            "n": random.integers(30, 90, k),
            "m": random.integers(30, 90, k),
            "a": random.integers(2, 12, k),
            "c": random.integers(2, 12, k),
            "whole": "all",
            "half": np.resize(["left", "right"], k),
        },
        index=[f"Study {i + 1}" for i in range(k)],
    )


def with_a_matrix(table):
    table = table.assign(name=["Ames", "Ames", "Bell", "Cole", "Cole"]).reset_index(drop=True)
    matrix = brpl.effect_sizes.covariance("v", "name", 0.5, data=table)
    return brpl.fit("y ~ 1", table, variance=matrix, labels="name")


CORNERS = {
    "one study": (1, lambda t: brpl.fit("y ~ 1", t, variance="v", tau2=0)),
    "one trial": (1, lambda t: brpl.fit(ODDS, t.assign(a=0), tau2=0)),
    "one proportion": (1, lambda t: brpl.fit("proportion(a, n) ~ 1", t, tau2=0)),
    "two studies": (2, lambda t: brpl.fit("y ~ 1", t, variance="v")),
    "two trials": (2, lambda t: brpl.fit(ODDS, t)),
    "one informative trial": (3, lambda t: brpl.fit(ODDS, t.assign(a=[0, 1, 0], c=[0, 4, 0]))),
    "no events in a proportion": (3, lambda t: brpl.fit("proportion(a, n) ~ 1", t.assign(a=0))),
    "no events in a rate": (3, lambda t: brpl.fit("rate(a, n) ~ 1", t.assign(a=0))),
    "Q below its df": (
        4,
        lambda t: brpl.fit("y ~ 1", t.assign(y=t["y"] / 9), variance="v", tau2=0),
    ),
    "Q of counts below its df": (4, lambda t: brpl.fit(ODDS, t.assign(c=t["a"], m=t["n"]), tau2=0)),
    "one residual df": (3, lambda t: brpl.fit("y ~ x", t, variance="v")),
    "one residual df of counts": (3, lambda t: brpl.fit("rate(a, n) ~ half", t)),
    "no residual df": (2, lambda t: brpl.fit("y ~ half", t, variance="v", tau2=0)),
    "a matrix with labels": (5, with_a_matrix),
}


def assert_ours(error):
    """Assert that an error comes from a `raise` of the package, and is a sentence."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    assert Path(brpl.__file__).parent in Path(frame.filename).parents, repr(error)
    assert frame.line.startswith("raise"), repr(error)
    assert str(error).endswith("."), repr(error)


def calls(fit):
    """Give a check of each public call."""
    summary = fit.summary()
    first = summary.iloc[0]
    p = len(fit.cov)
    is_pooled = p == 1

    def same(row, expected=first):
        shared = row.index.intersection(["estimate", "se", "lower", "upper", "pvalue"])
        assert_allclose(row[shared].astype(float), expected[shared], 1e-4, 1e-7)

    def is_sound(table):
        known = table.dropna(subset="estimate")
        assert ((known["lower"] <= known["estimate"]) & (known["estimate"] <= known["upper"])).all()

    def mean(table):
        is_sound(table)
        if is_pooled:
            same(table.iloc[0])

    def heterogeneity():
        table = fit.heterogeneity()
        assert 0 <= table.loc["I2", "estimate"] <= 100
        assert table.loc["H2", "estimate"] >= 1
        if "tau2" in summary.index:
            same(table.loc["tau2"], summary.loc["tau2"])

    def study_effects():
        table = fit.study_effects()
        assert table["weight"].sum() == pytest.approx(100)
        assert not is_pooled or table["fitted"].to_numpy() == pytest.approx(first["estimate"])

    def profile():
        ends = first[MEAN][np.isfinite(first[MEAN])]
        expected = np.where(ends.index == "estimate", 0, stats.chi2.isf(0.05, 1))
        assert_allclose(fit.profile("Intercept", ends), expected, atol=2e-3)

    def forest(**options):
        ax = brpl.plot_forest(fit, **options)
        assert not re.search(r"\bnan\b", drawn.notes(ax))
        if is_pooled:
            drawn.lines(ax)[-1].assert_shows(first[MEAN], ax.get_xlim())

    def has_an_axis(ax):
        assert np.isfinite([*ax.get_xlim(), *ax.get_ylim()]).all()

    def is_a_pvalue(test):
        assert 0 <= test.pvalue <= 1

    def by(method):
        table = fit.summary(method=method)
        is_sound(table.dropna())
        assert_allclose(table["estimate"], summary["estimate"][table.index])
        assert_allclose(fit.confint(method=method), table[["lower", "upper"]])

    def compared():
        same(brpl.compare_methods(fit, "Intercept", random_seed=1).loc["median-brpl"])

    return {
        "summary": lambda: is_sound(summary),
        "print": lambda: (repr(fit), fit._repr_html_()),
        "pickle": lambda: same(pickle.loads(pickle.dumps(fit)).summary().iloc[0]),
        "cov": lambda: assert_allclose(np.diag(fit.cov), summary["se"][:p] ** 2),
        "confint": lambda: assert_allclose(fit.confint(), summary[["lower", "upper"]]),
        "wald": lambda: by("wald"),
        "calibrated": lambda: by("calibrated"),
        "robust": lambda: by("robust"),
        "test": lambda: same(pd.Series({"pvalue": fit.test("Intercept").pvalue})),
        "bootstrap": lambda: is_a_pvalue(
            fit.test("Intercept", method="bootstrap", n=4, random_seed=1)
        ),
        "profile": profile,
        "derived": lambda: same(fit.derived({"": lambda p: p["Intercept"]}).iloc[0]),
        "predict": lambda: mean(fit.predict()),
        "predict by profile": lambda: mean(fit.predict(prediction="profile")),
        "means": lambda: same(fit.means("half").iloc[0]),
        "subgroups": lambda: is_sound(fit.subgroups("half")),
        "heterogeneity": heterogeneity,
        "study_effects": study_effects,
        "random_effects": lambda: assert_allclose(np.isfinite(fit.random_effects()["estimate"]), 1),
        "leave_one_out": lambda: is_sound(fit.leave_one_out()["Intercept"]),
        "asymmetry": lambda: is_a_pvalue(fit.asymmetry()),
        "compare_methods": compared,
        "plot_forest": forest,
        "plot_forest by": lambda: forest(by="half"),
        "plot_funnel": lambda: has_an_axis(brpl.plot_funnel(fit)),
        "plot_bubble": lambda: has_an_axis(brpl.plot_bubble(fit)),
        "plot_profile": lambda: has_an_axis(brpl.plot_profile(fit, "Intercept")),
    }


ALWAYS = {"summary", "print", "pickle", "confint", "wald", "test", "predict", "plot_forest by"}


@pytest.mark.parametrize(("seed", "corner"), list(enumerate(CORNERS)))
def test_every_call_answers_or_explains(seed, corner):
    k, make = CORNERS[corner]
    for name, check in calls(make(table_of(seed, k))).items():
        try:
            check()
        except Exception as error:
            error.add_note(f"The call was {name}.")
            if name in ALWAYS or not isinstance(error, ValueError):
                raise
            assert_ours(error)
        finally:
            plt.close("all")


@pytest.mark.parametrize("corner", ["Q below its df", "Q of counts below its df"])
def test_a_common_effect_with_a_small_q_has_no_heterogeneity(corner):
    k, make = CORNERS[corner]
    table = make(table_of(0, k)).heterogeneity()
    assert table.loc["Q", "estimate"] < table.loc["Q", "df"]
    assert table.loc[["I2", "H2"], "estimate"].tolist() == [0, 1]


def test_one_study_has_its_own_estimate_and_interval():
    fit = brpl.fit([0.3], se=[0.2], tau2=0)
    expected = [0.3, 0.2, *stats.norm.interval(0.95, 0.3, 0.2), 2 * stats.norm.sf(1.5)]
    for method in "profile", "wald", "calibrated":
        assert_allclose(fit.summary(method=method).iloc[0], expected)
    assert "(1 study)" in repr(fit)


def test_one_trial_agrees_with_its_subgroup():
    table = table_of(0, 3)
    alone = brpl.fit(ODDS, table[1:2], tau2=0).summary().iloc[0]
    assert_allclose(
        alone[MEAN], brpl.fit(ODDS, table).subgroups("half").loc["right", MEAN].astype(float)
    )


@pytest.mark.parametrize(("formula", "options"), [("y ~ 1", {"variance": "v"}), (ODDS, {})])
def test_one_study_is_told_to_fix_tau2(formula, options):
    with pytest.raises(ValueError, match=r"only one study.*tau2=0"):
        brpl.fit(formula, table_of(0, 1), **options)


def test_blocks_of_a_matrix_have_their_studies_labels():
    table = table_of(0, 5)
    fit = with_a_matrix(table)
    left_out = fit.leave_one_out()["Intercept"]
    assert left_out.index.tolist() == ["Ames", "Bell", "Cole"]
    rest = table.drop("Study 3")
    matrix = brpl.effect_sizes.covariance("v", list("aacc"), 0.5, data=rest)
    assert_allclose(
        left_out.loc["Bell"], brpl.fit("y ~ 1", rest, variance=matrix).summary().iloc[0], 1e-5
    )
    ax = brpl.plot_forest(fit)
    assert [line.label for line in drawn.lines(ax)[:5]] == ["Ames", "Ames", "Bell", "Cole", "Cole"]
    plt.close("all")
    matrix = brpl.effect_sizes.covariance("v", list("aabcc"), 0.5, data=table)
    index = brpl.fit("y ~ 1", table, variance=matrix).leave_one_out().index
    assert index.tolist() == ["Study 1; Study 2", "Study 3", "Study 4; Study 5"]


def test_one_trial_that_only_the_exact_test_accepts_draws_a_warning():
    with pytest.warns(UserWarning, match=r"exact 95% interval of the odds ratio is 0 to 1\.51"):
        brpl.fit(ODDS, {"a": [0], "n": [116], "c": [4], "m": [117]}, tau2=0)
