"""An analysis of Gaussian effects, maximised by the search that suits its terms."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_brpl._algebra.identification import identified
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._algebra.precision import Precision
from pymc_brpl._common.types import Array, Penalty
from pymc_brpl._pymc_model.priors import Priors
from pymc_brpl._search import leverage
from pymc_brpl._search.analysis import Analysis, Diagnostics
from pymc_brpl._search.coefficients import SearchedObjective
from pymc_brpl._search.least_squares import LeastSquares, Solution
from pymc_brpl._search.likelihood import Multilevel, Simple
from pymc_brpl._search.objective import GaussianObjective
from pymc_brpl._search.one_variance.gaussian_line import GaussianLine
from pymc_brpl._search.profile import GaussianProfile
from pymc_brpl._search.several_variances.space import Space
from pymc_brpl._studies.parameters import correlations
from pymc_brpl._studies.studies import Studies


class GaussianAnalysis(Analysis):
    """Estimates with known variances, fitted by generalised least squares at each variance."""

    profile: GaussianProfile
    simple: type[Simple] = Simple  # the likelihood of the paper's model

    def __init__(
        self,
        studies: Studies,
        penalty: Penalty,
        layout: Layout | None = None,
        densities: Priors | None = None,
        priors: tuple[str, ...] = (),
    ) -> None:
        self._layout = layout
        self.calibration: Any = None  # what method="calibrated" has simulated, once it has run
        own: Penalty = "none" if densities is not None and densities.holds_penalty else penalty
        likelihood: Simple | Multilevel
        if studies.is_simple:
            likelihood = self.simple(studies, own)
        else:
            self._layout = layout or Layout.of(studies)
            likelihood = Multilevel(studies, own, self._layout)
        if densities is None or densities.on_coefficients is None:
            objective = GaussianObjective(likelihood, studies.parameters, densities)
        else:
            objective = SearchedObjective(likelihood, studies.parameters, densities)
        profile = GaussianLine(objective) if studies.is_simple else Space(objective, studies)
        bounds = None if densities is None else densities.bounds
        super().__init__(studies, penalty, profile, priors, bounds)

    def refit(self, studies: Studies) -> GaussianAnalysis:
        return GaussianAnalysis(studies, self.penalty, identified(studies)[1])

    def with_penalty(self, penalty: Penalty) -> GaussianAnalysis:
        if penalty == self.penalty:
            return self
        return GaussianAnalysis(self.studies, penalty, self._layout)

    def gaussian(self, purpose: str, instead: str = "") -> GaussianAnalysis:
        return self

    @property
    def layout(self) -> Layout:
        """The covariance's arrays."""
        self._layout = self._layout or Layout.of(self.studies)
        return self._layout

    @property
    def line(self) -> GaussianLine:
        """The profile of simple studies."""
        assert isinstance(self.profile, GaussianLine)
        return self.profile

    @functools.cached_property
    def solution(self) -> Solution:
        """The least-squares fit at the estimates of the variance parameters, without priors."""
        return self.profile.objective.likelihood.solution(self.profile.theta)

    @property
    def root(self) -> Array:
        return self.solution.root

    @functools.cached_property
    def joint_root(self) -> Array:
        """The root is block diagonal. A correlation's row is infinite where a variance is 0."""
        natural = self.profile.natural
        root = self.profile.objective.likelihood.theta_root(self.profile.theta)
        for a, pair in correlations(self.parameters).items():
            variances = natural[list(pair)]
            if variances.all():
                shift = natural[a] / 2 * (1 / variances) @ root[list(pair)]
                root[a] = root[a] / np.sqrt(variances).prod() - shift
            else:
                root[a] = np.inf
        joint = np.zeros(np.add(self.root.shape, root.shape))
        joint[: self.p, : self.root.shape[1]] = self.root
        joint[self.p :, self.root.shape[1] :] = root
        return joint

    @functools.cached_property
    def precision(self) -> Precision:
        return Precision(self.layout, self.profile.theta)

    @property
    def residuals(self) -> Array:
        """The effects less the fitted mean."""
        # The second term is 0 unless a prior has moved the coefficients.
        moved = self.studies.design @ (self.solution.beta - self.profile.beta)
        return self.solution.residual + moved

    @property
    def scores(self) -> Array:
        return self.precision.times(self.residuals)

    @property
    def weights(self) -> Array:
        return self.solution.weights

    def shares(self, means: Array, codes: np.ndarray) -> Array:
        weighted = self.precision.times(self.solution.fitted_root)
        return np.vecdot(weighted, (means @ self.root)[codes])

    def true_variances(self) -> Array:
        fixed = np.full(len(self.studies.effect), self.studies.fixed_variance)
        theta = self.profile.theta
        return sum((term.own_variance(theta[term.positions]) for term in self.layout.terms), fixed)

    def own_estimates(self, cut: float) -> Array:
        effect = self.studies.effect
        se = np.sqrt(self.studies.variance)
        return np.array([effect, se, effect - np.sqrt(cut) * se, effect + np.sqrt(cut) * se])

    def diagnostics(self) -> Diagnostics:
        return leverage.diagnostics(self)

    def homogeneity(self) -> tuple[float, float]:
        """The typical variance is (K - p) / tr(W - WX(X'WX)⁻¹X'W), with W the known precision."""
        studies = self.studies
        if studies.covariance is None:
            squares = self.profile.squares
            if studies.fixed_tau2:
                squares = LeastSquares.of(replace(studies, fixed_tau2=None))
            fixed = squares.at(0.0)
            return fixed.q, studies.residual_df / fixed.residual_weight
        common = GaussianAnalysis(replace(studies, terms=(), parameters=(), fixed_tau2=0.0), "none")
        residual = common.solution.residual
        precision = common.precision
        lost = np.sum(precision.times(common.solution.fitted_root) ** 2)
        q = residual @ precision.times(residual)
        weight = precision.diagonal().sum() - lost
        return float(q), studies.residual_df / float(weight)
