"""One question has one answer, through every call, by every method and on every scale."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_brpl as brpl
from pymc_brpl.inference import _methods
from pymc_brpl.inference._methods.wald import Wald
from tests.plots import drawn

METHODS = ["profile", "wald", "calibrated", "robust"]
BACK = {None: np.asarray, "ratio": np.exp, "proportion": special.expit, "correlation": np.tanh}
SYMBOLIC = {None: lambda x: x, "ratio": pt.exp, "proportion": pt.sigmoid, "correlation": pt.tanh}
MEAN = ["estimate", "lower", "upper"]
LEVEL = 0.9

pytestmark = pytest.mark.filterwarnings("ignore:The robust degrees of freedom")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def review(seed):
    random = np.random.default_rng(seed)
    variance = random.uniform(0.01, 0.08, 7)
    table = pd.DataFrame({"y": random.normal(0.3, np.sqrt(variance + 0.1)), "v": variance})
    table = table.assign(n=random.integers(30, 90, 7), m=random.integers(30, 90, 7))
    return table.assign(
        a=random.binomial(table["n"], special.expit(table["y"] - 1)),
        c=random.binomial(table["m"], 0.25),
        cluster=list("aabbccd"),
        group=list("xyxyxyx"),
        whole="all",
    )


KINDS = {
    "effects": ("y ~ {}", {"variance": "v"}),
    "common": ("y ~ {}", {"variance": "v", "tau2": 0}),
    "multilevel": ("y ~ {} + (1 | cluster)", {"variance": "v", "tau2": 0}),
    "proportion": ("proportion(a, n) ~ {}", {}),
    "odds ratio": ("odds_ratio(a, n, c, m) ~ {}", {}),
}


def fit_of(kind, table, right="1"):
    formula, options = KINDS[kind]
    return brpl.fit(formula.format(right), table, **options)


def diamond(ax):
    return ax.patches[-1].get_xy()[[1, 0, 2], 0]


def askers(fit, longer, scale, method):
    """Give each way to ask for the pooled effect. Each returns what it has of a summary's row."""
    how = {"scale": scale, "method": method}

    def left_out():
        return longer.leave_one_out(LEVEL, **how)["Intercept"].iloc[-1]

    def forest():
        ax = brpl.plot_forest(fit, level=LEVEL, **how)
        drawn.lines(ax)[-1].assert_shows(fit.summary(LEVEL, **how).iloc[0][MEAN], ax.get_xlim())
        return pd.Series()

    def tested():
        null = {"Intercept": float(BACK[scale](0.0))}
        return pd.Series({"pvalue": fit.test(null, **how).pvalue})

    return {
        "summary": lambda: fit.summary(LEVEL, **how).iloc[0],
        "confint": lambda: fit.confint(LEVEL, **how).iloc[0],
        "test": tested,
        "predict": lambda: fit.predict(None, LEVEL, **how).iloc[0].filter([*MEAN, "se", "df"]),
        "subgroups": lambda: fit.subgroups("whole", LEVEL, **how).iloc[0][[*MEAN, "pvalue"]],
        "derived": lambda: fit.derived({"": lambda p: p["Intercept"]}, LEVEL, **how).iloc[0],
        "leave_one_out": left_out,
        "plot_forest": forest,
    }


def answers_or_refusal(ways):
    """Give every answer; or else None, if every way is refused in the same words."""
    found, refusals = {}, set()
    for name, ask in ways.items():
        try:
            found[name] = ask()
        except ValueError as error:
            refusals.add(str(error))
    assert not (found and refusals), (list(found), refusals)
    assert len(refusals) <= 1, refusals
    return found or None


