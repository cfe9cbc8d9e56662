"""The way back from the scale of the analysis to ratios, proportions or correlations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl import _checks
from pymc_brpl._checks import Array, Mask
from pymc_brpl._studies.studies import Studies

Original = Literal["ratio", "proportion", "correlation"] | None
_EFFECTS = ["estimate", "lower", "upper", "prediction_lower", "prediction_upper"]


@dataclass(frozen=True)
class Link:
    """An increasing map from an original scale to that of the effects."""

    scale: Original
    effects: str  # what the effects must be
    title: str  # of an axis
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    reach: float  # the size of effect up to which the inverse keeps values apart

    @property
    def keeps_differences(self) -> bool:
        """Whether a difference of effects has a meaning once it is taken back, as a ratio has."""
        return self.scale in (None, "ratio")

    @property
    def has_null(self) -> bool:
        """Whether an effect of 0 is no effect. A proportion of one half is nothing special."""
        return self.scale != "proportion"

    def back(self, values: Any) -> Array:
        """Take effects to the original scale."""
        with np.errstate(over="ignore"):
            return self.inverse(np.asarray(values, float))


_IDENTITY = Link(None, "effects", "", np.asarray, np.asarray, np.inf)
_LINKS = {
    "ratio": Link("ratio", "log effects", "Ratio (log scale)", np.log, np.exp, 300),
    "proportion": Link("proportion", "logits", "Proportion", special.logit, special.expit, 30),
    "correlation": Link("correlation", "Fisher's z", "Correlation", np.arctanh, np.tanh, 15),
}


def read_link(scale: Original, ratio: bool = False) -> Link:
    """Validate `scale`, and `ratio=True`, which is short for scale="ratio"."""
    _checks.flag("ratio", ratio)
    if scale is None:
        return _LINKS["ratio"] if ratio else _IDENTITY
    _checks.choice("scale", scale, _LINKS)
    if ratio and scale != "ratio":
        raise ValueError(f'ratio=True means scale="ratio", but scale is "{scale}". Give only one.')
    return _LINKS[scale]


def of_means(table: pd.DataFrame, link: Link) -> pd.DataFrame:
    """Take back the estimates and limits of a table whose rows are all mean effects."""
    return table.assign(**{name: link.back(table[name]) for name in _EFFECTS if name in table})


def of_differences(table: pd.DataFrame, link: Link) -> pd.DataFrame:
    """Take back a table of differences, which only logarithms allow."""
    if link.keeps_differences:
        return of_means(table, link)
    _warn_of_differences(table.index, link, "means without versus=")
    return table.assign(**{name: np.nan for name in _EFFECTS if name in table})


def _warn_of_differences(names: Any, link: Link, instead: str) -> None:
    _checks.warn(
        f'With scale="{link.scale}", the estimate and limits are NaN for {_checks.quoted(names)}: '
        f"a slope or a difference in {link.effects} is no {link.scale}. Report it without scale=, "
        f"or use {instead}."
    )


def are_means(studies: Studies) -> Mask:
    """Mark the intercept, or the indicators that stand in for it by dividing the rows."""
    design = studies.design
    chosen = np.all((design == 0) | (design == 1), axis=0)
    chosen[chosen] = np.linalg.lstsq(design[:, chosen], np.ones(len(design)))[0] > 0.5
    return chosen & np.all(design[:, chosen].sum(axis=1) == 1) & (not studies.has_offset)


def of_coefficients(table: pd.DataFrame, studies: Studies, link: Link) -> pd.DataFrame:
    """Take back a summary's coefficients, with NaN for those that would then mean nothing."""
    if link.scale is None:
        return table
    cells = slice(len(studies.coefficients)), table.columns.isin(_EFFECTS)
    values = link.back(table.iloc[cells]).copy()
    if not link.keeps_differences and (lost := ~are_means(studies)).any():
        values[lost] = np.nan
        instead = f'predict(data, scale="{link.scale}") for the means at chosen moderators'
        _warn_of_differences(np.array(studies.coefficients)[lost], link, instead)
    table.iloc[cells] = values
    return table
