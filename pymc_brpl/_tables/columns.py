"""Turn what users hold into aligned columns of numbers. Every entry point reads through here."""

from __future__ import annotations

import decimal
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common import checks
from pymc_brpl._common.limits import require_size
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import nouns, quoted, some_studies, suggestion, warn

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
# Hyphens, dashes and minus signs of typeset tables; invisible marks that copying brings along.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2212\ufe63\uff0d", "-")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
)


@dataclass(frozen=True)
class Column:
    """A value for each study, with the name that messages use for the column."""

    title: str
    values: pd.Series
    indexed: bool  # whether the index is the user's own


def tidy(text: str) -> str:
    """Remove padding and replace typographic minus signs."""
    return text.translate(_TYPOGRAPHY).strip()


def read_table(data: Any) -> pd.DataFrame:
    """Require a pandas table, or a mapping of columns, within the size limit."""
    if isinstance(data, Mapping):
        columns = {name: read_column(f'column "{name}"', values) for name, values in data.items()}
        index = shared_index(columns.values())
        return pd.DataFrame({k: c.values.array for k, c in columns.items()}, index=index)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"data must be a pandas DataFrame, not {_kind(data)}. "
            "Read a file with pandas first, or convert another kind of table with to_pandas()."
        )
    require_size(studies=len(data))
    return data


def _kind(value: Any) -> str:
    """Name a type, with its library unless that is Python or pandas."""
    library = type(value).__module__.partition(".")[0]
    name = type(value).__name__
    return name if library in ("builtins", "pandas", "numpy") else f"{library} {name}"


def lookup(data: pd.DataFrame, name: Any) -> pd.Series:
    """Get one column of a table by name."""
    if name not in data.columns:
        raise ValueError(f'The table has no column "{name}". {no_column(data, name)}')
    found = data[name]
    if isinstance(found, pd.DataFrame):
        raise ValueError(f'The table has {found.shape[1]} columns named "{name}". Rename them.')
    return found


def no_column(data: pd.DataFrame, name: Any) -> str:
    """Give advice on a column name that the table lacks."""
    if data.shape[1] == 0:
        return "The table is empty."
    misread = data.shape[1] == 1 or "Unnamed: 1" in data.columns
    mend = " Where the file is read, check the separator (sep=) and any title rows (skiprows=)."
    return suggestion(name, data.columns) + (mend if misread else "")


def as_array(title: str, values: Any) -> np.ndarray:
    """Make an array that keeps text as text, and masked entries as missing."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind in "fiu" else object), np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{title} has rows of unequal lengths. Give each the same.") from None
    if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
        return np.asarray(values, dtype=object)
    return array


def read_column(role: str, values: Any, data: pd.DataFrame | None = None) -> Column:
    """Read an argument that is a column's name, or the values themselves."""
    if isinstance(values, str):
        if data is None:
            raise TypeError(
                f'{role} is the text "{values}", but there is no table to look it up in. '
                "Pass the values themselves, or the table as data= where that is offered."
            )
        values = lookup(data, values)
    if hasattr(values, "dims") and getattr(values, "ndim", 0) == 1 and values.indexes:
        values = values.to_series()  # a labelled xarray.DataArray
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0:
        require_size(studies=len(values))
    if isinstance(values, pd.Series):
        named = values.name is not None and f'"{values.name}"' not in role and values.name != role
        return Column(f'{role} (column "{values.name}")' if named else role, values, True)
    if isinstance(values, pd.Index):
        values = values.to_flat_index().array
    if not isinstance(values, pd.api.extensions.ExtensionArray):
        array = as_array(role, values)
        if array.ndim == 2 and array.shape[1] == 1:
            array = array[:, 0]
        if array.ndim != 1:
            got = f"has shape {array.shape}" if array.ndim else f"is {values!r:.60}"
            raise ValueError(f"{role} must be one column, with a value for each study, but {got}.")
        values = array.astype(array.dtype.newbyteorder("="), copy=False)
    return Column(role, pd.Series(values), False)


