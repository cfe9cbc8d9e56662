"""The figures of counts show the tables' numbers, and each study's own exact interval."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from tests.plots import drawn

CELLS = ["events_treated", "n_treated", "events_control", "n_control"]
ODDS = f"odds_ratio({', '.join(CELLS)})"
MEAN = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def trials():
    table = brpl.datasets.catheters()
    return table.assign(era=np.where(table["year"] < 2000, "early", "late"))


def own_interval(a, n1, c, n2):
    """Give a table's conditional estimate of the odds ratio, and its exact limits."""
    found = stats.contingency.odds_ratio([[a, n1 - a], [c, n2 - c]])
    return found.statistic, *found.confidence_interval()


def test_the_forest_plot_has_each_arm_and_each_studys_own_interval(trials):
    fit = brpl.fit(f"{ODDS} ~ 1", trials, labels="trial")
    ax = brpl.plot_forest(fit, scale="ratio")
    *studies, diamond = drawn.lines(ax)
    texts = [text.get_text() for text in ax.texts]
    for line, (a, n1, c, n2) in zip(studies, trials[CELLS].to_numpy(), strict=True):
        assert {f"{a}/{n1}", f"{c}/{n2}"} <= set(texts)
        assert line.weight is None
        if a + c:
            line.assert_shows(own_interval(a, n1, c, n2), ax.get_xlim())
        else:
            assert line.printed == "No information"
    diamond.assert_shows(fit.summary(scale="ratio").loc["Intercept", MEAN], ax.get_xlim())
    assert "1 study with no events carries no information" in drawn.notes(ax)
    assert ax.get_xlabel() == "Odds ratio (log scale)"


@pytest.mark.parametrize("right", ["1", "era"])
def test_the_diamonds_of_groups_are_the_tables(trials, right):
    fit = brpl.fit(f"proportion(events_control, n_control) ~ {right}", trials)
    ax = brpl.plot_forest(fit, by="era", scale="proportion")
    table = (fit.subgroups if right == "1" else fit.means)("era", scale="proportion")
    diamonds = [line for line in drawn.lines(ax) if line.is_diamond]
    for line, values in zip(diamonds[:2], table[MEAN].to_numpy(), strict=True):
        line.assert_shows(values, ax.get_xlim())


def test_a_subgroup_without_information_is_left_out_of_the_test(trials):
    groups = trials["era"].mask(trials["trial"] == "Yucel 2004", "empty")
    whole = brpl.plot_forest(brpl.fit(f"{ODDS} ~ 1", trials), by=groups)
    rest = brpl.plot_forest(brpl.fit(f"{ODDS} ~ 1", trials.drop(14)), by="era")
    found, right = (drawn.notes(ax).partition("differences:")[2][:30] for ax in (whole, rest))
    assert found == right
    assert "1 df" in found


def test_the_bubble_and_the_funnel_draw_every_informative_study(trials):
    fit = brpl.fit(f"{ODDS} ~ era", trials)
    effects = fit.study_effects()
    finite = effects[np.isfinite(effects["effect"])]
    ax = brpl.plot_bubble(fit)
    bubbles = ax.collections[-1]
    assert_allclose(bubbles.get_offsets()[:, 1], finite["effect"])
    assert_allclose(np.ptp(bubbles.get_sizes() / finite["weight"]), 0, atol=1e-9)
    assert [len(each.get_xdata()) for each in ax.lines if each.get_marker() == "v"] == [5]
    points = {each.get_marker(): each.get_xdata() for each in brpl.plot_funnel(fit).lines}
    assert_allclose(points["o"], finite["effect"] - finite["fitted"])
    assert len(points["<"]) == 5


def test_the_profile_plot_names_a_penalty_that_has_no_estimate(trials):
    fit = brpl.fit("proportion(0 * n_control, n_control) ~ 1", trials[:3], tau2=0)
    assert len(brpl.plot_profile(fit).lines) == 2
    with pytest.warns(UserWarning, match="rests on the penalty"):
        fit = brpl.fit("proportion(0 * n_control, n_control) ~ 1", trials[:3])
    curves = {each.get_label(): each for each in brpl.plot_profile(fit, "tau2").lines}
    assert "Maximum likelihood: no estimate exists" in curves
    x, y = curves["Median BRPL"].get_data()
    assert_allclose(y, fit.profile("tau2", x))


@pytest.mark.filterwarnings("ignore:Some replicates")
def test_infinite_estimates_are_shown_in_a_simulation():
    table = pd.DataFrame({"y": [0, 1, 0], "n": [20, 30, 25]})
    simulation = brpl.fit("proportion(y, n) ~ 1", table, tau2=0).simulate(200, 1)
    estimates = simulation.estimates.xs("Intercept", axis="columns", level="parameter")
    ax = brpl.plot_simulation(simulation, "Intercept")
    share = 100 * np.isinf(estimates["none"]).mean()
    assert ax.get_xticklabels()[0].get_text().endswith(f"{share:.3g}% infinite")
    low, high = ax.get_ylim()
    assert -20 < low < estimates["median"].quantile(0.025) < estimates["mean"].median() < high < 0
    assert min(np.min(line.get_ydata()) for line in ax.lines[:5]) < low


def test_a_short_time_is_not_printed_as_0():
    table = pd.DataFrame({"y": [0, 3, 5, 2], "time": [1e-6, 120.5, 300.25, 99.125]})
    ax = brpl.plot_forest(brpl.fit("rate(y, time) ~ 1", table))
    assert any("0/1e−06" in text.get_text() for text in ax.figure.findobj(Text))


@pytest.mark.filterwarnings("ignore:.*zero cell")
def test_subgroups_without_events_do_not_differ_if_their_common_risks_are_equal():
    table = pd.DataFrame({"y": 0, "n": [100] * 10 + [250] * 4, "group": [*"a" * 10, *"bbbb"]})
    ax = brpl.plot_forest(brpl.fit("proportion(y, n) ~ 1", table), by="group")
    assert "χ² = 0.00 (1 df, p = 1.000)" in " ".join(drawn.notes(ax).split())
