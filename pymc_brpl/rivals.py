"""The nine methods of the paper's forest plot, side by side."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import brentq

from pymc_brpl._common import checks
from pymc_brpl._common.types import Array, Seed
from pymc_brpl._common.wording import warn
from pymc_brpl._numerics.distributions import critical_value
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.least_squares import LeastSquares, in_chunks
from pymc_brpl.inference import _tables
from pymc_brpl.inference._higher_order import HigherOrder
from pymc_brpl.inference._methods import read_method
from pymc_brpl.results import Fit, analysis_of

__all__ = ["compare_methods"]

# In standard errors: the error of a limit, and the size below which a residual or estimate is 0.
_LIMIT_TOLERANCE, _ZERO_TOLERANCE = 1e-13, 1e-10


@checks.keywords
def compare_methods(
    fit: Fit, name: str, *, level: float = 0.95, random_seed: Seed = None
) -> pd.DataFrame:
    """Test one coefficient against 0 by nine methods, and give each method's confidence interval.

    Each interval holds the values that the method's own test does not reject. The fit must be a
    meta-analysis or meta-regression of independent effect sizes, with one between-study variance
    and no priors. A fit of counts is refused.

    Parameters
    ----------
    fit : Fit
        The fit whose studies and moderators are used. Its penalty makes no difference.
    name : str
        The name of the coefficient, as in `Fit.params`.
    level : float, default 0.95
        The confidence level, as a proportion.
    random_seed : int or numpy.random.Generator, optional
        The seed of the random numbers for double resampling.

    Returns
    -------
    pandas.DataFrame
        A row for each method, with these columns:

        - ``estimate``: the estimate of the coefficient. A method that is only a test shows the
          estimate from which it starts.
        - ``lower``, ``upper``: the limits of the confidence interval.
        - ``pvalue``: the two-sided p-value.

        The rows are these:

        - ``wald``: maximum likelihood, with the Wald test.
        - ``dersimonian-laird``: the moment estimate of tau2, with the Wald test.
        - ``double-resampling``: the method of Zeng and Lin. This row is absent if the model has
          moderators.
        - ``lr``: maximum likelihood, with the likelihood-ratio test.
        - ``knapp-hartung``: the moment estimate of tau2, with the t test of Knapp and Hartung.
        - ``mean-brpl``: the likelihood-ratio test under the mean penalty.
        - ``bartlett``: the likelihood-ratio test with Bartlett's correction. With moderators, this
          row differs from the result of the R package metatest, whose correction depends on the
          units of the effects.
        - ``skovgaard``: the likelihood-ratio test with Skovgaard's correction.
        - ``median-brpl``: the likelihood-ratio test under the median penalty, which is the default
          of `fit`.

    References
    ----------
    Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects meta-analysis
    and meta-regression. Stat Methods Med Res 28(6):1622–1636. doi:10.1177/0962280218771717.

    DerSimonian R, Laird N (1986). Meta-analysis in clinical trials. Control Clin Trials 7:177–188.

    Knapp G, Hartung J (2003). Improved tests for a random effects meta-regression with a single
    covariate. Stat Med 22:2693–2710.

    Huizenga HM, Visser I, Dolan CV (2011). Testing overall and moderator effects in random effects
    meta-regression. Br J Math Stat Psychol 64:1–19.

    Zeng D, Lin DY (2015). On random-effects meta-analysis. Biometrika 102:281–294.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.bcg()
    >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
    >>> brpl.compare_methods(fit, "Intercept", random_seed=1).round(3)
                       estimate  lower  upper  pvalue
    method
    wald                 -0.711 -1.048 -0.374   0.000
    dersimonian-laird    -0.714 -1.064 -0.364   0.000
    double-resampling    -0.714 -1.071 -0.357   0.001
    lr                   -0.711 -1.089 -0.355   0.001
    knapp-hartung        -0.714 -1.108 -0.320   0.002
    mean-brpl            -0.715 -1.111 -0.339   0.001
    bartlett             -0.711 -1.119 -0.328   0.002
    skovgaard            -0.711 -1.128 -0.332   0.002
    median-brpl          -0.717 -1.128 -0.326   0.002
    """
    analysis = analysis_of(fit).gaussian("compare_methods")
    analysis.studies.require_simple("compare_methods", "Use Fit.test and Fit.confint.")
    analysis.require_meta_analysis("compare_methods", flat=True)
    j = analysis.position(name)
    studies = analysis.studies
    if j == len(studies.coefficients):
        raise ValueError(
            f'compare_methods is for a coefficient. For "{name}", see Fit.heterogeneity.'
        )
    level = checks.level(level)
    seed = checks.seed(random_seed)
    z = critical_value(level)
    ml = analysis.with_penalty("none")
    squares = analysis.profile.squares
    tau2 = float(squares.moment_estimate())
    moment = squares.at(tau2)
    estimate = moment.beta[j]
    se = moment.se[j]
    corrected = HigherOrder(ml, j)
    if corrected.skovgaard_fails(z):
        warn(
            "Skovgaard's correction breaks down on these studies, as it does where the likelihood "
            "is nearly flat in tau2. Do not rely on that row."
        )

    rows = {
        "wald": _normal(ml.params[j], ml.se[j : j + 1], level),
        "dersimonian-laird": _normal(estimate, np.array([se]), level),
    }
    if len(studies.coefficients) == 1 and np.ptp(studies.design) == 0:
        errors = _resampled_errors(squares, tau2, seed) / abs(studies.design[0, 0])
        rows["double-resampling"] = _normal(estimate, errors, level)
    rows |= {
        "lr": _profile(ml, j, level),
        "knapp-hartung": _knapp_hartung(estimate, se, moment.q, studies.residual_df, level),
        "mean-brpl": _profile(analysis.with_penalty("mean"), j, level),
        "bartlett": corrected.invert(corrected.bartlett, z),
        "skovgaard": corrected.invert(corrected.skovgaard, z),
        "median-brpl": _profile(analysis.with_penalty("median"), j, level),
    }
    columns = ["estimate", "lower", "upper", "pvalue"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("method")
    table.attrs = {"name": name, "level": level}
    return table


def _normal(estimate: float, errors: Array, level: float) -> list[float]:
    """Refer an estimate to an equal mixture of normal distributions, which may be just one."""

    def pvalue(distance: float) -> float:
        return float(2 * special.ndtr(-distance / errors).mean())

    z = critical_value(level)
    bracket = 0.99 * z * errors.min(), 1.01 * z * errors.max()
    half = brentq(lambda d: pvalue(d) - (1 - level), *bracket, xtol=_LIMIT_TOLERANCE * errors.min())
    return [estimate, estimate - half, estimate + half, pvalue(abs(estimate))]


def _resampled_errors(squares: LeastSquares, tau2: float, seed: np.random.SeedSequence) -> Array:
    """Re-estimate tau2 on effects drawn at the moment fit, and give each one's standard error.

    This is Zeng and Lin's first resampling. Their second is exactly normal, so it needs no draws.
    """
    random = np.random.default_rng(seed)
    variance = squares.variance
    draws = int(np.clip(20_000_000 // len(variance), 200, 200_000))

    def q(rows: Array) -> Array:
        sd = np.sqrt(variance + tau2 / squares.unit)
        effect = random.normal(0, sd, (len(rows), len(variance)))
        mean = np.average(effect, axis=1, weights=1 / variance)
        return (effect - mean[:, None]) ** 2 @ (1 / variance)

    def error(tau2: Array) -> Array:
        return np.sum(1 / (squares.unit * variance + tau2[:, None]), axis=1) ** -0.5

    estimates = squares.moment_estimate(in_chunks(q, len(variance), np.empty(draws)))
    return in_chunks(error, len(variance), estimates)


def _knapp_hartung(estimate: float, se: float, q: float, df: int, level: float) -> list[float]:
    if q < _ZERO_TOLERANCE**2:
        warn(
            "The effects fit the model exactly, so the Knapp–Hartung standard error is 0 and its "
            "interval and p-value mean nothing."
        )
        return [estimate, estimate, estimate, float(abs(estimate) < _ZERO_TOLERANCE * se)]
    se *= np.sqrt(q / df)
    half = -special.stdtrit(df, (1 - level) / 2) * se
    return [estimate, estimate - half, estimate + half, 2 * special.stdtr(df, -abs(estimate) / se)]


def _profile(analysis: Analysis, j: int, level: float) -> list[float]:
    row = np.eye(analysis.p)[[j]]
    name = pd.Index([analysis.names[j]])
    table = _tables.contrasts(analysis, row, name, read_method(level=level), np.zeros(1))
    return table.drop(columns="se").iloc[0].tolist()
