"""Hierarchical models as people write them. Each builder runs inside a model's `with` block."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from tests.references import dense

# Rubin 1981, J Educ Stat 6:377; the effects are doubled here, to move the estimate off 0.
SCHOOLS = pd.DataFrame(
    {"y": 2.0 * np.array([28, 8, -3, 7, -1, 1, 18, 12]), "se": [15.0, 10, 16, 11, 9, 11, 10, 18]}
)
Y, SE = SCHOOLS["y"].to_numpy(), SCHOOLS["se"].to_numpy()
TABLE = dense.clustered(np.random.default_rng(1), [5, 3, 7, 4, 6, 5, 2, 4])
YI, VI, A, B, C, X, _ = (TABLE[name].to_numpy() for name in TABLE)
SD, AB, K = np.sqrt(VI), np.unique(3 * A + B, return_inverse=True)[1], len(TABLE)
PARENT = A[np.unique(AB, return_index=True)[1]]


def mu():
    return pm.Normal("mu", 0, 5)


def sd(name="tau", **shape):
    return pm.HalfNormal(name, 2, **shape)


def schools(theta):
    pm.Normal("obs", theta, SE, observed=Y)


def with_a_new_school():
    centre, tau = mu(), sd()
    theta = pm.Normal("theta", centre, tau, shape=8)
    new = pm.Normal("new", centre, tau)
    pm.Deterministic("gap", new - theta[0])
    pm.Deterministic("positive", new > 0)
    pm.Bernoulli("coin", pm.math.sigmoid(new))
    schools(theta)


def in_a_loop():
    centre, tau = mu(), sd()
    for j in range(8):
        pm.Normal(f"y{j}", pm.Normal(f"theta{j}", centre, tau), SE[j], observed=Y[j])


def with_data_and_dims():
    pm.modelcontext(None).add_coord("school", list("ABCDEFGH"))
    se, y = pm.Data("se", SE, dims="school"), pm.Data("y", Y, dims="school")
    theta = pm.Deterministic("theta", mu() + sd() * pm.Normal("z", dims="school"), dims="school")
    pm.Normal("obs", theta, se, observed=y, dims="school")


def with_named_axes():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("school", list("ABCDEFGH"))
    se, y = pmd.Data("se", SE, dims=("school",)), pmd.Data("y", Y, dims=("school",))
    theta = pmd.Normal("theta", pmd.Normal("mu", 0, 5), pmd.HalfNormal("tau", 2), dims=("school",))
    pmd.Normal("obs", theta, se, observed=y)


ONE_VARIANCE = {
    "centred": lambda: schools(pm.Normal("theta", mu(), sd(), shape=8)),
    "indexed": lambda: schools(mu() + pm.Normal("u", 0, sd(), shape=10)[np.arange(8)[::-1]]),
    "non-centred": lambda: schools(mu() + sd() * pm.Normal("z", shape=8)),
    "wider z": lambda: schools(mu() + sd() * pm.Normal("z", 0, 3, shape=8)),
    "log sd": lambda: schools(mu() + pm.math.exp(pm.Normal("t", 1)) * pm.Normal("z", shape=8)),
    "normal sd": lambda: schools(mu() + pm.Normal("t", 1, 9) * pm.Normal("z", shape=8)),
    "variance": lambda: schools(pm.Normal("theta", mu(), pm.math.sqrt(sd()), shape=8)),
    "precision": lambda: schools(pm.Normal("theta", mu(), tau=pm.Gamma("t", 1e-3, 1e-3), shape=8)),
    "MvNormal effects": lambda: schools(pm.MvNormal("u", mu() * np.ones(8), sd() * np.eye(8))),
    "matrix": lambda: schools(mu() + pt.dot(np.eye(8), pm.Normal("u", 0, sd(), shape=8))),
    "marginal": lambda: pm.MvNormal("obs", mu() * np.ones(8), pt.diag(SE**2 + sd()), observed=Y),
    "odd names": lambda: schools(pm.Normal("1|school", mu(), sd("float"), shape=8)),
    "a new school": with_a_new_school,
    "a loop": in_a_loop,
    "data and dims": with_data_and_dims,
    "pymc.dims": with_named_axes,
}


def rows(mean):
    """Add the rows' own variance by hand, last."""
    pm.Normal("obs", mean, pm.math.sqrt(VI + sd("own") ** 2), observed=YI)


def line():
    return mu() + pm.Normal("b", 0, 5) * X


def nested_centred():
    centre, slope = mu(), pm.Normal("b", 0, 5)
    top = pm.Normal("top", centre, sd("s1"), shape=8)
    middle = pm.Normal("middle", top[PARENT], sd("s2"), shape=len(PARENT))
    pm.Normal("obs", pm.Normal("true", middle[AB] + slope * X, sd("own")), SD, observed=YI)


def nested_non_centred():
    fixed, scales = line(), sd(shape=3)
    parts = [
        scales[i] * pm.Normal(f"z{i}", shape=int(g.max()) + 1)[g]
        for i, g in enumerate([A, AB, np.arange(K)])
    ]
    pm.Normal("obs", fixed + sum(parts), SD, observed=YI)


