"""The likelihood of studies with random terms, as a PyMC distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob

from pymc_brpl._algebra.elimination import Elimination
from pymc_brpl._algebra.kernels import Kernels
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._input.parameters import correlated_sets, covariances
from pymc_brpl._input.studies import Studies


def arranged(layout: Layout, values: Any) -> Any:
    """Put a tensor, whose first axis runs over the studies, in the layout's rows."""
    if layout.order is None:
        return values
    return pt.concatenate([values, pt.zeros_like(values[:1])])[layout.order]


def covariance_graph(studies: Studies, layout: Layout, variance: Any, natural: Any) -> Elimination:
    """Give the graph of Σ, at tensors of sampling variances and of variances and correlations."""
    arrays = layout.arrays.map(pt.constant)
    if studies.covariance is None:
        total = variance + (studies.fixed_tau2 or 0.0)
        if layout.order is not None:
            count, size, _ = layout.arrays.known.shape
            total = pt.concatenate([total, pt.ones(1)])[
                layout.order.reshape(count, size, 1)
            ] * np.eye(size)
        arrays = arrays._replace(known=total)
    linear = covariances(studies.parameters, [natural[a] for a in range(len(studies.parameters))])
    theta = pt.dot(layout.whiten, pt.stack(linear)) if linear else natural
    return Elimination(arrays, theta[None], Kernels())


class MultilevelNormalRV(SymbolicRandomVariable):
    """Normal effects with the covariance of `studies`. Pickled models hold this class."""

    name = "multilevel_normal"
    extended_signature = "[rng],(n),(n),(m)->[rng],(n)"
    _print_name = ("MultilevelNormal", "\\operatorname{MultilevelNormal}")
    studies: Studies

    def update(self, node: Any) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}


def multilevel_normal(
    studies: Studies, layout: Layout, mean: Any, variance: Any, natural: Any
) -> Any:
    """Make the random variable, which takes time linear in the rows to draw or evaluate."""
    outer = [pytensor.shared(np.random.default_rng()), mean, variance, natural]
    inner = rng, centre, *others = [variable.type() for variable in outer]
    sizes = layout.noise_shapes(1)
    ends = np.cumsum([0, *map(np.prod, sizes)]).tolist()
    following, noise = pt.random.normal.make_node(rng, (ends[-1],), 0.0, 1.0).outputs
    noises = [
        noise[a:b].astype("float64").reshape(size)
        for a, b, size in zip(ends, ends[1:], sizes, strict=False)
    ]
    draw = centre + layout.restore(covariance_graph(studies, layout, *others).colour(noises)[0])
    op = MultilevelNormalRV(inputs=inner, outputs=[following, draw], on_unused_input="ignore")
    op.studies = studies
    return op(*outer)


@_support_point.register(MultilevelNormalRV)
def _centre(op: Any, rv: Any, rng: Any, mean: Any, *others: Any) -> Any:
    return mean


@_logprob.register(MultilevelNormalRV)
def _logp(op: Any, values: Any, rng: Any, mean: Any, variance: Any, natural: Any, **_: Any) -> Any:
    studies, layout = op.studies, Layout.of(op.studies)
    sigma = covariance_graph(studies, layout, variance, natural)
    square = sigma.gram(arranged(layout, values[0] - mean)[None, None])[:, 0, 0]
    value = sigma.log_density(square)[0] - len(studies.effect) * np.log(2 * np.pi) / 2
    matrices = [
        pt.switch(np.eye(len(each), dtype=bool), 1.0, natural[each])
        for each in correlated_sets(studies.parameters)
    ]
    minors = [
        pt.linalg.det(m[:q, :q]) >= -1e-12 for m in matrices for q in range(3, m.type.shape[0] + 1)
    ]
    return check_parameters(value, *minors, msg="the correlations are possible together")
