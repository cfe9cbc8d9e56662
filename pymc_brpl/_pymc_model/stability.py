"""Prove from its graph that the paper's model stays the paper's, whatever its data become.

A reading holds for today's data alone. `se + tau` is a valid scale while se is 0, and `matrix @ z`
gives independent effects while the matrix is diagonal. So the mean and the variance are expanded as
sums of products, in which data may only be factors. What cannot be expanded is not proved.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Constant

from pymc_brpl import _internals
from pymc_brpl._pymc_model.graph import operation, sources
from pymc_brpl._pymc_model.model import Reading

# Operations by name. Those that rearrange are linear in their first input; the rest are indices.
_COPIES = {"Identity", "Cast", "ViewOp", "SpecifyShape"}
_REARRANGING = _COPIES | {"DimShuffle", "Reshape", "Alloc", "Sum"}
_REARRANGING |= {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_SUMS = {"Add", "Sub", "Neg", "Join", "MakeVector"}
_PRODUCTS = {"Mul", "Dot", "TrueDiv"}
_ROW_BY_ROW = _COPIES | {"Add", "Sub", "Neg", "Mul", "TrueDiv"}


class _Product(NamedTuple):
    """Known numbers, times at most one linear variable and one scale."""

    linear: Any = None  # a coefficient, or an effect's standard normal values
    scale: Any = None  # a scalar function of the variance parameter, without data


_Sum = frozenset[_Product]  # empty for 0
_KNOWN = frozenset({_Product()})


def stays_simple(reading: Reading) -> bool:
    """Say whether the mean stays linear, the rows independent, and their variances linear."""
    roles = reading.roles
    observed = reading.graph.observed
    means = roles.expand([node.arguments[0] for node in observed])
    sigmas = [node.arguments[1] for node in observed]
    if not _has_data(*means, *sigmas):
        return True
    if roles.effects and len(observed) > 1:
        return False
    sums = _expand(reading, [*means, *sigmas])
    effects = set(roles.standard.values())
    scales = set()  # each with the power at which it enters the variance
    for mean, sigma in zip(means, sigmas, strict=True):
        is_root = operation(sigma) == "Sqrt"
        spread = sums[sigma.owner.inputs[0] if is_root else sigma]
        centre = sums[mean]
        if centre is None or spread is None or (len(spread) > 1 and not is_root):
            return False
        # An offset is refused too: it may come to dwarf the design, which is found beside it.
        for linear, scale in centre:
            if linear is None or (linear in effects) != (scale is not None):
                return False
        scales |= {(scale, 2) for _, scale in centre if scale is not None}
        scales |= {(scale, 1 if is_root else 2) for _, scale in spread if scale is not None}
    # The reading has tested a scale that is alone. A second may be hidden by data that are 0.
    return len(scales) == 1 and _row_by_row(means[0], effects, observed[0].value)


def _has_data(*expressions: Any) -> bool:
    return any(isinstance(each, SharedVariable) for each in sources(expressions))


def _expand(reading: Reading, expressions: list[Any]) -> dict[Any, _Sum | None]:
    """Write each variable in some graphs as a sum of products; None where it is no such sum."""
    roles = reading.roles
    linear = [*(node.value for node in roles.coefficients), *roles.standard.values()]
    scalar = {node.value for node in roles.dispersions}  # and what follows from them without data
    sums: dict[Any, _Sum | None] = {each: frozenset({_Product(linear=each)}) for each in linear}
    sums |= {each: frozenset({_Product(scale=each)}) for each in scalar}

    def of(variable: Any) -> _Sum | None:
        is_zero = isinstance(variable, Constant) and not np.any(variable.data)
        return sums.setdefault(variable, frozenset() if is_zero else _KNOWN)

    for step in _internals.toposort(expressions):
        inputs = [of(each) for each in step.inputs]
        others = [each for each in step.inputs if each not in scalar]
        for output in step.outputs:
            if isinstance(step.op, _internals.Shape | _internals.Shape_i):
                sums[output] = _KNOWN
            elif (
                len(others) < len(inputs)
                and all(getattr(output, "broadcastable", [False]))
                and all(_is_known(of(each)) for each in others)
                and not _has_data(*others)
            ):
                scalar.add(output)
                sums[output] = frozenset({_Product(scale=output)})
            elif operation(output) == "Cast" and output.dtype != "float64" and inputs[0]:
                sums[output] = _combine("Round", inputs)
            else:
                sums[output] = _combine(operation(output), inputs)
    for each in expressions:
        of(each)
    return sums


def _is_known(terms: _Sum | None) -> bool:
    return terms is not None and terms <= _KNOWN


def _combine(name: str, inputs: list[Any]) -> _Sum | None:
    """Give an operation's sum of products from those of its inputs."""
    if None in inputs:
        return None
    if name in _REARRANGING and all(map(_is_known, inputs[1:])):
        return inputs[0]
    if name in _SUMS:
        return frozenset().union(*inputs)
    if name in _PRODUCTS and (name != "TrueDiv" or _is_known(inputs[1])):
        products = [_multiply(factors) for factors in itertools.product(*inputs)]
        return None if None in products else frozenset(filter(None, products))
    return _KNOWN if all(map(_is_known, inputs)) else None


def _multiply(factors: Iterable[_Product]) -> _Product | None:
    kinds = [[each for each in kind if each is not None] for kind in zip(*factors, strict=True)]
    if any(len(kind) > 1 for kind in kinds):
        return None
    return _Product(*(kind[0] if kind else None for kind in kinds))


def _row_by_row(mean: Any, effects: set[Any], observed: Any) -> bool:
    """Say whether each effect reaches its own row alone: it is never indexed or broadcast."""
    reached = set(effects)
    for step in _internals.toposort([mean]):
        is_shape = isinstance(step.op, _internals.Shape | _internals.Shape_i)
        if reached.intersection(step.inputs) and not is_shape:
            if operation(step.outputs[0]) not in _ROW_BY_ROW:
                return False
            reached.update(step.outputs)
    return all(each.broadcastable == observed.broadcastable for each in reached)
