"""Tie a penalty to its model's variables, so that it notices pm.observe and pm.do.

PyMC's transforms rewrite a Potential only through its inputs. So the penalty takes as inputs
whatever a transform may replace, and a rewrite looks at them when a graph is compiled. Nothing of
this is left in a compiled function. Pickled models name `Given`, `Guard` and `Refusal`.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from typing import Any, Literal

import pytensor.tensor as pt
from pytensor.compile import SharedVariable, optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, Op, ancestors, node_rewriter

from pymc_brpl import _internals
from pymc_brpl._common.wording import quoted
from pymc_brpl._pymc_model.graph import as_tensor, is_random
from pymc_brpl._pymc_model.predictors import is_same, unwrapped
from pymc_brpl._pytensor.callback import NumpyOp

Role = Literal["coefficient", "variance", "effect", "observed", "expression"]
_FREE = "coefficient", "variance", "effect"


class _Choice(Op):
    """An Op that stands for one of its inputs. Which one is read from the graph."""

    def __new__(cls, *_: Any, **__: Any) -> Any:  # which unpickling calls too
        _register()
        return super().__new__(cls)

    def __str__(self) -> str:
        return f"Brpl{type(self).__name__}"

    def chosen(self, inputs: Sequence[Any]) -> int:
        """Give the position of that input, or raise ValueError."""
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Any:
        output = pt.tensor(dtype=inputs[0].dtype, shape=(None,) * inputs[0].ndim)
        return Apply(self, list(inputs), [output])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = inputs[self.chosen(node.inputs)].copy()

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[place == 0] for place in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]

    if not hasattr(Op, "pullback"):  # before PyTensor 3
        L_op = pullback


class Given(_Choice):
    """The values of an observed variable, from its first data and the variable itself.

    In a logp, PyMC puts today's data in the variable's place. Elsewhere the variable would be
    drawn at random, so the first data serve.
    """

    __props__ = ()

    def chosen(self, inputs: Sequence[Any]) -> int:
        return 0 if is_random(inputs[1]) else 1


def observations(model: Any, rv: Any) -> Any:
    """Give an observed variable's values as a tensor that follows pm.observe and pm.set_data."""
    return Given()(as_tensor(model.rvs_to_values[rv]), as_tensor(rv))


class Guard(_Choice):
    """A penalty, which is refused once a variable that it was derived for has been replaced.

    The inputs are the penalty, the variables, and a twin of each that is an "expression".
    """

    __props__ = ("names", "roles")

    def __init__(self, names: tuple[str, ...], roles: tuple[Role, ...]) -> None:
        self.names = names
        self.roles = roles

    def chosen(self, inputs: Sequence[Any]) -> int:
        replaced = self._replaced(inputs[1:])
        roles = list(replaced.values())
        kinds = set(roles)
        # Fixing every variance is what tau2= does. With the coefficients too, it leaves a constant.
        is_whole = all(roles.count(kind) == self.roles.count(kind) for kind in kinds)
        if not kinds or (is_whole and kinds in ({"variance"}, {"variance", "coefficient"})):
            return 0
        raise ValueError(
            f"The penalty no longer fits the model: {quoted(replaced)} changed after it "
            "was added, as by pm.do or pm.observe. Make the change first, on a model without a "
            "penalty, and then call add_penalty. For a model from meta_regression, change the "
            "formula instead."
        )

    def _replaced(self, inputs: Sequence[Any]) -> dict[str, Role]:
        """Find the variables in whose place pm.do or pm.observe has put something else."""
        variables = dict(zip(self.names, zip(self.roles, inputs, strict=False), strict=True))
        twins = iter(inputs[len(self.names) :])
        free = {name: each for name, (role, each) in variables.items() if role in _FREE}
        replaced = {}
        for name, (role, variable) in variables.items():
            if role == "expression":
                is_replaced = not is_same(variable, next(twins))
            elif role == "observed":
                is_replaced = _is_data(variable, name)
            else:
                is_replaced = not _is_free(variable, {free[key] for key in free if key != name})
            if is_replaced:
                replaced[name] = role
        return replaced

    def do_constant_folding(self, *_: Any) -> bool:
        return False


def _is_data(variable: Any, name: str) -> bool:
    """Recognise the data that pm.do makes of an observed variable, which take over its name."""
    variable = unwrapped(variable)
    return isinstance(variable, SharedVariable) and variable.name == name


