"""The likelihood-ratio statistic, in coordinates that suit the profile of a nonlinear function.

A point has coordinates x for the variance parameters, and w for the contrasts on which the
function depends. At each x the coefficients are `beta + root @ w`, so the confidence region is a
ball in w, or nearly so. All other coefficients are profiled out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_brpl._checks import Array
from pymc_brpl._search.objective import Objective, Slice

if TYPE_CHECKING:
    from pymc_brpl._search.profile import GaussianProfile, Profile

# The grid across the variance's confidence interval, in x.
_SCAN_STEP, _MIN_SCAN_POINTS = 0.125, 17
_SCAN_ABOVE_INTERVAL = np.linspace(0.25, 12, 48)  # offsets in x, for distant null values
_MAX_VARIANCE_IN_UNITS = 1e24  # where an unbounded interval is cut off


class Sections(NamedTuple):
    """The confidence region's sections at rows of x; `ratio` is the statistic at each centre."""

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
    profile: Profile, contrasts: Array, cut: float, bounds: tuple[float, float] = (0.0, np.inf)
) -> Landscape:
    """Scan a profile with one variance parameter or none, through its `hold` and `limits` alone.

    x is the asinh of the standard deviation in some unit, and `bounds` are those of the variance.
    """
    root = restricted_root(profile.root, contrasts)
    count = len(profile.natural)
    unit = 1.0
    scan = np.empty((1, 0))
    end = np.inf

    def to_x(variance: Any) -> Array:
        return np.arcsinh(np.sqrt(np.minimum(np.divide(variance, unit), _MAX_VARIANCE_IN_UNITS)))

    def to_variance(x: Array) -> Array:
        return np.clip(unit * np.sinh(x) ** 2, *bounds)

    if count:
        (low,), (high,), _ = profile.limits(contrasts[:0], cut, [0])
        unit = min(profile.variance_unit((high - low) / 4), high / 4) or 1.0
        start, end = to_x([low, high])
        across = np.linspace(start, end, _MIN_SCAN_POINTS + int((end - start) / _SCAN_STEP))
        below = np.linspace(0, start, _MIN_SCAN_POINTS)
        others = np.unique(
            np.concatenate([below, across, end + _SCAN_ABOVE_INTERVAL]).clip(*to_x(bounds))
        )
        scan = np.append(to_x(profile.natural), others)[:, None]

    def sections(x: Array) -> Sections:
        natural = to_variance(x)
        # Standard errors grow about as the root of the total variance.
        growth = np.sqrt((natural + unit) / (profile.natural + unit)).prod(axis=1)
        beta = np.tile(profile.beta, (len(x), 1))
        least = np.where(np.any(x > end + _SCAN_STEP, axis=1), np.inf, 0.0)  # outside the region
        return Sections(natural, least, beta, growth[:, None, None] * root)

    def held(x: Array, beta: Array) -> Array:
        equations = np.broadcast_to(contrasts, (len(x), *contrasts.shape))
        return profile.hold(equations, beta @ contrasts.T, to_variance(x)).ratio

    lower, upper = np.repeat(to_x(bounds)[:, None], count, axis=1)
    return Landscape(scan, lower, upper, sections, held)
