"""Compile terms of a model's log-density so that one call evaluates many points.

PyTensor's Python linker is used: it is ready in milliseconds where the C and Numba back ends take
many seconds, and batching leaves it little to do but call NumPy.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor import OpFromGraph
from pytensor.compile import Mode
from pytensor.graph import Apply, FunctionGraph, Op, node_rewriter, vectorize_graph

from pymc_brpl import _internals
from pymc_brpl._algebra.concurrency import ProcessLock
from pymc_brpl._algebra.stacks import semidefinite_factor
from pymc_brpl._common.types import Array

_GRAPH_LOCK = ProcessLock()


@contextmanager
def building() -> Iterator[None]:
    """Build graphs in double precision, one thread at a time: PyTensor's settings are global."""
    with _GRAPH_LOCK():
        flags = {} if pytensor.config.floatX == "float64" else {"floatX": "float64"}
        with pytensor.config.change_flags(**flags):
            yield


def substitute(expressions: Sequence[Any], replacements: dict[Any, Any]) -> list[Any]:
    """Copy expressions with some variables replaced, and share the rest with the originals.

    PyTensor 2's graph_replace fails when one replaced variable is an ancestor of another.
    """
    copies = {old: old.type.filter_variable(new) for old, new in replacements.items()}
    for node in _internals.toposort(expressions, blockers=replacements):
        if any(variable in copies for variable in node.inputs):
            copy = node.clone_with_new_inputs([copies.get(v, v) for v in node.inputs])
            copies = dict(zip(node.outputs, copy.outputs, strict=True)) | copies
    return [copies.get(expression, expression) for expression in expressions]


class InNumpy(Op):
    """A NumPy function that batches by itself, in place of a Python loop over the batch."""

    __props__ = ("function", "outputs")

    def __init__(self, function: Callable[..., Any], outputs: tuple[Any, ...]) -> None:
        self.function = function
        self.outputs = outputs

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [output() for output in self.outputs])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        results = self.function(*inputs)
        for output, result in zip(outputs, results if outputs[1:] else [results], strict=True):
            output[0] = np.asarray(result)


def _inverse_or_nan(matrices: Array) -> Array:
    singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])[..., None, None]
    inverse = np.linalg.inv(np.where(singular, np.eye(matrices.shape[-1]), matrices))
    return np.where(singular, np.nan, inverse)


_NUMPY: dict[str, Callable[..., Any]] = {
    "Det": np.linalg.det,
    "Dot": np.matmul,
    "MatrixInverse": _inverse_or_nan,
    "Cholesky": semidefinite_factor,
}


def _use_numpy(graph: Any, node: Any) -> list[Any] | None:
    core = node.op.core_op
    function = _NUMPY.get(type(core).__name__) if getattr(core, "lower", True) else None
    if function is None or any(len(dims) != 2 for dims in node.op.inputs_sig):
        return None
    return [InNumpy(function, (node.outputs[0].type,))(*node.inputs)]


def _skip_copy(graph: Any, node: Any) -> list[Any]:
    return list(node.inputs)  # the Python linker would copy element by element


@node_rewriter([OpFromGraph])
def _inline(graph: Any, node: Any) -> list[Any] | None:
    return _internals.inline_ofg_node(node)  # it would compile itself for the default back end


def batch(inputs: Sequence[Any], outputs: Sequence[Any], count: int) -> tuple[list[Any], list[Any]]:
    """Copy a graph, with an extra leading axis on its first `count` inputs.

    In the copy, a parameter outside its range gives -inf and raises no error.
    """
    graph = FunctionGraph(outputs=list(outputs), copy_inputs=False, copy_orphans=False)
    _internals.in2out(_internals.local_check_parameter_to_ninf_switch, _inline).rewrite(graph)
    if not count:
        return list(inputs), graph.outputs
    wide = [pt.tensor(shape=(None, *x.type.shape), dtype=x.dtype) for x in inputs[:count]]
    widened = vectorize_graph(graph.outputs, dict(zip(inputs, wide, strict=False)))
    return [*wide, *inputs[count:]], widened


def rewrites() -> Any:
    """Give the few rewrites that pay for themselves on the Python linker."""
    quicker = _internals.in2out(
        node_rewriter([_internals.Blockwise])(_use_numpy),
        node_rewriter([_internals.tensor_copy])(_skip_copy),
    )
    return _internals.SequentialGraphRewriter(_internals.MergeOptimizer(), quicker)


class Compiled:
    """A function of `inputs`, where the first `batched` of them have an extra leading axis."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], batched: int = 0) -> None:
        with building():
            self._function = pytensor.function(
                *batch(inputs, outputs, batched),
                mode=Mode(linker="py", optimizer=rewrites()),
                on_unused_input="ignore",
            )
        self._lock = ProcessLock()  # the function keeps its intermediate values in itself

    def __call__(self, *arguments: Any) -> list[Array]:
        with self._lock(), np.errstate(all="ignore"):
            return self._function(*arguments)


def log_densities(model: Any, variables: Sequence[Any]) -> list[Any]:
    """Give the terms of `model.logp(jacobian=False)` that belong to some of its variables.

    They are functions of the free variables on their own scales. The model's value variables
    would not do: on their log scale, tau2 never reaches 0.
    """
    terms = []
    for variable in variables:
        if variable in model.potentials:
            terms.append(pt.sum(variable))
        else:
            value = variable if variable in model.free_RVs else model.rvs_to_values[variable]
            terms.append(pt.sum(pm.logp(variable, value)))
    return terms
