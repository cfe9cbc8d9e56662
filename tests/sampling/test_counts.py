"""The posterior of counts, against quadrature of a likelihood that shares no code with it."""

import warnings
from dataclasses import replace
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pytensor.compile import Mode
from scipy import interpolate, special

import pymc_brpl as brpl
from pymc_brpl._counts.penalty.curve import Curve
from pymc_brpl._sampling import tails
from pymc_brpl._sampling.count_whitening import WhitenedCounts
from pymc_brpl.results import analysis_of
from tests import cases
from tests.counts.reviews import Review
from tests.references import exact

PYTHON = Mode("py", "fast_compile")
CATHETERS = "odds_ratio(events_treated, n_treated, events_control, n_control) ~ 1"
OPTIONS = {
    "chains": 2,
    "tune": 300,
    "draws": 600,
    "cores": 1,
    "random_seed": 0,
    "progressbar": False,
}
PROBABILITIES = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
# Six studies without a zero cell, two with one, and one that is empty if it has two arms.
CELLS = np.array(
    [
        [2, 19, 1, 17],
        [4, 16, 6, 19],
        [1, 25, 5, 24],
        [7, 20, 2, 22],
        [3, 12, 3, 14],
        [1, 30, 4, 28],
        [0, 15, 3, 18],
        [0, 22, 1, 20],
        [0, 10, 0, 11],
    ],
    float,
)
X = np.array([0.3, 1, 0, 0.8, 0.5, 0.1, 0.2, 0.9, 0.4])


def fitted(kind, rows=slice(None), x=None, **options):
    case = Review(kind, CELLS[rows, : 4 if "ratio" in kind else 2], x)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*zero cell")
        return case, brpl.fit(case.formula, case.table, **options)


def excess(fit, penalty):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*heavy tails")
        return tails.excess(analysis_of(fit), penalty)


def whitened(fit, penalty):
    return WhitenedCounts(analysis_of(fit), penalty, excess(fit, penalty))


@pytest.mark.parametrize(
    ("kind", "x", "penalty", "tau2"),
    [
        ("odds_ratio", None, "none", None),
        ("proportion", X, "median", None),
        ("rate", X, "none", None),
        ("rate_ratio", X, "mean", 0.3),
    ],
)
def test_the_sampler_sees_the_models_density_with_its_jacobian(kind, x, penalty, tau2):
    _, fit = fitted(kind, x=x, penalty=penalty, tau2=tau2)
    density, d = whitened(fit, penalty), int(tau2 is None)
    logp = fit.model.compile_logp(jacobian=False, mode=PYTHON)

    def parameters(v):
        natural = density.natural(v[None, :d])[0]
        return np.append(natural, density._beta(natural, v[None, d:]))

    def slopes(function, v):
        steps = 1e-4 * np.eye(len(v))
        return np.array([function(v + step) - function(v - step) for step in steps]) / 2e-4

    gaps = []
    for v in np.random.default_rng(0).normal(0, 2, (4, len(fit.params))):
        value, *gradient = density(v[:d], v[d:])
        at = parameters(v)
        right = logp({"beta": at[d:]} | ({"tau2_log__": np.log(at[0])} if d else {}))
        gaps.append(value - right - np.linalg.slogdet(slopes(parameters, v))[1])
        assert_allclose(
            np.hstack(gradient), slopes(lambda v: density(v[:d], v[d:])[0], v), atol=2e-3
        )
    assert np.ptp(gaps) < 1e-4


