"""Build the penalty for a user's model of counts, and test one that a model already has."""

from __future__ import annotations

from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable

from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._common.wording import warn
from pymc_brpl._counts.model.tabulated import Arrays, following, last_slope, log_penalty, tabulate
from pymc_brpl._counts.penalty.curve import Curve
from pymc_brpl._counts.penalty.firth import SHARES
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._pymc_model.form import slices
from pymc_brpl._pymc_model.graph import sources
from pymc_brpl._pymc_model.model import Reading, read_model
from pymc_brpl._pymc_model.potential import set_data, shared_data, with_data
from pymc_brpl._pymc_model.predictors import is_counted, read_rows
from pymc_brpl._pytensor.compiling import Compiled, building, substitute
from pymc_brpl._studies.parameters import own_at
from pymc_brpl.penalties import marked

_TESTED = 0.0, 0.01, 0.3, 1.0, 4.0  # values of tau2 at which a penalty is tested
_AGREEMENT = 1e-4  # two tables of one curve differ by the error of their quadrature
_LEAST_SLOPE = 0.01  # a smaller slope in log tau2 may be the error of quadrature


def build(reading: Reading, penalty: Penalty) -> Any:
    """Give the penalty, as an expression of the model's own variables and data."""
    if penalty == "none":
        return marked(None, penalty)
    studies = reading.studies
    graph = reading.graph
    roles = reading.roles
    assert studies.counts is not None
    first = _tabulated(reading, penalty)
    _warn_of_rise(reading, penalty, first)
    # If only lengths are shared, leave them out, so that compiling turns the tables into constants.
    read = roles.expand(list(read_rows(graph)[:3])) if is_counted(graph) else None
    has_data = read is None or any(isinstance(each, SharedVariable) for each in sources(read))
    shared = shared_data(graph.model) if has_data else []
    observed = [graph.model[node.name] for node in graph.observed]
    recipe, values, data = with_data(graph.model, shared, observed)
    prepare = partial(_tables_on, penalty, _fixed_parts(reading), first, recipe, values)
    arrays = following(prepare, len(first.basis), data)
    # Not concatenated, since the gradient of a concatenation takes Numba seconds to compile.
    places = slices([roles.centres[node].size for node in roles.coefficients])
    terms = [
        arrays.design[:, place.start] * value
        if not value.ndim
        else pt.sum(arrays.design[:, place] * value.ravel(), axis=1)
        for place, value in zip(places, map(graph.variable, roles.coefficients), strict=True)
    ]
    psi = pt.constant(np.float64(studies.fixed_variance))
    for node, scale in zip(roles.dispersions, studies.parameters, strict=True):
        own = graph.variable(node)
        psi = scale.natural(own.sum() if own.ndim else own, pt)
    is_fixed = not studies.parameters
    value = log_penalty(studies.counts.kind, penalty, arrays, pt.add(*terms), psi, is_fixed)
    return marked(value, penalty)


def _tabulated(reading: Reading, penalty: Penalty) -> Arrays:
    """Tabulate, with a column of the design for every element of the coefficients' variables."""
    studies = reading.studies
    coordinates = reading.coordinates
    assert studies.counts is not None
    arrays = tabulate(studies.counts, studies.independent_columns, penalty, not studies.parameters)
    seen = [
        np.isin(range(reading.roles.centres[node].size), coordinates.seen[node])
        for node in reading.roles.coefficients
    ]
    design = np.zeros((len(arrays.design), sum(map(len, seen))))
    design[:, np.concatenate(seen)] = studies.design[studies.is_informative]
    return arrays._replace(design=design)


def _fixed_parts(reading: Reading) -> tuple[Any, ...]:
    """Give the properties of a model that the Potential's graph cannot follow if they change."""
    studies = reading.studies
    roles = reading.roles
    assert studies.counts is not None
    sizes = [(node.name, roles.centres[node].size) for node in roles.coefficients]
    return studies.counts.kind, sizes, studies.independent_columns.shape[1], studies.parameters


def _tables_on(
    penalty: Penalty,
    fixed_parts: tuple[Any, ...],
    arrays: Arrays,
    recipe: bytes,
    first: list[Array],
    *data: Array,
) -> Arrays:
    """Read a copy of the model again, unless its data are the first. Pickles name this function."""
    if all(map(np.array_equal, first, data)):
        return arrays
    model, variables = cloudpickle.loads(recipe)
    with building():
        set_data(model, variables, data)
        reading = read_model(model)
    if _fixed_parts(reading) != fixed_parts:
        raise ValueError(
            "Its arms, its coefficients, which of those are collinear, or the scale of its effects "
            "are no longer as they were when the penalty was added. Build the model again on "
            "these data."
        )
    arrays = _tabulated(reading, penalty)
    _warn_of_rise(reading, penalty, arrays)
    return arrays


def _warn_of_rise(reading: Reading, penalty: Penalty, arrays: Arrays) -> None:
    """Warn if the penalty outgrows the likelihood as ψ grows.

    The log-likelihood falls by ½ log ψ for each study that has no zero cell.
    """
    studies = reading.studies
    assert studies.counts is not None
    whole = int(studies.counts.has_all_cells.sum())
    p = len(arrays.basis)
    if studies.parameters and last_slope(arrays) - SHARES[penalty] * p - whole / 2 > _LEAST_SLOPE:
        warn(
            f"With {whole} of the {len(studies.labels)} studies free of zero cells, the penalised "
            "likelihood rises without bound as the effects' variance grows. So only the prior of "
            f'"{studies.parameters[0].name}" keeps pm.sample from drifting away. Put a prior with '
            "a light tail on the standard deviation, such as pm.HalfNormal."
        )


def matches(reading: Reading, mark: Any, penalty: Penalty, built: bool) -> bool:
    """Test a model's Potential against the penalty of the counts that were read."""
    if penalty == "none":
        return True
    studies = reading.studies
    coordinates = reading.coordinates
    graph = reading.graph
    assert studies.counts is not None
    data = {rv: graph.model.rvs_to_values[rv] for rv in graph.model.observed_RVs}
    (mark,) = graph.lower(substitute([mark], data))
    others = set(graph.reads(mark)) - {*reading.roles.coefficients, *reading.roles.dispersions}
    if not built or others or graph.holds(mark):
        return False
    surface = Surface.of_studies(studies, penalty)
    psi = np.array(_TESTED) if studies.parameters else np.full(len(_TESTED), studies.fixed_variance)
    gamma = np.random.default_rng(0).normal(size=(len(psi), surface.design.shape[1]))
    expected = SHARES[penalty] * surface.log_determinant(gamma, psi).value
    expected += Curve(surface).at(psi)[0] if studies.parameters else 0.0
    try:
        compiled = Compiled(coordinates.inputs, coordinates.freeze([mark]))
        actual = [
            compiled(*reading.form.arguments(own_at(studies.parameters, tau2), beta))[0]
            for beta, tau2 in zip(gamma @ surface.transform.T, psi, strict=True)
        ]
    except (ValueError, IndexError, AssertionError, TypeError):
        return False
    return bool(np.ptp(actual - expected) < _AGREEMENT)
