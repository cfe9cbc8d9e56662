"""The likelihood-ratio statistic along one parameter."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._numerics.distributions import critical_value
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.nulls import to_natural, within_reach
from pymc_brpl._search.profile import UNREACHED
from pymc_brpl._tables.columns import read_vector


def profile(analysis: Analysis, name: str, values: Any) -> pd.Series:
    """Give the likelihood-ratio statistic along one parameter."""
    j = analysis.position(name)
    p = analysis.p
    if values is None:
        values = profile_range(analysis, j, critical_value(0.99), 101)
    else:
        values = read_vector("values", values, infinite=j >= p)
    if j >= p:
        fits = analysis.profile.hold_parameters(j - p, to_natural(analysis, j, values))
    else:
        fits = analysis.profile.hold_each(np.eye(p)[j], within_reach(analysis, j, values))
    if len(lost := values[np.isnan(fits.ratio)]):
        where = quoted(f"{value:g}" for value in lost)
        warn(f'The statistic of "{name}" is NaN at {where}. {UNREACHED}')
    return pd.Series(fits.ratio, index=pd.Index(values, name=name), name="statistic")


def profile_range(analysis: Analysis, j: int, z: float, points: int) -> Array:
    """Choose values across an interval, densest near the estimate, where the curve bends most."""
    p = analysis.p
    own = [j - p] if j >= p else []
    (lower,), (upper,), _ = analysis.profile.limits(np.eye(p)[j : j + 1], z**2, own)
    if np.isnan([lower, upper]).any():
        raise ValueError(
            f'The limits of "{analysis.names[j]}" cannot be found, so give values=. {UNREACHED}'
        )
    if j < p:
        centre = analysis.params[j]
        width = np.linalg.norm(analysis.profile.root[j])
    else:
        centre = analysis.profile.natural[j - p]
        error = min(analysis.natural_se[j - p], upper - lower)
        width = abs(centre) + analysis.profile.variance_unit(float(error))
    most = analysis.profile.most_distance
    ends = np.arcsinh(np.clip((np.array([lower, upper]) - centre) / width, -most, most))
    values = np.clip(centre + width * np.sinh(np.linspace(ends[0], ends[1], points)), lower, upper)
    if j >= p:
        values = np.minimum(values, analysis.profile.largest_variance)
    values[0] = lower if np.isfinite(lower) else values[0]
    values = np.append(values, centre)
    return np.unique(values if j < p else analysis.parameter(j).own(values))
