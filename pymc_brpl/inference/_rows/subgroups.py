"""Each subgroup's pooled effect, and the test of their difference."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl import _progress
from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import warn
from pymc_brpl._numerics.distributions import critical_value
from pymc_brpl._numerics.optimisers import interpolation
from pymc_brpl._search.analysis import Analysis, NoEstimate
from pymc_brpl._studies.studies import Studies
from pymc_brpl._tables.encoding import INTERCEPT
from pymc_brpl.inference import HypothesisTest, _tables
from pymc_brpl.inference._methods import read_method
from pymc_brpl.inference._methods.base import Method, chi_squared_test
from pymc_brpl.inference._rows import clusters
from pymc_brpl.inference._rows.clusters import Grouping
from pymc_brpl.inference._rows.refitting import MAX_REFITS, identifiable, without_terms

_MEAN = ["estimate", "lower", "upper", "pvalue"]


@dataclass(frozen=True, eq=False)
class Subgroup:
    """Some rows with one mean.

    `analysis` is None for a single Gaussian study, whose normal likelihood is used instead. It is
    also None for counts that give no estimate, whose results are all NaN.
    """

    label: Any
    studies: Studies
    analysis: Analysis | None
    left_out: list[str]  # the variance parameters that the rows have, but cannot identify
    method: Method  # with the codes of its own rows' clusters

    @property
    def estimate(self) -> float:
        """The pooled effect."""
        return float((self.studies.effect if self.analysis is None else self.analysis.params)[0])

    @property
    def centres(self) -> Array:
        """The values of the mean at which the statistic is 0."""
        if self.analysis is None:
            return self.studies.effect
        return np.array([part.beta[0] for part in self.analysis.profile.parts])

    @property
    def status(self) -> str:
        """What the subgroup lacks, or "ok"."""
        if np.isnan(self.estimate):
            return "no estimate" if self.studies.is_informative.any() else "no information"
        if self.left_out:
            return f"without {', '.join(self.left_out)}"
        return (self.analysis and self.analysis.doubt) or "ok"

    @property
    def _lone_se(self) -> float:
        return float(np.sqrt(self.studies.known_variance[0]))

    def ratio(self, means: Array) -> Array:
        """Give the statistic at values of the mean, which crosses χ²'s cut-off at the limits."""
        if self.analysis is None:
            return ((means - self.estimate) / self._lone_se) ** 2
        return self.method.statistics(self.analysis, np.ones(1), means)

    def mean(self, tested: bool) -> pd.Series:
        """Give the mean's estimate and limits, and if it is `tested` its p-value."""
        method = self.method
        index = pd.Index([self.label])
        if method.takes_cluster and (self.analysis is None or np.ptp(method.cluster) == 0):
            warn(f'The {method.name} results are NaN for "{self.label}", which has one cluster.')
            return pd.Series([self.estimate, *[np.nan] * 3], _MEAN)
        if self.analysis is None:
            half = critical_value(method.level) * self._lone_se
            ratio = self.ratio(np.zeros(1))[0]
            limits = self.estimate - half, self.estimate + half
            return pd.Series([self.estimate, *limits, special.chdtrc(1, ratio)], _MEAN)
        null = np.zeros(1) if tested else None
        found = _tables.contrasts(
            self.analysis, np.ones((1, 1)), index, method, null, "the mean in "
        )
        return found.iloc[0].reindex(_MEAN)


def divide(
    analysis: Analysis, by: Any, method: Method, purpose: str
) -> tuple[Grouping, list[Subgroup]]:
    """Fit each subgroup alone, with one mean and the terms that it identifies."""
    analysis.require_meta_analysis(purpose, flat=True)
    method.require(analysis)
    if method.takes_cluster:
        method = replace(method, cluster=clusters.clusters(analysis.studies, method.cluster).codes)
    grouping = clusters.grouping_by(analysis.studies, "by", by, blanks_apart=True)
    if len(grouping.labels) > MAX_REFITS:
        raise ValueError(
            f"{purpose} makes at most {MAX_REFITS:,} refits, but by= gives "
            f"{len(grouping.labels):,} subgroups. Name a column of categories."
        )
    ones = np.ones((len(grouping.codes), 1))
    whole = replace(analysis.studies, design=ones, coefficients=(INTERCEPT,))
    found = []
    for code, label in enumerate(_progress.counted(grouping.labels, "subgroups")):
        rows = whole.take(grouping.codes == code)
        try:
            part, alone = _fit_alone(analysis, rows)
        except ValueError as error:
            raise ValueError(f'The subgroup "{label}" cannot be fitted. {error}') from None
        lost = [name for name in _present(rows) if name not in part.names]
        own = None if method.cluster is None else method.cluster[grouping.codes == code]
        found.append(Subgroup(label, part, alone, lost, replace(method, cluster=own)))
    return grouping, found


