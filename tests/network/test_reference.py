"""Networks against pinned results, other software and dense matrices."""

import json

import numpy as np
import pandas as pd
import pytest

import pymc_brpl as brpl
from tests.cases import DATA
from tests.network import checks, networks
from tests.network.networks import PUBLISHED, published

PEERS = json.loads((DATA / "network_peers.json").read_text())
CASES = [
    (name, key) for name, case in PUBLISHED.items() for key in ("median", "mean") if key in case
]
Q = ["Q", "Q within designs", "Q between designs"]


def close(found, right):
    np.testing.assert_allclose(np.array(found, float), right, rtol=1e-4, atol=1e-6)


def rows_close(found, right):
    """The pinned rows are good to 1e-4."""
    np.testing.assert_allclose(np.ravel(found), np.ravel(right), rtol=0, atol=1e-4)


def versus_first(net, **options):
    return net.comparisons(**options).xs(net.treatments[0], level="versus")


@pytest.mark.parametrize(("name", "penalty"), CASES)
def test_published_networks(name, penalty):
    right = PUBLISHED[name][penalty]
    net = published(name, penalty=penalty, reference=right["treatments"][0])
    assert net.treatments == right["treatments"]
    summary = net.summary()
    assert summary.index.tolist() == [*net.treatments[1:], "tau2"]
    rows_close(summary.iloc[:-1], right["versus_first"])
    rows_close(versus_first(net).iloc[:, :5], right["versus_first"])
    close(summary.loc["tau2", ["estimate", "lower", "upper"]], right["tau2"])
    close(net.heterogeneity().loc[Q, "estimate"], right["Q"])
    close(net.ranking("higher").loc[net.treatments, "p_score"], right["p_score"])
    test = net.inconsistency()
    close([test.statistic, test.df, test.df_denominator, test.pvalue], right["inconsistency"])
    splits = net.splits()
    assert splits.index.tolist() == [tuple(row[:2]) for row in right["splits"]]
    rows_close(splits, [row[2:] for row in right["splits"]])


@pytest.mark.parametrize("name", PEERS)
def test_reml_is_that_of_metafor(name):
    right = PEERS[name]["rma.mv"]
    net = published(name, penalty="mean")
    assert net.tau2 == pytest.approx(right["tau2"], rel=1e-4, abs=1e-7)
    table = versus_first(net, method="wald")
    for column in "estimate", "se", "lower", "pvalue":
        close(table[column], right[column])


@pytest.mark.parametrize("name", PEERS)
def test_common_effects_are_those_of_netmeta(name):
    right = PEERS[name]["netmeta"]
    net = published(name, tau2=0)
    table = versus_first(net)
    close(table["estimate"], right["estimate"])
    close(table["se"], right["se"])
    close(net.ranking("higher").loc[net.treatments, "p_score"], right["p_score"])
    table = net.heterogeneity()
    close(table.loc[Q, "estimate"], right["Q"])
    assert table.loc[Q, "df"].tolist() == right["df"]
    close(table.loc["I2", "estimate"], right["I2"])
    test = net.inconsistency()
    close([test.statistic, test.df], [right["Q"][2], right["df"][2]])


@pytest.mark.parametrize("seed", range(24))
def test_seeded_networks_against_dense_matrices(seed):
    checks.check(seed, most=1)


@pytest.mark.parametrize("name", ["smoking", "diabetes"])
def test_the_datasets_are_the_published_ones(name):
    table, right = getattr(brpl.datasets, name)(), pd.DataFrame(PUBLISHED[name]["data"])
    pd.testing.assert_frame_equal(table.iloc[:, 2:], right.iloc[:, 2:])
    for column in "study", "treatment":
        assert np.array_equal(pd.factorize(table[column])[0], pd.factorize(right[column])[0])


def test_more_designs_than_a_fit_may_have_coefficients():
    rng = np.random.default_rng(0)
    studies = [rng.permutation(30)[:2] for _ in range(330)]
    table = networks.arms_of(studies, rng)
    pairs = networks.as_pairs(table)
    pairs = networks.turned(pairs, pairs["first"] < pairs["second"])
    pairs = pairs.assign(weight=pairs["se"] ** -2, weighted=pairs["effect"] / pairs["se"] ** 2)
    sums = pairs.groupby(["first", "second"])[["weight", "weighted"]].sum()
    assert len(sums) > 200
    within = pairs["weighted"] @ pairs["effect"] - np.sum(sums["weighted"] ** 2 / sums["weight"])
    net = brpl.fit_network(networks.MEANS, table)
    close(net.heterogeneity().loc["Q within designs", "estimate"], within)
    test = net.inconsistency()
    assert (test.df, test.df_denominator) == (len(sums) - 29, 330 - len(sums))
