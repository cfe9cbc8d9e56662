"""Tables of the parameters and of their linear combinations, by any method."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl import _checks
from pymc_brpl._checks import Array
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.profile import UNREACHED
from pymc_brpl.inference._methods.base import Columns, Method

SUMMARY_COLUMNS = ["estimate", "se", "lower", "upper", "pvalue"]
_SEARCHED = {"lower": "lower limit", "upper": "upper limit", "pvalue": "p-value"}


def unfound(found: Any, names: Any, what: str = "") -> list[str]:
    """Say which limits and p-values a search could not find, if any. `found` holds columns."""
    lost = {kind: np.isnan(np.asarray(found[c])) for c, kind in _SEARCHED.items() if c in found}
    gaps = [
        f"the {kind} of {what}{_checks.quoted(names[i] for i in np.flatnonzero(where))}"
        for kind, where in lost.items()
        if where.any()
    ]
    return [f"NaN stands for {', and '.join(gaps)}. {UNREACHED}"] if gaps else []


def _cautions(method: Method, found: Columns, names: Any, what: str = "") -> list[str]:
    """Say what the user must be told of a method's columns."""
    split = [names[i] for i in np.flatnonzero(found.get("split", []))]
    cautions = [_checks.in_pieces(what + _checks.quoted(split))] if split else []
    return cautions + unfound(found, names, what) if method.searches else cautions


def warn_of(cautions: list[str]) -> None:
    """Give each caution as a warning."""
    for caution in cautions:
        _checks.warn(caution)


def parameters(
    analysis: Analysis, method: Method, tested: bool = True, what: str = ""
) -> tuple[pd.DataFrame, list[str]]:
    """Tabulate every parameter that the method covers, with tests against 0; and give cautions."""
    method.require(analysis)
    count = len(analysis.names) if method.covers_variances else analysis.p
    names = analysis.names[:count]
    (known,) = np.nonzero(analysis.estimable[:count])
    rows = np.eye(analysis.p)[analysis.estimable[: analysis.p]]
    null = np.zeros(len(rows)) if tested else None
    named = [names[j] for j in known]
    found = method.columns(analysis, rows, named, null, count > analysis.p)
    columns = {"estimate": analysis.params[known], "se": analysis.se[known]} | found
    columns.pop("split", None)
    values = np.full((count, len(columns)), np.nan)
    values[known] = np.transpose(list(columns.values()))
    return pd.DataFrame(values, names, list(columns)), _cautions(method, found, named, what)


def variances(analysis: Analysis, method: Method) -> Columns:
    """Give the limits of the variance parameters on their own scales, and their tests against 0."""
    method.require_variances()
    method.require(analysis)
    names = analysis.studies.variance_names
    if not names:
        return dict.fromkeys(_SEARCHED, np.empty(0))
    found = method.columns(analysis, np.empty((0, analysis.p)), names, np.empty(0), True)
    warn_of(_cautions(method, found, names))
    return found


def contrasts(
    analysis: Analysis,
    rows: Array,
    index: pd.Index,
    method: Method,
    null: Array | None = None,
    what: str = "",
) -> pd.DataFrame:
    """Give a summary's columns for rows @ beta. Without `null`, there are no p-values."""
    method.require(analysis)
    if not (known := analysis.is_estimable(rows)).all():
        analysis.studies.require_estimable(f"The estimate of {what}{_checks.quoted(index[~known])}")
    estimate = rows @ analysis.profile.beta
    table = {"estimate": estimate, "se": analysis.contrast_se(rows)}
    table |= {"lower": estimate, "upper": estimate}
    if null is not None:
        table["pvalue"] = 1.0 * (null == 0)
    hypotheses = rows if null is None else np.column_stack([rows, null])
    _, first, which = np.unique(hypotheses, axis=0, return_index=True, return_inverse=True)
    which = which.ravel()
    first = first[rows[first].any(axis=1)]  # a row of zeros is a constant
    tested = None if null is None else null[first]
    found = method.columns(analysis, rows[first], index[first], tested, False)
    warn_of(_cautions(method, found, index[first], what))
    found.pop("split", None)
    for name, values in found.items():
        by_kind = np.full(len(rows), np.nan)
        by_kind[which[first]] = values
        table[name] = np.where(rows.any(axis=1), by_kind[which], table.get(name, np.nan))
    return pd.DataFrame(table, index.copy())
