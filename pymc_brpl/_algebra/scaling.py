"""θ as a function of the variance parameters' own values, with its first two derivatives.

A variance is a function of one own value. A covariance is a product of three such functions: its
correlation, and the two standard deviations.
"""

from __future__ import annotations

import numpy as np

from pymc_brpl._algebra.layout import Layout
from pymc_brpl._common.types import Array
from pymc_brpl._studies.parameters import Correlation, Parameter, correlations


def _factor(parameter: Parameter, own: np.float64, exponent: float = 1.0) -> tuple[float, ...]:
    """Give a correlation, or a power of a variance, with its two derivatives in the own value."""
    if isinstance(parameter, Correlation):
        value, slope = parameter.natural_and_slope(own)
        return value, slope, -2 * value * slope if parameter.link == "tanh" else 0.0
    power = parameter.power * exponent
    size = parameter.factor**exponent
    if parameter.logarithm:
        value = size * np.exp(power * own)
        return value, power * value, power**2 * value
    if own < 0 and exponent != 1:  # the root of a square is positive
        size = -size
    curvature = 0.0 if power == 1 else size * power * (power - 1) * own ** (power - 2)
    return size * own**power, size * power * own ** (power - 1), curvature


class Scaling:
    """The map from own values to θ, in the basis of a layout."""

    def __init__(self, layout: Layout) -> None:
        self._parameters = layout.parameters
        self._pairs = correlations(layout.parameters)
        self._whiten = layout.whiten

    def _factors(self, own: Array) -> Array:
        """Give a row of the natural values, and one for each of their derivatives."""
        factors = [_factor(each, x) for each, x in zip(self._parameters, own, strict=True)]
        return np.reshape(factors, (-1, 3)).T

    def _roots(self, own: Array, pair: tuple[int, int]) -> list[tuple[float, ...]]:
        return [_factor(self._parameters[b], own[b], 0.5) for b in pair]

    def __call__(self, own: Array) -> tuple[Array, Array]:
        """Give θ, as a batch of one, and its Jacobian."""
        theta, slopes, _ = self._factors(own)
        jacobian = np.diag(slopes)
        for a, (b, c) in self._pairs.items():
            first, second = self._roots(own, (b, c))
            jacobian[a, a] *= first[0] * second[0]
            jacobian[a, b] = theta[a] * first[1] * second[0]
            jacobian[a, c] = theta[a] * first[0] * second[1]
            theta[a] *= first[0] * second[0]
        return (self._whiten @ theta)[None], self._whiten @ jacobian

    def curvature(self, own: Array, score: Array) -> Array:
        """Give the Hessian of score @ θ in the own values, for a fixed score."""
        weights = score @ self._whiten
        factors = self._factors(own)
        is_variance = ~np.isin(range(len(own)), list(self._pairs))
        hessian = np.diag(weights * factors[2] * is_variance)
        once = np.eye(3, dtype=int)
        orders = once[:, None] + once  # how often each factor is differentiated, for each entry
        for a, pair in self._pairs.items():
            three = np.array([factors[:, a], *self._roots(own, pair)])
            hessian[np.ix_([a, *pair], [a, *pair])] += weights[a] * three[range(3), orders].prod(-1)
        return hessian
