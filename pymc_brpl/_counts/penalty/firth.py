"""The term b = c log|X'WX|, which keeps coefficients finite where a category has no events.

With c = ½ and ψ = 0 it is Firth's penalty (1993, Biometrika 80:27). A study's weight is
1 / (1/I + ψ), where I is its count's variance at its mean effect.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_brpl._checks import Array
from pymc_brpl._counts.likelihood.exponential import Family

SHARES = {"none": 0.0, "mean": 1 / 2, "median": 1 / 6}  # c, for each penalty
IN_SPAN = 1e-18  # a row lies in a span if its relative squared distance from it is below this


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
        share = special.expit(-log_information - log_psi)
        value = -np.logaddexp(-log_information, log_psi)
        return cls(value, share * slope, share * (bend - (1 - share) * slope**2), share)


class LogDeterminant(NamedTuple):
    """log|X'WX| at several points, with its derivatives in the coefficients."""

    value: Array
    gradient: Array
    hessian: Array
    leverage: Array
    log_weights: Array
    sampling_share: Array  # of 1/I in each study's 1/w

    @classmethod
    def at(cls, family: Family, design: Array, eta: Array, psi: Array) -> LogDeterminant:
        """Evaluate, where `eta` has a row for each element of `psi`."""
        log_weights, first, second, share = LogWeights.at(family, eta, psi)
        value, rows = whitened(design, log_weights)
        leverage = np.vecdot(rows, rows)
        hessian = (design.T * (leverage * (first**2 + second))[:, None]) @ design
        for column in np.moveaxis(rows, 2, 0):
            part = (design.T * (column * first)[:, None]) @ rows
            hessian -= part @ part.mT
        return cls(value, (leverage * first) @ design, hessian, leverage, log_weights, share)


def whitened(design: Array, log_weights: Array) -> tuple[Array, Array]:
    """Give log|X'WX|, and Z such that ZZ' is the hat matrix.

    The weights may differ by more than a float can hold. So pivoted Gram–Schmidt takes the
    heaviest rows first, and each new direction is scaled by its own row's weight.
    """
    points = np.arange(len(log_weights))
    rest = np.tile(design, (len(points), 1, 1))
    scaled = np.empty_like(rest)
    value = np.zeros(len(points))
    least = IN_SPAN * np.vecdot(design, design)
    for j in range(design.shape[1]):
        squares = np.vecdot(rest, rest)
        with np.errstate(divide="ignore"):
            sizes = np.log(np.where(squares > least, squares, 0)) + log_weights
        pivot = points, sizes.argmax(axis=1)
        direction = rest[pivot] / np.sqrt(squares[pivot])[:, None]
        along = np.vecdot(rest, direction[:, None])
        rest -= along[..., None] * direction[:, None]
        value += sizes[pivot]
        relative = np.exp((sizes - sizes[pivot][:, None]) / 2)
        scaled[..., j] = relative * along / np.sqrt(squares + np.finfo(float).tiny)
    factor = np.linalg.cholesky(scaled.mT @ scaled)
    value += 2 * np.log(factor.diagonal(0, 1, 2)).sum(axis=1)
    return value, scaled @ np.linalg.inv(factor).mT
