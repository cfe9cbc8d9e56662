"""Build a penalised PyMC model, or add the penalty to one that exists."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_brpl import _checks, penalties
from pymc_brpl._algebra.identification import identified
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._checks import Missing, Penalty
from pymc_brpl._graphs.compiling import building
from pymc_brpl._input.arguments import read_studies
from pymc_brpl._reading import marks
from pymc_brpl._reading.graph import current_model
from pymc_brpl._reading.marks import POTENTIAL, Potentials, penalties_in
from pymc_brpl._reading.model import Reading, read_model
from pymc_brpl._reading.potential import build_penalty
from pymc_brpl._reading.priors import refuse_entangled
from pymc_brpl._studies.parameters import Correlation
from pymc_brpl._studies.studies import Studies

__all__ = ["add_penalty", "meta_regression"]


def variable_name(parameter: str) -> str:
    """Name a parameter's variable. Neither PyMC nor netCDF allows a slash in it."""
    return parameter.replace("/", "∕").replace("::", ":")


def build_model(studies: Studies, penalty: Penalty) -> pm.Model:
    """Write validated studies as a model that stands alone, even inside another's `with` block."""
    coords = {"study": studies.labels.tolist(), "coef": list(studies.coefficients)}
    with building(), pm.Model(coords=coords, model=None) as model:
        data = _effects(studies) if studies.counts is None else ()
        design = pm.Data("design", studies.design.copy(), dims=("study", "coef"))
        beta = pm.Flat("beta", dims="coef")
        likelihood: Any = _simple if studies.is_simple else _multilevel
        if studies.counts is not None:
            from pymc_brpl._counts.distribution import add_counts as likelihood
        pm.Potential(POTENTIAL, likelihood(studies, penalty, *data, design, beta))
    if studies.is_simple:
        # So that find_map can name coefficients and encode data. PyMC's copies of a model may
        # make beta anew, but keep the tag of its random generator.
        beta.owner.inputs[0].tag.brpl_studies = studies
    return model


def _effects(studies: Studies) -> tuple[Any, ...]:
    effect = pm.Data("effect", studies.effect.copy(), dims="study")
    if studies.covariance is None:
        return effect, pm.Data("variance", studies.variance.copy(), dims="study")
    return effect, pt.constant(studies.variance)


def _simple(
    studies: Studies, penalty: Penalty, effect: Any, variance: Any, design: Any, beta: Any
) -> Any:
    tau2, loading = pm.HalfFlat("tau2"), 1.0
    if np.ndim(studies.loading):
        loading = pm.Data("loading", studies.loading, dims="study")
        tau2 = tau2 * loading
    total = variance + tau2
    pm.Normal("y", pt.dot(design, beta), pt.sqrt(total), observed=effect, dims="study")
    return penalties.independent(1 / total, design, penalty, loading)


def _multilevel(
    studies: Studies, penalty: Penalty, effect: Any, variance: Any, design: Any, beta: Any
) -> Any:
    from pymc_brpl._graphs import multilevel

    variables = [
        pm.Uniform(name, -1, 1) if isinstance(parameter, Correlation) else pm.HalfFlat(name)
        for parameter in studies.parameters
        for name in [variable_name(parameter.name)]
    ]
    natural = pt.stack(variables) if variables else pt.zeros(0)
    rv = multilevel.multilevel_normal(studies, pt.dot(design, beta), variance, natural)
    pm.modelcontext(None).register_rv(rv, "y", observed=effect, dims=("study",))
    return multilevel.multilevel_penalty(studies, penalty, natural, variance, design)


def _builder(reading: Reading) -> tuple[Callable[..., Any], Callable[..., bool]]:
    """Give the functions that build the penalty for a model's likelihood, and that test one."""
    if reading.studies.counts is None:
        return build_penalty, marks.matches
    from pymc_brpl._counts import own_penalty

    return own_penalty.build, own_penalty.matches


def potentials_of(reading: Reading) -> Potentials:
    """Tell a model's penalty from its other Potentials, and refuse those on random effects."""
    potentials = marks.sort_potentials(reading, _builder(reading)[1])
    refuse_entangled(reading, potentials)
    return potentials


def settled(studies: Studies) -> tuple[Studies, Layout | None]:
    """Check that a formula's terms are identified, and drop tau2 where they span it."""
    return identified(studies, optional_tau2=studies.fixed_tau2 is None)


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
    correlation: Mapping[str, pd.DataFrame] | None = None,
    tau2: float | None = None,
) -> pm.Model:
    """Build the penalised random-effects model. The arguments are those of `fit`.

    Returns
    -------
    pm.Model
        With flat ``beta`` (dim ``coef``), and a flat variable for each variance parameter under
        its name in ``Fit.params``; the data ``effect``, ``design`` and, unless it is a matrix,
        ``variance``; the observed ``y`` (dim ``study``), with any random effects integrated out;
        and the Potential ``brpl_penalty``.
    """
    _checks.penalty(penalty)
    studies = read_studies(
        effect, data, variance, se, moderators, intercept, labels, missing, correlation, tau2
    )
    return build_model(settled(studies)[0], penalty)


@_checks.keywords
def add_penalty(penalty: Penalty = "median", *, model: pm.Model | None = None) -> TensorVariable:
    """Add a bias-reducing penalty to your own model, once its likelihood is defined.

    The likelihood must be Normal or MvNormal, with a mean that is linear in coefficients and in
    Gaussian random effects. Or it is Binomial with the logit link or Poisson with the log link,
    with one Gaussian effect for each row, or for each pair of arms that has a baseline of its
    own. The design and the covariance are read from the graph, so the penalty follows
    ``pm.set_data``.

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
    _checks.penalty(penalty)
    model = current_model(model)
    if not isinstance(model, pm.Model):
        raise TypeError(
            "A frozen model takes no further Potential. Call add_penalty first, and then "
            "freeze_model."
        )
    present = [potential.name for potential, _ in penalties_in(model)]
    if present or POTENTIAL in model.named_vars:
        raise ValueError(
            f'The model already has a penalty, "{present[0] if present else POTENTIAL}", and '
            "adding one twice would count it twice. Build the model again to change its penalty."
        )
    with building():
        reading = read_model(model)
        potentials_of(reading)
        build, matches = _builder(reading)
        value = build(reading, penalty)
        if not matches(reading, value, penalty, built=True):
            raise ValueError(
                "The penalty that was built for this model does not match its likelihood, so none "
                "was added. Write it with log_penalty, or fit the table with a formula."
            )
        with model:
            return pm.Potential(POTENTIAL, value)