@pytest.mark.parametrize(
    ("rows", "x", "penalty", "words"),
    [
        ([0, 1, 2, 6, 7, 8], None, "none", "are 3, and.*at least 4.*study 3, study 4, study 5"),
        ([0, 1, 2, 3, 6], X[:5], "none", "are 4, and.*at least 5.*not count: study 4"),
        ([0, 1, 6, 7], None, "mean", "are 2, and.*at least 3"),
        ([0, 6, 7], None, "median", "is 1, and.*at least 2"),
        (slice(8), np.arange(8) // 6, "none", 'at any tau2: nothing bounds "x".*study 6, study 7'),
    ],
)
def test_improper_posteriors_are_refused(rows, x, penalty, words):
    with pytest.raises(ValueError, match=f"improper.*{words}"):
        brpl.sample(fitted("odds_ratio", rows, x)[1], penalty=penalty)


def measured_power(fit, penalty):
    """Integrate out the mean of each category at two large values of tau2, on a grid."""
    surface = replace(analysis_of(fit).surface, penalty=penalty)
    p, curve, masses = len(surface.transform), Curve(surface), []
    to_gamma = np.linalg.inv(np.unique(surface.design, axis=0))
    for psi in np.array([[1e9], [1e11]]):
        unit = np.sqrt(psi) if penalty == "none" else 10
        axis = np.linspace(-1, 1, 401 if p == 1 else 41) * np.arcsinh(7 * np.sqrt(psi) / unit)
        nodes = np.stack(np.meshgrid(*[axis] * p), axis=-1).reshape(-1, p)
        values = surface.height(unit * np.sinh(nodes) @ to_gamma.T, psi.repeat(len(nodes))).value
        values += np.log(unit * np.cosh(nodes) * (axis[1] - axis[0])).sum(axis=1)
        masses.append(special.logsumexp(values) + (penalty != "none" and curve.at(psi)[0][0]))
    return (masses[0] - masses[1]) / np.log(100) - 1


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["none", "mean", "median"])
@pytest.mark.parametrize("kind", ["odds_ratio", "rate"])
def test_the_tail_of_tau2(kind, penalty):
    _, fit = fitted(kind)
    gap = excess(fit, penalty).item() - measured_power(fit, penalty)
    has_logarithm = kind != "rate" and penalty != "none"
    assert -2e-3 < gap < (1 / np.log(1e10) if has_logarithm else 2e-3)