def _fit_alone(analysis: Analysis, rows: Studies) -> tuple[Studies, Analysis | None]:
    """Fit a subgroup with the variance parameters that it can estimate."""
    for part in identifiable(rows), without_terms(rows):
        if part.residual_df >= analysis.least_residual_df:
            with contextlib.suppress(NoEstimate):
                if (alone := analysis.refit(part)).estimates_variances:
                    return part, alone
    return part, None


def _present(studies: Studies) -> list[str]:
    """Name the variance parameters that apply to these rows, and not only to other outcomes."""
    used = ((term.positions, term.values.any(axis=0)) for term in studies.terms)
    found = {int(a) for positions, kept in used for a in positions[kept][:, kept].ravel()}
    return [studies.parameters[a].name for a in sorted(found)]


def moderators_vary(studies: Studies, codes: np.ndarray) -> bool:
    """Say whether the fitted mean differs between rows of one subgroup."""
    first = np.unique(codes, return_index=True)[1]
    return not np.array_equal(studies.design, studies.design[first[codes]])


def table(analysis: Analysis, by: Any, method: Method) -> pd.DataFrame:
    """Tabulate the subgroups."""
    grouping, subgroups = divide(analysis, by, method, "subgroups")
    studies = analysis.studies
    if moderators_vary(studies, grouping.codes):
        warn(
            "subgroups pools each subgroup without the fit's moderators, which vary within them, "
            "so the estimates are not adjusted. For adjusted ones, put the subgroup in the formula "
            "and use predict; for these without a warning, fit no moderators."
        )
    others = [name for name in studies.variance_names if name != "tau2"]
    rows = []
    for each in subgroups:
        part = each.studies
        fitted = each.analysis
        tau2 = np.nan if part.fixed_tau2 is None else part.fixed_tau2
        if fitted is not None and part.tau2_position is not None:
            tau2 = float(part.tau2(fitted.profile.natural))
        own = {} if fitted is None else dict(zip(fitted.names, fitted.params, strict=True))
        mean = [len(part.effect), *each.mean(tested=True)]
        rows.append([*mean, tau2, *(own.get(name, np.nan) for name in others), each.status])
    columns = ["studies", *_MEAN, "tau2", *others, "status"]
    return pd.DataFrame(rows, grouping.labels, columns)


def difference(
    analysis: Analysis, grouping: Grouping, subgroups: list[Subgroup], method: Method
) -> tuple[HypothesisTest, bool]:
    """Test that the subgroups have one mean, and say whether that took one model of them all."""
    if not method.takes_cluster and clusters.cut_by(analysis.studies, grouping.codes) is None:
        return _separately(subgroups), False
    return _jointly(analysis, grouping, method), True


def _separately(subgroups: list[Subgroup]) -> HypothesisTest:
    """Test that independent subgroups have one mean, by the least sum of their statistics."""
    estimates = np.concatenate([each.centres for each in subgroups])
    start = estimates.min()
    width = np.ptp(estimates)
    df = len(subgroups) - 1

    def fall(shares: Array) -> Array:
        return -np.sum([each.ratio(start + width * shares) for each in subgroups], axis=0)[None]

    # Profiles have heavy tails, so their sum can have a minimum near each estimate.
    grid = np.append(np.linspace(0, 1, 17), (estimates - start) / (width or 1))
    grid = np.unique(grid.round(12))
    noise = subgroups[0].method.statistic_error
    *_, heights = interpolation.peaks(fall, grid, fall(grid), noise)
    return chi_squared_test(max(0.0, -heights.max()), df)


def _jointly(analysis: Analysis, grouping: Grouping, method: Method) -> HypothesisTest:
    """Test that correlated subgroups have one mean, as the only moderator of all the rows."""
    design = np.eye(len(grouping.labels))[grouping.codes]
    design[:, 0] = 1
    names = tuple(f"subgroup {code}" for code in range(len(grouping.labels)))
    studies = replace(analysis.studies, design=design, coefficients=names, encoding=None)
    joint = analysis.refit(identifiable(studies))
    return all_equal(joint, design[np.unique(grouping.codes, return_index=True)[1]], method)


def all_equal(analysis: Analysis, rows: Array, method: Method) -> HypothesisTest:
    """Test that a model's means at some rows of its design are equal.

    A method that tests one equation at a time serves two means. With more, the default is used.
    """
    if len(rows) > 2 and not method.tests_jointly:
        method = read_method()
    return method.test_zero(analysis, rows[1:] - rows[0], ["the subgroups"])
