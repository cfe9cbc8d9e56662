"""Where programs written for earlier releases find these two plots."""

from pymc_brpl.plots.bubble import plot_bubble
from pymc_brpl.plots.funnel import plot_funnel

__all__ = ["plot_bubble", "plot_funnel"]
