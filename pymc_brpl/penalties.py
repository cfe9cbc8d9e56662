"""The bias-reducing penalties of Kyriakou, Kosmidis and Sartori, as PyTensor expressions.

The effects have the covariance Σ = V + Σₐ θₐZₐ, and W is its inverse. The paper has one θ, tau2,
and Z = I. The median penalty for several is this package's extension.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_brpl._common import checks
from pymc_brpl._common.types import PENALTIES, Penalty
from pymc_brpl._input.penalty_data import is_square, read_components, read_independent
from pymc_brpl._studies.collinearity import COLLINEAR

__all__ = ["log_penalty"]

# A penalty carries one of these names in its graph, by which it is recognised in a model.
MARKS = {f"pymc_brpl {penalty} penalty": penalty for penalty in PENALTIES}


def adjustment(log_det_g: Any, log_det_h: Any, penalty: Penalty, s: Any = 1.0) -> Any:
    """Give the penalty from log|G| and log|H|, where G = X'WX and Hₐᵦ = tr(WZₐWZᵦ).

    s is the number of variances over the number of variances and covariances. This is linear, so it
    also gives the penalty's gradient from theirs.
    """
    if penalty == "median":
        return -log_det_g / 2 - s * log_det_h / 6
    if penalty == "mean":
        return -log_det_g / 2
    return 0 * log_det_g


def independent(weights: Any, design: Any, penalty: Penalty, loading: Any = 1.0) -> TensorVariable:
    """Build the paper's penalty, for variances v + loading * tau2 whose inverses are `weights`."""
    log_det_g = _log_det_g(design, times_w=lambda x: weights[:, None] * x)
    h = pt.sum(pt.sqr(weights * loading))
    is_defined = pt.and_(h > 0, pt.all(weights >= 0))  # tau2 reaches a row; no variance is negative
    return marked(pt.switch(is_defined, adjustment(log_det_g, pt.log(h), penalty), np.nan), penalty)


def _dense(covariance: Any, components: Any, design: Any, penalty: Penalty, s: float) -> Any:
    """Build the penalty for any Σ, from a stack of the Zₐ."""
    w = pt.linalg.inv(covariance)
    log_det_g = _log_det_g(design, times_w=lambda x: w @ x)
    wz = w @ components
    h = wz.flatten(2) @ wz.mT.flatten(2).T
    log_det_h = 2 * pt.sum(pt.log(pt.diagonal(pt.linalg.cholesky(h))))  # |H| itself may overflow
    return marked(adjustment(log_det_g, log_det_h, penalty, s), penalty)


def _log_det_g(design: Any, times_w: Callable[[Any], Any]) -> Any:
    """Give log|X'WX| over the columns that are not redundant, as log|Q'WQ| + log|R'R| for X = QR.

    A raw year and its square would make X'WX itself singular.
    """
    q, r, kept = _decomposed(design)
    g = pt.dot(q.T, times_w(q)) + _diagonal(1 - kept)
    scale = pt.sqrt(pt.sum(q * times_w(q), axis=0) + (1 - kept))  # or |G| may overflow
    sign, log_det = pt.linalg.slogdet(g / scale / scale[:, None])
    log_det = pt.switch(sign > 0, log_det, np.nan) + 2 * pt.sum(pt.log(scale))
    return log_det + 2 * pt.sum(kept * pt.log(pt.abs(pt.diagonal(r))))


def _decomposed(design: Any) -> tuple[Any, Any, Any]:
    """Give Q, R, and 1 for each column of X that is kept. The others are 0 in Q.

    New data may make a column a combination of earlier ones, so a tiny ridge is put under X. What
    such a column adds to the earlier ones then lies in the ridge's rows. The ridge biases nothing,
    since X = QR still holds in X's own rows.
    """
    squares = pt.sum(pt.sqr(design), axis=0)
    ridge = _diagonal(COLLINEAR * pt.sqrt(pt.switch(squares > 0, squares, 1.0)))
    q, r = pt.linalg.qr(pt.concatenate([design, ridge]), mode="economic")
    q = q[_positions(design.sum(axis=1))]
    kept = (pt.sum(pt.sqr(q), axis=0) > 0.5).astype("float64")
    return q * kept, r, kept


