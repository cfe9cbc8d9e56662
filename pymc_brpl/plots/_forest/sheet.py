"""What a forest plot shows, from top to bottom."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl._checks import Array
from pymc_brpl._distributions import critical_value
from pymc_brpl._inference import clusters, contrasts, prediction, subgroups
from pymc_brpl._inference.clusters import Grouping
from pymc_brpl._inference.contrasts import Method
from pymc_brpl._montecarlo.reference import SMALLEST
from pymc_brpl._report import links
from pymc_brpl._report.links import Link
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies import groups
from pymc_brpl._studies.studies import Studies
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.plots import _style
from pymc_brpl.plots._forest import wording
from pymc_brpl.plots._forest.entries import Entries
from pymc_brpl.plots._forest.ordering import arrange, sort_key

Kind = Literal[
    "header",
    "heading",
    "study",
    "subgroup",
    "pooled",
    "prediction",
    "method",
    "coefficient",
    "note",
]
_MEAN = ["estimate", "lower", "upper"]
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

    def __init__(
        self,
        analysis: Analysis,
        method: Method,
        link: Link,
        by: Any,
        aggregate: Any,
        kind: str | None,
    ) -> None:
        """`kind` is that of the prediction intervals, if any are wanted."""
        self.analysis = analysis
        self.method = method
        self.link = link
        self._by = by
        self._kind = kind
        studies = analysis.studies
        self._sections = None if by is None else clusters.grouping_by(studies, "by", by, True)
        self._entries = entries = Entries.of(studies, aggregate, self._sections)
        self._is_aggregated = aggregate is not None
        half = critical_value(method.level) * np.sqrt(entries.variance)
        self._own = entries.effect[:, None] + half[:, None] * [0, -1, 1]
        self._level_rows = _level_rows(studies, self._sections)
        self._shares = np.bincount(entries.codes, self._weights())
        self.is_pooled = studies.encoding is not None and studies.encoding.moderators.columns.empty
        self._pooled = self._means(studies.design[:1]) if self.is_pooled else None
        typical = self._own if self._pooled is None else self._pooled[_MEAN].to_numpy()[0]
        self._write = wording.writer(self._own, typical, link)
        self.source = _style.source(analysis) + f", {method.name}" * (method.name != "profile")
        self.names = (entries.outer is not None) + (entries.labels is not None)
        self.rows: list[Row] = []

    def _means(self, rows: Array, labels: Any = None) -> pd.DataFrame:
        index = pd.Index(self.analysis.studies.coefficients[:1] if labels is None else labels)
        return contrasts.table(self.analysis, rows, index, self.method, what="the mean at ")

    def _weights(self) -> Array:
        """Give each row's share in the pooled mean, or in the model's mean for its own level."""
        solution, sections = self.analysis.solution, self._sections
        if self._level_rows is None or sections is None:
            return solution.weights / solution.weights.sum()
        weighted = self.analysis.precision.times(solution.fitted_root)
        weights = np.vecdot(weighted, (self._level_rows @ solution.root)[sections.codes])
        return weights / np.bincount(sections.codes, weights)[sections.codes]

    def add_studies(self, columns: Any, order: Any) -> None:
        """Add the header and the studies; with `by`, under headings and above their diamonds."""
        entries, outer = self._entries, self._entries.outer
        self._key = sort_key(entries, self._shares, order)
        table = entries.table(columns, self._is_aggregated)
        self._cells = [[column[i] for column in table] for i in range(1, len(self._own) + 1)]
        heads = [] if outer is None else [str(outer.labels.name)]
        heads += [column[0] for column in table]
        estimate = f"Estimate [{_style.percent(self.method.level)} CI]"
        self.rows.append(Row("header", heads, interval=estimate, weight="Weight"))
        if self._sections is None:
            self._add_lines(np.arange(len(self._own)), not self.is_pooled)
        elif self._level_rows is None:
            self._add_subgroups(self._sections)
        else:
            self._add_levels(self._sections, self._level_rows)

    @functools.cached_property
    def _fitted(self) -> Array:
        entries, studies = self._entries, self.analysis.studies
        rows = entries.pooling @ studies.design if self._is_aggregated else studies.design
        return self._means(rows, studies.labels[entries.first])[_MEAN].to_numpy()

    def _add_lines(self, chosen: np.ndarray, with_fitted: bool) -> None:
        outer = self._entries.outer
        for c, members in enumerate(arrange(chosen, self._key, outer)):
            for i, line in enumerate(members):
                first = [] if outer is None else [str(outer.labels[outer.codes[line]]) * (not i)]
                fitted, gap = self._fitted[line] if with_fitted else None, 0.3 * (c > 0 and i == 0)
                numbers = self._own[line], self._shares[line]
                self._add("study", [*first, *self._cells[line]], *numbers, fitted=fitted, gap=gap)

    def _add_section(self, sections: Grouping, code: int, with_fitted: bool) -> float:
        """Add a heading and its lines, and give their weight."""
        (chosen,) = np.nonzero(sections.codes[self._entries.first] == code)
        label = sections.labels[code]
        named = not isinstance(label, str) and sections.labels.name != "by"
        title = f"{sections.labels.name}: " * named + str(label)
        self.rows.append(Row("heading", [title], gap=0.5 * (code > 0)))
        self._add_lines(chosen, with_fitted)
        return float(self._shares[chosen].sum())

    def _add_subgroups(self, sections: Grouping) -> None:
        """Add each subgroup with its own fit."""
        _, parts = subgroups.divide(self.analysis, self._by, self.method, "plot_forest(by=...)")
        unadjusted = subgroups.moderators_vary(self.analysis.studies, sections.codes)
        for code, part in enumerate(parts):
            share = self._add_section(sections, code, unadjusted)
            label = "Subgroup" + ", without moderators" * unadjusted
            self._add("subgroup", [label], part.mean(tested=False)[_MEAN].to_numpy(), share)
            self._note([] if part.analysis is None else wording.heterogeneity(part.analysis))
            self._note(wording.left_out(part.left_out))
        if len(parts) > 1:
            found, joint = subgroups.difference(self.analysis, sections, parts, self.method)
            self._add_test("Subgroup differences" + ", in one model" * joint + ":", found)

    def _add_levels(self, sections: Grouping, rows: Array) -> None:
        """Add each level of a moderator with the model's mean."""
        studies, means = self.analysis.studies, self._means(rows, sections.labels)
        adjusted = subgroups.moderators_vary(studies, sections.codes)
        added = prediction.added_variance(studies, None)
        for code in range(len(rows)):
            share = self._add_section(sections, code, False)
            label = "Model's mean" + ", adjusted" * adjusted
            self._add("subgroup", [label], means[_MEAN].to_numpy()[code], share)
            own = added if len(added) == 1 else added[sections.codes == code]
            if not adjusted:
                self._add_prediction(rows[[code]], own, means.iloc[[code]])
        found = subgroups.all_equal(self.analysis, rows, self.method)
        self._add_test("Differences between the model's means:", found)

    def _add_prediction(self, row: Array, added: Array, mean: pd.DataFrame) -> None:
        """Add the limits of a new true effect, if true effects vary, and alike in every row."""
        if self._kind is not None and added.any() and np.all(added == added[0]):
            level = self.method.level
            (ends,) = prediction.limits(self.analysis, row, added[:1], mean, level, self._kind)
            self._add("prediction", ["Prediction interval"], ends)

    def _add_test(self, title: str, found: HypothesisTest) -> None:
        # A calibrated p-value has a floor, so a subgroup's part in the statistic has a ceiling.
        floored = self.method.name == "calibrated" and self._level_rows is None
        capped = floored and special.chdtrc(1, found.statistic) < 2 * SMALLEST
        self._note([title, wording.statistic(found, capped)], 0.5)

    def add_summary(self) -> None:
        """Add the pooled effect and its prediction interval, or the coefficients; then I² and Q."""
        studies, phrases = self.analysis.studies, wording.heterogeneity(self.analysis)
        if self._pooled is not None:
            (values,) = self._pooled[_MEAN].to_numpy()
            self._add("pooled", [self.source], values, 1.0, gap=0.5, ruled=True)
            added = prediction.added_variance(studies, None)
            self._add_prediction(studies.design[:1], added, self._pooled)
            self._note(phrases)
            return
        adjusted = self._sections and subgroups.moderators_vary(studies, self._sections.codes)
        if self._level_rows is None or adjusted:
            self._add_coefficients()
        if self._level_rows is None and not studies.is_independent:
            self._note(["Weights are each row's precision", "given the other rows"], 0.2)
        self._note(phrases and ["Residual heterogeneity:", *phrases], 0.2)

    def _add_coefficients(self) -> None:
        """Print the coefficients, which have units of their own and so are not drawn."""
        analysis, link = self.analysis, self.link
        (known,) = np.nonzero(analysis.estimable[: analysis.p])
        names = pd.Index(analysis.names)[known]
        table = contrasts.table(analysis, np.eye(analysis.p)[known], names, self.method)
        unit = "ratios" if link.scale == "ratio" else link.effects
        link = link if link.keeps_differences else links.read_link(None)
        title = f"Coefficients, as {unit}" if self.link.scale else "Coefficients"
        self.rows.append(Row("heading", [f"{title} ({self.source})"], gap=0.5))
        values = table[_MEAN].to_numpy()
        finest = values[np.nan_to_num(np.ptp(values, axis=1), nan=np.inf).argmin()]
        write = wording.writer(values, finest, link)
        for name, row in zip(names, values, strict=True):
            self.rows.append(Row("coefficient", [f"{name}: {write(row)}"]))

    def add_methods(self, methods: Any) -> None:
        """Add the intervals of compare_methods."""
        rivals, write, title = _rivals(methods, self.method.level), self._write, "By method"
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
        self.rows.append(
            Row(kind, cells, values, self._write(values), weight, share or 0.0, **rest)
        )

    def _note(self, phrases: list[str], gap: float = 0.0) -> None:
        self.rows += [Row("note", phrases, gap=gap)] if phrases else []


def _level_rows(studies: Studies, sections: Grouping | None) -> Array | None:
    """Give the design's row for each section's mean, if the sections are a moderator's levels."""
    assert studies.encoding is not None
    if sections is None:
        return None
    for name in prediction.categories(studies):
        values = studies.encoding.moderators[name]
        codes = pd.factorize(values, sort=True)[0]
        if groups.is_nested(codes, sections.codes) and groups.is_nested(sections.codes, codes):
            first = np.unique(sections.codes, return_index=True)[1]
            return prediction.level_rows(studies, name)[0][codes[first]]
    return None


def _rivals(methods: Any, level: float) -> pd.DataFrame:
    """Give the limits of compare_methods, ordered by length."""
    if not isinstance(methods, pd.DataFrame) or not {"lower", "upper"} <= set(methods.columns):
        raise TypeError("methods must be the table that compare_methods returns.")
    if methods.attrs.get("level", level) != level:
        raise ValueError(
            f"methods holds intervals at level={methods.attrs['level']}, but the plot is at "
            f"level={level}. Give both the same."
        )
    order = np.argsort((methods["upper"] - methods["lower"]).to_numpy(), kind="stable")
    return methods[["lower", "upper"]].iloc[order]
