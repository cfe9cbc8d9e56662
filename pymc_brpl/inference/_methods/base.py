"""What every method for intervals and tests offers to the tables and plots."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pymc_brpl._common.types import Array, Seed
from pymc_brpl._common.wording import in_pieces, quoted
from pymc_brpl._numerics.distributions import boundary_pvalue
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.nulls import Null, direction
from pymc_brpl.inference import HypothesisTest

# Always "lower" and "upper", and "pvalue" if there are null values. A method may also give its own
# "se", its "df", and "split", which marks the confidence sets that are in pieces.
Columns = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Method(ABC):
    """A method, with the arguments of one call."""

    name: str
    level: float
    cluster: Any = None
    side: int = 0  # of the alternative: -1 for "less", 1 for "greater"
    n: int | None = None  # the replicates and the seed of a method that draws at random
    random_seed: Seed = None

    takes_cluster: ClassVar[bool] = False
    covers_variances: ClassVar[bool] = True  # whether it also serves the variance parameters
    tests_jointly: ClassVar[bool] = True  # whether it can test several equations at once
    searches: ClassVar[bool] = False  # whether it profiles any function of the parameters
    linearises: ClassVar[bool] = False  # whether it takes any function by the delta method
    most_studies: ClassVar[float] = np.inf
    statistic_error: ClassVar[float] = 1e-7  # of `statistics`
    least_pvalue: ClassVar[float] = 0.0  # a smaller one is reported as this

    def require(self, analysis: Analysis) -> None:  # noqa: B027
        """Refuse a fit that the method does not suit."""

    def covered(self, analysis: Analysis) -> list[str]:
        """Name the parameters of a fit that the method serves."""
        return analysis.names if self.covers_variances else analysis.names[: analysis.p]

    def require_variances(self) -> None:
        """Refuse a question about variance parameters, unless the method covers them."""
        if not self.covers_variances:
            raise ValueError(
                f"{self.title} is for coefficients, and for what is linear in the coefficients. It "
                'does not cover variances or correlations. Use method="profile".'
            )

    @abstractmethod
    def columns(
        self, analysis: Analysis, rows: Array, names: Any, null: Array | None, variances: bool
    ) -> Columns:
        """Give limits for rows @ beta, and two-sided p-values against any `null`.

        With `variances`, the variance parameters follow, on their own scales and tested against 0.
        """

    @abstractmethod
    def test(self, analysis: Analysis, null: Null) -> HypothesisTest:
        """Test the values of some parameters."""

    def test_zero(self, analysis: Analysis, rows: Array, names: list[str]) -> HypothesisTest:
        """Test that rows @ beta is 0. A method that `tests_jointly` must extend this to several."""
        (pvalue,) = self.columns(analysis, rows, names, np.zeros(1), False)["pvalue"]
        return HypothesisTest(float(special.chdtri(1, pvalue)), 1, float(pvalue))

    def statistics(self, analysis: Analysis, row: Array, values: Array) -> Array:
        """Test row @ beta at each value, by a statistic that is on the scale of χ²."""
        rows = np.tile(row, (len(values), 1))
        return special.chdtri(1, self.columns(analysis, rows, values, values, False)["pvalue"])

    def cautions(self, found: Columns, names: Any, what: str = "") -> list[str]:
        """Say what the user must be told of some columns, whose rows have these names."""
        split = [names[i] for i in np.flatnonzero(found.get("split", []))]
        return [in_pieces(what + quoted(split))] if split else []

    @property
    def adjective(self) -> str:
        """The method as a figure names it."""
        return self.name

    @property
    def title(self) -> str:
        """The method as messages name it."""
        return f'method="{self.name}"'

    @property
    def tail(self) -> float:
        """The probability beyond a limit, on the side away from the estimate."""
        return min(self.level, 1 - self.level) if self.side else (1 - self.level) / 2

    def sided(
        self, lower: Array, upper: Array, least: Any = -np.inf, most: Any = np.inf
    ) -> Columns:
        """Make the intervals that were asked for, from limits that each cut off `tail`."""
        if self.side and self.level < 0.5:  # then a one-sided limit lies past the estimate
            lower, upper = upper, lower
        return {
            "lower": np.full(len(lower), least) if self.side < 0 else lower,
            "upper": np.full(len(upper), most) if self.side > 0 else upper,
        }


def ranges(analysis: Analysis, contrasts: int, variances: bool) -> Array:
    """Give the least and the greatest values of some contrasts, and of the variance parameters."""
    own = [each.range for each in analysis.parameters] if variances else []
    return np.reshape([(-np.inf, np.inf)] * contrasts + own, (-1, 2)).T


def chi_squared_pvalue(analysis: Analysis, null: Null, statistic: float, side: int = 0) -> float:
    """Refer a statistic to χ², or on a boundary to a mixture of two χ² distributions."""
    if null.edges.any():
        a = null.held[0]
        beyond = -1 if (null.edges[a] < 0) == analysis.parameters[a].increasing else 1
        return 1.0 if side == beyond else float(boundary_pvalue(statistic, null.df))
    if not side:
        return float(special.chdtrc(null.df, statistic))
    return float(special.ndtr(-side * direction(analysis, null) * np.sqrt(statistic)))


def chi_squared_test(statistic: float, df: int) -> HypothesisTest:
    """Refer a statistic to χ²."""
    return HypothesisTest(float(statistic), df, float(special.chdtrc(df, statistic)))
