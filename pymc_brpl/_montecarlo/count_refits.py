"""Draw counts from a fit and fit them again, each replicate with a penalty of its own.

Where an estimate does not exist, it is taken as infinite, and the tests use the likelihood's bound.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pymc_brpl import _progress
from pymc_brpl._common.types import PENALTIES, Array, Penalty
from pymc_brpl._counts import profiles
from pymc_brpl._counts.analysis import CountAnalysis
from pymc_brpl._counts.joined import with_common_effect
from pymc_brpl._counts.penalty.separation import separated
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._montecarlo.replicates import Block
from pymc_brpl._search.nulls import Null
from pymc_brpl._search.profile import Profile

T = TypeVar("T")
_TIE_TOLERANCE = 1e-5  # of a standard error


def _each(
    analysis: CountAnalysis,
    truth: tuple[Array, Array],
    block: Block,
    function: Callable[[Surface], T],
) -> Iterator[T]:
    """Apply a function to each replicate. Sparse counts repeat, and are then fitted once."""
    studies = analysis.studies
    surface = analysis.surface
    beta, natural = truth
    mean = studies.design[studies.is_informative] @ beta
    psi = natural.sum() + studies.fixed_variance
    random = np.random.default_rng(block.seed)
    found = {}
    for _ in range(block.size):
        drawn = surface.observations.drawn(mean, psi, random)
        if (key := drawn.y.tobytes()) not in found:
            found[key] = function(replace(surface, observations=drawn))
        yield found[key]
        _progress.tick(1)


def _fit(analysis: CountAnalysis, surface: Surface) -> Profile:
    found = profiles.search(surface, analysis.studies.fixed_tau2, analysis.parameters)
    return with_common_effect(found)


def under_null(
    analysis: CountAnalysis, null: Null, natural: Array, block: Block
) -> Iterator[tuple[Array, Array, Array]]:
    """Give the bootstrap's statistics, in replicates from the fit under a null."""
    contrasts = np.eye(analysis.p)[None, null.positions]
    objective = analysis.profile.objective
    part = objective.at(natural[None])
    directions = contrasts @ analysis.surface.transform
    gamma = objective.restricted(part, directions, null.values[None]).point[0]
    beta = analysis.surface.transform @ gamma
    last = [0, *null.positions][-1]

    def statistics(surface: Surface) -> Array:
        profile = _fit(analysis, surface)
        ratio = profile.hold(contrasts, null.values[None], null.natural[None]).ratio
        return np.concatenate([ratio, [profile.beta[last] - beta[last]], profile.natural])

    found = np.array(list(_each(analysis, (beta, natural), block, statistics)))
    yield found[:, 0], found[:, 1], found[:, 2:]


def at_estimates(
    analysis: CountAnalysis, shifts: Array, block: Block
) -> tuple[Array, Array, Array]:
    """Give what a simulation tallies: errors, and signed roots at the truth and away from it."""
    if not analysis.estimates_variances:
        raise ValueError("simulate needs an estimate of tau2, and this fit has none. Pass tau2=.")
    beta = analysis.profile.beta
    natural = analysis.profile.natural
    p = analysis.p
    contrasts = np.eye(p).repeat(len(shifts), axis=0)
    values = (beta - shifts).T
    design = analysis.studies.design[analysis.studies.is_informative]
    # A replicate often gives exactly the true value, and that tie must survive rounding.
    scales = 1 + np.abs(np.append(beta, natural))
    ties = _TIE_TOLERANCE * np.fmin(np.linalg.norm(analysis.joint_root, axis=1), scales)

    def under(surface: Surface, penalty: Penalty) -> tuple[Array, Array, Array]:
        profile = _fit(analysis, surface := replace(surface, penalty=penalty))
        ratios = profile.hold(contrasts[:, None], values.reshape(-1, 1)).ratio.reshape(p, -1)
        shifted = np.copysign(np.sqrt(ratios), profile.beta[:, None] - values)
        error = np.append(profile.beta - beta, profile.natural - natural)
        error[np.abs(error) < ties] = 0
        own = profile.hold_parameters(0, natural).ratio if len(natural) else natural
        root = np.copysign(np.append(shifted[:, 0], np.sqrt(own)), error)
        diverges = np.append(separated(surface, design), [not profile.has_maximum] * len(natural))
        return np.where(diverges, np.copysign(np.inf, error), error), root, shifted

    def all_penalties(surface: Surface) -> list[Array]:
        return [
            np.array(kind) for kind in zip(*(under(surface, p) for p in PENALTIES), strict=True)
        ]

    found = _each(analysis, (beta, natural), block, all_penalties)
    errors, roots, shifted = map(np.array, zip(*found, strict=True))
    return errors, roots, shifted
