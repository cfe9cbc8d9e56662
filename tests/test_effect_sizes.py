import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gamma, logit

import pymc_brpl as brpl
from pymc_brpl import effect_sizes
from tests.cases import DATA, METAFOR

pytestmark = pytest.mark.filterwarnings("ignore:.*have a cell below 5")

ESCALC = json.loads((DATA / "escalc.json").read_text())
COUNTS = ["cases_vaccinated", "n_vaccinated", "cases_control", "n_control"]


@pytest.mark.parametrize("name", METAFOR["effect_sizes"])
def test_against_metafor(name):
    case = METAFOR["effect_sizes"][name]
    table = getattr(effect_sizes, name)(*case["input"])
    assert_allclose(table.T, [case["effect"], case["variance"]], rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("name", ESCALC["effect_sizes"])
def test_options_against_escalc(name):
    """Where metafor gives NA or a variance of 0, we leave the study out and say so."""
    case = ESCALC["effect_sizes"][name]
    expected = pd.DataFrame({key: case[key] for key in ("effect", "variance")}, dtype=float)
    kept = expected[expected["variance"] > 0]
    function = getattr(effect_sizes, name.split()[0])
    told = (
        pytest.warns(UserWarning, match="Dropped") if len(kept) < len(expected) else nullcontext()
    )
    with told:
        table = function(*ESCALC["inputs"][case["input"]], **case["options"], missing="drop")
    assert list(table.index) == list(kept.index)
    assert_allclose(table, kept, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("log_odds_ratio", ([3, 0], 10, 4, 10)),
        ("log_risk_ratio", (3, 10, [4, 0], 10)),
        ("log_risk_ratio", ([3, 10], 10, 10, 10)),
        ("risk_difference", ([3, 0], 10, 0, 10)),
        ("log_rate_ratio", ([3, 0], 10, 4, 10)),
        ("logit_proportion", ([3, 10], 10)),
    ],
)
def test_an_uncorrected_zero_is_named(name, columns):
    with pytest.raises(ValueError, match=r"undefined.* for study 1\. A cell is 0.*missing="):
        getattr(effect_sizes, name)(*columns, correction=0)


def test_each_reason_for_dropping_names_its_own_rows():
    rows = [[3, 9, 0, 9], [None] * 4, [0, 9, 0, 9], [1, None, 2, 9], [6, 9, 3, 9], [9, 9, 9, 9]]
    table = pd.DataFrame(rows, list("abcdef"), COUNTS)
    options = {"correction": 0, "double_zero": "drop", "missing": "drop"}
    with pytest.warns(UserWarning, match="Dropped") as caught:
        sizes = effect_sizes.log_risk_ratio(*COUNTS, data=table, **options)
    drops = [str(w.message) for w in caught if "cell below 5" not in str(w.message)]
    assert [message.partition(": ")[2] for message in drops] == ['"d".', '"c", "f".', '"a".']
    assert list(sizes.index) == ["b", "e"]
    assert_allclose(sizes["effect"], [np.nan, np.log(2)])


def test_double_zeros_are_dropped_without_forgiving_gaps():
    with pytest.warns(UserWarning, match="no events.*study 0"):
        table = effect_sizes.log_rate_ratio([0, 0], 10, [0, 1], 30, double_zero="drop")
    assert_allclose(table, [[0, 2 + 2 / 3]], atol=1e-15)
    with pytest.raises(ValueError, match="events_control is missing"):
        effect_sizes.log_rate_ratio([0, 0], 10, [0, None], 30, double_zero="drop")


def test_the_index_is_kept_and_the_result_feeds_fit(bcg):
    table = bcg.set_index("trial").iloc[::-1].astype(dict.fromkeys(COUNTS, "int32"))
    sizes = effect_sizes.log_risk_ratio(*COUNTS, data=table)
    assert sizes.equals(effect_sizes.log_risk_ratio(*(table[name] for name in COUNTS)))
    assert sizes.index.equals(table.index)
    assert_allclose(sizes, table[["log_rr", "variance"]], atol=5e-7)
    assert brpl.fit("effect ~ 1", sizes, variance="variance").tau2 == pytest.approx(
        0.34026, abs=1e-5
    )


