"""What is maximised: the logp with any priors, at its best coefficients for given variances.

With flat or Normal priors it is quadratic in the coefficients. Their best values are then those of
least squares, and holding some of them subtracts a known square.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._pymc_model.priors import Priors
from pymc_brpl._search.likelihood import Multilevel, Simple
from pymc_brpl._studies.parameters import Parameter, Scale, to_linear

# A log-prior is taken as unbounded if it rises by _UNBOUNDED_GAIN between these two variances, or
# between these two distances of a correlation from ±1.
_NEAR_ZERO, _NEAR_ONE, _UNBOUNDED_GAIN = np.array([1e-40, 1e-80]), np.array([1e-7, 1e-14]), 1e-3


class Slice(NamedTuple):
    """The objective at several values of the variance parameters."""

    natural: Array
    value: Array
    beta: Array
    # The objective's quadratic part: its maximum, its maximiser, and a root of the covariance.
    top: Array
    gamma: Array
    root: Array

    def take(self, rows: np.ndarray) -> Slice:
        """Select values, by an index of any shape."""
        return Slice(*(array[rows] for array in self))


class Objective(ABC):
    """What a search needs of any likelihood."""

    unresolved: Array  # columns along which the coefficients can move without changing the value
    has_priors = False  # priors may put a maximum outside the range of the data
    predicts = True  # whether the limits of a new row's effect can be profiled

    @abstractmethod
    def at(self, natural: Array) -> Slice:
        """Maximise over the coefficients, at rows of natural values."""

    def quadratic_at(self, natural: Array) -> Slice:
        """Evaluate only the parts of a slice that `held` needs."""
        return self.at(natural)

    @abstractmethod
    def held(self, part: Slice, contrasts: Array, values: Array) -> Array:
        """Give the maximum where contrasts @ beta = values, each a stack of q equations.

        The stacks' leading axes broadcast against those of the slice.
        """

    def greatest(self, contrasts: Array) -> Array:
        """Give the greatest value that the priors' bounds allow each contrast."""
        return np.full(len(contrasts), np.inf)


