"""From a forest plot's rows to its finished axes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes

from pymc_brpl._report.links import Link
from pymc_brpl.plots import _effect_axis
from pymc_brpl.plots._forest import drawing, typesetting
from pymc_brpl.plots._forest.sheet import Row

_LEGEND_HEIGHT = 25.0  # points


@dataclass(frozen=True)
class Frame:
    """The axis of effects as the user asked for it, checked before any long work."""

    link: Link
    title: str
    ends: tuple[float, float] | None
    favours: tuple[str, str] | None

    @classmethod
    def read(cls, link: Link, effect_name: str, xlim: Any, favours: Any) -> Frame:
        """Validate `xlim` and `favours`."""
        ends = None if xlim is None else _effect_axis.read_range("xlim", xlim, link)
        _require_valid_favours(favours, link, ends)
        return cls(link, _effect_axis.title(link, effect_name), ends, favours)

    def draw(
        self, ax: Axes | None, rows: list[Row], names: int, legend: tuple[str, str] | None = None
    ) -> Axes:
        """Write and draw the rows, whose first `names` columns are aligned on the left."""
        link, favours = self.link, self.favours
        extra = (_LEGEND_HEIGHT if legend else 0) + typesetting.room_for_favours(favours)
        low, high = self.ends or drawing.window(rows, link, favours is not None)
        if favours is not None:
            rows = typesetting.clear_of_favours(rows, favours, -low / (high - low))
        page = typesetting.lay_out(ax, rows, names, self.title, extra)
        drawing.draw(page, link, low, high)
        if favours is not None:
            typesetting.write_favours(page, float(link.back(0.0)), favours)
        if legend:
            drawing.legend(page, *legend)
        return page.ax


def _require_valid_favours(favours: Any, link: Link, ends: tuple[float, float] | None) -> None:
    if favours is None:
        return
    if not isinstance(favours, tuple | list) or [isinstance(s, str) for s in favours] != [True] * 2:
        raise TypeError(
            'favours must name the left side and then the right, as in ("treatment", "control"), '
            f"but is {favours!r}."
        )
    if not link.has_null:
        raise ValueError(
            "favours labels the sides of no effect, which a proportion or a rate does not "
            "have. Leave it out."
        )
    if ends is not None and not ends[0] <= 0 <= ends[1]:
        raise ValueError(
            f"favours labels the sides of no effect, {link.back(0.0):g}, which lies outside xlim. "
            "Widen xlim, or leave favours out."
        )
