import numpy as np
import pytest

import pymc_brpl as brpl
from tests import cases
from tests.references import oracle


@pytest.mark.parametrize("penalty", cases.PENALTIES)
@pytest.mark.parametrize("unit", [1.0, 1e-8, 1e8])
def test_agrees_with_the_global_search_in_any_units(penalty, unit):
    table = brpl.datasets.meat()
    table = table.assign(log_rr=table["log_rr"] * unit, variance=table["variance"] * unit**2)
    arguments = {"data": table, "variance": "variance", "penalty": penalty}
    result, fit = (f("log_rr ~ processed", **arguments) for f in (brpl.two_step, brpl.fit))
    assert result.params.index.equals(fit.params.index)
    cases.assert_within(result.params, fit.params, 1e-5 * fit.se.to_numpy())
    assert 2 <= result.iterations <= 20


@pytest.mark.parametrize("penalty", cases.PENALTIES)
@pytest.mark.parametrize("name", cases.HARD)
def test_ends_on_a_local_maximum(name, penalty):
    effect, variance, moderators = cases.hard_arguments(name).values()
    tau2 = brpl.two_step(**cases.hard_arguments(name), penalty=penalty).params["tau2"]
    design = np.column_stack([np.ones(len(effect)), *([moderators] if moderators else [])])
    around = np.maximum(tau2 + np.array([0, -1e-3, 1e-3]) * (tau2 + min(variance)), 0)
    values = oracle.objective(effect, variance, design, around, penalty)
    assert values[0] == values.max()


def test_the_boundary_is_exact():
    result = brpl.two_step(**cases.hard_arguments("identical effects"))
    assert (result.params["tau2"], result.iterations) == (0, 1)


def test_the_local_maximum_need_not_be_the_highest():
    arguments = cases.hard_arguments("two maxima, none") | {"penalty": "none"}
    assert brpl.fit(**arguments).tau2 == 0
    assert brpl.two_step(**arguments).params["tau2"] > 0.05
