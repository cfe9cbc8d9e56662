"""Whether the flat-prior posterior is proper, and which of its moments exist."""

from __future__ import annotations

import numpy as np

from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._counts.analysis import CountAnalysis
from pymc_brpl._network.fitted import Fitted
from pymc_brpl._sampling import count_tails
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._search.likelihood import Multilevel
from pymc_brpl._search.objective import GaussianObjective
from pymc_brpl._search.several_variances.charts import Atlas
from pymc_brpl._studies.parameters import are_variances, subsets

_MOST_SUBSETS = 12  # with more variances, only sets of one, two and all of them are tried
_GROWTHS = 1e7, 1e8  # multiples of a variance, so large that the density falls as a power
_ROUNDING = 0.02  # the powers are multiples of 1/24 at the finest, and are measured far closer


def excess(analysis: Analysis, penalty: Penalty) -> Array:
    """Give the power at which each variance's tail probability falls. Refuse 0, and warn up to 2.

    A correlation has no tail, and gets infinity.
    """
    studies = analysis.studies
    if isinstance(analysis, CountAnalysis):
        powers, of_beta = count_tails.powers(analysis, penalty, _ROUNDING)
        counted = f"only {analysis.counts.has_all_cells.sum()} studies that have no zero cell,"
    else:
        find = _simple if studies.is_simple and np.all(studies.loading) else _measured
        powers, of_beta = find(analysis.gaussian("sample"), penalty)
        counted = f"{len(studies.effect)} studies"
    _warn_of_moments(counted, studies.variance_names, powers, of_beta)
    return powers


def network_excess(fitted: Fitted, penalty: Penalty) -> Array:
    """Do as `excess` does, in words that do not count the rotated rows."""
    if fitted.fixed_tau2 is not None:
        return np.empty(0)
    evidence = fitted.evidence
    df = evidence.residual_df
    power, least = _power(df, len(evidence.treatments) - 1, penalty)
    counted = (
        f"{len(evidence.studies)} studies of {len(evidence.treatments)} treatments, which leave "
        f"{df} residual degree{'s' if df > 1 else ''} of freedom,"
    )
    if power <= 0:
        mend = "fix tau2 in fit_network"
        if penalty != "none" and df >= _power(df, 0, "none")[1]:
            mend = "leave out penalty="
        raise ValueError(
            f'With {counted} and with penalty="{penalty}", the flat-prior posterior is improper. '
            f"It would take at least {least} residual degrees of freedom. The network's profile "
            f"intervals remain valid; or {mend}; or give tau2 a proper prior, as a Potential in "
            "Network.model, and call pm.sample."
        )
    _warn_of_moments(counted, ["tau2"], np.array([power]), power)
    return np.array([power])


def _warn_of_moments(counted: str, names: list[str], powers: Array, of_beta: float) -> None:
    needs = [("mean of beta", of_beta, 0.5), ("sd of beta", of_beta, 1)]
    for name, power in zip(names, powers, strict=True):
        needs += [(f"mean of {name}", power, 1), (f"sd of {name}", power, 2)]
    absent = [moment for moment, power, least in needs if power <= least + _ROUNDING]
    if absent:
        warn(
            f"With {counted} the posterior has such heavy tails that "
            f"these do not exist: {', '.join(absent)} (sd is the standard deviation). ArviZ's "
            "columns for them, and their Monte Carlo errors, mean nothing. Use medians and "
            "quantiles, as compare_posterior does."
        )


def _power(residual_df: int, p: int, penalty: Penalty) -> tuple[float, int]:
    """Give tau2's power in the paper's model, and the least residual df that makes it positive."""
    lost = {"none": 0, "mean": p, "median": p + 2 / 3}[penalty]
    return (residual_df - lost) / 2 - 1, int(lost) + 3


def _simple(analysis: GaussianAnalysis, penalty: Penalty) -> tuple[Array, float]:
    k, p = analysis.studies.design.shape
    power, least = _power(k - p, p, penalty)
    if power <= 0:
        raise ValueError(
            f'With {k} studies, {p} coefficient{"s" if p > 1 else ""} and penalty="{penalty}", the '
            f"flat-prior posterior is improper. It would take at least {p + least} studies. "
            "The fit's profile intervals remain valid; or give tau2 a proper prior in your own "
            "model."
        )
    return np.array([power]), power


def _measured(analysis: GaussianAnalysis, penalty: Penalty) -> tuple[Array, float]:
    """Measure how the density falls as each set of variances grows, against their volume."""
    studies = analysis.studies
    layout = analysis.layout
    if not studies.parameters:
        return np.empty(0), np.inf
    is_variance = are_variances(studies.parameters)
    count = int(is_variance.sum())
    sets = subsets(is_variance, range(1, count + 1) if count <= _MOST_SUBSETS else (1, 2, count))
    likelihood = Multilevel(studies, penalty, layout)
    heights = []
    log_dets = []
    atlas = Atlas(studies, GaussianObjective(likelihood, studies.parameters))
    base = np.zeros(len(is_variance))
    base[is_variance] = [atlas.extent(theta)[1] for theta in layout.whiten.T[is_variance]]
    for growth in _GROWTHS:
        natural = base * np.where(sets, growth, 1)
        value, _, root = likelihood(layout.theta(natural))
        log_dets.append(np.linalg.slogdet(root)[1])
        heights.append(value + log_dets[-1])  # with the coefficients integrated out
    powers = np.round((heights[0] - heights[1]) / np.log(10) - sets.sum(axis=1), 2)
    if not powers.min() > _ROUNDING:
        worst = sets[np.argmax(~(powers > _ROUNDING))]
        names = quoted(studies.parameters[a].name for a in np.flatnonzero(worst))
        raise ValueError(
            f'With penalty="{penalty}", the flat-prior posterior is improper: there are too few '
            f"levels to bound {names}. The fit's profile intervals remain valid; or write your own "
            "model with a proper prior, and call pm.sample."
        )
    widening = log_dets[1] - log_dets[0] > 0.5
    return np.where(sets, powers[:, None], np.inf).min(axis=0), powers[widening].min(initial=np.inf)
