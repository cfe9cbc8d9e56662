"""Studies with their objective, maximised by the search that suits them."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from pymc_brpl import _checks
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._algebra.precision import Precision, solve
from pymc_brpl._checks import Array, Mask, Penalty
from pymc_brpl._reading.priors import Priors
from pymc_brpl._search.coefficients import SearchedObjective
from pymc_brpl._search.least_squares import Solution
from pymc_brpl._search.likelihood import Multilevel, Simple
from pymc_brpl._search.line import Line
from pymc_brpl._search.objective import Objective
from pymc_brpl._search.profile import Profile, is_estimable
from pymc_brpl._search.space import Space
from pymc_brpl._studies.parameters import Parameter, Scale, correlations, to_own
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
        self.names, self.parameters, self.p = (
            studies.names,
            studies.parameters,
            studies.design.shape[1],
        )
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
        se = np.where(
            is_estimable(contrasts, self.profile.objective.likelihood.aliases), se, np.inf
        )
        return np.where(self.is_estimable(contrasts), se, np.nan)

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
        squares, profile = self.profile.squares, self.profile
        if self.studies.is_simple:
            return squares.at(self.line.tau2)
        _, (gamma,), (root,) = profile.objective.likelihood(profile.theta[None])
        return squares.solution(gamma, root, self._row_weights())

    def _row_weights(self) -> Array:
        """Give each row's weight in a pooled mean; with moderators, the diagonal of W."""
        ones = np.ones((1, len(self.studies.effect)))
        (sums,), (diagonal,) = solve(self.layout, self.profile.theta[None], ones)
        return sums if np.all(self.studies.design == self.studies.design[0, 0]) else diagonal

    def added_variances(self) -> list[Array]:
        """Give what each term adds to each row's variance, at the estimates."""
        terms, theta = self.layout.terms, self.profile.theta
        rows = len(self.studies.effect)
        return [np.broadcast_to(term.own_variance(theta[term.positions]), rows) for term in terms]

    @functools.cached_property
    def natural_root(self) -> Array:
        """A root of the covariance of the variances and correlations, by expected information.

        A correlation's row is infinite where one of its variances is 0.
        """
        natural = self.profile.natural
        if self.studies.is_simple:
            return np.sqrt([[2]]) / np.linalg.norm(self.solution.weights * self.studies.loading)
        if not len(natural):
            return np.empty((0, 0))
        likelihood = self.profile.objective.likelihood
        assert isinstance(likelihood, Multilevel)
        h = likelihood.information(self.profile.theta)
        scale = np.sqrt(h.diagonal())
        values, vectors = np.linalg.eigh(h / scale / scale[:, None])
        root = vectors * np.sqrt(2 / np.maximum(values, 1e-16)) / scale[:, None]
        root = np.linalg.solve(self.layout.whiten, root)
        for a, pair in correlations(self.parameters).items():
            variances = natural[list(pair)]
            if variances.all():
                shift = natural[a] / 2 * (1 / variances) @ root[list(pair)]
                root[a] = root[a] / np.sqrt(variances).prod() - shift
            else:
                root[a] = np.inf
        return root

    @functools.cached_property
    def se(self) -> Array:
        """The standard errors of the parameters, on their own scales."""
        errors = np.linalg.norm(self.natural_root, axis=1)
        triples = zip(self.parameters, self.profile.natural, errors, strict=True)
        return np.append(
            self.contrast_se(np.eye(self.p)), [each.se(*values) for each, *values in triples]
        )

    def with_penalty(self, penalty: Penalty) -> Analysis:
        """Analyse the same studies under flat priors and another penalty."""
        return self if penalty == self.penalty else Analysis(self.studies, penalty, self._layout)

    def require_meta_analysis(self, purpose: str, *, flat: bool = False) -> None:
        """Refuse a user's model for which `purpose` would give numbers of another model."""
        studies = self.studies
        uneven = studies.is_simple and np.any(studies.loading != 1)
        if studies.has_offset or not studies.variance.all() or uneven:
            raise ValueError(
                f"{purpose} needs a meta-analytic model: a known positive variance plus tau2 for "
                "each study, and no fixed offset in the mean."
            )
        if flat:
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
        if not isinstance(name, str) or name not in self.names:
            raise ValueError(
                f'There is no parameter "{name}". {_checks.suggestion(name, self.names)}'
            )
        if not self.estimable[self.names.index(name)]:
            raise ValueError(
                f'"{name}" is not estimable: the mean depends only on combinations of it with '
                "other coefficients. Give Fit.derived such a combination."
            )
        return self.names.index(name)

    def parameter(self, j: int) -> Parameter:
        """Give the variance parameter at a position in `names`."""
        return self.parameters[j - self.p]
