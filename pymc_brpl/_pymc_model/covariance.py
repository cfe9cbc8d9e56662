"""Write a model's covariance as a known matrix and random terms, by probing each variance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_brpl._common.types import Array
from pymc_brpl._pymc_model.form import Coordinates, Form
from pymc_brpl._pymc_model.graph import element_names
from pymc_brpl._pymc_model.scales import HUGE, TINY
from pymc_brpl._studies.parameters import (
    Parameter,
    Scale,
    are_variances,
    correlated_sets,
    correlations,
    own_at,
    to_linear,
    to_own,
)
from pymc_brpl._studies.terms import Term, rows_own

_VANISHED = 2.0**-400  # what is left of a TINY variance
_CONSTANT = 1e-12  # the relative range of a loading that is the same in every row
_AGREEMENT = 1e-9  # the relative error of Σw
_ORDINARY = 1e-3, 0.7, 30.0  # variances near which a softplus or an added constant shows


class Structure(NamedTuple):
    """Σ = known + the terms' covariance."""

    known: Any
    terms: tuple[Term, ...]
    parameters: tuple[Parameter, ...]
    grouping: set[Any]  # the random effects that rows share

    def times(self, theta: Array, w: Array) -> Array:
        """Give Σw."""
        return self.known @ w + sum(term.times(theta[term.positions], w) for term in self.terms)

    def typical(self) -> Array:
        """Give, for each variance, a value at which it is of the size of the known ones."""
        count = len(self.parameters)
        added = sum((term.variance_weights(count) for term in self.terms), np.zeros((1, count)))
        largest = np.abs(added).max(axis=0)
        return (self.known.diagonal().max() or 1.0) / np.where(largest > 0, largest, 1)


def read_structure(
    coordinates: Coordinates, form: Form, parameters: list[Parameter]
) -> Structure | None:
    """Give the structure that these parameters would have; None if they plainly have none."""
    known = form.noise(_only(parameters, [], 1.0))
    own, terms = _in_noise(form, parameters, known)
    effects = _in_effects(coordinates, form, parameters, own.shape)
    if effects is None:
        return None
    own = own + effects.own
    terms = sorted(terms + effects.terms, key=lambda t: t.positions[0, 0])
    if not (np.isfinite(own).all() and own.min() >= 0):
        return None
    parameters = list(parameters)
    elsewhere = [*correlated_sets(parameters), *(term.positions for term in terms)]
    for a in np.flatnonzero(own.any(axis=1)).tolist():
        parameter = parameters[a]
        loading = own[a]
        is_constant = np.ptp(loading) <= _CONSTANT * loading.max()
        if is_constant and isinstance(parameter, Scale) and not any(a in e for e in elsewhere):
            # A constant belongs to the scale, so that the natural value is the rows' variance.
            parameters[a] = replace(parameter, factor=float(f"{loading[0]:.13g}"))
            loading = 1.0
        terms.append(rows_own(a, loading))
    return Structure(_clean(known), tuple(terms), tuple(parameters), effects.grouping)


def _only(parameters: list[Parameter], chosen: Any, size: float, correlation: float = 0.0) -> Array:
    """Give own values at which the chosen variances have a size, and the others vanish."""
    variances = np.where(np.isin(np.arange(len(parameters)), chosen), size, TINY)
    return own_at(parameters, variances, correlation)


def _in_noise(form: Form, parameters: list[Parameter], known: Any) -> tuple[Array, list[Term]]:
    """Give each parameter's Zₐ in the likelihood's own covariance: as a diagonal, or as a term."""
    count = len(parameters)
    pairs = correlations(parameters)
    own = np.zeros((count, known.shape[0]))
    terms = []
    for a, parameter in enumerate(parameters):
        point = _only(parameters, pairs.get(a, a), HUGE)
        if a in pairs:
            moved = np.where(np.arange(count) == a, parameter.own(0.5), point)
            matrix = _clean((form.noise(moved) - form.noise(point)) / (0.5 * HUGE))
        else:
            matrix = _clean((form.noise(point) - known) / float(parameter.natural(point[a])))
        if matrix.nnz > np.count_nonzero(matrix.diagonal()):
            terms.append(Term(parameter.name, np.ones((1, 1)), np.array([[a]]), None, matrix))
        else:
            own[a] = matrix.diagonal()
    return own, terms


class _Effects(NamedTuple):
    """What the random effects add to the covariance."""

    own: Array  # by parameter and row, from effects that reach one row each
    terms: list[Term]
    grouping: set[Any]  # as in `Structure`


