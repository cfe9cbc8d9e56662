"""An analysis of counts: what the tables, tests and plots ask of it."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._common.wording import quoted, some_studies
from pymc_brpl._counts import profiles
from pymc_brpl._counts.joined import Joined, is_sparse, with_common_effect
from pymc_brpl._counts.likelihood import single
from pymc_brpl._counts.likelihood.exact_limits import exact_limits
from pymc_brpl._counts.penalty.expectations import Information
from pymc_brpl._counts.penalty.separation import separated
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._pymc_model.priors import Priors
from pymc_brpl._search.analysis import Analysis, Diagnostics, NoEstimate
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._studies.counts import KINDS
from pymc_brpl._studies.studies import Studies

# The information on tau2 counts as 0 if it is less than this share of the part that the
# coefficients explain, since that is the error of quadrature.
_INFORMATION_TOLERANCE = 1e-8
_USUAL_TAIL = 0.025
_HETEROGENEITY_LEVEL = 0.05  # the p-value of Q below which a common effect is not suggested


class _Diagonal(NamedTuple):
    """The curvature of independent studies."""

    values: Array

    def times(self, values: Array) -> Array:
        return (self.values * values.T).T

    def quadratic(self, columns: Any) -> Array:
        return self.values @ columns.power(2)


class CountAnalysis(Analysis):
    """Counts, fitted by their exact likelihood. Only the informative studies enter it."""

    profile: profiles.CountLine | profiles.CountPoint | Joined
    least_residual_df = 0

    def __init__(
        self,
        studies: Studies,
        penalty: Penalty,
        densities: Priors | None = None,
        priors: tuple[str, ...] = (),
    ) -> None:
        assert studies.counts is not None
        self.counts = studies.counts
        self._used = studies.is_informative
        self.surface = Surface.of_studies(studies, penalty)
        if (diverges := separated(self.surface, studies.independent_columns[self._used])).any():
            names = np.delete(studies.coefficients, studies.redundant)
            raise NoEstimate(
                "The maximum-likelihood estimate of "
                f"{quoted(names[diverges])} does not exist. It is "
                "infinite, because an arm or a category has no events, or nothing but events. Use "
                'penalty="median".'
            )
        profile = profiles.search(self.surface, studies.fixed_tau2, studies.parameters, densities)
        is_line = isinstance(profile, profiles.CountLine)
        self.estimates_variances = is_line or not studies.parameters
        if penalty != "median" and not (self.estimates_variances and profile.has_maximum):
            raise NoEstimate(
                f'The estimate of tau2 does not exist under penalty="{penalty}". '
                f"{self._shortage()}, and no value of tau2 fits them best. {self._advice} "
                'The default, penalty="median", always gives a fit.'
            )
        chosen = None if densities else profile.objective.break_tie(profile.best)
        self._is_tied = chosen is not None
        profile.best = chosen or profile.best
        bounds = None if densities is None else densities.bounds
        joined = profile if priors else with_common_effect(profile)
        super().__init__(studies, penalty, joined, priors, bounds)

    def refit(self, studies: Studies) -> CountAnalysis:
        return CountAnalysis(studies, self.penalty)

    def with_penalty(self, penalty: Penalty) -> CountAnalysis:
        return self if penalty == self.penalty else CountAnalysis(self.studies, penalty)

    def gaussian(self, purpose: str, instead: str = "") -> GaussianAnalysis:
        raise self.counts.refusal(purpose, instead)

    def _shortage(self) -> str:
        """Say how few studies are free of zero cells."""
        whole = int(self.counts.has_all_cells.sum())
        studies = len(self._used)
        if not whole:
            return f"All {studies} studies have a zero cell"
        return (
            f"Only {whole} of the {studies} studies {'has' if whole == 1 else 'have'} no zero cell"
        )

    @functools.cached_property
    def _deviance(self) -> float:
        """The likelihood-ratio statistic of a common effect, against an effect for each study."""
        family, y, _ = observations = self.surface.observations
        saturated = family.log_kernel(y, single.own_maxima(observations)[0])[0].sum()
        common = replace(self.surface, penalty="none").unrestricted(np.zeros(1)).value[0]
        return float(max(2 * (saturated - common), 0.0))

    @property
    def _advice(self) -> str:
        """Suggest a common effect, unless the counts contradict it."""
        studies, p = self.surface.design.shape
        if studies > p and special.chdtrc(studies - p, self._deviance) < _HETEROGENEITY_LEVEL:
            return "The studies do differ by more than chance, so a common effect does not fit."
        return "For a common effect, pass tau2=0 to fit."

    @property
    def doubt(self) -> str:
        if not self.estimates_variances:
            return "tau2 cannot be estimated"
        if not self.parameters or not is_sparse(self.surface):
            return ""
        if isinstance(self.profile, Joined):
            return "tau2 rests on the penalty and not on the data"
        return "tau2 is hardly determined by the data"

    def cautions(self) -> list[str]:
        tie = (
            "Different values of the coefficients fit these counts equally well, because the "
            "counts are symmetric in the moderators. One of them is shown. Report the intervals, "
            "and not the estimates."
        )
        cautions = self._cautions_of_tau2() + self._cautions_of_one_trial()
        return [*cautions, tie] if self._is_tied else cautions

    @property
    def _is_one_study(self) -> bool:
        return self._used.sum() == 1 and self.studies.fixed_tau2 == 0

    def _cautions_of_one_trial(self) -> list[str]:
        """With one trial, readers will compare the result with an exact test."""
        if not (self._is_one_study and self.counts.has_two_arms) or self.priors:
            return []
        lower, upper = np.ravel(exact_limits(self.counts.take(self._used), _USUAL_TAIL))
        (statistic,) = self.profile.hold_each(self.studies.design[self._used][0], np.zeros(1)).ratio
        if not (lower < 0 < upper and statistic > special.ndtri(_USUAL_TAIL) ** 2):
            return []
        ratio = KINDS[self.counts.kind].exponential
        return [
            "The likelihood-ratio test of this one trial is significant at the 5% level, but its "
            f"exact test is not: the exact 95% interval of the {ratio} "
            f"is {np.exp(lower):.3g} to {np.exp(upper):.3g}. Report that interval too."
        ]

    def _cautions_of_tau2(self) -> list[str]:
        if not self.estimates_variances:
            return [
                f"tau2 cannot be estimated. {self._shortage()}, and no value of tau2 fits them "
                "best. The coefficients are those of a common effect, so their intervals do not "
                f"allow for heterogeneity. {self._advice}"
            ]
        if not self.doubt:
            return []
        caution = f"{self._shortage()}, so {self.doubt}. Do not interpret it."
        if isinstance(self.profile, Joined):
            caution += (
                " Each coefficient's profile interval is widened where need be to hold that of a "
                "common effect, and its p-value is the larger of the two."
            )
        return [f"{caution} {self._advice}"]

    def notes(self) -> list[str]:
        effect = KINDS[self.counts.kind].effect
        given = ", given each study's total events" if self.counts.has_two_arms else ""
        notes = [f"Effects are {effect}s, from the exact likelihood of the counts{given}."]
        if not self.parameters and self.penalty != "none":
            notes.append(f"The {self.penalty} penalty applies to the coefficients.")
        if self._is_one_study:
            notes.append(
                "plot_forest also shows the study's exact interval, which is more cautious."
            )
        if self.studies.baselines:
            notes.append(
                "The baselines are therefore not estimated, and their priors are left out: "
                f"{quoted(self.studies.baselines)}."
            )
        if not self._used.all():
            lost = self.studies.labels[~self._used]
            notes.append(f"{self.counts.left_out}: {some_studies(lost, 20)}.")
        return notes + self.cautions()

    @property
    def _psi(self) -> Array:
        return self.profile.objective.psi(self.profile.natural[None])

    @functools.cached_property
    def _information(self) -> Information:
        found = self.surface.information(self.profile.best.gamma[None], self._psi)
        return Information(*(part[0] for part in found))

    def _in_rows(self, values: Array, otherwise: float = np.nan) -> Array:
        """Expand the last axis from the informative studies to all studies."""
        filled = np.full((*values.shape[:-1], len(self._used)), otherwise)
        filled[..., self._used] = values
        return filled

    @functools.cached_property
    def joint_root(self) -> Array:
        """Unlike Gaussian effects, counts correlate the estimates of the coefficients and tau2."""
        known = self._information
        transform = self.surface.transform
        root = np.pad(transform @ known.root, (0, len(self.parameters)))
        if self.parameters and self.estimates_variances:
            explained = np.sum(np.linalg.solve(known.root, known.coupling) ** 2)
            if known.of_variance > _INFORMATION_TOLERANCE * explained:
                root[:, -1] = np.append(-transform @ known.coupling, 1) / np.sqrt(known.of_variance)
            else:
                root[:, -1] = np.inf
        elif self.parameters:
            root[-1, -1] = np.inf
        return root

    @property
    def root(self) -> Array:
        return self.joint_root[: self.p]

    @functools.cached_property
    def _derivatives(self) -> Array:
        """Each study's log-likelihood's first and second derivative in its mean."""
        fitted = self.profile.best.gamma @ self.surface.design.T
        marginal = self.surface.observations.marginal(fitted[None], self._psi)
        return self._in_rows(np.vstack([marginal.score, marginal.curvature]), 0.0)

    @property
    def scores(self) -> Array:
        return self._derivatives[0]

    @property
    def precision(self) -> _Diagonal:
        return _Diagonal(-self._derivatives[1])

    def true_variances(self) -> Array:
        return self._psi.repeat(len(self._used))

    def shares(self, means: Array, codes: np.ndarray) -> None:
        """Give None: the estimates are not weighted means of the studies' own estimates."""

    @functools.cached_property
    def weights(self) -> Array:
        return self._in_rows(self._information.weights, 0.0)

    @property
    def _fitted_root(self) -> Array:
        """A root of the covariance of the fitted means, with tau2 taken as known."""
        return self.studies.design @ self.surface.transform @ self._information.root

    def _information_at(self, effects: Array) -> Array:
        family, _, offset = self.surface.observations
        return family.information(effects[self._used] + offset)

    def own_estimates(self, cut: float) -> Array:
        """A study with a zero cell has no standard error, so all are taken at the fitted mean."""
        estimate = single.own_effects(self.surface.observations)
        tail = special.ndtr(-np.sqrt(cut))
        lower, upper = exact_limits(self.counts.take(self._used), tail)
        with np.errstate(divide="ignore"):
            se = self._information_at(self.studies.design @ self.profile.beta) ** -0.5
        return self._in_rows(np.array([estimate, se, lower, upper]))

    def diagnostics(self) -> Diagnostics:
        fitted = self.studies.design @ self.profile.beta
        psi = self._psi
        score, curvature = self._derivatives
        of_mean = np.sum(self._fitted_root**2, axis=1)
        kept = 1 + psi * curvature
        hat = self.weights * of_mean
        with np.errstate(divide="ignore", invalid="ignore"):
            residual = score / np.sqrt(self.weights * (1 - hat))
            distance = np.where(self._used, residual**2 * hat / (1 - hat), 0.0)
        error = (psi * kept).clip(0) + kept**2 * of_mean
        if not self.estimates_variances:
            error += np.inf
        return Diagnostics(
            self._in_rows(single.own_effects(self.surface.observations)),
            fitted,
            fitted + psi * score,
            error,
            residual,
            1 - hat,
            hat,
            distance,
        )

    def homogeneity(self) -> tuple[float, float]:
        """Q is the deviance of a common effect, and the variances are those at that effect."""
        design = self.surface.design
        family, _, offset = self.surface.observations
        common = design @ self.surface.unrestricted(np.zeros(1)).point[0]
        weights = family.information(common + offset)
        leverage = np.sum(np.linalg.qr(design * np.sqrt(weights)[:, None]).Q ** 2, axis=1)
        return self._deviance, self.studies.residual_df / float(weights @ (1 - leverage))
