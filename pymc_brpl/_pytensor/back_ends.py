"""Give the Ops of callback.py to PyTensor's Numba and JAX back ends."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Sequence
from importlib.abc import MetaPathFinder
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable, optdb
from pytensor.graph import Constant, graph_inputs, node_rewriter

from pymc_brpl import _internals
from pymc_brpl._pytensor.callback import (
    THIRD_DERIVATIVES,
    Callback,
    HessianProduct,
    NumpyOp,
    Tables,
)
from pymc_brpl._pytensor.compiling import Compiled


@functools.cache
def register() -> None:
    """Register with each back end once it is imported: importing one ourselves takes seconds.

    No step of compiling would serve as the trigger. A spawned chain unpickles a function that is
    already rewritten, and only links it.
    """
    for name, action in ("numba_funcify", _register_numba), ("jax_funcify", _register_jax):
        module = _internals.module_of(name)
        sys.meta_path.insert(0, _AfterImport(module, action))
        if module in sys.modules:
            action()
    if (name := "pymc_brpl_value_only") not in optdb:
        optdb.register(name, _internals.in2out(_drop_unused_gradient), "jax", position=100)


class _AfterImport(MetaPathFinder):
    """A post-import hook, as in PEP 369. It leaves the finding to the other finders."""

    def __init__(self, module: str, action: Callable[[], None]) -> None:
        self._module = module
        self._action = action

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name != self._module:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (each.find_spec(name, path, target) for each in later if hasattr(each, "find_spec"))
        spec: Any = next(filter(None, specs), None)
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_act(module: Any) -> None:
                execute(module)
                if module.__name__ == name:  # a loader may serve several modules
                    self._action()

            spec.loader.exec_module = execute_and_act
        return spec


def _require_valid_data(op: NumpyOp, node: Any) -> None:
    """Refuse bad data while compiling. Later, nutpie hides our error and JAX buries it."""
    data = node.inputs[op.count :] if node else []
    are_known = all(isinstance(each, SharedVariable | Constant) for each in graph_inputs(data))
    # Only conversions, as from a sparse matrix, are safe to run here. Arithmetic may have been
    # rewritten for another back end.
    steps = _internals.toposort(data)
    if data and are_known and all(len(s.inputs) == 1 and not s.op.destroy_map for s in steps):
        op.prepared(Compiled([], data)())


def _register_numba() -> None:
    import numba

    @_internals.numba_funcify.register(NumpyOp)
    def funcify(op: NumpyOp, node: Any, **_: Any) -> Any:
        # PyTensor's own fallback does the same, with a warning.
        _require_valid_data(op, node)
        types = [numba.types.Array(numba.float64, each.ndim, "C") for each in node.outputs]
        several = len(types) > 1
        signature = numba.types.Tuple(types) if several else types[0]

        def call(inputs: Any) -> Any:
            return op.call(*inputs) if several else op.call(*inputs)[0]

        @numba.njit
        def callback(*inputs: Any) -> Any:
            with numba.objmode(outputs=signature):
                outputs = call(inputs)
            return outputs

        return callback


class ValueOnly(NumpyOp):
    """A Callback's value alone. With the gradient, JAX would ask for third derivatives too."""

    __props__ = ("source",)

    def __init__(self, source: Callback) -> None:
        self.source = source
        self.count = source.count

    def like(self, scalar: Any, inputs: Sequence[Any]) -> list[Any]:
        return self.source.like(scalar, inputs)[:1]

    def prepared(self, data: Sequence[Any]) -> Callable[..., Any]:
        return self.source.prepared(data)

    def compute(self, function: Callable[..., Any], vectors: list[np.ndarray]) -> Any:
        return function(*vectors)[:1]


@node_rewriter([Callback])
def _drop_unused_gradient(graph: Any, node: Any) -> dict[Any, Any] | None:
    value, *slopes = node.outputs
    if not node.op.gradient or any(graph.clients[each] for each in slopes):
        return None
    return {value: ValueOnly(node.op)(*node.inputs)}


def _register_jax() -> None:
    import jax

    @_internals.jax_funcify.register(NumpyOp)
    def funcify(op: NumpyOp, node: Any = None, **_: Any) -> Any:
        _require_valid_data(op, node)

        if isinstance(op, Tables):
            # JAX needs their shapes, so new data that change those raise an error.
            now = op.call(*Compiled([], node.inputs)())
            shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in now]
            return functools.partial(jax.pure_callback, op.call, tuple(shapes))

        def call(*inputs: Any) -> Any:
            # Passing an array from JAX to Python costs more than our work, so join them.
            sizes = [len(each) for each in inputs[: op.count]]
            flat = jax.numpy.concatenate(inputs[: op.count])
            data = inputs[op.count :]
            if isinstance(op, ValueOnly):
                return _differentiable(op.source, sizes, flat, data)[0]()
            if isinstance(op, Callback) and op.gradient:
                value, gradient = _differentiable(op, sizes, flat, data)
                return value(), *jax.numpy.split(gradient(), np.cumsum(sizes)[:-1])
            found = _on_host(op, sizes, flat, data)
            outputs = jax.numpy.split(found, np.cumsum(op.like(1, sizes))[:-1])
            return outputs if len(outputs) > 1 else found

        return call


def _on_host(op: NumpyOp, sizes: list[int], flat: Any, data: Any) -> Any:
    """Call an Op from JAX, with its vectors joined and its outputs joined. It has no derivative."""
    import jax

    def joined(flat: Any, *data: Any) -> np.ndarray:
        return np.hstack(op.call(*np.split(np.asarray(flat), np.cumsum(sizes)[:-1]), *data))

    shape = jax.ShapeDtypeStruct((sum(op.like(1, sizes)),), np.float64)
    return jax.pure_callback(joined, shape, flat, *data, vmap_method="sequential")


def _differentiable(op: Callback, sizes: list[int], flat: Any, data: Any) -> list[Any]:
    """Give functions for the value and for the gradient, to which JAX can apply its own grad."""
    import jax

    shape = op.like((), [(size,) for size in sizes])[0]
    start = op.like(1, sizes)[0]
    value = jax.custom_jvp(lambda x, found, data: found[:start].reshape(shape))
    gradient = jax.custom_jvp(lambda x, found, data: found[start:])
    last_order = jax.custom_jvp(lambda x: x)

    @value.defjvp
    def of_value(primals: Any, tangents: Any) -> Any:
        return value(*primals), (gradient(*primals) * tangents[0]).reshape(-1, *shape).sum(axis=0)

    @gradient.defjvp
    def of_gradient(primals: Any, tangents: Any) -> Any:
        x, _, data = primals
        x = last_order(x)

        def product(_: Any, direction: Any) -> Any:
            both = jax.numpy.concatenate([x, direction])
            return _on_host(HessianProduct(op), sizes + sizes, both, data)

        # Nothing is solved: this is JAX's public way to declare a symmetric linear black box.
        change = jax.lax.custom_linear_solve(lambda t: t, tangents[0], product, symmetric=True)
        return gradient(*primals), change

    @last_order.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(THIRD_DERIVATIVES)

    found = _on_host(op, sizes, jax.lax.stop_gradient(flat), data)
    return [functools.partial(each, flat, found, data) for each in (value, gradient)]
