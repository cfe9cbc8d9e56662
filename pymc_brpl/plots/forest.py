"""The forest plot."""

from __future__ import annotations

from typing import Any, Literal

import pandas as pd
from matplotlib.axes import Axes

from pymc_brpl import _checks
from pymc_brpl._report.links import Link, Original
from pymc_brpl.plots import _effect_axis
from pymc_brpl.plots._forest import layout, marks
from pymc_brpl.plots._forest.rows import Sheet
from pymc_brpl.results import Fit, analysis_of

MAX_ROWS = 1_000


@_checks.keywords
def plot_forest(
    fit: Fit,
    *,
    level: float = 0.95,
    ratio: bool = False,
    scale: Original = None,
    by: Any = None,
    columns: Any = None,
    order: Any = None,
    favours: tuple[str, str] | None = None,
    prediction: bool = True,
    method: Literal["profile", "calibrated"] = "profile",
    methods: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the studies with their intervals and weights, and the pooled or fitted effects.

    Correlated rows are grouped by their outermost cluster. The variance parameters, I² and Q are
    written underneath. An interval that runs far beyond the others ends in an arrow, and is printed
    in full.

    Parameters
    ----------
    fit : Fit
    level : float
    ratio : bool
        Short for ``scale="ratio"``.
    scale : {"ratio", "proportion", "correlation"}, optional
        Print and label the effects as these, on an axis that is spaced as they were fitted.
    by : str or array-like, optional
        A column's name or values. Each subgroup gets a heading, and the diamond of
        `Fit.subgroups`; the weights remain those of the whole fit. The test of their difference is
        the penalised likelihood-ratio test that they have one mean while each keeps its own
        variance parameters: the least sum of the statistics that give the diamonds, referred to
        χ². Subgroups that share clusters are not independent, so they are tested as the only
        moderator of one model with common variance parameters, and the plot says "in one model".
    columns : list or mapping, optional
        Further columns to print: their names, or a mapping from headings to names or values.
    order : str or array-like, optional
        Sort the studies, within subgroups and clusters, by "effect", by "weight" (heaviest first),
        or by a column's name or values (smallest first).
    favours : pair of str, optional
        What effects below and above no effect favour, as in ``("vaccine", "control")``.
    prediction : bool
        Whether to draw the prediction interval of `Fit.predict`. There is none with moderators,
        random slopes or a common effect.
    method : {"profile", "calibrated"}
        The diamonds' intervals, as in `Fit.confint`. With moderators, "calibrated" runs a
        simulation for each distinct row of them. The prediction interval is then widened only to
        hold the calibrated diamond, and the subgroups' test sums the χ² values of their calibrated
        p-values.
    methods : DataFrame, optional
        A result of `compare_methods`, whose intervals go under the studies, shortest first.
    ax : Axes, optional
        By default, a new figure that is sized for the studies and their labels.
    """
    analysis = analysis_of(fit)
    _checks.choice("method", method, ("profile", "calibrated"))
    _checks.flag("prediction", prediction)
    analysis.require_meta_analysis("plot_forest")
    studies, link = analysis.studies, _effect_axis.link_for(analysis.studies.effect, scale, ratio)
    _check_favours(favours, link)
    if len(studies.effect) > MAX_ROWS:
        raise ValueError(f"plot_forest takes at most {MAX_ROWS:,} studies. Try plot_funnel.")
    sheet = Sheet(analysis, _checks.level(level), method, link)
    sheet.add_studies(by, columns, order)
    sheet.add_summary(prediction)
    if methods is not None:
        sheet.add_methods(methods)

    with_legend = any(row.fitted is not None for row in sheet.rows)
    extra = 25 * with_legend + 17 * (favours is not None)
    label = link.label.format(studies.effect_name)
    page = layout.lay_out(ax, sheet.rows, 1 + (sheet.outer is not None), label, extra)
    marks.draw(page, link, with_null=favours is not None)
    if favours is not None:
        layout.write_favours(page, float(link.back(0.0)), favours)
    if with_legend:
        marks.legend(page, f"Fitted mean ({sheet.source})")
    return page.ax


def _check_favours(favours: Any, link: Link) -> None:
    if favours is None:
        return
    if not isinstance(favours, tuple | list) or [isinstance(s, str) for s in favours] != [True] * 2:
        raise TypeError(
            'favours must name the left side and then the right, as in ("treatment", "control"), '
            f"but is {favours!r}."
        )
    if not link.has_null:
        raise ValueError(
            "favours labels the sides of no effect, which a proportion does not have. Leave it out."
        )
