"""The bubble plot: the effects against a moderator."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_brpl import _checks
from pymc_brpl._checks import Array
from pymc_brpl._inference import prediction
from pymc_brpl._inference.contrasts import Method
from pymc_brpl._input.encoding import Encoding
from pymc_brpl._report.links import Link, Original
from pymc_brpl._studies.studies import Studies
from pymc_brpl.plots import _effect_axis, _style
from pymc_brpl.plots._style import ACCENT, INK, LITERAL, SHADE
from pymc_brpl.results import Fit, IntervalMethod, analysis_of, job_of

_GOLDEN = (5**0.5 - 1) / 2


@_checks.keywords
def plot_bubble(
    fit: Fit,
    moderator: str | None = None,
    *,
    level: float = 0.95,
    ratio: bool = False,
    scale: Original = None,
    method: IntervalMethod = "profile",
    cluster: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the effects against a moderator, sized by weight, with the fitted mean's interval.

    `moderator` names a column that the model uses, by default the first. Other moderators are held
    at their mean, or at their commonest category. `scale`, `ratio`, `method` and `cluster` are as
    in `plot_forest`. A category's effects are spread sideways, beside its interval.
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
    with job_of(fit, "plot_bubble"):
        band = prediction.fitted(analysis, grid, Method.of(level, method, cluster))
    band = band[["estimate", "lower", "upper"]]

    low, high, cut = _window(studies, band, link)
    mean, lower, upper = link.back(band.clip(low, high)).T
    interval = f"{_style.percent(level)} {method} interval" + " (runs off the plot)" * cut
    fitted = _style.source(analysis) + ", other moderators held typical" * (len(names) > 1)

    label = _effect_axis.title(link, studies.effect_name)
    is_category = moderator in encoding.categories()
    categories = [str(value) for value in grid[moderator]] if is_category else []
    ticks = len(categories) * (_style.text_width(categories) + 14) / 72
    width = max(_style.room_for(moderator, 6.4), ticks + 1.2)
    ax = _style.axes(ax, width, _style.room_for(label, 4.4))
    if categories:
        at = np.arange(len(categories)) + 0.3
        x = _sideways(studies.effect, pd.Index(grid[moderator]).get_indexer(pd.Index(values)))
        ax.plot(at, mean, "D", color=ACCENT, markersize=4, label=fitted, zorder=4)
        ax.vlines(at, lower, upper, color=ACCENT, linewidth=1.8, label=interval, zorder=4)
        ax.plot(np.tile(at, 2), np.append(lower, upper), "_", color=ACCENT, markersize=12, zorder=4)
        ax.set_xticks(range(len(categories)), categories, **LITERAL)
        ax.set_xlim(-0.5, len(categories) - 0.5)
    else:
        x = values.to_numpy()
        ax.plot(grid[moderator], mean, color=ACCENT, label=fitted)
        ax.fill_between(grid[moderator], lower, upper, color=SHADE, label=interval)
        ax.margins(x=0.06)
    _draw_studies(ax, x, link.back(studies.effect), analysis.solution.weights)
    _effect_axis.set_up(ax, "y", low, high, link)
    ax.set_xlabel(moderator, **LITERAL)
    ax.set_ylabel(label, **LITERAL)
    _style.legend(ax, columns=1)
    return ax


def _window(studies: Studies, band: pd.DataFrame, link: Link) -> tuple[float, float, bool]:
    """Give the range of the axis, and whether it cuts off a band that would dwarf the studies."""
    core = np.append(studies.effect, band["estimate"])
    reach = min(2 * max(np.ptp(core), np.median(np.sqrt(studies.variance))), link.reach / 3)
    least, most = min(core.min(), band["lower"].min()), max(core.max(), band["upper"].max())
    low, high = max(least, core.min() - reach), min(most, core.max() + reach)
    cut, margin = (low, high) != (least, most), 0.08 * (high - low)
    return max(low - margin, -link.reach), min(high + margin, link.reach), cut


def _sideways(effect: Array, codes: np.ndarray) -> Array:
    """Spread each category's effects by multiples of the golden ratio, which part neighbours."""
    ranks = pd.Series(effect).groupby(codes).rank(method="first").to_numpy()
    return codes - 0.1 + 0.5 * ((0.5 + _GOLDEN * (ranks - 1)) % 1 - 0.5)


def _draw_studies(ax: Axes, x: Array, y: Array, weights: Array) -> None:
    areas = np.maximum(min(320, 6000 / len(weights)) * weights / weights.max(), 4)
    ax.scatter(x, y, areas, facecolors="none", edgecolors=INK, linewidths=0.9, zorder=3)
    ax.plot([], [], "o", color=INK, fillstyle="none", label="Study, with area by weight")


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
