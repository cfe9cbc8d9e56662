"""After a transform of PyMC's, the logp is that of a model built anew, or it raises."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform import basic, conditioning, optimization
from pytensor.compile import Mode

import pymc_brpl as brpl
from tests.pymc_model.counted import ODDS, PROPORTION, RATE, RATES, SPELLINGS, TRIALS
from tests.pymc_model.spellings import TABLE, VI, YI, A, X

pytestmark = pytest.mark.filterwarnings("ignore:RV .* has already been observed")
PYTHON = Mode("py", "fast_compile")
EVENTS = np.array([2, 7, 8, 12, 4, 0])
FORWARD = {None: float, "log": np.log, "log_exp_m1": lambda x: np.log(np.expm1(x))}
COPIES = [
    lambda model: model.copy(),
    lambda model: cloudpickle.loads(cloudpickle.dumps(model)),
    optimization.freeze_dims_and_data,
    conditioning.remove_value_transforms,
    lambda model: conditioning.change_value_transforms(
        model, dict.fromkeys(scales(model), pm.distributions.transforms.log_exp_m1)
    ),
]
if hasattr(optimization, "freeze_model"):
    from pymc.model.transform.deterministic import extract_deterministics

    COPIES += [optimization.freeze_model, lambda model: extract_deterministics(model)[0]]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def scales(model):
    return [rv for rv in model.free_RVs if rv.name.startswith("tau")]


def penalty(model, mode=PYTHON, **own_values):
    """Give the changes in the penalty's term of the logp between some points."""
    compiled = model.compile_fn(
        model.logp(model.potentials), inputs=model.value_vars, mode=mode, on_unused_input="ignore"
    )
    found = []
    for size in 0.2, 0.7, 1.9:
        point = {}
        for rv in model.free_RVs:
            value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
            at = FORWARD[transform and transform.name](size)
            at = own_values[rv.name](size) if rv.name in own_values else at
            point[value.name] = np.full([n or 2 for n in value.type.shape], at)
        found.append(compiled(point))
    return np.diff(found)


def own(name, table=TRIALS, shared=False):
    model = SPELLINGS[name].model(table, shared)
    brpl.add_penalty(model=model)
    return model


