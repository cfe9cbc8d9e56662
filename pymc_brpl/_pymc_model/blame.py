"""Name the variable that keeps a covariance from being a sum of variances times known matrices."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from pytensor.graph import ancestors

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted
from pymc_brpl._pymc_model.form import Coordinates, Form
from pymc_brpl._pymc_model.graph import operation
from pymc_brpl._pymc_model.observed import Observed
from pymc_brpl._studies.parameters import (
    Correlation,
    Parameter,
    are_variances,
    correlations,
    own_at,
)

_EXACT = 1e-10  # a second difference this small, beside its terms, is rounding error
_ABSENT = 1e-60  # a variance that adds nothing


def no_scale(name: str) -> ValueError:
    """Say that a parameter is neither a scale nor the correlation of two."""
    return ValueError(
        f'"{name}" changes the covariance, but is no standard deviation, variance, precision or '
        "logarithm of one, nor a correlation between two of them. A share of a variance, an "
        "autocorrelation and a slope in a log scale are none of these. Give each source of "
        "variation a free variable of its own (in Bambi, sigma ~ 0 + f), "
        f'or fix "{name}" at a number.'
    )


def require_no_jitter(coordinates: Coordinates, observed: Observed) -> None:
    """Refuse effects whose covariance matrix is a free one plus a known one."""
    graph = coordinates.graph
    for factor in ancestors(coordinates.roles.expand([observed.mean])):
        if operation(factor) != "Cholesky":
            continue
        matrix = factor.owner.inputs[0]
        while operation(matrix) in ("DimShuffle", "SpecifyShape"):
            matrix = matrix.owner.inputs[0]
        free = graph.reads(matrix)
        if free and operation(matrix) == "Add" and not all(map(graph.reads, matrix.owner.inputs)):
            raise ValueError(
                "The random effects' covariance is a matrix in "
                f"{quoted(node.name for node in free)} plus a constant one, such as the "
                "jitter of gp.Latent, and the method needs a variance times a known matrix. Fix "
                "any length scale, compute the kernel's matrix K as numbers, add the jitter to K, "
                'and write pm.MvNormal("f", 0, cov=sd**2 * K).'
            ) from None


def not_additive(
    coordinates: Coordinates, form: Form, parameters: Sequence[Parameter]
) -> ValueError:
    """Find scales that multiply each other, or else one in which the covariance is not linear."""
    owners = [each.node.name for each in coordinates.dispersions for _ in range(each.size)]
    scales = np.flatnonzero(are_variances(parameters)).tolist()
    paired = set(correlations(parameters).values())
    noise = form.noise(_own(parameters, 1.0, {})).diagonal()
    w = np.random.default_rng(0).uniform(1, 2, len(noise))

    def at(others: float, variances: dict[int, float]) -> Array:
        with np.errstate(all="ignore"):
            return form.covariance_times(_own(parameters, others, variances), w)

    def reach(a: int) -> int:
        return int(np.count_nonzero(at(1.0, {a: 2.0}) != at(1.0, {})))

    for a in scales:  # as a share has no value above 1
        if np.isnan(at(0.5, {a: 2.0})).any() and not np.isnan(at(0.5, {})).any():
            return no_scale(owners[a])
    products = [
        (a, b)
        for a, b in itertools.combinations(scales, 2)
        if (a, b) not in paired
        and _bends([at(1.0, {a: 2, b: 3}), -at(1.0, {a: 2}), -at(1.0, {b: 3}), at(1.0, {})])
    ]
    for a, b in products:
        if owners[a] == owners[b]:
            return _loadings(owners[a])
    for pair in products:
        # The variable that reaches fewer rows, or else the later one, modifies the other.
        a, b = sorted(pair, key=lambda a: (reach(a), -a))
        return _product(owners[a], owners[b], getattr(parameters[a], "logarithm", False))
    for a, size in itertools.product(scales, 10.0 ** np.arange(-8, 9, 2)):
        low, middle, high = (at(_ABSENT, {a: size * k}) for k in (1, 2, 3))
        if _bends([low, -2 * middle, high]):
            return _not_linear(owners[a])
    return no_scale(next((p.name for p in parameters if isinstance(p, Correlation)), owners[0]))


def _own(parameters: Sequence[Parameter], others: float, variances: dict[int, float]) -> Array:
    return own_at(parameters, [variances.get(a, others) for a in range(len(parameters))])


def _bends(terms: list[Array]) -> bool:
    return bool(np.any(np.abs(np.sum(terms, axis=0)) > _EXACT * np.abs(terms).sum(axis=0)))


def _loadings(name: str) -> ValueError:
    return ValueError(
        f'Several elements of "{name}" scale the same effects, as factor loadings do, so the '
        "covariance is not linear in their squares. Give each outcome effects of its own, "
        f'correlated through pm.LKJCholeskyCov; or fix "{name}" at numbers.'
    )


def _product(name: str, other: str, is_logarithm: bool) -> ValueError:
    mend = (
        "Give each group a log scale of its own, with no intercept: in Bambi, sigma ~ 0 + f."
        if is_logarithm
        else "Give each standard deviation a free variable of its own."
    )
    return ValueError(
        f'"{name}" rescales the variance of "{other}", and the method needs variances that add. '
        f"{mend}"
    )


def _not_linear(name: str) -> ValueError:
    return ValueError(
        f'"{name}" must be a standard deviation, a variance, a precision or the logarithm of one, '
        "with no softplus, and nothing added to it however small. Variances add, and standard "
        f"deviations do not: to add a known one, write pm.math.sqrt(variance + {name}**2)."
    )
