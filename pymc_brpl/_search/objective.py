"""The compiled logp as a function of the coefficients and tau2, on data that cannot change."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_brpl._checks import Array, Penalty
from pymc_brpl._input.studies import Studies
from pymc_brpl._reading.compiling import Compiled, building, log_densities, substitute
from pymc_brpl._reading.graph import Reading, depends_on
from pymc_brpl._reading.scale import Scale
from pymc_brpl._reading.terms import bounds, component_centres
from pymc_brpl._search.least_squares import LeastSquares, in_chunks
from pymc_brpl.models import build_model

# Takes coefficients (n, p) and tau2 (n,), and returns n values.
Objective = Callable[[Array, Array], Array]


def _total(model: Any) -> Any:
    return pt.add(*log_densities(model, [*model.basic_RVs, *model.potentials]))


@functools.cache
def _compiled_meta_regression(penalty: Penalty) -> Compiled:
    """Compile the logp of `meta_regression` once, with its data as arguments."""
    ones = np.ones(3)
    studies = Studies(ones, ones, np.ones((3, 2)), ("a", "b"), pd.RangeIndex(3))
    with building():
        model = build_model(studies, penalty)
        variables = [model[name] for name in ("beta", "tau2", "effect", "variance", "design")]
        inputs = [pt.tensor(shape=(None,) * v.ndim, dtype="float64") for v in variables]
        arguments = dict(zip(variables, inputs, strict=True))
        arguments[model.dim_lengths["study"]], arguments[model.dim_lengths["coef"]] = inputs[
            4
        ].shape
        return Compiled(inputs, substitute([_total(model)], arguments), batched=2)


def standard_objective(squares: LeastSquares, penalty: Penalty) -> Objective:
    """Give the logp of `meta_regression` on standardised studies, as a function of gamma."""
    compiled = _compiled_meta_regression(penalty)

    def logp(gamma: Array, tau2: Array) -> Array:
        data = squares.effect, squares.variance, squares.design
        return compiled(gamma, tau2 / squares.unit, *data)[0]

    return functools.partial(in_chunks, logp, squares.design.size)


@dataclass(frozen=True, eq=False)
class OwnLogp:
    """The logp of a model that `meta_regression` cannot stand in for, with its data frozen."""

    beta: Any
    theta: Any
    total: Any
    on_beta: Any  # the priors and Potentials that involve the coefficients, or None
    theta_bounds: tuple[float, float]
    breaks: Array  # (3, p): each coefficient's lower bound, prior centre and upper bound
    centres: Array  # (m, p): where the priors have modes, to start searches from

    @classmethod
    def of(cls, reading: Reading, extra: list[Any]) -> OwnLogp:
        """Freeze a model's logp."""
        model, coordinates = reading.model, reading.coordinates
        involved = [term for term in extra if depends_on(term, reading.coefficients)]
        on_beta = pt.sum(log_densities(model, involved)) if involved else pt.zeros(())
        total, on_beta = coordinates.freeze([_total(model), on_beta])
        limits = [bounds(reading, rv) for rv in reading.coefficients]
        lower, upper = np.concatenate(limits, axis=1)
        ((low,), (high,)) = bounds(reading, reading.dispersion)
        return cls(
            coordinates.beta,
            coordinates.theta,
            total,
            on_beta if involved else None,
            (low if reading.scale.logarithm else max(low, 0.0), high),
            np.array([lower, reading.centre, upper]),
            component_centres(reading),
        )

    def compile(self, expression: Any, scale: Scale, cost: int) -> Objective:
        """Compile an expression of beta and theta as a function of beta and tau2."""
        compiled = Compiled([self.beta, self.theta], [expression], batched=2)

        def evaluate(beta: Array, tau2: Array) -> Array:
            (values,) = compiled(beta, np.clip(scale.from_tau2(tau2), *self.theta_bounds))
            return values

        return functools.partial(in_chunks, evaluate, cost)
