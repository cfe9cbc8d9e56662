"""meta_regression, and add_penalty on models with flat priors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_brpl as brpl
from tests import cases
from tests.references import oracle

EFFECT, VARIANCE, DESIGN = cases.bcg_arrays()
LATITUDE = DESIGN[:, 1]


def logp(model, **point):
    return model.compile_logp(jacobian=False, mode="FAST_COMPILE")(point)


@pytest.mark.parametrize("penalty", cases.PENALTIES)
def test_meta_regression(bcg, penalty):
    with pm.Model() as outer:
        model = brpl.meta_regression(
            "log_rr ~ latitude", bcg, variance="variance", labels="trial", penalty=penalty
        )
    assert not outer.named_vars
    assert [rv.name for rv in model.free_RVs] == ["beta", "tau2"]
    assert len(model.potentials) == 1
    assert model.coords == {"study": tuple(bcg["trial"]), "coef": ("Intercept", "latitude")}
    (expected,) = oracle.objective(EFFECT, VARIANCE, DESIGN, 0.2, penalty, {0: 0.1, 1: -0.02})
    actual = logp(model, beta=np.array([0.1, -0.02]), tau2_log__=np.log(0.2))
    assert actual == pytest.approx(expected - 6.5 * np.log(2 * np.pi))
    assert_frame_equal(brpl.find_map(model).summary(), cases.fit_bcg(penalty=penalty).summary())


VARIANCES = {
    "variance": (pm.HalfFlat, lambda t: t, lambda tau2: tau2),
    "sd": (pm.HalfFlat, lambda t: t**2, np.sqrt),
    "unbounded sd": (pm.Flat, lambda t: t * t, np.sqrt),
    "scaled sd": (pm.HalfFlat, lambda t: (10 * t) ** 2, lambda tau2: np.sqrt(tau2) / 10),
    "log variance": (pm.Flat, pm.math.exp, np.log),
    "log sd": (pm.Flat, lambda t: pm.math.exp(t) ** 2, lambda tau2: np.log(tau2) / 2),
    "log10 sd": (pm.Flat, lambda t: (10**t) ** 2, lambda tau2: np.log10(tau2) / 2),
    "log2 precision": (pm.Flat, lambda t: 2**-t, lambda tau2: -np.log2(tau2)),
    "inverse sd": (pm.HalfFlat, lambda t: t**-2, lambda tau2: tau2**-0.5),
    "precision": (pm.HalfFlat, lambda t: 1 / t, lambda tau2: 1 / tau2),
}


@pytest.mark.parametrize("form", VARIANCES)
def test_forms_of_the_variance(form):
    prior, to_tau2, from_tau2 = VARIANCES[form]
    with pm.Model() as model:
        theta = prior("theta")
        mean = pm.Flat("a") + pm.Flat("b") * LATITUDE
        pm.Normal("y", mean, pm.math.sqrt(VARIANCE + to_tau2(theta)), observed=EFFECT)
        potential = brpl.add_penalty()
        fit = brpl.find_map()
    assert model.potentials == [potential]
    assert fit.model is model
    expected = cases.fit_bcg()
    assert list(fit.params.index) == ["a", "b", "theta"]
    assert fit.tau2 == pytest.approx(expected.tau2)
    assert_allclose(fit.summary().iloc[:2], expected.summary().iloc[:2], rtol=1e-7)
    assert_allclose(fit.confint().loc["theta"], np.sort(from_tau2(expected.confint().loc["tau2"])))
    slope = (from_tau2(fit.tau2 + 1e-7) - from_tau2(fit.tau2 - 1e-7)) / 2e-7
    assert fit.se["theta"] == pytest.approx(abs(slope) * expected.se["tau2"])
    upper = fit.confint().loc["theta", "upper"]
    assert fit.test({"theta": upper}, alternative="less").pvalue == pytest.approx(0.025)


@pytest.mark.parametrize(("form", "value"), [("sd", 0), ("log sd", -np.inf)])
def test_the_boundary_on_other_scales(form, value):
    prior, to_tau2, _ = VARIANCES[form]
    with pm.Model():
        sigma = pm.math.sqrt(VARIANCE + to_tau2(prior("theta")))
        pm.Normal("y", pm.Flat("mu"), sigma, observed=np.full(13, 0.2))
        brpl.add_penalty()
        fit = brpl.find_map()
    assert (fit.tau2, fit.params["theta"]) == (0, value)
    assert not fit.summary().isna().any(axis=None)
    assert not fit.confint(method="wald").isna().any(axis=None)
    assert "estimated as 0" in repr(fit)


def test_coefficients_indexed_by_group_with_an_offset(bcg):
    codes, groups = bcg["allocation"].factorize(sort=True)
    with pm.Model(coords={"group": groups}):
        mean = pm.Flat("mu", dims="group")[codes] + pt.dot(DESIGN[:, 1:], pm.Flat("b", shape=1))
        mean = pm.Deterministic("mean", mean + bcg["year"].to_numpy())
        sigma = pm.math.sqrt(VARIANCE + pm.HalfFlat("tau2"))
        pm.Normal("y", mean, sigma, observed=EFFECT + bcg["year"].to_numpy())
        brpl.add_penalty()
        fit = brpl.find_map()
    assert list(fit.params.index) == [*(f"mu[{g}]" for g in groups), "b[0]", "tau2"]
    assert_allclose(fit.summary(), cases.fit_bcg("log_rr ~ 0 + allocation + latitude").summary())


def test_two_observed_variables():
    with pm.Model():
        mu, tau2 = pm.Flat("mu"), pm.HalfFlat("tau2")
        for name, rows in {"early": slice(5), "late": slice(5, None)}.items():
            pm.Normal(name, mu, pm.math.sqrt(VARIANCE[rows] + tau2), observed=EFFECT[rows])
        brpl.add_penalty()
        assert_allclose(brpl.find_map().summary(), cases.fit_bcg("log_rr ~ 1").summary())


@pytest.mark.parametrize(("penalty", "df"), [("none", 13), ("mean", 11), ("median", 11 - 2 / 3)])
@pytest.mark.parametrize("weights", [np.ones(13), 1 / VARIANCE], ids=["ordinary", "weighted"])
@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_regression(penalty, df, weights, unit):
    with pm.Model():
        mean = pt.dot(DESIGN, pm.Flat("beta", shape=2))
        pm.Normal("y", mean, pm.HalfFlat("sigma") / np.sqrt(weights), observed=EFFECT * unit)
        brpl.add_penalty(penalty)
        fit = brpl.find_map()
    root = np.sqrt(weights)
    beta, (rss,), *_ = np.linalg.lstsq(DESIGN * root[:, None], EFFECT * root * unit)
    assert_allclose(fit.params, [*beta, np.sqrt(rss / df)], rtol=1e-8)
    summary = fit.summary()
    t2 = (beta[1] / fit.se.iloc[1]) ** 2
    assert fit.test({"beta[1]": 0}).statistic == pytest.approx(df * np.log1p(t2 / df))
    excess = (fit.params["sigma"] / summary.loc["sigma", ["lower", "upper"]]) ** 2
    assert_allclose(df * (excess - 1 - np.log(excess)), 3.841458820694124)
    assert summary.loc["sigma", "pvalue"] == 0


def test_a_loading_that_differs_between_studies():
    loading = np.linspace(0.5, 4, 13)
    with pm.Model():
        sigma = pm.math.sqrt(VARIANCE + loading * pm.HalfFlat("tau") ** 2)
        pm.Normal("y", pt.dot(DESIGN, pm.Flat("beta", shape=2)), sigma, observed=EFFECT)
        brpl.add_penalty()
        fit = brpl.find_map()
    root = np.sqrt(loading)
    divided = brpl.fit(
        EFFECT / root,
        variance=VARIANCE / loading,
        moderators=DESIGN / root[:, None],
        intercept=False,
    )
    assert fit.tau2 == pytest.approx(divided.tau2)
    assert_allclose(fit.summary().iloc[:2], divided.summary().iloc[:2], rtol=1e-6)


def test_the_penalty_follows_set_data_and_the_fit_does_not():
    with pm.Model() as model:
        x, v, y = pm.Data("x", LATITUDE), pm.Data("v", VARIANCE), pm.Data("effect", EFFECT)
        sigma = pm.math.sqrt(v + pm.HalfFlat("tau2"))
        pm.Normal("y", pm.Flat("a") + pm.Flat("b") * x, sigma, observed=y, shape=x.shape)
        brpl.add_penalty()
        first = brpl.find_map()
        pm.set_data({"x": np.sqrt(LATITUDE[:8]), "v": 2 * VARIANCE[:8], "effect": EFFECT[:8]})
        second = brpl.find_map()
    design = np.sqrt(DESIGN[:8])
    (expected,) = oracle.objective(
        EFFECT[:8], 2 * VARIANCE[:8], design, 1.0, "median", {0: 0, 1: 0}
    )
    assert logp(model, a=0.0, b=0.0, tau2_log__=0.0) == pytest.approx(
        expected - 4 * np.log(2 * np.pi)
    )
    fresh = brpl.fit(EFFECT[:8], variance=2 * VARIANCE[:8], moderators=design[:, 1])
    assert_allclose(second.summary(), fresh.summary())
    assert_allclose(first.summary(), cases.fit_bcg().summary())


def test_a_potential_of_the_users_own():
    with pm.Model():
        tau = pm.HalfFlat("tau")
        pm.Normal("y", pm.Flat("mu"), pm.math.sqrt(VARIANCE + tau**2), observed=EFFECT)
        assert brpl.find_map().penalty == "none"
        pm.Potential("mine", brpl.log_penalty(tau**2, VARIANCE, np.ones((13, 1)), "mean"))
        fit = brpl.find_map()
        with pytest.raises(ValueError, match='already has a penalty, "mine"'):
            brpl.add_penalty()
        pm.Potential("again", brpl.log_penalty(tau**2, VARIANCE, np.ones((13, 1))))
        with pytest.raises(ValueError, match="penalty twice"):
            brpl.find_map()
    assert fit.penalty == "mean"
    assert fit.tau2 == pytest.approx(cases.fit_bcg("log_rr ~ 1", penalty="mean").tau2)


def test_a_copied_model_keeps_its_penalty(bcg):
    model = brpl.meta_regression("log_rr ~ latitude", bcg, variance="variance").copy()
    assert_frame_equal(brpl.find_map(model).summary(), cases.fit_bcg().summary())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")  # PyMC 6 announces new defaults for find_MAP
def test_pymcs_own_optimiser_and_sampler_run():
    with pm.Model():
        sigma = pm.math.sqrt(VARIANCE + pm.HalfFlat("tau") ** 2)
        pm.Normal("y", pm.Flat("mu"), sigma, observed=EFFECT)
        brpl.add_penalty()
        fit, theirs = brpl.find_map(), pm.find_MAP(progressbar=False)
        draws = pm.sample(300, tune=300, chains=1, random_seed=0, progressbar=False).posterior
    assert_allclose([theirs["mu"], theirs["tau"]], fit.params, rtol=1e-3)
    assert abs(float(draws["mu"].median()) - fit.params["mu"]) < fit.se["mu"]
