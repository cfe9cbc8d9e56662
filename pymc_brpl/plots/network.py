"""The graph of a network: which treatments the studies compare, and how often."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle

from pymc_brpl._common import checks
from pymc_brpl._common.types import Array
from pymc_brpl._network.evidence import Evidence
from pymc_brpl.network import Network
from pymc_brpl.plots import _results, _ring, _style
from pymc_brpl.plots._ring import FONT_SIZE, LINE_HEIGHT
from pymc_brpl.plots._style import ACCENT, GUIDE, INK, LITERAL

_MOST_NUMBERED = 12  # with more treatments, only the key gives numbers
_THINNEST, _ONE_STUDY, _THICKEST = 0.5, 1.2, 10.0  # the widths of lines, in points
_LEAST_RADIUS = 1.0
_MARGIN = 14.0
_KEY_GAP = 20.0
_SAMPLE_LENGTH = 24.0
_SAMPLE_ROOM = 24.0  # on each side of the middle of a mark in the key
_SAMPLE_SPACING = 85.0
_LINE_TITLE = "Line width: studies of the pair"
_LINE_COLOUR = "#666666"


@checks.keywords
def plot_network(net: Network, *, ax: Axes | None = None) -> Axes:
    """Draw a network's treatments as circles, and its direct comparisons as lines between them.

    The area of a circle is proportional to the treatment's participants. If the formula has no
    ``n``, it is proportional to the treatment's studies. The width of a line is proportional to
    the number of studies that have both treatments. A key under the graph gives both scales.

    Parameters
    ----------
    net : Network
        The result of `fit_network`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made, with room for the names.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the plot. Save the figure with ``ax.figure.savefig("name.pdf")``.

    See Also
    --------
    plot_forest : The estimate of each treatment against the reference.
    plot_splits : The direct and the indirect evidence on each pair.

    Notes
    -----
    The treatments go clockwise from the top, in the order of `Network.treatments`. To choose that
    order, make their column a pandas Categorical before you fit. A study with more than two arms
    counts in the line of each of its pairs. Circles and lines have a least size, so that none is
    invisible. With up to 12 treatments, the numbers are also printed, if they have room.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> net = brpl.fit_network("log_odds_ratio(events, n) ~ treatment", brpl.datasets.smoking())
    >>> ax = brpl.plot_network(net)
    >>> ax.figure.savefig("network.pdf")
    """
    _results.require_network(net)
    evidence = net._fitted.evidence
    participants = _participants(evidence)
    amounts = np.diag(evidence.direct) if participants is None else participants
    is_numbered = len(amounts) <= _MOST_NUMBERED
    letters = 28 if is_numbered else 40
    names = [_style.wrapped(_style.level_name(name), letters) for name in evidence.treatments]
    if is_numbered:
        write = _studies if participants is None else "n = {:,.0f}".format
        names = [f"{name}\n({write(amount)})" for name, amount in zip(names, amounts, strict=True)]
    radii = (_ring.largest_radius(len(names)) * np.sqrt(amounts / amounts.max())).clip(
        _LEAST_RADIUS
    )
    ring = _ring.arrange(names, radii)
    pairs = np.argwhere(np.triu(evidence.direct, 1))
    counts = evidence.direct[*pairs.T]
    widths = (counts * min(_ONE_STUDY, _THICKEST / counts.max())).clip(_THINNEST)

    key = _Key(ring.low[1] - _KEY_GAP)
    key.add_circles("studies" if participants is None else "participants", amounts, radii)
    key.add_lines(counts, widths)
    low = np.array([min(ring.low[0], key.left), key.bottom]) - _MARGIN
    high = np.array([max(ring.high[0], key.right), ring.high[1]]) + _MARGIN
    pen = _Pen(ax, low, high)
    pen.lines(ring.centres[pairs], widths, "comparisons")
    pen.circles(ring.centres, radii, "treatments", ACCENT)
    pen.lines(ring.leaders, 0.6, "leaders", linestyles=":")
    for name, place, align in zip(names, ring.anchors, ring.alignments, strict=True):
        pen.write(name, place, align, gid="name")
    places = (
        _ring.places_on_lines(ring.centres[pairs], radii[pairs], widths) if is_numbered else None
    )
    if places is not None:
        box = {"boxstyle": "round,pad=0.18", "facecolor": "white", "edgecolor": GUIDE, "lw": 0.4}
        for count, place in zip(counts, places, strict=True):
            pen.write(str(count), place, "center", 0.85, bbox=box, gid="count")
    key.draw(pen)
    return pen.ax


def _participants(evidence: Evidence) -> Array | None:
    """Add up each treatment's arms, if the table gives their sizes."""
    totals = np.zeros(len(evidence.treatments))
    for study in evidence.studies:
        if study.sizes is None:
            return None
        np.add.at(totals, list(study.arms), study.sizes)
    return totals


