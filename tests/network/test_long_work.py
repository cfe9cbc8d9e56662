"""The long calls of a network share their simulations, and show their progress."""

import numpy as np
import pytest

import pymc_brpl as brpl
from pymc_brpl import _progress
from pymc_brpl._montecarlo import cutoffs
from pymc_brpl._montecarlo.reference import Reference
from pymc_brpl._network.fitted import differences
from tests.network import networks

ARMS = networks.arms_of(["ABC", "AB", "BC", "CD", "AD"], np.random.default_rng(1))


@pytest.fixture
def counts(monkeypatch):
    """The totals and units that progress bars count up to."""
    seen = set()
    monkeypatch.setattr(_progress.Job, "tick", lambda job, done: seen.add((job.total, job.unit)))
    return seen


@pytest.fixture
def few_draws(monkeypatch):
    monkeypatch.setattr(cutoffs, "_DRAWS", 256)


@pytest.mark.parametrize(
    ("call", "count"), [("splits", (5, "splits")), ("leave_one_out", (5, "refits"))]
)
def test_refits_are_counted(call, count, counts):
    getattr(brpl.fit_network(networks.MEANS, ARMS), call)()
    assert count in counts


@pytest.mark.slow
@pytest.mark.usefixtures("few_draws")
def test_six_pairs_take_two_counted_simulations(counts):
    net = brpl.fit_network(networks.MEANS, ARMS)
    net.league(method="calibrated")
    assert counts - {(None, "")} == {(2, "simulations")}


@pytest.mark.slow
@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize("penalty", ["median", "mean"])
def test_a_contrast_has_the_cutoffs_that_it_would_have_alone(penalty):
    studies = brpl.fit_network(networks.MEANS, ARMS)._fitted.analysis.studies
    reference = Reference(studies.variance, studies.design, penalty)
    pairs = differences(4, *np.tril_indices(4, -1))
    rows = np.vstack([pairs, 1e6 * pairs[2], pairs[2] + [0, 0, 1e-9]])
    together = cutoffs.of_contrasts(reference, rows)
    for row, found in zip(rows, together, strict=True):
        (alone,) = cutoffs.of_contrasts(reference, row[None])
        np.testing.assert_allclose(found.roots, alone.roots, rtol=1e-7)
    for place, right in zip([0, 1, 3], cutoffs.of_coefficients(reference), strict=True):
        np.testing.assert_allclose(together[place].roots, right.roots, rtol=1e-7)
