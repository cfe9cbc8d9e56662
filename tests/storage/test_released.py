"""What users stored in formats 1 to 4 still opens, and what they wrote against it still runs.

Pickled graphs belong to the versions of PyMC and PyTensor that made them. Under those, everything
must open. Under others, a graph may fail for their reasons, but never for ours; such a test is
reported as skipped.
"""

import functools
import importlib
import inspect
import json
import pickle
import re
import tarfile

import numpy as np
import pytest

import pymc_brpl as brpl
from pymc_brpl._storage import moved
from tests import cases
from tests.data import format2, format3, format4, released

pytestmark = pytest.mark.filterwarnings("ignore:The model has priors that are not flat")

STEMS = ["format1", "format2", "format3", "format4"]
OWN = [build.__name__ for build in released.OWN]
FITS = [*OWN, "formula", "find_map"]
# Their intervals come from the studies alone, so they outlive any version of PyMC.
FLAT = ["flat", "penalty_by_hand", "formula", "find_map"]
# Relative and absolute. The search that made format 2 took its derivatives from differences.
SEARCHED = 1e-5, 1e-7
PATH = re.compile(rb"(?:[/\\][\w.-]{3,}){3}|\w\.(?:py|ipynb)(?![A-Za-z_.])")


@functools.cache
def files(major, stem=STEMS[0]):
    with tarfile.open(cases.DATA / f"{stem}-pymc{major}.tar.xz") as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


@pytest.fixture(params=[5, 6], ids="made by PyMC {}".format)
def stored(request):
    return files(request.param)


@pytest.fixture(params=[5, 6], ids="made by PyMC {}".format)
def second(request):
    return files(request.param, "format2")


@pytest.fixture(params=[5, 6], ids="made by PyMC {}".format)
def third(request):
    return files(request.param, "format3")


@pytest.fixture(params=[5, 6], ids="made by PyMC {}".format)
def fourth(request):
    return files(request.param, "format4")


def answers(stored, name):
    return json.loads(stored["answers.json"])[name]


def made_here(stored):
    return json.loads(stored["versions.json"]) == released.versions()


def assert_same(actual, expected, place="answers", room=(1e-6, 1e-12)):
    """Compare all that the release gave. A later one may add columns after its own."""
    if isinstance(expected, dict):
        assert list(actual)[: len(expected)] == list(expected), place
        for key, value in expected.items():
            assert_same(actual[key], value, f"{place}, {key}", room)
    elif np.asarray(expected).dtype.kind == "U":
        assert actual == expected, place
    else:
        assert actual == pytest.approx(expected, *room, nan_ok=True), place


def assert_not_our_fault(error, stored):
    assert not made_here(stored), repr(error)
    assert isinstance(error, ImportError | AttributeError | TypeError), repr(error)
    assert "pymc_brpl" not in str(error)
    pytest.skip(f"a graph from {json.loads(stored['versions.json'])} does not open here")


def assert_falls_back(fit, ask, stored, name):
    with pytest.raises(ValueError, match=r"installed PyMC cannot open.*are intact") as caught:
        ask()
    intact = released.plain({"params": fit.params, "se": fit.se, "penalty": fit.penalty})
    assert intact == {key: answers(stored, name)["fit"][key] for key in intact}
    assert "installed PyMC cannot open" in repr(fit) or "intervals;" in repr(fit)
    assert_not_our_fault(caught.value.__cause__, stored)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_its_numbers(stored, name):
    fit = pickle.loads(stored[f"{name}.pickle"])
    assert type(fit) is brpl.Fit
    try:
        found = released.of_fit(fit, name)
    except ValueError:
        if name in FLAT or made_here(stored):
            raise
        assert_falls_back(fit, fit.summary, stored, name)
    else:
        assert_same(released.plain(found), answers(stored, name)["fit"])


@pytest.mark.parametrize("name", FITS)
def test_a_fits_model_is_fitted_again(stored, name):
    fit = pickle.loads(stored[f"{name}.pickle"])
    try:
        model = fit.model
    except ValueError:
        if name == "formula" or made_here(stored):
            raise
        assert_falls_back(fit, lambda: fit.model, stored, name)
    else:
        assert_same(released.plain(released.of_model(model)), answers(stored, name)["model"])


@pytest.mark.parametrize("name", ["prior_on_tau", "find_map"])
def test_an_old_fit_can_be_stored_again(stored, name):
    fit = pickle.loads(pickle.dumps(pickle.loads(stored[f"{name}.pickle"])))
    if name in FLAT or made_here(stored):
        assert_same(released.plain(released.of_fit(fit, name)), answers(stored, name)["fit"])
    else:
        assert fit.params.tolist() == answers(stored, name)["fit"]["params"]["values"]


def test_a_model_from_meta_regression_is_fitted(stored):
    try:
        model = pickle.loads(stored["model.pickle"])
    except Exception as error:
        assert_not_our_fault(error, stored)
    else:
        assert_same(released.plain(released.of_model(model)), answers(stored, "model")["model"])


@pytest.mark.parametrize("name", ["simulation", "two_step", "test"])
def test_other_results_give_their_numbers(stored, name):
    result = pickle.loads(stored[f"{name}.pickle"])
    assert_same(released.plain(released.of_other(result)), answers(stored, name)["other"])
    assert type(result).__name__ in repr(result)


