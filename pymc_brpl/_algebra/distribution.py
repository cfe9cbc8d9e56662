"""The likelihood and the penalty of studies with random terms, for PyMC models.

Pickled models name this module's class, and the functions that its Callbacks prepare.
"""

from __future__ import annotations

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
from pymc_brpl._algebra.evaluation import Evaluation
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._algebra.traces import Traces
from pymc_brpl._checks import Array, Penalty
from pymc_brpl._input.parameters import correlated_sets, linear_jacobian, variance_share
from pymc_brpl._input.studies import Studies
from pymc_brpl.penalties import adjustment, marked

Function = Callable[..., tuple[Any, ...]]


def _theta(layout: Layout, own: Array) -> tuple[Array, Array]:
    """Give θ as a batch of one, and its derivatives in the own values."""
    pairs = list(zip(layout.parameters, own, strict=True))
    natural = np.array([each.natural(value) for each, value in pairs])
    slopes = [each.slope(value) for each, value in pairs]
    jacobian = layout.whiten @ linear_jacobian(layout.parameters, natural) * slopes
    return layout.theta(natural)[None], jacobian


def _finite(value: Array, *slopes: Array) -> tuple[Any, ...]:
    """Rule out a point at which Σ is no covariance."""
    return (value, *slopes) if np.isfinite(value) else (-np.inf, *map(np.zeros_like, slopes))


def penalty_function(studies: Studies, penalty: Penalty) -> Function:
    """Give the penalty and its gradient, as a function of the variance parameters' own values."""
    layout, share = Layout.of(studies), variance_share(studies.parameters)
    # The evaluation is in orthonormal bases for X and for correlated effects, which shifts it.
    q, r = np.linalg.qr(studies.independent_columns)
    of_g, of_h = 2 * np.log(np.abs(r.diagonal())).sum(), 2 * np.linalg.slogdet(layout.whiten)[1]
    shift = adjustment(of_g, of_h, penalty, share)
    columns = layout.arrange(np.vstack([q.T, np.zeros(len(q))]))[None]

    def function(own: Array) -> tuple[Any, ...]:
        with layout.arithmetic():
            theta, jacobian = _theta(layout, own)
            at = Evaluation(layout.arrays, theta, columns, penalty, share)
            return _finite(
                at.penalty[0] + shift + 0 * at.value[0], at.penalty_score()[0] @ jacobian
            )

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
    constant = len(variance) * np.log(2 * np.pi)

    def function(residual: Array, own: Array) -> tuple[Any, ...]:
        with layout.arithmetic():
            theta, jacobian = _theta(layout, own)
            sigma = Elimination(layout.arrays, theta)
            weighted = sigma.weigh(layout.arrange(residual)[None, None, None])
            forms = sigma.differentiate(weighted, np.ones((1, 1, 1)))[1]
            score = (forms[0, :, 0, 0] - Traces(sigma).first[0]) / 2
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
