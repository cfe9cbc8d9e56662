"""A forest plot shows the tables' numbers, and its weights times its lines give its diamonds."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from pymc_brpl._report import study_estimates
from pymc_brpl._report.links import read_link
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.plots._forest import wording
from pymc_brpl.results import analysis_of
from tests import cases
from tests.plots import drawn
from tests.plots.test_plots import assert_legible
from tests.references import dense

MEAN = ["estimate", "lower", "upper"]
Z = stats.norm.ppf(0.975)
METAFOR = json.loads((cases.DATA / "aggregate.json").read_text())
# A formula, the fit's options, the plot's options, and whether weights can give the diamonds.
KINDS = {
    "pooled": ("yi ~ 1", {}, {}, True),
    "fixed tau2": ("yi ~ 1", {"tau2": 0.05}, {"aggregate": "a"}, True),
    "subgroups": ("yi ~ 1", {}, {"by": "g"}, True),
    "levels": ("yi ~ g", {}, {"by": "g"}, True),
    "adjusted levels": ("yi ~ g + x", {}, {"by": "g"}, False),
    "regression": ("yi ~ x", {}, {}, False),
    "covariance": ("yi ~ (1 | a)", {"rho": 0.6}, {}, True),
    "studies": ("yi ~ (1 | a)", {"rho": 0.6}, {"aggregate": "a"}, True),
    "levels of studies": ("yi ~ g + (1 | a)", {"rho": 0.6}, {"aggregate": "a", "by": "g"}, True),
    "parts of studies": ("yi ~ (1 | a)", {"tau2": 0.02}, {"aggregate": "part"}, True),
    "across studies": ("yi ~ (1 | a)", {"rho": 0.6}, {"aggregate": "c"}, False),
    "levels within studies": ("yi ~ C(o) + (1 | a)", {"rho": 0.6}, {"by": "o"}, False),
    "slopes": ("yi ~ (0 + x | a)", {}, {"aggregate": "a"}, True),
}


def analysis(kind, seed):
    formula, options, *_ = KINDS[kind]
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    table = dense.clustered(random, random.permutation([1, 2, 2, 3, 4, 5]))
    table = table.assign(
        g=np.where(table["a"] % 2, "odd", "even"), part=3 * table["a"] + table["b"]
    )
    table = table.sample(frac=1, random_state=seed)
    known = brpl.effect_sizes.covariance("vi", "a", options.get("rho", 0.0), data=table)
    variance = known if "rho" in options else "vi"
    return table, brpl.fit(formula, table, variance=variance, tau2=options.get("tau2"))


def assert_gives(diamond, lines):
    """Weights are printed to 0.05%, which bounds the error. The squares' areas follow them."""
    weights, estimates = np.array([(line.weight, line.marks[0]) for line in lines]).T
    gaps = estimates - diamond.marks[0]
    assert diamond.weight == 1
    assert abs(weights.sum() - 1) <= 5e-4 * len(lines)
    assert abs(weights @ gaps) <= 5e-4 * np.abs(gaps).sum()
    areas, large = np.array([line.area for line in lines]), weights > 0.1
    assert_allclose(areas[large] / areas.max(), weights[large] / weights.max(), rtol=0.02)


