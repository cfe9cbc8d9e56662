"""The integrals over true effects and the sums over counts, each against a plain computation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from pymc_brpl._counts.likelihood import marginal
from pymc_brpl._counts.likelihood.fixed_nodes import FixedNodes
from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._studies.counts import Counts
from tests.references import exact

STUDIES = [
    ("proportion", [0, 50]),
    ("proportion", [1, 1]),
    ("proportion", [3, 1e8]),
    ("rate", [0, 20.5]),
    ("rate", [4000, 3e5]),
    ("rate_ratio", [0, 100, 7, 260]),
    ("odds_ratio", [0, 116, 3, 117]),
    ("odds_ratio", [40, 60, 55, 58]),
]


def log_probability(kind, cells, theta):
    if kind == "rate":
        return stats.poisson.logpmf(cells[0], cells[1] * np.exp(np.minimum(theta, 300)))
    y, n = cells[:2]
    if kind == "rate_ratio":
        n, theta = y + cells[2], theta + np.log(cells[1] / cells[3])
    if kind != "odds_ratio":
        ways = -np.log(n + 1) - special.betaln(n - y + 1, y + 1)
        return ways + y * special.log_expit(theta) + (n - y) * special.log_expit(-theta)
    every = np.arange(n + 1)
    logs = stats.hypergeom.logpmf(every, n + cells[3], n, y + cells[2]) + np.outer(theta, every)
    return special.log_softmax(logs, axis=1)[:, y]


@pytest.mark.parametrize(("kind", "cells"), STUDIES)
def test_log_probabilities_from_no_heterogeneity_to_a_cliff(kind, cells):
    observations = Observations.of(Counts(kind, np.array([cells], float)))
    constant = observations.family.log_constant(observations.y)[0]
    own, error = (each[0] for each in observations.rough_effects())
    for psi in (1e-6, 0.01, 1, 30, 1e3, 1e5):
        for eta in own + np.array([-2, 0, 1.5]) * np.sqrt(psi + error):
            reach = np.linspace(-12, 12, 2001)
            theta = np.union1d(eta + np.sqrt(psi) * reach, own + 3 * np.sqrt(error) * reach)
            theta = theta[np.append(True, np.diff(theta) > 1e-7)]
            logs = log_probability(kind, cells, theta) + stats.norm.logpdf(theta, eta, np.sqrt(psi))
            right = logs.max() + np.log(integrate.simpson(np.exp(logs - logs.max()), x=theta))
            found = observations.marginal(np.array([[eta]]), np.array([psi])).value[0, 0]
            assert found + constant == pytest.approx(right, abs=5e-6), (psi, eta)


def test_the_search_for_a_mode_ends_at_a_huge_tau2(monkeypatch):
    observations = Observations.of(Counts("odds_ratio", np.array([[0.0, 83, 1, 83]])))
    eta, psi = np.linspace(-40, 40, 41)[:, None], np.full(41, 1e10)
    found = observations.marginal(eta, psi).value
    monkeypatch.setattr(marginal, "_MAX_NEWTON_STEPS", 61)
    assert np.array_equal(observations.marginal(eta, psi).value, found)
    assert_allclose(
        found + observations.family.log_constant(observations.y), np.log(0.5), atol=1e-3
    )


@pytest.mark.parametrize(
    ("kind", "cells"),
    [
        ("proportion", [[0, 1], [2, 30], [40, 190]]),
        ("rate", [[0, 12], [3, 50], [9, 140]]),
        ("odds_ratio", [[0, 9, 2, 12], [70, 150, 85, 160], [1, 40, 5, 33]]),
    ],
)
def test_the_adjustment_is_the_sum_over_every_count(kind, cells):
    right = exact.Exact(kind, cells, most=1.0)
    observations = Observations.of(Counts(kind, np.array(cells, float)))
    surface = Surface.of(observations, np.ones((3, 1)), "median")
    for mean, psi in (-2.0, 0.0), (-1.0, 0.3), (-3.0, 8.0), (-9.0, 400.0):
        gamma = np.linalg.solve(surface.transform, [mean])
        found = surface.information(gamma[None], np.array([psi])).adjustment("median")
        assert_allclose(found, right.expect(np.array([mean]), psi)[0], rtol=3e-4)


@pytest.mark.parametrize(("kind", "cells"), STUDIES)
def test_fixed_nodes_agree_with_many_moving_ones(kind, cells):
    family, y, offset = study = Observations.of(Counts(kind, np.array([cells], float)))
    psi, z = np.meshgrid([0, 0.1, 0.3, 1, 10, 1e4, 1e12], np.sinh(np.linspace(-3.5, 3.5, 15)))
    psi = psi.ravel()
    effect, variance = study.rough_effects()
    mean = effect + np.sqrt(variance + psi) * z.ravel()
    found = FixedNodes.of(study).marginal(mean[:, None], psi)
    every = np.zeros(len(psi), dtype=int)
    dense = marginal.Rule(30, 0.08, 0.4, 0.3, 0.2)
    expected = marginal.integrate(family.take(every), y[every], mean + offset, psi, dense)
    for order, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        unit = (1 + psi) ** (order / 2)
        assert_allclose(ours[:, 0] * unit, theirs * unit, rtol=1e-5, atol=1e-6 * 4**order)
