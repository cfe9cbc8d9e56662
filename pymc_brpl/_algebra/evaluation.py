"""Evaluate the covariance's graph on numbers. Each shape of design is compiled once."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from threadpoolctl import ThreadpoolController

from pymc_brpl._algebra.compiling import Compiled, building
from pymc_brpl._algebra.elimination import Elimination
from pymc_brpl._algebra.kernels import Kernels
from pymc_brpl._algebra.layout import Arrays, Layout
from pymc_brpl._checks import Array

# Takes the covariance's graph and further tensors, and gives the tensors to evaluate.
Build = Callable[..., list[Any]]
_LIMITING = threading.Lock()  # so that the number of threads that is restored is the user's


def shapes(arrays: Arrays) -> Arrays:
    """Give each array's static shape, in which only a term's single column is fixed."""
    loose = arrays.map(lambda array: (None,) * array.ndim)
    single = {"loadings": (1, None), "basis": (None, 1, 1)}
    updates = [
        shape._replace(**single) if len(update.loadings) == 1 else shape
        for shape, update in zip(loose.updates, arrays.updates, strict=True)
    ]
    return loose._replace(updates=tuple(updates))


@functools.lru_cache(maxsize=128)
def _compiled(
    build: Build, design: Arrays, extra: tuple[Any, ...], options: tuple[Any, ...]
) -> Any:
    with building():
        tensors = design.map(lambda shape: pt.tensor(shape=shape))
        integers = {"codes": (None,), "groups": ()}
        updates = [
            update
            if update.codes is None
            else update._replace(
                **{k: pt.tensor(shape=s, dtype="int64") for k, s in integers.items()}
            )
            for update in tensors.updates
        ]
        tensors = tensors._replace(updates=tuple(updates))
        theta, others = pt.dmatrix(), [pt.tensor(shape=shape) for shape in extra]
        outputs = build(Elimination(tensors, theta, Kernels(in_numpy=True)), *others, *options)
        return Compiled([theta, *others, *tensors.flat()], outputs, trusted=True)


def evaluate(
    build: Build, arrays: Arrays, theta: Array, *values: Any, options: tuple[Any, ...] = ()
) -> list[Array]:
    """Evaluate `build` at each row of θ. An array whose first axis has length 1 serves them all."""
    values = tuple(np.asarray(value, dtype=float) for value in values)
    extra = tuple(
        (1,) * (v.shape[:1] == (1,)) + (None,) * (v.ndim - (v.shape[:1] == (1,))) for v in values
    )
    compiled = _compiled(build, shapes(arrays), extra, options)
    widest = max(
        [
            arrays.known.shape[-1] * (arrays.known.ndim > 1),
            *(len(u.loadings) for u in arrays.updates),
        ]
    )
    if not 16 < widest < 800:
        return compiled(theta, *values, *arrays.flat())
    # NumPy and SciPy each bring a BLAS. At these sizes their threads mostly wait for each other,
    # which on a busy machine takes a hundred times longer than the work.
    with _LIMITING, _libraries().limit(limits=1, user_api="blas"):
        return compiled(theta, *values, *arrays.flat())


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _traces(sigma: Elimination) -> list[Any]:
    return [sigma.traces()]


def traces(arrays: Arrays, theta: Array) -> Array:
    """Give H at one θ."""
    return evaluate(_traces, arrays, theta[None])[0][0]


def _solved(sigma: Elimination, values: Any) -> list[Any]:
    return [sigma.solve(values[:, None, None])[:, 0, 0], sigma.diagonal()]


def solve(layout: Layout, theta: Array, values: Array) -> tuple[Array, Array]:
    """Give W times a vector, and the diagonal of W, for each row of θ and of `values`."""
    solved, diagonal = evaluate(_solved, layout.arrays, theta, layout.arrange(values))
    return layout.restore(solved), layout.restore(diagonal)


def _coloured(sigma: Elimination, *noises: Any) -> list[Any]:
    return [sigma.colour([pt.specify_broadcastable(noise, 1) for noise in noises])]


def draw(layout: Layout, theta: Array, random: np.random.Generator, size: int) -> Array:
    """Draw effects with mean 0, one set in each row."""
    noises = [random.standard_normal(shape) for shape in layout.noise_shapes(size)]
    return layout.restore(evaluate(_coloured, layout.arrays, theta[None], *noises)[0])


def _factors(sigma: Elimination) -> list[Any]:
    base = sigma.base.inverse
    return [base, *(each for stage in sigma.stages for each in (stage.a, stage.s))]


class Precision:
    """W at one θ, as sparse matrices: the base's inverse, less ASA' for each stage."""

    def __init__(self, layout: Layout, theta: Array) -> None:
        base, *rest = evaluate(_factors, layout.arrays, theta[None])
        rows = layout.restore(np.arange(np.prod(base.shape[1:3])))
        base = sparse.diags_array(base[0]).tocsr() if base.ndim == 2 else _block_diagonal(base[0])
        self._base, self._losses = base[rows][:, rows], []
        for update, a, s in zip(layout.arrays.updates, rest[::2], rest[1::2], strict=True):
            a, s = layout.restore(a[0, 0]).T, s[0, 0]
            if update.codes is None:
                self._losses.append((a, s[0]))
                continue
            q = a.shape[1]
            columns = layout.restore(update.codes)[:, None] * q + np.arange(q)
            parts = a.ravel(), columns.ravel(), q * np.arange(len(a) + 1)
            self._losses.append((sparse.csr_array(parts, (len(a), q * len(s))), _block_diagonal(s)))

    def times(self, values: Array) -> Array:
        """Give W times a vector or a dense matrix."""
        return self._base @ values - sum(a @ (s @ (a.T @ values)) for a, s in self._losses)

    def diagonal(self) -> Array:
        """Give the diagonal of W."""
        return self.quadratic(sparse.eye_array(self._base.shape[0], format="csr"))

    def quadratic(self, columns: Any) -> Array:
        """Give c'Wc for each column c of a sparse matrix."""
        if columns.nnz > 0.05 * np.prod(columns.shape):
            dense = columns.toarray()
            return np.sum(dense * self.times(dense), axis=0)
        total = (columns * (self._base @ columns)).sum(axis=0)
        for a, s in self._losses:
            shared = columns.T @ a
            total = total - ((shared @ s) * shared).sum(axis=1)
        return total


def _block_diagonal(blocks: Array) -> Any:
    count = len(blocks)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
