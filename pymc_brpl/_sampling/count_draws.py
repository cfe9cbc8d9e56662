"""The true effects, the data and the pointwise log-likelihood of counts, as ArviZ reads them."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._counts.analysis import CountAnalysis
from pymc_brpl._pymc_model.variables import Variables
from pymc_brpl._sampling import containers
from pymc_brpl._sampling.count_effects import true_effects
from pymc_brpl._sampling.draws import Output
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._studies.counts import KINDS, Counts

_FLOATS = 20  # the working memory for each study and each draw, in floats


class CountsOutput(Output):
    """The output for counts.

    A user's model of one arm keeps its own names for the data. With two arms, the likelihood is not
    that of the model's rows, so the data go under the names that a formula's model gives them.
    """

    _analysis: CountAnalysis

    def __init__(self, analysis: CountAnalysis, variables: Variables | None) -> None:
        super().__init__(analysis, variables)
        if baselines := analysis.studies.baselines:
            warn(
                f"The draws leave out the baselines, in {quoted(baselines)}, so "
                "pm.sample_posterior_predictive would take those from their priors. Use the "
                "result's own group posterior_predictive. Its y is the treated arm's events, given "
                "each study's total events."
            )

    def _psi(self, natural: Array) -> Array:
        return self._analysis.profile.objective.psi(natural)

    def _means(self, beta: Array) -> Array:
        studies = self._analysis.studies
        return beta @ studies.design[studies.is_informative].T

    def _effects(
        self, beta: Array, natural: Array, own: Array, random: np.random.Generator
    ) -> Array:
        """Each study has one element of z. Those that no count informs keep their prior."""
        assert self._variables is not None
        form = self._variables.form
        observations = self._analysis.surface.observations
        z = random.standard_normal((len(beta), form.sizes[2]))
        if not z.size:
            return z

        def some(beta: Array, psi: Array) -> Array:
            mean = self._means(beta)
            return (true_effects(observations, mean, psi, random) - mean) / np.sqrt(psi)[:, None]

        loadings = form.loadings(own[0], [slice(0, z.shape[1])])
        loadings = loadings[np.flatnonzero(self._analysis.studies.is_informative)]
        standard = in_chunks(some, _FLOATS * len(observations.y), beta, self._psi(natural))
        z[:, loadings.indices] = standard * np.sign(loadings.data)
        return z

    def _uses_own_names(self) -> bool:
        has_effects = self._variables is not None and self._variables.form.sizes[2] > 0
        return has_effects and not self._analysis.counts.has_two_arms

    def data(self) -> dict[str, xr.Dataset]:
        if self._uses_own_names():
            return self._own_data()
        counts = self._analysis.counts
        labels = {"study": self._analysis.studies.labels.tolist()}
        columns = {  # PyMC 6 compares these with the model's data, and needs the same types
            name: ("study", each.astype(float if name.startswith("time") else np.int32))
            for name, each in zip(KINDS[counts.kind].arguments, counts.cells.T, strict=True)
        }
        return {
            "observed_data": xr.Dataset({"y": ("study", counts.events.astype(int))}, labels),
            "constant_data": xr.Dataset(columns, labels),
        }

    def predictions(self, draws: xr.Dataset, random: np.random.Generator) -> dict[str, xr.Dataset]:
        """Without its baselines, a user's model cannot predict. So predict as a formula's would."""
        studies = self._analysis.studies
        observations = self._analysis.surface.observations
        if not studies.baselines:
            return {}
        beta, natural = self._flatten(draws)
        events = np.tile(self._analysis.counts.range[0], (len(beta), 1))
        effects = random.normal(self._means(beta), np.sqrt(self._psi(natural))[:, None])
        events[:, studies.is_informative] += observations.family.draw(
            effects + observations.offset, random
        )
        return {"posterior_predictive": self._by_study(draws, events.astype(int), studies.labels)}

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        """A study without information is left out, since PSIS fails on its constant 0."""
        studies = self._analysis.studies
        observations = self._analysis.surface.observations
        constant = observations.family.log_constant(observations.y)

        def some(beta: Array, natural: Array) -> Array:
            return observations.marginal(self._means(beta), self._psi(natural)).value + constant

        values = in_chunks(some, _FLOATS * len(constant), *self._flatten(draws))
        return self._pointwise(draws, values, studies.labels[studies.is_informative])


def has_same_counts(counts: Counts, variables: Variables | None, idata: Any) -> bool:
    """Say whether the data that draws hold are these counts, under a model's names or ours."""
    observed = containers.group(idata, "observed_data") or xr.Dataset()
    constant = containers.group(idata, "constant_data") or xr.Dataset()
    if not observed:
        return True
    held = {str(name): each.to_numpy() for name, each in [*constant.items(), *observed.items()]}
    if variables is not None and {*observed} == {*variables.observed}:
        own = dict(variables.data) | variables.observed
        if all(np.array_equal(held[name], own[name]) for name in held.keys() & own.keys()):
            return True
    if "y" not in observed or held["y"].shape != counts.events.shape:
        return False
    if not constant:
        return np.array_equal(np.sort(held["y"]), np.sort(counts.events))
    names = KINDS[counts.kind].arguments[1:]
    known = {name for kind in KINDS.values() for name in kind.arguments[1:]}
    if known & {*constant} != {*names}:
        return False
    rows = zip(*(held[name].ravel().tolist() for name in ("y", *names)), strict=False)
    return sorted(map(list, rows)) == sorted(counts.cells.tolist())  # in any order of the studies
