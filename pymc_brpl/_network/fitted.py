"""The fit of a network, with its comparisons of treatments."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl import _progress
from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._common.wording import warn
from pymc_brpl._network.evidence import Evidence
from pymc_brpl._network.likelihood import RotatedAnalysis
from pymc_brpl._network.rotation import Rotated
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl.inference import _tables
from pymc_brpl.inference._methods import read_method
from pymc_brpl.inference._methods.base import Method
from pymc_brpl.inference._rows import prediction as predictions

FIX_TAU2 = "Pass tau2=0 to fit_network for the common-effect model, or fix tau2 at another value."
_SEARCH_FLOATS = 1_000_000  # the contrasts searched at once, times the square of the treatments


@dataclass(frozen=True, eq=False)
class Fitted:
    """A network and how it is fitted. The coefficients are the later treatments minus the first."""

    evidence: Evidence
    penalty: Penalty
    fixed_tau2: float | None

    @functools.cached_property
    def rotated(self) -> Rotated:
        """The independent rows."""
        return Rotated.of(self.evidence)

    @functools.cached_property
    def analysis(self) -> GaussianAnalysis:
        """The fit of the rotated rows."""
        if not self.has_tau2(self.evidence.residual_df):
            raise ValueError(
                "This network has no residual degree of freedom: no comparison is made twice, "
                f"directly or through a loop, so the data say nothing about tau2. {FIX_TAU2}"
            )
        return self.analyse(self.rotated, self.rotated.loadings[:, 1:])

    @property
    def tau2(self) -> float:
        """The estimate, or the fixed value."""
        return self.analysis.line.tau2 if self.fixed_tau2 is None else self.fixed_tau2

    def has_tau2(self, residual_df: int) -> bool:
        """Say whether a model with so many residual degrees of freedom can be fitted."""
        return residual_df > 0 or self.fixed_tau2 is not None

    def analyse(self, rotated: Rotated, design: Array) -> GaussianAnalysis:
        """Fit other rows, or another design, in the same way."""
        return RotatedAnalysis(rotated.as_studies(design, self.fixed_tau2), self.penalty)

    def method(self, name: Any = "profile", level: Any = 0.95) -> Method:
        """Validate a method. Its own refusals would count the rotated rows as studies."""
        method = read_method(name, level)
        if method.takes_cluster:
            raise ValueError(f'{method.title} is not for networks. Use method="profile".')
        if self.fixed_tau2 is None and len(self.rotated.effect) > method.most_studies:
            raise ValueError(
                f"{method.title} takes at most {method.most_studies:,} studies, where each arm "
                "after a study's second counts as a further study. This network is larger, so "
                'use method="profile".'
            )
        return method

    def summary(self, reference: int, method: Method) -> tuple[pd.DataFrame, list[str]]:
        """Tabulate the other treatments against the reference, and tau2; and give cautions."""
        values, cautions = versus(self.analysis, list(self.evidence.treatments), reference, method)
        return pd.DataFrame(
            values, self.summary_names(reference), _tables.SUMMARY_COLUMNS
        ), cautions

    def summary_names(self, reference: int) -> list[Any]:
        """Name the rows of `summary`."""
        names = [name for at, name in enumerate(self.evidence.treatments) if at != reference]
        return [*names, "tau2"] if self.fixed_tau2 is None else names

    def comparisons(self, method: Method, prediction: str | None = None) -> pd.DataFrame:
        """Tabulate every ordered pair. Each is searched once, and then turned round."""
        count = len(self.evidence.treatments)
        first, second = np.tril_indices(count, -1)
        rows = differences(count, first, second)
        if (key := (method.name, method.level)) not in self._searched:
            self._searched[key] = self._search(
                rows, pair_names(self.evidence, first, second), method
            )
        values, cautions = self._searched[key]
        warn(*cautions)
        table = pd.DataFrame(np.vstack([values, turned(values)]), columns=_tables.SUMMARY_COLUMNS)
        if prediction is not None:
            added = predictions.added_variance(self.analysis.studies, None)
            forward = table[: len(rows)]
            ends = predictions.limits(self.analysis, rows, added, forward, method.level, prediction)
            table[["prediction_lower", "prediction_upper"]] = np.vstack([ends, -ends[:, ::-1]])
        first, second = np.append(first, second), np.append(second, first)
        order = np.lexsort([second, first])
        first, second = first[order], second[order]
        table = table.iloc[order].set_axis(self.evidence.pairs(first, second))
        return table.assign(studies=self.evidence.direct[first, second])

    @functools.cached_property
    def _searched(self) -> dict[tuple[str, float], tuple[Array, list[str]]]:
        """The pairs by each method and level, which the league table and the ranking share."""
        return {}

    def _search(self, rows: Array, names: list[str], method: Method) -> tuple[Array, list[str]]:
        step = max(1, _SEARCH_FLOATS // len(self.evidence.treatments) ** 2)
        starts = range(0, len(rows), step)
        parts = [
            tabulate(self.analysis, rows[at : at + step], names[at : at + step], method)
            for at in (_progress.counted(starts, "batches of pairs") if starts[1:] else starts)
        ]
        return np.vstack([values for values, _ in parts]), [c for _, some in parts for c in some]


def differences(count: int, first: Any, second: Any) -> Array:
    """Give the contrasts first - second among `count` treatments, as rows for the coefficients."""
    effects = np.eye(count)[:, 1:]
    return effects[first] - effects[second]


def pair_names(evidence: Evidence, first: np.ndarray, second: np.ndarray) -> list[str]:
    """Name comparisons for messages."""
    pairs = zip(evidence.names(first), evidence.names(second), strict=True)
    return [f"{one} versus {other}" for one, other in pairs]


def tabulate(
    analysis: GaussianAnalysis,
    rows: Array,
    names: list[Any],
    method: Method,
    what: str = "",
    *,
    with_tau2: bool = False,
) -> tuple[Array, list[str]]:
    """Give a summary's columns for some contrasts, and for any estimate of tau2; and cautions."""
    own = slice(analysis.p, None) if with_tau2 else slice(0)
    names = [*names, *analysis.names[own]]
    found = method.columns(analysis, rows, names, np.zeros(len(rows)), len(names) > len(rows))
    found["estimate"] = np.append(rows @ analysis.profile.beta, analysis.params[own])
    found["se"] = np.append(analysis.contrast_se(rows), analysis.se[own])
    values = np.column_stack([found[column] for column in _tables.SUMMARY_COLUMNS])
    return values, method.cautions(found, names, what)


def versus(
    analysis: GaussianAnalysis,
    treatments: list[Any],
    reference: int,
    method: Method,
    what: str = "",
) -> tuple[Array, list[str]]:
    """Tabulate the other treatments of an analysis against one, and then any estimate of tau2."""
    others = np.delete(np.arange(len(treatments)), reference)
    # Each pair is searched the way round that `comparisons` takes, or calibration's draws differ.
    rows = differences(len(treatments), others.clip(min=reference), others.clip(max=reference))
    names = [treatments[other] for other in others]
    values, cautions = tabulate(analysis, rows, names, method, what, with_tau2=True)
    values[:reference] = turned(values[:reference])
    return values, cautions


def turned(values: Array) -> Array:
    """Give the summary's columns for the opposite comparisons, with no negative zero."""
    estimate, se, lower, upper, pvalue = values.T
    return np.column_stack([0 - estimate, se, 0 - upper, 0 - lower, pvalue])
