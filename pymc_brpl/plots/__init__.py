"""Figures. Use them as `pymc_brpl.plot_forest` and so on, which import Matplotlib on first use."""
