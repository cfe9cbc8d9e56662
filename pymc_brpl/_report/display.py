"""The text and notebook displays of a Fit."""

from __future__ import annotations

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_brpl import _checks
from pymc_brpl._checks import Penalty
from pymc_brpl._input.studies import Studies

METHOD_NAMES = {"median": "Median BRPL", "mean": "Mean BRPL", "none": "Maximum likelihood"}
_FEW_DF = 8  # that of nine studies without moderators


@dataclass(frozen=True)
class Report:
    """A title, a table of text, and notes."""

    title: str
    table: pd.DataFrame
    notes: list[str]

    def text(self) -> str:
        """Lay it out for a terminal."""
        with pd.option_context("display.max_colwidth", None):
            return "\n\n".join(
                [self.title, self.table.to_string(col_space=10), "\n".join(self.notes)]
            )

    def html(self) -> str:
        """Lay it out for a notebook. The classes keep MathJax from typesetting dollar signs."""
        head = "".join(f"<th>{name}</th>" for name in ["", *self.table.columns])
        rows = "".join(
            f"<tr><th>{name}</th><td>{'</td><td>'.join(row)}</td></tr>"
            for name, *row in (map(html.escape, cells) for cells in self.table.itertuples())
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(self.title)}</b></p>'
            f'<table class="dataframe"><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>'
            f"{notes}</div>"
        )


def report(
    studies: Studies,
    penalty: Penalty,
    tau2: float,
    priors: tuple[str, ...],
    summary: pd.DataFrame,
    split: list[str],
) -> Report:
    """Describe a fit, explaining whatever might surprise its reader."""
    kind = "meta-analysis" if np.all(studies.design == 1) else "meta-regression"
    rows = "studies"
    if not studies.variance.any():
        kind, rows = "regression", "observations"
    title = (
        f"{METHOD_NAMES[penalty]} {kind} of {studies.effect_name} ({len(studies.effect):,} {rows})"
    )
    cells = [
        [*(_number(x, row.se) for x in row[:4]), _pvalue(row.pvalue)]
        for row in summary.itertuples(index=False)
    ]
    notes = [
        "95% profile intervals; likelihood-ratio p-values against 0 (no effect, no heterogeneity)."
    ]
    if tau2 == 0:
        notes.append(
            "tau2 is estimated as 0, on the boundary: the studies differ no more than their "
            "sampling errors explain. The intervals still allow for a positive tau2."
        )
    if studies.residual_df == 1:
        notes.append(
            "There is a single residual degree of freedom, so the data say almost nothing about "
            "tau2: penalised intervals are enormous, and unpenalised ones far too narrow."
        )
    calibratable = not priors and np.all(studies.variance * studies.loading > 0)
    if studies.residual_df <= _FEW_DF and calibratable:
        notes.append(
            "With so few studies these χ² intervals can be too wide or too narrow. Report "
            'summary(method="calibrated") instead.'
        )
    if studies.variance.max() > 1e7 * studies.variance.min():
        precise = _checks.some_studies(studies.labels[[studies.variance.argmin()]])
        notes.append(
            f"The variances are more than seven orders of magnitude apart, so {precise} dominates "
            "when tau2 is small. The arithmetic is accurate; check the variances for slips."
        )
    if split:
        notes.append(
            f"The confidence set of {_checks.quoted(split)} is in pieces; its hull is shown."
        )
    if priors:
        notes.append(
            f"Priors or Potentials are included ({_checks.quoted(priors)}), so these are not the "
            "paper's intervals."
        )
    if studies.dropped:
        notes.append(f"Dropped for missing values: {_checks.some_studies(studies.dropped, 20)}.")
    return Report(title, pd.DataFrame(cells, summary.index, summary.columns), notes)


def _number(value: float, se: float) -> str:
    """Show four digits, or more where an offset would hide the uncertainty."""
    extra = np.log10(abs(value) / se) if value and np.isfinite([value, se]).all() else 0
    return f"{value:.{int(np.clip(extra + 3, 4, 16))}g}"


def _pvalue(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"
