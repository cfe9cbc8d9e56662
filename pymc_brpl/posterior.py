"""Sample the flat-prior posterior, and set it beside the penalised likelihood."""

from __future__ import annotations

import difflib
import inspect
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import Mode, get_default_mode

from pymc_brpl._common import checks
from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._counts.analysis import CountAnalysis
from pymc_brpl._pymc_model.graph import element_names
from pymc_brpl._pymc_model.writing import variable_name
from pymc_brpl._sampling import containers, network_draws, tails
from pymc_brpl._sampling.count_draws import CountsOutput, has_same_counts
from pymc_brpl._sampling.count_whitening import WhitenedCounts
from pymc_brpl._sampling.draws import EffectsOutput, Output, zeros_like
from pymc_brpl._sampling.whitened import WhitenedEffects
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies.parameters import Scale
from pymc_brpl.network import Network
from pymc_brpl.results import Fit, analysis_of, variables_of

__all__ = ["compare_posterior", "sample"]


def sample(fit: Fit | Network, *, penalty: Penalty = "none", **kwargs: Any) -> Any:
    """Draw from the posterior under flat priors on coefficients, variances and correlations.

    The No-U-Turn Sampler (NUTS) runs with the random effects integrated out. If the fit is of your
    own model, its random effects are then drawn exactly.

    Parameters
    ----------
    fit : Fit or Network
        The result of `fit`, `find_map` or `fit_network`, which supplies the studies. Its penalty,
        and any priors of its model, are not used.
    penalty : {"none", "mean", "median"}, default "none"
        A penalty to include, which acts as a prior on the variance parameters. For counts, it is
        a prior on the coefficients too.
    **kwargs
        Arguments for ``pm.sample``, such as ``draws``, ``random_seed`` and ``progressbar``. Here
        ``chains`` is 4 by default, and ``target_accept`` is 0.9.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The container that the installed version of ArviZ uses. It has these groups:

        ``posterior``
            The coefficients ``beta``, with the dimension ``coef``, and each variance parameter.
            A model of your own gets its own variables and Deterministics, and also ``beta`` and
            ``tau2`` unless it uses those names. If it has counts in two arms, the baselines are
            left out, with every variable that depends on them. A network also has
            ``treatment_effect``, whose dimension ``treatment`` includes the reference, at 0.
        ``log_likelihood``
            Each row's log-likelihood given the other rows, with the random effects integrated out,
            as ``az.loo`` needs it. For counts, it leaves out the studies that carry no
            information, such as a trial with no events. For a network, it has one value for each
            study, which is the joint log-likelihood of that study's comparisons.
        ``observed_data``, ``constant_data``
            The data. For counts in two arms, ``y`` is the treated arm's events.
        ``posterior_predictive``
            Only for your own model of counts in two arms: draws of ``y`` for new true effects,
            given each study's total events. For any other fit, pass the result and `Fit.model` to
            ``pm.sample_posterior_predictive``.

    Raises
    ------
    ValueError
        If there are too few studies or levels for the posterior to be proper. For counts, only the
        studies without a zero cell bound tau2, and a category with no events needs a penalty.

    See Also
    --------
    compare_posterior : Credible intervals beside the fit's profile intervals.
    plot_posterior : The same comparison as a figure.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> formula = "odds_ratio(events_treated, n_treated, events_control, n_control) ~ 1"
    >>> fit = brpl.fit(formula, brpl.datasets.catheters())
    >>> quick = {"draws": 200, "tune": 200, "chains": 2}  # keep the defaults for real work
    >>> idata = brpl.sample(fit, **quick, random_seed=1, progressbar=False)
    >>> idata.posterior["tau2"].shape
    (2, 200)
    """
    analysis: Any = analysis_behind(fit)
    checks.penalty(penalty)
    _require_known_keywords(kwargs)
    _require_jit(kwargs)
    analysis.studies.require_estimable("A posterior under flat priors")
    are_counts = isinstance(analysis, CountAnalysis)
    output: Output
    if isinstance(fit, Network):
        excess = tails.network_excess(fit._fitted, penalty)
        output = network_draws.NetworkOutput(fit._fitted, fit._reference)
    else:
        excess = tails.excess(analysis, penalty)
        output = (CountsOutput if are_counts else EffectsOutput)(analysis, variables_of(fit))
    if analysis.priors:
        warn(
            f"sample uses flat priors, and leaves out {quoted(analysis.priors)}. To "
            "include them, call pm.sample on fit.model."
        )
    options: dict[str, Any] = {"chains": 4} | kwargs
    kept = list(options.pop("var_names", None) or output.names)
    for name in kept:
        checks.choice("var_names", name, output.names)
    if "step" not in options and "nuts" not in options:
        options.setdefault("target_accept", 0.9)
    options["idata_kwargs"] = dict(options.get("idata_kwargs") or {})
    pointwise = options["idata_kwargs"].pop("log_likelihood", True)
    with_prior = options["idata_kwargs"].pop("log_prior", False)
    whitened = (WhitenedCounts if are_counts else WhitenedEffects)(analysis, penalty, excess)
    if options.setdefault("nuts_sampler", "pymc") == "pymc" and "backend" not in options:
        options.setdefault("compile_kwargs", {"mode": Mode("py", "fast_compile")})
    # The sampler's variables have the user's floatX, as PyMC needs. The algebra is always double.
    with whitened.model():  # init="map" looks for the model in the context alone
        idata = pm.sample(**options)
    # The sampler's own variables go only now, since PyMC's convergence checks read them.
    for name in ("posterior", "warmup_posterior"):
        if (draws := containers.group(idata, name)) is None:
            continue
        draws = whitened.unwhitened(draws)
        # Seeded by the draws, and so by whatever seeded the sampler.
        random = np.random.default_rng(draws["z"].to_numpy().ravel()[-8:].copy().view(np.uint32))
        posterior = output.posterior(draws, random)[kept]
        containers.set_group(idata, name, posterior)
        if name == "posterior":
            for group, data in (output.data() | output.predictions(draws, random)).items():
                containers.set_group(idata, group, data)
            if pointwise:
                containers.set_group(idata, "log_likelihood", output.log_likelihood(draws))
            if with_prior:
                containers.set_group(idata, "log_prior", zeros_like(posterior, output.flat))
    return idata


