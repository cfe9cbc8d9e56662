"""Functions of one number that are monotone, or monotone on each side of 0."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

Interval = tuple[float, float]
_CANCELLATION_TOLERANCE = 1e-14  # a sum this small, relative to its terms, is 0
_POSITIVE = ((0.0, np.inf),)
_UNIT = ((-1.0, 1.0),)
_BOTH_SIDES = ((-np.inf, -0.0), *_POSITIVE)


def plus(first: float, second: float) -> float:
    """Add two numbers, and give 0 where only rounding would be left."""
    return 0.0 if abs(first + second) < _CANCELLATION_TOLERANCE * abs(first) else first + second


class Transform(NamedTuple):
    """A function with its inverse and derivative. With two branches, the inverse gives |x|."""

    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    branches: tuple[Interval, ...] = ((-np.inf, np.inf),)

    def image(self, low: float, high: float) -> list[Interval]:
        """Give the values on each branch that an interval meets."""
        parts = [(max(start, low), min(end, high)) for start, end in self.branches]
        met = [(a, b) for a, b in parts if a < b] or [(a, b) for a, b in parts if a == b]
        ends = (np.sort(self.forward(np.array(part))) for part in met)
        return [(float(a), float(b)) for a, b in ends]

    def preimages(self, value: float) -> list[float]:
        """Give the arguments, perhaps infinite, at which the function has a value."""
        ends = [end for start, end in self.branches if holds(self.image(start, end), value)]
        x = float(self.inverse(np.float64(value)))
        return list({float(np.copysign(x, end)) if self.branches[1:] else x for end in ends})


def holds(intervals: list[Interval], value: float) -> bool:
    """Say whether a value lies in any of some closed intervals."""
    return any(low <= value <= high for low, high in intervals)


def affine(weight: float, shift: float) -> Transform:
    """Give weight * x + shift."""
    return Transform(
        lambda x: weight * x + shift, lambda y: plus(y, -shift) / weight, lambda x: weight
    )


@functools.cache
def power(p: float) -> Transform:
    """Give x to a power."""
    branches = _POSITIVE if p % 1 else _BOTH_SIDES
    return Transform(
        lambda x: x**p, lambda y: abs(y) ** (1 / p), lambda x: p * x ** (p - 1), branches
    )


@functools.cache
def clipped(low: float, high: float) -> Transform:
    """Give x, or the nearer end of an interval."""
    return Transform(lambda x: np.clip(x, low, high), float, lambda x: 1.0 * (low < x < high))


def _erf_slope(x: Any) -> Any:
    return 2 / np.sqrt(np.pi) * np.exp(-(x**2))


# By the names of PyTensor's scalar operators.
NAMED = {
    "Abs": Transform(np.abs, float, np.sign, _BOTH_SIDES),
    "Exp": Transform(np.exp, np.log, np.exp),
    "Expm1": Transform(np.expm1, np.log1p, np.exp),
    "Log": Transform(np.log, np.exp, np.reciprocal, _POSITIVE),
    "Log1p": Transform(np.log1p, np.expm1, lambda x: 1 / (1 + x), ((-1.0, np.inf),)),
    "Sigmoid": Transform(special.expit, special.logit, lambda x: 0.25 / np.cosh(x / 2) ** 2),
    "Erf": Transform(special.erf, special.erfinv, _erf_slope),
    "Erfc": Transform(special.erfc, special.erfcinv, lambda x: -_erf_slope(x)),
    "Tanh": Transform(np.tanh, np.arctanh, lambda x: np.cosh(x) ** -2),
    "ArcTanh": Transform(np.arctanh, np.tanh, lambda x: 1 / (1 - x**2), _UNIT),
    "ArcTan": Transform(np.arctan, np.tan, lambda x: 1 / (1 + x**2)),
    "Softplus": Transform(
        lambda x: np.logaddexp(0, x), lambda y: y + np.log(-np.expm1(-y)), special.expit
    ),
}
ABS = NAMED["Abs"]
EXP = NAMED["Exp"]
LOG = NAMED["Log"]
