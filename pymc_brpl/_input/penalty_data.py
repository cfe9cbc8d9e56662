"""Validate the data given to `log_penalty`."""

from __future__ import annotations

from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_brpl._input.columns import (
    incomplete_rows,
    read_column,
    shared_index,
    study_labels,
    to_numbers,
)
from pymc_brpl._input.moderators import clean_moderator, split_moderators
from pymc_brpl._input.studies import check_design, check_names, to_variance


def read_penalty_data(variance: Any, design: Any) -> tuple[Any, Any]:
    """Validate those of the variances and the design that are not tensors."""
    columns = {} if isinstance(design, Variable) else split_moderators(design)
    names = tuple(columns)
    if not isinstance(variance, Variable):
        if np.isscalar(variance) and columns:
            variance = np.full(len(columns[names[0]].values), variance)
        columns[""] = read_column("variance", variance)
    labels = study_labels(shared_index(columns.values()))
    numbers = {
        name: clean_moderator(c, labels) if c.values.dtype.kind == "b" else to_numbers(c, labels)
        for name, c in columns.items()
    }
    gaps = {c.title: ~np.isfinite(numbers[name]) for name, c in columns.items()}
    incomplete_rows(gaps, labels, None)
    if "" in numbers:
        variance = numbers[""]
        if variance.any():
            to_variance("variance", columns[""].title, variance, labels)
    if not isinstance(design, Variable):
        check_names(names[:1])
        design = np.column_stack([numbers[name] for name in names])
        check_design(design, names)
    return variance, design
