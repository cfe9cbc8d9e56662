"""Analyse many replicates of one network at once, from its arms, with no code of the package.

An arm's estimate has the variance v + tau2 / 2, and so the weight w. Eliminating a study's own
level leaves each two of its arms a comparison with the weight wᵢwⱼ / Σw. Estimates and variances
have a row for each replicate and a column for each arm.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, stats

COARSE, FINE = 0.5, 0.005  # steps in u = log(1 + tau2 / smallest variance)
NEAR_ZERO = [0.1, 0.25, 0.75]  # further values of u, since a spline is least accurate at its ends
CUT = stats.chi2.ppf(0.95, 1)


class Solution(NamedTuple):
    """Least squares, by replicate and value of tau2. The first three add up over designs."""

    q: np.ndarray
    log_det: np.ndarray  # of the covariance matrix, times that of X'WX
    trace: np.ndarray  # proportional to the information on tau2
    beta: np.ndarray = None
    covariance: np.ndarray = None

    def objective(self, penalty):
        """Give twice the penalised log-likelihood."""
        return -self.q - self.log_det - (np.log(self.trace) / 3 if penalty == "median" else 0)


class Model:
    """The model of consistency, for the study and the treatment of each arm."""

    def __init__(self, study, treatment):
        study, treatment = (np.unique(x, return_inverse=True)[1] for x in (study, treatment))
        self.first, self.second = np.nonzero(np.tril(study[:, None] == study, -1))
        self.study = study[self.first]
        self.sums = np.eye(study.max() + 1)[study]
        effects = np.eye(treatment.max() + 1)[:, 1:]
        self.x = effects[treatment[self.first]] - effects[treatment[self.second]]
        self.pairs = np.subtract(*effects[np.array(np.tril_indices(len(effects), -1))])
        self.df = len(study) - self.sums.shape[1] - effects.shape[1]

    def solve(self, y, v, tau2):
        shape = tau2.shape
        w = (1 / (v[:, None] + tau2[..., None] / 2)).reshape(tau2.size, -1)
        total, squares, cubes = (each @ self.sums for each in (w, w * w, w * w * w))
        weight = w[:, self.first] * w[:, self.second] / total[:, self.study]
        difference = np.repeat(y[:, self.first] - y[:, self.second], shape[1], axis=0)
        p = self.x.shape[1]
        information = (weight @ _outer(self.x)).reshape(-1, p, p)
        covariance = 1 / information if p == 1 else np.linalg.inv(information)
        beta = np.vecdot(covariance, ((weight * difference) @ self.x)[:, None])
        q = np.vecdot(weight, (difference - beta @ self.x.T) ** 2)
        log_det = np.linalg.slogdet(information)[1] + np.log(total).sum(1) - np.log(w).sum(1)
        trace = np.sum(squares - 2 * cubes / total + (squares / total) ** 2, axis=1)
        parts = q, log_det, trace, beta, covariance.reshape(-1, p * p)
        return Solution(*(each.reshape(*shape, *each.shape[1:]) for each in parts))

    def compare(self, fit):
        """Give the estimate and the standard error of every pair."""
        return fit.beta @ self.pairs.T, np.sqrt(fit.covariance @ _outer(self.pairs).T)


def _outer(rows):
    return (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)


class ByDesign:
    """The model in which each design has treatment effects of its own."""

    def __init__(self, study, treatment):
        designs = [str(sorted(set(treatment[study == own]))) for own in study]
        self.arms = [np.equal(designs, each) for each in sorted(set(designs))]
        self.models = [Model(study[arms], treatment[arms]) for arms in self.arms]
        self.df = sum(model.df for model in self.models)

    def solve(self, y, v, tau2):
        each = zip(self.models, self.arms, strict=True)
        return Solution(*sum(np.array(m.solve(y[:, a], v[:, a], tau2)[:3]) for m, a in each))


class Profile:
    """The objectives along tau2: solved on a coarse grid, and interpolated on a fine one."""

    def __init__(self, model, y, v):
        self.unit = 2 * v.min(axis=1, keepdims=True)
        q = model.solve(y, v, 0 * self.unit).q / model.df
        top = np.log(20 * v.max(axis=1, keepdims=True) * (1 + q) / self.unit).max()
        coarse = np.arange(0, top + 1 + CUT / (model.df - 2 / 3), COARSE)
        coarse = np.union1d(coarse, NEAR_ZERO)
        self.u = np.arange(0, coarse[-1], FINE)
        spline = interpolate.make_interp_spline(coarse, np.eye(len(coarse)), k=5)(self.u).T
        fit = model.solve(y, v, self.tau2(coarse))
        self.values = {penalty: fit.objective(penalty) @ spline for penalty in ("median", "mean")}

    def tau2(self, u):
        return self.unit * np.expm1(u)

    def estimate(self, penalty):
        return self.tau2(self.u[self.values[penalty].argmax(axis=1, keepdims=True)])

    def accepted(self):
        """Give values of tau2 that span its 95% confidence set, under the median penalty."""
        values = self.values["median"]
        inside = values >= values.max(axis=1, keepdims=True) - CUT
        assert not inside[:, -1].any()
        low = self.u[inside.argmax(axis=1, keepdims=True)]
        high = self.u[::-1][inside[:, ::-1].argmax(axis=1, keepdims=True)]
        # A limit goes as a square root at the ends of that range, but is smooth in this angle.
        angles = np.linspace(0, np.pi / 2, 17 + int(5 * np.max(high - low)))
        return self.tau2(low + (high - low) * np.sin(angles) ** 2)


def dersimonian_laird(model, y, v):
    """Equate Q with its mean, whose slope in tau2 is that of the log-determinants at 0."""
    step = 1e-6 * v.min(axis=1, keepdims=True)
    fit = model.solve(y, v, step * [0, 1])
    return np.maximum(fit.q[:, :1] - model.df, 0) * step / np.diff(fit.log_det)


def intervals(model, y, v):
    """Give each method's estimates of tau2, and its lower and upper limits of every pair."""
    profile = Profile(model, y, v)
    found = {}
    for name, tau2, multiple in (
        ("DL", dersimonian_laird(model, y, v), np.sqrt(CUT)),
        ("REML, z", profile.estimate("mean"), np.sqrt(CUT)),
        ("REML, t", profile.estimate("mean"), stats.t.ppf(0.975, model.df)),
    ):
        centre, se = (each[:, 0] for each in model.compare(model.solve(y, v, tau2)))
        found[name] = tau2[:, 0], centre - multiple * se, centre + multiple * se
    tau2 = profile.estimate("median")
    fit = model.solve(y, v, np.hstack([tau2, profile.accepted()]))
    values = fit.objective("median")
    room = (CUT + values - values[:, :1])[..., None]
    centre, se = model.compare(fit)
    half = se * np.where(room >= 0, np.sqrt(np.abs(room)), -np.inf)
    return found | {"ours": (tau2[:, 0], (centre - half).min(axis=1), (centre + half).max(axis=1))}


def inconsistency(model, by_design, y, v):
    """Give the p-values of our F test, and of Wald's χ² test with REML."""
    profile = Profile(by_design, y, v)
    tau2 = np.hstack([profile.estimate("median"), profile.estimate("mean")])
    ours, reml = (model.solve(y, v, tau2).q - by_design.solve(y, v, tau2).q).T
    terms = model.df - by_design.df
    return {
        "ours": stats.f.sf(ours / terms, terms, by_design.df),
        "REML": stats.chi2.sf(reml, terms),
    }