@pytest.mark.filterwarnings("ignore:The confidence set of")
@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
@pytest.mark.parametrize("kind", KINDS)
def test_the_marks_and_the_weights_agree_with_the_tables(kind, seed):
    (table, fit), (formula, _, options, has_weights) = analysis(kind, seed), KINDS[kind]
    ax = brpl.plot_forest(fit, **options)
    lines, window = drawn.lines(ax), ax.get_xlim()
    diamonds = [line for line in lines if line.is_diamond]
    studies = [line for line in lines if not line.is_diamond]
    by = options.get("by")
    is_moderator = by is not None and formula != "yi ~ 1"
    if is_moderator:
        expected = fit.means(by)[MEAN].to_numpy()
    else:
        expected = [] if by is None else list(fit.subgroups(by)[MEAN].to_numpy())
        expected += [fit.summary()[MEAN].iloc[0]] * (kind != "regression")
    for line, values in zip(diamonds, expected, strict=True):
        line.assert_shows(values, window)

    weights = fit.study_effects()["weight"].to_numpy() / 100
    if "aggregate" not in options:
        for line in studies:
            row = np.abs(table["yi"].to_numpy() - line.marks[0]).argmin()
            effect, variance = table[["yi", "vi"]].iloc[row]
            line.assert_shows(effect + Z * np.sqrt(variance) * np.array([0, -1, 1]), window)
            if has_weights and not is_moderator:
                assert line.weight == pytest.approx(weights[row], abs=5.01e-4)
    assert len(studies) == table[options.get("aggregate", "yi")].nunique()

    if not has_weights:
        assert all(line.weight is None for line in lines)
        assert ("No weights" in drawn.notes(ax)) == bool(diamonds)
    elif is_moderator:
        ends = [i for i, line in enumerate(lines) if line.is_diamond]
        for start, end in zip([-1, *ends], ends, strict=False):
            assert_gives(lines[end], lines[start + 1 : end])
    else:
        assert_gives(diamonds[-1], studies)
        assert all(line.weight is None for line in diamonds[:-1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model has priors that are not flat")
def test_a_prior_that_moves_the_mean_takes_the_weights_away(bcg):
    with pm.Model() as model:
        mean, tau2 = pm.Normal("mean", 0, 0.2), pm.HalfFlat("tau2")
        pm.Normal("y", mean, (bcg["variance"].to_numpy() + tau2) ** 0.5, observed=bcg["log_rr"])
    fit = brpl.find_map(model=model, priors=True)
    ax = brpl.plot_forest(fit)
    drawn.lines(ax)[-1].assert_shows(fit.summary()[MEAN].iloc[0], ax.get_xlim())
    assert all(line.weight is None for line in drawn.lines(ax))


def test_aggregated_lines_against_metafor():
    _, table, options = cases.multilevel_arguments("assink2016, correlated errors")
    fit, expected = (
        brpl.fit("yi ~ (1 | study)", table, penalty="mean", **options),
        METAFOR["assink"],
    )
    *lines, _ = drawn.lines(brpl.plot_forest(fit, aggregate="study"))
    limits = np.outer(expected["se"], [0, -Z, Z]) + np.array(expected["estimate"])[:, None]
    assert_allclose([line.marks for line in lines], limits, atol=1e-5)
    assert_allclose([100 * line.weight for line in lines], expected["weight"], atol=0.0501)
    assert (lines[10].label, lines[10].printed[:4]) == ("11", "1.05")


def test_lines_that_a_phylogeny_links_against_metafor():
    fit = cases.fit_multilevel("lim2014", "mean")
    codes = pd.factorize(cases.multilevel_arguments("lim2014")[1]["article"])[0]
    found, _ = study_estimates.of_groups(fit._analysis, codes, 0.95)
    assert_allclose(found[["estimate", "se"]], pd.DataFrame(METAFOR["lim"]), atol=1e-5)


@pytest.mark.slow
def test_lines_across_correlated_slopes_against_dense_matrices():
    formula, table = "yi ~ x + (x | a)", dense.clustered(np.random.default_rng(1), [8] * 6)
    fit = brpl.fit(formula, table, variance="vi")
    total = dense.described(formula, table).covariance(fit.params.to_numpy()[2:])
    found, design = study_estimates.of_groups(fit._analysis, table["c"].to_numpy(), 0.95)
    for code, rows in table.groupby("c").indices.items():
        weights = np.linalg.solve(total[np.ix_(rows, rows)], np.ones(len(rows)))
        expected = np.average(table.loc[rows, ["yi", "x"]], axis=0, weights=weights)
        assert_allclose([found["estimate"][code], design[code, 1]], expected)


def test_averaging_different_outcomes_warns():
    fit = cases.fit_multilevel("berkey1998")
    with pytest.warns(UserWarning, match='differ in "outcome".*by="outcome"'):
        brpl.plot_forest(fit, aggregate="trial")
    assert len(drawn.lines(brpl.plot_forest(fit, aggregate="trial", by="outcome"))) == 12


def test_an_adjusted_diamond_names_the_other_moderators():
    ax = brpl.plot_forest(cases.fit_bcg("log_rr ~ allocation + latitude + year"), by="allocation")
    labels = {line.label for line in drawn.lines(ax) if line.is_diamond}
    assert labels == {"Model's mean, adjusted for latitude and year"}


@pytest.mark.parametrize(
    ("scale", "values", "expected"),
    [
        (None, [0.3, -0.004, 0.6], "0.30 [−0.004, 0.60]"),
        (None, [-0.3, -0.6, 0.0004], "−0.30 [−0.60, 0.0004]"),
        (None, [0.3, -1e-9, 0.6], "0.30 [<0.00, 0.60]"),
        (None, [-0.001, 0.0, 0.6], "0.00 [0.00, 0.60]"),
        (None, [-np.inf, -np.inf, 0.6], "−∞ [−∞, 0.60]"),
        ("ratio", [0.3, 0.004, 0.6], "1.35 [1.004, 1.82]"),
        ("ratio", [0.3, -np.inf, np.inf], "1.35 [0.00, ∞]"),
        ("correlation", [0.3, -0.004, 0.6], "0.29 [−0.004, 0.54]"),
        ("proportion", [0.0, -1.0, 9.0], "0.50 [0.27, >0.99]"),
    ],
)
def test_a_limit_shows_its_side_of_no_effect(scale, values, expected):
    typical = np.array([[0.0, -0.5, 0.5]])
    link = read_link(analysis_of(cases.fit_bcg()).studies, scale)
    assert wording.writer(typical, typical[0], link)(np.array(values)) == expected


def test_a_pvalue_shows_its_side_of_five_percent():
    written = [wording.statistic(HypothesisTest(3.85, 1, p)) for p in (0.0497, 0.05 + 1e-9, 0.06)]
    assert [text[17:-1] for text in written] == ["p = 0.0497", "p > 0.050", "p = 0.060"]


def test_the_studies_set_the_axis():
    fit = cases.fit_bcg("log_rr ~ 1")
    divided, whole = brpl.plot_forest(fit, by="allocation"), brpl.plot_forest(fit)
    assert divided.get_xlim() == pytest.approx(whole.get_xlim())
    assert drawn.lines(divided)[2].arrows == "<>"


@pytest.mark.parametrize(("scale", "xlim"), [(None, (-0.6, 0.1)), ("ratio", (0.5, 1.2))])
def test_no_study_vanishes_from_a_narrow_axis(bcg, scale, xlim):
    ax = brpl.plot_forest(cases.fit_bcg("log_rr ~ 1"), scale=scale, xlim=xlim)
    assert ax.get_xlim() == pytest.approx(xlim)
    *lines, _ = drawn.lines(ax)
    for line, effect, variance in zip(lines, bcg["log_rr"], bcg["variance"], strict=True):
        values = effect + Z * np.sqrt(variance) * np.array([0, -1, 1])
        line.assert_shows(np.exp(values) if scale else values, xlim)
        assert line.arrows or line.area


def test_long_texts_are_wrapped(bcg):
    words = "a randomised trial of the vaccine in children " * 5
    table = bcg[:3].assign(trial=[words, "x" * 200, "Short"]).rename(columns={"log_rr": words})
    fit = brpl.fit(table[words], variance=table["variance"], labels=table["trial"])
    ax = brpl.plot_forest(fit, columns={words: table["year"]}, favours=(words, "control"))
    assert ax.figure.get_figwidth() < 12
    assert drawn.lines(ax)[0].label == words.strip()
    assert_legible(ax)
