"""What is simulated: studies and true values, and the way to analyse a block of replicates."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl import _kernel
from pymc_brpl._common.limits import MAX_VARIANCE_RATIO
from pymc_brpl._common.types import PENALTIES, Array, Penalty
from pymc_brpl._counts.analysis import CountAnalysis
from pymc_brpl._montecarlo import count_refits, refits
from pymc_brpl._montecarlo.replicates import Block
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._search.least_squares import LeastSquares
from pymc_brpl._search.nulls import Null
from pymc_brpl._studies.parameters import Correlation, Parameter, is_natural
from pymc_brpl._studies.studies import Studies
from pymc_brpl._tables.columns import read_vector

MAX_SHIFTS = 100
_DEFAULT_SHIFTS = np.arange(9)[:, None] / 2  # in standard errors

# What Tally.update takes, each with the leading axes replicate and penalty.
Counts = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Setting:
    """Validated studies and true values."""

    names: tuple[str, ...]
    truth: Array
    rows: int
    shifts: Array
    # For each parameter: 0 if its true value is interior. On a boundary, the degrees of freedom of
    # its test, which are negative at the lower boundary.
    boundary: Array
    analyse: Callable[[Block], Counts]

    @classmethod
    def of(cls, studies: Studies, beta: Array, tau2: float, shifts: Any = None) -> Setting:
        """Set up a simulation of simple studies."""
        if tau2 > MAX_VARIANCE_RATIO * studies.variance.max():
            raise ValueError(
                f"tau2={tau2:g} dwarfs the variances past the limits. Check the units."
            )
        if shifts is None:
            shifts = _DEFAULT_SHIFTS * LeastSquares.of(studies).at(tau2).se
        else:
            values = pd.unique(np.append(0.0, read_vector("shifts", shifts)))
            if len(values) > MAX_SHIFTS:
                raise ValueError(
                    f"There are {len(values):,} shifts, past the limit of {MAX_SHIFTS}."
                )
            shifts = np.tile(values[:, None], len(beta))
        design = _kernel.share(studies.design)
        analyse = functools.partial(_by_kernel, studies.variance, design, tau2, shifts)
        boundary = np.append(0 * beta, -(tau2 == 0))
        names = (*studies.coefficients, "tau2")
        return cls(names, np.append(beta, tau2), len(studies.variance), shifts, boundary, analyse)

    @classmethod
    def at(cls, analysis: Analysis, natural: Array) -> Setting:
        """Set up a simulation of an analysis, at its coefficients and these variance parameters."""
        studies = analysis.studies
        beta = analysis.profile.beta
        shifts = _DEFAULT_SHIFTS * analysis.se[: analysis.p]
        if isinstance(analysis, CountAnalysis):
            analyse = functools.partial(count_refits.at_estimates, analysis, shifts)
        elif studies.is_simple:
            return cls.of(studies, beta, float(natural[0]))
        else:
            analyse = functools.partial(_by_search, analysis.gaussian("simulate"), natural, shifts)
        nulls = [Null.of_parameter(analysis, a, value) for a, value in enumerate(natural)]
        boundary = np.append(0 * beta, [null.edges[a] * null.df for a, null in enumerate(nulls)])
        names = (*studies.coefficients, *map(_natural_name, studies.parameters))
        return cls(names, np.append(beta, natural), len(studies.effect), shifts, boundary, analyse)


def _natural_name(parameter: Parameter) -> str:
    """Name a variance or a correlation that a user's model holds on another scale."""
    if is_natural(parameter):
        return parameter.name
    return f"{'rho' if isinstance(parameter, Correlation) else 'tau2'}[{parameter.name}]"


def analyse(setting: Setting, block: Block) -> Counts:
    """Draw and analyse a block. To test -shift at beta = 0 is to test 0 at beta = shift."""
    return setting.analyse(block)


def _by_kernel(
    variance: Array, design: _kernel.Design, tau2: float, shifts: Array, block: Block
) -> Counts:
    effect = block.effects(variance + tau2)

    def counts(penalty: Penalty) -> Counts:
        fits = _kernel.fit_block(effect, variance, design, penalty, nulls=-shifts, tau2=tau2)
        _kernel.require_all(fits)
        error = np.column_stack([fits.beta, fits.tau2 - tau2])
        tau2_root = np.copysign(np.sqrt(fits.ratio), fits.tau2 - tau2)
        return error, np.column_stack([fits.roots[:, 0], tau2_root]), fits.roots.mT

    return _by_penalty(map(counts, PENALTIES))


def _by_search(analysis: GaussianAnalysis, natural: Array, shifts: Array, block: Block) -> Counts:
    parts = [
        _by_penalty(
            _counts(refits.Refits(analysis, p, effects, natural), shifts) for p in PENALTIES
        )
        for effects in refits.draw(analysis, natural, block)
    ]
    errors, roots, shifted = map(np.concatenate, zip(*parts, strict=True))
    return errors, roots, shifted


def _counts(fits: refits.Refits, shifts: Array) -> Counts:
    """Test every parameter at its truth, and each coefficient at each shift from that."""
    axes = np.eye(fits.beta.shape[1])
    error = np.hstack([fits.beta, fits.natural - fits.truth])
    ratios = [[fits.ratio(axes[[j]], -row[[j]]) for row in shifts] for j in range(len(axes))]
    shifted = np.copysign(np.sqrt(ratios).transpose(2, 0, 1), fits.beta[..., None] + shifts.T)
    held = np.where(np.eye(len(fits.truth)), fits.truth, np.nan)
    own = [np.sqrt(fits.ratio(axes[:0], np.empty(0), row)) for row in held]
    return error, np.copysign(np.column_stack([shifted[..., 0], *own]), error), shifted


def _by_penalty(counts: Iterable[Counts]) -> Counts:
    errors, roots, shifted = (np.stack(kind, axis=1) for kind in zip(*counts, strict=True))
    return errors, roots, shifted
