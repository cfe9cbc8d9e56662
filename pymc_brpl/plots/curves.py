"""Plots along one parameter: the likelihood-ratio statistics, and the posterior."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_brpl._common import checks
from pymc_brpl._common.types import PENALTIES
from pymc_brpl._numerics.distributions import critical_value
from pymc_brpl._report.display import METHOD_NAMES
from pymc_brpl._search.analysis import NoEstimate
from pymc_brpl.inference import _curves
from pymc_brpl.network import Network
from pymc_brpl.plots import _results, _style
from pymc_brpl.plots._style import ACCENT, GUIDE, INK
from pymc_brpl.posterior import analysis_behind, draws_of, profile_intervals
from pymc_brpl.results import Fit


@checks.keywords
def plot_profile(
    fit: Fit, name: str | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw the likelihood-ratio statistic of one parameter under each of the three penalties.

    A horizontal line marks the χ² cut-off. The limits of a profile confidence interval are the
    values at which a curve crosses that line. If the model has priors, or has no variance to
    estimate, only the fit's own curve is drawn.

    Parameters
    ----------
    fit : Fit
        The result of `fit` or `find_map`.
    name : str, optional
        The name of the parameter, as in `Fit.params`. By default, it is the last coefficient.
    level : float, default 0.95
        The confidence level, as a proportion.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the plot. Save the figure with ``ax.figure.savefig("name.pdf")``.

    See Also
    --------
    Fit.profile : The values of the fit's own curve.

    Notes
    -----
    For sparse counts, an estimate may not exist under the mean penalty or without a penalty. That
    curve is then left out, and the legend says so.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.bcg()
    >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
    >>> ax = brpl.plot_profile(fit, "tau2")
    >>> ax.figure.savefig("profile.pdf")
    """
    analysis = _results.analysis_of(fit, "plot_profile")
    name = analysis.names[analysis.p - 1] if name is None else name
    j = analysis.position(name)
    z = critical_value(checks.level(level))
    alone = bool(analysis.priors) or not analysis.parameters
    analyses = []
    absent = []
    for penalty in [analysis.penalty] if alone else PENALTIES:
        try:
            analyses.append(analysis.with_penalty(penalty))
        except NoEstimate:
            absent.append(METHOD_NAMES[penalty])
    top = 1.5 * z**2
    points = 151 if analysis.studies.has_one_variance else 61
    ranges = [_curves.profile_range(each, j, np.sqrt(top), points) for each in analyses]
    ranges = [values[np.isfinite(values)] for values in ranges]
    ax = _style.axes(ax, _style.room_for(name, 6.4))
    for each, values in zip(analyses, ranges, strict=True):
        ends = _curves.profile_range(each, j, z, 2)  # so that it crosses exactly at the limits
        values = np.union1d(values, ends[np.isfinite(ends)])
        curve = _curves.profile(each, name, values)
        label = f"{_style.source(each)} with priors" if each.priors else _style.source(each)
        ax.plot(values, curve.to_numpy(), label=label, **_style.PENALTY_STYLES[each.penalty])
    for method in absent:
        ax.plot([], [], " ", label=f"{method}: no estimate exists")
    ax.axhline(
        z**2, color=GUIDE, linewidth=0.9, linestyle="-.", label=f"{_style.percent(level)} cut-off"
    )
    # Maximum likelihood has the shortest range. Without it, all ranges may be nearly unbounded.
    core = _curves.profile_range(analysis, j, 1.0, 2) if absent else ranges[0]
    _style.compress_tails(ax, core[[0, -1]], np.sort(np.concatenate(ranges))[[0, -1]], name)
    ax.set(ylim=(0, top), ylabel="Likelihood-ratio statistic")
    _style.legend(ax)
    return ax


@checks.keywords
def plot_posterior(
    fit: Fit | Network, idata: Any, name: Any = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw a histogram of posterior draws, above the credible and the profile intervals.

    The most extreme draws are left off the axis, but they count towards the credible interval.

    Parameters
    ----------
    fit : Fit or Network
        The result of `fit`, `find_map` or `fit_network`.
    idata : arviz.InferenceData or xarray.DataTree
        The result of `sample` for the same fit, or of ``pm.sample`` on the fit's model.
    name : str, optional
        The name of the parameter, as in `Fit.params` or in `Network.summary`. By default, it is
        the last coefficient or treatment.
    level : float, default 0.95
        The level of both intervals, as a proportion.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the plot. Save the figure with ``ax.figure.savefig("name.pdf")``.

    See Also
    --------
    compare_posterior : The same intervals in a table.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.bcg()
    >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
    >>> quick = {"draws": 200, "tune": 200, "chains": 2}  # keep the defaults for real work
    >>> idata = brpl.sample(fit, **quick, random_seed=1, progressbar=False)
    >>> ax = brpl.plot_posterior(fit, idata, "tau2")
    >>> ax.figure.savefig("posterior.pdf")
    """
    analysis = analysis_behind(fit)
    j = _position(fit, name)
    tail = (1 - checks.level(level)) / 2
    name, draws = list(draws_of(fit, idata).items())[j]
    name = f"{name} versus {fit.reference}" if isinstance(fit, Network) and j < analysis.p else name
    credible = np.quantile(draws, [0.5, tail, 1 - tail])
    profile = profile_intervals(fit, level).to_numpy()[j]
    shown = np.append(np.quantile(draws, [tail / 3, 1 - tail / 3]), profile[np.isfinite(profile)])
    whole = np.array([shown.min(), shown.max()])

    ax = _style.axes(ax, _style.room_for(name, 6.4))
    _style.compress_tails(ax, np.clip(profile[1:], *whole), whole, name)
    scale = ax.xaxis.get_transform()
    start, stop = scale.transform(whole)
    edges = scale.inverted().transform(np.linspace(start, stop, 51))
    share = np.histogram(draws, edges)[0] / len(draws)
    ax.stairs(share, edges, fill=True, color="#CCCCCC", label="Posterior draws")
    percent = _style.percent(level)
    bars = [
        (credible, "o--", INK, f"Posterior median, {percent} credible interval"),
        (profile, "D-", ACCENT, f"{_style.source(analysis)}, {percent} profile interval"),
    ]
    for row, (values, style, colour, label) in enumerate(bars, start=1):
        x, y = np.clip(values[[1, 0, 2]], *whole), np.full(3, -0.08 * row * share.max())
        ax.plot(x, y, style, color=colour, markevery=[1], label=label)
        ax.plot(x[::2], y[::2], "|", color=colour, markersize=8)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= 1.05 * share.max()])
    ax.set(ylim=(-0.24 * share.max(), 1.05 * share.max()), ylabel="Share of draws")
    _style.legend(ax, columns=1)
    return ax


def _position(fit: Fit | Network, name: Any) -> int:
    """Find a parameter of a Fit, or a row of a network's summary. None is the last effect."""
    analysis = analysis_behind(fit)
    if not isinstance(fit, Network):
        return analysis.position(analysis.names[analysis.p - 1] if name is None else name)
    if name is None:
        return analysis.p - 1
    if str(name) == str(fit.reference):
        raise ValueError(f'"{name}" is the reference, whose effect is 0. Name another treatment.')
    names = [str(each) for each in fit._fitted.summary_names(fit._reference)]
    checks.choice("name", str(name), names)
    return names.index(str(name))
