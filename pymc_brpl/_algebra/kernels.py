"""The array operations on which the covariance's graph spends its time.

A model holds them as ordinary PyTensor operations, which have gradients and run on every back end.
The search evaluates the same graph on the Python linker, where those loop over a batch in Python;
there each is replaced by the NumPy function that gives the same values.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.linalg import lapack

from pymc_brpl._algebra.compiling import InNumpy
from pymc_brpl._checks import Array

_LARGE = 24  # from this size, one call of LAPACK for each matrix beats NumPy's batch
_SPARSE = 100  # from this size, sparse products are worth trying
_CONVERTED: dict[int, list[list[Any]]] = {}  # by the id of a layout's array, while that lives


class Kernels:
    """Builds the operations, either for a model or for evaluation in NumPy."""

    def __init__(self, in_numpy: bool = False) -> None:
        self._in_numpy = in_numpy

    def product(self, left: Any, right: Any) -> Any:
        """Multiply stacks of matrices that have equally many axes."""
        if left.type.shape[-1] == 1:
            return left * right
        if not self._in_numpy:
            return left @ right
        pairs = zip(left.type.shape[:-2], right.type.shape[:-2], strict=True)
        lead = [1 if pair == (1, 1) else None for pair in pairs]
        return _in_numpy(np.matmul, (*lead, left.type.shape[-2], right.type.shape[-1]))(left, right)

    def invert(self, matrices: Any, symmetric: bool) -> tuple[Any, Any]:
        """Give the inverses of a stack of matrices, and the logarithms of their determinants."""
        shape = matrices.type.shape
        if shape[-1] == 1:
            return 1 / matrices, self.log_det(matrices)
        if not self._in_numpy:
            return pt.linalg.inv(matrices), self.log_det(matrices)
        return _in_numpy(_invert_symmetric if symmetric else _invert, shape, shape[:-2])(matrices)

    def log_det(self, matrices: Any) -> Any:
        """Give the logarithms of positive determinants, which may themselves overflow."""
        if matrices.type.shape[-1] == 1:
            return pt.log(matrices.squeeze((-2, -1)))
        if self._in_numpy:
            return _in_numpy(_log_det, matrices.type.shape[:-2])(matrices)
        factors, _ = pt.linalg.lu_factor(matrices)
        return pt.log(pt.abs(pt.diagonal(factors, axis1=-2, axis2=-1))).sum(axis=-1)

    def dots(self, left: Any, right: Any) -> Any:
        """Sum the elementwise products over all but two axes, for each pair along the second."""
        if self._in_numpy:
            return _in_numpy(_dots, (None, None, None))(left, right)
        flat = [each.reshape([*lengths(each)[:2], -1]) for each in (left, right)]
        return flat[0] @ flat[1].mT

    def traces(self, inverse: Any, components: Any) -> Any:
        """Give tr(WZₐWZᵦ) for each of a stack of W, where all are stacks of blocks."""
        if self._in_numpy:
            return _in_numpy(_traces, (None, None, None))(inverse, components)
        weighted = inverse[:, None] @ components[None]
        return self.dots(weighted, weighted.mT)

    def combine(self, weights: Any, components: Any) -> Any:
        """Sum some arrays with the weights in each row of a matrix."""
        if self._in_numpy:
            return _in_numpy(_combine, (None, *components.type.shape[1:]))(weights, components)
        total = pt.dot(weights, components.reshape([lengths(components)[0], -1]))
        return total.reshape([lengths(weights)[0], *lengths(components)[1:]])

    def total(self, values: Any, codes: Any, groups: Any) -> Any:
        """Sum the last axis within groups."""
        if self._in_numpy:
            return _in_numpy(_total, (*values.type.shape[:-1], None))(values, codes, groups)
        lead = lengths(values)[:-1]
        summed = pt.zeros((groups, *lead), dtype="float64")[codes].inc(pt.moveaxis(values, -1, 0))
        return pt.moveaxis(summed, 0, -1)

    def take(self, values: Any, codes: Any) -> Any:
        """Give each row its group's entry of the last axis."""
        if self._in_numpy:
            return _in_numpy(_take, (*values.type.shape[:-1], None))(values, codes)
        return pt.moveaxis(pt.moveaxis(values, -1, 0)[codes], 0, -1)


