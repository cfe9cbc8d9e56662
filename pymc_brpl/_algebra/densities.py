"""The penalty and the likelihood as a sampler needs them: at one point, with the gradient.

Both take the variance parameters on their own scales. Given directions as `along=`, one for each
argument, they return their Hessian times those instead.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_brpl._algebra.elimination import Elimination
from pymc_brpl._algebra.evaluation import Adjustment
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._algebra.rotation import rotated
from pymc_brpl._algebra.scaling import Scaling
from pymc_brpl._algebra.traces import Traces
from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._input.validation import to_variance
from pymc_brpl._numerics.differences import derivative
from pymc_brpl._studies.parameters import variance_share
from pymc_brpl._studies.studies import Studies
from pymc_brpl.penalties import adjustment

Function = Callable[..., tuple[Any, ...]]

_RELATIVE_STEP = 1e-4  # the most by which a central difference changes Σ, in any direction


def _finite(value: Any, *slopes: Array) -> tuple[Any, ...]:
    """Give -inf and zero slopes at a point where Σ is not positive definite."""
    return (value, *slopes) if np.isfinite(value) else (-np.inf, *map(np.zeros_like, slopes))


def _step(traces: Traces, direction: Array, further: float = 0.0) -> float:
    """Give the step for a central difference of a score along a direction in θ.

    √Hₐₐ bounds the relative change in Σ for a unit change in θₐ. So the step suits any units and
    any point, including a variance of 0, where a step relative to the parameter would fail.
    """
    length = np.abs(direction) @ np.sqrt(traces.h[0].diagonal()) + further
    return _RELATIVE_STEP / length if length else 1.0


def penalty_function(studies: Studies, penalty: Penalty) -> Function:
    """Give the penalty and its gradient, as a function of the variance parameters' own values."""
    quick = _Penalty(rotated(studies), penalty, for_sampling=True)
    careful = functools.cache(lambda: _Penalty(studies, penalty, for_sampling=False))

    def function(own: Array, along: Sequence[Array] | None = None) -> tuple[Any, ...]:
        if along is not None:
            return (careful().hessian_times(own, along[0]),)
        # This layout's dense blocks are singular where one variance dwarfs another.
        found = quick(own)
        return found if found[0] > -np.inf else careful()(own)

    return function


class _Penalty:
    """The penalty in one layout."""

    def __init__(self, studies: Studies, penalty: Penalty, for_sampling: bool) -> None:
        self._layout = layout = Layout.of(studies, for_sampling)
        self._scaling = Scaling(layout)
        share = variance_share(studies.parameters)
        # The evaluation uses orthonormal bases for X and for correlated effects, which shifts the
        # penalty by a constant.
        q, r = np.linalg.qr(studies.independent_columns)
        of_g = 2 * np.log(np.abs(r.diagonal())).sum()
        of_h = 2 * np.linalg.slogdet(layout.whiten)[1]
        self._shift = adjustment(of_g, of_h, penalty, share)
        self._arguments = layout.arrange(q.T)[None], len(r), penalty, share

    def _at(self, theta: Array) -> Adjustment:
        return Adjustment(self._layout.arrays, theta, *self._arguments)

    def __call__(self, own: Array) -> tuple[Any, ...]:
        with self._layout.arithmetic():
            theta, jacobian = self._scaling(own)
            at = self._at(theta)
            value = np.nan if at.singular[0] else at.penalty[0] + self._shift
            return _finite(value, at.penalty_score()[0] @ jacobian)

    def hessian_times(self, own: Array, direction: Array) -> Array:
        """Take central differences of the exact score in θ, then apply the chain rule."""
        with self._layout.arithmetic():
            theta, jacobian = self._scaling(own)
            at = self._at(theta)
            of_theta = jacobian @ direction

            def scores(offsets: Array) -> Array:
                moved = self._at(theta + np.outer(offsets, of_theta))
                return np.where(moved.singular[:, None], np.nan, moved.penalty_score())

            curvature = self._scaling.curvature(own, at.penalty_score()[0])
            return derivative(scores, _step(at.traces, of_theta)) @ jacobian + curvature @ direction


def require_rows(studies: Studies, *arrays: Array) -> None:
    """Refuse data of another length than the studies' random terms have."""
    for each in arrays:
        if len(each) != len(studies.effect):
            raise ValueError(
                f"meta_regression made its random terms for {len(studies.effect)} rows, and they "
                f"cannot follow data with {len(each)}. Build the model again from the new table."
            )


def with_variance(studies: Studies, variance: Array) -> Studies:
    """Give the studies with other known variances, which must be valid."""
    require_rows(studies, variance)
    if not np.array_equal(variance, studies.variance):
        to_variance("variance", "The known variance", np.nan_to_num(variance), studies.labels)
    return replace(studies, variance=variance)


def density_function(studies: Studies, variance: Array) -> Function:
    """Give the log-density of the residuals, with its gradients in them and in the own values."""
    layout = Layout.of(with_variance(studies, variance))
    scaling = Scaling(layout)
    constant = len(variance) * np.log(2 * np.pi)

    def at(residual: Array, theta: Array) -> tuple[Any, Array, Array]:
        sigma = Elimination(layout.arrays, theta)
        weighted = sigma.weigh(layout.arrange(residual)[None, None, None])
        score = (sigma.first_forms(weighted)[0, :, 0, 0] - Traces(sigma).first[0]) / 2
        value = -(sigma.log_det[0] + weighted.gram.item() + constant) / 2
        return value, -layout.restore(weighted.columns[0, 0, 0]), score

    def hessian_times(residual: Array, own: Array, along: Sequence[Array]) -> tuple[Array, Array]:
        theta, jacobian = scaling(own)
        of_residual, of_own = along
        of_theta = jacobian @ of_own
        sigma = Elimination(layout.arrays, theta)
        square = sigma.weigh(layout.arrange(of_residual)[None, None, None]).gram.item()
        step = _step(Traces(sigma), of_theta, np.sqrt(square))

        def gradient(h: float) -> Array:
            value, *parts = at(residual + h * of_residual, theta + h * of_theta)
            return np.where(np.isfinite(value), np.concatenate(parts), np.nan)

        change = derivative(lambda offsets: map(gradient, offsets), step)
        curvature = scaling.curvature(own, at(residual, theta)[2]) @ of_own
        return change[: len(residual)], change[len(residual) :] @ jacobian + curvature

    def function(
        residual: Array, own: Array, along: Sequence[Array] | None = None
    ) -> tuple[Any, ...]:
        require_rows(studies, residual)
        with layout.arithmetic():
            if along is not None:
                return hessian_times(residual, own, along)
            theta, jacobian = scaling(own)
            value, slope, score = at(residual, theta)
            return _finite(value, slope, score @ jacobian)

    return function


def draw_function(studies: Studies, variance: Array) -> Function:
    """Give a draw of the effects about a mean. The seed is any two floats."""
    layout = Layout.of(with_variance(studies, variance))

    def function(mean: Array, natural: Array, seed: Array) -> tuple[Any, ...]:
        require_rows(studies, mean)
        random = np.random.default_rng(np.array(seed).view(np.uint32))
        with layout.arithmetic():
            return (mean + layout.draw(layout.theta(natural), random, 1)[0],)

    return function
