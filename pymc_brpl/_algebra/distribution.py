"""The likelihood and the penalty of studies with random terms, for PyMC models.

Pickled models name this module's class, and the functions that its Callbacks prepare.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob

from pymc_brpl._algebra.callback import Callback
from pymc_brpl._algebra.elimination import Elimination
from pymc_brpl._algebra.evaluation import Adjustment
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._algebra.rotation import rotated
from pymc_brpl._algebra.traces import Traces
from pymc_brpl._checks import Array, Penalty
from pymc_brpl._input.parameters import correlated_sets, correlations, variance_share
from pymc_brpl._input.studies import Studies
from pymc_brpl.penalties import adjustment, marked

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


def _penalty_on(studies: Studies, penalty: Penalty, variance: Array, design: Array) -> Function:
    return penalty_function(replace(studies, variance=variance, design=design), penalty)


def multilevel_penalty(
    studies: Studies, penalty: Penalty, natural: Any, variance: Any, design: Any
) -> Any:
    """Build the penalty, from tensors of the variance parameters and of the data."""
    return marked(
        Callback(partial(_penalty_on, studies, penalty), 1)(natural, variance, design)[0], penalty
    )


def _density_on(studies: Studies, variance: Array) -> Function:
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


def _draw_on(studies: Studies, variance: Array) -> Function:
    layout = Layout.of(replace(studies, variance=variance))

    def function(mean: Array, natural: Array, seed: Array) -> tuple[Any, ...]:
        random = np.random.default_rng(np.array(seed).view(np.uint32))
        with layout.arithmetic():
            return (mean + layout.draw(layout.theta(natural), random, 1)[0],)

    return function


class MultilevelNormalRV(SymbolicRandomVariable):
    """Normal effects with the covariance of `studies`. Pickled models hold this class."""

    name = "multilevel_normal"
    extended_signature = "[rng],(n),(n),(m)->[rng],(n)"
    _print_name = ("MultilevelNormal", "\\operatorname{MultilevelNormal}")
    studies: Studies

    def update(self, node: Any) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}


def multilevel_normal(studies: Studies, mean: Any, variance: Any, natural: Any) -> Any:
    """Make the random variable, which takes time linear in the rows to draw or evaluate."""
    outer = [pytensor.shared(np.random.default_rng()), mean, variance, natural]
    inner = rng, centre, known, parameters = [variable.type() for variable in outer]
    following, seed = pt.random.normal.make_node(rng, (2,), 0.0, 1.0).outputs
    draw = Callback(partial(_draw_on, studies), 3, gradient=False)(centre, parameters, seed, known)
    op = MultilevelNormalRV(inputs=inner, outputs=[following, draw], on_unused_input="ignore")
    op.studies = studies
    return op(*outer)


@_support_point.register(MultilevelNormalRV)
def _centre(op: Any, rv: Any, rng: Any, mean: Any, *others: Any) -> Any:
    return mean


@_logprob.register(MultilevelNormalRV)
def _logp(op: Any, values: Any, rng: Any, mean: Any, variance: Any, natural: Any, **_: Any) -> Any:
    value = Callback(partial(_density_on, op.studies), 2)(values[0] - mean, natural, variance)[0]
    matrices = [
        pt.switch(np.eye(len(each), dtype=bool), 1.0, natural[each])
        for each in correlated_sets(op.studies.parameters)
    ]
    minors = [
        pt.linalg.det(m[:q, :q]) >= -1e-12 for m in matrices for q in range(3, m.type.shape[0] + 1)
    ]
    return check_parameters(value, *minors, msg="the correlations are possible together")
