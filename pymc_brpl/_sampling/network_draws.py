"""From draws for a network's rotated rows to groups in terms of its treatments and studies."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from pymc_brpl._common.types import Array
from pymc_brpl._network import model
from pymc_brpl._network.fitted import Fitted
from pymc_brpl._sampling import containers
from pymc_brpl._sampling.draws import EffectsOutput
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._studies.terms import indicator


class NetworkOutput(EffectsOutput):
    """The output for a network, with the variables of `Network.model`."""

    def __init__(self, fitted: Fitted, reference: int) -> None:
        super().__init__(fitted.analysis, None)
        self._fitted = fitted
        self._reference = reference
        self.names = [*self.flat, model.EFFECTS]

    def posterior(self, draws: xr.Dataset, random: np.random.Generator) -> xr.Dataset:
        evidence, reference = self._fitted.evidence, self._reference
        effects = np.insert(draws["beta"].to_numpy(), 0, 0.0, axis=-1)
        effects -= effects[..., [reference]]
        variables = {
            "beta": (("chain", "draw", "coef"), np.delete(effects, reference, axis=-1)),
            model.EFFECTS: (("chain", "draw", "treatment"), effects),
        }
        coefficients = list(model.coefficients(evidence, reference))
        posterior = super().posterior(draws, random).assign(variables)
        return posterior.assign_coords(coef=coefficients, treatment=list(evidence.treatments))

    def data(self) -> dict[str, xr.Dataset]:
        y = model.observed(self._fitted.evidence)
        values = {"y": (model.ROWS, y.to_numpy(copy=True))}
        return {"observed_data": xr.Dataset(values, {model.ROWS: y.index.tolist()})}

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        """Give the joint density of each study's contrasts, with true effects integrated out."""
        studies, evidence = self._analysis.studies, self._fitted.evidence
        membership = indicator(self._fitted.rotated.study, len(evidence.studies))
        sizes = membership.sum(axis=0)
        jacobian = (sizes * np.log(2) - np.log1p(sizes)) / 2  # of the rotation: -log|P| / 2

        def some(beta: Array, natural: Array) -> Array:
            total = studies.known_variance + natural.sum(axis=1, keepdims=True)
            squares = (studies.effect - beta @ studies.design.T) ** 2 / total
            return jacobian - (np.log(2 * np.pi * total) + squares) @ membership / 2

        values = in_chunks(some, len(studies.effect), *self._flatten(draws))
        return self._by_study(draws, values, evidence.labels)


def collect(fitted: Fitted, reference: int, idata: Any) -> dict[Any, Array]:
    """Give the draws for each row of the network's summary."""
    posterior = containers.group(idata, "posterior") or xr.Dataset()
    observed = containers.group(idata, "observed_data") or xr.Dataset()
    coefficients = list(model.coefficients(fitted.evidence, reference))
    y = model.observed(fitted.evidence)
    has_beta = "beta" in posterior and posterior["beta"].dims[2:] == ("coef",)
    if not (
        has_beta
        and posterior["coef"].to_numpy().tolist() == coefficients
        and ("tau2" in posterior) == (fitted.fixed_tau2 is None)
        and np.array_equal(np.sort(observed.get("y", y), axis=None), np.sort(y))
    ):
        raise ValueError(
            "idata was not drawn for this network's studies, reference and parameters, or lacks "
            "beta or tau2. Pass this network to sample."
        )
    columns = list(posterior["beta"].to_numpy().reshape(-1, len(coefficients)).T)
    if "tau2" in posterior:
        columns.append(posterior["tau2"].to_numpy().ravel())
    return dict(zip(fitted.summary_names(reference), columns, strict=True))
