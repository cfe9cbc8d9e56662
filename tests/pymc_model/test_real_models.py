"""Models as people write them: collinear, with unused levels, with raw data, and on odd scales."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_brpl as brpl
from tests.pymc_model.spellings import SD, TABLE, VI, YI, A, C, K, X
from tests.references import dense

pytestmark = [
    pytest.mark.filterwarnings("ignore:The model has priors that are not flat"),
    pytest.mark.filterwarnings("ignore:NaN stands for .* not estimable"),
]
LEVELS, ONES, CUT = np.eye(4)[C], np.ones(K), stats.chi2.ppf(0.95, 1)


def fitted(mean, grouped=True, priors=False):
    with pm.Model():
        mean = mean() + (pm.Normal("u", 0, pm.HalfFlat("s"), shape=8)[A] if grouped else 0)
        pm.Normal("y", mean, pm.math.sqrt(VI + pm.HalfFlat("own") ** 2), observed=YI)
        brpl.add_penalty()
        return brpl.find_map(priors=priors)


def every_level(prior=pm.Normal, *arguments):
    return lambda: prior("a", *arguments) + prior("b", *arguments, shape=4)[C] + pm.Flat("x") * X


@pytest.mark.parametrize("grouped", [False, True])
def test_without_priors_collinear_coefficients_are_nan_and_the_rest_stands(grouped):
    with pytest.warns(UserWarning, match=r'"a", "b\[0\]", .* not estimable'):
        fit = fitted(every_level(), grouped)
    full_rank = fitted(lambda: pm.Flat("b", shape=4)[C] + pm.Flat("x") * X, grouped)
    for each in fit, pickle.loads(pickle.dumps(fit)):
        summary = each.summary()
        assert summary[:5].isna().all(axis=None)
        assert_allclose(summary[5:], full_rank.summary()[4:], rtol=1e-6, atol=1e-9)
    assert "not estimable" in repr(fit)
    assert fit.confint(method="wald")[:5].isna().all(axis=None)
    assert np.isnan([fit.point["a"], *fit.point["b"]]).all()
    assert fit.point["x"] == pytest.approx(full_rank.point["x"])
    assert_allclose(fit.heterogeneity(), full_rank.heterogeneity(), rtol=1e-6, atol=1e-9)
    assert_allclose(fit.study_effects(), full_rank.study_effects(), rtol=1e-6, atol=1e-9)
    with pytest.raises(ValueError, match='"a" is not estimable'):
        fit.test("a")
    for ask in fit.leave_one_out, fit.asymmetry, fit.simulate, lambda: brpl.sample(fit):
        with pytest.raises(ValueError, match="only on combinations"):
            ask()


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize(
    ("prior", "arguments", "density"),
    [
        (pm.Normal, (0.1, 0.5), stats.norm(0.1, 0.5).logpdf),
        pytest.param(
            pm.Logistic, (0.1, 0.3), stats.logistic(0.1, 0.3).logpdf, marks=pytest.mark.slow
        ),
    ],
    ids=["Normal", "Logistic"],
)
def test_priors_tell_collinear_coefficients_apart(prior, arguments, density, grouped):
    fit = fitted(every_level(prior, *arguments), grouped, priors=True)
    terms = [(ONES, dense.same(A))] * grouped + [(ONES, np.eye(K))]
    described = dense.Dense(YI, np.column_stack([LEVELS, X]), VI, terms)

    def loss(values):
        means = dict(enumerate([*(values[0] + values[1:5]), values[5]]))
        return -described.objective(values[6:] ** 2, "median", means) - density(values[:5]).sum()

    best = optimize.minimize(loss, np.full(len(fit.params), 0.2), tol=1e-9)
    assert_allclose(fit.params, np.append(best.x[:6], np.abs(best.x[6:])), atol=2e-5)
    upper = fit.confint().loc["a", "upper"]
    held = optimize.minimize(lambda rest: loss(np.append(upper, rest)), best.x[1:], tol=1e-9)
    assert 2 * (held.fun - best.fun) == pytest.approx(CUT, abs=1e-4)
    assert fit.se["a"] == np.inf
    assert "nan" not in repr(fit)


def test_what_no_prior_bears_on_stays_open():
    def mean():
        return pm.Flat("a") + pm.Flat("b") + pm.Normal("x", 0, 0.05) * X

    fit = fitted(mean, priors=True)
    expected = fitted(lambda: pm.Flat("a") + pm.Normal("x", 0, 0.05) * X, priors=True)
    assert fit.params[:2].isna().all()
    assert_allclose(fit.summary()[2:], expected.summary()[1:], rtol=1e-6, atol=1e-9)
    with pytest.raises(ValueError, match="may not single out one maximum"):
        fitted(every_level(pm.Laplace, 0, 1), priors=True)


def test_effects_about_two_means_are_not_estimable_but_their_sum_is():
    with pm.Model():
        u = pm.Normal("u", pm.Normal("mu_a"), pm.HalfFlat("s1"), shape=8)
        w = pm.Normal("w", pm.Normal("mu_b"), pm.HalfFlat("s2"), shape=4)
        pm.Normal("y", pm.Deterministic("both", u[A] + w[C]), SD, observed=YI)
        brpl.add_penalty()
        fit = brpl.find_map(priors=False)
    expected = brpl.fit("yi ~ (1 | a) + (1 | c)", TABLE, variance="vi", tau2=0)
    assert_allclose(fit.params[2:] ** 2, expected.params[1:], rtol=1e-6)
    assert fit.random_effects().isna().all(axis=None)
    assert_allclose(fit.point["both"], expected.study_effects()["shrunken"], rtol=1e-6)


@pytest.mark.parametrize("priors", [False, True])
def test_a_reference_level_and_an_unused_one_are_no_parameters(priors):
    def mean():
        return pm.Flat("a") + pt.set_subtensor(pm.Normal("d", 0.1, 1, shape=5)[0], 0)[C]

    fit = fitted(mean, priors=priors)
    expected = fitted(
        lambda: pm.Flat("a") + LEVELS[:, 1:] @ pm.Normal("d", 0.1, 1, shape=3), True, priors
    )
    assert list(fit.params.index) == ["a", "d[1]", "d[2]", "d[3]", "s", "own"]
    assert_allclose(fit.summary(), expected.summary(), rtol=1e-6, atol=1e-9)
    assert list(fit.point["d"][[0, 4]]) == [0.1, 0.1]
    assert 'does not depend on them: "d[0]", "d[4]"' in repr(fit)


@pytest.mark.parametrize("priors", [False, True])
def test_an_unused_scale_is_no_parameter_until_data_reach_it(priors):
    def build(size):
        with pm.Model() as model:
            sigma = pm.HalfNormal("sigma", 1, shape=size)[pm.Data("c", C % 2 * (size - 1))]
            pm.Normal("y", pm.Flat("mu"), sigma, observed=YI)
            brpl.add_penalty()
        return model

    model = build(3)
    fit, expected = (brpl.find_map(each, priors=priors) for each in (model, build(2)))
    assert list(fit.params.index) == ["mu", "sigma[0]", "sigma[2]"]
    assert_allclose(fit.summary(), expected.summary(), rtol=1e-6)
    pm.set_data({"c": C % 3}, model=model)
    value = model["brpl_penalty"].eval({model["sigma"]: [1.0, 2.0, 3.0]}, mode="FAST_COMPILE")
    terms = [(1.0 * (level == C % 3), np.eye(K)) for level in range(3)]
    described = dense.Dense(YI, ONES[:, None], 0 * VI, terms)
    assert value == pytest.approx(described.penalty([1, 4, 9], "median"))


@pytest.mark.parametrize("grouped", [False, True])
def test_raw_data_beside_published_estimates(grouped):
    is_raw = A < 4
    with pm.Model():
        mean = pm.Flat("mu") + (
            pm.Normal("u", 0, pm.HalfFlat("s"), shape=8)[A] if grouped else 0 * ONES
        )
        pm.Normal("raw", mean[is_raw], pm.HalfFlat("sigma"), observed=YI[is_raw])
        pm.Normal("published", mean[~is_raw], SD[~is_raw], observed=YI[~is_raw])
        brpl.add_penalty()
        fit = brpl.find_map()
    terms = [(ONES, dense.same(A))] * grouped + [(1.0 * is_raw, np.eye(K))]
    described = dense.Dense(YI, ONES[:, None], VI * ~is_raw, terms)
    natural, top = described.maximum("median", starts=4)
    assert_allclose(fit.params[1:] ** 2, natural, rtol=1e-4)
    held = described.maximum("median", {0: fit.confint().loc["mu", "lower"]}, starts=4)[1]
    assert 2 * (top - held) == pytest.approx(CUT, abs=1e-4)
    assert "sigma: the standard deviation of the residuals" in repr(fit)


SCALES = {
    "sd": lambda: pm.Normal("u", 0, pm.HalfFlat("sd"), shape=8),
    "tau": lambda: pm.Normal("u", 0, pm.HalfFlat("tau"), shape=8),
    "precision": lambda: pm.Normal("u", 0, tau=pm.HalfFlat("precision"), shape=8),
    "tau, a precision": lambda: pm.Normal("u", 0, tau=pm.HalfFlat("tau"), shape=8),
    "a factor": lambda: 10 * pm.HalfFlat("t") * pm.Normal("z", shape=8),
}


@pytest.mark.parametrize("effects", SCALES.values(), ids=SCALES)
def test_the_only_variance_is_reported_truly_on_any_scale(effects):
    with pm.Model():
        pm.Normal("y", pm.Flat("mu") + effects()[A], SD, observed=YI)
        brpl.add_penalty()
        fit = brpl.find_map()
    expected = brpl.fit("yi ~ (1 | a)", TABLE, variance="vi", tau2=0)
    columns, name = ["estimate", "lower", "upper"], fit.params.index[1]
    table, right = fit.heterogeneity()[columns], expected.heterogeneity()[columns]
    assert fit.tau2 == pytest.approx(expected.params["tau2[a]"])
    assert_allclose(table.loc[name], fit.summary().loc[name, columns])
    assert_allclose(table[-4:].to_numpy(), right[-4:].to_numpy(), rtol=1e-6)


def test_a_scale_whose_prior_is_negative():
    def build(sign, centre):
        with pm.Model() as model:
            u = sign * pm.Normal("lam", centre, 0.2) * pm.Normal("z", shape=8)
            pm.Normal("y", pm.Flat("mu") + u[A], SD, observed=YI + A % 3)
            brpl.add_penalty()
        return model

    with pytest.raises(ValueError, match=r'"lam" .* prefers negative'):
        brpl.find_map(build(1, -1))
    assert brpl.find_map(build(-1, 1)).params["lam"] == pytest.approx(1, abs=0.1)


def test_a_slope_whose_prior_has_a_free_scale_draws_a_warning():
    with pm.Model():
        sigma = pm.HalfFlat("sigma")
        pm.Normal("y", pm.Flat("a") + pm.Normal("b", 0, 3 * sigma) * X, sigma, observed=YI)
        with pytest.warns(UserWarning, match='"b" depends on "sigma".*give it a fixed scale'):
            brpl.find_map(priors=False)


def test_hyperparameters_of_scales_are_named_as_not_estimated():
    with pm.Model():
        log_s = pm.Normal("log_s", pm.Normal("mu_s"), pm.HalfNormal("tau_s"), shape=2)
        pm.Normal("y", pm.Flat("mu"), pm.math.exp(log_s)[C % 2], observed=YI)
        fit = brpl.find_map(priors=False)
    assert 'Not estimated, since the likelihood does not depend on them: "mu_s", "tau_s"' in repr(
        fit
    )
