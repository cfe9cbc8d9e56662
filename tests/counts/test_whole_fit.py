"""Every method of a fit of counts, each held against another way to the same number."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pytensor.compile import Mode
from scipy import optimize, special, stats

import pymc_brpl as brpl
from pymc_brpl.results import analysis_of
from tests.counts import checks
from tests.counts.reviews import KINDS, Review, draw, review
from tests.references import exact

CELLS = ["events_treated", "n_treated", "events_control", "n_control"]
ODDS = f"odds_ratio({', '.join(CELLS)})"
PYTHON = Mode("py", "fast_compile")


@pytest.fixture(scope="module")
def trials():
    table = brpl.datasets.catheters()
    return table.assign(era=np.where(table["year"] < 2000, "early", "late"))


@pytest.fixture(scope="module")
def pooled(trials):
    return brpl.fit(f"{ODDS} ~ 1", trials, labels="trial")


@pytest.fixture(scope="module")
def by_era(trials):
    return brpl.fit(f"{ODDS} ~ era", trials, labels="trial")


def test_means_predictions_and_derived_agree_with_another_coding(trials, by_era):
    right = brpl.fit(f"{ODDS} ~ 0 + era", trials).summary()[:2].to_numpy()
    late = by_era.derived({"late": lambda p: p["Intercept"] + p["era[T.late]"]})
    assert_allclose(by_era.means("era"), right, rtol=1e-4)
    assert_allclose(late, right[1:], rtol=1e-4)
    assert_allclose(by_era.predict({"era": ["early", "late"]}).iloc[:, :4], right[:, :4], rtol=1e-4)
    assert_allclose(np.diag(by_era.cov), by_era.se[:2] ** 2)


@pytest.fixture(scope="module")
def grid(pooled):
    """Give means and values of tau2 that cover the confidence region, and their statistics."""
    axes = np.linspace(-2.4, -0.6, 70), np.linspace(0, 4, 70)
    mean, tau2 = (each.ravel() for each in np.meshgrid(*axes))
    held = analysis_of(pooled).profile.hold(np.ones((4900, 1, 1)), mean[:, None], tau2[:, None])
    return mean, tau2, held.ratio


@pytest.mark.slow
def test_a_function_of_the_mean_and_tau2_against_a_grid(pooled, grid):
    analysis, (mean, tau2, ratios) = analysis_of(pooled), grid
    accepted = (mean / np.sqrt(1 + tau2))[ratios <= exact.CUT]
    found = pooled.derived({"scaled": lambda p: p["Intercept"] / (1 + p["tau2"]) ** 0.5}).iloc[0]
    assert 0 <= accepted.min() - found["lower"] < 0.01
    assert 0 <= found["upper"] - accepted.max() < 0.01
    mean, tau2 = pooled.params
    gradient = np.array([1, -mean / (1 + tau2) / 2]) / np.sqrt(1 + tau2)
    information = exact.Exact("odds_ratio", analysis.counts.cells, most=1).expect([mean], tau2)[1]
    assert_allclose(found["se"] ** 2, gradient @ np.linalg.solve(information, gradient), 1e-3)
    gap = pooled.params - [-1, 0.5]
    wald = pooled.test({"Intercept": -1, "tau2": 0.5}, method="wald")
    assert wald.statistic == pytest.approx(gap @ information @ gap, 1e-3)


def test_a_profile_prediction_is_the_extreme_of_mean_and_deviation(pooled, grid):
    mean, tau2, ratios = grid
    room = exact.CUT - ratios
    mean, half = mean[room > 0], np.sqrt(tau2 * room.clip(0))[room > 0]
    found = pooled.predict(prediction="profile").filter(like="prediction").iloc[0]
    assert_allclose(found, [np.min(mean - half), np.max(mean + half)], atol=3e-3)


def test_shrunken_effects_are_conditional_means(trials, pooled):
    table, (mean, tau2) = pooled.study_effects(), pooled.params
    prior = stats.norm.pdf(exact.LATTICE, mean, np.sqrt(tau2))
    for cells, (_, row) in zip(trials[CELLS].to_numpy(float), table.iterrows(), strict=True):
        study = exact.Study("odds_ratio", cells)
        density = prior * study.given(exact.LATTICE)[study.seen]
        assert row["shrunken"] == pytest.approx(density @ exact.LATTICE / density.sum(), abs=1e-5)
    assert_allclose(pooled.random_effects()["estimate"], table["shrunken"] - mean, atol=1e-12)
    assert table["weight"].sum() == pytest.approx(100)
    assert table["hat"].sum() == pytest.approx(1)
    assert table.loc["Yucel 2004", "weight"] == 0
    assert table.loc["Bach 1996", "effect"] == -np.inf
    right = stats.contingency.odds_ratio([[2, 206], [9, 186]]).statistic
    assert np.exp(table.loc["Maki 1997", "effect"]) == pytest.approx(right)


def test_the_tables_of_large_counts_are_the_gaussian_ones():
    random = np.random.default_rng(3)
    cells = draw(random, "rate", [1e8 * random.uniform(0.1, 1, 6)], 0, 1e-3 * random.normal(size=6))
    x, (events, time) = np.arange(6.0), cells.T
    found = checks.fitted(Review("rate", cells, x))
    right = brpl.fit(np.log(events / time), variance=1 / events, moderators=x)
    for table in "study_effects", "random_effects", "heterogeneity":
        theirs = getattr(right, table)().to_numpy()
        assert_allclose(getattr(found, table)(), theirs, rtol=5e-3, atol=2e-6)


def test_subgroups_and_refits_are_fits_of_those_rows(trials, pooled):
    groups = pooled.subgroups("era")
    right = brpl.fit(f"{ODDS} ~ 1", trials[trials["era"] == "late"]).summary()
    assert_allclose(groups.loc[["late"], ["estimate", "lower", "upper"]], right.iloc[:1, [0, 2, 3]])
    few = trials.iloc[[2, 4, 8, 14]]
    without = brpl.fit(f"{ODDS} ~ 1", few).leave_one_out()
    right = brpl.fit(f"{ODDS} ~ 1", few.drop(4)).summary()
    assert_allclose(without.loc[4].iloc[:-1].to_numpy(float), right.to_numpy().ravel())


@pytest.mark.parametrize("penalty", ["median", "none"])
def test_sparse_subgroups_say_what_they_lack(trials, penalty):
    groups = trials["trial"].map({"Yucel 2004": "a", "Bach 1996": "b", "Maki 1997": "c"})
    groups[trials["year"] == 2003] = "d"
    table = brpl.fit(f"{ODDS} ~ 1", trials, penalty=penalty).subgroups(groups.fillna("e"))
    sparse = ["without tau2", "tau2 rests on the penalty and not on the data"]
    lone, both = sparse if penalty == "median" else ["no estimate"] * 2
    assert table["status"].tolist() == ["no information", lone, "without tau2", both, "ok"]
    assert table["estimate"].isna().tolist() == table["status"].str.startswith("no").tolist()


def test_the_bootstrap_finds_the_exact_test_of_a_common_proportion():
    fit = brpl.fit("proportion(y, n) ~ 1", pd.DataFrame({"y": [1, 0], "n": [18, 12]}), tau2=0)
    null, y = special.logit(0.12), np.arange(31)

    def height(logit):
        return (y + 1 / 6) * logit - (30 + 1 / 3) * np.logaddexp(0, logit)

    ratios = 2 * (height(special.logit((y + 1 / 6) / (30 + 1 / 3))) - height(null))
    probabilities = stats.binom.pmf(y, 30, 0.12)
    for alternative, tail in ("two-sided", ratios >= ratios[1]), ("less", y <= 1):
        options = {"method": "bootstrap", "alternative": alternative, "random_seed": 1}
        found = fit.test({"Intercept": null}, **options)
        assert found.statistic == pytest.approx(ratios[1])
        assert abs(found.pvalue - probabilities[tail].sum()) < 4 * found.mcse


def test_a_simulation_of_a_common_proportion_has_the_exact_coverage_and_centring():
    fit = brpl.fit("proportion(y, n) ~ 1", pd.DataFrame({"y": [2, 0], "n": [13, 7]}), tau2=0)
    with pytest.warns(UserWarning, match='no finite estimate of "Intercept" under penalty="none"'):
        table = fit.simulate(4000, 1).summary()
    assert table.loc[("none", "Intercept"), "bias"] == -np.inf
    truth, y = fit.params.iloc[0], np.arange(21)
    probabilities = stats.binom.pmf(y, 20, special.expit(truth))
    estimates = special.logit((y + 0.5) / 21)
    heights = [(y + 0.5) * logit - 21 * np.logaddexp(0, logit) for logit in (estimates, truth)]
    covers = 2 * (heights[0] - heights[1]) <= exact.CUT
    right = {"bias": estimates - truth, "underestimation": estimates <= truth, "coverage": covers}
    found = table.loc["mean", "Intercept"]
    for name, values in right.items():
        assert abs(found[name] - probabilities @ values) < 4 * found[f"{name}_mcse"]


@pytest.mark.slow
def test_replicates_with_tau2_are_calibrated_where_counts_are_large():
    table = pd.DataFrame({"y": [310, 220, 275, 190, 345, 260], "n": 1000})
    fit = brpl.fit("proportion(y, n) ~ 1", table)
    sizes = brpl.effect_sizes.logit_proportion("y", "n", data=table)
    gaussian = brpl.fit("effect ~ 1", sizes, variance="variance")
    found, right = (
        each.test({"Intercept": -0.85}, method="bootstrap", n=n, random_seed=2)
        for each, n in ((fit, 399), (gaussian, 9999))
    )
    assert abs(found.pvalue - right.pvalue) < 4 * found.mcse
    found, right = fit.simulate(120, 2).summary(), gaussian.simulate(10_000, 2).summary()
    for name in "bias", "underestimation":
        assert np.all(np.abs(found[name] - right[name]) < 4 * found[f"{name}_mcse"])


def test_a_pickle_keeps_every_result(by_era):
    again = pickle.loads(pickle.dumps(by_era))
    pd.testing.assert_frame_equal(again.summary(), by_era.summary())
    pd.testing.assert_frame_equal(again.study_effects(), by_era.study_effects())
    assert repr(again) == repr(by_era)


@pytest.mark.parametrize(("seed", "tau2"), [(8, None), (21, None), (30, None), (43, 0.3)])
def test_the_models_logp_is_the_objective_that_is_searched(seed, tau2):
    case = review(seed)
    fit = checks.fitted(case, checks.penalty_of(seed), tau2=tau2)
    model = cloudpickle.loads(cloudpickle.dumps(fit.model))
    logp = model.compile_logp(jacobian=False, mode=PYTHON)
    profile, p = analysis_of(fit).profile, len(fit.cov)

    def at(beta, psi):
        return logp({"beta": beta} | ({} if tau2 else {"tau2_log__": np.log(psi)}))

    beta, random = fit.params.to_numpy()[:p], np.random.default_rng(seed)
    for psi in 1e-4, 0.3, 40.0:
        moved = beta + np.linalg.cholesky(fit.cov) @ random.normal(size=p)
        null = dict(zip(fit.params.index, [*moved, psi], strict=False))
        fall = at(beta, max(fit.tau2, 1e-14)) - at(moved, psi)
        assert 2 * fall == pytest.approx(fit.test(null).statistic, abs=1e-5)
    assert_allclose(fit.point["beta"], profile.beta)


@pytest.mark.parametrize("kind", KINDS)
def test_the_model_is_a_distribution_of_the_counts(kind):
    cells = np.array([[2, 9, 1, 7], [0, 5, 3, 8], [4, 6, 4, 9]], float)
    cells = cells if "ratio" in kind else cells[:, :2]
    case, point = Review(kind, cells), {"beta": np.array([-0.7]), "tau2_log__": np.log(0.4)}
    model = brpl.meta_regression(case.formula, case.table)
    right, means = 0.0, []
    for study in (exact.Study(kind, row) for row in cells):
        probabilities = study.scores(study.offset - 0.7, 0.4)[0]
        right += np.log(probabilities[study.seen])
        means.append(probabilities[: len(study.y)] @ study.y[: len(probabilities)] - study.seen)
    likelihood = model.compile_fn(model.observedlogp, inputs=model.value_vars, mode=PYTHON)
    assert likelihood(point) == pytest.approx(right, abs=1e-5)
    logp, dlogp = model.compile_logp(mode=PYTHON), model.compile_dlogp(mode=PYTHON)
    slopes = optimize.approx_fprime(
        [-0.7, np.log(0.4)], lambda v: logp({"beta": v[:1], "tau2_log__": v[1]}), 1e-4
    )
    assert_allclose(dlogp(point), slopes, atol=2e-3)
    fixed = pm.do(model, {"beta": point["beta"], "tau2": 0.4})
    draws = pm.draw(fixed["y"], 400, random_seed=1, mode=PYTHON) - cells[:, 0]
    assert np.all(np.abs(draws.mean(axis=0) - means) < 4 * draws.std(axis=0) / 20)


def test_the_model_follows_new_counts(trials):
    model = brpl.meta_regression(f"{ODDS} ~ 1", trials)
    logp, point = model.compile_logp(mode=PYTHON), {"beta": np.array([-1.0]), "tau2_log__": 0.0}
    before, other = logp(point), trials.assign(events_treated=trials["events_treated"] + 1)
    pm.set_data({"events_treated": other["events_treated"].to_numpy()}, model)
    right = brpl.meta_regression(f"{ODDS} ~ 1", other).compile_logp(mode=PYTHON)(point)
    assert logp(point) == pytest.approx(right)
    assert abs(right - before) > 0.1
    pm.set_data({"events_treated": other["n_treated"].to_numpy() + 1}, model)
    with pytest.raises(ValueError, match="at most n_treated"):
        logp(point)


@pytest.mark.filterwarnings("ignore:Some replicates")
def test_a_replicate_that_ties_with_the_truth_is_no_overestimate():
    table = pd.DataFrame({"y": [0, 2, 1, 0], "n": [20, 30, 25, 40]})
    fit = brpl.fit("proportion(y, n) ~ 1", table, tau2=0)
    found = fit.simulate(600, 3).estimates["median", "Intercept"]
    totals = np.round(special.expit(found) * (115 + 1 / 3) - 1 / 6)
    assert 0.15 < (totals == 3).mean() == (found == fit.params["Intercept"]).mean()
