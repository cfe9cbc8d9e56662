"""Fits of counts under priors, against brute force."""

import warnings

import numpy as np
import pymc as pm
import pytest
from pytensor.compile import Mode
from scipy import stats
from scipy.interpolate import CubicSpline

import pymc_brpl as brpl
from tests.counts.reviews import review
from tests.pymc_model.counted import TRIALS
from tests.references.exact import CUT, UNIT, Exact

# A prior in PyMC, and in SciPy. Those on the scale are on tau.
ON_MEAN = [
    (lambda: pm.Normal("mu", 0, 1), stats.norm(0, 1)),
    (lambda: pm.StudentT("mu", 3, mu=-1, sigma=0.7), stats.t(3, -1, 0.7)),
    (lambda: pm.Uniform("mu", -3, -0.2), stats.uniform(-3, 2.8)),
    (lambda: pm.Laplace("mu", -0.5, 0.8), stats.laplace(-0.5, 0.8)),
    (lambda: pm.Normal("mu", 2, 0.3), stats.norm(2, 0.3)),
]
ON_SCALE = [
    (lambda: pm.HalfNormal("tau", 0.5), stats.halfnorm(0, 0.5)),
    (lambda: pm.Uniform("tau", 0.2, 1.5), stats.uniform(0.2, 1.3)),
    (lambda: pm.LogNormal("tau", -1, 0.7), stats.lognorm(0.7, 0, np.exp(-1))),
    (lambda: pm.HalfCauchy("tau", 1), stats.halfcauchy(0, 1)),
    (lambda: pm.Gamma("tau", 2, 1), stats.gamma(2)),
    (lambda: pm.Exponential("tau", 2), stats.expon(0, 0.5)),
    (lambda: pm.HalfNormal("tau", 5), stats.halfnorm(0, 5)),
]


class WithPriors(Exact):
    """The curve stays that of flat priors. Any slope has a standard normal prior."""

    on_mean = None

    def __init__(self, case, on_mean, on_scale):
        super().__init__(*case, most=3e3)
        self.on_mean, self.on_scale = on_mean, on_scale
        p = len(self.to_beta)
        self.tops = self.maximise(np.zeros(p), np.eye(p))[1]
        ends = np.log1p(np.square(on_scale.support()) / UNIT).clip(0, self.u[-1])
        self.fine = np.linspace(ends[0] + 1e-12, ends[1] - 1e-12, 20_000)
        self.maximum = self.along(self.tops, self.fine).max()

    def height(self, points):
        if self.on_mean is None:
            return super().height(points)
        beta = points @ self.to_beta.T
        prior = self.on_mean.logpdf(beta[..., 0]) - np.sum(beta[..., 1:] ** 2, axis=-1) / 2
        return super().height(points) + prior

    def along(self, heights, u):
        heights = np.maximum(heights + self.curve, self.tops.max() - 200)
        return CubicSpline(self.u, heights)(u) + self.on_scale.logpdf(np.sqrt(UNIT * np.expm1(u)))

    def ratio(self, j, value):
        if j == len(self.to_beta):
            u = np.clip(np.log1p(value**2 / UNIT), *self.fine[[0, -1]])
            return 2 * (self.maximum - self.along(self.tops, u))
        row = self.to_beta[j]
        heights = self.maximise(row * value / (row @ row), np.linalg.svd(row[None])[2][1:].T)[1]
        return 2 * (self.maximum - self.along(heights, self.fine).max())


def model_of(case, mean, scale):
    cells, k = case.cells.T, len(case.cells)
    with pm.Model() as model:
        mean = mean() if case.x is None else mean() + pm.Normal("slope") * case.x
        arms = [pm.Normal("theta", mean, scale(), shape=k)]
        if len(cells) == 4:
            base = pm.Flat("base", shape=k)
            arms = [base + arms[0], base]
        for i, eta in enumerate(arms):
            y, n = cells[2 * i : 2 * i + 2]
            if case.kind.startswith("rate"):
                pm.Poisson(f"y{i}", n * pm.math.exp(eta), observed=y)
            else:
                pm.Binomial(f"y{i}", n, logit_p=eta, observed=y)
        brpl.add_penalty()
    return model


def largest_error(seed):
    """Give the largest error in the likelihood-ratio statistic, at the estimates and limits."""
    case = review(seed)
    (mean, on_mean), (scale, on_scale) = ON_MEAN[seed % 5], ON_SCALE[seed % 7]
    if case.x is not None:  # the grids of the brute force cannot follow a bound at an angle
        case = case._replace(x=(case.x - case.x.min()) / np.ptp(case.x))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        summary = brpl.find_map(model_of(case, mean, scale)).summary()
    exact, errors = WithPriors(case, on_mean, on_scale), []
    for j, row in enumerate(summary.itertuples()):
        ends = {"mu": on_mean, "tau": on_scale}.get(row.Index, stats.norm).support()
        inside = np.add(ends, [1e-10, -1e-10])
        errors.append(abs(exact.ratio(j, np.clip(row.estimate, *inside))))
        for limit in row.lower, row.upper:
            gap = exact.ratio(j, np.clip(limit, *inside)) - CUT
            errors.append(gap if np.isclose(limit, ends).any() else abs(gap))
    return max(errors)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_priors_are_honoured(seed):
    assert largest_error(seed) < 2e-3


@pytest.mark.slow
def test_a_fit_under_priors_is_the_maximum_of_the_logp():
    model = brpl.meta_regression("proportion(a, n1) ~ 1", TRIALS, tau2=0.3)
    with model:
        pm.Potential("prior", pm.logp(pm.StudentT.dist(3, mu=1), model["beta"]).sum())
    with pytest.warns(UserWarning, match="honoured"):
        fit = brpl.find_map(model)
    logp = model.compile_logp(mode=Mode("py", "fast_compile"))
    top, *ends = (logp({"beta": np.array([x])}) for x in [*fit.params, *fit.confint().iloc[0]])
    assert 2 * (top - np.array(ends)) == pytest.approx(CUT, abs=1e-4)
    assert all(logp({"beta": fit.params.to_numpy() + step}) < top for step in (-1e-3, 1e-3))


@pytest.mark.slow
def test_a_prior_that_is_infinite_at_zero_is_refused():
    model = model_of(review(0), ON_MEAN[0][0], lambda: pm.Gamma("tau", 0.5, 1))
    with pytest.raises(ValueError, match=r"no finite maximum.*priors=False"):
        brpl.find_map(model)
