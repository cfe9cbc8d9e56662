"""The influence of each study or cluster on the result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl import _progress
from pymc_brpl._common.wording import quoted, some_studies, warn
from pymc_brpl._report import links, study_estimates
from pymc_brpl._report.links import Link
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.least_squares import HIGH_LEVERAGE
from pymc_brpl._studies.collinearity import unidentified
from pymc_brpl.inference import _tables
from pymc_brpl.inference._methods.base import Columns, Method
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
        warn(
            "The standardised residual is NaN for "
            f"{some_studies(studies.labels[is_alone])}: a study that alone "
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


def leave_one_out(analysis: Analysis, method: Method, cluster: Any, link: Link) -> pd.DataFrame:
    """Refit without each cluster, or each study, in turn."""
    if analysis.studies.is_independent:
        analysis.require_meta_analysis("leave_one_out")
    method.require(analysis)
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
    if method.takes_cluster and len(labels) < 3:
        raise ValueError(
            f"leave_one_out with {method.title} needs at least 3 clusters, so that each refit has "
            f'two to compare, but there are {len(labels)}. Use method="profile".'
        )

    status = []
    found = {}
    for code in _progress.counted(range(len(labels)), "refits"):
        others = codes != code
        rest = refit(analysis, studies.take(others)) if others.any() else "unidentified: all"
        status.append(rest if isinstance(rest, str) else rest.doubt or "ok")
        if cluster is not None and method.takes_cluster:
            method = replace(method, cluster=labels.to_numpy()[codes[others]])
        if not isinstance(rest, str):
            found[code] = _tables.of_parameters(rest, method)[0]
    table = _tabulate(found, labels, method.covered(analysis), method)
    if link.scale:
        means = links.transformable(studies, link)
        for name, is_mean in zip(studies.coefficients, means, strict=True):
            cells = [(name, column) for column in ("estimate", "lower", "upper")]
            table[cells] = link.back(table[cells]) if is_mean else np.nan
    is_penalised = studies.is_simple and analysis.penalty != "none"
    if is_penalised and studies.residual_df == 2 and method.searches:
        warn(
            "Each refit has a single residual degree of freedom, so its profile intervals are "
            'enormous. Pass method="calibrated".'
        )
    for kind, what in _FAILURE_MESSAGES.items():
        if len(flagged := labels[[each.startswith(kind) for each in status]]):
            warn(
                f"Without {quoted(flagged, 3)}, {what}. Those rows are NaN, and the column "
                '"status" says more.'
            )
    table["status", ""] = status
    return table


def _tabulate(
    found: dict[int, Columns], labels: pd.Index, names: list[str], method: Method
) -> pd.DataFrame:
    """Put each refit's columns in its row, and give the cautions of all the refits together."""
    first = next(iter(found.values()), dict.fromkeys(_tables.SUMMARY_COLUMNS))
    columns = [name for name in first if name != "split"]
    values = np.full((len(labels), len(names), len(columns)), np.nan)
    for code, each in found.items():
        values[code] = np.transpose([each[name] for name in columns])
    if found:
        stacked = {name: np.concatenate([each[name] for each in found.values()]) for name in first}
        named = [f"{name} without {labels[code]}" for code in found for name in names]
        warn(*method.cautions(stacked, named))
    index = pd.MultiIndex.from_product([names, columns])
    return pd.DataFrame(values.reshape(len(labels), -1), labels, index)
