"""The part of the penalty that depends on ψ alone: ∫ A(β̃(s), s) ds - b(β̃(ψ), ψ).

It is tabulated in u = log(1 + ψ / unit), as far as it is asked for. So is β̃, from which later
searches start. Where β̃ leaps from one maximum to another, b does so too, and the curve leaves that
step out. So the penalty is continuous.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from pymc_brpl._common.limits import MAX_COUNT_TAU2
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._counts.penalty.continuation import Continuation
from pymc_brpl._counts.penalty.firth import SHARES
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._numerics import polynomials

_DEGREE = 10
# Pieces may be wider where ψ has left the studies' variances far behind.
_EDGES = np.append(np.arange(0.0, 12, 4), np.arange(12.0, 800, 6))
_TOLERANCE = 2e-4  # a piece with a larger estimated error is halved
_MIN_PIECE_WIDTH = 0.05  # a narrower piece that does not fit is cut where b has a step
_CUT_POINTS, _CUT_ROUNDS = 9, 4  # of the search for that place
_START_TOLERANCE = 3e-3  # the relative error of a polynomial that serves for β̃
_CHUNK_SIZE = 20_000  # studies times points


class Table(NamedTuple):
    """Polynomials between edges in u, with their coefficients on the first axis."""

    edges: Array
    penalty: Array
    gamma: Array
    # Symmetric data can have equal maxima. If β̃ switches between them, its polynomial is useless.
    switches: Mask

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
        self._table = Table(np.zeros(1), *empty, np.empty(0, dtype=bool))

    def at(self, psi: Array) -> tuple[Array, Array]:
        """Give the curve's values, and β̃ as γ."""
        u = np.log1p(psi / self.unit)
        table = self.table(u.max(initial=0.0))
        piece, t = table.place(u)
        (value,) = polynomials.horner(table.penalty, piece, t)
        (gamma,) = polynomials.horner(table.gamma, piece, t[:, None])
        if (switches := table.switches[piece]).any():
            gamma[switches] = self.surface.unrestricted(psi[switches]).point
        return value, gamma

    def derivatives(self, psi: float) -> tuple[float, float, float]:
        """Give the curve and two derivatives in ψ. Past the largest tau2, it is straight in u."""
        total = psi + self.unit
        u, last = np.log1p(np.array([psi, MAX_COUNT_TAU2]) / self.unit)
        table = self.table(min(u, last))
        piece, t = table.place(min(u, last))
        half = (table.edges[piece + 1] - table.edges[piece]) / 2
        value, slope, curvature = polynomials.horner(
            table.penalty, piece, t, 2
        ) / half ** np.arange(3)
        value += slope * max(u - last, 0)
        return value, slope / total, (curvature * (u <= last) - slope) / total**2

    def end_of_piece(self, psi: float) -> float:
        """Give the ψ up to which the table reaches, once it has been asked for `psi`."""
        return float(
            self.unit * np.expm1(_EDGES[np.searchsorted(_EDGES, np.log1p(psi / self.unit))])
        )

    def table(self, most: float) -> Table:
        """Give the table, extended to u = `most` if need be."""
        table = self._table
        done, wanted = np.searchsorted(_EDGES, [table.edges[-1], max(most - 1e-9, _EDGES[1])])
        if wanted > done:
            edges = _EDGES[done : wanted + 1]
            table = self._table = self._extended(table, list(itertools.pairwise(edges)))
        return table

    def _extended(self, table: Table, todo: list[tuple[float, float]]) -> Table:
        last = todo[-1][1]
        pieces = []
        rough = []
        path = Continuation(self.surface, self.unit)
        while todo:
            low, high = np.transpose(todo)
            values, is_good = self._at_nodes(path, low, high)
            pieces += [(low[i], values[:, i]) for i in np.flatnonzero(is_good)]
            is_narrow = high - low <= _MIN_PIECE_WIDTH
            rough += [todo[i] for i in np.flatnonzero(~is_good & is_narrow)]
            middle = (low + high) / 2
            halved = np.flatnonzero(~is_good & ~is_narrow)
            todo = [(low[i], middle[i]) for i in halved] + [(middle[i], high[i]) for i in halved]
        if rough:
            pieces += self._cut(path, *np.transpose(rough))
        starts, found = zip(*sorted(pieces, key=lambda piece: piece[0]), strict=True)
        coefficients = np.stack([polynomials.through(values) for values in found], axis=1)
        penalty = np.polynomial.polynomial.polyint(coefficients[..., 0], lbnd=-1)
        penalty[:-1] -= coefficients[..., 1]
        # Each piece begins at the height at which the one before it ends.
        begins, ends = np.polynomial.polynomial.polyval([-1, 1], penalty).T
        previous = table.penalty[:, -1].sum() if table.penalty.size else begins[0]
        penalty[0] += np.cumsum(np.append(previous, ends[:-1]) - begins)
        gamma = np.stack(found, axis=1)[..., 2:]
        errors = polynomials.error(gamma.reshape(len(gamma), -1)).reshape(gamma.shape[1:])
        switches = errors.max(axis=1) > _START_TOLERANCE * (1 + np.abs(gamma).max(axis=(0, 2)))
        return Table(
            np.concatenate([table.edges, starts[1:], [last]]),
            np.hstack([table.penalty, penalty]),
            np.hstack([table.gamma, coefficients[..., 2:]]),
            np.append(table.switches, switches),
        )

    def _at_nodes(
        self, path: Continuation, low: Array, high: Array, keeps_all: bool = False
    ) -> tuple[Array, Mask]:
        """Give A dψ/dt, b and γ at each piece's nodes, and mark where a polynomial fits.

        A is expensive. Unless the caller keeps all pieces, it is left out where b does not fit.
        """
        surface = self.surface
        u = (high + low) / 2 + np.outer(polynomials.nodes(_DEGREE), (high - low) / 2)
        distinct, where = np.unique(u, return_inverse=True)  # neighbours share their ends
        where = where.reshape(u.shape)
        psi = self.unit * np.expm1(distinct)
        gamma = path.gamma(distinct)
        slope, b = np.zeros((2, len(psi)))
        if surface.penalty != "none":
            b = SHARES[surface.penalty] * surface.log_determinant(gamma, psi).value
            needed = np.unique(where[:, keeps_all | (polynomials.error(b[where]) < _TOLERANCE)])
            step = max(1, _CHUNK_SIZE // len(surface.design))
            for part in (needed[i : i + step] for i in range(0, len(needed), step)):
                information = surface.information(gamma[part], psi[part])
                slope[part] = information.adjustment(surface.penalty) * (psi[part] + self.unit)
        values = np.column_stack([slope, b, gamma])[where]
        values[..., 0] *= (high - low) / 2  # so that it is the integral's slope in t
        errors = polynomials.error(values[..., 0]) / _DEGREE + polynomials.error(values[..., 1])
        return values, errors < _TOLERANCE

    def _cut(self, path: Continuation, low: Array, high: Array) -> list[tuple[float, Array]]:
        """Replace each piece by two, which end on either side of the leap of β̃."""
        each = np.arange(len(low))
        left, right = low, high
        for _ in range(_CUT_ROUNDS):
            u = np.linspace(left, right, _CUT_POINTS)
            psi = self.unit * np.expm1(u.ravel())
            b = self.surface.log_determinant(path.gamma(u.ravel()), psi).value
            # β̃ itself would mislead, since it also leaps between equal maxima with the same b.
            steps = np.diff(b.reshape(u.shape), axis=0)
            changes = np.abs(steps - np.median(steps, axis=0))
            left, right = u[changes.argmax(axis=0) + np.array([[0], [1]]), each]
        low, high = np.append(low, right), np.append(left, high)
        values, is_good = self._at_nodes(path, low, high, keeps_all=True)
        # A polynomial that does not fit would overshoot, so a straight line takes its place. Such a
        # piece may hold further steps of b, which the median of its slopes leaves out.
        shares = (1 + polynomials.nodes(_DEGREE)[:, None, None]) / 2
        rough = values[:, ~is_good]
        rises = rough[-1] - rough[0]
        rises[:, 1] = np.median(
            np.diff(rough[..., 1], axis=0) / np.diff(shares[..., 0], axis=0), axis=0
        )
        values[:, ~is_good] = rough[0] + shares * rises
        return [(low[i], values[:, i]) for i in np.flatnonzero(low < high)]
