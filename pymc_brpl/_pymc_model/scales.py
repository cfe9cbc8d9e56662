"""Find what each variance parameter is: a variance on some scale, or a correlation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted
from pymc_brpl._pymc_model.blame import no_scale
from pymc_brpl._pymc_model.families import Lkj
from pymc_brpl._pymc_model.form import Coordinates, Form
from pymc_brpl._studies.parameters import (
    Correlation,
    Parameter,
    Scale,
    are_variances,
    correlated_sets,
    correlations,
    own_at,
)

# Variances beside which all others vanish, or that vanish beside all others. They are arguments
# for probing a copy of the graph, and never enter one.
HUGE, TINY = 2.0**500, 2.0**-900
_EXACT = 1e-9  # the error allowed in a ratio of variances
_VANISHED = 1e-7  # a correlation has no effect once its effect has shrunk by this factor

_FAMILIES = [(power, False) for power in (1.0, 2.0, -1.0, -2.0)] + [
    (float(power * base), True) for base in (1, np.log(10), np.log(2)) for power in (1, 2, -1, -2)
]


def candidates(coordinates: Coordinates, form: Form, start: Array) -> Iterator[list[Parameter]]:
    """Yield readings of the parameters, which differ in how a correlation is written."""
    names = [name for each in coordinates.dispersions for name in each.names(coordinates.graph)]
    found: list[Parameter | None] = []
    loose = []
    for each in coordinates.dispersions:
        first = len(found)
        if isinstance(each, Lkj):
            found += [Scale(name, 2.0) for name in names[first : first + each.sds]]
            for i, j in each.pairs:
                if not each.sds:
                    loose.append(len(found))
                found.append(Correlation(names[len(found)], (first + i, first + j)))
        else:
            found += [_variance(form, start, a, names[a]) for a in range(first, first + each.size)]
    unknown = [a for a, parameter in enumerate(found) if parameter is None]
    odd = []
    links: tuple[Any, ...] = ("identity", "unit", "tanh") if unknown else ("identity",)
    for link in links:
        parameters = [
            each or Correlation(name, (0, 0), link) for each, name in zip(found, names, strict=True)
        ]
        for a in [*loose, *unknown]:
            pair = _pair(form, parameters, a)
            if len(pair) != 2:
                odd.append(names[a].partition("[")[0])
                break
            own_link: Any = link if a in unknown else "identity"
            parameters[a] = Correlation(names[a], (pair[0], pair[1]), own_link)
        else:
            _require_complete(parameters)
            yield parameters
    if len(odd) == len(links):
        raise no_scale(odd[0])


def _variance(form: Form, start: Array, a: int, name: str) -> Scale | None:
    """Find the scale on which the total variance grows as this parameter's."""
    z = np.random.default_rng(0).normal(size=form.sizes[2])

    def total(value: Array) -> float:
        own = np.where(np.arange(len(start)) == a, value, start)
        with np.errstate(all="ignore"):
            of_effects = np.sum((form.mean(own, z=z) - form.mean(own)) ** 2) if len(z) else 0.0
            return float(np.nansum(form.noise(own).diagonal()) + of_effects)

    for power, logarithm in _FAMILIES:
        scale = Scale(name, power, logarithm)
        low, high = total(scale.own(HUGE)), total(scale.own(4 * HUGE))
        if 0 < low < np.inf and abs(high / low - 4) < _EXACT:
            return scale
    return None


def _pair(form: Form, parameters: list[Parameter], a: int) -> list[int]:
    """List the variances without which a correlation makes no difference."""
    count = len(parameters)
    w = np.random.default_rng(0).normal(size=len(form.mean(own_at(parameters, np.ones(count)))))

    def change(variances: Array) -> float:
        own = own_at(parameters, 2.0**100 * variances)
        moved = np.where(np.arange(count) == a, parameters[a].own(0.5), own)
        with np.errstate(all="ignore"):
            rise = form.covariance_times(moved, w) - form.covariance_times(own, w)
            return float(np.abs(rise).max())

    whole = change(np.ones(count))
    without = np.where(np.eye(count), TINY, 1)
    variances = np.flatnonzero(are_variances(parameters)).tolist()
    return [b for b in variances if change(without[b]) < _VANISHED * whole]


def _require_complete(parameters: list[Parameter]) -> None:
    pairs = list(correlations(parameters).values())
    for positions in correlated_sets(parameters):
        if (positions < 0).any() or len(set(pairs)) < len(pairs):
            names = quoted(parameters[a].name for a in positions.diagonal())
            raise ValueError(
                f"The effects with the scales {names} must have one free correlation for each "
                "pair, as pm.LKJCholeskyCov gives them."
            )
