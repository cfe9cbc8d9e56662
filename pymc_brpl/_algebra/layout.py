"""The arrays that describe the covariance of given studies, in the stages of their plan."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from pymc_brpl._algebra import stacks
from pymc_brpl._algebra.concurrency import cached_property
from pymc_brpl._algebra.plan import Plan, Stage, plan
from pymc_brpl._algebra.updates import Update
from pymc_brpl._common.types import Array
from pymc_brpl._studies import groups
from pymc_brpl._studies.parameters import Parameter, to_linear
from pymc_brpl._studies.studies import Studies
from pymc_brpl._studies.terms import Term

_MIN_SPARSE_BLOCK = 100  # from this size of block, sparse products are worth trying


@dataclass(frozen=True, eq=False)
class Arrays:
    """Σ as a base, known + Σ θ[base_pieces] * components, and low-rank updates."""

    known: Array  # (rows,) for a diagonal base, and otherwise (blocks, n, n)
    components: Array  # shaped like `known`, with a leading axis of pieces
    base_pieces: Array  # (pieces, parameters), of zeros and ones
    updates: tuple[Update, ...]

    def base(self, theta: Array) -> Array:
        """Give the base's covariance at each row of θ."""
        weights = theta @ self.base_pieces.T
        return self.known + stacks.combine(weights[None], self.components[None])[0]

    @cached_property
    def pieces(self) -> Array:
        """Which parameter each piece of each stage belongs to."""
        return np.vstack([self.base_pieces, *(update.pieces for update in self.updates)])

    @cached_property
    def ends(self) -> list[int]:
        """The number of pieces up to the base, and up to each stage."""
        return np.cumsum([len(self.components), *(len(u.basis) for u in self.updates)]).tolist()

    @cached_property
    def can_mix_pieces(self) -> bool:
        """Whether some groups have several effects, and no parameter has more than one piece."""
        several = any(each.codes is not None and len(each.loadings) > 1 for each in self.updates)
        return several and len(self.pieces) == self.pieces.shape[1]

    @cached_property
    def _is_in_order(self) -> bool:
        return np.array_equal(self.pieces, np.eye(len(self.pieces)))

    def by_parameter(self, values: Array) -> Array:
        """Sum axis 1, which runs over the pieces, within each parameter."""
        return values if self._is_in_order else stacks.combine(self.pieces.T[None], values)

    @cached_property
    def stacked_components(self) -> Array:
        """In each block, the Zₐ one above another."""
        count, size, _ = self.known.shape
        return self.components.swapaxes(0, 1).reshape(count, len(self.components) * size, size)

    @cached_property
    def sparse_components(self) -> list[list[Any]] | None:
        """In each large block, the Zₐ: sparse where mostly 0, as a grouping's are."""
        if self.known.shape[-1] < _MIN_SPARSE_BLOCK:
            return None
        return [
            [z if np.count_nonzero(z) > z.size / 16 else sparse.csr_array(z) for z in block]
            for block in self.components.swapaxes(0, 1)
        ]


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
    def of(cls, studies: Studies, for_sampling: bool = False) -> Layout:
        """Lay out validated studies."""
        rows = len(studies.effect)
        count = len(studies.parameters)
        chosen = plan(studies, for_sampling)
        terms, bases, whiten = _whitened(studies)
        variance = studies.known_variance + chosen.lift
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
            diagonal = np.arange(bins.shape[1])
            known[:, diagonal, diagonal] = np.append(variance, 1.0)[bins]
            components = [_component(term, basis, bins, rows) for term, _, basis in pieces]
        updates = [_update(stage, terms, rows, count, order) for stage in chosen.updates]
        if chosen.lift.any():
            updates.append(_lowering(chosen.lift, count, order))
        arrays = Arrays(
            known,
            np.reshape(components, (len(pieces), *known.shape)),
            np.eye(count)[[a for _, a, _ in pieces]],
            tuple(updates),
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

    def in_units(self, unit: float) -> Arrays:
        """Give the arrays for effects that are divided by the root of `unit`."""
        known = self.arrays.known / unit
        if self.order is not None and self.place is not None:  # padding keeps its variance of 1
            real = (self.order < len(self.place)).reshape(*known.shape[:2], 1)
            known = np.where(real, known, self.arrays.known)
        updates = tuple(replace(each, known=each.known / unit) for each in self.arrays.updates)
        return replace(self.arrays, known=known, updates=updates)

    def arithmetic(self) -> AbstractContextManager[None]:
        """Give the settings under which to compute with these arrays."""
        return stacks.arithmetic(max(self.plan.block, self.plan.crossed))

    def draw(self, theta: Array, random: np.random.Generator, size: int) -> Array:
        """Draw effects with mean 0, one set in each row."""
        (base,) = self.arrays.base(theta[None])
        lift = self.arrange(self.plan.lift)
        noise = random.standard_normal((size, len(lift)))
        if base.ndim == 1:
            effects = noise * np.sqrt(base - lift)
        else:
            base = base - lift.reshape(len(base), -1, 1) * np.eye(base.shape[1])
            blocks = noise.reshape(size, *base.shape[:2]).swapaxes(0, 1)
            blocks = blocks @ stacks.semidefinite_factor(base).mT
            effects = blocks.swapaxes(0, 1).reshape(size, -1)
        for update in self.arrays.updates[: len(self.plan.updates)]:
            values, vectors = np.linalg.eigh(update.covariance(theta[None])[0])
            noise = random.standard_normal((1, 1, update.groups, size, len(values)))
            effects += update.scatter(noise @ (vectors * np.sqrt(values.clip(0))).T)[0, 0]
        return self.restore(effects)


def _arranged(values: Array, order: np.ndarray | None) -> Array:
    if order is None:
        return np.ascontiguousarray(values)
    return np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1).take(order, axis=-1)


