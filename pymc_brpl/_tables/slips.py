"""Warn of input that can be fitted, but is probably not what its author meant."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, some_studies, warn
from pymc_brpl._tables.columns import tidy

_TOTAL = re.compile(r"\s*((sub|grand )?totals?|overall|pooled|summary)\s*(\(.*\))?[:\s]*", re.I)
_STUDY_COLUMN = re.compile(
    r"(stud(y|ies)|trial|(first[ _.]?)?author)s?[ _.]?(id|name|label|lab|year)?|studlab|slab", re.I
)
# White space, control characters, a terminal's colour codes and HTML tags.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|[\s\x00-\x1f]")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[\d²]+")
_SE_WORDS = {"se", "sei", "sem", "stderr", "stde", "sterr", "err", "error", "errors", "sd", "sigma"}
_VARIANCE_WORDS = {"v", "vi", "var", "vari", "variance", "variances"}
_POWER_WORDS = {"2", "²", "sq", "sqr", "square", "squared", "sqrt", "root"}
_SIMILAR_SIZE, _SIMILAR_ODDS = 0.9, 5
_LARGEST_COUNT = 1e12  # sums of smaller ones are exact
_MOST_SUMMED = 10_000  # a published table is far shorter


def warn_of_totals(
    labels: pd.Index, counts: Array | None, by_label: bool = True, all_add_up: bool = False
) -> None:
    """Warn of a published table's pooled rows, which would count studies twice.

    They show by their labels, or by holding the sums of other rows in `counts`, a matrix. With
    `all_add_up`, its columns are known to be events and sizes, so a total is a sum in nearly all.
    """
    named = by_label and labels.dtype.kind in "OU"
    found = {row for row, label in enumerate(labels) if _TOTAL.fullmatch(label)} if named else set()
    summed = set()
    if counts is not None and 2 < len(labels) <= _MOST_SUMMED:
        summed = _sums(counts, all_add_up)
    if found | summed:
        sign, mend = (
            (", whose counts it adds up", "") if summed else ("", ", or label it otherwise")
        )
        warn(
            f"{some_studies(labels[sorted(found | summed)])} looks like a summary of other "
            f"rows{sign}, but is treated as a study. Remove it{mend}."
        )


def warn_of_totals_in(
    table: pd.DataFrame | None, labels: pd.Index, fitted: Container[Any], cells: Array | None
) -> None:
    """Warn of pooled rows in any table, or in the `cells` of a fit of counts.

    Their names may be in a column that is not `fitted`.
    """
    counts = []
    for name, column in () if table is None or len(table) > _MOST_SUMMED else table.items():
        if column.dtype.kind in "iuf" and cells is None:
            is_nullable = not isinstance(column.dtype, np.dtype)
            counts.append(column.to_numpy(float, na_value=np.nan) if is_nullable else column.values)
        elif column.dtype.kind in "OU" and labels.dtype.kind not in "OU" and name not in fitted:
            texts = [str(cell) for cell in column.tolist()]
            others = [text for text in texts if not _TOTAL.fullmatch(text)]
            if 1 < len(set(others)) == len(others) < len(texts):
                labels = pd.Index(texts)
    if cells is None:
        warn_of_totals(labels, np.array(counts, dtype=float).T if counts else None)
    else:
        warn_of_totals(labels, cells, all_add_up=True)


def _sums(counts: Array, all_add_up: bool) -> set[int]:
    """Find rows that add up a run of their neighbours, or all others, beyond what chance would."""
    counts = counts[
        :, np.all((counts >= 0) & (counts < _LARGEST_COUNT) & (counts % 1 == 0), axis=0)
    ]
    if counts.shape[1] < 2:
        return set()
    k = len(counts)
    each = np.arange(len(counts))
    running = np.vstack([np.zeros(counts.shape[1]), counts.cumsum(axis=0)])
    candidates = [running[-1] - counts]
    for anchor, ends in zip(counts.T, running.T, strict=True):
        after = np.searchsorted(ends, ends[1:] + anchor).clip(max=k)
        before = np.searchsorted(ends, ends[:-1] - anchor, "right") - 1
        candidates.append(np.where((after > each + 2)[:, None], running[after] - running[1:], -1))
        candidates.append(
            np.where((before < each - 1)[:, None], running[:-1] - running[before], -1)
        )
    matched = np.array(candidates) == counts
    found = set()
    for candidate, row in np.argwhere(matched.sum(axis=2) > 1):
        is_of_all = candidate == 0  # and not of a run, of which there are many
        if all_add_up and np.sum(~matched[candidate, row]) > is_of_all:
            continue
        # A count n agrees by chance about once in n times, and a round count far more often.
        agreeing = sorted({int(count) for count in counts[row, matched[candidate, row]] if count})
        odds = [float(str(count).rstrip("0")) for count in agreeing]
        # Two arms are often of nearly one size, and then their sizes agree by the same chance.
        if not is_of_all and len(odds) > 1 and agreeing[-2] > _SIMILAR_SIZE * agreeing[-1]:
            odds[-2] = min(odds[-2], _SIMILAR_ODDS)
        if len(odds) > 1 and np.prod(odds) > 200 * k * counts.shape[1]:
            found.add(int(row))
    return found


def warn_of_shared_arms(
    labels: pd.Index | None, table: pd.DataFrame | None, arms: Sequence[Array], mend: str
) -> None:
    """Warn of a study with the same arm in several rows, whose participants then count twice.

    Each arm is a matrix with a row for each study. Studies show by any labels that the user chose,
    or by a column or an index of the table that is named for them. An arm with a fractional count
    has been divided already.
    """
    columns: list[tuple[Any, Any]] = [] if labels is None else [("study", labels)]
    if table is not None:
        index = table.index
        columns += [(name, index.get_level_values(i)) for i, name in enumerate(index.names)]
        columns += table.items()
    names = [
        np.asarray(column.astype(str), dtype=object)
        for name, column in columns
        if _STUDY_COLUMN.fullmatch(str(name)) and not column.is_unique and not column.hasnans
    ]
    shared: dict[Any, None] = {}
    for studies, arm in itertools.product(names, arms):
        repeats = pd.DataFrame(arm).assign(study=studies).duplicated().to_numpy()
        shared |= dict.fromkeys(studies[repeats & ~_is_divided(arm)].tolist())
    if shared:
        warn(
            f"Several rows of {some_studies(list(shared))} have the same numbers in one "
            f"arm. If that is one group of participants, they count more than once, and the "
            f"intervals are too short. {mend} If you have divided the arm already, ignore this."
        )


def _is_divided(arm: Array) -> np.ndarray:
    """An arm is its events and its size or time; or its mean, its SD and its size."""
    return arm[:, 0 if arm.shape[1] == 2 else -1] % 1 != 0


def warn_of_swap(kind: str, name: str, mend: str = "") -> None:
    """Warn of a column of standard errors that is given as variances, or the reverse."""
    words = {word.casefold() for word in _WORD.findall(name)}
    errors = bool(words & _SE_WORDS)
    variances = bool(words & _VARIANCE_WORDS)
    if errors != variances and errors == (kind == "variance") and not words & _POWER_WORDS:
        other, what = ("se", "standard errors") if errors else ("variance", "variances")
        mend = mend or f'pass {other}="{name}"'
        warn(
            f'The column "{name}" is given as {kind}=, but its name suggests {what}. If that is '
            f"what it holds, {mend}."
        )


def warn_of_twins(title: str, categories: Iterable[Any]) -> None:
    """Warn of categories that look the same in print."""
    spellings = defaultdict(list)
    for category in categories:
        text = unicodedata.normalize("NFKC", tidy(str(category)))
        spellings[_INVISIBLE.sub("", text).casefold().strip(".,;*")].append(category)
    twins = [category for group in spellings.values() if group[1:] for category in group]
    if twins:
        warn(
            f"{title} has categories that differ only in case, padding or a stray mark, and are "
            f"fitted separately: {quoted(twins)}. To merge them, use "
            ".str.strip().str.lower()."
        )
