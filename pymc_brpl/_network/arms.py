"""Turn the arms of each study into its contrasts, by the rules of `effect_sizes`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import some_studies, warn
from pymc_brpl._input.published import (
    SMALL_CELL,
    Rows,
    checked_cells,
    require_valid_means,
    require_valid_rates,
)
from pymc_brpl._network.evidence import Study

Contrasts = tuple[Array, Array]  # y and V
_ZERO = np.finfo(float).tiny  # only 0 is below this
_CORRECTION = 0.5


def of_estimates(estimate: Array, variance: Array) -> Contrasts:
    """Compare independent arms with the first, whose error all comparisons share."""
    return estimate[1:] - estimate[0], np.diag(variance[1:]) + variance[0]


def _log_odds_ratio(events: Array, others: Array) -> Contrasts:
    return of_estimates(np.log(events / others), 1 / events + 1 / others)


def _log_risk_ratio(events: Array, others: Array) -> Contrasts:
    n = events + others
    return of_estimates(np.log(events / n), others / events / n)


def _risk_difference(events: Array, others: Array) -> Contrasts:
    n = events + others
    return of_estimates(events / n, events * others / n**3)


def _log_rate_ratio(events: Array, time: Array) -> Contrasts:
    return of_estimates(np.log(events) - np.log(time), 1 / events)


def _mean_difference(mean: Array, sd: Array, n: Array) -> Contrasts:
    return of_estimates(mean, sd**2 / n)


def _hedges_g(mean: Array, sd: Array, n: Array) -> Contrasts:
    df = n.sum() - len(n)
    pooled = np.sqrt((n - 1) @ sd**2 / df)
    correction = special.poch((df - 1) / 2, 0.5) / np.sqrt(df / 2) if df > 1 else np.nan
    difference, covariance = of_estimates(mean, 1 / n)
    g = correction * difference / pooled
    return g, covariance + np.outer(g, g) / (2 * n.sum())


def _log_ratio_of_means(mean: Array, sd: Array, n: Array) -> Contrasts:
    return of_estimates(np.log(mean / mean[0]), (sd / mean) ** 2 / n)


def _rates(rows: Rows) -> Array:
    require_valid_rates(rows)
    return np.array(rows.values)


def _means(rows: Rows) -> Array:
    require_valid_means(rows)
    return np.array(rows.values)


def _nonzero_means(rows: Rows) -> Array:
    mend = "A mean of 0 has no logarithm: use mean_difference or hedges_g."
    rows.require_estimable(0, rows.values[0] != 0, "positive or negative", mend)
    return _means(rows)


class Measure(NamedTuple):
    """An effect size that is computed from the numbers of arms."""

    arguments: tuple[str, ...]
    check: Callable[[Rows], Array]  # gives a row for each argument of `contrasts`
    contrasts: Callable[..., Contrasts]
    cells: int = 0  # how many of those arguments are counts, which are corrected for zeros
    undefined: str = "Check that the numbers of its arms are in the same units"
    may_be_logarithm: bool = True  # a mean difference is one if the means are of logarithms


_BINARY = "events", "n"
_CONTINUOUS = "mean", "sd", "n"
_NO_SPREAD = "At most one arm may have a standard deviation of 0. Check the numbers"
_NO_POOLED_SD = "It needs a positive standard deviation, and more than three participants"
_NO_RATIO = "The means must have one sign, and at most one arm a standard deviation of 0"
MEASURES = {
    "log_odds_ratio": Measure(_BINARY, checked_cells, _log_odds_ratio, 2),
    "log_risk_ratio": Measure(_BINARY, checked_cells, _log_risk_ratio, 2),
    "risk_difference": Measure(_BINARY, checked_cells, _risk_difference, 2, may_be_logarithm=False),
    "log_rate_ratio": Measure(("events", "time"), _rates, _log_rate_ratio, 1),
    "mean_difference": Measure(_CONTINUOUS, _means, _mean_difference, 0, _NO_SPREAD),
    "hedges_g": Measure(_CONTINUOUS, _means, _hedges_g, 0, _NO_POOLED_SD, may_be_logarithm=False),
    "log_ratio_of_means": Measure(_CONTINUOUS, _nonzero_means, _log_ratio_of_means, 0, _NO_RATIO),
}
ESTIMATES = Measure(("estimate", "variance"), lambda rows: np.array(rows.values), of_estimates)


class Arms(NamedTuple):
    """Checked numbers, with a column for each arm."""

    measure: Measure
    values: Array
    sizes: Array | None
    kept: Mask  # those of the given arms that have a column

    @classmethod
    def of(
        cls, measure: Measure, values: Array, titles: list[str], labels: pd.Index, missing: str
    ) -> Arms:
        """Check finite numbers, and refuse or drop the arms that give no estimate."""
        if measure is ESTIMATES:
            return cls(measure, values, None, np.ones(len(labels), dtype=bool))
        columns = tuple(pd.Series(each, labels) for each in values)
        rows = Rows(tuple(titles), columns, None, missing, 1, "arm")
        checked = measure.check(rows)
        sizes = rows.values[-1] if measure.arguments[-1] == "n" else None
        return cls(measure, checked, sizes, rows.complete)

    def study(self, label: Any, treatments: np.ndarray, columns: np.ndarray) -> Study:
        """Compute the contrasts of the study whose arms are in some columns."""
        order = np.lexsort([*self.values[:, columns], treatments])
        columns = columns[order]
        values = self.values[:, columns]
        if self.has_cell_below(columns, _ZERO):
            values[: self.measure.cells] += _CORRECTION
        with np.errstate(all="ignore"):
            contrasts = self.measure.contrasts(*values)
        sizes = None if self.sizes is None else self.sizes[columns]
        return Study(label, tuple(treatments[order].tolist()), *contrasts, sizes)

    def has_cell_below(self, columns: np.ndarray, least: float) -> bool:
        """Say whether any count of some arms is small."""
        return bool((self.values[: self.measure.cells, columns] < least).any())

    def warn_of_signs(self, columns: dict[Any, np.ndarray]) -> None:
        """Warn of ratios of negative means, for which a lower mean makes a higher ratio."""
        if self.measure.contrasts is not _log_ratio_of_means:
            return
        if negative := [label for label, own in columns.items() if self.values[0, own[0]] < 0]:
            meaning = (
                "A ratio above 1 then stands for a lower mean, which reverses better= in ranking"
            )
            if len(negative) < len(columns):
                meaning = "Ratios of negative and of positive means point in opposite directions"
            warn(
                f"The means are negative for {some_studies(negative)}. {meaning}. Use "
                "mean_difference or hedges_g, or change the signs."
            )

    def notes_on_cells(self, studies: list[Study], columns: dict[Any, np.ndarray]) -> list[str]:
        """Say which studies were corrected, and warn if those with a small cell dominate."""
        notes = []
        if zero := [label for label, own in columns.items() if self.has_cell_below(own, _ZERO)]:
            corrected = some_studies(zero)
            notes.append(f"For a zero cell, ½ was added to the cells of every arm of {corrected}.")
        is_small = np.array([self.has_cell_below(columns[s.label], SMALL_CELL) for s in studies])
        weights = np.array([np.sum(1 / study.covariance.diagonal()) for study in studies])
        is_heavy = 2 * weights[is_small].sum() > weights.sum()  # as risk differences can be
        if len(studies) > 1 and (is_heavy or is_small.mean() > 0.5):
            heavy = ", and have most of the precision" if is_heavy else ""
            notes.append(
                f"{is_small.sum():,} of the {len(studies):,} studies have a cell below "
                f"{SMALL_CELL}{heavy}, so the normal approximation to their effects is biased. "
                "Report the results as approximate, and check with leave_one_out whether they "
                "rest on a study with few events."
            )
            warn(notes[-1])
        return notes
