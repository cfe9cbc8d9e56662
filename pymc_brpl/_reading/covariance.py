"""Write a model's covariance as a known matrix and random terms, by probing each variance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_brpl._checks import Array
from pymc_brpl._reading.form import Coordinates, Form
from pymc_brpl._reading.graph import element_names
from pymc_brpl._reading.scales import HUGE, TINY, values
from pymc_brpl._studies.parameters import (
    Correlation,
    Parameter,
    Scale,
    correlated_sets,
    correlations,
    to_linear,
    to_own,
)
from pymc_brpl._studies.terms import Term, rows_own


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
    count, pairs = len(parameters), correlations(parameters)

    def only(chosen: Any, size: float, correlation: float = 0.0) -> Array:
        return values(
            parameters, np.where(np.isin(np.arange(count), chosen), size, TINY), correlation
        )

    known = form.noise(only([], 1.0))
    rows = known.shape[0]
    own, terms, grouping, apart = np.zeros((count, rows)), [], set(), set()
    for a, parameter in enumerate(parameters):
        point = only(pairs.get(a, a), HUGE)
        if a in pairs:
            moved = np.where(np.arange(count) == a, parameter.own(0.5), point)
            matrix = _clean((form.noise(moved) - form.noise(point)) / (0.5 * HUGE))
        else:
            matrix = _clean((form.noise(point) - known) / float(parameter.natural(point[a])))
        if matrix.nnz > np.count_nonzero(matrix.diagonal()):
            terms.append(Term(parameter.name, np.ones((1, 1)), np.array([[a]]), None, matrix))
        else:
            own[a] = matrix.diagonal()
    sets = correlated_sets(parameters)
    alone = [a for a in range(count) if not any(a in each for each in sets)]
    parts = [coordinates.places[node] for node in coordinates.roles.effects]
    for positions in [*(np.array([[a]]) for a in alone), *sets] if parts else []:
        # With every correlation at 1, all of a level's effects follow the same element of z.
        loadings = [form.loadings(only(a, 1.0, 1.0), parts) for a in positions.diagonal()]
        used: Any = sum(abs(each) for each in loadings)
        shared = []
        for node, part in zip(coordinates.roles.effects, parts, strict=True):
            if len(loadings) == 1 and np.bincount(used[:, part].indices, minlength=1).max() <= 1:
                own[positions[0, 0]] += used[:, part].power(2).sum(axis=1)
                apart.update([node] if used[:, part].nnz else [])
            elif used[:, part].nnz:
                shared.append(node)
        grouping.update(shared)
        made = _shared_terms(coordinates, shared, loadings, positions)
        if made is None:
            return None
        terms += made
    if not (np.isfinite(own).all() and own.min() >= 0):
        return None
    terms.sort(key=lambda term: term.positions[0, 0])
    parameters = list(parameters)
    for a in np.flatnonzero(own.any(axis=1)).tolist():
        parameter, loading = parameters[a], own[a]
        elsewhere = any(a in each for each in [*sets, *(term.positions for term in terms)])
        if (
            np.ptp(loading) <= 1e-12 * loading.max()
            and isinstance(parameter, Scale)
            and not elsewhere
        ):
            # A constant belongs to the scale, so that the natural value is the rows' variance.
            parameters[a], loading = replace(parameter, factor=float(f"{loading[0]:.13g}")), 1.0
        terms.append(rows_own(a, loading))
    grouping.update(set(coordinates.roles.effects) - apart)
    return Structure(_clean(known), tuple(terms), tuple(parameters), grouping)


def _clean(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data[np.abs(matrix.data) < 2.0**-400] = 0
    matrix.eliminate_zeros()
    return matrix


def _shared_terms(
    coordinates: Coordinates, nodes: list[Any], loadings: list[Any], positions: np.ndarray
) -> list[Term] | None:
    """Make one term of effects that give each row one level; otherwise one for each variable."""
    if not nodes:
        return []
    graph, places, centres = coordinates.graph, coordinates.places, coordinates.roles.centres
    columns = np.concatenate([np.arange(places[n].start, places[n].stop) for n in nodes])
    names = [e for n in nodes for e in element_names(n.name, graph.axes(n.name, centres[n].shape))]
    used: Any = sum(abs(each[:, columns]) for each in loadings)
    (kept,) = np.nonzero(used.sum(axis=0))
    used, chosen = used[:, kept], [each[:, columns[kept]] for each in loadings]
    if np.diff(used.indptr).max() <= 1:
        membership, scores = used.sign(), np.column_stack([each.sum(axis=1) for each in chosen])
    elif len(nodes) > 1:
        each = [_shared_terms(coordinates, [node], loadings, positions) for node in nodes]
        return None if None in each else [term for terms in each for term in terms or ()]
    elif len(chosen) == 1:
        membership, scores = chosen[0], np.ones((1, 1))
    else:
        return None
    if not (np.isfinite(scores).all() and np.isfinite(membership.data).all()):
        return None
    levels, labels = tuple(names[j] for j in kept), tuple(map(str, range(len(positions))))
    return [Term(nodes[0].name, scores, positions, membership, None, levels, labels)]


def probes(structure: Structure, decades: Array, random: np.random.Generator) -> list[Array]:
    """Give natural values: variances about each power of ten of the typical, and correlations."""
    parameters, typical = structure.parameters, structure.typical()
    is_angle = [isinstance(parameter, Correlation) for parameter in parameters]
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
    random, parameters = np.random.default_rng(0), structure.parameters
    points = probes(structure, np.linspace(-6, 6, 9), random)
    is_scale = np.array([isinstance(parameter, Scale) for parameter in parameters])
    points += [np.where(is_scale, variance, points[0]) for variance in (1e-3, 0.7, 30.0)]
    w = random.uniform(1, 2, structure.known.shape[0])
    for natural in points:
        theta = to_linear(parameters, natural)
        with np.errstate(all="ignore"):
            actual = form.covariance_times(to_own(parameters, natural), w)
        added = sum(term.own_variance(theta[term.positions]) for term in structure.terms)
        room = 1e-9 * (np.abs(actual) + (structure.known.diagonal() + added) * w)
        if not np.all(np.abs(structure.times(theta, w) - actual) <= room):
            return False
    return True
