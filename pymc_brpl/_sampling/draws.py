"""From draws of beta and the variance parameters to the groups that ArviZ reads."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_brpl._algebra.precision import solve
from pymc_brpl._algebra.stacks import semidefinite_factor
from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._pymc_model.variables import Variables
from pymc_brpl._pymc_model.writing import variable_name
from pymc_brpl._pytensor.compiling import Compiled
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._studies.parameters import to_own


class Output(ABC):
    """What `sample` returns for an analysis, and for the user's own model if there is one."""

    def __init__(self, analysis: Analysis, variables: Variables | None) -> None:
        self._analysis = analysis
        self._variables = variables
        studies = analysis.studies
        if variables is None:
            self._ours = {variable_name(each.name): a for a, each in enumerate(studies.parameters)}
            self.names = self.flat = self._added = ["beta", *self._ours]
            return
        self._ours = {} if studies.tau2_position is None else {"tau2": studies.tau2_position}
        self._added = [name for name in ("beta", *self._ours) if name not in variables.taken]
        self.names = [*variables.drawable(), *self._added]
        self.flat = [*self._added, *variables.flat]
        whole = [*variables.values, *variables.conditioned]
        if elements := [name for name in studies.unseen if name not in whole]:
            warn(
                f"The data say nothing of {quoted(elements)}. The draws hold each such "
                "element at the centre of its prior, so do not interpret what depends on it."
            )

    def _flatten(self, draws: xr.Dataset) -> tuple[Array, Array]:
        beta = draws["beta"].to_numpy().reshape(-1, self._analysis.p)
        natural = draws["natural"]
        return beta, np.reshape(np.asarray(natural), (len(beta), len(self._analysis.parameters)))

    def _dataset(self, draws: xr.Dataset | None, arrays: dict[str, Array]) -> xr.Dataset:
        """Label arrays, whose first axis runs over any draws, with the dims of the user's model."""
        known = {} if self._variables is None else self._variables.dims
        coords = {} if self._variables is None else self._variables.coords
        lead = {} if draws is None else {dim: draws[dim].to_numpy() for dim in ("chain", "draw")}
        labelled = {}
        for name, values in arrays.items():
            shape = values.shape[bool(lead) :]
            given = known.get(name, ())
            dims = [
                (len(given) == len(shape) and given[axis]) or f"{name}_dim_{axis}"
                for axis in range(len(shape))
            ]
            axes = {
                dim: list(coords.get(dim, range(size)))
                for dim, size in zip(dims, shape, strict=True)
            }
            values = values.reshape([*map(len, lead.values()), *shape])
            labelled[name] = xr.DataArray(values, lead | axes, [*lead, *dims])
        return xr.Dataset(labelled, lead, None if draws is None else draws.attrs)

    def posterior(self, draws: xr.Dataset, random: np.random.Generator) -> xr.Dataset:
        """Give every variable, with the random effects drawn given the data."""
        beta, natural = self._flatten(draws)
        arrays = {}
        if self._variables is not None:
            own = to_own(self._analysis.parameters, natural)
            z = self._effects(beta, natural, own, random)
            arrays = self._variables.draws(beta, own, z, random)
        for name, a in self._ours.items():
            if name in self._added:
                studies = self._analysis.studies
                arrays[name] = studies.tau2(natural) if name == "tau2" else natural[:, a]
        result = self._dataset(draws, arrays)
        if "beta" not in self._added:
            return result
        clash = "coef" in result.variables and not result["coef"].equals(draws["coef"])
        if self._variables is not None and "coef" in self._variables.conditioned:
            clash = True
        result["beta"] = draws["beta"].rename(coef="beta_coef") if clash else draws["beta"]
        return result

    def _by_study(self, draws: xr.Dataset, values: Array, labels: pd.Index) -> xr.Dataset:
        values = values.reshape(draws.sizes["chain"], draws.sizes["draw"], -1)
        pointwise = draws[["chain", "draw"]].assign(y=(("chain", "draw", "study"), values))
        return pointwise.assign_coords(study=labels.tolist())

    def _pointwise(self, draws: xr.Dataset, values: Array, labels: pd.Index) -> xr.Dataset:
        """Label a value for each study as the model's observed vector is, where that fits."""
        if self._variables is not None and self._uses_own_names():
            (name, data), *others = self._variables.observed.items()
            if not others and data.shape == values.shape[1:]:
                return self._dataset(draws, {name: values})
        return self._by_study(draws, values, labels)

    def _own_data(self) -> dict[str, xr.Dataset]:
        """Copy the data of the user's model.

        PyMC takes a pm.Data that the draws do not hold to have changed. Its predictions would then
        use new random effects in place of those that were drawn.
        """
        assert self._variables is not None
        groups = {
            "observed_data": self._variables.observed,
            "constant_data": dict(self._variables.data),
        }
        return {
            group: self._dataset(None, {name: np.array(v) for name, v in arrays.items()})
            for group, arrays in groups.items()
            if arrays
        }

    def predictions(self, draws: xr.Dataset, random: np.random.Generator) -> dict[str, xr.Dataset]:
        """Give the posterior predictive group, if PyMC could not draw it from the model."""
        return {}

    @abstractmethod
    def _uses_own_names(self) -> bool:
        """Say whether the rows go under the model's name, and not under `y`."""

    @abstractmethod
    def _effects(
        self, beta: Array, natural: Array, own: Array, random: np.random.Generator
    ) -> Array:
        """Draw the model's standardised random effects, given the data."""

    @abstractmethod
    def data(self) -> dict[str, xr.Dataset]:
        """Give the groups that hold the data."""

    @abstractmethod
    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        """Give each row's density given the other rows, with the random effects integrated out."""


