"""A copy of a model's graph in plain tensors, with a stand-in for each random variable."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, FunctionGraph, ancestors, rewrite_graph

from pymc_brpl import _internals
from pymc_brpl._pytensor.compiling import substitute


@dataclass(frozen=True, eq=False)
class Node:
    """A random variable. `value` stands in for it, and `draw` is its distribution.

    pymc.dims may hold a variable with its axes in another order than its distribution's.
    """

    name: str
    value: Any
    draw: Any
    order: tuple[int, ...]

    @property
    def op(self) -> Any:
        """The distribution's operator."""
        return self.draw.owner.op

    @property
    def family(self) -> str:
        """The distribution's name."""
        return type(self.op).__name__.removesuffix("RV").removeprefix("_")

    @property
    def studies(self) -> Any:
        """The studies that the likelihood of a `meta_regression` carries, if it is our own."""
        return self.op.studies if self.family in ("MultilevelNormal", "MixedCounts") else None

    @property
    def arguments(self) -> list[Any]:
        """The distribution's parameters."""
        if getattr(self.op, "extended_signature", True) and hasattr(self.op, "dist_params"):
            return list(self.op.dist_params(self.draw.owner))
        return [
            each
            for each in self.draw.owner.inputs
            if not isinstance(each.type, _internals.RandomType)
        ]

    def outer(self, values: Any) -> Any:
        """Put values of the distribution in the variable's order of axes."""
        return values if list(self.order) == sorted(self.order) else values.transpose(self.order)

    def inner(self, values: Any) -> Any:
        """Undo `outer`."""
        back = tuple(np.argsort(self.order).tolist())
        return values if list(back) == sorted(back) else values.transpose(back)

    def logp(self, values: Any = None) -> Any:
        """Give the variable's term of the model's logp, without a Jacobian."""
        return pt.sum(pm.logp(self.draw, self.inner(self.value if values is None else values)))

    def centre(self) -> Any:
        """Give PyMC's starting point for the variable."""
        # For these PyMC's own takes the shape from a draw, which would compile a sampler.
        if isinstance(self.op, pm.ZeroSumNormal):
            size, sigma, core = self.draw.owner.inputs[1:]
            lead = sigma.shape if isinstance(size.type, _internals.NoneTypeT) else size
            batch = self.draw.ndim - self.op.ndim_supp
            axes = [lead[i] for i in range(batch)] + [core[i] for i in range(self.op.ndim_supp)]
            return self.outer(pt.zeros(axes))
        if self.family in ("LKJCholeskyCov", "LKJCorr"):
            n = int(pt.get_underlying_scalar_constant_value(self.arguments[0]))
            cells = np.tril_indices(n, -(self.family == "LKJCorr"))
            return pt.constant(np.eye(n) if self.draw.ndim == 2 else np.eye(n)[cells])
        return self.outer(centre_of(self.draw))


def centre_of(draw: Any) -> Any:
    """Give a distribution's starting point, in a graph that does not draw from it."""
    point = _internals.support_point(draw)
    if draw not in ancestors([point], blockers=[draw]):
        return point
    shape = _internals.infer_static_shape([draw.shape[axis] for axis in range(draw.ndim)])[0]
    return substitute([point], {draw: pt.zeros(shape, dtype=draw.dtype)})[0]


class Graph:
    """A model's variables as nodes. The model itself is left as it is.

    The free variables that are named in `held` are constants, and have no nodes.
    """

    def __init__(self, model: Any, held: Mapping[str, Any] | None = None) -> None:
        self.model = model
        self.held = {name: pt.constant(np.array(value)) for name, value in (held or {}).items()}
        values = {rv: pt.TensorType(rv.dtype, rv.type.shape)(rv.name) for rv in model.basic_RVs}
        values |= {rv: self.held[rv.name] for rv in model.free_RVs if rv.name in self.held}
        self._stand_ins = {rv: like(rv, value) for rv, value in values.items()}
        for rv in filter(_has_dims, model.free_RVs):  # see `variable`
            if (transform := model.rvs_to_transforms[rv]) is not None:
                (forward,) = substitute([transform.forward(rv, *rv.owner.inputs)], self._stand_ins)
                self._stand_ins[model.rvs_to_values[rv]] = forward
        nodes = []
        for rv, value in values.items():
            inputs = substitute(rv.owner.inputs, self._stand_ins)
            (draw,) = _plain([rv.owner.clone_with_new_inputs(inputs).outputs[rv.index]])
            nodes.append(Node(rv.name, value, *_unshuffled(draw)))
        self.free = nodes[: len(model.free_RVs)]
        self.observed = nodes[len(model.free_RVs) :]
        self.free = [node for node in self.free if node.name not in self.held]
        self._by_value = {node.value: node for node in (*self.free, *self.observed)}

    def lower(self, expressions: Sequence[Any]) -> list[Any]:
        """Copy expressions of the model's variables, as expressions of their stand-ins."""
        return _plain(substitute(expressions, self._stand_ins))

    def variable(self, node: Node) -> Any:
        """Give the model's own variable, as a tensor."""
        rv = self.model[node.name]
        transform = self.transform(node)
        if not _has_dims(rv) or transform is None:
            return as_tensor(rv)
        # PyMC would leave the transform on named axes, where it has no gradient, and drop NUTS.
        return _plain([transform.backward(self.model.rvs_to_values[rv], *rv.owner.inputs)])[0]

    def transform(self, node: Node) -> Any:
        """Give the transform under which PyMC samples a variable."""
        return self.model.rvs_to_transforms[self.model[node.name]]

    def reads(self, *expressions: Any) -> list[Node]:
        """List the nodes on whose values, and not just shapes, expressions depend directly."""
        found = set(sources(expressions))
        return [node for value, node in self._by_value.items() if value in found]

    def holds(self, expression: Any) -> list[str]:
        """Name the held variables on whose values an expression depends."""
        found = set(sources([expression])) if self.held else ()
        return [name for name, value in self.held.items() if value in found]

    def axes(self, name: str, shape: tuple[int, ...]) -> list[list[Any]]:
        """Give the coordinates of a variable's axes, or positions where it has none."""
        dims = self.model.named_vars_to_dims.get(name) or ()
        known = [self.model.coords.get(dim) for dim in dims] if len(dims) == len(shape) else []
        return [
            list(values if values is not None and len(values) == length else range(length))
            for values, length in itertools.zip_longest(known, shape)
        ]