def lengths(values: Any) -> list[Any]:
    """Give a tensor's shape, as numbers where it is static: only those let an axis broadcast."""
    return [size or values.shape[axis] for axis, size in enumerate(values.type.shape)]


def _in_numpy(function: Callable[..., Any], *shapes: tuple[int | None, ...]) -> InNumpy:
    return InNumpy(function, tuple(pt.TensorType("float64", shape) for shape in shapes))


def _log_det(matrices: Array) -> Array:
    if matrices.shape[-1] == 1:
        return np.log(matrices[..., 0, 0])
    sign, value = np.linalg.slogdet(matrices)
    return np.where(sign > 0, value, np.nan)


def _invert(matrices: Array) -> tuple[Array, Array]:
    if matrices.shape[-1] == 2:
        (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))
        determinant = a * d - b * c
        adjugate = np.stack([d, -b, -c, a], axis=-1).reshape(matrices.shape)
        return adjugate / determinant[..., None, None], np.log(determinant)
    log_det = _log_det(matrices)
    usable = np.isfinite(log_det)[..., None, None]
    return np.linalg.inv(np.where(usable, matrices, np.eye(matrices.shape[-1]))), log_det


def _invert_symmetric(matrices: Array) -> tuple[Array, Array]:
    size = matrices.shape[-1]
    if size < _LARGE:
        return _invert(matrices)
    flat = matrices.reshape(-1, size, size)
    inverse, log_det = np.empty_like(flat), np.empty(len(flat))
    for i, matrix in enumerate(flat):
        factor, failed = lapack.dpotrf(matrix.T, lower=True)
        log_det[i] = np.nan if failed else 2 * np.log(factor.diagonal()).sum()
        half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        np.add(half, half.T, out=inverse[i])
        np.fill_diagonal(inverse[i], half.diagonal())
    return inverse.reshape(matrices.shape), log_det.reshape(matrices.shape[:-2])


def _dots(left: Array, right: Array) -> Array:
    return left.reshape(*left.shape[:2], -1) @ right.reshape(*right.shape[:2], -1).mT


def _traces(inverse: Array, components: Array) -> Array:
    if inverse.shape[-1] < _SPARSE:
        weighted = inverse[:, None] @ components
        return _dots(weighted, weighted.mT)
    # One W at a time keeps the products in the cache.
    traces = np.zeros((len(inverse), len(components), len(components)))
    weighted, turned = np.empty((2, *components[:, 0].shape))
    if id(components) not in _CONVERTED:
        _CONVERTED[id(components)] = [
            list(map(_sparse_if_it_pays, z)) for z in components.swapaxes(0, 1)
        ]
        weakref.finalize(components, _CONVERTED.pop, id(components))
    for block, matrices in enumerate(_CONVERTED[id(components)]):
        for total, w in zip(traces, inverse[:, block], strict=True):
            for a, z in enumerate(matrices):
                weighted[a] = z @ w
                turned[a] = weighted[a].T
            total += weighted.reshape(-1, w.size) @ turned.reshape(-1, w.size).T
    return traces


def _sparse_if_it_pays(matrix: Array) -> Any:
    """Copy a Z, which for a grouping is mostly zeros. A view would keep its array alive."""
    return (
        matrix.copy() if np.count_nonzero(matrix) > matrix.size / 16 else sparse.csr_array(matrix)
    )


def _combine(weights: Array, components: Array) -> Array:
    return (weights @ components.reshape(len(components), -1)).reshape(-1, *components.shape[1:])


def _total(values: Array, codes: np.ndarray, groups: Any) -> Array:
    flat, groups = values.reshape(-1, len(codes)), int(groups)
    if len(codes) * groups < 4_000:
        summed = flat @ (codes[:, None] == np.arange(groups)).astype(float)
    elif len(codes) < 2_000:
        places = codes + groups * np.arange(len(flat))[:, None]
        summed = np.bincount(places.ravel(), flat.ravel(), groups * len(flat))
    else:
        summed = np.array([np.bincount(codes, row, groups) for row in flat])
    return summed.reshape(*values.shape[:-1], groups)


def _take(values: Array, codes: np.ndarray) -> Array:
    return values.take(codes, axis=-1)
