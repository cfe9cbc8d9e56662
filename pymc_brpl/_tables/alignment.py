"""The one rule by which a labelled argument finds the rows of a table.

An argument's index has three possible *readings*: it matches the table's index, it matches the
rows' labels, or it is ignored and the values are paired by position. The first reading that places
every row is used. If another reading is as natural and gives other values, a warning (a *doubt*)
names both, unless the table's columns show which was meant. docs/interface.md states the rule for
users.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Mask
from pymc_brpl._common.wording import warn
from pymc_brpl._tables.columns import Column, joint_codes, rearranges

_PAIRING_ADVICE = (
    "Take it from the table that was fitted, or pass to_numpy() to pair them by position."
)


class Labelled(Protocol):
    """An argument with an index. A reading gives each row's place in it."""

    @property
    def title(self) -> str:
        """What messages call it."""

    @property
    def index(self) -> pd.Index:
        """Its own labels."""

    def differs(self, ours: np.ndarray, theirs: np.ndarray) -> bool:
        """Say whether two readings give the rows different values."""

    def favours(self, ours: np.ndarray, theirs: np.ndarray | None) -> bool:
        """Say whether the table's columns support one reading, over another if that is given."""


class Pairing(NamedTuple):
    """Each row's place in an argument, and what the user must be told of it."""

    rows: np.ndarray
    doubt: str | None = None


class _Reading(NamedTuple):
    rows: np.ndarray
    name: str
    mend: str  # how the user can ask for this reading unambiguously


