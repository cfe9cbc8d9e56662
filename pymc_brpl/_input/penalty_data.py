"""Validate the data given to `log_penalty`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse

from pymc_brpl._common import checks
from pymc_brpl._common.wording import warn
from pymc_brpl._input.matrices import Covariance, is_matrix
from pymc_brpl._input.validation import require_distinct_names, require_valid_design, to_variance
from pymc_brpl._studies.collinearity import unidentified
from pymc_brpl._tables.alignment import texts
from pymc_brpl._tables.columns import (
    as_array,
    incomplete_rows,
    read_column,
    shared_index,
    study_labels,
    to_numbers,
)
from pymc_brpl._tables.moderators import clean_moderator, split_moderators

# For a component, relative to its largest entry and to its largest eigenvalue.
_SYMMETRY_TOLERANCE, _EIGENVALUE_TOLERANCE = 1e-10, 1e-8


def is_square(variance: Any) -> bool:
    """Say whether `variance` is a covariance matrix, as an array or a tensor."""
    return variance.ndim == 2 if isinstance(variance, Variable) else is_matrix(variance)


def read_independent(tau2: Any, variance: Any, design: Any) -> tuple[Any, Any, Any]:
    """Give tensors: a scalar, a vector and a matrix."""
    if not isinstance(tau2, Variable):
        tau2 = np.float64(checks.tau2(tau2))
    tau2 = _tensor(tau2)
    variance, design = _rows(variance, design)
    if not all(tau2.broadcastable):
        raise ValueError(
            f"tau2 must be a scalar, but has {tau2.ndim} dimensions. For several variance "
            "parameters, give their matrices as components=."
        )
    return tau2.squeeze(), variance, design


def read_components(theta: Any, variance: Any, design: Any, components: Any) -> tuple[Any, ...]:
    """Give θ, V, the stack of Zₐ and X as tensors, and the share of θ that are variances."""
    _warn_of_indexes(variance, design, components)
    known, design = _known(variance, design)
    theta = pt.atleast_1d(_tensor(theta))
    if components is None:
        return theta, known, pt.eye(known.shape[0], dtype="float64")[None], design, 1.0
    stack = _stack(components, design.type.shape[0])
    if theta.ndim != 1 or theta.type.shape[0] not in (None, len(stack)):
        raise ValueError(
            f"tau2 must have one value for each of the {len(stack)} components, but has the "
            f"shape {theta.type.shape}."
        )
    tied = unidentified(stack.reshape(len(stack), -1).T)
    if tied.any():
        raise ValueError(
            f"The components {np.flatnonzero(tied).tolist()} cannot be told apart: one is a "
            "combination of the others. Remove one."
        )
    values = np.linalg.eigvalsh(stack)
    is_variance = values[:, 0] > -_EIGENVALUE_TOLERANCE * values[:, -1]
    return theta, known, _tensor(stack), design, float(is_variance.mean())


def _warn_of_indexes(variance: Any, design: Any, components: Any) -> None:
    """Warn where a matrix, which is paired by position, has labels in another order."""
    given = {"design": design, "variance": variance}
    if isinstance(components, list | tuple):
        given |= {f"components[{a}]": each for a, each in enumerate(components)}
    labelled = [
        (title, texts(each.index))
        for title, each in given.items()
        if isinstance(each, pd.Series | pd.DataFrame)
    ]
    for title, index in labelled[1:]:
        first, expected = labelled[0]
        is_matrix_among = title != "variance" or is_square(variance)  # columns are refused later
        if is_matrix_among and len(index) == len(expected) and not index.equals(expected):
            warn(
                f"{title} was paired with {first} by position, but their indexes disagree. To "
                "pair them by the index, put both in one order. Otherwise pass to_numpy()."
            )


def _known(variance: Any, design: Any) -> tuple[Any, Any]:
    """Give V as a matrix, and X."""
    if not is_square(variance):
        variance, design = _rows(variance, design)
        return pt.diag(variance), design
    if isinstance(variance, Variable):
        return _tensor(variance), _rows(variance[0], design)[1]
    given = Covariance.of("variance", variance)
    diagonal = given.matrix.diagonal()
    design = _rows(diagonal, design)[1]
    labels = pd.RangeIndex(len(diagonal))
    if given.matrix.nnz:
        to_variance("variance", "The diagonal of variance", diagonal, labels)
        given.kept(np.ones(len(diagonal), dtype=bool), labels)
    return _tensor(given.matrix.toarray()), design


def _stack(components: Any, rows: int | None) -> np.ndarray:
    if any(isinstance(each, Variable) for each in components) or not len(components):
        raise TypeError("components must be a list of arrays, one for each variance parameter.")
    matrices = [
        each.toarray() if sparse.issparse(each) else as_array("components", each)
        for each in components
    ]
    rows = rows or len(matrices[0])
    for a, each in enumerate(matrices):
        room = _SYMMETRY_TOLERANCE * np.abs(each).max()
        if each.shape != (rows, rows) or not np.allclose(each, each.T, atol=room):
            raise ValueError(
                f"components[{a}] must be a finite symmetric matrix with a row for each of the "
                f"{rows} studies. Its shape is {each.shape}."
            )
    return np.array(matrices, dtype=float)


def _tensor(values: Any) -> Any:
    return pt.as_tensor(values).astype("float64")


def _rows(variance: Any, design: Any) -> tuple[Any, Any]:
    variance, design = map(_tensor, _validated(variance, design))
    design = design[:, None] if design.ndim == 1 else design
    if variance.ndim > 1 or design.ndim != 2:
        raise ValueError(
            f"variance must be a vector and design a matrix, but they have {variance.ndim} and "
            f"{design.ndim} dimensions."
        )
    return pt.full(design.shape[:1], variance) if variance.ndim == 0 else variance, design


def _validated(variance: Any, design: Any) -> tuple[Any, Any]:
    """Validate those of the variances and the design that are not tensors."""
    columns = {} if isinstance(design, Variable) else split_moderators(design)
    names = tuple(columns)
    if not isinstance(variance, Variable):
        if np.isscalar(variance) and columns:
            variance = np.full(len(columns[names[0]].values), variance)
        columns[""] = read_column("variance", variance)
    labels = study_labels(shared_index(columns.values()))
    numbers = {
        name: clean_moderator(c, labels) if c.values.dtype.kind == "b" else to_numbers(c, labels)
        for name, c in columns.items()
    }
    gaps = {c.title: ~np.isfinite(numbers[name]) for name, c in columns.items()}
    incomplete_rows(gaps, labels, None)
    if "" in numbers:
        variance = numbers[""]
        if variance.any():
            to_variance("variance", columns[""].title, variance, labels)
    if not isinstance(design, Variable):
        require_distinct_names(names[:1])
        design = np.column_stack([numbers[name] for name in names])
        require_valid_design(design, names)
    return variance, design
