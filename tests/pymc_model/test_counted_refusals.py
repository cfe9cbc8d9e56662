"""Models of counts that are outside the method, and the mends that their errors give."""

import numpy as np
import pymc as pm
import pytest
from pymc.math import exp, invlogit, log, logit

import pymc_brpl as brpl
from pymc_brpl._pymc_model.model import read_model
from tests.pymc_model.counted import (
    SPELLINGS,
    STUDY,
    TREATED,
    K,
    Spelling,
    centred,
    free,
    long,
    mu,
    offsets,
    tau,
    two_binomials,
)


def one_arm(d, **mean):
    pm.Binomial("y", d.n1, observed=d.a, **mean)


def both_arms(d, logits):
    events, n = long(d)
    pm.Binomial("y", n, logit_p=logits, observed=events)


def three_arms(d):
    base, theta = free(), centred()
    two_binomials(d, invlogit(base + theta), invlogit(base))
    pm.Binomial("y2", d.n1, logit_p=base + theta, observed=d.a)


def clusters_of_two(d):
    theta = centred()
    one_arm(d, logit_p=theta + pm.Normal("u", 0, pm.HalfNormal("s"), shape=3)[np.arange(K) % 3])


def a_missing_arm(d):
    base = free()
    pm.Binomial("y1", d.n1, logit_p=base + centred(), observed=d.a)
    pm.Binomial("y0", d.n0[1:], logit_p=base[1:], observed=d.c[1:])


def on_the_baseline(d):
    base = free()
    two_binomials(d, invlogit(base + centred(mu() + pm.Flat("slope") * base)), invlogit(base))


def hierarchical():
    return pm.Normal("base", pm.Flat("m"), pm.HalfNormal("s"), dims="study")


def sloping(baselines, term):
    def write(d):
        base = baselines()
        theta = mu() + pm.Normal("slope") * term(base) + offsets()
        both_arms(d, base[STUDY] + TREATED * theta[STUDY])

    return write


def lognormal_rate_ratios(d):
    rate = pm.Gamma("rate", 1, 1, dims="study")
    pm.Poisson("y1", rate * pm.LogNormal("ratio", mu(), tau(), shape=K) * d.n1, observed=d.a)
    pm.Poisson("y0", rate * d.n0, observed=d.c)


def modified_by(term):
    """Give a model whose effect has a term that is 0 wherever its variables are positive."""

    def write(d):
        base, theta = free(), centred()
        two_binomials(
            d, invlogit(base + theta + pm.Flat("low") * term(base, theta)), invlogit(base)
        )

    return write


def modified_by_a_low_risk(d):
    risk = pm.Beta("risk", 1, 3, dims="study")
    two_binomials(d, invlogit(logit(risk) + centred() + pm.Flat("low") * (risk < 0.1)), risk)


def one_variable_for_both_scales(d):
    scales = pm.HalfNormal("scales", shape=2)
    base = scales[0] * free()
    two_binomials(d, invlogit(base + pm.Normal("theta", mu(), scales[1], shape=K)), invlogit(base))


def baselines_among_the_coefficients(d):
    design = np.column_stack([np.eye(K)[STUDY], TREATED])
    both_arms(d, design @ pm.Flat("beta", shape=K + 1) + TREATED * offsets()[STUDY])


def a_mean_for_each_arm(d):
    means, base = pm.Flat("means", shape=2), pm.HalfNormal("s") * free()
    two_binomials(d, invlogit(base + means[1] + offsets()), invlogit(base + means[0]))


def with_scale(scale):
    return lambda d: one_arm(d, logit_p=pm.Normal("theta", mu(), scale(tau()), shape=K))


def correlated_baselines(d):
    root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1))
    both = pm.MvNormal("both", pm.Flat("mu", shape=2), chol=root, shape=(K, 2))
    two_binomials(d, invlogit(both.sum(axis=1)), invlogit(both[:, 0]))


