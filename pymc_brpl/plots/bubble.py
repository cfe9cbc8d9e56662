"""The bubble plot: the effects against a moderator."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_brpl._common import checks
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._report import study_estimates
from pymc_brpl._report.links import Link, Original
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._tables import averaging
from pymc_brpl._tables.encoding import Encoding
from pymc_brpl.inference import _tables
from pymc_brpl.inference._methods import IntervalMethod, read_method
from pymc_brpl.inference._methods.base import Method
from pymc_brpl.inference._rows import prediction
from pymc_brpl.plots import _effect_axis, _results, _style
from pymc_brpl.plots._style import ACCENT, GUIDE, INK, LITERAL
from pymc_brpl.results import Fit, job_of

_GOLDEN = (5**0.5 - 1) / 2
_GRID_POINTS = 60  # along the whole range of a moderator
_MOST_LEVELS = 20
_TICK_LETTERS = 18
_MAX_UPRIGHT_INCHES = 7  # categories' labels that are wider than this in all are rotated
# Okabe and Ito's palette. Markers and dashes tell the levels apart without colour too.
_COLOURS = [ACCENT, "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", INK]
_MARKERS = {"o": np.pi / 4, "s": 1.0, "^": 0.5, "D": 1.0, "v": 0.5}  # with their areas at size 1
_DASHES = ["-", "--", "-.", ":"]


@dataclass(frozen=True, eq=False)
class _Series:
    """The studies of one level of `by`, or all of them, with their fitted means."""

    label: str | None
    rows: Mask
    grid: pd.Series  # values of the moderator
    band: Array  # the estimate and the limits at each


@checks.keywords
def plot_bubble(
    fit: Fit,
    moderator: str | None = None,
    *,
    by: str | None = None,
    level: float = 0.95,
    ratio: bool = False,
    scale: Original = None,
    method: IntervalMethod = "profile",
    cluster: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the effects against a moderator, with the fitted mean and its confidence interval.

    The area of each point shows the study's weight. The fitted mean is defined as in `Fit.means`:
    every fitted row is given the moderator's value, and the model's means for those rows are
    averaged. For a categorical moderator, the effects of each category are spread sideways, beside
    the interval of that category.

    Parameters
    ----------
    fit : Fit
        The result of `fit` or `find_map`.
    moderator : str, optional
        The name of a column that the model uses. By default, it is the first moderator other than
        ``by``.
    by : str, optional
        The name of another moderator, which has at most 20 categories. Each category gets a colour,
        and a fitted line over the range of its own studies. If ``moderator`` is numeric and
        interacts with categorical moderators, the first of those is the default.
    level : float, default 0.95
        The confidence level, as a proportion.
    ratio : bool, default False
        True is short for ``scale="ratio"``.
    scale : {"ratio", "proportion", "correlation"}, optional
        Label the axis of effects on this scale, as in `plot_forest`.
    method : {"profile", "wald", "calibrated", "robust"}, default "profile"
        The method for the interval of the fitted mean, as in `Fit.confint`.
    cluster : str or array-like, optional
        The clusters for ``method="robust"``, as in `Fit.confint`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the plot. Save the figure with ``ax.figure.savefig("name.pdf")``.

    Notes
    -----
    For counts, each point is the study's estimate from its own exact likelihood. A study with a
    zero cell has an infinite estimate, and is drawn as an arrow at the edge. A study without
    information is not drawn, and the legend gives the number of such studies. The methods
    "calibrated" and "robust" are refused.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.bcg()
    >>> fit = brpl.fit("log_rr ~ latitude", trials, variance="variance", labels="trial")
    >>> ax = brpl.plot_bubble(fit, "latitude", scale="ratio")
    >>> ax.figure.savefig("bubble.pdf")
    """
    analysis = _results.analysis_of(fit, "plot_bubble")
    analysis.require_meta_analysis("plot_bubble")
    how = read_method(method, level, cluster)
    studies = analysis.studies
    encoding = analysis.studies.encoding
    assert encoding is not None
    own = study_estimates.of_rows(analysis, how.level)
    link = _effect_axis.link_for(studies, own["estimate"], scale, ratio)
    moderator, by = _read_moderators(encoding, moderator, by)
    with job_of(fit, "plot_bubble"):
        series = _fitted_series(analysis, moderator, by, how)
    low, high, is_cut = _window(own, np.vstack([each.band for each in series]), link)

    def place(effects: Any) -> Array:
        return link.back(np.clip(effects, low, high))

    label = _style.wrapped(_effect_axis.title(link, studies.effect_name), 45)
    is_new = ax is None
    ax = _style.axes(ax, 6.4, 4.6 + 0.2 * len(series) * (by is not None))
    values = encoding.moderators[moderator]
    estimates = own["estimate"].to_numpy()
    areas = np.maximum(min(320, 6000 / len(own)) * own["weight"] / own["weight"].max(), 4)
    levels = None
    if moderator in prediction.categories(encoding):
        held, names = prediction.levels(studies, moderator)
        levels = pd.Index(held)
        _write_categories(ax, list(map(_style.level_name, names)), is_new)
    looks = zip(cycle(_COLOURS), cycle(_MARKERS), cycle(_DASHES))
    for i, (each, (colour, marker, dashes)) in enumerate(zip(series, looks, strict=False)):
        rows = each.rows & ~np.isnan(estimates)
        if levels is None:
            x = values[rows].to_numpy()
            _draw_line(ax, each.grid.to_numpy(), place(each.band), colour, dashes)
        else:  # each series has an equal part of a category's width
            start = i / len(series) - 0.5
            width = 1 / len(series)
            codes = levels.get_indexer(pd.Index(values[rows]))
            x = codes + start + width * _sideways(estimates[rows], codes)
            at = levels.get_indexer(pd.Index(each.grid)) + start + 0.8 * width
            _draw_intervals(ax, at, place(each.band), colour)
        edge = INK if by is None else colour
        _draw_studies(ax, x, estimates[rows], areas.to_numpy()[rows], place, edge, marker)
        if each.label is not None:
            style = marker + dashes if levels is None else marker
            ax.plot([], [], style, color=colour, fillstyle="none", label=each.label)

    fitted = f"Fitted mean ({_style.source(analysis)})"
    if others := [name for name in encoding.moderators if name not in (moderator, by)]:
        fitted += f", averaged over {_style.listed(others)}"
    interval = f"{_style.percent(level)} {how.adjective} interval"
    if is_cut:
        interval += " (runs off the plot)"
    points = f"{_style.points_name(studies)}, with area by weight"
    points += _style.not_drawn(~np.isnan(estimates))
    if np.isinf(estimates).any():
        points += "; arrows have a zero cell"
    _write_key(ax, [fitted, interval, points], ACCENT if by is None else GUIDE, levels is None)
    _effect_axis.set_up(ax, "y", low, high, link)
    ax.set_xlabel(_style.wrapped(moderator), **LITERAL)
    ax.set_ylabel(label, **LITERAL)
    return ax


