"""Compile terms of a model's log-density so that one call evaluates many points.

PyTensor's Python linker is used: it is ready in milliseconds where the C and Numba back ends take
many seconds, and batching leaves it little to do but call NumPy.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import (
    MergeOptimizer,
    SequentialGraphRewriter,
    in2out,
    node_rewriter,
)
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import tensor_copy
from pytensor.tensor.blockwise import Blockwise

from pymc_brpl._checks import Array

_GRAPH_LOCK = threading.RLock()

_NUMPY: dict[str, Callable[..., Any]] = {"Det": np.linalg.det, "Dot": np.matmul}


@contextmanager
def building() -> Iterator[None]:
    """Build graphs in double precision, one thread at a time: PyTensor's settings are global."""
    with _GRAPH_LOCK, pytensor.config.change_flags(floatX="float64"):
        yield


def substitute(expressions: Sequence[Any], replacements: dict[Any, Any]) -> list[Any]:
    """Copy expressions with some variables replaced, and share the rest with the originals.

    PyTensor 2's graph_replace fails when one replaced variable is an ancestor of another.
    """
    copies = {old: old.type.filter_variable(new) for old, new in replacements.items()}
    for node in toposort(expressions, blockers=replacements):
        if any(variable in copies for variable in node.inputs):
            copy = node.clone_with_new_inputs([copies.get(v, v) for v in node.inputs])
            copies = dict(zip(node.outputs, copy.outputs, strict=True)) | copies
    return [copies.get(expression, expression) for expression in expressions]


class _Batched(Op):
    """A NumPy function that batches by itself, in place of Blockwise's Python loop."""

    __props__ = ("core", "output")

    def __init__(self, core: str, output: Any) -> None:
        self.core, self.output = core, output

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [self.output()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.asarray(_NUMPY[self.core](*inputs), dtype=self.output.dtype)


@node_rewriter([Blockwise])
def _use_numpy(graph: Any, node: Any) -> list[Any] | None:
    core = type(node.op.core_op).__name__
    if core not in _NUMPY or any(len(dims) != 2 for dims in node.op.inputs_sig):
        return None
    return [_Batched(core, node.outputs[0].type)(*node.inputs)]


@node_rewriter([tensor_copy])
def _skip_copy(graph: Any, node: Any) -> list[Any]:
    return list(node.inputs)  # the Python linker would copy element by element


class Compiled:
    """A function of `inputs`, where the first `batched` of them have an extra leading axis."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], batched: int = 0) -> None:
        with building():
            graph = FunctionGraph(outputs=list(outputs), copy_inputs=False, copy_orphans=False)
            in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
            wide = [pt.tensor(shape=(None, *x.type.shape), dtype=x.dtype) for x in inputs[:batched]]
            outputs = graph.outputs
            if batched:
                outputs = vectorize_graph(outputs, dict(zip(inputs, wide, strict=False)))
            rewrites = SequentialGraphRewriter(MergeOptimizer(), in2out(_use_numpy, _skip_copy))
            self._function = pytensor.function(
                [*wide, *inputs[batched:]],
                outputs,
                mode=Mode(linker="py", optimizer=rewrites),
                on_unused_input="ignore",
            )
        self._lock = threading.Lock()  # the function keeps its intermediate values in itself

    def __call__(self, *arguments: Any) -> list[Array]:
        with self._lock, np.errstate(all="ignore"):
            return self._function(*arguments)


def log_densities(model: Any, variables: Sequence[Any]) -> list[Any]:
    """Give the terms of `model.logp(jacobian=False)` that belong to some of its variables.

    They are functions of the free variables on their own scales. The model's value variables
    would not do: on their log scale, tau2 never reaches 0.
    """
    terms = []
    for variable in variables:
        if variable in model.potentials:
            terms.append(pt.sum(variable))
        else:
            value = variable if variable in model.free_RVs else model.rvs_to_values[variable]
            terms.append(pt.sum(pm.logp(variable, value)))
    return terms
