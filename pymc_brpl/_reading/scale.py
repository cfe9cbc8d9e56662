"""The link between a model's variance parameter, on its own scale, and tau2."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_brpl._checks import Array

# So large that the known variances vanish beside it, which isolates the loadings exactly.
HUGE = 2.0**700


@dataclass(frozen=True)
class Scale:
    """tau2 = factor * theta**power, or factor * exp(power * theta) for a logarithm."""

    name: str = "tau2"
    power: float = 1.0
    logarithm: bool = False
    factor: float = 1.0

    @property
    def increasing(self) -> bool:
        """Whether tau2 grows with the parameter, as it does not with a precision."""
        return self.power > 0

    def to_tau2(self, theta: Any) -> Array:
        """Convert values of the parameter to tau2."""
        with np.errstate(divide="ignore", over="ignore"):
            theta = np.asarray(theta, dtype=float)
            return self.factor * (
                np.exp(self.power * theta) if self.logarithm else theta**self.power
            )

    def from_tau2(self, tau2: Any) -> Array:
        """Convert values of tau2 to the parameter."""
        with np.errstate(divide="ignore", over="ignore"):
            ratio = np.asarray(tau2, dtype=float) / self.factor
            return np.log(ratio) / self.power if self.logarithm else ratio ** (1 / self.power)

    def se(self, tau2: float, se: float) -> float:
        """Carry tau2's standard error over by the delta method; infinite where that is singular."""
        with np.errstate(divide="ignore", over="ignore"):
            exponent = -1.0 if self.logarithm else 1 / self.power - 1
            slope = np.float64(tau2 / self.factor) ** exponent / abs(self.power * self.factor)
            return float(se * slope)


_FAMILIES = [(power, False) for power in (1.0, 2.0, -1.0, -2.0)] + [
    (float(power * base), True) for base in (1, np.log(10), np.log(2)) for power in (1, 2, -1, -2)
]


def identify(name: str, variance: Callable[[float], Array]) -> tuple[Scale, Array, Array] | None:
    """Write variance(theta) as known + loading * tau2, if it has that form."""
    for power, logarithm in _FAMILIES:
        scale = Scale(name, power, logarithm)
        known = variance(float(scale.from_tau2(0.0)))
        loading = variance(float(scale.from_tau2(HUGE))) / HUGE
        if not (np.isfinite(known).all() and np.isfinite(loading).all() and loading.any()):
            continue
        typical = (known.max() or 1.0) / loading.max()
        probes = [*(typical * np.logspace(-6.3, 6.1, 9)), 1e-3, 0.7, 30.0]
        if all(
            np.allclose(variance(float(scale.from_tau2(t))), known + loading * t, rtol=1e-9, atol=0)
            for t in probes
        ):
            if np.ptp(loading) <= 1e-12 * loading.max():
                factor = float(f"{loading[0]:.12g}")  # exp(log(HUGE)) is good to 13 digits
                return replace(scale, factor=factor), known, np.ones_like(loading)
            return scale, known, loading
    return None