def _in_effects(
    coordinates: Coordinates, form: Form, parameters: list[Parameter], shape: tuple[int, ...]
) -> _Effects | None:
    """Read the loadings of each variance that stands alone, and of each correlated set."""
    nodes = coordinates.roles.effects
    sets = correlated_sets(parameters)
    alone = [np.array([[a]]) for a in range(len(parameters)) if not any(a in each for each in sets)]
    parts = [coordinates.places[node] for node in nodes]
    own = np.zeros(shape)
    terms = []
    grouping = set()
    apart = set()
    for positions in [*alone, *sets] if nodes else []:
        # With every correlation at 1, all of a level's effects follow the same element of z.
        loadings = [form.loadings(_only(parameters, a, 1, 1), parts) for a in positions.diagonal()]
        used: Any = sum(abs(each) for each in loadings)
        shared = []
        for node, columns in zip(nodes, (used[:, part] for part in parts), strict=True):
            if not columns.nnz:
                continue
            if len(loadings) == 1 and np.bincount(columns.indices).max() == 1:
                own[positions[0, 0]] += columns.power(2).sum(axis=1)
                apart.add(node)
            else:
                shared.append(node)
        if (made := _shared_terms(coordinates, shared, loadings, positions)) is None:
            return None
        terms += made
        grouping.update(shared)
    return _Effects(own, terms, grouping | (set(nodes) - apart))


def _clean(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data[np.abs(matrix.data) < _VANISHED] = 0
    matrix.eliminate_zeros()
    return matrix


def _shared_terms(
    coordinates: Coordinates, nodes: list[Any], loadings: list[Any], positions: np.ndarray
) -> list[Term] | None:
    """Make one term of effects that give each row one level; otherwise one for each variable."""
    if not nodes:
        return []
    graph = coordinates.graph
    places = coordinates.places
    centres = coordinates.roles.centres
    columns = np.concatenate([np.arange(places[n].start, places[n].stop) for n in nodes])
    names = [e for n in nodes for e in element_names(n.name, graph.axes(n.name, centres[n].shape))]
    used: Any = sum(abs(each[:, columns]) for each in loadings)
    (kept,) = np.nonzero(used.sum(axis=0))
    used = used[:, kept]
    chosen = [each[:, columns[kept]] for each in loadings]
    if np.diff(used.indptr).max() <= 1:
        membership = used.sign()
        scores = np.column_stack([each.sum(axis=1) for each in chosen])
    elif len(nodes) > 1:
        each = [_shared_terms(coordinates, [node], loadings, positions) for node in nodes]
        return None if None in each else [term for terms in each for term in terms or ()]
    elif len(chosen) == 1:
        membership = chosen[0]
        scores = np.ones((1, 1))
    else:
        return None
    if not (np.isfinite(scores).all() and np.isfinite(membership.data).all()):
        return None
    levels = tuple(names[j] for j in kept)
    labels = tuple(map(str, range(len(positions))))
    return [Term(nodes[0].name, scores, positions, membership, None, levels, labels)]


def probes(structure: Structure, decades: Array, random: np.random.Generator) -> list[Array]:
    """Give natural values: variances about each power of ten of the typical, and correlations."""
    parameters = structure.parameters
    typical = structure.typical()
    is_angle = ~are_variances(parameters)
    largest = 1 / max([1, *(len(each) - 1 for each in correlated_sets(parameters))])
    return [
        np.where(
            is_angle,
            largest * random.uniform(-0.9, 0.9, len(typical)),
            typical * 10.0 ** (decade + random.uniform(-0.5, 0.5, len(typical))),
        )
        for decade in decades
    ]


def agrees(structure: Structure, form: Form) -> bool:
    """Test a structure against the model's own covariance, at values of many sizes."""
    random = np.random.default_rng(0)
    parameters = structure.parameters
    points = probes(structure, np.linspace(-6, 6, 9), random)
    points += [np.where(are_variances(parameters), variance, points[0]) for variance in _ORDINARY]
    w = random.uniform(1, 2, structure.known.shape[0])
    for natural in points:
        theta = to_linear(parameters, natural)
        with np.errstate(all="ignore"):
            actual = form.covariance_times(to_own(parameters, natural), w)
        added = sum(term.own_variance(theta[term.positions]) for term in structure.terms)
        room = _AGREEMENT * (np.abs(actual) + (structure.known.diagonal() + added) * w)
        if not np.all(np.abs(structure.times(theta, w) - actual) <= room):
            return False
    return True
