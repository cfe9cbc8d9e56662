"""The forest plot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_brpl import _checks
from pymc_brpl._checks import Array
from pymc_brpl._distributions import critical_value
from pymc_brpl._report import tables
from pymc_brpl._report.display import METHOD_NAMES
from pymc_brpl.inference import Analysis
from pymc_brpl.plots import _style
from pymc_brpl.plots._style import ACCENT, GUIDE, INK, LITERAL
from pymc_brpl.results import Fit, analysis_of

MAX_ROWS = 1_000
_FONT, _ROW, _GAP = 9.0, 17.0, 12.0  # points
_RIVALS = {
    "wald": "ML Wald",
    "dersimonian-laird": "DerSimonian–Laird",
    "double-resampling": "Double resampling",
    "lr": "Likelihood ratio",
    "knapp-hartung": "Knapp–Hartung",
    "mean-brpl": "Mean BRPL",
    "bartlett": "Bartlett",
    "skovgaard": "Skovgaard",
    "median-brpl": "Median BRPL",
}


@dataclass(frozen=True)
class _Row:
    y: float
    label: str
    interval: str = ""
    weight: str = ""
    bold: bool = False


@_checks.keywords
def plot_forest(
    fit: Fit,
    *,
    level: float = 0.95,
    ratio: bool = False,
    method: Literal["profile", "calibrated"] = "profile",
    methods: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the studies with their intervals and weights, and the pooled or fitted effects.

    An interval that runs far beyond the others ends in an arrow, and is printed in full.

    Parameters
    ----------
    fit : Fit
    level : float
    ratio : bool
        For log effects: show ratios, on a logarithmic axis.
    method : {"profile", "calibrated"}
        The pooled or fitted effects' intervals, as in `Fit.confint`. With moderators, "calibrated"
        runs a simulation for each distinct row of them.
    methods : DataFrame, optional
        A result of `compare_methods`, whose intervals go under the studies, shortest first.
    ax : Axes, optional
        By default, a new figure that is sized for the studies and their labels.
    """
    analysis = analysis_of(fit)
    _checks.choice("method", method, ("profile", "calibrated"))
    analysis.require_meta_analysis("plot_forest")
    studies, level = analysis.studies, _checks.level(level)
    _style.check_ratio(studies.effect, ratio)
    if len(studies.effect) > MAX_ROWS:
        raise ValueError(f"plot_forest takes at most {MAX_ROWS:,} studies. Try plot_funnel.")
    rivals = _rivals(methods, level)
    half = critical_value(level) * np.sqrt(studies.variance)
    own = studies.effect[:, None] + half[:, None] * [0, -1, 1]
    fitted = _fitted(analysis, level, method)
    source = METHOD_NAMES[analysis.penalty] + ", calibrated" * (method == "calibrated")
    weights = analysis.solution.weights / analysis.solution.weights.sum()
    pooled = len(fitted) == 1
    write = _writer(own, fitted[0] if pooled else own[0], ratio)

    # Rows count downwards. A label of several lines gets as many rows.
    heights = np.array([max(len(str(label).splitlines()), 1) for label in studies.labels])
    heights = heights * (1.0 if pooled else 1.25)
    y = 0.75 + np.cumsum(heights) - heights / 2
    rows = [_Row(0, "Study", f"Estimate [{_style.percent(level)} CI]", "Weight", True)]
    rows += [
        _Row(at, str(label), write(values), f"{100 * weight:.1f}%")
        for at, label, values, weight in zip(y, studies.labels, own, weights, strict=True)
    ]
    rule = 0.9 + heights.sum()
    if pooled:
        rows.append(_Row(rule + 0.8, source, write(fitted[0]), "100.0%", True))
    if methods is not None:
        title = "By method" if pooled else f"{methods.attrs.get('name', 'Coefficient')}, by method"
        rows.append(_Row(rows[-1].y + 1.6, title, bold=True))
        limits = rivals[["lower", "lower", "upper"]].to_numpy()
        write = write if pooled else _writer(limits, limits[0], ratio)
        for name, values in rivals.iterrows():
            rows.append(_Row(rows[-1].y + 1, _RIVALS.get(str(name), str(name)), write(values)))
    ax, size = _lay_out(
        ax, rows, _style.effect_label(studies.effect_name, ratio), legend=not pooled
    )

    low, high = _window(own, np.vstack([fitted, rivals[["lower", "lower", "upper"]]]), ratio)
    _style.effect_axis(ax, "x", low, high, ratio)

    def place(values: Any) -> Array:
        return _style.as_ratio(np.clip(values, low, high), ratio)

    def arrows(at: Array, ends: Array, colour: str) -> None:
        for beyond, edge, marker in (ends[:, 0] < low, low, "<"), (ends[:, 1] > high, high, ">"):
            if beyond.any():
                x = place(np.full(beyond.sum(), edge))
                ax.plot(x, at[beyond], marker, color=colour, markersize=size / 2, clip_on=False)

    def intervals(at: Array, ends: Array, colour: str) -> None:
        ax.hlines(at, *place(ends).T, color=colour, linewidth=1.2)
        arrows(at, ends, colour)

    if low < 0 < high:
        ax.plot(place([0, 0]), [0.6, rows[-1].y + 0.8], color=GUIDE, linewidth=0.8, linestyle="--")
    ax.axhline(0.6, color=INK, linewidth=0.8)
    above = y if pooled else y - 0.2
    intervals(above, own[:, 1:], INK)
    areas = size**2 * np.maximum(0.9 * weights / weights.max(), 0.06)
    ax.scatter(place(own[:, 0]), above, areas, INK, marker="s", linewidths=0, zorder=3)
    centres, depth = (np.array([rule + 0.8]), 0.33) if pooled else (y + 0.33, 0.17)
    for at, values in zip(centres, fitted, strict=True):
        corners = place(values[[1, 0, 2, 0]]), at + depth * np.array([0, -1, 0, 1])
        ax.fill(*corners, color=ACCENT, linewidth=0.5)
    arrows(centres, fitted[:, 1:], ACCENT)
    if pooled or len(rivals):
        ax.axhline(rule, color=GUIDE, linewidth=0.6)
    if len(rivals):
        intervals(np.array([row.y for row in rows[-len(rivals) :]]), rivals.to_numpy(), ACCENT)
    if not pooled:
        _legend(ax, size, f"Fitted mean ({source})")
    return ax


