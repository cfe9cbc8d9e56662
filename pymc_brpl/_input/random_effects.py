"""Read a formula's random terms, such as (1 | district) or (0 + outcome | trial)."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common.limits import require_size
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import suggestion, warn
from pymc_brpl._input.matrices import read_correlation
from pymc_brpl._studies import groups
from pymc_brpl._studies.parameters import Correlation, Parameter, Scale
from pymc_brpl._studies.terms import Term, indicator, rows_own
from pymc_brpl._tables.columns import Column, blank
from pymc_brpl._tables.encoding import INTERCEPT, Encoding
from pymc_brpl._tables.formula import QUOTED
from pymc_brpl._tables.slips import warn_of_twins

_NAME = re.compile(r"\s*(?:C\(\s*)?(?:`([^`]*)`|([\w.]+))\s*\)?\s*")
_EXAMPLE = 'as in "yi ~ x + (1 | district)"'


@dataclass(frozen=True)
class Written:
    """One random term as the formula has it, with a/b already written out as a and a:b."""

    effects: str  # the left of the bar
    grouping: tuple[str, ...]
    correlated: bool

    @property
    def name(self) -> str:
        """The grouping, as results name it."""
        return ":".join(self.grouping)

    def __str__(self) -> str:
        return f"({self.effects} {'|' if self.correlated else '||'} {self.name})"


def _pieces(text: str, marks: str) -> list[str]:
    """Split text before each of the characters `marks` that is outside brackets and quotes."""
    depth = 0
    cuts = [0]
    for i, letter in enumerate(QUOTED.sub(lambda found: "_" * len(found[0]), text)):
        depth += (letter in "([{") - (letter in ")]}")
        if depth == 0 and letter in marks:
            cuts.append(i)
    return [text[start:end] for start, end in itertools.pairwise([*cuts, len(text)])]


def split_formula(formula: str) -> tuple[str, list[Written]]:
    """Give a formula without its random terms, and those terms."""
    sides = _pieces(formula, "~") if "|" in formula else []
    if len(sides) != 2:
        return formula, []
    fixed = []
    written = []
    for piece in _pieces(sides[1][1:], "+-"):
        body = piece.strip().removeprefix("+").strip()
        halves = _pieces(body[1:-1], "|") if body[:1] + body[-1:] == "()" else []
        if len(halves) < 2:
            fixed.append(piece)
            continue
        effects, *bars = (half.strip() for half in halves)
        if not effects or bars[:-1] not in ([], ["|"]):
            raise ValueError(f"The random term {body} must be (effects | grouping), {_EXAMPLE}.")
        written += [Written(effects, each, not bars[1:]) for each in _groupings(bars[-1][1:], body)]
    rest = "".join(fixed).strip().removeprefix("+").strip()
    return (f"{sides[0]}~ {rest or 1}", written) if written else (formula, [])


def _groupings(text: str, term: str) -> list[tuple[str, ...]]:
    found = []
    for crossed in _pieces(text, "+"):
        path: tuple[str, ...] = ()
        for nested in _pieces(crossed.lstrip("+"), "/"):
            for part in _pieces(nested.lstrip("/"), ":"):
                name = _NAME.fullmatch(part.lstrip(":"))
                if name is None:
                    raise ValueError(
                        f"The right of the bar in {term} must name columns, as g, a/b or a:b. Put "
                        "a name with spaces or symbols in `backticks`."
                    )
                path += (name[1] or name[2],)
            found.append(path)
    return found


def grouping_title(name: str) -> str:
    """Name a grouping column in a message."""
    return f'grouping "{name}"'


def read_labels(source: Column) -> pd.Categorical:
    """Read group labels, which may be numbers or text. A blank is missing."""
    values = source.values
    if values.dtype.kind not in "iub":
        values = values.mask(blank(values) | values.isin([np.inf, -np.inf]))
    if values.dtype.kind == "f" and np.all(values.dropna() % 1 == 0) and values.abs().max() < 2**53:
        values = values.astype("Int64")  # a column with gaps, or one from a spreadsheet
    if pd.api.types.infer_dtype(values).startswith("mixed"):
        values = values.map(str, na_action="ignore")
    return pd.Categorical(values)


def levels_of(columns: list[pd.Categorical]) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Number the combinations of labels that occur, and name each."""
    codes = groups.compact(columns[0].codes.astype(np.int64))
    for column in columns[1:]:
        codes = np.unique(codes * len(column.categories) + column.codes, return_inverse=True)[1]
    row = np.empty(codes.max() + 1, dtype=int)
    row[codes] = np.arange(len(codes))
    parts = [column.categories.take(column.codes[row]).tolist() for column in columns]
    if len(parts) == 1:
        return codes, tuple(parts[0])
    return codes, tuple(":".join(map(str, each)) for each in zip(*parts, strict=True))


