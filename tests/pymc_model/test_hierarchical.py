"""Models with explicit random effects: every spelling gives the formula's result."""

import functools
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from tests import cases
from tests.pymc_model import spellings
from tests.pymc_model.spellings import SE, TABLE, VI, YI, A, X, Y
from tests.references import dense

pytestmark = pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
SEVERAL = [
    pytest.param(formula, build, id=build.__name__, marks=[pytest.mark.slow] * (number > 0))
    for formula, builds in spellings.SEVERAL.items()
    for number, build in enumerate(builds)
]


def fitted(build, penalty="median"):
    with pm.Model():
        build()
        brpl.add_penalty(penalty)
        return brpl.find_map(priors=False)


@functools.cache
def by_formula(formula):
    return brpl.fit(formula, TABLE, variance="vi")


@pytest.mark.parametrize("name", spellings.ONE_VARIANCE)
@pytest.mark.slow
def test_eight_schools(name):
    fit, expected = fitted(spellings.ONE_VARIANCE[name]), brpl.fit(Y, se=SE)
    assert expected.tau2 > 0
    assert fit.tau2 == pytest.approx(expected.tau2)
    assert_allclose(fit.summary().loc["mu"], expected.summary().iloc[0], rtol=1e-7)
    assert set(fit.point) >= {each.name for each in fit.model.free_RVs + fit.model.deterministics}


def test_the_point_and_the_effects_are_the_shrunken_ones():
    expected = brpl.fit(Y, se=SE).study_effects()
    fit = fitted(spellings.with_a_new_school)
    point, effects = fit.point, fit.random_effects().loc["theta"]
    assert_allclose(point["theta"], expected["shrunken"])
    assert_allclose(effects, expected[["shrunken", "shrunken_se"]])
    assert point["new"] == point["mu"] == fit.params["mu"]
    assert point["gap"] == pytest.approx(point["mu"] - point["theta"][0])
    assert point["tau_log__"] == pytest.approx(np.log(fit.params["tau"]))
    other = fitted(spellings.with_data_and_dims)
    assert_allclose(other.point["theta"], expected["shrunken"])
    assert list(other.random_effects().loc["z"].index) == list("ABCDEFGH")


@pytest.mark.parametrize("name", ["centred", "log sd", "precision", "MvNormal effects"])
def test_on_the_boundary_the_effects_are_the_mean(name, monkeypatch):
    monkeypatch.setattr(spellings, "Y", Y / 20)
    fit = fitted(spellings.ONE_VARIANCE[name])
    assert fit.tau2 == 0
    effects = fit.random_effects()
    expected = 0 if name == "log sd" else fit.params["mu"]
    assert_allclose(effects["estimate"], expected, atol=1e-12)
    assert_allclose(effects["se"], 1 if name == "log sd" else fit.se["mu"])


@pytest.mark.parametrize(("formula", "build"), SEVERAL)
def test_several_variances(formula, build):
    fit, expected = fitted(build), by_formula(formula)
    own = fit.params.to_numpy(copy=True)
    is_sd = expected.params.index.str.startswith("tau2")
    own[is_sd] **= 2
    if build is spellings.factor_by_hand:
        own[4] = 2 * own[4] - 1
    assert_allclose(own, expected.params, rtol=1e-5, atol=1e-7)
    assert_allclose(fit.se[:2], expected.se[:2], rtol=1e-5)
    assert fit.tau2 == pytest.approx(expected.tau2, rel=1e-5)


def test_results_are_on_the_users_scales():
    fit, expected = fitted(spellings.lkj_non_centred), by_formula("yi ~ x + (x | a)")
    assert list(fit.params.index[2:]) == ["chol_stds[0]", "chol_stds[1]", "chol_corr[0, 1]", "own"]
    ours, theirs = fit.summary().to_numpy(copy=True), expected.summary().to_numpy()
    ours[np.ix_([2, 3, 5], [0, 2, 3])] **= 2
    assert_allclose(ours[:, [0, 2, 3, 4]], theirs[:, [0, 2, 3, 4]], rtol=1e-4, atol=1e-7)
    effects = expected.random_effects()["estimate"]
    assert_allclose(fit.point["u"].T, [effects["Intercept | a"], effects["x | a"]], atol=1e-6)
    assert fit.point["chol_corr"][0, 1] == pytest.approx(fit.params["chol_corr[0, 1]"])
    stored = pickle.loads(pickle.dumps(fit))
    assert stored.random_effects().equals(fit.random_effects())


