"""The likelihood and the penalty of a `meta_regression` with random terms, as PyMC's graphs.

Importing this registers a distribution with PyMC, so it is imported only where it is needed.
Pickled models name its class and `_penalty_on`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable

from pymc_brpl import _internals
from pymc_brpl._algebra.densities import (
    Function,
    density_function,
    draw_function,
    penalty_function,
    require_rows,
    with_variance,
)
from pymc_brpl._algebra.identification import identified
from pymc_brpl._common import checks
from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._pytensor.callback import Callback
from pymc_brpl._studies.collinearity import redundant_columns
from pymc_brpl._studies.parameters import correlated_sets
from pymc_brpl._studies.studies import Studies
from pymc_brpl._tables.columns import incomplete_rows
from pymc_brpl.penalties import marked

_DETERMINANT_TOLERANCE = 1e-12  # the rounding error in a singular correlation matrix's determinant


def _penalty_on(studies: Studies, penalty: Penalty, variance: Array, design: Array) -> Function:
    studies = with_variance(studies, variance)
    if not np.array_equal(design, studies.design):
        require_rows(studies, design)
        incomplete_rows({"The design": ~np.isfinite(design).all(axis=1)}, studies.labels, None)
        studies = replace(studies, design=design, redundant=redundant_columns(design))
        if not design.any():
            raise ValueError("The design is 0 throughout. Keep at least one column that is not.")
        rank = design.shape[1] - len(studies.redundant)
        checks.enough_studies(len(design), rank, bool(studies.parameters))
        identified(studies)
    return penalty_function(studies, penalty)


def multilevel_penalty(
    studies: Studies, penalty: Penalty, natural: Any, variance: Any, design: Any
) -> Any:
    """Build the penalty, from tensors of the variance parameters and of the data."""
    value, _ = Callback(partial(_penalty_on, studies, penalty), 1)(natural, variance, design)
    return marked(value, penalty)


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
    callback = Callback(partial(draw_function, studies), 3, gradient=False)
    draw = callback(centre, parameters, seed, known)
    op = MultilevelNormalRV(inputs=inner, outputs=[following, draw], on_unused_input="ignore")
    op.studies = studies
    return op(*outer)


@_internals._support_point.register(MultilevelNormalRV)
def _centre(op: Any, rv: Any, rng: Any, mean: Any, *others: Any) -> Any:
    return mean


@_internals._logprob.register(MultilevelNormalRV)
def _logp(op: Any, values: Any, rng: Any, mean: Any, variance: Any, natural: Any, **_: Any) -> Any:
    density = Callback(partial(density_function, op.studies), 2)
    value, *_gradients = density(values[0] - mean, natural, variance)
    matrices = [
        pt.switch(np.eye(len(each), dtype=bool), 1.0, natural[each])
        for each in correlated_sets(op.studies.parameters)
    ]
    minors = [
        pt.linalg.det(m[:q, :q]) >= -_DETERMINANT_TOLERANCE
        for m in matrices
        for q in range(3, m.type.shape[0] + 1)
    ]
    return _internals.check_parameters(value, *minors, msg="the correlations are possible together")
