"""The bias-reducing penalties of Kyriakou, Kosmidis and Sartori, as PyTensor expressions.

The effects have the covariance Σ = V + Σₐ θₐZₐ, and W is its inverse. The paper has one θ, tau2,
and Z = I. The median penalty for several is this package's extension.
"""

from __future__ import annotations

from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_brpl import _checks
from pymc_brpl._algebra.elimination import Elimination
from pymc_brpl._algebra.kernels import Kernels
from pymc_brpl._algebra.layout import Arrays
from pymc_brpl._checks import PENALTIES, Penalty
from pymc_brpl._input.penalty_data import is_square, read_components, read_independent

__all__ = ["log_penalty"]

# A penalty carries one of these names in its graph, by which it is recognised in a model.
MARKS = {f"pymc_brpl {penalty} penalty": penalty for penalty in PENALTIES}


def adjustment(log_det_g: Any, log_det_h: Any, penalty: Penalty, s: Any = 1.0) -> TensorVariable:
    """Give the penalty from log|G| and log|H|, where G = X'WX and Hₐᵦ = tr(WZₐWZᵦ).

    s is the number of variances over the number of variances and covariances.
    """
    if penalty == "median":
        return -log_det_g / 2 - s * log_det_h / 6
    if penalty == "mean":
        return -log_det_g / 2
    return pt.zeros((), dtype="float64")


def independent(weights: Any, design: Any, penalty: Penalty, loading: Any = 1.0) -> TensorVariable:
    """Build the paper's penalty, for variances v + loading * tau2 whose inverses are `weights`."""
    q, constant = _orthonormal(design)
    scale = pt.sqrt(pt.dot(weights, pt.sqr(q)))  # to a unit diagonal, so that nothing overflows
    _, log_det = pt.linalg.slogdet(pt.dot(q.T * weights, q) / scale / scale[:, None])
    log_det_g = log_det + 2 * pt.sum(pt.log(scale)) + constant
    return _marked(
        adjustment(log_det_g, pt.log(pt.sum(pt.sqr(weights * loading))), penalty), penalty
    )


def correlated(
    sigma: Elimination, design: Any, penalty: Penalty, s: float, shift: float = 0.0
) -> TensorVariable:
    """Build the penalty for any Σ. `shift` is added to log|H|, for a change of basis in θ."""
    q, constant = _orthonormal(design)
    log_det_g = sigma.kernels.log_det(sigma.gram(q.T[None]))[0] + constant
    return _marked(adjustment(log_det_g, sigma.log_det_traces()[0] + shift, penalty, s), penalty)


def _orthonormal(design: Any) -> tuple[Any, Any]:
    """Give Q and log|X'WX| - log|Q'WQ|. A raw year and its square make X'WX itself singular."""
    q, r = pt.linalg.qr(design, mode="economic")
    return q, 2 * pt.sum(pt.log(pt.abs(pt.diagonal(r))))


def _marked(value: Any, penalty: Penalty) -> TensorVariable:
    # Copied twice, because pm.Potential renames the outer variable.
    return value.copy(name=f"pymc_brpl {penalty} penalty").copy(name="log_penalty")


@_checks.keywords
def log_penalty(
    tau2: Any, variance: Any, design: Any, penalty: Penalty = "median", *, components: Any = None
) -> TensorVariable:
    """Give the term that is added to the log-likelihood, for a ``pm.Potential`` of your own.

    With W the inverse of the effects' covariance, the mean penalty is -log|X'WX| / 2. With
    independent studies, the median penalty also subtracts log(tr W²) / 6; the method page has it
    for several variance parameters.

    Parameters
    ----------
    tau2 : scalar or tensor
        The between-study variance (not the standard deviation). With `components`, a vector or a
        list: the variance or covariance that multiplies each.
    variance : array-like or tensor, shape (K,) or (K, K)
        The studies' sampling variances, or their covariance; zeros for ordinary regression.
    design : array-like or tensor, shape (K, p)
        The whole design matrix, with a column of ones for any intercept.
    penalty : {"median", "mean", "none"}
    components : list of arrays, each of shape (K, K), optional
        Known symmetric matrices, such that the effects' covariance is ``variance`` plus the sum of
        ``tau2[a] * components[a]``. One that is not positive semidefinite belongs to a covariance.

    Returns
    -------
    TensorVariable
        A scalar. Arrays are validated; tensors only in their number of dimensions.
    """
    _checks.choice("penalty", penalty, PENALTIES)
    if components is None and not is_square(variance):
        tau2, variance, design = read_independent(tau2, variance, design)
        return independent(1 / (variance + tau2), design, penalty)
    theta, known, matrices, design, s = read_components(tau2, variance, design, components)
    arrays = Arrays(known[None], matrices[:, None], pt.eye(matrices.type.shape[0]), ())
    return correlated(Elimination(arrays, theta[None], Kernels()), design, penalty, s)