@pytest.mark.parametrize("ratio", [False, True])
def test_from_interval(bcg, ratio):
    half = 1.6448536269514722 * np.sqrt(bcg["variance"])
    columns = [bcg["log_rr"] + side * half for side in (0, -1, 1)]
    sizes = effect_sizes.from_interval(
        *(np.exp(c) if ratio else c for c in columns), ratio=ratio, level=0.9
    )
    assert_allclose(sizes, bcg[["log_rr", "variance"]])


def test_a_ratio_taken_for_a_difference_draws_a_warning():
    with pytest.warns(UserWarning, match="over twice the other for study 0.*ratio=False"):
        effect_sizes.from_interval([2.0], [0.5], [8.0], ratio=False)


def test_gaps_and_single_numbers():
    r, n = pd.Series([0.1, np.nan, "−0.3", None], list("abcd")), [10, 20, 30, None]
    with pytest.raises(ValueError, match='correlation is missing or infinite for "b"'):
        effect_sizes.fisher_z(r, n)
    with pytest.warns(UserWarning, match='Dropped.*"b"'):
        table = effect_sizes.fisher_z(r, n, missing="drop")
    assert list(table.index) == list("acd")
    assert_allclose(table["effect"], np.arctanh([0.1, -0.3, np.nan]))
    assert list(effect_sizes.fisher_z([0.1, 0.2], 13)["variance"]) == [0.1, 0.1]


def test_a_halved_control_arm():
    table = effect_sizes.log_odds_ratio([12], [40], [3.5], [20.5])
    assert_allclose(table, [[0.733153, 0.463585]], atol=5e-7)


@pytest.mark.parametrize(
    "counts",
    [
        (12, 40, 3.5, 20),
        (12, 40, 0.5, 20),
        (1, 40, 0.5, 20.5),
        (12, 40, 1 / 3, 41 / 3),
        (12, 40, 0.67, 13.67),
        (12, 40, 7 / 5, 41 / 5),
        (12 / 1.37, 40 / 1.37, 1 / 1.37, 41 / 1.37),
        ([0.5, 4], [20, 30], [3, 6], [40, 30]),
        ([1, 4], [40, 30], [0.5, 6], [20, 30]),
    ],
)
def test_divided_arms_are_taken_as_they_are(counts):
    a, n1, c, n2 = (np.atleast_1d(values) for values in counts)
    p1, p2 = a / n1, c / n2
    expected = {
        "log_odds_ratio": (logit(p1) - logit(p2), 1 / (a * (1 - p1)) + 1 / (c * (1 - p2))),
        "log_risk_ratio": (np.log(p1 / p2), 1 / a - 1 / n1 + 1 / c - 1 / n2),
        "risk_difference": (p1 - p2, p1 * (1 - p1) / n1 + p2 * (1 - p2) / n2),
    }
    for name, values in expected.items():
        assert_allclose(getattr(effect_sizes, name)(*counts).T, values)


@pytest.mark.parametrize(
    "counts",
    [
        (0.3, 40, 0.17, 41),
        (0.5, 40, 0.25, 40),
        (0.25, 40, 0, 40),
        (1, 40, 0.75, 40),
        (0.003, 4000, 9, 4000),
        (12, 40, 0.17, 20.5),
        (0.3, 41.7, 0.2, 38.2),
        ([0.5, 0.25], 40, [3, 9], 40),
        ([12, 0.5], 40, [9, 0.25], 40),
        ([12, 7], 40, [9, 0.2], 40),
    ],
)
def test_proportions_are_not_taken_for_counts(counts):
    with pytest.raises(ValueError, match=r"must be a number of events.*not proportions"):
        effect_sizes.log_risk_ratio(*counts)


