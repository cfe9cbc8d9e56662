"""The distribution of a study's count, given its true effect θ.

Each is an exponential family, p(y) ∝ weight(y) exp(yθ), for y from 0 to its `size`. So the score
is y less its mean, and the information is y's variance. Offsets are added to θ by the caller.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from pymc_brpl._common.types import Array
from pymc_brpl._counts.likelihood.gamma import log_rising, stirling_error

_LARGEST_EXPONENT = 300.0  # its square does not overflow


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """One distribution for each element of `size`. Arguments broadcast against that."""

    size: Array
    # Above this θ, a count is so large that its likelihood is in effect a point mass at its own θ.
    ceiling: ClassVar[float] = np.inf

    def take(self, rows: np.ndarray | slice) -> Self:
        """Select or repeat distributions."""
        return replace(self, size=self.size[rows])

    @abstractmethod
    def log_kernel(self, y: Array, theta: Array) -> tuple[Array, Array]:
        """Give log p(y) less `log_constant`, and its derivative in θ."""

    @abstractmethod
    def log_constant(self, y: Array) -> Array:
        """Give the part of log p(y) that does not depend on θ."""

    @abstractmethod
    def log_information(self, theta: Array) -> tuple[Array, Array, Array]:
        """Give the logarithm of y's variance, and its first two derivatives in θ."""

    def information(self, theta: Array) -> Array:
        """Give y's variance."""
        return np.exp(np.minimum(self.log_information(theta)[0], _LARGEST_EXPONENT))

    @abstractmethod
    def location(self, y: Array) -> Array:
        """Give a finite θ at which the mean is near y, from which searches can start."""

    @abstractmethod
    def knees(self) -> tuple[Array, Array]:
        """Give the values of θ outside which a count of 0, or of `size`, is almost sure."""

    @abstractmethod
    def draw(self, theta: Array, random: np.random.Generator) -> Array:
        """Draw counts."""


class Binomial(Family):
    """The events among `size` trials, where θ is the logit."""

    def log_kernel(self, y: Array, theta: Array) -> tuple[Array, Array]:
        # Count from the nearer end of the range, so that a large size loses no digits at either.
        from_end = np.where(np.signbit(theta), y, y - self.size)
        odds = np.exp(-np.abs(theta))
        expected = np.copysign(self.size * odds / (1 + odds), theta)
        return from_end * theta - self.size * np.log1p(odds), from_end + expected

    def log_constant(self, y: Array) -> Array:
        fewer = np.minimum(y, self.size - y)
        return log_rising(self.size - fewer, fewer) - special.gammaln(fewer + 1)

    def log_information(self, theta: Array) -> tuple[Array, Array, Array]:
        distance = np.abs(theta)
        slope = -np.tanh(theta / 2)
        value = np.log(self.size) - distance - 2 * np.log1p(np.exp(-distance))
        return value, slope, (slope * slope - 1) / 2

    def information(self, theta: Array) -> Array:
        odds = np.exp(-np.abs(theta))
        return self.size * odds / (1 + odds) ** 2

    def location(self, y: Array) -> Array:
        return np.log((y + 0.5) / (self.size - y + 0.5))

    def knees(self) -> tuple[Array, Array]:
        return -np.log(self.size), np.log(self.size)

    def draw(self, theta: Array, random: np.random.Generator) -> Array:
        return np.asarray(random.binomial(self.size.astype(int), special.expit(theta)), float)


class Poisson(Family):
    """The events in a unit of time, where θ is the log rate. Its `size` is infinite."""

    ceiling = 30.0

    def log_kernel(self, y: Array, theta: Array) -> tuple[Array, Array]:
        # Measured from the count's own estimate, so that a large count costs no digits.
        base = np.maximum(y, 1)
        gap = np.minimum(theta - np.log(base), _LARGEST_EXPONENT)
        excess = base * np.expm1(gap)
        return y * gap - excess, (y - base) - excess

    def log_constant(self, y: Array) -> Array:
        base = np.maximum(y, 1)
        return np.where(y > 0, -np.log(2 * np.pi * base) / 2 - stirling_error(base), -1.0)

    def log_information(self, theta: Array) -> tuple[Array, Array, Array]:
        return theta, np.ones_like(theta), np.zeros_like(theta)

    def location(self, y: Array) -> Array:
        return np.log(y + 0.5)

    def knees(self) -> tuple[Array, Array]:
        return np.zeros_like(self.size), self.size

    def draw(self, theta: Array, random: np.random.Generator) -> Array:
        return np.asarray(random.poisson(np.exp(np.minimum(theta, self.ceiling))), float)
