"""Coordinates for the variance parameters, chosen so that fixing a parameter fixes a coordinate.

The effects' covariance is Λ = BLL'B', for a fixed basis B and a lower triangular L with a block for
each set of correlated effects. As in lme4 (Bates et al. 2015, J Stat Softw 67:1), every L is valid,
and a variance of 0 or a correlation of ±1 is an ordinary point. An entry of L is unit * sinh(x), or
unit * exp(x) for a standard deviation that cannot be 0.

Effects with a parameter that is held, or that has a prior, come first in their set. Their rows of L
are *spherical*: a standard deviation, and angles whose cosines are partial correlations (Pinheiro
and Bates 1996, Stat Comput 6:289). B makes the other effects' columns orthogonal.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._search.likelihood import Multilevel
from pymc_brpl._search.objective import GaussianObjective
from pymc_brpl._studies.parameters import are_variances, correlated_sets, correlations
from pymc_brpl._studies.studies import Studies

MAX_COORDINATE = 36.0  # at a variance 1e31 times its unit, rounding leaves no correct digit
COSINE_ROUNDING = 1e-15
# Scans end at this multiple of the variance that explains all spread.
_SCAN_VARIANCE_MULTIPLE = 10.0


class Spherical(NamedTuple):
    """The spherical rows of a set, by the places of their coordinates."""

    slots: tuple[tuple[int, ...], ...]  # (k, k), symmetric
    direct: tuple[tuple[bool, ...], ...]  # the angles of whole correlations, not partial ones


class Chart(NamedTuple):
    """One choice of coordinates. A set's coordinates have the indices of its parameters."""

    to_own: Array  # B for the user's effects
    to_layout: Array  # B for the layout's
    source: np.ndarray  # the parameter whose value each coordinate fixes alone, or -1
    is_angle: Mask
    is_log: Mask
    unit: Array
    lower: Array
    upper: Array
    # (2, d): the range to scan for each row's standard deviation (see `Atlas.extent`).
    scanned: Array
    spherical: tuple[Spherical, ...]


