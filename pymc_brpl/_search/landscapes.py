"""The likelihood-ratio statistic, in coordinates that suit the profile of a nonlinear function.

A point has coordinates x for the variance parameters, and w for the contrasts on which the
function depends. At each x the coefficients are `beta + root @ w`, so the confidence region is a
ball in w, or roughly so. All other coefficients are profiled out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._search.objective import Objective, Slice

if TYPE_CHECKING:
    from pymc_brpl._search.profile import GaussianProfile, Profile

# The grid across the variance's confidence interval, in x.
_SCAN_STEP, _MIN_SCAN_POINTS, _MAX_SCAN_POINTS = 0.125, 17, 64
_SCAN_NEAR_ENDS = np.array([1e-7, 1e-4, 4e-3])  # as shares of the interval, where sections vanish
_SCAN_ABOVE_INTERVAL = np.linspace(0.25, 12, 48)  # offsets in x, for distant null values
_MAX_VARIANCE_IN_UNITS = 1e24  # where the scan of an unbounded interval stops
_HORIZON = np.array([[-3.0], [-1.5], [0.0]])  # equal steps in x, up to that point


class Sections(NamedTuple):
    """The confidence region's sections at rows of x.

    `ratio` is the least statistic in each, or infinite where only `Landscape.held` can tell.
    """

    natural: Array
    ratio: Array
    beta: Array
    root: Array


class Landscape(NamedTuple):
    """What the search for a nonlinear function needs of a likelihood."""

    scan: Array  # rows of x, with the estimate first
    lower: Array
    upper: Array
    sections: Callable[[Array], Sections]
    # Gives the likelihood-ratio statistic at rows of x and of coefficients. It is None where the
    # statistic is the section's `ratio` plus |w|².
    held: Callable[[Array, Array], Array] | None = None
    bounds: Any = None  # the least and the greatest coefficients that priors allow, if any
    is_angle: Any = False  # marks the coordinates of correlations
    # Gives the w of the best coefficients at rows of x. It is None where they are at w = 0.
    centres: Callable[[Array], Array] | None = None
    # Where the confidence region has no end, three rows of x that lead to the end of the scan.
    horizon: Array | None = None


def restricted_root(root: Array, contrasts: Array) -> Array:
    """Give the columns along which some contrasts move, from roots of the whole covariance."""
    axes, triangle = np.linalg.qr((contrasts @ root).mT)
    return root @ (axes * np.sign(triangle.diagonal(0, -2, -1))[..., None, :])


def sections_of(profile: GaussianProfile, part: Slice, contrasts: Array) -> Sections:
    """Give the ellipsoids of a Gaussian likelihood."""
    root = restricted_root(profile.squares.transform @ part.root, contrasts)
    return Sections(part.natural, profile.ratio(part.value), part.beta, root)


def within_bounds(objective: Objective, contrasts: Array) -> tuple[Array, Array | None]:
    """Give the contrasts to hold, and the priors' bounds if any coefficient in them has one."""
    involved = contrasts.any(axis=0)
    axes = np.eye(contrasts.shape[1])
    bounds = np.array([-objective.greatest(-axes), objective.greatest(axes)])
    if np.isinf(bounds[:, involved]).all():
        return contrasts, None
    return axes[involved], np.where(involved, bounds, [[-np.inf], [np.inf]])


def along_variance(
    profile: Profile,
    contrasts: Array,
    cut: float,
    bounds: tuple[float, float] = (0.0, np.inf),
    unit: float = 1.0,
) -> Landscape:
    """Scan a profile with one variance parameter or none.

    x is the asinh of the standard deviation, and `bounds` are those of the variance. `unit` is
    about the least variance that changes the likelihood.
    """
    objective = profile.objective
    root = restricted_root(profile.root, contrasts)
    count = len(profile.natural)
    scan = np.empty((1, 0))
    least, most = bounds
    horizon = None
    rate = 0.0  # at which the coefficients' variances grow with the variance parameter

    def to_x(variance: Any) -> Array:
        return np.arcsinh(np.sqrt(np.divide(variance, unit)))

    def to_variance(x: Array) -> Array:
        return np.clip(unit * np.sinh(x) ** 2, least, most)

    def at(x: Array, evaluate: Callable[[Array], Slice] = objective.at) -> Slice:
        points, where = np.unique(x, axis=0, return_inverse=True)
        return evaluate(to_variance(points)).take(where.ravel())

    if count:
        (low,), (high,), _ = profile.limits(contrasts[:0], cut, [0])
        unit = min(unit, high / 4) or 1.0
        farthest = _MAX_VARIANCE_IN_UNITS * (high if np.isfinite(high) else unit)
        most = min(most, profile.largest_variance, farthest)
        if not least and np.isinf(profile.hold_parameters(0, np.zeros(1)).ratio[0]):
            least = low / _MAX_VARIANCE_IN_UNITS  # the objective has no value at 0
        start, end = to_x([low, min(high, most)])
        scan = np.append(to_x(profile.natural), _grid(start, end, *to_x([least, most])))[:, None]
        horizon = end + _HORIZON if np.isinf(high) else None
        ends = at(np.array([[start], [end]]))
        first, last = np.sum(ends.root**2, axis=(1, 2))
        rate = max(last / first - 1, 0.0) / (min(high, most) or 1.0)

    def sections(x: Array) -> Sections:
        natural = to_variance(x)
        growth = np.sqrt((1 + rate * natural) / (1 + rate * profile.natural)).prod(axis=1)
        beta = np.tile(profile.beta, (len(x), 1))
        return Sections(natural, np.full(len(x), np.inf), beta, growth[:, None, None] * root)

    def centres(x: Array) -> Array:
        _, _, beta, roots = sections(x)
        moves = (at(x).beta - beta) @ contrasts.T
        return np.asarray(np.linalg.solve(contrasts @ roots, moves[..., None])[..., 0], float)

    def held(x: Array, beta: Array) -> Array:
        part = at(x, objective.quadratic_at if len(contrasts) else objective.at)
        return profile.ratio(objective.held(part, contrasts, beta @ contrasts.T))

    lower, upper = np.repeat(to_x([least, most])[:, None], count, axis=1)
    return Landscape(scan, lower, upper, sections, held, centres=centres, horizon=horizon)


def _grid(start: float, end: float, least: float, most: float) -> Array:
    """Give values of x across a confidence interval, and fewer on both sides of it."""
    count = min(_MIN_SCAN_POINTS + int((end - start) / _SCAN_STEP), _MAX_SCAN_POINTS)
    near = (end - start) * _SCAN_NEAR_ENDS
    across = [np.linspace(start, end, count), start + near, end - near]
    outside = [np.linspace(0, start, _MIN_SCAN_POINTS), end + _SCAN_ABOVE_INTERVAL]
    return np.unique(np.concatenate([*across, *outside]).clip(least, most))
