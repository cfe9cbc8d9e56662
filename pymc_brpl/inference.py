"""Profiles, intervals and tests from a model's compiled logp. `Fit` is the way to call them."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl import _checks
from pymc_brpl._checks import ALTERNATIVES, Alternative, Array, Penalty
from pymc_brpl._distributions import boundary_pvalue, critical_value
from pymc_brpl._input.columns import read_vector
from pymc_brpl._input.studies import Studies
from pymc_brpl._reading.scale import Scale
from pymc_brpl._search.least_squares import LeastSquares, Solution
from pymc_brpl._search.objective import OwnLogp, standard_objective
from pymc_brpl._search.prior_profile import PriorProfile
from pymc_brpl._search.profile import Profile

__all__ = ["HypothesisTest"]

SUMMARY_COLUMNS = ["estimate", "se", "lower", "upper", "pvalue"]


@dataclass(frozen=True)
class HypothesisTest:
    """The result of `Fit.test`.

    Attributes
    ----------
    statistic : float
        The penalised likelihood-ratio or Wald statistic, on the χ² scale for every alternative.
    df : int
        The number of parameters that the null fixes.
    pvalue : float
    mcse : float
        The Monte Carlo standard error of a bootstrap or calibrated p-value; otherwise 0.
    """

    statistic: float
    df: int
    pvalue: float
    mcse: float = 0.0


@dataclass(frozen=True, eq=False)
class Null:
    """A null hypothesis: values for some coefficients, and perhaps for the variance parameter."""

    positions: list[int]
    values: Array
    theta: float | None
    tau2: float | None

    @property
    def df(self) -> int:
        """The number of parameters that are fixed."""
        return len(self.positions) + (self.tau2 is not None)


class Analysis:
    """Studies with their objective, maximised."""

    def __init__(
        self,
        studies: Studies,
        penalty: Penalty,
        scale: Scale,
        logp: OwnLogp | None = None,
        priors: tuple[str, ...] = (),
    ) -> None:
        self.studies, self.penalty, self.scale, self.priors = studies, penalty, scale, priors
        self.names = [*studies.coefficients, scale.name]
        self.profile = _maximise(LeastSquares.of(studies), penalty, scale, logp)
        self.params = np.append(self.profile.beta, scale.from_tau2(self.profile.tau2))
        self.calibration: Any = None  # what method="calibrated" has simulated, once it has run

    @functools.cached_property
    def solution(self) -> Solution:
        """The weighted least-squares fit at the estimate of tau2."""
        return self.profile.squares.at(self.profile.tau2)

    @property
    def se_tau2(self) -> float:
        """The standard error of tau2, from the expected information."""
        return float(np.sqrt(2) / np.linalg.norm(self.solution.weights * self.studies.loading))

    @property
    def se(self) -> Array:
        """The standard errors of the parameters, on their own scales."""
        return np.append(self.solution.se, self.scale.se(self.profile.tau2, self.se_tau2))

    def with_penalty(self, penalty: Penalty) -> Analysis:
        """Analyse the same studies under flat priors and another penalty."""
        return self if penalty == self.penalty else Analysis(self.studies, penalty, self.scale)

    def require_meta_analysis(self, purpose: str, *, flat: bool = False) -> None:
        """Refuse a user's model for which `purpose` would give numbers of another model."""
        studies = self.studies
        if studies.has_offset or not studies.variance.any() or np.any(studies.loading != 1):
            raise ValueError(
                f"{purpose} needs a meta-analytic model: a known positive variance plus tau2 for "
                "each study, and no fixed offset in the mean."
            )
        if flat and self.priors:
            raise ValueError(
                f"{purpose} refits the studies under flat priors, and would ignore "
                f"{_checks.quoted(self.priors)}. Use a fit without them."
            )

    def position(self, name: Any) -> int:
        """Find a parameter by name."""
        if not isinstance(name, str) or name not in self.names:
            raise ValueError(
                f'There is no parameter "{name}". {_checks.suggestion(name, self.names)}'
            )
        return self.names.index(name)

    def to_tau2(self, values: Array) -> Array:
        """Convert values of the variance parameter, refusing impossible ones."""
        if not self.scale.logarithm and np.any(values < 0):
            raise ValueError(
                f"{self.scale.name} cannot be negative, but {values.min():g} was given for it. "
                "Use a value of 0 or more."
            )
        tau2 = self.scale.to_tau2(values)
        if np.any(tau2 > _checks.MAX_STANDARDISED**2 * (self.profile.tau2 + self.se_tau2)):
            raise ValueError(
                f"A value given for {self.scale.name} makes the variance infinite, or too large "
                "to compute with. Check its units."
            )
        return tau2

    def within_reach(self, j: int, values: Array) -> Array:
        """Refuse values of a coefficient so distant that their statistic would overflow."""
        if np.any(np.abs(values - self.params[j]) > _checks.MAX_STANDARDISED * self.se[j]):
            raise ValueError(
                f'A value given for "{self.names[j]}" is over {_checks.MAX_STANDARDISED:g} '
                "standard errors from the estimate. Check its units."
            )
        return values

    def null(self, null: Any, alternative: Alternative) -> Null:
        """Validate a null hypothesis."""
        _checks.choice("alternative", alternative, ALTERNATIVES)
        if not isinstance(null, Mapping | pd.Series):
            raise TypeError(
                f'null must map names to values, such as {{"{self.names[-2]}": 0}}, not {null!r}.'
            )
        p = len(self.names) - 1
        fixed = {
            j: _checks.number(f'The null value of "{name}"', value, infinite=j == p)
            for name, value in null.items()
            for j in [self.position(name)]
        }
        if not fixed or len(fixed) < len(null):
            raise ValueError("null must name at least one parameter, and each only once.")
        if len(fixed) > 1 and alternative != "two-sided":
            raise ValueError(
                f'alternative="{alternative}" is for one parameter; a joint test has no side.'
            )
        theta = fixed.pop(p, None)
        tau2 = None if theta is None else float(self.to_tau2(np.array(theta)))
        for j, value in fixed.items():
            self.within_reach(j, np.array(value))
        return Null(list(fixed), np.array(list(fixed.values())), theta, tau2)

    def direction(self, null: Null) -> float:
        """Give the sign of the estimate less the null value, for one parameter."""
        if null.positions:
            return float(np.sign(self.params[null.positions[0]] - null.values[0]))
        assert null.tau2 is not None
        return float(np.sign(self.profile.tau2 - null.tau2) * np.sign(self.scale.power))


