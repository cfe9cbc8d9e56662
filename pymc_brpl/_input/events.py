"""Read counts of events from the left of a formula, and refuse numbers that are not counts."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymc_brpl._common.limits import (
    MAX_COUNT,
    MAX_COUNT_COEFFICIENTS,
    MAX_COUNT_STUDIES,
    MAX_COUNT_TAU2,
    MAX_MAGNITUDE,
)
from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, some_studies, suggestion
from pymc_brpl._studies.collinearity import unidentified
from pymc_brpl._studies.counts import KINDS, Counts
from pymc_brpl._studies.studies import Studies
from pymc_brpl._tables.columns import require_none
from pymc_brpl._tables.formula import Side

WHOLE_NUMBER_TOLERANCE = 1e-6  # the rounding error that a spreadsheet may leave in a count
_RISK_RATIO = (
    "A risk ratio has no such likelihood: for rare events, rate_ratio with the arms' sizes as "
    "times is close to it, and otherwise use effect_sizes.log_risk_ratio."
)


def usage(kind: str) -> str:
    """Write a kind of counts with the names of its arguments."""
    return f"{kind}({', '.join(KINDS[kind].arguments)})"


def read_left(left: Side) -> tuple[str, Side, list[str]] | None:
    """Give the kind of counts, a side that evaluates its arguments, and their titles; or None."""
    if (call := own_call(left, KINDS)) is None:
        return None
    if (kind := ast.unparse(call.func)) not in KINDS:
        mend = _RISK_RATIO if "risk" in kind else suggestion(kind, KINDS)
        raise ValueError(f'There is no kind of counts called "{kind}". {mend}')
    return kind, *read_arguments(left, call, KINDS[kind].arguments)


def own_call(left: Side, known: Container[str]) -> ast.Call | None:
    """Give the call that starts a side, if it is of a `known` name or seems meant for one."""
    factor = left.factors()[0]
    call = (
        ast.parse(factor.expr, mode="eval").body if factor.eval_method.value == "python" else None
    )
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return None
    name = call.func.id
    is_misspelt = len(call.args) > 1 and name not in TRANSFORMS and not hasattr(builtins, name)
    return call if name in known or is_misspelt else None


def read_arguments(left: Side, call: ast.Call, names: tuple[str, ...]) -> tuple[Side, list[str]]:
    """Give a side that evaluates a call's arguments in the order of `names`, and their titles."""
    given = dict(zip(names, call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    count = len(call.args) + len(call.keywords)
    if left.factors()[1:] or set(given) != set(names) or count != len(names):
        typed = left.as_typed(" + ".join(map(str, left.factors())))
        raise ValueError(
            f"The left of the formula must be {ast.unparse(call.func)}({', '.join(names)}), with a "
            f"column or an expression for each of those {len(names)} arguments, but is {typed}."
        )
    texts = [ast.unparse(given[name]) for name in names]
    titles = [f'{name} ("{left.as_typed(text)}")' for name, text in zip(names, texts, strict=True)]
    return left.stacking(texts), titles


def require_no_extras(kind: str, variance: Any, se: Any, has_terms: bool) -> None:
    """Refuse the arguments of `fit` that counts have no use for."""
    if variance is not None or se is not None:
        raise TypeError(
            f"The counts in {kind}(...) give each study's precision, so leave out "
            f"{'variance' if se is None else 'se'}=."
        )
    if has_terms:
        raise ValueError(
            f"Counts take no random terms and no correlation=, so fit {KINDS[kind].estimates} "
            "with those, or give each study one row."
        )


def read_counts(
    kind: str, cells: Array, titles: list[str], labels: pd.Index, is_formula: bool = True
) -> Counts:
    """Validate each arm's events, and its size or its time."""
    is_timed = KINDS[kind].is_timed
    order = f"The order of the arguments is {usage(kind)}."
    order = order if is_formula else "Check the model's data."
    cells = cells.copy()
    for j, (title, values) in enumerate(zip(titles, cells.T, strict=True)):
        is_time = is_timed and j % 2 == 1
        require_none(
            values < (0 if is_time else -WHOLE_NUMBER_TOLERANCE),
            title,
            "0 or more",
            values,
            labels,
            "Check for a code for missing values.",
        )
        if is_time:
            most = MAX_MAGNITUDE
            outside = (values > most) | ((values > 0) & (values < 1 / most))
            require_none(
                outside,
                title,
                f"between {1 / most:g} and {most:g}",
                values,
                labels,
                "Change the units.",
            )
            continue
        mend = (
            "Give counts as they were observed: no percentages, rates or corrections for zero "
            f"cells. For divided or deflated counts, fit {KINDS[kind].estimates}."
        )
        require_none(
            np.abs(values - values.round()) >= WHOLE_NUMBER_TOLERANCE,
            title,
            "a whole number",
            values,
            labels,
            mend,
        )
        rule = f"at most {MAX_COUNT:,}"
        require_none(
            values > MAX_COUNT,
            title,
            rule,
            values,
            labels,
            f"For such sizes, fit {KINDS[kind].estimates}.",
        )
        cells[:, j] = values.round() + 0.0
    for j in range(0, len(titles), 2):
        events, total = cells[:, j : j + 2].T
        if is_timed:
            require_none(
                (total == 0) & (events > 0),
                titles[j + 1],
                "positive where there are events",
                total,
                labels,
                order,
            )
        else:
            require_none(
                events > total, titles[j], f"at most {titles[j + 1]}", events, labels, order
            )
    return Counts(kind, cells)


def require_valid_counts(studies: Studies) -> None:
    """Require studies within the limits, whose informative ones determine every coefficient."""
    assert studies.counts is not None
    sizes = [
        (len(studies.labels), MAX_COUNT_STUDIES, "studies"),
        (len(studies.coefficients), MAX_COUNT_COEFFICIENTS, "coefficients"),
        (studies.fixed_variance, MAX_COUNT_TAU2, "as tau2"),
    ]
    for size, limit, what in sizes:
        if size > limit:
            raise ValueError(
                f"A fit of counts takes at most {limit:,.0f} {what}, not {size:,.0f}. Beyond that, "
                f"fit {KINDS[studies.counts.kind].estimates}."
            )
    informative = studies.counts.is_informative
    effect = KINDS[studies.counts.kind].effect
    cause = f"a study with {studies.counts.uninformative} says nothing about the {effect}"
    if not informative.any():
        raise ValueError(f"No study carries information: {cause}, so there is no estimate.")
    if (lost := unidentified(studies.independent_columns[informative])).any():
        names = np.delete(studies.coefficients, studies.redundant)
        raise ValueError(
            f"{quoted(names[lost])} cannot be estimated without "
            f"{some_studies(studies.labels[~informative])}, and {cause}. Remove a "
            "moderator, or merge categories."
        )
