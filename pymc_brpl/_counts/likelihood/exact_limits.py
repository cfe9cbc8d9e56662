"""Each study's exact confidence limits, at a cost that does not grow with its counts.

These are the limits of Clopper and Pearson for a proportion or a rate ratio, of Garwood for a rate,
and of Fisher's test for an odds ratio. A study has one, two or four cells. Another outcome adds j
to some cells and takes j from the others, and its probability is proportional to exp(jθ) over the
cells' factorials. SciPy's beta quantiles would serve for two cells, but are wrong at 1,000 in 10⁹.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pymc_brpl._common.types import Array
from pymc_brpl._counts.likelihood.gamma import log_rising
from pymc_brpl._studies.counts import KINDS, Counts

_NEGLIGIBLE_DEVIATIONS = 7.0  # outcomes this far from the mean add nothing to a sum
_SMOOTH_DEVIATION = 15.0  # where j's standard deviation is greater, its sums are integrals
_GAUSS_NODES = 48
_STUDIES_AT_ONCE = 256
_STEP_TOLERANCE = 1e-8
_MAX_STEPS = 50


def exact_limits(counts: Counts, tail: float) -> tuple[Array, Array]:
    """Give the effects at which each count's upper tail, and then its lower one, is `tail`."""
    cells, totals = counts.cells[:, ::2].T, counts.cells[:, 1::2].T
    signs = np.array([1, -1][: len(cells)])
    offset = 0.0
    if KINDS[counts.kind].is_timed:
        offset = signs @ np.log(totals)
    else:
        cells, signs = np.vstack([cells, totals - cells]), np.append(signs, -signs)
    return _lower(cells, signs, tail) - offset, -_lower(cells, -signs, tail) - offset


def _lower(cells: Array, signs: Array, tail: float) -> Array:
    """Give the θ at which P(j ≥ 0) = tail. `signs` are those of j, in each row of `cells`."""
    deviation = np.sum(1 / (cells + 0.5), axis=0) ** -0.5
    z = -special.ndtri(tail)
    reach = (z + _NEGLIGIBLE_DEVIATIONS) * (deviation + z / 2 + 1)
    found = signs @ np.log(cells + 0.5) - z / deviation
    is_bounded = np.all(cells[signs > 0] > 0, axis=0)
    is_smooth = deviation > _SMOOTH_DEVIATION
    order = np.argsort(deviation)
    for rule, chosen in (_each_outcome, is_bounded & ~is_smooth), (_integral, is_smooth):
        rows = order[chosen[order]]
        for begin in range(0, len(rows), _STUDIES_AT_ONCE):
            some = rows[begin : begin + _STUDIES_AT_ONCE]
            nodes, weights = rule(reach[some, None])
            j = np.array([nodes, -1 - nodes])  # for j ≥ 0, and for j < 0
            log_odds = _log_odds(cells[:, some], signs, j)
            found[some] = _solve(j, log_odds, weights, tail, found[some])
    return np.where(is_bounded, found, -np.inf)


def _each_outcome(reach: Array) -> tuple[Array, Array]:
    """Give the nodes and the weights of a sum over j ≥ 0."""
    nodes = np.arange(np.ceil(reach.max()), dtype=np.float64)[None]
    return nodes, np.ones_like(nodes)


def _integral(reach: Array) -> tuple[Array, Array]:
    """Give them for the integral from -½, plus Euler and Maclaurin's term (f(0) - f(-1)) / 24."""
    nodes, weights = special.roots_sh_legendre(_GAUSS_NODES)
    each = np.ones_like(reach)
    return (
        np.hstack([reach * nodes - 0.5, each * [0, -1]]),
        np.hstack([reach * weights, each * [1 / 24, -1 / 24]]),
    )


def _log_odds(cells: Array, signs: Array, j: Array) -> Array:
    """Give log(p(j) / p(0)) at θ = 0."""
    found = np.zeros((2, cells.shape[1], j.shape[2]))
    for cell, sign in zip(cells[..., None], signs, strict=True):
        steps = np.maximum(sign * j, -cell)
        found -= np.where(steps == sign * j, log_rising(cell, steps), np.inf)
    return found


def _solve(j: Array, log_odds: Array, weights: Array, tail: float, theta: Array) -> Array:
    """Apply Newton's method to the logit of P(j ≥ 0), whose slope is at least 1."""
    for _ in range(_MAX_STEPS):
        exponent = log_odds + j * theta[:, None]
        top = exponent.max(axis=2)
        terms = weights * np.exp(exponent - top[..., None])
        total = terms.sum(axis=2)
        above, below = top + np.log(total)
        mean_above, mean_below = np.vecdot(terms, j) / total
        step = (special.logit(tail) - above + below) / (mean_above - mean_below)
        theta = theta + step
        if np.abs(step).max() < _STEP_TOLERANCE:
            break
    return theta
