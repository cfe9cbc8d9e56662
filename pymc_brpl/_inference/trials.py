"""Try derived quantities at points all over the parameter space, to learn what they depend on."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymc_brpl._checks import Array, Mask
from pymc_brpl._inference.functions import Function
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies.parameters import are_variances, to_own

EQUAL = 1e-9  # relative; values of a function that differ by less are the same
_TRIALS, SIZES = 6, 10.0 ** np.arange(-1, 5)  # points, and their distances in standard errors
Values = Callable[[Array, Array], Array]  # from rows of coefficients and of natural values


class Trials:
    """Functions, with what trial points show of them."""

    def __init__(self, analysis: Analysis, values: Values) -> None:
        self.analysis, self.values, profile = analysis, values, analysis.profile
        self.beta, self.natural = profile.beta, profile.natural
        self.estimate = values(self.beta[None], self.natural[None])[0]
        self.root = profile.root
        self.is_variance = are_variances(analysis.parameters)
        random, count = np.random.default_rng(0), len(self.natural)
        errors = np.nan_to_num(analysis.natural_se, posinf=0)
        variances = (self.natural + errors) * np.exp(random.normal(size=(_TRIALS, count)))
        correlations = random.uniform(-1, 1, (_TRIALS, count)) / max(int(self.is_variance.sum()), 1)
        self.steps = random.normal(size=(_TRIALS, self.root.shape[1])) @ self.root.T
        self.trial = self.beta + self.steps, np.where(self.is_variance, variances, correlations)
        self.at_trial = values(*self.trial)
        largest = np.nan_to_num(np.abs(self.at_trial), posinf=0).max(axis=0)
        self.size = np.abs(self.estimate) + largest
        self.involved = np.array([self._moves(j) for j in range(len(analysis.names))]).T

    @classmethod
    def of(cls, analysis: Analysis, function: Function) -> Trials:
        """Try a function of the parameters on their own scales."""
        return cls(analysis, lambda beta, natural: function(own_values(analysis, beta, natural)))

    def same(self, first: Array, second: Array) -> Mask:
        """Say for each function whether two sets of its values agree."""
        with np.errstate(invalid="ignore"):
            near = np.abs(first - second) <= EQUAL * (self.size + np.abs(first))
        return np.all(near | _identical(first, second), axis=0)

    def _moves(self, j: int) -> Mask:
        points = np.hstack(self.trial)
        is_redundant = j < len(self.beta) and not self.root[j].any()  # so it is 0 at every trial
        points[:, j] = np.abs(self.trial[0]).max() if is_redundant else np.roll(points[:, j], 1)
        moved = self.values(*np.split(points, [len(self.beta)], axis=1))
        return ~np.all(_identical(moved, self.at_trial), axis=0)

    def along(self, steps: Array) -> Array:
        """Give the values where the coefficients take some steps from their estimates."""
        return self.values(self.beta + steps, np.tile(self.natural, (len(steps), 1)))

    def is_linear(self, slopes: Array) -> Mask:
        """Mark the functions of the coefficients alone that have these slopes everywhere."""
        steps = np.vstack([size * self.steps for size in (*SIZES, *-SIZES)])
        linear = self.same(self.estimate + steps @ slopes.T, self.along(steps))
        return linear & ~self.involved[:, len(self.beta) :].any(axis=1)


def own_values(analysis: Analysis, beta: Array, natural: Array) -> Array:
    """Give rows of all the parameters, on the scales of `Fit.params`."""
    return np.hstack([beta, to_own(analysis.parameters, natural)])


def _identical(first: Array, second: Array) -> Mask:
    return (first == second) | (np.isnan(first) & np.isnan(second))
