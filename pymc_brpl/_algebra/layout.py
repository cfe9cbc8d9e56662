"""The arrays that describe the covariance of given studies, in the stages of their plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from pymc_brpl._algebra.plan import Plan, Stage, plan
from pymc_brpl._checks import Array
from pymc_brpl._input import groups
from pymc_brpl._input.parameters import Parameter, to_linear
from pymc_brpl._input.studies import Studies
from pymc_brpl._input.terms import Term


class Update(NamedTuple):
    """Low-rank terms: in each group, the covariance gains U'ΛU, where Λ = Σ θ[pieces] * basis."""

    loadings: Any  # U: (q, rows)
    codes: Any  # each row's group; None for a single group
    groups: Any
    basis: Any  # (pieces, q, q)
    pieces: Any  # (pieces, parameters), of zeros and ones


class Arrays(NamedTuple):
    """What the graph takes of a layout, as arrays or as tensors."""

    known: Any  # (rows,) for a diagonal base, and otherwise (bins, n, n)
    components: Any  # the same with a leading axis of pieces; None if there are none
    pieces: Any
    updates: tuple[Update, ...]

    def map(self, function: Callable[[Any], Any]) -> Arrays:
        """Convert every array."""

        def each(arrays: Any) -> list[Any]:
            return [None if array is None else function(array) for array in arrays]

        known, components, pieces = each(self[:3])
        return Arrays(known, components, pieces, tuple(Update(*each(u)) for u in self.updates))

    def flat(self) -> list[Any]:
        """List the arrays."""
        every = [*self[:3], *(array for update in self.updates for array in update)]
        return [array for array in every if array is not None]


@dataclass(frozen=True, eq=False)
class Layout:
    """Studies' covariance, with the rows in the order that its blocks need.

    Correlated effects are held in a basis that makes their columns orthonormal, so that a slope on
    a raw year costs no accuracy. `whiten` takes θ to that basis.
    """

    arrays: Arrays
    plan: Plan
    terms: tuple[Term, ...]  # in that basis
    bases: dict[int, Array]  # by a set's first variance: effects = basis @ whitened effects
    whiten: Array
    parameters: tuple[Parameter, ...]
    order: np.ndarray | None  # the study in each row, or K for padding
    place: np.ndarray | None  # the row of each study

    @classmethod
    def of(cls, studies: Studies) -> Layout:
        """Lay out validated studies."""
        rows, count = len(studies.effect), len(studies.parameters)
        chosen = plan(studies)
        terms, bases, whiten = _whitened(studies)
        variance = studies.variance + (studies.fixed_tau2 or 0.0)
        inside = [terms[t] for t in chosen.base.terms]
        pieces = [(term, a, basis) for term in inside for a, basis in term.basis().items()]
        order = place = None
        if chosen.block == 1:
            known = variance
            components = [np.broadcast_to(t.own_variance(basis), rows) for t, _, basis in pieces]
        else:
            assert chosen.base.codes is not None
            bins = groups.pack(chosen.base.codes)
            order = bins.ravel()
            place = np.argsort(order, kind="stable")[:rows]
            known = groups.blocks(studies.known_covariance(), bins)
            diagonal = np.arange(chosen.block)
            known[:, diagonal, diagonal] = np.append(variance, 1.0)[bins]
            components = [_component(term, basis, bins, rows) for term, _, basis in pieces]
        arrays = Arrays(
            known,
            np.array(components) if pieces else None,
            np.eye(count)[[a for _, a, _ in pieces]] if pieces else None,
            tuple(_update(stage, terms, rows, count, order) for stage in chosen.updates),
        )
        return cls(arrays, chosen, terms, bases, whiten, studies.parameters, order, place)

    def theta(self, natural: Array) -> Array:
        """Give θ in the layout's basis, from variances and correlations on the last axis."""
        return to_linear(self.parameters, natural) @ self.whiten.T

    def arrange(self, values: Array) -> Array:
        """Put values, whose last axis runs over the studies, in the layout's rows."""
        return _arranged(values, self.order)

    def restore(self, values: Any) -> Any:
        """Undo `arrange`."""
        return values if self.place is None else values[..., self.place]

    @property
    def padding(self) -> int:
        """The number of rows that hold no study. Each has the variance 1 and no effect."""
        return 0 if self.order is None or self.place is None else len(self.order) - len(self.place)

    def in_units(self, unit: float) -> Arrays:
        """Give the arrays for effects that are divided by the root of `unit`."""
        known = self.arrays.known
        if self.order is None or self.place is None:
            return self.arrays._replace(known=known / unit)
        real = (self.order < len(self.place)).reshape(*known.shape[:2], 1)
        return self.arrays._replace(known=np.where(real, known / unit, known))

    def noise_shapes(self, draws: int) -> list[tuple[int, ...]]:
        """Give the shapes of the standard normal arrays from which effects are drawn."""
        shapes: list[tuple[int, ...]] = [(1, 1, draws, int(np.prod(self.arrays.known.shape[:2])))]
        for update in self.arrays.updates:
            count = 1 if update.codes is None else int(update.groups)
            shapes.append((1, 1, count, draws, len(update.loadings)))
        return shapes


