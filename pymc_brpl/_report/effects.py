"""The random effects' conditional means and errors, and every variable at the estimates."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from pymc_brpl._common.types import Array
from pymc_brpl._pymc_model.form import jacobian
from pymc_brpl._pymc_model.scales import TINY
from pymc_brpl._pymc_model.variables import Variables
from pymc_brpl._pymc_model.writing import variable_name
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies.parameters import Correlation, are_variances, to_own
from pymc_brpl._tables.encoding import INTERCEPT

# A term's name, its levels, their conditional means, and the variances of their errors.
Effects = tuple[str, list[Any], Array, Array]
_ESTIMABILITY_TOLERANCE = 1e-9  # relative; a variable that changes by less is estimable


def _own_values_off_zero(analysis: Analysis) -> Array:
    """Give the own values, with zero variances made tiny so that a graph can divide by them."""
    natural = analysis.profile.natural
    is_variance = are_variances(analysis.parameters)
    return to_own(analysis.parameters, np.where(is_variance, np.maximum(natural, TINY), natural))


def _standard_effects(analysis: Analysis, variables: Variables) -> Array:
    if not variables.form.sizes[2]:
        return np.empty(0)
    return variables.form.transposed_loadings(_own_values_off_zero(analysis), analysis.scores)


def point(analysis: Analysis, variables: Variables | None) -> dict[str, Array]:
    """Give each of the model's variables at the estimates, and its transformed value too."""
    beta = analysis.profile.beta.copy()
    own = analysis.params[analysis.p :].copy()
    if variables is None:
        values = {"beta": beta}
        transformed = {}
        for parameter, value in zip(analysis.parameters, own, strict=True):
            name = variable_name(parameter.name)
            values[name] = np.array(value)
            with np.errstate(divide="ignore"):
                if isinstance(parameter, Correlation):
                    transformed[f"{name}_interval__"] = np.array(special.logit((value + 1) / 2))
                else:
                    transformed[f"{name}_log__"] = np.array(np.log(value))
        return values | transformed
    z = _standard_effects(analysis, variables)

    def at(beta: Array) -> dict[str, Array]:
        values = variables.at(beta, own, z)
        if not any(np.isnan(value).any() for value in values.values()):
            return values
        near = variables.at(beta, _own_values_off_zero(analysis), z)
        return {k: np.where(np.isnan(value), near[k], value) for k, value in values.items()}

    # An estimate outside the bounds of a prior that was left out has no transformed value.
    values = {k: v for k, v in at(beta).items() if k in variables.values or not np.isnan(v).any()}
    # Whatever changes along such a direction is not estimable.
    for direction in analysis.profile.objective.unresolved.T:
        size = 1 + np.abs(beta).max()
        moved = at(beta + size * direction)
        for name, value in values.items():
            stays = np.isclose(
                moved[name],
                value,
                rtol=_ESTIMABILITY_TOLERANCE,
                atol=_ESTIMABILITY_TOLERANCE * size,
            )
            values[name] = value if stays.all() else np.where(stays, value, np.nan)
    return values


def _error(analysis: Analysis, prior: Array, cross: Any, direct: Any = 0.0) -> Array:
    """Give the variance of effects given the data, with the coefficients' uncertainty.

    `cross` is their covariance with the rows, and `direct` their derivative in the coefficients.
    """
    precision = analysis.precision
    through = direct - cross.T @ precision.times(analysis.studies.design)
    given_beta = np.maximum(prior - precision.quadratic(cross), 0)
    error = given_beta + np.sum((through @ analysis.profile.root) ** 2, axis=1)
    return np.where(analysis.is_estimable(np.broadcast_to(direct, through.shape)), error, np.nan)


def _of_terms(analysis: Analysis) -> Iterator[Effects]:
    studies = analysis.studies
    weighted = analysis.scores
    theta = analysis.linear
    several = [term.name for term in studies.terms]
    for term in studies.terms:
        if term.membership is None and not (term.is_diagonal and studies.variance.any()):
            continue  # a residual, or a covariance with no effects to name
        covariance = theta[term.positions]
        loadings = term.loadings(len(weighted))
        means = term.effects(covariance, weighted)
        levels = list(term.levels or studies.labels)
        for c, column in enumerate(term.columns):
            cross = sum(share * each for share, each in zip(covariance[c], loadings, strict=True))
            cross = cross if term.correlation is None else cross @ term.correlation
            name = studies.parameters[term.positions[c, c]].name
            is_alone = name == f"tau2[{term.name}]" or term.is_diagonal
            is_plain = is_alone and term.columns == (INTERCEPT,)
            name = term.name if is_plain else f"{column} | {term.name}"
            if term.is_diagonal and several.count(term.name) > 1:
                name = studies.parameters[term.positions[0, 0]].name
            error = _error(analysis, covariance[c, c], sparse.csr_array(cross))
            yield name, levels, means[:, c], error


def _of_variables(analysis: Analysis, variables: Variables) -> Iterator[Effects]:
    beta = analysis.profile.beta
    own = _own_values_off_zero(analysis)
    form = variables.form
    z = _standard_effects(analysis, variables)
    parts = [part for part, _ in variables.effects.values()]
    loadings = form.loadings(own, parts)
    for name, (_, axes) in variables.effects.items():
        value = variables.function(name)
        along_z = jacobian(functools.partial(value, beta, own), parts)
        along_beta = jacobian(lambda b, value=value: value(b, own, z), [slice(0, len(beta))])  # type: ignore[misc]
        prior = along_z.power(2).sum(axis=1)
        cross = sparse.csr_array(loadings @ along_z.T)
        cells = [
            cell[0] if len(cell) == 1 else ", ".join(map(str, cell))
            for cell in itertools.product(*axes)
        ]
        yield name, cells, value(beta, own, z), _error(analysis, prior, cross, along_beta.toarray())


def random_effects(analysis: Analysis, variables: Variables | None) -> pd.DataFrame:
    """Tabulate the effects of a user's own variables, or else those of the terms."""
    if variables is not None and variables.effects:
        found = list(_of_variables(analysis, variables))
    else:
        found = list(_of_terms(analysis))
    if not found:
        raise ValueError("This model has no random effects.")
    names, levels, means, errors = zip(*found, strict=True)
    terms = [name for name, each in zip(names, levels, strict=True) for _ in each]
    labels = pd.Index(list(itertools.chain(*levels)), dtype=object, tupleize_cols=False)
    codes, uniques = zip(pd.Index(terms).factorize(), labels.factorize(), strict=True)
    index = pd.MultiIndex(uniques, codes, names=["term", "level"])
    se = np.sqrt(np.concatenate(errors))
    table = pd.DataFrame({"estimate": np.concatenate(means) + 0 * se, "se": se}, index)
    return table if analysis.estimates_variances else table.assign(se=np.inf)
