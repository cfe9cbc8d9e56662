"""Partitions of the rows, as a code for each row, and the dense blocks that they give."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def linked(matrix: Any) -> np.ndarray:
    """Group the rows that a square sparse matrix connects, directly or through others."""
    return csgraph.connected_components(matrix, directed=False)[1]


def sharing(membership: Any) -> np.ndarray:
    """Group the rows that have a column in common, directly or through others."""
    rows, levels = membership.shape
    pointers = np.append(membership.indptr, np.full(levels, membership.nnz))
    parts = np.ones(membership.nnz), membership.indices + rows, pointers
    return compact(linked(sparse.csr_array(parts, shape=(rows + levels,) * 2))[:rows])


def compact(codes: np.ndarray) -> np.ndarray:
    """Number the groups from 0 without gaps. Rows with the code -1 become groups of one."""
    codes = np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Say whether each inner group lies within one outer group."""
    parent = np.empty(inner.max() + 1, dtype=outer.dtype)
    parent[inner] = outer
    return bool(np.array_equal(parent[inner], outer))


def join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give the finest partition in which both are nested."""
    if is_nested(second, first):
        return first
    if is_nested(first, second):
        return second
    rows = len(first)
    offset = first.max() + 1
    columns = np.column_stack([first, second + offset]).ravel()
    return sharing(sparse.csr_array((np.ones(2 * rows), columns, 2 * np.arange(rows + 1))))


def by_size(codes: np.ndarray) -> Iterator[np.ndarray]:
    """For each size of group, yield a matrix with the rows of one such group in each line."""
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)[codes]
    for size in np.unique(sizes):
        yield order[sizes[order] == size].reshape(-1, size)


def pack(codes: np.ndarray) -> np.ndarray:
    """Lay whole groups into bins the size of the largest. Give each bin's rows, padded with K."""
    sizes = np.bincount(codes)
    width = int(sizes.max())
    start = np.empty(len(sizes), dtype=int)
    waiting = np.argsort(-sizes, kind="stable").tolist()
    end = 0
    for position, group in enumerate(waiting):  # the largest that is left, then the smallest
        used = start[group] = end
        used += sizes[group]
        end += width
        while len(waiting) > position + 1 and used + sizes[waiting[-1]] <= end:
            start[waiting[-1]] = used
            used += sizes[waiting.pop()]
    order = np.argsort(codes, kind="stable")
    within = np.arange(len(codes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    if len(codes) ** 3 < end * width**2:  # one bin costs less to invert than these
        return np.arange(len(codes))[None]
    rows = np.full(end, len(codes))
    rows[start[codes[order]] + within] = order
    return rows.reshape(-1, width)


def blocks(matrix: Any, bins: np.ndarray) -> np.ndarray:
    """Cut a sparse matrix into the dense blocks of `pack`, with zeros for the padding."""
    entries = sparse.coo_array(matrix)
    width = bins.shape[1]
    place = np.empty(matrix.shape[0] + 1, dtype=int)
    place[bins.ravel()] = np.arange(bins.size)
    dense = np.zeros((bins.size, width))
    dense[place[entries.row], place[entries.col] % width] = entries.data
    return dense.reshape(-1, width, width)