@pytest.mark.parametrize("events", [0, [0], [0, 0], [0, 1], [0, 3, 20]])
def test_a_proportion_that_the_user_has_corrected(events):
    x = np.array(events)
    table = effect_sizes.logit_proportion((x + 0.5).tolist(), 21)
    assert_allclose(table["effect"], np.log((x + 0.5) / (20.5 - x)))
    assert_allclose(table["variance"], 1 / (x + 0.5) + 1 / (20.5 - x))


@pytest.mark.parametrize(
    "name", ["log_odds_ratio", "log_risk_ratio", "risk_difference", "log_rate_ratio"]
)
@pytest.mark.parametrize("added", [0.5, 0.25])
@pytest.mark.parametrize(
    ("treated", "control"), [([0], [3]), ([3], [0]), ([0, 0], [0, 4]), ([0, 2], [0, 0])]
)
def test_counts_that_the_user_has_corrected(name, added, treated, control):
    function, more = getattr(effect_sizes, name), 2 * added * (name != "log_rate_ratio")
    found = function(np.add(treated, added), 20 + more, np.add(control, added), 30 + more)
    assert_allclose(found, function(treated, 20, control, 30, correction=added))


def test_a_correction_of_only_the_studies_with_a_zero():
    found = effect_sizes.log_odds_ratio([0.5, 0.5, 4], [21, 21, 20], [0.5, 3.5, 6], [31, 31, 30])
    assert_allclose(found, effect_sizes.log_odds_ratio([0, 0, 4], 20, [0, 3, 6], 30))


def test_fractions_that_look_like_slips_draw_a_warning():
    with pytest.warns(UserWarning, match="events_control is not a whole.*study 1.*percentages"):
        effect_sizes.log_odds_ratio([12, 9], 80, [10, 17.1], 70)
    with pytest.warns(UserWarning, match="n_control is not a whole.*places with sd_control"):
        effect_sizes.hedges_g(50, 11.2, 30, 45, 31, 12.4)


def test_rounding_error_does_not_hide_a_zero_cell():
    table = effect_sizes.log_odds_ratio([1e-9, 5], 10, [3, 0.1 * 3 * 35], [10, 10.5])
    assert_allclose(table, effect_sizes.log_odds_ratio([0, 5], 10, [3, 10.5], [10, 10.5]))
    assert table["effect"][1] == pytest.approx(np.log(0.5 / 11))


def test_fractional_sizes_with_means_and_correlations():
    assert_allclose(effect_sizes.mean_difference(5, 2, 10, 3, 1.5, 7.5), [[2, 0.4 + 0.3]])
    assert_allclose(effect_sizes.fisher_z(0, 15.5), [[0, 0.08]])
    g = 2 / 1.5 * gamma(15.5 / 2) / gamma(14.5 / 2) / np.sqrt(15.5 / 2)
    expected = [[g, 1 / 10 + 1 / 7.5 + g**2 / 35]]
    assert_allclose(effect_sizes.hedges_g(5, 1.5, 10, 3, 1.5, 7.5), expected)


