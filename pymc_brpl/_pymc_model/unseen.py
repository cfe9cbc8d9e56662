"""Find what the likelihood never sees, such as an unused level. That is no parameter."""

from __future__ import annotations

import numpy as np
from pytensor.graph import ancestors

from pymc_brpl._common.types import Array
from pymc_brpl._pymc_model.families import is_lkj
from pymc_brpl._pymc_model.form import STEP, Coordinates, Form, is_contrast
from pymc_brpl._pymc_model.graph import Node
from pymc_brpl.penalties import MARKS

_MOST_ELEMENTS = 2_000  # a longer vector is past every limit, whatever is unused


def seen_elements(
    coordinates: Coordinates, form: Form, start: Array, rounding: float = 0.0
) -> dict[Node, np.ndarray]:
    """Give the flat positions of the seen elements, for each variable that has others.

    An element that a joint prior or a Potential ties to others still bears on them, and is kept.
    `rounding` is the error that terms which cancel may leave in the mean, beside their size.
    """
    graph = coordinates.graph
    roles = coordinates.roles
    found = {}
    others = [
        potential
        for potential in graph.model.potentials
        if not any(each.name in MARKS for each in ancestors([potential]))
    ]
    tied = set(graph.reads(*graph.lower(others)))
    mean = form.mean(start)
    steps = np.arange(form.sizes[0])
    w = np.random.default_rng(0).uniform(1, 2, len(mean))

    def in_mean(j: int) -> bool:
        moved = form.mean(start, STEP * (steps == j))
        return not np.allclose(moved, mean, rtol=0, atol=rounding * STEP, equal_nan=True)

    def in_covariance(a: int) -> bool:
        moved = np.where(np.arange(len(start)) == a, 0.6 * start, start)
        before, after = (form.covariance_times(own, w) for own in (start, moved))
        return not np.array_equal(before, after, equal_nan=True)

    for node in [*roles.coefficients, *roles.dispersions]:
        joint = (
            is_lkj(node)
            or is_contrast(node)
            or getattr(node.op, "ndim_supp", False)
            or node in tied
        )
        if joint or not 1 < roles.centres[node].size <= _MOST_ELEMENTS:
            continue
        place = coordinates.places[node]
        is_seen = in_mean if node in roles.coefficients else in_covariance
        with np.errstate(all="ignore"):
            seen = np.array([is_seen(i) for i in range(place.start, place.stop)])
        if seen.any() and not seen.all():
            found[node] = np.flatnonzero(seen)
    return found


def unseen_names(coordinates: Coordinates) -> tuple[str, ...]:
    """Name the free variables and the elements that are left at the centres of their priors."""
    names = []
    for node in coordinates.graph.free:
        if node not in coordinates.places:
            names.append(node.name)
        elif not (is_contrast(node) or node in coordinates.roles.effects):
            names += np.delete(coordinates.names(node), coordinates.seen[node]).tolist()
    return tuple(names)
