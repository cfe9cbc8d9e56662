"""Check one outcome, and put it in standard form, as LeastSquares does for a single fit."""

from __future__ import annotations

import math

from pymc_brpl._common.limits import MAX_MAGNITUDE, MAX_STANDARDISED, MAX_VARIANCE_RATIO
from pymc_brpl._common.types import Array
from pymc_brpl._kernel import workspace
from pymc_brpl._kernel.lanes import called, inlined, merged, variable
from pymc_brpl._kernel.workspace import Design, Work
from pymc_brpl._studies.collinearity import COLLINEAR

# Up to this ratio of variances, the shared orthonormal basis loses at most four digits.
_MAX_RATIO_FOR_SHARED_BASIS = 1e4
_LARGEST = MAX_MAGNITUDE
_COLLINEAR = COLLINEAR
_RATIO = MAX_VARIANCE_RATIO
_STANDARDISED = MAX_STANDARDISED


@called
def prepare(
    effect: Array, variance: Array, design: Design, work: Work, shared: bool
) -> tuple[int, int, float, bool]:
    """Give the status, the number of studies, the least variance, and whether the basis is new.

    A new basis is one made for this outcome alone. `shared` says that `work` already holds the
    basis that all outcomes share.
    """
    p = len(work.origin)
    columns = work.columns
    k = variable(0)
    least = math.inf
    most = 0.0
    size = 0.0
    for i in range(len(effect)):
        y = effect[i]
        v = variance[i]
        if y == y and v == v:  # neither is NaN
            columns[p, k] = y
            work.excess[k] = v
            work.present[k] = i
            least = min(least, v)
            most = max(most, v)
            size = max(size, abs(y))
            k += 1
    status = workspace.OK
    if size == math.inf or most == math.inf:
        status = workspace.INFINITE
    elif least <= 0:
        status = workspace.NOT_POSITIVE
    elif k <= p:
        status = workspace.TOO_FEW
    elif (
        most > min(_LARGEST**2, least * _RATIO)
        or least < _LARGEST**-2
        or size > min(_LARGEST, _STANDARDISED * math.sqrt(least))
    ):
        status = workspace.OUT_OF_RANGE
    if status != workspace.OK:
        return status, k, least, not shared

    # Subtracting one study's effect from all of them is exact, however large the offset.
    offset = columns[p, 0] if design.intercept >= 0 else 0.0
    per_variance = 1 / least
    per_effect = math.sqrt(per_variance)
    for i in range(k):
        columns[p, i] = (columns[p, i] - offset) * per_effect
        work.excess[i] = (work.excess[i] - least) * per_variance
    for j in range(p):
        work.origin[j] = 0.0
    own = k < len(effect) or most > _MAX_RATIO_FOR_SHARED_BASIS * least
    if own:
        status = _own_basis(design, work, k)
    else:
        _shared_basis(design, work, shared)
    for j in range(p):
        work.origin[j] = work.origin[j] / per_effect + offset * (j == design.intercept)
    return status, k, least, own


@merged
def _shared_basis(design: Design, work: Work, loaded: bool) -> None:
    p, k = design.columns.shape
    columns = work.columns
    for a in range(p):
        if not loaded:
            for i in range(k):
                columns[a, i] = design.orthonormal[a, i]
            for j in range(p):
                work.transform[j, a] = design.transform[j, a]
        share = 0.0
        for i in range(k):
            share += columns[a, i] * columns[p, i]
        _subtract(work, k, p, a, share)


@inlined
def _subtract(work: Work, k: int, b: int, a: int, share: float) -> None:
    """Subtract a multiple of column a from column b, and update the transform or the origin."""
    p = len(work.origin)
    for i in range(k):
        work.columns[b, i] -= share * work.columns[a, i]
    for j in range(p):
        if b == p:
            work.origin[j] += share * work.transform[j, a]
        else:
            work.transform[j, b] -= share * work.transform[j, a]


@called
def _product(work: Work, k: int, a: int, b: int) -> float:
    result = 0.0
    for i in range(k):
        result += work.root[i] * work.columns[a, i] * work.columns[b, i]
    return result


@merged
def _own_basis(design: Design, work: Work, k: int) -> int:
    """Orthonormalise the studies present, then orthogonalise them under the weights at tau2 = 0."""
    p = len(work.origin)
    for a in range(p):
        for i in range(k):
            work.columns[a, i] = design.columns[a, work.present[i]]
            work.root[i] = 1.0
        for j in range(p):
            work.transform[j, a] = j == a
    if _normalise(work, k) == 0:
        return workspace.COLLINEAR
    _orthogonalise(work, k)
    if not _normalise(work, k) > _COLLINEAR:
        return workspace.COLLINEAR
    for i in range(k):
        work.root[i] = 1 / (1 + work.excess[i])
    _orthogonalise(work, k)
    return workspace.OK


@called
def _normalise(work: Work, k: int) -> float:
    """Scale the columns to length 1, and give the shortest length."""
    p = len(work.origin)
    shortest = math.inf
    for a in range(p):
        length = math.sqrt(_product(work, k, a, a))
        if not length > 0:
            return 0.0
        shortest = min(shortest, length)
        for i in range(k):
            work.columns[a, i] /= length
        for j in range(p):
            work.transform[j, a] /= length
    return shortest


@called
def _orthogonalise(work: Work, k: int) -> None:
    """Run modified Gram–Schmidt, longest column first, which is stable under any weights."""
    p = len(work.origin)
    columns = work.columns
    transform = work.transform
    for a in range(p):
        pivot = a
        longest = 0.0
        for b in range(a, p):
            square = _product(work, k, b, b)
            if square > longest:
                pivot = b
                longest = square
        for i in range(k):
            columns[a, i], columns[pivot, i] = columns[pivot, i], columns[a, i]
        for j in range(p):
            transform[j, a], transform[j, pivot] = transform[j, pivot], transform[j, a]
        for b in range(a + 1, p + 1):
            _subtract(work, k, b, a, _product(work, k, a, b) / longest)
