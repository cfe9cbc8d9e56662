"""Draws for users' own Binomial and Poisson models."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymc_brpl as brpl
from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._sampling.containers import set_group
from pymc_brpl._sampling.count_draws import CountsOutput
from pymc_brpl._sampling.count_effects import true_effects
from pymc_brpl._studies.counts import Counts
from pymc_brpl.results import analysis_of, variables_of
from tests.pymc_model import counted
from tests.pymc_model.counted import ODDS, SPELLINGS
from tests.sampling.test_counts import CATHETERS, PYTHON

TRIALS = counted.TRIALS.assign(a=[2, 9, 3, 21, 1, 0])  # the last has no events in either arm
CELLS = TRIALS[["a", "n1", "c", "n0"]].to_numpy(float)
BRIEF = {"chains": 1, "tune": 60, "draws": 100, "random_seed": 0, "progressbar": False}
PREDICT = {"random_seed": 0, "progressbar": False, "compile_kwargs": {"mode": PYTHON}}
LEAST_P = 1e-4  # of each of this file's Kolmogorov–Smirnov tests
pytestmark = pytest.mark.filterwarnings("ignore:.*heavy tails")


def log_likelihood(kind, cells, theta):
    """Give a study's log-likelihood at each true effect, up to a constant."""
    a, n1, *control = cells
    if kind == "rate":
        return a * theta - n1 * np.exp(np.minimum(theta, 100))
    if kind == "odds_ratio":
        c, n0 = control
        counts = np.arange(a + c + 1)[:, None]
        weights = stats.hypergeom.logpmf(counts, n1 + n0, n1, a + c)
        return -special.logsumexp(weights + (counts - a) * theta, axis=0)
    if kind == "rate_ratio":
        theta, n1 = theta + np.log(n1 / control[1]), a + control[0]
    return a * special.log_expit(theta) + (n1 - a) * special.log_expit(-theta)


def assert_conditional(draws, kind, cells, mean, psi):
    """Hold draws of one study's true effect against its density on a grid."""
    wide = mean + np.sqrt(psi) * np.linspace(-8, 8, 2001)
    theta = np.union1d(wide, np.linspace(-30, 30, 6001))
    log_density = log_likelihood(kind, cells, theta) - (theta - mean) ** 2 / (2 * psi)
    mass = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), theta, initial=0)
    assert stats.kstest(draws, lambda x: np.interp(x, theta, mass / mass[-1])).pvalue > LEAST_P


@pytest.mark.parametrize("kind", ["proportion", "rate", "odds_ratio", "rate_ratio"])
def test_true_effects(kind):
    cells = np.array([[0, 15, 3, 18], [4, 16, 6, 19], [9, 9, 0, 12]], float)
    cells = cells[:, : 4 if "ratio" in kind else 2]
    observations, random = Observations.of(Counts(kind, cells)), np.random.default_rng(0)
    for mean, psi in (-1, 1e-8), (2, 0.5), (-20, 400), (1e5, 1e12):
        draws = true_effects(observations, np.full((1000, 3), mean), np.full(1000, psi), random)
        for each, row in zip(draws.T, cells, strict=True):
            assert_conditional(each, kind, row, mean, psi)


def scaled_and_reversed(d):
    z = pm.Normal("z", shape=counted.K + 1)[:0:-1]
    theta = pm.Deterministic("theta", counted.mu() - 2 * counted.tau() * z)
    base = counted.free()
    counted.two_binomials(d, pm.math.invlogit(base + theta), pm.math.invlogit(base))


@pytest.mark.filterwarnings("ignore:The draws leave out the baselines")
@pytest.mark.parametrize(
    "spelling",
    [
        counted.Spelling(scaled_and_reversed, ODDS),
        *(
            pytest.param(SPELLINGS[name], marks=pytest.mark.slow)
            for name in ("logistic_written_out", "exposure_as_a_factor", "poisson_arms")
        ),
    ],
    ids=lambda spelling: spelling.write.__name__,
)
def test_the_models_effects_follow_their_own_counts(spelling):
    fit = brpl.find_map(spelling.model(TRIALS), priors=False)
    output, kind = CountsOutput(analysis_of(fit), variables_of(fit)), spelling.formula.split("(")[0]
    at = {"beta": ("coef", -0.5), "natural": ("parameter", 0.7)}
    draws = xr.Dataset(
        {k: (("chain", "draw", dim), np.full((1, 1000, 1), v)) for k, (dim, v) in at.items()},
        {"chain": [0], "draw": range(1000), "coef": ["mu"]},
    )
    posterior = output.posterior(draws, np.random.default_rng(0))
    for each, row in zip(posterior["theta"].to_numpy()[0].T, CELLS, strict=True):
        assert_conditional(each, kind, row, -0.5, posterior["tau2"].item(0))


