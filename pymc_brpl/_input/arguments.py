"""Turn the arguments of `fit`, a formula and a table or plain arrays, into validated studies."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl import _checks
from pymc_brpl._checks import Array, Mask
from pymc_brpl._input import random_effects, slips
from pymc_brpl._input.columns import (
    Column,
    empty_rows,
    incomplete_rows,
    read_column,
    read_table,
    report_dropped,
    shared_index,
    study_labels,
    to_numbers,
)
from pymc_brpl._input.encoding import Encoding
from pymc_brpl._input.formula import Side, parse_formula, require_backticks
from pymc_brpl._input.matrices import Covariance, is_matrix
from pymc_brpl._input.moderators import (
    clean_moderator,
    moderator_frame,
    moderator_gaps,
    moderator_title,
    split_moderators,
)
from pymc_brpl._input.random_effects import Written
from pymc_brpl._input.studies import (
    Studies,
    check_design,
    check_names,
    check_studies,
    to_variance,
    uncertainty,
)

# In place of the effects, for studies that are yet to be simulated or have many outcomes.
NO_EFFECT: Any = object()


def read_studies(
    effect: Any,
    data: Any = None,
    variance: Any = None,
    se: Any = None,
    moderators: Any = None,
    intercept: bool = True,
    labels: Any = None,
    missing: str | None = "raise",
    correlation: Any = None,
    tau2: Any = None,
) -> Studies:
    """Validate the arguments of `fit`. Pass missing=None where dropping rows is not offered."""
    _checks.flag("intercept", intercept)
    if missing is not None:
        _checks.choice("missing", missing, ("raise", "drop"))
    tau2 = None if tau2 is None else _checks.tau2(tau2)
    kind, spread = uncertainty(variance, se)
    if data is not None and not isinstance(effect, str) and not hasattr(data, "keys"):
        raise TypeError(
            "The second argument is data, a pandas DataFrame. Pass variances or standard errors "
            "by keyword, as variance= or se=."
        )
    table = None if data is None else read_table(data)
    if table is not None and len(table) == 0:
        _checks.enough_studies(0, 0)
    request = _request(effect, table, moderators, intercept)
    matrix = Covariance.of(kind, spread) if is_matrix(spread) else None
    spread = _spread(kind, spread, table) if matrix is None else matrix.diagonal()
    given = None if labels is None else read_column("labels", labels, table)

    columns = [*request.effects.values(), spread, *request.moderators.values()]
    columns += [*request.groupings.values(), *([] if given is None else [given])]
    whole = [] if table is None else [Column("the table", pd.Series(0, table.index), True)]
    index = shared_index(whole + columns)
    names = study_labels(index, given)
    if matrix is not None:
        indexed = any(column.indexed for column in whole + columns)
        matrix.require_order(index if indexed else index[:0], names, table)
    others = [] if table is None else (values for _, values in table.items())
    keep = ~empty_rows((c.values for c in columns), len(index))
    if not keep.all():
        keep |= ~empty_rows(others, len(index))

    effects = {name: to_numbers(c, names) for name, c in request.effects.items()}
    spreads = to_numbers(spread, names)
    declared = request.declared
    cleaned = {n: clean_moderator(c, names, n in declared) for n, c in request.moderators.items()}
    grouped = {name: random_effects.read_labels(c) for name, c in request.groupings.items()}
    gaps = {c.title: ~np.isfinite(effects[name]) for name, c in request.effects.items()}
    gaps |= {spread.title: ~np.isfinite(spreads)} | moderator_gaps(cleaned)
    gaps |= {request.groupings[name].title: values.isna() for name, values in grouped.items()}
    present = keep.copy()
    keep &= ~incomplete_rows({k: gap & keep for k, gap in gaps.items()}, names, missing)

    # A transform can make new gaps, as log(0) does. Without those rows it is evaluated again,
    # since center(x) and the categories depend on which rows there are.
    for policy in (missing, None):
        if keep.sum() < 2:
            report_dropped(names[present & ~keep].tolist())
            _checks.enough_studies(int(keep.sum()), 0)
        frame = moderator_frame(cleaned, keep, declared)
        designs = request.designs(frame, intercept)
        values = request.effect(effects, keep)
        gaps = {f'The effect "{request.name}"': ~np.isfinite(values)}
        for _, design, titles in designs:
            gaps |= {f'The term "{c}"': ~np.isfinite(design[:, j]) for j, c in enumerate(titles)}
        undefined = incomplete_rows(gaps, names[keep], policy)
        if not undefined.any():
            break
        keep[keep] = ~undefined

    dropped, names = tuple(names[present & ~keep]), names[keep]
    report_dropped(dropped)
    table = None if table is None else table.copy() if keep.all() else table[keep]
    slips.warn_of_totals(names, _counts(table))
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            slips.warn_of_twins(moderator_title(name), column.cat.categories)
    variances = to_variance(kind, spread.title, spreads[keep], names)
    (encoding, design, coefficients), *designs = designs
    for written, (_, loadings, titles) in zip(request.written, designs, strict=True):
        if titles:
            check_design(loadings, tuple(f"{title} | {written.name}" for title in titles))
    terms, parameters = random_effects.build_terms(
        request.written, designs, grouped, keep, correlation, tau2 is not None
    )
    studies = Studies(
        *(values, variances, design, coefficients, names, request.name, encoding, dropped),
        terms=terms,
        parameters=parameters,
        covariance=None if matrix is None else matrix.kept(keep, names),
        fixed_tau2=tau2,
        table=table,
    )
    check_names(coefficients, (parameter.name for parameter in parameters))
    check_studies(studies)
    return studies


def _spread(kind: str, given: Any, table: pd.DataFrame | None) -> Column:
    column = read_column(kind, given, table)
    # A Series keeps its name when it is squared, so only the column itself can be judged by it.
    name = column.values.name
    if isinstance(name, str) and table is not None and column.values.equals(table.get(name)):
        slips.warn_of_swap(kind, name)
    return column


def _counts(table: pd.DataFrame | None) -> Array | None:
    if table is None or len(table) > slips.MOST_SUMMED:
        return None
    numeric = [j for j, dtype in enumerate(table.dtypes) if dtype.kind in "iuf"]
    return table.take(numeric, axis=1).to_numpy(dtype=float, na_value=np.nan)


@dataclass(frozen=True)
class _Request:
    """The columns that a call asks for, by formula or directly."""

    name: str
    effects: dict[str, Column]
    moderators: dict[str, Column]
    declared: set[str] = field(default_factory=set)
    expression: Side | None = None  # the left of a formula, unless it is just a name
    formulas: tuple[tuple[str, list[str]], ...] = ()  # the fixed part and each term, with columns
    written: list[Written] = field(default_factory=list)
    groupings: dict[str, Column] = field(default_factory=dict)

    def effect(self, numbers: dict[str, Array], keep: Mask) -> Array:
        if not self.effects:
            return np.zeros(keep.sum())
        if self.expression is None:
            return numbers[self.name][keep]
        values, _ = self.expression.evaluate(moderator_frame(numbers, keep))
        if values.shape[1] != 1:
            raise ValueError(f'The effect "{self.name}" must be one column of numbers.')
        return values[:, 0]

    def designs(
        self, frame: pd.DataFrame, intercept: bool
    ) -> list[tuple[Encoding, Array, tuple[str, ...]]]:
        """Encode the fixed part, and then each random term's effects."""
        encodings = [
            Encoding(frame if read == list(frame) else frame[read], formula)
            for formula, read in self.formulas
        ]
        return [(each, *each.design()) for each in encodings or [Encoding(frame, None, intercept)]]


