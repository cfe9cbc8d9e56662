"""Refuse variances, names and designs with which no analysis can be made."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common import checks
from pymc_brpl._common.limits import MAX_MAGNITUDE, MAX_STANDARDISED, MAX_VARIANCE_RATIO
from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, some_studies
from pymc_brpl._input.events import require_valid_counts
from pymc_brpl._studies.collinearity import unidentified
from pymc_brpl._studies.studies import Studies
from pymc_brpl._tables.columns import require_none


def variance_or_se(variance: Any, se: Any) -> tuple[str, Any]:
    """Say which of `variance` and `se` was given, and give it."""
    if (variance is None) == (se is None):
        neither = (
            'neither was given. Counts need neither: write them as in "proportion(events, n) ~ 1"'
        )
        raise TypeError(
            "Give exactly one of variance= (the studies' sampling variances) and se= (their "
            f"standard errors), but {neither if se is None else 'both were given'}."
        )
    return ("variance", variance) if se is None else ("se", se)


def to_variance(kind: str, title: str, values: Array, labels: pd.Index) -> Array:
    """Check variances or standard errors, and give variances."""
    mend = (
        "A zero usually comes from rounding, or from an empty cell in a 2×2 table: see "
        "effect_sizes.log_odds_ratio."
    )
    if (values < 0).any():
        mend = "Check that it is the right column, and not a code for missing values."
    require_none(values <= 0, title, "positive", values, labels, mend)
    most = MAX_MAGNITUDE ** (2 if kind == "variance" else 1)
    outside = (values > most) | (values < 1 / most)
    rule = f"between {1 / most:g} and {most:g}"
    require_none(outside, title, rule, values, labels, "Change the units.")
    return values if kind == "variance" else values**2


def require_distinct_names(coefficients: tuple[str, ...], others: Iterable[str] = ()) -> None:
    """Require coefficients, each with a name that no other parameter has."""
    if not coefficients:
        raise ValueError("The model has no coefficients. Keep the intercept, or add a moderator.")
    ((name, count),) = Counter([*coefficients, *{"tau2", *others}]).most_common(1)
    if count > 1:
        raise ValueError(
            f'The moderator "{name}" has the name of another parameter in the results. Rename it.'
        )


def require_valid_studies(studies: Studies) -> None:
    """Require finite studies that identify every parameter within double precision."""
    labels = studies.labels
    rank = len(studies.coefficients) - len(studies.redundant)
    checks.enough_studies(len(labels), rank, bool(studies.parameters))
    require_magnitudes(studies.effect_name, studies.effect, studies.variance, labels)
    names = np.delete(np.array(studies.coefficients, dtype=object), studies.redundant)
    require_valid_design(studies.independent_columns, tuple(names))
    if studies.counts is not None:
        require_valid_counts(studies)


def require_magnitudes(name: str, effect: Array, variance: Array, labels: pd.Index) -> None:
    """Require effects and variances that can be fitted together within double precision."""
    rule = f"at most {MAX_MAGNITUDE:g} in size"
    huge = np.abs(effect) > MAX_MAGNITUDE
    require_none(huge, name, rule, effect, labels, "Change the units.")
    if variance.min() > 0:
        if variance.max() / MAX_VARIANCE_RATIO > variance.min():
            raise ValueError(
                f"The variance is {variance.min():g} for "
                f"{some_studies(labels[[variance.argmin()]])} and {variance.max():g} for "
                f"{some_studies(labels[[variance.argmax()]])}, past the limit of "
                f"{MAX_VARIANCE_RATIO:g} on their ratio. Check both for slips and units."
            )
        far = np.abs(effect) > MAX_STANDARDISED * np.sqrt(variance.min())
        rule = f"within {MAX_STANDARDISED:g} standard errors of 0"
        require_none(far, name, rule, effect, labels, "Check the units.")


def require_valid_design(design: Array, coefficients: tuple[str, ...]) -> None:
    """Require columns of a workable size, none a combination of the others."""
    for name, size in zip(coefficients, np.abs(design).max(axis=0), strict=True):
        if size == 0:
            raise ValueError(
                f'The column of "{name}" is 0 for every study, so its coefficient cannot be '
                "estimated. Remove the term, or merge categories that no study combines."
            )
        if not 1 / MAX_MAGNITUDE < size < MAX_MAGNITUDE:
            raise ValueError(f'The column of "{name}" reaches {size:g}. Change its units.')
    tied = unidentified(design)
    if tied.any():
        raise ValueError(
            f"The moderators {quoted(np.array(coefficients)[tied])} are collinear: one "
            "is a combination of the others, or constant, so their coefficients cannot be told "
            "apart. Remove one. For high powers of a large number such as a year, centre it first."
        )
