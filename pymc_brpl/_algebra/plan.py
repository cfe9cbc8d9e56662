"""Choose how to invert the covariance: which terms go into dense blocks, and which stay low rank.

The base is the known covariance with the terms that fit inside its blocks. Each further stage adds
terms to groups that hold whole groups of the stage before. Terms that are crossed with those come
last, in one group.

If one row's weight is 10ᵈ times the typical weight, a low-rank update loses 2d digits. So a few
such rows are *lifted* to the typical variance, and a further stage lowers them again, which loses d
digits at most. Where there are many such rows, dense blocks are used instead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_brpl._common.limits import MAX_BLOCK, MAX_DENSE, block_too_large
from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import some_studies
from pymc_brpl._studies import groups
from pymc_brpl._studies.studies import Studies
from pymc_brpl._studies.terms import Term

# Thresholds for the median variance divided by the smallest.
_PREFER_DENSE_RATIO, _NEED_DENSE_RATIO, _MAX_LIFT_RATIO = 1e3, 1e7, 1e11
_MOST_LIFTED = 16
# A dense block loses d digits if a variance is 10ᵈ times the sampling variances, and a test against
# 0 can make a variance as large as the squared effects. So updates are preferred where the largest
# squared effect is more than this many times the median sampling variance.
_MAX_EFFECT_RATIO_FOR_DENSE = 1e7
_DENSE_BUDGET_NS = 2e6  # a dense plan this quick is preferred to lifting rows
# Nanoseconds for a multiplication in BLAS, and an element in NumPy.
_FLOP_NS, _ELEMENT_NS = 0.05, 4.0
_STAGE_OVERHEAD_NS = 150_000.0  # of all the Python calls for one stage


@dataclass(frozen=True, eq=False)
class Stage:
    """Terms, by position, and the groups within which they are added; None for a single group."""

    terms: tuple[int, ...]
    codes: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Plan:
    """The stages, with rough figures for one evaluation."""

    base: Stage
    updates: tuple[Stage, ...]
    block: int  # the rows in the base's largest block
    crossed: int  # the effects in the last stage, if that is a single group
    floats: float  # in the largest array
    nanoseconds: float
    lift: Array  # what is added to each row's variance in the base


def partition(term: Term, rows: int) -> np.ndarray:
    """Group the rows that a term correlates."""
    if term.membership is None:
        return np.arange(rows) if term.correlation is None else groups.linked(term.correlation)
    if term.correlation is not None:
        families = groups.linked(term.correlation)
        merge = sparse.csr_array((np.ones(len(families)), (np.arange(len(families)), families)))
        return groups.sharing(abs(term.membership) @ merge)
    codes = term.codes
    return groups.sharing(term.membership) if codes is None else groups.compact(codes)


def plan(studies: Studies, for_sampling: bool = False) -> Plan:
    """Give the quickest plan that is accurate and within the limits.

    A sampler takes one θ at a time, so the overhead of calls counts too. It also seldom visits
    variances far from those of the data.
    """
    allowed = _allowed(studies)
    dense = allowed[-1]
    calls = _STAGE_OVERHEAD_NS * for_sampling
    quickest = min(allowed, key=lambda each: each.nanoseconds + calls * len(each.updates))
    if not dense.updates and _needs_dense(studies, quickest):
        return dense
    variance = np.where(studies.variance > 0, studies.variance, np.nan)
    typical = np.nanmedian(variance) if studies.variance.any() else np.nan
    is_near = (
        np.max(studies.effect**2) < _MAX_EFFECT_RATIO_FOR_DENSE * typical
    )  # false where no variance is known
    if not (is_near or for_sampling):
        quickest = allowed[0]

    heavy = variance < typical / _PREFER_DENSE_RATIO
    weight = np.nan_to_num(typical / variance).max()
    if not (heavy.any() and quickest.updates):
        return quickest
    if not dense.updates and dense.nanoseconds < _DENSE_BUDGET_NS:
        return dense
    if heavy.sum() <= _MOST_LIFTED and weight < _MAX_LIFT_RATIO:
        return replace(quickest, lift=np.where(heavy, typical, 0.0))
    if weight <= _NEED_DENSE_RATIO:
        return quickest
    if not dense.updates:
        return dense
    raise ValueError(
        f"The variance of {some_studies(studies.labels[[np.nanargmin(variance)]])} is "
        f"{weight:.2g} times smaller than the median. With clusters this large, the limit is "
        f"{_MAX_LIFT_RATIO:g} for up to {_MOST_LIFTED} such rows, and otherwise "
        f"{_NEED_DENSE_RATIO:g}. Check it for slips and units."
    )


def _allowed(studies: Studies) -> list[Plan]:
    """List the plans that are within the limits, as the base takes in one term after another."""
    rows = len(studies.effect)
    parts = [partition(term, rows) for term in studies.terms]
    base = np.arange(rows) if studies.covariance is None else groups.linked(studies.covariance)
    for term, part in zip(studies.terms, parts, strict=True):
        base = groups.join(base, part) if term.membership is None else base
    order = sorted(range(len(parts)), key=lambda t: -parts[t].max())
    plans = [_from_base(studies, parts, order, base)]
    for t in order:
        if t not in plans[-1].base.terms:
            base = groups.join(base, parts[t])
            plans.append(_from_base(studies, parts, order, base))
    if allowed := [each for each in plans if not _limit_message(each)]:
        return allowed
    raise ValueError(_limit_message(plans[0]))


def _needs_dense(studies: Studies, quickest: Plan) -> bool:
    """Say whether the updates alone might make Σ regular, where the base is singular."""
    shared = [studies.terms[t] for stage in quickest.updates for t in stage.terms]
    effects = sum(len(term.positions) * term.membership.shape[1] for term in shared)
    return 0 < int(np.count_nonzero(studies.variance == 0)) <= effects


def _from_base(
    studies: Studies, parts: list[np.ndarray], order: list[int], base: np.ndarray
) -> Plan:
    """Put the terms that the base's groups do not hold into stages, finest first."""
    terms = studies.terms
    inside = tuple(t for t in order if groups.is_nested(parts[t], base))
    updates: list[Stage] = []
    current = base
    crossed = []
    for t in (t for t in order if t not in inside):
        simple = terms[t].correlation is None and terms[t].codes is not None
        joined = groups.join(current, parts[t]) if simple else current
        if not (simple and _one_level_each(terms[t], joined)):
            crossed.append(t)
        elif updates and joined is current:
            updates[-1] = Stage((*updates[-1].terms, t), current)
        else:
            updates.append(Stage((t,), joined))
            current = joined
    if crossed:
        updates.append(Stage(tuple(crossed), None))
    return _costed(studies, Stage(inside, base), tuple(updates))


