"""Input that can be fitted, but is probably not what was meant."""

import numpy as np
import pandas as pd
import pytest

import pymc_brpl as brpl

COUNTS = pd.DataFrame(
    [[30, 400, 44, 400], [45, 600, 62, 600], [210, 2000, 190, 2000], [900, 6000, 1010, 6000]],
    columns=["a", "n1", "c", "n2"],
    index=["Ames", "Bell", "Cole", "Dunn"],
)


def sizes(table):
    return brpl.effect_sizes.log_odds_ratio(*COUNTS.columns, data=table)


@pytest.mark.parametrize("place", [0, 2, 4])
def test_a_row_of_sums_is_named(place):
    total = COUNTS.sum().to_frame("Mortality").T
    table = pd.concat([COUNTS[:place], total, COUNTS[place:]])
    with pytest.warns(UserWarning, match='^"Mortality" looks like a summary'):
        table = table.join(sizes(table))
    with pytest.warns(UserWarning, match='^"Mortality" looks like a summary'):
        brpl.fit("effect ~ 1", table, variance="variance")
    fit = brpl.fit("effect ~ 1", table.drop("Mortality"), variance="variance", penalty="mean")
    assert [np.exp(fit.params.iloc[0]), fit.tau2] == pytest.approx([0.8728, 0.02826], rel=2e-4)


def test_subtotals_are_named():
    parts = [COUNTS[:2], COUNTS[2:]]
    rows = [
        each for i, part in enumerate(parts) for each in (part.sum().to_frame(f"Dose {i}").T, part)
    ]
    with pytest.warns(UserWarning, match='^"Dose 0", "Dose 1" looks'):
        sizes(pd.concat(rows))


@pytest.mark.filterwarnings("ignore:.*have a cell below 5")
def test_sums_by_chance_are_rare():
    random = np.random.default_rng(0)
    for _ in range(300):
        n = 10 * random.integers(1, 12, size=8)
        a, c = random.binomial(n, 0.15, (2, 8))
        assert len(brpl.effect_sizes.log_odds_ratio(a, n, c, n)) == 8


@pytest.mark.parametrize("name", ["sei", "SE", "seTE", "std_err", "Standard error", "log_rr_se"])
def test_standard_errors_given_as_variances(bcg, name):
    table = bcg.assign(**{name: np.sqrt(bcg["variance"])})
    for given in name, table[name]:
        with pytest.warns(UserWarning, match=f'pass se="{name}"'):
            brpl.fit("log_rr ~ 1", table, variance=given)
    squared = brpl.fit("log_rr ~ 1", table, variance=table[name] ** 2)
    assert squared.tau2 == pytest.approx(brpl.fit("log_rr ~ 1", table, se=name).tau2)


@pytest.mark.parametrize("name", ["vi", "variance", "var_g"])
def test_variances_given_as_standard_errors(bcg, name):
    with pytest.warns(UserWarning, match=f'pass variance="{name}"'):
        brpl.fit("log_rr ~ 1", bcg.assign(**{name: bcg["variance"]}), se=name)


@pytest.mark.parametrize("name", ["se2", "se_squared", "sensitivity", "series"])
def test_other_names_pass(bcg, name):
    assert brpl.fit("log_rr ~ 1", bcg.assign(**{name: bcg["variance"]}), variance=name).tau2 > 0


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(year^2)", r"Write \*\*"),
        ("np.log(year ^ -1)", r"Write \*\*"),
        ("I(2^latitude)", r"Write \*\*"),
        ("C(arm.type)", "backticks: `arm.type`"),
        ("np.log(dose-mg)", "backticks: `dose-mg`"),
    ],
)
def test_formulas_get_the_right_advice(bcg, term, advice):
    table = bcg.assign(**{"arm.type": bcg["allocation"], "dose-mg": bcg["latitude"]})
    with pytest.raises(ValueError, match=advice):
        brpl.fit(f"log_rr ~ {term}", table, variance="variance")


def test_a_padded_header_is_suggested(bcg):
    with pytest.raises(ValueError, match='Did you mean "year "'):
        brpl.fit("log_rr ~ year + 1", bcg.rename(columns={"year": "year "}), variance="variance")


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("formula", ["log_rr ~ 1", "log_rr ~ (1 | allocation)"])
def test_a_total_is_found_in_a_column_that_was_not_given_as_labels(bcg, formula, dtype):
    table = bcg[["allocation", "trial", "log_rr", "variance"]].copy()
    table.loc[13] = "random", "Total", -0.7, 0.03
    with pytest.warns(UserWarning, match='^"Total" looks like a summary'):
        brpl.fit(formula, table.astype({"trial": dtype}), variance="variance")


