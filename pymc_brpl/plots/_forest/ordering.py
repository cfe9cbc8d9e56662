"""The order of a forest plot's studies."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl.inference._rows.clusters import Grouping
from pymc_brpl.plots._forest.entries import Entries


def sort_key(entries: Entries, weights: np.ndarray, order: Any) -> np.ndarray:
    """Rank the lines by `order`, with ties as in the table and missing values last."""
    computed = {"effect": entries.estimates["estimate"].to_numpy(), "weight": -weights}
    if order is None:
        return np.arange(len(weights))
    if isinstance(order, str) and order in computed:
        values = pd.Series(computed[order])
    else:
        values = entries.column("order", order)
    return ranks(values)


def ranks(values: pd.Series) -> np.ndarray:
    """Rank values that are indexed by position, with ties in their order and missing ones last."""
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
    members = [rows.to_numpy() for _, rows in pd.Series(chosen).groupby(outer.codes[chosen])]
    return sorted(members, key=lambda rows: (np.median(key[rows]), key[rows[0]]))
