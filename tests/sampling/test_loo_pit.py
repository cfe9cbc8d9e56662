"""The manual's recipes for az.loo_pit, against a grid over the flat-prior posterior."""

import functools
import re
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_brpl as brpl
from tests.sampling.test_counts import PYTHON

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore:DataTree.ds is deprecated"),
]
MANUAL = (Path(__file__).parents[2] / "docs" / "own-models.md").read_text(encoding="utf-8")
STEPS = re.findall(r"^# \d\. .*?(?=^# \d\. |^```)", MANUAL, re.DOTALL | re.MULTILINE)
TABLE = pd.DataFrame(
    {
        "a": [2, 9, 3, 14, 1, 6, 4, 11, 7, 5, 8, 2, 0],
        "c": [5, 4, 12, 6, 7, 6, 9, 3, 8, 2, 10, 6, 0],
        "n": 40,
        "effect": [-0.9, 0.9, -1.6, 1.1, -2.1, 0.0, -0.9, 1.5, -0.2, 1.0, -0.3, -1.2, 0.4],
        "se": np.linspace(0.3, 0.9, 13),
    }
)
A, C, N, EFFECT, SE = (TABLE[name].to_numpy() for name in TABLE)
MU, TAU = np.meshgrid(np.linspace(-5, 3, 81), np.linspace(0.02, 4, 70))
DRAWS = 2000


def terms(kind, i, theta, weights):
    """Give a study's likelihood, and its probability of a lower value, all over the grid."""
    if kind == "effect":
        total = stats.norm(MU, np.hypot(TAU, SE[i]))
        return total.pdf(EFFECT[i]), total.cdf(EFFECT[i])
    events = np.arange(N[i] + 1)[:, None]
    if kind == "proportion":
        mass = stats.binom.pmf(events, N[i], special.expit(theta))
    else:
        central = stats.hypergeom.logpmf(events, 2 * N[i], N[i], A[i] + C[i])
        mass = special.softmax(central + events * theta, axis=0)
    return weights @ mass[A[i]], weights @ mass[: A[i]].sum(axis=0)


@functools.cache
def exact(kind):
    """Give each study's predictive probabilities of a lower value, and of its own."""
    theta = np.linspace(-20, 20, 801)
    weights = special.softmax(-(((theta - MU[..., None]) / TAU[..., None]) ** 2) / 2, axis=-1)
    studies = range(12 if kind == "odds_ratio" else 13)  # the last trial has no events
    own, lower = np.stack([terms(kind, i, theta, weights) for i in studies], axis=1)
    others = np.array([TAU * np.delete(own, i, axis=0).prod(axis=0) for i in range(len(own))])
    others /= others.sum(axis=(1, 2), keepdims=True)
    return (others * lower).sum(axis=(1, 2)), (others * own).sum(axis=(1, 2)) * (kind != "effect")


def own_model(likelihood):
    with pm.Model(coords={"study": range(13)}):
        mu, tau = pm.Normal("mu"), pm.HalfNormal("tau")
        if likelihood == "marginal":
            pm.Normal("y", mu, pm.math.sqrt(tau**2 + SE**2), observed=EFFECT, dims="study")
            return brpl.find_map(priors=False)
        theta = pm.Normal("theta", mu, tau, dims="study")
        if likelihood == "effect":
            pm.Normal("y", theta, SE, observed=EFFECT)
        elif likelihood == "proportion":
            pm.Binomial("y", N, logit_p=theta, observed=A, dims="study")
        else:
            base = pm.Normal("base", dims="study")
            pm.Binomial("treated", N, logit_p=base + theta, observed=A)
            pm.Binomial("control", N, logit_p=base, observed=C)
        return brpl.find_map(priors=False)


@pytest.mark.parametrize(
    ("make", "kind", "var_names", "steps"),
    [
        (lambda: brpl.fit("effect ~ 1", TABLE, se="se"), "effect", None, [1, 3]),
        (lambda: brpl.fit("odds_ratio(a, n, c, n) ~ 1", TABLE), "odds_ratio", None, [1, 2, 3]),
        (lambda: own_model("marginal"), "effect", None, [1, 3]),
        (lambda: own_model("effect"), "effect", ["mu", "tau"], [1, 3]),
        (lambda: own_model("proportion"), "proportion", ["mu", "tau"], [1, 2, 3]),
        (lambda: own_model("odds_ratio"), "odds_ratio", None, [2, 3]),
    ],
    ids=["formula", "formula of counts", "marginal", "theta", "one arm", "two arms"],
)
def test_a_recipe_gives_the_predictive_probabilities(make, kind, var_names, steps, monkeypatch):
    quick = {"random_seed": 0, "progressbar": False}
    predict = functools.partial(
        pm.sample_posterior_predictive, compile_kwargs={"mode": PYTHON}, **quick
    )
    monkeypatch.setattr(pm, "sample_posterior_predictive", predict)
    fit = make()
    idata = brpl.sample(fit, chains=1, tune=100, draws=DRAWS, var_names=var_names, **quick)
    names = {"az": az, "np": np, "pm": pm, "fit": fit, "idata": idata}
    for step in steps:
        exec(STEPS[step - 1], names)
    lower, own = exact(kind)
    share = names["idata"].observed_data["y"].to_numpy() % 1
    # Four standard errors, if half the draws are effective.
    assert_allclose(names["pit"], lower + share * own, atol=4 * 0.5 / np.sqrt(DRAWS / 2))
