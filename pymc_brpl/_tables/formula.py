"""Parse and evaluate formulas with formulaic, refusing those that it would silently misread."""

from __future__ import annotations

import ast
import builtins
import functools
import re
import threading
import warnings
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from pymc_brpl import _internals
from pymc_brpl._common.types import Array

_WARNING_FILTERS_LOCK = threading.Lock()
QUOTED = re.compile(r"""`([^`]*)`|"[^"]*"|'[^']*'""")
_CARET = re.compile(r"\^\s*[-+(]*\s*[\d.]|\d\s*\^")
_STACK = "_side_by_side_"  # the formula cannot use np for this, as a column may have that name
_ALIAS = re.compile(r"_column_\d+_")
_FROM_R = {
    "factor": "C(x)",
    "ordered": "C(x)",
    "relevel": 'C(x, contr.treatment("reference"))',
    "ln": "np.log(x)",
    "ifelse": "np.where(condition, a, b)",
    "ns": "cr(x, df=3)",
}
_SYNTAX = (
    "Put arithmetic inside I(), text categories inside C(), and a name with spaces or symbols in "
    "`backticks`."
)


@dataclass(frozen=True, eq=False)
class Side:
    """One side of a formula.

    Names in backticks are replaced by aliases. formulaic's own replacements can give two columns
    one name, as they do for `% male` and `# male`.
    """

    terms: Any
    aliases: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of_columns(cls, names: list[str], intercept: bool) -> Side:
        """Make a term of each column."""
        factors = [Factor("1", eval_method="literal")] if intercept else []
        factors += [Factor(name, eval_method="lookup") for name in names]
        return cls(SimpleFormula([Term([factor]) for factor in factors]))

    def stacking(self, expressions: list[str]) -> Side:
        """Give a side that has a column for each expression, with the names of this one."""
        factor = Factor(f"{_STACK}({', '.join(expressions)})", eval_method="python")
        return Side(SimpleFormula([Term([factor])]), self.aliases)

    def factors(self) -> list[Any]:
        """List the factors that read data."""
        factors = (factor for term in self.terms for factor in term.factors)
        return [factor for factor in factors if factor.eval_method.value != "literal"]

    def bare_columns(self) -> tuple[bool, list[str]] | None:
        """Say whether there is an intercept, and name the other terms if all are bare names."""
        terms = [term.factors for term in self.terms]
        intercept = bool(terms) and [factor.expr for factor in terms[0]] == ["1"]
        others = terms[1:] if intercept else terms
        if any(len(term) != 1 or term[0].eval_method.value != "lookup" for term in others):
            return None
        return intercept, [self.aliases.get(factor.expr, factor.expr) for (factor,) in others]

    def as_typed(self, text: str) -> str:
        """Put the user's names back, with their backticks only inside Python."""

        def name(match: re.Match[str]) -> str:
            before = text[: match.start()]
            column = self.aliases.get(match[0], match[0])
            bare = before[-1:] in ("", ":") and text[match.end() :][:1] in ("", ":", "[")
            return column if bare else f"`{column}`"

        return _ALIAS.sub(name, text)

    def reads(self, factor: Any, columns: Container[str]) -> tuple[list[str], set[str]]:
        """Find the columns that a factor reads, and those that it declares as categories.

        formulaic's own list leaves out a column that shares its name with a transform ("center").
        """
        if factor.eval_method.value == "lookup":
            return [self.aliases.get(factor.expr, factor.expr)], set()
        nodes = list(ast.walk(ast.parse(factor.expr)))
        calls = [node for node in nodes if isinstance(node, ast.Call)]

        def name(node: ast.AST) -> str:
            if isinstance(node, ast.Name) and not any(call.func is node for call in calls):
                return self.aliases.get(node.id, node.id)
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
                return str(getattr(node.args[0], "value", ""))
            return ""

        read = [
            found
            for found in filter(None, map(name, nodes))
            if found in columns or not (found in TRANSFORMS or hasattr(builtins, found))
        ]
        inside_c = [call.args[0] for call in calls if ast.unparse(call.func) == "C" and call.args]
        return read, set(filter(None, map(name, inside_c)))

    def variables(self, columns: Container[str]) -> tuple[list[str], set[str]]:
        """Collect `reads` over the factors."""
        found = [self.reads(factor, columns) for factor in self.factors()]
        read = dict.fromkeys(name for names, _ in found for name in names)
        return list(read), {name for _, declared in found for name in declared}

    def evaluate(self, frame: pd.DataFrame, spec: Any = None) -> tuple[Array, Any]:
        """Give the matrix, NaN where a term has no value, and its encoding for use as `spec`."""
        copies = {alias: frame[name] for alias, name in self.aliases.items() if name in frame}
        frame = frame.assign(**copies) if copies else frame
        options = {"context": {_STACK: _side_by_side}, "output": "numpy"}
        advice = _SYNTAX if spec is None else "Keep new values within those of the fitted studies."
        with _explained("evaluate the formula", self, advice):
            source = self.terms if spec is None else spec
            matrix = source.get_model_matrix(frame, na_action="ignore", **options)
            spec = matrix.model_spec
            values = np.array(matrix, dtype=float).reshape(len(frame), len(spec.column_names))
            # A category that the formula computes as missing is coded as the reference level.
            for factor in self.factors():
                kind = _internals.factor_kind(spec, factor.expr)
                if factor.eval_method.value == "python" and kind is Factor.Kind.CATEGORICAL:
                    absent: set[int] = set()
                    alone = SimpleFormula([Term([factor])])
                    alone.get_model_matrix(frame, na_action="drop", drop_rows=absent, **options)
                    columns = [j for j, name in enumerate(spec.column_names) if factor.expr in name]
                    values[np.ix_(sorted(absent), columns)] = np.nan
        return values, spec


