"""Cochran's Q, the variance parameters, and I² and H²."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl._checks import Array
from pymc_brpl._distributions import critical_value
from pymc_brpl._inference import asymptotic, derived
from pymc_brpl._inference.nulls import Null
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies.parameters import to_linear
from pymc_brpl._studies.studies import Studies


def _cochran(analysis: Analysis) -> tuple[float, float]:
    """Give Q, and tr(W - WX(X'WX)⁻¹X'W), where W is the inverse of the known covariance."""
    studies = analysis.studies
    if studies.covariance is None:
        squares = analysis.profile.squares
        if studies.fixed_tau2:
            squares = type(squares).of(replace(studies, fixed_tau2=None))
        fixed = squares.at(0.0)
        return fixed.q, fixed.residual_weight
    common = Analysis(replace(studies, terms=(), parameters=(), fixed_tau2=0.0), "none")
    residual, precision = common.solution.residual, common.precision
    lost = np.sum(precision.times(common.solution.fitted_root) ** 2)
    return float(residual @ precision.times(residual)), float(precision.diagonal().sum() - lost)


def q_and_i2(analysis: Analysis) -> tuple[float, float]:
    """Give the Q and the whole I² of `heterogeneity`, without the work of its intervals."""
    studies, (q, weight) = analysis.studies, _cochran(analysis)
    df, total = studies.residual_df, true_variance(analysis)
    h2 = 1 + total * weight / df if studies.parameters or total else max(q / df, 1)
    return q, 100 * (1 - 1 / h2)


def true_variance(analysis: Analysis) -> float:
    """Give the variance of a row's true effect from all the terms, averaged over the rows."""
    return float(np.mean(sum(analysis.added_variances()))) + (analysis.studies.fixed_tau2 or 0.0)


def _scales(studies: Studies, natural: Array) -> dict[str, Array]:
    """Give the rows of a model's only variance. One that is named as in `params` has that value."""
    (parameter,), tau2 = studies.parameters, studies.tau2(natural)
    own = parameter.own(natural[:, 0])
    own[1:] = own[1:] if parameter.increasing else own[:0:-1]
    name = parameter.name if parameter.name.startswith("tau2[") else "tau2"
    scales = {name: tau2, name.replace("tau2", "tau", 1): np.sqrt(tau2)}
    if parameter.name not in scales:
        return scales if studies.is_simple else {parameter.name: own} | scales
    if np.allclose(scales[parameter.name], own, rtol=1e-9, atol=0, equal_nan=True):
        return scales
    return {parameter.name: own} | {f"{key}[effects]": value for key, value in scales.items()}


def _only_variance(
    analysis: Analysis, natural: Array, typical: float, q: float
) -> dict[str, Array]:
    """Give the estimates and limits where there is at most one variance parameter."""
    studies, alone = analysis.studies, np.array([1, np.nan, np.nan])
    fixed = studies.fixed_tau2 or 0.0
    if studies.parameters:
        loading = sum(term.own_variance(np.ones((1, 1))).mean() for term in studies.terms)
        rows, h2 = _scales(studies, natural), 1 + (loading * natural[:, 0] + fixed) / typical
    else:  # a common effect says nothing of tau2, so its I² and H² come from Q
        rows = {"tau2": fixed * alone, "tau": np.sqrt(fixed) * alone}
        h2 = (1 + fixed / typical if fixed else max(q / studies.residual_df, 1)) * alone
    return rows | {"I2": 100 * (1 - 1 / h2), "H2": h2}


def _shares(analysis: Analysis, typical: float, cut: float) -> dict[str, Array]:
    """Give the estimates and limits of each term's I², and of the whole I² and H²."""
    studies, count = analysis.studies, len(analysis.parameters)
    # Each term's mean variance is linear in θ, and in 1.
    means = {"rows": np.append(np.zeros(count), studies.fixed_tau2)} if studies.fixed_tau2 else {}
    for term in studies.terms:
        for a, basis in term.basis().items():
            means.setdefault(term.name, np.zeros(count + 1))[a] += term.own_variance(basis).mean()
    weights = np.array([*means.values(), sum(means.values())]).T

    def shares(beta: Array, natural: Array) -> Array:
        variances = to_linear(studies.parameters, natural) @ weights[:-1] + weights[-1]
        return variances / (variances[:, -1:] + typical)

    estimate = shares(np.empty(0), analysis.profile.natural[None])
    found = np.column_stack([estimate.T, derived.limits(analysis, shares, cut)]).clip(0, 1)
    rows = dict(zip([*(f"I2[{name}]" for name in means), "I2"], 100 * found, strict=True))
    asymptotic.warn_of_unfound(pd.DataFrame(found[:, 1:], list(rows), ["lower", "upper"]))
    return rows | {"H2": 1 / (1 - found[-1])}


def heterogeneity(analysis: Analysis, level: float) -> pd.DataFrame:
    """Give Cochran's Q, the variance parameters, and I² and H²."""
    analysis.require_meta_analysis("heterogeneity")
    studies, profile, df = analysis.studies, analysis.profile, analysis.studies.residual_df
    if df == 0:
        raise ValueError("heterogeneity needs more studies than coefficients.")
    count, cut = len(studies.parameters), critical_value(level) ** 2
    lower, upper, split = profile.limits(np.empty((0, analysis.p)), cut, range(count))
    names = pd.Index(["tau2"] if studies.is_simple else analysis.names[analysis.p :])
    natural, pvalues = (
        np.array([profile.natural, lower, upper]),
        asymptotic.parameter_pvalues(analysis),
    )
    asymptotic.warn_of_pieces(names[split].tolist())
    asymptotic.warn_of_unfound(
        pd.DataFrame({"lower": lower, "upper": upper, "pvalue": pvalues}, names)
    )
    q, weight = _cochran(analysis)
    typical = df / weight  # Higgins and Thompson's typical sampling variance
    rows = {"Q": [q, np.nan, np.nan, df, special.chdtrc(df, q)]}
    if count < 2:
        pvalue, scales = (
            pvalues[0] if count else np.nan,
            _only_variance(analysis, natural, typical, q),
        )
        rows |= {name: [*values, df, pvalue] for name, values in scales.items()}
    else:
        own = np.vstack(
            [analysis.params[analysis.p :], asymptotic.own_limits(studies.parameters, natural[1:])]
        )
        for a, name in enumerate(names):
            rows[name] = [*own[:, a], Null.of_parameter(analysis, a, 0.0).df, pvalues[a]]
        rows |= {
            k: [*values, np.nan, np.nan] for k, values in _shares(analysis, typical, cut).items()
        }
    columns = ["estimate", "lower", "upper", "df", "pvalue"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
