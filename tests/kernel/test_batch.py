"""fit_many, held to fit, which is what keeps the kernel's objective equal to PyMC's."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from tests import cases
from tests.cases import PENALTIES, assert_within
from tests.references import oracle


def assert_equals_fit(
    result, effect, variance, moderators, penalty="median", level=0.95, **options
):
    fit = brpl.fit(effect, variance=variance, moderators=moderators, penalty=penalty, **options)
    with cases.pieces_allowed():
        table = fit.summary(level).iloc[:-1]
    assert result["status"] == "ok"
    assert list(result["coef"].to_numpy()) == list(table.index)
    assert_within(result["tau2"], fit.tau2, 1e-6 * (fit.tau2 + np.min(variance)))
    assert (result["tau2"] == 0) == (fit.tau2 == 0)
    for name, values in table.rename(columns={"estimate": "beta"}).iloc[:, :4].items():
        assert_within(result[name], values, 1e-6 * table["se"].to_numpy())
    assert_allclose(result["pvalue"], table["pvalue"], rtol=1e-6, atol=1e-300)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", cases.HARD)
def test_hard_cases(name, penalty):
    arguments = cases.hard_arguments(name)
    assert_equals_fit(brpl.fit_many(**arguments, penalty=penalty), **arguments, penalty=penalty)


@settings(max_examples=100)
@given(st.integers(0, 2**32), st.sampled_from(PENALTIES), st.sampled_from([0.95, 0.5, 0.99]))
@pytest.mark.slow
def test_hostile_analyses(seed, penalty, level):
    effect, variance, design = oracle.hostile_analysis(np.random.default_rng(seed), outcomes=3)
    options = {"moderators": design[:, 1:], "penalty": penalty, "level": level}
    result = brpl.fit_many(effect, variance=variance, **options)
    for row in range(3):
        assert_equals_fit(result.isel(outcome=row), effect[row], variance[row], **options)


@pytest.mark.parametrize(("k", "p"), [(60, 25), (30_000, 2)])
def test_many_coefficients_and_many_studies(k, p):
    random = np.random.default_rng(0)
    data = random.normal(size=k), random.uniform(0.1, 1, k), random.normal(size=(k, p))
    result = brpl.fit_many(data[0], variance=data[1], moderators=data[2], intercept=False)
    assert_equals_fit(result, *data, intercept=False)


@pytest.mark.parametrize("missing", [0, 1])
def test_an_offset_with_a_raw_year_and_its_square(bcg, missing):
    effect, years = bcg["log_rr"].to_numpy() + 1e7, np.vander(bcg["year"] * 1.0, 3)[:, :2]
    effect[:missing] = np.nan
    result = brpl.fit_many(effect, variance=bcg["variance"].to_numpy(), moderators=years)
    assert_equals_fit(
        result, effect[missing:], bcg["variance"].to_numpy()[missing:], years[missing:]
    )


@pytest.fixture
def genes():
    random = np.random.default_rng(0)
    coords = {"gene": list("abcdefgh"), "study": [f"s{i}" for i in range(6)]}
    effect = xr.DataArray(random.normal(size=(8, 6)), coords)
    return effect, xr.DataArray(random.uniform(0.05, 0.5, (8, 6)), coords)


def test_a_bad_outcome_spoils_no_other(genes):
    effect, variance = (x.to_numpy() for x in genes)
    group = np.array([0, 0, 0, 0, 1, 1.0])
    clean = brpl.fit_many(effect, variance=variance, moderators=group)
    effect[0, 0] = np.inf
    variance[1, 2] = 0
    effect[2, 2:] = np.nan
    variance[3, 4:] = np.nan
    variance[4, 0] = 1e-40
    effect[5, 0] = variance[5, 1] = np.nan
    with pytest.warns(UserWarning, match="5 of 8 outcomes could not be fitted") as caught:
        result = brpl.fit_many(effect, variance=variance, moderators=group)
    assert len(caught) == 1
    reasons = ["infinite", "zero or negative", "too few", "collinear", "limits", "ok", "ok", "ok"]
    assert all(
        word in status for word, status in zip(reasons, result["status"].to_numpy(), strict=True)
    )
    assert result.drop_vars("status").isel(outcome=slice(5)).to_dataarray().isnull().all()
    assert_equals_fit(result.isel(outcome=5), effect[5, 2:], variance[5, 2:], group[2:])
    xr.testing.assert_identical(result.isel(outcome=[6, 7]), clean.isel(outcome=[6, 7]))


def test_a_negative_standard_error_is_not_squared_away(genes):
    effect, variance = genes
    variance[0, 0] = -1
    with pytest.warns(UserWarning, match="zero or negative: 1"):
        brpl.fit_many(effect, se=variance)


def test_labels_are_kept_whatever_the_order_of_dims(genes, tmp_path):
    effect, variance = genes
    effect = effect.expand_dims(tissue=["liver", "lung"]).assign_coords(
        chromosome=("gene", range(8))
    )
    dose = pd.Series([1, 2, 3, 5, 8, 13], effect.indexes["study"], name="dose")
    result = brpl.fit_many(effect.transpose("study", ...), variance=variance.T, moderators=dose)
    assert result["beta"].dims == ("tissue", "gene", "coef")
    assert set(result.coords) == {"tissue", "gene", "chromosome", "coef"}
    one = result.sel(tissue="lung", gene="c")
    assert_equals_fit(one, effect[1, 2].to_numpy(), variance[2].to_numpy(), dose)
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc"), result)


FORMS = {
    "frame": lambda x: x.to_pandas(),
    "nullable": lambda x: x.to_pandas().convert_dtypes(),
    "text": lambda x: x.to_pandas().map(lambda value: f" {value}".replace("-", "−")),
    "lists": lambda x: x.to_numpy().tolist(),
    "fortran": lambda x: np.asfortranarray(x),
    "studies in rows": lambda x: x.to_pandas().T,
    "other dim": lambda x: x.rename(study="trial"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_input(genes, form):
    effect, variance = genes
    expected = brpl.fit_many(effect, variance=variance, inference=False)
    assert set(expected) == {"beta", "se", "tau2", "status"}
    result = brpl.fit_many(FORMS[form](effect), variance=FORMS[form](variance))
    assert np.array_equal(result["beta"], expected["beta"])


def test_a_frames_axis_names_decide_where_the_studies_lie(genes):
    effect, variance = (x[:6].drop_vars(["gene", "study"]) for x in genes)
    result = brpl.fit_many(effect.T, variance=variance.to_pandas())
    assert np.array_equal(result["beta"], brpl.fit_many(effect, variance=variance)["beta"])


def test_shared_variances_threads_and_no_outcomes():
    random = np.random.default_rng(0)
    effect, variance = random.normal(size=(30_000, 8)).astype("float32"), random.uniform(0.1, 1, 8)
    expected = brpl.fit_many(effect.astype(float), variance=np.tile(variance, (30_000, 1)))

    def with_threads(threads):
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        return brpl.fit_many(effect, variance=variance)

    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(with_threads, [1, 2, 2]):
            xr.testing.assert_identical(result, expected)
    assert brpl.fit_many(effect[:0], variance=variance)["beta"].shape == (0, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e, v: {"variance": v[:, ::-1]}, "indexes of effect and variance disagree"),
        (lambda e, v: {"variance": v.to_pandas()[::-1]}, "indexes of effect and variance disagree"),
        (lambda e, v: {"variance": v.rename(study="trial")}, 'must have "study"'),
        (lambda e, v: {"variance": v.to_numpy().T}, "lengths differ"),
        (lambda e, v: {"variance": [1, 1, 0, 1, 1, 1]}, 'positive, but is 0 for "s2"'),
        (lambda e, v: {"variance": v.to_series()}, "several index levels"),
        (lambda e, v: {"variance": v, "se": v}, "exactly one"),
        (lambda e, v: {"variance": v.astype(object).where(v > 0.1, "NR")}, 'has "NR" for "s'),
        (lambda e, v: {"variance": v, "moderators": [1, 2, 3]}, "lengths differ"),
        (lambda e, v: {"variance": v, "moderators": np.ones(6)}, "collinear"),
        (lambda e, v: {"variance": v, "moderators": [1, 2, 3, 4, 5, np.nan]}, 'missing.*"s5"'),
        (lambda e, v: {"variance": v, "moderators": pd.Series(range(6))}, "disagree"),
        (lambda e, v: {"variance": v, "level": 95}, "level=0.95"),
    ],
)
def test_bad_input(genes, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        brpl.fit_many(genes[0], **change(*genes))


def test_one_row_or_column_of_variances_serves_every_outcome():
    effect, variance, design = cases.bcg_arrays()
    effects, x = np.vstack([effect, 2 * effect]), xr.DataArray(design.T[1:], dims=("m", "study"))
    expected = brpl.fit_many(effects, variance=variance, moderators=design[:, 1])
    for shaped in variance[:, None], variance[None], pd.Series(variance):
        found = brpl.fit_many(effects, variance=shaped, moderators=x)
        assert_allclose(found["upper"], expected["upper"])
