"""Build a penalised PyMC model, or add the penalty to one that exists."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_brpl import _checks
from pymc_brpl._checks import PENALTIES, Missing, Penalty
from pymc_brpl._input.studies import Studies, read_studies
from pymc_brpl._reading.compiling import building
from pymc_brpl._reading.graph import current_model, read_model
from pymc_brpl._reading.terms import penalties_in, sort_terms, warn_of_priors
from pymc_brpl.penalties import penalty_of

__all__ = ["add_penalty", "meta_regression"]

POTENTIAL = "brpl_penalty"


def build_model(studies: Studies, penalty: Penalty) -> pm.Model:
    """Write validated studies as a model that stands alone, even inside another's `with` block."""
    coords = {"study": studies.labels.tolist(), "coef": list(studies.coefficients)}
    with building(), pm.Model(coords=coords, model=None) as model:
        effect = pm.Data("effect", studies.effect.copy(), dims="study")
        variance = pm.Data("variance", studies.variance.copy(), dims="study")
        design = pm.Data("design", studies.design.copy(), dims=("study", "coef"))
        beta = pm.Flat("beta", dims="coef")
        tau2 = pm.HalfFlat("tau2")
        total = variance + tau2
        pm.Normal("y", pt.dot(design, beta), pt.sqrt(total), observed=effect, dims="study")
        pm.Potential(POTENTIAL, penalty_of(1 / total, design, penalty))
    beta.tag.brpl_studies = studies  # so that find_map can name coefficients and encode new data
    return model


@_checks.keywords
def meta_regression(
    effect: Any,
    data: pd.DataFrame | None = None,
    *,
    variance: Any = None,
    se: Any = None,
    moderators: Any = None,
    intercept: bool = True,
    labels: Any = None,
    penalty: Penalty = "median",
    missing: Missing = "raise",
) -> pm.Model:
    """Build the penalised random-effects model. The arguments are those of `fit`.

    Returns
    -------
    pm.Model
        With flat ``beta`` (dim ``coef``) and ``tau2``; the data ``effect``, ``variance`` and
        ``design``; the observed ``y`` (dim ``study``); and the Potential ``brpl_penalty``.
    """
    _checks.choice("penalty", penalty, PENALTIES)
    studies = read_studies(effect, data, variance, se, moderators, intercept, labels, missing)
    return build_model(studies, penalty)


@_checks.keywords
def add_penalty(penalty: Penalty = "median", *, model: pm.Model | None = None) -> TensorVariable:
    """Add a bias-reducing penalty to your own model, once its likelihood is defined.

    The likelihood must be Normal, with a mean that is linear in its free variables and a variance
    with one free scalar. The design and the variance are read from the graph, so the penalty
    follows ``pm.set_data``.

    Parameters
    ----------
    penalty : {"median", "mean", "none"}
    model : pm.Model, optional
        By default, the model whose ``with`` block is open.

    Returns
    -------
    TensorVariable
        The Potential, named ``brpl_penalty``.

    Raises
    ------
    ValueError
        If the model is outside the method. It is then left as it was.
    """
    _checks.choice("penalty", penalty, PENALTIES)
    model = current_model(model)
    present = [potential.name for potential, _ in penalties_in(model)]
    if present or POTENTIAL in model.named_vars:
        raise ValueError(
            f'The model already has a penalty, "{present[0] if present else POTENTIAL}", and '
            "adding one twice would count it twice. Build the model again to change its penalty."
        )
    with building():
        reading = read_model(model)
        warn_of_priors(sort_terms(reading)[1])
        value = penalty_of(1 / reading.variance, reading.design(), penalty, reading.loading())
        with model:
            return pm.Potential(POTENTIAL, value)
