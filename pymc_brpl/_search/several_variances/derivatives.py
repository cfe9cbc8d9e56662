"""The gradient and a Hessian of the objective under each task's null, in its chart."""

from __future__ import annotations

import numpy as np

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._numerics.differences import scalar_gradient_and_hessian
from pymc_brpl._search.objective import Slice
from pymc_brpl._search.several_variances.regions import Regions
from pymc_brpl._search.several_variances.tasks import Tasks

# Where the chain rule sums terms as large as this, the Hessian has three digits at most. Finite
# differences are then used, with a step that is wide enough for the objective's rounding error.
_CANCELLATION_LIMIT, _WIDE_STEP = 1e13, 1e-2


def derivatives(tasks: Tasks, x: Array) -> tuple[Array, Array, Array]:
    """Give each task's objective at its coordinates, with the gradient and a Hessian."""
    regions = tasks.regions
    objective = tasks.objective
    unit = tasks.objective.squares.unit
    natural, theta = regions.point(x)
    at = regions.atlas.likelihood.evaluate(theta, tasks.outcome)
    part = objective.quadratic(natural, at.value, at.gamma, at.root)
    noise = objective.noise(natural, tasks.added)
    rank = at.gamma.shape[1]
    value, gamma, root = objective.restricted(part, tasks.contrasts, tasks.values, noise)

    score, in_theta, mixed = at.derivatives(gamma[:, :rank], root[:, :rank])
    score = score / unit
    in_theta = in_theta / unit**2
    mixed = mixed @ part.root[:, :rank] / unit
    if tasks.added is not None:
        slope, curvature = _of_noise(tasks, part, noise, mixed)
        score = score + slope
        in_theta = in_theta + curvature

    gradient, hessian, jacobian = regions.derivatives(x, score, in_theta)
    if objective.has_priors and x.size:
        slope, curvature = _of_priors(regions, x, objective.squares.beta(gamma))
        gradient = gradient + slope
        hessian = hessian + curvature
    if regions.atlas.sets and len(rows := np.flatnonzero(_cancels(jacobian, in_theta))):
        gradient[rows], hessian[rows] = _from_values(tasks.take(rows), x[rows])
    return value, gradient, hessian


def _of_noise(tasks: Tasks, part: Slice, noise: Array, mixed: Array) -> tuple[Array, Array]:
    """Give what the variance of a new row's effect adds to the derivatives in θ."""
    assert tasks.added is not None
    contrast = tasks.contrasts[:, 0]
    whitened = np.vecdot(part.root.mT, (contrast @ tasks.objective.squares.transform)[:, None])
    variance = np.maximum(np.vecdot(whitened, whitened) + noise, np.finfo(float).tiny)
    weighted = (np.vecdot(contrast, part.beta) - tasks.values[:, 0]) / variance
    added = np.linalg.solve(tasks.regions.atlas.layout.whiten.T, tasks.added[:, :-1].T).T
    rise = weighted[:, None] * added
    cross = np.vecdot(mixed, whitened[:, None])[..., None] * rise[:, None]
    curvature = (cross + cross.mT - rise[..., None] * rise[:, None]) / variance[:, None, None]
    return weighted[:, None] * rise / 2, curvature


def _of_priors(regions: Regions, x: Array, beta: Array) -> tuple[Array, Array]:
    """Differentiate the priors in the coordinates, with the coefficients held."""

    def priors(points: Array, each: np.ndarray) -> Array:
        natural, _ = regions.take(each).point(points)
        return regions.atlas.objective.on_parameters(natural, beta[each])

    return scalar_gradient_and_hessian(priors, x, regions.lower, regions.upper)


def _cancels(jacobian: Array, hessian: Array) -> Mask:
    terms = (np.abs(jacobian) * (np.abs(hessian) @ np.abs(jacobian))).sum(axis=1)
    return terms.max(axis=1) > _CANCELLATION_LIMIT


def _from_values(tasks: Tasks, x: Array) -> tuple[Array, Array]:
    """Take finite differences of the objective, which stays accurate as Λ nears rank one."""

    def values(points: Array, each: np.ndarray) -> Array:
        part = tasks.take(each).at(points)
        return tasks.held(part, np.arange(len(each)).reshape(len(x), -1))

    return scalar_gradient_and_hessian(
        values, x, tasks.regions.lower, tasks.regions.upper, _WIDE_STEP
    )
