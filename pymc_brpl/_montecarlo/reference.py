"""The null distributions of the ratio's root, simulated for given variances and a design.

They depend on tau2 but not on the effects. As in the search, tau2 is measured on the axis
u = log(1 + tau2 / smallest variance).
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import special
from tqdm import tqdm

from pymc_brpl import _kernel
from pymc_brpl._checks import Array, Penalty
from pymc_brpl._distributions import critical_value
from pymc_brpl._montecarlo import quasi

SMALLEST = 1e-8  # the least tail probability that the draws resolve
# A two-sided tail probability P is held as the normal score z, where P = 2Φ(-z).
SCORES = np.linspace(0, -special.ndtri(SMALLEST / 2), 116)
_BLOCK = 250_000  # the most effects that a thread holds at a time


class Quantiles(NamedTuple):
    """The distribution of one coefficient's absolute root, with a row for each value of u."""

    nodes: Array
    roots: Array  # the quantile at each of SCORES
    errors: Array  # the standard error of its tail probability

    def _between(self, table: Array, u: Array) -> Array:
        # In √u, which spaces the first nodes evenly. Past the last node nothing changes.
        at = np.interp(np.sqrt(u), np.sqrt(self.nodes), np.arange(len(self.nodes)))
        row = np.minimum(at.astype(int), len(self.nodes) - 2)
        return table[row] + (at - row)[:, None] * (table[row + 1] - table[row])

    def cut(self, u: Array, level: float) -> Array:
        """Give the ratio's quantile at each u."""
        column = [np.interp(critical_value(level), SCORES, row) for row in self.roots]
        return np.interp(np.sqrt(u), np.sqrt(self.nodes), column) ** 2

    def score(self, u: Array, root: Array) -> Array:
        """Invert `cut`: give each root's normal score, which goes on rising past the table."""
        rows, each = self._between(self.roots, u), np.arange(len(u))
        column = np.sum(rows[:, 1:-1] < root[:, None], axis=1)
        low, high = rows[each, column], rows[each, column + 1]
        return SCORES[1] * (column + (root - low) / np.maximum(high - low, 1e-100))

    def error(self, u: float, score: float) -> float:
        """Give the standard error of the tail probability at a score."""
        return float(np.interp(score, SCORES, self._between(self.errors, np.array([u]))[0]))


