"""However a table was rearranged, each argument gets the right rows, or the user is told."""

import itertools
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from pymc_brpl._input.arguments import read_studies
from pymc_brpl._storage import fields
from pymc_brpl.inference._rows import clusters
from tests import cases
from tests.references import dense
from tests.report.reported import ASSINK

SCHOOLS, SIZES = brpl.datasets.school_calendars(), brpl.effect_sizes
SORTED = SCHOOLS.sort_values("yi")
CAUSE = "was paired|disagree|lengths differ|another order|values, but the fit has"
BOTH = "by the table's index, but pairing it by position"

# From the table as it was read to the one that is fitted.
HISTORIES = {
    "default": lambda t: t,
    "sorted": lambda t: t.sort_values("x"),
    "without the first": lambda t: t.iloc[2:],
    "without the last": lambda t: t.iloc[:-2],
    "filtered and sorted": lambda t: t[t["c"] != 1].sort_values("x"),
    "filtered and renumbered": lambda t: t[t["c"] != 1].reset_index(drop=True),
    "duplicated": lambda t: t.set_axis(t.index % 5),
    "text": lambda t: t.set_axis([f"r{i}" for i in t.index]).sort_values("x"),
}
QUICK = ("default", "sorted", "filtered and sorted", "duplicated")
EACH_HISTORY = [
    pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in HISTORIES
]
# The rows from which an argument is made, given the table as it was read and as it is fitted.
SOURCES = {
    "same": lambda whole, table: table,
    "array": lambda whole, table: table,
    "new": lambda whole, table: table.reset_index(drop=True),
    "shuffled": lambda whole, table: table.sort_values("vi"),
    "whole": lambda whole, table: whole,
    "ids": lambda whole, table: whole.set_index("id").rename_axis(None).sort_values("vi"),
    "named ids": lambda whole, table: whole.set_index("id").sort_values("vi"),
}


def drawn(seed, history, source, gaps):
    """Give the table to fit, its complete rows, and the rows from which arguments are made."""
    whole = dense.clustered(np.random.default_rng(seed), [3, 2, 4, 3, 2])
    whole["id"] = whole.index + 1
    whole.loc[[3, 8] if gaps else [], "yi"] = np.nan
    table = HISTORIES[history](whole)
    return table, table.dropna(), SOURCES[source](whole, table)


def heard(call, *arguments, **keywords):
    """Give a call's result, or None after an error, and what it said about the rows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, said = call(*arguments, **keywords), []
        except ValueError as error:
            result, said = None, [str(error)]
    said += [str(each.message) for each in caught if "Dropped" not in str(each.message)]
    assert all(re.search(CAUSE, message) for message in said), said
    return result, said


def check(found, said, expected, is_ordinary):
    if is_ordinary:
        assert said == []
    if not said:
        assert_allclose(np.asarray(found, float), np.asarray(expected, float))


def as_given(values, source):
    return values.to_numpy() if source == "array" else values


def is_ordinary(history, source, shown_by_table, has_labels):
    """Say whether a way of working must be silent, where the argument's rows are looked up."""
    if source == "named ids":
        return has_labels
    if source == "shuffled":
        return history != "duplicated" and (shown_by_table or not has_labels)
    if source == "whole":
        return shown_by_table and history not in ("duplicated", "text", "filtered and renumbered")
    return source in ("same", "array")


def ways(history):
    """Give every source, with and without gaps and labels. Ids mean something only as labels."""
    for seed, (source, gaps, has_labels) in enumerate(
        itertools.product(SOURCES, (False, True), (False, True))
    ):
        if has_labels or source != "ids":
            options = {
                "missing": "drop" if gaps else "raise",
                "labels": "id" if has_labels else None,
            }
            yield source, has_labels, options, *drawn(seed, history, source, gaps)


@pytest.mark.parametrize("history", EACH_HISTORY)
def test_a_column_that_is_named_after_the_fit(history):
    for source, has_labels, options, table, kept, rows in ways(history):
        studies, _ = heard(read_studies, "yi", table, "vi", **options)
        for is_column, make in (True, lambda t: t["x"]), (False, lambda t: (2 * t["x"]).rename()):
            given = as_given(make(rows), source)
            column, said = heard(clusters.column_of, studies, "by", given)
            ordinary = is_ordinary(history, source, is_column, has_labels)
            check(column and column.values, said, make(kept), ordinary)
            stored = pickle.loads(pickle.dumps(studies))
            again, said_again = heard(clusters.column_of, stored, "by", given)
            assert said_again == said
            assert again is None or again.values.equals(column.values)