def is_refused(kind, method, scale=None):
    if kind in ("proportion", "odds ratio"):
        scales = (None, "ratio", "proportion") if kind == "proportion" else (None, "ratio")
        return method in ("calibrated", "robust") or scale not in scales
    return kind == "multilevel" and method == "calibrated"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_the_pooled_effect(seed, kind, method):
    table = review(seed)
    fit, longer = fit_of(kind, table[:-1]), fit_of(kind, table)
    for place, scale in enumerate(BACK):
        ways = askers(fit, longer, scale, method)
        # The costly ways take one scale for each fit, and so every scale for some fit.
        if place != [3, 0, 1, 2, 1][seed] and not is_refused(kind, method, scale):
            del ways["leave_one_out"], ways["subgroups"], ways["plot_forest"]
        found = answers_or_refusal(ways)
        assert (found is None) == is_refused(kind, method, scale)
        if found is None:
            continue
        expected = fit.summary(LEVEL, method=method).iloc[0]
        expected[MEAN] = BACK[scale](expected[MEAN].to_numpy())
        for name, row in found.items():
            assert_allclose(row.astype(float), expected[row.index], 1e-5, 1e-8, err_msg=name)
        null = float(BACK[scale](0.0))
        own = {"": lambda p, scale=scale: SYMBOLIC[scale](p["Intercept"])}
        written = fit.derived(own, LEVEL, null=null, method=method).iloc[0].drop("se")
        assert_allclose(written, expected.drop("se"), 1e-5, 1e-8)
        for limit in expected[["lower", "upper"]]:
            at_limit = fit.test({"Intercept": limit}, scale=scale, method=method)
            assert at_limit.pvalue == pytest.approx(1 - LEVEL, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS, 10)))
def test_the_mean_of_a_category(seed, kind, method):
    fit = fit_of(kind, review(seed), "group")
    scale = "proportion" if kind == "proportion" else "ratio"
    how = {"level": LEVEL, "scale": scale, "method": method}

    def forest():
        ax = brpl.plot_forest(fit, by="group", xlim=(0.001, 0.999 if "p" in scale else 1e3), **how)
        return diamond(ax)

    def bubble():
        ax = brpl.plot_bubble(fit, **how)
        (estimate,) = (
            line for line in ax.lines if line.get_marker() == "D" and len(line.get_ydata())
        )
        limits = np.array(ax.collections[0].get_segments()[1])[:, 1]
        expected = fit.means("group", **how).loc["y", MEAN].to_numpy()
        is_cut = np.isclose(limits, ax.get_ylim())
        return [estimate.get_ydata()[1], *np.where(is_cut, expected[1:], limits)]

    mean = {"y": lambda p: p["Intercept"] + p["group[T.y]"]}
    found = answers_or_refusal(
        {
            "means": lambda: fit.means("group", **how).loc["y", MEAN],
            "predict": lambda: fit.predict({"group": ["y"]}, **how).loc[0, MEAN],
            "derived": lambda: fit.derived(mean, **how).loc["y", MEAN],
            "plot_forest": forest,
            "plot_bubble": bubble,
        }
    )
    assert (found is None) == is_refused(kind, method)
    for name, row in (found or {}).items():
        assert_allclose(row, found["means"], 1e-5, err_msg=name)
    if found:
        versus = fit.means("group", versus="x", method=method).iloc[0]
        assert_allclose(versus, fit.summary(method=method).iloc[1], 1e-5)
        assert versus["pvalue"] == pytest.approx(fit.test("group", method=method).pvalue, 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("seed", "kind"), [(20, "effects"), (21, "multilevel"), (22, "proportion")]
)
def test_the_variance(seed, kind, method):
    fit = fit_of(kind, review(seed))
    name = fit.params.index[-1]
    columns = [*MEAN, "pvalue"]

    def tau():
        row = fit.derived({"": lambda p: pt.sqrt(p[name])}, LEVEL, method=method).iloc[0][columns]
        return row ** np.array([2, 2, 2, 1])

    ways = {
        "heterogeneity": lambda: fit.heterogeneity(LEVEL, method=method).loc[name, columns],
        "derived": lambda: fit.derived({"": lambda p: p[name]}, LEVEL, method=method).iloc[0][
            columns
        ],
        "root": tau,
        "test": lambda: pd.Series({"pvalue": fit.test(name, method=method).pvalue}),
    }
    found = answers_or_refusal(ways)
    assert (found is None) == (is_refused(kind, method) or method == "robust")
    for way, row in (found or {}).items():
        expected = fit.summary(LEVEL, method=method).loc[name]
        assert_allclose(row, expected[row.index], 1e-5, 1e-9, err_msg=way)


