"""PyTensor Ops that call NumPy code, with its first and second derivatives.

The algebra of shared effects is such code, because as a graph with its gradient it would take
minutes to compile. back_ends.py gives these Ops to Numba and JAX.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Constant, Op

from pymc_brpl import _internals

THIRD_DERIVATIVES = "pymc_brpl gives first and second derivatives of this term, and no third."


class NumpyOp(Op):
    """An Op of `count` vectors and then data, whose outputs are scalars or like those vectors."""

    count: int

    def __new__(cls, *_: Any, **__: Any) -> Any:  # which unpickling calls too
        from pymc_brpl._pytensor import back_ends

        back_ends.register()
        return super().__new__(cls)

    def __str__(self) -> str:
        return f"Brpl{type(self).__name__}"

    def like(self, scalar: Any, inputs: Sequence[Any]) -> list[Any]:
        """Give a property of each output, such as its shape, from a scalar's and the inputs'."""
        raise NotImplementedError

    def prepared(self, data: Sequence[Any]) -> Callable[..., Any]:
        """Give the function of the vectors, or raise if the data allow none."""
        raise NotImplementedError

    def compute(self, function: Callable[..., Any], vectors: list[np.ndarray]) -> Any:
        """Give the outputs from that function."""
        return function(*vectors)

    def call(self, *inputs: Any) -> tuple[np.ndarray, ...]:
        """Give the outputs."""
        vectors = [np.asarray(each) for each in inputs[: self.count]]
        results = self.compute(self.prepared(inputs[self.count :]), vectors)
        return tuple([np.array(each, dtype=float, order="C") for each in results])

    def make_node(self, *inputs: Any) -> Any:
        tensors = [pt.as_tensor(each) for each in inputs]
        tensors[: self.count] = [each.astype("float64") for each in tensors[: self.count]]
        return Apply(self, tensors, [each.type() for each in self.like(pt.dscalar(), tensors)])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return self.like((), arguments[-1])  # PyTensor 2 passes the graph first, and 3 does not

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        for output, result in zip(outputs, self.call(*inputs), strict=True):
            output[0] = result


class Callback(NumpyOp):
    """Gives `prepare(*data)(*vectors)`, and prepares again only when the data change.

    The outputs are a scalar and its gradient in each vector; or without `gradient`, one vector like
    the first. Given directions as `along=`, the function returns its Hessian times those instead.
    Pickled models hold this class.
    """

    # The latest data, with their function or with the reason why they have none.
    _prepared: tuple[list[np.ndarray], Callable[..., Any] | str] | None = None

    def __init__(self, prepare: Callable[..., Any], count: int, gradient: bool = True) -> None:
        self.prepare = prepare
        self.count = count
        self.gradient = gradient

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}

    def like(self, scalar: Any, inputs: Sequence[Any]) -> list[Any]:
        return [scalar, *inputs[: self.count]] if self.gradient else [inputs[0]]

    def prepared(self, data: Sequence[Any]) -> Callable[..., Any]:
        latest = self._prepared
        if latest is None or not all(map(_is_same, latest[0], data)):
            copies = [np.array(each) for each in data]
            try:
                latest = copies, self.prepare(*copies)
            except ValueError as error:  # kept, since a sampler may try again at every step
                latest = copies, f"The penalised model cannot follow its new data. {error}"
            self._prepared = latest
        if isinstance(latest[1], str):
            raise ValueError(latest[1])
        return latest[1]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        none = [grad_not_implemented(self, i, each) for i, each in enumerate(inputs)]
        if not self.gradient:
            return none
        vectors = inputs[: self.count]
        data = inputs[self.count :]
        terms = []
        if _is_connected(cotangents[0]):
            terms.append([cotangents[0] * slope for slope in outputs[1:]])
        if any(map(_is_connected, cotangents[1:])):
            directions = _or_zeros(cotangents[1:], vectors)
            terms.append(HessianProduct(self)(*vectors, *directions, *data, return_list=True))
        return [sum(rest, first) for first, *rest in zip(*terms, strict=True)] + none[self.count :]

    if not hasattr(Op, "pullback"):  # before PyTensor 3
        L_op = pullback


class Pointwise(Callback):
    """A Callback with a value for each element, which depends on that element of each vector.

    The gradients and the Hessian are those of the values' sum. Pickled models hold this class.
    """

    def like(self, scalar: Any, inputs: Sequence[Any]) -> list[Any]:
        return [inputs[0], *inputs[: self.count]]


class Tables(Callback):
    """Gives the arrays `prepare(*data)`, on which a plain graph can build. Pickles hold this class.

    Where a sampler freezes the data, PyTensor folds it into constants.
    """

    def __init__(self, prepare: Callable[..., Any], shapes: Sequence[tuple[Any, ...]]) -> None:
        super().__init__(prepare, 0, gradient=False)
        self.shapes = shapes  # with None for a length that may change

    def make_node(self, *data: Any) -> Any:
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes]
        return Apply(self, [pt.as_tensor(each) for each in data], outputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        raise _internals.ShapeError

    def compute(self, function: Any, vectors: list[np.ndarray]) -> Any:
        return function

    def do_constant_folding(self, graph: Any, node: Any) -> bool:
        """Leave bad data to raise when the graph runs. A rewrite would only log the error."""
        try:
            if all(isinstance(each, Constant) for each in node.inputs):
                self.prepared([each.data for each in node.inputs])
        except ValueError:
            return False
        return True


class HessianProduct(NumpyOp):
    """A Callback's Hessian times directions, which come between its vectors and its data."""

    __props__ = ("source",)

    def __init__(self, source: Callback) -> None:
        self.source = source
        self.count = 2 * source.count

    def like(self, scalar: Any, inputs: Sequence[Any]) -> list[Any]:
        return list(inputs[: self.source.count])

    def prepared(self, data: Sequence[Any]) -> Callable[..., Any]:
        return self.source.prepared(data)

    def compute(self, function: Callable[..., Any], vectors: list[np.ndarray]) -> Any:
        return function(*vectors[: self.source.count], along=vectors[self.source.count :])

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        vectors = inputs[: self.source.count]
        data = inputs[self.count :]
        found = [grad_not_implemented(self, i, x, THIRD_DERIVATIVES) for i, x in enumerate(inputs)]
        # It is linear in the directions, and symmetric.
        directions = _or_zeros(cotangents, vectors)
        found[len(vectors) : self.count] = self(*vectors, *directions, *data, return_list=True)
        return found

    if not hasattr(Op, "pullback"):  # before PyTensor 3
        L_op = pullback


def _is_connected(cotangent: Any) -> bool:
    return not isinstance(cotangent.type, DisconnectedType)


def _or_zeros(cotangents: list[Any], vectors: list[Any]) -> list[Any]:
    pairs = zip(cotangents, vectors, strict=True)
    return [each if _is_connected(each) else vector.zeros_like() for each, vector in pairs]


def _is_same(first: np.ndarray, second: Any) -> bool:
    return first.shape == np.shape(second) and first.tobytes() == np.asarray(second).tobytes()
