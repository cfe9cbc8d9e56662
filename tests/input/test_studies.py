"""The tables that people really bring: the clean result, or an error that says what to mend."""

import decimal
import io
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_brpl as brpl
from tests import cases

FORMULA = "log_rr ~ latitude + allocation"


def fit(table, formula=FORMULA, **arguments):
    before = table.copy(deep=True)
    try:
        return brpl.fit(formula, table, **{"variance": "variance", "labels": "trial"} | arguments)
    finally:
        assert_frame_equal(table, before)


def with_cell(table, column, value, rows=(0,)):
    cells = table[column].tolist()
    for row in rows:
        cells[row] = value
    return table.assign(**{column: cells})


def typeset(values):
    return [f"\u00a0{value} ".replace("-", "−") for value in values]


TABLES = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda t: t.assign(
        allocation=pd.arrays.ArrowExtensionArray(
            pa.array(list(t["allocation"])).dictionary_encode()
        )
    ),
    "objects": lambda t: t.astype(object),
    "decimals": lambda t: t.assign(log_rr=[decimal.Decimal(str(x)) for x in t["log_rr"]]),
    "small integers": lambda t: t.astype({"latitude": "int8"}),
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "repeated index": lambda t: t.set_axis([7] * 13),
    "multi-index": lambda t: t.set_index(["year", "n_control"]),
    "repeated labels": lambda t: t.assign(trial="Smith"),
    "a missing label": lambda t: with_cell(t, "trial", None),
    "empty rows": lambda t: t.reindex([-1, *range(6), -2, *range(6, 13), -3]),
    "blank rows": lambda t: pd.concat([t, pd.DataFrame(" ", [0], t.columns)]),
    "unused level": lambda t: t.astype(
        {"allocation": pd.CategoricalDtype(["?", "alternate", "random", "systematic", "z"])}
    ),
    "typeset": lambda t: t.assign(log_rr=typeset(t["log_rr"]), variance=typeset(t["variance"])),
    "gaps elsewhere": lambda t: with_cell(t, "year", np.nan),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_that_equal_the_clean_one(bcg, name):
    assert_frame_equal(fit(TABLES[name](bcg)).summary(), fit(bcg).summary(), rtol=1e-8)