def _costed(studies: Studies, base: Stage, updates: tuple[Stage, ...]) -> Plan:
    """Estimate one evaluation's time and largest array, by counting passes and multiplications."""
    assert base.codes is not None
    terms = studies.terms
    rows = len(base.codes)

    def pieces(stage: tuple[int, ...]) -> int:
        return sum(len(terms[t].basis()) for t in stage)

    block = int(np.bincount(base.codes).max())
    before = pieces(base.terms)
    columns = len(studies.coefficients) + 1
    floats = rows * max(block * (before + 1 if block < 100 else 1), columns)
    solve = rows * (_ELEMENT_NS + block * _FLOP_NS)  # for one column
    time = rows * (
        8 * _ELEMENT_NS + (block > 1) * (3 + before) * block * (block * _FLOP_NS + _ELEMENT_NS + 2)
    )
    q = 0
    for stage in updates:
        whole = stage.codes is None
        widths = {_columns_key(terms[t]): _width(terms[t], whole) for t in stage.terms}
        q = sum(widths.values())
        product = rows * q * (_FLOP_NS if whole else 2 * _ELEMENT_NS)
        count = 1 if stage.codes is None else stage.codes.max() + 1
        small = count * (q > 1) * (60 + q**3 * _FLOP_NS) * (8 + 3 * (before + pieces(stage.terms)))
        time += q * (1 + 2 * before) * (solve + product) + small
        floats = max(floats, rows * q * (1 if whole else q) * (before + 1))
        solve = solve + 2 * product
        before = before + pieces(stage.terms)
    time += columns * (solve + rows * columns * _FLOP_NS)
    crossed = q if updates and updates[-1].codes is None else 0
    return Plan(base, updates, block, crossed, floats, time, np.zeros(rows))


def _width(term: Term, whole: bool) -> int:
    return len(term.positions) * (term.membership.shape[1] if whole else 1)


def _columns_key(term: Term) -> object:
    """Give what is equal for terms with the same columns, whatever the order of their levels."""
    if term.codes is None:
        return term
    _, first, codes = np.unique(term.codes, return_index=True, return_inverse=True)
    values = term.values * term.membership.sum(axis=1)[:, None]
    return first[codes].tobytes(), values.tobytes(), term.membership.shape


def _one_level_each(term: Term, joined: np.ndarray) -> bool:
    codes = term.codes
    assert codes is not None
    return groups.is_nested(joined[codes >= 0], codes[codes >= 0])


def _limit_message(each: Plan) -> str:
    if each.block > MAX_BLOCK:
        return block_too_large("The covariance", each.block)
    if each.crossed > MAX_BLOCK:
        return (
            f"The crossed and correlated terms have {each.crossed:,} effects besides those of the "
            f"largest term, past the limit of {MAX_BLOCK:,} on a dense block. Remove a "
            "term, or merge its levels."
        )
    if each.floats > MAX_DENSE:
        return (
            f"The rows and their dense blocks would take an array of {each.floats:.2g} numbers, "
            f"past the limit of {MAX_DENSE:g}. Use fewer rows, slopes or crossed levels."
        )
    return ""
