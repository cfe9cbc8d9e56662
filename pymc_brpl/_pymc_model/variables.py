"""A model's own variables as functions of the estimates, on a copy of its data."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors

from pymc_brpl._common.types import Array
from pymc_brpl._pymc_model.families import is_lkj
from pymc_brpl._pymc_model.form import Form
from pymc_brpl._pymc_model.graph import Graph, Node, evaluating, is_random
from pymc_brpl._pymc_model.model import Reading
from pymc_brpl._pytensor.compiling import Compiled, building, substitute
from pymc_brpl._studies.parameters import is_natural


def _on_baselines(graph: Graph, named: dict[str, Any]) -> tuple[str, ...]:
    """Name the expressions that depend on a baseline, directly or through a variable's prior."""
    lost: set[Node] = set()

    def is_lost(expression: Any) -> bool:
        return bool(graph.holds(expression) or lost.intersection(graph.reads(expression)))

    for node in graph.free if graph.held else ():
        if any(map(is_lost, node.arguments)):
            lost.add(node)
    return tuple(name for name, value in named.items() if graph.held and is_lost(value))


@dataclass(frozen=True, eq=False)
class Variables:
    """Expressions of the form's vectors and of the unseen variables. Pickles hold this class."""

    form: Form
    values: dict[str, Any]  # every free variable and Deterministic
    transformed: dict[str, Any]  # the free variables as PyMC's samplers hold them
    unseen: list[Node]  # the free variables that the likelihood does not depend on
    effects: dict[str, tuple[slice, list[list[Any]]]]  # their places in z, and their coordinates
    flat: list[str]  # the variables on whose own scale the posterior's priors are flat
    observed: dict[str, Array]
    dims: dict[str, tuple[Any, ...]]
    coords: dict[str, tuple[Any, ...]]
    conditioned: tuple[str, ...] = ()  # those that depend on baselines, and so are not in `values`
    data: tuple[tuple[str, Array], ...] = ()  # the pm.Data that the variables read, by name
    named: tuple[str, ...] = ()  # every name in the model, unless an earlier release stored this

    @classmethod
    def of(cls, reading: Reading) -> Variables:
        """Freeze what a model would give at any estimates."""
        graph = reading.graph
        coordinates = reading.coordinates
        model = reading.graph.model
        # Not model.observed_RVs, in which PyMC 5's sample_posterior_predictive leaves duplicates.
        data = graph.lower([model.rvs_to_values[model[node.name]] for node in graph.observed])
        given = {node.value: values for node, values in zip(graph.observed, data, strict=True)}

        def freeze(expressions: list[Any]) -> list[Any]:
            return coordinates.freeze(substitute(expressions, given))

        variables = [*model.free_RVs, *model.deterministics]
        named = dict(zip((each.name for each in variables), graph.lower(variables), strict=True))
        whole = zip(named, reading.roles.expand(list(named.values())), strict=True)
        conditioned = _on_baselines(graph, dict(whole))
        named = {name: value for name, value in named.items() if name not in conditioned}
        flat = [node.name for node in reading.roles.coefficients]
        for each in coordinates.dispersions:
            place = coordinates.places[each.node]
            for name, value in each.reported(coordinates.own[place]).items():
                named.setdefault(name, value)
            same = all(map(is_natural, reading.studies.parameters[place]))
            if same and not is_lkj(each.node):
                flat.append(each.node.name)
        forward = {
            model.rvs_to_values[rv].name: transform.forward(rv, *rv.owner.inputs)
            for rv in model.free_RVs
            if (transform := model.rvs_to_transforms[rv]) is not None and rv.name in named
        }
        unseen = [n for n in graph.free if n not in coordinates.places and n.name in named]
        transformed = graph.lower(list(forward.values()))
        # Together, so that they share one copy of the data.
        pieces = iter(freeze([*named.values(), *transformed, *(node.draw for node in unseen)]))
        observed = zip(graph.observed, Compiled([], freeze(data))(), strict=True)
        effects = reading.roles.effects
        centres = reading.roles.centres
        axes = {node: graph.axes(node.name, centres[node].shape) for node in effects}
        axes = {node: axes[node] for node in effects if node.name in named}
        read = {each for each in ancestors(model.basic_RVs) if isinstance(each, SharedVariable)}
        return cls(
            form=reading.form,
            values={name: next(pieces) for name in named},
            transformed={name: next(pieces) for name in forward},
            unseen=[replace(node, draw=next(pieces)) for node in unseen],
            effects={node.name: (coordinates.places[node], axes[node]) for node in axes},
            flat=flat,
            observed={node.name: values for node, values in observed},
            dims={name: tuple(dims) for name, dims in model.named_vars_to_dims.items()},
            coords={name: values for name, values in model.coords.items() if values is not None},
            conditioned=conditioned,
            data=tuple((each.name, each.get_value()) for each in model.data_vars if each in read),
            named=(*model.named_vars, *model.dim_lengths),
        )

    @property
    def taken(self) -> set[str]:
        """The names that the user has given a meaning."""
        variables = *self.values, *self.conditioned, *self.observed, *dict(self.data)
        return {*self.named, *variables, *self.coords}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_at_centres"}

    @functools.cached_property
    def _at_centres(self) -> Compiled:
        centres: dict[Any, Any] = {}
        with building(), evaluating():
            for node in self.unseen:
                (centres[node.value],) = substitute([node.centre()], centres)
            outputs = substitute([*self.values.values(), *self.transformed.values()], centres)
            return Compiled(self.form.inputs, outputs)

    def at(self, beta: Array, own: Array, z: Array) -> dict[str, Array]:
        """Evaluate everything, with each unseen variable in the middle of its distribution."""
        with evaluating():
            values = self._at_centres(beta, own, z)
        return dict(zip([*self.values, *self.transformed], map(np.array, values), strict=True))

    def function(self, name: str) -> Callable[[Array, Array, Array], Array]:
        """Compile a variable that the likelihood sees, flattened."""
        compiled = Compiled(self.form.inputs, [self.values[name]])
        return lambda *vectors: compiled(*vectors)[0].ravel()

    def drawable(self) -> list[str]:
        """Name the variables, but for Deterministics that draw random numbers of their own."""
        return [name for name, value in self.values.items() if not is_random(value)]

    def draws(
        self, beta: Array, own: Array, z: Array, random: np.random.Generator
    ) -> dict[str, Array]:
        """Evaluate the variables at each row of the vectors, drawing those that are unseen."""
        inputs = list(self.form.inputs)
        arguments = [beta, own, z]
        if self.unseen:
            drawn: dict[Any, Any] = {}
            with building():
                for node in self.unseen:
                    improper = node.family in ("Flat", "HalfFlat")
                    value = node.centre() if improper else node.outer(node.draw)
                    (drawn[node.value],) = substitute([value], drawn)
                options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
                function = pm.compile(
                    inputs, list(drawn.values()), random_seed=int(random.integers(2**31)), **options
                )
            rows = [function(*row) for row in zip(*arguments, strict=True)]
            inputs += list(drawn)
            arguments += [np.array(each) for each in zip(*rows, strict=True)]
        values = {name: self.values[name] for name in self.drawable()}
        outputs = Compiled(inputs, list(values.values()), batched=len(inputs))(*arguments)
        varying = (any(each in inputs for each in ancestors([value])) for value in values.values())
        return {
            name: output if varies else np.repeat(output[None], len(beta), axis=0)
            for name, output, varies in zip(values, outputs, varying, strict=True)
        }
