"""What tables, tests and plots may ask of a fit, whatever its likelihood."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from pymc_brpl._common.types import Array, Mask, Penalty
from pymc_brpl._common.wording import quoted
from pymc_brpl._search.profile import Profile, is_estimable
from pymc_brpl._studies.parameters import Parameter, Scale, to_linear, to_own
from pymc_brpl._studies.studies import Studies
from pymc_brpl._tables.encoding import as_listed

if TYPE_CHECKING:
    from pymc_brpl._search.gaussian import GaussianAnalysis


class NoEstimate(ValueError):
    """The objective has no maximum, as that of maximum likelihood may not where counts are 0."""


class Diagnostics(NamedTuple):
    """Diagnostics for each row, with the variance parameters taken as known."""

    effect: Array  # the row's own estimate
    fitted: Array
    shrunken: Array
    error: Array  # the variance of the error in `shrunken`
    residual: Array  # standardised
    unexplained: Array  # the share of the row's variance that remains in its residual
    hat: Array
    distance: Array  # Cook's distance


class Curvature(Protocol):
    """W, which is minus the log-likelihood's second derivative in the rows' means."""

    def times(self, values: Array) -> Array:
        """Multiply a vector or a matrix by W."""

    def quadratic(self, columns: Any) -> Array:
        """Give c'Wc for each column c of a sparse matrix."""


class Analysis(ABC):
    """The estimates, their standard errors, and the profile from which all inference follows."""

    # The fewest residual degrees of freedom for a fit without variance parameters.
    least_residual_df = 1
    # False where the data do not determine tau2, which is then taken as 0.
    estimates_variances = True

    def __init__(
        self,
        studies: Studies,
        penalty: Penalty,
        profile: Profile,
        priors: tuple[str, ...] = (),
        bounds: Array | None = None,
    ) -> None:
        """`priors` names the profile's priors, and `bounds` are their bounds on the variances."""
        self.studies = studies
        self.penalty = penalty
        self.profile = profile
        self.priors = priors
        self.names = studies.names
        self.parameters = studies.parameters
        self.p = studies.design.shape[1]
        own = to_own(self.parameters, profile.natural)
        own = own if bounds is None else own.clip(*bounds)
        self.estimable = np.append(self.is_estimable(np.eye(self.p)), np.ones(len(own), dtype=bool))
        self.params = np.where(self.estimable, np.append(profile.beta, own), np.nan)

    @abstractmethod
    def refit(self, studies: Studies) -> Analysis:
        """Analyse other studies under flat priors and the same penalty, if they are identified."""

    @abstractmethod
    def with_penalty(self, penalty: Penalty) -> Analysis:
        """Analyse the same studies under flat priors and another penalty."""

    @abstractmethod
    def gaussian(self, purpose: str, instead: str = "") -> GaussianAnalysis:
        """Return this analysis if it is Gaussian; otherwise refuse, and say what to do instead."""

    @property
    @abstractmethod
    def root(self) -> Array:
        """A root R of the coefficients' covariance RR', by expected information without priors."""

    @property
    @abstractmethod
    def joint_root(self) -> Array:
        """A root of the joint covariance of the coefficients, the variances and correlations."""

    @property
    @abstractmethod
    def scores(self) -> Array:
        """The log-likelihood's derivatives in the rows' means, at the estimates."""

    @property
    @abstractmethod
    def precision(self) -> Curvature:
        """W at the estimates."""

    @property
    @abstractmethod
    def weights(self) -> Array:
        """Each row's weight in the fit, in any unit."""

    @abstractmethod
    def shares(self, means: Array, codes: np.ndarray) -> Array | None:
        """Give row i's linear weight in the estimate of means[codes[i]] @ beta, or None."""

    @abstractmethod
    def true_variances(self) -> Array:
        """Give the variance of each row's true effect, at the estimates."""

    @abstractmethod
    def own_estimates(self, cut: float) -> Array:
        """Give rows of each study's own estimate, standard error, lower limit and upper limit."""

    @abstractmethod
    def diagnostics(self) -> Diagnostics:
        """Give each row's residual, leverage, shrunken effect and influence."""

    @abstractmethod
    def homogeneity(self) -> tuple[float, float]:
        """Give Q, and Higgins and Thompson's typical sampling variance."""

    @property
    def doubt(self) -> str:
        """A few words on why the estimate of a variance should not be interpreted, if so."""
        return ""

    def cautions(self) -> list[str]:
        """Say what a user must be warned of when the fit is made."""
        return []

    def notes(self) -> list[str]:
        """Say what the display must add about this likelihood."""
        return []

    def is_estimable(self, contrasts: Array) -> Mask:
        """Mark the contrasts that the data determine, with any priors."""
        return is_estimable(contrasts, self.profile.objective.unresolved)

    @functools.cached_property
    def _aliases(self) -> Array:
        return self.studies.aliases()

    def contrast_se(self, contrasts: Array) -> Array:
        """Give standard errors: infinite where only priors inform, and NaN where nothing does."""
        if np.isinf(self.root).any():  # counts with no information on tau2 leave every mean open
            se = np.where(contrasts.any(axis=1), np.inf, 0.0)
        else:
            se = np.linalg.norm(contrasts @ self.root, axis=1)
        by_data = is_estimable(contrasts, self._aliases)
        return np.where(self.is_estimable(contrasts), np.where(by_data, se, np.inf), np.nan)

    @property
    def scale(self) -> Scale:
        """The variance parameter of simple studies."""
        (scale,) = self.parameters
        assert isinstance(scale, Scale)
        return scale

    @property
    def linear(self) -> Array:
        """The estimates of the variances and covariances, in the user's basis."""
        return to_linear(self.parameters, self.profile.natural)

    @property
    def natural_se(self) -> Array:
        """The standard errors of the variances and correlations."""
        return np.linalg.norm(self.joint_root[self.p :], axis=1)

    @functools.cached_property
    def se(self) -> Array:
        """The standard errors of the parameters, on their own scales."""
        triples = zip(self.parameters, self.profile.natural, self.natural_se, strict=True)
        own = [parameter.se(natural, se) for parameter, natural, se in triples]
        return np.append(self.contrast_se(np.eye(self.p)), own)

    def require_meta_analysis(self, purpose: str, *, flat: bool = False) -> None:
        """Refuse a user's model for which `purpose` would give numbers of another model."""
        studies = self.studies
        has_errors = studies.counts is not None or studies.variance.all()
        if studies.has_offset or not has_errors or np.any(studies.loading != 1):
            raise ValueError(
                f"{purpose} needs a meta-analytic model: a known positive variance plus tau2 for "
                "each study, and no fixed offset in the mean."
            )
        if flat:
            self.require_flat(purpose)

    def require_simulable(self, purpose: str) -> None:
        """Refuse a fit whose replicates cannot be refitted. The kernel takes only meta-analyses."""
        if self.studies.has_one_variance:
            self.require_meta_analysis(purpose)
        self.require_flat(purpose)

    def require_flat(self, purpose: str, instead: str = "") -> None:
        """Refuse a fit with priors, or one that would need them."""
        self.studies.require_estimable(purpose)
        if self.priors:
            mend = f"{instead}, or fit again with" if instead else "Fit again with"
            raise ValueError(
                f"{purpose} needs flat priors, and would ignore {quoted(self.priors)}. "
                f"{mend} find_map(priors=False)."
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
