"""Ways to write a model of counts, each with the formula that it stands for."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.math import exp, invlogit, log, logit

K = 6
TRIALS = pd.DataFrame(
    {
        "a": [0, 9, 3, 21, 1, 0],
        "n1": [25, 40, 31, 60, 22, 12],
        "c": [5, 4, 12, 6, 7, 0],
        "n0": [24, 42, 30, 55, 20, 14],
        "x": [-1.0, 0.5, -0.2, 1.5, 0.3, 0.9],
    },
    index=list("ABCDEF"),
)
OTHERS = TRIALS.assign(a=[4, 0, 13, 8, 2, 5], n0=TRIALS["n0"] + 9, x=TRIALS["x"][::-1].to_numpy())
STUDY, TREATED = np.tile(np.arange(K), 2), np.repeat([1, 0], K)
SHUFFLED = np.random.default_rng(0).permutation(2 * K)

PROPORTION, RATE = "proportion(a, n1)", "rate(a, n1)"
ODDS, RATES = "odds_ratio(a, n1, c, n0)", "rate_ratio(a, n1, c, n0)"


class Spelling(NamedTuple):
    write: Callable
    formula: str

    def model(self, table=TRIALS, shared=True):
        with pm.Model(coords={"study": table.index, "arm": ["treated", "control"]}) as model:
            hold = (lambda k, v: pm.Data(k, v, dims="study")) if shared else (lambda k, v: v)
            self.write(SimpleNamespace(**{k: hold(k, v.to_numpy()) for k, v in table.items()}))
        return model


SPELLINGS = {}


def spelling(left, right="1"):
    def register(write):
        SPELLINGS[write.__name__] = Spelling(write, f"{left} ~ {right}")

    return register


def mu():
    return pm.Normal("mu", 0, 2)


def tau():
    return pm.HalfNormal("tau", 1)


def centred(mean=None):
    return pm.Normal("theta", mu() if mean is None else mean, tau(), dims="study")


def offsets():
    return tau() * pm.Normal("z", dims="study")


def free():
    return pm.Normal("base", 0, 10, dims="study")


def two_binomials(d, treated, control):
    pm.Binomial("y1", d.n1, treated, observed=d.a)
    pm.Binomial("y0", d.n0, control, observed=d.c)


def long(d):
    return pt.concatenate([d.a, d.c]), pt.concatenate([d.n1, d.n0])


@spelling(PROPORTION)
def logit_p(d):
    pm.Binomial("y", d.n1, logit_p=centred(), observed=d.a, dims="study")


@spelling(PROPORTION, "x")
def inverse_logit_with_a_moderator(d):
    p = pm.Deterministic("p", invlogit(mu() + pm.Flat("slope") * d.x + offsets()))
    pm.Binomial("y", n=d.n1, p=p, observed=d.a)


@spelling(PROPORTION)
def logistic_written_out(d):
    theta = pm.Normal("theta", mu(), tau=pm.Gamma("precision", 2, 1), dims="study")
    pm.Binomial("y", d.n1, 1 / (1 + exp(-theta)), observed=d.a)


@spelling(PROPORTION)
def odds_written_out(d):
    theta = pm.Normal("theta", mu(), exp(pm.Flat("log_tau")), dims="study")
    pm.Binomial("y", d.n1, exp(theta) / (1 + exp(theta)), observed=d.a)


@spelling(PROPORTION)
def guarded_as_in_bambi(d):
    p = invlogit(centred())
    for edge, instead in (0, 2.0**-52), (1, 1 - 2.0**-52):
        p = pt.switch(pt.eq(p, edge), np.float64(instead), p)
    pm.Binomial("y", d.n1, p, observed=d.a)


@spelling(PROPORTION, "x")
def a_design_matrix(d):
    mean = pt.stack([pt.ones(K), d.x], axis=1) @ pm.Normal("beta", 0, 5, shape=2)
    theta = pm.Normal("theta", mean, pt.sqrt(pm.HalfFlat("tau2")), dims="study")
    pm.Binomial("y", d.n1[::-1], invlogit(theta)[::-1], observed=d.a[::-1])


@spelling(PROPORTION)
def a_variable_for_each_study(d):
    mean, scale = mu(), tau()
    for i in range(K):
        pm.Binomial(f"y{i}", d.n1[i], logit_p=pm.Normal(f"theta{i}", mean, scale), observed=d.a[i])


@spelling(RATE)
def exposure_as_a_factor(d):
    pm.Poisson("y", d.n1 * pm.Deterministic("rate", exp(centred())), observed=d.a)


@spelling(RATE, "x")
def exposure_as_an_offset(d):
    pm.Poisson("y", exp(log(d.n1) + mu() + pm.Flat("slope") * d.x + offsets()), observed=d.a)


@spelling("rate(a, n1 / 1000)")
def rate_per_thousand(d):
    pm.Poisson("y", exp(mu() + offsets()) * d.n1 / 1000, observed=d.a)


@spelling(ODDS)
def free_baselines(d):
    base = free()
    two_binomials(d, invlogit(base + centred()), invlogit(base))


@spelling(ODDS)
def halves(d):
    base, theta = pm.Flat("base", dims="study"), mu() + offsets()
    two_binomials(d, invlogit(base + theta / 2), invlogit(base - theta / 2))


@spelling(ODDS)
def the_random_effect_in_the_control_arm(d):
    base = free()
    two_binomials(d, invlogit(base + mu()), invlogit(base + offsets()))


@spelling(ODDS, "x")
def gaussian_baselines(d):
    base = pm.Normal("base", pm.Normal("m", 0, 3), pm.HalfNormal("s", 2), dims="study")
    theta = centred(mu() + pm.Normal("slope", 0, 1) * d.x)
    two_binomials(d, invlogit(base + theta), invlogit(base))


@spelling(ODDS)
def beta_baselines(d):
    risk = pm.Beta("risk", 1, 3, dims="study")
    two_binomials(d, invlogit(logit(risk) + centred()), risk)


@spelling(ODDS)
def odds_ratios_times_odds(d):
    risk = pm.Beta("risk", pm.Exponential("shape", 1), 3, dims="study")
    product = risk * exp(mu() + offsets())
    two_binomials(d, product / (1 - risk + product), risk)


@spelling(ODDS)
def the_logit_of_a_baselines_risk(d):
    risk = invlogit(free())
    two_binomials(d, invlogit(logit(risk) + centred()), risk)


@spelling(ODDS)
def the_odds_of_a_baselines_risk(d):
    risk = invlogit(free())
    odds = risk / (1 - risk) * exp(centred())
    two_binomials(d, odds / (1 + odds), risk)


@spelling(ODDS)
def treated_logits_about_the_controls(d):
    base = free()
    two_binomials(d, invlogit(centred(base + mu())), invlogit(base))


@spelling(ODDS)
def shuffled_rows(d):
    (events, n), study = long(d), STUDY[SHUFFLED]
    eta = free()[study] + TREATED[SHUFFLED] * centred()[study]
    pm.Binomial("y", n[SHUFFLED], logit_p=eta, observed=events[SHUFFLED])


@spelling(ODDS, "x")
def an_interaction_and_its_main_effect(d):
    (events, n), x = long(d), d.x[STUDY]
    base = pm.Flat("m") + pm.Flat("main") * x + pm.HalfNormal("s") * free()[STUDY]
    theta = mu() + pm.Flat("slope") * x + offsets()[STUDY]
    pm.Binomial("y", n, logit_p=base + (TREATED - 0.5) * theta, observed=events)


@spelling(ODDS)
def a_column_for_each_arm(d):
    base = free()
    p = pt.stack([invlogit(base + centred()), invlogit(base)], axis=1)
    n, events = pt.stack([d.n1, d.n0], axis=1), pt.stack([d.a, d.c], axis=1)
    pm.Binomial("y", n, p, observed=events, dims=("study", "arm"))


@spelling(ODDS)
def two_arms_in_a_variable_for_each_study(d):
    mean, scale = mu(), tau()
    for i in range(K):
        base, theta = pm.Normal(f"base{i}", 0, 10), mean + scale * pm.Normal(f"z{i}")
        n, events = pt.stack([d.n0[i], d.n1[i]]), pt.stack([d.c[i], d.a[i]])
        pm.Binomial(f"y{i}", n, logit_p=base + np.array([0, 1]) * theta, observed=events)


@spelling(RATES)
def poisson_arms(d):
    base = free()
    pm.Poisson("y0", d.n0 * exp(base), observed=d.c)
    pm.Poisson("y1", d.n1 * exp(base + centred()), observed=d.a)


@spelling(RATES)
def gamma_baselines(d):
    rate = pm.Gamma("rate", 1, 1, dims="study")
    pm.Poisson("y1", rate * exp(mu() + offsets()) * d.n1, observed=d.a)
    pm.Poisson("y0", rate * d.n0, observed=d.c)


@spelling(RATES)
def an_intercept_among_the_coefficients(d):
    (events, time), beta = long(d), pm.Normal("beta", 0, 5, shape=2)
    base = beta[0] + pm.Normal("base", 0, pm.HalfNormal("s"), dims="study")[STUDY]
    eta = log(time) + base + TREATED * (beta[1] + offsets()[STUDY])
    pm.Poisson("y", exp(eta), observed=events)