def test_zero_cells_on_both_sides_bound_a_coefficient():
    case = Review("proportion", np.vstack([CELLS[:6, :2], [5, 5], [0, 7]]), np.arange(8) // 6)
    fit = brpl.fit(case.formula, case.table)
    assert excess(fit, "none") == 1
    assert measured_power(fit, "none") == pytest.approx(1, abs=2e-3)


def test_interpolation_agrees_with_quadrature():
    density = whitened(fitted("odds_ratio", x=X)[1], "none")
    surface, random = density._surface, np.random.default_rng(0)
    variances = np.append(density.natural(random.normal(size=(20, 1)))[0], [0, 1e30])
    gammas = density._gamma(variances, random.normal(size=(len(variances), 2)))[0]
    interpolated = 0
    for psi, mean in zip(variances, gammas @ surface.design.T, strict=True):
        right = surface.observations.marginal(mean[None], np.array([psi]))
        value, score, in_psi = density._likelihood(mean, psi)
        assert value == pytest.approx(right.value.sum(), abs=1e-5)
        assert_allclose([*score, in_psi], [*right.score[0], right.variance_score.sum()], atol=1e-3)
        interpolated += value != right.value.sum()
    assert len(variances) / 2 < interpolated < len(variances)


def test_a_fixed_tau2_needs_only_bounded_coefficients():
    assert not len(excess(fitted("odds_ratio", [0, 6], tau2=0)[1], "none"))
    _, fit = fitted("proportion", [6, 7], tau2=0.5)
    assert not len(excess(fit, "median"))
    with pytest.raises(ValueError, match='improper at any tau2: nothing bounds "Intercept"'):
        brpl.sample(fit)


def test_heavy_tails_are_warned_of():
    analysis = analysis_of(fitted("proportion", [0, 1, 2, 3, 6, 7, 8])[1])
    with pytest.warns(UserWarning, match="only 4 studies.*exist: mean of beta, sd of beta, mean"):
        tails.excess(analysis, "none")
    with pytest.warns(UserWarning, match="exist: mean of tau2, sd of tau2 "):
        tails.excess(analysis, "mean")


def test_the_models_log_likelihood_is_pointwise():
    case, fit = fitted("odds_ratio")
    model, point = fit.model, {"beta": np.array([-0.7]), "tau2_log__": np.log(0.4)}
    studies = [exact.Study(case.kind, row) for row in case.cells[:-1]]
    p, s, u = np.transpose([np.array(each.scores(-0.7, 0.4))[:, each.seen] for each in studies])
    (each,) = model.logp(model["y"], sum=False)
    weights = np.arange(9.0)
    outputs = [each, *pytensor.grad(each @ weights, model.value_vars)]
    values, *slopes = model.compile_fn(outputs, inputs=model.value_vars, mode=PYTHON)(point)
    assert_allclose(values, np.append(np.log(p), 0), atol=1e-5)
    assert_allclose(np.hstack(slopes), [weights[:-1] @ s, 0.4 * weights[:-1] @ u], atol=1e-4)


def quadrature(case, penalty):
    """Give each parameter's values on a grid, and the posterior mass there."""
    grid = exact.Exact(case.kind, case.cells, case.x, penalty, most=1e5)
    p = grid.design.shape[1]
    axis = np.linspace(-3, 3, 301 if p == 1 else 81)
    nodes = np.stack(np.meshgrid(*[axis] * p), axis=-1).reshape(-1, p)
    scale = np.sqrt(0.3 + grid.psi)[:, None, None]
    points = grid.centre[:, None] + scale * np.sinh(nodes)
    log_mass = grid.height(points) + np.log(scale * np.cosh(nodes)).sum(axis=2)
    log_mass += (grid.curve + grid.u)[:, None]
    mass = np.exp(log_mass - log_mass.max())
    below = interpolate.CubicSpline(grid.u, mass.sum(axis=1)).antiderivative()
    mass[0] /= 2
    functions = []
    for beta in (points @ grid.to_beta.T).reshape(-1, p).T:
        order = np.argsort(beta)
        share = mass.ravel()[order] / mass.sum()
        functions.append(partial(np.interp, xp=beta[order], fp=share.cumsum() - share / 2))
    return *functions, lambda psi: below(np.log1p(psi / exact.UNIT)) / below(grid.u[-1])


def check_against_quadrature(idata, case, penalty):
    assert not idata.sample_stats["diverging"].any()
    columns = [*np.moveaxis(idata.posterior["beta"].to_numpy(), 2, 0), idata.posterior["tau2"]]
    room = 4 * np.sqrt(PROBABILITIES * (1 - PROBABILITIES))
    for draws, below in zip(map(np.asarray, columns), quadrature(case, penalty), strict=True):
        ess = az.ess(xr.Dataset({"x": (("chain", "draw"), draws)}), method="tail")
        found = below(np.quantile(draws, PROBABILITIES))
        cases.assert_within(found, PROBABILITIES, room / np.sqrt(float(ess["x"])))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*heavy tails")
@pytest.mark.parametrize(
    ("kind", "x", "penalty"),
    [("proportion", None, "median"), ("rate", None, "none"), ("rate_ratio", X, "none")],
)
def test_quantiles(kind, x, penalty):
    case, fit = fitted(kind, x=x)
    check_against_quadrature(brpl.sample(fit, penalty=penalty, **OPTIONS), case, penalty)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_the_catheter_trials_with_arviz():
    table = brpl.datasets.catheters()
    fit, columns = brpl.fit(CATHETERS, table), CATHETERS[11:-5].split(", ")
    case, idata = Review("odds_ratio", table[columns].to_numpy(float)), brpl.sample(fit, **OPTIONS)
    check_against_quadrature(idata, case, "none")
    assert list(az.summary(idata).index) == ["beta[Intercept]", "tau2"]
    with warnings.catch_warnings(action="ignore"):  # Pareto k is high for an influential trial
        assert np.isfinite(az.loo(idata, pointwise=True).pareto_k).sum() == 17

    ours, few = idata.log_likelihood["y"][:, :100], idata.isel(draw=slice(100))
    options = {"model": fit.model, "progressbar": False, "compile_kwargs": {"mode": PYTHON}}
    theirs = pm.compute_log_likelihood(few, extend_inferencedata=False, **options)
    assert_allclose(theirs["y"].sel(study=ours["study"]), ours, atol=1e-9)
    predicted = pm.sample_posterior_predictive(few, random_seed=0, **options).posterior_predictive
    events = predicted["y"].to_numpy().reshape(-1, 18)
    assert np.all((events >= 0) & (events <= case.cells[:, 0] + case.cells[:, 2]))
    assert abs(events.sum(axis=1).mean() - case.cells[:, 0].sum()) < events.sum(axis=1).std()

    compared = brpl.compare_posterior(brpl.fit(CATHETERS, table[::-1]), idata)
    assert compared.loc["tau2", "posterior_median"] == pytest.approx(
        idata.posterior["tau2"].median()
    )
    others = (
        brpl.fit(CATHETERS, table.assign(n_control=table["n_control"] + 1)),
        brpl.fit(CATHETERS.replace("odds", "rate"), table),
        brpl.fit("proportion(events_treated, n_treated) ~ 1", table),
    )
    for other in others:
        with pytest.raises(ValueError, match="not drawn for this fit"):
            brpl.compare_posterior(other, idata)
