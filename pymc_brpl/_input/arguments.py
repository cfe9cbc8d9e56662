"""Turn the arguments of `fit`, a formula and a table or plain arrays, into validated studies."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_brpl._common import checks
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._input import events, random_effects
from pymc_brpl._input.matrices import Covariance, is_matrix
from pymc_brpl._input.request import Design, Request, read_request
from pymc_brpl._input.validation import (
    require_distinct_names,
    require_valid_design,
    require_valid_studies,
    to_variance,
    variance_or_se,
)
from pymc_brpl._studies.studies import Studies
from pymc_brpl._tables import slips
from pymc_brpl._tables.alignment import Origin
from pymc_brpl._tables.columns import (
    Column,
    empty_rows,
    incomplete_rows,
    read_column,
    read_table,
    report_dropped,
    shared_index,
    study_labels,
    to_numbers,
    warn_of_rearranged,
)
from pymc_brpl._tables.encoding import Encoding
from pymc_brpl._tables.moderators import (
    clean_moderator,
    moderator_frame,
    moderator_gaps,
    moderator_title,
)

_SPAN_TOLERANCE = 1e-6  # a column lies in a span if its relative residual is below this


def read_studies(
    effect: Any,
    data: Any = None,
    variance: Any = None,
    se: Any = None,
    moderators: Any = None,
    intercept: bool = True,
    labels: Any = None,
    missing: str | None = "raise",
    correlation: Any = None,
    tau2: Any = None,
) -> Studies:
    """Validate the arguments of `fit`. Pass missing=None where dropping rows is not offered."""
    checks.flag("intercept", intercept)
    if missing is not None:
        checks.choice("missing", missing, ("raise", "drop"))
    tau2 = None if tau2 is None else checks.tau2(tau2)
    if data is not None and not isinstance(effect, str) and not hasattr(data, "keys"):
        raise TypeError(
            "The second argument is data, a pandas DataFrame. Pass variances or standard errors "
            "by keyword, as variance= or se=."
        )
    table = None if data is None else read_table(data)
    if table is not None and len(table) == 0:
        checks.enough_studies(0)
    request = read_request(effect, table, moderators, intercept)
    if request.kind is None:
        kind, uncertainty = variance_or_se(variance, se)
    else:
        events.require_no_extras(request.kind, variance, se, bool(request.written or correlation))
        kind = "counts"
        uncertainty = None
    source = _Source.of(request, table, kind, uncertainty, labels)
    cells = _Cells.of(request, source)
    keep = cells.complete(request, source, missing)
    has_variances = tau2 is None or bool(request.written)
    keep, frame, designs, effects = _evaluate(
        request, source, cells, keep, intercept, missing, has_variances
    )
    cells.report(source, keep)

    names = source.names[keep]
    table = _kept_table(table, keep)
    _warn_of_mistakes(request, source.origin, names, table, frame, designs, effects)
    counts = None
    variances = cells.uncertainties[keep]
    if source.uncertainty is not None:
        variances = to_variance(kind, source.uncertainty.title, variances, names)
    if request.kind is not None:
        counts = events.read_counts(request.kind, effects, request.titles, names)
        effects = effects * np.nan
    (encoding, design, coefficients), *designs = designs
    for written, (_, loadings, titles) in zip(request.written, designs, strict=True):
        if titles:
            require_valid_design(loadings, tuple(f"{title} | {written.name}" for title in titles))
    terms, parameters = random_effects.build_terms(
        request.written, designs, cells.groupings, keep, correlation, tau2 is not None
    )
    studies = Studies(
        effect=effects[:, 0],
        variance=variances,
        design=design,
        coefficients=coefficients,
        labels=names,
        effect_name=request.name,
        encoding=encoding,
        dropped=tuple(source.names[source.present & ~keep]),
        terms=terms,
        parameters=parameters,
        covariance=None if source.matrix is None else source.matrix.kept(keep, names),
        fixed_tau2=tau2,
        table=table,
        origin=replace(source.origin, kept=keep),
        counts=counts,
    )
    require_distinct_names(coefficients, (parameter.name for parameter in parameters))
    require_valid_studies(studies)
    return replace(studies, labels=names.rename("study"))


class _Source(NamedTuple):
    """The rows as they were given, with everything in one order."""

    origin: Origin
    names: pd.Index
    uncertainty: Column | None  # counts have none
    matrix: Covariance | None
    present: Mask  # the rows that are not wholly empty

    @classmethod
    def of(
        cls, request: Request, table: pd.DataFrame | None, kind: str, uncertainty: Any, labels: Any
    ) -> _Source:
        matrix = Covariance.of(kind, uncertainty) if is_matrix(uncertainty) else None
        columns = request.columns()
        if matrix is None and uncertainty is not None:
            columns.append(_read_uncertainty(kind, uncertainty, table))
        whole = [] if table is None else [Column("the table", pd.Series(0, table.index), True)]
        given = None if labels is None else read_column("labels", labels, table)
        indexed = any(column.indexed for column in whole + columns)
        label_name = None if given is None else given.values.name
        if given is not None and given.indexed and indexed:
            placed = Origin.of(shared_index(whole + columns)).place(given, None, table)
            given = replace(placed, indexed=False)
        others = whole + columns + ([] if given is None else [given])
        indexed |= given is not None and given.indexed
        index = shared_index(others or [matrix.diagonal()] if matrix else others)
        warn_of_rearranged(columns, table)
        names = study_labels(index, given)
        if given is None and (matrix or request.written):  # a number could be taken for a study's
            names = names.rename("row")
        origin = Origin(
            index=index.copy() if indexed else None,
            kept=np.ones(len(index), dtype=bool),
            noun=str(names.name),
            is_numbered=given is None and index.name is None and index.dtype.kind in "iu",
            label_name=label_name if isinstance(label_name, str) else None,
        )
        if matrix is not None:
            if matrix.labels is None or (given is None and not indexed):
                shared_index([*others, matrix.diagonal()])  # only labels can pick some of its rows
            matrix = matrix.aligned(origin, names, table)
        own = matrix.diagonal() if matrix else columns[-1]
        cells = [column.values for column in [*others[len(whole) :], own]]
        unused = () if table is None else (values for _, values in table.items())
        empty = empty_rows(itertools.chain(cells, unused), len(index))
        return cls(origin, names, None if uncertainty is None else own, matrix, ~empty)


class _Cells(NamedTuple):
    """The columns as numbers and categories, with a value or a gap in every row."""

    effects: dict[str, Array]
    uncertainties: Array
    moderators: dict[str, Any]
    groupings: dict[str, pd.Categorical]

    @classmethod
    def of(cls, request: Request, source: _Source) -> _Cells:
        names = source.names
        given = source.uncertainty
        declared = request.declared
        return cls(
            {name: to_numbers(column, names) for name, column in request.effects.items()},
            to_numbers(given, names) if given else np.full(len(names), np.nan),
            {n: clean_moderator(c, names, n in declared) for n, c in request.moderators.items()},
            {name: random_effects.read_labels(c) for name, c in request.groupings.items()},
        )

    def complete(self, request: Request, source: _Source, missing: str | None) -> Mask:
        """Mark the rows that have all their values. Unless they may be dropped, refuse others."""
        gaps = {c.title: ~np.isfinite(self.effects[name]) for name, c in request.effects.items()}
        if source.uncertainty is not None:
            gaps[source.uncertainty.title] = ~np.isfinite(self.uncertainties)
        gaps |= moderator_gaps(self.moderators)
        gaps |= {request.groupings[name].title: c.isna() for name, c in self.groupings.items()}
        gaps = {title: gap & source.present for title, gap in gaps.items()}
        keep = source.present & ~incomplete_rows(gaps, source.names, missing)
        if missing == "drop":
            keep &= self.uncertainties != 0
            keep &= True if source.matrix is None else ~source.matrix.incomplete(keep)
        return keep

    def report(self, source: _Source, keep: Mask) -> None:
        """Name the dropped rows, and the categories that go with them."""
        dropped = source.present & ~keep
        gone = ""
        for name, values in self.moderators.items() if dropped.any() else ():
            if isinstance(values, pd.Categorical):
                lost = sorted(set(values[dropped].dropna()) - set(values[keep]), key=str)
                if lost:
                    gone += f' That leaves "{name}" without {quoted(lost)}.'
        reason = "missing or infinite values"
        if np.any(self.uncertainties[dropped] == 0):
            reason += ", or a variance of 0"
        report_dropped(source.names[dropped], reason, gone)


def _evaluate(
    request: Request,
    source: _Source,
    cells: _Cells,
    keep: Mask,
    intercept: bool,
    missing: str | None,
    has_variances: bool,
) -> tuple[Mask, pd.DataFrame, list[Design], Array]:
    """Give the rows that are kept, their moderators, each design, and the effects.

    A transform can make new gaps, as log(0) does. Without those rows it is evaluated again, since
    center(x) and the categories depend on which rows there are.
    """
    keep = keep.copy()
    for policy in (missing, None):
        if keep.sum() <= has_variances:
            cells.report(source, keep)
            checks.enough_studies(int(keep.sum()), 1, has_variances)
        frame = moderator_frame(cells.moderators, keep, request.declared)
        designs = request.designs(frame, intercept)
        effects = request.effect(cells.effects, keep)
        titles = request.titles or [f'The effect "{request.name}"']
        gaps = dict(zip(titles, ~np.isfinite(effects).T, strict=True))
        for _, design, terms in designs:
            gaps |= {f'The term "{c}"': ~np.isfinite(design[:, j]) for j, c in enumerate(terms)}
        undefined = incomplete_rows(gaps, source.names[keep], policy)
        if not undefined.any():
            break
        keep[keep] = ~undefined
    return keep, frame, designs, effects


def _kept_table(table: pd.DataFrame | None, keep: Mask) -> pd.DataFrame | None:
    return None if table is None else table.copy() if keep.all() else table[keep]


def _warn_of_mistakes(
    request: Request,
    origin: Origin,
    names: pd.Index,
    table: pd.DataFrame | None,
    moderators: pd.DataFrame,
    designs: list[Design],
    effects: Array,
) -> None:
    cells = None if request.kind is None else effects
    slips.warn_of_totals_in(table, names, request.moderators, cells)
    if cells is not None:
        mend = "Merge the study's rows into one, by adding up the arms that differ."
        labels = None if origin.is_numbered else names
        slips.warn_of_shared_arms(labels, table, np.hsplit(cells, cells.shape[1] // 2), mend)
    for name, column in moderators.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            slips.warn_of_twins(moderator_title(name), column.cat.categories)
    for encoding, design, _ in designs:
        _warn_of_booleans(request, encoding, design)


def _warn_of_booleans(request: Request, encoding: Encoding, design: Array) -> None:
    """Warn where a boolean, which enters as 0 and 1, leaves its False rows no coefficient."""
    for name in encoding.moderators if encoding.formula else ():
        values = request.moderators[name].values
        if pd.api.types.infer_dtype(values) != "boolean" or not encoding.is_bare(name):
            continue
        # Which level is 0 should make no difference to the span of the design.
        moderators = encoding.moderators.assign(**{name: 1 - encoding.moderators[name]})
        flipped = replace(encoding, moderators=moderators).design()[0]
        rest = flipped - design @ np.linalg.lstsq(design, flipped)[0]
        if np.any(np.abs(rest) > _SPAN_TOLERANCE * np.abs(flipped).max(axis=0)):
            warn(
                f'The boolean "{name}" enters the formula as 0 and 1, so its False rows get a '
                f"coefficient of 0 where R would estimate one. Write C({name}) for both levels."
            )


def _read_uncertainty(kind: str, given: Any, table: pd.DataFrame | None) -> Column:
    column = read_column(kind, given, table)
    # A Series keeps its name when it is squared, so only the column itself can be judged by it.
    name = column.values.name
    if isinstance(name, str) and table is not None and column.values.equals(table.get(name)):
        slips.warn_of_swap(kind, name)
    return column
