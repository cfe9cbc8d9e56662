"""Coordinates in which the variance parameters fill a box, and the objective is smooth.

A variance has the coordinate asinh(sd / its smallest resolvable sd), or the logarithm where it
cannot be 0. A correlation has the angle whose cosine is its partial correlation. So variances of 0
and correlations of ±1 are faces of the box, and every point in it is a valid covariance.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from pymc_brpl._algebra.stacks import semidefinite_factor
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._checks import Array, Mask
from pymc_brpl._input.parameters import correlated_sets, correlations
from pymc_brpl._input.studies import Studies
from pymc_brpl._search.objective import Objective

_FARTHEST = 16.0  # a variance over 1e13 times its unit leaves the sampling errors three digits
_SMALLEST = -25.0
_MARGIN = 0.01


class _Set(NamedTuple):
    """Correlated effects, which are `basis` times those that the coordinates describe."""

    positions: np.ndarray  # in the order of the effects
    slots: np.ndarray  # in the order of the coordinates
    basis: Array
    to_layout: Array
    direct: Mask  # the correlations whose coordinate is their own angle, not a partial one


class Atlas:
    """Makes a chart for each choice of parameters to hold."""

    def __init__(
        self, studies: Studies, layout: Layout, objective: Objective, fitted: Array | None = None
    ) -> None:
        self.layout, self.objective, self.parameters = layout, objective, studies.parameters
        self.rows, squares = len(studies.effect), objective.squares
        total = float(squares.unit * (squares.effect @ squares.effect))
        self.spread = total / max(studies.residual_df, 1)
        known = studies.variance + (studies.fixed_tau2 or 0.0)
        self.spread += known.max()
        # What each parameter adds to the rows' own variances, without which Σ may be singular.
        own = np.zeros((len(self.parameters), self.rows))
        for term in layout.terms:
            for a, basis in term.basis().items() if term.membership is None else ():
                own[a] += term.own_variance(basis) if term.is_diagonal else 0.0
        self.positive = ((own > 0) & (known == 0) & ((own > 0).sum(axis=0) == 1)).any(axis=1)
        self.noise = (
            known if known.all() else known + (self.spread if fitted is None else fitted @ own)
        )
        self.noise = np.where(self.noise > 0, self.noise, self.spread)
        self._charts: dict[tuple[int, ...], Chart] = {}
        self._extents: dict[bytes, tuple[float, float]] = {}

    def chart(self, held: tuple[int, ...] = ()) -> Chart:
        """Give a chart in which each held parameter is a function of its own coordinate alone."""
        held = tuple(a for a in held if any(a in each for each in correlated_sets(self.parameters)))
        if held not in self._charts:
            self._charts[held] = Chart(self, held)
        return self._charts[held]

    def extent(self, theta: Array) -> tuple[float, float]:
        """Give the multiples of θ at which it begins to matter, and at which it explains all."""
        if theta.tobytes() not in self._extents:
            precision, added = 0.0, np.zeros(self.rows)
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
            self._extents[theta.tobytes()] = 1 / precision, self.spread / added[added > 0].mean()
        return self._extents[theta.tobytes()]


class Chart:
    """Coordinates, with their box, the part of it that is scanned, and its open sides."""

    def __init__(self, atlas: Atlas, held: tuple[int, ...]) -> None:
        count, objective = len(atlas.parameters), atlas.objective
        self.is_angle = np.isin(np.arange(count), list(correlations(atlas.parameters)))
        self._logarithm = atlas.positive
        self._sets = [_chart_set(atlas, each, held) for each in correlated_sets(atlas.parameters)]
        directions, self.margin = np.eye(count), np.zeros(count)
        for each in self._sets:
            self.margin[each.positions] = _MARGIN
            for slot, column in zip(each.slots.diagonal(), each.to_layout.T, strict=True):
                directions[slot, each.positions] = np.outer(column, column)
        extents = [
            (1.0, 1.0) if self.is_angle[a] else atlas.extent(directions[a]) for a in range(count)
        ]
        unit, ceiling = np.reshape(extents, (-1, 2)).T
        if objective.priors is not None:
            typical = objective.priors.typical(atlas.parameters)
            unit = np.where(typical > 0, np.fmin(unit, typical / 10), unit)
        self._root = np.sqrt(np.where(self._logarithm, ceiling, unit))

        low, high = np.sort(self.coordinates(objective.bounds), axis=0)
        top = self.coordinates(np.where(self.is_angle, -1, 10 * ceiling))
        self.even = self.coordinates(np.where(self.is_angle, 0, ceiling / (2 * count or 1)))
        far = np.maximum(top + 3, _FARTHEST)
        self.open = np.array([low < _SMALLEST, high > far])
        self.lower = np.maximum(low, _SMALLEST)
        self.upper = np.where(self.open[1], np.maximum(far, self.lower + 3), high)
        bottom = np.where(self._logarithm, -4.0, 0.0)
        self.scanned = np.clip([bottom, top], self.lower, self.upper)
        self.scanned[1] = np.maximum(self.scanned[1], np.minimum(self.lower + 1, self.upper))

    def coordinates(self, natural: Array) -> Array:
        """Convert each parameter by itself, which is right for those that are held."""
        with np.errstate(all="ignore"):
            sd = np.sqrt(natural) / self._root
            variances = np.where(self._logarithm, np.log(sd), np.arcsinh(sd))
            return np.where(self.is_angle, np.arccos(natural), variances)

    def point(self, x: Array) -> tuple[Array, Array]:
        """Give the natural values at each row of coordinates, and θ in the layout's basis."""
        sd = np.where(self._logarithm, np.exp(x), np.sinh(x)) * self._root
        natural = sd**2
        theta = natural.copy()
        for each in self._sets:
            triangle = _triangle(x, each)
            factor = sd[:, each.slots.diagonal(), None] * triangle
            own, inner = each.basis @ factor, each.to_layout @ factor
            lengths = np.linalg.norm(own, axis=2, keepdims=True)
            # An effect with no variance keeps the direction that its angles give it.
            unit = np.where(lengths > 0, own, each.basis @ triangle)
            unit /= np.linalg.norm(unit, axis=2, keepdims=True)
            matrix = unit @ unit.mT
            matrix = np.where(np.abs(matrix) > 1 - 1e-15, np.sign(matrix), matrix)
            matrix[:, np.eye(len(each.basis), dtype=bool)] = lengths[..., 0] ** 2
            natural[:, each.positions], theta[:, each.positions] = matrix, inner @ inner.mT
        return natural, theta

    def locate(self, theta: Array) -> Array:
        """Give the coordinates of each row of θ."""
        natural = theta.copy()
        for each in self._sets:
            back = np.linalg.inv(each.to_layout)
            covariance = back @ theta[:, each.positions] @ back.T
            variances = np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0)
            with np.errstate(all="ignore"):
                matrix = covariance / np.sqrt(variances[:, None] * variances[..., None])
                matrix = np.clip(np.nan_to_num(matrix, posinf=0, neginf=0), -1, 1)
                matrix[:, np.eye(len(back), dtype=bool)] = 1
                triangle = np.nan_to_num(semidefinite_factor(matrix))
                left = np.sqrt(np.cumsum(triangle[..., ::-1] ** 2, axis=2)[..., ::-1])
                cosines = np.where(each.direct, matrix, np.nan_to_num(triangle / left))
            below = np.tri(len(back), k=-1, dtype=bool)
            natural[:, each.slots[below]] = np.clip(cosines[:, below], -1, 1)
            natural[:, each.slots.diagonal()] = variances
        return np.clip(self.coordinates(natural), self.lower, self.upper)


