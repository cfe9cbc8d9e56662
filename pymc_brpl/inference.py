"""The result of a test. Users' programs and pickles know it by this path."""

from __future__ import annotations

from dataclasses import asdict, dataclass

__all__ = ["HypothesisTest"]


@dataclass(frozen=True)
class HypothesisTest:
    """The result of `Fit.test`.

    Attributes
    ----------
    statistic : float
        The penalised likelihood-ratio or Wald statistic, on the χ² scale for every alternative.
        A robust test's is an F statistic, which for one coefficient is t².
    df : int
        The number of parameters that the null fixes. A variance of 0 fixes its correlations too.
    pvalue : float
    mcse : float
        The Monte Carlo standard error of a bootstrap or calibrated p-value; otherwise 0.
    df_denominator : float or None
        The second degrees of freedom of a robust test's F distribution; otherwise None.
    """

    statistic: float
    df: int
    pvalue: float
    mcse: float = 0.0
    df_denominator: float | None = None  # older pickles lack it, and find this default

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in asdict(self).items() if value is not None)
        return f"HypothesisTest({', '.join(shown)})"
