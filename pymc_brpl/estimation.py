"""From a table or a model to a Fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_brpl import _checks
from pymc_brpl._checks import PENALTIES, Missing, Penalty
from pymc_brpl._input.studies import read_studies
from pymc_brpl._reading.compiling import building
from pymc_brpl._reading.graph import current_model, read_model
from pymc_brpl._reading.scale import Scale
from pymc_brpl._reading.terms import sort_terms, warn_of_priors
from pymc_brpl._search.objective import OwnLogp
from pymc_brpl.results import Fit

__all__ = ["find_map", "fit"]


@_checks.keywords
def fit(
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
) -> Fit:
    """Fit a random-effects meta-analysis or meta-regression by penalised likelihood.

    Parameters
    ----------
    effect : str or array-like
        A formula such as ``"log_rr ~ latitude"``, a column's name, or the studies' estimates.
        A formula is evaluated as Python, so never take one from someone you do not trust.
    data : DataFrame, optional
        The table in which names are looked up.
    variance, se : str or array-like
        The studies' sampling variances, or their standard errors. Give exactly one.
    moderators : array-like or DataFrame, optional
        Without a formula: a row for each study and a column for each moderator.
    intercept : bool
        Without a formula: whether to add an intercept.
    labels : str or array-like, optional
        The studies' names; by default, the index.
    penalty : {"median", "mean", "none"}
        "mean" gives the REML estimates, and "none" maximum likelihood.
    missing : {"raise", "drop"}
        What to do with a study that has a missing or infinite value.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> result = brpl.fit("log_rr ~ latitude", brpl.datasets.bcg(), variance="variance")
    >>> round(result.tau2, 4)
    0.0986
    """
    _checks.choice("penalty", penalty, PENALTIES)
    studies = read_studies(effect, data, variance, se, moderators, intercept, labels, missing)
    return Fit(studies, penalty, Scale())


@_checks.keywords
def find_map(model: pm.Model | None = None) -> Fit:
    """Find the global maximum of a model's logp, without the Jacobian, over tau2 ≥ 0.

    Parameters
    ----------
    model : pm.Model, optional
        From `meta_regression`, or your own (see `add_penalty`); by default, the model whose
        ``with`` block is open. Without a penalty, the result is maximum likelihood. Priors that
        are not flat and further Potentials are honoured, with a warning.
    """
    model = current_model(model)
    with building():
        reading = read_model(model)
        penalty, extra = sort_terms(reading)
        # The paper's model has the same logp as meta_regression's, which is compiled already and
        # is evaluated in better-conditioned coordinates.
        standard = not extra and np.all(reading.studies.loading == 1)
        logp = None if standard else OwnLogp.of(reading, extra)
    warn_of_priors(extra)
    priors = tuple(term.name for term in extra)
    return Fit(reading.studies, penalty, reading.scale, priors, logp, model)
