"""Tables as people bring them."""

import numpy as np
import pandas as pd
import pytest

import pymc_brpl as brpl
from tests.network import networks
from tests.network.networks import FORMULAS, MEANS, ODDS, PAIRS, as_pairs, assert_same
from tests.references import dense_network

THREE_ARMS = "Cottraux et al. 1983"


@pytest.fixture
def smoking():
    return brpl.datasets.smoking()


@pytest.fixture
def arms():
    return networks.arms_of(["ABC", "AB", "BC", "AC", "AB"], np.random.default_rng(0))


def refused(match, formula, table, error=ValueError, **options):
    before = table.copy(deep=True)
    with pytest.raises(error, match=match):
        brpl.fit_network(formula, table, **options)
    pd.testing.assert_frame_equal(table, before)


def warned(match, formula, table, **options):
    with pytest.warns(UserWarning, match=match):
        return brpl.fit_network(formula, table, **options)


def changed(table, rows, column, value):
    table = table.astype({column: object})
    table.loc[rows, column] = value
    return table.infer_objects()


def test_the_empty_arms_of_wide_to_long_are_skipped(smoking):
    wide = smoking.assign(arm=smoking.groupby("study").cumcount() + 1).pivot(
        index="study", columns="arm"
    )
    wide = wide.set_axis([f"{name}{arm}" for name, arm in wide.columns], axis=1).assign(year=1990)
    long = pd.wide_to_long(wide.reset_index(), ["treatment", "events", "n"], i="study", j="arm")
    assert len(long) == 72
    right = brpl.fit_network(ODDS, smoking)
    for table in long, long.reset_index():
        net = brpl.fit_network(ODDS, table, study="study")
        assert_same(right, net)
        assert repr(net).count("Dropped") == 0


def test_other_ways_to_write_the_same_table(smoking):
    right = brpl.fit_network(ODDS, smoking)
    table = smoking.assign(failures=smoking["n"] - smoking["events"])
    table = table.rename(columns={"treatment": "the arm", "events": "quit ~ yes"})
    formula = "log_odds_ratio(n=`quit ~ yes` + failures, events=`quit ~ yes`) ~ `the arm`"
    assert_same(right, brpl.fit_network(formula, table, study=table.pop("study").to_numpy()))
    as_text = smoking.astype("string").set_axis([0] * len(smoking))
    assert_same(right, brpl.fit_network(ODDS.replace("treatment", "C(treatment)"), as_text))
    assert_same(right, brpl.fit_network(ODDS, smoking.convert_dtypes()))
    assert_same(right, brpl.fit_network(ODDS, smoking.to_dict("list")))


@pytest.mark.parametrize("column", ["events", "n", "treatment"])
def test_an_arm_with_a_missing_value(smoking, column):
    table = changed(smoking, 4, column, None)
    refused(f"{column}.* is missing .*{THREE_ARMS}.*those arms", ODDS, table)
    net = warned(f"Dropped .*{THREE_ARMS}", ODDS, table, missing="drop")
    assert_same(brpl.fit_network(ODDS, smoking.drop(4)), net)
    assert f'values: "{THREE_ARMS}: ' in repr(net)


def test_a_missing_label(smoking):
    refused("study is missing for row 4.*ffill", ODDS, changed(smoking, 4, "study", " "))
    net = warned("Dropped .*row 4", ODDS, changed(smoking, 4, "study", None), missing="drop")
    assert_same(brpl.fit_network(ODDS, smoking.drop(4)), net)


def test_a_study_with_one_arm_is_left_out(smoking):
    right = brpl.fit_network(ODDS, smoking[2:])
    alone = changed(smoking, 1, "treatment", "hypnosis")[1:]
    net = warned('only one arm: "Reid et al. 1974"', ODDS, alone)
    assert_same(right, net)
    assert "23 studies, 4 treatments" in repr(net)
    assert 'without "hypnosis"' in repr(net)
    with pytest.warns(UserWarning, match="Dropped"):
        net = warned("one arm.*Reid", ODDS, changed(smoking, 0, "n", None), missing="drop")
    assert_same(right, net)