def _fitted(analysis: Analysis, level: float, method: str) -> Array:
    """Give the mean and its limits: for each study, or once if there are no moderators."""
    if method == "profile":
        return tables.means(analysis, None, level)[["estimate", "lower", "upper"]].to_numpy()
    from pymc_brpl._montecarlo import calibrated

    design, encoding = analysis.studies.design, analysis.studies.encoding
    assert encoding is not None
    design = design[:1] if encoding.moderators.columns.empty else design
    limits = calibrated.mean_limits(analysis, design, level)
    return np.column_stack([design @ analysis.params[: design.shape[1]], limits])


def _legend(ax: Axes, size: float, fitted: str) -> None:
    ax.plot([], [], "s-", color=INK, markersize=size / 2, label="Study")
    ax.plot([], [], "D", color=ACCENT, markersize=size / 2, label=fitted)
    _style.legend(ax, size=size)


def _rivals(methods: Any, level: float) -> pd.DataFrame:
    """Give the limits of compare_methods, ordered by length."""
    if methods is None:
        return pd.DataFrame(np.empty((0, 2)), columns=["lower", "upper"])
    if not isinstance(methods, pd.DataFrame) or not {"lower", "upper"} <= set(methods.columns):
        raise TypeError("methods must be the table that compare_methods returns.")
    if methods.attrs.get("level", level) != level:
        raise ValueError(
            f"methods holds intervals at level={methods.attrs['level']}, but the plot is at "
            f"level={level}. Give both the same."
        )
    order = np.argsort((methods["upper"] - methods["lower"]).to_numpy(), kind="stable")
    return methods[["lower", "upper"]].iloc[order]


