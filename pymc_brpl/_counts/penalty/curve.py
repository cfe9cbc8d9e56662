"""The part of the penalty that depends on ψ alone: ∫ A(β̃(s), s) ds - b(β̃(ψ), ψ).

It is tabulated in u = log(1 + ψ / unit), as far as it is asked for. So is β̃, from which later
searches start.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from pymc_brpl import _checks
from pymc_brpl._checks import Array
from pymc_brpl._counts.likelihood import polynomials
from pymc_brpl._counts.penalty.firth import SHARES
from pymc_brpl._counts.penalty.surface import Surface

_DEGREE = 10
# Pieces may be wider where ψ has left the studies' variances far behind.
_EDGES = np.append(np.arange(0.0, 12, 3), np.arange(12.0, 800, 6))
_TOLERANCE = 2e-4  # a piece with a larger estimated error is halved
_MIN_PIECE_WIDTH = 0.05  # halving must end where β̃ jumps from one local maximum to another
_CHUNK_SIZE = 20_000  # studies times points


class Table(NamedTuple):
    """Polynomials between edges in u, with their coefficients on the first axis."""

    edges: Array
    penalty: Array
    gamma: Array
    integral: float  # of A, up to the last edge

    def place(self, u: Array) -> tuple[np.ndarray, Array]:
        """Give the piece in which u lies, and the place in that piece from -1 to 1."""
        piece = np.searchsorted(self.edges[1:-1], u)
        low, high = self.edges[piece], self.edges[piece + 1]
        return piece, (2 * u - low - high) / (high - low)


class Curve:
    """The tabulated curve for one `Surface`."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        family, _, offset = surface.observations
        # No function of ψ varies on a scale below the smallest variance of a study, whether that is
        # taken at the study's own estimate or at the common estimate.
        common = surface.design @ surface.unrestricted(np.zeros(1)).point[0] + offset
        least = surface.observations.rough_effects()[1].min()
        self.unit = float(min(least, 1 / family.information(common).max(initial=1.0)))
        empty = np.empty((_DEGREE + 2, 0)), np.empty((_DEGREE + 1, 0, surface.design.shape[1]))
        self._table = Table(np.zeros(1), *empty, 0.0)

    def at(self, psi: Array) -> tuple[Array, Array]:
        """Give the curve's values, and β̃ as γ."""
        u = np.log1p(psi / self.unit)
        table = self.table(u.max(initial=0.0))
        piece, t = table.place(u)
        (value,) = polynomials.horner(table.penalty, piece, t)
        return value, polynomials.horner(table.gamma, piece, t[:, None])[0]

    def derivatives(self, psi: float) -> tuple[float, float, float]:
        """Give the curve and two derivatives in ψ. Past the largest tau2, it is straight in u."""
        total = psi + self.unit
        u, last = np.log1p(np.array([psi, _checks.MAX_COUNT_TAU2]) / self.unit)
        table = self.table(min(u, last))
        piece, t = table.place(min(u, last))
        half = (table.edges[piece + 1] - table.edges[piece]) / 2
        value, slope, curvature = polynomials.horner(
            table.penalty, piece, t, 2
        ) / half ** np.arange(3)
        value += slope * max(u - last, 0)
        return value, slope / total, (curvature * (u <= last) - slope) / total**2

    def table(self, most: float) -> Table:
        """Give the table, extended to u = `most` if need be."""
        table = self._table
        done, wanted = np.searchsorted(_EDGES, [table.edges[-1], max(most - 1e-9, _EDGES[1])])
        if wanted > done:
            edges = _EDGES[done : wanted + 1]
            table = self._table = self._extended(table, list(itertools.pairwise(edges)))
        return table

    def _extended(self, table: Table, todo: list[tuple[float, float]]) -> Table:
        pieces = []
        while todo:
            low, high = np.transpose(todo)
            u = (high + low) / 2 + np.outer(polynomials.nodes(_DEGREE), (high - low) / 2)
            values = self._values(u.ravel()).reshape(*u.shape, -1)
            values[..., 0] *= (high - low) / 2  # so that it is the integral's slope in t
            errors = polynomials.error(values[..., 0]) / _DEGREE + polynomials.error(values[..., 1])
            jumps = (errors >= _TOLERANCE) & (high - low <= _MIN_PIECE_WIDTH)
            # A polynomial would overshoot near a jump, so a straight line bridges it.
            shares = (1 + polynomials.nodes(_DEGREE)[:, None, None]) / 2
            values[:, jumps] = (1 - shares) * values[0, jumps] + shares * values[-1, jumps]
            is_good = (errors < _TOLERANCE) | jumps
            pieces += [
                (high[i], polynomials.through(values[:, i])) for i in np.flatnonzero(is_good)
            ]
            middle = (low + high) / 2
            todo = [(low[i], middle[i]) for i in np.flatnonzero(~is_good)]
            todo += [(middle[i], high[i]) for i in np.flatnonzero(~is_good)]
        ends, found = zip(*sorted(pieces, key=lambda piece: piece[0]), strict=True)
        coefficients = np.stack(found, axis=1)
        penalty = np.polynomial.polynomial.polyint(coefficients[..., 0], lbnd=-1)
        integrals = table.integral + np.append(0, np.cumsum(penalty.sum(axis=0)))
        penalty[0] += integrals[:-1]
        penalty[:-1] -= coefficients[..., 1]
        return Table(
            np.append(table.edges, ends),
            np.hstack([table.penalty, penalty]),
            np.hstack([table.gamma, coefficients[..., 2:]]),
            float(integrals[-1]),
        )

    def _values(self, u: Array) -> Array:
        """Give A dψ/du, b and γ as columns."""
        surface = self.surface
        psi = self.unit * np.expm1(u)
        gamma = surface.unrestricted(psi).point
        slope, b = np.zeros((2, len(u)))
        if surface.penalty != "none":
            step = max(1, _CHUNK_SIZE // len(surface.design))
            for part in (slice(i, i + step) for i in range(0, len(u), step)):
                information = surface.information(gamma[part], psi[part])
                slope[part] = information.adjustment(surface.penalty) * (psi[part] + self.unit)
            b = SHARES[surface.penalty] * surface.log_determinant(gamma, psi).value
        return np.column_stack([slope, b, gamma])