def _side_by_side(*columns: Any) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(*columns))


@contextmanager
def _explained(what: str, side: Side, advice: str = _SYNTAX) -> Iterator[None]:
    """Report whatever a formula's Python raises as bad input."""
    try:
        with _WARNING_FILTERS_LOCK, warnings.catch_warnings(), np.errstate(all="ignore"):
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
        cause = side.as_typed(str(error).partition("\n")[0]).rstrip(".")
        unknown = re.search(r"name '(\w+)' is not defined", cause)
        mend = _advice_on_function(unknown[1]) if unknown else advice
        raise ValueError(f"Cannot {what}: {cause}. {mend}") from None


def _advice_on_function(function: str) -> str:
    """Say what to write in place of an R function."""
    if function in _FROM_R:
        return f"Write {_FROM_R[function]} in place of {function}(x)."
    if callable(getattr(np, function, None)):
        return f"Write np.{function}(x) in place of {function}(x)."
    return "A formula sees the table's columns, np and formulaic's transforms, and nothing else."


@functools.lru_cache(maxsize=32)
def parse_formula(formula: str, columns: tuple[str, ...]) -> tuple[Side, Side]:
    """Split a formula into its two sides."""
    names: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1] is None:  # text in quotes
            return match[0]
        return names.setdefault(match[1], f"_column_{len(names)}_")

    text = QUOTED.sub(alias, formula)
    whole = Side(None, {key: name for name, key in names.items()})
    context = {_internals.AVAILABLE_COLUMNS: [names.get(name, name) for name in columns]}
    with _explained(f'read the formula "{formula}"', whole):
        tokens = list(_internals.tokenize(text))
    _require_no_arithmetic(formula, tokens)
    with _explained(f'read the formula "{formula}"', whole):
        parsed = Formula.from_spec(text, context=context)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    has_sides = isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)
    if not (has_sides and tokens[1].token.startswith("~")):
        raise ValueError(
            f'The formula "{formula}" must have one effect on the left of ~ and the moderators on '
            f'the right, as in "log_rr ~ 1" or "log_rr ~ latitude". {_SYNTAX} A random term goes '
            'in brackets of its own, as in "log_rr ~ latitude + (1 | region)".'
        )
    return Side(left, whole.aliases), Side(right, whole.aliases)


def _require_no_arithmetic(formula: str, tokens: list[Any]) -> None:
    """Refuse x**2, x - 1970 and a - b, which in a formula all mean just their first name."""
    words = [token.token for token in tokens]
    is_term = [token.kind.value in ("name", "python") for token in tokens]
    for i in range(len(tokens)):
        if i == 0:
            ignored = False
        elif words[i] in ("^", "**"):
            start = i - 1
            while start and words[start:i].count(")") > words[start:i].count("("):
                start -= 1
            ignored = len({words[j] for j in range(start, i) if is_term[j]}) < 2
        elif tokens[i].kind.value == "value":
            ignored = words[i] not in ("0", "1", ".") and words[i - 1] not in ("^", "**")
        else:
            is_removed = is_term[i] and words[i - 1][-1] == "-"
            ignored = is_removed and not {words[i], "."} & set(words[:i])
        if ignored:
            raise ValueError(
                f'In the formula "{formula}", the operators add, cross and remove terms; they do '
                'no arithmetic. Put that inside I(), as in "I(year**2)" or "I(year - 1970)".'
            )
        if tokens[i].kind.value == "python" and _CARET.search(QUOTED.sub("", words[i])):
            raise ValueError(
                f'In the formula "{formula}", ^ is no power inside a call, which is Python. Write '
                '** for it, as in "I(dose**2)".'
            )


def require_backticks(formula: str, absent: list[str], columns: Iterable[str]) -> None:
    """Refuse a column's name that the formula has taken apart, as it does arm.type inside C()."""
    bare = QUOTED.sub("", formula)
    for column in columns:
        words = re.findall(r"\w+", column)
        if (
            column in bare
            and column.strip() not in absent
            and any(name in words for name in absent)
        ):
            raise ValueError(
                f'The formula "{formula}" reads "{column}" as an expression. Put that name in '
                f"backticks: `{column}`."
            )
