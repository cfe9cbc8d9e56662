"""Read a PyMC model as studies with random terms, or say why it is not such a model.

Whatever is read is then tested against the model's own mean, covariance and logp.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pymc_brpl._algebra.identification import identified
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._common import checks
from pymc_brpl._common.limits import require_size
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import quoted, some_studies
from pymc_brpl._input.matrices import Covariance
from pymc_brpl._input.validation import require_valid_studies, to_variance
from pymc_brpl._pymc_model import blame, count_models, covariance, scales
from pymc_brpl._pymc_model.arms import pairings, require_no_dependence
from pymc_brpl._pymc_model.covariance import Structure
from pymc_brpl._pymc_model.families import Lkj, standard_part
from pymc_brpl._pymc_model.form import Coordinates, Form, is_contrast
from pymc_brpl._pymc_model.graph import Graph, evaluating, is_random
from pymc_brpl._pymc_model.guard import fixed_variances
from pymc_brpl._pymc_model.mean import read_mean
from pymc_brpl._pymc_model.observed import Observed, random_data, read_observed, row_labels
from pymc_brpl._pymc_model.predictors import is_counted, read_rows, require_no_other_links
from pymc_brpl._pymc_model.roles import Roles, assign_roles
from pymc_brpl._pymc_model.unseen import seen_elements, unseen_names
from pymc_brpl._pytensor.compiling import Compiled
from pymc_brpl._studies.collinearity import redundant_columns
from pymc_brpl._studies.counts import Counts
from pymc_brpl._studies.parameters import own_at
from pymc_brpl._studies.studies import Studies
from pymc_brpl._tables.columns import incomplete_rows
from pymc_brpl._tables.encoding import Encoding

_ELEMENTWISE = ("log", "interval", "logodds", "log_exp_m1")
# Settings of the test against the model's own logp.
_LEAST_MULTIPLE = 1e-6  # the least variance that is tested, as a multiple of the known ones
_LIKELIHOOD_TOLERANCE = 1e-7  # the relative error allowed in the log-likelihood
_EFFECT_TOLERANCE = 1e-4  # for an effect's log-density, which loses digits to its mean
# A coefficient that cancels between two arms leaves a column of log exposures over form.STEP.
# A column of the design below this size is therefore taken as 0.
_ZERO_COLUMN = 1e-55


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
    try:
        return _read_counts(graph) if is_counted(graph) else _read_effects(graph)
    except ValueError:
        if fixed := fixed_variances(model):
            raise ValueError(
                f"{quoted(fixed)} was fixed after the penalty was added, as by pm.do or "
                "pm.observe, so the model has no variance to estimate. For estimates at a fixed "
                "between-study variance, give that variance to fit as tau2=."
            ) from None
        raise


def _read_effects(graph: Graph) -> Reading:
    """Read Gaussian observations, or the counts of a model from `meta_regression`."""
    observed = read_observed(graph)
    roles = assign_roles(graph, observed)
    coordinates = Coordinates(graph, roles, {})
    _require_no_ties(coordinates)
    form, effect = _form(coordinates, observed)
    require_size(studies=len(effect))
    labels = row_labels(graph, len(effect))
    incomplete_rows({"The observed value": ~np.isfinite(effect)}, labels, None)
    if seen := seen_elements(coordinates, form, _start(coordinates)):
        coordinates = Coordinates(graph, roles, seen)
        form, _ = _form(coordinates, observed)
    p, count, _ = coordinates.sizes
    require_size(parameters=count)
    _require_unsaturated(roles, len(effect), p)
    require_size(coefficients=p)

    start = _start(coordinates)
    offset, design = read_mean(coordinates, form, start, labels)
    studies = Studies(
        effect - offset, effect, design, _names(coordinates), labels, graph.observed[0].name
    )
    source = graph.observed[0].studies
    if source and source.counts:
        counts, fixed = count_models.built_counts(graph, effect, labels)
        if offset.any() or coordinates.sizes[2] or count != (fixed is None):
            raise _changed()
        structure = Structure(sparse.eye_array(len(effect)), (), (), set())
        structure = _structure(coordinates, form, start, labels) if count else structure
        studies = _with_counts(replace(studies, fixed_tau2=fixed), counts, structure)
        return _finished(studies, source, structure, coordinates, form, observed, offset)
    if source:
        structure = _built(coordinates, form, source, labels)
        studies = replace(studies, fixed_tau2=source.fixed_tau2)
    else:
        try:
            structure = _structure(coordinates, form, start, labels)
        except ValueError:
            blame.require_no_jitter(coordinates, observed)
            raise
        _require_normal_logp(coordinates, form, structure, effect)
        beta = graph.model[
            roles.coefficients[0].name
        ]  # earlier releases put the tag on beta itself
        tags = [vars(each.tag) for each in (beta, *beta.owner.inputs)]
        source = next((tag["brpl_studies"] for tag in tags if "brpl_studies" in tag), None)
    variance = structure.known.diagonal()
    studies = replace(
        studies,
        variance=variance,
        has_offset=bool(offset.any()),
        terms=structure.terms,
        parameters=structure.parameters,
        covariance=_known_covariance(structure.known, labels),
        redundant=redundant_columns(design),
    )
    return _finished(studies, source, structure, coordinates, form, observed, offset)


def _read_counts(graph: Graph) -> Reading:
    """Read rows of counts as pairs of arms, or else as a study each."""
    rows = read_rows(graph)
    errors = []
    if is_random(rows.predictor, rows.sizes):
        raise random_data()
    for pairs, held, has_row_effects, cancels in pairings(graph, rows):
        try:
            if not cancels:
                raise count_models.uncancelled(held)
            return _read_arms(Graph(graph.model, held), pairs)
        except ValueError as error:
            if not has_row_effects:  # such rows are studies in clusters of two, and are no arms
                errors.append(error)
    try:
        return _read_arms(graph, None)
    except ValueError as error:
        errors.append(error)
    require_no_dependence(graph, rows)
    raise errors[0]


def _read_arms(graph: Graph, pairs: np.ndarray | None) -> Reading:
    rows = read_rows(graph)
    require_no_other_links(graph, rows)
    coordinates = Coordinates(graph, assign_roles(graph, count_models.as_observed(rows, pairs)), {})
    _require_no_ties(coordinates)
    count_models.require_one_variance(coordinates)
    start = _start(coordinates)
    predictors = count_models.Predictors(coordinates, rows, start)
    arms, labels = predictors.studies(pairs)
    observed = count_models.as_observed(rows, arms)
    form, events = _form(coordinates, observed)
    if seen := seen_elements(coordinates, form, start, _ZERO_COLUMN):
        coordinates = Coordinates(graph, coordinates.roles, seen)
        form, _ = _form(coordinates, observed)
        predictors = count_models.Predictors(coordinates, rows, start)
    _require_unsaturated(coordinates.roles, len(arms), coordinates.sizes[0])
    offset, design = read_mean(coordinates, form, start, labels, count_models.ROUNDING)
    if pairs is not None and count_models.is_reversed(design):
        arms = arms[:, ::-1]
        offset = -offset
        design = -design
        observed = count_models.as_observed(rows, arms)
        form, events = _form(coordinates, observed)
    if pairs is not None:
        count_models.require_no_arm_means(design, _names(coordinates))
    try:
        structure = _structure(coordinates, form, start, labels)
    except ValueError:  # the mends that it offers hold only for Gaussian data
        raise count_models.no_scale(coordinates) from None
    counts = predictors.counts(arms, offset, labels)

    own = own_at(structure.parameters, 0.1)
    reach = np.abs(design).max(axis=0).clip(1) * design.shape[1]
    _require_own_logp(
        coordinates,
        own,
        lambda beta, z: predictors.log_likelihood(predictors.at(own, beta, z)),
        1 / reach,
    )
    name = ", ".join(node.name for node in graph.observed[:2])
    if len(graph.observed) > 2:
        name += ", ..."
    studies = Studies(events, events, design, _names(coordinates), labels, name)
    studies = replace(studies, baselines=tuple(graph.held), redundant=redundant_columns(design))
    studies = _with_counts(studies, counts, structure)
    return _finished(studies, None, structure, coordinates, form, observed, offset)


def _with_counts(studies: Studies, counts: Counts, structure: Structure) -> Studies:
    return replace(
        studies,
        effect=np.full(len(counts.cells), np.nan),
        variance=np.full(len(counts.cells), np.nan),
        counts=counts,
        terms=structure.terms,
        parameters=structure.parameters,
    )


def _names(coordinates: Coordinates) -> tuple[str, ...]:
    return tuple(
        name
        for node in coordinates.roles.coefficients
        for name in np.take(coordinates.names(node), coordinates.seen[node]).tolist()
    )


def _finished(
    studies: Studies,
    source: Studies | None,
    structure: Structure,
    coordinates: Coordinates,
    form: Form,
    observed: Observed,
    offset: Array,
) -> Reading:
    studies = replace(studies, unseen=unseen_names(coordinates))
    studies = _with_encoding(coordinates, source, studies)
    if len(set(studies.names)) < len(studies.names):
        raise ValueError("Two parameters have the same name. Make the model's coordinates unique.")
    require_valid_studies(studies)
    return Reading(*identified(studies), structure, coordinates, form, observed, offset)


def _form(coordinates: Coordinates, observed: Observed) -> tuple[Form, Array]:
    """Freeze the mean and the noise, and evaluate the observed values."""
    with evaluating():
        values, mean, *noise = coordinates.freeze([observed.values, observed.mean, *observed.noise])
        form = Form(coordinates.inputs, coordinates.sizes, Observed(values, mean, noise))
        return form, Compiled([], [values])()[0]


def _known_covariance(known: Any, labels: pd.Index) -> Any:
    """Validate V among the rows that have a known variance, and give None if it is diagonal."""
    has = known.diagonal() > 0
    if not has.any() or Covariance(known, None).kept(has, labels[has]) is None:
        return None
    return (known + known.T) / 2


def transforms(graph: Graph, node: Any) -> list[Any]:
    """List a variable's transforms. One that repeats its distribution's own adds no bound."""
    whole = graph.transform(node)
    chain = [] if whole is None else list(getattr(whole, "transform_list", [whole]))
    return chain[:1] if {each.name for each in chain} in ({"log"}, {"logodds"}) else chain


def _require_no_ties(coordinates: Coordinates) -> None:
    plain = [each.node for each in coordinates.dispersions if not isinstance(each, Lkj)]
    for node in [*plain, *(n for n in coordinates.roles.coefficients if not is_contrast(n))]:
        for transform in transforms(coordinates.graph, node):
            if transform.name not in _ELEMENTWISE:
                raise ValueError(
                    f'"{node.name}" has the transform "{transform.name}", which ties its elements '
                    "together. Use unconstrained variables, and contrasts in the design."
                )


def _require_unsaturated(roles: Roles, rows: int, p: int) -> None:
    largest = max(roles.coefficients, key=lambda node: roles.centres[node].size)
    if p >= rows > 1 and roles.centres[largest].size >= rows:
        raise ValueError(
            f'There are {rows} studies for {p} coefficients. If "{largest.name}" holds a random '
            "effect for each study, give it a Gaussian distribution with a free scale, as in "
            f'pm.Normal("{largest.name}", 0, tau).'
        )
    checks.enough_studies(rows, p, bool(roles.dispersions))


def _start(coordinates: Coordinates) -> Array:
    """Give values of the model's variance parameters at which no variance is 0."""
    parts = [
        np.arange(each.size) < each.sds
        if isinstance(each, Lkj)
        else np.where(each.centre == 0, 0.5, each.centre).ravel()[each.seen]
        for each in coordinates.dispersions
    ]
    return np.concatenate([[], *parts])


