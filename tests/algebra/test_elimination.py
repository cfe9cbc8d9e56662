"""Every plan gives what dense matrices give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from pymc_brpl._algebra import evaluation, layout, plan
from pymc_brpl._input import groups
from pymc_brpl._input.arguments import read_studies
from tests import dense

TABLE = dense.clustered(np.random.default_rng(2), [5, 1, 7, 4, 30, 5, 2, 4])
PAIRS = brpl.effect_sizes.covariance("vi", 3 * TABLE["a"] + TABLE["b"], 0.4, data=TABLE).to_numpy()


@pytest.mark.parametrize("known", [TABLE["vi"], PAIRS], ids=["independent", "covariance"])
@pytest.mark.parametrize("formula", [dense.FORMULAS[i] for i in (1, 4, 5)])
@pytest.mark.parametrize("blocks", [False, True])
def test_against_dense_matrices(formula, known, blocks, monkeypatch):
    # The planner takes the quickest; these prices make that the dense plan, or the other extreme.
    monkeypatch.setattr(plan, "min", lambda plans, key: plans[-blocks], raising=False)
    laid = layout.Layout.of(read_studies(formula, TABLE, known))
    assert bool(laid.plan.updates) != blocks
    described, random = dense.described(formula, TABLE, known), np.random.default_rng(0)
    natural = random.uniform(0.05, 0.9, len(described.matrices))
    theta, covariance = laid.whiten @ described.theta(natural), described.covariance(natural)
    traces = laid.whiten.T @ evaluation.traces(laid.arrays, theta) @ laid.whiten
    assert_allclose(traces, described.traces(natural), rtol=1e-8, atol=1e-9)
    precision = evaluation.Precision(laid, theta)
    assert_allclose(precision.times(covariance), np.eye(len(TABLE)), atol=1e-10)
    assert_allclose(precision.diagonal(), np.linalg.inv(covariance).diagonal())
    draws = evaluation.draw(laid, theta, random, 20_000)
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
    assert_allclose(np.cov(white), np.eye(len(TABLE)), atol=6 * np.sqrt(2 / 20_000))


def test_packing_keeps_groups_whole_and_wastes_little():
    codes = np.random.default_rng(0).permutation(np.repeat(np.arange(60), np.arange(60) % 9 + 1))
    bins = groups.pack(codes)
    rows, _ = np.nonzero(bins < len(codes))
    assert sorted(bins[bins < len(codes)]) == list(range(len(codes)))
    assert groups.is_nested(codes[bins[bins < len(codes)]], rows)
    assert bins.size < 1.4 * len(codes)
