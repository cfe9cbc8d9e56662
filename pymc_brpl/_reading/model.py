"""Read a PyMC model as studies with random terms, or say why it is not such a model.

Whatever is read is then tested against the model's own mean, covariance and logp.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy.sparse.linalg import spsolve

from pymc_brpl import _checks
from pymc_brpl._algebra.compiling import Compiled
from pymc_brpl._algebra.distribution import MultilevelNormalRV
from pymc_brpl._algebra.identification import identified
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._checks import Array
from pymc_brpl._input.columns import incomplete_rows
from pymc_brpl._input.encoding import Encoding
from pymc_brpl._input.matrices import Covariance
from pymc_brpl._input.studies import Studies, check_studies, to_variance, unidentified
from pymc_brpl._reading import covariance, scales
from pymc_brpl._reading.covariance import Structure
from pymc_brpl._reading.distributions import Lkj, standard_part
from pymc_brpl._reading.form import STEP, Coordinates, Form, is_contrast
from pymc_brpl._reading.graph import Graph, element_names, evaluating
from pymc_brpl._reading.observed import Observed, read_observed, row_labels
from pymc_brpl._reading.roles import NONLINEAR, Roles, assign_roles

_ELEMENTWISE = ("log", "interval", "logodds", "log_exp_m1")


@dataclass(frozen=True, eq=False)
class Reading:
    """What a model's graph says, as numbers and as expressions."""

    studies: Studies
    layout: Layout | None
    structure: Structure
    coordinates: Coordinates
    form: Form  # on a copy of the data
    observed: Observed  # of the stand-ins, on the model's own data
    offset: Array

    @property
    def graph(self) -> Graph:
        """The model's variables."""
        return self.coordinates.graph

    @property
    def roles(self) -> Roles:
        """Their roles."""
        return self.coordinates.roles


def read_model(model: Any) -> Reading:
    """Read a model without changing it."""
    graph = Graph(model)
    observed = read_observed(graph)
    roles = assign_roles(graph, observed)
    coordinates = Coordinates(graph, roles)
    _refuse_ties(coordinates)
    p, count, _ = coordinates.sizes
    with evaluating():
        values, mean, *noise = coordinates.freeze([observed.values, observed.mean, *observed.noise])
        form = Form(coordinates.inputs, coordinates.sizes, Observed(values, mean, noise))
        (effect,) = Compiled([], [values])()
    _checks.size(studies=len(effect), parameters=count)
    _refuse_saturation(roles, len(effect), p)
    _checks.size(coefficients=p)
    labels = row_labels(graph, len(effect))
    incomplete_rows({"The observed value": ~np.isfinite(effect)}, labels, None)

    start = np.concatenate([[], *(_start(each, roles) for each in coordinates.dispersions)])
    offset, design = _linear(coordinates, form, start, labels)
    names = [
        name
        for node in roles.coefficients
        for name in element_names(node.name, graph.axes(node.name, roles.centres[node].shape))[
            : -1 if is_contrast(node) else None
        ]
    ]
    studies = Studies(effect - offset, effect, design, tuple(names), labels, graph.observed[0].name)
    source: Any = getattr(graph.observed[0].op, "studies", None)
    if isinstance(graph.observed[0].op, MultilevelNormalRV):
        structure = _built(coordinates, form, source, labels)
        studies = replace(studies, fixed_tau2=source.fixed_tau2)
    else:
        structure = _structure(coordinates, form, start, labels)
        _require_own_logp(coordinates, form, structure, effect)
        source = getattr(model[roles.coefficients[0].name].tag, "brpl_studies", None)
    variance = structure.known.diagonal()
    studies = replace(
        studies,
        variance=variance,
        has_offset=bool(offset.any()),
        terms=structure.terms,
        parameters=structure.parameters,
        covariance=Covariance(structure.known, None).kept(variance > 0, labels)
        if variance.all()
        else None,
    )
    studies = _with_encoding(coordinates, source, studies)
    if len(set(studies.names)) < len(studies.names):
        raise ValueError("Two parameters have the same name. Make the model's coordinates unique.")
    if (tied := unidentified(studies.design)).sum() > 1:
        raise ValueError(
            f"The coefficients {_checks.quoted(np.array(studies.coefficients)[tied])} are "
            "collinear: the mean depends only on a combination of them, as on the sum of two "
            "intercepts. Remove one, or centre the random effects at 0."
        )
    check_studies(studies)
    return Reading(*identified(studies), structure, coordinates, form, observed, offset)


