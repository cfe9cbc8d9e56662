"""The compiled logp of `meta_regression`, on standardised data, maximised over the coefficients."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_brpl._algebra import evaluation
from pymc_brpl._algebra.compiling import Compiled, building, log_densities, substitute
from pymc_brpl._algebra.elimination import Elimination
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._checks import Array, Penalty
from pymc_brpl._input.parameters import variance_share
from pymc_brpl._input.studies import Studies
from pymc_brpl._input.terms import rows_own
from pymc_brpl._search.least_squares import LeastSquares, in_chunks
from pymc_brpl.models import build_model
from pymc_brpl.penalties import adjustment

_CACHE = 16  # chunks this much smaller than the working set stay in the processor's cache


@functools.cache
def _compiled_simple(penalty: Penalty, has_loading: bool) -> Compiled:
    """Compile the logp once, with its data as arguments."""
    ones = np.ones(3)
    studies = Studies(ones, ones, np.ones((3, 2)), ("a", "b"), pd.RangeIndex(3))
    names = ["beta", "tau2", "effect", "variance", "design"] + ["loading"] * has_loading
    with building():
        model = build_model(
            replace(studies, terms=(rows_own(0, ones),)) if has_loading else studies, penalty
        )
        variables = [model[name] for name in names]
        inputs = [pt.tensor(shape=(None,) * v.ndim, dtype="float64") for v in variables]
        arguments = dict(zip(variables, inputs, strict=True))
        arguments |= zip(
            (model.dim_lengths[dim] for dim in ("study", "coef")), inputs[4].shape, strict=True
        )
        total = pt.add(*log_densities(model, [*model.basic_RVs, *model.potentials]))
        return Compiled(inputs, substitute([total], arguments), batched=2, trusted=True)


class Simple:
    """The logp of independent studies with one variance parameter."""

    def __init__(self, studies: Studies, penalty: Penalty) -> None:
        self.squares = squares = LeastSquares.of(studies)
        loading = [squares.loading] if np.ndim(squares.loading) else []
        self._data = [squares.effect, squares.variance, squares.design, *loading]
        self._compiled = _compiled_simple(penalty, bool(loading))

    def __call__(self, theta: Array, outcomes: None = None) -> tuple[Array, Array, Array]:
        """Give the logp at the best gamma, that gamma, and a square root of its covariance."""
        tau2 = theta[:, 0]
        gamma, root = self.squares.solve(tau2)
        return in_chunks(self._logp, self.squares.design.size, gamma, tau2), gamma, root

    def _logp(self, gamma: Array, tau2: Array) -> Array:
        return self._compiled(gamma, tau2 / self.squares.unit, *self._data)[0]


def _logp_at_zero(sigma: Elimination, columns: Any, s: Any, penalty: Penalty) -> list[Any]:
    """Give the logp where gamma is 0, and [X y]'W[X y], which gives it everywhere else."""
    gram = sigma.gram(columns)
    value = sigma.log_density(gram[:, -1, -1])
    if penalty != "none":
        log_det_g = sigma.kernels.log_det(gram[:, :-1, :-1])
        value += adjustment(log_det_g, sigma.log_det_traces(), penalty, s)
    return [value, gram]


class Multilevel:
    """The logp of studies with any terms. θ is in the basis of their layout."""

    def __init__(self, studies: Studies, penalty: Penalty, layout: Layout) -> None:
        self.squares = squares = LeastSquares.of(studies)
        self.layout, self._penalty = layout, penalty
        self._share = variance_share(studies.parameters)
        self._arrays = layout.in_units(squares.unit)
        self._columns = layout.arrange(np.vstack([squares.design.T, squares.effect]))[None]
        self._effects = self._columns[:, -1]

    def with_outcomes(self, effects: Array) -> Multilevel:
        """Give the logp of other sets of effects, one in each row, from which `origin` is gone."""
        other = object.__new__(Multilevel)
        standard = self.layout.arrange(effects / np.sqrt(self.squares.unit))
        vars(other).update(vars(self), _effects=standard)
        return other

    def __call__(
        self, theta: Array, outcomes: np.ndarray | None = None
    ) -> tuple[Array, Array, Array]:
        """Give the logp at the best gamma, that gamma, and a square root of its covariance."""
        arrays = [theta / self.squares.unit] + ([] if outcomes is None else [outcomes])
        both = in_chunks(self._evaluate, _CACHE * self.layout.plan.floats, *arrays)
        value, information, score = both[:, -1, -1], both[:, :-1, :-1], both[:, :-1, -1:]
        root = _inverse_root(information)
        whitened = root.mT @ score
        value = value + np.sum(whitened**2, axis=(1, 2)) / 2
        return value, (root @ whitened)[..., 0], root

    def _evaluate(self, theta: Array, outcomes: np.ndarray | None = None) -> Array:
        columns = self._columns
        if outcomes is not None:
            columns = columns.repeat(len(theta), axis=0)
            columns[:, -1] = self._effects[outcomes]
        value, gram = evaluation.evaluate(
            _logp_at_zero, self._arrays, theta, columns, self._share, options=(self._penalty,)
        )
        gram[:, -1, -1] = value
        failed = ~np.isfinite(gram.sum(axis=(1, 2)))  # Σ is singular
        gram[failed] = np.diag([*np.ones(gram.shape[1] - 1), -np.inf])
        return gram


def _inverse_root(information: Array) -> Array:
    """Give R with RR' the inverse of each matrix, or NaN where rounding has made it indefinite."""
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = np.sqrt(np.diagonal(information, axis1=1, axis2=2))[:, :, None]
        if information.shape[1] == 1:
            return 1 / scale
        unit = np.nan_to_num(information / scale / scale.mT)
        try:
            return np.linalg.inv(np.linalg.cholesky(unit)).mT / scale
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(unit)
            return vectors / np.sqrt(values)[:, None] / scale
