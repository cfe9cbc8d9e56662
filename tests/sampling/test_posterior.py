import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from tests import cases
from tests.references import oracle

PROBABILITIES = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


def marginal(effect, variance, design, penalty):
    """Give a fine grid of tau2, and its posterior mass with beta integrated out."""
    tau2 = np.exp(np.arange(-25, 110, 0.01))
    none, mean, own = (
        oracle.objective(effect, variance, design, tau2, each) for each in ("none", "mean", penalty)
    )
    log_mass = own + (mean - none) + np.log(tau2)
    mass = np.exp(log_mass - log_mass.max())
    return tau2, mass / mass.sum()


def check_against_quadrature(idata, effect, variance, design, penalty):
    assert int(idata.sample_stats["diverging"].sum()) <= 5
    rhat, ess = az.rhat(idata), az.ess(idata, method="tail")
    assert max(float(rhat[name].max()) for name in ("beta", "tau2")) <= 1.01
    room = 4 * np.sqrt(PROBABILITIES * (1 - PROBABILITIES))
    tau2, mass = marginal(effect, variance, design, penalty)
    quantiles = np.quantile(idata.posterior["tau2"], PROBABILITIES)
    found = np.interp(quantiles, tau2, mass.cumsum() - mass / 2)
    cases.assert_within(found, PROBABILITIES, room / np.sqrt(float(ess["tau2"])))
    weighted = design.T / (variance + tau2[:, None, None])
    covariance = np.linalg.inv(weighted @ design)
    centre = (covariance @ weighted @ effect)[:, -1]
    quantiles = np.quantile(idata.posterior["beta"][..., -1], PROBABILITIES)
    found = stats.norm.cdf(quantiles[:, None], centre, np.sqrt(covariance[:, -1, -1])) @ mass
    cases.assert_within(found, PROBABILITIES, room / np.sqrt(float(ess["beta"][-1])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "absent"),
    [("none", "sd of beta, mean of tau2"), ("mean", "mean of beta"), ("median", "mean of beta")],
)
def test_five_studies_at_default_settings(penalty, absent):
    effect, variance = cases.five_studies().to_numpy().T
    with pytest.warns(UserWarning, match=f"do not exist: {absent}.*mean nothing"):
        idata = brpl.sample(
            brpl.fit(effect, variance=variance), penalty=penalty, random_seed=0, progressbar=False
        )
    check_against_quadrature(idata, effect, variance, np.ones((5, 1)), penalty)


@pytest.mark.slow
def test_a_meta_regression_with_arviz(bcg, tmp_path):
    fit = cases.fit_bcg()
    idata = brpl.sample(fit, random_seed=0, progressbar=False)
    effect, variance, design = cases.bcg_arrays()
    check_against_quadrature(idata, effect, variance, design, "none")
    assert list(az.summary(idata).index) == ["beta[Intercept]", "beta[latitude]", "tau2"]

    pointwise = idata.log_likelihood["y"]
    assert list(pointwise["study"].to_numpy()) == list(bcg["trial"])
    beta, tau2 = (idata.posterior[name].to_numpy()[2, 7] for name in ("beta", "tau2"))
    assert_allclose(
        pointwise[2, 7], stats.norm.logpdf(effect, design @ beta, np.sqrt(variance + tau2))
    )
    with warnings.catch_warnings(action="ignore"):  # Pareto k is high for an influential trial
        assert len(az.loo(idata, pointwise=True).pareto_k) == 13
        assert az.plot_trace(idata) is not None
    idata.to_netcdf(tmp_path / "draws.nc")
    saved = az.from_netcdf(tmp_path / "draws.nc")
    xr.testing.assert_equal(saved.posterior["beta"], idata.posterior["beta"])

    table = brpl.compare_posterior(fit, saved, level=0.9)
    assert table[["lower", "upper"]].equals(fit.confint(0.9))
    expected = np.quantile(idata.posterior["beta"].sel(coef="latitude"), [0.5, 0.05, 0.95])
    assert_allclose(table.loc["latitude"].iloc[3:], expected)
    others = (
        cases.fit_bcg("log_rr ~ 1"),
        brpl.fit("log_rr ~ latitude", bcg[1:], variance="variance"),
    )
    for other in others:
        with pytest.raises(ValueError, match="not drawn for this fit"):
            brpl.compare_posterior(other, idata)


@pytest.mark.slow
def test_arguments_pass_through_and_own_scales_are_kept():
    effect, variance, _ = cases.bcg_arrays()
    with pm.Model():
        sigma = pm.math.sqrt(variance + pm.HalfFlat("tau") ** 2)
        pm.Normal("y", pm.Flat("mu"), sigma, observed=effect)
        fit = brpl.find_map()
        options = {"draws": 50, "tune": 50, "chains": 1, "random_seed": 3, "progressbar": False}
        first, second = brpl.sample(fit, **options), brpl.sample(fit, **options)
    assert first.posterior["beta"].shape == (1, 50, 1)
    xr.testing.assert_equal(first.posterior["tau2"], second.posterior["tau2"])
    median = brpl.compare_posterior(fit, first).loc["tau", "posterior_median"]
    assert median == pytest.approx(np.median(np.sqrt(first.posterior["tau2"])))


@pytest.mark.parametrize(
    ("formula", "penalty", "needed"),
    [
        ("1", "none", 4),
        ("1", "mean", 5),
        ("1", "median", 5),
        ("year", "none", 5),
        ("year", "median", 7),
    ],
)
def test_improper_posteriors_are_refused(bcg, formula, penalty, needed):
    fit = brpl.fit(f"log_rr ~ {formula}", bcg[: needed - 1], variance="variance")
    with pytest.raises(ValueError, match=f"improper.*at least {needed} studies"):
        brpl.sample(fit, penalty=penalty)


@pytest.mark.slow
def test_the_keywords_of_nuts_reach_it():
    options = {"chains": 1, "tune": 0, "draws": 100, "random_seed": 0, "progressbar": False}
    nuts = {"step_scale": 0.2, "adapt_step_size": False, "early_max_treedepth": 3, "Emax": 500}
    idata = brpl.sample(cases.fit_bcg("log_rr ~ 1"), **options, **nuts)
    assert_allclose(idata.sample_stats["step_size"], 0.2 / 2**0.25)


def test_bad_arguments():
    with pytest.raises(TypeError, match='Did you mean "penalty"'):
        brpl.sample(cases.fit_bcg(), penality="mean")
    with pytest.raises(TypeError, match="result of fit"):
        brpl.sample(cases.fit_bcg().model)
    with pytest.raises(TypeError, match="result of sample"):
        brpl.compare_posterior(cases.fit_bcg(), {})