@pytest.mark.parametrize(
    ("name", "observed", "shared"),
    [
        ("logit_p", "y", False),
        slow("inverse_logit_with_a_moderator", "y", True),
        slow("exposure_as_a_factor", "y", True),
        slow("halves", "y1", False),
        slow("poisson_arms", "y1", False),
    ],
)
def test_an_own_model_follows_observed_counts(name, observed, shared):
    model, anew = own(name, shared=shared), own(name, TRIALS.assign(a=EVENTS))
    changed, right = pm.observe(model, {observed: EVENTS}), penalty(anew)
    assert np.abs(penalty(model) - right).max() > 1e-3
    assert_allclose(penalty(changed), right, atol=1e-9)
    if shared:
        assert_allclose(penalty(pm.do(model, {"a": EVENTS.astype(model["a"].dtype)})), right)
        for copy in COPIES:
            assert_allclose(penalty(copy(changed)), right, atol=1e-9)
        fits = [brpl.find_map(each, priors=False).params for each in (changed, anew)]
        assert_allclose(fits[0][fits[1].index], fits[1], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("left", [PROPORTION, RATE, ODDS, RATES])
def test_the_model_of_a_formula_follows_observed_counts(left):
    """With two arms, each study keeps its total."""
    table = TRIALS.assign(a=EVENTS, c=TRIALS["a"] + TRIALS["c"] - EVENTS)
    model, anew = (brpl.meta_regression(f"{left} ~ x", each) for each in (TRIALS, table))
    changed = pm.observe(model, {"y": EVENTS})
    for each in changed, optimization.freeze_dims_and_data(changed):
        assert_allclose(penalty(each), penalty(anew), atol=1e-9)
    assert_allclose(brpl.find_map(changed).params, brpl.find_map(anew).params, atol=1e-7)
    with pytest.raises(ValueError, match="cannot follow its new data"):
        penalty(pm.observe(model, {"y": -EVENTS}))


def gaussian(groups=None, x=X):
    with pm.Model() as model:
        centred = pm.Deterministic("centred", pm.Data("x", x) - 0.1)
        mean = pm.Deterministic("mean", pm.Flat("mu") + pm.Flat("slope") * centred)
        tau = pm.HalfNormal("tau")
        if groups is not None:
            mean += pm.Normal("u", 0, pm.HalfNormal("tau_u"), shape=8)[groups]
        pm.Normal("y", mean, pm.math.sqrt(VI + tau**2), observed=YI)
        pm.Normal("new", model["mu"], tau)
        brpl.add_penalty()
    return model


@pytest.mark.parametrize("groups", [None, slow(A)])
def test_a_gaussian_model_follows_its_data_through_every_copy(groups):
    model, right = gaussian(groups), penalty(gaussian(groups, X**2))
    changed = pm.observe(pm.do(model, {"x": X**2}), {"y": YI[::-1].copy()})
    for copy in COPIES:
        assert_allclose(penalty(copy(changed)), right, atol=1e-9)


@pytest.mark.parametrize("groups", [None, slow(A)])
def test_a_replaced_variable_is_refused(groups):
    model = gaussian(groups).copy()
    changes = [
        (pm.do, "slope", 0.0),
        (pm.do, "slope", 2 * model["mu"]),
        (pm.do, "mean", YI),
        (pm.do, "y", YI),
        (pm.observe, "slope", 0.0),
        (pm.observe, "new", 0.3),
    ]
    if groups is not None:
        changes += [(pm.do, "tau", 0.5), (pm.do, "u", np.zeros(8)), (pm.do, "centred", X**2)]
    for transform, name, value in changes:
        with pytest.raises(ValueError, match=f'no longer fits the model: "{name}" changed'):
            penalty(transform(model, {name: value}))


@pytest.mark.parametrize("transform", [pm.do, pm.observe])
def test_find_map_names_a_variance_that_was_fixed(transform):
    with pytest.raises(ValueError, match=r'"tau" was fixed.*as tau2=\.$'):
        brpl.find_map(transform(gaussian(), {"tau": 0.5}))


def test_a_multilevel_formula_cannot_lose_one_variance():
    model = brpl.meta_regression("yi ~ x + (1 | a)", TABLE, variance="vi")
    with pytest.raises(ValueError, match='"tau2" changed'):
        penalty(pm.do(model, {"tau2": 0.1}))
    assert_allclose(penalty(pm.do(model, {"tau2": 0.1, "tau2[a]": 0.2})), 0)
    with pytest.raises(NotImplementedError, match="Potentials"):
        basic.prune_vars_detached_from_observed(model)


@pytest.mark.slow
def test_fixing_the_variance_of_counts_gives_the_penalty_of_a_fixed_tau2():
    model, fixed = (brpl.meta_regression(f"{ODDS} ~ x", TRIALS, tau2=t) for t in (None, 0.3))
    assert_allclose(penalty(pm.do(model, {"tau2": 0.3})), penalty(fixed), atol=1e-9)


@pytest.mark.slow
def test_outside_a_logp_no_count_is_drawn():
    model = own("halves")  # whose baselines are flat
    compiled = pm.compile([model["mu"], model["tau"]], model["brpl_penalty"], mode=PYTHON)
    assert_allclose(np.diff([compiled(x, x) for x in (0.2, 0.7, 1.9)]), penalty(model))


@pytest.mark.slow
def test_samplers_that_hold_some_variables_still_run_and_a_stale_penalty_stops_them():
    model = gaussian()
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    options |= {"compile_kwargs": {"mode": PYTHON}, "random_seed": 1}
    with model:
        step = pm.Metropolis([model["slope"]], compile_kwargs={"mode": PYTHON})
        assert pm.sample(100, tune=5, step=step, **options).posterior["slope"].std() > 0
    with pytest.raises(ValueError, match='"slope" changed'), pm.do(model, {"slope": 0.0}):
        pm.sample(100, tune=5, **options)
