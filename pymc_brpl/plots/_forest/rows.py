"""What a forest plot shows, from top to bottom."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl._checks import Array
from pymc_brpl._distributions import critical_value
from pymc_brpl._montecarlo.reference import SMALLEST
from pymc_brpl._report import clusters, links, subgroups
from pymc_brpl._report.links import Link
from pymc_brpl._search.analysis import Analysis
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.plots import _style
from pymc_brpl.plots._forest import estimates, wording
from pymc_brpl.plots._forest.ordering import arrange, sort_key

Kind = Literal["header", "heading", "study", "subgroup", "pooled", "prediction", "method", "note"]
_RIVALS = {
    "wald": "ML Wald",
    "dersimonian-laird": "DerSimonian–Laird",
    "double-resampling": "Double resampling",
    "lr": "Likelihood ratio",
    "knapp-hartung": "Knapp–Hartung",
    "mean-brpl": "Mean BRPL",
    "bartlett": "Bartlett",
    "skovgaard": "Skovgaard",
    "median-brpl": "Median BRPL",
}


@dataclass(frozen=True, eq=False)
class Row:
    """A line of text, with what is drawn beside it on the scale of the analysis."""

    kind: Kind
    cells: list[str]  # a study's and the header's columns; a note's phrases; or else one label
    values: Array = field(default_factory=lambda: np.empty(0))  # any estimate, then the limits
    interval: str = ""
    weight: str = ""
    share: float = 0.0  # a study's weight, as a number
    fitted: Array | None = None  # a study's own diamond
    gap: float = 0.0  # the space above it, in rows
    ruled: bool = False  # whether a line runs through that space


class Sheet:
    """A fit's rows, which are added a section at a time."""

    def __init__(self, analysis: Analysis, level: float, method: str, link: Link) -> None:
        self.analysis, self.level, self.method, self.link = analysis, level, method, link
        studies, weights = analysis.studies, analysis.solution.weights
        half = critical_value(level) * np.sqrt(studies.variance)
        self.own = studies.effect[:, None] + half[:, None] * [0, -1, 1]
        self.shares = weights / weights.sum()
        self.fitted = estimates.fitted(analysis, level, method)
        self.is_pooled = len(self.fitted) == 1
        self.write = wording.writer(self.own, self.fitted[0] if self.is_pooled else self.own, link)
        self.source = _style.source(analysis) + ", calibrated" * (method == "calibrated")
        self.outer = clusters.outermost(studies)
        self.rows: list[Row] = []

    def add_studies(self, by: Any, columns: Any, order: Any) -> None:
        """Add the header and the studies; with `by`, under headings and above their diamonds."""
        studies = self.analysis.studies
        key, outer = sort_key(studies, self.shares, order), self.outer
        table = [["Study", *map(str, studies.labels)], *_further(self.analysis, columns)]
        heads, *cells = map(list, zip(*table, strict=True))
        if outer is not None:
            name = str(outer.labels.name)
            heads[:1] = [name, "Row" if name.casefold() == "study" else "Study"]
        estimate = f"Estimate [{_style.percent(self.level)} CI]"
        self.rows.append(Row("header", heads, interval=estimate, weight="Weight"))

        def add(chosen: np.ndarray, with_fitted: bool) -> None:
            for c, members in enumerate(arrange(chosen, key, outer)):
                for i, row in enumerate(members):
                    first = [] if outer is None else [str(outer.labels[outer.codes[row]]) * (not i)]
                    self._add(
                        *("study", [*first, *cells[row]], self.own[row], self.shares[row]),
                        fitted=self.fitted[row] if with_fitted else None,
                        gap=0.3 * (c > 0 and i == 0),
                    )

        if by is None:
            add(np.arange(len(key)), not self.is_pooled)
            return
        grouping, parts = subgroups.divide(self.analysis, by, self.method, "plot_forest(by=...)")
        unadjusted = subgroups.moderators_vary(studies, grouping.codes)
        for code, part in enumerate(parts):
            (chosen,) = np.nonzero(grouping.codes == code)
            named = not isinstance(part.label, str) and grouping.labels.name != "by"
            title = f"{grouping.labels.name}: " * named + str(part.label)
            self.rows.append(Row("heading", [title], gap=0.5 * (code > 0)))
            add(chosen, unadjusted)
            label = "Subgroup" + ", without moderators" * unadjusted
            values = np.append(part.estimate, part.limits(self.level))
            self._add("subgroup", [label], values, self.shares[chosen].sum())
            self._note([] if part.analysis is None else wording.heterogeneity(part.analysis))
            self._note(wording.left_out(part.left_out))
        if len(parts) > 1:
            self._add_difference(*subgroups.difference(self.analysis, grouping, parts))

    def _add_difference(self, found: HypothesisTest, joint: bool) -> None:
        # A calibrated p-value has a floor, so a subgroup's part in the statistic has a ceiling.
        capped = self.method == "calibrated" and special.chdtrc(1, found.statistic) < 2 * SMALLEST
        title = "Subgroup differences" + ", in one model" * joint + ":"
        self._note(
            [title, wording.chi_square("χ²", found.statistic, found.df, found.pvalue, capped)], 0.5
        )

    def add_summary(self, prediction: bool) -> None:
        """Add the pooled effect and its prediction interval, if any, and the heterogeneity."""
        phrases = wording.heterogeneity(self.analysis)
        if not self.is_pooled:
            self._note(phrases and ["Residual heterogeneity:", *phrases], 0.5, ruled=True)
            return
        self._add("pooled", [self.source], self.fitted[0], 1.0, gap=0.5, ruled=True)
        ends = estimates.prediction(self.analysis, self.fitted[0], self.level)
        if prediction and ends is not None:
            self._add("prediction", ["Prediction interval"], ends)
        self._note(phrases)

    def add_methods(self, methods: Any) -> None:
        """Add the intervals of compare_methods."""
        rivals, write, title = estimates.rivals(methods, self.level), self.write, "By method"
        if not self.is_pooled:
            name, studies = methods.attrs.get("name", "Coefficient"), self.analysis.studies
            means = np.array(studies.coefficients)[links.are_means(studies)]
            if not self.link.keeps_differences and name not in means:
                raise ValueError(
                    f'methods holds intervals for "{name}", a slope or a difference, which is no '
                    f"{self.link.scale}. Leave out methods= or scale=."
                )
            limits, title = rivals.to_numpy(), f"{name}, by method"
            write = wording.writer(limits, limits[0], self.link)
        self.rows.append(Row("heading", [title], gap=0.5))
        for name, ends in zip(map(str, rivals.index), rivals.to_numpy(), strict=True):
            self.rows.append(Row("method", [_RIVALS.get(name, name)], ends, write(ends)))

    def _add(
        self, kind: Kind, cells: list[str], values: Array, share: float | None = None, **rest: Any
    ) -> None:
        weight = "" if share is None else f"{100 * share:z.1f}%".replace("-", "−")
        self.rows.append(Row(kind, cells, values, self.write(values), weight, share or 0.0, **rest))

    def _note(self, phrases: list[str], gap: float = 0.0, ruled: bool = False) -> None:
        self.rows += [Row("note", phrases, gap=gap, ruled=ruled)] if phrases else []


def _further(analysis: Analysis, columns: Any) -> list[list[str]]:
    """Write each further column, under its heading."""
    columns = [] if columns is None else [columns] if isinstance(columns, str) else columns
    if isinstance(columns, Mapping | pd.DataFrame):
        pairs = list(columns.items())
    elif isinstance(columns, list | tuple | pd.Index) and all(isinstance(c, str) for c in columns):
        pairs = [(name, name) for name in columns]
    else:
        raise TypeError(
            "columns must list names of the table's columns, or map headings to names or values, "
            f'as in {{"Year": "year"}}, but is {columns!r:.60}.'
        )
    found = ((k, clusters.column_of(analysis.studies, f'column "{k}"', v)) for k, v in pairs)
    return [[str(heading), *wording.cells(column.values)] for heading, column in found]
