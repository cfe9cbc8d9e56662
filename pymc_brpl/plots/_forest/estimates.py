"""The numbers behind the diamonds, by profile or by calibration."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._checks import Array
from pymc_brpl._report import tables
from pymc_brpl._search.analysis import Analysis

MEAN = ["estimate", "lower", "upper"]


def fitted(analysis: Analysis, level: float, method: str) -> Array:
    """Give the mean and its limits: for each study, or once if there are no moderators."""
    if method == "profile":
        return tables.means(analysis, None, level)[MEAN].to_numpy()
    from pymc_brpl._montecarlo import calibrated

    design, encoding = analysis.studies.design, analysis.studies.encoding
    design = design[:1] if encoding is None or encoding.moderators.columns.empty else design
    limits = calibrated.mean_limits(analysis, design, level)
    return np.column_stack([design @ analysis.params[: design.shape[1]], limits])


def prediction(analysis: Analysis, mean: Array, level: float) -> Array | None:
    """Give the limits of a new true effect, if true effects vary, and alike in every row."""
    studies, spread = analysis.studies, tables.new_variance(analysis, None)
    if len(spread) > 1 or not (studies.parameters or studies.fixed_tau2):
        return None
    table = pd.DataFrame([mean], columns=MEAN).assign(se=analysis.solution.se)
    table = tables.with_prediction(analysis, table, spread, level)
    return table[["prediction_lower", "prediction_upper"]].to_numpy()[0]


def rivals(methods: Any, level: float) -> pd.DataFrame:
    """Give the limits of compare_methods, ordered by length."""
    if not isinstance(methods, pd.DataFrame) or not {"lower", "upper"} <= set(methods.columns):
        raise TypeError("methods must be the table that compare_methods returns.")
    if methods.attrs.get("level", level) != level:
        raise ValueError(
            f"methods holds intervals at level={methods.attrs['level']}, but the plot is at "
            f"level={level}. Give both the same."
        )
    order = np.argsort((methods["upper"] - methods["lower"]).to_numpy(), kind="stable")
    return methods[["lower", "upper"]].iloc[order]
