"""An axis of effects: spaced as they were fitted, and labelled on the original scale."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from pymc_brpl._common import checks
from pymc_brpl._common.types import Array
from pymc_brpl._report.links import Link, Original, read_link
from pymc_brpl._studies.studies import Studies

_UNITS = {"ratio": "log ratio", "proportion": "logit", "correlation": "Fisher's z"}
_LEAST_DECIMAL = 1e-7
_MOST_DECIMAL = 1e7


def link_for(studies: Studies, estimates: Any, scale: Original, ratio: bool) -> Link:
    """Read the scale, refusing estimates that cannot have come from it."""
    link = read_link(studies, scale, ratio)
    largest = max(estimates[np.isfinite(estimates)], key=abs, default=0.0)
    if abs(largest) > min(link.reach, 100 if link.scale else np.inf):
        asked = "ratio=True" if ratio else f'scale="{scale}"'
        raise ValueError(
            f"{asked} is for {link.effects}, but an effect is {largest:g}. Leave it out, or check "
            "the column of effects."
        )
    return link


def title(link: Link, effect_name: str) -> str:
    """Name the axis and its spacing, on which a straight line or a funnel's shape depends."""
    if link.scale in (None, "ratio"):
        return link.title or effect_name
    return f"{link.title} ({_UNITS[link.scale]} scale)"


def error_title(link: Link, where: str) -> str:
    """Name an axis of standard errors, which stay on the scale of the analysis."""
    gap = "\n" if where else " "
    return f"Standard error{where}" + (f"{gap}({_UNITS[link.scale]} scale)" if link.scale else "")


def read_range(name: str, given: Any, link: Link) -> tuple[float, float]:
    """Validate the ends of an axis on the original scale, and give them on that of the analysis."""
    if not isinstance(given, tuple | list | np.ndarray) or np.shape(given) != (2,):
        raise TypeError(f"{name} must be two numbers, as in (0.1, 0.9), but is {given!r:.40}.")
    low, high = (checks.number(f"Each end of {name}", end) for end in given)
    if low >= high:
        raise ValueError(f"{name} must give the lower end first, but is ({low:g}, {high:g}).")
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = link.forward(np.array([low, high]))
    for end, place in zip((low, high), ends, strict=True):
        if not abs(place) <= link.reach:
            near = {"ratio": (0.1, 10), "proportion": (0.01, 0.99)}.get(
                str(link.scale), (-0.9, 0.9)
            )
            raise ValueError(
                f"{name} is on the scale shown, but an axis that is spaced as {link.effects} "
                f"cannot reach a {link.scale} of {end:g}. Choose ends such as "
                f"({near[0] * link.per:g}, {near[1] * link.per:g})."
            )
    return float(ends[0]), float(ends[1])


def set_up(ax: Axes, which: str, low: float, high: float, link: Link) -> None:
    """Set an axis's scale, ticks and range. Its coordinates are on the original scale."""
    axis = getattr(ax, f"{which}axis")
    set_scale = getattr(ax, f"set_{which}scale")
    low, high = max(low, -link.reach), min(high, link.reach)
    if link.scale is None:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif link.scale == "ratio":
        set_scale("log")
        decades = (high - low) / np.log(10)
        if decades < 0.8:
            axis.set_major_locator(
                ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
            )  # so that 1 is a tick
        else:
            steps = (1, 2, 5) if decades < 2.4 else (1,)
            axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=7))
        axis.set_major_formatter(_notation(link.back([low, high])))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        ends = link.back([-link.reach, link.reach])
        set_scale("function", functions=(lambda x: link.forward(np.clip(x, *ends)), link.inverse))
        ticks = link.per * np.array(_round_ticks(low, high, link))
        axis.set_major_locator(ticker.FixedLocator(ticks.tolist()))
        axis.set_major_formatter(_notation(ticks))
    ax.set(**{f"{which}lim": tuple(link.back([low, high]))})


def _notation(values: Array) -> Callable[[float, Any], str]:
    """Give one way of writing the ticks among some values: decimals, unless those are too long."""
    sizes = np.abs(values[values != 0])
    is_plain = np.all((sizes >= _LEAST_DECIMAL) & (sizes < _MOST_DECIMAL))

    def write(x: float, _: Any) -> str:
        x = float(f"{x:z.15g}")
        if is_plain:
            return ticker.Formatter.fix_minus(np.format_float_positional(x, trim="-"))
        return ticker.Formatter.fix_minus(np.format_float_scientific(x, trim="-", exp_digits=1))

    return write


def _round_ticks(low: float, high: float, link: Link) -> list[float]:
    """Choose the roundest values that lie far enough apart for their labels."""
    values = link.back(np.linspace(low, high, 200)) / link.per
    places: dict[float, float] = {}
    for decimals in range(15):
        for step in 1, 0.5, 0.2:
            unit = step * 10.0**-decimals
            room = max(0.17 if len(places) > 3 else 0.1, 0.026 * (decimals + 3))
            only_tails = len(places) > 3 and unit < 0.1
            for value in np.unique(np.round(np.round(values / unit) * unit, decimals + 1)):
                # Once there are enough ticks, a gap may get 0.02 or 0.995, but not 0.37.
                is_tail = np.isclose(min(abs(value), 1 - abs(value)) / unit, 1)
                if only_tails and not is_tail:
                    continue
                with np.errstate(divide="ignore"):
                    at = (link.forward(value * link.per) - low) / (high - low)
                if 0 <= at <= 1 and all(abs(at - other) > room for other in places.values()):
                    places[float(value)] = at
    return sorted(places)
