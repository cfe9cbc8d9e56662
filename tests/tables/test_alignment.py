"""Every argument finds its rows by the table's own index, and nothing vanishes unsaid."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl.inference._rows import clusters
from tests import cases
from tests.references import dense

SCHOOLS, SIZES = brpl.datasets.school_calendars(), brpl.effect_sizes
TABLE = dense.clustered(np.random.default_rng(0), [3, 2, 4, 3])
K = len(TABLE)
INDEXES = {
    "numbers": pd.RangeIndex(K),
    "text": pd.Index([f"r{i}" for i in range(K)]),
    "dates": pd.date_range("2020-01-01", periods=K, tz="UTC"),
    "pairs": pd.MultiIndex.from_arrays([np.arange(K) // 3, np.arange(K) % 3]),
    "repeated": pd.Index(np.arange(K) // 3),
}
ORDERS = st.permutations(range(K)).map(list)


@given(
    kind=st.sampled_from(list(INDEXES)),
    orders=st.tuples(ORDERS, ORDERS, ORDERS),
    gaps=st.sets(st.integers(0, K - 1), max_size=3),
    choices=st.tuples(*[st.booleans()] * 4),
)
def test_every_argument_finds_its_rows(kind, orders, gaps, choices):
    as_series, labelled, pickled, without_dropped = choices
    table = TABLE.assign(id=orders[0], row=range(K), yi=TABLE["yi"].mask(TABLE.index.isin(gaps)))
    table = table.set_axis(INDEXES[kind]).iloc[orders[1]]
    other = table if kind == "repeated" else table.iloc[orders[2]]
    kept = table.dropna()
    options = {"labels": other["id"] if labelled else None, "missing": "drop"}
    options["variance"] = SIZES.covariance("vi", "a", 0.5, data=other)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped for missing")
        if as_series and kind == "numbers":  # no table shows what such an index means
            warnings.filterwarnings("ignore", ".* was paired with the rows by the table's index")
        fit = brpl.fit(*([table["yi"]] if as_series else ["yi ~ 1", table]), tau2=0, **options)
        studies = (pickle.loads(pickle.dumps(fit)) if pickled else fit)._studies
        column = (other.dropna() if without_dropped else other)["row"]
        assert clusters.column_of(studies, "by", column).values.tolist() == kept["row"].tolist()
    assert_allclose(studies.covariance.toarray(), SIZES.covariance("vi", "a", 0.5, data=kept))
    if labelled:
        assert studies.labels.tolist() == kept["id"].tolist()


@pytest.mark.parametrize(
    "labels", [np.arange(56), [f"s{i}" for i in range(56)]], ids=["int", "str"]
)
def test_labels_do_not_misplace_a_column_of_the_same_table(labels):
    table = SCHOOLS.sort_values("yi")
    fit = brpl.fit(table["yi"], variance=table["vi"], labels=labels)
    pvalue = fit.summary(method="robust", cluster=table["district"])["pvalue"].item()
    assert pvalue == pytest.approx(0.144, abs=5e-4)


def test_what_could_mean_either_order_is_refused():
    table = SCHOOLS.sort_values("yi")
    arrays = brpl.fit(table["yi"].to_numpy(), variance=table["vi"].to_numpy())
    with pytest.raises(ValueError, match="came without an index"):
        arrays.subgroups(table["district"])
    repeated = brpl.fit("yi ~ 1", SCHOOLS.set_index("district"), variance="vi")
    with pytest.raises(ValueError, match="labels repeat"):
        repeated.subgroups(table.set_index("district")["year"])


def test_a_covariance_may_have_more_rows_than_the_table():
    part = SCHOOLS[SCHOOLS["year"] > 1980]
    whole, own = (SIZES.covariance("vi", "district", 0.3, data=t) for t in (SCHOOLS, part))
    assert brpl.fit("yi ~ 1", part, variance=whole).params.equals(
        brpl.fit("yi ~ 1", part, variance=own).params
    )


def test_terms_that_vanish_draw_a_warning():
    with pytest.warns(UserWarning, match=r"\(1 \| row\) and \(1 \| row:a\) .* larger grouping"):
        brpl.fit("yi ~ (1 | row/a)", TABLE.assign(row=range(K)), variance="vi")
    formula, table, keywords = cases.multilevel_arguments("berkey1998")
    with pytest.warns(UserWarning, match=r"\(1 \| row\) is left out"):
        brpl.fit(f"{formula} + (1 | row)", table.assign(row=range(10)), **keywords)


@pytest.mark.parametrize("terms", ["0 + blind", "blind:x", "1 + (0 + blind | a)"])
def test_a_boolean_that_loses_its_false_level_draws_a_warning(terms):
    with pytest.warns(UserWarning, match=r"Write C\(blind\)"):
        brpl.fit(f"yi ~ {terms}", TABLE.assign(blind=TABLE["x"] > 0), variance="vi")


@pytest.mark.parametrize(
    "terms", ["blind * x", "0 + C(blind)", "0 + blind + open", "0 + I(2 * blind)"]
)
def test_other_booleans_draw_none(terms):
    table = TABLE.assign(blind=TABLE["x"] > 0, open=TABLE["x"] <= 0)
    assert brpl.fit(f"yi ~ {terms}", table, variance="vi").params.notna().all()


def test_dropped_rows_are_named_as_rows_with_the_levels_that_they_take():
    table = SCHOOLS.assign(kind=["rare" if i == 11 else "ab"[i % 2] for i in range(56)])
    table.loc[11, "vi"] = 0
    with pytest.warns(
        UserWarning, match='variance of 0: row 11. That leaves "kind" without "rare"'
    ):
        fit = brpl.fit("yi ~ kind + (1 | district)", table, variance="vi", missing="drop")
    assert "row 11" in repr(pickle.loads(pickle.dumps(fit)))


def test_studies_that_are_not_estimable_are_dropped_and_named():
    arms = pd.DataFrame(
        [[1, 0, 9, 2, 0, 9], [1, 0, 1, 2, 1, 9], [0, 0, 0, 2, 1, 9], [1, 1, 9, 2, 1, 9]],
        ["flat", "alone", "empty", "fine"],
    )
    for function in SIZES.mean_difference, SIZES.hedges_g, SIZES.log_ratio_of_means:
        with pytest.warns(UserWarning, match="not estimable") as caught:
            assert list(function(*(arms[c] for c in arms), missing="drop").index) == ["fine"]
        assert all(name in str([w.message for w in caught]) for name in arms.index[:3])
        with pytest.raises(ValueError, match='missing="drop"'):
            function(*(arms[c] for c in arms))
    for call in (
        lambda: SIZES.log_odds_ratio([0, 3], [0, 9], [1, 2], [9, 9], missing="drop"),
        lambda: SIZES.from_interval([1, 2], [1, 1], [1, 4], ratio=True, missing="drop"),
        lambda: SIZES.fisher_z([0.1, 0.2], [3, 30], missing="drop"),
    ):
        with pytest.warns(UserWarning, match="not estimable.*study 0"):
            assert list(call().index) == [1]


def test_missing_covariances_are_dropped_and_named():
    matrix = SIZES.covariance("vi", "a", 0.5, data=TABLE)
    expected = brpl.fit("yi ~ 1", TABLE.drop(5), variance=matrix).params
    matrix.loc[5, [6, 7]] = matrix.loc[[6, 7], 5] = np.nan
    with pytest.warns(UserWarning, match=r"Dropped .*: row 5\.$"):
        assert_allclose(brpl.fit("yi ~ 1", TABLE, variance=matrix, missing="drop").params, expected)


def test_a_missing_category_is_a_subgroup(bcg):
    table = bcg.assign(allocation=bcg["allocation"].mask(bcg["allocation"] == "alternate"))
    found = brpl.fit("log_rr ~ 1", table, variance="variance").subgroups("allocation")
    expected = brpl.fit("log_rr ~ 1", bcg, variance="variance").subgroups("allocation")
    assert found.loc["(missing)"].tolist() == expected.loc["alternate"].tolist()


@pytest.mark.parametrize(
    "convert", [lambda d: d, lambda d: d.dt.date, lambda d: d.dt.to_period("M")]
)
def test_dates_as_group_labels_survive_a_pickle(convert):
    dates = convert(pd.to_datetime(TABLE["a"] * 40, unit="D"))
    fit = brpl.fit("yi ~ (1 | when)", TABLE.assign(when=dates), variance="vi")
    again = pickle.loads(pickle.dumps(fit))
    assert again.random_effects().index.tolist() == fit.random_effects().index.tolist()
    assert again.subgroups("when").index.tolist() == dates.unique().tolist()


def test_a_refit_that_fails_is_not_called_unidentified(monkeypatch):
    def fail(*arguments):
        raise ValueError("Something else. Mend it.")

    fit = cases.fit_bcg()
    monkeypatch.setattr(GaussianAnalysis, "refit", fail)
    with pytest.warns(UserWarning, match="the refit fails"):
        assert set(fit.leave_one_out()["status"]) == {"failed: Something else"}


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("sqrt(vi)", r"np\.sqrt"),
        ("factor(a)", r"C\(x\)"),
        ("ln(vi)", r"np\.log"),
        ("foo(x)", "nothing else"),
    ],
)
def test_advice_on_functions_in_a_formula(term, advice):
    with pytest.raises(ValueError, match=advice):
        brpl.fit(f"yi ~ {term}", TABLE, variance="vi")


def test_other_advice_fits_its_call():
    foreign = type("DataFrame", (), {"__module__": "polars.dataframe.frame"})()
    with pytest.raises(TypeError, match=r"not polars DataFrame.*to_pandas"):
        brpl.fit("yi ~ 1", foreign, variance="vi")
    with pytest.warns(UserWarning, match="square it first"):
        SIZES.covariance("se", "a", 0.5, data=TABLE.assign(se=0.1))
    with pytest.raises(ValueError, match='"pieces", as the result'):
        brpl.fit_many(xr.DataArray(np.ones((2, 3)), dims=("pieces", "study")), variance=[1, 1, 1])


def test_a_labelled_column_finds_the_rows_of_a_fit_from_arrays():
    labels, codes = INDEXES["text"], TABLE["a"].to_numpy()
    fit = brpl.fit(TABLE["yi"].to_numpy(), variance=TABLE["vi"].to_numpy(), labels=list(labels))
    with_index = brpl.fit("yi ~ 1", TABLE, variance="vi", labels=list(labels))
    shuffled = pd.Series(codes, labels).sample(frac=1, random_state=0)
    for each, column in (fit, pd.Series(codes)), (fit, shuffled), (with_index, shuffled):
        found = clusters.grouping_by(each._studies, "by", column)
        assert found.labels[found.codes].tolist() == codes.tolist()


@pytest.mark.parametrize("moderators", ["x", ["x"], ["x", "b"]])
def test_moderators_by_their_names(moderators):
    expected = brpl.fit(f"yi ~ {' + '.join(moderators)}", TABLE, variance="vi").params
    found = brpl.fit("yi", TABLE, variance="vi", moderators=moderators).params
    pd.testing.assert_series_equal(found, expected)


def test_one_correlation_between_outcomes_and_a_labelled_array():
    table = TABLE[TABLE.groupby("a").cumcount() < 3].reset_index(drop=True)
    matrix = SIZES.covariance("vi", "a", 0.4, data=table, outcome="o")
    assert_allclose(matrix, SIZES.covariance("vi", "a", 0.4, data=table))
    backwards = xr.DataArray(matrix.iloc[::-1, ::-1], dims=("i", "j"))
    found, expected = (brpl.fit("yi ~ 1", table, variance=v).params for v in (backwards, matrix))
    assert_allclose(found, expected)