class Reference:
    """Simulates one set of studies under any tau2, always from the same draws."""

    def __init__(self, variance: Array, design: Array, penalty: Penalty, stream: int = 0) -> None:
        # Sorted, so that a study gets the same draws wherever it stood in the table.
        order = np.lexsort([*design.T, variance])
        self.unit = float(variance.min())
        self._variance, self._design = variance[order] / self.unit, design[order]
        self._penalty = penalty
        k, p = design.shape
        self._draws = quasi.draw(k, k - p, stream)
        self.nodes = _nodes(self._variance, k - p)
        self._tau2_roots: dict[float, Array] = {}

    def coefficients(self) -> list[Quantiles]:
        """Tabulate each coefficient's root. The same fits give tau2's at the nodes."""
        tables, roots = self._tabulate(self._design)
        self._tau2_roots = dict(zip(self.nodes, roots, strict=True))
        return tables

    def contrast(self, row: Array) -> Quantiles:
        """Tabulate the root for row @ beta, by making that a coefficient."""
        j = int(np.argmax(np.abs(row) / np.linalg.norm(self._design, axis=0)))
        column = self._design[:, j] / row[j]
        design = self._design - np.outer(column, row)
        design[:, j] = column
        return self._tabulate(design)[0][j]

    def tau2_tail(self, u: float, root: float, side: int) -> tuple[float, float]:
        """Give the probability under u that tau2's root is as extreme, and its standard error.

        `side` is 1 for roots as high, -1 for roots as low, and 0 for roots as far from 0.
        """
        u = min(u, self.nodes[-1])
        roots = self._tau2_roots.get(u)
        if roots is None:
            roots = self._simulate(self._design, u, coefficients=False)[-1]
        values, root = (side * roots, side * root) if side else (np.abs(roots), abs(root))
        weights = self._draws.residual_weights
        falling, tail = quasi.tails(values, weights)
        (error,) = quasi.tail_errors(values, weights, np.array([root]))
        return float(np.interp(-root, -falling, tail, left=0, right=1)), float(error)

    def _tabulate(self, design: Array) -> tuple[list[Quantiles], list[Array]]:
        weights = self._draws.weights

        def reduce(values: Array) -> tuple[Array, Array]:
            falling, tail = quasi.tails(values, weights)
            roots = np.interp(2 * special.ndtr(-SCORES), tail, falling)
            roots[0] = 0
            return roots, quasi.tail_errors(values, weights, roots)

        def at(u: float) -> tuple[Array, Array]:
            *roots, tau2 = self._simulate(design, u, coefficients=True)
            return np.array([reduce(np.abs(each)) for each in roots]), tau2.copy()

        with ThreadPoolExecutor(_kernel.threads()) as pool:
            jobs = pool.map(at, self.nodes)
            done = list(tqdm(jobs, "Calibrating", len(self.nodes), leave=False, delay=5))
        tables = np.array([table for table, _ in done]).transpose(1, 2, 0, 3)
        return [Quantiles(self.nodes, *table) for table in tables], [tau2 for _, tau2 in done]

    def _simulate(self, design: Array, u: float, *, coefficients: bool) -> Array:
        """Give a row of signed roots at the truth for each coefficient if asked, then for tau2."""
        (k, p), tau2, draws = design.shape, np.expm1(u), self._draws
        sd = np.sqrt(self._variance + tau2)
        scaled = design / np.linalg.norm(design, axis=0)
        q, r = np.linalg.qr(scaled / sd[:, None])
        # A coefficient's ratio ignores the errors of the others, so one draw serves for them all.
        shift = scaled @ np.linalg.norm(np.linalg.inv(r), axis=1)
        shared, nulls = _kernel.share(design), np.zeros((int(coefficients), p))
        roots = np.empty((nulls.size + 1, quasi.SIZE))
        for start in range(0, quasi.SIZE, _BLOCK // k):
            block = slice(start, start + _BLOCK // k)
            # By einsum, since the rounding of BLAS may depend on its threads.
            normal = draws.normal[:, block]
            effect = normal - np.einsum("kj,jn->kn", q, np.einsum("kj,kn->jn", q, normal))
            effect *= draws.length[block] / np.sqrt(np.einsum("kn,kn->n", effect, effect))
            effect *= sd[:, None]
            effect += shift[:, None] * draws.error[block]
            fits = _kernel.fit_block(
                effect.T, self._variance, shared, self._penalty, nulls=nulls, tau2=tau2
            )
            _kernel.require_all(fits)
            roots[:-1, block] = fits.roots.reshape(len(fits.tau2), -1).T
            roots[-1, block] = np.copysign(np.sqrt(fits.ratio), fits.tau2 - tau2)
        return roots


def _nodes(variance: Array, residual_df: int) -> Array:
    """Choose values of u: close near 0, even among the variances, and then ever farther apart."""
    top = np.log(variance.max())
    # By then the variances are negligible beside all but the SMALLEST share of the residuals.
    last = top + 9 - 2 * np.log(SMALLEST) / residual_df
    first_step = 0.25 / residual_df**0.25  # the boundary's reach shrinks with tau2's error
    nodes = [0.0]
    while (u := nodes[-1]) < last:
        near_zero = (np.sqrt(u) + first_step * max(1, 2 * u**0.5)) ** 2 - u
        nodes.append(u + min(near_zero, max(0.5, 0.3 * (u - top - 1))))
    return np.array(nodes)
