"""The interface that every search offers to intervals and tests."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._search.landscapes import Landscape, along_variance
from pymc_brpl._search.least_squares import LeastSquares
from pymc_brpl._search.nonlinear import NonlinearProfile
from pymc_brpl._search.objective import GaussianObjective, Objective, Slice

_CANCELLATION_TOLERANCE = 1e-8  # a sum this small, relative to its terms, is 0
_MAXIMUM_TOLERANCE = 1e-6  # relative; by more, no restricted maximum may exceed the global one
UNREACHED = (
    "The search could not reach a maximum there, most likely because it takes a variance so much "
    "larger than the others that rounding hides them. That happens with two clusters, and for a "
    "value thousands of standard errors from the estimate."
)


class Restricted(NamedTuple):
    """Fits under null hypotheses: their likelihood-ratio statistics and variance parameters.

    A statistic is NaN where the search could not reach a maximum.
    """

    ratio: Array
    natural: Array


class Limits(NamedTuple):
    """The outer limits of confidence sets, and which of the sets are disconnected."""

    lower: Array
    upper: Array
    split: Mask


def is_estimable(contrasts: Array, aliases: Array) -> Mask:
    """Mark the contrasts that no change along the aliases moves."""
    sizes = np.abs(contrasts) @ np.abs(aliases)
    return np.all(np.abs(contrasts @ aliases) <= _CANCELLATION_TOLERANCE * sizes, axis=1)


class Profile(ABC):
    """The global maximum of an objective, and likelihood-ratio statistics against it."""

    best: Slice  # at the maximum, without a leading axis
    theta: Array  # the linear parameters there, as the likelihood takes them
    # Numerical limits: the greatest multiple of its estimate plus standard error at which a
    # variance may be fixed, and the greatest multiple of its unit that a profile curve may span.
    most_variance = 1e12
    most_distance = 1e10

    largest_variance = np.inf  # a limit of the likelihood's own, in the effects' units
    error = 0.0  # of the objective's values, beyond rounding
    has_maximum = True  # False where `best` is only the highest point within those limits

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    @property
    def natural(self) -> Array:
        """The estimates of the variances and correlations."""
        return self.best.natural

    @property
    def beta(self) -> Array:
        """The estimates of the coefficients."""
        return self.best.beta

    @property
    def parts(self) -> list[Profile]:
        """The profiles whose confidence sets this one unites. Usually that is itself alone."""
        return [self]

    @property
    @abstractmethod
    def root(self) -> Array:
        """A root R of the coefficients' covariance RR', with any Normal priors."""

    @property
    def maximum(self) -> float:
        """The objective at the estimates."""
        return float(self.best.value)

    def variance_unit(self, error: float) -> float:
        """Give the change in a variance of 0 that matters, where `error` is its standard error."""
        return error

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
        """Give confidence limits for each row of contrasts @ beta, then for some parameters.

        They are NaN for a contrast that is not estimable, and where the search cannot find them.
        """
        estimable = is_estimable(contrasts, self.objective.unresolved)
        found = np.append(estimable, np.ones(len(parameters), dtype=bool))
        table = np.full((len(found), 3), np.nan)
        table[found] = self._limits(contrasts[estimable], cut, list(parameters))
        lower, upper, split = table.T
        return Limits(lower, upper, split > 0)

    def nonlinear(
        self, contrasts: Array, parameters: list[int], cut: float
    ) -> list[NonlinearProfile]:
        """Give the search for functions of some independent contrasts and variance parameters.

        After it comes one for any joined fit.
        """
        return [NonlinearProfile(self._landscape(contrasts, parameters, cut), cut)]

    def _landscape(self, contrasts: Array, parameters: list[int], cut: float) -> Landscape:
        """Give the landscape of any smooth objective with one variance parameter or none."""
        return along_variance(self, contrasts, cut)

    @abstractmethod
    def prediction_limits(self, contrasts: Array, added: Array, cut: float) -> Array:
        """Take the extremes over θ of mean ± sqrt(noise + se²) * sqrt(cut - ratio), as two columns.

        `added` is as in `GaussianObjective.noise`.
        """

    @abstractmethod
    def _limits(self, contrasts: Array, cut: float, parameters: list[int]) -> Array:
        """Give the fields of `Limits` as columns. Parameters are on their natural scales."""

    def ratio(self, values: Array) -> Array:
        """Give the likelihood-ratio statistics of restricted maxima."""
        if np.any(
            values > self.maximum + _MAXIMUM_TOLERANCE * (1 + abs(self.maximum)) + 10 * self.error
        ):
            mend = "Use fewer random terms or moderators."
            if self.objective.has_priors:
                mend = "Use priors and Potentials with one mode each."
            raise ValueError(
                "The logp has a higher maximum than the one that was found, so this fit's results "
                f"are wrong. {mend}"
            )
        return np.maximum(2 * (self.maximum - values), 0.0)


class GaussianProfile(Profile):
    """A profile whose coefficients come from least squares."""

    objective: GaussianObjective

    @property
    def squares(self) -> LeastSquares:
        """The studies in standard form."""
        return self.objective.squares

    @property
    def root(self) -> Array:
        return self.squares.transform @ self.best.root

    def _no_maximum(self, name: str) -> ValueError:
        mend = (
            "Check that enough rows and levels carry that variance, and that it is not so much "
            "larger than the sampling variances that rounding hides them."
        )
        if self.objective.has_priors:
            mend = (
                "A prior whose density is infinite at 0, or that rises for ever, does this. Change "
                "it, or leave the priors out with find_map(priors=False)."
            )
        return ValueError(f'The model\'s logp has no finite maximum in "{name}". {mend}')
