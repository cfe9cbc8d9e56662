"""Counts on the left of a formula: their spellings, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl

ODDS = "odds_ratio(events_treated, n_treated, events_control, n_control)"


@pytest.fixture
def trials():
    return brpl.datasets.catheters()


@pytest.mark.parametrize(
    "left",
    [
        "proportion(n=n_control, events=events_control)",
        "proportion(events_control, events_control + `did well`)",
        "proportion(np.round(risk * n_control), n_control)",
        "proportion(as_text, n_control)",
    ],
)
def test_spellings_agree(trials, left):
    events, n = trials["events_control"], trials["n_control"]
    table = trials.assign(risk=events / n, as_text=events.astype(str), **{"did well": n - events})
    right = brpl.fit("proportion(events_control, n_control) ~ 1", trials)
    assert_allclose(brpl.fit(f"{left} ~ 1", table).params, right.params, rtol=1e-12)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("events_treated", 0.5, "whole number"),
        ("events_control", -1, "0 or more"),
        ("events_treated", 300, "at most n_treated"),
        ("n_control", 1e10, "at most 1,000,000,000"),
        ("n_treated", np.nan, "missing"),
    ],
)
def test_a_bad_count_is_refused_with_its_study(trials, column, value, message):
    table = trials.astype({column: float})
    table.loc[2, column] = value
    before = table.copy()
    with pytest.raises(ValueError, match=message) as caught:
        brpl.fit(f"{ODDS} ~ 1", table, labels="trial")
    assert "Maki 1997" in str(caught.value)
    assert column in str(caught.value)
    pd.testing.assert_frame_equal(table, before)


def test_missing_counts_can_be_dropped(trials):
    gappy = trials.assign(n_control=trials["n_control"].drop(4))
    with pytest.warns(UserWarning, match="Heard 1998"):
        fit = brpl.fit(f"{ODDS} ~ 1", gappy, labels="trial", missing="drop")
    assert_allclose(fit.params, brpl.fit(f"{ODDS} ~ 1", trials.drop(4)).params)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"{ODDS} ~ (1 | year)", {}, "no random terms.*log_odds_ratio"),
        (f"{ODDS} ~ 1", {"variance": "year"}, "leave out variance="),
        ("odds_ratio(events_treated, n_treated) ~ 1", {}, "each of those 4 arguments"),
        (f"risk{ODDS[4:]} ~ 1", {}, "rate_ratio with the arms' sizes"),
        ("porportion(events_treated, n_treated) ~ 1", {}, '"proportion"'),
        ("rate(events_control, 0 * n_control) ~ 1", {}, "positive where there are events"),
        ("odds_ratio(0 * year, n_treated, 0 * year, n_control) ~ 1", {}, "No study carries"),
        (f"{ODDS} ~ I(n_treated == 118)", {}, "cannot be estimated without"),
    ],
)
def test_formulas_that_are_refused(trials, formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        brpl.fit(formula, trials, **options)


@pytest.mark.parametrize(
    ("call", "instead"),
    [
        (lambda fit: fit.summary(method="robust"), 'method="profile"'),
        (lambda fit: fit.test("Intercept", method="robust"), 'method="profile"'),
        (lambda fit: fit.predict(method="calibrated"), 'method="bootstrap"'),
        (lambda fit: fit.subgroups("year", method="calibrated"), 'method="profile"'),
        (lambda fit: fit.asymmetry(), "as a moderator"),
        (lambda fit: brpl.compare_methods(fit, "Intercept"), "log_odds_ratio"),
        (lambda fit: brpl.plot_forest(fit, aggregate="year"), "one row"),
        (lambda fit: brpl.plot_funnel(fit, contours=True), "plot_forest"),
        (lambda fit: brpl.two_step(f"{ODDS} ~ 1", brpl.datasets.catheters()), "use fit"),
    ],
)
def test_what_does_not_apply_is_refused_in_one_sentence(trials, call, instead):
    with pytest.raises(ValueError, match=f"not for counts, so [^.]*.?[^.]*{instead}") as caught:
        call(brpl.fit(f"{ODDS} ~ 1", trials))
    assert ". " not in str(caught.value)


def test_a_scale_must_suit_the_counts(trials):
    with pytest.raises(ValueError, match='"ratio"'):
        brpl.fit(f"{ODDS} ~ 1", trials).summary(scale="proportion")


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("log_odds_ratio", ODDS),
        ("log_risk_ratio", f"rate{ODDS[4:]}"),
        (
            "log_rate_ratio",
            f"rate{ODDS[4:]}".replace("n_", "time_"),
        ),
        ("logit_proportion", "proportion(events, n)"),
    ],
)
def test_effect_sizes_name_the_formula_where_most_studies_have_a_small_cell(name, formula):
    function, arms = getattr(brpl.effect_sizes, name), 1 if name == "logit_proportion" else 2
    with pytest.warns(UserWarning, match="2 of the 3 studies have a cell below 5") as caught:
        function(*[[4, 0, 20], [50, 60, 70]] * arms)
    assert formula in str(caught[0].message)
    assert len(function(*[[4, 0, 20, 5], [50, 60, 70, 80]] * arms)) == 4


def test_a_column_may_be_called_np():
    table = pd.DataFrame({"a": [1, 4, 2], "nt": [30, 40, 50], "c": [3, 5, 9], "np": [31, 38, 52]})
    found = brpl.fit("odds_ratio(a, nt, c, np) ~ 1", table).params
    right = brpl.fit("odds_ratio(a, nt, c, m) ~ 1", table.rename(columns={"np": "m"})).params
    pd.testing.assert_series_equal(found, right)
