"""The penalty of counts as a plain graph.

The penalty is b = c log|X'WX|, plus a curve in ψ = tau2. The curve is tabulated as piecewise
polynomials in u = log(1 + ψ / unit).

The graph has few kinds of operation, since each kind takes Numba about a second to compile.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import Polynomial
from pytensor.gradient import disconnected_grad
from scipy import linalg, special

from pymc_brpl._common.limits import MAX_COUNT_TAU2
from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._counts.likelihood.hypergeometric import Hypergeometric
from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._counts.penalty.curve import Curve
from pymc_brpl._counts.penalty.firth import SHARES
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._pytensor.callback import Tables
from pymc_brpl._studies.counts import Counts

_TERMS = 13  # of a polynomial; those of a lower degree are padded
_POWERS = np.arange(_TERMS, dtype=float)
_ROUNDING = 1e-12  # of a coordinate in the basis
_ZERO_CELL_WEIGHT = 1e-6  # the weight of a study with a zero cell, when the basis is chosen
_MOST_WRITTEN_OUT = 4  # coefficients, for which the determinant is written out
_CURVE_END = 800.0  # in u, and larger than the logarithm of any finite float
_LARGEST_EXPONENT = 700.0  # the exponential of a larger number would overflow


class Arrays(NamedTuple):
    """What the graph needs of the informative studies, as arrays or as tensors.

    A polynomial is a row of coefficients, of the powers of t + 2, where t runs from -1 to 1. No
    power of that is 0, so every derivative is finite.
    """

    design: Any
    basis: Any  # the design in other coordinates, with a row for each coordinate
    offset: Any
    log_size: Any  # of a binomial count
    # Of a hypergeometric count: the pieces of its log-variance, in ascending θ; the place among
    # them of θ = 0; and the whole numbers at which its first and its last piece begin.
    pieces: Any
    middle: Any
    first: Any
    last: Any
    unit: Any
    # An element for each term of each piece of the curve: the piece's ends in u, and the term's
    # coefficient and power. So one loop sums the curve, with no indexing to compile.
    starts: Any
    ends: Any
    coefficients: Any
    powers: Any


def tabulate(counts: Counts, design: Array, penalty: Penalty, is_fixed: bool) -> Arrays:
    """Tabulate the penalty up to the largest tau2. With a fixed tau2 it is b alone."""
    used = counts.is_informative
    observations = Observations.of(counts.take(used))
    design = design[used]
    surface = Surface.of(observations, design, penalty)
    basis, change = _basis(surface)
    shift = 2 * SHARES[penalty] * np.linalg.slogdet(change)[1]
    if is_fixed:
        shift -= 2 * SHARES[penalty] * np.linalg.slogdet(surface.transform)[1]
        unit = 1.0
        edges = np.array([0, _CURVE_END])
        polynomials = np.zeros((1, _TERMS))
    else:
        unit, edges, polynomials = _curve(Curve(surface))
    polynomials[:, 0] += shift
    terms = np.broadcast_arrays(edges[:-1, None], edges[1:, None], polynomials, _POWERS)
    curve = np.array(unit), *(each.flatten() for each in terms)
    family = observations.family
    nothing = np.zeros(len(design))
    log_size = np.log(family.size) if np.isfinite(family.size).all() else nothing
    pieces = np.zeros((1, _TERMS)), nothing, nothing, nothing
    if isinstance(family, Hypergeometric):
        pieces = _pieces(family)
    return Arrays(design, basis.T, observations.offset, log_size, *pieces, *curve)


def _basis(surface: Surface) -> tuple[Array, Array]:
    """Give the design in terms of some of its rows, and those rows.

    The likelihood lets only studies with a zero cell lose their weight. The others are chosen
    first, so a direction that they leave open is an axis, along which X'WX keeps its digits.
    """
    design = surface.design
    weights = np.where(surface.observations.sides == 0, 1.0, _ZERO_CELL_WEIGHT)
    chosen = linalg.qr(design.T * weights, mode="r", pivoting=True)[1][: design.shape[1]]
    basis = np.linalg.solve(design[chosen].T, design.T).T
    return np.where(np.abs(basis) > _ROUNDING, basis, 0.0), design[chosen]


def _shifted(coefficients: Array) -> Array:
    """Give rows of coefficients in t + 2, from columns of coefficients in t."""
    old, new = np.arange(len(coefficients))[:, None], np.arange(_TERMS)
    return coefficients.T @ (special.comb(old, new) * (-2.0) ** (old - new))


def _curve(curve: Curve) -> tuple[float, Array, Array]:
    """Give the unit, the edges and the pieces. Past the largest tau2, the curve is straight."""
    last = np.log1p(MAX_COUNT_TAU2 / curve.unit)
    table = curve.table(last)
    value, slope, _ = curve.derivatives(MAX_COUNT_TAU2)
    slope *= (MAX_COUNT_TAU2 + curve.unit) * (_CURVE_END - last) / 2
    kept = table.edges[:-1] < last
    line = np.zeros(len(table.penalty))
    line[:2] = value + slope, slope
    polynomials = _shifted(np.column_stack([table.penalty[:, kept], line]))
    edges = np.append(table.edges[:-1][kept], [last, _CURVE_END])
    # The last piece of the table is cut short, so it needs its polynomial on the part that is left.
    share = (last - edges[-3]) / (table.edges[kept.sum()] - edges[-3])
    cut = Polynomial(table.penalty[:, kept.sum() - 1])(Polynomial([share - 1, share])).coef
    polynomials[-2] = _shifted(cut[:, None].astype(float))[0]
    return curve.unit, edges, polynomials


def last_slope(arrays: Arrays) -> float:
    """Give the curve's slope in log tau2, past the largest tau2."""
    return float(2 * arrays.coefficients[1 - _TERMS] / (arrays.ends[-1] - arrays.starts[-1]))


