"""Read the effects and variances of many outcomes as labelled arrays, with the studies last."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_brpl._common.limits import MAX_OUTCOMES, require_size
from pymc_brpl._tables.columns import Column, as_array, same_index, study_labels, to_numbers

_RESERVED = ("coef", "beta", "se", "tau2", "status", "lower", "upper", "pvalue", "pieces")


def read_outcomes(effect: Any, kind: str, uncertainty: Any) -> tuple[xr.DataArray, xr.DataArray]:
    """Give the effects, and the variances or standard errors, whose dims are among the effects'.

    Numeric arrays are neither copied nor, if Dask backs them, computed.
    """
    effect = _read_effects(effect)
    study = "study" if "study" in effect.dims else effect.dims[-1]
    _require_valid_effects(effect, study)
    _require_no_covariance(effect, study, kind, uncertainty)
    if isinstance(uncertainty, xr.DataArray):
        uncertainty = _as_labelled(kind, uncertainty)
    else:
        uncertainty = _by_position(effect, study, kind, uncertainty)
    effect = _aligned(effect, study, kind, uncertainty).transpose(..., study)
    uncertainty = uncertainty.transpose(*(dim for dim in effect.dims if dim in uncertainty.dims))
    return _numeric("effect", effect), _numeric(kind, uncertainty)


def _read_effects(effect: Any) -> xr.DataArray:
    if isinstance(effect, str):
        raise TypeError(
            "fit_many takes an array of effects from independent studies, and no formula. For "
            "random terms, call fit on each outcome."
        )
    effect = _as_labelled("effect", effect)
    if isinstance(effect, xr.DataArray):
        return effect
    others = [f"outcome_{axis}" for axis in range(effect.ndim - 1)]
    return xr.DataArray(effect, dims=[*(["outcome"] if effect.ndim == 2 else others), "study"])


def _require_valid_effects(effect: xr.DataArray, study: Any) -> None:
    require_size(studies=effect.sizes[study])
    if effect.chunks is None and effect.size > MAX_OUTCOMES * effect.sizes[study]:
        raise ValueError(
            f"effect has shape {effect.shape}, past the limit of {MAX_OUTCOMES:,} outcomes "
            "in memory. Use a Dask-backed array."
        )
    for name in _RESERVED:
        if name in effect.dims or (name in effect.coords and study not in effect[name].dims):
            raise ValueError(
                f'effect has a dim or coordinate "{name}", as the result does. Rename it.'
            )


def _require_no_covariance(effect: xr.DataArray, study: Any, kind: str, given: Any) -> None:
    square = getattr(given, "shape", None) == (effect.sizes[study],) * 2 != effect.shape
    if square or sparse.issparse(given):
        raise ValueError(
            f"{kind} is a sparse or a square matrix, but fit_many is for independent studies, with "
            "a value for each study or each effect. For a covariance or random terms, call fit on "
            "each outcome."
        )


def _by_position(effect: xr.DataArray, study: Any, kind: str, given: Any) -> xr.DataArray:
    """Give the effects' dims to values that have none. A table keeps its labels."""
    values = _as_labelled(kind, given)
    count = effect.sizes[study]
    by_study = isinstance(given, pd.DataFrame) and "study" in (given.index.name, given.columns.name)
    if by_study and effect.ndim == 2 and values.dims.index("study") != effect.dims.index(study):
        values = values.T
    if values.ndim > 1 and values.shape != effect.shape:  # a single column or row is a vector
        if values.shape[1:] == (1,):
            values = values[:, 0]
        elif values.size == values.shape[-1]:
            values = values[(0,) * (values.ndim - 1)]
    if values.shape not in (effect.shape, (count,)):
        raise ValueError(
            f"The lengths differ: {kind} has shape {values.shape} and effect {effect.shape}, "
            f"with {count} studies. Give one value for each study, or for each effect."
        )
    dims = effect.dims if values.ndim > 1 else (study,)
    if not isinstance(values, xr.DataArray):
        return xr.DataArray(values, dims=dims)
    labels = [values.indexes[dim].to_numpy() for dim in values.dims]
    return xr.DataArray(values.data, dict(zip(dims, labels, strict=True)), dims)


def _aligned(effect: xr.DataArray, study: Any, kind: str, given: xr.DataArray) -> xr.DataArray:
    """Require equal lengths and labels, and give the effects with any labels that they lacked."""
    if study not in given.dims or not set(given.dims) <= set(effect.dims):
        raise ValueError(
            f'{kind} has the dims {given.dims}. It must have "{study}", and only dims that effect '
            f"has: {effect.dims}."
        )
    for dim in given.dims:
        if given.sizes[dim] != effect.sizes[dim]:
            raise ValueError(
                f'The lengths differ along "{dim}": {effect.sizes[dim]} for effect and '
                f"{given.sizes[dim]} for {kind}."
            )
        if dim in given.indexes and dim in effect.indexes:
            same_index("effect", effect.indexes[dim], kind, given.indexes[dim])
        elif dim in given.indexes:
            effect = effect.assign_coords({dim: given[dim]})
    return effect


def _as_labelled(title: str, values: Any) -> Any:
    """Give a DataArray for labelled input, and otherwise an array."""
    if isinstance(values, pd.Series):
        if values.index.nlevels > 1:
            raise ValueError(
                f"{title} is a Series with several index levels. For many outcomes in long form, "
                'name one level "study" and pass its to_xarray().'
            )
        values = xr.DataArray(_cells(values), {"study": values.index.rename("study")}, "study")
    elif isinstance(values, pd.DataFrame):
        rows, columns = values.index.to_flat_index(), values.columns.to_flat_index()
        down = rows.name == "study" and columns.name != "study"
        name = columns.name if down else rows.name
        dims = [name if isinstance(name, str) and name != "study" else "outcome", "study"]
        dims = dims[::-1] if down else dims
        coords = {dim: axis.rename(dim) for dim, axis in zip(dims, (rows, columns), strict=True)}
        values = xr.DataArray(_cells(values), coords, dims)
    elif not isinstance(values, xr.DataArray) and not hasattr(values, "dask"):
        values = as_array(title, values)
    if getattr(values, "ndim", 0) == 0:
        raise ValueError(
            f"{title} must be an array with a value for each study, not {values!r:.60}."
        )
    return values


def _cells(values: pd.Series | pd.DataFrame) -> np.ndarray:
    dtypes = values.dtypes if isinstance(values, pd.DataFrame) else [values.dtype]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in dtypes):
        return values.to_numpy()
    if all(dtype.kind in "fiu" for dtype in dtypes):
        return values.to_numpy(dtype=float, na_value=np.nan)
    return values.to_numpy(dtype=object)


def _numeric(title: str, array: xr.DataArray) -> xr.DataArray:
    if isinstance(array.dtype, np.dtype) and array.dtype.kind in "fiu":
        return array
    if array.chunks is not None:
        raise TypeError(f"A Dask-backed {title} must hold numbers, but has dtype {array.dtype}.")
    cells = pd.Series(array.to_numpy().ravel(), dtype=object)
    studies = study_labels(array.get_index(array.dims[-1]))
    labels = studies[np.arange(array.size) % max(len(studies), 1)]
    values = to_numbers(Column(title, cells, False), labels)
    return array.copy(data=values.reshape(array.shape))
