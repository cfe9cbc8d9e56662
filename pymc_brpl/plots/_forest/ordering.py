"""The order of a forest plot's studies."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._checks import Array
from pymc_brpl._input.studies import Studies
from pymc_brpl._report.clusters import Grouping, column_of


def sort_key(studies: Studies, weights: Array, order: Any) -> np.ndarray:
    """Rank the rows by `order`, with ties as in the table and missing values last."""
    computed = {"effect": studies.effect, "weight": -weights}
    if order is None:
        return np.arange(len(weights))
    if isinstance(order, str) and order in computed:
        values = pd.Series(computed[order])
    else:
        values = column_of(studies, "order", order).values.reset_index(drop=True)
    try:
        return np.argsort(values.sort_values(kind="stable").index.to_numpy())
    except TypeError:
        raise TypeError(
            "order mixes numbers and text, which cannot be sorted. Convert it to one kind."
        ) from None


def arrange(chosen: np.ndarray, key: np.ndarray, outer: Grouping | None) -> list[np.ndarray]:
    """Sort some rows within their clusters, and the clusters by their median ranks."""
    chosen = chosen[np.argsort(key[chosen])]
    if outer is None:
        return [chosen]
    members = [chosen[outer.codes[chosen] == code] for code in pd.unique(outer.codes[chosen])]
    return sorted(members, key=lambda rows: float(np.median(key[rows])))
