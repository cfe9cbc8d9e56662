"""The rows of a network's forest plots: against the reference, and split by evidence."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common import checks
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._network import refits
from pymc_brpl._network.fitted import differences
from pymc_brpl._report import links
from pymc_brpl._report.links import Link
from pymc_brpl.inference._methods.base import Method
from pymc_brpl.inference._rows import prediction
from pymc_brpl.network import Network
from pymc_brpl.plots import _effect_axis, _style
from pymc_brpl.plots._forest import ordering, wording
from pymc_brpl.plots._forest.entries import MAX_ROWS
from pymc_brpl.plots._forest.sheet import Row

_MEAN = ["estimate", "lower", "upper"]
_DIFFERENCES = {
    "risk_difference": "Risk difference",
    "mean_difference": "Mean difference",
    "hedges_g": "Standardised mean difference (Hedges' g)",
}
_RATIOS = {
    "log_odds_ratio": "odds ratio",
    "log_risk_ratio": "risk ratio",
    "log_rate_ratio": "rate ratio",
    "log_ratio_of_means": "ratio of means",
}
_BY_TREATMENT = (
    "a Series or a dict with a value for each treatment, such as a column of its ranking"
)


def link_for(net: Network, scale: Any, ratio: bool = False) -> Link:
    """Read the scale, and give it the title of the network's measure."""
    checks.flag("ratio", ratio)
    net._link("ratio" if ratio and scale is None else scale)
    analysis = net._fitted.analysis
    link = _effect_axis.link_for(analysis.studies, analysis.profile.beta, scale, ratio)
    evidence = net._fitted.evidence
    if name := _RATIOS.get(str(evidence.measure)):
        title = f"{name.capitalize()} (log scale)" if link.scale else f"Log {name}"
    else:
        title = link.title or _DIFFERENCES.get(str(evidence.measure), evidence.effect_name)
    return replace(link, title=title)


def against_reference(
    net: Network, method: Method, link: Link, kind: str | None, columns: Any, order: Any
) -> list[Row]:
    """Give a row for each other treatment. `kind` is that of any prediction intervals."""
    fitted = net._fitted
    others = np.delete(np.arange(len(net.treatments)), net._reference)
    names = fitted.evidence.names(others)
    text = [
        ["Treatment", *map(_style.level_name, names)],
        ["Direct\nstudies", *map(str, fitted.evidence.direct[others, net._reference])],
        *_further_columns(columns, names),
    ]
    is_by_effect = isinstance(order, str) and order == "effect"
    key = pd.Series(range(len(names)))
    if order is not None and not is_by_effect:
        key = _by_treatment("order", order, names, '"effect", or ')

    table, cautions = fitted.summary(net._reference, method)
    warn(*cautions)
    table = table.iloc[: len(names)]
    values = table[_MEAN].to_numpy()
    write = wording.writer(values, values, link)
    level = _style.percent(method.level)
    rows = [
        Row("study", [column[i] for column in text], own, write(own))
        for i, own in enumerate(values, 1)
    ]
    header = Row("header", [column[0] for column in text], interval=f"Estimate [{level} CI]")
    heading = Row("heading", [f"Compared with {_style.level_name(net.reference)}"])
    notes = []
    if kind is not None and fitted.fixed_tau2 != 0:
        contrasts = differences(len(net.treatments), others, net._reference)
        added = prediction.added_variance(fitted.analysis.studies, None)
        ends = prediction.limits(fitted.analysis, contrasts, added, table, method.level, kind)
        rows = [
            replace(row, predicted=own, aside=write(own))
            for row, own in zip(rows, ends, strict=True)
        ]
        header = replace(header, aside=f"{level} PI")
        notes.append("Pale bars are prediction intervals (PI).")
    ranks = ordering.ranks(pd.Series(values[:, 0]) if is_by_effect else key)
    return [header, heading, *(rows[i] for i in np.argsort(ranks)), *_footnotes(net, method, notes)]


def _further_columns(columns: Any, names: list[Any]) -> list[list[str]]:
    if columns is None:
        return []
    if not isinstance(columns, Mapping | pd.DataFrame):
        raise TypeError(f"For a network, columns must map each heading to {_BY_TREATMENT}.")
    return [
        [str(heading), *wording.cells(_by_treatment(f'column "{heading}"', given, names))]
        for heading, given in columns.items()
    ]


def _by_treatment(role: str, given: Any, names: list[Any], other: str = "") -> pd.Series:
    """Look up a value for each treatment by its name, and never by its position."""
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            f"For a network, {role} must be {other}{_BY_TREATMENT}, but is {given!r:.40}."
        )
    found = dict(given.items())
    if len(found) < len(given):
        raise ValueError(f"{role} names a treatment twice. Give one value for each.")
    if absent := [name for name in names if name not in found]:
        raise ValueError(
            f"{role} has no value for {quoted(absent)}. Index it by the treatments' names."
        )
    return pd.Series([found[name] for name in names])


def splits(net: Network, method: Method, link: Link) -> list[Row]:
    """Give the direct, the indirect and the network's estimate of each pair that can be split."""
    fitted = net._fitted
    pairs = refits.splittable(fitted.evidence)
    if not pairs:
        raise ValueError(
            "No pair of treatments in this network has both direct and indirect evidence, so "
            "there is no split to draw. plot_network shows which pairs the studies compare."
        )
    if len(pairs) > (most := MAX_ROWS // 3):
        raise ValueError(
            f"plot_splits draws at most {most} pairs, but this network has {len(pairs):,}. "
            "Report the table of Network.splits."
        )
    table = refits.splits(fitted, method, links.IDENTITY)
    whole = fitted.comparisons(method).loc[table.index]
    parts = table["direct"], table["indirect"], whole
    values = np.stack([part[_MEAN].to_numpy() for part in parts], axis=1)
    write = wording.writer(values.reshape(-1, 3), values[:, 2], link)
    estimate = f"Estimate [{_style.percent(method.level)} CI]"
    heads = ["Comparison", "Evidence", "Studies"]
    rows = [Row("header", heads, interval=estimate, aside="Difference")]
    for at, (direct, indirect, network) in enumerate(values):
        one, other = map(_style.level_name, table.index[at])
        first = [one, "Direct", str(whole["studies"].iloc[at])]
        second = [f"versus {other}", "Indirect", ""]
        pvalue = wording.pvalue(table["difference", "pvalue"].iloc[at])
        gap = 0.4 if at else 0.0
        rows += [
            Row("study", first, direct, write(direct), gap=gap, ruled=at > 0),
            Row("study", second, indirect, write(indirect), pvalue),
            Row("subgroup", ["", "Network", ""], network, write(network)),
        ]
    notes = ["Each p-value tests the difference between the direct and the indirect estimate."]
    if fitted.fixed_tau2 is None:
        notes.append("Each split has its own τ². For the whole network:")
    return [*rows, *_footnotes(net, method, notes)]


def _footnotes(net: Network, method: Method, sentences: list[str]) -> list[Row]:
    analysis = net._fitted.analysis
    words = " ".join([f"Method: {wording.source(analysis, method)}.", *sentences]).split()
    rows = [Row("note", words, gap=0.5)]
    if phrases := wording.heterogeneity(analysis):
        rows.append(Row("note", phrases))
    return rows