def test_wald_is_the_estimate_with_z_standard_errors(bcg):
    fit = brpl.fit("log_rr ~ latitude", bcg, variance="variance", penalty="mean")
    table = fit.summary(method="wald")[:2]
    half = stats.norm.isf(0.025) * table["se"]
    assert_allclose(
        table[["lower", "upper"]].T, [table["estimate"] - half, table["estimate"] + half]
    )
    assert_allclose(table["pvalue"], 2 * stats.norm.sf(abs(table["estimate"] / table["se"])))
    zero = fit.derived({"": lambda p: -p["Intercept"] / p["latitude"]}, method="wald").iloc[0]
    a, b = fit.params[:2]
    slopes = np.array([-1 / b, a / b**2])
    se = np.sqrt(slopes @ fit.cov.to_numpy() @ slopes)
    assert_allclose(zero[["lower", "upper"]], stats.norm.interval(0.95, -a / b, se))
    assert zero["pvalue"] == pytest.approx(2 * stats.norm.sf(abs(a / b) / se))


def test_the_shares_of_several_variances_by_wald():
    fit = brpl.fit("yi ~ (1 | district)", brpl.datasets.school_calendars(), variance="vi")
    table = fit.heterogeneity(method="wald")
    names = ["tau2[district]", "tau2"]
    assert_allclose(table.loc[names, MEAN], fit.summary(method="wald").loc[names, MEAN])
    typical = fit.params[names].sum() / (table.loc["H2", "estimate"] - 1)
    share = {"": lambda p: 100 * p[names[0]] / (p[names[0]] + p[names[1]] + typical)}
    expected = fit.derived(share, method="wald").iloc[0][MEAN]
    assert_allclose(table.loc["I2[district]", MEAN], expected.clip(0, 100))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("spelling", ["logit", "odds"])
def test_the_absolute_risk_has_the_odds_ratios_limits(method, spelling):
    fit = fit_of("effects", review(0))

    def difference(p):
        if spelling == "logit":
            return 1000 * (pt.sigmoid(special.logit(0.2) + p["Intercept"]) - 0.2)
        ratio = pt.exp(p["Intercept"])
        return 1000 * (0.2 * ratio / (0.8 + 0.2 * ratio) - 0.2)

    found = fit.derived({"per 1,000": difference}, method=method).iloc[0]
    expected = fit.summary(method=method).iloc[0]
    risks = special.expit(special.logit(0.2) + expected[MEAN])
    assert_allclose(found[MEAN], 1000 * (risks - 0.2), 1e-4)
    assert found["pvalue"] == pytest.approx(expected["pvalue"], 1e-4)
    assert found["se"] == pytest.approx(1000 * risks.iloc[0] * (1 - risks.iloc[0]) * expected["se"])


@pytest.mark.parametrize("method", METHODS[1:])
def test_functions_that_are_not_monotone_are_refused(method):
    fit = fit_of("effects", review(0))
    centre = fit.params["Intercept"] + 0.01
    for bad in lambda p: (p["Intercept"] - centre) ** 2, lambda p: 1 / (p["Intercept"] - centre):
        with pytest.raises(ValueError, match=r'"bad" turns back.*method="profile"'):
            fit.derived({"bad": bad}, method=method)
    with pytest.warns(UserWarning, match="which it cannot be"):
        assert (
            fit.derived({"": lambda p: pt.exp(p["Intercept"])}, method=method)["pvalue"].item() == 0
        )


