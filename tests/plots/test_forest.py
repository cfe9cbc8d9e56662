"""The forest plot's subgroups, columns, order and notes."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_brpl as brpl
from pymc_brpl.plots._forest import wording
from tests import cases
from tests.inference.test_subgroups import difference
from tests.plots.test_plots import AWKWARD, assert_legible, heavy_tailed, visible_text


def labels(ax, minor=False):
    return [text.get_text().replace("\n", " ") for text in ax.get_yticklabels(minor)]


def diamonds(ax):
    return np.array([patch.get_xy()[[1, 0, 2], 0] for patch in ax.patches])


def test_subgroups_show_their_table_and_their_test(bcg, tmp_path):
    fit, by = cases.fit_bcg("log_rr ~ 1"), np.where(bcg["latitude"] > 35, AWKWARD, "South")
    by[0] = "Alone"
    columns = {"Cases,\n$ to $": "cases_control", "Year": "year"}
    ax = brpl.plot_forest(fit, ratio=True, by=by, columns=columns, favours=("$a$", "control"))
    expected = pd.concat([fit.subgroups(by, scale="ratio"), fit.predict(scale="ratio")])
    assert_allclose(diamonds(ax), expected[["estimate", "lower", "upper"]])
    assert labels(ax)[:5] == ["Study", "Alone", "Aronson 1948", "Subgroup", AWKWARD]
    assert [text.get_text() for text in ax.texts[4:6]] == ["11", "1948"]
    test = difference(fit, by)[0]
    line = f"Subgroup differences: χ² = {test.statistic:.2f} (2 df, p = {test.pvalue:.3f})"
    assert line in labels(ax, minor=True)
    assert "Cannot estimate τ²" not in labels(ax, minor=True)
    assert not any(text.get_parse_math() for text in visible_text(ax) if "$" in text.get_text())
    assert_legible(ax)
    ax.figure.savefig(tmp_path / "forest.pdf")
    assert (tmp_path / "forest.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    "make",
    [
        lambda: cases.fit_bcg("log_rr ~ 1"),
        lambda: cases.fit_bcg(tau2=0),
        lambda: cases.fit_bcg(tau2=0.1),
        lambda: cases.fit_multilevel("berkey1998"),
    ],
)
def test_the_note_repeats_heterogeneity(make):
    fit = make()
    table, note = fit.heterogeneity(), labels(brpl.plot_forest(fit), minor=True)[-1]
    i2, q, df = *table["estimate"][["I2", "Q"]], table["df"]["Q"]
    assert f"I² = {i2:.1f}%, Q = {q:.2f} ({df:.0f} df" in note
    assert note.startswith("Residual") == (len(fit.predict()) > 1)


def test_clusters_stay_together_above_the_prediction_interval():
    table = brpl.datasets.school_calendars().query("district < 60").sample(frac=1, random_state=0)
    fit = brpl.fit("yi ~ (1 | district)", table, variance="vi")
    ax = brpl.plot_forest(fit, order="effect")
    shown = table.sort_values(["district", "yi"], kind="stable")
    shown = shown.set_index("district").loc[[int(x) for x in labels(ax)[1:-1] if x]].reset_index()
    first = shown["district"] != shown["district"].shift()
    assert (len(shown), first.sum()) == (len(table), table["district"].nunique())
    assert labels(ax)[1:-1] == shown["district"].astype(str).where(first, "").tolist()
    assert shown.groupby("district")["yi"].is_monotonic_increasing.all()
    assert_allclose(ax.collections[1].get_offsets()[:, 0], shown["yi"])
    assert_allclose(ax.collections[-1].get_segments()[0][:, 0], fit.predict().iloc[0, -2:])


def test_orders_and_no_prediction(bcg):
    fit = cases.fit_bcg("log_rr ~ 1", tau2=0)
    for order, column in ("year", "year"), ("weight", "variance"):
        ax = brpl.plot_forest(fit, order=order)
        expected = bcg.sort_values(column, kind="stable")["trial"]
        assert labels(ax) == ["Study", *expected, "Common effect"]
    for each in ax, brpl.plot_forest(cases.fit_bcg("log_rr ~ 1"), prediction=False):
        assert "Prediction interval" not in labels(each, minor=True)


@pytest.mark.parametrize(
    ("scale", "back"), [("proportion", special.expit), ("correlation", np.tanh)]
)
def test_original_scales(bcg, scale, back):
    fit = cases.fit_bcg("log_rr ~ 1")
    ax = brpl.plot_forest(fit, scale=scale)
    assert_allclose(diamonds(ax), fit.predict(scale=scale)[["estimate", "lower", "upper"]])
    assert len(ax.get_xticks()) > 3
    funnel, bubble = (
        brpl.plot_funnel(fit, scale=scale),
        brpl.plot_bubble(cases.fit_bcg(), scale=scale),
    )
    assert_allclose(funnel.lines[0].get_xdata(), back(bcg["log_rr"]))
    assert_allclose(bubble.collections[-1].get_offsets()[:, 1], back(bcg["log_rr"]))


@pytest.mark.parametrize(
    ("scale", "xlim", "ticks"),
    [
        ("correlation", (-0.375, 0.58), [-0.2, 0, 0.2, 0.4, 0.5]),
        ("correlation", (-0.933, 0.933), [-0.8, -0.5, 0, 0.5, 0.8]),
        ("proportion", (0.15, 0.997), [0.2, 0.5, 0.8, 0.9, 0.98, 0.995]),
    ],
)
def test_ticks_are_round(scale, xlim, ticks):
    ax = brpl.plot_forest(cases.fit_bcg("log_rr ~ 1"), scale=scale, xlim=xlim)
    assert_allclose(ax.get_xticks(), ticks)


def test_the_means_of_a_moderator_name_their_method():
    with pytest.warns(UserWarning, match="degrees of freedom are below 4"):
        ax = brpl.plot_forest(
            cases.fit_bcg("log_rr ~ allocation"), by="allocation", method="robust"
        )
    assert "The means are from one model: Median BRPL, robust." in labels(ax, minor=True)


def test_rare_events_keep_their_digits():
    fit = brpl.fit(special.logit([0.0012, 0.0034, 0.00002]), variance=[1, 1, 1], tau2=0)
    printed = [text.get_text() for text in brpl.plot_forest(fit, scale="proportion").texts[2:8:2]]
    assert [float(text.split()[0]) for text in printed] == [0.0012, 0.0034, 0.00002]


@pytest.mark.slow
def test_a_calibrated_difference_beyond_its_reach_is_a_bound():
    effect = np.add.outer([0, 500], [0, 0.1, -0.1, 0.05, 0.02]).ravel()
    fit = brpl.fit(effect, variance=np.full(10, 0.01))
    ax = brpl.plot_forest(fit, by=effect > 1, method="calibrated")
    assert "Subgroup differences: χ² ≥" in " ".join(labels(ax, minor=True)).replace("\n", " ")
    assert_allclose(
        diamonds(ax)[:2], fit.subgroups(effect > 1, method="calibrated").iloc[:, 1:4].astype(float)
    )


@pytest.mark.slow
@pytest.mark.parametrize("scale", [None, "proportion", "correlation"])
@pytest.mark.parametrize(("k", "moderated"), [(2, False), (13, True), (100, False)])
def test_everything_at_once_is_legible(k, moderated, scale):
    fit, rows = heavy_tailed(k, moderated), np.arange(k)
    if scale == "correlation" and k == 100:  # one effect is 30, whose tanh is 1 to every digit
        with pytest.raises(ValueError, match="is for Fisher's z"):
            brpl.plot_forest(fit, scale=scale)
        return
    favours = None if scale == "proportion" else ("the new treatment", "usual care")
    with cases.pieces_allowed():
        ax = brpl.plot_forest(
            fit, scale=scale, by=rows % 3, columns={AWKWARD: rows / 7}, favours=favours
        )
    assert_legible(ax)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1948.0, np.nan], ["1948", ""]),
        ([0.5, -12.25], ["0.50", "−12.25"]),
        ([1 / 3, 2 / 3], ["0.333", "0.667"]),
        (["4/123", None], ["4/123", ""]),
    ],
)
def test_cells(values, expected):
    assert wording.cells(pd.Series(values)) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "alocation"}, 'Did you mean "allocation"'),
        ({"by": [1, 2]}, "has 2 values"),
        ({"columns": ["yaer"]}, 'Did you mean "year"'),
        ({"columns": np.arange(13)}, "map headings"),
        ({"order": [1, *"ab" * 6]}, "mixes numbers and text"),
        ({"xlim": 2}, "must be two numbers"),
        ({"xlim": (0, "1")}, "must be a number"),
        ({"xlim": (0, np.inf)}, "must be finite"),
        ({"xlim": (1, -1)}, "lower end first"),
        ({"xlim": (0, 2), "scale": "ratio"}, "cannot reach a ratio of 0"),
        ({"xlim": (0.1, 1), "scale": "proportion"}, "cannot reach a proportion of 1"),
        ({"xlim": (1, 2), "favours": ("a", "b")}, "lies outside xlim"),
        ({"favours": "ab"}, "left side and then the right"),
        ({"favours": ("a", "b"), "scale": "proportion"}, "does not have"),
    ],
)
def test_bad_requests_leave_no_figure(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        brpl.plot_forest(cases.fit_bcg("log_rr ~ 1"), **options)
    assert not plt.get_fignums()