class GaussianObjective(Objective):
    """The objective of Gaussian effects, where the coefficients' priors are flat or Normal."""

    is_quadratic = True

    def __init__(
        self,
        likelihood: Simple | Multilevel,
        parameters: tuple[Parameter, ...],
        priors: Priors | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.squares = likelihood.squares
        self.priors = priors
        self.parameters = parameters
        self.unresolved = likelihood.aliases
        if priors is not None and self.unresolved.size:
            # gamma gains a coordinate for each direction that only the priors bear on.
            transform = np.hstack([self.squares.transform, likelihood.aliases])
            self.squares = replace(self.squares, transform=transform)
            self.unresolved = priors.unresolved
        self._on_parameters = None if priors is None else priors.of_parameters(parameters)
        ends = [each.range for each in parameters] if priors is None else priors.bounds.T
        natural = [np.sort(each.natural(end)) for each, end in zip(parameters, ends, strict=True)]
        self.bounds = np.reshape(natural, (-1, 2)).T
        self.has_priors = priors is not None
        self.predicts = self.is_quadratic

    def at(
        self, natural: Array, theta: Array | None = None, outcomes: np.ndarray | None = None
    ) -> Slice:
        """Evaluate at natural values, which give θ where there is no correlation."""
        return self.quadratic_at(natural, theta, outcomes)

    def quadratic_at(
        self, natural: Array, theta: Array | None = None, outcomes: np.ndarray | None = None
    ) -> Slice:
        """Evaluate the quadratic part alone, which is all that `held` needs for its equations."""
        value, gamma, root = self.likelihood(natural if theta is None else theta, outcomes)  # type: ignore[arg-type]
        return self.quadratic(natural, value, gamma, root)

    def quadratic(self, natural: Array, value: Array, gamma: Array, root: Array) -> Slice:
        """Add to the likelihood's results the priors that keep it quadratic in the coefficients."""
        if self.priors is not None and len(self.priors.targets):
            value, gamma, root = self._shrink(value, gamma, root)
        with np.errstate(invalid="ignore"):
            value = np.fmax(value + self.on_parameters(natural), -np.inf)
        return Slice(natural, value, self.squares.beta(gamma), value, gamma, root)

    def on_parameters(self, natural: Array, beta: Array | None = None) -> Array:
        """Give the variance parameters' log-prior; with `beta`, joint priors are included."""
        if self._on_parameters is None:
            return np.zeros(len(natural))
        return self._on_parameters(natural)

    def noise(self, natural: Array, added: Array | None) -> Any:
        """Give the variance of new rows' true effects: `added` times the linear values and 1."""
        if added is None:
            return 0.0
        linear = to_linear(self.parameters, natural)
        return (np.vecdot(added[..., :-1], linear) + added[..., -1]).clip(0)

    def limit_parts(
        self, part: Slice, contrasts: Array, room: Array, added: Array | None
    ) -> tuple[Array, Array]:
        """Give `LeastSquares.limit_parts` throughout a slice. `added` is as in `noise`."""
        noise = self.noise(part.natural, None if added is None else added[:, None])
        return self.squares.limit_parts(contrasts, part.gamma, part.root, room, noise)

    def spikes(self, natural: Array, positive: Any) -> list[int]:
        """List the parameters whose prior is unbounded at a boundary that the data allow."""
        found = []
        for a, parameter in enumerate(self.parameters if self._on_parameters else ()):
            if isinstance(parameter, Scale):
                allowed = not (positive[a] or self.bounds[0, a])
                ends = [self.squares.unit * _NEAR_ZERO] if allowed else []
            else:
                ends = [end * (1 - _NEAR_ONE) for end in self.bounds[:, a]]
            for values in ends:
                points = np.where(np.arange(len(natural)) == a, np.reshape(values, (2, 1)), natural)
                near, nearer = self.on_parameters(points)
                if nearer > near + _UNBOUNDED_GAIN:
                    found.append(a)
        return found

    def _shrink(self, value: Array, gamma: Array, root: Array) -> tuple[Array, Array, Array]:
        """Add Normal priors as further observations, rows @ beta ~ Normal(targets, 1)."""
        assert self.priors is not None
        rows = self.priors.rows
        count, rank = gamma.shape
        p = self.squares.transform.shape[1]
        if rank < p:
            gamma = np.pad(gamma, ((0, 0), (0, p - rank)))
            given = root
            root = np.tile(np.eye(p), (count, 1, 1))
            root[:, :rank, :rank] = given
        gap = self.priors.targets - self.squares.beta(gamma) @ rows.T
        seen = np.concatenate([rows @ self.squares.transform @ root, gap[..., None]], axis=2)
        known = np.broadcast_to(np.diag(np.arange(p + 1) < rank), (count, p + 1, p + 1))
        triangle = np.linalg.qr(np.nan_to_num(np.concatenate([seen, known], axis=1))).R
        root = root @ np.linalg.inv(triangle[:, :p, :p])
        shift = (root @ triangle[:, :p, p:])[..., 0]
        return value - triangle[:, p, p] ** 2 / 2, gamma + shift, root

    def held(self, part: Slice, contrasts: Array, values: Array, noise: Any = 0.0) -> Array:
        """A single equation may hold only up to an error with the variance `noise`."""
        if not contrasts.shape[-2]:
            shape = np.broadcast_shapes(part.value.shape, values.shape[:-1])
            return np.broadcast_to(part.value, shape)
        with np.errstate(over="ignore", invalid="ignore"):
            distance = self._distance(part, contrasts, values, noise)[0]
            return np.fmax(part.top - np.sum(distance**2, axis=-1) / 2, -np.inf)

    def restricted(
        self, part: Slice, contrasts: Array, values: Array, noise: Any = 0.0
    ) -> tuple[Array, Array, Array]:
        """Give `held` at each point of a quadratic slice, with gamma and a covariance root."""
        if not (contrasts.any() or np.any(noise)):
            return part.top, part.gamma, part.root
        distance, axes = self._distance(part, contrasts, values, noise)
        moves = part.root @ axes
        height = np.fmax(part.top - np.sum(distance**2, axis=-1) / 2, -np.inf)
        share: Any = 1.0  # the share of the root that the constraints remove along their axes
        if np.any(noise):
            share = 1 / (1 + np.sqrt((1 - np.sum(axes**2, axis=1, keepdims=True)).clip(0)))
        gamma = part.gamma - np.vecdot(moves, distance[:, None])
        return height, gamma, part.root - share * moves @ axes.mT

    def _distance(
        self, part: Slice, contrasts: Array, values: Array, noise: Any
    ) -> tuple[Array, Array]:
        """Give the estimates' distance from the equations, along orthonormal whitened axes."""
        directions = contrasts @ self.squares.transform
        gap = np.vecdot(directions, part.gamma[..., None, :])
        gap = gap - (values - contrasts @ self.squares.origin)
        whitened = directions @ part.root
        if gap.shape[-1] == 1:
            se = np.sqrt(np.vecdot(whitened, whitened) + np.asarray(noise)[..., None])
            se = np.where(se == 0, 1.0, se)  # the equation 0 = 0 is no constraint
            return gap / se, (whitened / se[..., None]).mT
        axes, triangle = np.linalg.qr(whitened.mT)
        return np.linalg.solve(triangle.mT, gap[..., None])[..., 0], axes
