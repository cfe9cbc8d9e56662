"""Write studies as a PyMC model with flat priors and the penalty."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_brpl import penalties
from pymc_brpl._common.types import Penalty
from pymc_brpl._pymc_model.guard import guarded
from pymc_brpl._pymc_model.marks import POTENTIAL
from pymc_brpl._pytensor.compiling import building
from pymc_brpl._studies.parameters import Correlation
from pymc_brpl._studies.studies import Studies

Likelihood = Callable[..., Any]


def variable_name(parameter: str) -> str:
    """Name a parameter's variable. Neither PyMC nor netCDF allows a slash in it."""
    return parameter.replace("/", "∕").replace("::", ":")


def write_model(
    studies: Studies,
    penalty: Penalty,
    likelihood: Likelihood | None = None,
    guard: bool = False,
    rows: str = "study",
) -> pm.Model:
    """Write validated studies as a model that stands alone, even inside another's `with` block.

    `likelihood` adds the observed variable and returns the penalty. By default it is Gaussian.
    A model that users get, and so may transform, needs `guard`. `rows` names the dimension of
    Gaussian effects.
    """
    coords = {rows: studies.labels.tolist(), "coef": list(studies.coefficients)}
    with building(), pm.Model(coords=coords, model=None) as model:
        data = (rows, *_effects(studies, rows)) if studies.counts is None else ()
        design = pm.Data("design", studies.design.copy(), dims=(rows, "coef"))
        beta = pm.Flat("beta", dims="coef")
        write: Likelihood = likelihood or (_simple if studies.is_simple else _multilevel)
        value = write(studies, penalty, *data, design, beta)
        if guard and penalty != "none":
            variances = [rv.name for rv in model.free_RVs if rv is not beta]
            value = guarded(value, model, [beta.name], variances)
        pm.Potential(POTENTIAL, value)
    if studies.has_one_variance:
        # So that find_map can name coefficients and encode data. PyMC's copies of a model may
        # make beta anew, but keep the tag of its random generator.
        beta.owner.inputs[0].tag.brpl_studies = studies
    return model


def _effects(studies: Studies, rows: str) -> tuple[Any, ...]:
    effect = pm.Data("effect", studies.effect.copy(), dims=rows)
    if studies.covariance is None:
        return effect, pm.Data("variance", studies.variance.copy(), dims=rows)
    return effect, pt.constant(studies.variance)


def _simple(
    studies: Studies,
    penalty: Penalty,
    rows: str,
    effect: Any,
    variance: Any,
    design: Any,
    beta: Any,
) -> Any:
    tau2 = pm.HalfFlat("tau2")
    loading = 1.0
    if np.ndim(studies.loading):
        loading = pm.Data("loading", studies.loading, dims=rows)
        tau2 = tau2 * loading
    total = variance + tau2
    pm.Normal("y", pt.dot(design, beta), pt.sqrt(total), observed=effect, dims=rows)
    return penalties.independent(1 / total, design, penalty, loading)


def _multilevel(
    studies: Studies,
    penalty: Penalty,
    rows: str,
    effect: Any,
    variance: Any,
    design: Any,
    beta: Any,
) -> Any:
    from pymc_brpl._pytensor import multilevel

    variables = [
        pm.Uniform(name, -1, 1) if isinstance(parameter, Correlation) else pm.HalfFlat(name)
        for parameter in studies.parameters
        for name in [variable_name(parameter.name)]
    ]
    natural = pt.stack(variables) if variables else pt.zeros(0)
    rv = multilevel.multilevel_normal(studies, pt.dot(design, beta), variance, natural)
    pm.modelcontext(None).register_rv(rv, "y", observed=effect, dims=(rows,))
    return multilevel.multilevel_penalty(studies, penalty, natural, variance, design)