def analysis_behind(fit: Fit | Network) -> Analysis:
    """Give the analysis of a Fit, or that of a network's rotated rows, which must not be shown."""
    if isinstance(fit, Network):
        return fit._fitted.analysis
    if not isinstance(fit, Fit):
        raise TypeError(
            "fit must be the result of fit or find_map, or of fit_network, not "
            f"{type(fit).__name__}."
        )
    return analysis_of(fit)


def _require_known_keywords(kwargs: dict[str, Any]) -> None:
    """Refuse a misspelt keyword, which PyMC may ignore. Pass on every keyword that it takes."""
    takers = pm.sample, pm.init_nuts, *(each.__init__ for each in pm.NUTS.__mro__)
    taken = {name for taker in takers for name in inspect.signature(taker).parameters}
    known = sorted(taken - {"self", "args", "kwargs"} | {"penalty", "nuts"})
    # The keywords of other samplers are not known here, so only a near miss counts as a slip.
    cutoff = 0.5 if kwargs.get("nuts_sampler") in (None, "pymc") else 0.85
    for name in kwargs:
        if name in ("model", "initvals"):
            raise TypeError(f'sample builds and starts its own model, so it takes no "{name}".')
        if name == "return_inferencedata" and not kwargs[name]:
            raise TypeError(
                "sample works out the model's variables after sampling, and so always returns "
                "ArviZ's groups. Leave out return_inferencedata=False."
            )
        close = difflib.get_close_matches(name, known, n=1, cutoff=cutoff)
        if name not in known and close:
            raise TypeError(f'sample() has no argument "{name}". Did you mean "{close[0]}"?')


def _require_jit(kwargs: dict[str, Any]) -> None:
    """Refuse to go where PyMC would call Numba, if that is turned off."""
    by_default = type(get_default_mode().linker).__name__ == "NumbaLinker"
    if by_default or kwargs.get("nuts_sampler") == "nutpie" or kwargs.get("backend") == "numba":
        import numba

        if numba.config.DISABLE_JIT:
            raise RuntimeError(
                "PyMC compiles parts of its sampler with Numba, and NUMBA_DISABLE_JIT turns "
                "compiling off. Unset that environment variable, and start Python again."
            )


