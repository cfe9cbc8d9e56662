"""Sample the flat-prior posterior, and set it beside the penalised likelihood."""

from __future__ import annotations

import difflib
import inspect
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import Mode, get_default_mode

from pymc_brpl import _checks
from pymc_brpl._checks import Array, Penalty
from pymc_brpl._counts.fitted import CountAnalysis
from pymc_brpl._reading.graph import element_names
from pymc_brpl._sampling import containers, tails
from pymc_brpl._sampling.count_draws import CountsOutput, has_same_counts
from pymc_brpl._sampling.count_whitening import WhitenedCounts
from pymc_brpl._sampling.draws import EffectsOutput, zeros_like
from pymc_brpl._sampling.whitened import WhitenedEffects
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies.parameters import Scale
from pymc_brpl.models import variable_name
from pymc_brpl.results import Fit, analysis_of, variables_of

__all__ = ["compare_posterior", "sample"]


def sample(fit: Fit, *, penalty: Penalty = "none", **kwargs: Any) -> Any:
    """Draw from the posterior under flat priors on coefficients, variances and correlations.

    NUTS runs with any random effects integrated out, and those are then drawn exactly.

    Parameters
    ----------
    fit : Fit
        Supplies the studies. Its penalty, and any priors of its model, are not used.
    penalty : {"none", "mean", "median"}
        A penalty to include, which acts as a prior on the variance parameters. For counts, it is
        a prior on the coefficients too.
    **kwargs
        For ``pm.sample``, such as ``draws``, ``random_seed`` and ``progressbar``. Here ``chains``
        defaults to 4 and ``target_accept`` to 0.9.

    Returns
    -------
    InferenceData or DataTree
        As the installed ArviZ uses, with ``beta`` (dim ``coef``) and each variance parameter. A
        model of your own gets its variables and Deterministics, and ``beta`` and ``tau2`` unless it
        uses those names. The log-likelihood is each row's given the other rows, with the random
        effects integrated out, as ``az.loo`` needs it. For counts, it leaves out the studies that
        carry no information, such as a trial with no events.

    Raises
    ------
    ValueError
        If there are too few studies or levels for the posterior to be proper. Of counts, only the
        studies without a zero cell bound tau2, and a category with no events needs a penalty.
    """
    analysis: Any = analysis_of(fit)
    _checks.penalty(penalty)
    _check_keywords(kwargs)
    _require_jit(kwargs)
    analysis.studies.require_estimable("A posterior under flat priors")
    excess = tails.excess(analysis, penalty)
    if analysis.priors:
        _checks.warn(
            f"sample uses flat priors, and leaves out {_checks.quoted(analysis.priors)}. To "
            "include them, call pm.sample on fit.model."
        )
    options: dict[str, Any] = {"chains": 4} | kwargs
    are_counts = isinstance(analysis, CountAnalysis)
    output = (CountsOutput if are_counts else EffectsOutput)(analysis, variables_of(fit))
    kept = list(options.pop("var_names", None) or output.names)
    for name in kept:
        _checks.choice("var_names", name, output.names)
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
            for group, data in output.data().items():
                containers.set_group(idata, group, data)
            if pointwise:
                containers.set_group(idata, "log_likelihood", output.log_likelihood(draws))
            if with_prior:
                containers.set_group(idata, "log_prior", zeros_like(posterior, output.flat))
    return idata


def _check_keywords(kwargs: dict[str, Any]) -> None:
    known = [*inspect.signature(pm.sample).parameters, "penalty", "target_accept", "nuts"]
    for name in kwargs:
        if name in ("model", "initvals"):
            raise TypeError(f'sample builds and starts its own model, so it takes no "{name}".')
        if name == "return_inferencedata" and not kwargs[name]:
            raise TypeError(
                "sample works out the model's variables after sampling, and so always returns "
                "ArviZ's groups. Leave out return_inferencedata=False."
            )
        close = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
        if name not in known and close and name != "max_treedepth":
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


def draws_of(analysis: Analysis, idata: Any) -> dict[str, Array]:
    """Collect each parameter's draws, from `sample` or from pm.sample on the fit's model."""
    posterior = containers.group(idata, "posterior")
    if posterior is None:
        raise TypeError(f"idata must be the result of sample, not {type(idata).__name__}.")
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
        if analysis.studies.is_simple and "tau2" in found:
            drawn[analysis.scale.name] = analysis.scale.own(found["tau2"])
    is_whole = drawn and all(each is not None for each in drawn.values())
    if not (is_whole and _same_effects(analysis, idata)):
        raise ValueError(
            "idata was not drawn for this fit's studies and parameters. Use sample(fit)."
        )
    return drawn


def _same_effects(analysis: Analysis, idata: Any) -> bool:
    if analysis.studies.counts is not None:
        return has_same_counts(analysis.studies.counts, idata)
    observed = containers.group(idata, "observed_data")
    if observed is None or not observed.data_vars or analysis.studies.has_offset:
        return True
    values = np.concatenate([each.to_numpy().ravel() for each in observed.values()])
    return np.array_equal(np.unique(values), np.unique(analysis.studies.effect))


@_checks.keywords
def compare_posterior(fit: Fit, idata: Any, level: float = 0.95) -> pd.DataFrame:
    """Set profile intervals beside equal-tailed credible intervals of the same level.

    Returns
    -------
    DataFrame
        Indexed as ``fit.params``, with ``estimate``, ``lower`` and ``upper`` from the fit, and
        ``posterior_median``, ``posterior_lower`` and ``posterior_upper`` from the draws.
    """
    draws = draws_of(analysis_of(fit), idata)
    tail = (1 - _checks.level(level)) / 2
    table = fit.params.to_frame().join(fit.confint(level))
    quantiles = [np.quantile(values, [0.5, tail, 1 - tail]) for values in draws.values()]
    table[["posterior_median", "posterior_lower", "posterior_upper"]] = np.array(quantiles)
    return table
