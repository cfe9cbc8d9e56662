"""Binomial and Poisson models: their fits, and their Potentials before and after new data."""

import functools
import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.compile import Mode
from pytensor.graph import ancestors, rewrite_graph

import pymc_brpl as brpl
from pymc_brpl._common.limits import MAX_COUNT_TAU2
from pymc_brpl._counts.model import own_penalty
from pymc_brpl._counts.model.tabulated import tabulate
from pymc_brpl._counts.penalty.curve import Curve
from pymc_brpl._counts.penalty.firth import SHARES
from pymc_brpl._pymc_model.model import read_model
from pymc_brpl._pytensor.callback import NumpyOp
from pymc_brpl._pytensor.compiling import Compiled, substitute
from pymc_brpl.results import analysis_of
from tests.pymc_model.bare import bare_penalty
from tests.pymc_model.counted import (
    ODDS,
    OTHERS,
    SPELLINGS,
    STUDY,
    TREATED,
    TRIALS,
    Spelling,
    centred,
    free,
    long,
)

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
QUICK = ["beta_baselines"]
pytestmark = pytest.mark.usefixtures("shared_tables")
TABLES = {}


@pytest.fixture
def shared_tables(monkeypatch):
    """Tabulate equal studies once, however many spellings have them."""

    def cached(counts, design, *settings):
        key = counts.kind, counts.cells.tobytes(), design.tobytes(), *settings
        if key not in TABLES:
            TABLES[key] = tabulate(counts, design, *settings)
        return TABLES[key]

    monkeypatch.setattr(own_penalty, "tabulate", cached)


@functools.cache
def by_formula(formula, is_other=False, penalty="median"):
    return brpl.fit(formula, OTHERS if is_other else TRIALS, penalty=penalty)


@functools.cache
def in_numpy(fit):
    """Give the penalty that the search uses, as a function of the coefficients and tau2."""
    surface = analysis_of(fit).surface
    # Quadrature depends a little on which points it takes together, so take all, as a graph does.
    curve = Curve(surface)
    curve.derivatives(MAX_COUNT_TAU2)

    def penalty(beta, psi):
        b = surface.log_determinant(np.linalg.solve(surface.transform, beta)[None], np.array([psi]))
        return SHARES[fit.penalty] * b.value[0] + curve.derivatives(psi)[0]

    return penalty


def differenced(function, point, step=1e-3):
    """Give a value, a gradient and a Hessian."""
    steps = step * np.eye(len(point))

    def gradient(at):
        return np.array([function(at + s) - function(at - s) for s in steps]) / (2 * step)

    hessian = [(gradient(point + s) - gradient(point - s)) / (2 * step) for s in steps]
    return function(point), gradient(point), np.array(hessian)


def derivatives(model):
    """Compile the Potential with its derivatives, in the coefficients and the scale's own value."""
    reading = read_model(model)
    coordinates, p = reading.coordinates, len(reading.studies.coefficients)
    vector, pieces = pt.tensor(shape=(p + 1,)), {}
    for node in reading.roles.coefficients:
        whole = pt.zeros(reading.roles.centres[node].size)
        whole = whole[coordinates.seen[node]].set(vector[coordinates.places[node]])
        pieces[model[node.name]] = whole if node.value.ndim else whole[0]
    scale = model[reading.roles.dispersions[0].name]
    pieces[scale] = vector[p:] if scale.ndim else vector[p]
    (value,) = substitute([bare_penalty(model)], pieces)
    gradient = pytensor.grad(value, vector)
    rows = pt.stack([pytensor.grad(gradient[i], vector) for i in range(p + 1)])
    return Compiled([vector], [value, gradient, rows]), reading.studies.parameters[0]


def assert_penalty(compiled, scale, fit):
    penalty = in_numpy(fit)
    point = np.append([-0.9, 0.4][: len(fit.params) - 1], scale.own(0.6))
    expected = differenced(lambda v: penalty(v[:-1], float(scale.natural(v[-1]))), point)
    for actual, right, room in zip(compiled(point), expected, (1e-7, 1e-5, 1e-4), strict=True):
        assert_allclose(actual, right, atol=room)


def assert_same(fit, right):
    assert_allclose([*fit.params[:-1], fit.tau2], right.params, rtol=1e-5, atol=1e-6)
    assert_allclose(fit.se[:-1], right.se[:-1], rtol=1e-5)


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_is_read_as_its_formula(name):
    spelling = SPELLINGS[name]
    studies = read_model(spelling.model(shared=False)).studies
    right = analysis_of(by_formula(spelling.formula)).studies
    order = slice(None, None, -1 if name == "a_design_matrix" else 1)
    assert studies.counts.kind == right.counts.kind
    assert_allclose(studies.counts.cells[order], right.counts.cells, rtol=1e-13)
    assert_allclose(studies.design[order], right.design, atol=1e-14)
    assert "each_study" in name or list(studies.labels[order]) == list(TRIALS.index)


