"""Fit the network again, with one comparison split or with one study left out."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_brpl import _progress
from pymc_brpl._common.wording import quoted, some_studies, warn
from pymc_brpl._network.evidence import Evidence, parts, together
from pymc_brpl._network.fitted import FIX_TAU2, Fitted, differences, pair_names, tabulate, versus
from pymc_brpl._report import links
from pymc_brpl.inference import _tables
from pymc_brpl.inference._methods.base import Method
from pymc_brpl.inference._rows.refitting import MAX_REFITS

SOURCES = ["direct", "indirect", "difference"]


def _require_few(purpose: str, count: int, what: str) -> None:
    if count > MAX_REFITS:
        raise ValueError(
            f"{purpose} makes at most {MAX_REFITS:,} refits, but this network has {count:,} "
            f"{what}. Fit a part of the network."
        )


def splittable(evidence: Evidence) -> list[tuple[int, int]]:
    """List the pairs that studies compare directly, and that stay connected without those."""
    compared = np.argwhere(np.tril(evidence.direct, -1)).tolist()
    _require_few("splits", len(compared), "pairs that are compared directly")
    pairs = []
    for first, second in sorted(compared, key=lambda pair: pair[::-1]):
        _progress.tick()
        has_both = evidence.has[:, first] & evidence.has[:, second]
        codes = parts(evidence.direct - together(evidence.has[has_both]))
        if codes[first] == codes[second]:
            pairs.append((first, second))
    return pairs


def splits(fitted: Fitted, method: Method, link: links.Link) -> pd.DataFrame:
    """Add ω / 2 to one treatment and -ω / 2 to the other, in the studies that have both."""
    evidence = fitted.evidence
    rotated = fitted.rotated
    pairs = splittable(evidence)
    if pairs and not fitted.has_tau2(evidence.residual_df - 1):
        raise ValueError(
            "A split uses this network's only residual degree of freedom, so the difference "
            f"between direct and indirect evidence cannot be told apart from tau2. {FIX_TAU2}"
        )
    count = len(evidence.treatments)
    first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
    names = pair_names(evidence, first, second)
    values = np.empty((len(pairs), len(SOURCES), len(_tables.SUMMARY_COLUMNS)))
    omega = np.eye(count)[-1]
    for at, (one, other) in enumerate(_progress.counted(pairs, "splits")):
        has_both = (evidence.has[:, one] & evidence.has[:, other])[rotated.study]
        column = np.where(has_both, rotated.loadings[:, one] - rotated.loadings[:, other], 0) / 2
        analysis = fitted.analyse(rotated, np.column_stack([rotated.loadings[:, 1:], column]))
        indirect = np.append(differences(count, one, other), 0)
        rows = np.array([indirect + omega, indirect, omega])
        what = f'the split of "{names[at]}", for '
        values[at], cautions = tabulate(analysis, rows, SOURCES, method, what)
        warn(*cautions)
    return _stacked(values, evidence.pairs(first, second), SOURCES, link, len(SOURCES))


def _stacked(
    values: np.ndarray, index: pd.Index, names: list, link: links.Link, effects: int
) -> pd.DataFrame:
    """Put tables side by side. The first `effects` names are effects, which `link` transforms."""
    scaled = np.isin(_tables.SUMMARY_COLUMNS, ["estimate", "lower", "upper"])
    values[:, :effects, scaled] = link.back(values[:, :effects, scaled])
    codes = np.indices(values.shape[1:]).reshape(2, -1)  # in order, or pandas warns of lookups
    columns = pd.MultiIndex([pd.Index(names, dtype=object), _tables.SUMMARY_COLUMNS], codes)
    return pd.DataFrame(values.reshape(len(index), len(columns)), index, columns)


def leave_one_out(fitted: Fitted, reference: int, method: Method, link: links.Link) -> pd.DataFrame:
    """Give the summary of the other studies, for each study."""
    evidence = fitted.evidence
    labels = evidence.labels
    _require_few("leave_one_out", len(labels), "studies")
    others = np.delete(np.arange(len(evidence.treatments)), reference)
    names = fitted.summary_names(reference)
    values = np.full((len(labels), len(names), len(_tables.SUMMARY_COLUMNS)), np.nan)
    status = []
    for study, label in enumerate(_progress.counted(labels, "refits")):
        direct = evidence.direct - together(evidence.has[[study]])
        codes = parts(direct)
        is_linked = codes == codes[reference]
        (kept,) = np.nonzero(is_linked)
        rest = fitted.rotated.take(fitted.rotated.study != study)
        lost = quoted(evidence.names(np.flatnonzero(~is_linked)))
        status.append(f"disconnected from the reference: {lost}" if lost else "ok")
        if len(kept) < 2 or direct[~is_linked].any():  # the other studies are not one network
            continue
        if not fitted.has_tau2(len(rest.effect) - len(kept) + 1):
            status[-1] = f"{status[-1]}; unidentified: tau2".removeprefix("ok; ")
            continue
        analysis = fitted.analyse(rest, rest.loadings[:, kept[1:]])
        place = int(np.searchsorted(kept, reference))
        what = f'the refit without "{label}", for '
        found = np.append(is_linked[others], np.ones(len(names) - len(others), dtype=bool))
        values[study, found], cautions = versus(analysis, evidence.names(kept), place, method, what)
        warn(*cautions)
    if len(flagged := labels[np.array(status) != "ok"]):
        warn(
            f"Without {some_studies(flagged)}, the network is disconnected or tau2 has no "
            'estimate. What cannot be estimated is NaN, and the column "status" says more.'
        )
    table = _stacked(values, labels, names, link, len(others))
    table["status", ""] = status
    return table