def _whitened(studies: Studies) -> tuple[tuple[Term, ...], dict[int, Array], Array]:
    uses = np.concatenate([[], *(np.unique(term.positions) for term in studies.terms)])
    terms = []
    bases = {}
    whiten = np.eye(len(studies.parameters))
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
        if dense:
            shared = levels.toarray() @ term.membership.toarray().T
        else:
            shared = levels @ term.membership.T
    values = np.broadcast_to(term.values, (rows, len(basis)))
    values = np.vstack([values, np.zeros(len(basis))])[bins]
    return groups.blocks(shared, bins) * (values @ basis @ values.mT)


def _update(
    stage: Stage, terms: tuple[Term, ...], rows: int, count: int, order: np.ndarray | None
) -> Update:
    loadings: list[Array] = []
    blocks = []
    positions = []
    for term in (terms[t] for t in stage.terms):
        if stage.codes is None:
            columns = sparse.hstack(term.loadings(rows)).toarray().T
            known = term.correlation
            among = np.eye(term.membership.shape[1]) if known is None else known.toarray()
        else:
            columns = (term.values * term.membership.sum(axis=1)[:, None]).T
            among = np.ones((1, 1))
        # Terms with the same columns, as species and their phylogeny have, share them.
        sorting = np.argsort((columns != 0).argmax(axis=1), kind="stable")
        columns = columns[sorting]
        number = next((i for i, u in enumerate(loadings) if np.array_equal(u, columns)), None)
        if number is None:
            number = len(loadings)
            loadings.append(columns)
        for a, basis in term.basis().items():
            blocks.append((number, np.kron(basis, among)[np.ix_(sorting, sorting)]))
            positions.append(a)
    zeros = [np.zeros((len(each),) * 2) for each in loadings]
    whole = [linalg.block_diag(*zeros[:n], block, *zeros[n + 1 :]) for n, block in blocks]
    codes = None if stage.codes is None else _arranged(stage.codes.astype(np.intp), order)
    arranged = _arranged(np.vstack(loadings), order)
    return Update(arranged, codes, np.array(whole), np.eye(count)[positions])


def _lowering(lift: Array, count: int, order: np.ndarray | None) -> Update:
    """Give the last stage, which subtracts `Plan.lift` from the variances that it raised."""
    (lifted,) = np.nonzero(lift)
    columns = (lifted[:, None] == np.arange(len(lift))).astype(float)
    basis = np.empty((0, len(lifted), len(lifted)))
    pieces = np.empty((0, count))
    return Update(_arranged(columns, order), None, basis, pieces, -np.diag(lift[lifted]))