def shared_index(columns: Iterable[Column]) -> pd.Index:
    """Require equal lengths and equal indexes, and return the index."""
    columns = list(columns)
    if not columns:
        return pd.RangeIndex(0)
    first = next((c for c in columns if c.indexed), columns[0])
    for other in columns:
        if len(other.values) != len(first.values):
            raise ValueError(
                f"The lengths differ: {first.title} has {len(first.values)} values and "
                f"{other.title} has {len(other.values)}. Give each one value for every study."
            )
        if other.indexed:
            same_index(first.title, first.values.index, other.title, other.values.index)
    return first.values.index


def index_with(columns: Iterable[Column], table: pd.DataFrame | None) -> pd.Index:
    """Give the index of columns that came with a table, which lends its own to plain arrays."""
    columns = list(columns)
    index = shared_index(columns)
    if table is None or len(table) != len(index):
        return index
    if not any(column.indexed for column in columns):
        return table.index
    if index.equals(table.index):
        warn_of_rearranged(columns, table)
    elif plain := [column.title for column in columns if not column.indexed]:
        series = next(column.title for column in columns if column.indexed)
        warn(
            f"{plain[0]} was paired by position with {series}, whose index is not the table's. "
            "Pairing it with the table's rows may give other values. Take all from one table."
        )
    return index


def rearranges(column: Column, table: pd.DataFrame | None) -> str | None:
    """Give a warning if a Series is the table's column of the same name, in another order.

    Indexes cannot show that where their labels repeat, or after reset_index.
    """
    values = column.values
    name = column.values.name
    if table is None or name is None or list(table.columns).count(name) != 1:
        return None
    if len(values) != len(table) or values.array.equals(table[name].array):
        return None
    ours, theirs = joint_codes(values, table[name])
    if np.array_equal(ours, theirs) or not np.array_equal(np.sort(ours), np.sort(theirs)):
        return None
    if len(set(zip(ours, theirs, strict=True))) == len(set(theirs)) < len(theirs):
        return None  # it is recoded, as by ~ on a boolean that is true for half of the rows
    return (
        f"{column.title} was paired with the rows by its index, which puts the values of the "
        f"""table's column "{name}" in another order. To use that column, give its name. If the """
        "order is right, pass to_numpy()."
    )


