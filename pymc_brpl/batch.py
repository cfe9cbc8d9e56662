"""One meta-analysis for each of many outcomes, such as genes or voxels."""

from __future__ import annotations

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_brpl import _kernel
from pymc_brpl._common import checks
from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._common.wording import warn
from pymc_brpl._input.arguments import read_studies
from pymc_brpl._input.outcomes import read_outcomes
from pymc_brpl._input.request import NO_EFFECT
from pymc_brpl._input.validation import to_variance, variance_or_se
from pymc_brpl._numerics.distributions import critical_value
from pymc_brpl._studies.studies import Studies
from pymc_brpl._tables.columns import incomplete_rows, study_labels

__all__ = ["fit_many"]

_STATUS = np.array(_kernel.STATUS, dtype=object)
_EFFECTS_PER_BLOCK = 250_000  # the most effects that a thread takes at a time


@checks.keywords
def fit_many(
    effect: Any,
    *,
    variance: Any = None,
    se: Any = None,
    moderators: Any = None,
    intercept: bool = True,
    penalty: Penalty = "median",
    inference: bool = True,
    level: float = 0.95,
) -> xr.Dataset:
    """Fit one meta-analysis for each of many outcomes, such as genes or voxels.

    All outcomes come from the same studies, and share their moderators. The results are those that
    `fit` would give for each outcome, but they are computed much faster and on all processor cores.
    The input must be effect sizes of independent studies: this function takes no formula, and so no
    counts and no random terms.

    The first call after installation compiles the numerical code, and writes a log message to say
    so. The compiled code is kept on disk for later use, if there is a folder that can be written
    to.

    Parameters
    ----------
    effect : array-like, pandas.DataFrame or xarray.DataArray
        The effects. The studies lie along the dimension or axis named ``study`` if there is one,
        and otherwise along the last axis. If an effect or its variance is NaN, that study is left
        out of that outcome. If the input is backed by Dask, the result is lazy, so it is computed
        only when you ask for it.
    variance, se : array-like
        The sampling variances, or the standard errors. Give exactly one of the two, with one value
        for each study or one value for each effect.
    moderators : array-like or pandas.DataFrame, optional
        A row for each study, and a column for each moderator.
    intercept : bool, default True
        Whether the model has an intercept.
    penalty : {"median", "mean", "none"}, default "median"
        The penalty, as in `fit`.
    inference : bool, default True
        Whether to compute the profile confidence intervals and the p-values of the coefficients.
    level : float, default 0.95
        The confidence level, as a proportion.

    Returns
    -------
    xarray.Dataset
        The results for each outcome. Those that belong to a coefficient have the further dimension
        ``coef``.

        - ``beta``, ``se``: the estimates of the coefficients, and their standard errors.
        - ``tau2``: the estimate of the between-study variance.
        - ``status``: "ok", or the reason why the results of that outcome are NaN. One warning gives
          the number of such outcomes, unless the result is lazy.

        With ``inference=True`` there are four more variables.

        - ``lower``, ``upper``: the limits of the confidence interval.
        - ``pvalue``: the two-sided p-value of the test that the coefficient is 0.
        - ``pieces``: the number of separate intervals in the confidence set. If it is above 1,
          ``lower`` and ``upper`` enclose all of those intervals.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> effect = [[0.1, 0.5, 0.3, 0.9], [-0.2, 0.1, 0.0, 0.2]]  # two outcomes of four studies
    >>> result = brpl.fit_many(effect, variance=[0.02, 0.03, 0.02, 0.05])
    >>> result["beta"].sel(coef="Intercept").to_numpy().round(3)
    array([ 0.426, -0.007])
    >>> result["tau2"].to_numpy().round(3)
    array([0.106, 0.011])
    """
    checks.penalty(penalty)
    checks.flag("inference", inference)
    cut = critical_value(checks.level(level)) ** 2
    kind, uncertainty = variance_or_se(variance, se)
    effect, uncertainty = read_outcomes(effect, kind, uncertainty)
    *dims, study = effect.dims
    studies = _shared_studies(effect, kind, uncertainty, moderators, intercept)
    p = len(studies.coefficients)
    names = ["beta", "se", "lower", "upper", "pvalue", "pieces"] if inference else ["beta", "se"]

    lazy = effect.chunks is not None or uncertainty.chunks is not None
    fit = functools.partial(
        _fit_arrays,
        design=_kernel.share(studies.design),
        is_se=kind == "se",
        penalty=penalty,
        cut=cut if inference else None,
        threads=1 if lazy else _kernel.threads(),  # Dask runs its own
    )
    axes = tuple(slice(None) if dim in uncertainty.dims else None for dim in effect.dims)
    uncertainties = uncertainty.data[axes]
    if lazy:
        codes, tau2, *tables = _lazily(fit, effect.data, uncertainties, p, len(names))
        status = codes.map_blocks(_describe, dtype=object, meta=np.empty((0,) * len(dims), object))
    else:
        codes, tau2, *tables = fit(effect.data, uncertainties)
        status = _describe(codes)
        _warn_of_failures(codes)
    variables: dict[str, Any] = {
        name: ((*dims, "coef"), table) for name, table in zip(names, tables, strict=True)
    }
    # By the fast path, since xarray would otherwise copy every string.
    described = xr.Variable(dims, status, fastpath=True)
    coords = effect.coords.to_dataset().drop_dims(study, errors="ignore").coords
    attrs = {"penalty": penalty} | ({"level": float(level)} if inference else {})
    variables |= {"tau2": (dims, tau2), "status": described, "coef": list(studies.coefficients)}
    return xr.Dataset(variables, coords, attrs)


