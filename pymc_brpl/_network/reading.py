"""Turn the arguments of `fit_network` into the evidence of a connected network."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common import checks
from pymc_brpl._common.wording import quoted, some_studies, suggestion, warn
from pymc_brpl._input.validation import require_magnitudes
from pymc_brpl._network import evidence as limits
from pymc_brpl._network.arms import ESTIMATES, MEASURES, Arms
from pymc_brpl._network.evidence import Evidence, Study, parts
from pymc_brpl._network.formula import Formula, read_formula
from pymc_brpl._network.pairs import Pairs, read_pairs
from pymc_brpl._network.repeats import warn_of_repeats
from pymc_brpl._network.table import Table, read_rows
from pymc_brpl._tables import slips
from pymc_brpl._tables.columns import read_table, report_dropped

_RESERVED = ("tau2", "status")  # these stand beside the treatments in tables


def read_evidence(
    formula: Any, data: Any, study: Any, variance: Any, se: Any, baseline_se: Any, missing: str
) -> Evidence:
    """Validate a table in any of the three layouts."""
    checks.choice("missing", missing, ("raise", "drop"))
    data = read_table(data)
    if len(data) == 0:
        checks.enough_studies(0)
    _require_at_most("The table has", len(data), "rows", limits.MAX_ROWS)
    data = data.set_axis([str(name) for name in data.columns], axis="columns")
    read = read_formula(formula, tuple(data.columns))
    uncertainty = _uncertainty(read, variance, se, baseline_se)
    table = read_rows(read, data, study, uncertainty, baseline_se, missing)
    _require_size(table)
    if len(read.treatments) == 1:
        studies, notes = _from_arms(read, data, table, missing)
    else:
        (first, second), (effect, variances) = _places(table), table.values
        pairs = Pairs(first, second, effect, variances, table.baseline_se)
        studies = read_pairs(pairs, table.by_study(), tuple(table.order))
        notes = _dropped(table.dropped)
    evidence = Evidence(tuple(table.order), tuple(studies), read.name, read.measure)
    evidence = evidence.without_unused()
    if lost := [name for name in table.order if name not in evidence.treatments]:
        notes.append(f"That leaves the network without {quoted(lost)}.")
    _require_valid_network(evidence)
    return replace(evidence, notes=tuple(notes))


def read_reference(evidence: Evidence, reference: Any) -> int:
    """Find the reference among the treatments. By default it is the one in most studies."""
    if reference is None:
        return int(evidence.direct.diagonal().argmax())
    for position, name in enumerate(evidence.treatments):
        if np.isscalar(reference) and (reference == name or str(reference) == str(name)):
            return position
    raise ValueError(
        f"reference cannot be {reference!r}, which is not a treatment of this network. "
        f"{suggestion(reference, evidence.treatments)}"
    )


def _uncertainty(
    formula: Formula, variance: Any, se: Any, baseline_se: Any
) -> tuple[str, Any] | None:
    """Give whichever of `variance` and `se` the layout needs."""
    if baseline_se is not None and len(formula.treatments) == 1:
        raise TypeError(
            'baseline_se= is for rows that compare two treatments, as in "effect ~ first - '
            'second". Here a row is an arm, so leave it out.'
        )
    given = [pair for pair in (("variance", variance), ("se", se)) if pair[1] is not None]
    if formula.measure is not None and given:
        raise TypeError(
            f"{formula.measure}(...) gives each arm's precision, so leave out {given[0][0]}=."
        )
    if formula.measure is None and len(given) != 1:
        raise TypeError(
            f'Give exactly one of se= and variance=, for the errors of "{formula.name}". Or '
            'compute the effects from arms, as in "mean_difference(mean, sd, n) ~ treatment".'
        )
    return given[0] if given else None


def _require_at_most(owner: str, size: int, what: str, limit: int, mend: str = "") -> None:
    if size > limit:
        mend = mend or "Fit a part of it."
        raise ValueError(f"{owner} {size:,} {what}, past a network's limit of {limit:,}. {mend}")


def _require_size(table: Table) -> None:
    _require_studies(len(table.study))
    mend = "Check that the formula names the column of treatments."
    _require_at_most("The table has", len(table.order), "treatments", limits.MAX_TREATMENTS, mend)
    studies = table.by_study()
    _require_at_most("The table has", len(studies), "studies", limits.MAX_STUDIES)
    arms = {label: _count_arms(table, rows) for label, rows in studies.items()}
    largest = max(arms, key=arms.__getitem__)
    owner = f"There are, for {some_studies([largest])},"
    mend = "Check that study= names the column of the studies' labels."
    _require_at_most(owner, arms[largest], "arms", limits.MAX_ARMS, mend)
    _require_at_most("The table has", sum(arms.values()), "arms", limits.MAX_ALL_ARMS)


def _count_arms(table: Table, rows: np.ndarray) -> int:
    if len(table.treatments) == 1:
        return len(rows)
    # The rows are all pairs of the arms, or each arm against one that may have any other's name.
    names = len(set(table.treatments[:, rows].ravel()))
    return names if 2 * len(rows) == names * (names - 1) else max(names, len(rows) + 1)


def _require_studies(count: int) -> None:
    if not count:
        raise ValueError(
            "No study is left that compares two arms. Check that study= names the column of the "
            "studies' labels, and that the numbers are not missing."
        )


def _places(table: Table) -> np.ndarray:
    """Give each row's treatments as places in the order of treatments."""
    places = {name: place for place, name in enumerate(table.order)}
    return np.array([[places[name] for name in column] for column in table.treatments], dtype=int)


