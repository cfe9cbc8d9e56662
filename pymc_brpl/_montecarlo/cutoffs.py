"""The null distribution of a coefficient's likelihood-ratio statistic, tabulated along tau2."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_brpl import _kernel, _progress
from pymc_brpl._common.types import Array
from pymc_brpl._montecarlo import quasi
from pymc_brpl._montecarlo.reference import SMALLEST, Reference
from pymc_brpl._numerics.distributions import critical_value

# A two-sided tail probability P is held as the normal score z, where P = 2Φ(-z).
_SCORES = np.linspace(0, -special.ndtri(SMALLEST / 2), 116)
_LEAST_GAP = 1e-100  # between two quantiles, to keep a division finite
_LEAST_SINE = 0.01  # of the angle between a contrast and those that are simulated with it
_DRAWS = 2**14  # or twice as many, where the residuals' direction matters much
_BLOCK = 250_000  # the most effects that a thread holds at a time


class Cutoffs(NamedTuple):
    """Quantiles of the root of one coefficient's statistic, with a row for each value of u."""

    nodes: Array
    roots: Array  # at each of _SCORES
    errors: Array  # the standard errors of their tail probabilities

    def _between(self, table: Array, u: Array) -> Array:
        at = np.interp(u, self.nodes, np.arange(len(self.nodes)))  # constant past the last node
        row = np.minimum(at.astype(int), len(self.nodes) - 2)
        return table[row] + (at - row)[:, None] * (table[row + 1] - table[row])

    def cut(self, u: Array, level: float) -> Array:
        """Give the likelihood-ratio statistic's quantile at each u."""
        column = [np.interp(critical_value(level), _SCORES, row) for row in self.roots]
        return np.interp(u, self.nodes, column) ** 2

    def score(self, u: Array, root: Array) -> Array:
        """Invert `cut`: give each root's normal score, which goes on rising past the table."""
        rows = self._between(self.roots, u)
        each = np.arange(len(u))
        column = np.sum(rows[:, 1:-1] < root[:, None], axis=1)
        low, high = rows[each, column], rows[each, column + 1]
        return _SCORES[1] * (column + (root - low) / np.maximum(high - low, _LEAST_GAP))

    def error(self, u: float, score: float) -> float:
        """Give the standard error of the tail probability at a score."""
        return float(np.interp(score, _SCORES, self._between(self.errors, np.array([u]))[0]))


def of_coefficients(reference: Reference) -> list[Cutoffs]:
    """Tabulate every coefficient."""
    return _tabulate(reference, reference.design, reference.design.shape[1])


def of_contrasts(reference: Reference, rows: Array) -> list[Cutoffs]:
    """Tabulate rows @ beta. One simulation serves as many rows as can be coefficients together."""
    length = np.linalg.norm(reference.design, axis=0)
    basis, triangle = np.linalg.qr(reference.design / length)
    directions = np.linalg.solve(triangle.T, (rows / length).T).T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    groups = _independent_groups(directions)
    tables: dict[int, Cutoffs] = {}
    for group in _progress.counted(groups, "simulations") if groups[1:] else groups:
        others = linalg.null_space(directions[group]).T
        design = basis @ np.linalg.inv(np.vstack([directions[group], others]))
        tables.update(zip(group, _tabulate(reference, design, len(group)), strict=True))
    return [tables[row] for row in range(len(rows))]


def _independent_groups(directions: Array) -> list[np.ndarray]:
    """Divide unit vectors into linearly independent sets, by QR with column pivoting."""
    groups = []
    left = np.arange(len(directions))
    while len(left):
        triangle, order = linalg.qr(directions[left].T, mode="r", pivoting=True)
        count = np.sum(np.abs(triangle.diagonal()) > _LEAST_SINE)
        groups.append(left[order[:count]])
        left = left[order[count:]]
    return groups


def _draw(df: int, size: int, stream: int) -> tuple[Array, Array, Array]:
    """Give standardised residuals, a coefficient's standardised error, and importance weights.

    Large statistics come from short residuals and large errors, so importance sampling puts more
    draws there. The errors are positive, because changing the sign of every effect changes no
    statistic.
    """
    points = quasi.uniform(df + 2, size, stream)
    (short, large), weights = quasi.crowd(points[:2])
    normal = special.ndtri(points[2:])
    normal *= np.sqrt(2 * special.gammaincinv(df / 2, short)) / np.linalg.norm(normal, axis=0)
    return normal.T, -special.ndtri(large / 2), weights.prod(axis=0)


def _tabulate(reference: Reference, design: Array, count: int) -> list[Cutoffs]:
    """Tabulate the first `count` coefficients of a design with the reference's column space."""
    most = _DRAWS * (2 if reference.orders > 1 else 1)
    normal, error, weights = _draw(reference.df, most, reference.stream)
    k, p = design.shape
    shared = _kernel.share(design)
    columns = design / np.linalg.norm(design, axis=0)

    def at(u: float) -> list[tuple[Array, Array]]:
        triangle = np.linalg.qr(columns / np.sqrt(reference.variance + np.expm1(u))[:, None]).R
        # A coefficient's statistic ignores the others' errors, so one draw serves for them all.
        shift = columns @ np.linalg.norm(np.linalg.inv(triangle), axis=1)
        size = most if np.expm1(u) < 8 * reference.variance.max() else _DRAWS
        residuals = reference.residuals(u)
        roots = np.empty((p, size))
        for start in range(0, size, _BLOCK // k):
            block = slice(start, min(start + _BLOCK // k, size))
            effect = normal[block] @ residuals + error[block, None] * shift
            roots[:, block] = reference.fit(effect, shared, nulls=np.zeros((1, p))).roots[:, 0].T
        return [_quantiles(np.abs(each), weights[:size]) for each in roots[:count]]

    with ThreadPoolExecutor(_kernel.threads()) as pool:
        jobs = pool.map(at, reference.nodes)
        # By node, coefficient, quantile or error, and score.
        tables = np.array([next(jobs) for _ in _progress.counted(reference.nodes, "variances")])
    if reference.penalty != "median":
        # These estimates of tau2 are too small, and lead to cut-offs that are too small: the
        # intervals would cover as little as 92%. The largest cut-off is valid under every tau2.
        largest = tables[:, :, :1].argmax(axis=0, keepdims=True)
        tables[:] = np.take_along_axis(tables, largest, axis=0)
    return [Cutoffs(reference.nodes, *table) for table in tables.transpose(1, 2, 0, 3)]


def _quantiles(roots: Array, weights: Array) -> tuple[Array, Array]:
    """Give weighted quantiles at _SCORES, and the standard errors of their tail probabilities."""
    order = np.argsort(-roots)
    weights = weights[order] / weights.sum()
    tails = np.cumsum(weights) - weights / 2
    wanted = 2 * special.ndtr(-_SCORES)
    quantiles = np.interp(wanted, tails, roots[order])
    quantiles[0] = 0
    # Each batch's own tail probabilities at those quantiles.
    batch = order * quasi.BATCHES // len(order)
    cell = np.searchsorted(wanted[:0:-1], tails) * quasi.BATCHES + batch
    mass = np.bincount(cell, weights, len(wanted) * quasi.BATCHES).reshape(-1, quasi.BATCHES)
    beyond = np.cumsum(mass, axis=0)[::-1]
    return quantiles, quasi.standard_error((beyond / beyond[0]).T)