def beside_estimates(d):
    theta = centred()
    one_arm(d, logit_p=theta)
    pm.Normal("estimates", theta, 1, observed=d.x)


def heavy_tails(d):
    base = free()
    theta = pm.StudentT("theta", 4, mu=mu(), sigma=tau(), dims="study")
    two_binomials(d, invlogit(base + theta), invlogit(base))


def participants(d):
    pm.Bernoulli("y", logit_p=centred()[STUDY] + pm.Flat("b") * np.arange(2 * K), observed=TREATED)


def risk_ratios(d):
    risk = pm.Beta("risk", 1, 3, dims="study")
    two_binomials(d, risk * exp(centred()), risk)


def a_gaussian_penalty(d):
    one_arm(d, logit_p=centred())
    scale = pm.modelcontext(None)["tau"]
    pm.Potential("mine", brpl.log_penalty(scale**2, np.ones(K), np.ones((K, 1))))


def a_potential_on_the_baselines(d):
    SPELLINGS["free_baselines"].write(d)
    model = pm.modelcontext(None)
    pm.Potential("tie", -((model["base"].mean() + model["mu"]) ** 2))


SHARED, LINK = (
    'Rows of "y" share the random effects "theta"',
    '"y" depends on "theta" in another way',
)
DEPENDS = 'depend on the baselines "base", through "slope"'
THRESHOLD = '"low".*through a threshold'
REFUSED = [
    (lambda d: both_arms(d, centred()[STUDY]), SHARED),
    (lambda d: both_arms(d, centred()[STUDY] + pm.Flat("b") * TREATED), SHARED),
    (three_arms, '"y1", "y0", "y2" share the random effects "theta"'),
    (lambda d: both_arms(d, pm.Flat("a") + TREATED * centred()[STUDY]), '"theta".*reach only some'),
    (lambda d: one_arm(d, logit_p=mu() + offsets() * d.x), '"z" have a larger variance'),
    (
        lambda d: one_arm(d, logit_p=centred() + pm.Normal("u", 0, pm.HalfNormal("s"), shape=K)),
        'several variance parameters, in "tau", "s"',
    ),
    (clusters_of_two, 'several variance parameters, in "tau", "s"'),
    (
        lambda d: one_arm(d, logit_p=mu() + pm.ZeroSumNormal("u", tau(), shape=K)),
        '"u" link the rows of "y".*pm.Normal',
    ),
    (lambda d: one_arm(d, logit_p=pm.Normal("u", mu(), 1, shape=K)), '"u".*fixed scale.*tau2='),
    (lambda d: one_arm(d, logit_p=centred(logit(pm.Beta("risk", 1, 1)))), 'nonlinear in "risk"'),
    (a_missing_arm, '"theta".*every study needs both arms'),
    (correlated_baselines, 'several variance parameters, in "root"'),
    (on_the_baseline, DEPENDS),
    (sloping(free, lambda base: base), DEPENDS),
    (sloping(hierarchical, lambda base: base - base.mean()), DEPENDS),
    (sloping(hierarchical, invlogit), DEPENDS),
    (lambda d: one_arm(d, logit_p=centred(-2 + 1.5 * mu())), r'offset.*Normal\("mu", -2, 1.5\)'),
    (
        lambda d: one_arm(d, p=pm.LogitNormal("p", mu(), tau(), shape=K)),
        r'"p" are LogitNormal.*invlogit\(theta\)',
    ),
    (
        lambda d: pm.Poisson("y", d.n1 * pm.LogNormal("r", mu(), tau(), shape=K), observed=d.a),
        r'"r" are LogNormal.*exp\(theta\)',
    ),
    (lognormal_rate_ratios, r'"ratio" are LogNormal.*exp\(theta\)'),
    (modified_by(lambda base, theta: base < -2), THRESHOLD),
    (modified_by(lambda base, theta: pm.math.minimum(base, 0)), THRESHOLD),
    (modified_by(lambda base, theta: theta < -1), THRESHOLD),
    (modified_by_a_low_risk, THRESHOLD),
    (one_variable_for_both_scales, '"scales".*variables of their own'),
    (baselines_among_the_coefficients, "variables of their own"),
    (a_mean_for_each_arm, r'"means\[0\]", "means\[1\]" are collinear.*one for the difference'),
    (with_scale(lambda tau: tau + 1e-6), '"tau" must be the effects.*as it is'),
    (with_scale(lambda tau: (tau**2 + 0.3) ** 0.5), '"tau" must be the effects.*as it is'),
    (
        lambda d: pm.Binomial("y", pm.Poisson("size", d.n1), logit_p=centred(), observed=d.a),
        'n of "y" depends on the random variable "size"',
    ),
    (heavy_tails, '"theta" holds random effects from a StudentT'),
    (lambda d: one_arm(d, p=pm.math.invprobit(centred())), f"{LINK}.*logit link"),
    (lambda d: one_arm(d, p=1 - exp(-exp(centred()))), f"{LINK}.*logit link"),
    (lambda d: one_arm(d, p=pm.math.clip(invlogit(centred()), 0.01, 1)), LINK),
    (lambda d: one_arm(d, p=pm.Beta("theta", tau(), 2, shape=K)), LINK),
    (lambda d: pm.Poisson("y", d.n1 * (9 + centred()), observed=d.a), f"{LINK}.*log link"),
    (risk_ratios, '"y1" depends on .* another way'),
    (lambda d: one_arm(d, logit_p=centred() ** 2), 'nonlinear in .*"theta"'),
    (lambda d: one_arm(d, logit_p=centred() + log(d.n1 / d.n0)), '"y" has a known offset'),
    (
        lambda d: pm.Poisson("y", d.a * exp(centred()), observed=d.a),
        "not finite for row.* 0.* 5.*exposure",
    ),
    (lambda d: pm.Binomial("y", d.a, logit_p=centred(), observed=d.n1), 'events in "y" must be'),
    (participants, '"y" is Bernoulli.*covariates of their own'),
    (lambda d: pm.BetaBinomial("y", tau(), 2, d.n1, observed=d.a), '"y" is BetaBinomial'),
    (beside_estimates, '"y" is Binomial, and that of "estimates" is Normal'),
    (a_gaussian_penalty, '"mine" holds the penalty for Gaussian effects'),
    (a_potential_on_the_baselines, '"tie" involves "base"'),
]


