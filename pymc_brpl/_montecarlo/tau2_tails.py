"""Tail probabilities of the signed root of tau2's likelihood-ratio statistic, under one tau2.

The root never falls as the residuals are stretched. So along each direction of the residuals, the
kernel finds the length at which the root reaches a value, and the rest is a χ² probability. Only
the directions are drawn.

Nothing is interpolated along tau2. With few studies the roots pile up against a bound that moves
with it, so that a small error in a quantile would be a large one in its probability.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import special

from pymc_brpl import _kernel, _progress
from pymc_brpl._common.types import Array
from pymc_brpl._montecarlo import quasi
from pymc_brpl._montecarlo.reference import SMALLEST, Reference

_ROUGH_DIRECTIONS = 64  # enough to tell roughly where a limit lies
_MIN_SEARCHES_PER_THREAD = 2_000
_MAX_BISECTIONS = 40
_LINEARITY_TOLERANCE = 0.002  # bisection ends where the function is this near a straight line
_TAIL_ACCURACY = 1e-4  # the relative error that this leaves in a tail probability


class Tau2Tails:
    """The null distributions of tau2's root, for one set of studies."""

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self._design = _kernel.share(reference.design)

    @functools.cached_property
    def _directions(self) -> Array:
        df = self._reference.df
        if df == 1:
            return np.ones((quasi.BATCHES, 1))
        # More dimensions are filled less evenly, and unequal variances make direction matter.
        size = 2 ** min(df + 2 + 2 * self._reference.orders, 13)
        return quasi.sphere(quasi.uniform(df, size, self._reference.stream)).T

    def beyond(self, u: float, root: float, side: int, rough: bool = False) -> tuple[float, float]:
        """Give the probability under u of a root as extreme, and its standard error.

        `side` is 1 for roots as high, -1 for roots as low, and 0 for roots as far from 0.
        """
        reference = self._reference
        u = min(u, reference.nodes[-1])
        df = reference.df
        tau2 = np.expm1(u)
        effects = self._directions[: _ROUGH_DIRECTIONS if rough else None] @ reference.residuals(u)

        def roots(rows: np.ndarray, length: Array) -> Array:
            effect = effects[rows % len(effects)] * length[:, None]
            fits = reference.fit(effect, self._design, tau2=tau2)
            return np.copysign(np.sqrt(fits.ratio), fits.tau2 - tau2)

        _progress.tick()
        longest = np.sqrt(special.chdtri(df, SMALLEST * _TAIL_ACCURACY))
        targets = np.repeat([root] if side else [-abs(root), abs(root)], len(effects))
        threads = min(_kernel.threads(), max(len(targets) // _MIN_SEARCHES_PER_THREAD, 1))
        with ThreadPoolExecutor(threads) as pool:
            search = functools.partial(_crossings, roots, targets, longest)
            lengths = list(pool.map(search, np.array_split(np.arange(len(targets)), threads)))
        squares = np.concatenate(lengths).reshape(-1, len(effects)) ** 2
        tails = np.zeros(len(effects))
        if side <= 0:
            tails += special.chdtr(df, squares[0])
        if side >= 0:
            tails += special.chdtrc(df, squares[-1])
        pvalue = min(float(tails.mean()), 1.0)
        error = quasi.standard_error(tails.reshape(quasi.BATCHES, -1).mean(axis=1))
        return pvalue, float(np.hypot(error, _TAIL_ACCURACY * min(pvalue, 1 - pvalue)))


def _crossings(
    f: Callable[[np.ndarray, Array], Array], targets: Array, end: float, which: np.ndarray
) -> Array:
    """Find where each chosen rising function, which may jump, reaches its target in [0, end]."""
    rows = np.arange(len(which))
    targets = targets[which]
    below, above = (f(which, np.full(len(rows), x)) - targets for x in (0.0, end))
    places = np.where(above < 0, end, 0.0)
    width = end
    todo = (below < 0) & (above >= 0)
    nonlinearities = np.ones(len(rows))
    for halving in range(_MAX_BISECTIONS):
        rows = rows[todo]
        below = below[todo]
        above = above[todo]
        width = width / 2
        if not len(rows):
            break
        middle = f(which[rows], places[rows] + width) - targets[rows]
        # An S-shaped function may look straight by chance, but hardly twice in a row.
        nonlinearity = np.abs(middle - (below + above) / 2) / (above - below)
        todo = (np.maximum(nonlinearity, nonlinearities[rows] / 3) > _LINEARITY_TOLERANCE) | (
            halving < 4
        )
        nonlinearities[rows] = nonlinearity
        # Where it is nearly linear, inverse quadratic interpolation finishes the search.
        a = below[~todo]
        b = middle[~todo]
        c = above[~todo]
        places[rows[~todo]] += width * a * (c / (b - c) / (b - a) + 2 * b / (c - a) / (c - b))
        places[rows[todo & (middle < 0)]] += width
        below, above = np.where(middle < 0, middle, below), np.where(middle < 0, above, middle)
    return places
