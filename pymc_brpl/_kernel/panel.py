"""The penalised profile log-likelihood on one panel: the kernel's copy of the objective.

With e = exp(-u), the weights are e * w / (smallest variance), where w = 1 / (1 + excess * e) lies
in (0, 1]. Constants that do not depend on tau2 are left out.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pymc_brpl._kernel.lanes import called, exponent, get, last, log, mantissa, merged, put, spread
from pymc_brpl._kernel.workspace import COEFFICIENTS, JOINT, NODES, PANELS, PROFILE, Request, Work

_U = 2.0 * np.arange(PANELS)[:, None] + 1 + NODES
_DECAY = np.exp(-_U)
_GROWTH = np.exp(_U)


@called
def fill(work: Work, k: int, panel: int, request: Request, careful: bool, unit: float) -> bool:
    """Tabulate a panel. Say whether the profile is sure to fall from its end onwards."""
    p = len(work.origin)
    u = get(_U, panel)
    e = get(_DECAY, panel)
    # Determinants are kept as product * 2**power, so that one logarithm serves for all.
    product = spread(1.0)
    power = spread(0.0)
    weights = spread(0.0)
    squares = spread(0.0)
    if k % 2:
        product = 1.0 + e * work.excess[k - 1]
        weights = 1.0 / product
        squares = weights * weights
        put(work.weights, k - 1, weights)
    for i in range(0, k - 1, 2):  # in pairs, which share the slow division
        first, second = 1.0 + e * work.excess[i], 1.0 + e * work.excess[i + 1]
        product *= first * second
        inverse = 1.0 / (first * second)
        first, second = inverse * second, inverse * first
        put(work.weights, i, first)
        put(work.weights, i + 1, second)
        weights += first + second
        squares += first * first + second * second
        if i % 8 == 6:
            power = power + exponent(product)
            product = mantissa(product)
    rss = _factorise(work, k)
    if careful:
        rss = _residual_squares(work, k)
    for a in range(p if request.mean else 0):
        power = power + exponent(product)
        product = mantissa(product)
        product *= get(work.factor, a * (p + 2))
    power = power + exponent(product)
    product = mantissa(product)
    product *= product * product
    if request.median:
        product *= squares
    lost = request.mean * p + request.median * 2 / 3
    profile = (u * (lost - k) - e * rss - power * math.log(2)) * 0.5 - log(product) * (1 / 6)

    row = panel * (COEFFICIENTS + 2 * p)
    put(work.table, row + PROFILE, profile)
    _coefficients(work, row, get(_GROWTH, panel))
    put(work.table, row + JOINT, profile - _joint_square(work, row, request.joint, unit) * e * 0.5)
    # The score is at most (e * rss + lost - sum of w) / 2, which only falls as u grows.
    return last(e * rss) + lost < last(weights)


@merged
def _factorise(work: Work, k: int) -> Any:
    """Write [X y]'W[X y] as LDL'. The last element of D, which is returned, is the RSS.

    `factor` holds L below its diagonal, D on it, LD above it, and 1/D in a last row.
    """
    n = len(work.origin) + 1
    columns = work.columns
    factor = work.factor
    for a in range(n):
        # Two sums at a time, since one alone waits on its own additions.
        for b in range(0, a + 1, 2):
            c = min(b + 1, a)
            first = spread(0.0)
            second = spread(0.0)
            for i in range(k):
                weighted = get(work.weights, i) * columns[a, i]
                first += weighted * columns[b, i]
                second += weighted * columns[c, i]
            put(factor, b * n + a, first)
            put(factor, c * n + a, second)
    for a in range(n):
        for b in range(a + 1):
            value = get(factor, b * n + a)
            for c in range(b):
                value -= get(factor, c * n + a) * get(factor, b * n + c)
            put(factor, b * n + a, value)
            if b < a:
                put(factor, a * n + b, value * get(factor, n * n + b))
            elif a < n - 1:
                put(factor, n * n + a, 1.0 / value)
    return get(factor, n * n - 1)


@merged
def _residual_squares(work: Work, k: int) -> Any:
    """Sum the squares of the residuals themselves, where y'Wy less the fit would cancel."""
    p = len(work.origin)
    gamma = work.whitened
    for a in range(p - 1, -1, -1):
        value = get(work.factor, p * (p + 1) + a)
        for b in range(a + 1, p):
            value -= get(work.factor, b * (p + 1) + a) * get(gamma, b)
        put(gamma, a, value)
    rss = spread(0.0)
    for i in range(k):
        residual = spread(work.columns[p, i])
        for a in range(p):
            residual -= get(gamma, a) * work.columns[a, i]
        rss += get(work.weights, i) * residual * residual
    return rss


@merged
def _coefficients(work: Work, row: int, growth: Any) -> None:
    """Tabulate each coefficient and its variance, from x = L⁻¹t for its row t of the transform."""
    p = len(work.origin)
    factor = work.factor
    n = p + 1
    for j in range(p):
        estimate = spread(0.0)
        variance = spread(0.0)
        for a in range(p):
            x = spread(work.transform[j, a])
            for b in range(a):
                x -= get(factor, a * n + b) * get(work.whitened, j * (p + 2) + b)
            put(work.whitened, j * (p + 2) + a, x)
            estimate += x * get(factor, p * n + a)
            variance += x * x * get(factor, n * n + a)
        put(work.table, row + COEFFICIENTS + 2 * j, estimate)
        put(work.table, row + COEFFICIENTS + 2 * j + 1, variance * growth)


@merged
def _joint_square(work: Work, row: int, held: int, unit: float) -> Any:
    """Give b'V⁻¹b for the last `held` coefficients, by making each independent of those before."""
    p = len(work.origin)
    x = work.whitened
    width, square = p + 2, spread(0.0)  # a row of x ends with the estimate and its variance
    for j in range(p - held, p):
        estimate = get(work.table, row + COEFFICIENTS + 2 * j) + work.origin[j] / math.sqrt(unit)
        put(x, j * width + p, estimate)
        for i in range(p - held, j + 1):
            covariance = spread(0.0)
            for a in range(p):
                inverse = get(work.factor, (p + 1) ** 2 + a)
                covariance += get(x, i * width + a) * get(x, j * width + a) * inverse
            if i == j:
                put(x, j * width + p + 1, covariance)
                square += get(x, j * width + p) * get(x, j * width + p) / covariance
            else:
                share = covariance / get(x, i * width + p + 1)
                for a in range(p + 1):
                    put(x, j * width + a, get(x, j * width + a) - share * get(x, i * width + a))
    return square