def _maximise(
    squares: LeastSquares, penalty: Penalty, scale: Scale, logp: OwnLogp | None
) -> Profile:
    if logp is None:
        return Profile(squares, standard_objective(squares, penalty))
    low, high = np.sort(scale.to_tau2(logp.theta_bounds))
    if logp.on_beta is not None:
        return PriorProfile(squares, logp, scale, (low, high))
    total = logp.compile(logp.total, scale, squares.design.size)
    return Profile(squares, lambda gamma, tau2: total(squares.beta(gamma), tau2), (low, high), True)


def warn_of_pieces(names: list[Any], what: str = "") -> None:
    """Say which confidence sets are not intervals."""
    if names:
        _checks.warn(
            f"The confidence set of {what}{_checks.quoted(names)} is in separate pieces, because "
            "the likelihood has several maxima. The interval is their hull; see Fit.profile."
        )


def limits(analysis: Analysis, z: float) -> tuple[Array, Array, list[str]]:
    """Give each parameter's profile limits at ratio z², and the names of any split sets."""
    lower, upper, split = analysis.profile.limits(np.eye(len(analysis.names) - 1), z**2)
    lower[-1], upper[-1] = np.sort(analysis.scale.from_tau2([lower[-1], upper[-1]]))
    return lower, upper, [name for name, flag in zip(analysis.names, split, strict=True) if flag]


def confint(
    analysis: Analysis, level: float, alternative: Alternative, method: str
) -> pd.DataFrame:
    """Give confidence limits for every parameter."""
    level = _checks.level(level)
    _checks.choice("alternative", alternative, ALTERNATIVES)
    _checks.choice("method", method, ("profile", "wald"))
    z = critical_value(level) if alternative == "two-sided" else float(special.ndtri(level))
    least = np.full(len(analysis.names), -np.inf)
    least[-1] = -np.inf if analysis.scale.logarithm else 0.0
    if method == "profile":
        lower, upper, split = limits(analysis, z)
        warn_of_pieces(split)
    else:
        finite = np.isfinite(analysis.se)
        half = abs(z) * np.where(finite, analysis.se, 0)
        lower = np.maximum(np.where(finite, analysis.params - half, -np.inf), least)
        upper = np.where(finite, analysis.params + half, np.inf)
    if z < 0:  # below a level of one half, a one-sided limit lies past the estimate
        lower, upper = upper, lower
    if alternative == "less":
        lower = least
    if alternative == "greater":
        upper = np.full_like(upper, np.inf)
    return pd.DataFrame({"lower": lower, "upper": upper}, index=analysis.names)