def _request(effect: Any, table: pd.DataFrame | None, moderators: Any, intercept: bool) -> _Request:
    if effect is NO_EFFECT:
        return _Request("effect", {}, split_moderators(moderators))
    if not (isinstance(effect, str) and "~" in effect):
        column = read_column("effect", effect, table)
        name = "effect" if column.values.name is None else str(column.values.name)
        return _Request(name, {name: column}, split_moderators(moderators, table))
    if table is None:
        raise TypeError(f'The formula "{effect}" needs its table: pass data=.')
    if moderators is not None or not intercept:
        raise TypeError(
            "moderators= and intercept= go with arrays. With a formula, write the moderators "
            'after ~, and "~ 0 + ..." for no intercept.'
        )
    if not all(isinstance(name, str) for name in table.columns):
        table = table.set_axis([str(name) for name in table.columns], axis="columns")
    fixed, written = random_effects.split_formula(effect)
    formulas, declared = [], set()
    for formula in [fixed, *(f"effect ~ {term.effects}" for term in written)]:
        read, categories = parse_formula(formula, tuple(table.columns))[1].variables(table.columns)
        formulas.append((formula, read))
        declared |= categories
    left = parse_formula(fixed, tuple(table.columns))[0]
    outcomes, _ = left.variables(table.columns)
    if not outcomes:
        raise ValueError(f'The left of the formula "{effect}" must name the column of effects.')
    read = [name for _, names in formulas for name in names]
    if absent := [name for name in [*outcomes, *read] if name not in table.columns]:
        require_backticks(effect, absent, table.columns)
    name = left.as_typed(left.factors()[0].expr)
    return _Request(
        name,
        {key: read_column("effect", key, table) for key in outcomes},
        {key: read_column(moderator_title(key), key, table) for key in read},
        declared,
        None if outcomes == [name] else left,
        tuple(formulas),
        written,
        {
            key: read_column(random_effects.grouping_title(key), key, table)
            for term in written
            for key in term.grouping
        },
    )
