"""The variance parameters, and the scales on which a model may hold them.

A parameter has three values. Its *own* value is the user's, such as a precision. Its *natural*
value is a variance or a correlation. Its *linear* value θ is a variance or a covariance, in which
the covariance of the effects is linear.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pymc_brpl._common.types import Array, Mask


@dataclass(frozen=True)
class Scale:
    """A variance: factor * own**power, or factor * exp(power * own) for a logarithm."""

    name: str = "tau2"
    power: float = 1.0
    logarithm: bool = False
    factor: float = 1.0

    @property
    def increasing(self) -> bool:
        """Whether the variance grows with the parameter, as it does not with a precision."""
        return self.power > 0

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest own value."""
        return -np.inf if self.logarithm else 0.0, np.inf

    def natural(self, own: Any, math: Any = np) -> Any:
        """Convert own values to variances. `math` is NumPy or pytensor.tensor."""
        own = np.asarray(own, dtype=float) if math is np else own
        with np.errstate(divide="ignore", over="ignore"):
            return self.factor * (math.exp(self.power * own) if self.logarithm else own**self.power)

    def own(self, natural: Any) -> Array:
        """Convert variances to own values."""
        with np.errstate(divide="ignore", over="ignore"):
            ratio = np.asarray(natural, dtype=float) / self.factor
            return np.log(ratio) / self.power if self.logarithm else ratio ** (1 / self.power)

    def natural_and_slope(self, own: np.float64) -> tuple[float, float]:
        """Give the variance at one own value, and its derivative in that."""
        if self.logarithm:
            natural = self.factor * np.exp(self.power * own)
            return natural, self.power * natural
        return self.factor * own**self.power, self.factor * self.power * own ** (self.power - 1)

    def se(self, natural: float, se: float) -> float:
        """Carry a standard error over by the delta method; infinite where that is singular."""
        with np.errstate(divide="ignore", over="ignore"):
            exponent = -1.0 if self.logarithm else 1 / self.power - 1
            slope = np.float64(natural / self.factor) ** exponent / abs(self.power * self.factor)
            return float(se * slope)


@dataclass(frozen=True)
class Correlation:
    """The correlation that goes with a pair of variances: own, 2 * own - 1 or tanh(own)."""

    name: str
    pair: tuple[int, int]
    link: Literal["identity", "unit", "tanh"] = "identity"
    increasing = True

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest own value."""
        return float(self.own(-1.0)), float(self.own(1.0))

    def natural(self, own: Any, math: Any = np) -> Any:
        """Convert own values to correlations. `math` is NumPy or pytensor.tensor."""
        own = np.asarray(own, dtype=float) if math is np else own
        if self.link == "tanh":
            return math.tanh(own)
        return 2 * own - 1 if self.link == "unit" else own

    def own(self, natural: Any) -> Array:
        """Convert correlations to own values."""
        natural = np.asarray(natural, dtype=float)
        with np.errstate(divide="ignore"):
            if self.link == "tanh":
                return np.arctanh(natural)
        return (natural + 1) / 2 if self.link == "unit" else natural

    def natural_and_slope(self, own: np.float64) -> tuple[float, float]:
        """Give the correlation at one own value, and its derivative in that."""
        natural = float(self.natural(own))
        return natural, {"identity": 1.0, "unit": 2.0, "tanh": 1 - natural**2}[self.link]

    def se(self, natural: float, se: float) -> float:
        """Carry a standard error over by the delta method; infinite where that is singular."""
        _, run = self.natural_and_slope(np.float64(self.own(natural)))
        return se / run if run else np.inf


Parameter = Scale | Correlation


def to_own(parameters: Sequence[Parameter], natural: Array) -> Array:
    """Convert natural values, whose last axis runs over the parameters."""
    own = np.empty(natural.shape)
    for a, parameter in enumerate(parameters):
        own[..., a] = parameter.own(natural[..., a])
    return own


def own_limits(parameters: Sequence[Parameter], natural: Array) -> Array:
    """Convert a row of lower and a row of upper limits to the parameters' own scales."""
    own = to_own(parameters, natural)
    return np.where([parameter.increasing for parameter in parameters], own, own[::-1])


def own_at(parameters: Sequence[Parameter], variances: Any, correlation: float = 0.0) -> Array:
    """Give the own values at which the variances, and every correlation, are as stated."""
    return to_own(parameters, np.where(are_variances(parameters), variances, correlation))


def own_ranges(parameters: Sequence[Parameter]) -> Array:
    """Give a row of the least own values, and one of the greatest."""
    return np.reshape([parameter.range for parameter in parameters], (-1, 2)).T


def is_natural(parameter: Parameter) -> bool:
    """Say whether a parameter's own value is the variance or the correlation itself."""
    return bool(np.all(parameter.natural([0.25, 0.5]) == [0.25, 0.5]))


def to_linear(parameters: Sequence[Parameter], natural: Array) -> Array:
    """Convert natural values, whose last axis runs over the parameters."""
    linear = np.array(natural, dtype=float)
    for a, (b, c) in correlations(parameters).items():
        linear[..., a] *= np.sqrt(linear[..., b]) * np.sqrt(linear[..., c])
    return linear


def are_variances(parameters: Sequence[Parameter]) -> Mask:
    """Mark the parameters that are variances, and not correlations."""
    return np.array([isinstance(parameter, Scale) for parameter in parameters], dtype=bool)


def subsets(chosen: Mask, sizes: Iterable[int]) -> Mask:
    """Give a row that marks each subset of the chosen parameters, for each size in turn."""
    (places,) = np.nonzero(chosen)
    count = len(chosen)
    sets = [np.isin(range(count), s) for n in sizes for s in itertools.combinations(places, n)]
    return np.array(sets, dtype=bool).reshape(len(sets), count)


def correlations(parameters: Sequence[Parameter]) -> dict[int, tuple[int, int]]:
    """Map the position of each correlation to those of its two variances."""
    return {a: each.pair for a, each in enumerate(parameters) if isinstance(each, Correlation)}


def correlated_sets(parameters: Sequence[Parameter]) -> list[np.ndarray]:
    """Give a matrix of positions for each set of correlated variances, with -1 for no position."""
    pairs = correlations(parameters)
    sets: list[set[int]] = []
    for pair in map(set, pairs.values()):
        sets = [s for s in sets if not s & pair] + [pair.union(*(s for s in sets if s & pair))]
    table = np.full((len(parameters),) * 2, -1)
    np.fill_diagonal(table, range(len(parameters)))
    for a, (first, second) in pairs.items():
        table[first, second] = table[second, first] = a
    return [table[np.ix_(members, members)] for members in sorted(map(sorted, sets))]


def variance_share(parameters: Sequence[Parameter]) -> float:
    """Give s, the number of variances over the number of variances and covariances."""
    return 1 - len(correlations(parameters)) / max(len(parameters), 1)