@pytest.mark.parametrize(
    ("null", "scale", "message"),
    [
        ({"Intercept": 0}, "ratio", "must be above 0, but is 0. No effect is a ratio of 1"),
        ({"Intercept": 80}, "proportion", "strictly between 0 and 1, but is 80"),
        ({"Intercept": -1}, "correlation", "strictly between -1 and 1"),
        ({"group[T.y]": 0.5}, "proportion", "slope or a difference"),
    ],
)
def test_null_values_that_a_scale_does_not_have(null, scale, message):
    with pytest.raises(ValueError, match=message):
        fit_of("effects", review(0), "group").test(null, scale=scale)


def test_a_scale_leaves_names_and_variances_in_a_null_as_they_are():
    fit = fit_of("effects", review(0), "group")
    assert fit.test("group", scale="ratio") == fit.test("group")
    assert fit.test({"tau2": 0.5, "Intercept": 1}, scale="ratio") == fit.test(
        {"tau2": 0.5, "Intercept": 0}
    )


def test_leaving_out_one_of_three_points_to_calibration():
    fit = fit_of("effects", review(0)[:3])
    with pytest.warns(UserWarning, match='enormous. Pass method="calibrated"'):
        wide = fit.leave_one_out()["Intercept"]
    calibrated = fit.leave_one_out(method="calibrated")["Intercept"]
    assert (calibrated["upper"] < wide["upper"] / 5).all()


def test_leaving_out_gives_no_proportion_for_a_slope():
    with pytest.warns(UserWarning, match="is no proportion") as caught:
        table = fit_of("effects", review(0), "group").leave_one_out(scale="proportion")
    assert len(caught) == 1
    assert table["group[T.y]"][MEAN].isna().all(axis=None)
    assert table["Intercept"].notna().all(axis=None)


def test_the_bootstrap_is_refused_in_one_wording_outside_test():
    fit = fit_of("effects", review(0))
    ways = askers(fit, fit, None, "bootstrap") | {"test": lambda: fit.asymmetry(method="bootstrap")}
    assert answers_or_refusal(ways) is None


class Doubled(Wald):
    """A new method, whose intervals are twice as long as Wald's."""

    @property
    def tail(self):
        return special.ndtr(2 * special.ndtri(super().tail))


def test_a_new_method_needs_one_class_and_one_row(monkeypatch):
    monkeypatch.setitem(_methods.METHODS, "doubled", f"{__name__}:Doubled")
    table = review(0)
    fit = fit_of("effects", table[:-1])
    estimate, se = fit.params.iloc[0], fit.se.iloc[0]
    upper = estimate + 2 * stats.norm.isf(0.05) * se
    for name, ask in askers(fit, fit_of("effects", table), None, "doubled").items():
        row = ask()
        assert name in ("test", "plot_forest") or row["upper"] == pytest.approx(upper)
    tau2 = fit.heterogeneity(LEVEL, method="doubled").loc["tau2", "upper"]
    assert tau2 == pytest.approx(fit.tau2 + 2 * stats.norm.isf(0.05) * fit.se["tau2"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("function", [abs, lambda x: x**2, lambda x: x**2 / (x**2 + 4)])
def test_a_function_that_touches_its_null_has_the_coefficients_test(function, method):
    fit = brpl.fit([0.3, 0.5, 0.1, 0.45], variance=[0.02, 0.04, 0.03, 0.05])
    found = fit.derived({"": lambda p: function(p["Intercept"])}, 0.8, method=method)
    assert found["pvalue"].item() == pytest.approx(
        fit.test("Intercept", method=method).pvalue, 1e-4
    )


def test_wald_has_no_test_of_a_variance_whose_zero_is_infinite():
    table = review(0)
    with pm.Model():
        sd = pt.sqrt(table["v"].to_numpy() + pt.exp(pm.Flat("log_tau2")))
        pm.Normal("y", pm.Flat("mu"), sd, observed=table["y"])
        brpl.add_penalty()
        fit = brpl.find_map()
    with pytest.warns(UserWarning, match='NaN for "log_tau2"'):
        assert fit.summary(method="wald")["pvalue"].isna().tolist() == [False, True]
