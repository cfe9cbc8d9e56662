"""The logp of `meta_regression`, on standardised data, maximised over the coefficients."""

from __future__ import annotations

import copy
import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_brpl._algebra.evaluation import Evaluation
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._algebra.precision import solve
from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._pymc_model.writing import write_model
from pymc_brpl._pytensor.compiling import building, log_densities, substitute
from pymc_brpl._pytensor.staging import Staged
from pymc_brpl._search.least_squares import LeastSquares, Solution, in_chunks
from pymc_brpl._studies.parameters import variance_share
from pymc_brpl._studies.studies import Studies
from pymc_brpl._studies.terms import rows_own

_CACHE_FACTOR = 16  # chunks this many times smaller than the largest fit in the CPU's cache
_LEAST_EIGENVALUE = 1e-16  # of H with a unit diagonal; rounding may make a smaller one negative


@functools.cache
def _compiled_simple(penalty: Penalty, has_loading: bool) -> Staged:
    """Compile the logp once, with its data as arguments."""
    ones = np.ones(3)
    studies = Studies(ones, ones, np.ones((3, 2)), ("a", "b"), pd.RangeIndex(3))
    names = ["beta", "tau2", "effect", "variance", "design"]
    if has_loading:
        studies = replace(studies, terms=(rows_own(0, ones),))
        names.append("loading")
    with building():
        model = write_model(studies, penalty)
        variables = [model[name] for name in names]
        inputs = [pt.tensor(shape=(None,) * v.ndim, dtype="float64") for v in variables]
        arguments = dict(zip(variables, inputs, strict=True))
        lengths = model.dim_lengths["study"], model.dim_lengths["coef"]
        arguments |= zip(lengths, arguments[model["design"]].shape, strict=True)
        terms = log_densities(model, [*model.basic_RVs, *model.potentials])
        total = functools.reduce(pt.add, terms)  # NumPy adds two at a time
        return Staged(inputs, substitute([total], arguments)[0], batched=2)


class Simple:
    """The logp of independent studies with one variance parameter."""

    def __init__(self, studies: Studies, penalty: Penalty) -> None:
        self.squares = squares = LeastSquares.of(studies)
        self.aliases = studies.aliases()
        loading = [np.asarray(squares.loading)] if np.ndim(squares.loading) else []
        data = [squares.effect, squares.variance, squares.design, *loading]
        self._logp = _compiled_simple(penalty, bool(loading)).given(*data)

    def __call__(self, theta: Array, outcomes: None = None) -> tuple[Array, Array, Array]:
        """Give the logp at the best gamma, that gamma, and a square root of its covariance."""
        tau2 = theta[:, 0]
        gamma, root = self.squares.solve(tau2)
        value = in_chunks(self._logp, self.squares.design.size, gamma, tau2 / self.squares.unit)
        return value, gamma, root

    def solution(self, theta: Array) -> Solution:
        """Give the least-squares fit at one θ."""
        return self.squares.at(float(theta[0]))

    def theta_root(self, theta: Array) -> Array:
        """Give a root of the covariance of θ, by expected information."""
        return np.sqrt([[2]]) / np.linalg.norm(self.solution(theta).weights * self.squares.loading)


class Multilevel:
    """The logp of studies with any terms. θ is in the basis of their layout."""

    def __init__(self, studies: Studies, penalty: Penalty, layout: Layout) -> None:
        self.squares = squares = LeastSquares.of(studies)
        self.aliases = studies.aliases()
        self.layout = layout
        self._penalty = penalty
        self._is_pooled = bool(np.all(studies.design == studies.design[0, 0]))
        self._share = variance_share(studies.parameters)
        self._arrays = layout.in_units(squares.unit)
        self._columns = layout.arrange(np.vstack([squares.design.T, squares.effect]))[None]
        self._effects = self._columns[:, -1]
        self.floats = _CACHE_FACTOR * layout.plan.floats  # what `in_chunks` should count for one θ

    def with_outcomes(self, effects: Array) -> Multilevel:
        """Give the logp of other sets of effects: one set in each row, less design @ origin."""
        other = copy.copy(self)
        other._effects = self.layout.arrange(effects / np.sqrt(self.squares.unit))
        return other

    def __call__(
        self, theta: Array, outcomes: np.ndarray | None = None
    ) -> tuple[Array, Array, Array]:
        """Give the logp at the best gamma, that gamma, and a square root of its covariance."""

        def some(rows: np.ndarray) -> Array:
            at = self.evaluate(theta[rows], None if outcomes is None else outcomes[rows])
            return np.column_stack([at.value, at.gamma, at.root.reshape(len(rows), -1)])

        p = self.squares.design.shape[1]
        with self.layout.arithmetic():
            every = in_chunks(some, self.floats, np.arange(len(theta)))
        return every[:, 0], every[:, 1 : p + 1], every[:, p + 1 :].reshape(-1, p, p)

    def evaluate(self, theta: Array, outcomes: np.ndarray | None = None) -> Evaluation:
        """Evaluate within `layout.arithmetic()`. Derivatives are in θ / `squares.unit`."""
        columns = self._columns
        if outcomes is not None:
            columns = columns.repeat(len(theta), axis=0)
            columns[:, -1] = self._effects[outcomes]
        theta = theta / self.squares.unit
        return Evaluation(self._arrays, theta, columns, self._penalty, self._share)

    def solution(self, theta: Array) -> Solution:
        """Give the least-squares fit at one θ.

        Its weights are the rows' shares in a pooled mean; with moderators, the diagonal of W.
        """
        _, (gamma,), (root,) = self(theta[None])
        ones = np.ones((1, len(self.squares.effect)))
        (sums,), (diagonal,) = solve(self.layout, theta[None], ones)
        return self.squares.solution(gamma, root, sums if self._is_pooled else diagonal)

    def theta_root(self, theta: Array) -> Array:
        """Give a root of the covariance of θ in the user's basis, by expected information."""
        if not len(theta):
            return np.empty((0, 0))
        h = self.information(theta)
        scale = np.sqrt(h.diagonal())
        values, vectors = np.linalg.eigh(h / scale / scale[:, None])
        root = vectors * np.sqrt(2 / np.maximum(values, _LEAST_EIGENVALUE)) / scale[:, None]
        return np.linalg.solve(self.layout.whiten, root)

    def information(self, theta: Array) -> Array:
        """Give H at one θ, which is twice the expected information."""
        with self.layout.arithmetic():
            return self.evaluate(theta[None]).traces.h[0] / self.squares.unit**2
