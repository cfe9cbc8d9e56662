"""A network's figures show the numbers of its tables, and their text can be read."""

import functools
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import pymc_brpl as brpl
from tests.network import networks
from tests.plots import drawn

MEAN = ["estimate", "lower", "upper"]
SMOKING = brpl.datasets.smoking()


def fit(arms, formula=networks.ODDS, **options):
    with networks.allowing("a cell below 5"):
        return brpl.fit_network(formula, arms, **options)


@functools.cache
def smoking(**options):
    return fit(SMOKING, reference="no contact", **options)


def long_names(count, loops=3):
    rng = np.random.default_rng(count)
    tail = r"$\frac$ <b>cognitive</b> behavioural therapy in groups"
    names = [f"Treatment {i} {tail[: rng.integers(8, len(tail))]}".strip() for i in range(count)]
    studies = [[names[rng.integers(i)], names[i]] for i in range(1, count)]
    studies += [list(rng.choice(names, 2, replace=False)) for _ in range(loops)]
    return fit(networks.arms_of(studies, rng), networks.MEANS)


def tagged(artists, gid):
    return [each for each in artists if each.get_gid() == gid]


def graph(ax):
    """Give the names, the circles' areas, and the width of the line between each two circles."""
    circles = tagged(ax.patches, "treatments")
    places = {tuple(circle.center): at for at, circle in enumerate(circles)}
    (lines,) = tagged(ax.collections, "comparisons")
    ends = [tuple(places[tuple(end)] for end in line) for line in lines.get_segments()]
    names = [text.get_text().replace("\n", " ") for text in tagged(ax.texts, "name")]
    areas = [circle.radius**2 for circle in circles]
    return names, areas, dict(zip(ends, lines.get_linewidths(), strict=True))


def assert_readable(ax):
    """Assert that all text is on the page, and meets no other text and no circle."""
    figure = ax.figure
    figure.draw_without_rendering()
    texts = list(ax.texts)
    if ax.axison:
        low, high = ax.get_xlim()
        texts += [tick for tick in ax.get_xticklabels() if low <= tick.get_position()[0] <= high]
        texts += [*ax.get_yticklabels(which="both"), ax.xaxis.label]
    boxes = [(text, Text.get_window_extent(text)) for text in texts if text.get_text()]
    for (one, box), (other, its) in itertools.combinations(boxes, 2):
        assert not box.overlaps(its), (one, other)
    for text, box in boxes:
        assert all(figure.bbox.padded(1).contains(*corner) for corner in box.corners()), text
        for circle in tagged(ax.patches, "treatments"):
            around = circle.get_window_extent()
            centre = around.get_points().mean(axis=0)
            assert np.hypot(*(centre.clip(box.min, box.max) - centre)) > around.width / 2, text


@pytest.mark.parametrize("has_sizes", [True, False])
@pytest.mark.parametrize("shape", networks.SHAPES)
def test_the_graph_is_to_the_scale_of_its_key(shape, has_sizes):
    arms = networks.seeded(7, shape)
    net = fit(arms, networks.MEANS) if has_sizes else fit(arms, "mean ~ treatment", se="se")
    ax = brpl.plot_network(net)
    names, areas, widths = graph(ax)
    has = pd.crosstab(arms["study"], arms["treatment"]).clip(upper=1)
    amounts = arms.groupby("treatment")["n"].sum() if has_sizes else has.sum()
    for text, (name, amount) in zip(names, amounts.items(), strict=True):
        assert text.startswith(
            f"{name} (n = {amount:,})" if has_sizes else f"{name} ({amount} stud"
        )
    key = [text.get_text() for text in tagged(ax.texts, "key")]
    assert key[0] == f"Circle area: {'participants' if has_sizes else 'studies'}"
    largest = float(key[key.index("Line width: studies of the pair") - 1].replace(",", ""))
    np.testing.assert_allclose(areas, amounts / largest * tagged(ax.patches, "key")[-1].radius ** 2)
    together = np.triu(has.T @ has, 1)
    counts = {tuple(pair): together[*pair] for pair in np.argwhere(together)}
    unit = tagged(ax.collections, "key")[0].get_linewidths()[-1] / int(key[-1])
    assert widths == pytest.approx({pair: unit * count for pair, count in counts.items()})
    assert [int(text.get_text()) for text in tagged(ax.texts, "count")] == list(counts.values())


def test_the_graph_ignores_the_order_of_rows_and_the_reference():
    shuffled = fit(SMOKING.sample(frac=1, random_state=1), reference="self-help")
    images = []
    for net in smoking(), shuffled:
        canvas = brpl.plot_network(net).figure.canvas
        canvas.draw()
        images.append(np.array(canvas.buffer_rgba()))
    np.testing.assert_array_equal(*images)


@pytest.mark.parametrize("count", [2, 3, 12, 25, 60])
def test_long_names_are_whole_and_readable_in_the_graph(count):
    net = long_names(count)
    ax = brpl.plot_network(net)
    assert [name.partition(" (n = ")[0] for name in graph(ax)[0]] == net.treatments
    assert_readable(ax)


@pytest.mark.parametrize("plot", [brpl.plot_forest, brpl.plot_splits])
def test_long_names_are_readable_in_the_forest_plots(plot):
    net = long_names(25 if plot is brpl.plot_forest else 4)
    assert_readable(plot(net, favours=("the treatment with a long name", "it"), xlim=(-0.1, 3)))


@pytest.mark.parametrize("plot", [brpl.plot_network, brpl.plot_forest, brpl.plot_splits])
def test_a_users_axes(plot):
    ax = plt.subplots(figsize=(8, 5))[1]
    assert plot(smoking(), ax=ax) is ax
    assert_readable(ax)


