"""A network as a PyMC model of its studies' own contrasts, with no rotation."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pymc_brpl._common.types import Array
from pymc_brpl._network.evidence import Evidence, Study
from pymc_brpl._network.fitted import Fitted
from pymc_brpl._pymc_model.writing import write_model
from pymc_brpl._pytensor.compiling import building
from pymc_brpl._studies.studies import Studies
from pymc_brpl._studies.terms import rows_own

ROWS = "comparison"  # the dimension of the observed contrasts
EFFECTS = "treatment_effect"  # the variable that has every treatment


def build_model(fitted: Fitted, reference: int) -> pm.Model:
    """Write the penalised model, and add the effects of all treatments to its coefficients."""
    treatments = fitted.evidence.treatments
    model = write_model(_as_studies(fitted, reference), fitted.penalty, guard=True, rows=ROWS)
    model.add_coord("treatment", treatments)
    with building(), model:
        effects = pt.dot(_coding(fitted.evidence, reference), model["beta"])
        pm.Deterministic(EFFECTS, effects, dims="treatment")
    return model


def coefficients(evidence: Evidence, reference: int) -> tuple[str, ...]:
    """Name the coefficients, which are the other treatments minus the reference."""
    return tuple(str(name) for at, name in enumerate(evidence.treatments) if at != reference)


def observed(evidence: Evidence) -> pd.Series:
    """Give each later arm minus the first arm of its study, under a label that names all three."""
    labels = [
        f"{study.label}: {arm} vs {first}"
        for study in evidence.studies
        for first, *later in [_arm_names(evidence, study)]
        for arm in later
    ]
    return pd.Series(np.concatenate([study.effect for study in evidence.studies]), labels)


def _arm_names(evidence: Evidence, study: Study) -> list[str]:
    """Name a study's arms by their treatments, with numbers where a treatment has several."""
    counts = Counter(study.arms)
    return [
        f"{name} (arm {at - study.arms.index(arm) + 1})" if counts[arm] > 1 else str(name)
        for at, (arm, name) in enumerate(zip(study.arms, evidence.names(study.arms), strict=True))
    ]


def _coding(evidence: Evidence, reference: int) -> Array:
    """Give the matrix that takes the coefficients to the effects of all treatments."""
    return np.delete(np.eye(len(evidence.treatments)), reference, axis=1)


def _as_studies(fitted: Fitted, reference: int) -> Studies:
    """Describe the contrasts as rows with the covariance V + τ²P."""
    evidence, tau2 = fitted.evidence, fitted.fixed_tau2
    coding = _coding(evidence, reference)
    design = np.vstack([coding[list(s.arms[1:])] - coding[s.arms[0]] for s in evidence.studies])
    y = observed(evidence)
    known = _block_diagonal([study.covariance for study in evidence.studies])
    names = coefficients(evidence, reference)
    studies = Studies(y.to_numpy(), known.diagonal(), design, names, y.index, evidence.effect_name)
    if tau2 is not None:
        studies = replace(studies, terms=(), parameters=(), fixed_tau2=tau2)
    if len(y) == len(evidence.studies):  # every study has two arms, so P is the identity
        return studies
    p = _block_diagonal([(np.eye(len(study.effect)) + 1) / 2 for study in evidence.studies])
    if tau2 is None:
        return replace(studies, covariance=known, terms=(replace(rows_own(), correlation=p),))
    known = known + tau2 * p  # `fixed_tau2` would add to the diagonal alone
    return replace(studies, variance=known.diagonal(), covariance=known, fixed_tau2=0.0)


def _block_diagonal(blocks: list[Array]) -> sparse.csr_array:
    return sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")
