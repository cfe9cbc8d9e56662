"""A user's model, or parts of it, as bytes of their own. The rest of a Fit opens without them."""

from __future__ import annotations

import io
from typing import Any

import cloudpickle
from pytensor.graph import Apply

from pymc_brpl import _internals


def dump_graph(graph: Any) -> bytes | None:
    """Store PyMC's and PyTensor's objects apart, so that the rest opens without them."""
    return graph if isinstance(graph, bytes | None) else cloudpickle.dumps(graph)


class _Rebuilder(cloudpickle.Pickler):
    """Rebuilds a graph's arithmetic as a check: another PyTensor's graph may load, but not run."""

    def persistent_id(self, obj: Any) -> None:
        if isinstance(obj, Apply) and isinstance(obj.op, _internals.Elemwise):
            obj.op.make_node(*obj.inputs)


def load_graph(graph: Any) -> Any:
    """Open a user's model, or a part of it, if it is still stored as bytes."""
    if not isinstance(graph, bytes):
        return graph
    try:
        opened = cloudpickle.loads(graph)
        _Rebuilder(io.BytesIO()).dump(opened)
        return opened
    except Exception as error:
        raise ValueError(
            "This Fit holds a model of your own, which the installed PyMC cannot open. Its params, "
            "se and tau2 are intact; for the rest, use the PyMC version that made it."
        ) from error
