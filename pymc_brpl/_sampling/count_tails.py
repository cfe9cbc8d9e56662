"""How the flat-prior posterior of counts falls, as tau2 or a coefficient grows.

At a large τ, a study without a zero cell has a probability of the order of 1/τ, and any other has
one of the order of 1. "The posterior of counts" in docs/method.md gives the powers that follow.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._common.wording import quoted, some_studies
from pymc_brpl._counts.analysis import CountAnalysis
from pymc_brpl._counts.penalty.separation import separated
from pymc_brpl._counts.penalty.surface import Surface

_LARGE_PSI = np.array([1e10])  # here ψ times the penalty's slope is within 0.001 of its limit


def spreads_with_tau(surface: Surface) -> bool:
    """Say whether the coefficients spread as τ does.

    The penalty's term log|X'WX| holds them within about log ψ, except for Poisson counts.
    """
    return surface.penalty == "none" or bool(np.isinf(surface.observations.family.size).any())


def powers(analysis: CountAnalysis, penalty: Penalty, rounding: float) -> tuple[Array, float]:
    """Give the power at which tau2's tail probability falls, and that which beta's moments need."""
    surface = replace(analysis.surface, penalty=penalty)
    studies = analysis.studies
    if (unbounded := separated(surface, studies.design[studies.is_informative])).any():
        raise ValueError(
            'With penalty="none", the flat-prior posterior is improper at any tau2: nothing bounds '
            f"{quoted(np.array(studies.coefficients)[unbounded])}, because an arm or a "
            f"category has no events, or nothing but events. {_uncounted(analysis)}Pass "
            'penalty="median" to sample, or write your own model with proper priors.'
        )
    if not studies.parameters:
        return np.empty(0), np.inf
    whole = int(analysis.counts.has_all_cells.sum())
    spreads = spreads_with_tau(surface)
    power = (whole - analysis.p * spreads) / 2 - 1
    if penalty != "none":
        information = surface.information(surface.unrestricted(_LARGE_PSI).point, _LARGE_PSI)
        power -= (information.adjustment(penalty) * _LARGE_PSI).item()
    if not power > rounding:
        # The number needed is known only if the penalty's slope is the same for any studies.
        needed = whole + int(2 * (rounding - power)) + 1
        enough = "more" if spreads and penalty != "none" else f"at least {needed}"
        plural = "s" if analysis.p > 1 else ""
        raise ValueError(
            f'With {analysis.p} coefficient{plural} and penalty="{penalty}", the '
            "flat-prior posterior is improper. Only studies without a zero cell bound tau2: there "
            f"{'is' if whole == 1 else 'are'} {whole}, and it would take {enough}. "
            f"{_uncounted(analysis)}The fit's profile intervals remain valid; or fit with a fixed "
            "tau2, such as tau2=0; or give tau2 a proper prior in your own model."
        )
    return np.array([power]), power if spreads else np.inf


def _uncounted(analysis: CountAnalysis) -> str:
    lost = analysis.studies.labels[~analysis.counts.has_all_cells]
    if not len(lost):
        return ""
    subject = (
        "This has a zero cell, and does" if len(lost) == 1 else "These have a zero cell, and do"
    )
    return f"{subject} not count: {some_studies(lost, 20)}. "
