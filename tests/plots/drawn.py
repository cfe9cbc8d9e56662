"""Read a forest plot back from its artists, as a reader would from the page."""

import re
from dataclasses import dataclass

import numpy as np
from matplotlib.collections import LineCollection, PathCollection

_NUMBER = re.compile(r"[<>]?-?[\d,]*\d(?:\.\d+)?")


@dataclass
class Line:
    """What stands at one height. `marks` are the estimate and the limits, as they are drawn."""

    label: str
    is_diamond: bool
    marks: np.ndarray
    area: float
    arrows: str
    printed: str
    aside: str
    cells: list[str]

    @property
    def weight(self):
        return float(self.aside.rstrip("%")) / 100 if self.aside else None

    def assert_shows(self, expected, window):
        """Assert that the text is the rounded values, and the marks are those within the axis."""
        expected = np.asarray(expected, float)
        for text, value in zip(_NUMBER.findall(self.printed), expected, strict=True):
            number = float(text.lstrip("<>").replace(",", ""))
            if text[0] in "<>":
                assert (value < number) == (text[0] == "<"), self
            else:
                assert abs(number - value) <= 0.501 * 0.1 ** len(text.partition(".")[2]), self
        marks = expected.clip(*window)
        if not self.is_diamond and marks[0] != expected[0]:
            marks[0] = np.nan
        np.testing.assert_allclose(self.marks, marks, rtol=1e-6, atol=1e-8)
        assert self.arrows == "<" * int(expected[1] < window[0]) + ">" * int(
            expected[2] > window[1]
        )


def lines(ax):
    """Give each row that has an estimate or stands in for one, from the top."""
    labels = dict(zip(ax.get_yticks(), ax.get_yticklabels(), strict=True))
    heights = np.array(list(labels))

    def row(y):
        return heights[np.abs(heights - y).argmin()]

    right = {y: [] for y in heights}
    for text in ax.texts:
        if text.xycoords != "data" and text.xy[0] == 1 and text.xy[1] in right:
            right[text.xy[1]].append(text.get_text().replace("−", "-"))
    bars = next(each for each in ax.collections if isinstance(each, LineCollection))
    squares = next(each for each in ax.collections if isinstance(each, PathCollection))
    marks = {row(ends[0, 1]): np.array([np.nan, *ends[:, 0]]) for ends in bars.get_segments()}
    areas = {}
    for (x, y), area in zip(squares.get_offsets(), squares.get_sizes(), strict=True):
        marks[row(y)][0], areas[row(y)] = x, area
    corners = (patch.get_xy() for patch in ax.patches)
    diamonds = {xy[0, 1]: xy[[1, 0, 2], 0] for xy in corners if xy[0, 1] in labels}
    own = {y: y for y in diamonds} | {ends[0, 1]: row(ends[0, 1]) for ends in bars.get_segments()}
    arrows = dict.fromkeys(heights, "")
    in_front = (each for each in ax.lines if each.zorder >= 4)  # not those of pale bars
    for line in (each for each in in_front if each.get_marker() in ("<", ">")):
        for y in filter(own.__contains__, line.get_ydata()):
            arrows[own[y]] += line.get_marker()
    found = []
    for y in heights[1:]:
        if right[y] and not right[y][0].startswith("["):
            printed, aside, *_ = *right[y], ""
            cells = [text.get_text() for text in ax.texts if text.xy == (0, y)]
            drawn = (diamonds | marks).get(y, np.full(3, np.nan))
            label = labels[y].get_text().replace("\n", " ")
            found.append(
                Line(label, y in diamonds, drawn, areas.get(y), arrows[y], printed, aside, cells)
            )
    return found


def notes(ax):
    """Give all the small print as one text."""
    return " ".join(text.get_text() for text in ax.get_yticklabels(minor=True)).replace("\n", " ")
