"""The penalty and the likelihood as a sampler needs them: at one point, with the gradient.

Both take the variance parameters on their own scales.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_brpl._algebra.elimination import Elimination
from pymc_brpl._algebra.evaluation import Adjustment
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._algebra.rotation import rotated
from pymc_brpl._algebra.traces import Traces
from pymc_brpl._checks import Array, Penalty
from pymc_brpl._studies.parameters import correlations, variance_share
from pymc_brpl._studies.studies import Studies
from pymc_brpl.penalties import adjustment

Function = Callable[..., tuple[Any, ...]]


def _linear_map(layout: Layout) -> Callable[[Array], tuple[Array, Array]]:
    """Make the function from own values to θ, as a batch of one, and to its Jacobian."""
    parameters, pairs = layout.parameters, correlations(layout.parameters)

    def convert(own: Array) -> tuple[Array, Array]:
        both = [each.natural_and_slope(x) for each, x in zip(parameters, own, strict=True)]
        theta, slopes = np.reshape(both, (-1, 2)).T
        jacobian = np.diag(slopes)
        for a, (b, c) in pairs.items():
            product = np.sqrt(theta[b]) * np.sqrt(theta[c])
            theta[a] *= product
            jacobian[a, a] *= product
            jacobian[a, b] = theta[a] * slopes[b] / (2 * theta[b])
            jacobian[a, c] = theta[a] * slopes[c] / (2 * theta[c])
        return (layout.whiten @ theta)[None], layout.whiten @ jacobian

    return convert


def _finite(value: Any, *slopes: Array) -> tuple[Any, ...]:
    """Rule out a point at which Σ is no covariance."""
    return (value, *slopes) if np.isfinite(value) else (-np.inf, *map(np.zeros_like, slopes))


def penalty_function(studies: Studies, penalty: Penalty) -> Function:
    """Give the penalty and its gradient, as a function of the variance parameters' own values."""
    quick = _penalty_by(rotated(studies), penalty, for_sampling=True)
    careful = functools.cache(lambda: _penalty_by(studies, penalty, for_sampling=False))

    def function(own: Array) -> tuple[Any, ...]:
        found = quick(own)  # its dense blocks are singular where one variance dwarfs another
        return found if found[0] > -np.inf else careful()(own)

    return function


def _penalty_by(studies: Studies, penalty: Penalty, for_sampling: bool) -> Function:
    layout, share = Layout.of(studies, for_sampling), variance_share(studies.parameters)
    # The evaluation is in orthonormal bases for X and for correlated effects, which shifts it.
    q, r = np.linalg.qr(studies.independent_columns)
    of_g, of_h = 2 * np.log(np.abs(r.diagonal())).sum(), 2 * np.linalg.slogdet(layout.whiten)[1]
    shift = adjustment(of_g, of_h, penalty, share)
    columns, convert = layout.arrange(q.T)[None], _linear_map(layout)

    def function(own: Array) -> tuple[Any, ...]:
        with layout.arithmetic():
            theta, jacobian = convert(own)
            at = Adjustment(layout.arrays, theta, columns, len(r), penalty, share)
            value = np.nan if at.singular[0] else at.penalty[0] + shift
            return _finite(value, at.penalty_score()[0] @ jacobian)

    return function


def density_function(studies: Studies, variance: Array) -> Function:
    """Give the log-density of the residuals, with its gradients in them and in the own values."""
    layout = Layout.of(replace(studies, variance=variance))
    constant, convert = len(variance) * np.log(2 * np.pi), _linear_map(layout)

    def function(residual: Array, own: Array) -> tuple[Any, ...]:
        with layout.arithmetic():
            theta, jacobian = convert(own)
            sigma = Elimination(layout.arrays, theta)
            weighted = sigma.weigh(layout.arrange(residual)[None, None, None])
            score = (sigma.first_forms(weighted)[0, :, 0, 0] - Traces(sigma).first[0]) / 2
            value = -(sigma.log_det[0] + weighted.gram.item() + constant) / 2
            return _finite(value, -layout.restore(weighted.columns[0, 0, 0]), score @ jacobian)

    return function


def draw_function(studies: Studies, variance: Array) -> Function:
    """Give a draw of the effects about a mean. The seed is any two floats."""
    layout = Layout.of(replace(studies, variance=variance))

    def function(mean: Array, natural: Array, seed: Array) -> tuple[Any, ...]:
        random = np.random.default_rng(np.array(seed).view(np.uint32))
        with layout.arithmetic():
            return (mean + layout.draw(layout.theta(natural), random, 1)[0],)

    return function
