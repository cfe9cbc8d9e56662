"""What each line of a forest plot stands for: one effect, or the mean of a study's effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._report import study_estimates
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies import groups
from pymc_brpl._studies.studies import Studies
from pymc_brpl.inference._rows import clusters, prediction
from pymc_brpl.inference._rows.clusters import Grouping
from pymc_brpl.plots._forest import wording

MAX_ROWS = 1_000


@dataclass(frozen=True, eq=False)
class Entries:
    """The lines, in the table's order. Each has the rows with its number in `codes`."""

    studies: Studies
    codes: np.ndarray
    estimates: pd.DataFrame  # as in `study_estimates`
    design: Array  # the row of the design at which each line has its fitted mean
    outer: Grouping | None  # of the lines
    labels: list[str] | None  # their heading, and then each line's; None if they are mere numbers

    @classmethod
    def of(
        cls, analysis: Analysis, level: float, aggregate: Any, sections: Grouping | None
    ) -> Entries:
        """Make a line of each row; or of each level of `aggregate`, within any sections."""
        studies = analysis.studies
        outer = clusters.outermost(studies)
        if aggregate is None:
            codes = np.arange(len(studies.labels))
            labels = _labels(studies, outer)
        else:
            grouping = clusters.grouping_by(studies, "aggregate", aggregate)
            within = 0 if sections is None else len(grouping.labels) * sections.codes
            codes = pd.factorize(grouping.codes + within)[0]
            names = grouping.labels[grouping.codes[_first(codes)]]
            labels = [str(names.name).replace("aggregate", "Study"), *map(str, names)]
            inside = outer is not None and groups.is_nested(grouping.codes, outer.codes)
            outer = outer if outer and inside and len(outer.labels) < len(grouping.labels) else None
        if codes.max() >= MAX_ROWS:
            raise ValueError(
                f"plot_forest takes at most {MAX_ROWS:,} studies. Try aggregate=, or plot_funnel."
            )
        if aggregate is None:
            estimates = study_estimates.of_rows(analysis, level)
            design = studies.design
        else:
            _warn_of_mixing(studies, codes)
            estimates, design = study_estimates.of_groups(analysis, codes, level)
        outer = outer and outer._replace(codes=outer.codes[_first(codes)])
        return cls(studies, codes, estimates, design, outer, labels)

    @property
    def first(self) -> np.ndarray:
        """Each line's first row."""
        return _first(self.codes)

    @property
    def named_outer(self) -> Grouping | None:
        """The clusters, unless a column of their names would only repeat the lines' labels."""
        return _named(self.outer)

    def column(self, role: str, given: Any) -> pd.Series:
        """Give a value for each line: missing where its rows differ."""
        values = clusters.column_of(self.studies, role, given).values.reset_index(drop=True)
        alike = values.groupby(self.codes).nunique(dropna=False).to_numpy() == 1
        values = values[self.first].reset_index(drop=True)
        return values if alike.all() else values.convert_dtypes().where(alike)

    def table(self, columns: Any, counted: bool) -> list[list[str]]:
        """Write the columns of text, each under its heading."""
        written = [] if self.labels is None else [self.labels]
        if counted:
            written.append(["Effects", *map(str, np.bincount(self.codes))])
        if self.studies.counts is not None:
            written += wording.arms(self.studies.counts)
        for heading, given in _pairs(columns):
            values = self.column(f'column "{heading}"', given)
            written.append([str(heading), *wording.cells(values)])
        return written


def _first(codes: np.ndarray) -> np.ndarray:
    return np.unique(codes, return_index=True)[1]


def _labels(studies: Studies, outer: Grouping | None) -> list[str] | None:
    is_numbered = clusters.is_numbered(studies)
    if is_numbered and outer is not None:
        return None
    named = _named(outer)
    taken = named is not None and str(named.labels.name).casefold() == "study"
    return ["Row" if is_numbered or taken else "Study", *map(str, studies.labels)]


def _named(outer: Grouping | None) -> Grouping | None:
    return None if isinstance(outer, clusters.Blocks) else outer


def _warn_of_mixing(studies: Studies, codes: np.ndarray) -> None:
    """Warn of lines that average rows which the model puts in different categories."""
    mixed = {
        name: None
        for encoding in (studies.encoding, *(term.encoding for term in studies.terms))
        if encoding is not None
        for name in prediction.categories(encoding)
        if not groups.is_nested(codes, pd.factorize(encoding.moderators[name])[0])
    }
    if mixed:
        warn(
            f"aggregate= averages effects that differ in {quoted(mixed)}, so a line may "
            f'mix different outcomes. Add by="{next(iter(mixed))}" to keep them apart.'
        )


def _pairs(columns: Any) -> list[tuple[Any, Any]]:
    columns = [] if columns is None else [columns] if isinstance(columns, str) else columns
    if isinstance(columns, Mapping | pd.DataFrame):
        return list(columns.items())
    if isinstance(columns, list | tuple | pd.Index) and all(isinstance(c, str) for c in columns):
        return [(name, name) for name in columns]
    raise TypeError(
        "columns must list names of the table's columns, or map headings to names or values, "
        f'as in {{"Year": "year"}}, but is {columns!r:.60}.'
    )
