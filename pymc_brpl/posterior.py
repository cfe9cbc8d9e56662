"""Sample the flat-prior posterior, and set it beside the penalised likelihood."""

from __future__ import annotations

import difflib
import inspect
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_brpl import _checks
from pymc_brpl._checks import PENALTIES, Array, Penalty
from pymc_brpl._input.studies import Studies
from pymc_brpl._reading.compiling import building
from pymc_brpl._reading.graph import element_names
from pymc_brpl._sampling import groups
from pymc_brpl.inference import Analysis
from pymc_brpl.penalties import adjustment
from pymc_brpl.results import Fit, analysis_of

__all__ = ["compare_posterior", "sample"]

_VARIABLES = ("beta", "tau2")


def sample(fit: Fit, *, penalty: Penalty = "none", **kwargs: Any) -> Any:
    """Draw from the posterior under flat priors on the coefficients and on tau2, with NUTS.

    Parameters
    ----------
    fit : Fit
        Supplies the studies. Its penalty, and any priors of its model, are not used.
    penalty : {"none", "mean", "median"}
        A penalty to include, which acts as a prior on tau2.
    **kwargs
        For ``pm.sample``, such as ``draws``, ``random_seed`` and ``progressbar``. Here ``chains``
        defaults to 4 and ``target_accept`` to 0.9.

    Returns
    -------
    InferenceData or DataTree
        As the installed ArviZ uses, with ``beta`` (dim ``coef``), ``tau2`` and the pointwise
        log-likelihood ``y`` (dim ``study``).

    Raises
    ------
    ValueError
        If there are too few studies for the posterior to be proper.
    """
    analysis = analysis_of(fit)
    _checks.choice("penalty", penalty, PENALTIES)
    _check_keywords(kwargs)
    tail = _tail(analysis.studies, penalty)
    if analysis.priors:
        _checks.warn(
            f"sample uses flat priors, and leaves out {_checks.quoted(analysis.priors)}. To "
            "include them, call pm.sample on fit.model."
        )
    options: dict[str, Any] = {"chains": 4} | kwargs
    kept = list(options.pop("var_names", None) or _VARIABLES)
    for name in kept:
        _checks.choice("var_names", name, _VARIABLES)
    if "step" not in options and "nuts" not in options:
        options.setdefault("target_accept", 0.9)
    options["idata_kwargs"] = dict(options.get("idata_kwargs") or {})
    pointwise = options["idata_kwargs"].pop("log_likelihood", True)
    with building():
        model = _whitened_model(analysis, penalty, tail)
    idata = pm.sample(model=model, **options)
    posterior = groups.group(idata, "posterior")
    if pointwise and posterior is not None:
        groups.set_group(idata, "log_likelihood", _log_likelihood(analysis.studies, posterior))
    # The sampler's own variables go only now, since PyMC's convergence checks read them.
    for name in ("posterior", "warmup_posterior"):
        if (draws := groups.group(idata, name)) is not None:
            groups.set_group(idata, name, draws[kept])
    return idata


def _check_keywords(kwargs: dict[str, Any]) -> None:
    known = [*inspect.signature(pm.sample).parameters, "penalty", "target_accept", "nuts"]
    for name in kwargs:
        if name in ("model", "initvals"):
            raise TypeError(f'sample builds and starts its own model, so it takes no "{name}".')
        close = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
        if name not in known and close and name != "max_treedepth":
            raise TypeError(f'sample() has no argument "{name}". Did you mean "{close[0]}"?')


def _tail(studies: Studies, penalty: Penalty) -> float:
    """Give the power a at which the posterior falls in tau2. Refuse a ≤ 1, and warn if a ≤ 3."""
    if not np.all(studies.loading):
        raise ValueError("sample needs a model in which tau2 enters every study's variance.")
    k, p = studies.design.shape
    lost = {"none": p, "mean": 2 * p, "median": 2 * p + 2 / 3}[penalty]
    tail = (k - lost) / 2
    if tail <= 1:
        raise ValueError(
            f'With {k} studies, {p} coefficient{"s" * (p > 1)} and penalty="{penalty}", the '
            f"flat-prior posterior is improper. It would take at least {int(lost) + 3} studies. "
            "The fit's profile intervals remain valid; or give tau2 a proper prior in your own "
            "model."
        )
    needs = {"mean of beta": 1.5, "sd of beta": 2, "mean of tau2": 2, "sd of tau2": 3}
    absent = [moment for moment, least in needs.items() if tail <= least]
    if absent:
        _checks.warn(
            f"With {k} studies the posterior has such heavy tails that these do not exist: "
            f"{', '.join(absent)} (sd is the standard deviation). ArviZ's columns for them, and "
            "their Monte Carlo errors, mean nothing. Use medians and quantiles, as "
            "compare_posterior does."
        )
    return tail