@pytest.mark.parametrize("history", EACH_HISTORY)
def test_a_covariance(history):
    for source, has_labels, options, table, kept, rows in ways(history):
        given = as_given(SIZES.covariance("vi", "a", 0.5, data=rows), source)
        expected = SIZES.covariance("vi", "a", 0.5, data=kept)
        for shown in True, False:
            fitted = table if shown else table[["yi", "id"]]
            studies, said = heard(read_studies, "yi", fitted, given, **options)
            ordinary = is_ordinary(history, source, shown, has_labels)
            check(studies and studies.covariance.toarray(), said, expected, ordinary)


@pytest.mark.parametrize("history", EACH_HISTORY)
def test_the_columns_of_a_fit(history):
    readers = {
        "effect": ("yi", lambda studies: studies.effect),
        "variance": ("vi", lambda studies: studies.variance),
        "se": ("vi", lambda studies: np.sqrt(studies.variance)),
        "moderators": ("x", lambda studies: studies.design[:, 1]),
        "labels": ("x", lambda studies: studies.labels),
    }
    for source, has_labels, options, table, kept, rows in ways(history):
        for role, (name, read) in readers.items() if not has_labels else ():
            arguments = {"effect": "yi", "variance": None if role == "se" else "vi"} | options
            arguments[role] = as_given(rows[name].rename(), source)
            studies, said = heard(read_studies, data=table, **arguments)
            ordinary = is_ordinary(history, source, True, False) and role == "labels"
            check(studies and read(studies), said, kept[name], ordinary or rows is table)


EFFECT_SIZES = [
    (SIZES.logit_proportion, {"events": "id", "n": "n"}, {}),
    (SIZES.fisher_z, {"correlation": "vi", "n": "n"}, {}),
    (SIZES.covariance, {"variance": "vi", "cluster": "a", "shared": "control"}, {}),
    (
        SIZES.covariance,
        {"variance": "vi", "cluster": "a", "outcome": "o", "time": "x"},
        {"rho": 0.5, "phi": 0.7},
    ),
]


@pytest.mark.parametrize("history", EACH_HISTORY)
@pytest.mark.parametrize("source", ["same", "array", "new", "shuffled", "whole"])
def test_the_columns_of_effect_sizes(history, source):
    table, _, rows = (
        t.assign(n=100 + 7 * t["id"], control=(1 + t["a"]) / 1000)
        for t in drawn(0, history, source, False)
    )
    for function, names, options in EFFECT_SIZES:
        expected = function(**names, **options, data=table)
        arrays = {role: table[name].to_numpy() for role, name in names.items()}
        for role, name in names.items():
            others = arrays if source == "array" else names
            given = others | {role: as_given(rows[name], source)}
            found, said = heard(function, **given, **options, data=table)
            check(found, said, expected, source in ("same", "array"))
            assert said or found.index.equals(table.index)


def test_a_covariance_of_arrays_on_a_sorted_table():
    table = cases.multilevel_arguments(ASSINK)[1].sort_values("yi")
    arrays, table = (table["vi"].to_numpy(), table["study"].to_numpy()), table[["yi", "study"]]
    matrix = SIZES.covariance(*arrays, 0.6, data=table)
    fit = brpl.fit("yi ~ (1 | study)", table, variance=matrix)
    assert fit.params["Intercept"] == pytest.approx(0.370, abs=5e-4)
    with pytest.warns(UserWarning, match=BOTH):
        read_studies("yi ~ (1 | study)", table, SIZES.covariance(*arrays, 0.6))


