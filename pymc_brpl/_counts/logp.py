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
        mixed, second = _in_psi(lambda values: scores(mean, values), psi[0], unit).reshape(2, -1)
        in_mean[used] = marginal.curvature[0] * along[0][used] + mixed * along[1][used]
        in_psi[used] = mixed * along[0][used] + second * along[1][used]
        return in_mean, in_psi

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
