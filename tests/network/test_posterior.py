"""The flat-prior posterior of a network, against dense matrices."""

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from tests.network.networks import MEANS, allowing, arms_of
from tests.references import dense_network as dense

DESIGNS = ["ABC", "ABCD", "AB", "BC", "CD", "AD", "BBD", "AC", "BD"]
TABLE = arms_of(DESIGNS, np.random.default_rng(0))
QUICK = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
PROBABILITIES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def network(table=TABLE, **options):
    with allowing("two arms"):
        return brpl.fit_network(MEANS, table, **options)


@pytest.fixture(scope="module")
def idata():
    return brpl.sample(network(reference="C"), draws=600, tune=300, **QUICK)


def assert_log_likelihood(idata, tau2):
    reference = dense.Network("mean_difference", TABLE)
    y, v, p = reference.parts
    effects = idata.posterior["treatment_effect"].to_numpy()[1, 3]
    mean = reference.x @ (effects[1:] - effects[0])
    rows = np.split(np.arange(len(y)), np.cumsum([len(each) - 1 for each in DESIGNS])[:-1])
    expected = [
        stats.multivariate_normal.logpdf(y[r], mean[r], (v + tau2 * p)[np.ix_(r, r)]) for r in rows
    ]
    assert list(idata.log_likelihood["study"]) == list(TABLE["study"].unique())
    assert_allclose(idata.log_likelihood["y"][1, 3], expected)


@pytest.mark.slow
def test_the_posterior_agrees_with_quadrature(idata):
    reference = dense.Network("mean_difference", TABLE, "mean")  # which integrates out the effects
    grid = np.exp(np.arange(-14, 6, 0.02))
    value, beta, covariance = map(np.array, zip(*map(reference.model.at, grid), strict=True))
    mass = np.exp(value - value.max()) * grid
    mass /= mass.sum()
    ess = az.ess(idata, var_names=["beta", "tau2"], method="tail")
    least = min(float(ess[name].min()) for name in ("beta", "tau2"))
    room = 4 * np.sqrt(PROBABILITIES * (1 - PROBABILITIES) / least)
    quantiles = np.quantile(idata.posterior["tau2"], PROBABILITIES)
    assert (abs(np.interp(quantiles, grid, mass.cumsum() - mass / 2) - PROBABILITIES) < room).all()
    effects = idata.posterior["treatment_effect"]
    assert not effects.sel(treatment="C").any()
    for name in "ABD":
        row = reference.row(name, "C")
        assert_allclose(idata.posterior["beta"].sel(coef=name), effects.sel(treatment=name))
        quantiles = np.quantile(effects.sel(treatment=name), PROBABILITIES)[:, None]
        found = stats.norm.cdf(quantiles, beta @ row, np.sqrt(covariance @ row @ row)) @ mass
        assert (abs(found - PROBABILITIES) < room).all()


@pytest.mark.slow
def test_the_log_likelihood_is_each_studys_joint_density(idata):
    assert_log_likelihood(idata, float(idata.posterior["tau2"][1, 3]))
    with allowing("Pareto"):
        assert az.loo(idata, pointwise=True).pareto_k.sizes == {"study": len(DESIGNS)}


@pytest.mark.slow
def test_a_fixed_tau2():
    idata = brpl.sample(network(tau2=0.3), draws=100, tune=100, **QUICK)
    assert "tau2" not in idata.posterior
    assert_log_likelihood(idata, 0.3)


@pytest.mark.slow
def test_the_posterior_beside_the_profile(idata):
    net = network(reference="C")
    table = brpl.compare_posterior(net, idata, 0.9)
    assert_allclose(table["upper"], net.summary(0.9)["upper"])
    draws = idata.posterior["treatment_effect"].sel(treatment="B")
    assert_allclose(table.loc["B", "posterior_upper"], np.quantile(draws, 0.95))
    ax = brpl.plot_posterior(net, idata, "B", level=0.9)
    assert ax.get_xlabel().startswith("B versus C")
    assert_allclose(ax.lines[2].get_xdata(), table.loc["B", ["lower", "estimate", "upper"]])
    with pytest.raises(ValueError, match="is the reference"):
        brpl.plot_posterior(net, idata, "C")
    for other in network(reference="A"), network(TABLE[:-2], reference="C"):
        with pytest.raises(ValueError, match="not drawn for this network"):
            brpl.compare_posterior(other, idata)


@pytest.mark.parametrize(("penalty", "least"), [("none", 3), ("mean", 5), ("median", 5)])
def test_an_improper_posterior_is_refused_in_the_words_of_networks(penalty, least):
    net = network(arms_of(["ABC", "ABC"], np.random.default_rng(0)))
    with pytest.raises(ValueError, match=f"2 studies of 3 treatments.* 2 residual.*least {least} "):
        brpl.sample(net, penalty=penalty)


@pytest.mark.filterwarnings("error")
def test_heavy_tails_are_named_in_the_words_of_networks():
    net = network(arms_of(["ABC", "ABC", "AB"], np.random.default_rng(0)))
    with pytest.raises(UserWarning, match=r"3 studies of 3 treatments.*mean of beta"):
        brpl.sample(net)
