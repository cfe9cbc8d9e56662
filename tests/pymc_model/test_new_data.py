"""After pm.set_data, the Potential is the one for the new data, or it raises."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors

import pymc_brpl as brpl
from pymc_brpl._pymc_model import potential as building
from pymc_brpl._pytensor.callback import Callback
from pymc_brpl._studies.collinearity import redundant_columns
from tests import cases
from tests.pymc_model.bare import bare_penalty
from tests.pymc_model.spellings import TABLE, VI, YI, A, K, X
from tests.references import dense

EFFECT, VARIANCE, DESIGN = cases.bcg_arrays()
ONES = np.ones(K)


def potential(model, *names, mode="FAST_COMPILE"):
    """Compile the Potential as a function of some variables, on their own scales."""
    (value,) = model.potentials
    inputs = [model[name] for name in names]
    return pm.compile(inputs, value, mode=mode, on_unused_input="ignore")


def expected(design, variance, natural, *matrices):
    rows = len(design)
    terms = [(np.ones(rows), each) for each in matrices or [np.eye(rows)]]
    return dense.Dense(np.zeros(rows), design, variance, terms).penalty(natural, "median")


def calls_numpy(model):
    steps = [each.owner for each in ancestors(model.potentials) if each.owner]
    return any(isinstance(step.op, Callback) for step in steps)


def papers_model(way):
    if way == "meta_regression":
        return brpl.meta_regression(EFFECT, variance=VARIANCE, moderators=DESIGN[:, 1:])
    with pm.Model(coords={"study": range(13), "coef": range(2)}) as model:
        variance = pm.Data("variance", VARIANCE, dims="study")
        design = pm.Data("design", DESIGN, dims=("study", "coef"))
        tau2 = pm.HalfFlat("tau2")
        mean = design @ pm.Flat("beta", dims="coef")
        effect = pm.Data("effect", EFFECT, dims="study")
        pm.Normal("y", mean, pm.math.sqrt(variance + tau2), observed=effect, dims="study")
        if way == "add_penalty":
            brpl.add_penalty()
        else:
            known = variance if way == "log_penalty" else pt.diag(variance)
            pm.Potential("mine", brpl.log_penalty(tau2, known, design))
    return model


def set_rows(model, effect, variance, design):
    coords = {"study": range(len(effect)), "coef": range(design.shape[1])}
    data = {"design": design, "effect": effect, "variance": variance}
    pm.set_data(data, model=model, coords=coords)


WAYS = ["add_penalty", "meta_regression", "log_penalty"]
WAYS += [pytest.param("log_penalty of a matrix", marks=pytest.mark.slow)]


@pytest.mark.parametrize("way", WAYS)
def test_a_subgroup_in_which_a_moderator_is_constant(way):
    model, far = papers_model(way), DESIGN[:, 1] > 30
    assert not calls_numpy(model)
    set_rows(model, EFFECT[far], VARIANCE[far], np.ones((far.sum(), 2)))
    penalty = potential(model, "tau2", "beta")
    assert penalty(1.0, [0, 0]) - penalty(0.01, [0, 0]) == pytest.approx(2.5941, abs=5e-5)
    with pytest.warns(UserWarning, match="estim"):
        fit = brpl.find_map(model)
    assert fit.tau2 == pytest.approx(brpl.fit(EFFECT[far], variance=VARIANCE[far]).tau2)


def designs():
    """Yield designs of every rank, with their redundant columns anywhere, in any units."""
    random = np.random.default_rng(0)
    year = np.repeat([1950.0, 1951, 1980], 3)
    yield np.vander(year, 4, increasing=True)
    yield np.vander(np.arange(1990.0, 2010), 3, increasing=True)
    yield np.column_stack([year**0, year, year - 1950, np.arange(9)])
    yield np.column_stack([np.zeros(5), np.eye(5)[:, :2], np.ones(5)])
    for _ in range(40):
        rows, rank = random.integers(5, 12), random.integers(1, 5)
        mixing = random.integers(-1, 2, (rank, 4)) + np.eye(rank, 4) * 2 * random.integers(2)
        if mixing.any():
            yield random.normal(size=(rows, rank)) @ mixing * 10.0 ** random.integers(-8, 9, 4)


def check_every_design(way, mode, count=None):
    model, random = papers_model(way), np.random.default_rng(1)
    value = bare_penalty(model)
    outputs = [value, pt.grad(value, model["tau2"])]
    both = pm.compile([model["tau2"], model["beta"]], outputs, mode=mode, on_unused_input="ignore")
    for design in list(designs())[:count]:
        unit = 10.0 ** random.integers(-14, 15)
        variance = unit * random.uniform(0.1, 1, len(design)) * (np.arange(len(design)) > 0)
        set_rows(model, 0 * variance, variance, design)
        q, r = np.linalg.qr(np.delete(design, redundant_columns(design), axis=1))
        right = expected(q, variance, [0.3 * unit]) - np.log(np.abs(r.diagonal())).sum()
        w = 1 / (variance + 0.3 * unit)
        trace = np.linalg.solve(q.T * w @ q, q.T * w**2 @ q).trace()
        penalty, slope = both(0.3 * unit, np.zeros(design.shape[1]))
        assert penalty == pytest.approx(right, abs=1e-7)
        assert_allclose(slope, trace / 2 + np.sum(w**3) / np.sum(w**2) / 3, rtol=1e-7)


@pytest.mark.parametrize("way", WAYS)
def test_any_rank_any_rows_any_units_and_a_variance_of_zero(way):
    check_every_design(way, "FAST_COMPILE")


def test_any_rank_after_pytensors_rewrites():
    with pytensor.config.change_flags(cxx=""):
        check_every_design("meta_regression", pytensor.compile.Mode("py", "fast_run"))


@pytest.mark.slow
def test_any_rank_under_jax():
    pytest.importorskip("jax")
    check_every_design("meta_regression", "JAX", count=3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("variance", [np.empty(0), np.array([9, 9, -9.0, 9])])
def test_data_without_a_penalty_give_no_number(variance):
    model = papers_model("meta_regression")
    set_rows(model, 0 * variance, variance, np.ones((len(variance), 1)))
    assert np.isnan(potential(model, "tau2")(0.1))


def own_model(likelihood, **data):
    with pm.Model() as model:
        data = {name: pm.Data(name, values) for name, values in data.items()}
        mean, sigma = likelihood(pm.Flat("mu"), pm.HalfFlat("tau"), **data)
        pm.Normal("y", mean, sigma, observed=YI)
        brpl.add_penalty()
    return model


def effects(size=K):
    return pm.Normal("z", shape=size)


def total(tau):
    return pm.math.sqrt(VI + tau**2)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda mu, tau, d: (mu + pm.Flat("b") * d, total(tau)),
        lambda mu, tau, d: (mu, pm.math.sqrt(d**2 + tau**2)),
        lambda mu, tau, d: (mu, tau / pm.math.sqrt(d)),
        lambda mu, tau, d: (mu + tau * effects() * d, d),
        lambda mu, tau, d: (pm.Normal("u", mu + pm.Flat("b") * d, tau, shape=K), d),
        lambda mu, tau, d: (pm.Flat("b", shape=2)[(d > 1.5).astype(int)], total(tau)),
    ],
)
def test_the_usual_models_keep_a_plain_graph(likelihood):
    assert not calls_numpy(own_model(likelihood, d=np.linspace(1, 2, K)))


def test_a_lost_level():
    model = own_model(lambda mu, tau, g: (pm.Flat("b", shape=8)[g], total(tau)), g=A)
    pm.set_data({"g": A % 3 + 2}, model=model)
    assert potential(model, "tau")(0.5) == pytest.approx(expected(np.eye(3)[A % 3], VI, [0.25]))


@pytest.mark.parametrize(
    "shared",
    [
        lambda tau, d: pm.MvNormal("u", np.zeros(K), cov=tau**2 * (d @ d.T)),
        lambda tau, d: tau * (d * effects()).sum(axis=1),
        lambda tau, d: tau * (d @ effects()),
    ],
)
def test_effects_that_come_to_be_correlated(shared):
    model = own_model(lambda mu, tau, d: (mu + shared(tau, d), np.sqrt(VI)), d=np.eye(K))
    matrix = np.eye(K) + 0.5 * dense.same(A)
    pm.set_data({"d": matrix}, model=model)
    right = expected(ONES[:, None], VI, [0.25], matrix @ matrix.T)
    assert potential(model, "tau")(0.5) == pytest.approx(right)


@pytest.mark.parametrize(
    ("likelihood", "reason"),
    [
        (lambda mu, tau, d: (mu, d + tau), "Variances add"),
        (lambda mu, tau, d: (mu, pm.math.sqrt(VI + tau**2 + d * tau)), "Variances add"),
        (lambda mu, tau, d: (mu + d * mu**2, total(tau)), "nonlinear"),
        (lambda mu, tau, d: (mu + d * tau, total(tau)), "both the mean and the variance"),
        (
            lambda mu, tau, d: (mu + d * pm.HalfFlat("s") * effects(8)[A], total(tau)),
            'now depends on "s"',
        ),
    ],
)
def test_what_zeros_had_hidden_is_refused(likelihood, reason):
    model = own_model(likelihood, d=0 * X)
    pm.set_data({"d": np.abs(X)}, model=model)
    with pytest.raises(ValueError, match=f"cannot follow its new data.*{reason}"):
        potential(model, "tau")(0.5)


def test_a_variance_that_the_data_come_to_leave_out():
    def slopes(mu, tau, d):
        return mu + tau * effects(8)[A] * d, total(pm.HalfFlat("own"))

    model = own_model(slopes, d=X)
    pm.set_data({"d": 0 * X}, model=model)
    right = expected(ONES[:, None], VI, [0.04])
    assert potential(model, "tau", "own")(3.0, 0.2) == pytest.approx(right)


def multilevel():
    return brpl.meta_regression("yi ~ x + (1 | a)", TABLE, variance="vi")


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_constant_moderator_beside_random_terms(level):
    model = multilevel()
    pm.set_data({"design": np.column_stack([ONES, level * ONES])}, model=model)
    right = expected(ONES[:, None], VI, [0.3, 0.1], dense.same(A), np.eye(K))
    assert potential(model, "tau2[a]", "tau2")(0.3, 0.1) == pytest.approx(right)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ({"variance": VI * (A > 0)}, "must be positive"),
        ({"design": np.column_stack([ONES, np.where(A, X, np.nan)])}, "missing or infinite"),
        ({"design": np.zeros((K, 2))}, "0 throughout"),
        ({"design": np.eye(8)[A]}, "apart from the moderators"),
        ({"design": np.ones((9, 1)), "variance": VI[:9], "effect": YI[:9]}, "36 rows.*with 9"),
    ],
)
def test_bad_data_beside_random_terms(data, reason):
    model = multilevel()
    for name, values in data.items():
        model[name].set_value(values)
    with pytest.raises(ValueError, match=reason):
        potential(model, "tau2[a]", "tau2")(0.3, 0.1)


def test_data_that_identify_nothing_are_read_once_and_refused_while_compiling(monkeypatch):
    def grouped(mu, tau, g):
        return mu + tau * effects()[g], total(pm.HalfFlat("own"))

    model, readings = own_model(grouped, g=A), []
    read = building.read_model
    monkeypatch.setattr(building, "read_model", lambda each: readings.append(1) or read(each))
    penalty = potential(model, "tau", "own")
    pm.set_data({"g": np.arange(K)}, model=model)
    for attempt in [lambda: penalty(1.0, 1.0)] * 2 + [
        lambda: potential(model, "tau", "own", mode="NUMBA")
    ]:
        with pytest.raises(ValueError, match="cannot tell apart"):
            attempt()
    assert len(readings) == 1
    pm.set_data({"g": A}, model=model)
    assert np.isfinite(penalty(1.0, 1.0))


@pytest.mark.slow
def test_a_design_may_depend_on_a_free_variable():
    power = pt.dscalar()
    design = pt.stack([ONES, 2 * ONES, np.abs(X) ** power], axis=1)
    value = brpl.log_penalty(0.1, VI, design)
    both = pytensor.function([power], [value, pt.grad(value, power)], mode="FAST_COMPILE")
    assert_allclose(both(1.0)[1], (both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, rtol=1e-6)
