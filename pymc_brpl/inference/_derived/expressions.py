"""Scalar expressions of the parameters, kept in a form whose structure can be read.

Sums collect like terms and products collect like factors, so what cancels is gone. Callers
silence NumPy's warnings, since infinities and 0/0 are ordinary values here.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._numerics.differences import derivative
from pymc_brpl.inference._derived import transforms
from pymc_brpl.inference._derived.transforms import ABS, EXP, LOG, Interval, Transform

_DIFFERENCE_STEP = 1e-6  # relative, for functions without a known derivative


class Expression:
    """A node of an expression tree. Nodes with the same structure are equal."""

    def __init__(self, key: Any, parts: Iterable[Expression] = ()) -> None:
        self._key = (type(self), key)
        self.parts = tuple(parts)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._key == other._key

    def __add__(self, other: Expression) -> Expression:
        return total([(self, 1.0), (other, 1.0)])

    def __mul__(self, other: Expression) -> Expression:
        return product([(self, 1.0), (other, 1.0)])

    @functools.cached_property
    def nodes(self) -> dict[Expression, None]:
        """This node and all below it, each after its parts."""
        return dict.fromkeys([*(node for part in self.parts for node in part.nodes), self])

    @functools.cached_property
    def positions(self) -> list[int]:
        """The positions of the parameters on which it depends."""
        return sorted(node.position for node in self.nodes if isinstance(node, Symbol))

    @functools.cached_property
    def range(self) -> Interval:
        """Bounds on its values, by interval arithmetic."""
        return self.bounds(*(part.range for part in self.parts))

    def bounds(self, *parts: Interval) -> Interval:
        """Give bounds on this node's values, from those of its parts."""
        raise NotImplementedError

    def apply(self, *parts: Any) -> Any:
        """Give this node's values, from those of its parts."""
        raise NotImplementedError

    def partials(self, *parts: Any) -> list[Any]:
        """Give this node's derivative in each of its parts, from their values."""
        raise NotImplementedError

    def values(self, point: Array, edits: Any = None) -> dict[Expression, Any]:
        """Evaluate every node. `edits` maps some to functions that change their values."""
        found: dict[Expression, Any] = {}
        for node in self.nodes:
            is_symbol = isinstance(node, Symbol)
            value = node.apply(*([point] if is_symbol else [found[part] for part in node.parts]))
            found[node] = edits[node](value) if edits and node in edits else value
        return found

    def __call__(self, beta: Array, natural: Array, edits: Any = None) -> Array:
        """Evaluate at rows of coefficients and of natural values."""
        return self.values(np.hstack([beta, natural]).T, edits)[self] * np.ones(len(beta))

    def gradient(self, point: Array) -> Array:
        """Differentiate at one point, by the chain rule."""
        values = self.values(point)
        found = {}
        for node in self.nodes:
            found[node] = 1.0 * (np.arange(len(point)) == getattr(node, "position", -1))
            partials = node.partials(*(values[part] for part in node.parts)) if node.parts else []
            for part, partial in zip(node.parts, partials, strict=True):
                found[node][part.positions] += partial * found[part][part.positions]
        return found[self]


class Symbol(Expression):
    """A coefficient, a variance or a correlation, by its position among the parameters."""

    def __init__(self, position: int, low: float = -np.inf, high: float = np.inf) -> None:
        super().__init__(position)
        self.position = position
        self.range = (low, high)

    def apply(self, *parts: Any) -> Any:
        return parts[0][self.position]


class Sum(Expression):
    """A constant, plus terms times their weights."""

    def __init__(self, constant: float, terms: dict[Expression, float] | None = None) -> None:
        self.constant = np.float64(constant)
        self.terms = terms or {}
        super().__init__((float(constant), frozenset(self.terms.items())), self.terms)

    def bounds(self, *parts: Interval) -> Interval:
        ends = np.sort(np.reshape(parts, (-1, 2)) * np.array(self.partials())[:, None], axis=1)
        low, high = self.constant + ends.sum(axis=0)
        return low, high

    def apply(self, *parts: Any) -> Any:
        return sum(map(np.multiply, self.terms.values(), parts), self.constant)

    def partials(self, *parts: Any) -> list[Any]:
        return list(self.terms.values())


class Product(Expression):
    """Factors to their powers."""

    def __init__(self, factors: dict[Expression, float]) -> None:
        super().__init__(frozenset(factors.items()), factors)
        self.factors = factors
        self.powers = [transforms.power(p) for p in factors.values()]

    def bounds(self, *parts: Interval) -> Interval:
        ends = np.ones(1)
        for power, part in zip(self.powers, parts, strict=True):
            ends = np.outer(ends, _hull(power.image(*part))).ravel()
            ends = np.where(np.isnan(ends), 0.0, ends)  # 0 times an end that is never reached
            ends = np.array([ends.min(), ends.max()])
        return ends[0], ends[1]

    def apply(self, *parts: Any) -> Any:
        return math.prod(map(np.power, parts, self.factors.values()))

    def partials(self, *parts: Any) -> list[Any]:
        values = np.power(parts, list(self.factors.values()))
        pairs = enumerate(zip(self.powers, parts, strict=True))
        return [power.slope(x) * np.delete(values, i).prod() for i, (power, x) in pairs]


