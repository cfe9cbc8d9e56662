"""Read the quantities given to `Fit.derived` as one compiled function of the parameters."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_brpl import _checks
from pymc_brpl._checks import Array
from pymc_brpl._graphs.compiling import Compiled, building, substitute
from pymc_brpl._reading.graph import as_tensor, element_names, frozen, is_random, sources
from pymc_brpl._reading.variables import Variables


class _Parameters(Mapping[str, Any]):
    """What a user's function is given."""

    def __init__(self, names: list[str], values: Any) -> None:
        self._names, self._values = names, values

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise _Unknown(
                f'There is no parameter "{name}". {_checks.suggestion(name, self._names)}'
            )
        return self._values[self._names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class _Unknown(KeyError):
    """A KeyError, so that `in` and `get` work."""


class Function:
    """A vector of quantities, as an expression of a vector of parameters on their own scales."""

    def __init__(self, point: Any, expression: Any) -> None:
        self._point, self._expression = point, expression

    @functools.cached_property
    def _compiled(self) -> Compiled:
        # The last term gives a constant its axis of points too.
        expression = self._expression + pt.zeros_like(self._point[0])
        return Compiled([self._point], [expression], batched=1)

    def __call__(self, points: Array) -> Array:
        """Give a row of the quantities for each row of parameters."""
        (values,) = self._compiled(points)
        return np.broadcast_to(values, (len(points), values.shape[-1]))

    def jacobian(self, point: Array, count: int) -> Array:
        """Give each quantity's gradient at one point."""
        with building():
            weights = pt.dvector()
            total = (weights * self._expression).sum()
            try:
                gradient = pytensor.grad(total, self._point, disconnected_inputs="ignore")
            except (NotImplementedError, TypeError):
                raise ValueError(
                    "A derived quantity must be smooth, and this has no gradient."
                ) from None
        compiled = Compiled([weights, self._point], [gradient])
        return np.array([compiled(row, point)[0] for row in np.eye(count)])

    def denominators(self) -> Iterator[tuple[Function, Any]]:
        """Yield each denominator, and a function that gives the quantities with it changed."""
        for variable in ancestors([self._expression]):
            divisor = self._divisor(variable.owner)
            if divisor is not None and self._point in sources([divisor]):
                yield Function(self._point, divisor.ravel()), functools.partial(self._with, divisor)

    def _divisor(self, node: Any) -> Any:
        """Give what a node divides by, also through a negative power; or None."""
        name = type(getattr(node and node.op, "scalar_op", None)).__name__
        if name in ("TrueDiv", "Reciprocal"):
            return node.inputs[-1]
        if name != "Pow" or self._point in sources(node.inputs[1:]):
            return None
        return node.inputs[0] if np.all(Compiled([], node.inputs[1:])()[0] < 0) else None

    def _with(self, divisor: Any, point: Array, values: Array) -> Array:
        with building():
            changed = pt.constant(values).reshape(divisor.shape, ndim=divisor.ndim)
            changed = pt.specify_shape(changed, divisor.type.shape)
            outputs = substitute([self._expression], {divisor: changed})
            return Compiled([self._point], outputs)(point)[0]


def read_quantities(
    quantities: Any, names: list[str], estimates: Array, variables: Variables | None
) -> tuple[Function, pd.Index]:
    """Give the quantities, and a label for each."""
    if isinstance(quantities, str):
        quantities = [quantities]
    is_list = isinstance(quantities, list | tuple | pd.Index)
    if is_list and all(isinstance(name, str) for name in quantities):
        quantities = {name: name for name in quantities}
    if not isinstance(quantities, Mapping) or not quantities:
        raise TypeError(
            "quantities must be a Deterministic's name, a list of those, or a mapping from labels "
            f'to functions, as in {{"twice": lambda p: 2 * p["{names[0]}"]}}, '
            f"not {quantities!r:.60}."
        )
    with building():
        point = pt.tensor(shape=(len(names),), dtype="float64")
        parameters, parts = _Parameters(names, point), []
        labels: list[Any] = []
        for label, given in quantities.items():
            if isinstance(given, str):
                part = _named(given, point, parameters, variables)
            else:
                part = _called(label, given, parameters)
            shape = Compiled([point], [part])(estimates)[0].shape
            axes = _axes(given if isinstance(given, str) else None, shape, variables)
            labels += element_names(str(label), axes) if shape else [label]
            parts.append(part.astype("float64").ravel())
        return Function(point, pt.concatenate(parts)), pd.Index(labels)


def _called(label: Any, function: Any, parameters: _Parameters) -> Any:
    if not callable(function):
        raise TypeError(f'The quantity "{label}" must be a function of the parameters, or a name.')
    try:
        value = function(parameters)
        value = pt.as_tensor(as_tensor(value) if hasattr(value, "type") else value)
    except _Unknown as error:
        raise ValueError(f'In the quantity "{label}": {error.args[0]}') from None
    except (TypeError, NotImplementedError) as error:
        raise TypeError(
            f'The quantity "{label}" cannot be built: {error}. Its function is given PyTensor '
            "scalars, so use arithmetic and pm.math, and no if or float()."
        ) from error
    if is_random(value):
        raise ValueError(
            f'The quantity "{label}" uses a random variable. Use only what it is given.'
        )
    _require_smooth(label, value)
    return frozen([value])[0]


def _require_smooth(label: Any, value: Any) -> None:
    if not value.dtype.startswith("float") and value.owner is not None:
        raise ValueError(f'The quantity "{label}" has the type {value.dtype}, so it is not smooth.')


def _named(name: str, point: Any, parameters: _Parameters, variables: Variables | None) -> Any:
    values = {} if variables is None else variables.values
    if name not in values:
        if name in parameters:
            return parameters[name]
        choices = dict.fromkeys([*values, *parameters])
        raise ValueError(f'There is no Deterministic "{name}". {_checks.suggestion(name, choices)}')
    assert variables is not None
    (beta, own, z), read = variables.form.inputs, set(sources([values[name]]))
    if z in read:
        raise ValueError(
            f'"{name}" depends on random effects, which are integrated out and so have no profile. '
            "Fit.point and Fit.random_effects give their conditional means, and sample their draws."
        )
    if is_random(values[name]) or read & {node.value for node in variables.unseen}:
        raise ValueError(
            f'"{name}" depends on a variable that the likelihood never sees, so the data do not '
            "determine it. For a new study's effect, use Fit.predict or sample."
        )
    _require_smooth(name, values[name])
    p, _, effects = variables.form.sizes
    return substitute([values[name]], {beta: point[:p], own: point[p:], z: pt.zeros(effects)})[0]


def _axes(name: str | None, shape: tuple[int, ...], variables: Variables | None) -> list[Any]:
    """Give a Deterministic's coordinates, or positions where it has none."""
    dims = () if variables is None or name is None else variables.dims.get(name, ())
    known = [variables.coords.get(dim, ()) for dim in dims] if variables else []
    if [len(axis) for axis in known] == list(shape):
        return known
    return [range(length) for length in shape]
