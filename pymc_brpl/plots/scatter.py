"""Plots with a point for each study: against a moderator, and against precision."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_brpl import _checks
from pymc_brpl._distributions import critical_value
from pymc_brpl._input.encoding import Encoding
from pymc_brpl._report import tables
from pymc_brpl._report.display import METHOD_NAMES
from pymc_brpl.plots import _style
from pymc_brpl.plots._style import ACCENT, GUIDE, INK, LITERAL, SHADE
from pymc_brpl.results import Fit, analysis_of


@_checks.keywords
def plot_bubble(
    fit: Fit,
    moderator: str | None = None,
    *,
    level: float = 0.95,
    ratio: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the effects against a moderator, sized by weight, with the fitted mean's interval.

    `moderator` names a column that the model uses, by default the first. Other moderators are held
    at their mean, or at their commonest category. `ratio` shows log effects as ratios.
    """
    analysis = analysis_of(fit)
    analysis.require_meta_analysis("plot_bubble")
    studies, encoding = analysis.studies, analysis.studies.encoding
    assert encoding is not None
    _style.check_ratio(studies.effect, ratio)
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
    reach = min(reach, 100) if ratio else reach
    least, most = min(core.min(), band["lower"].min()), max(core.max(), band["upper"].max())
    low, high = max(least, core.min() - reach), min(most, core.max() + reach)
    cut, margin = (low, high) != (least, most), 0.08 * (high - low)
    mean, lower, upper = _style.as_ratio(band.clip(low - margin, high + margin), ratio).T
    interval = f"{_style.percent(level)} profile interval" + " (runs off the plot)" * cut
    fitted = METHOD_NAMES[analysis.penalty] + ", other moderators held typical" * (len(names) > 1)

    label = _style.effect_label(studies.effect_name, ratio)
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
    points = x, _style.as_ratio(studies.effect, ratio), areas
    ax.scatter(*points, facecolors="none", edgecolors=INK, linewidths=0.9, zorder=3)
    ax.plot([], [], "o", color=INK, fillstyle="none", label="Study, with area by weight")
    _style.effect_axis(ax, "y", low - margin, high + margin, ratio)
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
    fit: Fit, *, level: float = 0.95, ratio: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw the effects against their standard errors, with the regions where they should fall.

    With moderators, residuals take the place of effects. `ratio` shows log effects as ratios.
    """
    analysis = analysis_of(fit)
    analysis.require_meta_analysis("plot_funnel")
    studies, z = analysis.studies, critical_value(_checks.level(level))
    _style.check_ratio(studies.effect, ratio)
    fitted = studies.design @ analysis.profile.beta
    if np.all(studies.design == 1):
        centre, x, name = fitted[0], studies.effect, studies.effect_name
    else:
        centre, x, name = 0.0, studies.effect - fitted, f"residual of {studies.effect_name}"
    se = np.sqrt(studies.variance)
    grid = np.linspace(0, 1.08 * se.max(), 100)
    sides = np.array([[-1], [1]])
    inner = centre + sides * z * grid
    tau2 = np.mean(sum(analysis.added_variances())) + (studies.fixed_tau2 or 0.0)
    outer = centre + sides * z * np.sqrt(grid**2 + tau2)
    low, high = min(x.min(), outer.min()), max(x.max(), outer.max())
    margin, most = 0.04 * (high - low), 300 if ratio else np.inf
    inner, outer = (_style.as_ratio(np.clip(ends, -most, most), ratio) for ends in (inner, outer))

    label, percent = _style.effect_label(name, ratio), _style.percent(level)
    ax = _style.axes(ax, _style.room_for(label, 6.4))
    ax.plot(_style.as_ratio(x, ratio), se, "o", color=INK, markersize=4, zorder=3, label="Study")
    ax.axvline(
        float(_style.as_ratio(centre, ratio)), color=GUIDE, linewidth=0.9, label="Fitted mean"
    )
    ax.fill_betweenx(
        grid, inner[0], inner[1], color=SHADE, label=f"{percent} region, sampling error"
    )
    ax.plot(outer[0], grid, "--", color=ACCENT, label=f"{percent} region, with tau2")
    ax.plot(outer[1], grid, "--", color=ACCENT)
    _style.effect_axis(ax, "x", max(low - margin, -most), min(high + margin, most), ratio)
    ax.set(ylim=(grid[-1], -0.02 * grid[-1]), ylabel="Standard error")
    ax.set_xlabel(label, **LITERAL)
    _style.legend(ax)
    return ax
