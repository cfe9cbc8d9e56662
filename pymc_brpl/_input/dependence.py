"""Build a sampling covariance from clusters, and from what makes their effects dependent."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common import checks
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import some_studies
from pymc_brpl._input.matrices import read_correlation
from pymc_brpl._input.validation import to_variance
from pymc_brpl._tables import columns, slips
from pymc_brpl._tables.columns import Column

MAX_ROWS = 10_000  # the matrix then takes 800 MB
_MIN_EIGENVALUE = 1e-12  # of a cluster's correlation matrix
_RELATIVE_TOLERANCE = 1e-8

# Gives the correlations among some rows of one cluster, apart from their diagonal.
Correlations = Callable[[np.ndarray], Any]


def covariance(
    variance: Any,
    cluster: Any,
    rho: Any,
    data: Any,
    outcome: Any,
    time: Any,
    phi: Any,
    shared: Any,
    missing: str,
) -> pd.DataFrame:
    """Validate the arguments of `effect_sizes.covariance`, and give its matrix."""
    checks.choice("missing", missing, ("raise", "drop"))
    _require_one_structure(rho, outcome, time, phi, shared)
    table = None if data is None else columns.read_table(data)
    asked = {
        "variance": variance,
        "cluster": cluster,
        "outcome": outcome,
        "time": time,
        "shared": shared,
    }
    given = {
        role: columns.read_column(role, values, table)
        for role, values in asked.items()
        if values is not None or role in ("variance", "cluster")
    }
    index = columns.index_with(given.values(), table)
    _require_size(len(index))
    labels = columns.study_labels(index)
    numbers: dict[str, Array] = {
        r: columns.to_numbers(given[r], labels)
        for r in ("variance", "time", "shared")
        if r in given
    }
    used = _complete(given, numbers, labels, missing)
    variances = np.where(used, numbers["variance"], np.nan)
    to_variance("variance", given["variance"].title, variances[used], labels[used])
    if isinstance(variance, str):
        slips.warn_of_swap("variance", variance, "square it first")

    if shared is not None:
        correlations = _by_control(given["shared"].title, numbers["shared"], variances, labels)
    elif outcome is None:
        correlations = _by_time(numbers.get("time"), "rho", rho)
    else:
        correlations = _by_outcome(given["outcome"].values, used, rho)
        if time is not None:
            name, per_unit = ("rho", rho) if phi is None else ("phi", phi)
            correlations = _product(correlations, _by_time(numbers["time"], name, per_unit))
    codes, names = pd.factorize(given["cluster"].values.astype(object).where(used))
    slips.warn_of_twins(given["cluster"].title, names)
    matrix = _assemble(variances, codes, names, correlations, None if len(given) > 2 else rho)
    return pd.DataFrame(matrix, index.copy(), index.copy(), copy=False)


def _assemble(
    variances: Array, codes: np.ndarray, names: Any, correlations: Correlations, rho: float | None
) -> Array:
    """Fill in each cluster's block. An impossible `rho` is named for the largest cluster."""
    matrix = np.zeros((len(codes), len(codes)))
    blocks = pd.Series(codes).groupby(codes).indices
    for code, rows in sorted(blocks.items(), key=lambda block: -len(block[1])):
        if code >= 0 and len(rows) > 1:
            block = np.where(np.eye(len(rows)), 1.0, correlations(rows))
            _require_definite(block, names[code], rho)
            sd = np.sqrt(variances[rows])
            matrix[np.ix_(rows, rows)] = block * np.outer(sd, sd)
    np.fill_diagonal(matrix, variances)
    return matrix


def _require_one_structure(rho: Any, outcome: Any, time: Any, phi: Any, shared: Any) -> None:
    if (rho is None) == (shared is None):
        raise TypeError(
            "Give exactly one of rho, a correlation, and shared=, the variance of a common control "
            "arm."
        )
    if shared is not None and (outcome is not None or time is not None):
        raise TypeError(
            "shared= gives the covariances itself, and takes neither outcome= nor time=. For "
            "several outcomes or times with a common control arm, build the matrix yourself, and "
            "give it to fit as variance=."
        )
    is_both = outcome is not None and time is not None
    if phi is not None and not is_both:
        raise TypeError(
            "phi goes with outcome= and time= together. With time= alone, give that correlation "
            "as rho."
        )
    if is_both and phi is None and isinstance(rho, pd.DataFrame):
        raise TypeError(
            "A matrix as rho gives the correlations between outcomes alone. Give that over one "
            "unit of time as phi=."
        )
    if isinstance(rho, pd.DataFrame) and outcome is None:
        raise TypeError("A matrix as rho needs outcome=, which says what each effect measures.")


