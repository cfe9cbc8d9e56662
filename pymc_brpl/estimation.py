"""From a table or a model to a Fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pymc as pm

from pymc_brpl import _progress
from pymc_brpl._common import checks
from pymc_brpl._common.types import Missing, Penalty
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._input.arguments import read_studies
from pymc_brpl._pymc_model.collinear import with_maximum
from pymc_brpl._pymc_model.graph import current_model
from pymc_brpl._pymc_model.misreadings import warn_of_misreading
from pymc_brpl._pymc_model.model import read_model
from pymc_brpl._pymc_model.priors import prior_names, read_priors, warn_of_priors
from pymc_brpl._pymc_model.variables import Variables
from pymc_brpl._pytensor.compiling import building
from pymc_brpl._report.display import not_estimable
from pymc_brpl.models import potentials_of, settled
from pymc_brpl.results import Fit, analyse

__all__ = ["find_map", "fit"]


@checks.keywords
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

    The studies may be given as effect sizes with their variances, or as counts of events. Counts
    are fitted by their exact likelihood, with no continuity correction.

    Parameters
    ----------
    effect : str or array-like
        A formula such as ``"log_rr ~ latitude"``, the name of a column, or the studies' estimates.
        A formula is evaluated as Python code, so never take one from someone you do not trust.

        For counts of events, the left side of the formula is one of these:

        - ``proportion(events, n)``
        - ``rate(events, time)``
        - ``odds_ratio(events_treated, n_treated, events_control, n_control)``
        - ``rate_ratio(events_treated, time_treated, events_control, time_control)``

        For effect sizes, the right side may have random terms, which are written as in the R
        package lme4: ``(1 | district)``, ``(1 | a/b)``, ``(x | a)``, ``(0 + outcome | trial)`` or
        ``(x || a)``. Each row also keeps a true effect of its own, whose variance is ``tau2``.
    data : pandas.DataFrame, optional
        The table in which the names of columns are looked up.
    variance : str or array-like, optional
        The studies' sampling variances. This may also be their covariance matrix, as an array, a
        DataFrame or a SciPy sparse matrix. Effect sizes need either `variance` or `se`. Counts
        take neither.
    se : str or array-like, optional
        The studies' standard errors.
    moderators : array-like or pandas.DataFrame, optional
        If you give no formula, a row for each study and a column for each moderator.
    intercept : bool, default True
        If you give no formula, whether to add an intercept to the moderators.
    labels : str or array-like, optional
        The studies' names. By default, they are the index of the table.
    penalty : {"median", "mean", "none"}, default "median"
        The median penalty makes an estimate of tau2 about as likely to be too small as too large.
        For effect sizes, "mean" gives the estimates of restricted maximum likelihood (REML).
        "none" gives maximum likelihood.
    missing : {"raise", "drop"}, default "raise"
        Whether to raise an error for a study with a missing value, an infinite value or a variance
        of 0, or to leave that study out.
    correlation : dict, optional
        The known correlations among the levels of a random term, such as those of a phylogeny.
        Each key is the name of a grouping column. Its value is a DataFrame with the levels as its
        index and as its columns.
    tau2 : float, optional
        A fixed value for the between-study variance. Without random terms, 0 gives the
        common-effect model. That model also takes a single study, and gives its own estimate and
        interval.
    progressbar : bool, default True
        Whether this call, and later the methods of its result, show a progress bar when they take
        more than two seconds.

    Returns
    -------
    Fit
        The estimates, with methods for intervals, tests and tables. Print it to see a summary.

    Raises
    ------
    ValueError
        If the data cannot be fitted. The message names the column or the studies at fault.

    Warns
    -----
    UserWarning
        If counts have so many zero cells that they say little or nothing about tau2.

    See Also
    --------
    find_map : The same fit, from a PyMC model of your own.
    fit_many : Fit many outcomes of the same studies at once.

    References
    ----------
    Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects meta-analysis
    and meta-regression. Stat Methods Med Res 28(6):1622–1636. doi:10.1177/0962280218771717.

    Examples
    --------
    A meta-regression of the log risk ratios of the BCG trials on their latitude:

    >>> import pymc_brpl as brpl
    >>> fit = brpl.fit("log_rr ~ latitude", brpl.datasets.bcg(), variance="variance")
    >>> fit.params.round(3)
    Intercept    0.240
    latitude    -0.029
    tau2         0.099
    Name: estimate, dtype: float64

    The pooled odds ratio of the catheter trials, from their counts:

    >>> counts = "odds_ratio(events_treated, n_treated, events_control, n_control)"
    >>> fit = brpl.fit(f"{counts} ~ 1", brpl.datasets.catheters(), labels="trial")
    >>> fit.summary(scale="ratio")[["estimate", "lower", "upper"]].round(2)
               estimate  lower  upper
    Intercept      0.25   0.10   0.50
    tau2           0.87   0.04   3.88
    """
    checks.penalty(penalty)
    checks.flag("progressbar", progressbar)
    studies = read_studies(
        effect, data, variance, se, moderators, intercept, labels, missing, correlation, tau2
    )
    with _progress.job("fit", progressbar):
        studies, layout = settled(studies)
        analysis = analyse(studies, penalty, layout)
    for caution in analysis.cautions():
        warn(caution)
    return Fit(analysis, progressbar=progressbar)