def joint_codes(first: pd.Series, second: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Number two columns' values alike, whatever the types that hold them and their gaps."""
    both = pd.Series(np.concatenate([each.to_numpy(dtype=object) for each in (first, second)]))
    try:
        codes = pd.factorize(both)[0]
    except TypeError:  # cells that hold lists
        codes = pd.factorize(both.map(str))[0]
    return codes[: len(first)], codes[len(first) :]


def warn_of_rearranged(columns: Iterable[Column], table: pd.DataFrame | None) -> None:
    """Warn of each Series that is the table's column of its name in another order."""
    for column in columns:
        if doubt := rearranges(column, table):
            warn(doubt)


def same_index(title: str, index: pd.Index, other_title: str, other: pd.Index) -> None:
    """Refuse to pair by position what carries different labels."""
    if index.equals(other):
        return
    for position, (ours, theirs) in enumerate(zip(index, other, strict=True)):
        if not pd.Index([ours], dtype=object).equals(pd.Index([theirs], dtype=object)):
            raise ValueError(
                f"The indexes of {title} and {other_title} disagree: at position {position}, one "
                f"has {ours!r} and the other {theirs!r}. Take both from one table, align them "
                "with reindex, or pass to_numpy() to pair them by position."
            )


def study_labels(index: pd.Index, given: Column | None = None) -> pd.Index:
    """Label the studies, by the index where no label is given."""
    if given is not None:
        absent = blank(given.values)
        values = given.values.to_numpy(dtype=object, copy=True)
        values[absent] = [f"row {label}" for label in index[absent]]
        index = pd.Index(values.tolist())
    if isinstance(index, pd.MultiIndex):
        return pd.Index([", ".join(map(str, parts)) for parts in index], name="study")
    if not (isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM"):
        index = pd.Index(index.tolist())
        if index.dtype.kind not in "iu":
            index = pd.Index([str(label) for label in index])
    return index.copy(name="study", deep=True)


def blank(values: pd.Series) -> Mask:
    """Find the cells that hold nothing, or only padding."""
    absent = values.isna().to_numpy(dtype=bool, copy=True)
    if values.dtype.kind in "OU":
        cells = values.to_numpy(dtype=object)
        absent |= np.array([isinstance(cell, str) and not tidy(cell) for cell in cells], dtype=bool)
    return absent


def empty_rows(columns: Iterable[pd.Series], rows: int) -> Mask:
    """Find the rows that are blank in every column, as spreadsheets leave them."""
    empty = np.ones(rows, dtype=bool)
    for values in columns:
        empty &= blank(values)
        if not empty.any():
            break
    return empty


def _parse(cell: Any) -> float | None:
    if isinstance(cell, str):
        text = tidy(cell) or "nan"
        return float(text) if _NUMBER.fullmatch(text) else None
    if isinstance(cell, numbers.Real | decimal.Decimal) and not isinstance(cell, bool):
        return float(decimal.Decimal(cell)) if isinstance(cell, int) else float(cell)
    return np.nan if cell is None or cell is pd.NA or cell is pd.NaT else None


def to_numbers(source: Column, labels: pd.Index) -> Array:
    """Copy a column as floats, NaN where it is blank. Text must be plainly a number."""
    values = source.values
    if values.dtype.kind in "fiu":
        return np.array(values.to_numpy(dtype=float, na_value=np.nan))
    cells = values.to_numpy(dtype=object)
    parsed = [_parse(cell) for cell in cells]
    bad = np.array([value is None for value in parsed], dtype=bool)
    if bad.any():
        raise ValueError(
            f"{source.title} must hold numbers, but has {_examples(cells[bad])} for "
            f"{some_studies(labels[bad])}. {_advice_on_text(cells[bad])}"
        )
    return np.array(parsed, dtype=float)


def _examples(cells: Iterable[Any]) -> str:
    return quoted(dict.fromkeys(str(cell)[:40] for cell in cells), most=3)


def _advice_on_text(cells: Iterable[Any]) -> str:
    if any(re.search(r"\d,\d", str(cell)) for cell in cells):
        return (
            "A comma may mark decimals or thousands: read the table with decimal=',' or "
            "thousands=',', or write the numbers with a point."
        )
    return 'Replace each with its number, or with NaN and pass missing="drop".'


def require_none(
    bad: Mask, title: str, rule: str, values: Array, labels: pd.Index, mend: str
) -> None:
    """Raise if any study breaks a rule, naming the column, the studies and the remedy."""
    if bad.any():
        shown = ", ".join(dict.fromkeys(f"{value:g}" for value in values[bad][:3]))
        studies = some_studies(labels[bad])
        raise ValueError(f"{title} must be {rule}, but is {shown} for {studies}. {mend}")


def incomplete_rows(gaps: Mapping[str, Any], labels: pd.Index, missing: str | None) -> Mask:
    """Find the rows to drop, or raise. `missing` is None where dropping is not offered."""
    found = np.zeros(len(labels), dtype=bool)
    for title, gap in gaps.items():
        if gap.any() and missing != "drop":
            drop = f'pass missing="drop" to leave those {nouns(labels)[1]} out'
            raise ValueError(
                f"{title} is missing or infinite for {some_studies(labels[gap])}. "
                f"Supply the values, or {drop if missing else 'remove the rows'}."
            )
        found |= gap
    return found


def report_dropped(
    labels: pd.Index, reason: str = "missing or infinite values", more: str = ""
) -> None:
    """Say which studies missing="drop" left out."""
    if len(labels):
        warn(f"Dropped for {reason}: {some_studies(labels, 20)}.{more}")


def read_vector(title: str, values: Any, *, infinite: bool = False) -> Array:
    """Read a number or a short list of numbers that are not tied to studies."""
    cells = np.atleast_1d(as_array(title, values))
    if cells.ndim != 1 or cells.size == 0:
        raise ValueError(f"{title} must be a number or a list of numbers, not shape {cells.shape}.")
    return np.array([checks.number(title, cell, infinite=infinite) for cell in cells.tolist()])