def test_a_category_called_total_is_no_summary(bcg):
    table = bcg[["log_rr", "variance"]].assign(scale=["total", "anxiety", "mood"] * 4 + ["total"])
    assert len(brpl.fit("log_rr ~ 1", table, variance="variance").study_effects()) == 13


@pytest.mark.parametrize(("theirs", "ours"), [("REML", "mean"), ("ml", "none")])
def test_metafors_methods_are_translated(bcg, theirs, ours):
    with pytest.raises(ValueError, match=f'write penalty="{ours}"'):
        brpl.fit("log_rr ~ 1", bcg, variance="variance", penalty=theirs)


def test_new_data_that_a_formula_cannot_take(bcg):
    fit = brpl.fit("log_rr ~ bs(latitude, df=3)", bcg, variance="variance")
    with pytest.raises(TypeError, match=r'as in \{"latitude": '):
        fit.predict([15, 50])
    with pytest.raises(ValueError, match="within those of the fitted studies"):
        fit.predict({"latitude": 80})


def test_a_term_that_became_tau2_is_explained():
    fit = brpl.fit("yi ~ (1 | district/school)", brpl.datasets.school_calendars(), variance="vi")
    for ask in fit.test, fit.profile:
        with pytest.raises(ValueError, match='its variance is "tau2"'):
            ask("tau2[district:school]")


SHARED = pd.DataFrame(
    [[2, 40, 14, 42], [3, 39, 14, 42], [3, 120, 9, 118], [5, 80, 8, 81]],
    columns=COUNTS.columns,
    index=["Ames", "Ames", "Bell", "Cole"],
)
TWICE = 'rows of "Ames" have the same numbers in one arm.*Merge'


@pytest.mark.filterwarnings("ignore:.*have a cell below 5")
@pytest.mark.parametrize("arms", ["a, n1, c, n2", "c, n2, a, n1"])
@pytest.mark.parametrize(
    "table",
    [
        SHARED,
        SHARED.reset_index(names="Authors"),
        SHARED.rename_axis("study").set_index(pd.Index(range(4), name="dose"), append=True),
    ],
    ids=["index", "column", "level"],
)
def test_an_arm_that_counts_twice_is_named(arms, table):
    for kind in "odds_ratio", "rate_ratio":
        with pytest.warns(UserWarning, match=TWICE):
            brpl.fit(f"{kind}({arms}) ~ 1", table, tau2=0)
    for name in "log_odds_ratio", "log_risk_ratio", "risk_difference", "log_rate_ratio":
        with pytest.warns(UserWarning, match=TWICE):
            getattr(brpl.effect_sizes, name)(*arms.split(", "), data=table)
    with pytest.warns(UserWarning, match=TWICE):
        brpl.effect_sizes.hedges_g("a", 3.0, "n1", "c", 3.5, "n2", data=table)


def test_merged_or_divided_arms_and_other_studies_pass():
    formula = "odds_ratio(a, n1, c, n2) ~ 1"
    merged = SHARED[1:].assign(a=[5, 3, 5], n1=[79, 120, 80])
    assert brpl.fit(formula, merged).test("Intercept").pvalue == pytest.approx(0.090, abs=5e-4)
    assert len(brpl.fit(formula, SHARED.set_axis([0, 0, 1, 2]), tau2=0).study_effects()) == 4
    assert len(sizes(COUNTS.assign(c=22.5, n2=200).set_axis(SHARED.index))) == 4


def test_arms_of_nearly_one_size_are_no_totals_by_chance():
    random = np.random.default_rng(0)
    for _ in range(200):
        n = random.integers(200, 500, 40)
        m = n + random.integers(-2, 3, 40)
        assert (
            len(
                brpl.effect_sizes.log_odds_ratio(
                    random.binomial(n, 0.2), n, random.binomial(m, 0.2), m
                )
            )
            == 40
        )


def test_a_total_among_counts_is_named():
    table = pd.concat([COUNTS, COUNTS.sum().to_frame("Mortality").T])
    with pytest.warns(UserWarning, match='^"Mortality" looks like a summary'):
        brpl.fit("odds_ratio(a, n1, c, n2) ~ 1", table, tau2=0)


def test_a_total_is_named_beside_other_whole_numbers_or_with_a_slip():
    table = pd.DataFrame({"n1": [143, 211, 307, 661], "n2": [141, 213, 301, 655]})
    table = table.assign(m1=[11, 12, 15, 13], s1=[3, 4, 5, 4], m2=[10, 9, 12, 11], s2=[3, 5, 4, 4])
    with pytest.warns(UserWarning, match="study 3 looks like a summary"):
        brpl.effect_sizes.mean_difference("m1", "s1", "n1", "m2", "s2", "n2", data=table)
    with pytest.warns(UserWarning, match="study 3 looks like a summary"):
        sizes(table.assign(a=[11, 20, 31, 62], c=[15, 22, 30, 68]))
