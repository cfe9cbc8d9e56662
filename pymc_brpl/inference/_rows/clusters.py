"""The groups into which a fit's rows fall: by its random terms, or by a column named later."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_brpl._algebra.plan import partition
from pymc_brpl._input.random_effects import levels_of, read_labels
from pymc_brpl._studies import groups
from pymc_brpl._studies.studies import Studies
from pymc_brpl._studies.terms import Term
from pymc_brpl._tables.alignment import Origin
from pymc_brpl._tables.columns import Column, incomplete_rows, read_column
from pymc_brpl._tables.slips import warn_of_twins

MISSING = "(missing)"
_MOST_LISTED = 3  # of the rows' labels, in the label of a block
_RANK_TOLERANCE = 1e-10  # smaller relative singular values of a level's columns count as 0
# A term confounds a moderator if it leaves less than this share of the moderator's variance.
_CONFOUNDING_TOLERANCE = 1e-8


class Grouping(NamedTuple):
    """Each row's group, and the groups' labels under the grouping's name."""

    codes: np.ndarray
    labels: pd.Index


class Blocks(Grouping):
    """Groups of correlated rows that no column names. They take the labels of their rows."""


def column_of(studies: Studies, role: str, given: Any) -> Column:
    """Read an argument that names a column of the fit's table, or has a value for each row."""
    table = studies.table
    if table is None and studies.encoding is not None and isinstance(given, str):
        table = studies.encoding.moderators if given in studies.encoding.moderators else None
    column = read_column(role, given, table)
    if isinstance(given, str):
        return column
    return _origin(studies).place(column, studies.labels, studies.table)


def _origin(studies: Studies) -> Origin:
    """Give the rows' `Origin`, or reconstruct it for a user's model or an old pickle."""
    count = len(studies.effect)
    return studies.origin or Origin(
        index=None if studies.table is None else studies.table.index,
        kept=np.ones(count, dtype=bool),
        is_numbered=studies.labels.equals(pd.RangeIndex(count)),
    )


def grouping_by(studies: Studies, role: str, given: Any, blanks_apart: bool = False) -> Grouping:
    """Group the rows by a column's name or values. Missing ones are a group, or an error."""
    column = column_of(studies, role, given)
    values = read_labels(column).remove_unused_categories()
    if values.categories.dtype.kind in "OU":
        warn_of_twins(column.title, values.categories)
    if blanks_apart and values.isna().any():
        label = MISSING
        while label in values.categories:
            label = f"({label})"
        categories = pd.Index([*values.categories, label], dtype=object)
        values = pd.Categorical.from_codes(values.codes.astype(int) % len(categories), categories)
    incomplete_rows({column.title: values.isna()}, studies.labels, None)
    codes, levels = levels_of([values])
    return Grouping(codes, pd.Index(levels, name=column.values.name or role))


def of_term(studies: Studies, term: Term) -> Grouping:
    """Group the rows by a term's levels, or else by what it correlates."""
    codes = None if term.membership is None else term.codes
    if codes is not None and codes.min() >= 0:
        levels = pd.Index(term.levels, name=term.name)
        return Grouping(groups.compact(codes), levels[np.unique(codes)])
    return _blocks(studies, partition(term, len(studies.effect)))


def is_numbered(studies: Studies) -> bool:
    """Say whether the rows' labels are mere numbers, which the user did not choose."""
    return _origin(studies).is_numbered


def _blocks(studies: Studies, codes: np.ndarray) -> Grouping:
    if is_numbered(studies):
        return Grouping(codes, pd.RangeIndex(codes.max() + 1, name="cluster"))
    members: list[dict[Any, None]] = [{} for _ in range(codes.max() + 1)]
    for code, label in zip(codes, studies.labels, strict=True):
        members[code][label] = None
    if all(len(each) == 1 for each in members):
        return Blocks(codes, pd.Index([label for (label,) in members], name="study"))
    return Blocks(codes, pd.Index([_listed(list(each)) for each in members], name="cluster"))


def _listed(labels: list[Any]) -> str:
    more = f" and {len(labels) - _MOST_LISTED} more" if len(labels) > _MOST_LISTED else ""
    return "; ".join(map(str, labels[:_MOST_LISTED])) + more


def outermost(studies: Studies) -> Grouping | None:
    """Give the first grouping that is nested in no other, or None if the rows are independent.

    The blocks of a known covariance count as a grouping, after the terms.
    """
    found = [of_term(studies, term) for term in studies.shared_terms]
    if studies.covariance is not None:
        found.append(_blocks(studies, groups.linked(studies.covariance)))
    found = [each for each in found if len(each.labels) > 1]
    for each in found:
        coarser = (other for other in found if len(other.labels) < len(each.labels))
        if not any(groups.is_nested(each.codes, other.codes) for other in coarser):
            return each
    return None


def clusters(studies: Studies, given: Any) -> Grouping:
    """Give the clusters that `cluster=` names: by default the outermost, or else the rows."""
    if given is not None:
        return grouping_by(studies, "cluster", given)
    return outermost(studies) or Grouping(np.arange(len(studies.effect)), studies.labels.copy())


def cut_by(studies: Studies, codes: np.ndarray) -> str | None:
    """Name something that correlates rows of different groups, if anything does."""
    for term in studies.shared_terms:
        if not groups.is_nested(partition(term, len(codes)), codes):
            return f'the term "{term.name}"'
    known = studies.covariance
    if known is not None and not groups.is_nested(groups.linked(known), codes):
        return "the sampling covariance"
    return None


def least_df(studies: Studies) -> float:
    """Give the fewest degrees of freedom of any term: its levels less those the mean uses.

    Without variance parameters there is no limit.
    """
    least = float(studies.residual_df) if studies.parameters else np.inf
    design = studies.orthonormal_design()
    for term in studies.shared_terms:
        codes, labels = of_term(studies, term)
        if len(labels) == 1:
            continue
        values = np.broadcast_to(term.values, (len(codes), len(term.positions)))
        values = np.linalg.qr(values).Q
        sums = np.zeros((len(labels), values.shape[1], values.shape[1] + design.shape[1]))
        np.add.at(sums, codes, values[:, :, None] * np.hstack([values, design])[:, None])
        within, across = np.split(sums, [values.shape[1]], axis=2)
        inverse = np.linalg.pinv(within, _RANK_TOLERANCE, hermitian=True)
        explained = np.sum(across.mT @ inverse @ across, axis=0)
        taken = np.sum(np.linalg.eigvalsh(explained) > 1 - _CONFOUNDING_TOLERANCE)
        least = min(least, len(labels) - taken / values.shape[1])
    return max(least, 1.0)


def count(studies: Studies) -> dict[str, int]:
    """Count the levels of each term that rows share."""
    shared = (term for term in studies.terms if term.membership is not None)
    return {term.name: len(np.unique(term.membership.indices)) for term in shared}