def _diagonal(vector: Any) -> Any:
    """Give `pt.diag(vector)`, in a form that JAX compiles when the size may change."""
    positions = _positions(vector)
    return pt.eq(positions[:, None], positions) * vector


def _positions(vector: Any) -> Any:
    """Give `pt.arange(vector.size)` for a finite vector, in such a form."""
    # PyTensor would turn a count of ones into an arange, and gives a count of booleans their type.
    return pt.cumsum((vector.astype("float64") < np.inf).astype("int64")) - 1


def marked(value: Any, penalty: Penalty) -> TensorVariable:
    """Give a penalty the name by which it is recognised. No penalty is exactly 0."""
    value = pt.zeros((), dtype="float64") if penalty == "none" else value
    # Copied twice, because pm.Potential renames the outer variable.
    return value.copy(name=f"pymc_brpl {penalty} penalty").copy(name="log_penalty")


@checks.keywords
def log_penalty(
    tau2: Any, variance: Any, design: Any, penalty: Penalty = "median", *, components: Any = None
) -> TensorVariable:
    """Build the penalty as a PyTensor expression, for a ``pm.Potential`` of your own.

    The penalty is the term that is added to the log-likelihood of normally distributed effects. It
    is not the penalty for counts. In most models it is easier to call `add_penalty`, which finds
    these arguments for you.

    Parameters
    ----------
    tau2 : float or tensor
        The between-study variance, not the standard deviation. If you give ``components``, this is
        a vector or a list, with the variance or covariance that multiplies each component.
    variance : array-like or tensor, shape (K,) or (K, K)
        The sampling variances of the K studies, or their covariance matrix. Use zeros for an
        ordinary regression.
    design : array-like or tensor, shape (K, p)
        The whole design matrix, with a column for each of the p coefficients. Include a column of
        ones if the model has an intercept.
    penalty : {"median", "mean", "none"}, default "median"
        The penalty, as in `fit`.
    components : list of arrays, each of shape (K, K), optional
        Known symmetric matrices, for a model with several variance parameters. The covariance
        matrix of the effects is then ``variance`` plus the sum of ``tau2[a] * components[a]``. If a
        matrix is not positive semidefinite, its element of ``tau2`` is taken to be a covariance.

    Returns
    -------
    pytensor.tensor.TensorVariable
        The penalty, which is a scalar.

    Notes
    -----
    Let X be the design matrix, and let W be the inverse of the covariance matrix of the effects.
    The mean penalty is ``-log|X'WX| / 2``. For independent studies, the median penalty also
    subtracts ``log(tr W²) / 6``. The manual's page on the method gives the median penalty for
    several variance parameters.

    The values of arrays are checked, but a tensor is checked only for its number of dimensions. If
    ``design`` is a tensor, any column that is 0 or is a combination of earlier columns is left out.

    References
    ----------
    Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects meta-analysis
    and meta-regression. Stat Methods Med Res 28(6):1622–1636. doi:10.1177/0962280218771717.

    Kosmidis I, Guolo A, Varin C (2017). Improving the accuracy of likelihood-based inference in
    meta-analysis and meta-regression. Biometrika 104:489–496.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.bcg()
    >>> variance, design = trials["variance"].to_numpy(), np.ones((13, 1))
    >>> with pm.Model() as model:
    ...     mu, tau2 = pm.Flat("mu"), pm.HalfFlat("tau2")
    ...     y = pm.Normal("y", mu, (variance + tau2) ** 0.5, observed=trials["log_rr"])
    ...     penalty = pm.Potential("penalty", brpl.log_penalty(tau2, variance, design))
    >>> brpl.find_map(model).params.round(3)
    mu     -0.717
    tau2    0.340
    Name: estimate, dtype: float64
    """
    checks.penalty(penalty)
    if components is None and not is_square(variance):
        tau2, variance, design = read_independent(tau2, variance, design)
        return independent(1 / (variance + tau2), design, penalty)
    theta, known, matrices, design, s = read_components(tau2, variance, design, components)
    covariance = known + (theta[:, None, None] * matrices).sum(axis=0)
    return _dense(covariance, matrices, design, penalty, s)