def _require_size(rows: int) -> None:
    if not rows:
        checks.enough_studies(0)
    if rows > MAX_ROWS:
        raise ValueError(
            f"There are {rows:,} effects, past the limit of {MAX_ROWS:,} for a dense covariance: "
            f"it would take {8e-9 * rows**2:,.1f} GB. Sort the table by cluster, call covariance "
            "on each cluster, and join them with scipy.sparse.block_diag."
        )


def _complete(
    given: dict[str, Column], numbers: dict[str, Array], labels: pd.Index, missing: str
) -> Mask:
    """Mark the rows that have all their values, and drop or refuse others that are not empty."""
    present = ~columns.empty_rows((column.values for column in given.values()), len(labels))
    gaps = {
        column.title: present
        & (~np.isfinite(numbers[role]) if role in numbers else columns.blank(column.values))
        for role, column in given.items()
    }
    dropped = columns.incomplete_rows(gaps, labels, missing)
    dropped |= (numbers["variance"] == 0) & (missing == "drop")
    columns.report_dropped(
        labels[dropped].rename("row"), "missing values or a variance of 0, and left as NaN"
    )
    return present & ~dropped


def _correlation(name: str, given: Any) -> float:
    value = checks.number(name, given)
    if abs(value) > 1:
        raise ValueError(
            f"{name} is a correlation and must lie between -1 and 1, but is {value:g}."
        )
    return value


def _product(first: Correlations, second: Correlations) -> Correlations:
    return lambda rows: first(rows) * second(rows)


def _by_time(times: Array | None, name: str, given: Any) -> Correlations:
    base = _correlation(name, given)
    if times is None:
        return lambda rows: base
    if base < 0 and np.any(times[np.isfinite(times)] % 1):
        raise ValueError(
            f"A negative {name} has no power for a fraction. Give time= in whole steps."
        )
    return lambda rows: base ** np.abs(times[rows] - times[rows, None])


def _by_outcome(outcomes: pd.Series, used: Mask, rho: Any) -> Correlations:
    codes, levels = pd.factorize(outcomes.astype(object).where(used))
    if isinstance(rho, pd.DataFrame):
        matrix = read_correlation("outcome", rho, tuple(levels)).toarray()
    else:
        matrix = np.where(np.eye(len(levels)), 1.0, _correlation("rho", rho))
    return lambda rows: matrix[np.ix_(codes[rows], codes[rows])]


def _by_control(title: str, shared: Array, variances: Array, labels: pd.Index) -> Correlations:
    mend = (
        "It is the control arm's part of the effect's variance. For any other covariance, build "
        "the matrix yourself and give it to fit as variance=."
    )
    wrong = np.isfinite(variances) & (
        (shared < 0) | (shared > variances * (1 + _RELATIVE_TOLERANCE))
    )
    columns.require_none(wrong, title, "between 0 and the variance", shared, labels, mend)

    def correlations(rows: np.ndarray) -> Array:
        if np.ptp(shared[rows]) > _RELATIVE_TOLERANCE * shared[rows].max():
            raise ValueError(
                f"{title} differs between {some_studies(labels[rows])}, which are in one "
                "cluster. Rows with different control arms need different clusters; and a "
                "correction for a zero cell must be the same in all of a cluster's rows."
            )
        return shared[rows[0]] / np.sqrt(np.outer(variances[rows], variances[rows]))

    return correlations


def _require_definite(block: Array, name: Any, rho: float | None) -> None:
    """Refuse impossible correlations. If all are `rho`, the eigenvalues are known."""
    m = len(block)
    least = np.linalg.eigvalsh(block)[0] if rho is None else min(1 - rho, 1 + (m - 1) * rho)
    if least >= _MIN_EIGENVALUE:
        return
    if rho is None:
        cause = "would be combinations of one another"
        mend = "Check that no two have the same outcome or time, or with both given, the same pair"
    elif rho > 0:
        cause = "would be copies of one another"
        mend = "Use a rho below 1, or keep one effect for each cluster"
    else:
        cause = "cannot all be so opposed"
        mend = f"Use a rho above {-1 / (m - 1):.4g}"
    start = "The" if rho is None else f"With rho={rho:g} the"
    raise ValueError(
        f'{start} covariance is not positive definite: the {m} effects of cluster "{name}" '
        f"{cause}. {mend}."
    )
