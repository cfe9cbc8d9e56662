"""Limits, checks of single arguments, and the wording that errors and warnings share."""

from __future__ import annotations

import difflib
import functools
import inspect
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from pymc_brpl import _progress

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Penalty = Literal["median", "mean", "none"]
Alternative = Literal["two-sided", "less", "greater"]
Missing = Literal["raise", "drop"]
Seed = int | np.random.Generator | np.random.SeedSequence | None

PENALTIES: tuple[Penalty, ...] = ("none", "mean", "median")
ALTERNATIVES = {"two-sided": 0, "less": -1, "greater": 1}  # each with its side

MAX_STUDIES = 1_000_000
MAX_COEFFICIENTS = 200
MAX_VARIANCE_PARAMETERS = 21
MAX_BLOCK = 2_000  # rows, or effects, that must be inverted together
MAX_DENSE = 1e8  # numbers in one array that an evaluation makes
MAX_OUTCOMES = 1_000_000_000  # in memory; Dask-backed input has no limit
MAX_COUNT = 10**9  # events, or participants in an arm; SciPy draws tables in 32-bit integers
MAX_COUNT_STUDIES = 10_000
MAX_COUNT_COEFFICIENTS = 50
MAX_COUNT_TAU2 = 1e12  # the quadrature is tested up to here
MAX_REPLICATES = 100_000_000
MAX_SIMULATED_EFFECTS = 10_000_000_000
# Past these, squares overflow or rounding error outweighs the least precise study.
MAX_MAGNITUDE = 1e50
MAX_VARIANCE_RATIO = 1e20
MAX_STANDARDISED = 1e40

# Arguments that exist elsewhere in the package, for which the nearest spelling would mislead.
_ZERO_CELLS = (
    "It belongs to the functions of effect_sizes that correct zero cells. A fit of the counts "
    "themselves needs no correction."
)
_MISPLACED = {"correction": _ZERO_CELLS, "double_zero": _ZERO_CELLS}

P = ParamSpec("P")
R = TypeVar("R")


def warn(*messages: str) -> None:
    """Give each message as a UserWarning that points at the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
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


def keywords(function: Callable[P, R], advice: Mapping[str, str] = _MISPLACED) -> Callable[P, R]:
    """Make a function answer an unknown keyword with its `advice`, or else the nearest one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in known:
                mend = advice.get(name) or suggestion(name, known)
                raise TypeError(f'{function.__name__}() has no argument "{name}". {mend}')
        return function(*args, **kwargs)

    return checked


def choice(name: str, value: Any, options: Collection[str]) -> None:
    """Require one of a few words."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} cannot be {value!r}. {suggestion(value, options)}")


def side(alternative: Any) -> int:
    """Require an alternative hypothesis, and give its side."""
    choice("alternative", alternative, ALTERNATIVES)
    return ALTERNATIVES[alternative]


def penalty(value: Any) -> None:
    """Require a penalty, and translate metafor's names."""
    ours = {"reml": "mean", "ml": "none"}.get(str(value).casefold())
    if isinstance(value, str) and ours:
        raise ValueError(
            f'penalty cannot be {value!r}. For {value.upper()}, write penalty="{ours}".'
        )
    choice("penalty", value, PENALTIES)


def flag(name: str, value: Any) -> None:
    """Require True or False: the text "False" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def number(name: str, value: Any, *, infinite: bool = False) -> float:
    """Require one real number, finite unless stated."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    result = float(value)
    if np.isnan(result) or (np.isinf(result) and not infinite):
        raise ValueError(f"{name} must be finite, but is {result}.")
    return result


def tau2(value: Any) -> float:
    """Require a between-study variance."""
    result = number("tau2", value)
    if result < 0:
        raise ValueError(f"tau2 is a variance and cannot be negative, but is {result:g}.")
    return result


def level(value: Any) -> float:
    """Require a confidence level as a proportion."""
    result = number("level", value)
    if not 0 < result < 1:
        mend = f" For {result:g}%, write level={result / 100:g}." if 1 < result < 100 else ""
        raise ValueError(f"level must lie strictly between 0 and 1, but is {result:g}.{mend}")
    return result


def replicates(n: Any, studies: int) -> int:
    """Require a simulation size within the limits."""
    count = number("n", n)
    if count != int(count) or count < 2:
        raise ValueError(f"n must be a whole number of replicates, 2 or more, but is {n}.")
    if count > MAX_REPLICATES or count * studies > MAX_SIMULATED_EFFECTS:
        raise ValueError(
            f"n={int(count):,} replicates of {studies:,} studies is past the limit of "
            f"{MAX_REPLICATES:,} replicates and {MAX_SIMULATED_EFFECTS:,} simulated effects. "
            "Use a smaller n."
        )
    return int(count)


def seed(value: Any) -> np.random.SeedSequence:
    """Turn `random_seed` into a seed sequence."""
    if isinstance(value, np.random.SeedSequence):
        return value
    if isinstance(value, np.random.Generator):
        return np.random.SeedSequence(value.integers(2**63, size=2).tolist())
    if value is not None and (not isinstance(value, int | np.integer) or value < 0):
        raise ValueError(
            f"random_seed must be a whole number from 0 up, a NumPy Generator or None, "
            f"not {value!r}."
        )
    return np.random.SeedSequence(None if value is None else int(value))


def size(studies: int = 0, coefficients: int = 0, parameters: int = 0) -> None:
    """Refuse an analysis past the limits, before its arrays are made."""
    if studies > MAX_STUDIES:
        raise ValueError(
            f"There are {studies:,} studies, past the limit of {MAX_STUDIES:,}. "
            "For many separate analyses, see fit_many."
        )
    if coefficients > MAX_COEFFICIENTS:
        raise ValueError(
            f"The model has {coefficients:,} coefficients, past the limit of {MAX_COEFFICIENTS}. "
            "Use fewer moderators, and check that none is an identifier read as a category."
        )
    if parameters > MAX_VARIANCE_PARAMETERS:
        raise ValueError(
            f"The model has {parameters:,} variances and correlations, past the limit of "
            f"{MAX_VARIANCE_PARAMETERS}. Use fewer random terms, or uncorrelated effects."
        )


def block_too_large(title: str, rows: int) -> str:
    """Say that too many rows are correlated with each other."""
    return (
        f"{title} links {rows:,} rows in one dense block, past the limit of {MAX_BLOCK:,}. Write "
        "what they share as a random term, or set negligible covariances to 0."
    )


def enough_studies(studies: int, coefficients: int = 0, variances: bool = False) -> None:
    """Require a study for each coefficient, and one more if there are variances to estimate."""
    if studies == 0:
        raise ValueError("There are no studies: the table is empty. Check any filter on its rows.")
    if studies == 1 and coefficients <= 1 and variances:
        raise ValueError(
            "There is only one study, and estimating tau2 needs at least 2 studies. For that "
            "study's own estimate and interval, call fit with tau2=0."
        )
    if studies < (needed := coefficients + variances):
        are = "is only one study" if studies == 1 else f"are {studies} studies"
        purpose = "estimating tau2" if variances else "the model"
        raise ValueError(
            f"There {are} for {coefficients} coefficients, and {purpose} needs at least {needed} "
            "studies. Use fewer moderators."
        )
