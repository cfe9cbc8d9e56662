"""The bias-reducing penalties of Kyriakou, Kosmidis and Sartori, as PyTensor expressions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_brpl import _checks
from pymc_brpl._checks import PENALTIES, Penalty
from pymc_brpl._input.penalty_data import read_penalty_data

__all__ = ["log_penalty"]

# A penalty carries one of these names in its graph, by which it is recognised in a model.
MARKS = {f"pymc_brpl {penalty} penalty": penalty for penalty in PENALTIES}


def adjustment(log_det: Any, weights: Any, penalty: Penalty) -> TensorVariable:
    """Give the paper's penalty from log|X'WX| and the diagonal of W."""
    if penalty == "median":
        return -log_det / 2 - pt.log(pt.sum(pt.sqr(weights))) / 6
    if penalty == "mean":
        return -log_det / 2
    return pt.zeros((), dtype="float64")


def penalty_of(weights: Any, design: Any, penalty: Penalty, loading: Any = 1.0) -> TensorVariable:
    """Build the penalty for variances v + loading * tau2, whose inverses are `weights`."""
    value = adjustment(log_det_information(design, weights), weights * loading, penalty)
    # Copied twice, because pm.Potential renames the outer variable.
    return value.copy(name=f"pymc_brpl {penalty} penalty").copy(name="log_penalty")


def log_det_information(design: Any, weights: Any) -> TensorVariable:
    """Compute log|X'WX| without forming X'WX, which a raw year and its square make singular."""
    q, r = pt.linalg.qr(design, mode="economic")
    information = pt.dot(q.T * weights, q)
    scale = pt.sqrt(pt.dot(weights, pt.sqr(q)))  # to a unit diagonal, so that nothing overflows
    _, log_det = pt.linalg.slogdet(information / scale / scale[:, None])
    return log_det + 2 * pt.sum(pt.log(scale * pt.abs(pt.diagonal(r))))


@_checks.keywords
def log_penalty(
    tau2: Any, variance: Any, design: Any, penalty: Penalty = "median"
) -> TensorVariable:
    """Give the term that is added to the log-likelihood, for a ``pm.Potential`` of your own.

    With W = diag(1 / (variance + tau2)), the mean penalty is -log|X'WX| / 2. The median penalty
    also subtracts log(tr W²) / 6.

    Parameters
    ----------
    tau2 : scalar or tensor
        The between-study variance (not the standard deviation).
    variance : array-like or tensor, shape (K,)
        The studies' sampling variances; zeros for ordinary regression.
    design : array-like or tensor, shape (K, p)
        The whole design matrix, with a column of ones for any intercept.
    penalty : {"median", "mean", "none"}

    Returns
    -------
    TensorVariable
        A scalar. Arrays are validated; tensors only in their number of dimensions.
    """
    _checks.choice("penalty", penalty, PENALTIES)
    if not isinstance(tau2, Variable):
        tau2 = np.float64(_checks.tau2(tau2))
    variance, design = read_penalty_data(variance, design)
    tau2, variance, design = (pt.as_tensor(x).astype("float64") for x in (tau2, variance, design))
    if design.ndim == 1:
        design = design[:, None]
    if not all(tau2.broadcastable) or variance.ndim > 1 or design.ndim != 2:
        raise ValueError(
            "tau2 must be a scalar, variance a vector and design a matrix, but they have "
            f"{tau2.ndim}, {variance.ndim} and {design.ndim} dimensions."
        )
    if variance.ndim == 0:
        variance = pt.full(design.shape[:1], variance)
    return penalty_of(1 / (variance + tau2.squeeze()), design, penalty)
