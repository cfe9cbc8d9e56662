"""What a forest plot shows, from top to bottom."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl._common.types import Array
from pymc_brpl._report import links
from pymc_brpl._report.links import Link
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies import groups
from pymc_brpl._studies.studies import Studies
from pymc_brpl._tables.averaging import mean_rows
from pymc_brpl.inference import HypothesisTest, _tables
from pymc_brpl.inference._methods.base import Method
from pymc_brpl.inference._rows import clusters, prediction, subgroups
from pymc_brpl.inference._rows.clusters import Grouping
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
    "total",
    "prediction",
    "method",
    "coefficient",
    "note",
]
_MEAN = ["estimate", "lower", "upper"]
_INVISIBLE_DIFFERENCE = 1e-4  # of a standard error; a smaller difference cannot show on a figure
_METHOD_LABELS = {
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
    cells: list[str]  # a cell for each of the first columns; or phrases of running text
    values: Array = field(default_factory=lambda: np.empty(0))  # any estimate, then the limits
    interval: str = ""
    aside: str = ""  # the last column, such as a weight
    share: float = 0.0  # a study's weight, which sizes its square even where it is not printed
    fitted: Array | None = None  # a study's own diamond
    predicted: Array | None = None  # the limits of a pale bar behind its interval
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
        self._entries = entries = Entries.of(analysis, method.level, aggregate, self._sections)
        self._is_aggregated = aggregate is not None
        self._own = entries.estimates[_MEAN].to_numpy()
        self._level_rows = _level_rows(studies, self._sections)
        self.is_pooled = studies.encoding is not None and studies.encoding.moderators.columns.empty
        self._pooled = self._means(studies.design[:1], tested=True) if self.is_pooled else None
        shares = self._shares_in_diamonds()
        self._has_weights = shares is not None
        self._shares = entries.estimates["weight"].to_numpy() if shares is None else shares
        typical = self._own if self._pooled is None else self._pooled[_MEAN].to_numpy()[0]
        self._write = wording.writer(self._own, typical, link)
        self.source = wording.source(analysis, method)
        self.names = (entries.named_outer is not None) + (entries.labels is not None)
        self.rows: list[Row] = []

    def _means(self, rows: Array, labels: Any = None, tested: bool = False) -> pd.DataFrame:
        index = pd.Index(self.analysis.studies.coefficients[:1] if labels is None else labels)
        null = np.zeros(len(rows)) if tested and self.link.has_null else None
        return _tables.contrasts(self.analysis, rows, index, self.method, null, "the mean at ")

    def _shares_in_diamonds(self) -> Array | None:
        """Give each line's share in the pooled mean, or in the model's mean for its own level.

        The result is None unless each such mean is the weighted mean of its own lines. Priors,
        adjustment for other moderators, and correlation with other lines can all prevent that.
        """
        analysis = self.analysis
        entries = self._entries
        if self._level_rows is not None and self._sections is not None:
            means = self._level_rows
            codes = self._sections.codes
        elif self.is_pooled:
            means = analysis.studies.design[:1]
            codes = np.zeros_like(entries.codes)
        else:
            return None
        if (shares := analysis.shares(means, codes)) is None:
            return None
        shares = np.asarray(np.bincount(entries.codes, shares), float)
        codes = codes[entries.first]
        gaps = self._own[:, 0] - (means @ analysis.profile.beta)[codes]
        agree = np.abs(
            np.bincount(codes, shares * gaps)
        ) <= _INVISIBLE_DIFFERENCE * analysis.contrast_se(means)
        return shares if agree.all() and np.allclose(np.bincount(codes, shares), 1) else None

    def add_studies(self, columns: Any, order: Any) -> None:
        """Add the header and the studies; with `by`, under headings and above their diamonds."""
        entries = self._entries
        outer = self._entries.named_outer
        self._key = sort_key(entries, self._shares, order)
        table = entries.table(columns, self._is_aggregated)
        self._cells = [[column[i] for column in table] for i in range(1, len(self._own) + 1)]
        heads = [] if outer is None else [str(outer.labels.name)]
        heads += [column[0] for column in table]
        estimate = f"Estimate [{_style.percent(self.method.level)} CI]"
        self.rows.append(
            Row("header", heads, interval=estimate, aside="Weight" if self._has_weights else "")
        )
        if self._sections is None:
            self._add_lines(np.arange(len(self._own)), not self.is_pooled)
        elif self._level_rows is None:
            self._add_subgroups(self._sections)
        else:
            self._add_levels(self._sections, self._level_rows)

    @functools.cached_property
    def _fitted(self) -> Array:
        entries = self._entries
        labels = entries.studies.labels[entries.first]
        labels = entries.labels[1:] if self._is_aggregated and entries.labels else labels
        return self._means(entries.design, labels)[_MEAN].to_numpy()

    def _add_lines(self, chosen: np.ndarray, with_fitted: bool) -> None:
        outer = self._entries.named_outer
        for c, members in enumerate(arrange(chosen, self._key, self._entries.outer)):
            for i, line in enumerate(members):
                first = []
                if outer is not None:
                    first = ["" if i else _style.level_name(outer.labels[outer.codes[line]])]
                fitted = self._fitted[line] if with_fitted else None
                gap = 0.3 * (c > 0 and i == 0)
                numbers = self._own[line], self._shares[line]
                self._add("study", [*first, *self._cells[line]], *numbers, fitted=fitted, gap=gap)

    def _add_section(self, sections: Grouping, code: int, with_fitted: bool) -> None:
        """Add a heading and its lines."""
        (chosen,) = np.nonzero(sections.codes[self._entries.first] == code)
        label = sections.labels[code]
        named = not isinstance(label, str) and sections.labels.name != "by"
        title = _style.level_name(label)
        title = f"{sections.labels.name}: {title}" if named else title
        self.rows.append(Row("heading", [title], gap=0.5 * (code > 0)))
        self._add_lines(chosen, with_fitted)

    def _add_subgroups(self, sections: Grouping) -> None:
        """Add each subgroup with its own fit."""
        _, parts = subgroups.divide(self.analysis, self._by, self.method, "plot_forest(by=...)")
        unadjusted = subgroups.moderators_vary(self.analysis.studies, sections.codes)
        for code, part in enumerate(parts):
            self._add_section(sections, code, unadjusted)
            label = "Subgroup, without moderators" if unadjusted else "Subgroup"
            mean = part.mean(tested=self.link.has_null)
            self._add("subgroup", self._with_totals(label, code), mean[_MEAN].to_numpy())
            if not np.isnan(part.estimate):
                self._add_pvalue("Test of the subgroup's effect:", mean)
                self._note([] if part.analysis is None else wording.heterogeneity(part.analysis))
                self._note(wording.left_out(part.left_out) if len(part.studies.labels) > 1 else [])
        parts = [part for part in parts if part.studies.is_informative.any()]
        if len(parts) > 1 and not np.isnan([part.estimate for part in parts]).any():
            found, joint = subgroups.difference(self.analysis, sections, parts, self.method)
            title = "Subgroup differences, in one model" if joint else "Subgroup differences"
            self._add_test(title, found, joint)

    def _add_levels(self, sections: Grouping, rows: Array) -> None:
        """Add each level of a moderator with the model's mean."""
        studies = self.analysis.studies
        means = self._means(rows, sections.labels, tested=True)
        adjusted = self._adjusted_for()
        label = "Model's mean"
        if adjusted:
            label += f", adjusted for {_style.listed(adjusted)}"
        added = prediction.added_variance(studies, None)
        for code in range(len(rows)):
            self._add_section(sections, code, False)
            self._add(
                "subgroup", self._with_totals(label, code), means[_MEAN].to_numpy()[code], 1.0
            )
            own = added if len(added) == 1 else added[sections.codes == code]
            if not adjusted:
                self._add_prediction(rows[[code]], own, means.iloc[[code]])
            self._add_pvalue("Test of the subgroup's effect:", means.iloc[code])
        found = subgroups.all_equal(self.analysis, rows, self.method)
        self._add_test("Differences between the model's means", found, True)

    def _adjusted_for(self) -> list[str]:
        """Name the other moderators, over which the model's means of the levels are averaged."""
        encoding = self.analysis.studies.encoding
        sections = self._sections
        assert encoding is not None
        assert sections is not None
        table = encoding.moderators
        others = [name for name in table if not _divides_alike(table[name], sections)]
        return [name for name in others if table[name].nunique() > 1]

    def _add_prediction(self, row: Array, added: Array, mean: pd.DataFrame) -> None:
        """Add the prediction interval, if all true effects have one positive variance."""
        if self._kind == "t" and self.analysis.doubt:  # it would take that tau2 as known
            return
        if self._kind is not None and added.any() and np.all(added == added[0]):
            level = self.method.level
            (ends,) = prediction.limits(self.analysis, row, added[:1], mean, level, self._kind)
            self._add("prediction", ["Prediction interval"], ends)

    def _with_totals(self, label: str, code: int | None = None) -> list[str]:
        """Give a row's label, and then any total counts of one section or of all the studies."""
        if (counts := self.analysis.studies.counts) is None:
            return [label]
        rows = (
            slice(None) if code is None or self._sections is None else self._sections.codes == code
        )
        return [label, *wording.totals(counts, rows)]

    def _add_pvalue(self, title: str, mean: pd.Series) -> None:
        if self.link.has_null:
            self._note([title, wording.pvalue(mean["pvalue"])])

    def _add_test(self, title: str, found: HypothesisTest, in_one_model: bool) -> None:
        # A calibrated p-value has a floor, so a subgroup's part in the statistic has a ceiling.
        is_at_floor = special.chdtrc(1, found.statistic) < 2 * self.method.least_pvalue
        if in_one_model and found.df > 1 and not self.method.tests_jointly:
            title += f", not {self.method.adjective}"
        self._note([f"{title}:", wording.statistic(found, is_at_floor and not in_one_model)], 0.5)

    def add_summary(self, label: str | None) -> None:
        """Add the pooled effect and its prediction interval, or the coefficients; then I² and Q."""
        studies = self.analysis.studies
        phrases = wording.heterogeneity(self.analysis)
        if self._pooled is not None:
            (values,) = self._pooled[_MEAN].to_numpy()
            cells = self._with_totals(self.source if label is None else label)
            self._add("pooled", cells, values, 1.0, gap=0.5, ruled=True)
            added = prediction.added_variance(studies, None)
            self._add_prediction(studies.design[:1], added, self._pooled)
            self._add_pvalue("Test of the pooled effect:", self._pooled.iloc[0])
            self._note(phrases)
        else:
            if label is not None:
                raise ValueError(
                    "label= names the pooled row, which a fit with moderators does not have. Leave "
                    "it out, or fit no moderators."
                )
            if studies.counts is not None:
                self.rows.append(Row("total", self._with_totals("Total"), gap=0.5))
            if self._level_rows is None or self._adjusted_for():
                self._add_coefficients()
            self._note(phrases and ["Residual heterogeneity:", *phrases], 0.2)
        self._explain_lines(label is not None)

    def _explain_lines(self, is_renamed: bool) -> None:
        """Say what the lines and the weights are, where a reader could take them otherwise."""
        notes = [f"Method: {self.source}."] if is_renamed else []
        counts = self.analysis.studies.counts
        if counts is not None:
            notes.append("Each study has its exact interval.")
            if not counts.is_informative.all():
                notes.append(f"{counts.left_out}.")
        if self._level_rows is not None and not self._adjusted_for():
            notes.append(f"The means are from one model: {self.source}.")
        if self._is_aggregated:
            notes.append("A line is its effects' mean, weighted as in the model.")
        if self._has_weights and self._sections is not None and self._level_rows is None:
            notes.append("Weights are shares in the overall mean. Each subgroup is fitted alone.")
        if not self._has_weights and (self.is_pooled or self._level_rows is not None):
            notes.append("No weights are shown: a diamond is not a weighted mean of its own lines.")
        self._note(" ".join(notes).split(), 0.2)

    def _add_coefficients(self) -> None:
        """Print the coefficients, which have units of their own and so are not drawn."""
        analysis = self.analysis
        link = self.link
        (known,) = np.nonzero(analysis.estimable[: analysis.p])
        names = pd.Index(analysis.names)[known]
        table = _tables.contrasts(
            analysis, np.eye(analysis.p)[known], names, self.method, np.zeros(len(known))
        )
        is_mean = links.are_means(analysis.studies)[known]
        is_tested = ~is_mean | link.has_null
        unit = "ratios" if link.scale == "ratio" else link.effects
        if link.scale == "ratio" and link.per != 1:
            unit = f"rates per {link.per:,.10g} and their ratios"
        link = links.read_link(analysis.studies, "ratio") if link.scale == "ratio" else link
        link = link if link.keeps_differences else links.IDENTITY
        title = f"Coefficients, as {unit}" if self.link.scale else "Coefficients"
        self.rows.append(Row("heading", [f"{title} ({self.source})"], gap=0.5))
        values = table[_MEAN].to_numpy()
        if link.scale == "ratio":  # a rate is per so much time, but a ratio of rates is not
            values = values + np.log(self.link.per) * is_mean[:, None]
        finest = values[np.nan_to_num(np.ptp(values, axis=1), nan=np.inf).argmin()]
        write = wording.writer(values, finest, link)
        for name, row in zip(names, values, strict=True):
            self.rows.append(Row("coefficient", [f"{name}:", write(row)]))
        tests = [f"{name}, {wording.pvalue(p)};" for name, p in table["pvalue"][is_tested].items()]
        if tests:
            self._note(["Tests of no effect:", *tests[:-1], tests[-1].removesuffix(";")])

    def add_methods(self, methods: Any) -> None:
        """Add the intervals of compare_methods."""
        rivals = _rivals(methods, self.method.level)
        write = self._write
        title = "By method"
        if not self.is_pooled:
            name = methods.attrs.get("name", "Coefficient")
            studies = self.analysis.studies
            means = np.array(studies.coefficients)[links.are_means(studies)]
            if not self.link.keeps_differences and name not in means:
                raise ValueError(
                    f'methods holds intervals for "{name}", a slope or a difference, which is no '
                    f"{self.link.scale}. Leave out methods= or scale=."
                )
            limits = rivals.to_numpy()
            title = f"{name}, by method"
            write = wording.writer(limits, limits[0], self.link)
        self.rows.append(Row("heading", [title], gap=0.5))
        for name, ends in zip(map(str, rivals.index), rivals.to_numpy(), strict=True):
            self.rows.append(Row("method", [_METHOD_LABELS.get(name, name)], ends, write(ends)))

    def _add(
        self, kind: Kind, cells: list[str], values: Array, share: float | None = None, **rest: Any
    ) -> None:
        weight = ""
        interval = self._write(values)
        if kind == "study" and np.isnan(values).all():
            interval = "No information"
        if share is not None and self._has_weights:
            weight = f"{100 * share:z.1f}%".replace("-", "−")
        self.rows.append(Row(kind, cells, values, interval, weight, share or 0.0, **rest))

    def _note(self, phrases: list[str], gap: float = 0.0) -> None:
        self.rows += [Row("note", phrases, gap=gap)] if phrases else []


def _level_rows(studies: Studies, sections: Grouping | None) -> Array | None:
    """Give the design's row for each section's mean, if the sections are a moderator's levels."""
    assert studies.encoding is not None
    if sections is None:
        return None
    for name in prediction.categories(studies.encoding):
        values = studies.encoding.moderators[name]
        if _divides_alike(values, sections):
            first = np.unique(sections.codes, return_index=True)[1]
            return mean_rows(studies.encoding, values.iloc[first].to_frame())
    return None


def _divides_alike(values: pd.Series, sections: Grouping) -> bool:
    """Say whether each section has one value of a moderator, and no two have the same."""
    codes = pd.factorize(values)[0]
    return groups.is_nested(codes, sections.codes) and groups.is_nested(sections.codes, codes)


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
