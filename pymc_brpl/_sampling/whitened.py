"""The flat-prior posterior, written in variables that have no funnel and no heavy tail.

The random effects are integrated out. Given the variance parameters, beta is normal with precision
G = LL', so z = L'(beta - its best value) is standard normal whatever they are. The tail of a log
variance may fall as slowly as at the rate 1/6, so it is compressed to fall at the rate 1.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import special

from pymc_brpl._checks import Array, Penalty
from pymc_brpl._input.parameters import Scale, correlated_sets
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.likelihood import Multilevel
from pymc_brpl.penalties import adjustment

_DIFFERENCE = 1e-5


def _middle_and_stretch(analysis: Analysis, excess: Array) -> tuple[Array, Array]:
    """Give the constants of log variance = middle + t + stretch * softplus(t - 2)."""
    typical = np.abs(analysis.profile.natural) + np.linalg.norm(analysis.natural_root, axis=1)
    return np.log(np.where(np.isfinite(typical), typical, 1)), np.maximum(1 / excess - 1, 0)


def simple_model(analysis: Analysis, penalty: Penalty, excess: Array) -> pm.Model:
    """Write the posterior of simple studies as a graph, with the Deterministics beta and tau2."""
    studies, squares = analysis.studies, analysis.profile.squares
    k, p = studies.design.shape

    def data(value: Any, *shape: int | None) -> Any:
        # Not constants, so that compiled code is reused for other studies.
        return pytensor.shared(np.array(value, dtype=float), shape=shape)

    effect, design = data(squares.effect, None), data(squares.design, None, p)
    variance, loading = (
        data(squares.variance, None),
        data(np.broadcast_to(squares.loading, k), None),
    )
    (middle,), (stretch,) = _middle_and_stretch(analysis, excess)
    middle, stretch = data(middle - np.log(squares.unit)), data(stretch)
    with pm.Model(coords={"coef": list(studies.coefficients)}, model=None) as model:
        t, z = pm.Flat("t"), pm.Flat("z", shape=p)
        log_tau2 = middle + t + stretch * pt.softplus(t - 2)
        weights = 1 / (variance + loading * pt.exp(log_tau2))
        weighted = design.T * weights
        factor = pt.linalg.cholesky(weighted @ design)
        centre = pt.linalg.solve_triangular(factor, weighted @ effect, lower=True)
        gamma = pt.linalg.solve_triangular(factor.T, centre + z, lower=False)
        log_det = 2 * pt.sum(pt.log(pt.diagonal(factor)))
        logp = pt.sum(pt.log(weights) - weights * pt.sqr(effect - design @ gamma)) / 2
        logp += adjustment(log_det, pt.log(pt.sum(pt.sqr(weights * loading))), penalty)
        jacobian = log_tau2 + pt.log1p(stretch * pt.sigmoid(t - 2)) - log_det / 2
        pm.Potential("posterior", logp + jacobian)
        beta = data(squares.origin, p) + data(squares.transform, p, p) @ gamma
        pm.Deterministic("beta", beta, dims="coef")
        pm.Deterministic("tau2", data(squares.unit) * pt.exp(log_tau2))
    return model


class Marginal(Op):
    """The posterior of t under any terms, and its gradient, from the search's compiled logp.

    A default back end takes minutes to compile that graph's own gradient. This one is from
    differences, whose error can cost NUTS some speed but no accuracy.
    """

    def __init__(self, analysis: Analysis, penalty: Penalty, excess: Array) -> None:
        self._likelihood = Multilevel(analysis.studies, penalty, analysis.layout)
        self._parameters, self._coefficients = analysis.parameters, analysis.studies.coefficients
        self._middle, self._stretch = _middle_and_stretch(analysis, excess)
        self._is_variance = np.array(
            [isinstance(each, Scale) for each in analysis.parameters], bool
        )
        self._sets = correlated_sets(analysis.parameters)

    def natural(self, t: Array) -> tuple[Array, Array]:
        """Give the variances and correlations at each row of t, and the log-Jacobian."""
        logs = self._middle + t + self._stretch * np.logaddexp(0, t - 2)
        jacobian = (logs + np.log1p(self._stretch * special.expit(t - 2))) @ self._is_variance
        natural = np.exp(logs)
        for positions in self._sets:
            # Each partial correlation is tanh(t), with the density that makes the matrix uniform.
            q = len(positions)
            factor, left = np.zeros((q, q, len(t))), np.ones((q, len(t)))
            for j, i in itertools.combinations(range(q), 2):
                x = t[:, positions[i, j]]
                factor[i, j], factor[j, j] = np.tanh(x) * left[i], left[j]
                natural[:, positions[i, j]] = np.sum(factor[i] * factor[j], axis=0)
                left[i] /= np.cosh(x)
                jacobian -= (q - j) * np.log(np.cosh(x))
        return natural, jacobian

    def _fits(self, natural: Array) -> tuple[Array, Array, Array]:
        return self._likelihood(self._likelihood.layout.theta(natural))

    def make_node(self, t: Any) -> Any:
        return Apply(self, [t], [pt.dscalar(), t.type()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        (t,) = inputs
        with np.errstate(all="ignore"):
            natural, jacobian = self.natural(t + _DIFFERENCE * np.eye(len(t) + 1, len(t), -1))
            value, _, root = self._fits(natural)
            value = value + jacobian + np.linalg.slogdet(root)[1]
            usable = np.isfinite(value).all()
            outputs[0][0] = np.array(value[0] if usable else -np.inf)
            outputs[1][0] = (value[1:] - value[0]) / _DIFFERENCE if usable else np.zeros(len(t))

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    if not hasattr(Op, "pullback"):  # before PyTensor 3
        L_op = pullback

    def model(self) -> pm.Model:
        """Give the model of t and z."""
        with pm.Model(model=None) as model:
            z = pm.Flat("z", shape=len(self._coefficients))
            logp = self(pm.Flat("t", shape=len(self._parameters)))[0] if self._parameters else 0.0
            pm.Potential("posterior", logp - pt.sqr(z).sum() / 2)
        return model

    def unwhitened(self, draws: xr.Dataset) -> xr.Dataset:
        """Add beta and `natural` to draws of t and z."""
        z = draws["z"].to_numpy()
        t = np.asarray(draws.get("t", z[..., :0])).reshape(z[..., 0].size, len(self._parameters))
        natural, _ = self.natural(t)
        _, gamma, root = self._fits(natural)
        beta = self._likelihood.squares.beta(gamma + np.vecdot(root, z.reshape(len(t), 1, -1)))
        return draws.assign_coords(coef=list(self._coefficients)).assign(
            beta=(("chain", "draw", "coef"), beta.reshape(z.shape)),
            natural=(("chain", "draw", "parameter"), natural.reshape(*z.shape[:2], t.shape[1])),
        )