def _whitened_model(analysis: Analysis, penalty: Penalty, tail: float) -> pm.Model:
    """Write the posterior in variables that have no funnel and no heavy tail.

    Given tau2, beta is normal with precision G = LL', so z = L'(beta - beta(tau2)) is standard
    normal whatever tau2 is. The tail of log(tau2) falls at the rate a - 1, which may be as slow as
    1/6, so it is compressed to fall at the rate 1.
    """
    studies, squares = analysis.studies, analysis.profile.squares
    k, p = studies.design.shape

    def data(name: str, value: Any, shape: tuple[int | None, ...]) -> Any:
        # Not constants, so that compiled code is reused for other studies.
        return pytensor.shared(np.array(value, dtype=float), name=name, shape=shape)

    effect = data("standard_effect", squares.effect, (None,))
    design = data("standard_design", squares.design, (None, p))
    variance = data("standard_variance", squares.variance, (None,))
    loading = data("loading", np.broadcast_to(squares.loading, k), (None,))
    unit = data("unit", squares.unit, ())
    middle = data("middle", np.log((analysis.profile.tau2 + analysis.se_tau2) / squares.unit), ())
    stretch = data("stretch", max(1 / (tail - 1) - 1, 0), ())
    coords = {"study": studies.labels.tolist(), "coef": list(studies.coefficients)}
    with pm.Model(coords=coords, model=None) as model:
        t, z = pm.Flat("t"), pm.Flat("z", shape=p)
        log_tau2 = middle + t + stretch * pt.softplus(t - 2)
        weights = 1 / (variance + loading * pt.exp(log_tau2))
        weighted = design.T * weights
        factor = pt.linalg.cholesky(weighted @ design)
        centre = pt.linalg.solve_triangular(factor, weighted @ effect, lower=True)
        gamma = pt.linalg.solve_triangular(factor.T, centre + z, lower=False)
        log_det = 2 * pt.sum(pt.log(pt.diagonal(factor)))
        jacobian = log_tau2 + pt.log1p(stretch * pt.sigmoid(t - 2)) - log_det / 2
        pm.Potential("jacobian", jacobian + adjustment(log_det, weights * loading, penalty))

        offset = data("offset", studies.effect - np.sqrt(squares.unit) * squares.effect, (None,))
        mean = offset + pt.sqrt(unit) * (design @ gamma)
        observed = data("effect", studies.effect, (None,))
        pm.Normal("y", mean, pt.sqrt(unit / weights), observed=observed, dims="study")
        origin = data("origin", squares.origin, (p,))
        beta = origin + data("transform", squares.transform, (p, p)) @ gamma
        pm.Deterministic("beta", beta, dims="coef")
        pm.Deterministic("tau2", unit * pt.exp(log_tau2))
    return model


def _log_likelihood(studies: Studies, posterior: Any) -> Any:
    weights = studies.weights(posterior["tau2"].to_numpy())
    residual = studies.effect - posterior["beta"].to_numpy() @ studies.design.T
    values = (np.log(weights / (2 * np.pi)) - weights * residual**2) / 2
    pointwise = posterior[["chain", "draw"]].assign(y=(("chain", "draw", "study"), values))
    return pointwise.assign_coords(study=studies.labels.tolist())


def draws_of(analysis: Analysis, idata: Any) -> dict[str, Array]:
    """Collect each parameter's draws, from `sample` or from pm.sample on the fit's model."""
    posterior = groups.group(idata, "posterior")
    if posterior is None:
        raise TypeError(f"idata must be the result of sample, not {type(idata).__name__}.")
    found: dict[str, Array] = {}
    for name, variable in posterior.items():
        axes = [variable[dim].to_numpy() for dim in variable.dims[2:]]
        columns = variable.to_numpy().reshape(variable.shape[0] * variable.shape[1], -1).T
        found.update(zip(element_names(str(name), axes), columns, strict=True))
    *coefficients, dispersion = analysis.names
    if "tau2" in found and all(f"beta[{name}]" in found for name in coefficients):
        if posterior["beta"].shape[2:] == (len(coefficients),) and _same_effects(analysis, idata):
            draws = {name: found[f"beta[{name}]"] for name in coefficients}
            return draws | {dispersion: analysis.scale.from_tau2(found["tau2"])}
    elif all(name in found for name in analysis.names):
        if not analysis.scale.logarithm:
            found[dispersion] = np.abs(found[dispersion])  # a flat standard deviation has no sign
        return {name: found[name] for name in analysis.names}
    raise ValueError(
        "idata was not drawn for this fit's studies and coefficients. Use sample(fit)."
    )


def _same_effects(analysis: Analysis, idata: Any) -> bool:
    observed = groups.group(idata, "observed_data")
    if observed is None or "y" not in observed:
        return True
    return np.array_equal(observed["y"].to_numpy(), analysis.studies.effect)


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
