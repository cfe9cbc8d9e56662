"""The influence of each study or cluster on the result."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl import _checks, _progress
from pymc_brpl._report import study_estimates
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.least_squares import HIGH_LEVERAGE
from pymc_brpl._studies.collinearity import unidentified
from pymc_brpl.inference import _tables
from pymc_brpl.inference._methods.base import Method
from pymc_brpl.inference._rows import clusters
from pymc_brpl.inference._rows.refitting import MAX_REFITS, refit

_FAILURE_MESSAGES = {
    "unidentified": "a coefficient is unidentified, or a variance parameter is",
    "failed": "the refit fails",
}


def study_effects(analysis: Analysis) -> pd.DataFrame:
    """Give each study's fitted value, shrunken effect, weight, residual and influence."""
    analysis.require_meta_analysis("study_effects")
    studies = analysis.studies
    found = analysis.diagnostics()
    is_alone = found.unexplained <= 0
    for study in np.flatnonzero(~is_alone & (found.unexplained < HIGH_LEVERAGE)):
        others = studies.is_informative & (np.arange(len(is_alone)) != study)
        is_alone[study] = unidentified(studies.design[others]).any()
    if is_alone.any():
        _checks.warn(
            "The standardised residual is NaN for "
            f"{_checks.some_studies(studies.labels[is_alone])}: a study that alone "
            "determines a coefficient is fitted exactly."
        )
    columns = {
        "effect": found.effect,
        "fitted": found.fitted,
        "shrunken": found.shrunken,
        "shrunken_se": np.sqrt(found.error),
        "weight": 100 * study_estimates.weights(analysis),
        "standardised_residual": np.where(is_alone, np.nan, found.residual),
        "hat": found.hat,
        "cooks_distance": np.where(is_alone, np.nan, found.distance),
    }
    return pd.DataFrame(columns, index=studies.labels.copy())


def leave_one_out(analysis: Analysis, method: Method, cluster: Any) -> pd.DataFrame:
    """Refit without each cluster, or each study, in turn."""
    if analysis.studies.is_independent:
        analysis.require_meta_analysis("leave_one_out")
    analysis.require_flat("leave_one_out")
    studies = analysis.studies
    codes, labels = clusters.clusters(studies, cluster)
    needed = analysis.p + 1 + bool(studies.parameters)
    if len(studies.effect) < needed or len(labels) > MAX_REFITS:
        raise ValueError(
            f"leave_one_out needs at least {needed} studies here, so that each refit has enough "
            f"for its coefficients, and makes at most {MAX_REFITS:,} refits. There are "
            f"{len(studies.effect):,} studies, for {len(labels):,} refits."
        )
    values = np.full((len(labels), len(analysis.names), 5), np.nan)
    status = []
    cautions = []
    for code, label in enumerate(_progress.counted(labels, "refits")):
        others = codes != code
        rest = refit(analysis, studies.take(others)) if others.any() else "unidentified: all"
        status.append(rest if isinstance(rest, str) else rest.doubt or "ok")
        if not isinstance(rest, str):
            what = f'the refit without "{label}", for '
            values[code], notes = _tables.parameters(rest, method, what=what)
            cautions += notes
    _tables.warn_of(cautions)
    for kind, what in _FAILURE_MESSAGES.items():
        if len(flagged := labels[[each.startswith(kind) for each in status]]):
            _checks.warn(
                f"Without {_checks.quoted(flagged, 3)}, {what}. Those rows are NaN, and the column "
                '"status" says more.'
            )
    columns = pd.MultiIndex.from_product([analysis.names, _tables.SUMMARY_COLUMNS])
    table = pd.DataFrame(values.reshape(len(labels), -1), labels, columns)
    table["status", ""] = status
    return table