@pytest.mark.parametrize(
    ("name", "effect", "variance"),
    [("mean_difference", -2, 0.225), ("hedges_g", -1.805755, 0.281519)],
)
def test_one_arm_may_have_no_spread(name, effect, variance):
    table = getattr(effect_sizes, name)([0, 2], [0, 1.5], 10, [2, 0], [1.5, 0], 10)
    assert_allclose(table, [[effect, variance], [-effect, variance]], atol=5e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: effect_sizes.log_odds_ratio([12], [10], [1], [10]), "at most n_treated"),
        (lambda: effect_sizes.log_odds_ratio([0.2], [10], [1], [10]), "not proportions"),
        (lambda: effect_sizes.log_risk_ratio([1], [10], [-1], [10]), "events_control must be"),
        (lambda: effect_sizes.risk_difference([0], [0], [1], [10]), "n_treated must be"),
        (lambda: effect_sizes.risk_difference([1, 2], [9], [1], [10]), "lengths differ"),
        (
            lambda: effect_sizes.hedges_g([1], [0], [9], [1], [0], [9]),
            "sd_treated must be positive where sd_control is 0",
        ),
        (lambda: effect_sizes.mean_difference(1, 0, 9, 2, 0, 9), "no spread in either arm"),
        (lambda: effect_sizes.mean_difference(1, 1, 9, 2, -1, 9), "sd_control must be 0 or more"),
        (lambda: effect_sizes.mean_difference(1, 1, 1, 2, 1, 9), "n_treated must be more than 1"),
        (lambda: effect_sizes.hedges_g(1, 1, 1.5, 2, 1, 1.5), "more than one degree of freedom"),
        (
            lambda: effect_sizes.mean_difference([1], [1], [9], ["NR"], [1], [9]),
            "must hold numbers",
        ),
        (lambda: effect_sizes.logit_proportion([0.5, 3], 20), "not proportions"),
        (lambda: effect_sizes.logit_proportion(21, 20), "at most n,"),
        (lambda: effect_sizes.log_rate_ratio(0.12, 310.4, 0.2, 295.1), "not rates"),
        (lambda: effect_sizes.log_rate_ratio(3, 0, 2, 10), "time_treated must be positive"),
        (lambda: effect_sizes.log_ratio_of_means(-1, 1, 9, 2, 1, 9), "differ in sign"),
        (lambda: effect_sizes.log_ratio_of_means(1, 1, 9, 0, 1, 9), "A mean is 0"),
        (lambda: effect_sizes.logit_proportion(1, 9, correction=-1), "correction must be 0 or"),
        (lambda: effect_sizes.log_odds_ratio(1, 9, 2, 9, double_zero=True), '"keep", "drop"'),
        (lambda: effect_sizes.fisher_z([1.0], [10]), "between -1 and 1"),
        (lambda: effect_sizes.fisher_z([0.5], [3]), "4 or more"),
        (lambda: effect_sizes.from_interval([1], [2], [0], ratio=False), "below upper"),
        (lambda: effect_sizes.from_interval([5], [1], [2], ratio=False), "within its interval"),
        (lambda: effect_sizes.from_interval([1], [-1], [2], ratio=True), "pass ratio=False"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("case", ESCALC["covariance"], ids=lambda case: str(case["rho"]))
def test_covariance_against_vcalc(case):
    matrix = effect_sizes.covariance(case["variance"], case["cluster"], case["rho"])
    assert_allclose(matrix, case["matrix"], rtol=1e-9)
    assert matrix.equals(matrix.T)
    assert np.diag(matrix).tolist() == case["variance"]


@pytest.mark.parametrize("case", ESCALC["visits"]["cases"], ids=lambda case: str(case["phi"]))
def test_outcomes_over_time_against_vcalc(case):
    rho = case["rho"]
    if isinstance(rho, list):
        rho = pd.DataFrame(rho, list("abc"), list("abc"))
    options = {"outcome": "outcome", "time": "time", "phi": case["phi"]}
    matrix = effect_sizes.covariance("vi", "study", rho, data=ESCALC["visits"]["table"], **options)
    assert_allclose(matrix, case["matrix"], rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 0.5, "phi": 0.5, "time": "time"}, "phi goes with outcome= and time="),
        ({"rho": 0.5, "phi": 80, "time": "time", "outcome": "outcome"}, "phi is a correlation"),
        ({"rho": 0.5, "phi": -0.5, "time": "time", "outcome": "outcome"}, "negative phi"),
        ({"rho": 0.5, "phi": 0.5, "time": "study", "outcome": "outcome"}, "the same pair"),
        ({"rho": pd.DataFrame(np.eye(3)), "time": "time", "outcome": "outcome"}, "as phi="),
        ({"shared": "vi", "time": "time"}, "neither outcome= nor time="),
    ],
)
def test_bad_outcomes_over_time(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        effect_sizes.covariance("vi", "study", data=ESCALC["visits"]["table"], **options)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_covariance_keeps_the_tables_rows(dtype):
    study = pd.array(["b", "a", None, "b"], dtype)
    table = pd.DataFrame({"v": [4, 1, None, 9], "study": study}, pd.Index(list("zxyx"), name="id"))
    matrix = effect_sizes.covariance("v", "study", 0.5, data=table)
    expected = [[4, 0, 0, 3], [0, 1, 0, 0], [0, 0, np.nan, 0], [3, 0, 0, 9]]
    pd.testing.assert_frame_equal(matrix, pd.DataFrame(expected, table.index, table.index, float))


@pytest.mark.parametrize("twins", [["Lee 2001", "lee 2001 "], [1, "1"]])
def test_clusters_that_look_alike_draw_a_warning(twins):
    with pytest.warns(UserWarning, match="differ only in case, padding"):
        matrix = effect_sizes.covariance([1, 1], twins, 0.5)
    assert_allclose(matrix, np.eye(2))


def test_rho_may_come_near_its_limits():
    for rho in (-0.499, 0.999):
        assert np.linalg.eigvalsh(effect_sizes.covariance([1, 2, 3], [7, 7, 7], rho)).min() > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cluster": ["a", None, "b", "b"]}, "cluster is missing.* for study 1"),
        ({"cluster": ["a", "b", " ", "b"]}, "cluster is missing.* for study 2"),
        ({"cluster": ["a", "b"]}, "lengths differ"),
        ({"variance": [1, 2, np.nan, 4]}, "variance is missing.* for study 2"),
        ({"variance": [1, 2, 0, 4]}, "variance must be positive"),
        ({"variance": [], "cluster": []}, "no studies"),
        ({"rho": 60}, "between -1 and 1"),
        ({"rho": 1}, 'not positive definite: the 3 effects of cluster "b" would be copies'),
        ({"rho": -0.5}, 'not positive definite: the 3 effects of cluster "b".*above -0.5'),
        ({"variance": np.ones(200_000), "cluster": np.arange(200_000)}, "320.0 GB.*block_diag"),
    ],
)
def test_bad_covariances(change, message):
    arguments = {"variance": [1, 2, 3, 4], "cluster": ["a", "b", "b", "b"], "rho": 0.5}
    with pytest.raises(ValueError, match=message):
        effect_sizes.covariance(**arguments | change)


