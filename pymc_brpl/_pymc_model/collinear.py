"""Coefficients that the likelihood cannot tell apart, and what their priors say of them.

The search needs a quadratic with a maximum. So where no Normal prior bears on a direction that the
likelihood leaves open, it gains an artificial one. If another prior bears on that direction, the
artificial one is subtracted from that again; if none does, it changes nothing that is estimable.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import quoted
from pymc_brpl._pymc_model.marks import Potentials
from pymc_brpl._pymc_model.model import Reading, transforms
from pymc_brpl._pymc_model.priors import WITHOUT, Priors
from pymc_brpl._studies.studies import Studies

# Their logarithms are straight lines, along which a maximum may be a whole ridge.
_LOG_LINEAR_PRIORS = {"Flat", "HalfFlat", "Uniform", "Laplace", "AsymmetricLaplace", "Exponential"}
_ROUNDING = 1e-9


def _open(directions: Array, rows: Array) -> Array:
    """Give the combinations of some directions on which no row bears."""
    if not (directions.size and len(rows)):
        return directions
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    _, sizes, combinations = np.linalg.svd(rows @ directions)
    found = directions @ combinations[np.sum(sizes > _ROUNDING) :].T
    return np.where(np.abs(found) > _ROUNDING, found, 0.0)


def _elements(reading: Reading, chosen: list[bool]) -> Mask:
    places = (reading.coordinates.places[node] for node in reading.roles.coefficients)
    return np.repeat(chosen, [place.stop - place.start for place in places])


def with_maximum(priors: Priors, reading: Reading, potentials: Potentials) -> Priors:
    """Add the artificial priors, and note the directions that stay open."""
    studies = reading.studies
    graph = reading.graph
    nodes = reading.roles.coefficients
    if not studies.redundant:
        return priors
    if studies.counts is not None:
        return _on_combinations(priors, studies)
    without_normal = _open(linalg.orth(studies.aliases()), priors.rows)
    curved = _elements(reading, [node.family not in _LOG_LINEAR_PRIORS for node in nodes])
    unresolved = _open(without_normal, np.eye(len(curved))[curved])
    read = set(graph.reads(*graph.lower(potentials.others)))
    plain = [n.family == "Flat" and not transforms(graph, n) and n not in read for n in nodes]
    if (doubtful := unresolved.any(axis=1) & ~_elements(reading, plain)).any():
        raise ValueError(
            "The mean depends only on combinations of "
            f"{quoted(np.array(studies.coefficients)[doubtful])}, and their priors may not "
            f"single out one maximum. Give them Normal priors, or {WITHOUT}"
        )
    others = _open(without_normal, unresolved.T).T
    size = _size(studies)
    rows = np.vstack([unresolved.T, others]) / size
    centre = priors.breaks[1]
    on_coefficients = priors.on_coefficients
    if len(others):
        on_coefficients += pt.sum(pt.sqr(pt.dot(others / size, priors.beta - centre))) / 2
    return replace(
        priors,
        rows=np.vstack([priors.rows, rows]),
        targets=np.append(priors.targets, rows @ centre),
        on_coefficients=on_coefficients,
        unresolved=unresolved,
    )


def _on_combinations(priors: Priors, studies: Studies) -> Priors:
    """Maximise Normal priors along the open directions, which the search for counts leaves out."""
    aliases = studies.aliases()
    if priors.on_coefficients is not None:
        tied = quoted(np.array(studies.coefficients)[aliases.any(axis=1)])
        raise ValueError(
            f"The counts depend only on combinations of {tied}, and then every coefficient needs "
            f"a Normal or flat prior, and no Potential. Set a reference level to 0, or {WITHOUT}"
        )
    rest = linalg.null_space((priors.rows @ aliases).T).T
    return replace(priors, rows=rest @ priors.rows, targets=rest @ priors.targets)


def _size(studies: Studies) -> float:
    """Give a size of coefficient that could explain the effects."""
    return float(np.abs(studies.effect).max() / np.abs(studies.design).max()) or 1.0