@checks.keywords
def find_map(
    model: pm.Model | None = None, *, priors: bool = True, progressbar: bool = True
) -> Fit:
    """Fit a PyMC model by the global maximum of its logp, with the random effects integrated out.

    ``pm.find_MAP`` does not give this estimate, because it maximises over the random effects too.

    Parameters
    ----------
    model : pymc.Model, optional
        A model from `meta_regression`, or a model of your own on which you have called
        `add_penalty`. By default, it is the model whose ``with`` block is open. If the model has
        no penalty and no priors are used, the result is maximum likelihood.
    priors : bool, default True
        Whether to use the priors of the coefficients and of the variance parameters, and any
        Potentials of your own. False leaves all of them out, with the priors' bounds, and gives
        the estimates that `fit` would give.
    progressbar : bool, default True
        Whether this call, and later the methods of its result, show a progress bar when they take
        more than two seconds.

    Returns
    -------
    Fit
        The estimates, with methods for intervals, tests and tables. The parameters have the names
        and the scales of the model's own variables.

    Raises
    ------
    ValueError
        If the model is not one that `add_penalty` accepts, or if it has changed so that its penalty
        no longer fits it. The message names the variable and the cause.

    Warns
    -----
    UserWarning
        If priors that are not flat are used, or if counts say little or nothing about tau2.

    See Also
    --------
    add_penalty : Add the penalty to a model of your own.
    sample : Draw from the posterior under flat priors.

    Notes
    -----
    The logp is taken without the Jacobian of PyMC's transforms, so each prior is a density on the
    scale on which you wrote it. A variance may be estimated as exactly 0.

    Counts in two arms are fitted given each study's total number of events. That removes the
    studies' baselines, so those are not estimated and their priors are never used.

    References
    ----------
    Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects meta-analysis
    and meta-regression. Stat Methods Med Res 28(6):1622–1636. doi:10.1177/0962280218771717.

    Examples
    --------
    The pooled risk of infection in the control arms of the catheter trials:

    >>> import pymc as pm
    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.catheters()
    >>> events, n = trials["events_control"].to_numpy(), trials["n_control"].to_numpy()
    >>> with pm.Model():
    ...     mu = pm.Normal("mu", 0, 5)
    ...     theta = pm.Normal("theta", mu, pm.HalfNormal("tau", 1), shape=len(trials))
    ...     y = pm.Binomial("y", n, logit_p=theta, observed=events)
    ...     risk = pm.Deterministic("risk", pm.math.invlogit(mu))
    ...     penalty = brpl.add_penalty()
    ...     fit = brpl.find_map(priors=False)
    >>> fit.derived("risk", null=0.05)[["estimate", "lower", "upper"]].round(3)
          estimate  lower  upper
    risk     0.029  0.016  0.048
    """
    checks.flag("progressbar", progressbar)
    checks.flag("priors", priors)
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
    warn_of_misreading(reading)
    for caution in analysis.cautions():
        warn(caution)
    if not analysis.estimable.all():
        warn(not_estimable(analysis))
    if kept:
        warn_of_priors(kept)
    elif potentials.others:
        others = quoted(potential.name for potential in potentials.others)
        warn(f"priors=False also leaves out the Potentials {others}, as if they were priors.")
    return Fit(analysis, logp, model, variables, ignored, progressbar)
