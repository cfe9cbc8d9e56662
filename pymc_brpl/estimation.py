"""From a table or a model to a Fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pymc as pm

from pymc_brpl import _checks, _progress
from pymc_brpl._checks import Missing, Penalty
from pymc_brpl._graphs.compiling import building
from pymc_brpl._input.arguments import read_studies
from pymc_brpl._reading.collinear import with_maximum
from pymc_brpl._reading.graph import current_model
from pymc_brpl._reading.model import read_model, warn_of_lone_effects
from pymc_brpl._reading.priors import prior_names, read_priors, warn_of_priors
from pymc_brpl._reading.variables import Variables
from pymc_brpl._report.display import not_estimable
from pymc_brpl.models import potentials_of, settled
from pymc_brpl.results import Fit, analyse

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
    correlation: Mapping[str, pd.DataFrame] | None = None,
    tau2: float | None = None,
    progressbar: bool = True,
) -> Fit:
    """Fit a random-effects meta-analysis or meta-regression by penalised likelihood.

    Parameters
    ----------
    effect : str or array-like
        A formula such as ``"log_rr ~ latitude"``, a column's name, or the studies' estimates.
        Random terms are written as in lme4: ``(1 | district)``, ``(1 | a/b)``, ``(x | a)``,
        ``(0 + outcome | trial)`` or ``(x || a)``. Each row keeps its own ``tau2`` as well.
        A formula is evaluated as Python, so never take one from someone you do not trust.
    data : DataFrame, optional
        The table in which names are looked up.
    variance, se : str or array-like
        The studies' sampling variances, or their standard errors. Give exactly one. `variance`
        may also be their covariance matrix: an array, a DataFrame or a SciPy sparse matrix.
    moderators : array-like or DataFrame, optional
        Without a formula: a row for each study and a column for each moderator.
    intercept : bool
        Without a formula: whether to add an intercept.
    labels : str or array-like, optional
        The studies' names; by default, the index.
    penalty : {"median", "mean", "none"}
        "mean" gives the REML estimates, and "none" maximum likelihood.
    missing : {"raise", "drop"}
        What to do with a study that has a missing or infinite value, or a variance of 0.
    correlation : mapping, optional
        From a grouping column to the known correlations among its levels, such as a phylogeny's:
        a DataFrame with the levels as its index and its columns.
    tau2 : float, optional
        Fixes the rows' own variance. Without random terms, 0 gives the common-effect fit.
    progressbar : bool
        Whether the fit, and later its methods, show progress after two seconds.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> result = brpl.fit("log_rr ~ latitude", brpl.datasets.bcg(), variance="variance")
    >>> round(result.tau2, 4)
    0.0986
    """
    _checks.penalty(penalty)
    _checks.flag("progressbar", progressbar)
    studies = read_studies(
        effect, data, variance, se, moderators, intercept, labels, missing, correlation, tau2
    )
    with _progress.job("fit", progressbar):
        studies, layout = settled(studies)
        analysis = analyse(studies, penalty, layout)
    for caution in analysis.cautions():
        _checks.warn(caution)
    return Fit(analysis, progressbar=progressbar)


@_checks.keywords
def find_map(
    model: pm.Model | None = None, *, priors: bool = True, progressbar: bool = True
) -> Fit:
    """Find the global maximum of a model's logp, with its random effects integrated out.

    The logp is taken without the Jacobian, and a variance may be exactly 0. Counts in two
    arms are fitted given each study's total events, which removes the baselines and their priors.

    Parameters
    ----------
    model : pm.Model, optional
        From `meta_regression`, or your own (see `add_penalty`); by default, the model whose
        ``with`` block is open. Without a penalty, the result is maximum likelihood.
    priors : bool
        Whether to honour priors that are not flat and further Potentials, which draws a warning.
        False leaves out the priors and bounds of the coefficients and the variance parameters,
        and so gives the paper's estimates.
    progressbar : bool
        Whether the fit, and later its methods, show progress after two seconds.
    """
    _checks.flag("progressbar", progressbar)
    _checks.flag("priors", priors)
    model = current_model(model)
    with building():
        reading = read_model(model)
        potentials = potentials_of(reading)
        names = prior_names(reading, potentials)
        if potentials.is_among_others and not priors:
            raise ValueError(
                "The Potential made with log_penalty is not just the penalty for this likelihood, "
                "so priors=False cannot tell what to keep of it. Use add_penalty."
            )
        logp = read_priors(reading, potentials, names) if names and priors else None
        logp = logp and with_maximum(logp, reading, potentials)
        variables = Variables.of(reading)
    kept, ignored = (names, ()) if priors else ((), names)
    with _progress.job("find_map", progressbar):
        analysis = analyse(reading.studies, potentials.penalty, reading.layout, logp, kept)
    warn_of_lone_effects(reading)
    for caution in analysis.cautions():
        _checks.warn(caution)
    if not analysis.estimable.all():
        _checks.warn(not_estimable(analysis))
    if kept:
        warn_of_priors(kept)
    elif potentials.others:
        others = _checks.quoted(potential.name for potential in potentials.others)
        _checks.warn(
            f"priors=False also leaves out the Potentials {others}, as if they were priors."
        )
    return Fit(analysis, logp, model, variables, ignored, progressbar)