def transforms(graph: Graph, node: Any) -> list[Any]:
    """List a variable's transforms. One that repeats its distribution's own adds no bound."""
    whole = graph.transform(node)
    chain = [] if whole is None else list(getattr(whole, "transform_list", [whole]))
    return chain[:1] if {each.name for each in chain} in ({"log"}, {"logodds"}) else chain


def _refuse_ties(coordinates: Coordinates) -> None:
    plain = [each.node for each in coordinates.dispersions if not isinstance(each, Lkj)]
    for node in [*plain, *(n for n in coordinates.roles.coefficients if not is_contrast(n))]:
        for transform in transforms(coordinates.graph, node):
            if transform.name not in _ELEMENTWISE:
                raise ValueError(
                    f'"{node.name}" has the transform "{transform.name}", which ties its elements '
                    "together. Use unconstrained variables, and contrasts in the design."
                )


def _refuse_saturation(roles: Roles, rows: int, p: int) -> None:
    largest = max(roles.coefficients, key=lambda node: roles.centres[node].size)
    if p >= rows > 1 and roles.centres[largest].size >= rows:
        raise ValueError(
            f'There are {rows} studies for {p} coefficients. If "{largest.name}" holds a random '
            "effect for each study, give it a Gaussian distribution with a free scale, as in "
            f'pm.Normal("{largest.name}", 0, tau).'
        )
    _checks.enough_studies(rows, p - (not roles.dispersions))


def _start(dispersion: Any, roles: Roles) -> Array:
    if isinstance(dispersion, Lkj):
        return (np.arange(dispersion.size) < dispersion.sds).astype(float)
    return np.where(
        roles.centres[dispersion.node] == 0, 0.5, roles.centres[dispersion.node]
    ).ravel()


def _linear(
    coordinates: Coordinates, form: Form, start: Array, labels: pd.Index
) -> tuple[Array, Array]:
    """Find the offset and the design, and test them at points of many sizes."""
    (p, _, m), random = form.sizes, np.random.default_rng(0)
    offset = form.mean(start)
    with np.errstate(all="ignore"):
        design = np.column_stack(
            [(form.mean(start, step) - offset) / STEP for step in np.eye(p) * STEP]
        )
    if 0 < np.isnan(offset).sum() < len(offset):
        incomplete_rows({"A moderator in the mean": np.isnan(offset)}, labels, None)

    def holds(own: Array, beta: Array, z: Array | None = None, added: Any = 0.0) -> bool:
        with np.errstate(all="ignore"):
            error = np.abs(form.mean(own, beta, z) - offset - design @ beta - added)
            room = 1e-10 * (np.abs(offset) + np.abs(design) @ np.abs(beta) + np.abs(added).max())
        return bool(np.isfinite(room).all() and np.all(error <= room))

    z = random.normal(size=m)
    with np.errstate(all="ignore"):
        along = (form.mean(start, z=STEP * z) - offset) / STEP
    for size in np.outer(10.0 ** np.arange(-12, 13, 3), [1, -1]).ravel():
        if not holds(start, size * random.normal(size=p), size * z, size * along):
            raise ValueError(NONLINEAR.format("its free variables (or not finite)"))
    for each in coordinates.dispersions:
        moved = start.copy()
        moved[coordinates.places[each.node]] *= 0.6
        if not holds(moved, random.normal(size=p)):
            raise ValueError(
                f'"{each.node.name}" is in both the mean and the variance, which the method needs '
                "separate. If it scales random effects, give those the mean 0; if not, the mean is "
                "nonlinear in it."
            )
    return offset, design


def _structure(coordinates: Coordinates, form: Form, start: Array, labels: pd.Index) -> Structure:
    if not len(start):
        raise ValueError(
            "The model has no free variance parameter, so there is no between-study variance to "
            "estimate. A Gaussian with a fixed scale counts as a coefficient with a prior: give it "
            "a free scale. For a common effect, use fit with tau2=0."
        )
    unknown = np.isnan(form.noise(start).diagonal())
    if 0 < unknown.sum() < len(labels):
        raise _invalid_variance(labels[unknown])
    for parameters in scales.candidates(coordinates, form, start):
        structure = covariance.read_structure(coordinates, form, parameters)
        known = form.noise(scales.values(parameters, np.full(len(start), scales.TINY))).diagonal()
        invalid = ~np.isfinite(known) | (known < 0)
        if 0 < invalid.sum() < len(labels):
            raise _invalid_variance(labels[invalid])
        if structure is not None and covariance.agrees(structure, form):
            break
    assert structure is not None  # the candidates end with an error
    known = structure.known.diagonal()
    base = [t for t in structure.terms if t.membership is None]
    covered = sum(t.own_variance(np.ones((1, 1))) for t in base) > 0
    if known.any() or not np.all(covered):
        to_variance("variance", "The known variance", known, labels)
    return structure