def _writer(values: Array, pooled: Array, ratio: bool) -> Any:
    """Make a function that prints an interval, with the decimals that a typical one needs."""
    shown = np.minimum(_style.as_ratio(values, ratio), 1e300)
    typical = min(
        np.median(shown[:, 2] - shown[:, 1]), np.ptp(_style.as_ratio(pooled, ratio)), 1e300
    )
    decimals = int(np.clip(np.ceil(-np.log10(max(typical, 1e-300))) + 1, 2 * (typical < 100), 20))

    def number(value: float) -> str:
        plain = abs(value) < 1e6 * max(typical, 1) and decimals <= 6 and typical < 1e6
        if plain and not (ratio and value < 10.0**-decimals):
            return f"{value:z.{decimals}f}".replace("-", "−")
        return f"{value:.3g}".replace("-", "−")

    def write(row: Any) -> str:
        *estimate, lower, upper = map(number, _style.as_ratio(row, ratio))
        return " ".join([*estimate, f"[{lower}, {upper}]"])

    return write


def _window(studies: Array, others: Array, ratio: bool) -> tuple[float, float]:
    """Choose an axis that shows every estimate, and every limit that is not far beyond them."""
    core = [*studies[:, 0], *np.median(studies[:, 1:], axis=0)]
    reach = 1.5 * np.ptp(core)
    everything = np.append(studies, others)
    low, high = max(everything.min(), min(core) - reach), min(everything.max(), max(core) + reach)
    if low - reach < 0 < high + reach:
        low, high = min(low, 0), max(high, 0)
    margin, most = 0.03 * (high - low), 300 if ratio else np.inf
    return max(low - margin, -most), min(high + margin, most)


def _lay_out(ax: Axes | None, rows: list[_Row], label: str, legend: bool) -> tuple[Axes, float]:
    """Write the columns of text beside the axes. Give the axes and the font size that fits."""
    span = rows[-1].y + 1.5
    left, middle, right = (
        1.1 * _style.text_width([getattr(row, name) for row in rows], _FONT) + _GAP
        for name in ("label", "interval", "weight")
    )
    text = left + middle + right
    inner = max(250, _style.text_width([label]) + _GAP)
    given = ax is not None
    ax = _style.axes(ax, (text + inner + _GAP) / 72, (span * _ROW + 45 + 25 * legend) / 72)
    scale = 1.0
    if given:
        width, height = np.array([ax.bbox.width, ax.bbox.height]) * 72 / ax.figure.dpi
        scale = min(1.0, height / (span * 1.35 * _FONT), 0.65 * width / text)
        if ax.figure.figure.get_layout_engine() is None:
            x, y, w, h = ax.get_position().bounds
            share = scale * w / width
            ax.set_position((x + left * share, y, w - text * share, h))
    size = _FONT * scale
    ax.set_ylim(span - 0.7, -0.7)
    ax.set_yticks([row.y for row in rows], [row.label for row in rows], size=size, **LITERAL)
    ax.tick_params(axis="y", length=0, pad=_GAP * scale * 0.7)
    ax.tick_params(axis="x", labelsize=max(size, 7))
    ax.spines["left"].set_visible(False)
    ax.set_xlabel(label, **LITERAL)
    for row, tick in zip(rows, ax.get_yticklabels(), strict=True):
        font: dict[str, Any] = {"size": size, "weight": "bold" if row.bold else "normal"}
        tick.set(**font)
        for words, offset in (row.interval, middle), (row.weight, middle + right):
            if words:
                ax.annotate(
                    words,
                    (1, row.y),
                    (offset * scale, 0),
                    xycoords=("axes fraction", "data"),
                    textcoords="offset points",
                    ha="right",
                    va="center",
                    **font,
                    **LITERAL,
                )
    return ax, size