def _read_moderators(encoding: Encoding, moderator: Any, by: Any) -> tuple[str, str | None]:
    """Validate the moderator on the axis and the one that colours the studies, or choose them."""
    table = encoding.moderators
    categories = prediction.categories(encoding)
    if table.columns.empty:
        raise ValueError("plot_bubble needs a moderator, and this fit has none. Try plot_forest.")
    if by is not None:
        prediction.require_category(encoding, by, "Add it to the formula, inside C() if need be.")
        if table[by].nunique() > _MOST_LEVELS:
            raise ValueError(
                f'by="{by}" has {table[by].nunique()} levels, and plot_bubble can tell at most '
                f"{_MOST_LEVELS} apart. Leave it out, or merge some levels."
            )
    if moderator is None:
        moderator = next((name for name in table if name != by), by)
    checks.choice("moderator", moderator, list(table.columns))
    if moderator == by:
        raise ValueError(f'"{by}" is on the axis, so by= needs another moderator. Leave it out.')
    if by is None and moderator not in categories:
        partners = (
            name for name in averaging.interacting(encoding, moderator) if name in categories
        )
        by = next((name for name in partners if table[name].nunique() <= _MOST_LEVELS), None)
    return moderator, by


def _fitted_series(
    analysis: Analysis, moderator: str, by: str | None, method: Method
) -> list[_Series]:
    """Give the fitted means along the moderator, for each level of `by` where it has studies."""
    encoding = analysis.studies.encoding
    assert encoding is not None
    table = encoding.moderators
    parts: list[tuple[str | None, Mask]] = [(None, np.ones(len(table), dtype=bool))]
    if by is not None:
        pairs = zip(*prediction.levels(analysis.studies, by), strict=True)
        parts = [
            (f"{by}: {_style.level_name(name)}", (table[by] == value).to_numpy())
            for value, name in pairs
        ]
    is_category = moderator in prediction.categories(encoding)
    grids = []
    for _, rows in parts:
        values = table[moderator][rows]
        if is_category:
            grid = values.drop_duplicates().sort_values(ignore_index=True).to_frame()
        else:
            share = np.ptp(values) / (np.ptp(table[moderator]) or 1)
            points = np.linspace(values.min(), values.max(), max(int(_GRID_POINTS * share), 12))
            grid = pd.DataFrame({moderator: np.unique(points)})
        if by is not None:
            grid[by] = table[by][rows].iloc[0]
        grids.append(grid)
    settings = pd.concat(grids, ignore_index=True)
    design = averaging.mean_rows(encoding, settings)
    index = pd.Index(settings[moderator])
    found = _tables.contrasts(analysis, design, index, method, what=f"the mean at {moderator} ")
    ends = np.cumsum([len(grid) for grid in grids])
    bands = np.split(found[["estimate", "lower", "upper"]].to_numpy(), ends[:-1])
    return [
        _Series(label, rows, grid[moderator], band)
        for (label, rows), grid, band in zip(parts, grids, bands, strict=True)
    ]


