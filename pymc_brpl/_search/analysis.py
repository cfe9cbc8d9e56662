"""Studies with their objective, maximised by the search that suits them."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from pymc_brpl import _checks
from pymc_brpl._algebra.identification import identified
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._algebra.precision import Precision
from pymc_brpl._checks import Array, Mask, Penalty
from pymc_brpl._input.encoding import as_listed
from pymc_brpl._reading.priors import Priors
from pymc_brpl._search.coefficients import SearchedObjective
from pymc_brpl._search.least_squares import Solution
from pymc_brpl._search.likelihood import Multilevel, Simple
from pymc_brpl._search.line import Line
from pymc_brpl._search.objective import Objective
from pymc_brpl._search.profile import Profile, is_estimable
from pymc_brpl._search.space import Space
from pymc_brpl._studies.parameters import Parameter, Scale, correlations, to_linear, to_own
from pymc_brpl._studies.studies import Studies


class Analysis:
    """The estimates, their standard errors, and the profile from which all inference follows."""

    def __init__(
        self,
        studies: Studies,
        penalty: Penalty,
        layout: Layout | None = None,
        densities: Priors | None = None,
        priors: tuple[str, ...] = (),
    ) -> None:
        self.studies, self.penalty, self.priors = studies, penalty, priors
        self.names = studies.names
        self.parameters = studies.parameters
        self.p = studies.design.shape[1]
        self._layout, self._densities = layout, densities
        self.profile: Profile = Line(self._objective(True)) if studies.is_simple else self.space
        own = to_own(self.parameters, self.profile.natural)
        own = own if densities is None else own.clip(*densities.bounds)
        self.estimable = np.append(self.is_estimable(np.eye(self.p)), np.ones(len(own), dtype=bool))
        self.params = np.where(self.estimable, np.append(self.profile.beta, own), np.nan)
        self.calibration: Any = None  # what method="calibrated" has simulated, once it has run

    def _objective(self, simple: bool) -> Objective:
        studies, priors = self.studies, self._densities
        penalty: Penalty = "none" if priors is not None and priors.holds_penalty else self.penalty
        likelihood = (
            Simple(studies, penalty) if simple else Multilevel(studies, penalty, self.layout)
        )
        if priors is None or priors.on_coefficients is None:
            return Objective(likelihood, self.parameters, priors)
        return SearchedObjective(likelihood, self.parameters, priors)

    @functools.cached_property
    def space(self) -> Space:
        """The search that serves any terms. Simple studies need it only for derived quantities."""
        return Space(self._objective(False), self.studies)

    def is_estimable(self, contrasts: Array) -> Mask:
        """Mark the contrasts that the data determine, with any priors."""
        return is_estimable(contrasts, self.profile.objective.unresolved)

    def contrast_se(self, contrasts: Array) -> Array:
        """Give standard errors: infinite where only priors tell, and NaN where nothing does."""
        se = np.linalg.norm(contrasts @ self.solution.root, axis=1)
        by_data = is_estimable(contrasts, self.profile.objective.likelihood.aliases)
        return np.where(self.is_estimable(contrasts), np.where(by_data, se, np.inf), np.nan)

    @property
    def layout(self) -> Layout:
        """The covariance's arrays."""
        self._layout = self._layout or Layout.of(self.studies)
        return self._layout

    @property
    def line(self) -> Line:
        """The profile of simple studies."""
        assert isinstance(self.profile, Line)
        return self.profile

    @property
    def scale(self) -> Scale:
        """The variance parameter of simple studies."""
        (scale,) = self.parameters
        assert isinstance(scale, Scale)
        return scale

    @functools.cached_property
    def precision(self) -> Precision:
        """W at the estimates."""
        return Precision(self.layout, self.profile.theta)

    @functools.cached_property
    def solution(self) -> Solution:
        """The least-squares fit at the estimates of the variance parameters, without priors."""
        return self.profile.objective.likelihood.solution(self.profile.theta)

    def true_variances(self) -> Array:
        """Give the variance of each row's true effect, at the estimates."""
        fixed = np.full(len(self.studies.effect), self.studies.fixed_variance)
        theta = self.profile.theta
        return sum((term.own_variance(theta[term.positions]) for term in self.layout.terms), fixed)

    @property
    def linear(self) -> Array:
        """The estimates of the variances and covariances, in the user's basis."""
        return to_linear(self.parameters, self.profile.natural)

    @functools.cached_property
    def natural_root(self) -> Array:
        """A root of the covariance of the variances and correlations, by expected information.

        A correlation's row is infinite where one of its variances is 0.
        """
        natural = self.profile.natural
        root = self.profile.objective.likelihood.theta_root(self.profile.theta)
        for a, pair in correlations(self.parameters).items():
            variances = natural[list(pair)]
            if variances.all():
                shift = natural[a] / 2 * (1 / variances) @ root[list(pair)]
                root[a] = root[a] / np.sqrt(variances).prod() - shift
            else:
                root[a] = np.inf
        return root

    @property
    def natural_se(self) -> Array:
        """The standard errors of the variances and correlations."""
        return np.linalg.norm(self.natural_root, axis=1)

    @functools.cached_property
    def se(self) -> Array:
        """The standard errors of the parameters, on their own scales."""
        triples = zip(self.parameters, self.profile.natural, self.natural_se, strict=True)
        own = [parameter.se(natural, se) for parameter, natural, se in triples]
        return np.append(self.contrast_se(np.eye(self.p)), own)

    def with_penalty(self, penalty: Penalty) -> Analysis:
        """Analyse the same studies under flat priors and another penalty."""
        return self if penalty == self.penalty else Analysis(self.studies, penalty, self._layout)

    def refit(self, studies: Studies) -> Analysis:
        """Analyse other studies under flat priors and the same penalty, if they are identified."""
        return Analysis(studies, self.penalty, identified(studies)[1])

    def require_meta_analysis(self, purpose: str, *, flat: bool = False) -> None:
        """Refuse a user's model for which `purpose` would give numbers of another model."""
        studies = self.studies
        if studies.has_offset or not studies.variance.all() or np.any(studies.loading != 1):
            raise ValueError(
                f"{purpose} needs a meta-analytic model: a known positive variance plus tau2 for "
                "each study, and no fixed offset in the mean."
            )
        if flat:
            self.require_flat(purpose)

    def require_simulable(self, purpose: str) -> None:
        """Refuse a fit whose replicates cannot be refitted. The kernel takes only meta-analyses."""
        if isinstance(self.profile, Line):
            self.require_meta_analysis(purpose)
        self.require_flat(purpose)

    def require_flat(self, purpose: str) -> None:
        """Refuse a fit with priors, or one that would need them."""
        self.studies.require_estimable(purpose)
        if self.priors:
            raise ValueError(
                f"{purpose} refits the studies under flat priors, and would ignore "
                f"{_checks.quoted(self.priors)}. Use find_map(priors=False)."
            )

    def position(self, name: Any) -> int:
        """Find a parameter by name."""
        name = as_listed(name, self.names)
        if not isinstance(name, str) or name not in self.names:
            mend = self.studies.suggestion(name, self.names)
            raise ValueError(f'There is no parameter "{name}". {mend}')
        if not self.estimable[self.names.index(name)]:
            raise ValueError(
                f'"{name}" is not estimable: the mean depends only on combinations of it with '
                "other coefficients. Give Fit.derived such a combination."
            )
        return self.names.index(name)

    def parameter(self, j: int) -> Parameter:
        """Give the variance parameter at a position in `names`."""
        return self.parameters[j - self.p]