@dataclass(frozen=True, eq=False)
class Origin:
    """The rows that a user gave, before any were dropped."""

    index: pd.Index | None  # None if they came as plain arrays
    kept: Mask
    noun: str = "study"  # what messages call a row that has a number for its label
    is_numbered: bool = False  # whether the labels are mere row numbers
    label_name: str | None = None  # the name of the column that labels= gave

    @classmethod
    def of(cls, index: pd.Index) -> Origin:
        """Describe rows of which none was dropped."""
        return cls(index, np.ones(len(index), dtype=bool))

    def place(self, column: Column, labels: pd.Index | None, table: pd.DataFrame | None) -> Column:
        """Give a column's values for the kept rows, which have these labels and this table."""
        if not column.indexed:
            rows = self._by_position(len(column.values))
            if rows is None:
                raise self._wrong_length(column.title, len(column.values))
            return Column(column.title, column.values.iloc[rows], False)
        pairing = self.find(_Series(column.title, column.values, table), labels, table)
        if pairing.doubt and self._is_bare and self._by_position(len(column.values)) is not None:
            raise ValueError(
                f"The index of {column.title} is in another order than the fit's rows, which came "
                "without an index, so it may or may not be meant to place them. Put it in their "
                "order, and pass to_numpy()."
            )
        placed = Column(column.title, column.values.iloc[pairing.rows], True)
        if doubt := pairing.doubt or rearranges(placed, table):
            warn(doubt)
        return placed

    def find(self, given: Labelled, labels: pd.Index | None, table: pd.DataFrame | None) -> Pairing:
        """Give the place of each kept row in a labelled argument."""
        position = _reading(self._by_position(len(given.index)), "by position", "pass to_numpy()")
        by_label = _reading(
            None if labels is None else _places(labels, given.index),
            "by the rows' numbers" if self._is_bare else "by the rows' labels",
            "pass its loc[labels].to_numpy(), with a matrix's columns in that order too",
        )
        by_index = _reading(
            self._by_index(given.index),
            "by the table's index",
            "pass its loc[table.index], with a matrix's columns in that order too",
        )
        if by_index is not None:
            is_named = given.index.name is not None and given.index.name == self.label_name
            if by_label is not None and is_named and not self._names(given.index):
                return Pairing(by_label.rows)
            return self._on_index(given, labels, table, by_index, by_label, position)
        if by_label is not None:
            assert labels is not None
            return self._on_labels(given, labels, by_label, position)
        if self.index is not None:
            raise _unplaced("indexes of the table", self.index[self.kept], given)
        if position is None:
            raise self._wrong_length(given.title, len(given.index))
        if labels is None or self.is_numbered:
            return Pairing(position.rows)
        return _without_labels(given, labels, position.rows)

    @property
    def _is_bare(self) -> bool:
        """Whether the rows have neither an index nor labels."""
        return self.index is None and self.is_numbered

    def _names(self, given: pd.Index) -> bool:
        """Say whether an index has the name of the table's."""
        return self.index is not None and given.name is not None and given.name == self.index.name

    def _by_position(self, count: int) -> np.ndarray | None:
        if count == len(self.kept):
            return np.flatnonzero(self.kept)
        return np.arange(count) if count == self.kept.sum() else None

    def _is_own(self, given: pd.Index) -> bool:
        """Say whether an index is the table's, in its order, with or without the dropped rows."""
        assert self.index is not None
        return _same(self.index if len(given) == len(self.kept) else self.index[self.kept], given)

    def _by_index(self, given: pd.Index) -> np.ndarray | None:
        if self.index is None:
            return None
        if self._is_own(given):
            return self._by_position(len(given))
        return _places(self.index[self.kept], given)

    def _on_index(
        self,
        given: Labelled,
        labels: pd.Index | None,
        table: pd.DataFrame | None,
        used: _Reading,
        by_label: _Reading | None,
        position: _Reading | None,
    ) -> Pairing:
        """Pair by the table's index, with a warning if another reading is plausible."""
        assert self.index is not None
        if self._names(given.index):
            return Pairing(used.rows)
        is_own = self._is_own(given.index)
        doubts = []
        if by_label is not None and labels is not None:
            # Row numbers may match a filtered table's ids by accident, if both count the same rows.
            is_accident = _counts_rows(given.index) and _same_order(self.index[self.kept], labels)
            if not is_own and _doubt(given, used, by_label, is_natural=False):
                return Pairing(by_label.rows, _both(given, by_label, used))
            doubts.append(_doubt(given, used, by_label, not is_own and not is_accident))
        doubts.append(_doubt(given, used, _by_column(given.index, table), is_natural=True))
        doubts.append(_doubt(given, used, position, _is_default(given.index)))
        if position is None and _counts_rows(self.index):  # as reset_index leaves a filtered table
            doubts.append(_doubt_of_surplus(given, used))
        return Pairing(used.rows, next(filter(None, doubts), None))

    def _on_labels(
        self, given: Labelled, labels: pd.Index, used: _Reading, position: _Reading | None
    ) -> Pairing:
        """Choose between pairing by labels and by position, if the table's index does not fit."""
        are_numbers = _counts_rows(given.index)
        if position is None:
            return Pairing(used.rows, _doubt_of_surplus(given, used) if are_numbers else None)
        if self._is_bare or (self.index is None and _is_default(given.index)):
            return Pairing(position.rows, _doubt(given, position, used, is_natural=True))
        if self.index is None and _same(labels, pd.RangeIndex(1, len(labels) + 1)):
            are_numbers |= _are_numbers(given.index)  # R numbers the rows of a file from 1
        return Pairing(used.rows, _doubt(given, used, position, are_numbers))

    def _wrong_length(self, title: str, count: int) -> ValueError:
        rows = "rows" if self.kept.all() else "rows, after dropping some"
        return ValueError(
            f"{title} has {count} values, but the fit has {self.kept.sum()} {rows}. "
            "Give one for each, or a column's name."
        )


@dataclass(frozen=True, eq=False)
class _Series:
    """A labelled Series. The table supports a reading that makes it equal to a column."""

    title: str
    values: pd.Series
    table: pd.DataFrame | None

    @property
    def index(self) -> pd.Index:
        return self.values.index

    def differs(self, ours: np.ndarray, theirs: np.ndarray) -> bool:
        codes = pd.factorize(self.values)[0]
        return not np.array_equal(codes[ours], codes[theirs])

    def favours(self, ours: np.ndarray, theirs: np.ndarray | None) -> bool:
        columns = () if self.table is None else self.table.items()
        values = self.values.iloc[ours]
        return any(np.array_equal(*joint_codes(values, column)) for _, column in columns)


def _reading(rows: np.ndarray | None, name: str, mend: str) -> _Reading | None:
    return None if rows is None else _Reading(rows, name, mend)


def _by_column(given: pd.Index, table: pd.DataFrame | None) -> _Reading | None:
    """Read an index that has the name of one of the table's columns as that column."""
    name = given.name
    if table is None or name is None or list(table.columns).count(name) != 1:
        return None
    rows = _places(pd.Index(table[name]), given)
    return _reading(rows, f'by the column "{name}"', f'pass labels="{name}" to fit')


