"""A network's own PyMC model, and networks that a user writes in PyMC."""

import cloudpickle
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from tests.network.networks import MEANS, SHAPES, allowing, seeded
from tests.references import dense_network as dense

OPTIONS = [{}, {"penalty": "mean"}, {"penalty": "none"}, {"tau2": 0}, {"tau2": 0.2}]


def assert_same(fit, net):
    columns = ["estimate", "se", "lower", "upper", "pvalue"]
    assert_allclose(fit.summary()[columns], net.summary()[columns], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("shape", ["loop", "five arms", "repeated arm"])
def test_find_map_of_the_model_gives_the_networks_numbers(shape, options):
    with allowing("two arms"):
        net = brpl.fit_network(MEANS, seeded(SHAPES.index(shape)), **options)
    model = net.model
    fit = brpl.find_map(cloudpickle.loads(cloudpickle.dumps(model)))
    assert list(fit.params.index) == list(net.summary().index)
    assert_same(fit, net)
    assert len(set(model.coords["comparison"])) == len(model.coords["comparison"])
    expected = net.summary()["estimate"].reindex(net.treatments, fill_value=0)
    assert_allclose(fit.point["treatment_effect"], expected, atol=1e-6)


def test_the_model_observes_the_studies_own_contrasts():
    table = seeded(2)
    model = brpl.fit_network(MEANS, table).model
    expected = {
        f"{study}: {arm.treatment} vs {first.treatment}": arm.mean - first.mean
        for study, arms in table.groupby("study", sort=False)
        for first, *later in [arms.sort_values("treatment").itertuples()]
        for arm in later
    }
    assert model.coords["comparison"] == tuple(expected)
    assert_allclose(model["effect"].get_value(), list(expected.values()))


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("seed", [2, 5])
def test_a_users_own_model_gives_the_networks_numbers(seed, explicit):
    table = seeded(seed)
    reference = dense.Network("mean_difference", table)
    y, v, p = reference.parts
    with pm.Model():
        mean = reference.x @ pm.Normal("d", 0, 10, shape=reference.x.shape[1])
        tau2 = pm.HalfNormal("tau2", 1)
        if explicit:
            pm.MvNormal("y", pm.MvNormal("theta", mean, tau2 * p), v, observed=y)
        else:
            pm.MvNormal("y", mean, v + tau2 * p, observed=y)
        brpl.add_penalty()
        fit = brpl.find_map(priors=False)
    with allowing("two arms"):
        assert_same(fit, brpl.fit_network(MEANS, table, reference=reference.treatments[0]))
