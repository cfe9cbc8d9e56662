"""Read and validate a null hypothesis."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common import checks
from pymc_brpl._common.limits import MAX_STANDARDISED
from pymc_brpl._common.types import Alternative, Array
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._studies.parameters import Correlation, Parameter, are_variances, correlations
from pymc_brpl._tables.encoding import as_listed


@dataclass(frozen=True, eq=False)
class Null:
    """A null hypothesis: values for some coefficients, and for some variance parameters."""

    parameters: tuple[Parameter, ...]
    positions: list[int]
    values: Array
    natural: Array  # NaN for each variance parameter that is free

    @property
    def held(self) -> np.ndarray:
        """The variance parameters that are named."""
        return np.flatnonzero(~np.isnan(self.natural))

    @property
    def tau2(self) -> float | None:
        """The value for the only variance parameter of simple studies, if it is named."""
        return float(self.natural[0]) if len(self.held) else None

    @property
    def df(self) -> int:
        """The number of fixed parameters, with the correlations of variances fixed at 0."""
        pairs = correlations(self.parameters)
        lost = [a for a, pair in pairs.items() if np.any(self.natural[list(pair)] == 0)]
        return len(self.positions) + len({*self.held.tolist(), *lost})

    @property
    def edges(self) -> Array:
        """For each variance parameter: -1 at its least natural value, 1 at its greatest, or 0."""
        ends = np.where(np.abs(self.natural) == 1, self.natural, 0)
        return np.where(are_variances(self.parameters), -1.0 * (self.natural == 0), ends)

    @classmethod
    def of_parameter(cls, analysis: Analysis, a: int, natural: float) -> Null:
        """Hold one variance parameter."""
        fixed = np.where(np.arange(len(analysis.parameters)) == a, natural, np.nan)
        return cls(analysis.parameters, [], np.empty(0), fixed)


def to_natural(analysis: Analysis, j: int, values: Array) -> Array:
    """Convert values of a variance parameter, refusing impossible ones."""
    parameter = analysis.parameter(j)
    low, high = analysis.parameter(j).range
    if isinstance(parameter, Correlation):
        if np.any((values < low) | (values > high)):
            raise ValueError(
                f"{parameter.name} stands for a correlation, so its value must lie between "
                f"{low:g} and {high:g}."
            )
        return parameter.natural(values)
    if np.any(values < low):
        raise ValueError(
            f"{parameter.name} cannot be negative, but {values.min():g} was given for it. Use a "
            "value of 0 or more."
        )
    natural = parameter.natural(values)
    a = j - analysis.p
    size = analysis.profile.natural[a] + analysis.natural_se[a]
    if np.any(
        natural > min(analysis.profile.most_variance * size, analysis.profile.largest_variance)
    ):
        raise ValueError(
            f"A value given for {parameter.name} makes the variance infinite, or too large to "
            "compute with. Check its units."
        )
    return natural


def within_reach(analysis: Analysis, j: int, values: Array) -> Array:
    """Refuse values of a coefficient so distant that their statistic would overflow."""
    if np.any(np.abs(values - analysis.params[j]) > MAX_STANDARDISED * analysis.se[j]):
        raise ValueError(
            f'A value given for "{analysis.names[j]}" is over {MAX_STANDARDISED:g} '
            "standard errors from the estimate. Check its units."
        )
    return values


def _zeros(analysis: Analysis, name: str) -> dict[str, float]:
    """Write out the null that a parameter, a formula's term or a vector variable is 0."""
    names = analysis.names
    encoding = analysis.studies.encoding
    p = analysis.p
    name = as_listed(name, names)
    found = [names.index(name)] if name in names else []
    if not found and encoding is not None:
        found = encoding.find_term(name)
    found = found or [j for j, each in enumerate(names) if each.startswith(f"{name}[")]
    if not found:
        terms = [] if encoding is None or encoding.formula is None else list(encoding.terms())
        choices = dict.fromkeys([*(terms or [n.partition("[")[0] for n in names[:p]]), *names])
        mend = analysis.studies.suggestion(name, choices)
        raise ValueError(f'There is no term or parameter "{name}". {mend}')
    return {names[j]: 0.0 if j < p else float(analysis.parameter(j).own(0.0)) for j in found}


def read_null(
    analysis: Analysis,
    null: Any,
    alternative: Alternative = "two-sided",
    forward: Callable[[int, float], float] | None = None,
) -> Null:
    """Validate a null hypothesis. `forward` converts a value that is given for a coefficient."""
    p = analysis.p
    if isinstance(null, str):
        return read_null(analysis, _zeros(analysis, null), alternative)
    if not isinstance(null, Mapping | pd.Series):
        raise TypeError(
            f'null must map names to values, such as {{"{analysis.names[p - 1]}": 0}}, '
            f"or be a term's name, not {null!r}."
        )
    fixed = {
        j: np.array(checks.number(f'The null value of "{name}"', value, infinite=j >= p))
        for name, value in null.items()
        for j in [analysis.position(name)]
    }
    if not fixed or len(fixed) < len(null):
        raise ValueError("null must name at least one parameter, and each only once.")
    if len(fixed) > 1 and alternative != "two-sided":
        raise ValueError(
            f'alternative="{alternative}" is for one parameter; a joint test has no side.'
        )
    positions = [j for j in fixed if j < p]
    if forward is not None:
        fixed |= {j: np.array(forward(j, float(fixed[j]))) for j in positions}
    values = np.array([within_reach(analysis, j, fixed[j]) for j in positions])
    natural = [
        to_natural(analysis, j, fixed[j]) if j in fixed else np.nan
        for j in range(p, len(analysis.names))
    ]
    return Null(analysis.parameters, positions, values, np.array(natural, dtype=float))


def direction(analysis: Analysis, null: Null) -> float:
    """Give the sign of the estimate less the null value, for one parameter on its own scale."""
    if null.positions:
        return float(np.sign(analysis.params[null.positions[0]] - null.values[0]))
    (a,) = null.held
    sign = np.sign(analysis.profile.natural[a] - null.natural[a])
    return float(sign if analysis.parameters[a].increasing else -sign)
