"""Read a formula with formulaic, and encode moderators as a design matrix."""

from __future__ import annotations

import ast
import builtins
import functools
import itertools
import math
import re
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from pymc_brpl import _checks, _columns, _moderators
from pymc_brpl._checks import Array

INTERCEPT = "Intercept"
_WARNING_FILTERS = threading.Lock()


@contextmanager
def _explained(what: str) -> Iterator[None]:
    """Report whatever a formula's Python raises as bad input."""
    try:
        with _WARNING_FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
            # formulaic only warns of an unknown category, and codes it as the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataMismatchWarning as warning:
        unseen = re.sub(r"^[^{]*\{|\}[^}]*$|np\.\w+\(|\)", "", str(warning))
        raise ValueError(
            f"Cannot {what}: a term has the unseen category {unseen}. Use only the levels that "
            "the fitted studies have, or that C() lists."
        ) from None
    except Exception as error:
        raise ValueError(f"Cannot {what}: {error}") from None


@functools.lru_cache(maxsize=32)
def parse(formula: str, columns: tuple[str, ...]) -> tuple[Any, Any]:
    """Split a formula into its two sides."""
    context = {"__formulaic_variables_available__": list(columns)}
    hint = "(a name with spaces or symbols goes in `backticks`)"
    with _explained(f'read the formula "{formula}" {hint}'):
        parsed = Formula.from_spec(formula, context=context)
        tokens = list(tokenize(formula))
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (
        isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula) and len(left) == 1
    ):
        raise ValueError(
            f'The formula "{formula}" must have one effect on the left of ~ and the moderators '
            'on the right, as in "log_rr ~ 1" or "log_rr ~ latitude". Put a name with spaces or '
            "symbols in `backticks`. Terms with | (nested random effects) are outside the method."
        )
    for base, operator in itertools.pairwise(tokens):
        if operator.token in ("^", "**") and base.token != ")":
            raise ValueError(
                f'In a formula, "{base.token}{operator.token}2" crosses {base.token} with itself '
                f'and adds nothing. For a power, write "I({base.token}**2)".'
            )
    return left, right


def _factors(side: Any) -> list[Any]:
    return [
        factor for term in side for factor in term.factors if factor.eval_method.value != "literal"
    ]


def _names(factor: Any, columns: Iterable[Any]) -> tuple[list[str], set[str]]:
    """Find the columns that a factor reads, and those that it declares as categories.

    formulaic's own list leaves out a column that shares its name with a transform ("center").
    """
    if factor.eval_method.value == "lookup":
        return [factor.expr], set()
    aliases: dict[str, str] = {}
    nodes = list(ast.walk(ast.parse(sanitize_variable_names(factor.expr, {}, aliases))))
    calls = [node for node in nodes if isinstance(node, ast.Call)]

    def name(node: ast.AST) -> str | None:
        if isinstance(node, ast.Name) and not any(call.func is node for call in calls):
            return aliases.get(node.id, node.id)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
            return str(getattr(node.args[0], "value", ""))
        return None

    read = [
        found
        for found in map(name, nodes)
        if found and (found in columns or not (found in TRANSFORMS or hasattr(builtins, found)))
    ]
    inside_c = [call.args[0] for call in calls if ast.unparse(call.func) == "C" and call.args]
    return read, {found for found in map(name, inside_c) if found}


def variables(side: Any, columns: Iterable[Any]) -> tuple[list[str], set[str]]:
    """List the columns that one side of a formula reads, and those inside C()."""
    found = [_names(factor, columns) for factor in _factors(side)]
    read = dict.fromkeys(name for names, _ in found for name in names)
    return list(read), {name for _, declared in found for name in declared}


def evaluate(side: Any, frame: pd.DataFrame) -> Any:
    """Evaluate one side of a formula, or a stored encoding of it, keeping every row."""
    with _explained("evaluate the formula"):
        return side.get_model_matrix(frame, context={}, na_action="ignore", output="numpy")


def effect(left: Any, frame: pd.DataFrame) -> Array:
    """Evaluate the left side of a formula."""
    values = np.array(evaluate(left, frame), dtype=float)
    if values.shape[1] != 1:
        raise ValueError(f'The left of the formula, "{left}", must give one column of numbers.')
    return values[:, 0]


