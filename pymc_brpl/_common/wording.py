"""Warnings, and the wording that messages share."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any

from pymc_brpl import _progress


def warn(*messages: str) -> None:
    """Give each message as a UserWarning that points at the first caller outside the package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        depth = depth + 1
    for message in messages:
        _progress.clear()
        warnings.warn(message, UserWarning, stacklevel=depth)


def quoted(names: Iterable[Any], most: int = 12) -> str:
    """List names in quotes, cutting a long list short."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f'"{name}"' for name in names[:most]) + rest


def nouns(labels: Collection[Any]) -> tuple[str, str]:
    """Say what labels stand for, in the singular and the plural."""
    name = getattr(labels, "name", "")
    return (name, f"{name}s") if name in ("row", "arm") else ("study", "studies")


def some_studies(labels: Collection[Any], most: int = 3) -> str:
    """Name the first few studies and count the others. An Index may name rows or arms."""
    one, several = nouns(labels)
    names = [
        f'"{label}"' if isinstance(label, str) else f"{one} {label}"
        for label, _ in zip(labels, range(most), strict=False)
    ]
    others = len(labels) - len(names)
    rest = f" and {others} more {one if others == 1 else several}" if others else ""
    return ", ".join(names) + rest


def in_pieces(subject: str) -> str:
    """Say that a confidence set is not an interval."""
    return (
        f"The confidence set of {subject} is in separate pieces. For a set in pieces, the interval "
        "is the hull, so the test rejects some values inside it."
    )


def suggestion(word: Any, options: Iterable[Any]) -> str:
    """Give the nearest match to a misspelt word, and the choices."""
    options = list(options)
    folded = {str(option).strip().casefold(): option for option in options}
    key = str(word).strip().casefold()
    close = difflib.get_close_matches(key, folded, n=1) or [k for k in folded if key and key in k]
    guess = f'Did you mean "{folded[close[0]]}"? ' if close else ""
    return f"{guess}The choices are {quoted(options)}."
