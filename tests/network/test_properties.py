"""What must hold in every network."""

import numpy as np
import pandas as pd
import pytest

import pymc_brpl as brpl
from tests.network import networks
from tests.network.networks import FORMULAS, MEANS, PAIRS, as_pairs, assert_same, seeded

pytestmark = pytest.mark.filterwarnings("ignore:.*a cell below 5")


def assert_tables(one, other):
    pd.testing.assert_frame_equal(one, other, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("seed", "measure"), list(enumerate(FORMULAS)))
def test_the_order_of_rows_and_the_reference_change_nothing(seed, measure):
    table = seeded(seed, "web")
    one = brpl.fit_network(FORMULAS[measure], table)
    shuffled = table.sample(frac=1, random_state=seed)
    other = brpl.fit_network(FORMULAS[measure], shuffled, reference=one.treatments[seed % 3])
    assert_same(one, other)
    assert_tables(one.heterogeneity(), other.heterogeneity())
    assert_tables(one.splits(), other.splits())


@pytest.mark.parametrize("seed", range(4))
def test_the_order_of_treatments_changes_nothing(seed):
    table = seeded(seed, "five arms")
    one = brpl.fit_network(FORMULAS["hedges_g"], table)
    order = one.treatments[::-1]
    table["treatment"] = pd.Categorical(table["treatment"], [*order, "unused"])
    other = brpl.fit_network(FORMULAS["hedges_g"], table)
    assert other.treatments == order
    assert_tables(one.comparisons(), other.comparisons().sort_index())
    assert_tables(one.heterogeneity(), other.heterogeneity())


@pytest.mark.parametrize("unit", [1e-20, 1e-3, 1e12])
def test_units_change_nothing(unit):
    table = seeded(4, "web")
    one = brpl.fit_network(MEANS, table)
    other = brpl.fit_network(MEANS, table.assign(mean=table["mean"] * unit, sd=table["sd"] * unit))
    assert_same(one, other, unit)
    assert one.inconsistency().pvalue == pytest.approx(other.inconsistency().pvalue, rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_layout_and_the_way_round_change_nothing(seed):
    arms = seeded(seed)
    right = brpl.fit_network(MEANS, arms)
    assert_same(right, brpl.fit_network("mean ~ treatment", arms, se="se"))
    assert_same(right, brpl.fit_network("mean ~ treatment", arms, variance=arms["se"] ** 2))
    rng = np.random.default_rng(seed)
    for baseline in None, "base":
        pairs = as_pairs(arms, against_first=bool(baseline))
        pairs = networks.turned(pairs, rng.random(len(pairs)) < 0.5).sample(frac=1, random_state=1)
        assert_same(right, brpl.fit_network(PAIRS, pairs, se="se", baseline_se=baseline))


def two_treatments(measure, studies=5):
    """Give a network of B against A, and the fit of its effect sizes."""
    arms = networks.arms_of([["A", "B"]] * studies, np.random.default_rng(3))
    arms.loc[0, "events"] = 0
    names = FORMULAS[measure].partition("(")[2].partition(")")[0].split(", ")
    columns = [arms[name].to_numpy()[start::2] for start in (1, 0) for name in names]
    return arms, getattr(brpl.effect_sizes, measure)(*columns)


@pytest.mark.parametrize(
    ("measure", "options"), [*((name, {}) for name in FORMULAS), ("hedges_g", {"tau2": 0.1})]
)
def test_two_treatments_give_the_results_of_fit(measure, options):
    arms, sizes = two_treatments(measure)
    net = brpl.fit_network(FORMULAS[measure], arms, reference="A", **options)
    fit = brpl.fit("effect ~ 1", sizes, variance="variance", **options)
    for method in "profile", "wald":
        right = fit.summary(0.9, method=method).rename({"Intercept": "B"})
        assert_tables(net.summary(0.9, method=method), right)
    assert_tables(net.heterogeneity().iloc[:-2], fit.heterogeneity())
    for kind in "t", "profile":
        right = fit.predict(prediction=kind).iloc[0]
        found = net.comparisons(prediction=kind).loc[("B", "A"), right.index]
        np.testing.assert_allclose(found, right, rtol=1e-6)


def test_two_treatments_give_the_refits_of_fit():
    arms, sizes = two_treatments("log_odds_ratio")
    found = brpl.fit_network(networks.ODDS, arms, reference="A").leave_one_out()
    right = brpl.fit("effect ~ 1", sizes, variance="variance").leave_one_out()
    np.testing.assert_allclose(found.iloc[:, :-1], right.iloc[:, :-1], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["profile", "wald"])
def test_pairs_are_inverses_and_tests_agree_with_intervals(seed, method):
    net = brpl.fit_network(networks.ODDS, seeded(seed))
    table = net.comparisons(0.7, scale="ratio", method=method)
    other = table.swaplevel().loc[table.index]
    for column, opposite in (
        ("estimate", "estimate"),
        ("lower", "upper"),
        ("prediction_lower", "prediction_upper"),
    ):
        np.testing.assert_allclose(table[column] * other[opposite], 1)
    assert table["pvalue"].tolist() == other["pvalue"].tolist()
    assert ((table["lower"] > 1) | (table["upper"] < 1)).equals(table["pvalue"] < 0.3)
    pair = table["pvalue"].sub(0.3).abs().idxmin()
    at_limit = net.comparisons(1 - table.loc[pair, "pvalue"], method=method).loc[pair]
    assert at_limit[["lower", "upper"]].abs().min() < 1e-6
    higher, lower = (net.ranking(better, method=method) for better in ("higher", "lower"))
    np.testing.assert_allclose(higher["p_score"] + lower["p_score"], 1)
    assert higher["p_score"].mean() == pytest.approx(0.5)


@pytest.mark.slow
def test_calibration():
    arms, sizes = two_treatments("mean_difference", 3)
    found = brpl.fit_network(MEANS, arms, reference="A").summary(method="calibrated")
    right = brpl.fit("effect ~ 1", sizes, variance="variance").summary(method="calibrated")
    np.testing.assert_allclose(found, right, rtol=1e-6)

    arms = networks.arms_of(["ABC", "AB", "BC"], np.random.default_rng(1))
    net = brpl.fit_network(MEANS, arms, reference="B")
    table = net.comparisons(0.8, method="calibrated")
    assert ((table["lower"] > 0) | (table["upper"] < 0)).equals(table["pvalue"] < 0.2)
    assert not np.allclose(table["lower"], net.comparisons(0.8)["lower"], rtol=0.01)
    other = brpl.fit_network(PAIRS, as_pairs(arms[::-1]), se="se", reference="C")
    found = other.summary(0.8, method="calibrated").iloc[:-1]
    np.testing.assert_allclose(found, table.xs("C", level="versus").iloc[:, :5], rtol=1e-6)
