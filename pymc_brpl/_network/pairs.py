"""Turn rows that each compare two treatments into the contrasts of each study."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import some_studies, warn
from pymc_brpl._network.evidence import Study

# Pairs add up if none is farther from its fitted value than this many standard errors.
_MISCLOSURE = 0.1
_SAME_ERROR = 1e-3  # relative; copies of one baseline's standard error agree within this
_MOST_DECIMALS = 6


class Pairs(NamedTuple):
    """Rows of first - second, where those are places among the treatments."""

    first: np.ndarray
    second: np.ndarray
    effect: Array
    variance: Array
    baseline_se: Array  # NaN where it is not given

    def take(self, rows: np.ndarray) -> Pairs:
        """Keep some rows."""
        return Pairs(*(column[rows] for column in self))


def read_pairs(pairs: Pairs, rows: dict[Any, np.ndarray], names: tuple[Any, ...]) -> list[Study]:
    """Give a study for each label, from its rows."""
    studies = []
    open_loops = []
    for label, positions in rows.items():
        own = pairs.take(positions)
        studies.append(study := _study(label, own, names))
        if len(positions) > len(study.effect) and not _adds_up(own, study):
            open_loops.append(label)
    if open_loops:
        warn(
            f"The pairs of {some_studies(open_loops, 20)} do not add up: A - B and B - C "
            "should make A - C. That usually means a wrong sign. Check that each effect is the "
            "first treatment minus the second. Standardised differences also fail if each pair has "
            "its own pooled SD: fit hedges_g(mean, sd, n) to the arms instead. The nearest effects "
            "that add up were used."
        )
    return studies


def _study(label: Any, pairs: Pairs, names: tuple[Any, ...]) -> Study:
    name = some_studies([label])
    if len(same := pairs.first[pairs.first == pairs.second]):
        raise ValueError(
            f'A row of {name} compares "{names[same[0]]}" with itself. Give the two arms different '
            "names, or give the table a row for each arm."
        )
    given = [tuple(sorted(pair)) for pair in zip(pairs.first, pairs.second, strict=True)]
    arms = np.unique(given)
    baseline = _baseline(pairs)
    if baseline is not None:
        study = _from_baseline(label, pairs, baseline)
        mend = "baseline_se is the error of the shared arm alone, so it is below each row's error."
    elif twice := [pair for pair in set(given) if given.count(pair) > 1]:
        raise ValueError(
            f"The pair {_pair(min(twice), names)} is given twice for {name}. Remove one row. If "
            "the rows are from two trials, give each trial its own label. If they are two arms "
            "with one treatment, give the table a row for each arm."
        )
    elif absent := [pair for pair in itertools.combinations(arms, 2) if pair not in given]:
        raise ValueError(
            f"Some but not all pairs are given for {name}, which lacks {_pair(absent[0], names)}. "
            f"Give all {len(given) + len(absent)} pairs of its {len(arms)} treatments. Or give "
            "each arm against one arm, with that arm's own standard error in baseline_se=. If "
            "the rows are from separate trials, give each trial its own label."
        )
    else:
        study = _from_all_pairs(label, pairs, arms)
        mend = (
            "The standard error of each pair must be below the sum of those of any two pairs that "
            "make it up. Check them against their source, and check se= against variance=."
        )
    if not study.is_weighable:
        raise ValueError(
            f"The errors of {name} are impossible together: the covariance matrix of its "
            f"comparisons is not positive definite. {mend}"
        )
    if baseline is not None and np.nanmean(pairs.baseline_se) ** 2 > pairs.variance.min():
        warn(f"baseline_se is above the standard error of a row for {name}. {mend} Check both.")
    return study


def _pair(pair: tuple[int, ...], names: tuple[Any, ...]) -> str:
    return f'"{names[pair[0]]}" against "{names[pair[1]]}"'


def _baseline(pairs: Pairs) -> int | None:
    """Find the arm with which several rows compare the others, if its error is given."""
    if len(pairs.effect) < 2 or np.isnan(pairs.baseline_se).all():
        return None
    rows = [set(pair) for pair in zip(pairs.first, pairs.second, strict=True)]
    shared = set.intersection(*rows)
    if len(shared) == 2 and np.ptp(pairs.second) == 0:  # two arms have one treatment
        shared = {pairs.second[0]}
    forward = np.where(pairs.first > pairs.second, pairs.effect, -pairs.effect)
    distinct = set(zip(map(frozenset, rows), forward, pairs.variance, strict=True))
    return int(shared.pop()) if len(shared) == 1 and len(distinct) == len(rows) else None


def _from_baseline(label: Any, pairs: Pairs, baseline: int) -> Study:
    errors = pairs.baseline_se[~np.isnan(pairs.baseline_se)]
    if np.ptp(errors) > _SAME_ERROR * errors.max():
        raise ValueError(
            f"baseline_se is both {errors.min():g} and {errors.max():g} for "
            f"{some_studies([label])}. Give one value: the standard error of the arm that "
            "its rows share. If the rows are from separate trials, give each trial its own label."
        )
    is_forward = pairs.second == baseline
    arms = np.append(baseline, np.where(is_forward, pairs.first, pairs.second))
    effect = np.append(0, np.where(is_forward, pairs.effect, -pairs.effect))
    between = pairs.variance + pairs.variance[:, None] - 2 * errors.mean() ** 2
    variances = np.pad(between, (1, 0))
    variances[0, 1:] = variances[1:, 0] = pairs.variance
    np.fill_diagonal(variances, 0)
    order = np.lexsort([effect, arms])
    return _from_differences(label, arms[order], effect[order], variances[np.ix_(order, order)])


def _from_all_pairs(label: Any, pairs: Pairs, arms: np.ndarray) -> Study:
    cells = np.searchsorted(arms, pairs.first), np.searchsorted(arms, pairs.second)
    effects, variances = np.zeros((2, len(arms), len(arms)))
    effects[cells] = pairs.effect
    variances[cells] = pairs.variance
    # With every pair given, the least-squares value of an arm is its mean difference from all arms.
    values = (effects - effects.T).mean(axis=1)
    return _from_differences(label, arms, values, variances + variances.T)


def _from_differences(label: Any, arms: np.ndarray, values: Array, variances: Array) -> Study:
    """Use the variance of each two arms' difference: Vᵢⱼ = (v₀ᵢ + v₀ⱼ − vᵢⱼ) / 2."""
    covariance = (variances[0, 1:] + variances[1:, :1] - variances[1:, 1:]) / 2
    return Study(label, tuple(arms.tolist()), values[1:] - values[0], covariance)


def _rounding(effects: Array) -> float:
    """Give the greatest error of rounding, if the effects were written with few decimals."""
    for decimals in range(_MOST_DECIMALS):
        if np.array_equal(effects.round(decimals), effects):
            return 10.0**-decimals / 2
    return 0.0


def _adds_up(pairs: Pairs, study: Study) -> bool:
    values = np.append(0, study.effect)
    first, second = values[np.searchsorted(study.arms, [pairs.first, pairs.second])]
    # A residual is at most 2 (arms - 2) / arms times the greatest error of any pair.
    by_rounding = max(1, 2 - 4 / len(values)) * _rounding(pairs.effect)
    allowed = np.maximum(by_rounding, _MISCLOSURE * np.sqrt(pairs.variance))
    return bool(np.all(np.abs(pairs.effect - first + second) <= allowed))
