"""The Potential of every spelling against dense matrices, on every back end, and on new data."""

import logging

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from pymc_brpl._pymc_model.graph import as_tensor
from pymc_brpl._pymc_model.model import read_model
from tests.pymc_model import spellings
from tests.pymc_model.spellings import SD, TABLE, VI, YI, A, K, X, mu, sd
from tests.references import dense

pytestmark = pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
KIN, SHARE = 0.7 ** np.abs(np.arange(8) - np.arange(8)[:, None]), np.linspace(0, 3, 8)


def related_and_not():
    u = pm.MvNormal("u", np.zeros(8), sd("a") ** 2 * KIN + sd("b") ** 2 * np.eye(8))
    pm.Normal("obs", mu() + u[A], SD, observed=YI)


def two_sources():
    u = pm.Normal("u", 0, pm.math.sqrt(sd("a") ** 2 + SHARE * sd("b") ** 2), shape=8)
    pm.Normal("obs", mu() + u[A], SD, observed=YI)


def spelled():
    """Give each builder with its dense description. All but two of each model are slow."""
    ones = np.ones(8)
    schools = dense.Dense(spellings.Y, ones[:, None], spellings.SE**2, [(ones, np.eye(8))])
    for number, (name, build) in enumerate(spellings.ONE_VARIANCE.items()):
        yield pytest.param(build, schools, id=name, marks=[pytest.mark.slow] * (number > 1))
    for formula, builders in spellings.SEVERAL.items():
        for number, build in enumerate(builders):
            marks = [pytest.mark.slow] * (number > 1)
            yield pytest.param(
                build, dense.described(formula, TABLE), id=build.__name__, marks=marks
            )
    for build, parts in (
        (related_and_not, [KIN, np.eye(8)]),
        (two_sources, [np.eye(8), np.diag(SHARE)]),
    ):
        terms = [(np.ones(K), part[A][:, A]) for part in parts]
        yield pytest.param(build, dense.Dense(YI, np.ones((K, 1)), VI, terms), id=build.__name__)


def penalised(build):
    with pm.Model() as model:
        build()
        brpl.add_penalty()
    return model


class Probe:
    """The Potential with its gradient, and the natural values, at a point of the sampler's."""

    def __init__(self, model, mode="FAST_COMPILE"):
        value = model.logp(model.potentials, jacobian=False)
        # The whole logp keeps every input connected, which pymc.dims needs for a gradient.
        value, self._inputs = value + 0 * model.varlogp, model.continuous_value_vars
        slopes = [as_tensor(s) for s in pt.grad(value, self._inputs, disconnected_inputs="ignore")]
        options = {"inputs": model.value_vars, "on_unused_input": "ignore"}
        self._both = model.compile_fn([value, *slopes], mode=mode, **options)
        reading = read_model(model)
        self._parameters = reading.studies.parameters
        own = [d.own(reading.graph.variable(d.node)) for d in reading.coordinates.dispersions]
        own = model.replace_rvs_by_values([pt.concatenate(own)])[0]
        self._own = model.compile_fn(own, mode="FAST_COMPILE", **options)
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            self._start = model.initial_point()

    def check(self, described):
        random, gaps = np.random.default_rng(0), []

        def expected(point):
            own = self._own(point)
            natural = [
                each.natural(value) for each, value in zip(self._parameters, own, strict=True)
            ]
            return described.penalty(natural, "median")

        for _ in range(3):
            steps = {v.name: random.normal(size=self._start[v.name].shape) for v in self._inputs}
            point, up, down = (
                self._start
                | {name: self._start[name] + size * step for name, step in steps.items()}
                for size in (0.4, 0.4 + 1e-6, 0.4 - 1e-6)
            )
            value, *slopes = self._both(point)
            rise = sum(np.sum(a * b) for a, b in zip(slopes, steps.values(), strict=True))
            assert rise == pytest.approx((expected(up) - expected(down)) / 2e-6, rel=1e-5, abs=1e-7)
            gaps.append(value - expected(point))
        assert_allclose(gaps, 0, atol=1e-8)


@pytest.mark.parametrize(("build", "described"), list(spelled()))
@pytest.mark.slow
def test_the_value_and_the_gradient(build, described):
    Probe(penalised(build)).check(described)


def with_data():
    pm.modelcontext(None).add_coord("effect", ["level", "slope"])
    a, x, v, y = (pm.Data(name, TABLE[name].to_numpy()) for name in ("a", "x", "vi", "yi"))
    beta = pm.Normal("beta", dims="effect")
    u = pm.MvNormal("u", beta, chol=spellings.lkj()[0], shape=(8, 2))
    sigma = pm.math.sqrt(v + sd("own") ** 2)
    pm.Normal("obs", u[a, 0] + u[a, 1] * x, sigma, observed=y, shape=x.shape)


