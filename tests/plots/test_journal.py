"""What journals expect of a figure: totals, tests, units and plain numbers."""

import numpy as np
import pytest

import pymc_brpl as brpl
from tests import cases
from tests.plots import drawn

TRIALS = brpl.datasets.catheters().assign(late=lambda table: (table["year"] > 2004).astype(float))
ODDS = "odds_ratio(events_treated, n_treated, events_control, n_control)"
MEAN = ["estimate", "lower", "upper"]


def cells_beside(ax, label):
    """Give the counts in each row that has a label."""
    rows = [tick.get_position()[1] for tick in ax.get_yticklabels() if tick.get_text() == label]
    return [[text.get_text() for text in ax.texts if text.xy == (0, y)] for y in rows]


def totals(table):
    return [
        f"{table[f'events_{arm}'].sum()}/{table[f'n_{arm}'].sum()}"
        for arm in ("treated", "control")
    ]


def test_totals_and_tests_of_each_subgroup_and_of_all():
    fit = brpl.fit(f"{ODDS} ~ 1", TRIALS, labels="trial")
    ax = brpl.plot_forest(fit, scale="ratio", by="late", label="All $trials$")
    assert cells_beside(ax, "Subgroup") == [totals(part) for _, part in TRIALS.groupby("late")]
    assert cells_beside(ax, "All $trials$") == [totals(TRIALS)]
    assert cells_beside(ax, "late: 1") == [[]]
    notes = drawn.notes(ax)
    assert f"Test of the pooled effect: p = {fit.test('Intercept').pvalue:.4f}" in notes
    assert f"subgroup's effect: p = {fit.subgroups('late')['pvalue'].iloc[1]:.3f}" in notes
    assert "Method: Median BRPL." in notes


def test_a_meta_regression_has_totals_and_tests_but_no_pooled_row():
    fit = brpl.fit(f"{ODDS} ~ late", TRIALS)
    ax = brpl.plot_forest(fit)
    assert cells_beside(ax, "Total") == [totals(TRIALS)]
    assert f"late, p = {fit.test('late').pvalue:.3f}" in drawn.notes(ax)
    with pytest.raises(ValueError, match="names the pooled row"):
        brpl.plot_forest(fit, label="Overall")


@pytest.mark.parametrize("method", ["wald", "calibrated", "robust"])
def test_the_pooled_test_follows_the_method(method):
    fit = cases.fit_bcg("log_rr ~ 1")
    pvalue = fit.test("Intercept", method=method).pvalue
    expected = f"p = {pvalue:.4f}" if pvalue > 1e-4 else "p < 0.0001"
    assert f"pooled effect: {expected}" in drawn.notes(brpl.plot_forest(fit, method=method))


@pytest.mark.parametrize(
    ("kind", "scale", "title"),
    [
        ("proportion", "proportion", "Events per 1,000 (logit scale)"),
        ("rate", "ratio", "Events per 1,000 units of time (log scale)"),
    ],
)
def test_per_thousand(kind, scale, title):
    fit = brpl.fit(f"{kind}(events_control, n_control) ~ 1", TRIALS[:6])
    for options in {}, {"scale": scale, "xlim": (5, 200)}:
        ax = brpl.plot_forest(fit, per=1000, **options)
        expected = 1000 * fit.summary(scale=scale).iloc[0][MEAN]
        drawn.lines(ax)[-1].assert_shows(expected, options.get("xlim", ax.get_xlim()))
        assert drawn.lines(ax)[0].printed.startswith(f"{3000 / 117:.1f} ")
        assert ax.get_xlabel() == title
        assert "p =" not in drawn.notes(ax).partition("Q =")[0]


def test_per_is_refused_for_ratios():
    for fit in cases.fit_bcg("log_rr ~ 1"), brpl.fit(f"{ODDS} ~ 1", TRIALS, tau2=0):
        with pytest.raises(ValueError, match="per= is for proportions"):
            brpl.plot_forest(fit, scale="ratio", per=100)
    with pytest.raises(ValueError, match="per must be positive"):
        brpl.plot_forest(fit, per=0)


def test_a_tau2_that_rests_on_the_penalty_is_not_printed():
    table = TRIALS[TRIALS["year"] == 2005]
    with pytest.warns(UserWarning, match="rests on the penalty"):
        fit = brpl.fit(f"{ODDS} ~ 1", table)
    notes = drawn.notes(brpl.plot_forest(fit, by=["both"] * 2))
    assert notes.count("τ² rests on the penalty") == 2
    assert not any(word in notes for word in ("I²", "τ² =", "Prediction"))


@pytest.mark.parametrize("scale", ["proportion", "ratio"])
@pytest.mark.parametrize("n", [30_000, 10**9])
def test_an_axis_has_one_notation(scale, n):
    fit = brpl.fit("proportion(a, n) ~ 1", {"a": [1, 5, 40], "n": [n] * 3}, tau2=0)
    ax = brpl.plot_forest(fit, scale=scale)
    ticks = [
        tick
        for tick in ax.get_xticklabels()
        if ax.get_xlim()[0] <= tick.get_position()[0] <= ax.get_xlim()[1]
    ]
    assert len(ticks) > 1
    assert {"e" in tick.get_text() for tick in ticks} == {n == 10**9}
    values = [float(tick.get_text().replace("−", "-")) for tick in ticks]
    np.testing.assert_allclose(values, [tick.get_position()[0] for tick in ticks])


def test_zeros_and_ones_have_no_decimals(bcg):
    table = bcg.assign(late=(bcg["year"] > 1970).astype(int))
    fit = brpl.fit("log_rr ~ late + latitude", table, variance="variance")
    assert [t.get_text() for t in brpl.plot_bubble(fit, "late").get_xticklabels()] == ["0", "1"]
    legend = brpl.plot_bubble(fit, "latitude", by="late").get_legend()
    assert [text.get_text() for text in legend.get_texts()[:2]] == ["late: 0", "late: 1"]


def test_an_enormous_pooled_interval_leaves_the_studies_readable():
    with pytest.warns(UserWarning, match="zero cell"):
        fit = brpl.fit(
            "odds_ratio(a, n, c, n) ~ 1", {"a": [1, 0, 2], "c": [0, 1, 0], "n": [100] * 3}
        )
    ax = brpl.plot_forest(fit, scale="ratio")
    printed = [line.printed for line in drawn.lines(ax)]
    assert printed[1] == "0.00 [0.00, 39.00]"
    assert printed[3].startswith(f"{np.exp(fit.params.iloc[0]):.2f} [<0.01, >")
