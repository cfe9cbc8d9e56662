"""Tables derived from a fit: predictions, and the measures of heterogeneity."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl import _checks, inference
from pymc_brpl._checks import Array
from pymc_brpl._distributions import critical_value
from pymc_brpl._input.parameters import to_linear, to_own
from pymc_brpl._input.studies import Studies
from pymc_brpl._input.terms import Term
from pymc_brpl._report import clusters
from pymc_brpl._search.analysis import Analysis


def _rows(analysis: Analysis, data: Any, each: bool = False) -> tuple[Array, pd.Index]:
    studies, encoding = analysis.studies, analysis.studies.encoding
    assert encoding is not None
    if data is not None:
        return encoding.encode(data)
    if encoding.moderators.columns.empty and not each:
        return studies.design[:1], pd.Index(studies.coefficients)
    return studies.design, studies.labels


def means(analysis: Analysis, data: Any, level: float, each: bool = False) -> pd.DataFrame:
    """Give the mean effect at rows of moderators. With `each`, the default is every study's."""
    design, index = _rows(analysis, data, each)
    if not (known := analysis.is_estimable(design)).all():
        analysis.studies.require_estimable(f"The mean at {_checks.quoted(index[~known])}")
    rows, which = np.unique(design, axis=0, return_inverse=True)
    limits = analysis.profile.limits(rows, critical_value(level) ** 2)
    lower, upper, split = (values[which.ravel()] for values in limits)
    inference.warn_of_pieces(index[split].tolist(), "the mean at ")
    se = analysis.contrast_se(design)
    columns = {"estimate": design @ analysis.profile.beta, "se": se, "lower": lower, "upper": upper}
    return inference.warn_of_unfound(pd.DataFrame(columns, index=index.copy()), "the mean at ")


def predict(analysis: Analysis, data: Any, level: float) -> pd.DataFrame:
    """Give the mean effect, and the true effect of a new row in new clusters."""
    analysis.require_meta_analysis("predict")
    spread = new_variance(analysis, data)
    return with_prediction(analysis, means(analysis, data, level, len(spread) > 1), spread, level)


def new_variance(analysis: Analysis, data: Any) -> Array:
    """Give the variance of new rows' true effects: one value, if all rows have the same."""
    studies = analysis.studies
    theta = to_linear(studies.parameters, analysis.profile.natural)
    added = [_new_variance(term, theta[term.positions], data) for term in studies.terms]
    return sum(added, np.array([studies.fixed_tau2 or 0.0]))


def with_prediction(
    analysis: Analysis, table: pd.DataFrame, spread: Array, level: float
) -> pd.DataFrame:
    """Add prediction limits to a table of means."""
    t = -special.stdtrit(clusters.least_df(analysis.studies), (1 - level) / 2)
    half = t * np.sqrt(spread + table["se"] ** 2)
    table["prediction_lower"] = np.minimum(table["estimate"] - half, table["lower"])
    table["prediction_upper"] = np.maximum(table["estimate"] + half, table["upper"])
    return table


def _new_variance(term: Term, covariance: Array, data: Any) -> Array:
    """Give what a term adds to new rows' variances: one value, if all rows have the same."""
    sizes = term.own_variance(np.eye(len(covariance)))
    if len(covariance) == 1 and np.ptp(sizes) <= 1e-9 * sizes.max():
        return term.own_variance(covariance)[:1]
    if data is None:
        return term.own_variance(covariance)
    if term.encoding is None:
        raise ValueError(
            f'The variance that "{term.name}" adds differs between rows, and cannot be worked out '
            "for new ones from your own model. Call predict without data, or fit a formula."
        )
    names = term.encoding.design()[1]
    values = term.encoding.encode(data)[0][:, [names.index(column) for column in term.columns]]
    return np.vecdot(values @ covariance, values)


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


def heterogeneity(analysis: Analysis, level: float) -> pd.DataFrame:
    """Give Cochran's Q, the variance parameters, and I² and H²."""
    analysis.require_meta_analysis("heterogeneity")
    studies, profile, df = analysis.studies, analysis.profile, analysis.studies.residual_df
    if df == 0:
        raise ValueError("heterogeneity needs more studies than coefficients.")
    count, fixed = len(studies.parameters), studies.fixed_tau2 or 0.0
    *ends, split = profile.limits(
        np.empty((0, analysis.p)), critical_value(level) ** 2, range(count)
    )
    names = ["tau2"] if studies.is_simple else analysis.names[analysis.p :]
    inference.warn_of_pieces([name for name, flag in zip(names, split, strict=True) if flag])
    natural, pvalues = np.array([profile.natural, *ends]), inference.parameter_pvalues(analysis)
    found = {"lower": ends[0], "upper": ends[1], "pvalue": pvalues}
    inference.warn_of_unfound(pd.DataFrame(found, names))
    q, weight = _cochran(analysis)
    typical = df / weight  # Higgins and Thompson's typical sampling variance
    rows = {"Q": [q, np.nan, np.nan, df, special.chdtrc(df, q)]}
    alone = np.array([1, np.nan, np.nan])
    if count < 2:
        tau2, pvalue = (natural[:, 0], pvalues[0]) if count else (fixed * alone, np.nan)
        loading = sum(term.own_variance(np.ones((1, 1))).mean() for term in studies.terms)
        scales = _scales(studies, natural) if count else {"tau2": tau2, "tau": np.sqrt(tau2)}
        total = (loading * tau2 if count else 0 * alone) + fixed
        # A common effect says nothing of tau2, so its I² and H² come from Q.
        h2 = 1 + total / typical if count or fixed else max(q / df, 1) * alone
        scales |= {"I2": 100 * (1 - 1 / h2), "H2": h2}
        rows |= {name: [*values, df, pvalue] for name, values in scales.items()}
    else:
        own = to_own(studies.parameters, natural)
        own[1:] = inference.own_limits(studies.parameters, natural[1:])
        for a, name in enumerate(names):
            rows[name] = [*own[:, a], inference.Null.of_parameter(analysis, a, 0.0).df, pvalues[a]]
        shares = {"rows": fixed} if fixed else {}
        for term, added in zip(studies.terms, analysis.added_variances(), strict=True):
            shares[term.name] = shares.get(term.name, 0.0) + added.mean()
        whole = sum(shares.values()) + typical
        scales = {f"I2[{name}]": 100 * share / whole for name, share in shares.items()}
        scales |= {"I2": 100 * (1 - typical / whole), "H2": whole / typical}
        rows |= {name: [*value * alone, np.nan, np.nan] for name, value in scales.items()}
    columns = ["estimate", "lower", "upper", "df", "pvalue"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
