"""Second derivatives of the terms that call NumPy, and those terms under Numba and JAX."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.gradient import NullTypeGradError
from pytensor.graph import vectorize_graph

import pymc_brpl as brpl
from pymc_brpl._pytensor.compiling import substitute
from tests.pymc_model.bare import bare_penalty
from tests.pymc_model.spellings import TABLE, VI, YI, A, K, X
from tests.references import dense

SLOPES = dense.described("yi ~ x + (x | a)", TABLE)
INTERCEPTS = dense.Dense(
    YI, SLOPES.design, VI, [(np.ones(K), dense.same(A)), (np.ones(K), np.eye(K))]
)
# A scale's prior, the standard deviation that it gives, and the same for a correlation.
SCALES = {
    "log": (pm.Flat, lambda x, math: math.exp(x), pm.Flat, lambda x, math: math.tanh(x)),
    "sd": (pm.HalfFlat, lambda x, math: x, lambda n: pm.Uniform(n, -1, 1), lambda x, math: x),
    "precision": (pm.HalfFlat, lambda x, math: x**-0.5, pm.Uniform, lambda x, math: 2 * x - 1),
}


def of_a_vector(expression, variables):
    """Give a vector, and the expression with its elements in place of some variables."""
    vector = pt.tensor(shape=(sum(each.type.shape[0] if each.ndim else 1 for each in variables),))
    pieces, start = {}, 0
    for each in variables:
        size = each.type.shape[0] if each.ndim else 1
        pieces[each] = vector[start : start + size] if each.ndim else vector[start]
        start += size
    return vector, substitute([expression], pieces)[0]


def slopes(kind):
    """Give the Potential of correlated slopes, and the same from dense matrices."""
    scale, to_sd, correlation, to_rho = SCALES[kind]
    with pm.Model():
        free = [scale("first"), scale("second"), correlation("rho"), scale("own")]
        first, second, own = (to_sd(free[a], pt) for a in (0, 1, 3))
        rho, z = to_rho(free[2], pt), pm.Normal("z", shape=(2, 8))
        slope = pm.Flat("b") + second * (rho * z[0] + pt.sqrt(1 - rho**2) * z[1])
        mean = pm.Flat("mu") + first * z[0][A] + slope[A] * X
        pm.Normal("y", mean, pt.sqrt(VI + own**2), observed=YI)
        brpl.add_penalty()
        value = bare_penalty(pm.modelcontext(None))

    def reference(point):
        natural = to_sd(np.where(np.arange(4) == 2, 1, point), np) ** 2
        natural[2] = to_rho(point[2], np)
        return SLOPES.penalty(natural, "median")

    return *of_a_vector(value, free), reference


def differenced(function, point, step=1e-4):
    steps = step * np.eye(len(point))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    return np.array(
        [
            [sum(i * j * function(point + i * a + j * b) for i, j in corners) for a in steps]
            for b in steps
        ]
    ) / (4 * step**2)


def hessian(vector, value, mode="FAST_COMPILE"):
    direction = vector.type()
    product = pt.grad(pt.grad(value, vector) @ direction, vector)
    compiled = pytensor.function([vector, direction], product, mode=mode)
    return lambda point: np.array([compiled(point, each) for each in np.eye(len(point))])


@pytest.mark.parametrize(
    ("kind", "points"),
    [
        ("log", [[-1, tiny, tiny, -2] for tiny in (0.4, 1e-8, 1e-12, -1e-17, 0)]),
        ("sd", [[0.5, 0.3, tiny, own] for tiny, own in [(-0.6, 0.2), (1e-14, 1e-12), (0, 0)]]),
        ("precision", [[2, 3, 0.5 + 1e-13, 4], [0.7, 3, 0.9, 1]]),
    ],
)
def test_the_hessian_on_every_scale_and_near_zero(kind, points):
    vector, value, reference = slopes(kind)
    found = hessian(vector, value)
    for point in np.array(points):
        assert_allclose(found(point), differenced(reference, point), rtol=1e-5, atol=2e-6)


def test_the_gradient_where_a_correlated_sd_is_zero():
    vector, value, _ = slopes("sd")
    gradient = pytensor.function([vector], pt.grad(value, vector), mode="FAST_COMPILE")
    assert_allclose(gradient([0.5, 0, 0.3, 0.2]), gradient([0.5, 1e-12, 0.3, 0.2]), atol=1e-9)


def formulas_model():
    """Give the logp of a multilevel meta_regression, and the same from dense matrices."""
    model = brpl.meta_regression("yi ~ x + (1 | a)", TABLE, variance="vi")
    total = pm.logp(model["y"], YI) + bare_penalty(model)
    beta = pt.tensor(shape=(2,))
    (total,) = substitute([total], {model["beta"]: beta})

    def reference(point):
        sigma = np.diag(VI + point[3]) + point[2] * dense.same(A)
        residual = YI - INTERCEPTS.design @ point[:2]
        twice = np.linalg.slogdet(sigma)[1] + residual @ np.linalg.solve(sigma, residual)
        return INTERCEPTS.penalty(point[2:], "median") - twice / 2

    return *of_a_vector(total, [beta, model["tau2[a]"], model["tau2"]]), reference


@pytest.mark.slow
def test_the_hessian_where_a_residual_and_a_variance_are_tiny():
    vector, value, reference = formulas_model()
    point = np.array([YI[0] + 1e-14, 0, 0.3, 1e-13])
    assert_allclose(
        hessian(vector, value)(point), differenced(reference, point, 1e-5), rtol=1e-4, atol=1e-3
    )


def test_there_is_no_third_derivative():
    vector, value, _ = formulas_model()
    second = pt.grad(pt.grad(value, vector)[3], vector)
    with pytest.raises(NullTypeGradError, match="no third"):
        pt.grad(second[3], vector)


@pytest.mark.slow
def test_jax_differentiates_twice_in_any_mode_and_batches():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_graph

    vector, value, reference = slopes("log")
    point = np.array([-1, 1e-12, 0.4, -2])
    right = differenced(reference, point)
    of_value, of_gradient = (
        lambda x, function=get_jaxified_graph([vector], [each]): function(x)[0]  # noqa: B008
        for each in (value, pt.grad(value, vector))
    )
    for found in (
        jax.hessian(of_value),
        jax.jit(jax.jacrev(jax.grad(of_value))),
        jax.jit(jax.jacrev(of_gradient)),
        hessian(vector, value, "JAX"),
    ):
        assert_allclose(found(point), right, rtol=1e-5, atol=2e-6)
    with pytest.raises(NotImplementedError, match="no third"):
        jax.jacfwd(jax.hessian(of_value))(point)


IN_A_NEW_PROCESS = """
import pickle, sys, warnings, pymc
warnings.simplefilter("error", UserWarning)
function, points = pickle.load(sys.stdin.buffer)
print(*function(points))
"""


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_a_batched_function_is_linked_quietly_in_a_new_process(mode):
    """A spawned chain does this."""
    if mode == "JAX":
        pytest.importorskip("jax")
    model = brpl.meta_regression("yi ~ x + (1 | a)", TABLE, variance="vi")
    vector, value = of_a_vector(bare_penalty(model), [model["tau2[a]"], model["tau2"]])
    batch, points = pt.tensor(shape=(None, 2)), np.array([[0.3, 0.1], [0.0, 2.0]])
    function = pytensor.function([batch], vectorize_graph(value, {vector: batch}), mode=mode)
    done = subprocess.run(
        [sys.executable, "-c", IN_A_NEW_PROCESS],
        input=cloudpickle.dumps((function, points)),
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr.decode()
    right = [INTERCEPTS.penalty(x, "median") for x in points]
    assert_allclose(np.array(done.stdout.split(), dtype=float), right)