def draws_of(fit: Fit | Network, idata: Any) -> dict[Any, Array]:
    """Collect each parameter's draws, from `sample` or from pm.sample on the fit's model."""
    analysis = analysis_behind(fit)
    posterior = containers.group(idata, "posterior")
    if posterior is None:
        raise TypeError(f"idata must be the result of sample, not {type(idata).__name__}.")
    if isinstance(fit, Network):
        return network_draws.collect(fit._fitted, fit._reference, idata)
    found: dict[str, Array] = {}
    for name, variable in posterior.items():
        axes = [variable[dim].to_numpy() for dim in variable.dims[2:]]
        columns = variable.to_numpy().reshape(variable.shape[0] * variable.shape[1], -1).T
        found.update(zip(element_names(str(name), axes), columns, strict=True))
    coefficients = analysis.studies.coefficients
    drawn: dict[str, Any] = {}
    if all(name in found for name in analysis.names):
        drawn = {name: found[name] for name in analysis.names}
        for each in analysis.parameters:
            if isinstance(each, Scale) and not each.logarithm:
                drawn[each.name] = np.abs(drawn[each.name])  # a flat standard deviation has no sign
    elif "beta" in posterior and posterior["beta"].shape[2:] == (len(coefficients),):
        drawn = {name: found.get(f"beta[{name}]") for name in coefficients}
        drawn |= {each.name: found.get(variable_name(each.name)) for each in analysis.parameters}
        if analysis.studies.has_one_variance and "tau2" in found:
            drawn[analysis.scale.name] = analysis.scale.own(found["tau2"])
    is_whole = drawn and all(each is not None for each in drawn.values())
    if not (is_whole and _has_same_data(fit, idata)):
        raise ValueError(
            "idata was not drawn for this fit's studies and parameters. Use sample(fit)."
        )
    return drawn


def _has_same_data(fit: Fit, idata: Any) -> bool:
    analysis = analysis_of(fit)
    if analysis.studies.counts is not None:
        return has_same_counts(analysis.studies.counts, variables_of(fit), idata)
    observed = containers.group(idata, "observed_data")
    if observed is None or not observed.data_vars or analysis.studies.has_offset:
        return True
    values = np.concatenate([each.to_numpy().ravel() for each in observed.values()])
    return np.array_equal(np.unique(values), np.unique(analysis.studies.effect))


def profile_intervals(fit: Fit | Network, level: float) -> pd.DataFrame:
    """Give each parameter's estimate and profile limits."""
    if isinstance(fit, Network):
        return fit.summary(level)[["estimate", "lower", "upper"]].copy()
    return fit.params.to_frame().join(fit.confint(level))


@checks.keywords
def compare_posterior(fit: Fit | Network, idata: Any, level: float = 0.95) -> pd.DataFrame:
    """Set profile intervals beside equal-tailed credible intervals of the same level.

    Parameters
    ----------
    fit : Fit or Network
        The result of `fit`, `find_map` or `fit_network`.
    idata : arviz.InferenceData or xarray.DataTree
        The result of `sample` for the same fit, or of ``pm.sample`` on the fit's model.
    level : float, default 0.95
        The level of both intervals, as a proportion.

    Returns
    -------
    pandas.DataFrame
        A row for each parameter in `Fit.params` or in `Network.summary`, with these columns:

        ``estimate``
            The fit's estimate.
        ``lower``, ``upper``
            The limits of the fit's profile interval.
        ``posterior_median``
            The median of the draws.
        ``posterior_lower``, ``posterior_upper``
            The limits of the credible interval, which are quantiles of the draws.

    Raises
    ------
    ValueError
        If the draws are of other parameters, or were made from other data.

    See Also
    --------
    plot_posterior : The same comparison as a figure.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> fit = brpl.fit("log_rr ~ 1", brpl.datasets.bcg(), variance="variance")
    >>> quick = {"draws": 200, "tune": 200, "chains": 2}  # keep the defaults for real work
    >>> idata = brpl.sample(fit, **quick, random_seed=1, progressbar=False)
    >>> table = brpl.compare_posterior(fit, idata)
    >>> table.loc["Intercept", ["estimate", "posterior_median"]].round(1).tolist()
    [-0.7, -0.7]
    """
    draws = draws_of(fit, idata)
    tail = (1 - checks.level(level)) / 2
    table = profile_intervals(fit, level)
    quantiles = [np.quantile(values, [0.5, tail, 1 - tail]) for values in draws.values()]
    table[["posterior_median", "posterior_lower", "posterior_upper"]] = np.array(quantiles)
    return table