def _pieces(family: Hypergeometric) -> tuple[Array, Array, Array, Array]:
    """Join the two halves of each study's table, of which the lower runs backwards."""
    table = family.tables.log_variance
    start, last = family.halves
    backwards = table * (-1.0) ** np.arange(len(table))[:, None]
    parts = [
        part
        for (a, b), (m, n) in zip(start.T, last.T + 1, strict=True)
        for part in (backwards[:, a : a + m][:, ::-1], table[:, b : b + n])
    ]
    middle = np.cumsum([part.shape[1] for part in parts])[::2]
    return _shifted(np.hstack(parts)), middle * 1.0, -1.0 - last[0], last[1] * 1.0


def following(prepare: Callable[..., Arrays], p: int, data: Sequence[Any]) -> Arrays:
    """Give tensors that are tabulated again when a model's data change. p is the design's rank."""
    shapes = Arrays(*[(None,)] * len(Arrays._fields))._replace(
        design=(None, None),
        basis=(p, None),
        pieces=(None, _TERMS),
        unit=(),
    )
    return Arrays(*Tables(prepare, tuple(shapes))(*data))


def log_penalty(
    kind: str, penalty: Penalty, arrays: Arrays, effects: Any, psi: Any, is_fixed: bool = False
) -> Any:
    """Build the penalty, from the mean effects of the informative studies and from tau2."""
    log_information = _log_information(kind, arrays, effects + arrays.offset)
    weights = 1 / (pt.exp(pt.minimum(-log_information, _LARGEST_EXPONENT)) + psi)
    b = SHARES[penalty] * _log_determinant(arrays.basis, weights)
    if is_fixed:
        return b + pt.sum(arrays.coefficients)
    u = pt.log1p(psi / arrays.unit)
    is_inside = (arrays.starts <= u) & (u < arrays.ends)
    x = 1 + 2 * pt.switch(is_inside, u - arrays.starts, 0) / (arrays.ends - arrays.starts)
    return b + pt.sum(is_inside * arrays.coefficients * x**arrays.powers)


def _log_information(kind: str, arrays: Arrays, theta: Any) -> Any:
    if kind == "rate":
        return theta
    if kind != "odds_ratio":
        return arrays.log_size - pt.softplus(theta) - pt.softplus(-theta)
    # A sampler may try θ = NaN, so that must give a valid index too.
    whole = disconnected_grad(pt.floor(theta))
    whole = pt.switch(whole > arrays.first, pt.minimum(whole, arrays.last), arrays.first)
    rows = arrays.pieces[(arrays.middle + whole).astype("int64")]
    return pt.sum(rows * (1 + 2 * (theta - whole)[:, None]) ** _POWERS, axis=1)


def _log_determinant(basis: Any, weights: Any) -> Any:
    """Give log|X'WX|. A small one is written out, by Gaussian elimination."""
    p = basis.type.shape[0]
    if p > _MOST_WRITTEN_OUT:
        scale = pt.sqrt(pt.dot(pt.sqr(basis), weights))
        scaled = basis / scale[:, None]
        return pt.linalg.slogdet(pt.dot(scaled * weights, scaled.T))[1] + 2 * pt.log(scale).sum()
    g = {(i, j): pt.sum(basis[i] * basis[j] * weights) for i in range(p) for j in range(i, p)}
    for k in range(p):
        g |= {(i, j): g[i, j] - g[k, i] / g[k, k] * g[k, j] for i, j in g if i > k}
    return pt.add(*(pt.log(g[k, k]) for k in range(p)))
