"""Clean moderator columns: numbers stay numbers, and only real categories become categories."""

from __future__ import annotations

import numbers
import re
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common.limits import require_size
from pymc_brpl._common.types import Mask
from pymc_brpl._common.wording import some_studies
from pymc_brpl._tables.columns import Column, as_array, blank, read_column, tidy

# Looser than a number: "0,31", "<5", "1 200", "12%" and "44*" were all meant as numbers.
_NUMBER_LIKE = re.compile(
    r"""['"=<>≤≥~≈(\s$€£]*[+-]?\s*[.,]?\d[\d.,'’\s]*(e[+-]?\d+)?[\s%°*†‡)"€-]*""", re.I
)


def split_moderators(moderators: Any, data: pd.DataFrame | None = None) -> dict[str, Column]:
    """Read `moderators=` as named columns. Unnamed ones are called x1, x2 and so on."""
    if moderators is None:
        return {}
    if isinstance(moderators, str):
        return {moderators: read_column(moderator_title(moderators), moderators, data)}
    listed = data is not None and isinstance(moderators, list | tuple)
    if listed and all(isinstance(name, str) for name in moderators):
        return {name: read_column(moderator_title(name), name, data) for name in moderators}
    if hasattr(moderators, "dims") and moderators.ndim in (1, 2):  # an xarray.DataArray
        if "study" in moderators.dims:
            moderators = moderators.transpose("study", ...)
        labelled = moderators.dims[0] in moderators.indexes
        named = moderators.to_pandas().pipe(pd.DataFrame).rename(columns=moderator_name)
        moderators = named if labelled else {name: named[name].array for name in named}
    if isinstance(moderators, pd.Series):
        moderators = moderators.to_frame()
    if isinstance(moderators, pd.DataFrame | Mapping):
        pairs = [(moderator_name(name), values) for name, values in moderators.items()]
    elif isinstance(moderators, pd.api.extensions.ExtensionArray):
        pairs = [("x1", moderators)]
    else:
        matrix = as_array("moderators", moderators)
        if matrix.ndim not in (1, 2):
            raise ValueError(
                "moderators must have a row for each study and a column for each moderator, "
                f"but has shape {matrix.shape}."
            )
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        require_size(*matrix.shape)
        pairs = [(moderator_name(position), values) for position, values in enumerate(matrix.T)]
    require_size(coefficients=len(pairs))
    names = pd.Index([name for name, _ in pairs])
    if names.has_duplicates:
        raise ValueError(f'Two moderators are named "{names[names.duplicated()][0]}". Rename one.')
    return {name: read_column(moderator_title(name), values) for name, values in pairs}


def moderator_name(key: Any) -> str:
    """Name a moderator from its column label or position."""
    return f"x{key + 1}" if isinstance(key, int | np.integer) else str(key)


def moderator_title(name: str) -> str:
    """Name a moderator in a message."""
    return f'moderator "{name}"'


def clean_moderator(source: Column, labels: pd.Index, declared: bool = False) -> Any:
    """Give floats or a Categorical. `declared` says that the formula wraps the column in C()."""
    values = source.values
    kind = pd.api.types.infer_dtype(values)
    if kind.startswith(("date", "time", "period", "complex")) and not declared:
        raise TypeError(
            f"{source.title} holds values of the kind {kind}. Convert it to real numbers, such as "
            "the year (column.dt.year)."
        )
    if values.dtype.kind in "fiub":
        return np.array(values.to_numpy(dtype=float, na_value=np.nan))
    absent = blank(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Categorical(values.mask(absent))
    cells = values.to_numpy(dtype=object, copy=True)
    cells[absent] = np.nan
    if all(isinstance(cell, numbers.Real | Decimal | np.bool_) for cell in cells):
        return cells.astype(float)
    if not declared:
        _require_no_numbers_as_text(source.title, cells[~absent], labels[~absent])
    cells[~absent] = [str(cell) for cell in cells[~absent]]
    return pd.Categorical(cells)


def _require_no_numbers_as_text(name: str, cells: np.ndarray, labels: pd.Index) -> None:
    like = np.array([bool(_NUMBER_LIKE.fullmatch(tidy(str(cell)))) for cell in cells])
    # Distinct values count too, so that a column of numbers and many "NR" is caught.
    distinct = len(set(map(str, cells[like]))), len(set(map(str, cells[~like])))
    if like.mean() < 0.5 and distinct[0] <= distinct[1]:
        return
    odd = ~like
    if like.all():
        odd = np.array([not isinstance(cell, numbers.Real) for cell in cells])
    raise ValueError(
        f"{name} is mostly numbers but holds text, such as {cells[odd][0]!r} for "
        f"{some_studies(labels[odd][:1])}, so it would be read as categories. Mend the "
        "text and convert it with pd.to_numeric. If categories are meant, use C() in the formula "
        'or astype("category").'
    )


def moderator_gaps(cleaned: Mapping[str, Any]) -> dict[str, Mask]:
    """Find the missing or infinite values of cleaned columns."""
    return {
        moderator_title(name): values.isna()
        if isinstance(values, pd.Categorical)
        else ~np.isfinite(values)
        for name, values in cleaned.items()
    }


def moderator_frame(
    cleaned: Mapping[str, Any], keep: Mask, declared: Collection[str] = ()
) -> pd.DataFrame:
    """Collect the kept rows, with only the categories that occur in them."""
    columns = {}
    for name, values in cleaned.items():
        values = values[keep]
        if isinstance(values, pd.Categorical):
            values = values.remove_unused_categories()
        elif name in declared and np.all((values % 1 == 0) & (np.abs(values) < 2**53)):
            values = values.astype(np.int64)  # so that a level is called 2, not 2.0
        columns[name] = values
    return pd.DataFrame(columns, index=pd.RangeIndex(int(keep.sum())))
