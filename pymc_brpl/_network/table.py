"""Read the columns of a network's table: the studies, the treatments and the numbers."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import some_studies, suggestion
from pymc_brpl._input.validation import to_variance
from pymc_brpl._network.formula import Formula
from pymc_brpl._tables import slips
from pymc_brpl._tables.columns import (
    Column,
    blank,
    incomplete_rows,
    read_column,
    report_dropped,
    shared_index,
    study_labels,
    to_numbers,
)


@dataclass(frozen=True, eq=False)
class Table:
    """The complete rows, each of which is an arm or a comparison."""

    positions: np.ndarray  # in the user's table
    labels: pd.Index  # for messages: the study and the treatments of each row
    study: np.ndarray
    treatments: np.ndarray  # a row for each column of treatments
    values: Array  # a row for each number of the formula's left side, and then any variance
    baseline_se: Array
    order: list[Any]  # every treatment, in the order for tables
    dropped: pd.Index

    def keep(self, kept: Mask) -> Table:
        """Drop the other rows."""
        return replace(
            self,
            positions=self.positions[kept],
            labels=self.labels[kept],
            study=self.study[kept],
            treatments=self.treatments[:, kept],
            values=self.values[:, kept],
            baseline_se=self.baseline_se[kept],
            dropped=self.dropped.append(self.labels[~kept]).rename(self.labels.name),
        )

    def by_study(self) -> dict[Any, np.ndarray]:
        """Give each study's rows, with the studies in the order of the table."""
        rows: dict[Any, list[int]] = {}
        for row, label in enumerate(self.study):
            rows.setdefault(label, []).append(row)
        return {label: np.array(each) for label, each in rows.items()}


def read_rows(
    formula: Formula,
    data: pd.DataFrame,
    study: Any,
    uncertainty: tuple[str, Any] | None,
    baseline_se: Any,
    missing: str,
) -> Table:
    """Read the columns, skip the empty rows, and refuse or drop the incomplete ones."""
    studies = _study_column(study, data)
    columns = [_column("treatment", name, data) for name in formula.treatments]
    (study_names,) = _names([studies])
    treatments = _names(columns)
    labels = _row_labels(data.index, study_names, treatments)
    read = {
        name: to_numbers(_column(f'The column "{name}"', name, data), labels)
        for name in formula.numbers
    }
    values = formula.evaluate(read)
    gaps = dict(zip(formula.titles, ~np.isfinite(values), strict=True))
    given = list(read.values())
    if uncertainty is not None:
        errors = _column(*uncertainty, data)
        if isinstance(uncertainty[1], str):
            slips.warn_of_swap(*uncertainty)
        given.append(to_numbers(errors, labels))
        values = np.vstack([values, given[-1]])
        gaps[errors.title] = ~np.isfinite(given[-1]) | ((given[-1] == 0) & (missing == "drop"))
    unnamed = pd.isna(treatments)
    present = ~(np.isnan(given).all(axis=0) & unnamed.any(axis=0))
    gaps |= {column.title: gap for column, gap in zip(columns, unnamed, strict=True)}
    if (unlabelled := present & pd.isna(study_names)).any() and missing != "drop":
        rows = some_studies(study_labels(data.index)[unlabelled].rename("row"))
        raise ValueError(
            f"{studies.title} is missing for {rows}. Give every row its study's label. If only the "
            "first row of each study has it, copy it down with ffill()."
        )
    gaps = {title: gap & present for title, gap in gaps.items()}
    incomplete = incomplete_rows(gaps, labels, missing) | unlabelled
    report_dropped(labels[incomplete], "a missing, infinite or unusable value")
    kept = present & ~incomplete
    if uncertainty is not None:
        values[-1, kept] = to_variance(uncertainty[0], errors.title, values[-1, kept], labels[kept])
    baselines = np.full(len(data), np.nan)
    if baseline_se is not None:
        column = _column("baseline_se", baseline_se, data)
        baselines = to_numbers(column, labels)
        used = kept & ~np.isnan(baselines) & (baselines != 0)
        to_variance("se", column.title, baselines[used], labels[used])
    order = _order(columns, treatments)
    slips.warn_of_twins("The column of treatments", order)
    slips.warn_of_twins(studies.title, pd.unique(study_names[kept]))
    none = labels[:0]
    table = Table(
        np.arange(len(data)), labels, study_names, treatments, values, baselines, order, none
    )
    return replace(table.keep(kept), dropped=labels[incomplete])


def _column(role: str, given: Any, data: pd.DataFrame) -> Column:
    """Read a column or a level of the index by its name, or values with one for each row."""
    if isinstance(given, str) and given not in data.columns and given in data.index.names:
        given = pd.Series(data.index.get_level_values(given), data.index, name=given)
    column = read_column(role, given, data)
    shared_index([Column("the table", pd.Series(0, data.index), True), column])
    return column


def _study_column(study: Any, data: pd.DataFrame) -> Column:
    known = [*data.columns, *filter(None, data.index.names)]
    if study is None or (isinstance(study, str) and study not in known):
        raise ValueError(
            f"study= must name the column of the studies' labels, so that the arms of a study are "
            f'analysed together, but there is no column "{study}". '
            f"{suggestion(study, known)}"
        )
    return _column("study", study, data)


def _names(columns: list[Column]) -> np.ndarray:
    """Give rows of labels: all numbers or else all text, with None for a blank cell."""
    names = np.stack([column.values.to_numpy(dtype=object) for column in columns])
    absent = np.array([blank(column.values) for column in columns])
    cells = [_plain(cell) for cell in names[~absent]]
    if any(isinstance(cell, str) for cell in cells):
        cells = [str(cell) for cell in cells]
    names[~absent] = cells
    names[absent] = None
    return names


def _plain(cell: Any) -> int | float | str:
    """Write 2 for 2.0, which a gap in its column makes of it."""
    if isinstance(cell, bool) or not isinstance(cell, numbers.Real):
        return str(cell)
    return int(cell) if float(cell).is_integer() else float(cell)  # type: ignore[call-overload]


def _order(columns: list[Column], treatments: np.ndarray) -> list[Any]:
    """Sort the treatments, in the order of their categories if the table has such."""
    names = sorted(set(treatments[~pd.isna(treatments)]))
    if not isinstance(dtype := columns[0].values.dtype, pd.CategoricalDtype):
        return names
    places = {str(_plain(category)): place for place, category in enumerate(dtype.categories)}
    if any(str(name) not in places for name in names):
        return names
    return sorted(names, key=lambda name: places[str(name)])


def _row_labels(index: pd.Index, studies: np.ndarray, treatments: np.ndarray) -> pd.Index:
    labels = []
    for row, study, names in zip(study_labels(index), studies, treatments.T, strict=True):
        where = study if isinstance(study, str) else f"study {study}"
        what = " - ".join("?" if name is None else str(name) for name in names)
        labels.append(f"{f'row {row}' if study is None else where}: {what}")
    return pd.Index(labels, name="arm" if len(treatments) == 1 else "row")