ARRAYS = {
    "list": list,
    "tuple": tuple,
    "series": pd.Series,
    "frame": pd.DataFrame,
    "column": lambda x: x[:, None],
    "nullable": lambda x: pd.array(x, dtype="Float64"),
    "masked": np.ma.masked_invalid,
    "big-endian": lambda x: x.astype(">f8"),
    "xarray": lambda x: xr.DataArray(x, {"study": list("abcdefghijklm")}),
    "float32": lambda x: x.astype("float32"),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_that_equal_the_clean_ones(name):
    effect, variance, design = (x.astype("float32").astype(float) for x in cases.bcg_arrays())
    form = ARRAYS[name]
    actual = brpl.fit(form(effect), variance=form(variance), moderators=form(design[:, 1]))
    expected = brpl.fit(effect, se=np.sqrt(variance), moderators=design[:, 1])
    assert_frame_equal(actual.summary(), expected.summary(), rtol=1e-9)


def test_integers_do_not_overflow(bcg):
    whole = brpl.fit(np.int8([100, -100, 20]), se=np.int8([100, 50, 20]))
    assert whole.summary().equals(brpl.fit([100.0, -100.0, 20.0], se=[100.0, 50.0, 20.0]).summary())
    formula = "log_rr ~ I(year**2)"
    assert fit(bcg.astype({"year": "int16"}), formula).params.equals(fit(bcg, formula).params)


@pytest.mark.parametrize(
    "name", ["Latitude (°N)", "année", "beta", "center", "scale", "a.b", "C", "µg m²"]
)
@pytest.mark.parametrize("term", ["`{}`", "I(`{}` + 0)"])
def test_awkward_column_names(bcg, name, term):
    table = bcg.rename(columns={"latitude": name, "log_rr": "Log RR"})
    actual = fit(table, f"`Log RR` ~ {term.format(name)}")
    assert_allclose(actual.params, cases.fit_bcg().params)


@pytest.mark.parametrize("dtype", [bool, "boolean", object, "bool[pyarrow]"])
def test_boolean_moderators(bcg, dtype):
    north = bcg["latitude"] > 30
    actual, expected = (
        fit(bcg.assign(north=x), "log_rr ~ north") for x in (north.astype(dtype), north * 1)
    )
    assert actual.summary().equals(expected.summary())


def test_names_that_differ_only_in_symbols_stay_apart(bcg):
    table = bcg.rename(columns={"latitude": "% a", "year": "# a", "n_control": "__a"})
    actual = fit(table, "log_rr ~ center(`% a`) + center(`# a`) + `% a`:I(`# a` * __a)")
    expected = fit(bcg, "log_rr ~ center(latitude) + center(year) + latitude:I(year * n_control)")
    assert list(actual.params.index[1:4]) == [
        "center(`% a`)",
        "center(`# a`)",
        "% a:I(`# a` * __a)",
    ]
    assert_allclose(actual.params, expected.params)
    assert_allclose(actual.predict(table[:2]), expected.predict(bcg[:2]))


@pytest.mark.parametrize("terms", ["(year + latitude)**2 - year:latitude", ". - variance - trial"])
def test_formula_operators_that_are_not_arithmetic(bcg, terms):
    table = bcg[["trial", "log_rr", "variance", "year", "latitude"]]
    assert fit(table, f"log_rr ~ {terms}").params.equals(
        fit(bcg, "log_rr ~ year + latitude").params
    )


@pytest.mark.parametrize("terms", ["-1 + allocation", "allocation - 1"])
def test_ways_to_drop_the_intercept(bcg, terms):
    assert fit(bcg, f"log_rr ~ {terms}").params.equals(fit(bcg, "log_rr ~ 0 + allocation").params)


def test_formulas_against_designs_built_by_hand(bcg):
    random = (bcg["allocation"] == "random") * 1.0
    log = np.log(bcg["latitude"])
    table = bcg.assign(random=random, rr=np.exp(bcg["log_rr"]))
    by_formula = fit(table, "np.log(rr) ~ C(random) * np.log(latitude)")
    by_hand = brpl.fit(
        bcg["log_rr"], variance=bcg["variance"], moderators=np.c_[random, log, random * log]
    )
    assert by_formula.params.index[1] == "C(random)[T.1]"
    assert_allclose(by_formula.summary(), by_hand.summary())
    framed = brpl.fit(
        "log_rr", bcg, variance="variance", moderators=bcg[["latitude", "allocation"]]
    )
    assert framed.summary().equals(fit(bcg).summary())


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("log_rr", np.nan),
        ("variance", np.inf),
        ("latitude", -np.inf),
        ("allocation", None),
        ("allocation", " "),
    ],
)
def test_missing_values(bcg, column, value):
    table = with_cell(bcg, column, value, rows=(0, 3))
    named = '"Aronson 1948", "Hart & Sutherland 1977"'
    with pytest.raises(ValueError, match=f'{column}.* for {named}.*missing="drop"'):
        fit(table)
    formula = "log_rr ~ center(latitude) + allocation"
    with pytest.warns(UserWarning, match=f"Dropped.*{named}"):
        dropped = fit(table, formula, missing="drop")
    assert dropped.summary().equals(fit(bcg.drop([0, 3]), formula).summary())
    assert dropped.model.coords["study"] == tuple(bcg["trial"].drop([0, 3]))
    assert named in repr(dropped)


def test_gaps_that_a_transform_makes(bcg):
    formula = "log_rr ~ np.log(latitude - 13) + center(year)"
    with pytest.raises(ValueError, match=r'np\.log\(latitude - 13\)" is missing.*Frimodt'):
        fit(bcg, formula)
    with pytest.warns(UserWarning, match="TPT Madras"):
        dropped = fit(bcg, formula, missing="drop")
    assert dropped.params.equals(fit(bcg[bcg["latitude"] > 13], formula).params)


def test_a_row_with_only_a_name_is_missing_and_not_empty(bcg):
    table = pd.concat([bcg, pd.DataFrame({"trial": ["Pending"]})], ignore_index=True)
    with pytest.raises(ValueError, match="missing or infinite for study 13"):
        fit(table, labels=None)


