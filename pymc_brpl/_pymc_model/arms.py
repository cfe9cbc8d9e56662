"""Find the pairs of rows that share a baseline, and the variables that make up the baselines.

Given a study's total events, only the difference between its two predictors matters. So a baseline
is whatever leaves every such difference as it is, and it may be held at any value.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._pymc_model.families import is_gaussian
from pymc_brpl._pymc_model.graph import Graph, Node
from pymc_brpl._pymc_model.predictors import Rows
from pymc_brpl._pymc_model.roles import Mean, centres_of, expand

_ROUNDING = 1e-12  # the rounding error of a predictor, relative to the largest predictor
_NEUTRAL_VALUES = 0.0, 1.0, 0.5  # the logit, rate and probability that add 0 to a predictor
_PROBES = 32  # random points at which the baselines must cancel
_LINK_ROUNDING = 1e-10  # logit(invlogit(x)) differs from x by less than this times exp|x|


class Arms(NamedTuple):
    """The rows of each study, and the values at which the baselines' variables are held."""

    rows: np.ndarray  # a column for each arm
    held: dict[str, Array]
    has_row_effects: bool  # whether a variable that is no baseline has an element for each row
    cancels: bool  # whether the baselines cancel at all values, and not just near one point


def pairings(graph: Graph, rows: Rows) -> Iterator[Arms]:
    """Yield each way in which the rows may be two arms of a study with a baseline of its own."""
    if (mean := _even_rows(graph, rows)) is None:
        return
    nodes = list(mean.base)
    sizes = {node: mean.base[node].size for node in nodes}
    studies = len(mean.at()) // 2
    changes = {node: _change(mean, node) for node in nodes}
    candidates = [changes[n] for n in nodes if sizes[n] >= studies - 1]
    # A study may have variables of its own, each of which moves its two rows alone.
    moved = {node: each[np.abs(each) > 1] for node, each in changes.items()}
    if own := [node for node, each in moved.items() if len(each) == 2 and np.ptp(each) <= 1]:
        candidates.append(_change(mean, *own))
    for pairs in {p.tobytes(): p for p in map(_pairs, candidates) if p is not None}.values():
        compared = [n for n in nodes if not np.all(np.ptp(changes[n][pairs], axis=1) <= 1)]
        kept = _with_parents(graph, [node for node in compared if not _is_centred(graph, node)])
        baselines = [node for node in nodes if node not in (*compared, *kept)]
        in_baselines = [sizes[node] for node in baselines]
        in_differences = [sizes[node] for node in compared]
        if sum(in_baselines) >= studies - 1 and sum(in_differences) > studies:
            held = {node.name: _neutral(mean, node) for node in baselines}
            has_row_effects = max(in_differences) >= 2 * studies
            yield Arms(pairs, held, has_row_effects, _cancel(mean, baselines, pairs))


def require_no_dependence(graph: Graph, rows: Rows) -> None:
    """Refuse rows that would be pairs of arms, but for a slope on their baselines."""
    if (mean := _even_rows(graph, rows)) is None:
        return
    least = len(mean.at()) // 2 - 1
    long = [n for n, x in mean.base.items() if x.size >= least]
    unpaired = [node for node in long if _pairs(_change(mean, node)) is None]
    for slope, value in mean.base.copy().items():
        if value.size <= max(least - 1, 1):
            mean.base[slope] = 0 * value
            for node in unpaired:
                if node is not slope and _pairs(_change(mean, node)) is not None:
                    raise ValueError(
                        f'The effects depend on the baselines "{node.name}", through '
                        f'"{slope.name}". The penalty is for trials that are analysed given their '
                        "total events, which needs effects that are independent of the baselines. "
                        "Remove that term, or use pm.sample without a penalty."
                    )
            mean.base[slope] = value


def _is_centred(graph: Graph, node: Node) -> bool:
    return is_gaussian(node) and bool(graph.reads(*node.arguments))


def _even_rows(graph: Graph, rows: Rows) -> Mean | None:
    """Give the rows' predictors, unless their number or their values rule out pairs."""
    nodes = _with_parents(graph, graph.reads(rows.predictor))
    if not nodes or any(node.value.dtype != "float64" for node in nodes):
        return None
    standard = {node: node.value.type() for node in nodes if _is_centred(graph, node)}
    mean = Mean(expand([rows.predictor], standard)[0], centres_of(graph, nodes), standard)
    origin = mean.at()
    return None if len(origin) % 2 or not np.isfinite(origin).all() else mean


def _change(mean: Mean, *moved: Node) -> Array:
    """Give the predictors' change, in units of its rounding error."""
    both = origin, after = np.array([mean.at(), mean.at(*moved)])
    size = np.abs(both).max(initial=1.0, where=np.isfinite(after) & np.isfinite(origin))
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(after), after - origin, np.nan) / (_ROUNDING * size)


def _cancel(mean: Mean, baselines: list[Node], pairs: np.ndarray) -> bool:
    """Test that the baselines leave the arms' differences alone, at values of many signs and sizes.

    A step from one point would miss a term such as `slope * (baseline < -2)`. Values outside a
    variable's support give NaN or an error, and decide nothing.
    """
    random = np.random.default_rng(0)
    for _ in range(_PROBES):
        point = {
            node: random.choice([-1, 1], x.shape) * 10 ** random.uniform(-2, 1, x.shape)
            for node, x in mean.base.items()
        }
        reset = point | {node: mean.base[node] for node in baselines}
        with suppress(ValueError), np.errstate(all="ignore"):
            rows = np.array([mean.of(point)[pairs], mean.of(reset)[pairs]])
            gap = np.ptp(rows[..., 0] - rows[..., 1], axis=0)
            if np.any(gap > _LINK_ROUNDING * np.exp(np.abs(rows).max(axis=(0, 2)))):
                return False
    return True


def _with_parents(graph: Graph, nodes: list[Node]) -> list[Node]:
    """Add the free variables on which the priors of some depend, however indirectly."""
    found = set(nodes)
    for node in reversed(graph.free):
        found.update(graph.reads(*node.arguments) if node in found else ())
    return [node for node in graph.free if node in found]


def _pairs(change: Array) -> np.ndarray | None:
    """Pair the rows that change by the same amount. Give None unless all rows fall into pairs."""
    order = np.argsort(change)
    gaps = np.diff(change[order])
    if not (np.all(gaps[::2] <= 1) and np.all(gaps[1::2] > 1)):
        return None
    pairs = np.sort(order.reshape(-1, 2))
    return pairs[np.argsort(pairs[:, 0])]


def _neutral(mean: Mean, node: Node) -> Array:
    """Give a value of a baseline variable that does not rescale the exposures of Poisson rows."""
    ordinary = mean.base[node]
    for value in _NEUTRAL_VALUES:
        mean.base[node] = np.full(ordinary.shape, value)
        if np.isfinite(mean.at()).all():
            break
    else:
        mean.base[node] = ordinary
    neutral = mean.base[node]
    mean.base[node] = ordinary
    return neutral
