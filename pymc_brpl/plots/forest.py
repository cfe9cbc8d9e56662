"""The forest plot."""

from __future__ import annotations

from typing import Any, Literal

import pandas as pd
from matplotlib.axes import Axes

from pymc_brpl._common import checks
from pymc_brpl._report import study_estimates
from pymc_brpl._report.links import Original, read_per
from pymc_brpl.inference._methods import IntervalMethod, read_method
from pymc_brpl.inference._rows.prediction import KINDS
from pymc_brpl.network import Network
from pymc_brpl.plots import _effect_axis
from pymc_brpl.plots._forest import treatments
from pymc_brpl.plots._forest.figure import Frame
from pymc_brpl.plots._forest.sheet import Sheet
from pymc_brpl.results import Fit, analysis_of, job_of

_NOT_FOR_NETWORKS = {
    "by": "its rows are treatments, and a network has no subgroups",
    "aggregate": "its rows are treatments, and not studies",
    "cluster": 'a network has no method="robust"',
    "methods": "compare_methods is for the result of fit",
    "label": "each row has its treatment's name, and there is no pooled row",
    "per": "a network estimates differences and ratios, and no proportion or rate",
}


@checks.keywords
def plot_forest(
    fit: Fit | Network,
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
    label: str | None = None,
    per: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a forest plot of the studies, with their intervals and weights and the pooled effect.

    For a meta-regression, the plot shows the fitted means. Correlated rows are grouped by their
    outermost cluster. Under the studies, the plot prints the pooled effect with its p-value, or the
    coefficients of a meta-regression with theirs. Then come the variance parameters, I² and Q. A
    proportion or a rate has no p-value, because no value of it means "no effect". An interval that
    passes the end of the axis ends in an arrow.

    For a `Network`, the plot shows each treatment against the reference. See the notes below.

    Parameters
    ----------
    fit : Fit or Network
        The result of `fit`, `find_map` or `fit_network`.
    level : float, default 0.95
        The confidence level, as a proportion.
    ratio : bool, default False
        True is short for ``scale="ratio"``.
    scale : {"ratio", "proportion", "correlation"}, optional
        Print the effects and label the axis on this scale, as in `Fit.summary`. Distances along the
        axis stay those of the scale on which the effects were fitted.
    by : str or array-like, optional
        The subgroup of each row, as a column's name or as values. Each subgroup gets a heading and
        a diamond. The notes below say how the diamonds are computed.
    aggregate : str or array-like, optional
        A grouping of the rows, such as the study, as a column's name or as values. Each group is
        drawn as one line, with the number of its effects and their total weight. The line shows the
        generalised least-squares mean of those effects under the model's covariance. Its interval
        shows the sampling error alone, as the interval of a single effect does. The diamonds stay
        those of the fit. A further column is blank for a group whose rows differ in that column.
        There is a warning if a line averages over the categories of a moderator, such as different
        outcomes.
    columns : list or mapping, optional
        Further columns to print beside the studies. Give a list of column names, or a mapping from
        headings to column names or values.
    order : str or array-like, optional
        How to sort the studies within their subgroups and clusters. Give "effect", "weight"
        (heaviest first), or a column's name or values (smallest first).
    favours : pair of str, optional
        What is favoured on the left and on the right of no effect, as in
        ``("vaccine", "control")``.
    prediction : bool or {"t", "profile"}, default True
        Which prediction interval of `Fit.predict` to draw. False draws none, and True means "t".
        The "profile" interval has better coverage. The interval is drawn under a diamond only if
        all of that diamond's rows have the same moderators and the same variance of true effects.
    method : {"profile", "wald", "calibrated", "robust"}, default "profile"
        The method for the intervals of the diamonds, as in `Fit.confint`. With moderators,
        "calibrated" runs one simulation for each distinct row of moderators.
    cluster : str or array-like, optional
        The clusters for ``method="robust"``, as in `Fit.confint`.
    methods : pandas.DataFrame, optional
        A result of `compare_methods`. Its intervals are drawn under the studies, with the shortest
        first.
    xlim : pair of float, optional
        The range of the axis, on the scale that is shown. By default, the studies set the range. A
        study that lies wholly outside the range is drawn as an arrow at the edge, and its numbers
        are printed as usual.
    label : str, optional
        The name of the pooled effect's row, such as "Overall". By default, it names the method.
    per : float, optional
        Show proportions or rates per so many participants or units of time, such as 1000. It needs
        a fit of ``proportion(...)`` or ``rate(...)``, or ``scale="proportion"``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made, with room for the studies and their
        labels.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the plot. Save the figure with ``ax.figure.savefig("name.pdf")``.

    Notes
    -----
    **Weights.** Weights are printed only if the diamond is the weighted mean of the lines. That is
    not so in a meta-regression, unless ``by`` is its only moderator. Nor is it so under a prior on
    the mean, or if the mean of one category also uses the rows of other categories. The areas of
    the squares then show the weights of `Fit.study_effects`, or the precision of each aggregated
    line.

    **Subgroups that are a moderator of the fit.** The diamonds are the model's means, as in
    `Fit.means`, and the test that they are equal also comes from the model. Any weights add up to
    100% within each subgroup.

    **Other subgroups.** The diamonds are the separate fits of `Fit.subgroups`, and the weights
    remain those of the whole fit. The plot tests that the subgroups have one mean, while each
    subgroup keeps its own variance parameters. The statistic is the smallest sum of the subgroups'
    likelihood-ratio statistics at any common mean, and it is compared with the χ² distribution.
    With ``method="calibrated"``, the terms of that sum are the χ² values of the calibrated
    p-values. If the subgroups share clusters, or if the method is "robust", the subgroups are
    instead tested as the only moderator of one model, and the plot says "in one model".

    Both tests of subgroups reject too rarely if a subgroup has fewer than about eight studies. Then
    make the subgroups a moderator, and report `Fit.test` with ``method="bootstrap"``.

    **Counts.** The plot prints the counts of each arm, and their totals for each subgroup and for
    all studies. Each study has its exact interval, with no correction for zero cells, so its
    estimate and one limit can be infinite. The intervals are Clopper and Pearson's for a
    proportion, Garwood's for a rate, and conditional on the total events for a ratio. A study
    without information is listed, but has no estimate. No weights are printed, because the diamond
    is not a weighted mean of the studies. Q is the deviance, as in `Fit.heterogeneity`. Where tau2
    rests on the penalty, the plot leaves out tau2, I² and the "t" prediction interval. The argument
    ``aggregate`` and the methods "calibrated" and "robust" are refused. So is ``favours`` for a
    proportion or a rate.

    **Networks.** Each row has a treatment's estimate from `Network.summary`, and the number of
    studies that compare it directly with the reference. A pale bar shows the prediction interval
    of `Network.comparisons`, unless ``tau2=0``. ``order`` is "effect", or a Series or a dict with
    a value for each treatment. ``columns`` maps headings to such values, as in
    ``{"P-score": net.ranking("higher")["p_score"]}``. The arguments ``by``, ``aggregate``,
    ``cluster``, ``methods``, ``label`` and ``per`` are refused.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.bcg()
    >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
    >>> ax = brpl.plot_forest(fit, scale="ratio", order="year", favours=("vaccine", "control"))
    >>> ax.figure.savefig("forest.pdf")
    """
    if isinstance(prediction, str):
        checks.choice("prediction", prediction, KINDS)
    else:
        checks.flag("prediction", prediction)
    kind = prediction if isinstance(prediction, str) else "t" if prediction else None
    if isinstance(fit, Network):
        _require_none_for_networks(
            by=by, aggregate=aggregate, cluster=cluster, methods=methods, label=label, per=per
        )
        how = fit._fitted.method(method, level)
        link = treatments.link_for(fit, scale, ratio)
        frame = Frame.read(link, link.title, xlim, favours)
        with job_of(fit, "plot_forest"):
            rows = treatments.against_reference(fit, how, link, kind, columns, order)
        return frame.draw(ax, rows, 1)

    analysis = analysis_of(fit)
    how = read_method(method, level, cluster)
    analysis.require_meta_analysis("plot_forest")
    studies = analysis.studies
    estimates = study_estimates.of_rows(analysis, how.level)["estimate"]
    link = _effect_axis.link_for(studies, estimates, scale, ratio)
    if per is not None:
        link = read_per(studies, link, per)
    if not isinstance(label, str | None):
        raise TypeError(f"label must be text, the name of the pooled row, but is {label!r:.40}.")
    how.require(analysis)
    frame = Frame.read(link, studies.effect_name, xlim, favours)
    with job_of(fit, "plot_forest"):
        sheet = Sheet(analysis, how, link, by, aggregate, kind)
        sheet.add_studies(columns, order)
        sheet.add_summary(label)
    if methods is not None:
        sheet.add_methods(methods)

    legend = None
    if any(row.fitted is not None for row in sheet.rows):
        own = "Study" if studies.is_independent else "Effect"
        own = own if aggregate is None else "Mean effect"
        legend = f"{own}, with area by weight", f"Fitted mean ({sheet.source})"
    return frame.draw(ax, sheet.rows, sheet.names, legend)


def _require_none_for_networks(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(
                f"plot_forest takes no {name}= for a Network: {_NOT_FOR_NETWORKS[name]}. Leave it "
                "out."
            )