def _dropped(labels: pd.Index) -> list[str]:
    if not len(labels):
        return []
    return [f"Dropped for missing or unusable values: {some_studies(labels, 20)}."]


def _from_arms(
    formula: Formula, data: pd.DataFrame, table: Table, missing: str
) -> tuple[list[Study], list[str]]:
    measure = ESTIMATES if formula.measure is None else MEASURES[formula.measure]
    arms = Arms.of(measure, table.values, formula.titles, table.labels, missing)
    table = table.keep(arms.kept)
    notes = _dropped(table.dropped)
    rows = table.by_study()
    if alone := [label for label, each in rows.items() if len(each) == 1]:
        notes.append(f"Left out for having only one arm: {some_studies(alone, 20)}.")
        _require_studies(len(rows) - len(alone))
        warn(f"{notes[-1]} One arm makes no comparison. Check the studies' labels.")
    rows = {label: each for label, each in rows.items() if len(each) > 1}
    (places,) = _places(table)
    studies = [arms.study(label, places[each], each) for label, each in rows.items()]
    if undefined := [study.label for study in studies if not study.is_weighable]:
        if missing != "drop":
            raise ValueError(
                "The effects are undefined, or their covariance matrix is not positive definite, "
                f"for {some_studies(undefined)}. {measure.undefined}. "
                'missing="drop" leaves such studies out.'
            )
        report_dropped(pd.Index(undefined), "an undefined effect or variance")
        notes += _dropped(pd.Index(undefined))
        for label in undefined:
            del rows[label]
    _require_studies(len(rows))
    others = data.drop(columns=formula.numbers)
    if isinstance(data.index, pd.MultiIndex):  # as wide_to_long leaves it
        others = others.reset_index(allow_duplicates=True)
    warn_of_repeats(table, rows, others)
    arms.warn_of_signs(rows)
    studies = [study for study in studies if study.label in rows]
    return studies, notes + arms.notes_on_cells(studies, rows)


def _require_valid_network(evidence: Evidence) -> None:
    """Require names that tables can show, numbers within the limits, and connected treatments."""
    for name in set(_RESERVED) & set(evidence.treatments):
        raise ValueError(f'A treatment is named "{name}", as a part of the results is. Rename it.')
    if len(evidence.treatments) < 2:
        raise ValueError(
            f"The only treatment is {quoted(evidence.treatments)}, so there is nothing to "
            "compare. Check that the formula names the column of treatments."
        )
    slips.warn_of_totals(evidence.labels, None)
    require_magnitudes(
        evidence.effect_name,
        np.concatenate([study.effect for study in evidence.studies]),
        np.concatenate([study.covariance.diagonal() for study in evidence.studies]),
        evidence.labels.repeat([len(study.effect) for study in evidence.studies]),
    )
    codes = parts(evidence.direct)
    if codes.any():
        listed = [
            f"({code + 1}) {quoted(evidence.names(np.flatnonzero(codes == code)), 30)}"
            for code in range(codes.max() + 1)
        ]
        raise ValueError(
            f"The network is disconnected: no chain of studies links its {len(listed)} parts. They "
            f"are {'; '.join(listed)}. Check the spelling of the treatments, or fit each part by "
            "itself."
        )