def _studies(count: int) -> str:
    return "1 study" if count == 1 else f"{count:,} studies"


class _Pen:
    """Axes whose unit is a point. In a user's smaller axes, everything shrinks alike."""

    def __init__(self, ax: Axes | None, low: Array, high: Array) -> None:
        self.ax = _style.axes(ax, *(high - low) / 72)
        self._scale = 1.0
        if ax is None:  # a layout engine would shrink the graph, but not its text
            self.ax.figure.figure.set_layout_engine("none")
            self.ax.set_position((0, 0, 1, 1))
        else:
            room = np.array([ax.bbox.width, ax.bbox.height]) * 72 / ax.figure.dpi
            self._scale = min(1.0, *(room / (high - low)))
        self.ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        self.ax.set_axis_off()

    def lines(self, ends: Any, widths: Any, gid: str, **style: Any) -> None:
        widths = self._scale * np.asarray(widths)
        lines = LineCollection(ends, linewidths=widths, colors=_LINE_COLOUR, gid=gid, **style)
        self.ax.add_collection(lines, autolim=False)

    def circles(self, centres: Any, radii: Any, gid: str, colour: str) -> None:
        for centre, radius in zip(centres, radii, strict=True):
            self.ax.add_patch(Circle(centre, radius, facecolor=colour, zorder=2.5, gid=gid))

    def write(self, text: str, place: Any, align: str, size: float = 1.0, **style: Any) -> None:
        font = {"size": FONT_SIZE * size * self._scale, "color": INK, **LITERAL}
        self.ax.text(place[0], place[1], text, ha=align, va="center", **font, **style)


class _Key:
    """Rows of a title, and of the smallest and the largest mark with their numbers."""

    def __init__(self, top: float) -> None:
        self.bottom = top
        self.left = -_style.text_width([_LINE_TITLE], FONT_SIZE) - _SAMPLE_ROOM
        self.right = 0.0
        self._texts: list[tuple[str, tuple[float, float], str]] = []

    def add_circles(self, unit: str, amounts: Array, radii: Array) -> None:
        chosen = _extremes(amounts, radii > _LEAST_RADIUS)
        title = f"Circle area: {unit}"
        self._circles = self._add_row(title, amounts[chosen], 2 * radii.max()), radii[chosen]

    def add_lines(self, counts: Array, widths: Array) -> None:
        chosen = _extremes(counts, widths > _THINNEST)
        middles = self._add_row(_LINE_TITLE, counts[chosen], LINE_HEIGHT)
        ends = middles[:, None] + np.array([[-0.5, 0], [0.5, 0]]) * _SAMPLE_LENGTH
        self._lines = ends, widths[chosen]

    def _add_row(self, title: str, values: Array, height: float) -> Array:
        """Write a row, and give the middles of its marks."""
        y = self.bottom - height / 2
        self.bottom -= height + _MARGIN / 2
        self._texts.append((title, (self.left, y), "left"))
        middles = np.array([(_SAMPLE_SPACING * at, y) for at in range(len(values))])
        for value, (x, _) in zip(values, middles, strict=True):
            text = f"{value:,.0f}"
            self._texts.append((text, (x + _SAMPLE_ROOM, y), "left"))
            self.right = max(self.right, x + _SAMPLE_ROOM + _style.text_width([text], FONT_SIZE))
        return middles

    def draw(self, pen: _Pen) -> None:
        pen.circles(*self._circles, "key", GUIDE)
        pen.lines(*self._lines, "key")
        for text in self._texts:
            pen.write(*text, gid="key")


def _extremes(values: Array, is_to_scale: np.ndarray) -> np.ndarray:
    """Find the least and the greatest value that is drawn to scale; only one, if they are equal."""
    (kept,) = np.nonzero(is_to_scale)
    first = kept[np.unique(values[kept], return_index=True)[1]]
    return first[[0, -1]] if len(first) > 1 else first