class Call(Expression):
    """A transform of one expression, or any other function of several."""

    def __init__(self, function: Transform | Callable[..., Any], *parts: Expression) -> None:
        super().__init__((function, parts), parts)
        self.function = function

    def bounds(self, *parts: Interval) -> Interval:
        return _hull(self.function.image(*parts[0]) if isinstance(self.function, Transform) else [])

    def apply(self, *parts: Any) -> Any:
        return (self.function.forward if isinstance(self.function, Transform) else self.function)(
            *parts
        )

    def partials(self, *parts: Any) -> list[Any]:
        if isinstance(self.function, Transform):
            return [self.function.slope(*parts)]
        x = np.array(parts)[:, None]
        steps = _DIFFERENCE_STEP * np.where(x, np.abs(x), 1)[:, 0]
        return list(derivative(lambda rows: [self.apply(*(x + np.diag(h))) for h in rows], steps))


ONE = Sum(1.0)


def _hull(intervals: list[Interval]) -> Interval:
    return (np.min(intervals), np.max(intervals)) if intervals else (-np.inf, np.inf)


def total(weighted: Iterable[tuple[Expression, float]]) -> Expression:
    """Add expressions, each times its weight."""
    terms: dict[Expression, float] = {}
    for each, weight in weighted:
        inner = {ONE: each.constant, **each.terms} if isinstance(each, Sum) else {each: 1.0}
        for term, own in inner.items():
            terms[term] = transforms.plus(terms.get(term, 0.0), weight * own)
    constant = terms.pop(ONE, 0.0)
    terms = {term: weight for term, weight in terms.items() if weight}
    return next(iter(terms)) if not constant and [*terms.values()] == [1] else Sum(constant, terms)


def product(raised: Iterable[tuple[Expression, float]]) -> Expression:
    """Multiply expressions, each to its power."""
    weight = np.float64(1)
    todo = list(raised)
    factors: dict[Expression, float] = {}
    exponents = []
    for each, p in todo:
        if isinstance(each, Sum) and not each.terms:
            weight *= each.constant**p
        elif (
            isinstance(each, Sum)
            and len(each.terms) == 1
            and not each.constant
            and (not p % 1 or each.partials()[0] > 0)
        ):
            todo += [(Sum(each.partials()[0]), p), (each.parts[0], p)]
        elif isinstance(each, Product) and not p % 1:
            todo += [(factor, p * own) for factor, own in each.factors.items()]
        elif isinstance(each, Product) and all(
            factor.range[0] >= 0 or not own % 2 for factor, own in each.factors.items()
        ):
            todo += [(call(ABS, factor), p * own) for factor, own in each.factors.items()]
        elif isinstance(each, Call) and each.function is EXP:
            exponents.append((each.parts[0], p))
        else:
            factors[each] = transforms.plus(factors.get(each, 0.0), p)
    if exponents:
        exponent = total(exponents)
        factors[Call(EXP, exponent)] = 1.0 * bool(exponent.positions)
        weight *= 1.0 if exponent.positions else np.exp(exponent.range[0])
    factors = {factor: p for factor, p in factors.items() if p}
    whole = next(iter(factors), ONE) if [*factors.values()] in ([], [1]) else Product(factors)
    return total([(whole, weight)])


def logarithms(expression: Expression) -> dict[Expression, float]:
    """Map the argument of each logarithm among a sum's terms to that term's weight."""
    terms = expression.terms if isinstance(expression, Sum) else {expression: 1.0}
    logs = {t.parts[0]: w for t, w in terms.items() if isinstance(t, Call) and t.function is LOG}
    return {inner: weight for inner, weight in logs.items() if inner.range[0] >= 0}


def call(transform: Transform, x: Expression) -> Expression:
    """Apply a transform."""
    if not x.positions:
        return Sum(transform.forward(x.range[0]))
    if transform is ABS and x.range[0] >= 0:
        return x
    if transform is LOG and isinstance(x, Call) and x.function is EXP:
        return x.parts[0]
    if transform is EXP and (logs := logarithms(x)):
        rest = total([(x, 1.0), *((Call(LOG, inner), -weight) for inner, weight in logs.items())])
        return product([*logs.items(), (call(EXP, rest), 1.0)])
    return Call(transform, x)