def restricted(analysis: Analysis, null: Null) -> tuple[float, float]:
    """Give the penalised likelihood-ratio statistic, and tau2 under the null."""
    if not null.positions:
        assert null.tau2 is not None
        return float(analysis.profile.tau2_ratio(np.array([null.tau2]))[0]), null.tau2
    contrasts = np.eye(len(analysis.names) - 1)[None, null.positions]
    (ratio,), (tau2,) = analysis.profile.hold(contrasts, null.values[None], null.tau2)
    return float(ratio), float(tau2)


def _wald(analysis: Analysis, null: Null) -> float:
    statistic = 0.0
    if null.positions:
        triangle = np.linalg.qr(analysis.solution.root[null.positions].T).R
        gap = analysis.params[null.positions] - null.values
        statistic += np.sum(np.linalg.solve(triangle.T, gap) ** 2)
    if null.theta is not None and np.isfinite(analysis.se[-1]):
        statistic += ((analysis.params[-1] - null.theta) / analysis.se[-1]) ** 2
    return float(statistic)


def test(analysis: Analysis, null: Null, alternative: Alternative, method: str) -> HypothesisTest:
    """Test a null hypothesis against the statistic's limiting distribution."""
    statistic = restricted(analysis, null)[0] if method == "profile" else _wald(analysis, null)
    if null.tau2 == 0:
        impossible = alternative == ("less" if analysis.scale.increasing else "greater")
        if null.df == 1 and analysis.profile.tau2 == 0:
            statistic = 0.0
        pvalue = 1.0 if impossible else boundary_pvalue(statistic, null.df)
    elif alternative == "two-sided":
        pvalue = special.chdtrc(null.df, statistic)
    else:
        root = analysis.direction(null) * np.sqrt(statistic)
        pvalue = special.ndtr(root if alternative == "less" else -root)
    return HypothesisTest(statistic, null.df, float(pvalue))


def summary(analysis: Analysis, level: float) -> tuple[pd.DataFrame, list[str]]:
    """Tabulate every parameter with its test against 0, and name any split confidence sets."""
    p = len(analysis.names) - 1
    lower, upper, split = limits(analysis, critical_value(level))
    ratios = analysis.profile.hold(np.eye(p)[:, None], np.zeros((p, 1))).ratio
    pvalues = np.append(special.chdtrc(1, ratios), homogeneity_pvalue(analysis))
    values = np.transpose([analysis.params, analysis.se, lower, upper, pvalues])
    return pd.DataFrame(values, analysis.names, SUMMARY_COLUMNS), split


def homogeneity_pvalue(analysis: Analysis) -> float:
    """Test tau2 = 0."""
    null = Null([], np.empty(0), float(analysis.scale.from_tau2(0.0)), 0.0)
    return test(analysis, null, "two-sided", "profile").pvalue


def profile(analysis: Analysis, name: str, values: Any) -> pd.Series:
    """Give the ratio statistic along one parameter."""
    j, p = analysis.position(name), len(analysis.names) - 1
    if values is None:
        values = profile_range(analysis, j, critical_value(0.99), 101)
    else:
        values = read_vector("values", values, infinite=j == p)
    if j == p:
        ratios = analysis.profile.tau2_ratio(analysis.to_tau2(values))
    else:
        ratios = analysis.profile.hold_each(np.eye(p)[j], analysis.within_reach(j, values)).ratio
    return pd.Series(ratios, index=pd.Index(values, name=name), name="statistic")


def profile_range(analysis: Analysis, j: int, z: float, points: int) -> Array:
    """Choose values across an interval, densest near the estimate, where the curve bends most."""
    p = len(analysis.names) - 1
    lower, upper, _ = analysis.profile.limits(np.eye(p)[j : j + 1], z**2)
    if j < p:
        centre, width = analysis.params[j], analysis.solution.se[j]
    else:
        centre = analysis.profile.tau2
        width = centre + analysis.profile.squares.unit
    ends = np.arcsinh(np.clip((np.array([lower[0], upper[0]]) - centre) / width, -1e100, 1e100))
    values = np.clip(
        centre + width * np.sinh(np.linspace(ends[0], ends[1], points)), lower[0], upper[0]
    )
    values[0] = lower[0] if np.isfinite(lower[0]) else values[0]
    values = np.append(values, centre)
    return np.unique(values if j < p else analysis.scale.from_tau2(values))