@pytest.mark.parametrize(
    ("tau2", "options", "drawing"),
    [
        (None, {"scale": "ratio"}, {"xlim": (1, 2.2)}),
        (None, {"level": 0.8}, {"prediction": "profile"}),
        (0.3, {"method": "wald"}, {}),
    ],
)
def test_the_forest_plot_shows_the_comparisons_with_the_reference(tau2, options, drawing):
    net = smoking(tau2=tau2)
    ax = brpl.plot_forest(net, **options, **drawing)
    table = net.comparisons(**options, prediction=drawing.get("prediction", "t"))
    table = table.xs("no contact", level="versus")
    lines = drawn.lines(ax)
    assert [line.label for line in lines] == list(table.index)
    assert "Compared with no contact" in [tick.get_text() for tick in ax.get_yticklabels()]
    predicted = table[["prediction_lower", "prediction_upper"]].to_numpy()
    pale = np.array(ax.collections[-1].get_segments())[..., 0]
    np.testing.assert_allclose(pale, predicted.clip(*ax.get_xlim()), rtol=1e-6)
    for line, (_, row), ends in zip(lines, table.iterrows(), predicted, strict=True):
        line.assert_shows(row[MEAN], ax.get_xlim())
        assert line.aside == "[{:.2f}, {:.2f}]".format(*ends)
        assert line.cells == [f"{row['studies']:.0f}"]


def test_the_forest_plot_names_its_measure_and_its_model():
    ax = brpl.plot_forest(smoking(), ratio=True)
    assert ax.get_xlabel() == "Odds ratio (log scale)"
    tau2, i2, q = smoking().heterogeneity().loc[["tau2", "I2", "Q"], "estimate"]
    assert f"τ² = {tau2:.3f}, I² = {i2:.1f}%, Q = {q:.2f} (23 df" in drawn.notes(ax)
    ax = brpl.plot_forest(smoking(tau2=0))
    assert ax.get_xlabel() == "Log odds ratio"
    i2 = smoking(tau2=0).heterogeneity().loc["I2", "estimate"]
    assert drawn.notes(ax).startswith(f"Method: Common effect. I² = {i2:.1f}%")
    assert not any(line.aside for line in drawn.lines(ax))


def test_order_and_columns_go_by_the_treatments_names():
    net = smoking()
    ranking = net.ranking("lower")
    ax = brpl.plot_forest(net, order=ranking["rank"], columns={"Rank": ranking["rank"]})
    shown = [(line.label, int(line.cells[1])) for line in drawn.lines(ax)]
    assert shown == list(ranking["rank"].drop("no contact").items())
    by_effect = drawn.lines(brpl.plot_forest(net, order="effect"))
    assert [line.label for line in by_effect] == [name for name, _ in shown]


@pytest.mark.parametrize(
    ("options", "xlim"), [({"scale": "ratio"}, (0.45, 3)), ({"level": 0.9, "method": "wald"}, None)]
)
def test_the_splits_show_their_table(options, xlim):
    net = smoking()
    ax = brpl.plot_splits(net, **options, xlim=xlim)
    table, whole = net.splits(**options), net.comparisons(**options)
    lines = drawn.lines(ax)
    for at, (pair, row) in zip(range(0, len(lines), 3), table.iterrows(), strict=True):
        direct, indirect, network = lines[at : at + 3]
        assert (direct.label, indirect.label) == (pair[0], f"versus {pair[1]}")
        assert direct.cells == ["Direct", str(whole.loc[pair, "studies"])]
        assert (indirect.cells, network.cells) == (["Indirect"], ["Network"])
        direct.assert_shows(row["direct"][MEAN], ax.get_xlim())
        indirect.assert_shows(row["indirect"][MEAN], ax.get_xlim())
        network.assert_shows(whole.loc[pair, MEAN], ax.get_xlim())
        assert indirect.aside == f"p = {row['difference', 'pvalue']:.3f}"


@pytest.mark.parametrize("name", ["by", "aggregate", "cluster", "methods", "label", "per"])
def test_arguments_for_studies_are_refused_by_name(name):
    with pytest.raises(ValueError, match=f"takes no {name}= for a Network"):
        brpl.plot_forest(smoking(), **{name: "study"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "robust"}, "is not for networks"),
        ({"scale": "proportion"}, "only other scale"),
        ({"order": "weight"}, 'order must be "effect"'),
        ({"order": pd.Series([1, 2, 3])}, "has no value for"),
        ({"columns": ["year"]}, "must map each heading"),
        ({"favours": "treatment"}, "favours must name"),
    ],
)
def test_bad_arguments_leave_no_figure(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        brpl.plot_forest(smoking(), **options)
    assert not plt.get_fignums()


def test_each_plot_says_what_it_takes():
    for plot in brpl.plot_funnel, brpl.plot_bubble, brpl.plot_profile:
        with pytest.raises(TypeError, match=rf"{plot.__name__} .* not a Network.*plot_network"):
            plot(smoking())
    for plot in brpl.plot_network, brpl.plot_splits:
        with pytest.raises(TypeError, match="result of fit_network, not DataFrame"):
            plot(SMOKING)
    with pytest.raises(ValueError, match="no split to draw"):
        brpl.plot_splits(fit(networks.seeded(0, "star"), networks.MEANS))
    with pytest.raises(ValueError, match="hedges_g is not one"):
        brpl.plot_forest(networks.published("diabetes, standardised"), ratio=True)
