"""A model's observed variables, as one vector of values with a mean and a covariance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pymc_brpl._common.types import Array
from pymc_brpl._pymc_model.graph import Graph, Node, evaluating, is_random
from pymc_brpl._tables.columns import study_labels

_ADVICE = {
    ("StudentT", "MvStudentT", "Cauchy", "Laplace"): (
        "Use pm.Normal or pm.MvNormal here; or keep the heavy tails, and use pm.sample without a "
        "penalty."
    ),
    ("Bernoulli",): (
        "If the participants of an arm have the same linear predictor, sum them into one row of "
        "pm.Binomial. If they have covariates of their own, use pm.sample without a penalty."
    ),
    ("BetaBinomial",): "Use pm.Binomial, with a pm.Normal effect on each row's logit.",
    ("NegBinomial", "NegativeBinomial"): (
        "Use pm.Poisson, with a pm.Normal effect on each row's log rate."
    ),
    ("LogNormal",): "Model the logarithms of the observations with pm.Normal.",
}


class Observed(NamedTuple):
    """Each part of `noise` is a vector of standard deviations, or a stack of covariances."""

    values: Any
    mean: Any
    noise: list[Any]


def read_observed(graph: Graph) -> Observed:
    """Join the observed variables, in the order of their distributions' axes."""
    model = graph.model
    if not graph.observed:
        mend = " One that is written as a Potential cannot be read." if model.potentials else ""
        raise ValueError(
            f"The model has no observed variable. Define the likelihood first, as pm.Normal.{mend}"
        )
    parts = []
    for node in graph.observed:
        value = observed_values(graph, node)
        _require_normal(graph, node)
        with evaluating():
            value = node.inner(value)
            mean, scale = node.arguments[:2]
            if isinstance(node.op, pm.MvNormal):
                n = value.shape[-1]
                noise = pt.broadcast_to(scale, (*value.shape, n)).reshape((-1, n, n))
            elif node.family == "MixedCounts":  # 1 stands in for the counts' own variance
                noise = pt.broadcast_to(pt.sqrt(1 + scale), value.shape)
            elif node.studies:
                noise = pt.sqrt(scale)
            else:
                noise = pt.broadcast_to(scale, value.shape).ravel()
            parts.append([value.ravel(), pt.broadcast_to(mean, value.shape).ravel(), noise])
    values, means, noise = (
        [each.astype("float64") for each in kind] for kind in zip(*parts, strict=True)
    )
    return Observed(pt.concatenate(values), pt.concatenate(means), noise)


def random_data() -> ValueError:
    """Say that the likelihood changes each time it is evaluated."""
    return ValueError(
        "The model's data are random, as those of pm.Minibatch or of an unnamed .dist() are, so "
        "its logp has no one maximum. Give the whole data, as arrays or pm.Data."
    )


def observed_values(graph: Graph, node: Node) -> Any:
    """Give a variable's data, which must be fixed and complete."""
    (value,) = graph.lower([graph.model.rvs_to_values[graph.model[node.name]]])
    if is_random(value) or node.family.startswith("Minibatch"):
        raise random_data()
    stem = node.name.removesuffix("_observed")
    if stem != node.name and f"{stem}_unobserved" in graph.model.named_vars:
        raise ValueError(
            f'"{stem}" has missing observed values. Leave those rows out of the model.'
        )
    return value


def _require_normal(graph: Graph, node: Node) -> None:
    if node.studies and len(graph.observed) > 1:
        raise ValueError(
            "A model from meta_regression with random terms or counts takes no further observed "
            "variable. Add its rows to the table instead."
        )
    if node.family in ("Binomial", "Poisson"):
        other = next(each for each in graph.observed if each.family != node.family)
        raise ValueError(
            f'The likelihood of "{node.name}" is {node.family}, and that of "{other.name}" is '
            f"{other.family}. The penalty for counts needs every observed variable to be Binomial, "
            "or every one Poisson. Turn the counts into estimates with effect_sizes, and model "
            "all as Normal."
        )
    if "Weighted" in node.family and "Normal" in node.family:
        raise ValueError(
            f'The likelihood of "{node.name}" is weighted, and so is no Normal density. Repeat '
            "each row if its weight counts it. If a weight w is a precision, divide sigma by "
            "sqrt(w): in Bambi, write sigma ~ 1 + offset(s) for a column s = -log(w) / 2."
        )
    if not (node.studies or isinstance(node.op, (pm.Normal, pm.MvNormal))):
        general = "Use pm.sample without a penalty."
        advice = next((text for names, text in _ADVICE.items() if node.family in names), general)
        raise ValueError(
            f'The likelihood of "{node.name}" is {node.family}, and the penalties are derived for '
            f"a pm.Normal, pm.MvNormal, pm.Binomial or pm.Poisson likelihood. {advice}"
        )


def noise_matrix(parts: Sequence[Array]) -> Any:
    """Put evaluated noise together. An invalid standard deviation keeps its sign."""
    with np.errstate(over="ignore"):
        blocks = [
            (each * np.abs(each))[:, None, None] if each.ndim == 1 else each for each in parts
        ]
    widths = np.concatenate([np.full(len(each) * each.shape[1], each.shape[1]) for each in blocks])
    sizes = np.concatenate([np.full(len(each), each.shape[1]) for each in blocks])
    pointers = np.append(0, widths.cumsum())
    shift = (sizes.cumsum() - sizes).repeat(sizes) - pointers[:-1]
    columns = np.arange(pointers[-1]) + shift.repeat(widths)
    return sparse.csr_array((np.concatenate([each.ravel() for each in blocks]), columns, pointers))


def row_labels(graph: Graph, rows: int) -> pd.Index:
    """Label the rows by the observed variable's coordinates, if it is the only one and a vector."""
    first = graph.observed[0]
    if len(graph.observed) > 1 or first.value.ndim != 1:
        return study_labels(pd.RangeIndex(rows))
    return study_labels(pd.Index(graph.axes(first.name, (rows,))[0]))