@pytest.mark.parametrize("name", [each if each in QUICK else slow(each) for each in SPELLINGS])
def test_the_potential_and_the_fit_follow_new_data(name):
    spelling = SPELLINGS[name]
    model = spelling.model()
    brpl.add_penalty(model=model)
    compiled, scale = derivatives(model)
    assert_penalty(compiled, scale, by_formula(spelling.formula))
    pm.set_data({name: values.to_numpy() for name, values in OTHERS.items()}, model)
    assert_penalty(compiled, scale, by_formula(spelling.formula, True))
    assert_same(brpl.find_map(model, priors=False), by_formula(spelling.formula, True))


@pytest.mark.parametrize("name", [slow("logit_p"), slow("poisson_arms"), "halves"])
def test_constant_data_give_a_graph_without_callbacks(name):
    model = SPELLINGS[name].model(shared=False)
    brpl.add_penalty(model=model)
    value = rewrite_graph(model.logp(model.potentials))
    assert not any(isinstance(v.owner.op, NumpyOp) for v in ancestors([value]) if v.owner)
    compiled, scale = derivatives(model)
    fit = by_formula(SPELLINGS[name].formula)
    assert_penalty(compiled, scale, fit)
    penalty = in_numpy(fit)
    for mean in -300.0, -30.0, -1.0, 0.0, 0.5, 45.0:
        for psi in 0.0, 1e-9, 3.0, 1e5, 1e12, 1e40:
            value, *others = compiled(np.array([mean, psi**0.5]))
            assert value == pytest.approx(penalty(np.array([mean]), psi), abs=1e-7)
            assert abs(mean) > 99 or all(np.isfinite(each).all() for each in others)
    assert np.isnan(compiled(np.full(2, np.nan))[0])


@pytest.mark.parametrize("p", [3, slow(5)])
def test_the_potential_keeps_its_digits_where_a_category_has_no_events(p):
    table = pd.DataFrame({"g": np.arange(2 * p) % p, "n": 30, "y": np.arange(2 * p) + 2})
    table.loc[table["g"] == 0, "y"] = 0
    fit = brpl.fit("proportion(y, n) ~ C(g)", table, tau2=0.5)
    model = fit.model
    vector = pt.dvector()
    potential = Compiled([vector], substitute([model["brpl_penalty"]], {model["beta"]: vector}))
    for intercept in -3.0, -200.0:
        beta = np.append(intercept, np.full(p - 1, -1 - intercept))
        weights = 1 / (0.5 + (2 + 2 * np.cosh(beta[0] + np.append(0, beta[1:]))) / 30)
        assert potential(beta)[0] == pytest.approx(np.log(2 * weights).sum() / 6)


def test_arms_coded_as_plus_and_minus_one_halve_the_parameters():
    def write(d):
        events, n = long(d)
        logits = free()[STUDY] + (2 * TREATED - 1) * centred()[STUDY]
        pm.Binomial("y", n, logit_p=logits, observed=events)

    studies = read_model(Spelling(write, "").model(shared=False)).studies
    assert_allclose(studies.design, 2)
    assert studies.parameters[0].natural(0.5) == pytest.approx(1)


def test_an_own_fit_reports_its_variables_and_pickles():
    model = SPELLINGS["gaussian_baselines"].model(shared=False)
    with model:
        pm.Deterministic("ratio", pm.math.exp(model["mu"]))
        pm.Deterministic("risk", pm.math.invlogit(model["m"] + model["mu"]))
        brpl.add_penalty()
    right = by_formula(f"{ODDS} ~ x")
    fit = pickle.loads(pickle.dumps(brpl.find_map(model, priors=False)))
    assert_same(fit, right)
    assert fit._analysis.studies.baselines == ("m", "s", "base")
    assert 'not estimated, and their priors are left out: "m", "s", "base".' in " ".join(
        fit._analysis.notes()
    )
    assert set(fit.point) == {"mu", "slope", "tau", "tau_log__", "theta", "ratio"}
    effects = right.study_effects()
    assert_allclose(fit.point["theta"], effects["shrunken"], atol=1e-5)
    analysis = analysis_of(right)
    kept = 1 - right.tau2 * analysis.precision.values
    of_mean = np.sum((analysis.studies.design @ analysis.profile.root) ** 2, axis=1)
    errors = fit.random_effects().loc["theta", "se"] ** 2
    assert_allclose(errors, right.tau2 * kept + kept**2 * of_mean, atol=1e-5)
    limits = np.exp(right.confint().loc["Intercept"])
    assert_allclose(fit.derived("ratio", null=1).loc["ratio", ["lower", "upper"]], limits, 1e-4)
    with pytest.raises(ValueError, match=r'"risk" depends on the studies. baselines'):
        fit.derived("risk")


