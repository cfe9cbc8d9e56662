"""The design's mean row, with some moderators set to given values in every fitted row.

This is marginal standardisation. Encoding every fitted row at every setting would take the
product of their numbers, so a few rows stand in for them all.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Term
from scipy import linalg

from pymc_brpl._common.types import Array
from pymc_brpl._tables.encoding import Encoding, reproduces

_MOST_ROWS = 100_000  # to encode at a time


def mean_rows(encoding: Encoding, settings: pd.DataFrame) -> Array:
    """Give the design's mean row for each row of `settings`, whose columns are moderators."""
    rows, weights = _representative_rows(encoding, set(settings.columns))
    step = max(1, _MOST_ROWS // len(rows))
    means = []
    for start in range(0, len(settings), step):
        some = settings.iloc[start : start + step]
        table = encoding.moderators.iloc[np.tile(rows, len(some))].reset_index(drop=True)
        for name in some:
            table[name] = some[name].array.repeat(len(rows))
        design = _encode(encoding, table).reshape(len(some), len(rows), -1)
        # A column that the settings determine keeps its exact value.
        means.append(np.where(np.ptp(design, axis=1) == 0, design[:, 0], weights @ design))
    return np.vstack(means)


def interacting(encoding: Encoding, name: str) -> list[str]:
    """Name the other moderators that share a term of the formula with one."""
    side = encoding._side()
    columns = encoding.moderators.columns
    found: set[str] = set()
    for term in side.terms:
        read, _ = replace(side, terms=[term]).variables(columns)
        if name in read:
            found.update(read)
    return [other for other in columns if other in found and other != name]


def _encode(encoding: Encoding, table: pd.DataFrame) -> Array:
    """Encode new rows in one pass, together with the fitted ones, which must stay as they were."""
    if encoding.formula is None:
        return encoding.encode(table)[0]
    side = encoding._side()
    design, spec = side.evaluate(encoding.moderators)
    both = side.evaluate(pd.concat([encoding.moderators, table], ignore_index=True), spec)[0]
    again, new = np.split(both, [len(design)])
    if not reproduces(again, design):
        raise ValueError(
            "The formula computes with all rows at once, as in x - x.mean(), so it has no mean at "
            "other values of a moderator. Use center(x) or scale(x), or write the number itself."
        )
    if not np.isfinite(new).all():
        raise ValueError(
            "A term of the formula has no value in some row once a moderator is set to another "
            "value, so the rows have no mean there. Use predict at rows of your choice."
        )
    return new


def _representative_rows(encoding: Encoding, names: Collection[str]) -> tuple[np.ndarray, Array]:
    """Choose fitted rows and weights whose weighted mean is that of all rows, at any setting.

    A column of the design is a part that reads only the moderators in `names`, times a part that
    reads only the others. So it is enough to match the means of the second parts.
    """
    side = encoding._side()
    table = encoding.moderators
    parts = [np.ones((len(table), 1))]
    for term in side.terms:
        others = []
        for factor in replace(side, terms=[term]).factors():
            are_set = {name in names for name in side.reads(factor, table.columns)[0]}
            if are_set == {True, False}:  # as in I(x * z), which has no such parts
                return np.arange(len(table)), np.full(len(table), 1 / len(table))
            if True not in are_set:
                others.append(factor)
        if others:
            parts.append(replace(side, terms=SimpleFormula([Term(others)])).evaluate(table)[0])
    columns = np.hstack(parts)
    columns = columns[:, columns.any(axis=0)]
    columns /= np.abs(columns).max(axis=0)
    # QR with pivoting puts first the rows that span the rest.
    rows = linalg.qr(columns.T, mode="r", pivoting=True)[1][: columns.shape[1]]
    return rows, np.linalg.lstsq(columns[rows].T, columns.mean(axis=0))[0]
