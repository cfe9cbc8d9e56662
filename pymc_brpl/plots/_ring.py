"""Place circles on a ring, with level names that do not overlap. All lengths are in points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl.plots import _style

FONT_SIZE = 9.0
LINE_HEIGHT = 11.5
_LEAST_RING = 80.0
_LEAST_SPACING = 27.0  # of neighbours, along the ring
_GAP = 4.0
_NUMBER_RADIUS = 7.0  # of the box around a number on a line


@dataclass(frozen=True, eq=False)
class Ring:
    """The places of the circles and of their names."""

    centres: Array
    anchors: Array  # the middle of each name's height, at the end given by its alignment
    alignments: list[str]
    leaders: list[Array]  # lines to the names that had to move away from their circles
    low: Array  # the corners of a box around it all
    high: Array


def _radius(count: int) -> float:
    return max(_LEAST_RING + 5 * min(count, 20), _LEAST_SPACING * count / (2 * np.pi))


def largest_radius(count: int) -> float:
    """Give the radius up to which so many circles do not touch."""
    return float(min(20.0, 0.85 * _radius(count) * np.sin(np.pi / count)))


def arrange(names: list[str], radii: Array) -> Ring:
    """Go clockwise from the top. The ring is symmetric about its vertical axis."""
    count = len(names)
    angles = 2 * np.pi * (np.arange(count) + (0.0 if count % 2 else 0.5)) / count
    outward = np.column_stack([np.sin(angles), np.cos(angles)]).round(12)
    widths = np.array([_style.text_width([name], FONT_SIZE) for name in names])
    heights = LINE_HEIGHT * np.array([name.count("\n") + 1 for name in names])
    # The names of each side should need little more than the height of the ring.
    centres = max(_radius(count), np.sum(heights + _GAP) / 4.2) * outward
    side = np.sign(outward[:, 0])
    # A name's box touches a slightly larger circle, at the point that is farthest from the ring.
    anchors = centres + (radii + _GAP)[:, None] * outward
    anchors[:, 1] += heights / 2 * outward[:, 1]
    anchors[:, 0] += side * radii * (1 - np.abs(outward[:, 0])) * (np.abs(outward[:, 1]) < 0.8)
    halves = np.column_stack([widths, heights]) / 2
    middles = anchors + np.column_stack([side * widths / 2, np.zeros(count)])

    # Names crowd at the top and the bottom. Working from the sides, each moves past what it hits.
    taken = np.vstack([centres, middles])
    reach = np.vstack([np.column_stack([radii, radii]), halves])
    is_placed = np.arange(2 * count) < count
    leaders = []
    for at in np.argsort(np.abs(outward[:, 1]), kind="stable"):
        way = 1.0 if outward[at, 1] >= 0 else -1.0
        own = count + at
        room = reach + halves[at] + _GAP
        is_near = is_placed & (np.abs(taken[:, 0] - taken[own, 0]) < room[:, 0])
        is_near[at] = False
        while (hits := is_near & (np.abs(taken[:, 1] - taken[own, 1]) < room[:, 1] - 1e-6)).any():
            taken[own, 1] = way * np.max(way * taken[hits, 1] + room[hits, 1])
        is_placed[own] = True
        moved = abs(taken[own, 1] - anchors[at, 1])
        anchors[at, 1] = taken[own, 1]
        if moved > _GAP:
            end = anchors[at] - [side[at] * _GAP / 2, 0 if side[at] else way * heights[at] / 2]
            leaders.append(np.array([centres[at], end]))
    alignments = [{1: "left", 0: "center", -1: "right"}[each] for each in side]
    low, high = (taken - reach).min(axis=0), (taken + reach).max(axis=0)
    return Ring(centres, anchors, alignments, leaders, low, high)


def places_on_lines(ends: Array, radii: Array, widths: Array) -> Array | None:
    """Find a place for each line's number, clear of all else; or None, if one has none."""
    starts, spans = ends[:, 0], ends[:, 1] - ends[:, 0]
    shares = 0.5 + np.outer(np.arange(16) / 50, [-1, 1]).ravel()  # the middle first
    places = np.empty((0, 2))
    for at in range(len(ends)):
        tried = starts[at] + shares[:, None] * spans[at]
        offsets = tried[:, None] - starts
        along = (np.sum(offsets * spans, axis=2) / np.sum(spans**2, axis=1)).clip(0, 1)
        distances = np.linalg.norm(offsets - along[..., None] * spans, axis=2) - widths / 2
        to_circles = np.linalg.norm(tried[:, None] - ends[at], axis=2) - radii[at]
        room = np.column_stack([np.delete(distances, at, axis=1), to_circles]).min(axis=1)
        is_clear = room > _NUMBER_RADIUS
        is_clear &= np.all(np.abs(tried[:, None] - places).max(axis=2) > 2 * _NUMBER_RADIUS, axis=1)
        if not is_clear.any():
            return None
        best = np.where(is_clear, room.clip(max=3 * _NUMBER_RADIUS), 0).argmax()
        places = np.vstack([places, tried[best]])
    return places
