"""Every plan gives what dense matrices give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from pymc_brpl._algebra import layout, plan, traces
from pymc_brpl._algebra.densities import penalty_function
from pymc_brpl._algebra.elimination import Elimination
from pymc_brpl._algebra.evaluation import Evaluation
from pymc_brpl._algebra.precision import Precision
from pymc_brpl._algebra.rotation import rotated
from pymc_brpl._algebra.traces import Traces
from pymc_brpl._algebra.updates import Update
from pymc_brpl._input.arguments import read_studies
from pymc_brpl._studies import groups
from tests import cases
from tests.references import dense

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
    h = laid.whiten.T @ Traces(Elimination(laid.arrays, theta[None])).h[0] @ laid.whiten
    assert_allclose(h, described.traces(natural), rtol=1e-8, atol=1e-9)
    precision = Precision(laid, theta)
    assert_allclose(precision.times(covariance), np.eye(len(TABLE)), atol=1e-10)
    assert_allclose(precision.diagonal(), np.linalg.inv(covariance).diagonal())
    draws = laid.draw(theta, random, 20_000)
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
    assert_allclose(np.cov(white), np.eye(len(TABLE)), atol=6 * np.sqrt(2 / 20_000))


def kinds():
    """Give the arguments of each kind of term, with its dense description."""
    for formula in dense.FORMULAS:
        for name, known in ("independent", TABLE["vi"]), ("covariance", PAIRS):
            described = dense.described(formula, TABLE, known)
            yield pytest.param((formula, TABLE, known), None, described, id=f"{formula}, {name}")
    heavy = TABLE["vi"].mask(TABLE.index.isin([3, 20]), 1e-8)
    for formula in dense.FORMULAS[1], dense.FORMULAS[5]:
        described = dense.described(formula, TABLE, heavy)
        yield pytest.param((formula, TABLE, heavy), None, described, id=f"{formula}, heavy rows")
    table, ones = TABLE.assign(kin=3 - TABLE["c"]), np.ones(len(TABLE))
    related = 0.6 ** np.abs(np.arange(4) - np.arange(4)[:, None] * 1.0) ** 0.5
    related[0, 1] = related[1, 0] = 0.3
    terms = [dense.same(table["a"]), dense.same(table["c"]), related[table["kin"]][:, table["kin"]]]
    terms = [(ones, each) for each in [*terms, np.eye(len(table))]]
    yield pytest.param(
        ("yi ~ (1 | a) + (1 | c) + (1 | kin)", table, "vi"),
        {"kin": pd.DataFrame(related)},
        dense.Dense(table["yi"], ones[:, None], table["vi"], terms),
        id="species and their phylogeny",
    )


@pytest.mark.parametrize(("arguments", "correlation", "described"), list(kinds()))
@pytest.mark.parametrize("penalty", cases.PENALTIES)
@pytest.mark.parametrize("way", ["updates", "blocks", "orthonormal pieces"])
def test_the_score_against_differences(
    arguments, correlation, described, penalty, way, monkeypatch
):
    monkeypatch.setattr(plan, "min", lambda plans, key: plans[-(way == "blocks")], raising=False)
    if way == "orthonormal pieces":
        monkeypatch.setattr(traces, "_ILL_CONDITIONED", 0)
    monkeypatch.setattr(plan, "_DENSE_BUDGET_NS", 0)
    laid = layout.Layout.of(read_studies(*arguments, correlation=correlation))
    natural = np.random.default_rng(0).uniform(0.05, 0.6, len(described.matrices))
    theta, count = laid.theta(natural), len(natural)
    columns = laid.arrange(np.vstack([described.design.T, described.effect]))[None]
    share, steps = 1 - len(described.pairs) / count, 1e-6 * np.eye(count)
    at, up, down = (
        Evaluation(laid.arrays, np.atleast_2d(theta + step), columns, penalty, share)
        for step in (0, steps, -steps)
    )
    shift = share * np.linalg.slogdet(laid.whiten)[1] / 3 * (penalty == "median")
    assert at.value[0] - shift == pytest.approx(described.objective(natural, penalty), abs=1e-9)
    score, hessian, _ = at.derivatives(at.gamma, at.root)
    assert_allclose(score[0], (up.value - down.value) / 2e-6, rtol=1e-6, atol=1e-7)
    assert_allclose(at.penalty_score()[0], (up.penalty - down.penalty) / 2e-6, rtol=1e-6, atol=1e-7)
    if penalty != "median":
        assert_allclose(hessian[0], (up.score() - down.score()) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("formula", dense.FORMULAS)
@pytest.mark.parametrize("by", ["a", "row"], ids=["equal within groups", "unequal"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_the_samplers_penalty_against_dense_matrices(formula, by, shuffled):
    table = TABLE.sample(frac=1, random_state=0) if shuffled else TABLE
    known = table.assign(row=range(len(table))).groupby(by)["vi"].transform("mean")
    studies, described = read_studies(formula, table, known), dense.described(formula, table, known)
    one_grouping = len({term.name for term in studies.terms}) == 2
    assert (rotated(studies) is not studies) == (one_grouping and by == "a")

    def expected(natural):
        return described.objective(natural, "median") - described.objective(natural, "none")

    natural = np.random.default_rng(0).uniform(0.05, 0.6, len(described.matrices))
    value, gradient = penalty_function(studies, "median")(natural)
    assert value == pytest.approx(expected(natural), abs=1e-9)
    steps = 1e-6 * np.eye(len(natural))
    slopes = [(expected(natural + step) - expected(natural - step)) / 2e-6 for step in steps]
    assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-6)


def test_the_samplers_penalty_where_one_variance_dwarfs_the_others():
    function = penalty_function(read_studies("yi ~ (1 | a)", TABLE, "vi"), "median")
    (near, _), (far, slopes) = (function(np.array([tau2, 0.1])) for tau2 in (1e8, 1e16))
    # G falls as 1 / tau2, and |H| as its square.
    assert far - near == pytest.approx((1 / 2 + 1 / 3) * np.log(1e8), abs=1e-5)
    assert slopes[0] * 1e16 == pytest.approx(1 / 2 + 1 / 3)


def test_packing_keeps_groups_whole_and_wastes_little():
    codes = np.random.default_rng(0).permutation(np.repeat(np.arange(60), np.arange(60) % 9 + 1))
    bins = groups.pack(codes)
    rows, _ = np.nonzero(bins < len(codes))
    assert sorted(bins[bins < len(codes)]) == list(range(len(codes)))
    assert groups.is_nested(codes[bins[bins < len(codes)]], rows)
    assert bins.size < 1.4 * len(codes)


@pytest.mark.parametrize(
    ("rows", "groups", "q", "order"),
    [
        (40, 5, 2, "shuffled"),
        (600, 30, 2, "sorted"),
        (600, 30, 1, "sorted"),
        (600, 30, 2, "shuffled"),
        (2_400, 30, 2, "shuffled"),
        (200, 1, 40, "one group"),
    ],
)
def test_every_way_to_sum_within_groups(rows, groups, q, order):
    random = np.random.default_rng(0)
    codes = np.sort(np.arange(rows) % groups)
    codes = random.permutation(codes) if order == "shuffled" else codes
    loadings = random.normal(size=(q, rows)) if q > 1 else np.ones((1, rows))
    update = Update(loadings, codes if groups > 1 else None, np.eye(q)[None], np.ones((1, 1)))
    u = np.eye(groups)[codes].T[:, None] * loadings
    x, effects = random.normal(size=(2, 3, 4, rows)), random.normal(size=(2, 3, groups, 4, q))
    assert_allclose(update.gather(x), np.einsum("mpcn,gqn->mpgcq", x, u), atol=1e-11)
    assert_allclose(update.scatter(effects), np.einsum("mpgcq,gqn->mpcn", effects, u), atol=1e-11)


@pytest.mark.parametrize(
    ("size", "heavy", "weight", "way"),
    [
        (6, 2, 1e5, "blocks"),
        (150, 2, 1e9, "lift"),
        (150, 20, 1e5, "updates"),
        (150, 20, 1e9, "blocks"),
    ],
)
def test_rows_that_outweigh_the_others(size, heavy, weight, way):
    table = dense.clustered(np.random.default_rng(0), [size] * 3)
    table.loc[: heavy - 1, "vi"] /= weight
    laid = layout.Layout.of(read_studies("yi ~ 1 + (1 | a)", table, "vi"))
    assert (bool(laid.plan.updates), laid.plan.lift.any()) == (way != "blocks", way == "lift")
    natural, described = np.array([0.1, 0.0]), dense.described("yi ~ 1 + (1 | a)", table)
    columns = laid.arrange(np.vstack([described.design.T, described.effect]))[None]
    (value,) = Evaluation(laid.arrays, natural[None], columns, "median", 1.0).value
    assert value == pytest.approx(described.objective(natural, "median"), rel=1e-5)


def test_many_heavy_rows_in_clusters_past_the_dense_limit_are_refused():
    table = dense.clustered(np.random.default_rng(0), [2_100] * 2)
    table.loc[:19, "vi"] /= 1e9
    with pytest.raises(ValueError, match="times smaller than the median"):
        brpl.fit("yi ~ (1 | a)", table, variance="vi")
