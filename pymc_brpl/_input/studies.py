"""The validated studies from which every analysis starts."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl import _checks
from pymc_brpl._checks import Array, Mask
from pymc_brpl._input.columns import (
    Column,
    empty_rows,
    incomplete_rows,
    read_column,
    read_table,
    refuse,
    report_dropped,
    shared_index,
    study_labels,
    to_numbers,
    warn_of_totals,
)
from pymc_brpl._input.encoding import Encoding
from pymc_brpl._input.formula import Side, parse_formula
from pymc_brpl._input.moderators import (
    clean_moderator,
    moderator_frame,
    moderator_gaps,
    moderator_title,
    split_moderators,
    warn_of_twins,
)

# With columns of unit length, a smaller singular value leaves fewer than five correct digits.
COLLINEAR = 1e-11
# In place of the effects, for studies that are yet to be simulated or have many outcomes.
NO_EFFECT: Any = object()


@dataclass(frozen=True, eq=False)
class Studies:
    """effect ~ Normal(design @ beta, variance + loading * tau2), with a name for everything."""

    effect: Array
    variance: Array
    design: Array
    coefficients: tuple[str, ...]
    labels: pd.Index
    effect_name: str = "effect"
    encoding: Encoding | None = None
    dropped: tuple[Any, ...] = ()
    # Only a user's own model has these: a loading other than 1, or a known part of the mean
    # that has been taken from the effects.
    loading: Array | float = 1.0
    has_offset: bool = False

    @property
    def residual_df(self) -> int:
        """K - p."""
        return len(self.effect) - len(self.coefficients)

    def weights(self, tau2: Any) -> Array:
        """Give the inverse variances, with a leading axis if tau2 is an array."""
        return 1 / (self.variance + self.loading * np.asarray(tau2)[..., None])

    def without(self, position: int) -> Studies:
        """Leave out one study, keeping the columns of the design."""
        keep = np.arange(len(self.effect)) != position
        rows = {
            name: getattr(self, name)[keep] for name in ("effect", "variance", "design", "labels")
        }
        return replace(self, encoding=None, **rows)


def uncertainty(variance: Any, se: Any) -> tuple[str, Any]:
    """Say which of `variance` and `se` was given, and give it."""
    if (variance is None) == (se is None):
        raise TypeError(
            "Give exactly one of variance= (the studies' sampling variances) and se= (their "
            f"standard errors), but {'neither was' if se is None else 'both were'} given."
        )
    return ("variance", variance) if se is None else ("se", se)


def read_studies(
    effect: Any,
    data: Any = None,
    variance: Any = None,
    se: Any = None,
    moderators: Any = None,
    intercept: bool = True,
    labels: Any = None,
    missing: str | None = "raise",
) -> Studies:
    """Validate the arguments of `fit`. Pass missing=None where dropping rows is not offered."""
    _checks.flag("intercept", intercept)
    if missing is not None:
        _checks.choice("missing", missing, ("raise", "drop"))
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
    spread = read_column(kind, spread, table)
    given = None if labels is None else read_column("labels", labels, table)

    columns = [*request.effects.values(), spread, *request.moderators.values()]
    columns += [] if given is None else [given]
    whole = [] if table is None else [Column("the table", pd.Series(0, table.index), True)]
    index = shared_index(whole + columns)
    names = study_labels(index, given)
    others = [] if table is None else (values for _, values in table.items())
    keep = ~empty_rows((c.values for c in columns), len(index))
    if not keep.all():
        keep |= ~empty_rows(others, len(index))

    effects = {name: to_numbers(c, names) for name, c in request.effects.items()}
    spreads = to_numbers(spread, names)
    cleaned = {
        name: clean_moderator(c, names, name in request.declared)
        for name, c in request.moderators.items()
    }
    gaps = {c.title: ~np.isfinite(effects[name]) for name, c in request.effects.items()}
    gaps |= {spread.title: ~np.isfinite(spreads)} | moderator_gaps(cleaned)
    present = keep.copy()
    keep &= ~incomplete_rows({k: gap & keep for k, gap in gaps.items()}, names, missing)

    # A transform can make new gaps, as log(0) does. Without those rows it is evaluated again,
    # since center(x) and the categories depend on which rows there are.
    for policy in (missing, None):
        if keep.sum() < 2:
            report_dropped(names[present & ~keep].tolist())
            _checks.enough_studies(int(keep.sum()), 0)
        frame = moderator_frame(cleaned, keep, request.declared)
        encoding = Encoding(frame, request.formula, intercept)
        design, coefficients = encoding.design()
        values = request.effect(effects, keep)
        gaps = {f'The effect "{request.name}"': ~np.isfinite(values)}
        gaps |= {f'The term "{c}"': ~np.isfinite(design[:, j]) for j, c in enumerate(coefficients)}
        undefined = incomplete_rows(gaps, names[keep], policy)
        if not undefined.any():
            break
        keep[keep] = ~undefined

    dropped = tuple(names[present & ~keep])
    report_dropped(dropped)
    warn_of_totals(names[keep])
    warn_of_twins(frame)
    variances = to_variance(kind, spread.title, spreads[keep], names[keep])
    studies = Studies(
        values, variances, design, coefficients, names[keep], request.name, encoding, dropped
    )
    check_names(coefficients)
    check_studies(studies)
    return studies


@dataclass(frozen=True)
class _Request:
    """The columns that a call asks for, by formula or directly."""

    name: str
    effects: dict[str, Column]
    moderators: dict[str, Column]
    declared: set[str]
    formula: str | None = None
    expression: Side | None = None  # the left of a formula, unless it is just a name

    def effect(self, numbers: dict[str, Array], keep: Mask) -> Array:
        if not self.effects:
            return np.zeros(keep.sum())
        if self.expression is None:
            return numbers[self.name][keep]
        values, _ = self.expression.evaluate(moderator_frame(numbers, keep))
        if values.shape[1] != 1:
            raise ValueError(f'The effect "{self.name}" must be one column of numbers.')
        return values[:, 0]


def _request(effect: Any, table: pd.DataFrame | None, moderators: Any, intercept: bool) -> _Request:
    if effect is NO_EFFECT:
        return _Request("effect", {}, split_moderators(moderators), set())
    if not (isinstance(effect, str) and "~" in effect):
        column = read_column("effect", effect, table)
        name = "effect" if column.values.name is None else str(column.values.name)
        return _Request(name, {name: column}, split_moderators(moderators, table), set())
    if table is None:
        raise TypeError(f'The formula "{effect}" needs its table: pass data=.')
    if moderators is not None or not intercept:
        raise TypeError(
            "moderators= and intercept= go with arrays. With a formula, write the moderators "
            'after ~, and "~ 0 + ..." for no intercept.'
        )
    if not all(isinstance(name, str) for name in table.columns):
        table = table.set_axis([str(name) for name in table.columns], axis="columns")
    left, right = parse_formula(effect, tuple(table.columns))
    outcomes, _ = left.variables(table.columns)
    read, declared = right.variables(table.columns)
    if not outcomes:
        raise ValueError(f'The left of the formula "{effect}" must name the column of effects.')
    name = left.as_typed(left.factors()[0].expr)
    return _Request(
        name,
        {key: read_column("effect", key, table) for key in outcomes},
        {key: read_column(moderator_title(key), key, table) for key in read},
        declared,
        effect,
        None if outcomes == [name] else left,
    )


def to_variance(kind: str, title: str, values: Array, labels: pd.Index) -> Array:
    """Check variances or standard errors, and give variances."""
    mend = (
        "A zero usually comes from rounding, or from an empty cell in a 2×2 table: see "
        "effect_sizes.log_odds_ratio."
    )
    if (values < 0).any():
        mend = "Check that it is the right column, and not a code for missing values."
    refuse(values <= 0, title, "positive", values, labels, mend)
    most = _checks.MAX_MAGNITUDE ** (2 if kind == "variance" else 1)
    outside = (values > most) | (values < 1 / most)
    rule = f"between {1 / most:g} and {most:g}"
    refuse(outside, title, rule, values, labels, "Change the units.")
    return values if kind == "variance" else values**2


def check_names(coefficients: tuple[str, ...]) -> None:
    """Require coefficients, each with a name that no other parameter has."""
    if not coefficients:
        raise ValueError("The model has no coefficients. Keep the intercept, or add a moderator.")
    ((name, count),) = Counter([*coefficients, "tau2"]).most_common(1)
    if count > 1:
        raise ValueError(
            f'The moderator "{name}" has the name of another parameter in the results. Rename it.'
        )


def check_studies(studies: Studies) -> None:
    """Require finite studies that identify every parameter within double precision."""
    labels, variance = studies.labels, studies.variance
    _checks.enough_studies(*studies.design.shape)
    rule = f"at most {_checks.MAX_MAGNITUDE:g} in size"
    huge = np.abs(studies.effect) > _checks.MAX_MAGNITUDE
    refuse(huge, studies.effect_name, rule, studies.effect, labels, "Change the units.")
    if variance.min() > 0:
        if variance.max() / _checks.MAX_VARIANCE_RATIO > variance.min():
            raise ValueError(
                f"The variance is {variance.min():g} for "
                f"{_checks.some_studies(labels[[variance.argmin()]])} and {variance.max():g} for "
                f"{_checks.some_studies(labels[[variance.argmax()]])}, past the limit of "
                f"{_checks.MAX_VARIANCE_RATIO:g} on their ratio. Check both for slips and units."
            )
        far = np.abs(studies.effect) > _checks.MAX_STANDARDISED * np.sqrt(variance.min())
        rule = f"within {_checks.MAX_STANDARDISED:g} standard errors of 0"
        refuse(far, studies.effect_name, rule, studies.effect, labels, "Check the units.")
    check_design(studies.design, studies.coefficients)


def check_design(design: Array, coefficients: tuple[str, ...]) -> None:
    """Require columns of a workable size, none a combination of the others."""
    for name, size in zip(coefficients, np.abs(design).max(axis=0), strict=True):
        if size == 0:
            raise ValueError(
                f'The column of "{name}" is 0 for every study, so its coefficient cannot be '
                "estimated. Remove the term, or merge categories that no study combines."
            )
        if not 1 / _checks.MAX_MAGNITUDE < size < _checks.MAX_MAGNITUDE:
            raise ValueError(f'The column of "{name}" reaches {size:g}. Change its units.')
    tied = unidentified(design)
    if tied.any():
        raise ValueError(
            f"The moderators {_checks.quoted(np.array(coefficients)[tied])} are collinear: one "
            "is a combination of the others, or constant, so their coefficients cannot be told "
            "apart. Remove one. For high powers of a large number such as a year, centre it first."
        )


def unidentified(design: Array) -> Mask:
    """Mark the coefficients that the design does not determine."""
    length = np.linalg.norm(design, axis=0)
    triangle = np.linalg.qr(design / np.where(length > 0, length, 1), mode="r")
    _, singular, directions = np.linalg.svd(triangle)
    return (np.abs(directions[np.sum(singular > COLLINEAR) :]) > 1e-6).any(axis=0)
