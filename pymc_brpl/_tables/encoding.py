"""Encode the studies' moderators as a design matrix, and new data in the same way."""

from __future__ import annotations

import ast
import math
import numbers
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common.limits import require_size
from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, suggestion
from pymc_brpl._tables.columns import (
    as_array,
    blank,
    incomplete_rows,
    read_column,
    read_table,
    study_labels,
    to_numbers,
)
from pymc_brpl._tables.formula import Side, parse_formula
from pymc_brpl._tables.moderators import (
    clean_moderator,
    moderator_gaps,
    moderator_name,
    moderator_title,
)

INTERCEPT = "Intercept"
_ENCODING_TOLERANCE = 1e-9  # relative; two encodings of a row that differ by less agree
_CATEGORY = re.compile(r"\bC\(\s*(`[^`]*`|\w+)\s*(?:,[^:]*)?\)")


def _as_name(match: re.Match[str]) -> str:
    return match[1] if match[1].isidentifier() else repr(match[1])


def _standard_code(code: str) -> str:
    """Write Python in a formula as formulaic prints it, or else without its spaces."""
    try:
        return ast.unparse(ast.parse(re.sub(r"`([^`]*)`", _as_name, code).strip()))
    except (SyntaxError, ValueError):
        return re.sub(r"\s", "", code)


def _standard_name(name: str) -> str:
    """Write the calls and the braces in a name in one way, and leave its levels as they are."""
    parts = []
    depth = 0
    start = 0
    for i, character in enumerate(name):
        if character in "({" and not depth:
            parts.append(name[start:i])
            start = i
        depth += (character in "({") - (character in ")}")
        if character in ")}" and not depth:
            code = name[start : i + 1]
            parts.append(
                _standard_code(f"f{code}")[1:] if character == ")" else _standard_code(code[1:-1])
            )
            start = i + 1
    return "".join(parts) + name[start:]


def as_listed(name: Any, names: Collection[str]) -> Any:
    """Give the one of `names` that was typed as `name`, such as I(x ** 2) for I(x**2).

    A name that stands for none, or for several, is given back as it is.
    """
    if not isinstance(name, str) or name in names:
        return name
    found = [each for each in names if _standard_name(each) == _standard_name(name)]
    return found[0] if len(found) == 1 else name


def reproduces(again: Array, design: Array, rows: Any = slice(None)) -> bool:
    """Say whether a second encoding of a design's rows gives the same numbers."""
    room = _ENCODING_TOLERANCE * np.abs(design).max(axis=0)
    return bool(np.all(np.abs(again - design[rows]) <= room))


def _factors(term: str) -> list[str]:
    return sorted(re.sub(r"[\s`]", "", _standard_name(term)).replace('"', "'").split(":"))


@dataclass(frozen=True)
class _Plain:
    """A design that needs no formulaic: an optional intercept, and columns at some positions."""

    names: tuple[str, ...]
    intercept: bool
    positions: list[int]

    def stack(self, frame: pd.DataFrame) -> Array:
        """Give the design matrix of some moderators."""
        design = np.ones((len(frame), len(self.names)))
        design[:, int(self.intercept) :] = frame.to_numpy(float)[:, self.positions]
        return design


