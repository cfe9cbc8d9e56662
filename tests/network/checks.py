"""Check every number of a seeded network against the dense reference."""

import itertools

import numpy as np
import pytest
from scipy import stats

import pymc_brpl as brpl
from tests.network import networks
from tests.references import dense_network

CUT = stats.chi2.isf(0.05, 1)


def close(found, right, unit=1.0):
    np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-5 * unit)


def check_row(found, model, row):
    """The limits are right if the test just rejects them."""
    estimate, se, lower, upper, pvalue = found.iloc[:5]
    close([estimate, se], [row @ model.beta, model.se(row)], se)
    assert lower < estimate < upper
    close([model.ratio(row, lower), model.ratio(row, upper)], CUT)
    close(
        stats.chi2.isf(max(pvalue, 1e-200), 1), min(model.ratio(row, 0), stats.chi2.isf(1e-200, 1))
    )


def check_comparisons(net, reference, most):
    model = reference.model
    table = net.comparisons()
    for one, other in list(itertools.combinations(net.treatments, 2))[:most]:
        check_row(table.loc[one, other], model, reference.row(one, other))
    t = stats.t.isf(0.025, model.df) if model.fixed is None else np.sqrt(CUT)
    reach = table["estimate"] + t * np.sqrt(model.tau2 + table["se"] ** 2)
    close(table["prediction_upper"], np.maximum(reach, table["upper"]))
    direct = [sum(set(pair) <= set(arms) for arms in reference.arms) for pair in table.index]
    assert table["studies"].tolist() == direct
    name = net.treatments[-1]
    rows = [reference.row(name, other) for other in net.treatments[:-1]]
    roots = [np.sign(row @ model.beta) * np.sqrt(model.ratio(row, 0)) for row in rows]
    close(net.ranking("higher").loc[name, "p_score"], stats.norm.cdf(roots).mean())


def check_heterogeneity(net, reference):
    model = reference.model
    close(net.tau2, model.tau2, model.unit)
    table = net.heterogeneity()
    total, within = model.q(), reference.q_within()
    terms = len(reference.interactions())
    q = table.loc[["Q", "Q within designs", "Q between designs"]]
    close(q["estimate"], [total, within, total - within])
    assert q["df"].tolist() == [model.df, model.df - terms, terms]
    if model.fixed is None:
        lower, upper = table.loc["tau2", ["lower", "upper"]]
        close(model.tau2_ratio(upper), CUT)
        close(model.tau2_ratio(lower), CUT if lower else min(model.tau2_ratio(0), CUT))


def check_inconsistency(net, reference, most):
    spare = reference.model.df if reference.model.fixed is None else np.inf
    if 0 < len(reference.interactions()) < spare:
        statistic, df, denominator, pvalue = reference.inconsistency()
        test = net.inconsistency()
        close([test.statistic, test.pvalue], [statistic, pvalue])
        assert (test.df, test.df_denominator) == (df, denominator)
    else:
        with pytest.raises(ValueError, match="Inconsistency cannot be"):
            net.inconsistency()
    pairs = reference.splittable()
    if pairs and spare == 1:
        with pytest.raises(ValueError, match="tau2=0"):
            net.splits()
        return
    table = net.splits()
    assert table.index.tolist() == pairs
    for pair in pairs[:most]:
        model = reference.split(*pair)
        indirect, omega = np.append(reference.row(*pair), 0), np.eye(len(model.beta))[-1]
        rows = {"direct": indirect + omega, "indirect": indirect, "difference": omega}
        for source, row in rows.items():
            check_row(table.loc[pair][source], model, row)


def check(seed, most=None):
    """Check one network, with at most `most` of its pairs and of its splits."""
    measure = list(networks.FORMULAS)[seed % 7]
    options = [{}, {"penalty": "mean"}, {}, {"penalty": "none"}, {"tau2": 0.04 * (seed % 2)}]
    table = networks.seeded(seed)
    with networks.allowing("a cell below 5", "in separate pieces"):
        net = brpl.fit_network(networks.FORMULAS[measure], table, **options[seed % 5])
        reference = dense_network.Network(measure, table, **options[seed % 5])
        check_comparisons(net, reference, most)
        check_heterogeneity(net, reference)
        check_inconsistency(net, reference, most)
