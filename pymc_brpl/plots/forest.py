"""The forest plot."""

from __future__ import annotations

from typing import Any, Literal

import pandas as pd
from matplotlib.axes import Axes

from pymc_brpl import _checks
from pymc_brpl._inference.contrasts import Method
from pymc_brpl._inference.prediction import KINDS
from pymc_brpl._report import study_estimates
from pymc_brpl._report.links import Link, Original
from pymc_brpl.plots import _effect_axis
from pymc_brpl.plots._forest import drawing, typesetting
from pymc_brpl.plots._forest.sheet import Sheet
from pymc_brpl.results import Fit, IntervalMethod, analysis_of, job_of


@_checks.keywords
def plot_forest(
    fit: Fit,
    *,
    level: float = 0.95,
    ratio: bool = False,
    scale: Original = None,
    by: Any = None,
    aggregate: Any = None,
    columns: Any = None,
    order: Any = None,
    favours: tuple[str, str] | None = None,
    prediction: bool | Literal["t", "profile"] = True,
    method: IntervalMethod = "profile",
    cluster: Any = None,
    methods: pd.DataFrame | None = None,
    xlim: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the studies with their intervals and weights, and the pooled or fitted effects.

    Correlated rows are grouped by their outermost cluster. The variance parameters, I² and Q are
    written underneath, after a meta-regression's coefficients. An interval that runs beyond the
    axis ends in an arrow.

    Weights are printed only where the weighted mean of the lines is the diamond. That is not so in
    a meta-regression, under a prior on the mean, or where a level's mean also draws on the rows of
    other levels. The squares then show the weights of `Fit.study_effects`, or the precision of
    each aggregated line.

    Parameters
    ----------
    fit : Fit
    level : float
    ratio : bool
        Short for ``scale="ratio"``.
    scale : {"ratio", "proportion", "correlation"}, optional
        Print and label the effects as these, on an axis that is spaced as they were fitted.
    by : str or array-like, optional
        A column's name or values, each of whose levels gets a heading and a diamond. If it is a
        moderator of the fit, the diamonds are the model's, as in `Fit.means`; so is the test that
        they are equal; and any weights add up to 100% within each level.

        Otherwise the diamonds are the separate fits of `Fit.subgroups`, and the weights remain
        those of the whole fit. The test that they have one mean, while each keeps its own variance
        parameters, refers the least sum of their ratio statistics to χ². If the subgroups share
        clusters, or the method is "robust", they are tested as the only moderator of one model,
        and the plot says "in one model".
    aggregate : str or array-like, optional
        A column's name or values, such as the study. Each level gets one line: the generalised
        least-squares mean of its effects under the model's covariance, with their number and their
        total weight. Like a single effect's, its interval shows the sampling error alone. The
        diamonds stay those of the fit. A further column is blank where a line's effects differ.
        Averaging over the levels of a categorical moderator, such as outcomes, gives a warning.
    columns : list or mapping, optional
        Further columns to print: their names, or a mapping from headings to names or values.
    order : str or array-like, optional
        Sort the studies, within subgroups and clusters, by "effect", by "weight" (heaviest first),
        or by a column's name or values (smallest first).
    favours : pair of str, optional
        What effects below and above no effect favour, as in ``("vaccine", "control")``.
    prediction : bool or {"t", "profile"}
        Which prediction interval of `Fit.predict` to draw, if any. True is "t"; "profile" covers
        better. It is drawn under a mean whose rows all have the same moderators and variance.
    method, cluster
        The diamonds' intervals, as in `Fit.summary`. With moderators, "calibrated" runs a
        simulation for each distinct row of them, and the test of separate subgroups sums the χ²
        values of their calibrated p-values.
    methods : DataFrame, optional
        A result of `compare_methods`, whose intervals go under the studies, shortest first.
    xlim : pair of float, optional
        The range of the axis, on the scale shown. By default the studies set it. A study that lies
        wholly outside it is an arrow at the edge, and its numbers are printed as usual.
    ax : Axes, optional
        By default, a new figure that is sized for the studies and their labels.

    Returns
    -------
    Axes
    """
    analysis = analysis_of(fit)
    how = Method.of(level, method, cluster)
    if isinstance(prediction, str):
        _checks.choice("prediction", prediction, KINDS)
    else:
        _checks.flag("prediction", prediction)
    kind = prediction if isinstance(prediction, str) else "t" if prediction else None
    analysis.require_meta_analysis("plot_forest")
    studies = analysis.studies
    estimates = study_estimates.of_rows(analysis, how.level)["estimate"]
    link = _effect_axis.link_for(studies, estimates, scale, ratio)
    ends = None if xlim is None else _effect_axis.read_range("xlim", xlim, link)
    _check_favours(favours, link, ends)
    with job_of(fit, "plot_forest"):
        sheet = Sheet(analysis, how, link, by, aggregate, kind)
        sheet.add_studies(columns, order)
        sheet.add_summary()
    if methods is not None:
        sheet.add_methods(methods)

    with_legend = any(row.fitted is not None for row in sheet.rows)
    extra = 25 * with_legend + typesetting.room_for_favours(favours)
    label = _effect_axis.title(link, studies.effect_name)
    page = typesetting.lay_out(ax, sheet.rows, sheet.names, label, extra)
    drawing.draw(page, link, *(ends or drawing.window(sheet.rows, link, favours is not None)))
    if favours is not None:
        typesetting.write_favours(page, float(link.back(0.0)), favours)
    if with_legend:
        own = "Study" if studies.is_independent else "Effect"
        own = own if aggregate is None else "Mean effect"
        drawing.legend(page, f"{own}, with area by weight", f"Fitted mean ({sheet.source})")
    return page.ax


def _check_favours(favours: Any, link: Link, ends: tuple[float, float] | None) -> None:
    if favours is None:
        return
    if not isinstance(favours, tuple | list) or [isinstance(s, str) for s in favours] != [True] * 2:
        raise TypeError(
            'favours must name the left side and then the right, as in ("treatment", "control"), '
            f"but is {favours!r}."
        )
    if not link.has_null:
        raise ValueError(
            "favours labels the sides of no effect, which a proportion or a rate does not "
            "have. Leave it out."
        )
    if ends is not None and not ends[0] <= 0 <= ends[1]:
        raise ValueError(
            f"favours labels the sides of no effect, {link.back(0.0):g}, which lies outside xlim. "
            "Widen xlim, or leave favours out."
        )