@dataclass(frozen=True, eq=False)
class Encoding:
    """The recipe that turns moderators into a design matrix.

    It holds the formula's text and the studies' moderators, not formulaic's objects, so that a
    pickle does not depend on their layout.
    """

    moderators: pd.DataFrame
    formula: str | None = None  # without one, each column is a term
    intercept: bool = True

    def _side(self) -> Side:
        if self.formula is None:
            return Side.of_columns(list(self.moderators.columns), self.intercept)
        return parse_formula(self.formula, tuple(self.moderators.columns))[1]

    def categories(self) -> set[str]:
        """Name the moderators that are categories, by their type or through C()."""
        typed = self.moderators.select_dtypes("category").columns
        return self._side().variables(self.moderators.columns)[1].union(typed)

    def is_bare(self, name: str) -> bool:
        """Say whether a moderator appears only by its name, and inside no call."""
        side = self._side()
        reading = (f for f in side.factors() if name in side.reads(f, self.moderators.columns)[0])
        return all(factor.eval_method.value == "lookup" for factor in reading)

    def _plain(self) -> _Plain | None:
        """Give the quick recipe, if every term is a column of numbers as it stands."""
        columns = self.moderators.columns.tolist()
        if any(column.dtype.kind != "f" for _, column in self.moderators.items()):
            return None
        found = (self.intercept, columns) if self.formula is None else self._side().bare_columns()
        if found is None:
            return None
        intercept, used = found
        names = (INTERCEPT, *used) if intercept else tuple(used)
        return _Plain(names, intercept, [columns.index(name) for name in used])

    def design(self) -> tuple[Array, tuple[str, ...]]:
        """Give the studies' design matrix and the names of its columns."""
        if plain := self._plain():
            require_size(coefficients=len(plain.names))
            return plain.stack(self.moderators), plain.names
        side = self._side()
        self._require_usable_categories(side)
        matrix, spec = side.evaluate(self.moderators)
        require_size(coefficients=matrix.shape[1])
        return matrix, tuple(side.as_typed(str(name)) for name in spec.column_names)

    def terms(self) -> dict[str, list[int]]:
        """Give each term's columns in the design."""
        if plain := self._plain():
            return {name: [j] for j, name in enumerate(plain.names)}
        side = self._side()
        found = {}
        for term, columns in side.evaluate(self.moderators)[1].term_indices.items():
            name = ":".join(side.as_typed(factor.expr) for factor in term.factors)
            found[name if term.degree else INTERCEPT] = list(columns)
        return found

    def find_term(self, name: str) -> list[int]:
        """Give the columns of the one term that a name can stand for, or none.

        Spacing and the order of an interaction do not matter, and x will do for C(x).
        """
        terms = self.terms()
        if name in terms:
            return terms[name]
        for category in r"\g<0>", r"\1":  # as written, and then without its C()
            found = [
                columns
                for term, columns in terms.items()
                if _factors(_CATEGORY.sub(category, term)) == _factors(name)
            ]
            if len(found) == 1:
                return found[0]
        return []

    def _require_usable_categories(self, side: Side) -> None:
        """Refuse a lone category, which would vanish, and a matrix too wide to build."""
        levels = {}
        for factor in side.factors():
            read, declared = side.reads(factor, self.moderators.columns)
            if len(read) != 1:
                continue
            values = self.moderators[read[0]]
            typed = isinstance(values.dtype, pd.CategoricalDtype)
            if declared or (typed and factor.eval_method.value == "lookup"):
                levels[factor] = values.nunique()
            if levels.get(factor) == 1:
                raise ValueError(
                    f'{moderator_title(read[0])} is "{values.iloc[0]}" for every study, so it '
                    "has no effect to estimate. Remove it."
                )
        widths = (math.prod(levels.get(f, 2) - 1 for f in term.factors) for term in side.terms)
        require_size(coefficients=sum(widths))

    def encode(self, data: Any) -> tuple[Array, pd.Index]:
        """Give the design matrix of new rows, and their index."""
        table = self._new_table(data)
        labels = study_labels(table.index)
        cleaned = {name: self._new_column(name, table, labels) for name in self.moderators}
        incomplete_rows(moderator_gaps(cleaned), labels, None)
        new = pd.DataFrame(cleaned, index=pd.RangeIndex(len(table)))
        plain = self._plain()
        matrix = plain.stack(new) if plain else self._through_formula(new)
        gaps = {"A term of the formula": ~np.isfinite(matrix.sum(axis=1))}
        incomplete_rows(gaps, labels, None)
        return matrix, table.index

    def _through_formula(self, new: pd.DataFrame) -> Array:
        side = self._side()
        design, spec = side.evaluate(self.moderators)
        # A study must come out the same by itself. Otherwise the formula has something like
        # x - x.mean(), which would be worked out afresh on the new rows.
        extremes = np.unique([design.argmin(axis=0), design.argmax(axis=0)])
        for row in extremes if self.formula else ():
            (alone,), _ = side.evaluate(self.moderators.iloc[[row]].reset_index(drop=True), spec)
            if not reproduces(alone, design, row):
                raise ValueError(
                    "The formula computes with all rows at once, as in x - x.mean(), so it cannot "
                    "be applied to new data. Use center(x) or scale(x), which remember their "
                    "constants, or write the number itself."
                )
        return side.evaluate(new, spec)[0]

    def _new_table(self, data: Any) -> pd.DataFrame:
        names = self.moderators.columns
        if isinstance(data, pd.Series):
            one_row = len(names) != 1 or names[0] in data.index
            data = data.to_dict() if one_row else data.to_frame(names[0])
        if isinstance(data, Mapping):
            rows = max((np.size(values) for values in data.values()), default=0)
            data = {key: [v] * rows if np.isscalar(v) else v for key, v in data.items()}
        elif not isinstance(data, pd.DataFrame) and self.formula is None:
            cells = np.atleast_1d(as_array("data", data))
            if cells.ndim == 1:
                cells = cells[:, None] if len(names) == 1 else cells[None, :]
            if cells.shape[1:] != (len(names),):
                raise ValueError(
                    f"data must have one column for each of the {len(names)} moderators "
                    f"({quoted(names)}), but has shape {cells.shape}."
                )
            data = pd.DataFrame(cells, columns=names)
        elif isinstance(data, list | tuple | np.ndarray | numbers.Real) and len(names):
            raise TypeError(
                f'A fit from a formula needs named moderators, as in {{"{names[0]}": [...]}}, '
                "or a DataFrame."
            )
        table = read_table(data)
        if len(table) == 0:
            raise ValueError("data is empty. Give a row of moderators for each prediction.")
        return table.rename(columns=moderator_name if self.formula is None else str)

    def _new_column(self, name: str, table: pd.DataFrame, labels: pd.Index) -> Any:
        old = self.moderators[name]
        if name not in table.columns:
            if old.dtype.kind == "f" and (old == 1).all():  # an intercept under another name
                return np.ones(len(table))
            raise ValueError(
                f'data has no column "{name}", which the model needs. It has '
                f"{quoted(table.columns)}."
            )
        source = read_column(moderator_title(name), name, table)
        if not isinstance(old.dtype, pd.CategoricalDtype):
            if pd.api.types.infer_dtype(source.values) == "boolean":
                return clean_moderator(source, labels)
            return to_numbers(source, labels)
        cells = source.values.astype(object).mask(blank(source.values))
        unseen = (cells.notna() & ~cells.isin(list(old.cat.categories))).to_numpy()
        if unseen.any():
            first = cells[unseen].iloc[0]
            raise ValueError(
                f'{source.title} has the category "{first}", which no fitted study has. '
                f"{suggestion(first, old.cat.categories)}"
            )
        return pd.Categorical(cells, dtype=old.dtype)
