"""Random terms, known covariances and known correlations: what is accepted, and what is named."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_series_equal
from scipy import sparse

import pymc_brpl as brpl
from tests import cases
from tests.references import dense

TABLE = dense.clustered(np.random.default_rng(4), [4, 3, 5, 4, 2, 5]).assign(one="all")
TABLE.index = [f"r{i}" for i in range(len(TABLE))]
V = brpl.effect_sizes.covariance("vi", "a", 0.5, data=TABLE)
R = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(range(7), range(7))))


def fit(formula="yi ~ (1 | a)", table=TABLE, variance="vi", **options):
    return brpl.fit(formula, table, variance=variance, penalty="none", **options)


def changed(matrix, row, column, value):
    matrix = matrix.copy()
    matrix.iloc[row, column] = value
    return matrix


@pytest.mark.parametrize(
    "formula",
    [
        "yi ~ (1 | a) + x + (1 | a:b)",
        "yi~x+(1|a/b)",
        "yi ~ 1 + x + (1 | `a`) + (1 | C(a):b)",
        "yi ~ x + (1 | a + a:b)",
        "yi ~ x + (1 || a/b)",
    ],
)
def test_ways_to_write_one_formula(formula):
    assert_series_equal(fit(formula).params, fit("yi ~ x + (1 | a/b)").params)


def test_a_bar_inside_a_call_is_still_python():
    assert len(fit("yi ~ I((x > 0) | (b > 1)) + (1 | a)").params) == 4


def test_forms_of_a_covariance():
    expected = fit(variance=V).params
    shuffled = V.iloc[:, ::-1]
    forms = V.to_numpy(), V.to_numpy().tolist(), sparse.coo_matrix(V), sparse.csc_array(V), shuffled
    for form in forms:
        assert_series_equal(fit(variance=form).params, expected)
    assert_series_equal(fit("yi ~ x", variance=np.diag(TABLE["vi"])).params, fit("yi ~ x").params)
    arrays = brpl.fit(TABLE["yi"].to_numpy(), variance=V, penalty="none")
    assert_series_equal(arrays.params, fit("yi ~ 1", variance=V).params)


def test_a_correlation_is_matched_by_label():
    expected = fit(correlation={"a": R}).params
    shuffled = R.iloc[[3, 1, 6, 0, 2, 5, 4], ::-1].rename(columns=str)
    assert_series_equal(fit(correlation={"a": shuffled}).params, expected)


@pytest.mark.parametrize("column", ["a", "yi", "x"])
def test_dropping_rows_drops_the_covariances_too(column):
    table = TABLE.astype({"a": float})
    table.loc["r5", column] = np.nan
    with pytest.raises(ValueError, match=f'"{column}".* is missing or infinite for "r5"'):
        fit("yi ~ (x || a)", table, V)
    with pytest.warns(UserWarning, match='Dropped.*"r5"'):
        dropped = fit("yi ~ (x || a)", table, V, missing="drop")
    rest = TABLE.index.drop("r5")
    assert_series_equal(
        dropped.params, fit("yi ~ (x || a)", TABLE.loc[rest], V.loc[rest, rest]).params
    )
    assert list(dropped.random_effects().loc["x | a"].index) == list(range(6))


@pytest.mark.parametrize("twin", ["North ", "nor\tth", "<b>north</b>", "\x1b[1mnorth\x1b[0m"])
def test_labels_that_look_alike_draw_a_warning(twin):
    table = TABLE.assign(a=np.array(["north", twin, "c", "d", "e", "f"])[TABLE["a"]])
    with pytest.warns(UserWarning, match='grouping "a".*, "north"'):
        fit(table=table)


ORDER = np.roll(np.arange(len(TABLE)), 1)
BAD = [
    ({"formula": "yi ~ (1 | one)"}, r'\(1 \| one\) has only one level, "all"'),
    ({"formula": "yi ~ (1 | district)"}, 'no column "district"'),
    ({"formula": "yi ~ (1 | a * b)"}, "must name columns"),
    ({"formula": "yi ~ (0 | a)"}, "has no effects"),
    ({"formula": "yi ~ ( | a)"}, r"must be \(effects \| grouping\)"),
    ({"formula": "yi ~ x:(1 | a)"}, "formula"),
    ({"formula": "yi ~ (1 | a) + (1 | a:one)"}, r'tell apart "tau2\[a\]", "tau2\[a:one\]"'),
    ({"formula": "yi ~ (1 | a) + (x | a)"}, r'tell apart "tau2\[a\]", "tau2\[Intercept \| a\]"'),
    ({"formula": "yi ~ C(a) + (1 | a)"}, r'tell "tau2\[a\]" apart from the moderators'),
    ({"formula": "yi ~ (0 + C(a % 2) | a)"}, r"tell apart .*rho\["),
    ({"formula": "yi ~ (x + I(2 * x) | a)"}, r'"x \| a", "I\(2 \* x\) \| a" are collinear'),
    ({"formula": "yi ~ (1 | x)", "tau2": 0}, "it is tau2 itself"),
    ({"formula": "yi ~ (0 + C(a) | b) + (1 | c)"}, "past the limit of 21"),
    ({"tau2": -1}, "cannot be negative"),
    ({"correlation": {"b": R}}, 'names "b", which groups no random term'),
    ({"correlation": {"a": R.iloc[:4, :4]}}, 'lacks the levels "4", "5"'),
    ({"correlation": {"a": changed(R, 0, 1, 0.2)}}, 'not symmetric: between "0" and "1"'),
    ({"correlation": {"a": 2 * R}}, "1 on its diagonal"),
    ({"correlation": {"a": changed(changed(R, 0, 2, -0.9), 2, 0, -0.9)}}, "not positive semi"),
    ({"correlation": {"a": R.reset_index()}}, "index_col=0"),
    ({"variance": changed(V, 0, 1, 0)}, 'not symmetric: between "r0" and "r1"'),
    ({"variance": changed(V, 0, 1, np.nan)}, 'missing or infinite between "r0" and "r1"'),
    ({"variance": changed(changed(V, 4, 5, 1), 5, 4, 1)}, 'not positive definite .*"r4", "r5"'),
    ({"variance": V.iloc[1:, 1:]}, 'it has no row "r0"'),
    ({"variance": V.to_numpy()[np.ix_(ORDER, ORDER)]}, 'column "vi" in another order'),
    ({"variance": V.to_numpy()[1:, 1:]}, "lengths differ"),
    ({"variance": V.to_numpy()[:, 1:]}, "is square"),
    ({"variance": None, "se": V}, "goes in variance="),
]


@pytest.mark.parametrize(("arguments", "message"), BAD, ids=[message[:24] for _, message in BAD])
def test_bad_input_is_named(arguments, message):
    before = TABLE.copy(), V.copy()
    with pytest.raises(ValueError, match=message):
        fit(**arguments)
    assert TABLE.equals(before[0])
    assert V.equals(before[1])


def test_a_correlation_must_be_labelled():
    with pytest.raises(TypeError, match="must be a DataFrame"):
        fit(correlation={"a": R.to_numpy()})


def test_dense_blocks_past_the_limit_are_refused():
    k = 30_000
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"yi": 0.0, "vi": 1.0, "a": np.arange(k) % 2500, "c": random.integers(2500, size=k)}
    )
    with pytest.raises(ValueError, match=r"2,500 effects.*limit of 2,000"):
        fit("yi ~ (1 | a) + (1 | c)", table)
    banded = sparse.diags_array([0.1, 1, 0.1], offsets=[-1, 0, 1], shape=(k, k))
    with pytest.raises(ValueError, match="links 30,000 rows in one dense block"):
        fit("yi ~ 1", table, banded)


def test_what_has_no_meaning_says_so():
    multilevel = cases.fit_calendars()
    calls = [
        lambda: brpl.two_step("yi ~ (1 | a)", TABLE, variance="vi"),
        lambda: brpl.two_step("yi ~ 1", TABLE, variance=V),
        lambda: brpl.compare_methods(multilevel, "Intercept"),
        lambda: multilevel.confint(method="calibrated"),
        lambda: brpl.simulate(beta=0, tau2=1, variance=V),
        lambda: brpl.fit_many(np.zeros((5, len(V))), variance=V.to_numpy()),
        lambda: brpl.fit_many(np.zeros((5, len(V))), variance=sparse.csr_array(V)),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="independent studies"):
            call()
