"""Counts of events, as they stand on the left of a formula."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_brpl._common.types import Array, Mask


class Kind(NamedTuple):
    """A kind of counts."""

    arguments: tuple[str, ...]  # for each arm, its events and then its size or its time
    effect: str  # what a study's true effect is
    exponential: str  # what its exponential is
    estimates: str  # the Gaussian estimates of that effect, as messages name them

    @property
    def is_timed(self) -> bool:
        """Whether events are counted over a time, and so have no upper limit."""
        return self.arguments[1].startswith("time")


KINDS = {
    "proportion": Kind(("events", "n"), "logit", "odds", "effect_sizes.logit_proportion"),
    "rate": Kind(
        ("events", "time"), "log rate", "rate", "the log rates, with 1 / events as their variances"
    ),
    "odds_ratio": Kind(
        ("events_treated", "n_treated", "events_control", "n_control"),
        "log odds ratio",
        "odds ratio",
        "effect_sizes.log_odds_ratio",
    ),
    "rate_ratio": Kind(
        ("events_treated", "time_treated", "events_control", "time_control"),
        "log rate ratio",
        "rate ratio",
        "effect_sizes.log_rate_ratio",
    ),
}


@dataclass(frozen=True, eq=False)
class Counts:
    """Each study's events and totals. With two arms, the likelihood conditions on total events."""

    kind: str
    cells: Array  # a row for each study, and a column for each of the kind's arguments

    @property
    def events(self) -> Array:
        """The count that is modelled: that of the only arm, or of the treated one."""
        return self.cells[:, 0]

    @property
    def has_two_arms(self) -> bool:
        """Whether the effect compares two arms."""
        return self.cells.shape[1] == 4

    @property
    def range(self) -> tuple[Array, Array]:
        """The least and the greatest value that `events` could have had."""
        room = self.cells[:, 1::2].T  # the most events that each arm can have
        if KINDS[self.kind].is_timed:
            room = np.where(room > 0, np.inf, 0.0)
        if not self.has_two_arms:
            return np.zeros(len(self.cells)), room[0]
        total = self.events + self.cells[:, 2]
        return np.maximum(total - room[1], 0), np.minimum(room[0], total)

    @property
    def uninformative(self) -> str:
        """What the studies without information have, in words."""
        events = self.cells[:, ::2].sum(axis=1)
        totals = self.cells[:, 1::2]
        lost = ~self.is_informative
        is_empty = ~totals.all(axis=1)
        causes = {
            "no events": ~is_empty & (events == 0),
            "nothing but events": ~is_empty & (events > 0),
            "no time at risk" if KINDS[self.kind].is_timed else "an empty arm": is_empty,
        }
        return " or ".join(cause for cause, has in causes.items() if np.any(has & lost))

    @property
    def left_out(self) -> str:
        """A sentence, without its full stop, that counts the studies without information."""
        count = int(np.sum(~self.is_informative))
        studies, carry = ("study", "carries") if count == 1 else ("studies", "carry")
        return f"{count:,} {studies} with {self.uninformative} {carry} no information"

    @property
    def is_informative(self) -> Mask:
        """Mark the studies whose count has more than one possible value."""
        least, most = self.range
        return most > least

    @property
    def has_all_cells(self) -> Mask:
        """Mark the studies without a zero cell, which alone have a finite estimate of their own."""
        least, most = self.range
        return (self.events > least) & (self.events < most)

    def refusal(self, purpose: str, instead: str = "") -> ValueError:
        """Say what to do instead of something that counts do not allow."""
        instead = instead or f"fit {KINDS[self.kind].estimates} for it"
        return ValueError(f"{purpose} is for effect sizes and not for counts, so {instead}.")

    def take(self, keep: Mask) -> Counts:
        """Keep some studies."""
        return replace(self, cells=self.cells[keep])

    def with_events(self, events: Array) -> Counts:
        """Give the same studies with other values of `events`, and the same total events."""
        cells = self.cells.copy()
        cells[:, 0] = events
        if self.has_two_arms:
            cells[:, 2] += self.events - events
        return replace(self, cells=cells)
