"""The flat-prior posterior, written in variables that have no funnel and no heavy tail.

The random effects are integrated out. Given the variance parameters, beta is a centre plus a root
of its covariance times z, so z is near standard normal whatever they are. The tail of a log
variance may fall as slowly as at the rate 1/12, so it is compressed to fall at the rate 1.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._pytensor.callback import Callback
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._search.likelihood import Multilevel
from pymc_brpl._studies.parameters import are_variances, correlated_sets

_DIFFERENCE = 1e-6  # the finite-difference step for the change of variables
_SECOND_DIFFERENCE = 1e-3  # the step for the Hessian in t and z, whose scales are about 1


class _AtZero(pm.Model):
    """A model of flat vectors. PyMC would compile their starting point, which takes a second."""

    def initial_point(self, random_seed: Any = None) -> dict[str, Array]:
        return {each.name: np.zeros(each.type.shape, each.dtype) for each in self.value_vars}


class Whitened(ABC):
    """The posterior of t and z, by the search's own algebra. So nothing is compiled.

    A log variance is middle + t + stretch * softplus(t - 2).
    """

    def __init__(self, analysis: Analysis, excess: Array) -> None:
        self._parameters = analysis.parameters
        self._coefficients = analysis.studies.coefficients
        typical = np.abs(analysis.profile.natural) + analysis.natural_se
        self._middle = np.log(np.where(np.isfinite(typical), typical, 1))
        self._stretch = np.maximum(1 / excess - 1, 0)
        self._is_variance = are_variances(analysis.parameters)
        self._sets = correlated_sets(analysis.parameters)
        d = len(self._parameters)
        self._steps = _DIFFERENCE * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])

    def natural(self, t: Array) -> tuple[Array, Array]:
        """Give the variances and correlations at each row of t, and the log-Jacobian."""
        logs = self._middle + t + self._stretch * np.logaddexp(0, t - 2)
        jacobian = (logs + np.log1p(self._stretch * special.expit(t - 2))) @ self._is_variance
        natural = np.exp(logs)
        for positions in self._sets:
            # Each partial correlation is tanh(t), with the density that makes the matrix uniform.
            q = len(positions)
            factor = np.zeros((q, q, len(t)))
            left = np.ones((q, len(t)))
            for j, i in itertools.combinations(range(q), 2):
                x = t[:, positions[i, j]]
                factor[i, j] = np.tanh(x) * left[i]
                factor[j, j] = left[j]
                natural[:, positions[i, j]] = np.sum(factor[i] * factor[j], axis=0)
                left[i] /= np.cosh(x)
                jacobian -= (q - j) * np.log(np.cosh(x))
        return natural, jacobian

    @abstractmethod
    def _given(self, natural: Array, z: Array) -> tuple[float, Array, Array]:
        """Give the log-density of the first row of `natural` and of z, with z's Jacobian.

        The second result is linear in the other rows, which lie close to the first, and has the
        density's slope. The third is the gradient in z.
        """

    @abstractmethod
    def _beta(self, natural: Array, z: Array) -> Array:
        """Give the coefficients at each row of the arguments."""

    def __call__(self, t: Array, z: Array, along: list[Array] | None = None) -> tuple[Any, ...]:
        """Give the log-density and its gradients; or its Hessian times `along`."""
        if along is not None:  # for pm.sample(init="map")
            step = _SECOND_DIFFERENCE / (np.linalg.norm(np.concatenate(along)) or 1.0)
            up, down = (self(t + h * along[0], z + h * along[1])[1:] for h in (step, -step))
            return tuple((a - b) / (2 * step) for a, b in zip(up, down, strict=True))
        with np.errstate(all="ignore"):
            natural, jacobian = self.natural(t + self._steps)
            value, tangent, in_z = self._given(natural, z)
            ahead, behind = (tangent + jacobian)[1:].reshape(2, -1)
            in_t = (ahead - behind) / (2 * _DIFFERENCE)
            if np.isfinite(value + in_t.sum() + in_z.sum()):
                return value + jacobian[0], in_t, in_z
        return -np.inf, np.zeros(len(t)), np.zeros(len(z))

    def model(self) -> pm.Model:
        """Give the model of t and z."""
        with _AtZero(model=None) as model:
            z = pm.Flat("z", shape=len(self._coefficients))
            t = pm.Flat("t", shape=len(self._parameters)) if self._parameters else pt.zeros(0)
            pm.Potential("posterior", Callback(lambda: self, 2)(t, z)[0])
        return model

    def unwhitened(self, draws: xr.Dataset) -> xr.Dataset:
        """Add beta and `natural` to draws of t and z."""
        z = np.asarray(draws["z"], dtype=float)
        t = np.asarray(draws.get("t", z[..., :0]), dtype=float)
        t = t.reshape(z[..., 0].size, len(self._parameters))
        natural, _ = self.natural(t)
        beta = self._beta(natural, z.reshape(len(t), -1))
        return draws.assign_coords(coef=list(self._coefficients)).assign(
            beta=(("chain", "draw", "coef"), beta.reshape(z.shape)),
            natural=(("chain", "draw", "parameter"), natural.reshape(*z.shape[:2], t.shape[1])),
        )


class WhitenedEffects(Whitened):
    """Gaussian effects. Given the variance parameters, beta is normal, and z is standard normal."""

    def __init__(self, analysis: GaussianAnalysis, penalty: Penalty, excess: Array) -> None:
        super().__init__(analysis, excess)
        self._likelihood = Multilevel(analysis.studies, penalty, analysis.layout)

    def _given(self, natural: Array, z: Array) -> tuple[float, Array, Array]:
        if not self._parameters:
            return float(-z @ z / 2), np.zeros(1), -z
        likelihood = self._likelihood
        with likelihood.layout.arithmetic():
            theta = likelihood.layout.theta(natural)
            at = likelihood.evaluate(theta[:1])
            value = at.value[0] + np.log(at.root[0].diagonal()).sum() - z @ z / 2
            return value, theta @ at.score(integrated=True)[0] / likelihood.squares.unit, -z

    def _beta(self, natural: Array, z: Array) -> Array:
        _, gamma, root = self._likelihood(self._likelihood.layout.theta(natural))
        return self._likelihood.squares.beta(gamma + np.vecdot(root, z[:, None]))
