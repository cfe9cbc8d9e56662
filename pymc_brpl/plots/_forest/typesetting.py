"""Size a forest plot for its text, and write that beside the axes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_brpl._common.types import Array
from pymc_brpl.plots import _style
from pymc_brpl.plots._forest.sheet import Row
from pymc_brpl.plots._style import INK, LITERAL

_FONT_SIZE, _ROW_HEIGHT, _COLUMN_GAP, _NOTE_WIDTH = 9.0, 17.0, 12.0, 245.0  # points
_TICK_OVERHANG = 22.0  # how far the label of a first tick may reach to the left
_AXIS_LENGTH = 250.0  # at least
_LINE_HEIGHT = 12.5  # the height of a further line of text under the axis
_NOTE_FONT_SCALE = 0.88
# The most letters in a line of each kind of text.
_HEADING_LETTERS = 20
_CELL_LETTERS = 36
_LABEL_LETTERS = 48
_FAVOURS_LETTERS = 28
_BOLD = ("header", "heading", "pooled", "total")
_RUNNING = ("note", "coefficient")  # whose cells are phrases
_DETAILS = ("prediction", "note")  # labelled by minor ticks


@dataclass(frozen=True, eq=False)
class Page:
    """Axes whose y counts rows downwards, with each row's middle and height."""

    ax: Axes
    rows: list[Row]
    y: Array
    heights: Array
    size: float  # of the font
    bottom: float  # of what is drawn, where the axis runs


def _width(rows: list[Row], texts: list[str]) -> float:
    widths = (
        _style.text_width([text], _FONT_SIZE)
        * (1.14 if row.kind in _BOLD else _NOTE_FONT_SCALE if row.kind == "note" else 1)
        for row, text in zip(rows, texts, strict=True)
    )
    return max(widths, default=0.0) + _COLUMN_GAP


def _column_widths(rows: list[Row]) -> list[float]:
    """Measure the header's columns. A label that is alone in its row may run across them."""
    tabled = [
        row
        for row in rows
        if row.kind not in _RUNNING and (row.cells[1:] or row.kind in ("header", "study"))
    ]
    columns = ([row for row in tabled if row.cells[c:]] for c in range(len(rows[0].cells)))
    return [_width(some, [row.cells[c] for row in some]) for c, some in enumerate(columns)]


def _wrapped(row: Row) -> Row:
    """Break a row's long cells into lines."""
    letters = {"header": _HEADING_LETTERS, "study": _CELL_LETTERS}.get(row.kind, _LABEL_LETTERS)
    return replace(row, cells=[_style.wrapped(cell, letters) for cell in row.cells])


def _joined(row: Row, width: float) -> Row:
    """Join the phrases of running text into lines."""
    if row.kind not in _RUNNING:
        return row
    lines = row.cells[:1]
    for phrase in row.cells[1:]:
        longer = f"{lines[-1]} {phrase}"
        lines[-1:] = [longer] if _width([row], [longer]) <= width else [lines[-1], phrase]
    return replace(row, cells=["\n".join(lines)])


def _height(row: Row) -> float:
    lines = max(len(cell.splitlines()) or 1 for cell in row.cells)
    if row.kind == "note":
        return 0.2 + 0.65 * lines
    return 0.3 + 0.7 * lines + 0.25 * (row.fitted is not None)


def lay_out(ax: Axes | None, rows: list[Row], names: int, label: str, extra: float) -> Page:
    """Write the rows' text, of which the first `names` columns are aligned on the left.

    `extra` is the height in points of a legend and of any labels under the axis.
    """
    rows = [_wrapped(row) for row in rows]
    label = _style.wrapped(label, _LABEL_LETTERS)
    extra += _LINE_HEIGHT * label.count("\n")
    widths = _column_widths(rows)
    rows = [_joined(row, max(sum(widths) - _TICK_OVERHANG, _NOTE_WIDTH)) for row in rows]
    left = max(sum(widths), _width(rows, [row.cells[0] for row in rows]))
    last = max(i for i, row in enumerate(rows) if row.values.size or row.kind == "total")
    beside_axis = rows[last + 1 : last + 3]
    left = max(left, _width(beside_axis, [row.cells[0] for row in beside_axis]) + _TICK_OVERHANG)
    widths[names - 1] += left - sum(widths)
    middle = _width(rows, [row.interval for row in rows])
    right = middle + (_width(rows, [row.aside for row in rows]) if rows[0].aside else 0)
    heights, gaps = np.array([(_height(row), row.gap) for row in rows]).T
    gaps[1] += 0.25
    y = np.cumsum(heights + gaps) - heights / 2
    span = y[-1] + heights[-1] / 2 + 0.3

    given = ax is not None
    inner = max(_AXIS_LENGTH, _style.text_width([label]) + _COLUMN_GAP)
    ax = _style.axes(
        ax, (left + inner + right + _COLUMN_GAP) / 72, (span * _ROW_HEIGHT + 45 + extra) / 72
    )
    scale = _fit_into(ax, span, left, right) if given else 1.0
    # The axis runs under the last mark. Any text that follows stands beside its labels.
    page = Page(
        ax, rows, y, heights, _FONT_SIZE * scale, min(y[last] + heights[last] / 2 + 0.3, span)
    )
    ax.set_ylim(span, 0)
    ax.spines["bottom"].set_position(("data", page.bottom))
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="x", labelsize=max(page.size, 7))
    ax.set_xlabel(label, **LITERAL)
    _write_labels(page, (left - _COLUMN_GAP / 2) * scale)
    _write_cells(page, names, np.cumsum([0, *widths]) - left + _COLUMN_GAP / 2, middle, right)
    return page


