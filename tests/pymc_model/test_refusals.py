"""Models outside the method get advice that fits them, and are left as they were."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms

import pymc_brpl as brpl
from pymc_brpl import models
from tests import cases
from tests.pymc_model import spellings

EFFECT, VARIANCE, DESIGN = cases.bcg_arrays()
LATITUDE, SE, GROUP = DESIGN[:, 1], np.sqrt(VARIANCE), np.arange(13) % 4


def normal(mean, variance=VARIANCE, observed=EFFECT):
    pm.Normal("y", mean, pm.math.sqrt(variance), observed=observed)


def ordered_coefficients(mu, tau):
    slopes = pm.Flat("b", shape=2, transform=transforms.ordered)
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
        "is StudentT.*here; or keep the heavy tails",
    ),
    (lambda mu, tau: pm.Binomial("y", 9, logit_p=mu, observed=GROUP), "no random effect"),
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
    (lambda mu, tau: normal(pm.Normal("u", 0, tau, shape=13)), 'no free coefficient.*"u"'),
    (lambda mu, tau: normal(tau, VARIANCE + tau), '"tau" cannot be in both'),
    (lambda mu, tau: normal(pm.Normal("x", mu, tau, observed=SE)), 'observed variable "x"'),
    (
        lambda mu, tau: normal(pm.Normal("u", mu, tau, shape=13, transform=transforms.ordered)),
        'effects "u" have the transform',
    ),
    (lambda mu, tau: pm.NegativeBinomial("y", np.e**mu, tau, observed=GROUP), "pm.Poisson"),
    (ordered_coefficients, "ties its elements together"),
    (twice, "already has a penalty"),
    (minibatch, "data are random"),
    (minibatch_of_moderators, "data are random"),
    (soft_sum, '"sum" involves the random effects "u".*ZeroSumNormal'),
    (shares, '^"share" .* a free variable of its own'),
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


A, C, X, YI = spellings.A, spellings.C, spellings.X, spellings.YI


def groups(scale=None):
    return pm.Normal("u", 0, pm.HalfNormal("s", 1) if scale is None else scale, shape=8)[A]


def raw(mean, sigma=None):
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1) if sigma is None else sigma, observed=YI)


def correlated_outcomes(mu):
    chol = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist(1, shape=2))[0]
    raw(mu + pm.MvNormal("u", np.zeros(2), chol=chol, shape=(8, 2))[A, C % 2])


def relative(mu):
    sigma = pm.HalfNormal("sigma", 1)
    raw(mu + groups(sigma * pm.HalfNormal("ratio", 1)), sigma)


def log_linear(mu):
    contrasts = np.eye(4)[C][:, 1:] @ pm.Normal("rest", shape=3)
    raw(mu + groups(), pm.math.exp(pm.Normal("first") + contrasts))


def plain(mu):
    raw(mu + groups())


# A model, the start of its refusal, and the model that following the advice gives.
MENDED = {
    "jitter": (
        lambda mu: raw(mu + groups(), pm.HalfNormal("sigma", 1) + 1e-6),
        '"sigma" must be',
        lambda mu: raw(mu + groups(), pm.math.sqrt(1e-12 + pm.HalfNormal("sigma", 1) ** 2)),
    ),
    "softplus": (lambda mu: raw(mu + groups(pt.softplus(pm.Normal("t")))), '"t" must be', plain),
    "relative": (relative, '"ratio" rescales', plain),
    "log-linear": (
        log_linear,
        '"rest" rescales',
        lambda mu: raw(mu + groups(), pm.math.exp(pm.Normal("each", shape=4))[C]),
    ),
    "log slope": (
        lambda mu: raw(mu + groups(), pm.math.exp(pm.Normal("first") + pm.Normal("k") * X)),
        '"k" changes',
        lambda mu: raw(mu + groups(), pm.math.exp(pm.Normal("first") + 0.3 * X)),
    ),
    "loadings": (
        lambda mu: raw(mu + pm.Normal("lam", 1, shape=2)[C % 2] * pm.Normal("f", shape=8)[A]),
        'Several elements of "lam"',
        correlated_outcomes,
    ),
    "weights": (
        lambda mu: raw(mu * np.eye(4)[C] @ pm.Dirichlet("w", np.ones(4)) + groups()),
        '"w" holds weights',
        lambda mu: raw(np.eye(4)[C] @ pm.Normal("each", shape=4) + groups()),
    ),
    "product": (lambda mu: raw(mu * (1 + groups())), '.* nonlinear in "mu", "u",', plain),
    "curve": (
        lambda mu: raw(mu + pm.Normal("b") * X + pm.math.exp(pm.Normal("k") * X)),
        '.* nonlinear in "k",',
        lambda mu: raw(mu + pm.Normal("b") * X + pm.Normal("k") * np.exp(X)),
    ),
}


@pytest.mark.parametrize(("wrong", "reason", "mended"), MENDED.values(), ids=MENDED)
def test_a_refusal_names_its_variable_and_a_mend_that_works(wrong, reason, mended):
    with pm.Model():
        wrong(pm.Normal("mu", 1))
        with pytest.raises(ValueError, match=f"^{reason}"):
            brpl.add_penalty()
    with pm.Model():
        mended(pm.Normal("mu", 1))
        brpl.add_penalty()
        assert brpl.find_map(priors=False).params.notna().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrong", "reason", "scale"),
    [
        (("yi ~ (1 | a)", "sigma ~ f"), r'"sigma_f" .* sigma ~ 0 \+ f', "0 + f"),
        (("weighted(yi, w) ~ (1 | a)",), r"sigma ~ 1 \+ offset\(s\)", "1 + offset(s)"),
    ],
)
@pytest.mark.filterwarnings("ignore:For backward compatibility")  # from pandas, inside Bambi
def test_the_advice_for_bambi_works(wrong, reason, scale):
    bambi = pytest.importorskip("bambi", exc_type=ImportError)
    table = pd.DataFrame({"yi": YI, "a": A.astype(str), "f": C.astype(str), "w": 1 + C})

    def built(*formulas):
        model = bambi.Model(bambi.Formula(*formulas), table.assign(s=-np.log(table["w"]) / 2))
        model.build()
        return model.backend.model

    with pytest.raises(ValueError, match=reason):
        brpl.add_penalty(model=built(*wrong))
    assert brpl.add_penalty(model=built("yi ~ (1 | a)", f"sigma ~ {scale}")).name == "brpl_penalty"


def test_a_wrong_term_is_never_added(monkeypatch):
    monkeypatch.setattr(
        models, "build_penalty", lambda reading, _: pt.log(reading.graph.model["s"])
    )
    with pm.Model() as model:
        plain(pm.Flat("mu"))
        with pytest.raises(ValueError, match="does not match its likelihood"):
            brpl.add_penalty()
    assert not model.potentials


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


@pytest.mark.slow
@pytest.mark.parametrize(("length", "reparameterize"), [(3.0, True), (0.05, False)])
def test_a_latent_process_is_told_of_its_jitter(length, reparameterize):
    kernel = pm.gp.cov.ExpQuad(1, ls=length)
    with pm.Model():
        process = pm.gp.Latent(cov_func=pm.HalfNormal("sd") ** 2 * kernel)
        raw(pm.Flat("mu") + process.prior("f", X[:, None], reparameterize=reparameterize))
        with pytest.raises(ValueError, match=r'in "sd" plus a constant one.*pm\.MvNormal'):
            brpl.add_penalty()
    matrix = np.exp(-(((X - X[:, None]) / length) ** 2) / 2) + 1e-6 * np.eye(len(X))
    with pm.Model():
        raw(pm.Flat("mu") + pm.MvNormal("f", 0, cov=pm.HalfNormal("sd") ** 2 * matrix))
        brpl.add_penalty()
        assert brpl.find_map(priors=False).params.notna().all()


def test_ordinal_data_are_not_sent_to_effect_sizes():
    with pm.Model():
        pm.OrderedLogistic("y", pm.Normal("mu"), cutpoints=[-1, 0, 1], observed=GROUP)
        with pytest.raises(ValueError, match=r"likelihood\. Use pm\.sample without a penalty\.$"):
            brpl.add_penalty()
