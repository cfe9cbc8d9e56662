"""Warn of arms that seem to be from two trials under one label, or to be entered twice."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common.wording import quoted, some_studies, warn
from pymc_brpl._network.table import Table
from pymc_brpl._tables.columns import joint_codes

_TWO_TRIALS = 4  # the fewest arms
_LEAST_WITNESSES = 3  # other studies, which show that a column describes studies and not arms


def warn_of_repeats(table: Table, rows: dict[Any, np.ndarray], others: pd.DataFrame) -> None:
    """Look at each study's `rows`, and at the `others` among the columns of the user's table."""
    (treatments,) = table.treatments
    studied = Counter(name for each in rows.values() for name in set(treatments[each]))
    most = max(studied.values())
    signs = _divided(others.iloc[table.positions], rows)
    for label, each in rows.items():
        twice = [name for name, count in Counter(treatments[each]).items() if count > 1]
        if not twice:
            continue
        # Several doses of one drug are usual. Two control arms beside two other arms are not.
        is_control = studied[twice[0]] == most and len(set(treatments[each])) > 2
        if len(set(zip(treatments[each], *table.values[:, each], strict=True))) < len(each):
            signs[label] = "two of its rows are the same"
        elif twice[1:] or is_control:
            signs[label] = f"it repeats {quoted(twice)}"
    if signs:
        first, sign = next(iter(signs.items()))
        warn(
            f"The arms of {some_studies(list(signs))} may be from two trials under one "
            f"label, or be entered twice. For {some_studies([first])}, {sign}. All rows "
            "with one label were fitted as the arms of one trial. If that is wrong, give each "
            "trial its own label, and each arm one row."
        )


def _divided(columns: pd.DataFrame, rows: dict[Any, np.ndarray]) -> dict[Any, str]:
    """Find the studies that a column such as the year divides into groups of several arms."""
    signs: dict[Any, str] = {}
    if all(len(each) < _TWO_TRIALS for each in rows.values()):
        return signs
    for name, column in columns.items():
        codes = joint_codes(column, column[:0])[0]
        groups = {label: Counter(codes[each].tolist()) for label, each in rows.items()}
        divided = {label: group for label, group in groups.items() if len(group) > 1}
        is_of_studies = all(min(group.values()) > 1 for group in divided.values())
        if is_of_studies and len(rows) - len(divided) >= max(_LEAST_WITNESSES, len(divided)):
            with_values = [label for label, group in divided.items() if -1 not in group]
            signs |= dict.fromkeys(with_values, f'the column "{name}" has several values')
    return signs