def _window(own: pd.DataFrame, band: Array, link: Link) -> tuple[float, float, bool]:
    """Give the range of the axis, and whether it cuts off a band that would dwarf the studies."""
    finite = own[np.isfinite(own["estimate"] + own["se"])]
    core = np.append(finite["estimate"], band[:, 0])
    error = finite["se"].median() if len(finite) else 1.0
    reach = min(2 * max(np.ptp(core), error), link.reach / 3)
    least, most = np.nanmin([*core, *band[:, 1]]), np.nanmax([*core, *band[:, 2]])
    low, high = max(least, core.min() - reach), min(most, core.max() + reach)
    cut = (low, high) != (least, most)
    margin = 0.08 * (high - low)
    return max(low - margin, -link.reach), min(high + margin, link.reach), cut


def _sideways(effect: Array, codes: np.ndarray) -> Array:
    """Jitter each category's effects by multiples of the golden ratio, to separate neighbours."""
    ranks = pd.Series(effect).groupby(codes).rank(method="first").to_numpy()
    return 0.15 + 0.5 * ((0.5 + _GOLDEN * (ranks - 1)) % 1)


def _draw_line(ax: Axes, x: Array, band: Array, colour: str, dashes: str) -> None:
    if len(x) == 1:
        _draw_intervals(ax, x, band, colour)
        return
    ax.plot(x, band[:, 0], color=colour, linestyle=dashes)
    ax.fill_between(x, band[:, 1], band[:, 2], color=colour, alpha=0.15, linewidth=0)
    ax.margins(x=0.06)


def _draw_intervals(ax: Axes, x: Array, band: Array, colour: str) -> None:
    ax.plot(x, band[:, 0], "D", color=colour, markersize=4, zorder=4)
    ax.vlines(x, band[:, 1], band[:, 2], color=colour, linewidth=1.8, zorder=4)
    ax.plot(np.tile(x, 2), band[:, 1:].T.ravel(), "_", color=colour, markersize=8, zorder=4)


def _draw_studies(
    ax: Axes, x: Array, estimates: Array, areas: Array, place: Any, colour: str, marker: str
) -> None:
    """Draw a bubble for each finite estimate, and an arrow at the edge for each infinite one."""
    y = place(estimates)
    finite = np.isfinite(estimates)
    style: dict[str, Any] = {"facecolors": "none", "edgecolors": colour, "linewidths": 0.9}
    sizes = areas[finite] * _MARKERS["o"] / _MARKERS[marker]
    ax.scatter(x[finite], y[finite], sizes, marker=marker, zorder=3, **style)
    for end, arrow in (-np.inf, "v"), (np.inf, "^"):
        if (beyond := estimates == end).any():
            ax.plot(x[beyond], y[beyond], arrow, color=colour, markersize=5, clip_on=False)


def _write_categories(ax: Axes, names: list[str], may_resize: bool) -> None:
    """Label the categories side by side if they fit, and otherwise turned."""
    texts = [_style.wrapped(name, _TICK_LETTERS) for name in names]
    width, height = len(texts) * (_style.text_width(texts) + 14) / 72, 0.0
    is_turned = width > _MAX_UPRIGHT_INCHES
    if is_turned:
        texts = [_style.wrapped(name, 2 * _TICK_LETTERS) for name in names]
        lines = max(len(text.splitlines()) for text in texts)
        width, height = len(texts) * (12 * lines + 3) / 72, _style.text_width(texts) / 72
    ax.set_xticks(range(len(texts)), texts, rotation=90 * is_turned, **LITERAL)
    ax.set_xticks(np.arange(1, len(texts)) - 0.5, minor=True)
    ax.tick_params(axis="x", which="minor", length=0)
    ax.grid(axis="x", which="minor", color="#DDDDDD", linewidth=0.6)
    ax.set_xlim(-0.5, len(texts) - 0.5)
    if may_resize:
        figure = ax.figure.figure
        figure.set_size_inches(max(6.4, width + 1.2), figure.get_figheight() + height)


def _write_key(ax: Axes, labels: list[str], colour: str, has_lines: bool) -> None:
    """Add to the legend what the mean, its interval and a point look like, and then write it."""
    fitted, interval, points = labels
    if has_lines:
        ax.plot([], [], color=colour, label=fitted)
        ax.plot([], [], color=colour, alpha=0.15, linewidth=8, label=interval)
    else:
        ax.plot([], [], "D", color=colour, markersize=4, label=fitted)
        ax.plot([], [], "|", color=colour, markersize=10, markeredgewidth=1.8, label=interval)
    ax.plot([], [], "o", color=INK, fillstyle="none", label=points)
    _style.legend(ax, columns=1)