class EffectsOutput(Output):
    """The output for Gaussian effects."""

    _analysis: GaussianAnalysis

    def _solve(self, natural: Array, residual: Array) -> tuple[Array, Array]:
        layout = self._analysis.layout
        return solve(layout, layout.theta(natural), residual)

    def _effects(
        self, beta: Array, natural: Array, own: Array, random: np.random.Generator
    ) -> Array:
        """Draw z given the data, by Matheron's rule: a draw from the prior, plus A'W(y - its y)."""
        assert self._variables is not None
        form = self._variables.form
        if not form.sizes[2]:
            return np.empty((len(beta), 0))
        values, mean, noise = form.observed
        forward = Compiled(form.inputs, [values - mean, *noise], batched=3)
        backward = Compiled([*form.inputs, form.vjp[0]], [form.vjp[1]], batched=4)

        def some(beta: Array, natural: Array, own: Array) -> Array:
            z = random.standard_normal((len(beta), form.sizes[2]))
            residual, *parts = forward(beta, own, z)
            errors = []
            for part, expression in zip(parts, noise, strict=True):
                root = part[..., None, None] if expression.ndim == 1 else semidefinite_factor(part)
                normal = random.standard_normal((len(beta), *root.shape[-3:-1], 1))
                errors.append((root @ normal).reshape(len(beta), -1))
            weighted, _ = self._solve(natural, residual - np.hstack(errors))
            return z + backward(beta, own, z, weighted)[0]

        return in_chunks(some, self._analysis.layout.plan.floats, beta, natural, own)

    def _uses_own_names(self) -> bool:
        """The rows of the paper's model are `y`, whoever wrote it."""
        variables = self._variables
        return variables is not None and (
            bool(variables.effects) or not self._analysis.studies.has_one_variance
        )

    def data(self) -> dict[str, xr.Dataset]:
        studies = self._analysis.studies
        ours = xr.Dataset(
            {"y": ("study", studies.effect.copy())}, {"study": studies.labels.tolist()}
        )
        if self._variables is None:
            return {"observed_data": ours}
        groups = self._own_data()
        own = groups["observed_data"]
        other_studies = "study" in own.variables and not own["study"].equals(ours["study"])
        clash = "y" in own.variables or other_studies
        if not (clash or self._uses_own_names()):
            groups["observed_data"] = own.assign(y=ours["y"])
        return groups

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        studies = self._analysis.studies

        def some(beta: Array, natural: Array) -> Array:
            weighted, precision = self._solve(natural, studies.effect - beta @ studies.design.T)
            return (np.log(precision / (2 * np.pi)) - weighted**2 / precision) / 2

        values = in_chunks(some, self._analysis.layout.plan.floats, *self._flatten(draws))
        return self._pointwise(draws, values, studies.labels)


def zeros_like(posterior: xr.Dataset, names: Any) -> xr.Dataset:
    """Give the log-density of flat priors, for those of some variables that were kept."""
    return xr.zeros_like(posterior[[name for name in names if name in posterior]])
