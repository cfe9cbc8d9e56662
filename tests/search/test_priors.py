"""Priors and Potentials beyond the paper's, against a general optimiser on SciPy's densities."""

import pickle
import warnings

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_brpl as brpl
from tests import cases
from tests.references import dense, oracle

EFFECT, VARIANCE, DESIGN = cases.bcg_arrays()
CUT = stats.chi2.ppf(0.95, 1)


def fit_with(slope=lambda: pm.Flat("b"), tau=lambda: pm.HalfFlat("tau"), potential=None):
    with pm.Model():
        a, b, sd = pm.Flat("a"), slope(), tau()
        pm.Normal("y", a + b * DESIGN[:, 1], pm.math.sqrt(VARIANCE + sd**2), observed=EFFECT)
        if potential:
            pm.Potential("mine", potential(a, b, sd))
        brpl.add_penalty()
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = brpl.find_map()
    assert ["no longer the paper's" in str(each.message) for each in caught] == [True]
    return fit


def best(f, grid):
    """Maximise a vectorised function on a grid, then between the best point's neighbours."""
    values = f(grid)
    i = values.argmax()
    bounds = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(
        lambda x: min(-f(np.array([x]))[0], 1e9), bounds=bounds, options={"xatol": 1e-11}
    )
    return (found.x, -found.fun) if -found.fun > values[i] else (grid[i], values[i])


def held_slope(b):
    return oracle.maximum(EFFECT, VARIANCE, DESIGN, "median", {1: b}, step=0.5)[1]


SLOPES = {
    "normal": (lambda: pm.Normal("b", 0, 0.01), stats.norm(0, 0.01)),
    "two modes": (lambda: pm.Cauchy("b", 0.004, 0.0002), stats.cauchy(0.004, 0.0002)),
    "at a kink": (lambda: pm.Laplace("b", 0, 0.002), stats.laplace(0, 0.002)),
    "past a kink": (lambda: pm.Laplace("b", 0, 0.02), stats.laplace(0, 0.02)),
    "at a bound": (lambda: pm.HalfNormal("b", 1), stats.halfnorm(0, 1)),
    "between bounds": (lambda: pm.Uniform("b", -0.04, 1), stats.uniform(-0.04, 1.04)),
}


@pytest.mark.parametrize(
    "name", ["normal", *(pytest.param(n, marks=pytest.mark.slow) for n in list(SLOPES)[1:])]
)
def test_priors_on_a_coefficient(name):
    prior, density = SLOPES[name]
    fit = fit_with(slope=prior)
    profile = np.vectorize(lambda b: held_slope(b) + density.logpdf(b))
    estimate, top = best(profile, np.arange(-20, 5) * 0.002)
    assert fit.params["b"] == pytest.approx(estimate, abs=1e-5 * fit.se["b"])
    with cases.pieces_allowed():
        limits = fit.confint().loc["b"]
    for limit in limits:
        ratio = 2 * (top - profile(limit))
        assert ratio < CUT if limit in density.support() else ratio == pytest.approx(CUT, abs=1e-5)
    assert fit.test({"b": 0.01}).statistic == pytest.approx(2 * (top - profile(0.01)), abs=1e-6)


@pytest.mark.slow
def test_a_prediction_under_a_prior_with_a_kink():
    fit = fit_with(slope=lambda: pm.Laplace("b", 0, 0.01))
    shifted = DESIGN - [0, 50]

    def profile(b, held=None):
        held = {1: b} | (held or {})
        return (
            oracle.maximum(EFFECT, VARIANCE, shifted, "median", held, step=0.5)[1] - abs(b) / 0.01
        )

    upper, grid = fit.predict({"b": 50})["upper"].item(), np.arange(-10, 3) * 0.004
    top, held = (
        best(np.vectorize(lambda b, h=h: profile(b, h)), grid)[1] for h in (None, {0: upper})
    )
    assert 2 * (top - held) == pytest.approx(CUT, abs=1e-5)