@pytest.mark.parametrize("penalty", [pytest.param("none", marks=pytest.mark.slow), "mean"])
@pytest.mark.parametrize("name", ["sleep", "uncorrelated", "crossed"])
def test_against_lme4(name, penalty):
    def penicillin():
        table = pd.DataFrame(cases.PEERS["lme4"]["crossed"]["table"])
        plates = pm.Normal("u", 0, pm.HalfFlat("plate"), shape=(24, 1))
        samples = pm.HalfFlat("sample") * pm.Normal("z", shape=6)
        observed = table.pivot(index="plate", columns="sample", values="diameter").to_numpy()
        pm.Normal("y", pm.Flat("mu") + plates + samples, pm.HalfFlat("sigma"), observed=observed)

    sleep = functools.partial(spellings.sleep, brpl.datasets.sleep(), name == "sleep")
    fit = fitted(penicillin if name == "crossed" else sleep, penalty)
    expected = cases.PEERS["lme4"][name][penalty]
    assert_allclose(fit.params, expected["beta"] + expected["spread"], rtol=2e-5)
    assert_allclose(fit.se[: len(expected["se"])], expected["se"], rtol=2e-5)
    assert_allclose(fit.point["u"], expected["effects"], atol=1e-3)
    with pytest.raises(ValueError, match="See params"):
        _ = fit.tau2
    if (name, penalty) == ("sleep", "none"):
        limits = np.array(cases.PEERS["lme4"]["sleep"]["limits"])[[4, 5, 0, 2, 1, 3]]
        assert_allclose(fit.confint(), limits, rtol=1e-4, atol=1e-4)


def check_against_dense(build, described, to_natural=np.square):
    fit, p = fitted(build), described.design.shape[1]
    natural, top = described.maximum("median", starts=4)
    assert described.objective(to_natural(fit.params.to_numpy()[p:]), "median") > top - 1e-8
    assert_allclose(to_natural(fit.params.to_numpy()[p:]), natural, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("named", [False, True])
def test_effects_that_sum_to_zero(named):
    def plain():
        spellings.rows(spellings.mu() + pm.ZeroSumNormal("u", spellings.sd(), shape=8)[A])

    def with_dims():
        import pymc.dims as pmd

        pm.modelcontext(None).add_coords({"a": range(8), "row": range(len(A))})
        centre, u = (
            pmd.Normal("mu"),
            pmd.ZeroSumNormal("u", pmd.HalfNormal("tau"), core_dims="a", dims=("a",)),
        )
        a, v, y = (
            pmd.Data(n, each, dims=("row",)) for n, each in zip("ivy", [A, VI, YI], strict=True)
        )
        pmd.Normal(
            "obs", centre + u.isel(a=a), pmd.math.sqrt(v + pmd.HalfNormal("own") ** 2), observed=y
        )

    ones = np.ones(len(A))
    terms = [(ones, dense.same(A) - 1 / 8), (ones, np.eye(len(A)))]
    check_against_dense(with_dims if named else plain, dense.Dense(YI, ones[:, None], VI, terms))


def test_a_variance_for_each_subgroup_and_a_group_level_predictor():
    kind, size = np.arange(8) % 2, np.linspace(-1, 1, 8)

    def build():
        centre = spellings.mu() + pm.Normal("slope") * size
        u = pm.Normal("u", centre, spellings.sd(shape=2)[kind])
        pm.Normal("y", u[A], spellings.sd("sigma", shape=2)[(X > 0).astype(int)], observed=YI)

    terms = [(kind[A] == each, dense.same(A)) for each in (0, 1)]
    terms += [(side, np.eye(len(A))) for side in (X <= 0, X > 0)]
    design = np.column_stack([np.ones(len(A)), size[A]])
    check_against_dense(build, dense.Dense(YI, design, np.zeros(len(A)), terms))


@pytest.mark.parametrize("explicit", [False, True])
def test_two_outcomes_with_a_known_covariance(explicit):
    _, table, keywords = cases.multilevel_arguments("berkey1998")
    blocks = np.array([keywords["variance"][i : i + 2, i : i + 2] for i in range(0, 10, 2)])

    def build():
        means, chol = pm.Flat("mu", shape=2), spellings.lkj()[0]
        effect = table["yi"].to_numpy().reshape(5, 2)
        if explicit:
            pm.MvNormal(
                "y", pm.MvNormal("u", means, chol=chol, shape=(5, 2)), blocks, observed=effect
            )
        else:
            pm.MvNormal("y", means, blocks + chol @ chol.T, observed=effect)

    ours = fitted(build).params.to_numpy() ** [1, 1, 2, 2, 1]
    assert_allclose(ours[[1, 0, 3, 2, 4]], cases.fit_multilevel("berkey1998").params, rtol=1e-5)


def test_coefficients_that_sum_to_zero():
    def build():
        mean = spellings.mu() + pm.ZeroSumNormal("b", 3, shape=4)[spellings.C]
        spellings.rows(mean + pm.Normal("u", 0, spellings.sd(), shape=8)[A])

    expected = brpl.fit("yi ~ C(c, contr.sum) + (1 | a)", TABLE, variance="vi")
    fit = fitted(build)
    assert_allclose(fit.params ** np.array([1, 1, 1, 1, 2, 2]), expected.params, rtol=1e-5)
    assert fit.point["b"].sum() == pytest.approx(0, abs=1e-12)


def with_priors(build):
    with pm.Model():
        build()
        brpl.add_penalty()
        with pytest.warns(UserWarning, match=r"find_map\(priors=False\)"):
            return brpl.find_map()


@pytest.mark.slow
def test_priors_are_densities_on_standard_deviations_and_correlations():
    def build():
        fixed = pm.Flat("mu") + pm.Flat("b") * X
        both = pm.MvNormal("u", np.zeros(2), chol=spellings.lkj()[0], shape=(8, 2))
        spellings.rows(fixed + both[A, 0] + both[A, 1] * X)

    def prior(natural):
        sd = np.sqrt(natural[[0, 1, 3]])
        return np.log1p(-(natural[2] ** 2) + 1e-300) - sd[:2].sum() + stats.norm.logpdf(sd[2], 0, 2)

    fit, described = with_priors(build), dense.described("yi ~ x + (x | a)", TABLE)
    natural, top = described.maximum("median", prior=prior, starts=4)
    assert_allclose(fit.params[2:] ** np.array([2, 2, 1, 2]), natural, rtol=1e-4)
    upper = fit.confint().loc["b", "upper"]
    held = described.maximum("median", {1: upper}, prior=prior, starts=4)[1]
    assert 2 * (top - held) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Normal", "Laplace"])
def test_priors_on_coefficients_with_several_variances(family):
    def build():
        u = pm.Normal("u", 0, pm.HalfFlat("tau"), shape=8)
        variance = VI + pm.HalfFlat("tau2")
        pm.Normal(
            "y", getattr(pm, family)("mu", 0.1, 0.05) + u[A], pm.math.sqrt(variance), observed=YI
        )

    fit, described = with_priors(build), dense.described("yi ~ 1 + (1 | a)", TABLE)
    density = (stats.norm if family == "Normal" else stats.laplace)(0.1, 0.05)

    def profile(value):
        return described.maximum("median", {0: value}, starts=2)[1] + density.logpdf(value)

    estimate, top = fit.params["mu"], profile(fit.params["mu"])
    assert max(profile(estimate - 1e-3), profile(estimate + 1e-3)) < top
    for limit in fit.confint().loc["mu"]:
        assert 2 * (top - profile(limit)) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)