class Atlas:
    """Makes a chart for each choice of parameters to hold.

    The units are the standard errors at `theta`. By default that is `even`, the point at which all
    variances explain equal shares of the effects' spread.
    """

    def __init__(
        self, studies: Studies, objective: GaussianObjective, theta: Array | None = None
    ) -> None:
        assert isinstance(objective.likelihood, Multilevel)
        self.objective = objective
        self.likelihood = objective.likelihood
        self.layout = self.likelihood.layout
        self.sets = correlated_sets(studies.parameters)
        pairs = correlations(studies.parameters)
        count = len(studies.parameters)
        squares = objective.squares
        self.is_variance = are_variances(studies.parameters)
        self.in_set = np.isin(np.arange(count), [a for each in self.sets for a in each.flat])
        # Each parameter's row and column in Λ, and each coordinate's in L.
        effect = np.cumsum(self.is_variance) - 1
        cells = np.reshape([sorted(pairs.get(a, (a, a))) for a in range(count)], (-1, 2))
        self.column, self.row = effect[cells.astype(int).T]
        known = studies.known_variance
        total = float(squares.unit * (squares.effect @ squares.effect))
        self._total_variance = total / max(studies.residual_df, 1) + known.max()
        self.noise = known if known.all() else self._noise(known, theta)
        self._extents: dict[bytes, tuple[float, float]] = {}
        self._charts: dict[tuple[int, ...], Chart] = {}
        self.even = np.zeros(count)
        for a in np.flatnonzero(self.is_variance):
            self.even[a] = self.extent(np.eye(count)[a])[1] / (2 * count)
        self.information = objective.likelihood.information(self.even if theta is None else theta)
        self.positive, self._is_log = self._never_zero(bool(known.all()))

    def _noise(self, known: Array, theta: Array | None) -> Array:
        """Give the rows' own variances at θ, where some have no known one; or else the total."""
        noise = known
        if theta is not None:
            own = (term for term in self.layout.terms if term.is_diagonal)
            noise = known + sum(term.own_variance(theta[term.positions]) for term in own)
        return np.where(noise > 0, noise, self._total_variance)

    def _never_zero(self, is_regular: bool) -> tuple[Mask, Mask]:
        """Mark the variances without which Σ is singular; and those that a prior keeps from 0."""
        natural = self.is_variance * self.even
        count = len(self.even)
        if self.objective.priors is not None:
            natural = self.objective.priors.typical(self.objective.parameters)
        without = np.where(np.eye(count), 0.0, natural)
        positive = np.zeros(count, dtype=bool)
        if not is_regular:
            regular = np.where(np.eye(count), 0.0, self.even)
            theta = self.layout.theta(regular) if self.layout.bases else regular
            positive = self.objective.likelihood(theta)[0] == -np.inf
        ruled_out = ~(self.objective.on_parameters(without) > -np.inf)
        ruled_out &= np.isfinite(self.objective.on_parameters(natural[None]))
        return positive & self.is_variance, (positive | ruled_out) & self.is_variance

    def extent(self, theta: Array) -> tuple[float, float]:
        """Give the multiples of θ that rival the known variances, and that explain all spread."""
        if theta.tobytes() not in self._extents:
            precision = 0.0
            added = np.zeros(len(self.noise))
            for term in self.layout.terms:
                covariance = theta[term.positions]
                if not covariance.any():
                    continue
                added = added + term.own_variance(covariance)
                weights = np.vecdot(term.values @ covariance, term.values) / self.noise
                if term.membership is not None:
                    weights = term.membership.power(2).T @ weights
                elif term.correlation is not None:
                    weights = abs(term.correlation) @ weights
                precision = max(precision, weights.max())
            explains_all = self._total_variance / added[added > 0].mean()
            self._extents[theta.tobytes()] = 1 / precision, explains_all
        return self._extents[theta.tobytes()]

    def chart(self, held: tuple[int, ...]) -> Chart:
        """Give a chart in which each held parameter is a function of its own coordinate alone."""
        held = tuple(a for a in held if any(a in each for each in self.sets))
        if held not in self._charts:
            self._charts[held] = self._make(held)
        return self._charts[held]

    def _make(self, held: tuple[int, ...]) -> Chart:
        count = len(self.even)
        to_own, to_layout = np.tile(np.eye(self.is_variance.sum()), (2, 1, 1))
        source = np.arange(count)
        in_spherical = np.zeros(count, dtype=bool)
        spherical = []
        for positions in self.sets:
            order, k, direct = self._order(positions, held)
            square = np.ix_(*[self.row[positions.diagonal()]] * 2)
            to_own[square], to_layout[square] = self._bases(positions, order, k)
            alone = np.eye(k, dtype=bool) | direct
            source[positions] = -1
            source[positions[:k, :k]] = np.where(alone, positions[np.ix_(order[:k], order[:k])], -1)
            if k > 1:
                in_spherical[positions[:k, :k]] = True
                spherical.append(Spherical(_hashable(positions[:k, :k]), _hashable(direct)))
        is_angle = in_spherical & ~self.is_variance
        is_log = (source >= 0) & self._is_log[source]
        unit, scanned = self._units(to_layout, source)
        bounds = np.where(source >= 0, self.objective.bounds[:, source], [[-1], [1]])
        box = np.sort(coordinates(bounds, unit, is_angle, is_log), axis=0)
        # A coordinate may be negative, unless that would cross a bound or flip a correlation.
        narrowed = (bounds != [[-1], [1]]).any(axis=0)
        bounded = np.where(is_angle, narrowed, in_spherical | self.objective.has_priors)
        lower, upper = np.where(bounded, box, [[-np.inf], [np.inf]])
        lower, upper = np.maximum(lower, -MAX_COORDINATE), np.minimum(upper, MAX_COORDINATE)
        return Chart(
            to_own, to_layout, source, is_angle, is_log, unit, lower, upper, scanned, (*spherical,)
        )

    def _units(self, to_layout: Array, source: np.ndarray) -> tuple[Array, Array]:
        """Give a chart's `unit` and `scanned`, which priors may make smaller."""
        # What an effect adds to θ for each unit of its variance.
        directions = (to_layout[self.row] * to_layout[self.column]).T
        scanned = np.sqrt([self.extent(each) for each in directions]).reshape(-1, 2).T[:, self.row]
        scanned[1] *= np.sqrt(_SCAN_VARIANCE_MULTIPLE)
        unit = (np.vecdot(directions @ self.information, directions) ** -0.25)[self.row]
        if self.objective.priors is not None:
            typical = np.sqrt(self.objective.priors.typical(self.objective.parameters))[source] / 3
            most = np.where(typical > 0, typical, np.inf)
            unit = np.fmin(unit, most)
            scanned[0] = np.fmin(scanned[0], most)
        return unit, scanned

    def _order(self, positions: np.ndarray, held: tuple[int, ...]) -> tuple[np.ndarray, int, Mask]:
        """Give a set's order of effects, the number of spherical rows, and their direct angles."""
        fixed = np.isin(positions, held)
        bounded = (self.objective.bounds[:, positions].transpose(1, 2, 0) != [-1, 1]).any(axis=2)
        direct = (fixed | bounded) & ~np.eye(len(positions), dtype=bool)
        order = np.argsort(-2 * direct.sum(axis=1) - fixed.diagonal(), kind="stable")
        k = len(order) if self.objective.has_priors else int(fixed.any(axis=1).sum())
        return order, k, direct[np.ix_(order[:k], order[:k])]

    def _bases(self, positions: np.ndarray, order: np.ndarray, k: int) -> tuple[Array, Array]:
        """Give B for the user's effects and for the layout's. The first k are the user's own."""
        basis = np.eye(len(order))[:, order]
        whitening = self.layout.bases.get(positions[0, 0])
        if whitening is None:
            return basis, basis
        triangle = np.linalg.qr(whitening[order].T).R.T
        triangle[k:, :k] = np.linalg.solve(triangle[:k, :k].T, triangle[k:, :k].T).T
        triangle[:k, :k] = np.eye(k)
        return basis @ triangle, np.linalg.solve(whitening, basis @ triangle)