@pytest.mark.parametrize(("write", "message"), REFUSED)
def test_a_refusal_names_the_variable_and_the_cause(write, message):
    model = Spelling(write, "").model(shared=False)
    with pytest.raises(ValueError, match=message):
        brpl.find_map(model)


@pytest.mark.parametrize("name", ["halves", "rate_per_thousand", "logit_p"])
def test_a_scale_that_pm_do_has_fixed_is_the_cause(name):
    model = pm.do(SPELLINGS[name].model(shared=False), {"tau": 0.5})
    with pytest.raises(ValueError, match=r"(scale is fixed|a fixed scale).*variance with tau2=\.$"):
        brpl.add_penalty(model=model)


def test_rows_with_one_predictor_can_be_summed():
    """The mend for Bernoulli rows, and for rows that share an effect, keeps the likelihood."""
    y = np.array([1, 0, 0, 1, 0, 1, 1, 1, 0, 0, 0, 1])
    with pm.Model(coords={"study": range(K)}) as rows:
        pm.Bernoulli("y", logit_p=centred()[STUDY], observed=y)
    with pm.Model(coords={"study": range(K)}) as summed:
        pm.Binomial("y", 2, logit_p=centred(), observed=np.bincount(STUDY, y))
    with pytest.raises(ValueError, match=r"sum them into one row of pm\.Binomial"):
        brpl.add_penalty(model=rows)
    assert not rows.potentials
    assert read_model(summed).studies.counts.cells.tolist() == [[n, 2] for n in (2, 1, 0, 1, 0, 2)]
