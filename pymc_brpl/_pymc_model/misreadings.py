"""Warn where a model is accepted, but is probably not read as its author meant it."""

from __future__ import annotations

import numpy as np

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import warn
from pymc_brpl._pymc_model.model import Reading
from pymc_brpl._pymc_model.predictors import is_counted

_MOST_ARMS = 6
_FEW_GROUPS = 4  # no more groups than this may well be the levels of a moderator
_ROUNDING = 1e-8


def warn_of_misreading(reading: Reading) -> None:
    """Give every such warning."""
    _warn_of_lone_effects(reading)
    warn_of_unpaired_arms(reading)


def _warn_of_lone_effects(reading: Reading) -> None:
    """Warn of a coefficient whose prior has a free scale, which makes it a random effect."""
    residual = {int(t.positions[0, 0]) for t in reading.studies.terms if t.is_diagonal}
    for term in (term for term in reading.studies.terms if term.membership is not None):
        tied = term.positions[0, 0] in residual and term.codes is None
        if term.membership.shape[1] == 1 or tied:
            scale = reading.studies.parameters[term.positions[0, 0]].name
            warn(
                f'The scale of "{term.name}" depends on "{scale}", so it is integrated out as a '
                "random effect: it keeps its distribution under priors=False, and is reported by "
                "Fit.random_effects. If it is meant as a coefficient, give it a fixed scale."
            )


def warn_of_unpaired_arms(reading: Reading) -> None:
    """Warn of rows that look like the arms of trials, but were each read as a study."""
    studies = reading.studies
    if not is_counted(reading.graph) or studies.counts is None or studies.counts.has_two_arms:
        return
    trials = _trials(studies.design)
    if trials is None:
        return
    advice = ""
    if trials.sum(axis=1).max() > 2:
        advice = " That needs exactly two arms in each trial, so first merge or leave out arms."
    warn(
        f'The {len(studies.labels)} rows of "{studies.effect_name}" look like the arms of '
        f"{len(trials)} trials, but each has a random effect of its own, so each was read as a "
        "study of one arm. The trials' baselines are then estimated as coefficients, and tau2 is "
        "the variance of one arm's effect, which is half that of the difference between two arms. "
        "To analyse pairs of arms, give each trial one random effect, in its treated arm alone: "
        "baseline[trial] + treated * (mu + tau * z[trial]). In Bambi, write 0 + trial + treated + "
        f"(0 + treated | trial).{advice} If the rows are separate studies, ignore this."
    )


def _trials(design: Array) -> Mask | None:
    """Find small groups that each have a coefficient, and within which a treatment varies.

    Each row of the result marks a group. The groups may be coded by indicators, with or without a
    reference level, or by contrasts that sum to 0, and the columns may be centred.
    """
    design = np.round(design / np.abs(design).max(axis=0).clip(_ROUNDING), 9)
    levels = [column == np.unique(column)[:, None] for column in design.T]
    small = [rows for each in levels if len(each) <= 3 for rows in each if rows.sum() <= _MOST_ARMS]
    if not small:
        return None
    candidates = np.unique(small, axis=0)
    # A treatment's rows meet those of several trials, so take the sets that meet few others.
    overlaps = (candidates @ candidates.T).sum(axis=1)
    groups = []
    left = np.ones(len(design), dtype=bool)
    for rows in candidates[np.lexsort([candidates.sum(axis=1), overlaps])]:
        if left[rows].all():
            groups.append(rows)
            left &= ~rows
    trials = np.array([*groups, left] if left.any() else groups)
    sizes = trials.sum(axis=1)
    fitted = design @ np.linalg.lstsq(design, trials.T * 1.0, rcond=_ROUNDING)[0]
    if sizes.max() > _MOST_ARMS or not np.allclose(fitted, trials.T, atol=1e-6):
        return None
    if len(trials) <= 2 < sizes.max():
        return None
    # Unless there are many pairs, a treatment must have a level that the trials share, as a control
    # arm's dose of 0. Otherwise the column is more likely a moderator of single-arm studies.
    if len(trials) <= _FEW_GROUPS or sizes.max() > 2:
        design = design[:, [(each @ trials.T).mean(axis=1).max() > 0.5 for each in levels]]
    varies = [np.ptp(design[rows], axis=0).any() for rows in trials]
    return trials if np.mean(varies) > 0.5 else None
