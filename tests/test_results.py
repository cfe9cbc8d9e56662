"""A Fit's displays, its constancy, and its pickles."""

import copy
import html
import pickle
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from pandas.testing import assert_frame_equal

import pymc_brpl as brpl
from pymc_brpl import _internals
from pymc_brpl._storage import formats
from tests import cases


def test_text_display():
    text = repr(cases.fit_bcg())
    assert text.startswith("Median BRPL meta-regression of log_rr (13 studies)")
    row = next(line for line in text.splitlines() if line.startswith("latitude"))
    assert row.split() == ["latitude", "-0.0289", "0.007899", "-0.047", "-0.009049", "0.0108"]


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("identical effects", "tau2 is estimated as 0"),
        ("two studies", "single residual degree of freedom"),
        ("variances across nine orders", "more than seven orders of magnitude"),
    ],
)
def test_surprises_are_explained(name, note):
    fit = brpl.fit(**cases.hard_arguments(name))
    assert note in repr(fit)
    assert note in fit._repr_html_()
    assert note not in repr(cases.fit_bcg())


def test_users_text_stays_text_in_html(bcg):
    name = "<script>é & $x$"
    effect = bcg["log_rr"].rename(f"y {name}")
    page = brpl.fit(
        effect, variance=bcg["variance"], moderators=bcg["year"].rename(name)
    )._repr_html_()
    assert "<script>" not in page
    assert html.unescape(page).count(name) == 2
    assert "mathjax_ignore" in page


def test_a_fit_never_changes():
    effect, variance, design = cases.bcg_arrays()
    fit = brpl.fit(effect, variance=variance, moderators=design, intercept=False)
    untouched = brpl.fit(
        effect.copy(), variance=variance.copy(), moderators=design.copy(), intercept=False
    )
    for array in (effect, variance, design):
        array *= 2
    brpl.fit(effect, variance=variance)
    pm.set_data({"effect": np.zeros(13), "variance": np.ones(13)}, model=fit.model)
    params = fit.params
    params[:] = 0
    with pytest.raises(AttributeError):
        fit.tau2 = 1
    for each in fit, pickle.loads(pickle.dumps(fit)):
        for ask in "summary", "study_effects", "heterogeneity", "leave_one_out", "predict":
            assert_frame_equal(getattr(each, ask)(), getattr(untouched, ask)(), check_exact=True)


def test_a_pickle_of_a_newer_format_gets_a_clear_error(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(formats, "FORMAT", formats.FORMAT + 1)
        stored = pickle.dumps(cases.fit_bcg())
    with pytest.raises(ValueError, match=r"stored in format \d+.*Upgrade"):
        pickle.loads(stored)


def own_fit():
    effect, variance, _ = cases.bcg_arrays()
    with pm.Model():
        sigma = pm.math.sqrt(variance + pm.HalfFlat("tau") ** 2)
        pm.Normal("y", pm.Flat("mu"), sigma, observed=effect)
        brpl.add_penalty()
        return brpl.find_map()


@pytest.mark.parametrize(
    "make", [lambda: cases.fit_bcg("log_rr ~ allocation + center(year)"), own_fit]
)
def test_pickle_and_copy(make):
    fit = make()
    assert isinstance(fit.model, pm.Model)
    for other in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert_frame_equal(other.summary(), fit.summary(), check_exact=True)
        assert brpl.find_map(other.model).tau2 == pytest.approx(fit.tau2)


@pytest.mark.slow
def test_a_summary_imports_nothing_heavy_that_pymc_does_not():
    script = """
import sys, pymc
before = set(sys.modules)
import pymc_brpl as brpl
repr(brpl.fit("log_rr ~ latitude", brpl.datasets.bcg(), variance="variance"))
print(sorted({"scipy.stats", "numba", "arviz", "matplotlib", "dask"} & set(sys.modules) - before))
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == "[]"


@pytest.mark.slow
def test_stored_numbers_open_without_any_private_name_of_pymcs():
    script = f"""
import pickle, sys, formulaic, pymc
for module, names in {_internals.NAMES}.items():
    for name in names if module in sys.modules else []:
        if name != "BaseModel":  # PyMC itself needs that name to open a model
            delattr(sys.modules[module], name)
vars(sys.modules["pytensor.tensor.rewriting.ofg"]).pop("inline_ofg_node", None)
fits = pickle.load(sys.stdin.buffer)
print(ascii([[*fit.params, *fit.se, fit.tau2] for fit in fits]))
print(ascii(fits))
"""
    fits = [cases.fit_bcg(), own_fit(), cases.fit_calendars()]
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(fits), capture_output=True, check=True
    )
    numbers, _, displays = done.stdout.decode().partition("\n")
    assert numbers == ascii([[*fit.params, *fit.se, fit.tau2] for fit in fits])
    assert displays.count("There are no intervals or tests") == 2
    assert ascii(fits[2]) in displays  # its intervals need no graph


def test_a_private_name_that_has_moved_is_named(monkeypatch):
    monkeypatch.setitem(_internals.NAMES, "pymc.util", ["renamed"])
    with pytest.raises(ImportError, match=r"needs pymc\.util\.renamed.*install an earlier pymc"):
        _ = _internals.renamed


def test_a_fit_stored_by_the_first_release_opens_whole(bcg):
    stored = pickle.loads((cases.DATA / "format1-fit.pickle").read_bytes())
    fresh = cases.fit_bcg("log_rr ~ allocation + center(year)", penalty="mean")
    assert repr(stored) == repr(fresh)
    assert_frame_equal(stored.predict(bcg[:2]), fresh.predict(bcg[:2]))
    assert_frame_equal(stored.study_effects(), fresh.study_effects())
    assert stored.model.coords == fresh.model.coords
