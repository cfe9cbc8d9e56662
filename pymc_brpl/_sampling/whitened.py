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
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from pymc_brpl._checks import Array, Penalty
from pymc_brpl._graphs.callback import Callback
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._search.likelihood import Multilevel
from pymc_brpl._studies.parameters import are_variances, correlated_sets

_DIFFERENCE = 1e-6  # for the change of variables, which sees no data
_SECOND_DIFFERENCE = 1e-3  # of the gradient in t, whose scale is about 1


class _AtZero(pm.Model):
    """A model of flat vectors. PyMC would compile their starting point, which takes a second."""

    def initial_point(self, random_seed: Any = None) -> dict[str, Array]:
        return {each.name: np.zeros(each.type.shape, each.dtype) for each in self.value_vars}


class Marginal:
    """The posterior of t, with its gradient, by the search's own algebra. So nothing is compiled.

    A log variance is middle + t + stretch * softplus(t - 2).
    """

    def __init__(self, analysis: GaussianAnalysis, penalty: Penalty, excess: Array) -> None:
        self._likelihood = Multilevel(analysis.studies, penalty, analysis.layout)
        self._parameters, self._coefficients = analysis.parameters, analysis.studies.coefficients
        typical = np.abs(analysis.profile.natural) + analysis.natural_se
        self._middle = np.log(np.where(np.isfinite(typical), typical, 1))
        self._stretch = np.maximum(1 / excess - 1, 0)
        self._is_variance = are_variances(analysis.parameters)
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

    def __call__(self, t: Array) -> tuple[Any, Array]:
        """Give the log-density of t, and its gradient."""
        likelihood, d = self._likelihood, len(t)
        with likelihood.layout.arithmetic():
            steps = _DIFFERENCE * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
            natural, jacobian = self.natural(t + steps)
            theta = likelihood.layout.theta(natural)
            at = likelihood.evaluate(theta[:1])
            value = at.value[0] + np.log(at.root[0].diagonal()).sum() + jacobian[0]
            tangent = theta @ at.score(integrated=True)[0] / likelihood.squares.unit + jacobian
            gradient = (tangent[1 : d + 1] - tangent[d + 1 :]) / (2 * _DIFFERENCE)
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (-np.inf, 0 * t)

    def _joint(self, t: Array, z: Array, along: list[Array] | None = None) -> tuple[Any, ...]:
        if along is not None:  # for pm.sample(init="map")
            step = _SECOND_DIFFERENCE / (np.linalg.norm(along[0]) or 1.0)
            up, down = (self._joint(t + h * along[0], z)[1] for h in (step, -step))
            return (up - down) / (2 * step), -along[1]
        value, gradient = self(t) if len(t) else (0.0, t)
        return value - z @ z / 2, gradient, -z

    def model(self) -> pm.Model:
        """Give the model of t and z."""
        with _AtZero(model=None) as model:
            z = pm.Flat("z", shape=len(self._coefficients))
            t = pm.Flat("t", shape=len(self._parameters)) if self._parameters else pt.zeros(0)
            pm.Potential("posterior", Callback(lambda: self._joint, 2)(t, z)[0])
        return model

    def unwhitened(self, draws: xr.Dataset) -> xr.Dataset:
        """Add beta and `natural` to draws of t and z."""
        z = np.asarray(draws["z"], dtype=float)
        t = np.asarray(draws.get("t", z[..., :0]), dtype=float)
        t = t.reshape(z[..., 0].size, len(self._parameters))
        natural, _ = self.natural(t)
        _, gamma, root = self._fits(natural)
        beta = self._likelihood.squares.beta(gamma + np.vecdot(root, z.reshape(len(t), 1, -1)))
        return draws.assign_coords(coef=list(self._coefficients)).assign(
            beta=(("chain", "draw", "coef"), beta.reshape(z.shape)),
            natural=(("chain", "draw", "parameter"), natural.reshape(*z.shape[:2], t.shape[1])),
        )
