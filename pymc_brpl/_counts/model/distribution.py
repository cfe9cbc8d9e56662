"""The model of counts from a formula, with the true effects integrated out.

Importing this registers a distribution with PyMC, so it is imported only where it is needed.
Pickled models name its class.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_brpl import _internals
from pymc_brpl._common.types import Penalty
from pymc_brpl._counts.model import logp
from pymc_brpl._counts.model.tabulated import following, log_penalty
from pymc_brpl._pymc_model.guard import observations
from pymc_brpl._pytensor.callback import Callback, Pointwise
from pymc_brpl._studies.counts import KINDS
from pymc_brpl._studies.studies import Studies
from pymc_brpl.penalties import marked


class MixedCountsRV(pm.SymbolicRandomVariable):
    """Counts whose true effects are Normal. With two arms, the treated events given the total."""

    name = "mixed_counts"
    extended_signature = "[rng],(n),(m),(n,k)->[rng],(n)"
    _print_name = ("MixedCounts", "\\operatorname{MixedCounts}")
    studies: Studies
    kind: str

    def update(self, node: Any) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}


@_internals._support_point.register(MixedCountsRV)
def _centre(op: Any, rv: Any, rng: Any, mean: Any, psi: Any, cells: Any) -> Any:
    return cells[:, 0].astype("int64")


@_internals._logprob.register(MixedCountsRV)
def _logp(op: Any, values: Any, rng: Any, mean: Any, psi: Any, cells: Any, **_: Any) -> Any:
    likelihood = Pointwise(partial(logp.log_likelihood, op.kind), 2)
    return likelihood(mean, pt.zeros_like(mean) + psi[0], values[0], cells)[0]


def add_counts(studies: Studies, penalty: Penalty, design: Any, beta: Any) -> Any:
    """Add the data, tau2 and the likelihood to the open model, and give the penalty."""
    assert studies.counts is not None
    kind = studies.counts.kind
    is_fixed = not studies.parameters
    data = [
        pm.Data(name, values.astype(float if name.startswith("time") else int), dims="study")
        for name, values in zip(KINDS[kind].arguments, studies.counts.cells.T, strict=True)
    ]
    cells = pt.stack([each.astype("float64") for each in data], axis=1)
    psi = pt.constant(np.array([studies.fixed_variance])) if is_fixed else pm.HalfFlat("tau2")[None]
    outer = [pytensor.shared(np.random.default_rng()), pt.dot(design, beta), psi, cells]
    inner = rng, mean, variance, table = [variable.type() for variable in outer]
    next_rng, seed = pt.random.normal.make_node(rng, (2,), 0.0, 1.0).outputs
    draw = Callback(partial(logp.draw_counts, kind), 3, gradient=False)(mean, variance, seed, table)
    op = MixedCountsRV(inputs=inner, outputs=[next_rng, draw.astype("int64")])
    op.studies = studies
    op.kind = kind
    model = pm.modelcontext(None)
    y = model.register_rv(op(*outer), "y", observed=data[0], dims=("study",))
    if penalty == "none":
        return marked(None, penalty)
    p = len(studies.coefficients)
    prepare = partial(logp.penalty_tables, kind, penalty, is_fixed, p)
    tables = following(prepare, p, [cells, design, observations(model, y)])
    effects = pt.dot(tables.design, beta)
    return marked(log_penalty(kind, penalty, tables, effects, psi[0], is_fixed), penalty)
