"""A Numba type that holds 16 doubles, so that one pass over the studies serves 16 values of tau2.

Numba's own vectoriser keeps such short sums in memory. This type is an LLVM vector, which stays in
registers and is split into whatever instructions the processor has.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_LONGS = ir.VectorType(ir.IntType(64), WIDTH)
_INT = ir.IntType(32)

# For functions that allocate nothing: without reference counts, passing arrays costs nothing.
inlined = numba.njit(error_model="numpy", forceinline=True, _nrt=False, no_cpython_wrapper=True)
called = numba.njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True)
# For a large function with one caller: compiled as part of it, and so optimised only once.
merged = numba.njit(inline="always")
# Numba compiles a function again for each literal integer passed to it. This cast prevents that.
variable: Callable[[int], int] = cast(Any, np.intp)


class Lanes(types.Type):
    """The type of 16 doubles."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = Lanes()


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _instruction(result: Any, emit: Callable[..., Any]) -> Any:
    """Make an intrinsic of one or two arguments, of which a scalar is copied to every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = []
        for value, kind in zip(arguments, signature.args, strict=True):
            if kind != _LANES:
                scalar = context.cast(builder, value, kind, types.float64)
                first = builder.insert_element(_DOUBLES(ir.Undefined), scalar, _INT(0))
                value = builder.shuffle_vector(first, first, ir.VectorType(_INT, WIDTH)(None))
            vectors.append(value)
        return emit(builder, *vectors)

    def unary(context: Any, a: Any) -> Any:
        return result(a), generate

    def binary(context: Any, a: Any, b: Any) -> Any:
        return result(a, b), generate

    return intrinsic(unary if emit.__code__.co_argcount == 2 else binary)


def _arithmetic(name: str, *operators: Any) -> None:
    apply = _instruction(_LANES, lambda ir_, a, b: getattr(ir_, name)(a, b, flags=["contract"]))

    def select(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if _LANES in (a, b) else None

    for each in operators:
        overload(each, jit_options={"forceinline": True, "_nrt": False})(select)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, arguments, **options)


def _sum(builder: Any, x: Any) -> Any:
    zero = ir.DoubleType()(0.0)
    return _call(builder, "vector.reduce.fadd", zero.type, zero, x, fastmath=["reassoc"])


def _argmax(builder: Any, x: Any) -> Any:
    top = x
    for step in (8, 4, 2, 1):
        swap = ir.VectorType(_INT, WIDTH)([lane ^ step for lane in range(WIDTH)])
        other = builder.shuffle_vector(top, top, swap)
        top = builder.select(builder.fcmp_ordered(">", top, other), top, other)
    mask = builder.bitcast(builder.fcmp_unordered("==", x, top), ir.IntType(WIDTH))
    return builder.zext(builder.cttz(mask, ir.IntType(1)(0)), ir.IntType(64))


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _LONGS), _LONGS(52))
    unbiased = builder.trunc(builder.sub(biased, _LONGS(1023)), ir.VectorType(_INT, WIDTH))
    return builder.sitofp(unbiased, _DOUBLES)


def _mantissa(builder: Any, x: Any) -> Any:
    fraction = builder.and_(builder.bitcast(x, _LONGS), _LONGS(2**52 - 1))
    return builder.bitcast(builder.or_(fraction, _LONGS(1023 << 52)), _DOUBLES)


def _unless_negative(builder: Any, x: Any, value: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", x, _DOUBLES(None)), x, value)


spread = _instruction(_LANES, lambda builder, x: x)
sqrt = _instruction(_LANES, lambda builder, x: _call(builder, "sqrt", _DOUBLES, x))
total = _instruction(types.float64, _sum)
last = _instruction(types.float64, lambda builder, x: builder.extract_element(x, _INT(WIDTH - 1)))
argmax = _instruction(types.int64, _argmax)
exponent = _instruction(_LANES, _exponent)  # for positive x = mantissa * 2**exponent
mantissa = _instruction(_LANES, _mantissa)
unless_negative = _instruction(_LANES, _unless_negative)  # x where x < 0, and otherwise value


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _DOUBLES.as_pointer())


@intrinsic
def load(context: Any, array: Any, offset: Any) -> Any:
    """Read 16 doubles from a contiguous array, from an offset that counts doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.int64), generate


@intrinsic
def store(context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write what `load` reads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.none(array, types.int64, _LANES), generate


@inlined
def get(array: Any, row: int) -> Any:
    """Read a row of an array that is 16 wide."""
    return load(array, WIDTH * row)


@inlined
def put(array: Any, row: int, value: Any) -> None:
    """Write a row of an array that is 16 wide."""
    store(array, WIDTH * row, value)


@inlined
def log(x: Any) -> Any:
    """Take logarithms of positive numbers, by the series of artanh about √2."""
    m = mantissa(x)
    s = (m - math.sqrt(2)) / (m + math.sqrt(2))
    series = spread(0.0)
    for power in range(19, 0, -2):
        series = series * (s * s) + 2 / power
    return series * s + (exponent(x) + 0.5) * math.log(2)