def _invalid_variance(labels: pd.Index) -> ValueError:
    return ValueError(
        f"The known variance is negative, missing or infinite for {_checks.some_studies(labels)}. "
        "Mend or remove those studies."
    )


def _built(coordinates: Coordinates, form: Form, source: Studies, labels: pd.Index) -> Structure:
    """Take the terms of a model from `meta_regression`, which its likelihood carries."""
    count, rows = len(source.parameters), len(source.effect)
    own = np.linspace(0.1, 0.2, coordinates.sizes[1])
    with evaluating():
        variance, natural = Compiled(
            form.inputs, coordinates.freeze(coordinates.graph.observed[0].arguments[1:])
        )(*form.arguments(own))
    if (
        len(own) != count
        or not np.array_equal(own, natural)
        or len(labels) != rows
        or coordinates.sizes[2]
    ):
        raise ValueError(
            "This model's rows or variance parameters are no longer those that meta_regression "
            "gave it, and its random terms cannot follow. Build it again; tau2= fixes tau2."
        )
    to_variance("variance", "The known variance", np.nan_to_num(variance), labels)
    known = replace(source, variance=variance).known_covariance().tocsr()
    return Structure(known, source.terms, source.parameters, set())


def _require_own_logp(
    coordinates: Coordinates, form: Form, structure: Structure, effect: Array
) -> None:
    """Test that the model's logp is that of standard normal z and of the mean and noise as read."""
    graph, roles, random = coordinates.graph, coordinates.roles, np.random.default_rng(0)
    data = graph.lower([graph.model.rvs_to_values[graph.model[n.name]] for n in graph.observed])
    gaps = [
        n.logp() + pt.sqr(standard_part(n, n.inner(z))).sum() / 2 for n, z in roles.standard.items()
    ]
    with evaluating():
        likelihood = pt.sum(
            [node.logp(values) for node, values in zip(graph.observed, data, strict=True)]
        )
        compiled = Compiled(form.inputs, coordinates.freeze([likelihood, pt.sum([0.0, *gaps])]))
    spread = max(float(np.var(effect)) / (structure.known.diagonal().max() or 1.0), 1e-6)
    own = scales.values(structure.parameters, structure.typical() * spread, 0.1)
    noise, found = form.noise(own), []
    for _ in range(3):
        beta, z = (random.normal(size=size) for size in form.sizes[::2])
        residual = effect - form.mean(own, beta, z)
        solved = (
            residual / noise.diagonal() if noise.nnz == len(effect) else spsolve(noise, residual)
        )
        with evaluating():
            actual, gap = compiled(beta, own, z)
        found.append([actual + residual @ solved / 2, gap, abs(actual) + 1])
    first, second, size = np.transpose(found)
    if not (np.ptp(first) <= 1e-7 * size.max() and np.ptp(second) <= 1e-4 * (1 + form.sizes[2])):
        raise ValueError(
            "The model's logp is not that of the linear Gaussian model that its graph seems to "
            "be, or is not finite. Check its data and its standard deviations."
        )


def _with_encoding(coordinates: Coordinates, source: Studies | None, studies: Studies) -> Studies:
    """Restore what `meta_regression` knew of the table; or else treat the design as the table."""
    first, *others = coordinates.roles.coefficients
    if source is not None and not others:
        (axis,) = coordinates.graph.axes(first.name, (len(studies.coefficients),))
        names = tuple(map(str, axis))
        studies = replace(studies, coefficients=names, effect_name=source.effect_name)
        if names == source.coefficients and np.array_equal(studies.design, source.design):
            table = source.table if np.array_equal(studies.effect, source.effect) else None
            return replace(studies, encoding=source.encoding, dropped=source.dropped, table=table)
    intercept = bool(np.all(studies.design[:, 0] == 1))
    columns = pd.DataFrame(studies.design, columns=list(studies.coefficients))
    return replace(studies, encoding=Encoding(columns.iloc[:, int(intercept) :], None, intercept))