def test_the_clusters_of_a_table_bear_out_a_covariance():
    matrix = SIZES.covariance("vi", "district", 0.3, data=SCHOOLS)
    studies = read_studies("yi", SORTED[["yi", "district"]], matrix)
    assert_allclose(studies.variance, SORTED["vi"])


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, given: fit.summary(method="robust", cluster=given),
        lambda fit, given: fit.leave_one_out(cluster=given),
        lambda fit, given: fit.subgroups(given > 70),
        lambda fit, given: brpl.plot_forest(fit, by=given > 70),
        lambda fit, given: brpl.plot_forest(fit, aggregate=given),
        lambda fit, given: brpl.plot_forest(fit, order=given),
        lambda fit, given: brpl.plot_forest(fit, columns={"District": given}),
        lambda fit, given: brpl.meta_regression("yi", SORTED, variance="vi", labels=given),
        lambda fit, given: brpl.two_step("yi", SORTED, variance="vi", labels=given),
    ],
)
def test_a_new_series_on_a_sorted_table_draws_a_warning(call):
    fit = brpl.fit("yi ~ 1", SORTED, variance="vi")
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # which spares the work that follows
        with pytest.raises(UserWarning, match=BOTH):
            call(fit, pd.Series(SORTED["district"].to_numpy()))


def test_the_mends_that_the_warning_names_are_silent():
    studies, given = read_studies("yi", SORTED, "vi"), pd.Series(np.arange(56))
    with pytest.warns(UserWarning, match=r"to_numpy\(\).*loc\[table\.index\]"):
        by_index = clusters.column_of(studies, "by", given).values
    assert clusters.column_of(studies, "by", given.loc[SORTED.index]).values.equals(by_index)
    assert by_index.tolist() == SORTED.index.tolist()


def test_ids_that_match_the_index_one_row_off():
    whole = SCHOOLS.assign(id=np.arange(56) + 1)
    table, named = (
        whole.iloc[4:],
        SIZES.covariance("vi", "district", 0.3, data=whole.set_index("id")),
    )
    unnamed = named.rename_axis(index=None, columns=None)
    assert_allclose(
        read_studies("yi", table[["yi", "id"]], named, labels="id").variance, table["vi"]
    )
    with pytest.warns(
        UserWarning, match="by the rows' labels, but pairing it by the table's index"
    ):
        assert_allclose(read_studies("yi", table, unnamed, labels="id").variance, table["vi"])
    with pytest.warns(
        UserWarning, match="by the table's index, but pairing it by the rows' labels"
    ):
        read_studies("yi", table[["yi", "id"]], unnamed, labels="id")
    with pytest.warns(UserWarning, match='by the column "id", pass labels="id"'):
        read_studies("yi", table, named)


LABELS = {"text": [f"s{i}" for i in range(56)], "numbers": (100 + 3 * np.arange(56)).tolist()}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_the_labels_of_arrays_place_a_covariance_and_a_column(labels):
    other, effects = SCHOOLS.set_axis(labels).sort_values("yi"), SCHOOLS["yi"].to_numpy()
    matrix = SIZES.covariance("vi", "district", 0.3, data=other)
    studies = read_studies(effects, variance=matrix, labels=labels)
    expected = SIZES.covariance("vi", "district", 0.3, data=SCHOOLS)
    assert_allclose(studies.covariance.toarray(), expected)
    assert_allclose(clusters.column_of(studies, "by", other["year"]).values, SCHOOLS["year"])

    typo = {labels[7]: labels[7] * 11}
    message = f'no row "{labels[7]}", and its "{labels[7] * 11}" matches none'
    with pytest.raises(ValueError, match=message):
        clusters.column_of(studies, "cluster", other["district"].rename(typo))
    with pytest.raises(ValueError, match=message):
        read_studies(effects, variance=matrix.rename(index=typo, columns=typo), labels=labels)
    with pytest.warns(UserWarning, match=f"{message}.*by position instead"):
        clusters.column_of(studies, "cluster", other["district"].loc[labels].rename(typo))


@pytest.mark.parametrize(
    "history", ["default", "sorted", "without the first", "filtered and sorted"]
)
def test_row_numbers_are_not_taken_for_the_labels_of_arrays(history):
    table = drawn(0, history, "same", False)[0]
    for labels in table["id"], table["a"], table["id"].map("s{}".format), table["id"] + 1000:
        studies = read_studies(table["yi"].array, variance=table["vi"].array, labels=labels.array)
        assert_allclose(clusters.column_of(studies, "by", table["x"]).values, table["x"])


