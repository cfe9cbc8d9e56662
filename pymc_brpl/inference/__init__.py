"""Hold the result of a test, as a `HypothesisTest`.

That class is also ``pymc_brpl.HypothesisTest``, so you need not import this module.

Examples
--------
>>> import pymc_brpl as brpl
>>> brpl.inference.HypothesisTest(statistic=3.84, df=1, pvalue=0.05).pvalue
0.05
"""

from __future__ import annotations

from dataclasses import asdict, dataclass

__all__ = ["HypothesisTest"]


@dataclass(frozen=True)
class HypothesisTest:
    """The result of `Fit.test` or `Fit.asymmetry`.

    Parameters
    ----------
    statistic : float
        The penalised likelihood-ratio statistic, or the Wald statistic. It is on the scale of χ²
        even if the test is one-sided. The statistic of a robust test is an F statistic, which for
        one coefficient is the square of t.
    df : int
        The degrees of freedom, which is the number of parameters that the null hypothesis fixes. A
        null hypothesis that sets a variance to 0 also fixes the correlations of that variance.
    pvalue : float
        The p-value.
    mcse : float
        The Monte Carlo standard error of a bootstrap or calibrated p-value. It is 0 for the other
        methods.
    df_denominator : float or None
        The denominator degrees of freedom of a robust test's F distribution. It is None for the
        other methods.

    Examples
    --------
    Each of the values above is an attribute of the result.

    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.bcg()
    >>> fit = brpl.fit("log_rr ~ latitude", trials, variance="variance", labels="trial")
    >>> result = fit.test("latitude")
    >>> print(f"χ² = {result.statistic:.2f}, df = {result.df}, p = {result.pvalue:.3f}")
    χ² = 6.49, df = 1, p = 0.011
    """

    statistic: float
    df: int
    pvalue: float
    mcse: float = 0.0
    df_denominator: float | None = None  # older pickles lack it, and find this default

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in asdict(self).items() if value is not None)
        return f"HypothesisTest({', '.join(shown)})"
