"""Read a known sampling covariance, and known correlations among a grouping's levels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_brpl._common.limits import MAX_BLOCK, MAX_DENSE, block_too_large, require_size
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import quoted, some_studies, suggestion, warn
from pymc_brpl._studies import groups
from pymc_brpl._tables.alignment import Origin, texts
from pymc_brpl._tables.columns import Column, as_array

_CORRELATION_TOLERANCE = 1e-8  # a smaller asymmetry or eigenvalue of correlations counts as 0
_DIAGONAL_TOLERANCE = 1e-6  # how far from 1 the diagonal of a correlation matrix may be
_COPY_TOLERANCE = 1e-9  # relative; variances that differ by less were copied from one column
_ROUNDED_COPY_TOLERANCE = 1e-2  # relative; closer variances may be one column, rounded
_REORDER_MULTIPLE = 10  # a variance off by this many times that rounding shows another order
_NULL_VECTOR_ENTRY = 1e-6  # larger entries of a null vector mark the rows involved


def is_matrix(values: Any) -> bool:
    """Say whether an argument is a matrix, and not a column or a column's name."""
    if isinstance(values, list | tuple) and values and not np.isscalar(values[0]):
        values = as_array("variance", values)
    shape = getattr(values, "shape", ())
    return len(shape) == 2 and min(shape) > 1


@dataclass(frozen=True, eq=False)
class Covariance:
    """A square matrix as it was given, with its labels if it had any."""

    matrix: Any
    labels: pd.Index | None

    @classmethod
    def of(cls, kind: str, values: Any) -> Covariance:
        """Copy a matrix that was given as `variance=` or `se=`."""
        shape = np.shape(values) if not sparse.issparse(values) else values.shape
        if kind == "se" or shape[0] != shape[1]:
            raise ValueError(
                f"{kind} must be one column, with a value for each study, but has shape {shape}. "
                "A covariance matrix is square, and goes in variance=."
            )
        require_size(studies=shape[0])
        if hasattr(values, "dims") and values.indexes:  # a labelled xarray.DataArray
            values = values.to_pandas()
        if not isinstance(values, pd.DataFrame):
            return cls(_numbers("variance", values), None)
        return cls(_numbers("variance", _square("variance", values)), values.index)

    def diagonal(self) -> Column:
        """Give the variances, as a column that is paired with the others by position."""
        return Column("the diagonal of variance", pd.Series(self.matrix.diagonal()), False)

    def aligned(self, origin: Origin, labels: pd.Index, table: pd.DataFrame | None) -> Covariance:
        """Put the matrix in the order of the rows, and keep only those."""
        aligned = self
        doubt = None
        if self.labels is not None:
            rows, doubt = origin.find(_Labelled(self.matrix, self.labels, table), labels, table)
            aligned = Covariance(self.matrix[rows][:, rows], None)
        aligned._require_order(labels, table)
        if doubt:
            warn(doubt)
        return aligned

    def incomplete(self, keep: Mask) -> Mask:
        """Mark rows to drop so that no covariance is missing, taking those with most gaps first."""
        entries = self.matrix.tocoo()
        marked = np.zeros(len(keep), dtype=bool)
        pairs = np.array(entries.coords)[:, ~np.isfinite(entries.data)]
        while (pairs := pairs[:, (keep & ~marked)[pairs].all(axis=0)]).size:
            counts = np.bincount(pairs.ravel(), minlength=len(keep))
            marked |= counts == counts.max()
        return marked

    def _require_order(self, labels: pd.Index, table: pd.DataFrame | None) -> None:
        """Refuse a matrix whose diagonal shows another order than the table's."""
        mend = "Put the matrix's rows and columns in the table's order, or label them as its rows"
        variance = self.matrix.diagonal()
        if table is None or not np.any(variance > 0):
            return
        # Standard errors serve as well, and either side may have been rounded or have gaps.
        columns = {
            f'{noun} of the column "{name}"': power * _logarithms(column)
            for name, column in _floats(table).items()
            for noun, power in (("values", 1), ("squares", 2))
        }
        own = _logarithms(variance)
        nearest = {k: _gaps(np.sort(each), np.sort(own)).max() for k, each in columns.items()}
        best = min(nearest, key=nearest.__getitem__, default=None)
        if best is None or nearest[best] > _ROUNDED_COPY_TOLERANCE:
            return
        room = max(_COPY_TOLERANCE, _REORDER_MULTIPLE * nearest[best])
        moved = {k: _gaps(each, own) > room for k, each in columns.items()}
        if all(rows.any() for rows in moved.values()):
            raise ValueError(
                f"The diagonal of variance holds the {best} in another order: they differ for "
                f"{some_studies(labels[moved[best]])}. {mend}."
            )

    def kept(self, keep: Mask, labels: pd.Index) -> Any:
        """Validate the kept rows and columns, given a positive diagonal. Give None if diagonal."""
        matrix = self.matrix if keep.all() else self.matrix[keep][:, keep]
        root = np.sqrt(matrix.diagonal())
        matrix = _symmetric("variance", matrix, root, lambda i: some_studies(labels[[i]]))
        if matrix.nnz == len(root):
            return None
        require_definite("variance", matrix, labels)
        return matrix