def test_a_row_of_totals_draws_a_warning(bcg):
    with pytest.warns(UserWarning, match=r'"Total \(95% CI\)" looks like a summary'):
        fit(with_cell(bcg, "trial", "Total (95% CI)"))


def test_masked_values_are_missing():
    with pytest.raises(ValueError, match="effect is missing or infinite for study 1"):
        brpl.fit(np.ma.masked_equal([1, -999, 2], -999), variance=[1, 1, 1])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("variance", -1, 'variance must be positive, but is -1 for "Aronson 1948"'),
        ("variance", 1e-30, "past the limit of 1e\\+20 on their ratio"),
        ("variance", 1e-200, "Change the units"),
        ("log_rr", 1e200, "Change the units"),
        ("log_rr", "NR", '"log_rr".* has "NR" for "Aronson 1948".*Replace'),
        ("variance", "<0.01", 'variance must hold numbers, but has "<0.01" for "Aronson 1948"'),
        ("log_rr", "0,31", "decimal=','"),
        ("log_rr", "1_0", "must hold numbers"),
        ("log_rr", True, "must hold numbers"),
        ("latitude", "NR", '"latitude" is mostly numbers.*NR.*"Aronson 1948".*pd.to_numeric'),
        ("latitude", "44", '"latitude" is mostly numbers'),
    ],
)
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_bad_cells(bcg, column, value, message, missing):
    with pytest.raises(ValueError, match=message):
        fit(with_cell(bcg, column, value), missing=missing)


def test_a_variance_of_zero_is_refused_unless_it_may_be_dropped(bcg):
    table = with_cell(bcg, "variance", 0)
    with pytest.raises(ValueError, match=r'positive, but is 0 for "Aronson 1948".*log_odds_ratio'):
        fit(table)
    with pytest.warns(UserWarning, match='variance of 0: "Aronson 1948"'):
        assert "12 studies" in repr(fit(table, missing="drop"))


@pytest.mark.parametrize("write", ["{}", "{},5", "{}%", "−{}", "<{}"])
def test_numbers_as_text_never_become_categories_unasked(bcg, write):
    table = bcg.assign(dose=[write.format(1 + i % 2) for i in range(13)])
    with pytest.raises(ValueError, match="mostly numbers"):
        fit(table, "log_rr ~ dose")
    declared = (
        fit(table, "log_rr ~ C(dose)"),
        fit(table.astype({"dose": "category"}), "log_rr ~ dose"),
    )
    assert_allclose(*(each.params for each in declared))


