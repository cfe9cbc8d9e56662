"""Linear algebra on stacks of matrices. A matrix that is numerically singular gives NaN."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

from pymc_brpl._algebra.concurrency import ProcessLock
from pymc_brpl._common.types import Array

# The greatest variance inflation factor, AᵢᵢA⁻¹ᵢᵢ. Past it, fewer than four digits are right.
_MOST_INFLATION = 1e12
_ZERO_PIVOT = 1e-13  # relative to its diagonal entry
_MIN_LAPACK_SIZE = 24  # from this size, a call of LAPACK for each matrix beats NumPy's batch
# For at least this many matrices of at most this size, the sweep operator beats NumPy's batch.
_MAX_SWEEP_SIZE, _MIN_SWEEP_COUNT = 8, 60
_ONE_THREAD_SIZES = range(17, 800)  # sizes at which BLAS starts threads, and gains nothing by them
_SIGNS = np.array([[1.0, -1.0], [-1.0, 1.0]])
_THREAD_LIMIT_LOCK = ProcessLock()  # so that the number of threads that is restored is the user's


def product(left: Array, right: Array) -> Array:
    """Multiply matrices."""
    return left * right if left.shape[-1] == 1 else left @ right


def dots(left: Array, right: Array) -> Array:
    """Sum the elementwise products over all but two axes, for each pair along the second."""
    size = left[0, :1].size or right[0, :1].size
    return left.reshape(*left.shape[:2], size) @ right.reshape(*right.shape[:2], size).mT


def combine(weights: Array, arrays: Array) -> Array:
    """Give the sums over axis 1 of some arrays, with the weights in each row of a matrix."""
    size = math.prod(arrays.shape[2:])
    total = product(weights, arrays.reshape(*arrays.shape[:2], size))
    return total.reshape(*total.shape[:2], *arrays.shape[2:])


def invert(matrices: Array, definite: bool = True) -> tuple[Array, Array]:
    """Give the inverses and log-determinants of positive definite matrices, or similar ones."""
    size = matrices.shape[-1]
    if size <= 1:
        return 1 / matrices, np.log(matrices).sum(axis=(-2, -1))
    if size == 2:
        inverse, log_det = _by_adjugate(matrices)
    elif definite and (size >= _MIN_LAPACK_SIZE or matrices.size == size**2):
        inverse, log_det = _by_cholesky(matrices)
    elif definite and size <= _MAX_SWEEP_SIZE and matrices.size >= _MIN_SWEEP_COUNT * size**2:
        inverse, log_det = _by_sweeping(matrices)
    else:
        sign, log_det = np.linalg.slogdet(matrices)
        log_det = np.where(sign > 0, log_det, np.nan)
        usable = np.isfinite(log_det)[..., None, None]
        regular = matrices if usable.all() else np.where(usable, matrices, np.eye(size))
        inverse = np.asarray(np.linalg.inv(regular), dtype=float)
    inflation = matrices.diagonal(0, -2, -1) * inverse.diagonal(0, -2, -1)
    sound = np.abs(inflation) < _MOST_INFLATION
    if definite:
        sound &= inflation > 0
    return inverse, log_det if sound.all() else np.where(sound.all(axis=-1), log_det, np.nan)


def _by_adjugate(matrices: Array) -> tuple[Array, Array]:
    adjugate = matrices[..., ::-1, ::-1].mT * _SIGNS
    determinant = np.vecdot(matrices[..., 0, :], adjugate[..., 0])
    return adjugate / determinant[..., None, None], np.log(determinant)


def _by_sweeping(matrices: Array) -> tuple[Array, Array]:
    """Apply the sweep operator (Goodnight 1979, Am Stat 33:149), with the stack's axis last."""
    size = matrices.shape[-1]
    swept = matrices.reshape(-1, size, size).transpose(1, 2, 0).copy()
    pivots = np.empty(swept.shape[1:])
    for j in range(size):
        row = swept[j].copy()
        pivots[j] = row[j]
        scaled = row / row[j]
        swept -= row[:, None] * scaled
        scaled[j] = -1 / row[j]
        swept[j] = swept[:, j] = scaled
    inverse = np.negative(swept.transpose(2, 0, 1), order="C")
    return inverse.reshape(matrices.shape), np.log(pivots).sum(axis=0).reshape(matrices.shape[:-2])


def _by_cholesky(matrices: Array) -> tuple[Array, Array]:
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    inverse = np.empty_like(flat)
    log_det = np.empty(len(flat))
    for i, matrix in enumerate(flat):
        factor, failed = lapack.dpotrf(matrix.T, lower=True)
        log_det[i] = np.nan if failed else 2 * np.log(factor.diagonal()).sum()
        half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        np.add(half, half.T, out=inverse[i])
        inverse[i].flat[:: len(half) + 1] = half.diagonal()
    return inverse.reshape(matrices.shape), log_det.reshape(matrices.shape[:-2])


def semidefinite_factor(matrices: Array) -> Array:
    """Give lower Cholesky factors, also where a variance is 0 or a correlation ±1."""
    try:
        return np.asarray(np.linalg.cholesky(matrices), dtype=float)
    except np.linalg.LinAlgError:
        factor = np.zeros_like(matrices)
    for j in range(matrices.shape[-1]):
        column = matrices[..., j:, j] - np.vecdot(factor[..., j:, :j], factor[..., j : j + 1, :j])
        pivot = column[..., :1]
        room = _ZERO_PIVOT * matrices[..., j : j + 1, j]
        factor[..., j:, j] = np.where(np.abs(pivot) <= room, 0.0, column / np.sqrt(pivot))
    return factor


def arithmetic(widest: int) -> AbstractContextManager[Any]:
    """Silence NumPy, since NaN marks a singular matrix; and use one thread at middling sizes.

    NumPy and SciPy each bring a BLAS. At those sizes their threads mostly wait for each other,
    which on a busy machine takes a hundred times longer than the work.
    """
    return _on_one_thread() if widest in _ONE_THREAD_SIZES else np.errstate(all="ignore")


@contextmanager
def _on_one_thread() -> Iterator[None]:
    with (
        np.errstate(all="ignore"),
        _THREAD_LIMIT_LOCK(),
        _libraries().limit(limits=1, user_api="blas"),
    ):
        yield


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
