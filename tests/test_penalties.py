import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import pymc_brpl as brpl
from tests import cases
from tests.references import dense, oracle


def evaluate(inputs, output):
    return pytensor.function(inputs, output, mode=Mode("py", None), on_unused_input="ignore")


@pytest.mark.parametrize("penalty", ["mean", "median"])
def test_gradient_is_the_papers_adjustment(penalty):
    _, variance, design = cases.bcg_arrays()
    tau2 = pt.dscalar()
    gradient = evaluate(
        [tau2], pytensor.grad(brpl.log_penalty(tau2, variance, design, penalty), tau2)
    )
    for value in [0, 0.01, 0.3, 50]:
        w = np.diag(1 / (variance + value))
        hat = design @ np.linalg.inv(design.T @ w @ design) @ design.T @ w
        expected = np.trace(w @ hat) / 2
        if penalty == "median":
            expected += np.trace(w @ w @ w) / np.trace(w @ w) / 3
        assert gradient(value) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("penalty", cases.PENALTIES)
@pytest.mark.parametrize("unit", [1.0, 1e-40, 1e40])
def test_value_with_a_raw_year_and_its_square(bcg, penalty, unit):
    design = np.vander(bcg["year"].to_numpy(float), 3)
    arguments = np.zeros(13), bcg["variance"] * unit, design, 0.1 * unit
    (expected,) = oracle.objective(*arguments, penalty) - oracle.objective(*arguments, "none")
    value = brpl.log_penalty(0.1 * unit, bcg["variance"] * unit, design, penalty)
    assert value.ndim == 0
    assert evaluate([], value)() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1.0, [1, 2, 3], np.ones(3)), "cannot be negative"),
        ((1.0, [1, -2, 3], np.ones(3)), "must be positive"),
        ((1.0, [1, np.nan, 3], np.ones(3)), "missing or infinite"),
        ((1.0, [1, 2], np.ones(3)), "lengths differ"),
        ((1.0, [1, 2, 3], np.ones((3, 2))), "collinear"),
        ((pt.dvector(), [1, 2, 3], np.ones(3)), "must be a scalar"),
        ((1.0, [1, 2, 3], np.ones(3), "Median"), 'Did you mean "median"'),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        brpl.log_penalty(*arguments)


@pytest.mark.parametrize("form", ["vector", "matrix", "tensor", "scalar"])
@pytest.mark.parametrize("several", [False, True])
def test_every_form_of_the_known_variances(form, several):
    table = dense.clustered(np.random.default_rng(0), [3, 4, 2, 5])
    variance = np.full(14, 0.1) if form == "scalar" else table["vi"].to_numpy()
    known = np.diag(variance) + 0.005 * (1 - np.eye(14)) * (form in ("matrix", "tensor"))
    given = {"vector": variance, "matrix": known, "tensor": pt.constant(known), "scalar": 0.1}[form]
    terms = [(np.ones(14), each) for each in (dense.same(table["a"]), np.eye(14))][not several :]
    described = dense.Dense(table["yi"], np.column_stack([np.ones(14), table["x"]]), known, terms)
    natural = [0.3, 0.07][not several :]
    arguments = (natural if several else natural[0]), given, described.design
    value = brpl.log_penalty(*arguments, components=list(described.matrices) if several else None)
    assert evaluate([], value)() == pytest.approx(described.penalty(natural, "median"))