def _arranged(values: Array, order: np.ndarray | None) -> Array:
    if order is None:
        return np.ascontiguousarray(values)
    return np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1).take(order, axis=-1)


def _whitened(studies: Studies) -> tuple[tuple[Term, ...], dict[int, Array], Array]:
    uses = np.concatenate([[], *(np.unique(term.positions) for term in studies.terms)])
    terms, bases, whiten = [], {}, np.eye(len(studies.parameters))
    for term in studies.terms:
        own = np.isin(uses, term.positions).sum() == len(term.basis())
        if len(term.positions) > 1 and own:
            triangle = np.linalg.qr(term.values / np.sqrt(len(term.values))).R
            bases[int(term.positions[0, 0])] = basis = np.linalg.inv(triangle)
            term = replace(term, values=term.values @ basis)
            for a, matrix in term.basis().items():
                whiten[term.positions, a] = triangle @ matrix @ triangle.T
        terms.append(term)
    return tuple(terms), bases, whiten


def _component(term: Term, basis: Array, bins: np.ndarray, rows: int) -> Array:
    """Give the blocks of the covariance's derivative in one parameter of one term."""
    shared = sparse.eye_array(rows) if term.correlation is None else term.correlation
    if term.membership is not None:
        levels = term.membership if term.correlation is None else term.membership @ shared
        dense = term.codes is None and term.membership.nnz > 0.1 * np.prod(term.membership.shape)
        shared = (
            levels.toarray() @ term.membership.toarray().T if dense else levels @ term.membership.T
        )
    values = np.broadcast_to(term.values, (rows, len(basis)))
    values = np.vstack([values, np.zeros(len(basis))])[bins]
    return groups.blocks(shared, bins) * (values @ basis @ values.mT)


def _update(
    stage: Stage, terms: tuple[Term, ...], rows: int, count: int, order: np.ndarray | None
) -> Update:
    loadings, blocks, positions = [], [], []
    for number, term in enumerate(terms[t] for t in stage.terms):
        if stage.codes is None:
            loadings.append(sparse.hstack(term.loadings(rows)).toarray().T)
            known = term.correlation
            among = np.eye(term.membership.shape[1]) if known is None else known.toarray()
        else:
            loadings.append((term.values * term.membership.sum(axis=1)[:, None]).T)
            among = np.ones((1, 1))
        for a, basis in term.basis().items():
            blocks.append((number, np.kron(basis, among)))
            positions.append(a)
    zeros = [np.zeros((len(each),) * 2) for each in loadings]
    whole = [linalg.block_diag(*zeros[:n], block, *zeros[n + 1 :]) for n, block in blocks]
    codes = None if stage.codes is None else _arranged(stage.codes.astype(np.int64), order)
    return Update(
        _arranged(np.vstack(loadings), order),
        codes,
        None if codes is None else np.array(codes.max() + 1),
        np.array(whole),
        np.eye(count)[positions],
    )
