"""The rows of Binomial or Poisson variables, with the linear predictor behind each.

The link is undone in the graph, and not by arithmetic, so a predictor of any size keeps its digits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_brpl._common.wording import quoted
from pymc_brpl._pymc_model.graph import Graph, Node, evaluating, operation
from pymc_brpl._pymc_model.observed import observed_values

_COPIES = {"Identity", "ViewOp", "SpecifyShape"}
# Operations that only move elements about, with the inputs that hold the elements.
_MOVES = dict.fromkeys(["DimShuffle", "Reshape", "Alloc", "Subtensor"], slice(1))
_MOVES |= dict.fromkeys(["AdvancedSubtensor", "AdvancedSubtensor1"], slice(1))
_MOVES |= {"Join": slice(None), "MakeVector": slice(None), "Switch": slice(1, 3)}
_TRANSFORMED_NORMALS = {"LogitNormal": "invlogit", "LogNormal": "exp"}
_BAMBI_EPSILON = 1e-15  # how far Bambi moves a probability of exactly 0 or 1


class Rows(NamedTuple):
    """All observed variables as vectors. A Poisson row's predictor includes its log exposure."""

    events: Any
    sizes: Any  # 1 for Poisson rows
    predictor: Any
    unread: list[tuple[Node, Any]]  # where the graph did not show the link, and arithmetic undid it


def is_counted(graph: Graph) -> bool:
    """Say whether the observed variables are all Binomial, or all Poisson."""
    return {node.family for node in graph.observed} in ({"Binomial"}, {"Poisson"})


def read_rows(graph: Graph) -> Rows:
    """Join the observed variables, in the order of their distributions' axes."""
    parts = []
    unread = []
    for node in graph.observed:
        value = node.inner(observed_values(graph, node))
        link = _Link(graph)
        *size, mean = node.arguments
        if read := graph.reads(*size):
            raise ValueError(
                f'The n of "{node.name}" depends on the random variable "{read[0].name}", and the '
                "penalty for counts needs known sizes. If that variable is observed, give its data "
                "as n. Otherwise use pm.sample without a penalty."
            )
        predictor = link.logit(mean) if isinstance(node.op, pm.Binomial) else link.log(mean)
        unread += [(node, each) for each in link.unread]
        with evaluating():
            columns = value, *(size or [1.0]), predictor
            parts.append(
                [pt.broadcast_to(c, value.shape).astype("float64").ravel() for c in columns]
            )
    events, sizes, predictor = (pt.concatenate(each) for each in zip(*parts, strict=True))
    return Rows(events, sizes, predictor, unread)


def require_no_other_links(graph: Graph, rows: Rows) -> None:
    """Refuse free variables that reach a count in another way than through its link."""
    for node in graph.reads(rows.predictor):
        if node.family in _TRANSFORMED_NORMALS and node.value.ndim and graph.reads(*node.arguments):
            raise ValueError(
                f'The random effects "{node.name}" are {node.family}, and only those of pm.Normal '
                'are recognised. The same model is accepted as theta = pm.Normal("theta", mu, '
                f"sigma), with pm.math.{_TRANSFORMED_NORMALS[node.family]}(theta) in the place of "
                f'"{node.name}".'
            )
    for node, expression in rows.unread:
        if read := graph.reads(expression):
            what = "mean"
            link = "log"
            inverse = "exposure * pm.math.exp(theta)"
            if isinstance(node.op, pm.Binomial):
                what = "probability"
                link = "logit"
                inverse = "pm.math.invlogit(theta)"
            raise ValueError(
                f'The {what} of "{node.name}" depends on {quoted(n.name for n in read)} in '
                f"another way than through the {link} link, for which the penalty is derived, or "
                f"through a form of that link that is not recognised. Write it as {inverse}, where "
                "theta is linear in coefficients and pm.Normal effects; or keep it, and use "
                "pm.sample without a penalty."
            )


class _Link:
    """Takes logits and logarithms, by cancelling them against what the graph did."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.unread: list[Any] = []

    def logit(self, p: Any) -> Any:
        p = unwrapped(p)
        name = operation(p)
        inputs = p.owner.inputs if p.owner else []
        if name == "Sigmoid":
            return inputs[0]
        if name == "Sub" and _number(inputs[0]) == 1:
            return -self.logit(inputs[1])
        if name == "TrueDiv" and operation(total := unwrapped(inputs[1])) == "Add":
            for part, rest in (total.owner.inputs[:2], total.owner.inputs[1::-1]):
                if len(total.owner.inputs) == 2 and is_same(part, inputs[0]):
                    return self.log(part) - self.log(rest)
        return self._through_indexing(p, self.logit, lambda p: pt.log(p / (1 - p)))

    def log(self, x: Any) -> Any:
        x = unwrapped(x)
        name = operation(x)
        inputs = x.owner.inputs if x.owner else []
        if name == "Exp":
            return inputs[0]
        if name == "Mul":
            return pt.add(*map(self.log, inputs))
        if name == "TrueDiv":
            return self.log(inputs[0]) - self.log(inputs[1])
        if name == "Pow" and not self._graph.reads(inputs[0]) and self._graph.reads(inputs[1]):
            return inputs[1] * self.log(inputs[0])
        return self._through_indexing(x, self.log, pt.log)

    def _through_indexing(self, x: Any, link: Callable[[Any], Any], arithmetic: Any) -> Any:
        """Apply the link inside an operation that moves elements, or else by arithmetic."""
        if (name := operation(x)) in _MOVES and self._graph.reads(x):
            inputs = list(x.owner.inputs)
            places = range(len(inputs))[_MOVES[name]]
            # PyTensor 2 gives a Join its axis as an input.
            chosen = [i for i in places if name != "Join" or inputs[i].ndim]
            if not self._graph.reads(*(e for i, e in enumerate(inputs) if i not in chosen)):
                return x.owner.op(*(link(e) if i in chosen else e for i, e in enumerate(inputs)))
        self.unread.append(x)
        return arithmetic(x.astype("float64"))


def unwrapped(x: Any) -> Any:
    """Look through copies, and through a guard against a value of exactly 0 or 1."""
    while True:
        name = operation(x)
        if name in _COPIES:
            x = x.owner.inputs[0]
        elif name == "Switch" and operation(x.owner.inputs[0]) == "EQ":
            test, instead, otherwise = x.owner.inputs
            tested, edge = test.owner.inputs
            if not (tested is otherwise and abs(_number(edge) - _number(instead)) < _BAMBI_EPSILON):
                return x
            x = otherwise
        else:
            return x


def _number(x: Any) -> float:
    """Give the value of a constant scalar, or else NaN."""
    while operation(x) == "DimShuffle":
        x = x.owner.inputs[0]
    return float(x.data.item()) if np.size(getattr(x, "data", ())) == 1 else np.nan


def is_same(a: Any, b: Any) -> bool:
    """Say whether two expressions are written alike."""
    a, b = unwrapped(a), unwrapped(b)
    if a is b or _number(a) == _number(b):
        return True
    if not (a.owner and b.owner and a.owner.op == b.owner.op and a.index == b.index):
        return isinstance(a, pt.TensorConstant) and a.equals(b)
    first, second = a.owner.inputs, b.owner.inputs
    return len(first) == len(second) and all(map(is_same, first, second))
