"""The text and notebook displays of a Fit."""

from __future__ import annotations

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Penalty
from pymc_brpl._common.wording import quoted, some_studies
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.nulls import Null
from pymc_brpl._studies.parameters import Correlation, correlations
from pymc_brpl._studies.studies import Studies
from pymc_brpl._tables.encoding import INTERCEPT
from pymc_brpl.inference._rows import clusters

METHOD_NAMES = {"median": "Median BRPL", "mean": "Mean BRPL", "none": "Maximum likelihood"}
_SUSPICIOUS_VARIANCE_RATIO = 1e7  # a larger ratio is more often a mistake than not
_MIN_COLUMN_WIDTH = 10
_KINDS = {1: "variance", 2: "standard deviation", -1: "precision"}  # by a scale's power
_FEW_DF = 8  # the residual degrees of freedom of nine studies without moderators


@dataclass(frozen=True)
class Report:
    """A title, a table of text, and notes."""

    title: str
    table: pd.DataFrame
    notes: list[str]

    def text(self) -> str:
        """Lay it out for a terminal."""
        rows = [["", *self.table.columns], *map(list, self.table.itertuples())]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        first = max(first, _MIN_COLUMN_WIDTH)
        widths = [max(width, _MIN_COLUMN_WIDTH) for width in widths]
        lines = [" ".join([name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in rows]
        return "\n\n".join([self.title, "\n".join(lines), "\n".join(self.notes)])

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
    analysis: Analysis, ignored: tuple[str, ...], summary: pd.DataFrame, cautions: list[str]
) -> Report:
    """Describe a fit, explaining whatever might surprise its reader."""
    studies = analysis.studies
    priors = analysis.priors
    has_one_arm = studies.counts is not None and not studies.counts.has_two_arms
    meaning = "" if has_one_arm else " (no effect, no heterogeneity)"
    notes = [f"95% profile intervals; likelihood-ratio p-values against 0{meaning}."]
    notes += analysis.notes()
    notes += simple_notes(analysis) if studies.has_one_variance else _multilevel_notes(analysis)
    if studies.variance.max() > _SUSPICIOUS_VARIANCE_RATIO * studies.variance.min() > 0:
        precise = some_studies(studies.labels[[studies.variance.argmin()]])
        notes.append(
            f"The variances are more than seven orders of magnitude apart, so {precise} dominates "
            "when tau2 is small. The arithmetic is accurate; check the variances for slips."
        )
    notes += cautions
    if priors:
        notes.append(
            f"Priors or Potentials are included ({quoted(priors)}), so these are not the "
            "paper's intervals."
        )
    if ignored:
        notes.append(f"The priors of {quoted(ignored)} are left out.")
    if not analysis.estimable.all():
        notes.append(not_estimable(analysis))
    if studies.unseen:
        notes.append(
            f"Not estimated, since the likelihood does not depend on them: "
            f"{quoted(studies.unseen)}. Fit.point has the centres of their priors."
        )
    if studies.dropped:
        dropped = pd.Index(studies.dropped, name=studies.origin and studies.origin.noun)
        notes.append(f"Dropped for missing values: {some_studies(dropped, 20)}.")
    return Report(_title(studies, analysis.penalty), as_text(summary), notes)


def as_text(summary: pd.DataFrame) -> pd.DataFrame:
    """Write the numbers of a summary."""
    cells = [
        [*(_number(x, row.se) for x in row[:4]), _pvalue(row.pvalue)]
        for row in summary.itertuples(index=False)
    ]
    return pd.DataFrame(cells, summary.index, summary.columns)


def not_estimable(analysis: Analysis) -> str:
    """Say which coefficients are NaN."""
    names = quoted(np.array(analysis.names)[~analysis.estimable])
    priors = "" if analysis.studies.counts else ", and proper priors would tell them apart"
    return (
        f"NaN stands for {names}, which are not estimable: the mean depends only on combinations "
        f"of them. Fit.derived gives those combinations{priors}."
    )


def estimates_alone(
    studies: Studies, penalty: Penalty, params: pd.Series, se: pd.Series, error: Exception
) -> Report:
    """Describe a fit whose intervals raise an error."""
    cells = [[_number(x, s), _number(s, s)] for x, s in zip(params, se, strict=True)]
    table = pd.DataFrame(cells, params.index, ["estimate", "se"])
    return Report(_title(studies, penalty), table, [f"There are no intervals or tests. {error}"])


def _title(studies: Studies, penalty: Penalty) -> str:
    method = METHOD_NAMES[penalty]
    kind = "meta-analysis" if np.all(studies.design == 1) else "meta-regression"
    rows = "studies" if studies.is_independent else "rows"
    if not studies.variance.any():
        kind = "regression"
        rows = "observations"
    if not studies.parameters:
        method = "Fixed-tau2" if studies.fixed_tau2 else "Common-effect"
    elif studies.shared_terms:
        kind = f"multilevel {kind}"
    counts = [f"{len(studies.effect):,} {rows}" if len(studies.effect) > 1 else "1 study"]
    counts += [f"{count:,} levels of {name}" for name, count in clusters.count(studies).items()]
    return f"{method} {kind} of {studies.effect_name} ({', '.join(counts)})"


def simple_notes(analysis: Analysis) -> list[str]:
    """Say what the reader must know of an estimate of tau2 that is 0, or rests on few studies."""
    studies = analysis.studies
    notes = []
    if analysis.doubt:
        return []
    if analysis.profile.natural[0] == 0:
        notes.append(
            "tau2 is estimated as 0, on the boundary: the studies differ no more than their "
            "sampling errors explain. The intervals still allow for a positive tau2."
        )
    if studies.residual_df == 1:
        notes.append(
            "There is a single residual degree of freedom, so the data say almost nothing about "
            "tau2: penalised intervals are enormous, and unpenalised ones far too narrow."
        )
    is_known = studies.is_simple and np.all(studies.variance * studies.loading > 0)
    if studies.residual_df <= _FEW_DF and is_known and not analysis.priors:
        notes.append(
            "With so few studies these χ² intervals can be too wide or too narrow. Report "
            'summary(method="calibrated") instead.'
        )
    return notes


def _meaning(studies: Studies, a: int) -> str:
    """Say what a variance parameter is."""
    parameter = studies.parameters[a]
    if isinstance(parameter, Correlation):
        first, second = (studies.parameters[b].name for b in parameter.pair)
        what = {"identity": "", "unit": "half of 1 plus ", "tanh": "the artanh of "}[parameter.link]
        return (
            f"{parameter.name}: {what}the correlation of the effects behind {first} and {second}."
        )
    kind = "log scale" if parameter.logarithm else _KINDS.get(int(parameter.power), "scale")
    term = next(term for term in studies.terms if a in term.positions)
    if term.is_diagonal:
        own = "each row's own true effect, beyond any shared terms"
        is_known = np.any(studies.variance * term.values[:, 0])
        return f"{parameter.name}: the {kind} of {own if is_known else 'the residuals'}."
    if term.membership is None:
        return f"{parameter.name}: the {kind} of effects that rows share."
    column = term.columns[term.positions.diagonal().tolist().index(a)]
    of = "" if column == INTERCEPT or term.encoding is None else f" of the effect of {column}"
    known = "" if term.correlation is None else ", which have a known correlation"
    return f"{parameter.name}: the {kind}{of} between the levels of {term.name}{known}."


def _multilevel_notes(analysis: Analysis) -> list[str]:
    studies = analysis.studies
    natural = analysis.profile.natural
    notes = [_meaning(studies, a) for a in range(len(natural))]
    if studies.fixed_tau2 is not None:
        notes.append(f"tau2, the rows' own variance, is fixed at {studies.fixed_tau2:g}.")
    elif studies.table is not None and not any(term.is_diagonal for term in studies.terms):
        notes.append("There is no tau2, because the random terms give each row its own effect.")
    if studies.covariance is not None:
        notes.append("The sampling errors have a known covariance.")
    edges = Null(studies.parameters, [], np.empty(0), natural).edges
    if edges.any():
        names = quoted(studies.parameters[a].name for a in np.flatnonzero(edges))
        notes.append(
            f"On the boundary, with a variance of 0 or a correlation of ±1: {names}. The intervals "
            "still allow for other values."
        )
    for a, pair in correlations(studies.parameters).items():
        if not natural[list(pair)].all():
            notes.append(f"{studies.parameters[a].name} has no meaning while a variance is 0.")
    if len(natural) and clusters.least_df(studies) <= 1:
        notes.append(
            "A term has a single degree of freedom, so the data say almost nothing about its "
            "variance: penalised intervals are enormous, and unpenalised ones far too narrow."
        )
    return notes


def _number(value: float, se: float) -> str:
    """Show four digits, or more where an offset would hide the uncertainty."""
    extra = np.log10(abs(value) / se) if value and se and np.isfinite([value, se]).all() else 0
    return f"{value:.{int(np.clip(extra + 3, 4, 16))}g}"


def _pvalue(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"