def test_what_a_fit_from_arrays_cannot_settle():
    effects, variances = SORTED["yi"].to_numpy(), SORTED["vi"].to_numpy()
    matrix = SIZES.covariance("vi", "district", 0.3, data=SORTED)
    with pytest.warns(UserWarning, match="by position, but pairing it by the rows' numbers"):
        assert_allclose(read_studies(effects, variance=matrix).variance, variances)
    with pytest.warns(UserWarning, match="by the rows' labels, but pairing it by position"):
        read_studies(effects, variance=matrix, labels=np.arange(56))
    with pytest.warns(UserWarning, match="56 values for 50 rows"):
        clusters.column_of(read_studies(effects[6:], variance=variances[6:]), "by", SCHOOLS["year"])
    studies = read_studies(
        effects, variance=variances, labels=SORTED["district"].map("d{}".format).array
    )
    with pytest.raises(ValueError, match="labels repeat"):
        clusters.column_of(studies, "by", SCHOOLS["year"].set_axis(sorted(studies.labels)))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray])
@pytest.mark.parametrize("history", ["standard errors", "rounded", "single precision", "a gap"])
def test_a_covariance_from_before_the_rows_were_sorted(history, form):
    table, matrix = SCHOOLS.copy(), SIZES.covariance("vi", "district", 0.3, data=SCHOOLS)
    if history == "a gap":
        table.loc[3, "vi"] = matrix.iloc[3, 3] = np.nan
    elif history == "single precision":
        table["vi"] = table["vi"].astype("float32")
    else:
        errors = np.sqrt(table.pop("vi"))
        table["sei"] = errors.round(4) if history == "rounded" else errors
    table = table.sort_values("yi")
    right = matrix.loc[table.index, table.index].to_numpy()
    table = table.reset_index(drop=True)
    studies = read_studies("yi", table, form(right), missing="drop")
    assert_allclose(studies.variance, pd.Series(right.diagonal()).dropna())
    with pytest.raises(ValueError, match=r'of the column "(vi|sei)" in another order'):
        read_studies("yi", table, form(matrix), missing="drop")


def test_a_column_from_before_the_rows_were_numbered_again():
    table = SORTED.reset_index(drop=True)
    studies, stale = read_studies("yi", table, "vi"), "in another order. To use that column"
    with pytest.warns(UserWarning, match=BOTH):
        clusters.column_of(studies, "cluster", SORTED["district"])
    with pytest.warns(UserWarning, match=stale):
        clusters.column_of(studies, "cluster", SCHOOLS["district"])
    with pytest.warns(UserWarning, match=stale):
        read_studies("yi", table, SCHOOLS["vi"])
    with pytest.warns(UserWarning, match=stale):
        SIZES.covariance("vi", SCHOOLS["district"], 0.3, data=table)


def test_a_recoded_column_is_not_taken_for_a_rearranged_one():
    table = SORTED.assign(odd=SORTED.index % 2 == 1, notes=[[]] * 56)
    studies = read_studies("yi", table, "vi", moderators=~table["odd"])
    assert_allclose(studies.design[:, 1], ~table["odd"])
    with pytest.warns(UserWarning, match=BOTH):
        clusters.column_of(studies, "by", pd.Series(np.arange(56)))


def test_arrays_beside_a_series_from_another_table():
    with pytest.warns(UserWarning, match="cluster was paired by position with variance"):
        SIZES.covariance(SCHOOLS["vi"], SORTED["district"].to_numpy(), 0.3, data=SORTED)


def test_the_matrices_of_log_penalty():
    matrix = SIZES.covariance("vi", "district", 0.3, data=SORTED)
    brpl.log_penalty(0.1, matrix, SORTED[["year"]])
    with pytest.warns(UserWarning, match="variance was paired with design by position"):
        brpl.log_penalty(0.1, matrix, SCHOOLS[["year"]])


def test_rows_that_were_stored_without_names_still_place_a_column():
    stored = fields.dump(read_studies("yi", SORTED, "vi"))
    stored["origin"] = {k: stored["origin"][k] for k in ("index", "kept", "noun", "is_numbered")}
    found = clusters.column_of(fields.load(stored), "by", SCHOOLS["year"])
    assert found.values.equals(SORTED["year"])
