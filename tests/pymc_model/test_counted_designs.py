"""Own models of counts whose coefficients are collinear, or are the baselines of trials."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.math import exp, invlogit

import pymc_brpl as brpl
from pymc_brpl._pymc_model.misreadings import warn_of_unpaired_arms
from pymc_brpl._pymc_model.model import read_model
from tests.pymc_model.counted import TRIALS, Spelling, free, mu, offsets, tau, two_binomials
from tests.pymc_model.test_transforms import penalty

GROUP = np.array([0, 1, 0, 1, 1, 0])
TABLE = TRIALS.assign(a=[2, 9, 3, 21, 1, 4])


def one_arm(d, theta):
    pm.Binomial("y", d.n1, logit_p=theta, observed=d.a)


def two_arms(d, theta):
    base = free()
    two_binomials(d, invlogit(base + theta), invlogit(base))


def rates(d, theta):
    pm.Poisson("y", d.n1 * exp(theta), observed=d.a)


def with_levels(likelihood, is_collinear):
    """The difference of two Normal(1, 1) variables is Normal(0, √2), as is its own prior here."""

    def write(data):
        mean = mu()
        if is_collinear:
            d = pm.Normal("d", 1, 1, shape=2)
            levels = d - d[0]
        else:
            levels = np.arange(2) * pm.Normal("d", 0, np.sqrt(2))
        pm.Deterministic("gap", levels[1])
        likelihood(data, mean + offsets() + levels[GROUP])

    model = Spelling(write, "").model(TABLE, shared=False)
    brpl.add_penalty(model=model)
    return model


@pytest.mark.filterwarnings("ignore:.*(honoured|published)")
@pytest.mark.parametrize(
    ("likelihood", "priors"),
    [
        (one_arm, False),
        pytest.param(two_arms, True, marks=pytest.mark.slow),
        pytest.param(rates, False, marks=pytest.mark.slow),
    ],
)
def test_differences_from_a_free_reference_level(likelihood, priors):
    model, reduced = with_levels(likelihood, True), with_levels(likelihood, False)
    with pytest.warns(UserWarning, match=r'NaN stands for "d\[0\]", "d\[1\]"'):
        fit = brpl.find_map(model, priors=priors)
    right = brpl.find_map(reduced, priors=priors)
    table, expected = fit.summary(), right.summary()
    assert table.loc[["d[0]", "d[1]"]].isna().all(axis=None)
    assert_allclose(table.loc[["mu", "tau"]], expected.loc[["mu", "tau"]], atol=1e-4)
    assert_allclose(fit.derived("gap")[table.columns], expected.loc[["d"]], atol=1e-4)
    at = {"d": lambda size: [5.0, 5.0 + size]}
    assert_allclose(penalty(model, **at), penalty(reduced), atol=1e-7)


@pytest.mark.slow
def test_an_intercept_beside_every_level_leaves_only_the_variance():
    def write(d):
        theta = pm.Flat("mu") + pm.Flat("d", shape=2)[GROUP]
        one_arm(d, pm.Normal("theta", theta, pm.HalfFlat("tau"), dims="study"))

    model = Spelling(write, "").model(TABLE)
    brpl.add_penalty(model=model)
    with pytest.warns(UserWarning, match='NaN stands for "mu", "d'):
        table = brpl.find_map(model).summary()
    right = brpl.fit("proportion(a, n1) ~ group", TABLE.assign(group=GROUP)).summary()
    columns = ["estimate", "lower", "upper"]
    assert_allclose(table.loc["tau", columns] ** 2, right.loc["tau2", columns], atol=1e-4)


def by_arm(trial, treatment, baselines):
    rows = len(trial)
    with pm.Model() as model:
        effects = pm.math.concatenate([[0.0], pm.Normal("d", shape=len(set(treatment)) - 1)])
        logit = effects[treatment] + baselines(trial) + tau() * pm.Normal("z", shape=rows)
        pm.Binomial("y", 50, logit_p=logit, observed=5 + np.arange(rows) % 7)
    return model


def each_its_own(trial):
    return pm.Flat("base", shape=len(set(trial)))[trial]


def centred_indicators(trial):
    columns = np.eye(trial.max() + 1)[trial, 1:]
    return mu() + (columns - columns.mean(axis=0)) @ pm.Flat("base", shape=columns.shape[1])


def summing_to_zero(trial):
    return mu() + pm.ZeroSumNormal("base", 5, shape=len(set(trial)))[trial]


@pytest.mark.parametrize("baselines", [each_its_own, centred_indicators, summing_to_zero])
def test_an_effect_for_each_arm_is_warned_of(baselines):
    model = by_arm(np.arange(24) // 2, np.arange(24) % 2, baselines)
    with pytest.warns(
        UserWarning, match=r"24 rows.*arms of 12 trials.*half.*\| trial\)\. If the rows"
    ):
        warn_of_unpaired_arms(read_model(model))


@pytest.mark.slow
def test_a_network_with_three_arms_is_warned_of_by_both_calls():
    trial, treatment = np.array([0, 0, 0, 1, 1, 2, 2, 3, 3]), np.array([0, 1, 2, 0, 1, 0, 2, 0, 1])
    model = by_arm(trial, treatment, each_its_own)
    with pytest.warns(UserWarning, match="arms of 4 trials.*exactly two arms"):
        brpl.add_penalty(model=model)
    with pytest.warns(UserWarning, match="arms of 4 trials"):
        brpl.find_map(model, priors=False)


@pytest.mark.slow
def test_bambis_effect_for_each_arm_is_warned_of():
    bambi = pytest.importorskip("bambi")
    rows = pd.DataFrame({"study": np.arange(12) // 2, "arm": np.arange(12) % 2}, dtype="category")
    rows = rows.assign(treated=np.arange(12) % 2, y=5 + np.arange(12) % 7, n=50)
    model = bambi.Model("p(y, n) ~ 0 + study + treated + (1 | study:arm)", rows, family="binomial")
    model.build()
    with pytest.warns(UserWarning, match="arms of 6 trials"):
        warn_of_unpaired_arms(read_model(model.backend.model))


@pytest.mark.parametrize("levels", [2, 3])
def test_the_levels_of_a_moderator_are_no_trials(levels):
    def write(d):
        one_arm(d, each_its_own(np.arange(6) % levels) + pm.Flat("slope") * d.x + offsets())

    warn_of_unpaired_arms(read_model(Spelling(write, "").model()))  # any warning fails a test
