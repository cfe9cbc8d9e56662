"""The league table and the ranking, which restate the comparisons of all pairs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Array
from pymc_brpl._report.links import Link

SIGNS = {"higher": 1, "lower": -1}
_TIED = 1e-6  # the error of a P-score: near 1, a p-value has the root of its statistic's rounding
_MOST_DECIMALS = 15
_LARGEST = 1e7  # a larger number is written with an exponent


def league(
    comparisons: pd.DataFrame, treatments: tuple[Any, ...], level: float, link: Link
) -> pd.DataFrame:
    """Write each row's treatment against each column's, from the effects of all ordered pairs."""
    values = link.back(comparisons[["estimate", "lower", "upper"]])
    # Enough decimals for two digits of a typical standard error, or of its effect on a ratio.
    typical = np.median(comparisons["se"])
    decimals = int(np.ceil(-np.log10(typical))) + 1
    decimals = max(decimals, 2 if link.scale or typical < 10 else 0)
    null = float(link.back(0.0))
    cells = np.empty((len(treatments),) * 2, dtype=object)
    cells[~np.eye(len(cells), dtype=bool)] = [_cell(row, decimals, null) for row in values]
    np.fill_diagonal(cells, [str(name) for name in treatments])
    title = f"row versus column ({100 * level:g}% CI)"
    return pd.DataFrame(cells, pd.Index(treatments, name=title), pd.Index(treatments))


def _cell(values: Array, decimals: int, null: float) -> str:
    estimate = _number(values[0], decimals, null, is_limit=False)
    lower, upper = (_number(value, decimals, null, is_limit=True) for value in values[1:])
    return f"{estimate} ({lower} to {upper})"


def _number(value: float, decimals: int, null: float, is_limit: bool) -> str:
    """Write a number. A limit gets further decimals if it would round to no effect."""
    if abs(value) >= _LARGEST or decimals > _MOST_DECIMALS:
        return f"{value:.3g}"
    if null == 1 and value < 10.0 ** (1 - decimals):  # a small ratio keeps two digits
        return f"{value:#.2g}"
    while is_limit and round(value, decimals) == null != value and decimals < _MOST_DECIMALS:
        decimals += 1
    return f"{value:z.{decimals}f}"


def ranking(comparisons: pd.DataFrame, treatments: tuple[Any, ...], better: str) -> pd.DataFrame:
    """Give each treatment's mean of 1 - p, where p tests that it is better than another."""
    half = comparisons["pvalue"].to_numpy() / 2
    is_ahead = SIGNS[better] * comparisons["estimate"].to_numpy() > 0
    scores = np.where(is_ahead, 1 - half, half).reshape(len(treatments), -1).mean(axis=1)
    ranks = 1 + np.sum(scores > scores[:, None] + _TIED, axis=1)
    table = pd.DataFrame({"p_score": scores, "rank": ranks}, pd.Index(treatments, name="treatment"))
    return table.sort_values("rank", kind="stable")
