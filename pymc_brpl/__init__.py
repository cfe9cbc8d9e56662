"""Bias-reduced random-effects meta-analysis and meta-regression for PyMC."""

import importlib
from typing import TYPE_CHECKING, Any

from pymc_brpl import datasets, effect_sizes, inference
from pymc_brpl._storage import moved
from pymc_brpl.estimation import find_map, fit
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.models import add_penalty, meta_regression
from pymc_brpl.penalties import log_penalty
from pymc_brpl.results import Fit

if TYPE_CHECKING:
    from pymc_brpl.batch import fit_many
    from pymc_brpl.iteration import TwoStep, two_step
    from pymc_brpl.network import Network, fit_network
    from pymc_brpl.plots.bubble import plot_bubble
    from pymc_brpl.plots.curves import plot_posterior, plot_profile
    from pymc_brpl.plots.forest import plot_forest
    from pymc_brpl.plots.funnel import plot_funnel
    from pymc_brpl.plots.network import plot_network
    from pymc_brpl.plots.simulated import plot_simulation
    from pymc_brpl.plots.splits import plot_splits
    from pymc_brpl.posterior import compare_posterior, sample
    from pymc_brpl.rivals import compare_methods
    from pymc_brpl.simulation import Simulation, simulate, simulate_grid

__version__ = "0.4.0"

moved.register()

# These load on first use, with the libraries that they need.
_LEAVES = {
    "Network": "network",
    "Simulation": "simulation",
    "TwoStep": "iteration",
    "compare_methods": "rivals",
    "compare_posterior": "posterior",
    "fit_many": "batch",
    "fit_network": "network",
    "plot_bubble": "plots.bubble",
    "plot_forest": "plots.forest",
    "plot_funnel": "plots.funnel",
    "plot_network": "plots.network",
    "plot_posterior": "plots.curves",
    "plot_profile": "plots.curves",
    "plot_simulation": "plots.simulated",
    "plot_splits": "plots.splits",
    "sample": "posterior",
    "simulate": "simulation",
    "simulate_grid": "simulation",
    "two_step": "iteration",
}

__all__ = [
    "Fit",
    "HypothesisTest",
    "Network",
    "Simulation",
    "TwoStep",
    "__version__",
    "add_penalty",
    "compare_methods",
    "compare_posterior",
    "datasets",
    "effect_sizes",
    "find_map",
    "fit",
    "fit_many",
    "fit_network",
    "inference",
    "log_penalty",
    "meta_regression",
    "plot_bubble",
    "plot_forest",
    "plot_funnel",
    "plot_network",
    "plot_posterior",
    "plot_profile",
    "plot_simulation",
    "plot_splits",
    "sample",
    "simulate",
    "simulate_grid",
    "two_step",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # so that a type checker still sees a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _LEAVES:
            raise AttributeError(f"module 'pymc_brpl' has no attribute {name!r}")
        return getattr(importlib.import_module(f"pymc_brpl.{_LEAVES[name]}"), name)