def _doubt(given: Labelled, used: _Reading, other: _Reading | None, is_natural: bool) -> str | None:
    """Give a warning if another reading gives other values, and is natural or fits the table."""
    if other is None or np.array_equal(used.rows, other.rows):
        return None
    if not given.differs(used.rows, other.rows) or given.favours(used.rows, other.rows):
        return None
    return _both(given, used, other) if is_natural or given.favours(other.rows, used.rows) else None


def _both(given: Labelled, used: _Reading, other: _Reading) -> str:
    return (
        f"{given.title} was paired with the rows {used.name}, but pairing it {other.name} gives "
        f"them other values. To pair it {other.name}, {other.mend}. To pair it {used.name} "
        f"without this warning, {used.mend}."
    )


def _doubt_of_surplus(given: Labelled, used: _Reading) -> str | None:
    """Give a warning if the index may be the row numbers of a longer table, which always match."""
    if not _are_numbers(given.index) or given.favours(used.rows, None):
        return None
    return (
        f"{given.title} has {len(given.index)} values for {len(used.rows)} rows, and was paired "
        f"with them {used.name}. Its index may only number the rows of a longer table, and then "
        f"that is wrong. Take it from the rows that were fitted; or if it is right, {used.mend}."
    )


def _without_labels(given: Labelled, labels: pd.Index, position: np.ndarray) -> Pairing:
    """Pair by position an index that does not match the labels; raise if it was meant to."""
    index = given.index[position]
    if _same(labels, index):
        return Pairing(position)
    is_known = texts(index).isin(texts(labels))
    if _are_numbers(index):
        is_from_zero = 0 in given.index and 0 not in labels
        has_other_repeats = index.is_unique and not labels.is_unique
        if is_from_zero or has_other_repeats or _same_order(index, labels) or is_known.mean() < 0.5:
            return Pairing(position)  # they are the row numbers of the arrays' table
    is_meant = np.sum(~is_known) <= 1 or not _are_numbers(index)
    error = _unplaced("labels of the rows", labels, given)
    if is_meant and np.any(is_known & (texts(index) != texts(labels))):
        raise error
    cause = str(error).removesuffix(_PAIRING_ADVICE)
    mend = "It was paired by position instead. If that is right, pass to_numpy()."
    return Pairing(position, cause + mend)


def _unplaced(what: str, wanted: pd.Index, given: Labelled) -> ValueError:
    ours, theirs = texts(wanted), texts(given.index)
    cause = "labels repeat, and it is in another order"
    if len(absent := wanted[~ours.isin(theirs)]):
        cause = f'it has no row "{absent[0]}"'
        if len(unknown := given.index[~theirs.isin(ours)]):
            cause += f', and its "{unknown[0]}" matches none'
    return ValueError(f"The {what} and {given.title} disagree: {cause}. {_PAIRING_ADVICE}")


def _are_numbers(index: pd.Index) -> bool:
    """Say whether an index could be row numbers, after any sorting and filtering."""
    return index.name is None and index.dtype.kind in "iu"


def _is_default(index: pd.Index) -> bool:
    """Say whether an index is what pandas gives to values that have none."""
    return _are_numbers(index) and index.equals(pd.RangeIndex(len(index)))


def _counts_rows(index: pd.Index) -> bool:
    """Say whether an index is the default one, in any order."""
    return _are_numbers(index) and _is_default(index.sort_values())


def _same(first: pd.Index, second: pd.Index) -> bool:
    if len(first) != len(second) or first.equals(second):
        return len(first) == len(second)
    return not _are_whole(first, second) and texts(first).equals(texts(second))


def _same_order(first: pd.Index, second: pd.Index) -> bool:
    """Say whether two numberings rank the rows alike."""
    return _are_whole(first, second) and np.array_equal(first.argsort(), second.argsort())


def _are_whole(*indexes: pd.Index) -> bool:
    return all(index.dtype.kind in "iu" for index in indexes)


def texts(labels: pd.Index) -> pd.Index:
    """Write labels so that 3, 3.0 and "3" agree, as a file's header and its first column must."""
    whole = (int(x) if isinstance(x, float) and x.is_integer() else x for x in labels)
    return pd.Index([str(label) for label in whole], dtype=object)


def _places(wanted: pd.Index, given: pd.Index) -> np.ndarray | None:
    """Find each wanted label, if all are there and none repeats."""
    if not _are_whole(wanted, given):
        wanted = texts(wanted)
        given = texts(given)
    (there,) = np.nonzero(given.isin(wanted))
    if len(there) != len(wanted) or not (wanted.is_unique and given[there].is_unique):
        return None
    return there[given[there].get_indexer(wanted)]
