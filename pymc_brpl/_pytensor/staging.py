"""Compile a graph of ours that is evaluated many times with the same data.

On small arrays, PyTensor's checks of types and shapes take longer than the arithmetic. They are
left out, and whatever depends on the data alone is computed once (partial evaluation).
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import Mode
from pytensor.graph import Constant, FunctionGraph, node_rewriter

from pymc_brpl import _internals
from pymc_brpl._algebra.concurrency import ProcessLock
from pymc_brpl._common.types import Array
from pymc_brpl._pytensor.compiling import InNumpy, batch, building, rewrites, substitute

_REDUCTIONS = {"Sum": np.add, "All": np.logical_and}


class _Unchecked(InNumpy):
    """A NumPy function with one output, which is called with nothing around it."""

    def make_thunk(self, node: Any, storage_map: Any, *others: Any, **options: Any) -> Any:
        if not node.outputs[0].ndim:  # NumPy gives a scalar, where other Ops need an array
            return super().make_thunk(node, storage_map, *others, **options)
        function = self.function
        cells = [storage_map[v] for v in node.inputs]
        first, last = cells[0], cells[-1]
        result = storage_map[node.outputs[0]]

        def unary() -> None:
            result[0] = function(first[0])

        def binary() -> None:
            result[0] = function(first[0], last[0])

        def general() -> None:
            result[0] = function(*[cell[0] for cell in cells])

        thunk = {1: unary, 2: binary}.get(len(cells), general)
        vars(thunk).update(inputs=cells, outputs=[result], lazy=False)
        return thunk


def _shuffle(op: Any) -> Callable[[Any], Any]:
    order = (*op.shuffle, *op.drop)
    index = (*(None if axis == "x" else slice(None) for axis in op.new_order), *[0] * len(op.drop))
    if list(order) == sorted(order):
        return operator.itemgetter(index)
    return lambda x: x.transpose(order)[index]


def _second(shaped: Any, value: Any) -> Any:
    return np.full(np.broadcast(shaped, value).shape, value)


def _elementwise(node: Any) -> Callable[..., Any] | None:
    scalar = node.op.scalar_op
    dtype = node.outputs[0].dtype
    if type(scalar).__name__ == "Cast":
        return operator.methodcaller("astype", dtype)
    if type(scalar).__name__ == "Second":
        return _second
    name, count, _ = getattr(scalar, "nfunc_spec", None) or ("", 0, 0)
    function = getattr(np, name, None)
    if function is None or count != len(node.inputs):
        return None
    # NumPy and PyTensor promote some types differently.
    trial = function(*[np.ones(1, each.dtype) for each in node.inputs])
    return function if trial.dtype == dtype else None


def _in_numpy(node: Any) -> Callable[..., Any] | None:
    """Give the NumPy function that does a node's work, if it is known."""
    op = node.op
    if isinstance(op, _internals.DimShuffle):
        return _shuffle(op)
    if isinstance(op, _internals.Elemwise):
        return _elementwise(node)
    reduction = _REDUCTIONS.get(type(op).__name__)
    if reduction is not None and node.inputs[0].dtype == node.outputs[0].dtype:
        return functools.partial(reduction.reduce, axis=op.axis)
    return None


@node_rewriter(None)
def _skip_broadcast(graph: Any, node: Any) -> list[Any] | None:
    """Drop an Alloc to the shape that a value has. PyTensor broadcasts only where the types say."""
    is_alloc = type(getattr(node.op, "core_op", node.op)).__name__ == "Alloc"
    return node.inputs[:1] if is_alloc and node.inputs[0].type == node.outputs[0].type else None


@node_rewriter(None)
def _skip_checks(graph: Any, node: Any) -> list[Any] | None:
    function = node.op.function if type(node.op) is InNumpy else _in_numpy(node)
    if function is None or len(node.outputs) > 1:
        return None
    kind = node.outputs[0].type
    if all(isinstance(each, Constant) for each in node.inputs):
        return [kind.make_constant(np.asarray(function(*[each.data for each in node.inputs])))]
    return [_Unchecked(function, (kind,))(*node.inputs)]


def _from_data(points: Sequence[Any], output: Any) -> list[Any]:
    """List the variables that depend on the data alone, and are combined with the points."""
    moving = set(points)
    found = []
    for node in _internals.toposort([output]):
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
            found += [v for v in node.inputs if v not in moving and not isinstance(v, Constant)]
    return list(dict.fromkeys(found))


def _compile(inputs: Sequence[Any], outputs: Any) -> Any:
    mode = Mode(linker="py", optimizer=None)
    function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
    function.trust_input = True
    return function


class Staged:
    """A function of `batched` points, which have an extra leading axis, and then of data.

    It must be given arrays of the right types and shapes.
    """

    def __init__(self, inputs: Sequence[Any], output: Any, batched: int) -> None:
        with building():
            inputs, outputs = batch(inputs, [output], batched)
            graph = FunctionGraph(inputs, outputs, copy_inputs=False)
            rewrites().rewrite(graph)
            _internals.in2out(_skip_broadcast, _skip_checks).rewrite(graph)
            points, data = inputs[:batched], inputs[batched:]
            fixed = _from_data(points, graph.outputs[0])
            stand_ins = {variable: variable.type() for variable in fixed}
            (rest,) = substitute(graph.outputs, stand_ins)
            self._of_data = _compile(data, fixed)
            self._of_points = _compile([*points, *stand_ins.values()], rest)
        self._lock = ProcessLock()  # each function keeps its intermediate values in itself

    def given(self, *data: Array) -> Callable[..., Array]:
        """Give the function of the points alone."""
        with self._lock(), np.errstate(all="ignore"):
            return functools.partial(self._evaluate, self._of_data(*data))

    def _evaluate(self, fixed: list[Any], *points: Array) -> Array:
        with self._lock(), np.errstate(all="ignore"):
            return self._of_points(*points, *fixed)
