"""Studies as built-in types and NumPy arrays, which outlive library versions."""

from __future__ import annotations

import copyreg
import dataclasses
import datetime
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_brpl._studies.counts import Counts
from pymc_brpl._studies.parameters import Correlation, Scale
from pymc_brpl._studies.studies import Studies
from pymc_brpl._studies.terms import Term
from pymc_brpl._tables.alignment import Origin
from pymc_brpl._tables.encoding import Encoding


def dump(studies: Studies) -> dict[str, Any]:
    """Convert studies to built-in types and arrays."""
    terms = [
        vars(term)
        | {name: _dump_matrix(getattr(term, name)) for name in ("membership", "correlation")}
        | {"levels": tuple(map(_cell, term.levels)), "encoding": _dump_encoding(term.encoding)}
        for term in studies.terms
    ]
    return vars(studies) | {
        "labels": studies.labels.tolist(),
        "encoding": _dump_encoding(studies.encoding),
        "origin": _dump_origin(studies.origin),
        "counts": studies.counts and vars(studies.counts),
        "terms": terms,
        "parameters": [dataclasses.asdict(parameter) for parameter in studies.parameters],
        "covariance": _dump_matrix(studies.covariance),
        "table": _dump_table(studies.table),
    }


def load(fields: dict[str, Any]) -> Studies:
    """Undo `dump`. Pickled models name this function."""
    labels = pd.Index(fields["labels"], name="study")
    terms = tuple(
        Term(
            **term
            | {name: _load_matrix(term[name]) for name in ("membership", "correlation")}
            | {"encoding": _load_encoding(term["encoding"], len(labels))}
        )
        for term in fields["terms"]
    )
    parts = {
        "labels": labels,
        "encoding": _load_encoding(fields["encoding"], len(labels)),
        "terms": terms,
        "parameters": tuple(
            (Correlation if "pair" in p else Scale)(**p) for p in fields["parameters"]
        ),
        "covariance": _load_matrix(fields["covariance"]),
        "counts": fields.get("counts") and Counts(**fields["counts"]),
        "table": _load_table(fields["table"]),
        "origin": _load_origin(fields.get("origin")),
    }
    return Studies(**fields | parts)


copyreg.pickle(Studies, lambda studies: (load, (dump(studies),)))


def _cell(value: Any) -> Any:
    """Keep what is plain or a time, and write any other object as text."""
    if isinstance(value, tuple):
        return tuple(map(_cell, value))
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(value, pd.Timestamp) and not value.nanosecond:
        return value.to_pydatetime()
    is_time = isinstance(value, datetime.date | datetime.time | datetime.timedelta | pd.Period)
    return value if is_time or isinstance(value, str | int | float) else str(value)


def _dump_index(index: pd.Index | None) -> Any:
    if index is None or (isinstance(index.dtype, np.dtype) and index.dtype.kind != "O"):
        return None if index is None else index.to_numpy()
    return [_cell(label) for label in index]


def _load_index(labels: Any) -> pd.Index | None:
    return None if labels is None else pd.Index(labels)


def _dump_origin(origin: Origin | None) -> dict[str, Any] | None:
    if origin is None:
        return None
    name = None if origin.index is None else _cell(origin.index.name)
    return vars(origin) | {"index": _dump_index(origin.index), "index_name": name}


def _load_origin(fields: dict[str, Any] | None) -> Origin | None:
    if fields is None:
        return None
    fields = fields | {"index": _load_index(fields["index"])}
    if (name := fields.pop("index_name", None)) is not None:
        fields["index"] = fields["index"].rename(name)
    return Origin(**fields)


def _dump_column(values: pd.Series) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.codes.to_numpy(), values.cat.categories.tolist(), values.cat.ordered
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return values.to_numpy()
    return [_cell(value) for value in values]


def _load_column(values: Any) -> Any:
    return pd.Categorical.from_codes(*values) if isinstance(values, tuple) else values


def _dump_table(table: pd.DataFrame | None) -> tuple[Any, list[Any]] | None:
    if table is None:
        return None
    return _dump_index(table.index), [(_cell(k), _dump_column(v)) for k, v in table.items()]


def _load_table(parts: tuple[Any, list[Any]] | None) -> pd.DataFrame | None:
    if parts is None:
        return None
    index, columns = parts
    table = pd.DataFrame({j: _load_column(values) for j, (_, values) in enumerate(columns)})
    return table.set_axis(_load_index(index)).set_axis([name for name, _ in columns], axis=1)


def _dump_encoding(encoding: Encoding | None) -> dict[str, Any] | None:
    if encoding is None:
        return None
    columns = {
        name: values.to_numpy()
        if values.dtype.kind == "O" and values.dtype != "category"
        else _dump_column(values)
        for name, values in encoding.moderators.items()
    }
    return vars(encoding) | {"moderators": columns}


def _load_encoding(fields: dict[str, Any] | None, rows: int) -> Encoding | None:
    if fields is None:
        return None
    columns = {name: _load_column(values) for name, values in fields["moderators"].items()}
    return Encoding(**fields | {"moderators": pd.DataFrame(columns, index=pd.RangeIndex(rows))})


def _dump_matrix(matrix: Any) -> tuple[Any, ...] | None:
    if matrix is None:
        return None
    matrix = matrix.tocsr()
    return (matrix.data, matrix.indices, matrix.indptr), matrix.shape


def _load_matrix(parts: tuple[Any, ...] | None) -> Any:
    return None if parts is None else sparse.csr_array(*parts)
