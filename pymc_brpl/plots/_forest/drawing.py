"""Draw a forest plot's squares, intervals, diamonds and rules."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._report.links import Link
from pymc_brpl.plots import _effect_axis, _style
from pymc_brpl.plots._forest.sheet import Row
from pymc_brpl.plots._forest.typesetting import Page
from pymc_brpl.plots._style import ACCENT, GUIDE, INK

# How far a summary's limit may widen the axis, as a share of the range that the studies need.
_OVERALL_WIDENING = 0.5
_SUBGROUP_WIDENING = 0.15
_PLAIN_AREA = 0.3  # of squares that show no weight, in squared font sizes
_PALE = "#A9CCE3"


def window(rows: list[Row], link: Link, with_null: bool) -> tuple[float, float]:
    """Choose an axis that shows every estimate, and the studies' limits unless they are extreme.

    A summary's limits widen the axis only if they are near it. With two studies they are not.
    """
    studies = np.array([row.values for row in rows if row.kind == "study"])
    subgroups = [row.values for row in rows if row.kind == "subgroup"]
    subgroups += [row.fitted for row in rows if row.fitted is not None]
    overall = [row.values for row in rows if row.kind not in ("study", "subgroup")]
    overall += [row.predicted for row in rows if row.predicted is not None]
    estimates = [each[0] for each in (*studies, *subgroups, *overall) if len(each) == 3]
    typical = [np.median(ends) for ends in map(_finite, studies.T[1:]) if len(ends)]
    core = _finite([*estimates, *typical])
    if not len(core) or not np.ptp(core):
        core = (core[0] if len(core) else 0.0) + np.array([-1.0, 1.0])
    reach = 1.5 * np.ptp(core)
    shown = np.append(core, _finite(studies).clip(core.min() - reach, core.max() + reach))
    low, high = shown.min(), shown.max()
    for summaries, share in (overall, _OVERALL_WIDENING), (subgroups, _SUBGROUP_WIDENING):
        limits = np.concatenate([[], *summaries])
        room = share * (high - low)
        shown = np.append(shown, limits[(low - room <= limits) & (limits <= high + room)])
    low, high = shown.min(), shown.max()
    if with_null or (link.has_null and low - reach < 0 < high + reach):
        low, high = min(low, 0), max(high, 0)
    margin = 0.03 * (high - low)
    return max(low - margin, -link.reach), min(high + margin, link.reach)


def _finite(values: Any) -> Array:
    return np.asarray(values)[np.isfinite(values)]


def draw(page: Page, link: Link, low: float, high: float) -> None:
    """Draw every row's marks on an axis with this range. What leaves it ends in an arrow."""
    ax = page.ax
    rows = page.rows
    _effect_axis.set_up(ax, "x", low, high, link)

    def place(values: Any) -> Array:
        return link.back(np.clip(values, low, high))

    def arrows(at: Array, ends: Array, colour: str, zorder: float = 4) -> None:
        style: dict[str, Any] = {"color": colour, "ms": page.size / 2, "zorder": zorder}
        for beyond, edge, marker in (ends[:, 0] < low, low, "<"), (ends[:, 1] > high, high, ">"):
            if beyond.any():
                x = place(np.full(beyond.sum(), edge))
                ax.plot(x, at[beyond], marker, clip_on=False, **style)

    def diamond(at: float, values: Array, depth: float, face: str) -> None:
        if np.isnan(values[0]):
            return
        values = np.where(np.isnan(values), values[0], values)  # limits that were not found
        if np.isfinite(values).all():  # a diamond that is cut before its middle stays thinner
            depth *= np.interp(np.clip(values[0], low, high), values[[1, 0, 2]], [0, 1, 0]) or 1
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
        chosen = [i for i in chosen if not np.isnan(rows[i].values).all()]
        if not chosen:
            continue
        values = np.array([rows[i].values for i in chosen])
        ax.hlines(y[chosen], *place(values[:, -2:]).T, color=colour, linewidth=width)
        arrows(y[chosen], values[:, -2:], colour)
        if kind == "study":
            shares = np.array([rows[i].share for i in chosen])
            areas = page.size**2 * np.maximum(0.9 * shares / (shares.max() or 1), 0.06)
            areas = areas if shares.any() else np.full(len(shares), _PLAIN_AREA * page.size**2)
            # A square at the edge would pass for an estimate there.
            seen = (low <= values[:, 0]) & (values[:, 0] <= high)
            x = place(values[seen, 0])
            ax.scatter(x, y[chosen][seen], areas[seen], INK, marker="s", lw=0, zorder=3)
    if chosen := [i for i, row in enumerate(rows) if row.predicted is not None]:
        ends = np.array([rows[i].predicted for i in chosen])
        ax.hlines(y[chosen], *place(ends).T, color=_PALE, linewidth=0.8 * page.size, zorder=1)
        arrows(y[chosen], ends, _PALE, 3.5)


def legend(page: Page, own: str, fitted: str) -> None:
    """Tell the studies' marks from their fitted means."""
    page.ax.plot([], [], "s-", color=INK, markersize=page.size / 2, label=own)
    page.ax.plot([], [], "D", color=ACCENT, markersize=page.size / 2, label=fitted)
    _style.legend(page.ax, size=page.size)
