"""Read a network's formula, which says what a row of the table is."""

from __future__ import annotations

import ast
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import suggestion
from pymc_brpl._input import events
from pymc_brpl._network.arms import MEASURES
from pymc_brpl._studies.counts import KINDS
from pymc_brpl._tables.formula import QUOTED, Side, parse_formula, require_backticks

_NAME = r"\s*(`[^`]+`|[^\W\d][\w.]*)\s*"
_RIGHT_SIDES = [re.compile(form) for form in (_NAME, rf"\s*C\({_NAME}\)\s*", f"{_NAME}-{_NAME}")]
_FORMS = (
    'Write "log_odds_ratio(events, n) ~ treatment" or "mean ~ treatment" if a row is an arm, and '
    '"effect ~ first - second" if a row compares two treatments. Put a name with spaces or '
    "symbols in `backticks`."
)
_ZERO_CELLS = "A network always adds ½ to the cells of every arm of a study that has a zero cell."
NOT_TAKEN = {
    "moderators": "A network takes no moderators: fit one to each subgroup of the studies.",
    "components": "A network takes no components: name each combination as one treatment.",
    "correction": _ZERO_CELLS,
    "double_zero": f"{_ZERO_CELLS} To leave a study out, remove its rows.",
    "labels": "Name the column of the studies' labels with study=.",
}
_APPROXIMATIONS = {"odds_ratio": "log_odds_ratio", "proportion": "log_odds_ratio"}


class Formula(NamedTuple):
    """The columns that a formula reads."""

    name: str  # the left side
    measure: str | None
    numbers: list[str]  # the columns on the left
    titles: list[str]  # of the measure's arguments, or of the one estimate
    treatments: list[str]  # one column if a row is an arm, and two if it is a comparison
    left: Side

    def evaluate(self, numbers: dict[str, Array]) -> Array:
        """Give a row of values for each title."""
        values = self.left.evaluate(pd.DataFrame(numbers))[0]
        if values.shape[1] != len(self.titles):
            raise ValueError(f'The effect "{self.name}" must be one column of numbers. {_FORMS}')
        return np.transpose(values)


def read_formula(formula: Any, columns: tuple[str, ...]) -> Formula:
    """Read both sides, and refuse by name what a network does not take."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, not {type(formula).__name__}. {_FORMS}")
    bare = QUOTED.sub(lambda match: "_" * len(match[0]), formula)
    at = bare.find("~")
    if bare.count("~") != 1 or not bare[:at].strip():
        raise ValueError(f'The formula "{formula}" must have two sides, with one ~. {_FORMS}')
    treatments = _read_right(formula, formula[at + 1 :], columns)
    try:
        left = parse_formula(f"{formula[:at]}~ 1", columns)[0]
    except ValueError:
        raise ValueError(
            f'The left of the formula "{formula}" must be one column, or one call in Python such '
            f"as np.log(ratio) or I(after - before). {_FORMS}"
        ) from None
    numbers = left.variables(columns)[0]
    if not numbers:
        raise ValueError(f'The left of the formula "{formula}" names no column. {_FORMS}')
    if absent := [name for name in numbers if name not in columns]:
        require_backticks(formula, absent, columns)
    name = left.as_typed(left.factors()[0].expr)
    if (call := events.own_call(left, [*MEASURES, *KINDS])) is None:
        return Formula(name, None, numbers, [f'The effect "{name}"'], treatments, left)
    measure = _read_measure(ast.unparse(call.func))
    if len(treatments) > 1:
        raise ValueError(
            f"{measure}(...) takes a row for each arm, with one column of treatments after ~. For "
            "a row that compares two treatments, compute its effect with effect_sizes, and write "
            '"effect ~ first - second".'
        )
    left, titles = events.read_arguments(left, call, MEASURES[measure].arguments)
    return Formula(name, measure, numbers, titles, treatments, left)


def _read_right(formula: str, right: str, columns: tuple[str, ...]) -> list[str]:
    if right.strip() in columns:
        return [right.strip()]
    for form in _RIGHT_SIDES:
        if match := form.fullmatch(right):
            return [name.strip("`") for name in match.groups()]
    if re.search(r"[+*:|/]", QUOTED.sub("", right)):
        raise ValueError(
            f'The right of the formula "{formula}" must name only the treatments, with no random '
            f"terms. {NOT_TAKEN['moderators']} {NOT_TAKEN['components']}"
        )
    raise ValueError(f'The right of the formula "{formula}" must name the treatments. {_FORMS}')


def _read_measure(name: str) -> str:
    if name in KINDS:
        instead = _APPROXIMATIONS.get(name, "log_rate_ratio")
        raise ValueError(
            f"{name}(...) asks for the exact likelihood of counts, and a network does not take "
            f"exact counts. Write {instead}({', '.join(MEASURES[instead].arguments)}), which uses "
            "the normal approximation."
        )
    if name not in MEASURES:
        raise ValueError(f'There is no measure "{name}". {suggestion(name, MEASURES)}')
    return name