def _structure(coordinates: Coordinates, form: Form, start: Array, labels: pd.Index) -> Structure:
    if not len(start):
        raise ValueError(
            "The model has no free variance parameter, so there is no between-study variance to "
            "estimate. A Gaussian with a fixed scale counts as a coefficient with a prior: give it "
            "a free scale. If you have fixed the variance, as pm.do does, give it to fit as tau2=. "
            "For a common effect, that is tau2=0."
        )
    unknown = np.isnan(form.noise(start).diagonal())
    if 0 < unknown.sum() < len(labels):
        raise _invalid_variance(labels[unknown])
    for parameters in scales.candidates(coordinates, form, start):
        structure = covariance.read_structure(coordinates, form, parameters)
        known = form.noise(own_at(parameters, scales.TINY)).diagonal()
        invalid = ~np.isfinite(known) | (known < 0)
        if 0 < invalid.sum() < len(labels):
            raise _invalid_variance(labels[invalid])
        if structure is not None and covariance.agrees(structure, form):
            break
    else:
        raise blame.not_additive(coordinates, form, parameters)
    known = structure.known.diagonal()
    raw = _raw_rows(form, structure, start)
    to_variance("variance", "The known variance", known[~raw], labels[~raw])
    return structure


def _raw_rows(form: Form, structure: Structure, start: Array) -> Mask:
    """Mark the rows that have a free scale in place of a known variance.

    Among estimates with known errors, a variance of 0 is more likely a slip. So such rows must make
    up an observed variable, or have a scale that reaches no other kind of row.
    """
    unknown = structure.known.diagonal() == 0
    base = (term for term in structure.terms if term.membership is None)
    reached = [np.broadcast_to(t.own_variance(np.ones((1, 1))) > 0, len(unknown)) for t in base]
    variables = np.split(np.arange(len(unknown)), form.ends(start))
    apart = [part for part in variables if unknown[part].all()]
    meant = np.isin(np.arange(len(unknown)), np.concatenate([[], *apart]))
    meant |= np.any([rows for rows in reached if unknown[rows].all()], axis=0)
    return meant & np.any(reached, axis=0)