@pytest.mark.parametrize(("means", "sds"), [([0, -0.5], [0.01, 0.5]), ([-0.4, 3], [0.005, 1])])
def test_a_mixture_prior_against_a_grid(means, sds):
    with pm.Model():
        mu = pm.NormalMixture("mu", [0.5, 0.5], means, sds)
        pm.Normal("y", mu, pm.math.sqrt(VARIANCE + pm.HalfFlat("tau2")), observed=EFFECT)
        with pytest.warns(UserWarning, match="no longer the paper's"):
            fit = brpl.find_map()
    with cases.pieces_allowed():
        limits = fit.confint()
    mu, tau2 = np.arange(-1.5, 0.5, 0.0005), np.arange(0.01, 2.5, 0.002)
    weights = 1 / (VARIANCE + tau2[:, None])
    grid = (np.log(weights).sum(axis=1) - (EFFECT - mu[:, None]) ** 2 @ weights.T) / 2
    grid += np.log(stats.norm.pdf(mu[:, None], means, sds).sum(axis=1))[:, None]
    rows, columns = np.nonzero(2 * (grid.max() - grid) <= CUT)
    assert_allclose(limits.loc["mu"], mu[[rows.min(), rows.max()]], atol=0.001)
    assert_allclose(limits.loc["tau2"], tau2[[columns.min(), columns.max()]], atol=0.004)


TAUS = {
    "half-normal": (lambda: pm.HalfNormal("tau", 0.2), stats.halfnorm(0, 0.2)),
    "exponential": (lambda: pm.Exponential("tau", 60), stats.expon(0, 1 / 60)),
    "log-normal": (lambda: pm.LogNormal("tau", 5, 0.1), stats.lognorm(0.1, 0, np.exp(5))),
    "truncated": (
        lambda: pm.Truncated("tau", pm.Cauchy.dist(0, 0.1), lower=0),
        stats.halfcauchy(0, 0.1),
    ),
    "bounded": (lambda: pm.Uniform("tau", 0.15, 0.25), stats.uniform(0.15, 0.1)),
}


@pytest.mark.parametrize("name", TAUS)
def test_priors_on_tau(name):
    prior, density = TAUS[name]
    fit = fit_with(tau=prior)

    def profile(tau, held=None):
        return oracle.objective(EFFECT, VARIANCE, DESIGN, tau**2, "median", held) + density.logpdf(
            tau
        )

    grid = np.sort(np.append(np.geomspace(1e-4, 1e3, 2000), [0, 0.15, 0.25]))
    estimate, top = best(profile, grid)
    assert fit.params["tau"] == pytest.approx(estimate, rel=1e-6, abs=0)
    limit = fit.confint().loc["b", "upper"]
    assert 2 * (top - best(lambda t: profile(t, {1: limit}), grid)[1]) == pytest.approx(
        CUT, abs=1e-5
    )


@pytest.mark.slow
def test_a_potential_that_acts_as_one_more_study():
    fit = fit_with(potential=lambda a, b, sd: -((a + 30 * b + 0.2) ** 2) / (2 * (0.05 + sd**2)))

    def negative(x):
        a, b, tau2 = x[0], x[1] / 30, x[2] ** 2
        value = oracle.objective(EFFECT, VARIANCE, DESIGN, tau2, "median", {0: a, 1: b})[0]
        return (a + 30 * b + 0.2) ** 2 / (2 * (0.05 + tau2)) - value

    found = optimize.minimize(negative, [0, 0, 0.5], method="Nelder-Mead", tol=1e-10)
    assert_allclose(fit.params * [1, 30, 1], found.x, atol=1e-6)
    assert '"mine"' in repr(fit)
    assert pickle.loads(pickle.dumps(fit)).confint().equals(fit.confint())