def _hashable(matrix: np.ndarray) -> tuple[tuple[Any, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


def coordinates(natural: Array, unit: Array, is_angle: Mask, is_log: Mask) -> Array:
    """Convert variances and correlations, each by itself."""
    with np.errstate(all="ignore"):
        sd = np.sqrt(natural) / unit
        return np.where(is_angle, np.arccos(natural), np.where(is_log, np.log(sd), np.arcsinh(sd)))


def unit_rows(angles: Array, direct: Mask) -> Array:
    """Give the Cholesky factor of a correlation matrix; NaN if direct correlations allow none."""
    cosines = np.cos(angles)
    sines = np.sin(np.minimum(angles, np.pi - angles))
    factor = np.zeros_like(angles)
    left = np.ones(angles.shape[:-1])
    factor[..., 0, 0] = 1
    for j, i in itertools.combinations(range(len(direct)), 2):
        cosine = cosines[..., i, j]
        sine = sines[..., i, j]
        if j and direct[i, j]:
            with np.errstate(all="ignore"):
                rest = cosine - np.vecdot(factor[..., i, :j], factor[..., j, :j])
                cosine = np.where(
                    np.abs(rest) < COSINE_ROUNDING, 0, rest / (left[..., i] * left[..., j])
                )
                sine = np.sqrt(1 - cosine**2)
        factor[..., i, j] = cosine * left[..., i]
        factor[..., i, i] = left[..., i] = sine * left[..., i]
    return factor