def _invalid_variance(labels: pd.Index) -> ValueError:
    return ValueError(
        f"The known variance is negative, missing or infinite for {some_studies(labels)}. "
        "Mend or remove those studies."
    )


def _built(coordinates: Coordinates, form: Form, source: Studies, labels: pd.Index) -> Structure:
    """Take the terms of a model from `meta_regression`, which its likelihood carries."""
    count = len(source.parameters)
    rows = len(source.effect)
    own = np.linspace(0.1, 0.2, coordinates.sizes[1])
    with evaluating():
        arguments = coordinates.freeze(coordinates.graph.observed[0].arguments[1:])
        variance, natural = Compiled(form.inputs, arguments)(*form.arguments(own))
    same_parameters = len(own) == count and np.array_equal(own, natural)
    if not same_parameters or len(labels) != rows or coordinates.sizes[2]:
        raise _changed()
    to_variance("variance", "The known variance", np.nan_to_num(variance), labels)
    known = replace(source, variance=variance).known_covariance().tocsr()
    return Structure(known, source.terms, source.parameters, set())


def _changed() -> ValueError:
    return ValueError(
        "This model's rows or variance parameters are no longer those that meta_regression "
        "gave it, and its random terms cannot follow. Build it again; tau2= fixes tau2."
    )


