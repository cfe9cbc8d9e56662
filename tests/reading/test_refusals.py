"""Models outside the method get advice that fits them, and are left as they were."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_brpl as brpl
from tests import cases

EFFECT, VARIANCE, DESIGN = cases.bcg_arrays()
LATITUDE, SE, GROUP = DESIGN[:, 1], np.sqrt(VARIANCE), np.arange(13) % 4


def normal(mean, variance=VARIANCE, observed=EFFECT):
    pm.Normal("y", mean, pm.math.sqrt(variance), observed=observed)


def ordered_coefficients(mu, tau):
    slopes = pm.Flat("b", shape=2, transform=pm.distributions.transforms.ordered)
    normal(mu + slopes[np.arange(13) % 2] * LATITUDE, VARIANCE + tau)


def twice(mu, tau):
    normal(mu, VARIANCE + tau**2)
    brpl.add_penalty("none")


def minibatch(mu, tau):
    effect, variance = pm.Minibatch(EFFECT, VARIANCE, batch_size=5)
    pm.Normal("y", mu, pm.math.sqrt(variance + tau), observed=effect, total_size=13)


def minibatch_of_moderators(mu, tau):
    normal(mu * pm.Minibatch(LATITUDE, batch_size=13), VARIANCE + tau)


def soft_sum(mu, tau):
    u = pm.Normal("u", 0, tau, shape=4)
    pm.Potential("sum", -1e3 * u.sum() ** 2)
    normal(mu + u[GROUP])


def shares(mu, tau):
    share = pm.Beta("share", 1, 1)
    u = pm.Normal("u", 0, tau * pm.math.sqrt(share), shape=4)
    normal(mu + u[GROUP], VARIANCE + tau**2 * (1 - share))


def horseshoe(mu, tau):
    normal(mu + pm.Normal("z", shape=13) * pm.HalfCauchy("local", 1, shape=13) * tau)


def same_grouping(mu, tau):
    normal(pm.Normal("u", mu, tau, shape=13), VARIANCE + pm.HalfFlat("s") ** 2)


OUTSIDE = [
    (lambda mu, tau: normal(mu + pm.Normal("z", shape=13), VARIANCE + tau), "a free scale"),
    (lambda mu, tau: normal(pm.Normal("u", mu, 1, shape=13), VARIANCE + tau), "a fixed scale"),
    (lambda mu, tau: normal(mu), "no free variance parameter"),
    (lambda mu, tau: normal(pm.StudentT("u", 4, mu=mu, sigma=tau, shape=13)), '"u".*StudentT'),
    (lambda mu, tau: normal(mu + tau * pm.Laplace("z", 0, 1, shape=13)), '"z".*Laplace.*Gaussian'),
    (
        lambda mu, tau: normal(pm.MvStudentT("u", 4, mu=mu * SE, scale=tau * np.eye(13))),
        "MvStudentT",
    ),
    (lambda mu, tau: normal(mu + tau * pm.Normal("z", 1, 1, shape=13)), "the mean 0"),
    (
        lambda mu, tau: pm.StudentT("y", 4, mu=mu, sigma=tau, observed=EFFECT),
        "is StudentT.*outliers",
    ),
    (lambda mu, tau: pm.Binomial("y", 9, logit_p=mu, observed=GROUP), "Binomial.*log_odds_ratio"),
    (lambda mu, tau: normal(pm.math.exp(mu), VARIANCE + tau), "nonlinear"),
    (lambda mu, tau: normal(pm.math.exp(pm.Normal("u", mu, tau, shape=13))), "nonlinear"),
    (lambda mu, tau: normal(mu + pm.math.tanh(pm.Normal("u", 0, tau, shape=13))), "nonlinear"),
    (lambda mu, tau: normal(abs(mu), VARIANCE + tau), "nonlinear"),
    (lambda mu, tau: normal(pt.clip(mu, -1e6, 1e6), VARIANCE + tau), "nonlinear"),
    (lambda mu, tau: normal(mu + mu * pm.Flat("b") * LATITUDE, VARIANCE + tau), "nonlinear"),
    (
        lambda mu, tau: normal(mu + pm.Normal("a") * pm.Normal("b") * SE, VARIANCE + tau),
        "nonlinear",
    ),
    (lambda mu, tau: normal(mu, (SE + tau) ** 2), "Variances add"),
    (lambda mu, tau: normal(mu + pt.softplus(tau) * pm.Normal("z", shape=13)), "Variances add"),
    (lambda mu, tau: normal(mu + tau, VARIANCE + tau), "both the mean and the variance"),
    (lambda mu, tau: normal(mu + pm.Flat("b"), VARIANCE + tau), '"mu", "b" are collinear'),
    (lambda mu, tau: normal(mu, VARIANCE - 0.01 + tau), "known variance is negative"),
    (lambda mu, tau: normal(mu, np.append(VARIANCE[1:], 0) + tau), "must be positive"),
    (lambda mu, tau: normal(mu + np.append(EFFECT[1:], np.nan), tau), "missing or infinite"),
    (lambda mu, tau: normal(mu, pm.Data("v", VARIANCE[:5]) + tau), "equal lengths"),
    (lambda mu, tau: normal(mu, pm.NormalMixture("s", [0.5, 0.5], 1, [1, 2])), "mixture"),
    (
        lambda mu, tau: normal(mu + pm.Normal("u", 0, tau), VARIANCE + pm.HalfFlat("s")),
        "moderators",
    ),
    (lambda mu, tau: None, "no observed variable"),
    (lambda mu, tau: normal(mu + pm.Normal("u", pm.Flat("m"), tau, shape=13)), "two intercepts"),
    (ordered_coefficients, "ties its elements together"),
    (twice, "already has a penalty"),
    (minibatch, "data are random"),
    (minibatch_of_moderators, "data are random"),
    (soft_sum, '"sum" involves the random effects "u".*ZeroSumNormal'),
    (shares, "a free variable of its own"),
    (horseshoe, "nonlinear|of its own"),
    (same_grouping, 'cannot tell apart "tau", "s"'),
]


@pytest.mark.parametrize(("finish", "reason"), OUTSIDE, ids=[reason[:20] for _, reason in OUTSIDE])
def test_models_outside_the_method_are_refused_and_left_alone(finish, reason):
    with pm.Model() as model:
        finish(pm.Flat("mu"), pm.HalfFlat("tau"))
    before = dict(model.named_vars)
    with pytest.raises(ValueError, match=reason):
        brpl.add_penalty(model=model)
    assert dict(model.named_vars) == before


def test_there_must_be_a_model():
    with pytest.raises(TypeError, match="There is no model"):
        brpl.add_penalty()
    with pytest.raises(TypeError, match=r"must be a pm\.Model"):
        brpl.find_map("model")


def line():
    with pm.Model() as model:
        mean = pm.Flat("a") + pm.Flat("b") * LATITUDE
        normal(mean, VARIANCE + pm.HalfFlat("tau2"))
    return model


def test_a_penalty_that_no_longer_fits_is_refused():
    model = line()
    changed = pm.do(model, {"b": -0.02})
    for each in model, changed:
        brpl.add_penalty(model=each)
    assert brpl.find_map(changed).tau2 == pytest.approx(0.1136, abs=5e-5)
    with pytest.raises(ValueError, match="no longer fits"):
        brpl.find_map(pm.do(model, {"b": -0.02}))
    with model:
        pm.Normal("more", model["a"], pm.math.sqrt(0.1 + model["tau2"]), observed=[0.2, 0.5])
    with pytest.raises(ValueError, match="no longer fits"):
        brpl.find_map(model, priors=False)


def test_a_multilevel_model_from_a_formula_cannot_lose_a_variance():
    table = brpl.datasets.school_calendars()
    model = brpl.meta_regression("yi ~ 1 + (1 | district)", table, variance="vi")
    with pytest.raises(ValueError, match="no longer those"):
        brpl.find_map(pm.do(model, {"tau2": 0.1}))