def _shared_studies(
    effect: xr.DataArray, kind: str, uncertainty: xr.DataArray, moderators: Any, intercept: bool
) -> Studies:
    """Validate what the outcomes share, where a fault would spoil them all."""
    study = effect.dims[-1]
    if isinstance(moderators, xr.DataArray) and study in moderators.dims:
        moderators = moderators.transpose(study, ...)
    index = effect.get_index(study)
    checks.enough_studies(len(index), 1, variances=True)
    if uncertainty.ndim == 1 and uncertainty.chunks is None:
        values = uncertainty.to_numpy().astype(float)
        labels = study_labels(index)
        incomplete_rows({kind: np.isinf(values)}, labels, None)
        to_variance(kind, kind, values, labels)
    ones: Any = np.ones(len(index))
    if study in effect.indexes:
        ones = pd.Series(ones, index, name="variance")
    return read_studies(
        NO_EFFECT, variance=ones, moderators=moderators, intercept=intercept, missing=None
    )


def _fit_arrays(
    effect: Array,
    uncertainty: Array,
    *,
    design: _kernel.Design,
    is_se: bool,
    penalty: Penalty,
    cut: float | None,
    threads: int,
) -> tuple[np.ndarray, ...]:
    """Give the status codes, tau2 and the coefficients' tables, converting a block at a time."""
    shape = effect.shape[:-1]
    p, k = design.columns.shape
    shared = uncertainty.size == k
    uncertainty = uncertainty if shared else np.broadcast_to(uncertainty, effect.shape)
    effect = effect.reshape(-1, k)
    uncertainty = uncertainty.reshape(-1, k)
    n = len(effect)
    step = min(_EFFECTS_PER_BLOCK // k, n // threads) + 1
    codes = np.empty(n, np.int8)
    tau2 = np.empty(n)
    tables = [np.empty((n, p)) for _ in range(2 if cut is None else 6)]
    arrays: list[np.ndarray] = [codes, tau2, *tables]

    def fit_block(start: int) -> None:
        rows = slice(start, start + step)
        variance = np.asarray(uncertainty if shared else uncertainty[rows], dtype=float)
        if is_se:
            with np.errstate(over="ignore"):
                variance = variance * np.abs(variance)  # a negative se must remain an error
        nulls = None if cut is None else np.zeros((1, p))
        fits = _kernel.fit_block(effect[rows], variance, design, penalty, cut=cut, nulls=nulls)
        results = [fits.status, fits.tau2, fits.beta, fits.se]
        if cut is not None:
            pvalue = 2 * special.ndtr(-np.abs(fits.roots[:, 0]))
            results += [fits.limits[:, 0], fits.limits[:, 1], pvalue, fits.pieces[:, 0]]
        for array, result in zip(arrays, results, strict=True):
            array[rows] = result

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fit_block, range(0, n, step)))
    return codes.reshape(shape), tau2.reshape(shape), *(t.reshape(*shape, p) for t in tables)


def _lazily(fit: Any, effect: Any, uncertainty: Any, p: int, tables: int) -> Any:
    import dask.array as da

    effect, uncertainty = (da.asarray(array).rechunk({-1: -1}) for array in (effect, uncertainty))
    if uncertainty.size > uncertainty.shape[-1]:
        uncertainty = da.broadcast_to(uncertainty, effect.shape)
        if effect.npartitions == 1:
            effect = effect.rechunk(uncertainty.chunks)
        uncertainty = uncertainty.rechunk(effect.chunks)
    return da.apply_gufunc(
        fit,
        "(k),(k)->(),()" + ",(p)" * tables,
        effect,
        uncertainty,
        output_dtypes=[np.int8] + [float] * (1 + tables),
        output_sizes={"p": p},
    )


def _describe(codes: np.ndarray) -> np.ndarray:
    return _STATUS[codes.ravel()].reshape(codes.shape)


def _warn_of_failures(codes: np.ndarray) -> None:
    counts = np.bincount(codes[codes != 0])
    if counts.any():
        reasons = "; ".join(f"{_STATUS[code]}: {n:,}" for code, n in enumerate(counts) if n)
        warn(
            f"{counts.sum():,} of {codes.size:,} outcomes could not be fitted and are NaN "
            f'({reasons}). See "status".'
        )
