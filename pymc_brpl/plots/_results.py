"""Which result each plot takes, and what to use for the other."""

from __future__ import annotations

from typing import Any

from pymc_brpl import results
from pymc_brpl._search.analysis import Analysis
from pymc_brpl.network import Network

_INSTEAD = {
    "plot_funnel": "To look for small-study effects in one comparison, pass its studies to fit.",
    "plot_bubble": "A network has no moderators.",
    "plot_profile": "Its summary and comparisons give the profile intervals.",
}


def analysis_of(fit: Any, plot: str) -> Analysis:
    """Give the analysis of a Fit, for a plot that takes no Network."""
    if isinstance(fit, Network):
        raise TypeError(
            f"{plot} takes the result of fit or find_map, and not a Network. {_INSTEAD[plot]} "
            "The figures of a network are plot_network, plot_forest and plot_splits."
        )
    return results.analysis_of(fit)


def require_network(net: Any) -> None:
    """Refuse anything but a Network."""
    if not isinstance(net, Network):
        raise TypeError(f"net must be the result of fit_network, not {type(net).__name__}.")