def _is_free(variable: Any, others: set[Any]) -> bool:
    """Say whether a variable depends on more than constants, data and the other variables."""
    for each in ancestors([variable], blockers=others):
        if each.owner is None and each not in others and not isinstance(each, Constant):
            is_data = isinstance(each, SharedVariable) and not is_random(each)
            # A sampler shares the variables that it does not move, under these names.
            if not is_data or (each.name or "").endswith(("_shared", "_shared__")):
                return True
    return False


def guarded(
    value: Any,
    model: Any,
    coefficients: Collection[str],
    variances: Collection[str],
    effects: Collection[str] = (),
) -> Any:
    """Wrap a penalty, given the names of the free variables that its likelihood depends on."""
    roles: dict[str, Role] = dict.fromkeys(coefficients, "coefficient")
    roles |= dict.fromkeys(variances, "variance")
    parameters = [model[name] for name in roles]
    roles |= dict.fromkeys(effects, "effect")
    seen = {model[name] for name in roles}
    # A variable for a new study would become a further likelihood if it were observed.
    unseen = [rv for rv in model.free_RVs if rv not in seen]
    path = set(ancestors(model.observed_RVs, blockers=parameters))
    for rv in unseen:
        if rv not in path and not seen.isdisjoint(ancestors([rv])):
            roles[rv.name] = "effect"
    for rv in model.observed_RVs:
        if not _is_data(model.rvs_to_values[rv], rv.name):
            roles[rv.name] = "observed"
    path -= set(ancestors([value], blockers=model.basic_RVs))  # the penalty follows those itself
    named = [*model.deterministics, *(x for x in model.data_vars if isinstance(x, Constant))]
    twins = {each.name: _twin(model, each) for each in named if each in path}
    roles |= dict.fromkeys(twins, "expression")
    op = Guard(tuple(roles), tuple(roles.values()))
    return op(value, *(model[name] for name in roles), *twins.values())


def fixed_variances(model: Any) -> list[str]:
    """Name the variance parameters that a model's penalty was built for, if none is still free."""
    ops = {each.owner.op for each in ancestors(model.potentials) if each.owner}
    names = [
        name
        for op in ops
        if isinstance(op, Guard)
        for name, role in zip(op.names, op.roles, strict=True)
        if role == "variance"
    ]
    return [] if any(rv.name in names for rv in model.free_RVs) else names


def _twin(model: Any, variable: Any) -> Any:
    """Write an expression a second time, without the name by which a transform would find it."""
    variable = unwrapped(variable)
    if isinstance(variable, Constant):
        return variable.type.make_constant(variable.data)
    if variable.owner is None or variable in model.basic_RVs:
        return variable
    twin = variable.owner.clone().outputs[variable.index]
    twin.name = None
    return twin


class Refusal(NumpyOp):
    """Raises an error. A rewrite cannot, since PyTensor would only log it."""

    count = 0

    def __init__(self, message: str) -> None:
        self.message = message

    def like(self, scalar: Any, inputs: Sequence[Any]) -> list[Any]:
        return [scalar]

    def prepared(self, data: Sequence[Any]) -> Any:
        raise ValueError(self.message)

    def do_constant_folding(self, *_: Any) -> bool:
        return False


def _resolve(graph: Any, node: Any) -> dict[Any, Any]:
    (output,) = node.outputs
    try:
        value = node.inputs[node.op.chosen(node.inputs)]
    except ValueError as error:
        value = node.inputs[0] + Refusal(str(error))(pt.constant(0.0))
    # pm.compile advances the generator of every variable that a graph mentions, by drawing it.
    # A variable that only this node mentioned may be a pm.Flat, which cannot be drawn.
    generators = [each for each in graph.outputs if isinstance(each.type, _internals.RandomType)]
    results = [each for each in graph.outputs if each not in generators]
    needed = {each.owner for each in ancestors([value, *results], blockers=[output])}
    mentioned = {each.owner for each in ancestors(node.inputs)} - needed - {None}
    idle = {
        each: next(x for x in each.owner.inputs if isinstance(x.type, _internals.RandomType))
        for each in generators
        if each.owner in mentioned
    }
    return {output: value} | idle


@functools.cache
def _register() -> None:
    """Resolve before any other rewrite. Ahead of a gradient, PyMC starts at "canonicalize"."""
    _internals._vectorize_node.register(Guard, lambda op, node, *inputs: op.make_node(*inputs))
    if (name := "pymc_brpl_guard") not in optdb:
        resolve = node_rewriter([Given, Guard])(_resolve)
        optdb.register(name, _internals.in2out(resolve), "fast_run", "fast_compile", position=-1)
        optdb["canonicalize"].register(f"{name}_again", _internals.in2out(resolve))
