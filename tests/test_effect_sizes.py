import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from pymc_brpl import effect_sizes
from tests.cases import METAFOR

COUNTS = ["cases_vaccinated", "n_vaccinated", "cases_control", "n_control"]


@pytest.mark.parametrize("name", METAFOR["effect_sizes"])
def test_against_metafor(name):
    case = METAFOR["effect_sizes"][name]
    table = getattr(effect_sizes, name)(*case["input"])
    assert_allclose(table.T, [case["effect"], case["variance"]], rtol=1e-9, atol=1e-14)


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


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: effect_sizes.log_odds_ratio([12], [10], [1], [10]), "at most n_treated"),
        (lambda: effect_sizes.log_odds_ratio([0.2], [10], [1], [10]), "not proportions"),
        (lambda: effect_sizes.log_risk_ratio([1], [10], [-1], [10]), "events_control must be"),
        (lambda: effect_sizes.risk_difference([0], [0], [1], [10]), "n_treated must be"),
        (lambda: effect_sizes.risk_difference([1, 2], [9], [1], [10]), "lengths differ"),
        (
            lambda: effect_sizes.hedges_g([1], [0], [9], [1], [1], [9]),
            "sd_treated must be positive",
        ),
        (
            lambda: effect_sizes.mean_difference([1], [1], [9], ["NR"], [1], [9]),
            "must hold numbers",
        ),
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
