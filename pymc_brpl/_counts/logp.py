"""The likelihood and the penalty of counts as a sampler needs them: at one point, with gradients.

Each is prepared from a model's data, and then takes a vector, and tau2 as a vector of one. Given
directions as `along=`, it returns its Hessian times those instead. Pickled models name these.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._checks import Array, Penalty
from pymc_brpl._counts.curve import Curve
from pymc_brpl._counts.firth import SHARES
from pymc_brpl._counts.observations import Observations
from pymc_brpl._counts.surface import Surface
from pymc_brpl._input.columns import incomplete_rows
from pymc_brpl._input.events import read_counts
from pymc_brpl._studies.collinearity import unidentified
from pymc_brpl._studies.counts import KINDS, Counts

Function = Callable[..., tuple[Any, ...]]
_STEP = 1e-3  # of a difference in ψ, beside the least total variance


def _validated(kind: str, cells: Array) -> Counts:
    """Check counts that pm.set_data may have changed."""
    labels, cells = pd.RangeIndex(len(cells)), cells.astype(float)
    incomplete_rows({"A count": ~np.isfinite(cells).all(axis=1)}, labels, None)
    return read_counts(kind, cells, list(KINDS[kind].arguments), labels)


def _in_psi(function: Callable[[Array], Array], psi: float, unit: float) -> Array:
    """Differentiate a function that gives a row for each ψ, without stepping below 0."""
    step = _STEP * (psi + unit)
    return np.array([-11, 18, -9, 2]) @ function(psi + step * np.arange(4)) / (6 * step)


def log_likelihood(kind: str, events: Array, cells: Array) -> Function:
    """Give the log-probability of `events`, as a function of the mean effects."""
    counts = _validated(kind, cells)
    least, most = counts.range
    used = counts.is_informative
    if np.any((events < least) | (events > most) | (events % 1 != 0)):
        return lambda mean, psi, along=None: (-np.inf, 0 * mean, 0 * psi)[along is not None :]
    observations = Observations.of(counts.with_events(events).take(used))
    constant = observations.family.log_constant(observations.y).sum()
    unit = min(observations.rough_effects()[1].min(), 1.0)

    def scores(mean: Array, psi: Array) -> Array:
        marginal = observations.marginal(np.tile(mean[used], (len(psi), 1)), psi)
        return np.column_stack([marginal.score, marginal.variance_score.sum(axis=1)])

    def function(mean: Array, psi: Array, along: Sequence[Array] | None = None) -> tuple[Any, ...]:
        in_mean = np.zeros(len(mean))
        if not (psi[0] >= 0 and np.isfinite(psi[0] + mean.sum())):
            return (-np.inf, in_mean, 0 * psi)[along is not None :]
        marginal = observations.marginal(mean[None, used], psi)
        if along is None:
            in_mean[used] = marginal.score[0]
            return constant + marginal.value.sum(), in_mean, marginal.variance_score.sum(axis=1)
        column = _in_psi(lambda values: scores(mean, values), psi[0], unit)
        in_mean[used] = marginal.curvature[0] * along[0][used] + column[:-1] * along[1]
        return in_mean, np.atleast_1d(column @ np.append(along[0][used], along[1]))

    return function


def log_penalty_of(
    kind: str, penalty: Penalty, is_fixed: bool, cells: Array, design: Array
) -> Function:
    """Give the penalty, as a function of the coefficients. With a fixed tau2 it is b alone."""
    counts = _validated(kind, cells)
    used, share = counts.is_informative, SHARES[penalty]
    if len(design) != len(used) or not np.isfinite(design).all():
        raise ValueError("The design must have a row of finite numbers for each study.")
    if not used.any() or unidentified(design[used]).any():
        raise ValueError("The studies that carry information do not determine every coefficient.")
    surface = Surface.of(Observations.of(counts.take(used)), design[used], penalty)
    to_gamma = np.linalg.inv(surface.transform)
    curve = None if is_fixed else Curve(surface)
    shift = 2 * share * np.linalg.slogdet(to_gamma)[1]
    unit = min(surface.observations.rough_effects()[1].min(), 1.0)

    def firth(beta: Array, psi: Array) -> tuple[Array, Array, Array]:
        b = surface.log_determinant(np.tile(to_gamma @ beta, (len(psi), 1)), psi)
        in_psi = -np.vecdot(b.leverage, np.exp(b.log_weights))
        gradient = np.column_stack([b.gradient @ to_gamma, in_psi])
        return share * b.value[0], share * gradient, share * to_gamma.T @ b.hessian[0] @ to_gamma

    def function(beta: Array, psi: Array, along: Sequence[Array] | None = None) -> tuple[Any, ...]:
        if not (psi[0] >= 0 and np.isfinite(psi[0] + beta.sum())):
            return (-np.inf, np.zeros(len(beta)), 0 * psi)[along is not None :]
        value, (gradient,), hessian = firth(beta, psi)
        added, slope, bend = (shift, 0, 0) if curve is None else curve.derivatives(psi[0])
        if along is None:
            return value + added, gradient[:-1], gradient[-1:] + slope
        column = _in_psi(lambda values: firth(beta, values)[1], psi[0], unit)
        in_psi = column @ np.concatenate(along) + bend * along[1]
        return hessian @ along[0] + column[:-1] * along[1], in_psi

    return function


def draw_counts(kind: str, cells: Array) -> Function:
    """Give a draw of the events about mean effects. The seed is any two floats."""
    counts = _validated(kind, cells)
    used, least = counts.is_informative, counts.range[0]
    observations = Observations.of(counts.take(used))

    def function(mean: Array, psi: Array, seed: Array) -> tuple[Any, ...]:
        random = np.random.default_rng(np.array(seed).view(np.uint32))
        events = least.copy()
        events[used] += observations.drawn(mean[used], psi[0], random).y
        return (events,)

    return function
