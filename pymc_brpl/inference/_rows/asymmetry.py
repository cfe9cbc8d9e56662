"""The model behind the test for small-study effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies.collinearity import unidentified
from pymc_brpl.inference._rows.refitting import refit


def with_standard_error(analysis: Analysis) -> Analysis:
    """Refit with the standard error as the last moderator."""
    instead = "test the inverse of each study's size as a moderator, written as I(1 / n)"
    analysis.gaussian("asymmetry", instead)
    analysis.require_meta_analysis("asymmetry", flat=True)
    studies = analysis.studies
    design = np.column_stack([studies.design, np.sqrt(studies.variance)])
    needed = design.shape[1] + bool(studies.parameters)
    if len(design) < needed:
        raise ValueError(
            f"asymmetry adds a coefficient, and so needs at least {needed} studies here, but there "
            f"are {len(design)}."
        )
    if unidentified(design).any():
        raise ValueError(
            "asymmetry needs standard errors that differ between studies, but these are all "
            "equal, or follow from the moderators. If one of those is the standard error, test it "
            "with Fit.test."
        )
    name = "standard error"
    while name in studies.names:
        name += " (added)"
    wider = replace(studies, design=design, coefficients=(*studies.coefficients, name))
    found = refit(analysis, wider)
    if isinstance(found, str):
        raise ValueError(
            "asymmetry adds the standard error as a moderator, which leaves the model "
            f"{found.replace('failed', 'without a fit', 1)}. Use fewer random terms or moderators."
        )
    return found