@pytest.mark.parametrize("tau2", [slow(None), 0.3])
def test_find_map_takes_the_model_of_a_formula(tau2):
    formula, columns = f"{ODDS} ~ x", ["events_treated", "n_treated", "events_control", "n_control"]
    model = brpl.meta_regression(formula, TRIALS, tau2=tau2)
    right = brpl.fit(formula, TRIALS, tau2=tau2)
    copies = model.copy(), freeze_dims_and_data(model), cloudpickle.loads(cloudpickle.dumps(model))
    for each in model, *copies:
        fit = brpl.find_map(each)
        pd.testing.assert_series_equal(fit.params, right.params, atol=1e-6)
    pd.testing.assert_frame_equal(fit.study_effects(), right.study_effects(), atol=1e-5)
    assert_allclose(fit.point["beta"], right.point["beta"], atol=1e-6)
    new = OTHERS[:5]
    data = dict(zip(columns, new.to_numpy(int).T, strict=False))
    pm.set_data(data | {"design": np.c_[np.ones(5), new["x"]]}, model, coords={"study": new.index})
    right = brpl.fit(formula, new, tau2=tau2)
    pd.testing.assert_series_equal(brpl.find_map(model).params, right.params, atol=1e-6)


@pytest.mark.slow
def test_a_stored_model_follows_new_data_or_raises():
    model = SPELLINGS["logit_p"].model()
    brpl.add_penalty(model=model)
    model = cloudpickle.loads(cloudpickle.dumps(model))
    compiled, scale = derivatives(model)
    pm.set_data({name: values.to_numpy() for name, values in OTHERS.items()}, model)
    assert_penalty(compiled, scale, by_formula(SPELLINGS["logit_p"].formula, True))
    pm.set_data({"a": np.full(6, 99)}, model)
    with pytest.raises(ValueError, match=r"cannot follow its new data.*at most n"):
        compiled(np.ones(2))


def test_find_map_warns_where_few_studies_are_free_of_zero_cells():
    model = SPELLINGS["logit_p"].model(TRIALS.assign(a=[0, 0, 0, 2, 0, 0]), shared=False)
    with pytest.warns(UserWarning, match="Only 1 of the 6 studies has no zero cell"):
        brpl.find_map(model, priors=False)


@pytest.mark.slow
def test_add_penalty_warns_where_the_penalty_outgrows_the_likelihood():
    model = SPELLINGS["exposure_as_a_factor"].model(TRIALS.assign(a=0), shared=False)
    with pytest.warns(UserWarning, match='rises without bound.*"tau".*HalfNormal'):
        brpl.add_penalty(model=model)
    with pytest.warns(UserWarning, match="zero cell|honoured"):
        assert brpl.find_map(model).confint().loc["tau", "upper"] < 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family", "same"),
    [
        ("p(y, n) ~ treated + (treated | study)", "binomial", "halves"),
        ("p(y, n) ~ study + C(treated) + (C(treated) | study)", "binomial", "halves"),
        ("y ~ 0 + study + treated + (0 + treated | study) + offset(t)", "poisson", "poisson_arms"),
        ("p(y, n) ~ 1 + (1 | study)", "binomial", "logit_p"),
    ],
)
def test_bambi(formula, family, same):
    bambi = pytest.importorskip("bambi")
    rows = {"y": np.r_[TRIALS["a"], TRIALS["c"]], "n": np.r_[TRIALS["n1"], TRIALS["n0"]]}
    rows = pd.DataFrame(rows | {"study": TRIALS.index[STUDY], "treated": TREATED})
    rows = rows.astype({"study": "category"})  # on text, Bambi draws a warning from pandas
    rows = rows.assign(t=np.log(rows["n"]))[: 12 if "treated" in formula else 6]
    model = bambi.Model(formula, rows, family=family)
    model.build()
    brpl.add_penalty(model=model.backend.model)
    right = by_formula(SPELLINGS[same].formula)
    fit = brpl.find_map(model.backend.model, priors=False)
    assert_same(fit, right)
    assert list(fit.study_effects().index) == list(TRIALS.index)
    assert_penalty(*derivatives(model.backend.model), right)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["CVM", "NUMBA", "JAX"])
def test_compiled_back_ends(mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    model = SPELLINGS["halves"].model()
    brpl.add_penalty(model=model)
    value = bare_penalty(model)
    inputs = pt.dscalar(), pt.dscalar()
    (value,) = substitute([value], {model["mu"]: inputs[0], model["tau"]: inputs[1]})
    outputs = [value, *pytensor.grad(value, inputs)]
    mode = Mode("cvm", "fast_run") if mode == "CVM" else mode
    compiled, right = pytensor.function(inputs, outputs, mode=mode), Compiled(inputs, outputs)
    before = right(-0.5, 0.7)
    assert_allclose(compiled(-0.5, 0.7), before, rtol=1e-9)
    pm.set_data({"a": np.array([0, 7, 3, 21, 1, 0]), "c": np.array([5, 6, 12, 6, 7, 0])}, model)
    assert abs(right(-0.5, 0.7)[0] - before[0]) > 1e-5
    assert_allclose(compiled(-0.5, 0.7), right(-0.5, 0.7), rtol=1e-9)