def _chart_set(atlas: Atlas, positions: np.ndarray, held: tuple[int, ...]) -> _Set:
    """Put the held effects first; and make the others orthogonal to them, if nothing forbids it."""
    q = len(positions)
    fixed = np.isin(positions, held)
    bounded = (atlas.objective.bounds[:, positions].transpose(1, 2, 0) != [-1, 1]).any(axis=2)
    direct = (fixed | bounded) & ~np.eye(q, dtype=bool)
    order = np.argsort(-2 * direct.sum(axis=1) - fixed.diagonal(), kind="stable")
    basis = np.eye(q)[:, order]
    whitening = atlas.layout.bases.get(int(positions[0, 0]))
    if (
        whitening is not None
        and not atlas.objective.has_priors
        and not direct.any()
        and fixed.sum() < 2
    ):
        triangle = np.linalg.qr(whitening[order].T).R.T
        basis = basis @ (triangle / triangle.diagonal())
    to_layout: Any = basis if whitening is None else np.linalg.solve(whitening, basis)
    square = np.ix_(order, order)
    return _Set(positions, positions[square], basis, to_layout, direct[square])


def _triangle(angles: Array, each: _Set) -> Array:
    """Give the Cholesky factor of a correlation matrix; NaN if direct correlations allow none."""
    q = len(each.slots)
    triangle, left = np.zeros((len(angles), q, q)), np.ones((len(angles), q))
    triangle[:, 0, 0] = 1
    for j, i in itertools.combinations(range(q), 2):
        angle = angles[:, each.slots[i, j]]
        cosine, sine = np.cos(angle), np.sin(np.minimum(angle, np.pi - angle))
        if j and each.direct[i, j]:
            with np.errstate(all="ignore"):
                rest = cosine - np.vecdot(triangle[:, i, :j], triangle[:, j, :j])
                cosine = np.where(np.abs(rest) < 1e-15, 0, rest / (left[:, i] * left[:, j]))
                sine = np.sqrt(1 - cosine**2)
        triangle[:, i, j] = cosine * left[:, i]
        triangle[:, i, i] = left[:, i] = sine * left[:, i]
    return triangle
