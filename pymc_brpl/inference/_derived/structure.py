"""What an expression's form says: its contrasts, outer transforms, poles and null hypotheses."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl.inference._derived import transforms
from pymc_brpl.inference._derived.expressions import (
    ONE,
    Call,
    Expression,
    Product,
    Sum,
    Symbol,
    logarithms,
    product,
    total,
)
from pymc_brpl.inference._derived.transforms import ABS, LOG, Transform

Equations = dict[Expression, float]  # a hypothesis: that each expression has its value


def _terms(expression: Expression) -> dict[Expression, float]:
    return expression.terms if isinstance(expression, Sum) else {expression: 1.0}


def _factors(expression: Expression) -> dict[Expression, float]:
    return expression.factors if isinstance(expression, Product) else {expression: 1.0}


def as_contrast(expression: Expression, p: int) -> Array | None:
    """Give the weights of the p coefficients, if the expression is linear in them alone."""
    row = np.zeros(p)
    for term, weight in _terms(expression).items():
        if not isinstance(term, Symbol) or term.position >= p:
            return None
        row[term.position] = weight
    return row


def contrasts_in(expression: Expression, p: int) -> list[Array]:
    """List contrasts through which alone an expression depends on the coefficients."""
    found: list[Array] = []
    rows: dict[frozenset[tuple[Expression, float]], Array] = {}
    for term, weight in _terms(expression).items():
        factors = _factors(term)
        varying = [factor for factor in factors if min(factor.positions) < p]
        row = as_contrast(varying[0], p) if len(varying) == 1 else None
        if row is not None and factors[varying[0]] == 1:  # a / tau + b / tau has one contrast
            rest = frozenset(pair for pair in factors.items() if pair[0] != varying[0])
            rows[rest] = rows.get(rest, 0.0) + weight * row
        else:
            found += [row for part in term.parts for row in contrasts_in(part, p)]
    return [*rows.values(), *found]


def peel(expression: Expression) -> tuple[list[Transform], Expression]:
    """Split an expression into its outer transforms, outermost first, and what they transform."""
    if isinstance(expression, Call) and isinstance(expression.function, Transform):
        outer, inner = expression.function, expression.parts[0]
    elif isinstance(expression, Sum) and len(expression.terms) == 1:
        ((inner, weight),) = expression.terms.items()
        outer = transforms.affine(weight, expression.constant)
    elif isinstance(expression, Sum) and expression.terms and expression.constant:
        outer, inner = transforms.affine(1.0, expression.constant), Sum(0.0, expression.terms)
    elif len(logs := logarithms(expression)) == len(expression.parts) > 1:
        outer, inner = LOG, product(logs.items())
    elif isinstance(expression, Product) and (p := _common_power(expression)) != 1:
        outer = transforms.power(p)
        inner = product((factor, own / p) for factor, own in expression.factors.items())
    else:
        return [], expression
    others, core = peel(inner)
    return [outer, *others], core


def _common_power(expression: Product) -> float:
    first, *others = expression.factors.values()
    if not others:
        return first
    is_real = not first % 1 or all(factor.range[0] >= 0 for factor in expression.factors)
    return abs(first) if is_real and all(abs(p) == abs(first) for p in others) else 1.0


def breaks(expression: Expression) -> list[Expression]:
    """List the parts that may have either sign, at whose zeros there is a pole, kink or edge."""
    found: list[Expression] = []
    for node in expression.nodes:
        if isinstance(node, Product):
            found += [factor for factor, p in node.factors.items() if p < 0 or p % 1]
        elif isinstance(node, Call) and node.function in (ABS, LOG):
            found += node.parts
    return [each for each in dict.fromkeys(found) if each.range[0] < 0 < each.range[1]]


def fraction(expression: Expression) -> tuple[Expression, Expression]:
    """Write an expression as a numerator over its least common denominator."""
    if isinstance(expression, Product):
        raised: list[tuple[Expression, float]] = []
        for factor, p in expression.factors.items():
            top, bottom = fraction(factor)
            is_real = not p % 1 or bottom.range[0] >= 0
            raised += [(top, p), (bottom, -p)] if is_real else [(factor, p)]
        whole = product(raised)
        inner = whole.parts[0] if isinstance(whole, Sum) and len(whole.parts) == 1 else whole
        bottom = product((factor, -p) for factor, p in _factors(inner).items() if p < 0)
        return whole * bottom, bottom
    if not isinstance(expression, Sum):
        return expression, ONE
    parts = [(*fraction(term), weight) for term, weight in expression.terms.items()]
    powers: dict[Expression, float] = {}
    for _, bottom, _ in parts:
        powers |= {each: max(p, powers.get(each, 0)) for each, p in _factors(bottom).items()}
    common = product(powers.items())
    tops = [(product([(top, 1), (common, 1), (bottom, -1)]), w) for top, bottom, w in parts]
    return total([*tops, (common, expression.constant)]), common


def hypotheses(expression: Expression, value: float) -> Iterator[Equations]:
    """Yield the simplest hypotheses whose union is that an expression has a value.

    An impossible value yields none. If the core must be infinite, that equation is yielded as it
    is.
    """
    outer, core = peel(expression)
    values = [value]
    for transform in outer:
        values = [x for y in values for x in transform.preimages(y)]
    for x in values:
        if core.range[0] <= x <= core.range[1]:
            yield from _of_core(core, x) if np.isfinite(x) else [{core: x}]


def _of_core(core: Expression, value: float) -> Iterator[Equations]:
    top, bottom = fraction(core)
    if bottom != ONE:  # as in Fieller's theorem
        for equations in hypotheses(total([(top, 1.0), (bottom, -value)]), 0.0):
            if not _vanishes(bottom, equations):
                yield equations
    elif isinstance(core, Product) and value == 0:
        for factor in core.factors:
            yield from hypotheses(factor, 0.0)
    elif isinstance(core, Sum) and value in core.range:  # every term is at an end of its range
        is_top = value == core.range[1]
        ends = [hypotheses(t, t.range[int(is_top == (w > 0))]) for t, w in core.terms.items()]
        for parts in itertools.product(*ends):
            yield {each: x for equations in parts for each, x in equations.items()}
    else:
        yield {core: value}


def _vanishes(expression: Expression, equations: Equations) -> bool:
    """Say whether an expression is 0 wherever a hypothesis holds."""
    found = {each: (x, x) for each, x in equations.items()}
    for node in (node for node in expression.nodes if node not in equations):
        found[node] = (
            node.bounds(*(found[part] for part in node.parts)) if node.parts else node.range
        )
    return found[expression] == (0, 0)
