"""What inference sees of a search, whichever search it is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_brpl._checks import Array, Mask
from pymc_brpl._search.coefficients import SearchedObjective
from pymc_brpl._search.objective import Objective, Slice


class Restricted(NamedTuple):
    """Fits under null hypotheses: their ratio statistics, and their variance parameters."""

    ratio: Array
    natural: Array


class Limits(NamedTuple):
    """The hulls of confidence sets, and which of the sets are in pieces."""

    lower: Array
    upper: Array
    split: Mask


class Profile(ABC):
    """The global maximum of an objective, and the ratios of restricted maxima to it."""

    best: Slice  # at the maximum, without a leading axis
    theta: Array  # the linear parameters there, as the likelihood takes them

    def __init__(self, objective: Objective) -> None:
        self.objective, self.squares = objective, objective.squares

    @property
    def natural(self) -> Array:
        """The estimates of the variances and correlations."""
        return self.best.natural

    @property
    def beta(self) -> Array:
        """The estimates of the coefficients."""
        return self.best.beta

    @property
    def maximum(self) -> float:
        """The objective at the estimates."""
        return float(self.best.value)

    @abstractmethod
    def hold(self, contrasts: Array, values: Array, fixed: Array | None = None) -> Restricted:
        """Fit under m hypotheses contrasts[i] @ beta = values[i], each of q equations.

        Row i of `fixed` holds variance parameters too, except where it is NaN. Every row holds
        equally many.
        """

    def hold_each(self, contrast: Array, values: Array) -> Restricted:
        """Fit under contrast @ beta = value, for each of several values."""
        return self.hold(np.tile(contrast, (len(values), 1, 1)), values[:, None])

    def hold_parameters(self, which: Any, values: Array) -> Restricted:
        """Fit with a variance parameter at each value: the same one, or one for each."""
        fixed = np.full((len(values), len(self.natural)), np.nan)
        fixed[np.arange(len(values)), which] = values
        none = np.empty((len(values), 0, len(self.beta)))
        return self.hold(none, none[..., 0], fixed)

    def limits(self, contrasts: Array, cut: float, parameters: Sequence[int] = ()) -> Limits:
        """Give confidence limits for each row of contrasts @ beta, then for some parameters."""
        rows = [np.empty((0, 3))]
        if len(contrasts) and isinstance(self.objective, SearchedObjective):
            rows.append(self._walk(contrasts, cut, self.objective.breaks))
        elif len(contrasts):
            rows.append(self._contrast_limits(contrasts, cut))
        if len(parameters):
            rows.append(self._parameter_limits(list(parameters), cut))
        lower, upper, split = np.vstack(rows).T
        return Limits(lower, upper, split > 0)

    @abstractmethod
    def _contrast_limits(self, contrasts: Array, cut: float) -> Array:
        """Take the extremes of estimate ± se * sqrt(cut - ratio). Columns: lower, upper, split."""

    @abstractmethod
    def _parameter_limits(self, parameters: list[int], cut: float) -> Array:
        """Give the same columns for variance parameters, on their natural scales."""

    @abstractmethod
    def _accepted(self, cut: float) -> Array:
        """Give some coefficients whose ratio is within `cut`, from every piece of that set."""

    def _ratio(self, values: Array) -> Array:
        if np.any(values > self.maximum + 1e-6 * (1 + abs(self.maximum))):
            mend = "Use priors and Potentials with one mode each."
            raise ValueError(
                "The logp has a higher maximum than the one that was found, so this fit's results "
                f"are wrong. {mend if self.objective.has_priors else 'Use fewer random terms.'}"
            )
        return np.maximum(2 * (self.maximum - values), 0.0)

    def _no_maximum(self, name: str) -> ValueError:
        mend = "Check that enough rows and levels carry that variance."
        if self.objective.has_priors:
            mend = (
                "A prior whose density is infinite at 0, or that rises for ever, does this. Change "
                "it, or leave the priors out with find_map(priors=False)."
            )
        return ValueError(f'The model\'s logp has no finite maximum in "{name}". {mend}')

    def _walk(self, contrasts: Array, cut: float, breaks: Array) -> Array:
        """Find limits where the objective is not quadratic, by walking out until the cut."""
        known = contrasts @ self._accepted(cut).T
        least, most = known.min(axis=1), known.max(axis=1)
        se = np.linalg.norm(contrasts @ self.squares.transform @ self.best.root, axis=1)
        both = np.vstack([-contrasts, contrasts])
        with np.errstate(invalid="ignore"):
            edge = np.where(both != 0, both * np.where(both > 0, breaks[2], breaks[0]), 0).sum(
                axis=1
            )

        def ratio(values: Array, rows: np.ndarray) -> Array:
            return self.hold(both[rows, None], values[:, None]).ratio

        start, step = np.append(-least, most), np.tile(se, 2)
        ends, (rows,) = start.copy(), np.nonzero(step)
        ends[rows] = outwards(
            lambda values, at: ratio(values, rows[at]),
            cut,
            *(start[rows], ratio(start[rows], rows), step[rows] * np.sqrt(cut), edge[rows]),
        )
        split = np.zeros(len(contrasts), dtype=bool)
        for j in np.flatnonzero(most - least > 0.1 * se):
            between = np.linspace(least[j], most[j], 9)[1:-1]
            split[j] = np.any(self.hold_each(contrasts[j], between).ratio > cut + 1e-8)
        return np.column_stack([-ends[: len(contrasts)], ends[len(contrasts) :], split])


def outwards(
    ratio: Callable[[Array, np.ndarray], Array],
    cut: float,
    start: Array,
    at_start: Array,
    step: Array,
    edge: Array,
) -> Array:
    """Walk up from values in a confidence set to where the ratio reaches `cut`, or to an edge.

    The root of the ratio is nearly linear, so secants find it in a few steps. `ratio` takes values
    and the numbers of the walks that they belong to.
    """
    z = np.sqrt(cut)
    inside, outside = start.copy(), np.full_like(start, np.inf)
    last, at_last = start.copy(), np.sqrt(at_start) - z
    (rows,) = np.nonzero((at_last < 0) & (start < edge))
    place = start.copy()
    place[rows] = np.minimum(start + step, edge)[rows]
    for _ in range(200):
        if not len(rows):
            return place
        here, gap = place[rows], np.sqrt(ratio(place[rows], rows)) - z
        inside[rows], outside[rows] = np.where(
            gap <= 0, [here, outside[rows]], [inside[rows], here]
        )
        low, high = inside[rows], outside[rows]
        with np.errstate(all="ignore"):
            secant = here - gap * (here - last[rows]) / (gap - at_last[rows])
            farthest = np.minimum(here + 4 * (here - start[rows]), edge[rows])
            good = (secant >= low) & (secant <= high) & np.isfinite(gap + at_last[rows])
            quick = good & (np.abs(gap) < 0.7 * np.abs(at_last[rows]))
            least = np.where(quick, here, here + (here - start[rows]) / 2)
            ahead = np.where(good, np.minimum(np.maximum(secant, least), farthest), farthest)
            place[rows] = np.where(np.isinf(high), ahead, np.where(quick, secant, (low + high) / 2))
        # A secant's error is about the product of the last two.
        found = (quick & (np.abs(gap) < 1e-5 * z) & (np.abs(gap * at_last[rows]) < 1e-8 * cut)) | (
            np.abs(gap) < 1e-9 * z
        )
        stuck = (low >= edge[rows]) | (high - low < 1e-10 * step[rows] + 1e-15 * np.abs(low))
        place[rows] = np.where(stuck, low, np.where(found & ~quick, here, place[rows]))
        endless = here - start[rows] > 1e60 * step[rows]
        place[rows[endless]] = np.inf
        last[rows], at_last[rows] = here, gap
        rows = rows[~(found | stuck | endless)]
    raise ValueError("The search for a confidence limit did not converge.")