def test_a_density_that_is_infinite_at_an_end():
    def vague():
        return pm.Gamma("t", 1e-3, 1e-3)

    fit = with_priors(
        lambda: spellings.schools(pm.Normal("u", pm.Flat("mu"), tau=vague(), shape=8))
    )
    described = dense.Dense(Y, np.ones((8, 1)), SE**2, [(np.ones(8), np.eye(8))])
    prior = stats.gamma(1e-3, scale=1e3)
    natural, _ = described.maximum("median", prior=lambda v: prior.logpdf(1 / v[0]), starts=4)
    assert fit.tau2 == pytest.approx(natural[0], rel=1e-4)
    for build in (
        lambda: spellings.schools(pm.Normal("u", pm.Flat("mu"), vague(), shape=8)),
        lambda: spellings.rows(pm.Normal("u", pm.Flat("mu"), vague(), shape=8)[A]),
    ):
        with pm.Model():
            build()
            with pytest.raises(ValueError, match=r'maximum in "t".*priors=False'):
                brpl.find_map()
            assert brpl.find_map(priors=False).params["t"] > 0


def test_bounds_are_left_out_with_the_priors():
    fit = fitted(
        lambda: spellings.schools(pm.Normal("u", spellings.mu(), pm.Uniform("t", 0, 1), shape=8))
    )
    assert fit.tau2 == pytest.approx(brpl.fit(Y, se=SE).tau2)
    assert set(fit.point) == {"mu", "t", "u"}


def test_a_hyperprior_is_left_out_or_refused():
    with pm.Model():
        spellings.schools(
            pm.Normal("u", spellings.mu(), pm.HalfNormal("tau", spellings.sd("s")), shape=8)
        )
        brpl.add_penalty()
        with pytest.raises(ValueError, match=r'depends on the free variable "s".*priors=False'):
            brpl.find_map()
        assert brpl.find_map(priors=False).tau2 == pytest.approx(brpl.fit(Y, se=SE).tau2)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["1", "days"])
@pytest.mark.filterwarnings("ignore:For backward compatibility")  # from pandas, inside Bambi
def test_bambi(term):
    bambi = pytest.importorskip("bambi")
    table = brpl.datasets.sleep().astype({"subject": str})
    model = bambi.Model(f"reaction ~ days + ({term} | subject)", table)
    model.build()
    brpl.add_penalty("mean", model=model.backend.model)
    fit = brpl.find_map(model.backend.model, priors=False)
    slope, intercept = cases.PEERS["lme4"]["uncorrelated"]["mean"]["beta"][::-1]
    assert fit.params["days"] == pytest.approx(slope)
    assert fit.params.filter(like="Intercept").item() == pytest.approx(intercept + 4.5 * slope)
    if term == "days":
        spread = fit.params[["1|subject_sigma", "days|subject_sigma", "sigma"]]
        assert_allclose(spread, cases.PEERS["lme4"]["uncorrelated"]["mean"]["spread"], rtol=2e-5)


def test_tau2_of_effects_that_sum_to_zero_is_their_scale_squared():
    def build():
        u = pm.ZeroSumNormal("u", spellings.sd(), shape=8)
        pm.Normal("obs", spellings.mu() + u[A], np.sqrt(VI), observed=YI)

    fit = fitted(build)
    assert fit.tau2 == pytest.approx(fit.params["tau"] ** 2)
