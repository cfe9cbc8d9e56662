"""Open a Fit of format 1."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_brpl._common.types import Array
from pymc_brpl._pymc_model.priors import Priors
from pymc_brpl._pytensor.compiling import building, substitute
from pymc_brpl._studies.studies import Studies
from pymc_brpl._studies.terms import rows_own


class OwnLogp:
    """The whole logp of a model with priors, as expressions of a vector and a scalar."""

    beta: Any
    theta: Any
    total: Any
    on_beta: Any
    theta_bounds: tuple[float, float]
    breaks: Array
    centres: Array

    def as_priors(self, studies: Studies, estimate: Array) -> Priors:
        """Take the likelihood out of the logp, which leaves the priors and the penalty."""
        with building():
            own = pt.dvector("own")
            tau2 = studies.parameters[0].natural(own[0], pt)
            variance = studies.variance + studies.loading * tau2
            squares = (studies.effect - studies.design @ estimate) ** 2
            rest = self.total if self.on_beta is None else self.total - self.on_beta
            (rest,) = substitute([rest], {self.beta: pt.constant(estimate), self.theta: own[0]})
            rest += pt.sum(pt.log(variance) + squares / variance) / 2
            on_beta = None
            if self.on_beta is not None:
                (on_beta,) = substitute([self.on_beta], {self.theta: own[0]})
        return Priors(
            beta=self.beta,
            own=own,
            on_parameters=rest,
            on_coefficients=on_beta,
            rows=np.empty((0, len(estimate))),
            targets=np.empty(0),
            bounds=np.reshape(self.theta_bounds, (2, 1)),
            middle=np.ones(1),
            breaks=self.breaks,
            centres=self.centres,
            is_concave=False,
            holds_penalty=True,
        )


def upgrade(state: dict[str, Any]) -> dict[str, Any]:
    """Turn the state of a Fit into that of format 2."""
    studies = dict(state["studies"])
    studies |= {
        "terms": [vars(rows_own(0, studies.pop("loading")))],
        "parameters": [state["scale"]],
    }
    studies |= dict.fromkeys(["covariance", "fixed_tau2", "table"])
    logp = state["logp"] if state["priors"] else None  # unequal loadings no longer need one
    added = {"ignored": (), "natural": np.array([state["tau2"]]), "variables": None}
    return state | added | {"studies": studies, "logp": logp}
