"""Each plot is drawn, and its text is measured: none may overlap or leave the figure."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from tests import cases

AWKWARD = "Müller & Ødegård <2020> cost $5 to $x^$, which makes a long label (part II)"


def unwrapped(text):
    return text.get_text().replace("\n", " ")


def visible_text(ax):
    ax.figure.draw_without_rendering()
    hidden = set()
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        for tick in axis.majorTicks + axis.minorTicks:
            if not low <= tick.get_loc() <= high or tick not in axis._update_ticks():
                hidden |= {tick.label1, tick.label2}
    return [t for t in ax.findobj(Text) if t.get_visible() and t.get_text() and t not in hidden]


def assert_legible(ax):
    boxes = [(text.get_text(), text.get_window_extent()) for text in visible_text(ax)]
    frame = ax.figure.bbox.padded(1)
    for words, box in boxes:
        assert frame.contains(*box.p0), words
        assert frame.contains(*box.p1), words
    for (first, a), (second, b) in itertools.combinations(boxes, 2):
        assert not a.padded(-0.5).overlaps(b), (first, second)


def heavy_tailed(k, moderated):
    random = np.random.default_rng(k)
    variance = random.lognormal(-2, 1.5, k)
    effect = pd.Series(random.standard_t(1.5, k) * np.sqrt(variance + 0.1), name="$ per $ é")
    moderators = pd.Series(random.normal(size=k), name="dose $1 <$2") if moderated else None
    labels = [AWKWARD, *(f"Study {i}" for i in range(1, k))]
    return brpl.fit(effect, variance=variance, moderators=moderators, labels=labels)


def draws_for(fit):
    random = np.random.default_rng(0)
    beta = fit.params.to_numpy()[:-1] + random.standard_t(0.5, (2, 500, len(fit.params) - 1))
    posterior = xr.Dataset(
        {"beta": (("chain", "draw", "coef"), beta), "tau2": (("chain", "draw"), beta[..., 0] ** 2)},
        {"coef": list(fit.params.index[:-1])},
    )
    return xr.DataTree.from_dict({"posterior": posterior})


@pytest.mark.parametrize(
    ("k", "moderated"),
    [(2, False), (3, True), (13, False), pytest.param(100, True, marks=pytest.mark.slow)],
)
def test_nothing_overlaps_or_is_cut_off(k, moderated):
    fit = heavy_tailed(k, moderated)
    with cases.pieces_allowed():
        plots = [brpl.plot_forest(fit), brpl.plot_forest(fit, ratio=True), brpl.plot_funnel(fit)]
        plots += [brpl.plot_bubble(fit, ratio=ratio) for ratio in (False, True) if moderated]
        for name in (None, "tau2"):
            plots += [brpl.plot_profile(fit, name), brpl.plot_posterior(fit, draws_for(fit), name)]
    for ax in plots:
        assert_legible(ax)
    words = {unwrapped(text): text for text in visible_text(plots[0])}
    assert not words[AWKWARD].get_parse_math()
    assert "$ per $ é" in words


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_forest_on_the_users_axes(layout):
    ax = plt.subplots(layout=layout)[1]
    assert brpl.plot_forest(cases.fit_bcg("log_rr ~ 1"), ax=ax, ratio=True) is ax
    assert_legible(ax)
    assert ax.get_xscale() == "log"
    words = [text.get_text() for text in ax.texts]
    assert words[2:4] == ["0.41 [0.13, 1.26]", "5.2%"]
    assert words[-3:] == ["0.49 [0.32, 0.72]", "100.0%", "[0.13, 1.85]"]


def test_forest_orders_the_methods_by_length():
    fit = cases.fit_reference("five_studies: effect ~ 1")
    methods = brpl.compare_methods(fit, "Intercept", random_seed=0)
    ax = brpl.plot_forest(fit, methods=methods.iloc[::-1])
    assert_legible(ax)
    labels = [label.get_text() for label in ax.get_yticklabels()[-9:]]
    assert (labels[0], labels[-1]) == ("ML Wald", "Median BRPL")
    lengths = [np.ptp(segment[:, 0]) for segment in ax.collections[-1].get_segments()]
    assert_allclose(lengths, np.sort(methods["upper"] - methods["lower"]))
    with pytest.raises(ValueError, match="Give both the same"):
        brpl.plot_forest(fit, methods=methods, level=0.9)


def test_profile_curves_differ_in_style_and_cross_at_the_limits():
    *curves, cut = brpl.plot_profile(cases.fit_bcg()).lines
    assert len({line.get_linestyle() for line in (*curves, cut)}) == 4
    for penalty, curve in zip(cases.PENALTIES, curves, strict=True):
        limits = cases.REFERENCE["bcg: log_rr ~ latitude"][penalty]["beta_ci"][1]
        assert_allclose(np.interp(limits, *curve.get_data()), cut.get_ydata(), rtol=1e-3)


def test_bubble_and_funnel_show_the_fit(bcg):
    fit = cases.fit_bcg()
    x, y = brpl.plot_bubble(fit).lines[0].get_data()
    assert_allclose(y, fit.params["Intercept"] + fit.params["latitude"] * np.asarray(x))
    x, y = brpl.plot_funnel(fit).lines[0].get_data()
    assert_allclose(x, bcg["log_rr"] - fit.predict()["estimate"].to_numpy())
    assert_allclose(y**2, bcg["variance"])


def test_bubble_for_categories(bcg):
    table = bcg.replace({"allocation": {"random": AWKWARD}})
    ax = brpl.plot_bubble(brpl.fit("log_rr ~ allocation + year", table, variance="variance"))
    assert_legible(ax)
    assert AWKWARD in map(unwrapped, ax.get_xticklabels())


@pytest.mark.parametrize("kind", ["estimates", "pvalues", "power"])
def test_simulation(kind):
    assert_legible(brpl.plot_simulation(heavy_tailed(3, True).simulate(500, 0), kind=kind))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: brpl.plot_bubble(fit, "lat"), 'Did you mean "latitude"'),
        (lambda fit: brpl.plot_bubble(cases.fit_bcg("log_rr ~ 1")), "needs a moderator"),
        (lambda fit: brpl.plot_profile(fit, "tau"), 'Did you mean "tau2"'),
        (lambda fit: brpl.plot_forest(fit, level=95), "level=0.95"),
        (lambda fit: brpl.plot_funnel(fit, ax="left"), "Matplotlib Axes"),
        (lambda fit: brpl.plot_simulation(fit), "result of simulate"),
    ],
)
def test_bad_requests_leave_no_figure(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(cases.fit_bcg())
    assert not plt.get_fignums()
