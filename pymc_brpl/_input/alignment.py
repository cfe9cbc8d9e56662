"""The one rule by which a labelled argument finds the rows of a table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_brpl._checks import Mask

_MEND = "Take it from the table that was fitted, or pass to_numpy() to pair them by position."


@dataclass(frozen=True, eq=False)
class Origin:
    """The rows that a user gave, before any were dropped."""

    index: pd.Index | None  # None if they came as plain arrays
    kept: Mask
    noun: str = "study"  # what messages call a row that has a number for its label
    is_numbered: bool = False  # whether the labels are mere row numbers

    @classmethod
    def of(cls, index: pd.Index) -> Origin:
        """Describe rows of which none was dropped."""
        return cls(index, np.ones(len(index), dtype=bool))

    def find(self, title: str, given: pd.Index | int, labels: pd.Index | None) -> np.ndarray:
        """Give the place of each kept row among values with an index, or with only a length.

        The table's own index decides. The kept rows' `labels` serve only for values that it cannot
        place, and where their position would not put them otherwise.
        """
        count = given if isinstance(given, int) else len(given)
        by_position = self._by_position(count)
        if isinstance(given, int):
            if by_position is None:
                raise self._wrong_length(title, count)
            return by_position
        if self.index is not None:
            whole = self.index if count == len(self.kept) else self.index[self.kept]
            is_same = whole.equals(given) or texts(whole).equals(texts(given))
            if by_position is not None and is_same:
                return by_position
            if (found := _places(self.index[self.kept], given)) is not None:
                return found
        by_label = None if labels is None else _places(labels, given)
        if self.index is None:
            return self._without_index(title, given, by_position, by_label)
        if by_label is not None:
            return by_label
        raise self._unplaced(title, given)

    def _by_position(self, count: int) -> np.ndarray | None:
        if count == len(self.kept):
            return np.flatnonzero(self.kept)
        return np.arange(count) if count == self.kept.sum() else None

    def _without_index(
        self,
        title: str,
        given: pd.Index,
        by_position: np.ndarray | None,
        by_label: np.ndarray | None,
    ) -> np.ndarray:
        is_default = given.equals(pd.RangeIndex(len(given)))
        if by_position is not None and (by_label is None or is_default):
            return by_position
        if by_label is None:
            raise self._wrong_length(title, len(given))
        if given.dtype.kind in "iuf" and np.any(np.diff(by_label) < 0):
            raise ValueError(
                f"The index of {title} is in another order than the fit's rows, which came without "
                "an index, so it may or may not be meant to place them. Put it in their order, and "
                "pass to_numpy()."
            )
        return by_label

    def _wrong_length(self, title: str, count: int) -> ValueError:
        return ValueError(
            f"{title} has {count} values, but the fit has {self.kept.sum()} rows"
            f"{', after dropping some' * (not self.kept.all())}. "
            "Give one for each, or a column's name."
        )

    def _unplaced(self, title: str, given: pd.Index) -> ValueError:
        assert self.index is not None
        wanted = self.index[self.kept]
        if len(absent := wanted[~texts(wanted).isin(texts(given))]):
            cause = f'it has no row "{absent[0]}"'
        else:
            cause = "labels repeat, and it is in another order"
        return ValueError(f"The indexes of the table and {title} disagree: {cause}. {_MEND}")


def texts(labels: pd.Index) -> pd.Index:
    """Write labels so that 3, 3.0 and "3" agree, as a file's header and its first column must."""
    whole = (int(x) if isinstance(x, float) and x.is_integer() else x for x in labels)
    return pd.Index([str(label) for label in whole], dtype=object)


def _places(wanted: pd.Index, given: pd.Index) -> np.ndarray | None:
    """Find each wanted label, if all are there and none repeats."""
    if wanted.dtype.kind not in "iu" or given.dtype.kind not in "iu":
        wanted, given = texts(wanted), texts(given)
    (there,) = np.nonzero(given.isin(wanted))
    if len(there) != len(wanted) or not (wanted.is_unique and given[there].is_unique):
        return None
    return there[given[there].get_indexer(wanted)]