def assert_fit_opens(stored, name, script):
    fit = pickle.loads(pickle.dumps(pickle.loads(stored[f"{name}.pickle"])))
    expected = answers(stored, name)["fit"]
    assert fit.params.tolist() == expected["params"]["values"]
    try:
        found = script.of_fit(fit, name)
    except ValueError:
        if name in script.FORMULAS or made_here(stored):
            raise
        assert_falls_back(fit, lambda: script.of_fit(fit, name), stored, name)
    else:
        assert_same(released.plain(found), expected, room=SEARCHED)


def assert_model_opens(stored, name, script=format2):
    try:
        model = pickle.loads(stored[f"{name}.pickle"])
    except Exception as error:
        assert_not_our_fault(error, stored)
    found, expected = released.plain(script.of_model(model)), answers(stored, name)["model"]
    assert_same(found, expected, room=SEARCHED)
    for key in (key for key in expected if key.startswith("logp")):
        assert found[key] == pytest.approx(expected[key], abs=1e-9)


@pytest.mark.parametrize("name", [*format2.OWN, *format2.FORMULAS])
def test_a_fit_of_format_2_gives_its_numbers(second, name):
    assert_fit_opens(second, name, format2)


@pytest.mark.parametrize("name", [*format2.OWN, *format3.FORMULAS, "deterministic"])
def test_a_fit_of_format_3_gives_its_numbers(third, name):
    assert_fit_opens(third, name, format3)


def with_slow_slopes(names):
    slow = pytest.param("slopes_model", marks=pytest.mark.slow)
    return [slow if name == "slopes_model" else name for name in names]


@pytest.mark.parametrize("name", with_slow_slopes(format2.MODELS))
def test_a_penalised_model_of_format_2_has_its_logp(second, name):
    assert_model_opens(second, name)


@pytest.mark.parametrize("name", with_slow_slopes(format3.MODELS))
def test_a_penalised_model_of_format_3_has_its_logp(third, name):
    assert_model_opens(third, name)


@pytest.mark.parametrize(
    "name", [*format4.FORMULAS, *format4.OWN, "deterministic", "slopes_priors"]
)
def test_a_fit_of_format_4_gives_its_numbers(fourth, name):
    assert_fit_opens(fourth, name, format4)


@pytest.mark.parametrize("name", format4.MODELS)
def test_a_penalised_model_of_format_4_has_its_logp(fourth, name):
    assert_model_opens(fourth, name, format4)


@pytest.mark.parametrize("name", ["simulation", "two_step", "test"])
def test_other_results_of_format_4(fourth, name):
    result = pickle.loads(fourth[f"{name}.pickle"])
    assert_same(released.plain(released.of_other(result)), answers(fourth, name)["other"])


@pytest.mark.parametrize("name", ["simulation", "test"])
def test_other_results_of_formats_2_and_3(second, third, name):
    for stored in (second, third):
        result = pickle.loads(stored[f"{name}.pickle"])
        assert_same(released.plain(released.of_other(result)), answers(stored, name)["other"])


@pytest.mark.parametrize("build", [released.flat, released.prior_on_tau, released.unequal_loadings])
def test_the_same_code_gives_the_same_numbers(build):
    found = released.of_fit(released.own_fit(build), build.__name__)
    assert_same(released.plain(found), answers(files(5), build.__name__)["fit"])


@pytest.mark.parametrize(
    "path", ["_studies:Studies", "_encoding:Encoding", "_objective:OwnLogp", "results:Fit"]
)
def test_the_classes_that_pickles_name_are_found(path):
    """This holds even where no stored graph opens."""
    module, name = f"pymc_brpl.{path}".split(":")
    assert any(module.encode() in content for content in files(6).values())
    assert inspect.isclass(getattr(importlib.import_module(module), name))


@pytest.mark.parametrize("module", moved.MOVED)
def test_what_has_moved_is_found_by_a_pickle(module):
    names = moved.MOVED[module]
    if isinstance(names, str):  # the whole module has moved
        members = vars(importlib.import_module(f"pymc_brpl.{names}")).items()
        names = [name for name, each in members if callable(each) and not name.startswith("__")]
    for name in names:
        assert callable(pickle.loads(f"cpymc_brpl.{module}\n{name}\n.".encode()))


@pytest.mark.parametrize("major", [5, 6])
def test_fixtures_hold_no_file_paths(major):
    """A nested pickle lies in the outer one as it is, so one scan covers both."""
    assert PATH.search(pickle.dumps({"model": pickle.dumps(released.plain.__code__.co_filename)}))
    contents = {(stem, name): data for stem in STEMS for name, data in files(major, stem).items()}
    contents |= {"first": (cases.DATA / "format1-fit.pickle").read_bytes()}
    assert {name: found for name, data in contents.items() if (found := PATH.findall(data))} == {}


@pytest.mark.parametrize("stem", STEMS)
def test_public_paths_and_signatures_are_kept(stem):
    for path, old in json.loads((cases.DATA / f"{stem}.json").read_text()).items():
        module, name = path.split(":")
        value = functools.reduce(getattr, name.split("."), importlib.import_module(module))
        if module == "pymc_brpl":
            assert name.partition(".")[0] in brpl.__all__
        if old is None:
            continue
        new, names = released.parameters(value), [parameter[0] for parameter in old]
        required = [name for name, _, default in old if default is None]  # which may gain a default
        new = [[name, kind, None if name in required else default] for name, kind, default in new]
        assert [parameter for parameter in new if parameter[0] in names] == old, path
        positional = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, path
        for added, kind, default in (parameter for parameter in new if parameter not in old):
            assert kind in ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"), f"{path}: {added}"
            assert default is not None, f"{path}: {added} needs a default"
