"""A penalised model is a good PyMC model: its logp, its gradient, and its data."""

import itertools

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from scipy import sparse

import pymc_brpl as brpl
from tests import cases
from tests.pymc_model import spellings
from tests.pymc_model.spellings import TABLE
from tests.pymc_model.test_marginal import VARIANCES
from tests.references import dense

pytestmark = pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
EFFECT, VARIANCE, DESIGN = cases.bcg_arrays()
PAIRS = brpl.effect_sizes.covariance("vi", "a", 0.4, data=TABLE).to_numpy()
DATA = {"Data": pm.Data, "constants": lambda name, values: values}
# Every pair on the Python linker. The default back end takes long to compile, so there the forms
# take the kinds of data, and the major versions of PyMC, in turn.
GRADIENTS = [(data, form, "FAST_COMPILE") for data in DATA for form in VARIANCES] + [
    pytest.param(data, form, None, marks=pytest.mark.slow)
    for data, form in zip(itertools.cycle(DATA), list(VARIANCES)[int(pm.__version__[0]) % 2 :: 2])
]


def check_gradient(model, mode):
    random = np.random.default_rng(0)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        start = model.initial_point()
    point = {name: each + 0.3 * random.normal(size=each.shape) for name, each in start.items()}
    total = model.logp()
    both = model.compile_fn(
        [total, *pt.grad(total, model.value_vars)], inputs=model.value_vars, mode=mode
    )
    for variable, slope in zip(model.value_vars, both(point)[1:], strict=True):
        step = 1e-6 * random.normal(size=slope.shape)
        up, down = (
            both(point | {variable.name: point[variable.name] + h})[0] for h in (step, -step)
        )
        assert np.sum(slope * step) == pytest.approx((up - down) / 2, rel=1e-5, abs=1e-11)


def check_constants(model):
    for each in ancestors(model.potentials):
        if isinstance(each, Constant) and np.asarray(each.data).dtype.kind == "f":
            sizes = np.abs(each.data[(each.data != 0) & np.isfinite(each.data)])
            assert np.all((sizes > 1e-15) & (sizes < 1e15))


@pytest.mark.parametrize(("kind", "form", "mode"), GRADIENTS)
def test_the_gradient_on_every_scale(kind, form, mode):
    (prior, to_tau2, _), data = VARIANCES[form], DATA[kind]
    with pm.Model() as model:
        mean = pm.Flat("a") + pm.Flat("b") * data("x", DESIGN[:, 1] / 50)
        sigma = pm.math.sqrt(data("v", VARIANCE) + to_tau2(prior("theta")))
        pm.Normal("y", mean, sigma, observed=EFFECT)
        brpl.add_penalty()
    check_constants(model)
    check_gradient(model, mode)


BUILDS = [
    *(
        spellings.ONE_VARIANCE[name]
        for name in ("centred", "precision", "data and dims", "pymc.dims")
    ),
    *(spellings.nested_marginal, spellings.crossed_by_matrices, spellings.lkj_centred),
]


@pytest.mark.slow
@pytest.mark.parametrize("build", BUILDS, ids=lambda build: build.__name__)
def test_the_gradient_with_random_effects(build):
    with pm.Model() as model:
        build()
        brpl.add_penalty()
    check_constants(model)
    check_gradient(model, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "known"), [("yi ~ x + (x | a) + (1 | c)", "vi"), ("yi ~ 1 + (1 | a)", PAIRS)]
)
def test_the_gradient_of_a_formulas_model(formula, known):
    check_gradient(brpl.meta_regression(formula, TABLE, variance=known), None)


@pytest.mark.parametrize(
    ("formula", "known", "penalty"),
    [
        ("yi ~ x + (x | a) + (1 | c)", TABLE["vi"], "median"),
        pytest.param("yi ~ x + (1 | a/b)", TABLE["vi"], "mean", marks=pytest.mark.slow),
        pytest.param("yi ~ 0 + C(o) + (0 + C(o) | a)", PAIRS, "median", marks=pytest.mark.slow),
        ("yi ~ 1 + (1 | a)", PAIRS, "none"),
    ],
)
def test_the_logp_of_a_formulas_model_is_what_the_fit_maximises(formula, known, penalty):
    model = brpl.meta_regression(formula, TABLE, variance=known, penalty=penalty)
    fit, described = (
        brpl.fit(formula, TABLE, variance=known, penalty=penalty),
        dense.described(formula, TABLE, known),
    )
    p = described.design.shape[1]
    assert [rv.name for rv in model.free_RVs] == ["beta", *fit.params.index[p:]]
    assert len(model.potentials) == 1
    logp = model.compile_logp(
        [*model.observed_RVs, *model.potentials], jacobian=False, mode="FAST_COMPILE"
    )
    point = {each.name: np.clip(fit.point[each.name], -30, 30) for each in model.value_vars}
    expected = (
        described.objective(fit.params.to_numpy()[p:], penalty) - len(TABLE) * np.log(2 * np.pi) / 2
    )
    assert logp(point) == pytest.approx(expected, abs=1e-6)
    again = brpl.find_map(cloudpickle.loads(cloudpickle.dumps(model)))
    assert_allclose(again.params, fit.params, atol=1e-7)
    assert list(again.params.index) == list(fit.params.index)


