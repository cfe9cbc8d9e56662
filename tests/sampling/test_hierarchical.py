"""Draws for models with random terms, and for users' own variables."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from pymc_brpl._sampling import tails
from pymc_brpl._sampling.whitened import WhitenedEffects
from tests import cases
from tests.pymc_model import spellings
from tests.pymc_model.spellings import SE, TABLE, Y
from tests.references import dense
from tests.sampling.test_posterior import PROBABILITIES, marginal

OPTIONS = {"random_seed": 0, "progressbar": False}
BRIEF = OPTIONS | {"draws": 60, "tune": 60, "chains": 1}


def check_probabilities(idata, name, cdf, **where):
    """Hold the draws' quantiles against a distribution function, to 4 Monte Carlo errors."""
    draws = idata.posterior[name].isel(where)
    size = float(az.ess(idata, var_names=[name], method="tail")[name].isel(where))
    room = 4 * np.sqrt(PROBABILITIES * (1 - PROBABILITIES) / size)
    cases.assert_within([cdf(q) for q in np.quantile(draws, PROBABILITIES)], PROBABILITIES, room)


@pytest.mark.slow
def test_centred_eight_schools_against_quadrature(monkeypatch):
    y = Y / 2
    monkeypatch.setattr(spellings, "Y", y)
    with pm.Model() as model:
        spellings.with_a_new_school()
        brpl.add_penalty()
        idata = brpl.sample(brpl.find_map(priors=False), **OPTIONS)
    assert int(idata.sample_stats["diverging"].sum()) <= 5
    expected = {"mu", "tau", "theta", "new", "coin", "gap", "positive", "beta", "tau2"}
    assert set(idata.posterior.data_vars) == expected
    tau2, mass = marginal(y, SE**2, np.ones((8, 1)), "none")
    weights = 1 / (SE**2 + tau2[:, None])
    mu, spread = weights @ y / weights.sum(axis=1), 1 / weights.sum(axis=1)
    shrinkage = SE[0] ** 2 * weights[:, 0]
    first = y[0] + shrinkage * (mu - y[0]), np.sqrt(tau2 * shrinkage + shrinkage**2 * spread)
    check_probabilities(idata, "tau", lambda q: mass[tau2 < q**2].sum())
    check_probabilities(idata, "theta", lambda q: stats.norm.cdf(q, *first) @ mass, theta_dim_0=0)
    check_probabilities(
        idata, "new", lambda q: stats.norm.cdf(q, mu, np.sqrt(tau2 + spread)) @ mass
    )
    with warnings.catch_warnings(action="ignore"):  # that Potentials are left out, and Pareto's k
        pm.sample_posterior_predictive(idata, model, extend_inferencedata=True, **OPTIONS)
        assert len(az.loo(idata, pointwise=True).pareto_k) == 8
    errors = (
        idata.posterior_predictive["obs"].to_numpy() - idata.posterior["theta"].to_numpy()
    ) / SE
    assert errors.std() == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_predictions_keep_the_effects_that_depend_on_data():
    with pm.Model() as model:
        mean = pm.Flat("mu") + pm.Flat("slope") * pm.Data("x", np.arange(8.0))
        theta = pm.Normal("theta", mean, pm.HalfFlat("tau"))
        pm.Normal("obs", theta, 0.01, observed=Y)
        with warnings.catch_warnings(action="ignore"):  # the heavy tails
            idata = brpl.sample(brpl.find_map(), **BRIEF)
    predicted = pm.sample_posterior_predictive(idata, model, **OPTIONS).posterior_predictive
    assert np.abs(predicted["obs"] - Y).max() < 0.1


@pytest.mark.slow
def test_draws_work_with_a_marginal_model_of_the_users():
    effect, variance, _ = cases.bcg_arrays()
    with pm.Model() as model:
        sigma = pm.math.sqrt(pm.Data("v", variance) + pm.HalfNormal("tau", 1) ** 2)
        pm.Normal("y", pm.Normal("mu", 0, 10), sigma, observed=effect)
        brpl.add_penalty()
        fit = brpl.find_map(priors=False)
        idata = brpl.sample(fit, idata_kwargs={"log_prior": True}, **BRIEF)
    assert set(idata.log_prior.data_vars) == {"mu", "beta", "tau2"}
    assert_allclose(idata.posterior["tau"] ** 2, idata.posterior["tau2"])
    theirs = pm.compute_log_likelihood(
        idata, model=model, extend_inferencedata=False, progressbar=False
    )
    assert_allclose(theirs["y"], idata.log_likelihood["y"])
    with warnings.catch_warnings(action="ignore"):
        predicted = pm.sample_posterior_predictive(idata, model, **OPTIONS).posterior_predictive
    assert 0.6 < float(predicted["y"].std()) < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["none", "median"])
