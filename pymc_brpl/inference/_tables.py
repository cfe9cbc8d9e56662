"""Tables of the parameters and of their linear combinations, by any method."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._search.analysis import Analysis
from pymc_brpl.inference._methods.base import Columns, Method

SUMMARY_COLUMNS = ["estimate", "se", "lower", "upper", "pvalue"]


def of_parameters(
    analysis: Analysis, method: Method, tested: bool = True
) -> tuple[Columns, list[str]]:
    """Give a summary's columns and row names, for the estimable parameters that a method covers."""
    method.require(analysis)
    count = len(method.covered(analysis))
    (known,) = np.nonzero(analysis.estimable[:count])
    names = [analysis.names[j] for j in known]
    rows = np.eye(analysis.p)[analysis.estimable[: analysis.p]]
    null = np.zeros(len(rows)) if tested else None
    found = method.columns(analysis, rows, names, null, count > analysis.p)
    return {"estimate": analysis.params[known], "se": analysis.se[known]} | found, names


def parameters(
    analysis: Analysis, method: Method, tested: bool = True
) -> tuple[pd.DataFrame, list[str]]:
    """Tabulate every parameter that the method covers, with tests against 0; and give cautions."""
    found, names = of_parameters(analysis, method, tested)
    columns = [name for name in found if name != "split"]
    table = pd.DataFrame(np.transpose([found[name] for name in columns]), names, columns)
    if not analysis.estimable.all():
        table = table.reindex(method.covered(analysis))
    return table, method.cautions(found, names)


def variances(analysis: Analysis, method: Method) -> Columns:
    """Give the limits of the variance parameters on their own scales, and their tests against 0."""
    method.require_variances()
    method.require(analysis)
    names = analysis.studies.variance_names
    if not names:
        return dict.fromkeys(SUMMARY_COLUMNS, np.empty(0))
    found = method.columns(analysis, np.empty((0, analysis.p)), names, np.empty(0), True)
    warn(*method.cautions(found, names))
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
        analysis.studies.require_estimable(f"The estimate of {what}{quoted(index[~known])}")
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
    warn(*method.cautions(found, index[first], what))
    found.pop("split", None)
    for name, values in found.items():
        by_kind = np.full(len(rows), np.nan)
        by_kind[which[first]] = values
        table[name] = np.where(rows.any(axis=1), by_kind[which], table.get(name, np.nan))
    return pd.DataFrame(table, index.copy())
