"""What the plots share: styles that read without colour, literal text, and axis scales."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from pymc_brpl._checks import Array
from pymc_brpl._report.display import METHOD_NAMES
from pymc_brpl._search.analysis import Analysis

# The line styles are the paper's; the colours are from Okabe and Ito's palette.
PENALTY_STYLES: dict[str, dict[str, Any]] = {
    "none": {"linestyle": ":", "color": "#333333"},
    "mean": {"linestyle": "--", "color": "#D55E00"},
    "median": {"linestyle": "-", "color": "#0072B2"},
}
INK, ACCENT, GUIDE, SHADE = "#222222", "#0072B2", "#888888", "#D9E8F2"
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


def room_for(label: str, least: float) -> float:
    """Give the length of figure, in inches, that an axis with this label needs."""
    return max(least, text_width([label]) / 72 + 1.6)


def legend(ax: Axes, columns: int = 2, size: float = 9) -> None:
    """Put the legend above the axes, where it hides nothing."""
    box = ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=columns, frameon=False, fontsize=size
    )
    for text in box.get_texts():
        text.set(**LITERAL)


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
    ax.set_xlabel(label, **LITERAL)