def test_a_formulas_model_takes_new_data_and_further_potentials():
    table = brpl.datasets.school_calendars()
    with brpl.meta_regression("yi ~ (1 | district)", table, variance="vi") as model:
        pm.set_data({"effect": 2 * table["yi"], "variance": 4 * table["vi"]})
        assert_allclose(brpl.find_map().params, cases.fit_calendars().params * [2, 4, 4], rtol=1e-6)
        draws = pm.draw(
            pm.do(model, {"beta": [1.0], "tau2": 0.1, "tau2[district]": 2.0})["y"],
            3000,
            random_seed=0,
            mode="FAST_COMPILE",
        )
        assert_allclose(np.cov(draws[:, [0, 1, 55]].T)[0], [2.1 + 4 * 0.118, 2, 0], atol=0.25)
        pm.Potential("prior", -100 * model["tau2[district]"])
        with pytest.warns(UserWarning, match='"prior"'):
            assert brpl.find_map().params["tau2[district]"] < 0.15
    common = brpl.meta_regression("yi ~ 1", table, variance="vi", tau2=0)
    assert_frame_equal(
        brpl.find_map(common).summary(), cases.fit_calendars("yi ~ 1", tau2=0).summary()
    )


@pytest.mark.slow
def test_the_penalty_follows_new_rows_and_groups():
    def potential(table, natural):
        chol = np.linalg.cholesky(
            [
                [natural[0], 0.3 * np.sqrt(natural[0] * natural[1])],
                [0.3 * np.sqrt(natural[0] * natural[1]), natural[1]],
            ]
        )
        values = {"chol": chol[np.tril_indices(2)], "own": np.sqrt(natural[3]), "beta": np.zeros(2)}
        values["z"] = np.zeros((table["a"].nunique(), 2))
        inputs = [model[name] for name in values]
        return pm.compile(inputs, penalty, mode="FAST_COMPILE", on_unused_input="ignore")(
            *values.values()
        )

    with pm.Model(coords={"group": range(8)}) as model:
        a, x, v, y = (pm.Data(name, TABLE[name].to_numpy()) for name in ("a", "x", "vi", "yi"))
        beta, chol = pm.Flat("beta", shape=2), spellings.lkj()[0]
        both = beta + pm.Normal("z", shape=(model.dim_lengths["group"], 2)) @ chol.T
        sigma = pm.math.sqrt(v + pm.HalfFlat("own") ** 2)
        pm.Normal("y", both[a, 0] + both[a, 1] * x, sigma, observed=y, shape=x.shape)
        penalty = brpl.add_penalty()
        first = brpl.find_map(priors=False)
        before = first.params
        table = dense.clustered(np.random.default_rng(5), [4, 1, 6, 5, 3, 7, 2, 4, 3, 5])
        model.set_dim("group", 10, range(10))
        pm.set_data({name: table[name].to_numpy() for name in ("a", "x", "vi", "yi")})
        second = brpl.find_map(priors=False)
    natural = [0.2, 0.1, 0.3, 0.05]
    assert potential(table, natural) == pytest.approx(
        dense.described("yi ~ x + (x | a)", table).penalty(natural, "median")
    )
    assert_allclose(
        second.params[:2], brpl.fit("yi ~ x + (x | a)", table, variance="vi").params[:2], rtol=1e-6
    )
    assert first.params.equals(before)
    assert first.point["z"].shape == (8, 2)


