"""Where tau2 rests on the penalty, the coefficients' intervals also hold those of a common effect.

The penalty alone then favours a large tau2, which moves the coefficients away from the counts'
range. By itself, the profile would reject values that a common effect fits well.
"""

from __future__ import annotations

import numpy as np

from pymc_brpl._common.types import Array
from pymc_brpl._counts import profiles
from pymc_brpl._counts.penalised import CountObjective
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._counts.profiles import CountLine, CountPoint
from pymc_brpl._search.landscapes import Sections, along_variance
from pymc_brpl._search.nonlinear import NonlinearProfile
from pymc_brpl._search.profile import Profile, Restricted


def is_sparse(surface: Surface) -> bool:
    """Say whether no more studies are free of zero cells than there are coefficients."""
    return bool(np.sum(surface.observations.sides == 0) <= surface.design.shape[1])


def with_common_effect(profile: CountLine | CountPoint) -> CountLine | CountPoint | Joined:
    """Join a profile under flat priors to that of a common effect, if tau2 rests on the penalty."""
    surface = profile.objective.surface
    if isinstance(profile, CountLine) and surface.penalty != "none" and is_sparse(surface):
        return Joined(profile, profiles.search(surface, 0.0, ()))
    return profile


class Joined(Profile):
    """The union of two fits' confidence sets, whose statistic is the smaller of the two.

    The estimates, and every hypothesis that fixes tau2, are those of `line` alone. `common` is the
    fit with tau2 fixed at 0, so it has no variance parameter.
    """

    objective: CountObjective
    most_distance = CountLine.most_distance
    largest_variance = CountLine.largest_variance

    def __init__(self, line: CountLine, common: Profile) -> None:
        super().__init__(line.objective)
        self.line = line
        self.common = common
        self.best = line.best
        self.theta = line.theta
        self.error = line.error
        self.has_maximum = line.has_maximum

    @property
    def root(self) -> Array:
        return self.line.root

    @property
    def parts(self) -> list[Profile]:
        return [self.line, self.common]

    def hold(self, contrasts: Array, values: Array, fixed: Array | None = None) -> Restricted:
        ratio, natural = found = self.line.hold(contrasts, values, fixed)
        if fixed is not None and not np.isnan(fixed).all():
            return found
        common = self.common.hold(contrasts, values).ratio
        natural = np.where((common < ratio)[:, None], 0.0, natural)
        return Restricted(np.minimum(ratio, common), natural)

    def _limits(self, contrasts: Array, cut: float, parameters: list[int]) -> Array:
        table = np.array(self.line.limits(contrasts, cut, parameters), dtype=np.float64).T
        lower, upper, split = table[: len(contrasts)].T
        common = self.common.limits(contrasts, cut)
        are_apart = (common.lower > upper) | (common.upper < lower)
        table[: len(contrasts)] = np.column_stack(
            [np.minimum(lower, common.lower), np.maximum(upper, common.upper), split + are_apart]
        )
        return table

    def prediction_limits(self, contrasts: Array, added: Array, cut: float) -> Array:
        lower, upper = self.line.prediction_limits(contrasts, added, cut).T
        common = self.common.limits(contrasts, cut)  # a new study's effect is the common one
        return np.column_stack([np.minimum(lower, common.lower), np.maximum(upper, common.upper)])

    def nonlinear(
        self, contrasts: Array, parameters: list[int], cut: float
    ) -> list[NonlinearProfile]:
        """Join the common effect for any function of the coefficients, even if it has tau2 too.

        Otherwise, the tests that `mean / sqrt(1 + tau2)` and `mean` are 0 would disagree.
        """
        searches = self.line.nonlinear(contrasts, parameters, cut)
        if not len(contrasts):
            return searches
        common = along_variance(self.common, contrasts, cut)

        def sections(x: Array) -> Sections:
            return common.sections(x)._replace(natural=np.zeros((len(x), 1)))

        return [*searches, NonlinearProfile(common._replace(sections=sections), cut)]
