"""A PyTensor Op that calls NumPy code, on the Python, C, Numba and JAX back ends.

The algebra of shared effects is such code. As a graph with its gradient, it took minutes to
compile.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op, node_rewriter

from pymc_brpl import _internals

_DIFFERENCE = 1e-5  # relative; about the cube root of the machine's precision


class Callback(Op):
    """Gives `prepare(*data)(*vectors)`, and prepares again only when the data change.

    The inputs are `count` vectors, and then the data. The outputs are a scalar and its gradient in
    each vector; or without `gradient`, one vector like the first. Pickled models hold this class.
    """

    _prepared: tuple[list[np.ndarray], Callable[..., Any]] | None = None

    def __new__(cls, *_: Any, **__: Any) -> Callback:  # which unpickling calls too
        _teach_when_compiling("numba", _teach_numba)
        _teach_when_compiling("jax", _teach_jax)
        return super().__new__(cls)

    def __init__(self, prepare: Callable[..., Any], count: int, gradient: bool = True) -> None:
        self.prepare, self.count, self.gradient = prepare, count, gradient

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}

    def __str__(self) -> str:
        return "BrplCallback"

    def _like(self, scalar: Any, inputs: Any) -> list[Any]:
        """Give something of each output, such as its shape, from a scalar's and the inputs'."""
        return [scalar, *inputs[: self.count]] if self.gradient else [inputs[0]]

    def make_node(self, *inputs: Any) -> Any:
        tensors = [pt.as_tensor(each) for each in inputs]
        tensors[: self.count] = [each.astype("float64") for each in tensors[: self.count]]
        return Apply(self, tensors, [each.type() for each in self._like(pt.dscalar(), tensors)])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return self._like((), arguments[-1])  # PyTensor 2 passes the graph first, and 3 does not

    def call(self, *inputs: Any) -> tuple[np.ndarray, ...]:
        """Give the outputs."""
        vectors, data, prepared = inputs[: self.count], inputs[self.count :], self._prepared
        if prepared is None or not all(map(_is_same, prepared[0], data)):
            copies = [np.array(each) for each in data]
            prepared = self._prepared = copies, self.prepare(*copies)
        results = prepared[1](*map(np.asarray, vectors))
        return tuple([np.array(each, dtype=float, order="C") for each in results])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        for output, result in zip(outputs, self.call(*inputs), strict=True):
            output[0] = result

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        none = [grad_not_implemented(self, i, each) for i, each in enumerate(inputs)]
        if not self.gradient:
            return none
        terms = []
        for number, cotangent in enumerate(cotangents):
            if isinstance(cotangent.type, DisconnectedType):
                continue
            if number:
                terms.append(self._hessian_times(inputs, number - 1, cotangent))
            else:
                terms.append([cotangent * slope for slope in outputs[1:]])
        return [sum(rest, first) for first, *rest in zip(*terms, strict=True)] + none[self.count :]

    if not hasattr(Op, "pullback"):  # before PyTensor 3
        L_op = pullback

    def _hessian_times(self, inputs: list[Any], i: int, direction: Any) -> list[Any]:
        """Difference the gradients along a direction in vector i, for tools such as Laplace's."""
        size = pt.switch(pt.eq(inputs[i], 0), _DIFFERENCE, pt.abs(inputs[i]))
        longest = pt.max(pt.abs(direction) / size)
        step = _DIFFERENCE / pt.switch(longest > 0, longest, 1.0)
        up, down = (
            self(*inputs[:i], inputs[i] + sign * step * direction, *inputs[i + 1 :])[1:]
            for sign in (1, -1)
        )
        return [(high - low) / (2 * step) for high, low in zip(up, down, strict=True)]


def _is_same(first: np.ndarray, second: Any) -> bool:
    return first.shape == np.shape(second) and first.tobytes() == np.asarray(second).tobytes()


@functools.cache
def _teach_numba() -> None:
    import numba

    @_internals.numba_funcify.register(Callback)
    def funcify(op: Callback, node: Any, **_: Any) -> Any:
        # PyTensor's own fallback does the same, with a warning.
        types = [numba.types.Array(numba.float64, each.ndim, "C") for each in node.outputs]
        signature = numba.types.Tuple(types) if op.gradient else types[0]

        def call(inputs: Any) -> Any:
            return op.call(*inputs) if op.gradient else op.call(*inputs)[0]

        @numba.njit
        def callback(*inputs: Any) -> Any:
            with numba.objmode(outputs=signature):
                outputs = call(inputs)
            return outputs

        return callback


@functools.cache
def _teach_jax() -> None:
    import jax

    @_internals.jax_funcify.register(Callback)
    def funcify(op: Callback, **_: Any) -> Any:
        def call(*inputs: Any) -> Any:
            # Each array that crosses to Python costs JAX more than our work, so they go as one.
            *cuts, size = itertools.accumulate(len(each) for each in inputs[: op.count])
            flat = jax.numpy.concatenate(inputs[: op.count])
            fixed = [jax.lax.stop_gradient(each) for each in (flat, *inputs[op.count :])]

            def joined(flat: Any, *data: Any) -> np.ndarray:
                return np.hstack(op.call(*np.split(np.asarray(flat), cuts), *data))

            shape = jax.ShapeDtypeStruct((1 + size if op.gradient else len(inputs[0]),), np.float64)
            found = jax.pure_callback(joined, shape, *fixed, vmap_method="sequential")
            if not op.gradient:
                return found
            # The added term is 0, and carries the gradient for samplers that call jax.grad.
            return found[0] + found[1:] @ (flat - fixed[0]), *jax.numpy.split(found[1:], cuts)

        return call


@functools.cache
def _teach_when_compiling(back_end: str, teach: Callable[[], None]) -> None:
    """Register the Op with a back end only as a graph is rewritten for it: the import is slow."""

    @node_rewriter([Callback])
    def hook(graph: Any, node: Any) -> None:
        teach()

    name = f"pymc_brpl_{back_end}"
    if name not in optdb:
        optdb.register(name, _internals.in2out(hook), back_end, position=100)
