"""The columns that a call asks for, by a formula or directly, and the designs that they give."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._input import events, random_effects
from pymc_brpl._input.random_effects import Written
from pymc_brpl._tables.columns import Column, read_column
from pymc_brpl._tables.encoding import Encoding
from pymc_brpl._tables.formula import Side, parse_formula, require_backticks
from pymc_brpl._tables.moderators import moderator_frame, moderator_title, split_moderators

# In place of the effects, for studies that are yet to be simulated or have many outcomes.
NO_EFFECT: Any = object()
Design = tuple[Encoding, Array, tuple[str, ...]]  # with its matrix, and the names of the columns


@dataclass(frozen=True)
class Request:
    """The columns that a call asks for, by formula or directly."""

    name: str
    effects: dict[str, Column]
    moderators: dict[str, Column]
    declared: set[str] = field(default_factory=set)
    expression: Side | None = None  # the left of a formula, unless it is just a name
    formulas: tuple[tuple[str, list[str]], ...] = ()  # the fixed part and each term, with columns
    written: list[Written] = field(default_factory=list)
    groupings: dict[str, Column] = field(default_factory=dict)
    kind: str | None = None  # of the counts that `expression` gives, if it gives counts
    titles: list[str] = field(default_factory=list)  # of their columns

    def columns(self) -> list[Column]:
        """List the columns of the effects, the moderators and the groupings."""
        return [*self.effects.values(), *self.moderators.values(), *self.groupings.values()]

    def effect(self, numbers: dict[str, Array], keep: Mask) -> Array:
        """Give the kept rows' effects as a column, or their counts, from the columns' numbers."""
        if not self.effects:
            return np.zeros((keep.sum(), 1))
        if self.expression is None:
            return numbers[self.name][keep, None]
        values, _ = self.expression.evaluate(moderator_frame(numbers, keep))
        if values.shape[1] != max(len(self.titles), 1):
            raise ValueError(f'The effect "{self.name}" must be one column of numbers.')
        return values

    def designs(self, frame: pd.DataFrame, intercept: bool) -> list[Design]:
        """Encode the fixed part, and then each random term's effects."""
        encodings = [
            Encoding(frame if read == list(frame) else frame[read], formula)
            for formula, read in self.formulas
        ]
        return [(each, *each.design()) for each in encodings or [Encoding(frame, None, intercept)]]


def read_request(
    effect: Any, table: pd.DataFrame | None, moderators: Any, intercept: bool
) -> Request:
    """Read what `fit` is given for the effects and the moderators."""
    if effect is NO_EFFECT:
        return Request("effect", {}, split_moderators(moderators))
    if not (isinstance(effect, str) and "~" in effect):
        column = read_column("effect", effect, table)
        name = "effect" if column.values.name is None else str(column.values.name)
        return Request(name, {name: column}, split_moderators(moderators, table))
    if table is None:
        raise TypeError(f'The formula "{effect}" needs its table: pass data=.')
    if moderators is not None or not intercept:
        raise TypeError(
            "moderators= and intercept= go with arrays. With a formula, write the moderators "
            'after ~, and "~ 0 + ..." for no intercept.'
        )
    return _from_formula(effect, table)


def _from_formula(effect: str, table: pd.DataFrame) -> Request:
    if not all(isinstance(name, str) for name in table.columns):
        table = table.set_axis([str(name) for name in table.columns], axis="columns")
    fixed, written = random_effects.split_formula(effect)
    formulas = []
    declared = set()
    for formula in [fixed, *(f"effect ~ {term.effects}" for term in written)]:
        read, categories = parse_formula(formula, tuple(table.columns))[1].variables(table.columns)
        formulas.append((formula, read))
        declared |= categories
    left = parse_formula(fixed, tuple(table.columns))[0]
    counts = events.read_left(left) if left.factors() else None
    outcomes, _ = left.variables(table.columns)
    if not outcomes:
        raise ValueError(f'The left of the formula "{effect}" must name the column of effects.')
    read = [name for _, names in formulas for name in names]
    if absent := [name for name in [*outcomes, *read] if name not in table.columns]:
        require_backticks(effect, absent, table.columns)
    name = left.as_typed(left.factors()[0].expr)
    kind, expression, titles = counts or (None, None if outcomes == [name] else left, [])
    groupings = [key for term in written for key in term.grouping]
    return Request(
        name=name,
        effects={
            k: read_column(f'The column "{k}"' if kind else "effect", k, table) for k in outcomes
        },
        moderators={key: read_column(moderator_title(key), key, table) for key in read},
        declared=declared,
        expression=expression,
        formulas=tuple(formulas),
        written=written,
        groupings={k: read_column(random_effects.grouping_title(k), k, table) for k in groupings},
        kind=kind,
        titles=titles,
    )