def test_three_levels_against_quadrature(penalty, tmp_path):
    table = brpl.datasets.school_calendars()
    fit = cases.fit_calendars()
    idata = brpl.sample(fit, penalty=penalty, **OPTIONS)
    assert int(idata.sample_stats["diverging"].sum()) <= 5
    ones = np.ones(56)
    described = dense.Dense(
        table["yi"],
        ones[:, None],
        table["vi"],
        [(ones, dense.same(table["district"])), (ones, np.eye(56))],
    )
    axes = np.linspace(-8, 2, 50), np.linspace(-5.5, -1.5, 30)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    logs = np.apply_along_axis(
        lambda u: (
            described.objective(np.exp(u), penalty) + described.penalty(np.exp(u), "mean") + u.sum()
        ),
        -1,
        grid,
    )
    mass = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    for name, axis, each in zip(
        fit.params.index[1:], axes, [mass.sum(1), mass.sum(0)], strict=True
    ):
        cdf = each.cumsum() - each / 2
        check_probabilities(
            idata, name, lambda q, axis=axis, cdf=cdf: np.interp(np.log(q), axis, cdf)
        )

    beta, *natural = (
        idata.posterior[name].to_numpy()[1, 3] for name in ("beta", *fit.params.index[1:])
    )
    covariance, rest = described.covariance(natural), described.effect - beta
    expected = stats.multivariate_normal.logpdf(
        rest, cov=covariance
    ) - stats.multivariate_normal.logpdf(rest[1:], cov=covariance[1:, 1:])
    assert float(idata.log_likelihood["y"][1, 3, 0]) == pytest.approx(expected)
    idata.to_netcdf(tmp_path / "draws.nc")
    assert list(brpl.compare_posterior(fit, az.from_netcdf(tmp_path / "draws.nc")).index) == list(
        fit.params.index
    )
    with warnings.catch_warnings(action="ignore"):
        predicted = pm.sample_posterior_predictive(idata, fit.model, **OPTIONS).posterior_predictive
    assert np.corrcoef(predicted["y"].to_numpy().reshape(-1, 56)[:, :2].T)[0, 1] > 0.25


def test_the_prior_is_flat_in_variances_and_correlations():
    analysis = brpl.fit(
        "yi ~ 0 + C(o) + (0 + C(o) | a)", TABLE, variance="vi", penalty="none"
    )._analysis
    natural, gaps = WhitenedEffects(analysis, "none", np.full(7, 0.5)).natural, []
    for t in np.random.default_rng(0).normal(size=(3, 1, 7)):
        slopes = (natural(t + 1e-6 * np.eye(7))[0] - natural(t - 1e-6 * np.eye(7))[0]) / 2e-6
        gaps.append(np.linalg.slogdet(slopes)[1] - natural(t)[1])
    assert np.ptp(gaps) < 1e-7


@pytest.mark.slow
def test_varying_slopes():
    table = brpl.datasets.sleep()
    with pm.Model():
        spellings.sleep(table)
        brpl.add_penalty()
        fit = brpl.find_map(priors=False)
    idata = brpl.sample(fit, chains=2, **OPTIONS)
    assert int(idata.sample_stats["diverging"].sum()) <= 5
    assert idata.posterior["u"].dims == ("chain", "draw", "subject", "effect")
    assert idata.posterior["beta"].dims[-1] == "effect"
    u, effects = idata.posterior["u"].to_numpy().reshape(2000, -1), fit.random_effects()
    cases.assert_within(u.mean(axis=0), effects["estimate"], 0.4 * effects["se"])
    assert_allclose(u.std(axis=0), effects["se"], rtol=0.25)
    table = brpl.compare_posterior(fit, idata)
    cases.assert_within(table["posterior_median"], table["estimate"], fit.se)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["non-centred", "pymc.dims"])
@pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
def test_pymcs_own_sampler_runs_on_a_penalised_hierarchy(name):
    with pm.Model():
        spellings.ONE_VARIANCE[name]()
        brpl.add_penalty()
        idata = pm.sample(**BRIEF)
    assert "diverging" in idata.sample_stats
    assert np.ptp(idata.posterior["tau"].to_numpy()) > 0


@pytest.mark.parametrize(("clusters", "penalty"), [(3, "none"), (4, "mean"), (4, "median")])
def test_too_few_clusters_are_refused_however_many_rows(clusters, penalty):
    fit = brpl.fit("yi ~ 1 + (1 | a)", TABLE[TABLE["a"] < clusters], variance="vi")
    with pytest.raises(ValueError, match=r'improper.*"tau2\[a\]"'):
        brpl.sample(fit, penalty=penalty)


def test_the_measured_tails_are_the_known_ones():
    analysis = brpl.fit("yi ~ x + (1 | a)", TABLE[TABLE["a"] < 5], variance="vi")._analysis
    with pytest.warns(
        UserWarning, match=r"do not exist: sd of beta, mean of tau2\[a\], sd of tau2\[a\] \("
    ):
        powers = tails.excess(analysis, "none")
    # Half the degrees of freedom, less the variances that grow: tau2 is heaviest with the other.
    assert_allclose(powers, [(5 - 1) / 2 - 1, (25 - 2) / 2 - 2])
