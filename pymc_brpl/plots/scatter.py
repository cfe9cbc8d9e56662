"""Plots with a point for each study: against a moderator, and against precision."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_brpl import _checks
from pymc_brpl._checks import Array
from pymc_brpl._distributions import critical_value
from pymc_brpl._input.encoding import Encoding
from pymc_brpl._report import tables
from pymc_brpl._report.links import Original
from pymc_brpl.plots import _effect_axis, _style
from pymc_brpl.plots._style import ACCENT, GUIDE, INK, LITERAL, SHADE
from pymc_brpl.results import Fit, analysis_of

_SIDES = np.array([[-1], [1]])
_BANDS = (0.1, 0.05, "#BDBDBD"), (0.05, 0.01, "#E3E3E3")


@_checks.keywords
def plot_bubble(
    fit: Fit,
    moderator: str | None = None,
    *,
    level: float = 0.95,
    ratio: bool = False,
    scale: Original = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the effects against a moderator, sized by weight, with the fitted mean's interval.

    `moderator` names a column that the model uses, by default the first. Other moderators are held
    at their mean, or at their commonest category. `scale` and `ratio` are as in `plot_forest`.
    """
    analysis = analysis_of(fit)
    analysis.require_meta_analysis("plot_bubble")
    studies, encoding = analysis.studies, analysis.studies.encoding
    assert encoding is not None
    link = _effect_axis.link_for(studies.effect, scale, ratio)
    names = list(encoding.moderators.columns)
    if not names:
        raise ValueError("plot_bubble needs a moderator, and this fit has none. Try plot_forest.")
    moderator = names[0] if moderator is None else moderator
    _checks.choice("moderator", moderator, names)
    values, grid = encoding.moderators[moderator], _grid(encoding, moderator)
    band = tables.means(analysis, grid, _checks.level(level))[["estimate", "lower", "upper"]]

    # A band that dwarfs the studies is cut at the frame, and the legend says so.
    core = np.append(studies.effect, band["estimate"])
    reach = 2 * max(np.ptp(core), np.median(np.sqrt(studies.variance)))
    reach = min(reach, link.reach / 3)
    least, most = min(core.min(), band["lower"].min()), max(core.max(), band["upper"].max())
    low, high = max(least, core.min() - reach), min(most, core.max() + reach)
    cut, margin = (low, high) != (least, most), 0.08 * (high - low)
    low, high = max(low - margin, -link.reach), min(high + margin, link.reach)
    mean, lower, upper = link.back(band.clip(low, high)).T
    interval = f"{_style.percent(level)} profile interval" + " (runs off the plot)" * cut
    fitted = _style.source(analysis) + ", other moderators held typical" * (len(names) > 1)

    label = link.label.format(studies.effect_name)
    categories = (
        [str(value) for value in grid[moderator]] if moderator in encoding.categories() else []
    )
    ticks = len(categories) * (_style.text_width(categories) + 14) / 72
    width = max(_style.room_for(moderator, 6.4), ticks + 1.2)
    ax = _style.axes(ax, width, _style.room_for(label, 4.4))
    if categories:
        at = np.arange(len(categories)) + 0.2
        x = pd.Index(grid[moderator]).get_indexer(pd.Index(values)) - 0.1
        ax.plot(at, mean, "D", color=ACCENT, label=fitted)
        ax.vlines(at, lower, upper, color=ACCENT, label=interval)
        ax.set_xticks(range(len(categories)), categories, **LITERAL)
        ax.set_xlim(-0.5, len(categories) - 0.5)
    else:
        x = values.to_numpy()
        ax.plot(grid[moderator], mean, color=ACCENT, label=fitted)
        ax.fill_between(grid[moderator], lower, upper, color=SHADE, label=interval)
        ax.margins(x=0.06)
    weights = analysis.solution.weights
    areas = np.maximum(min(320, 6000 / len(weights)) * weights / weights.max(), 4)
    points = x, link.back(studies.effect), areas
    ax.scatter(*points, facecolors="none", edgecolors=INK, linewidths=0.9, zorder=3)
    ax.plot([], [], "o", color=INK, fillstyle="none", label="Study, with area by weight")
    _effect_axis.set_up(ax, "y", low, high, link)
    ax.set_xlabel(moderator, **LITERAL)
    ax.set_ylabel(label, **LITERAL)
    _style.legend(ax, columns=1)
    return ax


