"""method="calibrated", against exact distributions, plain simulation and its own definition."""

import functools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pymc_brpl as brpl
from pymc_brpl import _kernel
from pymc_brpl._montecarlo import cutoffs
from pymc_brpl._montecarlo.reference import Reference
from pymc_brpl._montecarlo.tau2_tails import Tau2Tails
from pymc_brpl.inference._methods.calibrated import calibrate
from tests import cases
from tests.cases import PENALTIES, assert_within
from tests.plots.test_plots import assert_legible
from tests.references import oracle

EFFECT = np.array([0.1, 1.3, -0.4, 0.9, 2.0])
VARIANCE = np.array([0.05, 0.02, 0.11, 0.05, 0.07])
DOSE = np.array([1.0, 2, 0, 0, 2])
DESIGN = np.column_stack([np.ones(5), DOSE])
CALIBRATED = {"method": "calibrated"}
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture(scope="module")
def fit():
    return brpl.fit(EFFECT, variance=VARIANCE, moderators=DOSE)


@pytest.fixture(scope="module")
def pair():
    return brpl.fit([0.2, 0.6], variance=[0.02, 0.03])


def own_fit(variance, offset=0.0, prior=pm.HalfFlat, slope=pm.Flat):
    with pm.Model():
        mean = pm.Flat("Intercept") + slope("x1") * DOSE + offset
        pm.Normal("y", mean, pm.math.sqrt(variance(prior("theta"))), observed=EFFECT + offset)
        brpl.add_penalty()
        return brpl.find_map()


def test_two_studies(pair):
    assert pair.confint().loc["Intercept", "upper"] > 60
    assert_within(pair.confint(**CALIBRATED).loc["Intercept"], [-2.1, 2.9], 0.05)


@pytest.mark.parametrize(
    ("k", "p", "penalty"),
    [(3, 1, "median"), slow(2, 1, "median"), slow(3, 1, "none"), slow(5, 2, "mean")],
)
def test_equal_variances_and_a_large_spread_give_students_interval(k, p, penalty):
    effect, design = 1e5 * EFFECT[:k], DESIGN[:k, :p]
    fit = brpl.fit(effect, variance=np.ones(k), moderators=design[:, 1:], penalty=penalty)
    beta, (rss,), *_ = np.linalg.lstsq(design, effect)
    se = np.sqrt(rss / (k - p) * np.diag(np.linalg.inv(design.T @ design)))
    for level, error in (0.5, 0.01), (0.95, 0.01), (0.9999, 0.03):
        limits = fit.confint(level, **CALIBRATED).to_numpy()[:-1] - beta[:, None]
        assert_allclose(limits, np.outer(se, stats.t.interval(level, k - p)), rtol=error)
    result = fit.test({"Intercept": beta[0] - 3 * se[0]}, **CALIBRATED)
    assert_within(result.pvalue, 2 * stats.t.sf(3, k - p), 4 * result.mcse)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("k", [2, 5])
def test_equal_variances_give_tau2_its_chi_squared_tails(k, penalty):
    fit = brpl.fit(EFFECT[:k], variance=np.full(k, 0.1), penalty=penalty)
    for tau2, alternative in (0, "two-sided"), (0.05, "greater"), (3, "less"), (1e4, "less"):
        q = k * np.var(EFFECT[:k]) / (0.1 + tau2)
        exact = (stats.chi2.cdf if alternative == "less" else stats.chi2.sf)(q, k - 1)
        result = fit.test({"tau2": tau2}, alternative=alternative, **CALIBRATED)
        assert_within(result.pvalue, exact, 4 * result.mcse)