def test_it_follows_new_data_also_after_pickling():
    other = dense.clustered(np.random.default_rng(5), [4, 1, 6, 5, 3, 7, 2, 4])
    model = cloudpickle.loads(cloudpickle.dumps(penalised(with_data)))
    probe = Probe(model)
    for table in TABLE, other, TABLE:
        pm.set_data({n: table[n].to_numpy() for n in ("a", "x", "vi", "yi")}, model=model)
        probe.check(dense.described("yi ~ x + (x | a)", table))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "build"), [(f, build) for f, each in spellings.SEVERAL.items() for build in each]
)
def test_every_spelling_follows_its_moderator(formula, build, monkeypatch):
    with pm.Model() as model:
        monkeypatch.setattr(spellings, "X", pm.Data("x", X.copy()))
        build()
        brpl.add_penalty()
    probe = Probe(model)
    pm.set_data({"x": X**2}, model=model)
    probe.check(dense.described(formula, TABLE.assign(x=X**2)))


@pytest.mark.slow
def test_second_derivatives():
    model = brpl.meta_regression("yi ~ x + (1 | a)", TABLE, variance="vi")
    point = {
        each.name: np.full(2, 0.3) if each.ndim else np.array(-1.0) for each in model.value_vars
    }
    hessian = model.compile_d2logp(mode="FAST_COMPILE", negate_output=False)(point)
    slope = model.compile_dlogp(mode="FAST_COMPILE")
    up, down = (slope({k: v + h for k, v in point.items()}) for h in (1e-5, -1e-5))
    assert_allclose(hessian.sum(axis=1), (up - down) / 2e-5, rtol=1e-5, atol=1e-6)


def with_dims():
    pm.modelcontext(None).add_coord("coef", ["level", "slope"])
    design = pm.Data("design", np.column_stack([np.ones(K), X]), dims=("row", "coef"))
    spellings.rows(design @ pm.Normal("beta", dims="coef"))


def independent_slopes():
    a, x = (pm.Data(name, TABLE[name].to_numpy()) for name in "ax")
    u = pm.Normal("u", pm.Normal("beta", shape=2), pm.HalfNormal("sd", shape=2), shape=(8, 2))
    pm.Normal("obs", u[a, 0] + u[a, 1] * x, sd("own"), observed=TABLE["yi"])


# LKJ's own graph takes a minute to compile for C or Numba. test_models.py does that once.
@pytest.mark.slow
@pytest.mark.parametrize("mode", [None, "JAX"] + ["NUMBA"] * (pm.__version__ < "6"))
@pytest.mark.parametrize("kind", ["slopes", "formula", "dims"])
def test_every_back_end_is_right_and_quiet(kind, mode, caplog):
    if mode == "JAX":
        pytest.importorskip("jax")
    if kind == "formula":
        model = brpl.meta_regression("yi ~ x + (x | a)", TABLE, variance="vi")
    elif kind == "dims":
        model = penalised(with_dims)
    else:
        model = penalised(with_data if mode == "JAX" else independent_slopes)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        point = {name: value + 0.2 for name, value in model.initial_point().items()}
    with caplog.at_level(logging.WARNING):
        found = model.compile_dlogp(mode=mode)(point)
    # PyTensor says once in each process that it has found no BLAS, whatever the model.
    assert [each for each in caplog.records if each.name != "pytensor.tensor.blas"] == []
    assert_allclose(found, model.compile_dlogp(mode="FAST_COMPILE")(point), rtol=1e-8, atol=1e-10)


def contrasts_in_the_papers_model():
    spellings.rows(mu() + pm.ZeroSumNormal("b", shape=4)[spellings.C])


def two_groupings_of_one_scale():
    tau = sd()
    u, w = pm.Normal("u", 0, tau, shape=8), pm.Normal("w", 0, tau, shape=4)
    spellings.rows(mu() + u[A] + w[spellings.C])


def indexed_by_data():
    u = pm.Normal("u", 0, sd(), shape=K)
    pm.Normal("obs", mu() + u[pm.Data("index", np.arange(K))], SD, observed=YI)


def with_transposed_axes():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coords({"side": range(2), "a": range(8), "row": range(K)})
    centre = pmd.Normal("centre", dims=("side",))
    u = pmd.Normal("u", centre, pmd.HalfNormal("tau"), dims=("a", "side")).values
    pm.Normal("obs", u[A, (X > 0).astype(int)], SD, observed=YI)


def rarer():
    ones, own, side = np.ones((K, 1)), np.eye(K), (X > 0).astype(int)
    contrasts = np.hstack([ones, np.vstack([np.eye(3), -np.ones(3)])[spellings.C]])
    for build, design, parts in [
        (contrasts_in_the_papers_model, contrasts, [own]),
        (two_groupings_of_one_scale, ones, [dense.same(A) + dense.same(spellings.C), own]),
        (with_transposed_axes, np.eye(2)[side], [dense.same(2 * A + side)]),
    ]:
        described = dense.Dense(YI, design, VI, [(ones, part) for part in parts])
        yield pytest.param(build, described, id=build.__name__)


@pytest.mark.parametrize(("build", "described"), list(rarer()))
@pytest.mark.slow
def test_rarer_spellings(build, described):
    Probe(penalised(build)).check(described)


def test_it_follows_an_index_that_comes_to_group_the_rows():
    model, ones = penalised(indexed_by_data), np.ones((K, 1))
    probe = Probe(model)
    for index in np.arange(K), A:
        pm.set_data({"index": index}, model=model)
        probe.check(dense.Dense(YI, ones, VI, [(ones, dense.same(index))]))
