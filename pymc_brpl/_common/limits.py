"""The limits of size and of magnitude."""

from __future__ import annotations

MAX_STUDIES = 1_000_000
MAX_COEFFICIENTS = 200
MAX_VARIANCE_PARAMETERS = 21
MAX_BLOCK = 2_000  # rows, or effects, that must be inverted together
MAX_DENSE = 1e8  # numbers in one array that an evaluation makes
MAX_OUTCOMES = 1_000_000_000  # in memory; Dask-backed input has no limit
MAX_COUNT = 10**9  # events, or participants in an arm; SciPy draws tables in 32-bit integers
MAX_COUNT_STUDIES = 10_000
MAX_COUNT_COEFFICIENTS = 50
MAX_COUNT_TAU2 = 1e12  # the quadrature is tested up to here
MAX_REPLICATES = 100_000_000
MAX_SIMULATED_EFFECTS = 10_000_000_000
# Past these, squares overflow or rounding error outweighs the least precise study.
MAX_MAGNITUDE = 1e50
MAX_VARIANCE_RATIO = 1e20
MAX_STANDARDISED = 1e40


def require_size(studies: int = 0, coefficients: int = 0, parameters: int = 0) -> None:
    """Refuse an analysis past the limits, before its arrays are made."""
    if studies > MAX_STUDIES:
        raise ValueError(
            f"There are {studies:,} studies, past the limit of {MAX_STUDIES:,}. "
            "For many separate analyses, see fit_many."
        )
    if coefficients > MAX_COEFFICIENTS:
        raise ValueError(
            f"The model has {coefficients:,} coefficients, past the limit of {MAX_COEFFICIENTS}. "
            "Use fewer moderators, and check that none is an identifier read as a category."
        )
    if parameters > MAX_VARIANCE_PARAMETERS:
        raise ValueError(
            f"The model has {parameters:,} variances and correlations, past the limit of "
            f"{MAX_VARIANCE_PARAMETERS}. Use fewer random terms, or uncorrelated effects."
        )


def block_too_large(title: str, rows: int) -> str:
    """Say that too many rows are correlated with each other."""
    return (
        f"{title} links {rows:,} rows in one dense block, past the limit of {MAX_BLOCK:,}. Write "
        "what they share as a random term, or set negligible covariances to 0."
    )