def build_terms(
    written: list[Written],
    designs: list[tuple[Encoding, Array, tuple[str, ...]]],
    labels: Mapping[str, pd.Categorical],
    keep: Mask,
    correlation: Any,
    fixed_tau2: bool,
) -> tuple[tuple[Term, ...], tuple[Parameter, ...]]:
    """Give the terms and their parameters, with the rows' own tau2 last unless it is fixed."""
    known = _known(correlation, written)
    kept = {name: values[keep].remove_unused_categories() for name, values in labels.items()}
    for name, values in kept.items():
        if values.categories.dtype.kind in "OU":
            warn_of_twins(grouping_title(name), values.categories)
    terms: list[Term] = []
    parameters: list[Parameter] = []
    as_tau2: list[str] = []
    for each, (encoding, values, columns) in zip(written, designs, strict=True):
        codes, levels = levels_of([kept[name] for name in each.grouping])
        if len(levels) == 1:
            raise ValueError(
                f'The term {each} has only one level, "{levels[0]}", so its variance cannot be '
                "estimated. Remove the term."
            )
        if not columns:
            raise ValueError(f"The term {each} has no effects. Write (1 | {each.name}).")
        among = None
        if each.name in known:
            among = read_correlation(each.name, known[each.name], levels)
        if columns == (INTERCEPT,) and len(levels) == len(codes) and among is None:
            if fixed_tau2:
                raise ValueError(
                    f"The term {each} has one row in each level, so it is tau2 itself, which "
                    "tau2= fixes. Remove one of the two."
                )
            as_tau2.append(str(each))
            continue
        sets = [range(len(columns))] if each.correlated else [[c] for c in range(len(columns))]
        for chosen in map(list, sets):
            names = tuple(columns[c] for c in chosen)
            require_size(parameters=len(parameters) + len(names) * (len(names) + 1) // 2)
            positions = _add_parameters(parameters, names, each.name, columns == (INTERCEPT,))
            membership = indicator(codes, len(levels))
            parts = values[:, chosen], positions, membership, among, levels, names, encoding
            terms.append(Term(each.name, *parts))
    if len(as_tau2) > 1:
        warn(
            f"The terms {' and '.join(as_tau2)} each have one row in every level, so they are all "
            "tau2, and no variance is shared. In a/b, the larger grouping comes first."
        )
    if not fixed_tau2:
        terms.append(replace(rows_own(len(parameters)), written="".join(as_tau2[:1])))
        parameters.append(Scale())
    return tuple(terms), tuple(parameters)


def _known(correlation: Any, written: list[Written]) -> Mapping[str, Any]:
    if correlation is None:
        return {}
    if not isinstance(correlation, Mapping):
        raise TypeError(
            'correlation must map a grouping column to its matrix, as in {"lineage": matrix}, not '
            f"{type(correlation).__name__}."
        )
    names = dict.fromkeys(each.name for each in written)
    for name in correlation:
        if name not in names:
            mend = suggestion(name, names) if names else f"Add (1 | {name}) to the formula."
            raise ValueError(f'correlation names "{name}", which groups no random term. {mend}')
    return correlation


def _add_parameters(
    parameters: list[Parameter], columns: tuple[str, ...], grouping: str, plain: bool
) -> np.ndarray:
    """Append a term's variances and then its correlations, and give their positions."""
    first = len(parameters)
    positions = np.diag(first + np.arange(len(columns)))
    parameters += [
        Scale(f"tau2[{grouping}]" if plain else f"tau2[{name} | {grouping}]") for name in columns
    ]
    for c, d in itertools.combinations(range(len(columns)), 2):
        positions[c, d] = positions[d, c] = len(parameters)
        name = f"rho[{columns[c]}, {columns[d]} | {grouping}]"
        parameters.append(Correlation(name, (first + c, first + d)))
    return positions
