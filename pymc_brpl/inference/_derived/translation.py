"""Translate a PyTensor graph into a scalar expression for each element of its output."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_brpl import _internals
from pymc_brpl._pytensor.compiling import Compiled
from pymc_brpl.inference._derived import transforms
from pymc_brpl.inference._derived.expressions import Call, Expression, Sum, call, product, total
from pymc_brpl.inference._derived.transforms import EXP, LOG

# Operators that only select, arrange or add the elements of their inputs.
_LINEAR = (
    *("Subtensor", "Subtensor1", "DimShuffle", "Reshape", "Join", "Split", "MakeVector", "Alloc"),
    *("SpecifyShape", "ExtractDiag", "Repeat", "Sum", "TensorFromScalar", "ScalarFromTensor"),
)
_ARITHMETIC: dict[str, Callable[..., Expression]] = {
    "Add": lambda *parts: total((part, 1.0) for part in parts),
    "Sub": lambda x, y: total([(x, 1.0), (y, -1.0)]),
    "Neg": lambda x: total([(x, -1.0)]),
    "Mul": lambda *parts: product((part, 1.0) for part in parts),
    "TrueDiv": lambda x, y: product([(x, 1.0), (y, -1.0)]),
    "Reciprocal": lambda x: product([(x, -1.0)]),
    "Sqr": lambda x: product([(x, 2.0)]),
    "Sqrt": lambda x: product([(x, 0.5)]),
    "Pow": lambda x, y: call(EXP, y * call(LOG, x)) if y.positions else product([(x, y.range[0])]),
    "Log2": lambda x: total([(call(LOG, x), 1 / np.log(2))]),
    "Log10": lambda x: total([(call(LOG, x), 1 / np.log(10))]),
    "Identity": lambda x: x,
    "Second": lambda x, y: y,
    **{name: functools.partial(call, each) for name, each in transforms.NAMED.items()},
}


def translate(output: Any, known: dict[Any, np.ndarray]) -> np.ndarray:
    """Give an array of expressions. `known` has those of the inputs, and gains all that is met."""

    def value(variable: Any) -> Any:
        return known.get(variable, getattr(variable, "data", None))

    for node in _internals.toposort([output], blockers=list(known)):
        for variable, result in zip(
            node.outputs, _apply(node, [*map(value, node.inputs)]), strict=True
        ):
            known.setdefault(variable, result)
    return _as_expressions(value(output))


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _as_expressions(value: Any) -> np.ndarray:
    return value if _is_symbolic(value) else _each(Sum, np.asarray(value, dtype=float))


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _apply(node: Any, inputs: list[Any]) -> list[Any]:
    """Give a node's outputs, as numbers where they do not depend on the parameters."""
    op = getattr(node.op, "core_op", node.op)
    name = type(op).__name__
    symbolic = [i for i, x in enumerate(inputs) if _is_symbolic(x)]
    if symbolic and name == "Elemwise":
        return [_each(functools.partial(_scalar, node), *map(_as_expressions, inputs))]
    if symbolic and name == "Dot":
        return [np.asarray(np.matmul(*map(_as_expressions, inputs)), dtype=object)]
    if symbolic and name in ("ViewOp", "CheckAndRaise", "Assert", "CheckParameterValue"):
        return inputs[:1]
    fresh = [variable.type() for variable in node.inputs]
    given = [
        fresh[i]
        if i in symbolic
        else old
        if old.owner is None and hasattr(old, "data")
        else old.type.make_constant(old.type.filter(x, allow_downcast=True))
        for i, (old, x) in enumerate(zip(node.inputs, inputs, strict=True))
    ]
    graph = [fresh[i] for i in symbolic], node.clone_with_new_inputs(given).outputs
    arrays = [inputs[i] for i in symbolic]
    compiled = Compiled(*graph)
    parts = [part for array in arrays for part in array.flat]

    def split(flat: np.ndarray) -> list[np.ndarray]:
        pieces = np.split(flat, np.cumsum([array.size for array in arrays]), axis=-1)
        triples = zip(pieces, arrays, graph[0], strict=False)
        return [x.reshape(flat.shape[:-1] + a.shape).astype(v.dtype) for x, a, v in triples]

    if not symbolic or name in ("Shape", "Shape_i"):
        return compiled(*split(np.zeros(len(parts))))
    is_linear = name.endswith(_LINEAR) or (name == "CumOp" and op.mode == "add")
    if is_linear and all(variable.dtype.startswith("float") for variable in graph[0]):
        origins, *moved = (compiled(*split(x)) for x in np.eye(len(parts) + 1, len(parts), -1))
        return [_linear(parts, *each) for each in zip(origins, *moved, strict=True)]
    batched = Compiled(*graph, batched=len(arrays))

    def element(output: int, index: Any, *columns: Any) -> Any:
        rows = np.column_stack(np.broadcast_arrays(*columns))
        return batched(*split(rows))[output][(..., *index)].reshape(np.broadcast(*columns).shape)

    # Any other operator may make each element of its output depend on all of its inputs.
    shapes = [np.shape(each) for each in compiled(*split(np.arange(1.0, len(parts) + 1)))]
    return [
        np.reshape(
            [Call(functools.partial(element, j, i), *parts) for i in np.ndindex(shape)], shape
        )
        for j, shape in enumerate(shapes)
    ]


def _linear(parts: list[Expression], origin: Any, *moved: Any) -> np.ndarray:
    """Give a linear operator's output, from its values at 0 and at each unit vector."""
    found = np.empty(np.shape(origin), dtype=object)
    weights = np.nan_to_num(np.reshape(moved, (len(parts), *found.shape)) - origin)
    for index in np.ndindex(found.shape):
        own = weights[(slice(None), *index)]
        terms = ((parts[j], float(own[j])) for j in np.flatnonzero(own))
        found[index] = total([(Sum(float(np.asarray(origin)[index])), 1.0), *terms])
    return found


def _scalar(node: Any, *parts: Expression) -> Expression:
    """Apply an elementwise operator to one element of each input."""
    name = type(node.op.scalar_op).__name__.removeprefix("Scalar")
    fixed = [part.range[0] for part in parts if not part.positions]
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*parts)
    if name == "Cast" and node.outputs[0].dtype.startswith("float"):
        return parts[0]
    if name == "Switch" and not parts[0].positions:
        return parts[1 if fixed[0] else 2]
    if name in ("Maximum", "Minimum") and len(fixed) == 1:
        ends = (fixed[0], np.inf) if name == "Maximum" else (-np.inf, fixed[0])
        return call(transforms.clipped(*ends), parts[0] if parts[0].positions else parts[1])
    if name == "Clip" and len(fixed) == 2 and parts[0].positions:
        return call(transforms.clipped(*fixed), parts[0])
    function = _elementwise(node.op, *(variable.dtype for variable in node.inputs))
    return Sum(function(*fixed)) if len(fixed) == len(parts) else Call(function, *parts)


@functools.lru_cache(maxsize=64)
def _elementwise(op: Any, *dtypes: str) -> Callable[..., Any]:
    inputs = [pt.dvector() for _ in dtypes]
    typed = (
        x if d.startswith("float") else x.astype(d) for x, d in zip(inputs, dtypes, strict=True)
    )
    compiled = Compiled(inputs, [op(*typed).astype("float64")])

    def function(*columns: Any) -> Any:
        arrays = np.broadcast_arrays(*columns)
        return compiled(*(array.ravel() for array in arrays))[0].reshape(arrays[0].shape)[()]

    return function