@pytest.mark.slow
def test_nearly_equal_effects_give_tau2_its_exact_upper_limit():
    fit = brpl.fit([0.3, 0.32], variance=[0.02, 0.03])
    upper = fit.confint(alternative="less", **CALIBRATED).loc["tau2", "upper"]
    assert upper == pytest.approx((0.02**2 / stats.chi2.ppf(0.05, 1) - 0.05) / 2, rel=1e-3)
    tied = brpl.fit([0.3, 0.3], variance=[0.02, 0.03])
    assert tied.confint(alternative="less", **CALIBRATED).loc["tau2"].tolist() == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_distributions_are_those_of_plain_simulation(penalty):
    variance, design, n = np.array([9, 1, 3, 6.0]), DESIGN[:4], 50_000
    reference, random = Reference(variance, design, penalty), np.random.default_rng(0)
    tables, tails = cutoffs.of_coefficients(reference), Tau2Tails(reference)
    room = 4 * np.sqrt(0.1 * 0.9 / n)
    for tau2 in 0, 2.5, 40:
        effect = random.normal(size=(n, 4)) * np.sqrt(variance + tau2)
        request = {"nulls": np.zeros((1, 2)), "tau2": tau2}
        fits = _kernel.fit_block(effect, variance, _kernel.share(design), penalty, **request)
        cuts = [table.cut(np.log1p([tau2]), 0.9)[0] for table in tables]
        sizes = np.mean(fits.roots[:, 0] ** 2 > cuts, axis=0)
        assert np.all(sizes < 0.1 + room)
        if penalty == "median":  # the others have one cut-off, the largest
            assert_within(sizes, 0.1, room)
        ratio = np.quantile(fits.ratio[fits.ratio > 0], 0.9)
        share = np.mean(fits.ratio > ratio)
        pvalue, _ = tails.beyond(np.log1p(tau2), np.sqrt(ratio), 0)
        assert_within(pvalue, share, 4 * np.sqrt(share * (1 - share) / n))


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["none", "mean"])
def test_other_penalties_take_the_cutoff_of_the_worst_tau2(penalty):
    # With equal variances that is an infinite tau2, where the ratio is a function of Student's t.
    fit = brpl.fit([0.1, 0.3], variance=[1, 1], penalty=penalty)
    limits = fit.confint(**CALIBRATED).loc["Intercept"]
    cut = (2 if penalty == "none" else 1) * np.log1p(stats.t.ppf(0.975, 1) ** 2)
    assert_allclose(fit.profile("Intercept", limits), cut, rtol=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("df", [1, 2])
def test_tau2s_tails_hold_across_the_bend_at_the_boundary(df):
    tails = Tau2Tails(Reference(np.ones(df + 1), np.ones((df + 1, 1)), "mean"))
    for u in np.linspace(0.5, 9, 25):
        for exact in np.geomspace(1e-3, 0.9, 30):
            q = stats.chi2.ppf(exact, df)
            total = max(q / df, np.exp(-u))  # the estimate of 1 + tau2, over the truth
            root = np.sign(total - 1) * np.sqrt(q - q / total - df * np.log(total))
            pvalue, error = tails.beyond(u, root, -1)
            assert_within(pvalue, exact, 4 * error)


@pytest.mark.slow
def test_a_limit_is_where_no_tau2_accepts_any_longer(fit):
    tau2 = VARIANCE.min() * np.expm1(u := np.arange(0, 15, 0.002))
    cut = cutoffs.of_coefficients(Reference(VARIANCE, DESIGN, "median"))[1].cut(u, 0.95)
    top = oracle.maximum(EFFECT, VARIANCE, DESIGN, "median")[1]
    for limit in fit.confint(**CALIBRATED).loc["x1"]:
        held = oracle.objective(EFFECT, VARIANCE, DESIGN, tau2, "median", {1: limit})
        assert np.min(2 * (top - held) - cut) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("level", [slow(0.3), 0.95])
def test_the_pvalue_at_a_limit_is_one_less_the_level(fit, level, alternative):
    options = {"alternative": alternative, **CALIBRATED}
    limits = fit.confint(level, **options).loc[["x1", "tau2"]].stack()
    limits = limits[np.isfinite(limits) & (limits != 0)]
    assert len(limits) == (4 if alternative == "two-sided" else 2)
    for (name, _), limit in limits.items():
        result = fit.test({name: limit}, **options)
        assert result.pvalue == pytest.approx(1 - level, rel=1e-4)
        assert 0 < result.mcse < 0.005


def test_summary(fit):
    table = fit.summary(0.9, **CALIBRATED)
    assert_frame_equal(table[["estimate", "se"]], fit.summary()[["estimate", "se"]])
    assert_frame_equal(table[["lower", "upper"]], fit.confint(0.9, **CALIBRATED))
    assert list(table["pvalue"]) == [fit.test({n: 0}, **CALIBRATED).pvalue for n in table.index]
    ratios = fit.summary(0.9, ratio=True, **CALIBRATED)
    assert_allclose(ratios["upper"], [*np.exp(table["upper"][:2]), table.loc["tau2", "upper"]])


def test_pvalues_at_the_extremes(fit):
    for name in "x1", "tau2":
        assert fit.test({name: fit.params[name]}, **CALIBRATED).pvalue == pytest.approx(1)
        far = fit.test({name: 1e30}, **CALIBRATED)
        assert far.pvalue == far.mcse == 1e-8
    assert fit.test({"tau2": 0}, alternative="less", **CALIBRATED).pvalue == 1


@pytest.mark.slow
def test_digits_ignore_threads_units_and_order(fit, monkeypatch):
    expected = fit.summary(**CALIBRATED)
    monkeypatch.setattr(_kernel, "threads", lambda: 3)
    copy = pickle.loads(pickle.dumps(fit))
    assert_frame_equal(copy.summary(**CALIBRATED), expected, check_exact=True)
    order = [3, 1, 4, 0, 2]
    other = brpl.fit(
        1e3 * EFFECT[order], variance=1e6 * VARIANCE[order], moderators=DOSE[order] / 7
    )
    table = other.summary(**CALIBRATED)
    table.iloc[:, :4] /= np.array([[1e3], [7e3], [1e6]])
    assert_frame_equal(table, expected, rtol=1e-6)


def test_tau2s_tails_ignore_threads(monkeypatch):
    tails, results = Tau2Tails(Reference(np.geomspace(1, 1000, 5), DESIGN, "median")), set()
    for threads in 1, 2:
        monkeypatch.setattr(_kernel, "threads", lambda threads=threads: threads)
        results.add(tails.beyond(3.0, 1.5, 0))
    assert len(results) == 1


def test_a_fit_simulates_once_and_does_not_pickle_it(fit, monkeypatch):
    expected = fit.summary(**CALIBRATED)
    monkeypatch.delattr(_kernel, "fit_block")
    assert_frame_equal(fit.summary(**CALIBRATED), expected)
    assert 0 < fit.test({"Intercept": 1}, **CALIBRATED).pvalue < 1
    fresh = brpl.fit(EFFECT, variance=VARIANCE, moderators=DOSE)
    assert pickle.dumps(fit) == pickle.dumps(fresh)


SCALES = {
    "sd": (pm.HalfFlat, lambda t: t**2, "less"),
    "log": (pm.Flat, np.exp, "less"),
    "precision": (pm.HalfFlat, lambda t: 1 / t, "greater"),
}


@pytest.mark.parametrize("scale", [slow("sd"), slow("log"), "precision"])
def test_own_models_on_other_scales(fit, scale):
    prior, to_tau2, alternative = SCALES[scale]
    own = own_fit(lambda theta: VARIANCE + to_tau2(theta), np.arange(5.0) ** 2, prior)
    limits, expected = own.confint(**CALIBRATED).to_numpy(), fit.confint(**CALIBRATED).to_numpy()
    assert_allclose([*limits[:2], np.sort(to_tau2(limits[2]))], expected, rtol=1e-5)
    assert limits[2, 0] < limits[2, 1]
    result = own.test({"theta": 2.0}, alternative=alternative, **CALIBRATED)
    same = fit.test({"tau2": to_tau2(2.0)}, alternative="less", **CALIBRATED)
    assert result.pvalue == pytest.approx(same.pvalue)


@pytest.mark.slow
def test_unequal_loadings_are_a_rescaling_of_the_studies():
    loading = np.array([1, 4, 2, 1, 3.0])
    own, root = own_fit(lambda theta: VARIANCE + loading * theta), np.sqrt(loading)
    plain = brpl.fit(
        EFFECT / root,
        variance=VARIANCE / loading,
        moderators=DESIGN / root[:, None],
        intercept=False,
    )
    assert_allclose(own.summary(**CALIBRATED), plain.summary(**CALIBRATED), rtol=1e-5)


@pytest.mark.slow
def test_a_split_set_gives_its_hull_and_a_warning():
    fit = brpl.fit(**cases.hard_arguments("split confidence set, median"))
    with pytest.warns(UserWarning, match='"tau2" is in separate pieces'):
        lower, upper = fit.confint(**CALIBRATED).loc["tau2"]
    between = np.geomspace(lower, upper, 8)[1:-1]
    assert min(fit.test({"tau2": value}, **CALIBRATED).pvalue for value in between) < 0.05


def test_refusals_say_what_to_use(fit):
    with pytest.warns(UserWarning, match="priors"):
        informed = own_fit(lambda theta: VARIANCE + theta, slope=pm.Normal)
    many = brpl.fit(np.arange(1001.0), variance=np.ones(1001))
    for other, cause in (informed, '"x1"'), (own_fit(lambda t: t), "known"), (many, "1,000"):
        assert "calibrated" not in repr(other)
        with pytest.raises(ValueError, match=f'{cause}.*Use method="profile"'):
            other.summary(**CALIBRATED)
    with pytest.raises(ValueError, match='would ignore "x1"'):
        informed.test({"x1": 0}, **CALIBRATED)
    with pytest.raises(ValueError, match='would ignore "x1"'):
        brpl.plot_forest(informed, **CALIBRATED)
    with pytest.raises(ValueError, match=r'one parameter at a time.*"bootstrap"'):
        fit.test({"x1": 0, "tau2": 0}, **CALIBRATED)
    with pytest.raises(ValueError, match="less extreme level"):
        fit.confint(1 - 1e-9, **CALIBRATED)
    for call in fit.summary, fit.confint, lambda **options: brpl.plot_forest(fit, **options):
        with pytest.raises(ValueError, match='Did you mean "calibrated"'):
            call(method="calibrate")


def test_the_display_points_to_it_with_few_studies(pair):
    assert 'method="calibrated"' in repr(pair)
    assert "calibrated" in pair._repr_html_()
    assert "calibrated" not in repr(cases.fit_bcg())


@pytest.mark.slow
def test_forest_plots(pair, fit):
    pooled = brpl.plot_forest(pair, **CALIBRATED)
    moderated = brpl.plot_forest(fit, xlim=(-2, 4), **CALIBRATED)  # so that no diamond is cut
    lower, upper = pair.confint(**CALIBRATED).loc["Intercept"]
    assert f"0.40 [−{-lower:.2f}, {upper:.2f}]" in [text.get_text() for text in pooled.texts]
    assert "calibrated" in pooled.get_yticklabels()[-1].get_text()
    # The mean at a dose of 2 is the intercept once the dose is measured from there.
    centred = brpl.fit(EFFECT, variance=VARIANCE, moderators=DOSE - 2)
    for study, same in (2, fit), (1, centred):
        corners = moderated.patches[study].get_xy()[:, 0]
        assert_allclose(corners[[0, 2]], same.confint(**CALIBRATED).iloc[0], rtol=1e-6)
    for ax in pooled, moderated:
        assert_legible(ax)
        plt.close(ax.figure)


@pytest.mark.slow
@pytest.mark.parametrize(("k", "ratio"), [(2, 2), (5, 1000)])
def test_the_monte_carlo_error_is_small_and_not_understated(k, ratio):
    fit = brpl.fit(EFFECT[:k], variance=np.geomspace(0.5 / ratio, 0.5, k))
    runs = [calibrate(fit._analysis, stream) for stream in range(10)]
    row = np.ones(1)
    lengths = np.diff([[c.limits(row, 0.95)[:2], c.tau2_limits(0.95, 0)[:2]] for c in runs])
    assert np.all(lengths.std(axis=0, ddof=1) < 0.01 * lengths.mean(axis=0))
    pvalues, errors = np.transpose([[c.pvalue(row, -1), c.tau2_pvalue(4, 0)] for c in runs])
    assert_within(pvalues, pvalues.mean(axis=1, keepdims=True), 4 * errors.mean(axis=1)[:, None])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_hostile_analyses(seed):
    (effect,), (variance,), design = oracle.hostile_analysis(np.random.default_rng(seed))
    keep = min(len(effect), 8)
    fit = brpl.fit(
        effect[:keep],
        variance=variance[:keep],
        moderators=design[:keep, 1:2] + np.arange(keep)[:, None],
        penalty=PENALTIES[seed % 3],
    )
    with cases.pieces_allowed():
        limits = fit.confint(**CALIBRATED)
    assert np.all((limits["lower"] <= fit.params) & (fit.params <= limits["upper"]))
    for (name, _), limit in limits.stack().items():
        pvalue = fit.test({name: limit}, **CALIBRATED).pvalue
        assert pvalue >= 0.05 if limit == 0 else pvalue == pytest.approx(0.05, rel=1e-3)