def _require_normal_logp(
    coordinates: Coordinates, form: Form, structure: Structure, effect: Array
) -> None:
    largest = structure.known.diagonal().max() or 1.0
    multiple = max(float(np.var(effect)) / largest, _LEAST_MULTIPLE)
    own = own_at(structure.parameters, structure.typical() * multiple, 0.1)
    noise = form.noise(own)

    def expected(beta: Array, z: Array) -> float:
        residual = effect - form.mean(own, beta, z)
        is_diagonal = noise.nnz == len(effect)
        solved = residual / noise.diagonal() if is_diagonal else spsolve(noise, residual)
        return -residual @ solved / 2

    _require_own_logp(coordinates, own, expected)


def _require_own_logp(
    coordinates: Coordinates,
    own: Array,
    expected: Callable[[Array, Array], float],
    spread: Any = 1.0,
) -> None:
    """Test that the model's logp is that of standard normal z and of the likelihood as read.

    `expected` gives the latter up to a constant, at coefficients of the size of `spread` and at z.
    """
    graph = coordinates.graph
    roles = coordinates.roles
    random = np.random.default_rng(0)
    data = graph.lower([graph.model.rvs_to_values[graph.model[n.name]] for n in graph.observed])
    gaps = [
        n.logp() + pt.sqr(standard_part(n, n.inner(z))).sum() / 2 for n, z in roles.standard.items()
    ]
    with evaluating():
        likelihood = pt.sum(
            [node.logp(values) for node, values in zip(graph.observed, data, strict=True)]
        )
        terms = coordinates.freeze([likelihood, pt.sum([0.0, *gaps])])
        compiled = Compiled(coordinates.inputs, terms)
    found = []
    for _ in range(3):
        beta, z = (random.normal(size=size) for size in coordinates.sizes[::2])
        with evaluating():
            actual, gap = compiled(spread * beta, own, z)
        found.append([actual - expected(spread * beta, z), gap, abs(actual) + 1])
    first, second, size = np.transpose(found)
    likelihood_agrees = np.ptp(first) <= _LIKELIHOOD_TOLERANCE * size.max()
    if not (likelihood_agrees and np.ptp(second) <= _EFFECT_TOLERANCE * (1 + coordinates.sizes[2])):
        raise ValueError(
            "The model's logp is not that of the linear model that its graph seems to "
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
            now, before = (s.counts.cells if s.counts else s.effect for s in (studies, source))
            is_same = np.array_equal(now, before)
            return replace(
                studies,
                origin=source.origin if is_same else None,
                encoding=source.encoding,
                dropped=source.dropped,
                table=source.table if is_same else None,
            )
    intercept = bool(np.all(studies.design[:, 0] == 1))
    columns = pd.DataFrame(studies.design, columns=list(studies.coefficients))
    return replace(studies, encoding=Encoding(columns.iloc[:, int(intercept) :], None, intercept))