def test_a_penalty_by_hand_for_several_variances():
    described, known = dense.described("yi ~ x + (x | a)", TABLE, PAIRS), PAIRS
    natural = [0.2, 0.1, -0.4, 0.05]
    for penalty in cases.PENALTIES:
        value = brpl.log_penalty(
            described.theta(natural),
            known,
            described.design,
            penalty,
            components=described.matrices,
        )
        assert value.eval(mode="FAST_COMPILE") == pytest.approx(described.penalty(natural, penalty))
    shared, rows = dense.same(TABLE["a"]), np.eye(len(TABLE))
    with pm.Model():
        top, own = pm.HalfFlat("top"), pm.HalfFlat("own")
        pm.MvNormal(
            "y",
            pm.Flat("mu") * rows.diagonal(),
            known + top * shared + own * rows,
            observed=TABLE["yi"],
        )
        pm.Potential(
            "mine",
            brpl.log_penalty(
                [top, own], known, rows.diagonal(), components=[shared, sparse.eye(len(TABLE))]
            ),
        )
        fit = brpl.find_map()
    assert_allclose(fit.params, brpl.fit("yi ~ (1 | a)", TABLE, variance=known).params, rtol=1e-6)
    with pytest.raises(ValueError, match=r"components \[0, 1\] cannot be told apart"):
        brpl.log_penalty([1, 1], known, rows.diagonal(), components=[shared, 2 * shared])
    with pytest.raises(ValueError, match="one value for each of the 2 components"):
        brpl.log_penalty([1, 1, 1], known, rows.diagonal(), components=[shared, rows])


def shared_kinds():
    import pymc.dims as pmd
    from pytensor import sparse as ps

    x = DESIGN[:, 1].copy()

    def named():
        pm.modelcontext(None).add_coord("study", range(13))
        return pmd.Data("x", x, dims=("study",)).values, lambda: pm.set_data({"x": 0 * x})

    def plain():
        shared = pytensor.shared(x, borrow=True)
        return shared, lambda: shared.set_value(0 * x)

    def in_a_sparse_matrix():
        shared = pytensor.shared(sparse.csr_matrix(x[:, None]))
        return ps.dense_from_sparse(shared)[:, 0], lambda: shared.set_value(
            sparse.csr_matrix((13, 1))
        )

    return {
        "dims": named,
        "shared": plain,
        "sparse": in_a_sparse_matrix,
        "array": lambda: (x, lambda: x.fill(0)),
    }


@pytest.mark.parametrize("kind", ["dims", "shared", "sparse", "array"])
def test_a_fit_is_frozen_against_every_kind_of_data(kind):
    with pm.Model():
        x, change = shared_kinds()[kind]()
        mean = pm.Deterministic("mean", pm.Flat("a") + pm.Normal("b", 0, 0.01) * x)
        pm.Potential("prior", -pt.sum(mean**2) / 50)
        pm.Normal("y", mean, pm.math.sqrt(VARIANCE + pm.HalfFlat("tau2")), observed=EFFECT)
        with pytest.warns(UserWarning, match="priors"):
            fit, twin = brpl.find_map(), brpl.find_map()
        expected = twin.test({"b": 0}), twin.point["mean"]
        change()
    assert fit.test({"b": 0}) == expected[0]
    assert_allclose(fit.point["mean"], expected[1])
    assert np.ptp(expected[1]) > 0.1


def test_a_sparse_design():
    from pytensor import sparse as ps

    with pm.Model():
        mean = ps.dot(ps.as_sparse_variable(sparse.csr_matrix(DESIGN)), pm.Flat("beta", shape=2))
        pm.Normal("y", mean, pm.math.sqrt(VARIANCE + pm.HalfFlat("tau2")), observed=EFFECT)
        brpl.add_penalty()
        assert_allclose(brpl.find_map().params, cases.fit_bcg().params)


@pytest.mark.parametrize(
    "options", [{"transform": pm.distributions.transforms.log}, {"default_transform": None}]
)
def test_a_transform_does_not_change_a_priors_support(options):
    fits = []
    for each in {}, options:
        with pm.Model():
            tau = pm.HalfNormal("tau", 1, **each)
            pm.Normal("y", pm.Flat("mu"), pm.math.sqrt(VARIANCE + tau**2), observed=EFFECT)
            brpl.add_penalty()
            with pytest.warns(UserWarning, match="priors"):
                fits.append(brpl.find_map().summary())
    assert_frame_equal(*fits)


def test_a_prior_from_named_axes():
    import pymc.dims as pmd

    with pm.Model():
        mu = pmd.Normal("mu", 0, 0.1).values
        pm.Normal("y", mu, pm.math.sqrt(VARIANCE + pm.HalfFlat("tau2")), observed=EFFECT)
        with pytest.warns(UserWarning, match="priors"):
            fit = brpl.find_map()
    weights = 1 / (VARIANCE + fit.tau2)
    assert fit.params["mu"] == pytest.approx(weights @ EFFECT / (weights.sum() + 100))
