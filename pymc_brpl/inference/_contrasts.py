"""Intervals and tests for linear combinations of the coefficients, by any method."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl import _checks
from pymc_brpl._checks import Array
from pymc_brpl._distributions import critical_value
from pymc_brpl._search.analysis import Analysis
from pymc_brpl.inference import _asymptotic, _robust


class Method(NamedTuple):
    """How intervals are found."""

    level: float
    name: str = "profile"
    cluster: Any = None

    @classmethod
    def of(cls, level: Any, name: Any, cluster: Any) -> Method:
        """Validate a call's arguments."""
        _robust.check_method(name, ("profile", "calibrated"), cluster)
        return cls(_checks.level(level), name, cluster)


def table(
    analysis: Analysis,
    rows: Array,
    index: pd.Index,
    method: Method,
    null: Array | None = None,
    what: str = "",
) -> pd.DataFrame:
    """Give a summary's columns for rows @ beta. Without `null`, there are no p-values."""
    if not (known := analysis.is_estimable(rows)).all():
        analysis.studies.require_estimable(f"The estimate of {what}{_checks.quoted(index[~known])}")
    estimate = rows @ analysis.profile.beta
    tested = 0.0 * rows[:, 0] if null is None else null
    columns = {"estimate": estimate, "se": analysis.contrast_se(rows), "lower": estimate}
    found = pd.DataFrame(columns | {"upper": estimate, "pvalue": 1.0 * (tested == 0)})
    hypotheses = np.column_stack([rows, tested])
    _, first, which = np.unique(hypotheses, axis=0, return_index=True, return_inverse=True)
    first = first[rows[first].any(axis=1)]  # a row of zeros is a constant
    by_method = {"profile": _by_profile, "calibrated": _by_calibration, "robust": _by_sandwich}
    given = rows[first], index[first], method, None if null is None else null[first], what
    for name, values in by_method[method.name](analysis, *given).items():
        by_kind = np.full(which.max() + 1, np.nan)
        by_kind[which.ravel()[first]] = values
        found[name] = np.where(rows.any(axis=1), by_kind[which.ravel()], found.get(name, np.nan))
    return found.drop(columns=["pvalue"] * (null is None)).set_axis(index.copy())


def _by_profile(
    analysis: Analysis, rows: Array, index: pd.Index, method: Method, null: Array | None, what: str
) -> dict[str, Array]:
    lower, upper, split = analysis.profile.limits(rows, critical_value(method.level) ** 2)
    _asymptotic.warn_of_pieces(index[split].tolist(), what)
    found = {"lower": lower, "upper": upper}
    if null is not None and len(rows):
        ratios = analysis.profile.hold(rows[:, None], null[:, None]).ratio
        found["pvalue"] = special.chdtrc(1, ratios)
    _asymptotic.warn_of_unfound(pd.DataFrame(found, index), what)
    return found


def _by_calibration(
    analysis: Analysis, rows: Array, index: pd.Index, method: Method, null: Array | None, what: str
) -> dict[str, Array]:
    from pymc_brpl.inference import _calibrated

    lower, upper = _calibrated.mean_limits(analysis, rows, method.level).T
    found = {"lower": lower, "upper": upper}
    return found if null is None else found | {"pvalue": _calibrated.pvalues(analysis, rows, null)}


def _by_sandwich(
    analysis: Analysis, rows: Array, index: pd.Index, method: Method, null: Array | None, what: str
) -> dict[str, Array]:
    found = _robust.of_contrasts(analysis, rows, index, method.level, method.cluster, null)
    return {name: values.to_numpy() for name, values in found.items()}
