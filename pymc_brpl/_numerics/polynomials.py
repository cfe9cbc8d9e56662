"""Polynomials through the Chebyshev points on [-1, 1], as the pieces of a tabulated function."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from pymc_brpl._common.types import Array


@functools.cache
def nodes(degree: int) -> Array:
    """Give the points, which include both ends, so that neighbouring pieces meet."""
    return chebyshev.chebpts2(degree + 1)


def through(values: Array) -> Array:
    """Give the coefficients of 1, t, t², ... from values at the nodes, both on the first axis."""
    degree = len(values) - 1
    return np.asarray(np.linalg.solve(polynomial.polyvander(nodes(degree), degree), values), float)


def series(values: Array) -> Array:
    """Give the Chebyshev coefficients in the same way."""
    degree = len(values) - 1
    return np.asarray(np.linalg.solve(chebyshev.chebvander(nodes(degree), degree), values), float)


def error(values: Array) -> Array:
    """Estimate the error between the nodes, by the last two Chebyshev coefficients."""
    return np.abs(series(values)[-2:]).sum(axis=0)


def horner(coefficients: Any, piece: Any, t: Any, derivatives: int = 0) -> list[Any]:
    """Evaluate the pieces at t, with up to two derivatives. Arrays and tensors both serve."""
    *lower, highest = coefficients
    terms = [highest[piece], *[0.0] * derivatives]
    for row in reversed(lower):
        for order in range(derivatives, 0, -1):
            terms[order] = terms[order] * t + terms[order - 1]
        terms[0] = terms[0] * t + row[piece]
    return [*terms[:2], *(2 * term for term in terms[2:])]