def test_sparse_risk_differences_draw_a_warning():
    with pytest.warns(UserWarning, match="3 of the 3 studies have a cell below 5.*odds_ratio"):
        brpl.effect_sizes.risk_difference([0, 1, 0], 50, [0, 0, 2], 50)
    with pytest.warns(UserWarning, match=r"1 of the 3 .* take 9\d% of a common effect's weight"):
        brpl.effect_sizes.risk_difference([0, 20, 30], [300, 90, 110], [0, 25, 22], [300, 95, 100])


def test_an_interval_from_students_t():
    treated, control = np.random.default_rng(0).normal(size=(2, 8))
    test = stats.ttest_ind(treated, control)
    given = [treated.mean() - control.mean()], *np.array(test.confidence_interval(0.9))[:, None]
    variance = (treated.var(ddof=1) + control.var(ddof=1)) / 8
    table = pd.DataFrame(np.transpose(given), columns=["d", "low", "high"]).assign(df=14)
    for df in 14, [14], "df":
        found = brpl.effect_sizes.from_interval(
            *table.columns[:3], ratio=False, level=0.9, df=df, data=table
        )
        assert found["variance"].item() == pytest.approx(variance)
    with pytest.raises(ValueError, match="df must be 1 or more"):
        brpl.effect_sizes.from_interval(*given, ratio=False, df=0)
