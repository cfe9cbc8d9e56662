"""Build a penalised PyMC model, or add the penalty to one that exists."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_brpl._algebra.identification import identified
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._common import checks
from pymc_brpl._common.types import Missing, Penalty
from pymc_brpl._input.arguments import read_studies
from pymc_brpl._pymc_model import marks
from pymc_brpl._pymc_model.graph import current_model
from pymc_brpl._pymc_model.guard import guarded
from pymc_brpl._pymc_model.marks import POTENTIAL, Potentials, penalties_in
from pymc_brpl._pymc_model.misreadings import warn_of_unpaired_arms
from pymc_brpl._pymc_model.model import Reading, read_model
from pymc_brpl._pymc_model.potential import build_penalty
from pymc_brpl._pymc_model.priors import require_gaussian_effects
from pymc_brpl._pymc_model.writing import write_model
from pymc_brpl._pytensor.compiling import building
from pymc_brpl._studies.studies import Studies

__all__ = ["add_penalty", "meta_regression"]


def build_model(studies: Studies, penalty: Penalty) -> pm.Model:
    """Write the penalised model of Gaussian effects or of counts."""
    if studies.counts is None:
        return write_model(studies, penalty, guard=True)
    from pymc_brpl._counts.model.distribution import add_counts

    return write_model(studies, penalty, add_counts, guard=True)


def _builder(reading: Reading) -> tuple[Callable[..., Any], Callable[..., bool]]:
    """Give the functions that build the penalty for a model's likelihood, and that test one."""
    if reading.studies.counts is None:
        return build_penalty, marks.matches
    from pymc_brpl._counts.model import own_penalty

    return own_penalty.build, own_penalty.matches


def potentials_of(reading: Reading) -> Potentials:
    """Tell a model's penalty from its other Potentials, and refuse those on random effects."""
    potentials = marks.sort_potentials(reading, _builder(reading)[1])
    require_gaussian_effects(reading, potentials)
    return potentials


def settled(studies: Studies) -> tuple[Studies, Layout | None]:
    """Check that a formula's terms are identified, and drop tau2 where they span it."""
    return identified(studies, optional_tau2=studies.fixed_tau2 is None)


@checks.keywords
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
    """Build the penalised random-effects model as a PyMC model, without fitting it.

    The arguments are those of `fit`. You can add priors to the model as Potentials, give it new
    data with ``pm.set_data``, and pass it to `find_map` or ``pm.sample``.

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
        common-effect model.

    Returns
    -------
    pymc.Model
        A model with flat priors, which has these variables:

        - ``beta``: the coefficients, on the dimension ``coef``.
        - A variable for each variance parameter, under its name in `Fit.params`.
        - ``y``: the observed variable, on the dimension ``study``. The random effects are
          integrated out of it. For counts in two arms, it holds the treated arms' events, given
          each study's total.
        - ``design``: the matrix of the intercept and the moderators, as ``pm.Data``.
        - ``effect`` and ``variance``, as ``pm.Data``. A covariance matrix is a constant instead.
          Counts have data with the names of their arguments, such as ``events`` and ``n``.
        - ``brpl_penalty``: the Potential that holds the penalty.

    See Also
    --------
    fit : Fit the same model directly.
    add_penalty : Add the penalty to a model that you have written yourself.

    References
    ----------
    Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects meta-analysis
    and meta-regression. Stat Methods Med Res 28(6):1622–1636. doi:10.1177/0962280218771717.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> model = brpl.meta_regression("log_rr ~ latitude", brpl.datasets.bcg(), variance="variance")
    >>> [variable.name for variable in model.free_RVs]
    ['beta', 'tau2']
    >>> round(brpl.find_map(model).tau2, 3)
    0.099
    """
    checks.penalty(penalty)
    studies = read_studies(
        effect, data, variance, se, moderators, intercept, labels, missing, correlation, tau2
    )
    return build_model(settled(studies)[0], penalty)


@checks.keywords
def add_penalty(penalty: Penalty = "median", *, model: pm.Model | None = None) -> TensorVariable:
    """Add a bias-reducing penalty to a PyMC model of your own.

    Call it after you have defined the likelihood. It reads the moderators and the random effects
    from the model, and checks what it has read against the model's own logp. The penalty follows
    new data that you give with ``pm.set_data`` or ``pm.observe``.

    Parameters
    ----------
    penalty : {"median", "mean", "none"}, default "median"
        The penalty to add, as in `fit`.
    model : pymc.Model, optional
        The model to which it is added. By default, it is the model whose ``with`` block is open.

    Returns
    -------
    pytensor.tensor.TensorVariable
        The Potential that was added. Its name is ``brpl_penalty``.

    Raises
    ------
    ValueError
        If the penalty does not apply to the model, or if the model has a penalty already. The
        message names the variable and the cause, and the model is left as it was.

    Warns
    -----
    UserWarning
        If counts have so many zero cells that the penalised likelihood rises without bound as the
        variance grows. Then only the prior of that variance limits the draws of ``pm.sample``.
        Also if rows of counts look like the arms of trials, but are each read as a study.

    See Also
    --------
    find_map : Fit the penalised model.
    log_penalty : The penalty for effect sizes, to write the Potential yourself.

    Notes
    -----
    Two kinds of model are accepted:

    - The likelihood is Normal or MvNormal. Its mean is linear in the coefficients and in Gaussian
      random effects, which may be nested, crossed or correlated.
    - The likelihood is Binomial with the logit link, or Poisson with the log link. Each study has
      one Gaussian random effect, and all of those have one variance. A study is one row, or two
      rows that share a baseline of their own.

    References
    ----------
    Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects meta-analysis
    and meta-regression. Stat Methods Med Res 28(6):1622–1636. doi:10.1177/0962280218771717.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.bcg()
    >>> log_rr, se = trials["log_rr"].to_numpy(), np.sqrt(trials["variance"].to_numpy())
    >>> with pm.Model() as model:
    ...     mu = pm.Normal("mu", 0, 5)
    ...     theta = pm.Normal("theta", mu, pm.HalfNormal("tau", 1), shape=len(trials))
    ...     y = pm.Normal("y", theta, se, observed=log_rr)
    ...     penalty = brpl.add_penalty()
    >>> round(brpl.find_map(model, priors=False).tau2, 3)
    0.34
    """
    checks.penalty(penalty)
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
        warn_of_unpaired_arms(reading)
        build, matches = _builder(reading)
        value = build(reading, penalty)
        if not matches(reading, value, penalty, built=True):
            raise ValueError(
                "The penalty that was built for this model does not match its likelihood, so none "
                "was added. Write it with log_penalty, or fit the table with a formula."
            )
        if penalty != "none":
            roles = reading.roles
            kinds = roles.coefficients, roles.dispersions, roles.effects
            value = guarded(value, model, *([node.name for node in kind] for kind in kinds))
        with model:
            return pm.Potential(POTENTIAL, value)
