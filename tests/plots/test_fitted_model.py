"""Figures show the fitted model, in numbers that a journal could print."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from tests import cases

INTERVAL = re.compile(r"(\S+) \[(\S+), (\S+)\]")


def texts(ax):
    labels = [*ax.get_yticklabels(), *ax.get_yticklabels(minor=True), *ax.texts]
    return [label.get_text().replace("−", "-") for label in labels]


def diamonds(ax):
    return np.array([patch.get_xy()[[1, 0, 2], 0] for patch in ax.patches])


def test_by_a_moderator_draws_the_models_means():
    fit = cases.fit_multilevel("berkey1998")
    ax = brpl.plot_forest(fit, by="outcome", prediction="profile")
    assert_allclose(diamonds(ax), fit.means("outcome")[["estimate", "lower", "upper"]])
    written = texts(ax)
    assert written.count("Model's mean") == written.count("Prediction interval") == 2
    # Each outcome's mean draws on the other outcome too, so its own rows' weights do not give it.
    assert not {"Study", "Weight"} & set(written)
    pvalue = fit.means("outcome", versus="AL")["pvalue"].item()
    assert any(f"p = {pvalue:.4f}" in text for text in written)
    lower, upper = fit.predict({"outcome": "AL"}, prediction="profile").iloc[0, -2:]
    assert f"[{lower:.2f}, {upper:.2f}]" in written


def test_aggregated_rows_are_weighted_means_above_the_models_diamond():
    table = brpl.datasets.school_calendars()
    known = brpl.effect_sizes.covariance("vi", "district", 0.3, data=table)
    fit = brpl.fit("yi ~ (1 | district)", table, variance=known)
    ax = brpl.plot_forest(fit, aggregate="district", method="robust", columns=["year", "school"])
    rows = table["district"] == 11
    sampling = known.loc[rows, rows].to_numpy()
    weights = np.linalg.solve(sampling + fit.tau2 * np.eye(4), np.ones(4))
    weights /= weights.sum()
    (squares,) = (each for each in ax.collections if isinstance(each, PathCollection))
    assert len(squares.get_offsets()) == 11
    assert squares.get_offsets()[0, 0] == pytest.approx(
        np.average(table["yi"][rows], weights=weights)
    )
    mean, half = (
        np.average(table["yi"][rows], weights=weights),
        1.959964 * np.sqrt(weights @ sampling @ weights),
    )
    assert f"{mean:.2f} [{mean - half:.2f}, {mean + half:.2f}]" in texts(ax)
    assert_allclose(diamonds(ax), fit.summary(method="robust")[["estimate", "lower", "upper"]])
    assert {"Effects", "11", "1976", "Median BRPL, robust"} <= set(texts(ax))


def test_aggregating_lifts_the_limit_on_rows():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"yi": random.normal(size=1200), "vi": 0.5, "study": np.arange(1200) % 9})
    fit = brpl.fit("yi ~ (1 | study)", table, variance="vi")
    assert "134" in texts(brpl.plot_forest(fit, aggregate="study"))
    with pytest.raises(ValueError, match="aggregate="):
        brpl.plot_forest(fit)


def test_a_meta_regression_prints_its_coefficients_and_ends_its_axis_at_the_last_study():
    ax = brpl.plot_forest(cases.fit_bcg())
    assert "latitude: -0.029 [-0.047, -0.009]" in texts(ax)
    assert (
        ax.spines["bottom"].get_position()[1] - max(p.get_xy()[:, 1].max() for p in ax.patches) < 1
    )


@pytest.mark.parametrize(
    ("effect", "variance", "scale", "title"),
    [
        ([0.2, 3.0], [0.02, 0.03], "ratio", "Ratio (log scale)"),
        ([-6, -9.5, -5, -11], [0.1, 1, 0.05, 2], "proportion", "Proportion (logit scale)"),
    ],
)
def test_a_column_has_one_number_of_decimals_and_no_exponent(effect, variance, scale, title):
    ax = brpl.plot_forest(brpl.fit(effect, variance=variance), scale=scale)
    numbers = [
        n
        for text in texts(ax)
        if "CI" not in text
        for found in INTERVAL.findall(text)
        for n in found
    ]
    assert len(numbers) == 3 * (len(effect) + 1)
    assert len({len(n.partition(".")[2]) for n in numbers if n[0] != ">"}) == 1
    assert not any("e" in number for number in numbers)
    assert ax.get_xlabel() == title


def test_subgroups_and_bubbles_take_robust_intervals():
    fit = cases.fit_calendars("yi ~ year + (1 | district)")
    with pytest.warns(UserWarning, match="robust degrees of freedom"):
        ax = brpl.plot_bubble(fit, method="robust", cluster="district")
    assert "95% robust interval" in [text.get_text() for text in ax.get_legend().get_texts()]
    with pytest.warns(UserWarning, match="robust degrees of freedom"):
        ax = brpl.plot_forest(cases.fit_bcg("log_rr ~ 1"), by="allocation", method="robust")
    assert any(re.search(r"in one model:\sF = .*\(2 and ", text) for text in texts(ax))


def test_a_categorys_points_are_spread_beside_its_interval():
    ax = brpl.plot_bubble(cases.fit_bcg("log_rr ~ allocation"))
    (points,) = (each for each in ax.collections if isinstance(each, PathCollection))
    x = points.get_offsets()[:, 0]
    assert len(np.unique(x)) == 13
    assert np.all(x - np.round(x) < ax.lines[0].get_xdata()[0] - 0.1)


def test_rival_methods_under_a_meta_regression():
    fit = cases.fit_bcg()
    methods = brpl.compare_methods(fit, "latitude")
    shown = texts(brpl.plot_forest(fit, methods=methods))
    assert "latitude, by method" in shown
    assert "[{:.3f}, {:.3f}]".format(*methods.loc["bartlett", ["lower", "upper"]]) in shown
    with pytest.raises(ValueError, match="a slope or a difference"):
        brpl.plot_forest(fit, methods=methods, scale="correlation")
