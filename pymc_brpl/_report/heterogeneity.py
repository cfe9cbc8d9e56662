"""Cochran's Q, the variance parameters, and I² and H²."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import warn
from pymc_brpl._numerics.distributions import critical_value
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.nulls import Null
from pymc_brpl._studies.parameters import correlations, to_linear
from pymc_brpl._studies.studies import Studies
from pymc_brpl.inference import _tables
from pymc_brpl.inference._derived import monotone
from pymc_brpl.inference._derived.expressions import ONE, product, total
from pymc_brpl.inference._derived.functions import natural_symbols
from pymc_brpl.inference._derived.quantities import Profiles
from pymc_brpl.inference._methods.base import Method
from pymc_brpl.inference._methods.profile import unfound

Rows = dict[str, list[float]]
_ROUND_TRIP_TOLERANCE = 1e-9  # the relative error of a change of scale and back


def _mean_weights(studies: Studies) -> dict[str, Array]:
    """Give what multiplies each θ, and then 1, in each term's variance averaged over the rows."""
    count = len(studies.parameters)
    means = {"rows": np.append(np.zeros(count), studies.fixed_tau2)} if studies.fixed_tau2 else {}
    for term in studies.terms:
        weights = np.append(term.variance_weights(count).mean(axis=0), 0.0)
        means[term.name] = means.get(term.name, 0.0) + weights
    return means


def _h2(studies: Studies, natural: Array, q: float, typical: float) -> Array:
    """Give H² at rows of natural values. A common effect says nothing of tau2, so it uses Q."""
    if not (means := _mean_weights(studies)):
        return np.full(len(natural), max(q / studies.residual_df, 1.0))
    weights = np.sum(list(means.values()), axis=0)
    return 1 + (to_linear(studies.parameters, natural) @ weights[:-1] + weights[-1]) / typical


def q_and_i2(analysis: Analysis) -> tuple[float, float]:
    """Give the Q and the whole I² of `heterogeneity`, without the work of its intervals."""
    q, typical = analysis.homogeneity()
    return q, 100 * (1 - 1 / _h2(analysis.studies, analysis.profile.natural[None], q, typical)[0])


def _scales(studies: Studies, natural: Array) -> dict[str, Array]:
    """Give the rows of a model's only variance. A row named as in `params` has the same value."""
    (parameter,) = studies.parameters
    tau2 = studies.tau2(natural)
    own = parameter.own(natural[:, 0])
    own[1:] = own[1:] if parameter.increasing else own[:0:-1]
    name = parameter.name if parameter.name.startswith("tau2[") else "tau2"
    scales = {name: tau2, name.replace("tau2", "tau", 1): np.sqrt(tau2)}
    if parameter.name not in scales:
        return scales if studies.has_one_variance else {parameter.name: own} | scales
    if np.allclose(scales[parameter.name], own, rtol=_ROUND_TRIP_TOLERANCE, atol=0, equal_nan=True):
        return scales
    return {parameter.name: own} | {f"{key}[effects]": value for key, value in scales.items()}


def _one_variance(analysis: Analysis, method: Method, q: float, typical: float) -> Rows:
    """Give the rows where there is at most one variance parameter, whose test they all share."""
    studies = analysis.studies
    found = _tables.variances(analysis, method)
    if studies.parameters:
        (parameter,) = studies.parameters
        ends = parameter.natural([found["lower"], found["upper"]])
        natural = np.vstack(
            [analysis.profile.natural, ends if parameter.increasing else ends[::-1]]
        )
        h2 = _h2(studies, natural, q, typical)
        scales = _scales(studies, natural)
        pvalue = found["pvalue"][0]
    else:
        h2 = _h2(studies, np.empty((3, 0)), q, typical)
        tau2 = np.array([studies.fixed_variance, np.nan, np.nan])
        pvalue = np.nan
        scales = {"tau2": tau2, "tau": np.sqrt(tau2)}
        h2[1:] = np.nan
    scales |= {"I2": 100 * (1 - 1 / h2), "H2": h2}
    return {name: [*values, studies.residual_df, pvalue] for name, values in scales.items()}


def _several_variances(analysis: Analysis, method: Method) -> Rows:
    """Give a row for each variance parameter, with its own test."""
    found = _tables.variances(analysis, method)
    lower, upper, pvalues = found["lower"], found["upper"], found["pvalue"]
    df = [Null.of_parameter(analysis, a, 0.0).df for a in range(len(pvalues))]
    rows = zip(analysis.params[analysis.p :], lower, upper, df, pvalues, strict=True)
    return dict(zip(analysis.studies.variance_names, map(list, rows), strict=True))


def _shares(analysis: Analysis, method: Method, typical: float) -> Rows:
    """Give rows for each term's I², and for the whole I² and H², which have no test."""
    means = _mean_weights(analysis.studies)
    linear = natural = natural_symbols(analysis.studies)
    for a, (b, c) in correlations(analysis.parameters).items():
        covariance = product([(natural[a], 1.0), (natural[b], 0.5), (natural[c], 0.5)])
        linear = [*linear[:a], covariance, *linear[a + 1 :]]
    every = [*means.values(), np.sum([*means.values()], axis=0)]
    variances = [total(zip([*linear, ONE], weights, strict=True)) for weights in every]
    whole = total([(variances[-1], 1.0), (ONE, typical)])
    profiles = Profiles(analysis, critical_value(method.level) ** 2)
    estimates = analysis.profile.beta[None], analysis.profile.natural[None]
    found = np.empty((len(variances), 3))
    with np.errstate(all="ignore"):
        for row, variance in zip(found, variances, strict=True):
            share = product([(variance, 1.0), (whole, -1.0)])
            if method.searches:
                pieces, _ = profiles.pieces(share)
            else:
                ends = monotone.columns(analysis, share, "I2", method, None)
                pieces = [(ends["lower"], ends["upper"])]
            row[:] = share(*estimates)[0], np.min(pieces), np.max(pieces)
    found = found.clip(0, 1)
    rows = dict(zip([*(f"I2[{name}]" for name in means), "I2"], 100 * found, strict=True))
    warn(*unfound({"lower": found[:, 1], "upper": found[:, 2]}, list(rows)))
    rows["H2"] = 1 / (1 - found[-1])
    return {name: [*values, np.nan, np.nan] for name, values in rows.items()}


def heterogeneity(analysis: Analysis, method: Method) -> pd.DataFrame:
    """Give Cochran's Q, the variance parameters, and I² and H²."""
    analysis.require_meta_analysis("heterogeneity")
    method.require(analysis)
    df = analysis.studies.residual_df
    if df < 1:
        raise ValueError("heterogeneity needs more informative studies than coefficients.")
    warn(*analysis.cautions())
    q, typical = analysis.homogeneity()
    rows = {"Q": [q, np.nan, np.nan, df, special.chdtrc(df, q)]}
    if len(analysis.parameters) < 2:
        rows |= _one_variance(analysis, method, q, typical)
    else:
        rows |= _several_variances(analysis, method) | _shares(analysis, method, typical)
    columns = ["estimate", "lower", "upper", "df", "pvalue"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