@pytest.mark.parametrize("twin", ["Random", "random ", "random."])
def test_twin_categories_draw_a_warning(bcg, twin):
    with pytest.warns(UserWarning, match=f'"allocation".*case, padding.*"{twin}"'):
        fit(with_cell(bcg, "allocation", twin))


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (None, "log_rr ~ lattitude", 'no column "lattitude". Did you mean "latitude"'),
        (None, "log_rr ~ np.log(Year)", 'Did you mean "year"'),
        (None, "logrr ~ 1", 'Did you mean "log_rr"'),
        (None, "log_rr ~ (year", "Cannot read the formula"),
        (None, "log_rr ~ foo(year)", "Cannot evaluate the formula"),
        (None, "log_rr + year ~ 1", "one effect on the left"),
        (None, "log_rr ~ 1 | trial", "brackets of its own"),
        (None, "log_rr ~ year + year**2", r"I\(year\*\*2\)"),
        (None, "log_rr ~ year + (year - 1)^2", "do no arithmetic"),
        (None, "log_rr ~ year - 1970", "do no arithmetic"),
        (None, "log_rr ~ year - latitude", "do no arithmetic"),
        (None, "log_rr - latitude ~ 1", "do no arithmetic"),
        (None, "log_rr ~ latitude / 10", "do no arithmetic"),
        (None, "1 ~ year", "must name the column"),
        (None, "log_rr ~ C(allocation.map({'random': 1, 'alternate': 0}))", "missing.*Rosenthal"),
        (lambda t: t.assign(year=pd.Period("2000")), "log_rr ~ year", "Convert it"),
        (lambda t: t.assign(year=pd.Timestamp(0).date()), "log_rr ~ year", "Convert it"),
        (None, "log_rr ~ 0", "no coefficients"),
        (None, "log_rr ~ trial", "13 studies for 13 coefficients"),
        (
            None,
            "log_rr ~ latitude + year + I(2 * year)",
            r's "year", "I\(2 \* year\)" are collinear',
        ),
        (lambda t: t.assign(year=2000), "log_rr ~ year", '"Intercept", "year" are collinear'),
        (lambda t: t.assign(allocation="random"), FORMULA, '"allocation" is "random" for every'),
        (lambda t: t.assign(tau2=t["year"]), "log_rr ~ tau2", '"tau2" has the name of another'),
        (lambda t: t.assign(year=pd.Timestamp(0)), "log_rr ~ year", "Convert it"),
        (lambda t: t.rename(columns={"year": "latitude"}), FORMULA, '2 columns named "latitude"'),
        (lambda t: pd.read_csv(io.StringIO("Title,,\n1,2,3")), FORMULA, "title rows"),
        (lambda t: t.iloc[:1], "log_rr ~ 1", "only one study"),
        (lambda t: t.iloc[:0], FORMULA, "table is empty"),
        (lambda t: pd.read_csv(io.StringIO(t.to_csv(sep=";"))), FORMULA, "check the separator"),
    ],
)
def test_bad_models(bcg, change, formula, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(change(bcg) if change else bcg, formula)


ENTRY_POINTS = ["fit", "meta_regression", "two_step"]
Y, V = [0.1, 0.5, 0.2], [0.1, 0.2, 0.3]


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize(
    ("positional", "keywords", "message"),
    [
        ((Y,), {}, "exactly one of variance=.*neither"),
        ((Y,), {"variance": V, "se": V}, "exactly one of variance=.*both"),
        ((Y, V), {}, "variance="),
        ((Y,), {"se": [0.1, -0.2, 0.3]}, "se must be positive, but is -0.2 for study 1"),
        ((Y,), {"variance": V[:2]}, "effect has 3 values and variance has 2"),
        ((Y,), {"variance": V, "labels": ["a"]}, "labels has 1"),
        ((Y,), {"variance": V, "moderators": [Y]}, '"x1" has 1'),
        ((Y,), {"variance": V, "moderators": [[1], [2, 3], [4]]}, "unequal lengths"),
        (
            (pd.Series(Y),),
            {"variance": pd.Series(V)[::-1]},
            "indexes of effect and variance disagree",
        ),
        (([Y, Y],), {"variance": V}, "one column"),
        ((None,), {"variance": V}, "one column"),
        (([],), {"variance": []}, "no studies"),
        (("y ~ 1",), {"variance": V}, "pass data="),
        ((Y,), {"variance": "v"}, "no table"),
        ((Y,), {"varience": V}, 'Did you mean "variance"'),
        ((Y,), {"variance": V, "penalty": "medain"}, 'Did you mean "median"'),
        ((Y,), {"variance": V, "missing": "Drop"}, 'Did you mean "drop"'),
        ((Y,), {"variance": V, "intercept": "False"}, "True or False"),
    ],
)
def test_bad_arguments(entry, positional, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(brpl, entry)(*positional, **keywords)


def huge(*shape):
    return np.broadcast_to(1.0, shape)


@pytest.mark.parametrize(
    "call",
    [
        lambda: brpl.fit(huge(10**10), variance=huge(10**10)),
        lambda: brpl.fit(range(10**10), variance=range(10**10)),
        lambda: brpl.fit(huge(10**5), variance=huge(10**5), moderators=huge(10**5, 10**4)),
        lambda: brpl.fit("y ~ C(y)", pd.DataFrame({"y": np.arange(1.0, 20_001)}), variance="y"),
        lambda: brpl.fit_many(huge(5, 10**8), variance=huge(10**8)),
        lambda: brpl.fit_many(huge(10**12, 5), variance=huge(5)),
        lambda: brpl.simulate(beta=0, tau2=1, variance=V, n=10**12),
        lambda: brpl.fit(Y, variance=V).test({"Intercept": 0}, method="bootstrap", n=10**12),
    ],
)
def test_limits_are_enforced_before_memory_is_taken(call):
    with pytest.raises(ValueError, match="past the limit"):
        call()  # once for the imports
    tracemalloc.start()
    with pytest.raises(ValueError, match="past the limit"):
        call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
