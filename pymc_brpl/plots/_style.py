"""What the plots share: styles that read without colour, literal text, and axis scales."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._report.display import METHOD_NAMES
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies.studies import Studies
from pymc_brpl.inference._rows import clusters

# The line styles are the paper's; the colours are from Okabe and Ito's palette.
PENALTY_STYLES: dict[str, dict[str, Any]] = {
    "none": {"linestyle": ":", "color": "#333333"},
    "mean": {"linestyle": "--", "color": "#D55E00"},
    "median": {"linestyle": "-", "color": "#0072B2"},
}
INK = "#222222"
ACCENT = "#0072B2"
GUIDE = "#888888"
SHADE = "#D9E8F2"
# Users' labels are not mathematics, whatever dollar signs they hold.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.2) -> Axes:
    """Give the user's axes, or those of a new figure."""
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text_width(texts: Sequence[str], size: float = 10) -> float:
    """Measure the widest line, in points, with room for the hinting of a screen."""
    font = FontProperties(size=size)
    lines = [line for text in texts for line in text.splitlines()]
    widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    return 1.06 * max(widths, default=0.0)


def wrapped(text: str, letters: int = 60) -> str:
    """Break the lines of a text that have more than so many letters. Others stay as they are."""
    lines = text.split("\n")
    return "\n".join(
        textwrap.fill(line, letters, break_on_hyphens=False) if len(line) > letters else line
        for line in lines
    )


def listed(names: list[str]) -> str:
    """Join names as a sentence does."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def level_name(level: Any) -> str:
    """Write a category. A whole number has no decimal point, whatever type holds it."""
    is_whole = isinstance(level, float | np.floating) and float(level).is_integer()
    return str(int(level) if is_whole else level)


def points_name(studies: Studies) -> str:
    """Say what the points of a scatter plot are, since dependent effects are not studies."""
    if studies.is_independent:
        return "Study"
    outer = clusters.outermost(studies)
    among = "" if outer is None else f" in {len(outer.labels):,} clusters"
    return f"Effect ({len(studies.labels):,} dependent effects{among})"


def not_drawn(seen: Mask) -> str:
    """Count for a legend the studies that have no place on a scatter plot, if there are any."""
    return "" if seen.all() else f"; {np.sum(~seen):,} without an estimate not drawn"


def room_for(label: str, least: float) -> float:
    """Give the length of figure, in inches, that an axis with this label needs."""
    return max(least, text_width([wrapped(label)]) / 72 + 1.6)


def legend(ax: Axes, columns: int = 2, size: float = 9) -> None:
    """Put the legend above the axes, where it hides nothing."""
    box = ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=columns, frameon=False, fontsize=size
    )
    for text in box.get_texts():
        text.set(text=wrapped(text.get_text(), 80 // columns + 8), **LITERAL)


def source(analysis: Analysis) -> str:
    """Name the method of a fit. A penalty does nothing without a variance to estimate."""
    if analysis.parameters:
        return METHOD_NAMES[analysis.penalty]
    return "Fixed τ²" if analysis.studies.fixed_tau2 else "Common effect"


def percent(level: float) -> str:
    """Write a level as a percentage."""
    return f"{100 * level:.10g}%"


def compress_tails(ax: Axes, core: Array, whole: Array, label: str) -> None:
    """Set up the x axis for a range: logarithmic in the tails, if they would dwarf its core."""
    width = np.abs(core).max() / (10 if whole[0] >= 0 else 1)
    if np.ptp(whole) > 12 * np.ptp(core) > 0 and np.abs(whole).max() > 10 * width:
        ax.set_xscale("asinh", linear_width=width)
        first, last = np.ceil(np.log10(width)), np.log10(np.abs(whole).max())
        stride = np.ceil((last - first + 1) / (4 if whole[0] < 0 else 8))
        powers = 10 ** np.arange(first + stride - 1, last + 1e-9, stride)
        ax.xaxis.set_major_locator(ticker.FixedLocator([*-powers[::-1], 0, *powers]))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
        label += " (log scale in the tails)"
    scale = ax.xaxis.get_transform()
    ends = scale.transform(whole)
    ax.set_xlim(*scale.inverted().transform(ends + np.ptp(ends) * np.array([-0.03, 0.03])))
    ax.set_xlabel(wrapped(label), **LITERAL)