@dataclass(frozen=True, eq=False)
class _Labelled:
    """A labelled covariance. The table supports a pairing by its variances or its clusters."""

    matrix: Any
    index: pd.Index
    table: pd.DataFrame | None
    title: str = "variance"

    def differs(self, ours: np.ndarray, theirs: np.ndarray) -> bool:
        first, second = (self._known(rows) for rows in (ours, theirs))
        return bool((first != second).nnz)

    def favours(self, ours: np.ndarray, theirs: np.ndarray | None) -> bool:
        return self._agreement(ours) > (
            (False, False) if theirs is None else self._agreement(theirs)
        )

    def _known(self, rows: np.ndarray) -> Any:
        """Give some rows and columns, with 0 for what is missing."""
        matrix = self.matrix[rows][:, rows]
        matrix.data[~np.isfinite(matrix.data)] = 0
        matrix.eliminate_zeros()
        return matrix

    def _agreement(self, rows: np.ndarray) -> tuple[bool, bool]:
        """Say whether a column gives the diagonal, and whether one gives the blocks."""
        used = self._known(rows).diagonal() > 0
        if self.table is None or not used.any():
            return False, False
        matrix = self._known(rows[used])
        table = self.table[used]
        has_diagonal = any(
            np.allclose(column, each, _COPY_TOLERANCE, 0)
            for column in _floats(table).values()
            for each in (matrix.diagonal(), np.sqrt(matrix.diagonal()))
        )
        blocks = pd.factorize(groups.linked(matrix))[0]
        has_blocks = 0 < blocks.max() < len(blocks) - 1 and any(
            np.array_equal(pd.factorize(column.astype(str))[0], blocks)
            for _, column in table.items()
        )
        return has_diagonal, bool(has_blocks)


def _floats(table: pd.DataFrame) -> dict[Any, Array]:
    floats = table.select_dtypes("floating").items()
    return {name: values.to_numpy(float, na_value=np.nan) for name, values in floats}


def _logarithms(values: Array) -> Array:
    """Give logarithms, with NaN for what cannot be a variance."""
    return np.log(np.where(np.isfinite(values) & (values > 0), values, np.nan))


def _gaps(first: Array, second: Array) -> Array:
    """Give absolute differences: 0 between two NaNs, and infinite between NaN and a number."""
    unmatched = np.where(np.isnan(first) & np.isnan(second), 0, np.inf)
    return np.fmin(np.abs(first - second), unmatched)


def require_definite(title: str, matrix: Any, labels: pd.Index) -> None:
    """Require a symmetric matrix with a positive diagonal to be positive definite."""
    codes = groups.linked(matrix)
    largest = int(np.bincount(codes).max())
    if largest > MAX_BLOCK or largest * len(codes) > MAX_DENSE:
        raise ValueError(block_too_large(title, largest))
    bins = groups.pack(codes)
    scale = sparse.diags_array(matrix.diagonal() ** -0.5)
    blocks = groups.blocks(scale @ matrix @ scale, bins)
    blocks[:, np.arange(bins.shape[1]), np.arange(bins.shape[1])] = 1 - _CORRELATION_TOLERANCE
    try:
        np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(blocks)
        worst = values[:, 0].argmin()
        rows = np.sort(bins[worst][np.abs(vectors[worst, :, 0]) > _NULL_VECTOR_ENTRY])
        raise ValueError(
            f"{title} is not positive definite in the rows of "
            f"{some_studies(labels[rows], 6)}: their correlations are impossible together, "
            "or one row is a combination of the others. Lower them, or remove the redundant row."
        ) from None


