"""Bias-reduced random-effects meta-analysis and meta-regression for PyMC."""

from pymc_brpl import datasets, inference
from pymc_brpl.estimation import find_map, fit
from pymc_brpl.models import add_penalty, meta_regression
from pymc_brpl.penalties import log_penalty
from pymc_brpl.results import Fit

__all__ = [
    "Fit",
    "add_penalty",
    "datasets",
    "find_map",
    "fit",
    "inference",
    "log_penalty",
    "meta_regression",
]
