"""Fit the same model to other rows, or cut it down to what those can identify."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_brpl._algebra.identification import Unidentified, identified
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies.collinearity import unidentified
from pymc_brpl._studies.parameters import Correlation, Scale
from pymc_brpl._studies.studies import Studies
from pymc_brpl._studies.terms import Term, rows_own

MAX_REFITS = 5_000


def refit(analysis: Analysis, rest: Studies) -> Analysis | str:
    """Analyse some of the rows in the same way, or say what stands in the way."""
    if not rest.is_informative.any():
        return "unidentified: all"
    lost = list(np.array(rest.coefficients)[unidentified(rest.design[rest.is_informative])])
    for term in (term for term in rest.terms if len(term.values) > 1):
        variances = term.positions.diagonal()[unidentified(term.values)]
        lost += [rest.parameters[a].name for a in variances]
    if not lost and rest.residual_df < bool(rest.parameters):
        lost = [parameter.name for parameter in rest.parameters]
    if lost:
        return f"unidentified: {', '.join(lost)}"
    try:
        found = analysis.refit(rest)
    except ValueError as error:
        kind = "unidentified" if isinstance(error, Unidentified) else "failed"
        return f"{kind}: {str(error).partition('. ')[0]}"
    return found if found.estimates_variances else "unidentified: tau2"


def identifiable(studies: Studies) -> Studies:
    """Keep the terms that the rows identify: their own tau2 first, then the others in order."""
    if studies.residual_df < 1:
        return without_terms(studies)
    terms = [_narrowed(term, _distinct_columns(term)) for term in studies.terms]
    terms = [term for term in terms if term.columns]
    if terms and _are_identified(studies, terms):
        return _with_terms(studies, terms)
    if studies.fixed_tau2 is None and not any(term.is_diagonal for term in terms):
        # The terms spanned tau2. Without them, some rows would have no heterogeneity.
        terms.append(rows_own(len(studies.parameters)))
        studies = replace(studies, parameters=(*studies.parameters, Scale()))
    kept: list[Term] = []
    for term in sorted(terms, key=lambda term: not term.is_diagonal):
        if _are_identified(studies, [*kept, term]):
            kept.append(term)
        elif len(term.columns) > 1:
            for alone in (_narrowed(term, [c]) for c in range(len(term.columns))):
                if _are_identified(studies, [*kept, alone]):
                    kept.append(alone)
    return _with_terms(studies, kept)


def without_terms(studies: Studies) -> Studies:
    """Drop every variance parameter."""
    return _with_terms(studies, [])


def _are_identified(studies: Studies, terms: list[Term]) -> bool:
    rows = len(studies.effect)
    if any(np.count_nonzero(abs(z).sum(axis=0)) < 2 for t in terms for z in t.loadings(rows)):
        return False  # a variance needs two levels
    try:
        identified(_with_terms(studies, terms))
    except Unidentified:
        return False
    return True


def _distinct_columns(term: Term) -> list[int]:
    """Choose the columns that are neither 0 nor a combination of earlier ones."""
    chosen: list[int] = []
    for c in range(len(term.columns)):
        if not unidentified(term.values[:, [*chosen, c]]).any():
            chosen.append(c)
    return chosen


def _narrowed(term: Term, chosen: list[int]) -> Term:
    return replace(
        term,
        values=term.values[:, chosen],
        positions=term.positions[chosen][:, chosen],
        columns=tuple(term.columns[c] for c in chosen),
    )


def _with_terms(studies: Studies, terms: list[Term]) -> Studies:
    """Keep only the parameters of some terms, and number them afresh."""
    used = sorted({int(a) for term in terms for a in term.positions.ravel()})
    parameters = tuple(
        replace(each, pair=(used.index(each.pair[0]), used.index(each.pair[1])))
        if isinstance(each, Correlation)
        else each
        for each in (studies.parameters[a] for a in used)
    )
    terms = [replace(term, positions=np.searchsorted(used, term.positions)) for term in terms]
    terms.sort(key=lambda term: term.positions.min())
    return replace(studies, terms=tuple(terms), parameters=parameters)
