"""Checks of single arguments."""

from __future__ import annotations

import functools
import inspect
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from pymc_brpl._common.limits import (
    MAX_REPLICATES,
    MAX_SIMULATED_EFFECTS,
)
from pymc_brpl._common.types import (
    ALTERNATIVES,
    PENALTIES,
    P,
    R,
)
from pymc_brpl._common.wording import suggestion

# Arguments that exist elsewhere in the package, for which the nearest spelling would mislead.
_ZERO_CELLS = (
    "It belongs to the functions of effect_sizes that correct zero cells. A fit of the counts "
    "themselves needs no correction."
)
_MISPLACED = {"correction": _ZERO_CELLS, "double_zero": _ZERO_CELLS}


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


def enough_studies(studies: int, coefficients: int = 0, variances: bool = False) -> None:
    """Require a study for each coefficient, and one more if there are variances to estimate."""
    if studies == 0:
        raise ValueError("There are no studies: the table is empty. Check any filter on its rows.")
    if studies == 1 and coefficients <= 1 and variances:
        raise ValueError(
            "There is only one study, and estimating tau2 needs at least 2 studies. For an "
            "estimate and an interval from that study alone, call fit with tau2=0."
        )
    if studies < (needed := coefficients + variances):
        are = "is only one study" if studies == 1 else f"are {studies} studies"
        purpose = "estimating tau2" if variances else "the model"
        raise ValueError(
            f"There {are} for {coefficients} coefficients, and {purpose} needs at least {needed} "
            "studies. Use fewer moderators."
        )