def read_correlation(name: str, given: Any, levels: tuple[Any, ...]) -> Any:
    """Validate a known correlation matrix, and give it in the order of a grouping's levels."""
    title = f'The correlation matrix of "{name}"'
    if not isinstance(given, pd.DataFrame):
        raise TypeError(
            f"{title} must be a DataFrame with the levels as its index and columns, not "
            f"{type(given).__name__}."
        )
    given = _square(title, given)
    known = texts(given.index)
    if known.has_duplicates:
        raise ValueError(f'{title} has "{known[known.duplicated()][0]}" twice. Keep one.')
    places = known.get_indexer(texts(pd.Index(levels)))
    if (places < 0).any():
        absent = [level for level, place in zip(levels, places, strict=True) if place < 0]
        noun = "levels" if len(absent) > 1 else "level"
        raise ValueError(
            f"{title} lacks the {noun} {quoted(absent, 6)}. {suggestion(absent[0], known)}"
        )
    if len(levels) > MAX_BLOCK:
        raise ValueError(
            f"{title} has {len(levels):,} levels, past the limit of {MAX_BLOCK:,} on a "
            "dense block. Fit fewer levels."
        )
    matrix = _numbers(title, given.iloc[places, places])
    matrix = _symmetric(title, matrix, np.ones(len(levels)), lambda i: f'"{levels[i]}"')
    odd = np.abs(matrix.diagonal() - 1) > _DIAGONAL_TOLERANCE
    if odd.any():
        raise ValueError(
            f"{title} must have 1 on its diagonal, but has {matrix.diagonal()[odd][0]:g} for "
            f'"{levels[odd.argmax()]}". Divide a covariance by its standard deviations.'
        )
    try:
        np.linalg.cholesky(matrix.toarray() + _CORRELATION_TOLERANCE * np.eye(len(levels)))
    except np.linalg.LinAlgError:
        weights = np.abs(np.linalg.eigh(matrix.toarray())[1][:, 0])
        raise ValueError(
            f"{title} is not positive semidefinite: its correlations are impossible together, "
            f"above all those of {quoted(levels[i] for i in np.argsort(-weights)[:3])}. "
            "If they were rounded, give more digits."
        ) from None
    return matrix


def _square(title: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Put a labelled matrix's columns in the order of its rows."""
    rows, columns = texts(frame.index), texts(frame.columns)
    if rows.equals(columns):
        return frame
    if rows.has_duplicates or sorted(rows) != sorted(columns):
        raise ValueError(
            f"{title} must have the same labels on its rows and its columns, but has "
            f"{quoted(rows, 3)} and {quoted(columns, 3)}. If it comes from a file, "
            "read it with index_col=0."
        )
    return frame.iloc[:, columns.get_indexer(rows)]


def _numbers(title: str, values: Any) -> Any:
    try:
        if isinstance(values, pd.DataFrame):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        elif not sparse.issparse(values):
            values = np.asarray(as_array(title, values), dtype=float)
        matrix = sparse.csr_array(values, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{title} must hold numbers: {error}.") from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _symmetric(title: str, matrix: Any, root: Array, name: Any) -> Any:
    """Require finite entries that are symmetric to within rounding, and symmetrise them."""
    entries = matrix.tocoo()
    for row, column in zip(*(at[~np.isfinite(entries.data)] for at in entries.coords), strict=True):
        raise ValueError(
            f"{title} is missing or infinite between {name(row)} and {name(column)}. Supply the "
            "value, which is 0 if they are independent."
        )
    gap = (matrix - matrix.T).tocoo()
    far = np.abs(gap.data) > _CORRELATION_TOLERANCE * root[gap.row] * root[gap.col]
    for row, column in zip(gap.row[far], gap.col[far], strict=True):
        raise ValueError(
            f"{title} is not symmetric: between {name(row)} and {name(column)} it has "
            f"{matrix[row, column]:g} on one side and {matrix[column, row]:g} on the other. Fill "
            "in both triangles alike."
        )
    return sparse.csr_array((matrix + matrix.T) / 2) if gap.nnz else matrix
