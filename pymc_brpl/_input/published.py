"""Validate the numbers that studies publish, from which effect sizes are made."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common import checks
from pymc_brpl._common.limits import MAX_MAGNITUDE
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import nouns, some_studies, warn
from pymc_brpl._input.events import WHOLE_NUMBER_TOLERANCE
from pymc_brpl._tables.columns import (
    empty_rows,
    incomplete_rows,
    index_with,
    read_column,
    read_table,
    report_dropped,
    require_none,
    study_labels,
    to_numbers,
)
from pymc_brpl._tables.slips import warn_of_shared_arms, warn_of_totals

SMALL_CELL = 5  # with a smaller count, the normal approximation to an effect is biased
_CHECK_ORDER = "Check the order of the arguments."
_SHARED_ARM = (
    "Merge the study's rows into one, by combining the arms that differ. Or allow for the shared "
    "arm with effect_sizes.covariance."
)


class Rows:
    """Aligned columns of numbers, of which `values` holds the complete rows."""

    def __init__(
        self,
        roles: tuple[str, ...],
        given: tuple[Any, ...],
        data: Any,
        missing: str,
        arms: int = 0,
        noun: str = "study",
    ) -> None:
        """With `arms`, the columns are those of so many arms, one arm after the other."""
        checks.choice("missing", missing, ("raise", "drop"))
        self.missing = missing
        table = None if data is None else read_table(data)
        single = [np.isscalar(value) and not isinstance(value, str) for value in given]
        columns = [
            read_column(role, [value] if one else value, table)
            for role, value, one in zip(roles, given, single, strict=True)
        ]
        varying = [c for c, one in zip(columns, single, strict=True) if not one] or columns
        self.index = index_with(varying, table)
        if self.index.empty:
            checks.enough_studies(0)
        labels = study_labels(self.index).rename(noun)
        numbers = [
            np.broadcast_to(to_numbers(c, labels[: len(c.values)]), len(labels)) for c in columns
        ]
        empty = empty_rows((c.values for c in varying), len(labels))
        gaps = {c.title: ~np.isfinite(x) & ~empty for c, x in zip(columns, numbers, strict=True)}
        self.dropped = incomplete_rows(gaps, labels, missing)
        report_dropped(labels[self.dropped])
        self.complete = ~empty & ~self.dropped
        self.labels = labels[self.complete]
        self.titles = [c.title for c in columns]
        self.values = [x[self.complete] for x in numbers]
        values = np.transpose(self.values)
        warn_of_totals(self.labels, values, by_label=False, all_add_up=len(roles) == 2 * arms)
        if arms and noun == "study":
            if table is None or not table.index.equals(self.index):
                table = pd.DataFrame(index=self.index)
            is_numbered = self.index.name is None and self.index.dtype.kind in "iu"
            named = None if is_numbered else self.labels
            warn_of_shared_arms(named, table[self.complete], np.hsplit(values, arms), _SHARED_ARM)
        for position, values in enumerate(self.values):
            rule = f"at most {MAX_MAGNITUDE:g} in size"
            self.require(position, np.abs(values) <= MAX_MAGNITUDE, rule, "Change the units.")

    def require(self, position: int, good: Mask, rule: str, mend: str) -> None:
        """Refuse the studies whose value in a column is not good."""
        require_none(~good, self.titles[position], rule, self.values[position], self.labels, mend)

    def require_estimable(self, position: int, good: Mask, rule: str, mend: str) -> None:
        """Drop or refuse the studies whose value, though possible, leaves no effect to weight."""
        if self.missing == "drop":
            self.leave_out(~good, f"being not estimable, as {self.titles[position]} is not {rule}")
        else:
            drop = f'missing="drop" leaves such {nouns(self.labels)[1]} out.'
            self.require(position, good, rule, f"{mend} {drop}")

    def doubt(self, position: int, odd: Mask, advice: str) -> None:
        """Warn of fractional counts, which come more often from a mistake than a divided arm."""
        if odd.any():
            warn(
                f"{self.titles[position]} is not a whole number, nor a half, third or quarter of "
                f"one, for {some_studies(self.labels[odd])}. {advice}"
            )

    def leave_out(self, unwanted: Mask, reason: str) -> None:
        """Drop some of the complete rows, and say which."""
        if unwanted.any():
            report_dropped(self.labels[unwanted], reason)
            self.dropped[self.complete] = unwanted
            self.complete &= ~self.dropped
            self.labels = self.labels[~unwanted]
            self.values = [x[~unwanted] for x in self.values]

    def result(
        self, effect: Array, variance: Array, why: str = "Check the numbers and their units"
    ) -> pd.DataFrame:
        """Put the complete rows' effects on the user's index. `why` explains an undefined one."""
        defined = np.isfinite(effect) & np.isfinite(variance) & (variance > 0)
        if not defined.all() and self.missing != "drop":
            raise ValueError(
                "The effect is undefined, or has no positive variance, for "
                f"{some_studies(self.labels[~defined])}. {why}, or pass "
                'missing="drop" to leave those studies out.'
            )
        self.leave_out(~defined, "an undefined effect or variance")
        values = np.full((len(self.index), 2), np.nan)
        values[self.complete] = np.column_stack([effect, variance])[defined]
        return pd.DataFrame(values, self.index.copy(), ["effect", "variance"])[~self.dropped]


def _is_whole(values: Array) -> Mask:
    return np.abs(values - np.round(values)) < WHOLE_NUMBER_TOLERANCE


def _snap(values: Array) -> Array:
    """Remove rounding error from whole numbers, so that a zero cell is exactly 0."""
    return np.where(_is_whole(values), np.round(values), values)


def _is_simple_fraction(values: Array) -> Mask:
    """Mark the fractions left by dividing a count among 2, 3 or 4 comparisons, to two decimals."""
    return np.abs(values[:, None] % 1 - [1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 4]).min(axis=1) < 0.005


def _is_corrected(events: Array, has_counts: bool) -> Mask:
    """Find the studies to whose counts, which have a row for each arm, a constant was added.

    A continuity correction leaves the same fraction in all the counts, or a half in both arms of
    some studies. Proportions seldom share a fraction. If no value is above 1, only the usual ½ is
    accepted as a correction.
    """
    fractions = events % 1
    halves = np.all(np.abs(fractions - 0.5) < WHOLE_NUMBER_TOLERANCE, axis=0)
    is_common = fractions.size > 0 and np.ptp(fractions) < WHOLE_NUMBER_TOLERANCE
    if halves.all() or (has_counts and is_common):
        return np.ones_like(halves)
    return halves & has_counts & (len(events) > 1)


def _require_events(rows: Rows, sizes: Array, mistake: str) -> None:
    """Tell the counts in columns 0 and 2 from proportions, percentages or rates.

    Counts need not be whole. An arm that serves several comparisons is divided among them, which
    leaves simple fractions; a design effect leaves any fraction, but in the arm's size as well.
    """
    events = rows.values[::2]
    small = [(values > 0) & (values < 1) for values in events]
    # Only a value above 1 shows that there are counts. It is the control arm that is usually
    # shared, so the treated arm's counts vouch for it too.
    counted = np.logical_or.accumulate([(values > 1).any() for values in events])
    all_small = np.all(small, axis=0)
    corrected = _is_corrected(np.array(events), counted[-1])
    for arm, (values, size) in enumerate(zip(events, sizes, strict=True)):
        rows.require(2 * arm, values >= 0, "0 or more", _CHECK_ORDER)
        shared = _is_simple_fraction(values) & (
            _is_simple_fraction(size) | (counted[arm] & ~all_small)
        )
        deflated = ~_is_whole(size) & ~_is_simple_fraction(size) & counted[-1]
        mend = (
            f"Give counts, not {mistake}, in the order of the arguments. If it is the count of a "
            "divided arm, pass it together with the other studies. To correct a zero cell, give "
            "the 0 itself, and choose correction=."
        )
        is_count = ~small[arm] | shared | deflated | corrected
        rows.require(2 * arm, is_count, "a number of events", mend)
    for arm, (values, size) in enumerate(zip(events, sizes, strict=True)):
        odd = ~_is_whole(values) & ~_is_simple_fraction(values) & _is_whole(size)
        rows.doubt(2 * arm, odd, f"It is taken as a number of events: give counts, not {mistake}.")


def read_counts(
    roles: tuple[str, ...], given: tuple[Any, ...], data: Any, missing: str
) -> tuple[Rows, Array]:
    """Read each arm's events and size, and give its events and non-events."""
    rows = Rows(roles, given, data, missing, len(roles) // 2)
    return rows, checked_cells(rows)


def checked_cells(rows: Rows) -> Array:
    """Check the events and the size of one arm or two, and give their events and non-events."""
    rows.values = [_snap(values) for values in rows.values]
    for position in range(1, len(rows.titles), 2):
        empty = (rows.values[position] == 0) & (rows.values[position - 1] == 0)
        rows.require_estimable(
            position, ~empty, "1 or more", f"Give the arm's size. {_CHECK_ORDER}"
        )
    cells = []
    for position in range(0, len(rows.titles), 2):
        events, size = rows.values[position : position + 2]
        rows.require(position + 1, size >= 1, "1 or more", f"Give the arm's size. {_CHECK_ORDER}")
        others = _snap(size - events)
        mend = "Give the arm's size, not its number of non-events."
        rows.require(position, others >= 0, f"at most {rows.titles[position + 1]}", mend)
        cells += [events, others]
    _require_events(rows, np.array(rows.values[1::2]), "proportions or percentages")
    return np.array(cells)


def read_rates(given: tuple[Any, ...], data: Any, missing: str) -> Rows:
    """Read each arm's events and time at risk."""
    roles = "events_treated", "time_treated", "events_control", "time_control"
    rows = Rows(roles, given, data, missing, 2)
    require_valid_rates(rows)
    return rows


def require_valid_rates(rows: Rows) -> None:
    """Check the events and the time at risk of one arm or two."""
    for position in range(0, len(rows.titles), 2):
        rows.values[position] = _snap(rows.values[position])
        empty = (rows.values[position] == 0) & (rows.values[position + 1] == 0)
        rows.require_estimable(
            position + 1, ~empty, "positive", "Give the arm's total time at risk."
        )
        positive = rows.values[position + 1] > 0
        rows.require(position + 1, positive, "positive", "Give the arm's total time at risk.")
    # Any time may be a fraction, so it is no sign of a divided arm.
    _require_events(rows, np.ones_like(rows.values[1::2]), "rates")


def read_means(given: tuple[Any, ...], data: Any, missing: str) -> Rows:
    """Read each arm's mean, standard deviation and size."""
    roles = tuple(f"{name}_{arm}" for arm in ("treated", "control") for name in ("mean", "sd", "n"))
    rows = Rows(roles, given, data, missing, 2)
    require_valid_means(rows)
    varies = np.maximum(rows.values[1], rows.values[4]) > 1 / MAX_MAGNITUDE
    mend = "With no spread in either arm, the study cannot be weighted."
    rows.require_estimable(1, varies, f"positive where {rows.titles[4]} is 0", mend)
    return rows


def require_valid_means(rows: Rows) -> None:
    """Check the standard deviation and the size, which follow the mean, of one arm or two."""
    for position in range(1, len(rows.titles), 3):
        alone = np.isin(rows.values[position + 1], (0, 1))
        rows.require_estimable(
            position + 1, ~alone, "more than 1", f"Give the arm's size. {_CHECK_ORDER}"
        )
        sd, size = rows.values[position : position + 2]
        rows.require(position, sd >= 0, "0 or more", "Give the arm's standard deviation.")
        rows.require(position + 1, size > 1, "more than 1", f"Give the arm's size. {_CHECK_ORDER}")
        swapped = ~_is_whole(size) & ~_is_simple_fraction(size) & _is_whole(sd) & (sd > 1)
        advice = f"Check that it has not changed places with {rows.titles[position]}."
        rows.doubt(position + 1, swapped, advice)
