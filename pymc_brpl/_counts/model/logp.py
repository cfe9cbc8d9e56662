"""What a model of counts from a formula prepares from its data. Pickled models name these.

The likelihood and the draws then take a vector, and tau2 as a vector of one. Given directions as
`along=`, the likelihood returns its Hessian times those in place of its value and gradient.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._counts.model.tabulated import Arrays, tabulate
from pymc_brpl._numerics.differences import FORWARD_THIRD_ORDER, derivative
from pymc_brpl._pymc_model.count_models import validated
from pymc_brpl._studies.collinearity import unidentified
from pymc_brpl._studies.counts import Counts

Function = Callable[..., tuple[Any, ...]]
_STEP = 1e-3  # of a difference in ψ, beside the least total variance


def _validated(kind: str, cells: Array) -> Counts:
    return validated(kind, cells, pd.RangeIndex(len(cells)))


def log_likelihood(kind: str, events: Array, cells: Array) -> Function:
    """Give each count's log-probability, as a function of its mean effect and its copy of tau2."""
    counts = _validated(kind, cells)
    least, most = counts.range
    is_possible = (events >= least) & (events <= most) & (events % 1 == 0)
    used = counts.is_informative
    observations = Observations.of(
        counts.with_events(np.where(is_possible, events, least)).take(used)
    )
    constant = np.where(is_possible, 0.0, -np.inf)
    constant[used] += observations.family.log_constant(observations.y)
    unit = min(observations.rough_effects()[1].min(), 1.0)

    def scores(mean: Array, psi: Array) -> Array:
        marginal = observations.marginal(np.tile(mean[used], (len(psi), 1)), psi)
        return np.hstack([marginal.score, marginal.variance_score])

    def function(mean: Array, psi: Array, along: Sequence[Array] | None = None) -> tuple[Any, ...]:
        value, in_mean, in_psi = np.zeros((3, len(mean)))
        if not (psi[0] >= 0 and np.isfinite(psi[0] + mean.sum())):
            return (value - np.inf, in_mean, in_psi)[along is not None :]
        marginal = observations.marginal(mean[None, used], psi[:1])
        if along is None:
            value[used] = marginal.value[0]
            in_mean[used] = marginal.score[0]
            in_psi[used] = marginal.variance_score[0]
            return value + constant, in_mean, in_psi
        step = _STEP * (psi[0] + unit)  # forwards only, since ψ may be 0
        slopes = derivative(lambda h: scores(mean, psi[0] + h), step, FORWARD_THIRD_ORDER)
        mixed, second = slopes.reshape(2, -1)
        in_mean[used] = marginal.curvature[0] * along[0][used] + mixed * along[1][used]
        in_psi[used] = mixed * along[0][used] + second * along[1][used]
        return in_mean, in_psi

    return function


def penalty_tables(
    kind: str,
    penalty: Penalty,
    is_fixed: bool,
    p: int,
    cells: Array,
    design: Array,
    events: Array | None = None,
) -> Arrays:
    """Tabulate the penalty of a model from `meta_regression`, which has p coefficients.

    `events` are the observed values, which pm.observe sets apart from the cells.
    """
    counts = _validated(kind, cells)
    if events is not None:
        if len(events) != len(cells):
            raise ValueError(f'"y" has {len(events)} values for {len(cells)} studies.')
        counts = _validated(kind, counts.with_events(events).cells)
    if design.shape != (len(cells), p) or not np.isfinite(design).all():
        raise ValueError(f"The design must have a row of {p} finite numbers for each study.")
    used = counts.is_informative
    if not used.any() or unidentified(design[used]).any():
        raise ValueError("The studies that carry information do not determine every coefficient.")
    return tabulate(counts, design, penalty, is_fixed)


def draw_counts(kind: str, cells: Array) -> Function:
    """Give a draw of the events about mean effects. The seed is any two floats."""
    counts = _validated(kind, cells)
    used = counts.is_informative
    least = counts.range[0]
    observations = Observations.of(counts.take(used))

    def function(mean: Array, psi: Array, seed: Array) -> tuple[Any, ...]:
        random = np.random.default_rng(np.array(seed).view(np.uint32))
        events = least.copy()
        events[used] += observations.drawn(mean[used], psi[0], random).y
        return (events,)

    return function
