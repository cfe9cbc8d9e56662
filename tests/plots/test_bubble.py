"""The bubble plot's means are those of `means` and `predict`, for each level of `by`."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from tests.plots.test_plots import assert_legible


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "x": random.uniform(0, 10, 40),
            "z": random.lognormal(size=40),
            "g": random.choice(["adults", "children"], 40),
            "h": random.choice(list("abc"), 40),
            "many": [f"country number {i % 21}" for i in range(40)],
            "vi": random.uniform(0.02, 0.2, 40),
        }
    )
    slopes = np.where(table["g"] == "adults", 0.15, -0.1)
    return table.assign(yi=slopes * table["x"] + random.normal(0, 0.4, 40))


def of_kind(ax, kind):
    return [each for each in ax.collections if isinstance(each, kind)]


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(("formula", "by"), [("yi ~ x * g", None), ("yi ~ g + x", "g")])
def test_each_level_has_its_own_line_through_its_own_points(table, formula, by):
    fit = brpl.fit(formula, table, variance="vi")
    ax = brpl.plot_bubble(fit, by=by)
    lines = [line for line in ax.lines if len(line.get_xdata())]
    drawn = zip(lines, of_kind(ax, PolyCollection), of_kind(ax, PathCollection), strict=True)
    for (level, rows), (line, band, points) in zip(table.groupby("g"), drawn, strict=True):
        x, y = line.get_data()
        expected = fit.predict({"x": x, "g": level})
        assert_allclose(y, expected["estimate"])
        heights = np.unique(band.get_paths()[0].vertices[:, 1])
        assert_allclose(heights, np.unique(expected[["lower", "upper"]]))
        assert_allclose(x[[0, -1]], rows["x"].agg(["min", "max"]))
        assert_allclose(points.get_offsets(), rows[["x", "yi"]])
    assert lines[0].get_color() != lines[1].get_color()
    assert key(ax)[:2] == ["g: adults", "g: children"]
    assert_legible(ax)


def test_categories_have_the_means_of_the_table(table):
    fit = brpl.fit("yi ~ h * g + np.log(z)", table, variance="vi")
    ax, means = brpl.plot_bubble(fit), fit.means("h")
    assert_allclose(ax.lines[0].get_ydata(), means["estimate"])
    (bars,) = of_kind(ax, LineCollection)
    assert_allclose(np.array(bars.get_segments())[..., 1], means[["lower", "upper"]])
    assert key(ax)[0].endswith("averaged over g and z")
    ax = brpl.plot_bubble(fit, "h", by="g")
    expected = [fit.predict(table.assign(g="adults", h=h))["estimate"].mean() for h in "abc"]
    assert_allclose(ax.lines[0].get_ydata(), expected)


def test_a_line_is_averaged_over_the_other_moderators(table):
    fit = brpl.fit("yi ~ x * np.log(z) + h", table, variance="vi")
    x, y = brpl.plot_bubble(fit).lines[0].get_data()
    expected = [fit.predict(table.assign(x=at))["estimate"].mean() for at in x[::29]]
    assert_allclose(y[::29], expected)


def test_a_level_at_one_value_has_an_interval_for_a_line(table):
    table = table.assign(x=table["x"].where(table["g"] == "adults", 3.0))
    fit = brpl.fit("yi ~ x + g", table, variance="vi")
    (bar,) = of_kind(brpl.plot_bubble(fit, by="g"), LineCollection)
    expected = fit.predict({"x": 3, "g": "children"})[["lower", "upper"]]
    assert_allclose(bar.get_segments()[0].T, [[3, 3], expected.iloc[0]])


@pytest.mark.slow
def test_many_categories_fit_on_a_page(table):
    ax = brpl.plot_bubble(brpl.fit("yi ~ many", table, variance="vi"))
    assert ax.figure.get_figwidth() < 8
    assert_legible(ax)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "x"}, "by must name a categorical moderator"),
        ({"by": "h"}, "Add it to the formula"),
        ({"by": "g", "moderator": "g"}, "is on the axis"),
        ({"by": "many"}, "has 21 levels"),
    ],
)
def test_bad_requests_leave_no_figure(table, options, message):
    with pytest.raises(ValueError, match=message):
        brpl.plot_bubble(brpl.fit("yi ~ x + g + many", table, variance="vi"), **options)
    assert not plt.get_fignums()
