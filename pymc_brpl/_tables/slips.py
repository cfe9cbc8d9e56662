"""Warn of input that can be fitted, but is probably not what its author meant."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Container, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl import _checks
from pymc_brpl._checks import Array
from pymc_brpl._tables.columns import tidy

_TOTAL = re.compile(r"\s*((sub|grand )?totals?|overall|pooled|summary)\s*(\(.*\))?[:\s]*", re.I)
# White space, control characters, a terminal's colour codes and HTML tags.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|[\s\x00-\x1f]")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[\d²]+")
_SE_WORDS = {"se", "sei", "sem", "stderr", "stde", "sterr", "err", "error", "errors", "sd", "sigma"}
_VARIANCE_WORDS = {"v", "vi", "var", "vari", "variance", "variances"}
_POWER_WORDS = {"2", "²", "sq", "sqr", "square", "squared", "sqrt", "root"}
_LARGEST_COUNT = 1e12  # sums of smaller ones are exact
_MOST_SUMMED = 10_000  # a published table is far shorter


def warn_of_totals(labels: pd.Index, counts: Array | None, by_label: bool = True) -> None:
    """Warn of a published table's pooled rows, which would count studies twice.

    They show by their labels, or by holding the sums of other rows in `counts`, a matrix.
    """
    named = by_label and labels.dtype.kind in "OU"
    found = {row for row, label in enumerate(labels) if _TOTAL.fullmatch(label)} if named else set()
    summed = _sums(counts) if counts is not None and 2 < len(labels) <= _MOST_SUMMED else set()
    if found | summed:
        _checks.warn(
            f"{_checks.some_studies(labels[sorted(found | summed)])} looks like a summary of other "
            f"rows{', whose counts it adds up' * bool(summed)}, but is treated as a study. Remove "
            f"it{', or label it otherwise' * (not summed)}."
        )


def warn_of_totals_in(table: pd.DataFrame | None, labels: pd.Index, fitted: Container[Any]) -> None:
    """Warn of pooled rows in any table. Their names may be in a column that is not `fitted`."""
    counts = []
    for name, column in () if table is None or len(table) > _MOST_SUMMED else table.items():
        if column.dtype.kind in "iuf":
            counts.append(column.to_numpy(dtype=float, na_value=np.nan))
        elif column.dtype.kind in "OU" and labels.dtype.kind not in "OU" and name not in fitted:
            texts = [str(cell) for cell in column.tolist()]
            others = [text for text in texts if not _TOTAL.fullmatch(text)]
            if 1 < len(set(others)) == len(others) < len(texts):
                labels = pd.Index(texts)
    warn_of_totals(labels, np.transpose(counts) if counts else None)


def _sums(counts: Array) -> set[int]:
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
        # A count n agrees by chance about once in n times, and a round count far more often.
        agreeing = {int(count) for count in counts[row, matched[candidate, row]] if count}
        odds = [float(str(count).rstrip("0")) for count in agreeing]
        if len(odds) > 1 and np.prod(odds) > 200 * k * counts.shape[1]:
            found.add(int(row))
    return found


def warn_of_swap(kind: str, name: str, mend: str = "") -> None:
    """Warn of a column of standard errors that is given as variances, or the reverse."""
    words = {word.casefold() for word in _WORD.findall(name)}
    errors = bool(words & _SE_WORDS)
    variances = bool(words & _VARIANCE_WORDS)
    if errors != variances and errors == (kind == "variance") and not words & _POWER_WORDS:
        other, what = ("se", "standard errors") if errors else ("variance", "variances")
        mend = mend or f'pass {other}="{name}"'
        _checks.warn(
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
        _checks.warn(
            f"{title} has categories that differ only in case, padding or a stray mark, and are "
            f"fitted separately: {_checks.quoted(twins)}. To merge them, use "
            ".str.strip().str.lower()."
        )
