"""The term b = c log|X'WX|, which keeps coefficients finite where a category has no events.

With c = ½ and ψ = 0 it is Firth's penalty (1993, Biometrika 80:27). A study's weight is
1 / (1/I + ψ), where I is its count's variance at its mean effect.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._counts.likelihood.exponential import Family

SHARES = {"none": 0.0, "mean": 1 / 2, "median": 1 / 6}  # c, for each penalty
IN_SPAN = 1e-18  # a row lies in a span if its relative squared distance from it is below this
_MAX_CONDITION = 1e5  # up to which X'WX may be formed as it stands
_FEW_COEFFICIENTS = 8


class LogWeights(NamedTuple):
    """Each study's log w, with its first two derivatives in η."""

    value: Array
    slope: Array
    bend: Array
    sampling_share: Array  # of 1/I in 1/w

    @classmethod
    def at(cls, family: Family, eta: Array, psi: Array) -> LogWeights:
        """Evaluate, where `eta` has a row for each element of `psi`."""
        log_information, slope, bend = family.log_information(eta)
        with np.errstate(divide="ignore"):
            log_psi = np.log(psi)[:, None]
        # These are expit and logaddexp, written out because they share an exponential.
        log_ratio = log_information + log_psi
        smaller = np.exp(-np.abs(log_ratio))
        share = np.where(log_ratio > 0, smaller, 1) / (1 + smaller)
        value = np.minimum(log_information, -log_psi) - np.log1p(smaller)
        return cls(value, share * slope, share * (bend - (1 - share) * slope**2), share)


class LogDeterminant(NamedTuple):
    """log|X'WX| at several points, with its derivatives in the coefficients."""

    value: Array
    gradient: Array
    hessian: Array
    leverage: Array
    log_weights: Array

    @classmethod
    def at(cls, family: Family, design: Array, eta: Array, psi: Array) -> LogDeterminant:
        """Evaluate, where `eta` has a row for each element of `psi`."""
        log_weights, first, second, _ = LogWeights.at(family, eta, psi)
        value, rows = whitened(design, log_weights)
        leverage = np.einsum("ijk,ijk->ij", rows, rows)
        hessian = gram(design, leverage * (first**2 + second))
        studies, p = design.shape
        sloped = design * first[..., None]
        if studies < p * p:  # the hat matrix is then the cheaper way to the same sum
            hessian -= sloped.mT @ np.square(rows @ rows.mT) @ sloped
        else:
            for column in np.moveaxis(rows, 2, 0):
                part = (sloped * column[..., None]).mT @ rows
                hessian -= part @ part.mT
        return cls(value, (leverage * first) @ design, hessian, leverage, log_weights)


def gram(design: Array, weights: Array) -> Array:
    """Give X'WX for each row of weights."""
    p = design.shape[1]
    if p > _FEW_COEFFICIENTS:
        return (design.T * weights[:, None]) @ design
    return (weights @ _products(design).T).reshape(-1, p, p)


def quadratic_forms(design: Array, matrices: Array) -> Array:
    """Give x'Mx for each study, in a row for each matrix."""
    if design.shape[1] > _FEW_COEFFICIENTS:
        return np.vecdot(design @ matrices, design)
    return matrices.reshape(len(matrices), -1) @ _products(design)


def _products(design: Array) -> Array:
    """Give the product of each pair of columns, as a row."""
    columns = np.ascontiguousarray(design.T)
    return (columns[:, None] * columns).reshape(-1, len(design))


def whitened(design: Array, log_weights: Array) -> tuple[Array, Array]:
    """Give log|X'WX|, and Z such that ZZ' is the hat matrix. X has orthogonal columns."""
    p = design.shape[1]
    top = log_weights.max(axis=1)
    weights = np.exp(log_weights - top[:, None])
    value = p * top
    scaled = design * np.sqrt(weights)[..., None]
    products = gram(design, weights)
    # Each of these bounds the condition number of X'WX.
    is_plain = weights.min(axis=1) * _MAX_CONDITION > 1
    if p == 2:
        a, b, _, c = products.reshape(-1, 4).T
        is_plain = (a * c - b * b) * _MAX_CONDITION > (a + c) ** 2
    if len(rows := np.flatnonzero(~is_plain)):
        value[rows], scaled[rows] = _pivoted(design, log_weights[rows])
        products[rows] = scaled[rows].mT @ scaled[rows]
    factor = np.linalg.cholesky(products)
    value += 2 * np.log(factor.diagonal(0, 1, 2)).sum(axis=1)
    return value, scaled @ np.linalg.inv(factor).mT


def _pivoted(design: Array, log_weights: Array) -> tuple[Array, Array]:
    """Give well-scaled columns with the span of W^½X, and what they lack of log|X'WX|.

    The weights may differ by more than a float can hold. So pivoted Gram–Schmidt takes the
    heaviest rows first, and each new direction is scaled by its own row's weight.
    """
    points = np.arange(len(log_weights))
    rest = np.tile(design, (len(points), 1, 1))
    scaled = np.empty_like(rest)
    value = np.zeros(len(points))
    least = IN_SPAN * np.vecdot(design, design)
    for j in range(design.shape[1]):
        squares = np.einsum("ijk,ijk->ij", rest, rest)
        with np.errstate(divide="ignore"):
            sizes = np.log(np.where(squares > least, squares, 0)) + log_weights
        pivot = points, sizes.argmax(axis=1)
        direction = rest[pivot] / np.sqrt(squares[pivot])[:, None]
        along = np.einsum("ijk,ik->ij", rest, direction)
        rest -= along[..., None] * direction[:, None]
        value += sizes[pivot]
        relative = np.exp((sizes - sizes[pivot][:, None]) / 2)
        scaled[..., j] = relative * along / np.sqrt(squares + np.finfo(float).tiny)
    return value, scaled
