"""Fitted means, and prediction intervals for the true effect of a new row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import suggestion, warn
from pymc_brpl._numerics.distributions import critical_value
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies.studies import Studies
from pymc_brpl._studies.terms import Term
from pymc_brpl._tables.averaging import mean_rows
from pymc_brpl._tables.encoding import INTERCEPT, Encoding
from pymc_brpl.inference import _tables
from pymc_brpl.inference._methods.base import Method
from pymc_brpl.inference._methods.profile import unfound
from pymc_brpl.inference._rows import clusters

KINDS = ("t", "profile")
_EQUALITY_TOLERANCE = 1e-9  # relative; rows' variances that differ by less are equal


def _rows(studies: Studies, data: Any, each: bool = False) -> tuple[Array, pd.Index]:
    assert studies.encoding is not None
    if data is not None:
        return studies.encoding.encode(data)
    if studies.encoding.moderators.columns.empty and not each:
        return studies.design[:1], pd.Index(studies.coefficients)
    return studies.design, studies.labels


def categories(encoding: Encoding) -> list[str]:
    """Name the moderators that have levels. One of zeros and ones is a boolean."""
    declared = encoding.categories()
    table = encoding.moderators
    return [name for name in table if name in declared or set(table[name]) == {0, 1}]


def require_category(encoding: Encoding, by: Any, mend: str) -> None:
    """Refuse a `by` that names no categorical moderator."""
    names = categories(encoding)
    if not isinstance(by, str) or by not in names:
        mend = f"{suggestion(by, names)} {mend}" if names else f"This fit has none. {mend}"
        raise ValueError(f"by must name a categorical moderator of the fit, not {by!r:.40}. {mend}")


def level_rows(studies: Studies, by: Any) -> tuple[Array, pd.Index]:
    """Give the mean row of the design with every row set to each level of a moderator in turn."""
    assert studies.encoding is not None
    mend = "For a numeric one use predict, and for a model of your own use derived."
    require_category(studies.encoding, by, mend)
    values, labels = levels(studies, by)
    return mean_rows(studies.encoding, values.to_frame()), labels


def levels(studies: Studies, name: str) -> tuple[pd.Series, pd.Index]:
    """Give a categorical moderator's levels as the design holds them, and as results name them."""
    assert studies.encoding is not None
    values = studies.encoding.moderators[name].drop_duplicates().sort_values(ignore_index=True)
    given = None if studies.table is None or name not in studies.table else studies.table[name]
    is_boolean = given is not None and pd.api.types.infer_dtype(given) == "boolean"
    return values, pd.Index(list(map(bool, values)) if is_boolean else values.tolist(), name=name)


def means(analysis: Analysis, by: Any, versus: Any, method: Method) -> pd.DataFrame:
    """Tabulate each level's mean, or its difference from one level's."""
    rows, index = level_rows(analysis.studies, by)
    if versus is not None:
        if not pd.api.types.is_hashable(versus) or versus not in index.tolist():
            raise ValueError(f'"{by}" has no level "{versus}". {suggestion(versus, index)}')
        others = np.arange(len(index)) != index.tolist().index(versus)
        rows = rows[others] - rows[~others]
        index = index[others]
    return _tables.contrasts(analysis, rows, index, method, np.zeros(len(rows)), f"{by} ")


def added_variance(studies: Studies, data: Any) -> Array:
    """Give what multiplies each linear parameter, and then 1, in new rows' true variances.

    The result has a single row if all rows have the same variance.
    """
    count = len(studies.parameters)
    added = sum((_of_term(term, count, data) for term in studies.terms), np.zeros((1, count)))
    return np.column_stack([added, np.full(len(added), studies.fixed_variance)])


def _of_term(term: Term, count: int, data: Any) -> Array:
    weights = term.variance_weights(count)
    alike = (
        len(term.positions) == 1
        and np.ptp(weights, axis=0).max() <= _EQUALITY_TOLERANCE * weights.max()
    )
    # A slope on ±1 adds the same variance to every fitted row, but not to every new one.
    if alike and (data is None or _is_intercept(term)):
        return weights[:1]
    if data is None:
        return weights
    if term.encoding is None:
        raise ValueError(
            f'The variance that "{term.name}" adds differs between rows, and cannot be worked out '
            "for new ones from your own model. Call predict without data, or fit a formula."
        )
    names = term.encoding.design()[1]
    values = term.encoding.encode(data)[0][:, [names.index(column) for column in term.columns]]
    return Term(term.name, values, term.positions).variance_weights(count)


def _is_intercept(term: Term) -> bool:
    """Say whether no moderator multiplies a term's effect. A user's model has no formula."""
    if term.encoding is not None:
        return term.columns == (INTERCEPT,)
    return bool(np.ptp(term.values) <= _EQUALITY_TOLERANCE * np.abs(term.values).max())


def predict(analysis: Analysis, data: Any, method: Method, kind: str) -> pd.DataFrame:
    """Give the mean effect, and the true effect of a new row in new clusters."""
    analysis.require_meta_analysis("predict")
    added = added_variance(analysis.studies, data)
    rows, index = _rows(analysis.studies, data, len(added) > 1)
    table = _tables.contrasts(analysis, rows, index, method, what="the mean at ")
    ends = limits(analysis, rows, added, table, method.level, kind)
    return table.assign(prediction_lower=ends[:, 0], prediction_upper=ends[:, 1])


def limits(
    analysis: Analysis, rows: Array, added: Array, mean: pd.DataFrame, level: float, kind: str
) -> Array:
    """Give prediction limits, widened where need be to hold the intervals of the means."""
    added = np.broadcast_to(added, (len(rows), added.shape[1]))
    if not analysis.estimates_variances:
        lower, upper = np.outer([-np.inf, np.inf], np.ones(len(rows)))
    elif kind == "t":
        theta = np.append(analysis.linear, 1)
        t = -special.stdtrit(clusters.least_df(analysis.studies), (1 - level) / 2)
        half = t * np.sqrt((added @ theta).clip(0) + mean["se"].to_numpy() ** 2)
        lower, upper = mean["estimate"].to_numpy() + np.outer([-1, 1], half)
    else:
        if not analysis.profile.objective.predicts:
            raise ValueError(
                'prediction="profile" needs flat or Normal priors on the coefficients. Use '
                'prediction="t", or find_map(priors=False).'
            )
        distinct, which = np.unique(np.hstack([rows, added]), axis=0, return_inverse=True)
        contrasts, extra = np.split(distinct, [rows.shape[1]], axis=1)
        found = analysis.profile.prediction_limits(contrasts, extra, critical_value(level) ** 2)
        lower, upper = found[which.ravel()].T
        ends = {"lower": lower, "upper": upper}
        warn(*unfound(ends, mean.index, "the prediction at "))
    return np.column_stack([np.minimum(lower, mean["lower"]), np.maximum(upper, mean["upper"])])
