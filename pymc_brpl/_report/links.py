"""Back-transformation from the scale of the analysis to ratios, proportions or correlations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl._common import checks
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._studies.counts import KINDS, Counts
from pymc_brpl._studies.studies import Studies
from pymc_brpl.inference._derived.expressions import Call, Symbol
from pymc_brpl.inference._derived.structure import contrasts_in

Original = Literal["ratio", "proportion", "correlation"] | None
_CANCELLATION_TOLERANCE = 1e-8  # a sum this small, relative to its terms, is 0
_EFFECTS = ["estimate", "lower", "upper", "prediction_lower", "prediction_upper"]


@dataclass(frozen=True)
class Link:
    """An increasing map from an original scale to that of the effects."""

    scale: Original
    effects: str  # what the effects must be
    title: str  # of an axis
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    reach: float  # the largest effect at which the inverse still tells values apart
    has_null: bool = True  # whether an effect of 0 is no effect; a proportion of ½ is not
    per: float = 1.0  # the number of participants, or the time, to which a value refers

    @property
    def keeps_differences(self) -> bool:
        """Whether a back-transformed difference of effects has a meaning, as a ratio has."""
        return self.scale in (None, "ratio")

    def back(self, values: Any) -> Array:
        """Back-transform effects to the original scale."""
        with np.errstate(over="ignore"):
            return self.inverse(np.asarray(values, float))


IDENTITY = Link(None, "effects", "", np.asarray, np.asarray, np.inf)
_LINKS = {
    "ratio": Link("ratio", "log effects", "Ratio (log scale)", np.log, np.exp, 300),
    "proportion": Link(
        "proportion", "logits", "Proportion", special.logit, special.expit, 30, False
    ),
    "correlation": Link("correlation", "Fisher's z", "Correlation", np.arctanh, np.tanh, 15),
}


def read_link(studies: Studies, scale: Original, ratio: bool = False) -> Link:
    """Validate `scale`, and `ratio=True`, which is short for scale="ratio"."""
    checks.flag("ratio", ratio)
    if scale is not None:
        checks.choice("scale", scale, _LINKS)
        if studies.counts is not None and scale not in (scales := _scales(studies.counts)):
            raise ValueError(
                f'scale="{scale}" is not for these counts, whose effects are '
                f"{KINDS[studies.counts.kind].effect}s. The choices are {quoted(scales)}."
            )
    if ratio and scale not in (None, "ratio"):
        raise ValueError(f'ratio=True means scale="ratio", but scale is "{scale}". Give only one.')
    link = _LINKS["ratio"] if ratio else IDENTITY if scale is None else _LINKS[scale]
    return link if studies.counts is None else _named(link, studies.counts)


def read_per(studies: Studies, link: Link, per: Any) -> Link:
    """Validate `per`, and give the link to proportions or rates per so many."""
    if (per := checks.number("per", per)) <= 0:
        raise ValueError(f"per must be positive, as 100 or 1000 is, but is {per:g}.")
    kind = None if studies.counts is None else studies.counts.kind
    if link.scale is None and kind in ("proportion", "rate"):
        link = read_link(studies, "ratio" if kind == "rate" else "proportion")
    if not (link.scale == "proportion" or kind == "rate"):
        raise ValueError(
            'per= is for proportions, with scale="proportion", and for a fit of rate(events, '
            "time). Leave it out for other effects."
        )
    unit = " units of time (log scale)" if kind == "rate" else ""
    forward, inverse = link.forward, link.inverse
    return replace(
        link,
        title=f"Events per {per:,.10g}{unit}",
        forward=lambda values: forward(np.divide(values, per)),
        inverse=lambda effects: per * inverse(effects),
        per=per,
    )


def _scales(counts: Counts) -> list[str]:
    return ["proportion", "ratio"] if counts.kind == "proportion" else ["ratio"]


def _named(link: Link, counts: Counts) -> Link:
    """Say on the axis what the effects of counts are. Only two arms have a value of no effect."""
    kind = KINDS[counts.kind]
    titles = {None: kind.effect, "ratio": f"{kind.exponential} (log scale)"}
    title = titles.get(link.scale, link.title).capitalize()
    return replace(link, title=title, has_null=counts.has_two_arms)


def of_means(table: pd.DataFrame, link: Link) -> pd.DataFrame:
    """Back-transform the estimates and limits of a table whose rows are all mean effects."""
    return table.assign(**{name: link.back(table[name]) for name in _EFFECTS if name in table})


def of_differences(table: pd.DataFrame, link: Link) -> pd.DataFrame:
    """Back-transform a table of differences, which only logarithms allow."""
    if link.keeps_differences:
        return of_means(table, link)
    _warn_of_differences(table.index, link, "means without versus=")
    return table.assign(**{name: np.nan for name in _EFFECTS if name in table})


def of_quantities(
    table: pd.DataFrame, quantities: list[Any], studies: Studies, link: Link
) -> pd.DataFrame:
    """Back-transform derived quantities, with NaN for the slopes and differences among them."""
    table = of_means(table, link)
    if not link.keeps_differences and (lost := _are_differences(quantities, studies)).any():
        table.loc[lost, table.columns.isin(_EFFECTS)] = np.nan
        instead = f"a function that takes each mean back to a {link.scale} before it subtracts"
        _warn_of_differences(table.index[lost], link, instead)
    return table


def _are_differences(quantities: list[Any], studies: Studies) -> Mask:
    """Mark the quantities that stay as they are when every effect grows by the same amount.

    Those are slopes, differences, variances and their products. A quantity with a constant added is
    taken for a mean, since the constant may be a baseline. So is a quantity with a function such as
    log, which may be the user's own logit. Where the design does not span a constant, a coefficient
    by itself is taken for a slope.
    """
    design = studies.design
    found = np.zeros(len(quantities), dtype=bool)
    length = np.linalg.norm(design, axis=0).clip(np.finfo(float).tiny)
    shift = np.linalg.lstsq(design / length, np.ones(len(design)))[0]
    can_follow = np.allclose(design / length @ shift, 1)
    for i, each in enumerate(quantities):
        if not each or getattr(each, "constant", None):
            continue
        if any(isinstance(node, Call) for node in each.nodes):
            continue
        rows = np.reshape(contrasts_in(each, len(length)), (-1, len(length))) / length
        stays = (
            np.abs(rows @ shift)
            < _CANCELLATION_TOLERANCE * np.abs(rows).sum(axis=1) * np.abs(shift).max()
        )
        is_constant = not any(isinstance(node, Symbol) for node in each.nodes)
        if can_follow or not len(rows):
            found[i] = stays.all() and not is_constant
        else:
            found[i] = isinstance(each, Symbol)
    return found


def warn_of_null(null: Array, link: Link) -> None:
    """Warn of a null that looks like the value of no effect on the original scale."""
    if (none := float(link.back(0.0))) and np.any(null == none):
        warn(
            f'null={none:g} is a value of your function, before scale="{link.scale}" is applied, '
            f"so it tests a {link.scale} of {link.back(none):.3g}. To test a {link.scale} of "
            f"{none:g}, use null=0, which is the default."
        )


def _warn_of_differences(names: Any, link: Link, instead: str) -> None:
    warn(
        f'With scale="{link.scale}", the estimate and limits are NaN for {quoted(names)}: '
        f"a variance, a slope or a difference in {link.effects} is no {link.scale}. Report it "
        f"without scale=, or use {instead}."
    )


def are_means(studies: Studies) -> Mask:
    """Mark the intercept, or the indicators that stand in for it by dividing the rows."""
    design = studies.design
    chosen = np.all((design == 0) | (design == 1), axis=0)
    chosen[chosen] = np.linalg.lstsq(design[:, chosen], np.ones(len(design)))[0] > 0.5
    return chosen & np.all(design[:, chosen].sum(axis=1) == 1) & (not studies.has_offset)


def transformable(studies: Studies, link: Link) -> Mask:
    """Mark the coefficients that have a value on the original scale, and warn of the others."""
    if link.keeps_differences:
        return np.ones(len(studies.coefficients), dtype=bool)
    if not (means := are_means(studies)).all():
        instead = f'predict(data, scale="{link.scale}") for the means at chosen moderators'
        _warn_of_differences(np.array(studies.coefficients)[~means], link, instead)
    return means


def of_coefficients(table: pd.DataFrame, studies: Studies, link: Link) -> pd.DataFrame:
    """Back-transform a summary's coefficients, with NaN for those that would mean nothing."""
    if link.scale is not None:
        cells = slice(len(studies.coefficients)), table.columns.isin(_EFFECTS)
        kept = transformable(studies, link)[:, None]
        table.iloc[cells] = np.where(kept, link.back(table.iloc[cells]), np.nan)
    return table


def null_of_coefficient(studies: Studies, link: Link, j: int, value: float) -> float:
    """Take a coefficient's null value from the original scale to that of the analysis."""
    name = studies.coefficients[j]
    if not (link.keeps_differences or are_means(studies)[j]):
        raise ValueError(
            f'"{name}" is a slope or a difference in {link.effects}, so its null value cannot be a '
            f"{link.scale}. Leave out scale=."
        )
    low, high = link.back([-np.inf, np.inf])
    if not low < value < high:
        span = "above 0" if high == np.inf else f"strictly between {low:g} and {high:g}"
        none = f" No effect is a {link.scale} of {link.back(0.0):g}." if link.has_null else ""
        raise ValueError(
            f'With scale="{link.scale}", the null value of "{name}" must be {span}, but is '
            f"{value:g}.{none}"
        )
    return float(link.forward(value))
