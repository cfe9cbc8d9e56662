"""A staged graph gives what PyTensor gives, and works on its data once."""

import numpy as np
import pytensor.tensor as pt
from numpy.testing import assert_allclose

from pymc_brpl import penalties
from pymc_brpl._pytensor.compiling import Compiled, InNumpy
from pymc_brpl._pytensor.staging import Staged


def test_a_staged_penalty_keeps_each_set_of_data_apart():
    inputs = tau2, variance, design = pt.dscalar(), pt.dvector(), pt.dmatrix()
    penalty = penalties.independent(1 / (variance + tau2), design, "median")
    staged, plain = Staged(inputs, penalty, batched=1), Compiled(inputs, [penalty], batched=1)
    random, points = np.random.default_rng(0), np.array([0, 0.3, 1e6, -9])
    shapes = (5, 2), (5, 2), (2, 1), (9, 4)
    sets = [(random.uniform(0.1, 1, k), random.normal(size=(k, p))) for k, p in shapes]
    for function, data in [(staged.given(*data), data) for data in sets]:
        assert_allclose(function(points), plain(points, *data)[0], rtol=1e-12)
        assert np.isnan(function(points)).tolist() == [False, False, False, True]


def test_work_on_the_data_is_done_once():
    seen = []

    def doubled(values):
        seen.append(values)
        return 2 * values

    point, data = pt.dscalar(), pt.dvector()
    total = pt.sum(point * InNumpy(doubled, (data.type,))(data) + data)
    function = Staged([point, data], total, batched=1).given(np.array([1.0, 2.0]))
    assert function(np.array([1.0, 2.0])).tolist() == [9, 15]
    assert function(np.array([3.0])).tolist() == [21]
    assert len(seen) == 1
