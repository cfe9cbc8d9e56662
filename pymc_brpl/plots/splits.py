"""The forest plot of a network's direct and indirect evidence."""

from __future__ import annotations

from matplotlib.axes import Axes

from pymc_brpl._common import checks
from pymc_brpl.network import Network, NetworkMethod, Ratio
from pymc_brpl.plots import _results
from pymc_brpl.plots._forest import treatments
from pymc_brpl.plots._forest.figure import Frame
from pymc_brpl.results import job_of


@checks.keywords
def plot_splits(
    net: Network,
    *,
    level: float = 0.95,
    scale: Ratio = None,
    method: NetworkMethod = "profile",
    favours: tuple[str, str] | None = None,
    xlim: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the direct, the indirect and the network's estimate for each pair of treatments.

    The squares are the direct and the indirect estimate of `Network.splits`, and the p-value is
    that of their difference. The diamond is the estimate of `Network.comparisons`. A pair is drawn
    only if it has both kinds of evidence.

    Parameters
    ----------
    net : Network
        The result of `fit_network`.
    level : float, default 0.95
        The confidence level, as a proportion.
    scale : {"ratio"}, optional
        Print the effects and label the axis as ratios, as in `Network.summary`.
    method : {"profile", "calibrated", "wald"}, default "profile"
        The method for the confidence intervals and the p-values, as in `Network.summary`.
    favours : pair of str, optional
        What is favoured on the left and on the right of no effect, as in
        ``("the first", "the second")``.
    xlim : pair of float, optional
        The range of the axis, on the scale that is shown. An interval that passes the end of the
        axis ends in an arrow.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made, with room for all the pairs.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the plot. Save the figure with ``ax.figure.savefig("name.pdf")``.

    Raises
    ------
    ValueError
        If no pair has both direct and indirect evidence, or if more than 333 pairs have.

    Notes
    -----
    The network's estimate need not lie between the other two. Each split estimates tau2 again,
    and a study with more than two arms informs several comparisons.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> net = brpl.fit_network("log_odds_ratio(events, n) ~ treatment", brpl.datasets.smoking())
    >>> ax = brpl.plot_splits(net, scale="ratio")
    >>> ax.figure.savefig("splits.pdf")
    """
    _results.require_network(net)
    how = net._fitted.method(method, level)
    link = treatments.link_for(net, scale)
    frame = Frame.read(link, link.title, xlim, favours)
    with job_of(net, "plot_splits"):
        rows = treatments.splits(net, how, link)
    return frame.draw(ax, rows, 2)
