"""Draw a forest plot's squares, intervals, diamonds and rules."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_brpl._checks import Array
from pymc_brpl._report.links import Link
from pymc_brpl.plots import _effect_axis, _style
from pymc_brpl.plots._forest.sheet import Row
from pymc_brpl.plots._forest.typesetting import Page
from pymc_brpl.plots._style import ACCENT, GUIDE, INK


def _window(rows: list[Row], link: Link, with_null: bool) -> tuple[float, float]:
    """Choose an axis that shows every estimate, and every limit that is not far beyond them."""
    studies = np.array([row.values for row in rows if row.kind == "study"])
    fitted = [row.fitted for row in rows if row.fitted is not None]
    drawn = [*(row.values for row in rows), *fitted]
    core = [*(each[0] for each in drawn if len(each) == 3), *np.median(studies[:, 1:], axis=0)]
    reach, everything = 1.5 * np.ptp(core), np.concatenate(drawn)
    least, most = np.nanmin(everything), np.nanmax(everything)
    low, high = max(least, min(core) - reach), min(most, max(core) + reach)
    if with_null or (link.has_null and low - reach < 0 < high + reach):
        low, high = min(low, 0), max(high, 0)
    margin = 0.03 * (high - low)
    return max(low - margin, -link.reach), min(high + margin, link.reach)


def draw(page: Page, link: Link, with_null: bool) -> None:
    """Draw every row's marks. An interval that leaves the axes ends in an arrow."""
    ax, rows = page.ax, page.rows
    low, high = _window(rows, link, with_null)
    _effect_axis.set_up(ax, "x", low, high, link)

    def place(values: Any) -> Array:
        return link.back(np.clip(values, low, high))

    def arrows(at: Array, ends: Array, colour: str) -> None:
        for beyond, edge, marker in (ends[:, 0] < low, low, "<"), (ends[:, 1] > high, high, ">"):
            if beyond.any():
                x = place(np.full(beyond.sum(), edge))
                ax.plot(x, at[beyond], marker, color=colour, ms=page.size / 2, clip_on=False)

    def diamond(at: float, values: Array, depth: float, face: str) -> None:
        values = np.where(np.isnan(values), values[0], values)  # limits that were not found
        corners = place(values[[1, 0, 2, 0]]), at + depth * np.array([0, -1, 0, 1])
        ax.fill(*corners, facecolor=face, edgecolor=ACCENT, linewidth=0.7, zorder=2.5)
        arrows(np.array([at]), values[None, 1:], ACCENT)

    top = page.heights[0] + 0.1
    ax.axhline(top, color=INK, linewidth=0.8)
    if link.has_null and low < 0 < high:
        ax.plot(place([0, 0]), [top, page.bottom], color=GUIDE, linewidth=0.8, linestyle="--")
    for row, at, height in zip(rows, page.y, page.heights, strict=True):
        if row.ruled:
            ax.axhline(at - (height + row.gap) / 2, color=GUIDE, linewidth=0.6)
        if row.fitted is not None:
            diamond(at + 0.33, row.fitted, 0.17, ACCENT)
        if row.kind in ("subgroup", "pooled"):
            diamond(at, row.values, 0.33, ACCENT if row.kind == "pooled" else _style.SHADE)

    y = page.y - [0.2 * (row.fitted is not None) for row in rows]
    bars = ("study", INK, 1.2), ("prediction", ACCENT, 2.6), ("method", ACCENT, 1.2)
    for kind, colour, width in bars:
        chosen = [i for i, row in enumerate(rows) if row.kind == kind]
        if not chosen:
            continue
        values = np.array([rows[i].values for i in chosen])
        ax.hlines(y[chosen], *place(values[:, -2:]).T, color=colour, linewidth=width)
        arrows(y[chosen], values[:, -2:], colour)
        if kind == "study":
            shares = np.array([rows[i].share for i in chosen])
            areas = page.size**2 * np.maximum(0.9 * shares / shares.max(), 0.06)
            ax.scatter(place(values[:, 0]), y[chosen], areas, INK, marker="s", lw=0, zorder=3)


def legend(page: Page, fitted: str) -> None:
    """Tell the studies' marks from their fitted means."""
    page.ax.plot([], [], "s-", color=INK, markersize=page.size / 2, label="Study")
    page.ax.plot([], [], "D", color=ACCENT, markersize=page.size / 2, label=fitted)
    _style.legend(page.ax, size=page.size)