def test_one_treatment_in_two_arms(arms):
    table = changed(arms, 2, "treatment", "B")
    net = brpl.fit_network(MEANS, table)
    assert net.tau2 == pytest.approx(
        dense_network.Network("mean_difference", table).model.tau2, abs=1e-7
    )
    assert net.comparisons().loc[("A", "B"), "studies"] == 3
    assert "5 studies, 3 treatments, 3 designs" in repr(net)
    assert 'two arms or more of "trial 0"' in repr(net)
    assert_same(net, brpl.fit_network(PAIRS, as_pairs(table, True), se="se", baseline_se="base"))


def test_a_study_of_one_treatment_tells_only_of_tau2(arms):
    table = changed(arms, 10, "treatment", "A")
    net, right = brpl.fit_network(MEANS, table), dense_network.Network("mean_difference", table)
    assert net.tau2 == pytest.approx(right.model.tau2, abs=1e-7)
    assert net.inconsistency().statistic == pytest.approx(right.inconsistency()[0], rel=1e-5)


def test_names_that_look_the_same(smoking):
    warned('"No contact ", "no contact"', ODDS, changed(smoking, 0, "treatment", "No contact "))


def test_two_trials_under_one_label(smoking):
    def merged(table, other):
        return table.replace({other: "Reid et al. 1974"})

    match = '"Reid et al. 1974" may be from two trials'
    warned(match, ODDS, merged(smoking, "Slama et al. 1990"))
    warned(match, ODDS, merged(smoking, "Russell et al. 1979"))
    warned(f"{match}.*rows are the same", ODDS, pd.concat([smoking, smoking[:1]]))
    table = networks.arms_of(["AB", "CD", "AC", "BD", "AD"], np.random.default_rng(0))
    table = table.assign(year=1990 + table.index // 2).replace({"trial 1": "trial 0"})
    warned('"trial 0", the column "year"', MEANS, table)
    brpl.fit_network(MEANS, table.assign(year=1990))


def test_treatments_coded_as_numbers(arms):
    codes = arms["treatment"].map({"A": 1.0, "B": 2.0, "C": 10.0})
    table = arms.assign(treatment=codes, study=pd.factorize(arms["study"])[0])
    net = brpl.fit_network(MEANS, table, reference=2)
    assert net.treatments == [1, 2, 10]
    assert net.summary().index.tolist() == [1, 10, "tau2"]
    np.testing.assert_allclose(net.comparisons(), brpl.fit_network(MEANS, arms).comparisons())
    assert net.leave_one_out()[10].index.tolist() == [0, 1, 2, 3, 4]
    assert net.league().loc[10, 10] == "10"
    assert "\n10 " in repr(net)
    assert brpl.fit_network(MEANS, table, reference="10").reference == 10


def test_a_disconnected_network():
    table = networks.arms_of(["AB", "AB", "CD", "DE"], np.random.default_rng(0))
    refused(r'disconnected.*\(1\) "A", "B"; \(2\) "C", "D", "E"', MEANS, table)


def test_pairs_that_do_not_make_a_study(arms):
    pairs = as_pairs(arms)
    refused('"trial 0", which lacks "B" against "C".*baseline_se', PAIRS, pairs.drop(2), se="se")
    twice = pd.concat([pairs, networks.turned(pairs, pairs.index == 3).loc[[3]]])
    refused('"A" against "B" is given twice for "trial 1". Remove', PAIRS, twice, se="se")
    impossible = changed(pairs, 2, "se", 9.0)
    refused('"trial 0".*not positive definite.*below the sum', PAIRS, impossible, se="se")
    refused('"trial 1" compares "A" with itself', PAIRS, changed(pairs, 3, "first", "A"), se="se")
    refused("trial 1: B - A", PAIRS, changed(pairs, 3, "se", -1), se="se")


def test_pairs_need_no_variances_of_arms(arms):
    pairs = changed(as_pairs(arms)[:3], [0, 1, 2], "se", [1.0, 1.0, 1.9])
    net = brpl.fit_network(PAIRS, pairs, se="se", tau2=0)
    np.testing.assert_allclose(net.comparisons()["se"], [1, 1, 1, 1.9, 1, 1.9])


def test_the_error_of_a_baseline(arms):
    pairs = as_pairs(arms, against_first=True)
    options = {"se": "se", "baseline_se": "base"}
    once = changed(pairs, pairs.index[1:], "base", None)
    assert_same(brpl.fit_network(MEANS, arms), brpl.fit_network(PAIRS, once, **options))
    refused('"trial 0", which lacks', PAIRS, changed(once, 0, "base", None), **options)
    refused('is both .* for "trial 0"', PAIRS, changed(pairs, 0, "base", 0.001), **options)
    refused('"trial 0".*positive definite', PAIRS, changed(once, 0, "base", 9), **options)
    refused("baseline_se.* must be positive", PAIRS, changed(once, 0, "base", -1), **options)
    refused('twice for "trial 1"', PAIRS, pd.concat([pairs, pairs.loc[[2]]]), **options)


def test_a_wrong_sign_is_told_from_rounding(arms):
    pairs = changed(as_pairs(arms), [0, 1, 2], "effect", [0.34, 0.51, 0.16]).round({"effect": 2})
    brpl.fit_network(PAIRS, pairs.assign(se=0.01), se="se")
    warned('"trial 0" do not add up.*sign', PAIRS, changed(pairs, 2, "effect", -0.16), se="se")


def test_a_missing_arm_among_pairs(arms):
    pairs = changed(as_pairs(arms), [1, 2], "effect", None)
    refused("missing .*trial 0: C - A", PAIRS, pairs, se="se")
    net = warned("Dropped", PAIRS, pairs, se="se", missing="drop")
    assert_same(brpl.fit_network(MEANS, arms.drop(2)), net)


@pytest.mark.parametrize("studies", [["AB", "BC"], ["ABC"], ["AB"]])
@pytest.mark.parametrize("tau2", [0, 0.3])
def test_no_residual_degree_of_freedom(studies, tau2):
    table = networks.arms_of(studies, np.random.default_rng(0))
    refused("no residual degree of freedom.*tau2=0", MEANS, table)
    net = brpl.fit_network(MEANS, table, tau2=tau2, reference="A")
    estimate = table["mean"][1] - table["mean"][0]
    se = np.sqrt(np.sum(table["se"][:2] ** 2) + tau2)
    found = net.comparisons().loc[("B", "A"), ["estimate", "se", "upper", "prediction_upper"]]
    right = [estimate, se, *(estimate + 1.959964 * np.sqrt([se**2, se**2 + tau2]))]
    np.testing.assert_allclose(found, right, rtol=1e-6)
    assert net.splits().empty
    assert f"tau2 is fixed at {tau2}" in repr(net)
    with pytest.raises(ValueError, match="no residual degree"):
        net.heterogeneity()
    with pytest.warns(UserWarning, match="disconnected"):
        assert net.leave_one_out()["status"].str.startswith("disconnected").all()


@pytest.mark.parametrize("measure", list(FORMULAS)[:4])
def test_mostly_sparse_cells(arms, measure):
    table = arms.assign(events=np.arange(11) % 4)
    net = warned("5 of the 5 studies have a cell below 5.*leave_one_out", FORMULAS[measure], table)
    assert '½ was added to the cells of every arm of "trial 0", "trial 1", "trial 3"' in repr(net)


def test_risk_differences_of_no_events_take_most_of_the_weight(arms):
    table = arms.assign(events=[0] * 3 + [20] * 8, n=50)
    warned("1 of the 5 .* most of the precision", FORMULAS["risk_difference"], table)


@pytest.mark.parametrize(
    ("measure", "column", "value", "match"),
    [
        ("log_odds_ratio", "events", 10_000, "at most n"),
        ("log_odds_ratio", "events", -1, "0 or more"),
        ("log_odds_ratio", "events", 0.13, "a number of events"),
        ("log_odds_ratio", "events", "NR", "must hold numbers"),
        ("log_rate_ratio", "time", 0, "positive"),
        ("mean_difference", "sd", -1, "0 or more"),
        ("mean_difference", "n", 1, "more than 1.*such arms"),
        ("mean_difference", "mean", np.inf, "infinite"),
        ("log_ratio_of_means", "mean", 0, "no logarithm"),
        ("log_ratio_of_means", "mean", -3, "one sign"),
    ],
)
def test_impossible_numbers(arms, measure, column, value, match):
    table = changed(arms, 1, column, value)
    refused(f'(?=.*"trial 0).*{match}', FORMULAS[measure], table)


def test_arms_with_no_spread(arms):
    table = changed(arms, 0, "sd", 0.0)
    right = dense_network.Network("mean_difference", table).model.tau2
    assert brpl.fit_network(MEANS, table).tau2 == pytest.approx(right, abs=1e-7)
    table = changed(arms, [0, 1], "sd", 0.0)
    refused('"trial 0". At most one arm', MEANS, table)
    net = warned('Dropped .*"trial 0"', MEANS, table, missing="drop")
    assert_same(brpl.fit_network(MEANS, arms[3:]), net)


@pytest.mark.parametrize(
    ("formula", "options", "match"),
    [
        (f"{ODDS} + year", {}, "no moderators"),
        (f"{ODDS} * year", {}, "no moderators"),
        (f"{ODDS} + (1 | study)", {}, "no random terms"),
        ("mean ~ first - second + year", {"se": "se"}, "no moderators"),
        ("log_odds_ratio(events, n) ~ drug + diet", {}, "no components"),
        ("odds_ratio(events, n) ~ treatment", {}, "exact counts. Write log_odds_ratio"),
        ("rate_ratio(events, time) ~ treatment", {}, "exact counts. Write log_rate_ratio"),
        ("log_odd_ratio(events, n) ~ treatment", {}, 'Did you mean "log_odds_ratio"'),
        ("hedges_g(mean, n) ~ treatment", {}, r"must be hedges_g\(mean, sd, n\)"),
        ("log_odds_ratio(events, n) ~ first - second", {}, "a row for each arm"),
        ("log_odds_ratio(event, n) ~ treatment", {}, 'no column "event"'),
        ("log_odds_ratio(events, n) ~ treatmnt", {}, 'Did you mean "treatment"'),
        ("log_odds_ratio(events, n) ~ 1", {}, "must name the treatments"),
        ("log_odds_ratio(events, n) ~ study", {}, "disconnected"),
        ("mean + sd ~ treatment", {"se": "se"}, "must be one column"),
        ("mean", {}, "two sides"),
        (MEANS, {"study": "trial"}, "study= must name"),
        (MEANS, {"study": [1, 2]}, "lengths differ"),
        (MEANS, {"study": np.arange(11)}, "No study is left"),
        (MEANS, {"reference": "a "}, 'Did you mean "A"'),
        (MEANS, {"penalty": "REML"}, 'penalty="mean"'),
        (MEANS, {"tau2": -1}, "negative"),
        (MEANS, {"tau2": 1e300}, "at most"),
        (MEANS, {"missing": "skip"}, "missing cannot be"),
    ],
)
def test_wrong_calls(arms, formula, options, match):
    refused(match, formula, arms, **options)


@pytest.mark.parametrize(
    ("formula", "options", "match"),
    [
        (MEANS, {"se": "se"}, "leave out se="),
        ("mean ~ treatment", {}, "exactly one of se= and variance="),
        ("mean ~ treatment", {"se": "se", "baseline_se": "se"}, "a row is an arm"),
        (MEANS, {"moderators": "sd"}, "no moderators"),
        (MEANS, {"components": True}, "no components"),
        (MEANS, {"refrence": "A"}, 'Did you mean "reference"'),
    ],
)
def test_wrong_arguments(arms, formula, options, match):
    refused(match, formula, arms, TypeError, **options)


def test_other_slips(arms):
    refused('named "tau2"', MEANS, arms.replace({"A": "tau2"}))
    refused("table is empty", MEANS, arms[:0])
    warned("suggests standard errors", "mean ~ treatment", arms, variance="se")
    warned("looks like a summary", MEANS, arms.replace({"trial 4": "Overall"}))


@pytest.mark.parametrize(
    ("study", "treatment", "match"),
    [
        (np.arange(402) // 2, np.arange(402) % 201, "201 treatments"),
        (np.arange(20_002) // 2, np.arange(20_002) % 2, "10,001 studies"),
        (np.zeros(51), np.arange(51), "study 0, 51 arms"),
        (np.arange(30_040) // 40, np.arange(30_040) % 40, "30,040 arms"),
        (np.zeros(100_001), 0, "100,001 rows"),
    ],
)
def test_limits_of_size(study, treatment, match):
    table = pd.DataFrame({"study": study, "treatment": treatment, "mean": 1.0, "se": 1.0})
    refused(f"{match}, past a network's limit", "mean ~ treatment", table, se="se")


def test_two_trials_under_one_label_show_in_the_index_of_a_reshaped_table():
    arms = brpl.datasets.diabetes()
    arms = arms.set_index([pd.factorize(arms["study"])[0], arms.groupby("study").cumcount()])
    arms = arms.rename_axis(["row", "arm"])
    designs = arms.groupby("study")["treatment"].agg(frozenset)
    first, second = next(
        (a, b) for a in designs.index for b in designs.index if not designs[a] & designs[b]
    )
    with pytest.warns(UserWarning, match='two trials under one label.*"row" has several values'):
        brpl.fit_network("mean_difference(mean, sd, n) ~ treatment", arms.replace({second: first}))


@pytest.mark.parametrize(
    ("signs", "meaning"), [([-1] * 4, "reverses better="), ([1, 1, -1, -1], "opposite")]
)
def test_ratios_of_negative_means_draw_a_warning(signs, meaning):
    table = pd.DataFrame({"study": list("aabb"), "treatment": list("PAPA"), "sd": 1.0, "n": 30})
    table["mean"] = np.multiply([4, 2, 5, 3], signs)
    with pytest.warns(UserWarning, match=f"means are negative.*{meaning}"):
        brpl.fit_network("log_ratio_of_means(mean, sd, n) ~ treatment", table)


def test_rounding_is_judged_by_each_studys_own_decimals():
    table = {"study": list("aaab"), "first": list("XYXX"), "second": list("PPYP"), "se": [0.2] * 4}
    net = brpl.fit_network("y ~ first - second", table | {"y": [-1.2, -0.6, -0.5, -0.93]}, se="se")
    assert net.treatments == ["P", "X", "Y"]


def test_two_doses_with_opposite_effects_against_one_baseline():
    table = {"study": ["a", "a"], "first": ["X", "X"], "second": ["P", "P"], "y": [-0.1, 0.1]}
    options = {"se": [0.2, 0.25], "tau2": 0, "reference": "P"}
    net = brpl.fit_network("y ~ first - second", table, baseline_se=[0.15] * 2, **options)
    expected = np.average([-0.1, 0.1], weights=1 / (np.array([0.2, 0.25]) ** 2 - 0.15**2))
    assert net.summary().loc["X", "estimate"] == pytest.approx(expected)
    with pytest.warns(UserWarning, match='baseline_se is above .* for "a"'):
        brpl.fit_network("y ~ first - second", table, baseline_se=[0.21] * 2, **options)