def _unshuffled(draw: Any) -> tuple[Any, tuple[int, ...]]:
    """Look through transposes to a distribution. Also give the order that they put its axes in."""
    order = tuple(range(draw.ndim))
    while True:
        op = draw.owner.op
        if isinstance(op, _internals.DimShuffle) and not op.augment and not op.drop:
            order = tuple(op.shuffle[i] for i in order)
        elif not isinstance(op, _internals.SpecifyShape):
            return draw, order
        draw = draw.owner.inputs[0]


def element_names(name: str, axes: Sequence[Any]) -> list[str]:
    """Name each element of a variable from its coordinates, as in "mu[random]"."""
    cells = itertools.product(*axes)
    return [f"{name}[{', '.join(map(str, cell))}]" if cell else name for cell in cells]


def current_model(model: Any) -> Any:
    """Give the model that was passed, or the one whose `with` block is open."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("There is no model: pass model=, or call inside `with pm.Model():`.")
    # Since PyMC 6, a Model and a FrozenModel share a base.
    if not isinstance(model, _internals.BaseModel):
        mend = ""
        if hasattr(model, "backend"):
            mend = " For Bambi's, call build() and pass backend.model."
        raise TypeError(f"model must be a pm.Model, not {type(model).__name__}.{mend}")
    return model.root


def _has_dims(variable: Any) -> bool:
    return hasattr(variable.type, "dims")


def as_tensor(variable: Any) -> Any:
    """Drop the names of a pymc.dims variable's axes."""
    return variable.values if _has_dims(variable) else variable


def like(rv: Any, value: Any) -> Any:
    """Give a tensor the names of a variable's axes, if it is from pymc.dims."""
    if not _has_dims(rv):
        return value

    return _internals.xtensor_from_tensor(value, rv.type.dims)


def _plain(expressions: list[Any]) -> list[Any]:
    """Rewrite named axes and sparse products as ordinary tensors, which can be batched."""
    expressions = [as_tensor(each) for each in expressions]
    if any(map(_has_dims, ancestors(expressions))):
        copied = FunctionGraph(outputs=expressions, copy_inputs=False, copy_orphans=False)
        expressions = list(rewrite_graph(copied, include=("lower_xtensor",)).outputs)
    while products := [each for each in ancestors(expressions) if _is_sparse_product(each)]:
        dense = [each.toarray() if _is_sparse(each) else each for each in products[0].owner.inputs]
        expressions = substitute(expressions, {products[0]: pt.dot(*dense)})
    return expressions


def _is_sparse(variable: Any) -> bool:
    return hasattr(variable.type, "format")


def _is_sparse_product(variable: Any) -> bool:
    node = variable.owner
    is_product = node is not None and type(node.op).__name__.endswith("Dot")
    return is_product and not _is_sparse(variable) and any(map(_is_sparse, node.inputs))


def sources(expressions: Collection[Any]) -> Iterator[Any]:
    """Yield the variables on whose values, and not just shapes, expressions depend."""

    def inputs(variable: Any) -> list[Any]:
        node = variable.owner
        shapes = (_internals.Shape, _internals.Shape_i)
        return [] if node is None or isinstance(node.op, shapes) else node.inputs

    return _internals.walk(list(expressions), inputs)


def operation(variable: Any) -> str:
    """Name the operation that gives a variable, whether it is batched or not."""
    op = variable.owner and variable.owner.op
    if isinstance(op, _internals.Elemwise):
        op = op.scalar_op
    return type(getattr(op, "core_op", op)).__name__


def is_random(*expressions: Any) -> bool:
    """Say whether expressions draw random numbers."""
    return any(isinstance(each.type, _internals.RandomType) for each in sources(expressions))


def frozen(expressions: Sequence[Any]) -> list[Any]:
    """Copy expressions with today's data, which nothing that the user holds can change."""
    copies = {}
    for variable in ancestors(expressions):
        if isinstance(variable, SharedVariable):
            value = copy.deepcopy(variable.get_value(borrow=True))
            random = isinstance(variable.type, _internals.RandomType)
            make = pytensor.shared if random else variable.type.make_constant
            copies[variable] = make(value)
        elif (
            isinstance(variable, Constant)
            and np.ndim(variable.data) > 0
            and hasattr(variable.data, "copy")
        ):
            # A constant may be a view of the user's own array.
            copies[variable] = variable.type.make_constant(variable.data.copy())
    return substitute(expressions, copies)


@contextmanager
def evaluating() -> Iterator[None]:
    """Report what PyTensor raises on a user's graph as bad input."""
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0]
        shapes = isinstance(error, IndexError) or any(
            word in cause.lower() for word in ("shape", "broadcast", "dimension", "align")
        )
        mend = (
            " Check that the observed values, the mean and the standard deviation have equal "
            "lengths, and that indices are in range."
        )
        raise ValueError(
            f"The model cannot be evaluated: {cause.rstrip('.')}.{mend if shapes else ''}"
        ) from error