@dataclass(frozen=True, eq=False)
class Encoding:
    """The way from moderators to a design matrix, which new data must follow too.

    It holds the formula's text and the studies' moderators, not formulaic's objects, so that a
    pickle does not depend on their layout.
    """

    moderators: pd.DataFrame
    formula: str | None = None  # without one, each column is a term
    intercept: bool = True

    def _terms(self) -> Any:
        if self.formula is not None:
            return parse(self.formula, tuple(self.moderators.columns))[1]
        factors = [Factor("1", eval_method="literal")] if self.intercept else []
        factors += [Factor(name, eval_method="lookup") for name in self.moderators.columns]
        return SimpleFormula([Term([factor]) for factor in factors])

    def categories(self) -> set[str]:
        """Name the moderators that are categories, by their type or through C()."""
        typed = self.moderators.select_dtypes("category").columns
        return variables(self._terms(), self.moderators.columns)[1].union(typed)

    def _is_plain(self) -> bool:
        return self.formula is None and all(d.kind == "f" for d in self.moderators.dtypes)

    def _stack(self, frame: pd.DataFrame) -> Array:
        return np.column_stack([np.ones((len(frame), int(self.intercept))), frame.to_numpy(float)])

    def design(self) -> tuple[Array, tuple[str, ...]]:
        """Give the studies' design matrix and the names of its columns."""
        if self._is_plain():
            names = (INTERCEPT,) * self.intercept + tuple(self.moderators.columns)
            _checks.size(coefficients=len(names))
            return self._stack(self.moderators), names
        terms = self._terms()
        self._check_categories(terms)
        matrix = evaluate(terms, self.moderators)
        names = tuple(map(str, matrix.model_spec.column_names))
        _checks.size(coefficients=len(names))
        with _explained("evaluate the formula"):
            return np.array(matrix, dtype=float).reshape(len(self.moderators), len(names)), names

    def _check_categories(self, terms: Any) -> None:
        """Refuse a lone category, which would vanish, and a matrix too wide to build."""
        levels = {}
        for factor in _factors(terms):
            read, declared = _names(factor, self.moderators.columns)
            if len(read) != 1:
                continue
            values = self.moderators[read[0]]
            as_is = factor.expr == read[0] and isinstance(values.dtype, pd.CategoricalDtype)
            if as_is or read[0] in declared:
                levels[factor] = values.nunique()
            if levels.get(factor) == 1:
                raise ValueError(
                    f'{_moderators.title(read[0])} is "{values.iloc[0]}" for every study, so it '
                    "has no effect to estimate. Remove it."
                )
        fewest = sum(math.prod(levels.get(f, 2) - 1 for f in term.factors) for term in terms)
        _checks.size(coefficients=fewest)

    def encode(self, data: Any) -> tuple[Array, pd.Index]:
        """Give the design matrix of new rows, and their index."""
        table = self._new_table(data)
        labels = _columns.study_labels(table.index)
        cleaned = {name: self._new_column(name, table, labels) for name in self.moderators}
        _columns.incomplete_rows(_moderators.gaps(cleaned), labels, None)
        new = pd.DataFrame(cleaned, index=pd.RangeIndex(len(table)))
        if self._is_plain():
            return self._stack(new), table.index
        # Encoded below the studies, whose rows must come out as before: x - x.mean() would
        # otherwise be centred on the new data without a sign.
        before = evaluate(self._terms(), self.moderators)
        known = len(self.moderators)
        both = pd.concat([self.moderators, new], ignore_index=True)
        after = np.array(evaluate(before.model_spec, both), dtype=float)
        noise = 1e-9 * np.abs(after[:known]).max(axis=0)
        if not np.all(np.abs(after[:known] - np.asarray(before, dtype=float)) <= noise):
            raise ValueError(
                "The formula computes with all rows at once, as in x - x.mean(), so it cannot be "
                "applied to new data. Use center(x) or scale(x), which remember their constants."
            )
        gaps = {"A term of the formula": ~np.isfinite(after[known:]).all(axis=1)}
        _columns.incomplete_rows(gaps, labels, None)
        return after[known:], table.index

    def _new_table(self, data: Any) -> pd.DataFrame:
        names = self.moderators.columns
        if isinstance(data, pd.Series):
            data = data.to_frame(names[0] if data.name is None and len(names) == 1 else data.name)
        if isinstance(data, dict):
            data = {key: [v] if np.isscalar(v) else v for key, v in data.items()}
        elif not isinstance(data, pd.DataFrame) and self.formula is None:
            rows = np.atleast_1d(_columns.as_array("data", data))
            if rows.ndim == 1:
                rows = rows[:, None] if len(names) == 1 else rows[None, :]
            if rows.shape[1:] != (len(names),):
                raise ValueError(
                    f"data must have one column for each of the {len(names)} moderators "
                    f"({_checks.quoted(names)}), but has shape {rows.shape}."
                )
            data = pd.DataFrame(rows, columns=names)
        table = _columns.table(data)
        if len(table) == 0:
            raise ValueError("data is empty. Give a row of moderators for each prediction.")
        return table.rename(columns=_moderators.name_of if self.formula is None else str)

    def _new_column(self, name: str, table: pd.DataFrame, labels: pd.Index) -> Any:
        source = _columns.column(_moderators.title(name), name, table)
        old = self.moderators[name]
        if not isinstance(old.dtype, pd.CategoricalDtype):
            if pd.api.types.infer_dtype(source.values) == "boolean":
                return _moderators.clean(source, labels)
            return _columns.to_numbers(source, labels)
        cells = source.values.astype(object).mask(_columns.blank(source.values))
        unseen = (cells.notna() & ~cells.isin(list(old.cat.categories))).to_numpy()
        if unseen.any():
            first = cells[unseen].iloc[0]
            raise ValueError(
                f'{source.title} has the category "{first}", which no fitted study has. '
                f"{_checks.suggestion(first, old.cat.categories)}"
            )
        return pd.Categorical(cells, dtype=old.dtype)