def nested_marginal():
    fixed = line()
    cov = np.diag(VI) + sd("s1") ** 2 * dense.same(A) + sd("s2") ** 2 * dense.same(AB)
    pm.MvNormal("obs", fixed, cov + sd("own") ** 2 * np.eye(K), observed=YI)


def crossed_indexed():
    fixed = line()
    rows(fixed + pm.Normal("u", 0, sd("s1"), shape=8)[A] + pm.Normal("w", 0, sd("s2"), shape=4)[C])


def crossed_by_matrices():
    from pytensor import sparse as ps

    fixed, first = line(), ps.as_sparse_variable(sparse.csr_matrix(np.eye(8)[A]))
    u = ps.structured_dot(first, pm.Normal("u", 0, sd("s1"), shape=8)[:, None])[:, 0]
    rows(fixed + u + np.eye(4)[C] @ (sd("s2") * pm.Normal("w", shape=4)))


def slopes_apart():
    centre, slope = mu(), pm.Normal("b", 0, 5)
    a, b = pm.Normal("u", centre, sd("s1"), shape=8), pm.Normal("w", slope, sd("s2"), shape=8)
    rows(a[A] + b[A] * X)


def slopes_in_one():
    both = pm.Normal("u", pm.Normal("beta", 0, 5, shape=2), sd(shape=2), shape=(8, 2))
    rows((both[A] * pt.stack([np.ones(K), X], axis=1)).sum(axis=1))


def lkj(**options):
    return pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2), **options)


def lkj_centred():
    both = pm.MvNormal("u", pm.Normal("beta", 0, 5, shape=2), chol=lkj()[0], shape=(8, 2))
    rows(both[A, 0] + both[A, 1] * X)


def lkj_non_centred():
    fixed, chol = line(), pm.math.expand_packed_triangular(2, lkj(compute_corr=False))
    both = pm.Deterministic("u", pt.dot(chol, pm.Normal("z", shape=(2, 8))).T)
    rows(fixed + both[A, 0] + both[A, 1] * X)


def covariance_by_hand():
    beta, (s1, s2), rho = (
        pm.Normal("beta", 0, 5, shape=2),
        (sd("s1"), sd("s2")),
        pm.Uniform("rho", -1, 1),
    )
    cov = pt.stack([[s1**2, rho * s1 * s2], [rho * s1 * s2, s2**2]])
    both = pm.MvNormal("u", beta, cov, shape=(8, 2))
    rows(both[A, 0] + both[A, 1] * X)


def precision_matrix():
    fixed, chol = line(), lkj()[0]
    both = pm.MvNormal("u", np.zeros(2), tau=pt.linalg.inv(chol @ chol.T), shape=(8, 2))
    rows(fixed + both[A, 0] + both[A, 1] * X)


def factor_by_hand():
    fixed, s1, s2, rho = line(), sd("s1"), sd("s2"), 2 * pm.Beta("rho", 2, 2) - 1
    z1, z2 = pm.Normal("z1", shape=8), pm.Normal("z2", shape=8)
    rows(fixed + s1 * z1[A] + s2 * (rho * z1 + pt.sqrt(1 - rho**2) * z2)[A] * X)


def with_lkj_corr():
    fixed, scales, corr = line(), sd(shape=2), pm.LKJCorr("corr", n=2, eta=2)
    factor = corr if corr.ndim == 2 else pt.linalg.cholesky(pt.switch(np.eye(2), 1, corr[0]))
    both = pm.Normal("z", shape=(8, 2)) @ (scales[:, None] * factor).T
    rows(fixed + both[A, 0] + both[A, 1] * X)


# By the formula that each is equal to. All but a correlation's parameter are standard deviations.
SEVERAL = {
    "yi ~ x + (1 | a/b)": [nested_centred, nested_non_centred, nested_marginal],
    "yi ~ x + (1 | a) + (1 | c)": [crossed_indexed, crossed_by_matrices],
    "yi ~ x + (x || a)": [slopes_apart, slopes_in_one],
    "yi ~ x + (x | a)": [
        lkj_centred,
        lkj_non_centred,
        covariance_by_hand,
        precision_matrix,
        factor_by_hand,
        with_lkj_corr,
    ],
}


def sleep(table, correlated=True):
    codes, subjects = table["subject"].factorize(sort=True)
    model = pm.modelcontext(None)
    model.add_coords({"subject": subjects, "effect": ["intercept", "slope"]})
    beta = pm.Normal("beta", [250, 0], 100, dims="effect")
    if correlated:
        chol = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(50, shape=2))[0]
        u = pm.MvNormal("u", np.zeros(2), chol=chol, dims=("subject", "effect"))
    else:
        u = pm.Normal("u", 0, pm.HalfNormal("sd", 50, dims="effect"), dims=("subject", "effect"))
    mean = (beta + u)[codes, 0] + (beta + u)[codes, 1] * table["days"].to_numpy()
    pm.Normal("reaction", mean, pm.HalfNormal("sigma", 50), observed=table["reaction"].to_numpy())
