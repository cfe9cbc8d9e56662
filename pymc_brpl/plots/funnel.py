"""The funnel plot: the effects against their precision."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_brpl._common import checks
from pymc_brpl._common.types import Array
from pymc_brpl._numerics.distributions import critical_value
from pymc_brpl._report import study_estimates
from pymc_brpl._report.links import Link, Original
from pymc_brpl._search.analysis import Analysis
from pymc_brpl.plots import _effect_axis, _results, _style
from pymc_brpl.plots._style import ACCENT, GUIDE, INK, LITERAL, SHADE
from pymc_brpl.results import Fit

_SIDES = np.array([[-1], [1]])
_PVALUE_BANDS = (0.1, 0.05, "#BDBDBD"), (0.05, 0.01, "#E3E3E3")


@checks.keywords
def plot_funnel(
    fit: Fit,
    *,
    level: float = 0.95,
    ratio: bool = False,
    scale: Original = None,
    contours: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw a funnel plot of the effects against their standard errors.

    The plot shows the regions in which the effects should fall if the model is right. If the model
    has moderators, it shows residuals in place of effects. Dependent effects are drawn one by one,
    so a cluster of them can look like asymmetry.

    Parameters
    ----------
    fit : Fit
        The result of `fit` or `find_map`.
    level : float, default 0.95
        The proportion of the effects that each region should hold.
    ratio : bool, default False
        True is short for ``scale="ratio"``.
    scale : {"ratio", "proportion", "correlation"}, optional
        Label the axis of effects on this scale, as in `plot_forest`. The standard errors stay on
        the scale on which the effects were fitted.
    contours : bool, default False
        Whether to shade the regions in which a study's own two-sided test of no effect has a
        p-value between 0.1 and 0.05, and between 0.05 and 0.01. Those tests concern the effects
        themselves. So if the model has moderators, the plot then shows the effects and not the
        residuals, and it has no fitted region.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the plot. Save the figure with ``ax.figure.savefig("name.pdf")``.

    See Also
    --------
    Fit.asymmetry : A test for the asymmetry of the funnel.

    Notes
    -----
    For counts, each standard error is computed at the study's fitted mean, and not at its own
    estimate. A study with a zero cell is drawn as an arrow at the edge, and a study without
    information is not drawn. ``contours=True`` is refused.

    References
    ----------
    Peters JL, Sutton AJ, Jones DR, Abrams KR, Rushton L (2008). Contour-enhanced meta-analysis
    funnel plots help distinguish publication bias from other causes of asymmetry. J Clin Epidemiol
    61:991–996.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.bcg()
    >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
    >>> ax = brpl.plot_funnel(fit, scale="ratio", contours=True)
    >>> ax.figure.savefig("funnel.pdf")
    """
    analysis = _results.analysis_of(fit, "plot_funnel")
    analysis.require_meta_analysis("plot_funnel")
    checks.flag("contours", contours)
    studies = analysis.studies
    z = critical_value(checks.level(level))
    own = study_estimates.of_rows(analysis, level)
    link = _effect_axis.link_for(studies, own["estimate"], scale, ratio)
    pooled = bool(np.all(studies.design == 1))
    if contours and not link.has_null:
        raise ValueError(
            "contours shows tests of no effect, which a proportion or a rate does not "
            "have. Leave it out."
        )
    if contours:
        analysis.gaussian(
            "contours=True", "leave it out, and see plot_forest for each study's interval"
        )
    as_residuals = not (pooled or contours)
    centre, x, label = _points(analysis, own["estimate"].to_numpy(), link, as_residuals)
    se = own["se"].to_numpy()
    seen = ~np.isnan(x) & np.isfinite(se)
    if not np.isfinite(x[seen]).any():
        raise ValueError("plot_funnel needs a study with a finite estimate. Try plot_forest.")
    x = x[seen]
    se = se[seen]
    finite = np.isfinite(x)
    points = _style.points_name(studies) + _style.not_drawn(seen)

    def place(values: Any) -> Array:
        return link.back(np.clip(values, -link.reach, link.reach))

    shown = [x[finite]]
    grid = np.linspace(0, 1.08 * se.max(), 100)
    percent = _style.percent(level)
    ax = _style.axes(ax, _style.room_for(label, 6.4))
    ax.plot(place(x[finite]), se[finite], "o", color=INK, markersize=4, zorder=3, label=points)
    if pooled or not contours:
        ax.axvline(float(place(centre)), color=GUIDE, linewidth=0.9, label="Fitted mean")
        tau2 = 0.0 if analysis.doubt else analysis.true_variances().mean()
        outer = centre + _SIDES * z * np.sqrt(grid**2 + tau2)
        shown.append(outer.ravel())
        if not contours:
            left, right = place(centre + _SIDES * z * grid)
            words = f"{percent} region, sampling error"
            ax.fill_betweenx(grid, left, right, color=SHADE, label=words)
        varies = bool(studies.parameters or tau2) and not analysis.doubt
        if varies or contours:
            what = "with τ²" if studies.is_independent else "with all random terms"
            words = f"{percent} region, {what if varies else 'sampling error'}"
            ax.plot(place(outer[0]), grid, "--", color=ACCENT, label=words)
            ax.plot(place(outer[1]), grid, "--", color=ACCENT)
    if contours:
        shown.append(_shade_contours(ax, grid, place))
    low, high = np.sort(np.concatenate(shown))[[0, -1]]
    low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)
    _effect_axis.set_up(ax, "x", low, high, link)
    key: str | None = "Studies with a zero cell"
    for end, edge, arrow in (-np.inf, low, "<"), (np.inf, high, ">"):
        if len(errors := se[x == end]):
            at = place(np.full(len(errors), edge))
            ax.plot(at, errors, arrow, color=INK, markersize=5, clip_on=False, label=key)
            key = None
    where = "" if studies.counts is None else " at the fitted mean"
    ax.set(ylim=(grid[-1], -0.02 * grid[-1]), ylabel=_effect_axis.error_title(link, where))
    ax.set_xlabel(_style.wrapped(label), **LITERAL)
    _style.legend(ax, columns=2 if studies.is_independent and seen.all() else 1)
    return ax


def _points(
    analysis: Analysis, estimates: Array, link: Link, as_residuals: bool
) -> tuple[float, Array, str]:
    """Give the funnel's centre, the studies' places, and the label of their axis."""
    studies = analysis.studies
    fitted = studies.design @ analysis.profile.beta
    if not as_residuals:
        return fitted[0], estimates, _effect_axis.title(link, studies.effect_name)
    if not link.keeps_differences:
        raise ValueError(
            f"With moderators plot_funnel draws residuals, and a difference in {link.effects} is "
            f"no {link.scale}. Leave out scale=."
        )
    label = f"Residual {link.title.lower()}" if link.title else f"Residual of {studies.effect_name}"
    return 0.0, estimates - fitted, label


def _shade_contours(ax: Axes, se: Array, place: Callable[[Any], Array]) -> Array:
    """Shade the bands of p-values on both sides of no effect, and give their widest points."""
    for most, least, colour in _PVALUE_BANDS:
        for side, label in (-1, f"{least} < p < {most}"), (1, None):
            near, far = (place(side * critical_value(1 - p) * se) for p in (most, least))
            ax.fill_betweenx(se, near, far, color=colour, linewidth=0, label=label)
    return _SIDES[:, 0] * critical_value(1 - _PVALUE_BANDS[-1][1]) * se[-1]