def _fit_into(ax: Axes, span: float, left: float, right: float) -> float:
    """Make room for the text within a user's axes, and give the factor that it shrinks by."""
    width, height = np.array([ax.bbox.width, ax.bbox.height]) * 72 / ax.figure.dpi
    scale = min(1.0, height / (span * 1.6 * _FONT_SIZE), 0.65 * width / (left + right))
    if ax.figure.figure.get_layout_engine() is None:
        x, y, w, h = ax.get_position().bounds
        share = scale * w / width
        ax.set_position((x + left * share, y, w - (left + right) * share, h))
    return scale


def _font(row: Row, size: float) -> dict[str, Any]:
    return LITERAL | {
        "size": size * (_NOTE_FONT_SCALE if row.kind == "note" else 1),
        "weight": "bold" if row.kind in _BOLD else "normal",
        "style": "italic" if row.kind == "subgroup" else "normal",
        "color": "#555555" if row.kind == "note" else INK,
        "va": "center",
    }


def _write_labels(page: Page, pad: float) -> None:
    page.ax.tick_params(axis="y", which="both", length=0, pad=pad)
    for minor in False, True:
        chosen = [i for i, row in enumerate(page.rows) if (row.kind in _DETAILS) == minor]
        texts = [page.rows[i].cells[0] for i in chosen]
        ticks = page.ax.set_yticks(page.y[chosen], texts, minor=minor, **LITERAL)
        for i, tick in zip(chosen, ticks, strict=True):
            tick.label1.set(ha="left", **_font(page.rows[i], page.size))


def _write_cells(page: Page, names: int, starts: Array, middle: float, right: float) -> None:
    """Write each row except its first cell. Positions are in points, at the full font size."""
    scale = page.size / _FONT_SIZE
    for row, at in zip(page.rows, page.y, strict=True):
        cells = [
            (text, 0, starts[c], "left")
            if c < names
            else (text, 0, starts[c + 1] - _COLUMN_GAP, "right")
            for c, text in enumerate(row.cells)
        ]
        cells += [(row.interval, 1, middle, "right"), (row.aside, 1, right, "right")]
        for text, side, offset, align in (cell for cell in cells[1:] if cell[0]):
            place: dict[str, Any] = {"textcoords": "offset points", "ha": align}
            place |= {"xycoords": ("axes fraction", "data"), **_font(row, page.size)}
            page.ax.annotate(text, (side, at), (offset * scale, 0), **place)


def _sides(favours: tuple[str, str]) -> list[str]:
    texts = f"← Favours {favours[0]}", f"Favours {favours[1]} →"
    return [_style.wrapped(text, _FAVOURS_LETTERS) for text in texts]


def room_for_favours(favours: tuple[str, str] | None) -> float:
    """Give the height in points that `write_favours` needs."""
    if favours is None:
        return 0.0
    return _ROW_HEIGHT + _LINE_HEIGHT * max(text.count("\n") for text in _sides(favours))


def clear_of_favours(rows: list[Row], favours: tuple[str, str], null: float) -> list[Row]:
    """Lower any text that the left label would reach. `null` is a share of the axis."""
    below = 1 + max(i for i, row in enumerate(rows) if row.values.size)
    overhang = _style.text_width(_sides(favours)[:1], _FONT_SIZE) - null * _AXIS_LENGTH
    if below == len(rows) or overhang < _COLUMN_GAP:
        return rows
    lowered = replace(rows[below], gap=1.3 + room_for_favours(favours) / _ROW_HEIGHT)
    return [*rows[:below], lowered, *rows[below + 1 :]]


def write_favours(page: Page, null: float, favours: tuple[str, str]) -> None:
    """Say under the axis what each side of no effect favours."""
    size = max(page.size, 7)
    place: dict[str, Any] = {"xycoords": "data", "textcoords": "offset points"}
    place |= {"va": "top", "size": size, "color": INK, "annotation_clip": False, **LITERAL}
    left, right = _sides(favours)
    for text, offset, align in (left, -5, "right"), (right, 5, "left"):
        page.ax.annotate(text, (null, page.bottom), (offset, -size - 12), ha=align, **place)
    page.ax.xaxis.labelpad = 4 + room_for_favours(favours) * size / _FONT_SIZE
