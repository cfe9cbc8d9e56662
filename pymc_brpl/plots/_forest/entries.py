"""What each line of a forest plot stands for: one effect, or the mean of a study's effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_brpl._checks import Array
from pymc_brpl._inference import clusters
from pymc_brpl._inference.clusters import Grouping
from pymc_brpl._studies import groups
from pymc_brpl._studies.studies import Studies
from pymc_brpl.plots._forest import wording

MAX_ROWS = 1_000


@dataclass(frozen=True, eq=False)
class Entries:
    """The lines, in the table's order. Each has the rows with its number in `codes`."""

    studies: Studies
    codes: np.ndarray
    pooling: Any  # sparse (lines, rows): each line's weights, which sum to 1
    variance: Array
    outer: Grouping | None  # of the lines
    labels: list[str] | None  # their heading, and then each line's; None if they are mere numbers

    @classmethod
    def of(cls, studies: Studies, aggregate: Any, sections: Grouping | None) -> Entries:
        """Make a line of each row; or of each level of `aggregate`, within any sections."""
        outer, rows = clusters.outermost(studies), len(studies.effect)
        if aggregate is None:
            codes, labels = np.arange(rows), _labels(studies, outer)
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
        weights = 1 / studies.variance if aggregate is None else _weights(studies, codes)
        totals = np.bincount(codes, weights)
        pooling = sparse.csr_array((weights / totals[codes], (codes, np.arange(rows))))
        outer = outer and outer._replace(codes=outer.codes[_first(codes)])
        return cls(studies, codes, pooling, 1 / totals, outer, labels)

    @property
    def first(self) -> np.ndarray:
        """Each line's first row."""
        return _first(self.codes)

    @property
    def effect(self) -> Array:
        """Each line's effect."""
        return self.pooling @ self.studies.effect

    def column(self, role: str, given: Any) -> pd.Series:
        """Give a value for each line: missing where its rows differ."""
        values = clusters.column_of(self.studies, role, given).values.reset_index(drop=True)
        alike = values.groupby(self.codes).nunique(dropna=False).to_numpy() == 1
        values = values[self.first].reset_index(drop=True)
        return values if alike.all() else values.convert_dtypes().where(alike)

    def table(self, columns: Any, counted: bool) -> list[list[str]]:
        """Write the columns of text, each under its heading."""
        written = [] if self.labels is None else [self.labels]
        written += [["Effects", *map(str, np.bincount(self.codes))]] * counted
        for heading, given in _pairs(columns):
            values = self.column(f'column "{heading}"', given)
            written.append([str(heading), *wording.cells(values)])
        return written


def _first(codes: np.ndarray) -> np.ndarray:
    return np.unique(codes, return_index=True)[1]


def _labels(studies: Studies, outer: Grouping | None) -> list[str] | None:
    origin, labels = studies.origin, studies.labels
    is_numbered = origin.is_numbered if origin else labels.equals(pd.RangeIndex(len(labels)))
    if is_numbered and outer is not None:
        return None
    taken = outer is not None and str(outer.labels.name).casefold() == "study"
    return ["Row" if is_numbered or taken else "Study", *map(str, labels)]


def _weights(studies: Studies, codes: np.ndarray) -> Array:
    """Give V⁻¹1 within each line, for the generalised least-squares mean of its effects."""
    weights = 1 / studies.variance
    if studies.covariance is not None:
        for rows in pd.Series(codes).groupby(codes).indices.values():
            block = studies.covariance[rows][:, rows].toarray()
            weights[rows] = np.linalg.solve(block, np.ones(len(rows)))
    return weights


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
