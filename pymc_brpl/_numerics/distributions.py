"""The reference distributions of intervals and tests."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from pymc_brpl._common.types import Array


def critical_value(level: float) -> float:
    """Give the normal quantile of a two-sided interval."""
    return float(-special.ndtri((1 - level) / 2))


def boundary_pvalue(statistic: Any, df: int = 1) -> Array:
    """Give the p-value when the null puts tau2 at 0, from an equal mixture of two χ²."""
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else 0.0
    return np.where(statistic <= 0, 1.0, (fewer + special.chdtrc(df, statistic)) / 2)