@pytest.mark.slow
def test_one_arm_with_arviz_and_predictions():
    def write(d):
        theta = counted.centred(counted.mu() + pm.Normal("slope") * d.x)
        pm.Binomial("events", d.n1, logit_p=theta, observed=d.a, dims="study")

    table = TRIALS.assign(a=[20, 90, 290, 21, 100, 3], n1=TRIALS["n1"] * 10)
    model = counted.Spelling(write, "").model(table)
    fit = brpl.find_map(model, priors=False)
    idata = brpl.sample(fit, **BRIEF)
    same = brpl.sample(brpl.fit("proportion(a, n1) ~ x", table, penalty="none"), **BRIEF)
    assert set(idata.posterior.data_vars) == {"mu", "slope", "tau", "theta", "beta", "tau2"}
    assert_allclose(idata.posterior["slope"], same.posterior["beta"][..., 1], atol=1e-3)
    assert_allclose(idata.log_likelihood["events"], same.log_likelihood["y"], atol=1e-3)
    with warnings.catch_warnings(action="ignore"):  # Pareto's k, with so few studies
        assert len(az.loo(idata, pointwise=True).pareto_k) == 6

    predicted = pm.sample_posterior_predictive(idata, model, **PREDICT).posterior_predictive
    risk, n = special.expit(idata.posterior["theta"].to_numpy()), table["n1"].to_numpy()
    errors = (predicted["events"].to_numpy() - n * risk) / np.sqrt(n * risk * (1 - risk))
    assert errors.std() == pytest.approx(1, abs=0.15)

    compared = brpl.compare_posterior(fit, idata)
    assert compared.loc["tau", "posterior_median"] == pytest.approx(idata.posterior["tau"].median())
    pm.set_data({"n1": n + 1}, model=model)
    with pytest.raises(ValueError, match="not drawn for this fit"):
        brpl.compare_posterior(brpl.find_map(model, priors=False), idata)


@pytest.mark.slow
def test_two_arms_of_the_catheter_trials():
    table = brpl.datasets.catheters()
    a, n1, c, n0 = (table[name].to_numpy() for name in CATHETERS[11:-5].split(", "))
    with pm.Model(coords={"study": table["trial"]}):
        base, theta = counted.free(), counted.centred()
        pm.Deterministic("risk", pm.math.invlogit(base))
        pm.Deterministic("odds_ratio", pm.math.exp(theta))
        logits = pm.math.concatenate([base + theta, base])
        pm.Binomial("y", np.r_[n1, n0], logit_p=logits, observed=np.r_[a, c])
        fit = brpl.find_map(priors=False)
    with pytest.warns(UserWarning, match='leave out the baselines, in "base"'):
        idata = brpl.sample(fit, **BRIEF)
    same = brpl.sample(brpl.fit(CATHETERS, table, penalty="none"), **BRIEF)
    assert not idata.sample_stats["diverging"].any()
    assert set(idata.posterior.data_vars) == {"mu", "tau", "theta", "odds_ratio", "beta", "tau2"}
    assert_allclose(idata.posterior["tau"] ** 2, same.posterior["tau2"], rtol=1e-3)
    with warnings.catch_warnings(action="ignore"):  # Pareto's k is high for an influential trial
        assert len(az.loo(idata, pointwise=True).pareto_k) == 17

    events = idata.posterior_predictive["y"].to_numpy()[0]
    assert np.array_equal(idata.observed_data["y"], a)
    assert np.all((events >= 0) & (events <= a + c))
    assert abs(events.sum(axis=1).mean() - a.sum()) < events.sum(axis=1).std()

    median = brpl.compare_posterior(fit, idata).loc["mu", "posterior_median"]
    assert median == pytest.approx(idata.posterior["mu"].median())
    plt.close(brpl.plot_posterior(fit, idata, "tau").figure)
    # What pm.sample would hold of this model: its own variables and its own rows.
    set_group(idata, "observed_data", xr.Dataset({"y": ("y_dim_0", np.r_[a, c])}))
    assert brpl.compare_posterior(fit, idata).loc["mu", "posterior_median"] == median
    set_group(idata, "observed_data", xr.Dataset({"y": ("y_dim_0", np.r_[c, a])}))
    with pytest.raises(ValueError, match="not drawn for this fit"):
        brpl.compare_posterior(fit, idata)


@pytest.mark.slow
def test_an_intercept_that_the_baselines_absorb_is_warned_of():
    fit = brpl.find_map(
        SPELLINGS["an_intercept_among_the_coefficients"].model(TRIALS), priors=False
    )
    with (
        pytest.warns(UserWarning, match="leave out the baselines"),
        pytest.warns(UserWarning, match=r'say nothing of "beta\[0\]"\.'),
    ):
        CountsOutput(analysis_of(fit), variables_of(fit))


@pytest.mark.filterwarnings("ignore:The draws leave out the baselines")
def test_the_names_of_baselines_are_not_given_to_other_quantities():
    def write(d):
        base = pm.Normal("beta", 0, pm.HalfNormal("tau2"), dims="study")
        counted.two_binomials(d, pm.math.invlogit(base + counted.centred()), pm.math.invlogit(base))

    fit = brpl.find_map(counted.Spelling(write, "").model(TRIALS), priors=False)
    assert set(CountsOutput(analysis_of(fit), variables_of(fit)).names) == {"mu", "tau", "theta"}


def test_an_improper_posterior_names_the_models_studies():
    fit = brpl.find_map(
        SPELLINGS["logit_p"].model(TRIALS.assign(a=[0, 9, 3, 21, 0, 0])), priors=False
    )
    with pytest.raises(ValueError, match=r'improper.*do not count: "A", "E", "F"'):
        brpl.sample(fit)