def test_a_penalty_for_another_design_is_honoured_with_a_warning():
    with pm.Model():
        tau = pm.HalfFlat("tau")
        pm.Normal("y", pm.Flat("mu"), pm.math.sqrt(VARIANCE + tau**2), observed=EFFECT)
        pm.Potential("mine", brpl.log_penalty(tau**2, VARIANCE, DESIGN))
        with pytest.warns(UserWarning, match='"mine"'):
            assert brpl.find_map().tau2 > 1.05 * cases.fit_bcg("log_rr ~ 1").tau2


def test_a_fit_with_priors_ignores_later_data(bcg):
    with brpl.meta_regression("log_rr ~ 1", bcg, variance="variance") as model:
        pm.Potential("prior", -model["tau2"] * pm.Data("rate", 2.0))
        with pytest.warns(UserWarning, match='"prior"'):
            fit = brpl.find_map()
        before = fit.summary()
        pm.set_data({"rate": 50.0, "effect": np.zeros(13)})
    assert fit.confint(0.9).loc["tau2", "upper"] > fit.tau2
    assert fit.summary().equals(before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"potential": lambda a, b, sd: pm.math.switch(b > 0.01, 0, -np.inf)}, "bounded prior"),
        ({"potential": lambda a, b, sd: -1e3 * abs(a + 30 * b)}, "did not converge"),
        ({"potential": lambda a, b, sd: sd}, "no finite maximum"),
        ({"tau": lambda: pm.Gamma("tau", 0.99, 1)}, "no finite maximum"),
    ],
)
def test_what_the_search_cannot_follow_is_an_error(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_with(**arguments)


@pytest.mark.parametrize("family", ["MvNormal", "ZeroSumNormal"])
def test_a_joint_normal_prior_acts_as_further_studies(family):
    group, covariance = np.arange(13) % 3, 0.05 * (np.eye(3) + 0.5)
    with pm.Model():
        if family == "MvNormal":
            mean = pm.MvNormal("b", np.full(3, 0.2), covariance)[group]
            design, precision, centre = np.eye(3)[group], np.linalg.inv(covariance), 0.2
        else:
            mean = pm.Flat("a") + pm.ZeroSumNormal("b", 0.2, shape=3)[group]
            basis = np.column_stack([np.zeros(3), np.vstack([np.eye(2), -np.ones(2)])])
            design, precision, centre = basis[group] + [1, 0, 0], basis.T @ basis / 0.2**2, 0.0
        pm.Normal("y", mean, pm.math.sqrt(VARIANCE + pm.HalfFlat("tau2")), observed=EFFECT)
        brpl.add_penalty()
        with pytest.warns(UserWarning, match="no longer the paper's"):
            fit = brpl.find_map()

    def at(tau2):
        weighted, shifted = design.T / (VARIANCE + tau2), EFFECT - centre
        beta = np.linalg.solve(weighted @ design + precision, weighted @ shifted)
        held = dict(enumerate(beta + centre))
        described = dense.Dense(EFFECT, design, VARIANCE, [(np.ones(13), np.eye(13))])
        return beta + centre, described.objective(
            [tau2], "median", held
        ) - beta @ precision @ beta / 2

    tau2, _ = best(np.vectorize(lambda x: at(x)[1]), np.linspace(0, 4, 81))
    assert_allclose(fit.params, [*at(tau2)[0], tau2], rtol=1e-5)


def test_a_prior_that_holds_the_variance_far_below_the_data():
    with pm.Model():
        log_sd = pm.Normal("log_sd", -15, 0.5)
        pm.Normal(
            "y", pm.Flat("mu"), pm.math.sqrt(VARIANCE + pm.math.exp(2 * log_sd)), observed=EFFECT
        )
        with pytest.warns(UserWarning, match="no longer the paper's"):
            limits = brpl.find_map().confint().loc["log_sd"]
    assert_allclose(limits, stats.norm.interval(0.95, -15, 0.5), rtol=1e-5)