def _grid(encoding: Encoding, moderator: str) -> pd.DataFrame:
    """Vary one moderator over its range, and hold the others at typical values."""
    table, categories = encoding.moderators, encoding.categories()
    values = table[moderator]
    if moderator in categories:
        grid = values.drop_duplicates().sort_values().to_frame().reset_index(drop=True)
    else:
        grid = pd.DataFrame({moderator: np.linspace(values.min(), values.max(), 60)})
    for name in table.columns.drop(moderator):
        grid[name] = table[name].mode().iloc[0] if name in categories else table[name].mean()
    return grid


@_checks.keywords
def plot_funnel(
    fit: Fit,
    *,
    level: float = 0.95,
    ratio: bool = False,
    scale: Original = None,
    contours: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the effects against their standard errors, with the regions where they should fall.

    With moderators, residuals take the place of effects. `scale` and `ratio` are as in
    `plot_forest`. `contours` shades where a study's own two-sided test of no effect has a p-value
    between 0.1 and 0.05, and between 0.05 and 0.01. That concerns the effects themselves, so with
    moderators it draws those, and no fitted region.
    """
    analysis = analysis_of(fit)
    analysis.require_meta_analysis("plot_funnel")
    _checks.flag("contours", contours)
    studies, z = analysis.studies, critical_value(_checks.level(level))
    link = _effect_axis.link_for(studies.effect, scale, ratio)
    fitted, pooled = studies.design @ analysis.profile.beta, bool(np.all(studies.design == 1))
    if contours and not link.has_null:
        raise ValueError(
            "contours shows tests of no effect, which a proportion does not have. Leave it out."
        )
    if pooled or contours:
        centre, x, name = fitted[0], studies.effect, studies.effect_name
    elif link.keeps_differences:
        centre, x, name = 0.0, studies.effect - fitted, f"residual of {studies.effect_name}"
    else:
        raise ValueError(
            f"With moderators plot_funnel draws residuals, and a difference in {link.effects} is "
            f"no {link.scale}. Leave out scale=."
        )

    def place(values: Any) -> Array:
        return link.back(np.clip(values, -link.reach, link.reach))

    se, shown = np.sqrt(studies.variance), [x]
    grid, tau2 = np.linspace(0, 1.08 * se.max(), 100), tables.true_variance(analysis)
    label, percent = link.label.format(name), _style.percent(level)
    ax = _style.axes(ax, _style.room_for(label, 6.4))
    ax.plot(place(x), se, "o", color=INK, markersize=4, zorder=3, label="Study")
    if pooled or not contours:
        ax.axvline(float(place(centre)), color=GUIDE, linewidth=0.9, label="Fitted mean")
        outer = centre + _SIDES * z * np.sqrt(grid**2 + tau2)
        shown.append(outer.ravel())
        if not contours:
            left, right = place(centre + _SIDES * z * grid)
            ax.fill_betweenx(
                grid, left, right, color=SHADE, label=f"{percent} region, sampling error"
            )
        varies = bool(studies.parameters or tau2)
        if varies or contours:
            what = "with tau2" if studies.is_independent else "with all random terms"
            words = f"{percent} region, {what if varies else 'sampling error'}"
            ax.plot(place(outer[0]), grid, "--", color=ACCENT, label=words)
            ax.plot(place(outer[1]), grid, "--", color=ACCENT)
    if contours:
        shown.append(_shade_contours(ax, grid, place))
    low, high = np.sort(np.concatenate(shown))[[0, -1]]
    _effect_axis.set_up(ax, "x", low - 0.04 * (high - low), high + 0.04 * (high - low), link)
    ax.set(ylim=(grid[-1], -0.02 * grid[-1]), ylabel="Standard error")
    ax.set_xlabel(label, **LITERAL)
    _style.legend(ax)
    return ax


def _shade_contours(ax: Axes, se: Array, place: Callable[[Any], Array]) -> Array:
    """Shade the bands of p-values on both sides of no effect, and give their widest points."""
    for most, least, colour in _BANDS:
        for side, label in (-1, f"{least} < p < {most}"), (1, None):
            near, far = (place(side * critical_value(1 - p) * se) for p in (most, least))
            ax.fill_betweenx(se, near, far, color=colour, linewidth=0, label=label)
    return _SIDES[:, 0] * critical_value(1 - _BANDS[-1][1]) * se[-1]
