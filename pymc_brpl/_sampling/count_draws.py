"""The data and the pointwise log-likelihood of counts, as ArviZ reads them."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from pymc_brpl._checks import Array
from pymc_brpl._counts.fitted import CountAnalysis
from pymc_brpl._sampling import containers
from pymc_brpl._sampling.draws import Output
from pymc_brpl._search.least_squares import in_chunks
from pymc_brpl._studies.counts import KINDS, Counts

_FLOATS = 20  # that each study takes, for each draw


class CountsOutput(Output):
    """The output for counts. The data go under the names that a formula's model gives them."""

    _analysis: CountAnalysis

    def _psi(self, natural: Array) -> Array:
        return self._analysis.profile.objective.psi(natural)

    def _effects(
        self, beta: Array, natural: Array, own: Array, random: np.random.Generator
    ) -> Array:
        raise self._analysis.counts.refusal("Sampling your own model")

    def data(self) -> dict[str, xr.Dataset]:
        counts, labels = self._analysis.counts, {"study": self._analysis.studies.labels.tolist()}
        columns = zip(KINDS[counts.kind].arguments, counts.cells.T.copy(), strict=True)
        return {
            "observed_data": xr.Dataset({"y": ("study", counts.events.astype(int))}, labels),
            "constant_data": xr.Dataset({name: ("study", each) for name, each in columns}, labels),
        }

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        """A study without information is left out, since PSIS fails on its constant 0."""
        studies, observations = self._analysis.studies, self._analysis.surface.observations
        design = studies.design[studies.is_informative]
        constant = observations.family.log_constant(observations.y)

        def some(beta: Array, natural: Array) -> Array:
            return observations.marginal(beta @ design.T, self._psi(natural)).value + constant

        values = in_chunks(some, _FLOATS * len(design), *self._flatten(draws))
        return self._by_study(draws, values, studies.labels[studies.is_informative])


def has_same_counts(counts: Counts, idata: Any) -> bool:
    """Say whether the data that draws hold are these counts, in any order of the studies."""
    observed = containers.group(idata, "observed_data") or xr.Dataset()
    constant = containers.group(idata, "constant_data") or xr.Dataset()
    names = KINDS[counts.kind].arguments
    if "y" not in observed:
        return not observed
    if not constant:
        return np.array_equal(np.sort(observed["y"]), np.sort(counts.events))
    if {name for kind in KINDS.values() for name in kind.arguments[1:]} & {*constant} != {
        *names[1:]
    }:
        return False
    cells = np.column_stack([observed["y"], *(constant[name] for name in names[1:])])
    return sorted(cells.tolist()) == sorted(counts.cells.tolist())
