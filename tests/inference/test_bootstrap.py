import numpy as np
import pytest
from scipy import stats

import pymc_brpl as brpl
from pymc_brpl import _kernel
from tests import cases

EFFECT = np.array([0.9, 2.1, -0.3, 1.7, 3.2, 1.1, 2.6])
DESIGN = np.column_stack([np.ones(7), np.arange(7), [0, 1, 0, 0, 1, 1, 0]])
BETA, (RSS,), *_ = np.linalg.lstsq(DESIGN, EFFECT)
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN) * RSS / 4
T = (BETA[1] - 0.1) / np.sqrt(COVARIANCE[1, 1])
F = BETA[::2] @ np.linalg.solve(COVARIANCE[::2, ::2], BETA[::2]) / 2


@pytest.mark.parametrize(
    ("null", "alternative", "exact"),
    [
        ({"x1": 0.1}, "two-sided", 2 * stats.t.sf(T, 4)),
        ({"x1": 0.1}, "greater", stats.t.sf(T, 4)),
        ({"x1": 0.1}, "less", stats.t.cdf(T, 4)),
        ({"x2": 0, "Intercept": 0}, "two-sided", stats.f.sf(F, 2, 4)),
        ({"tau2": 0.5}, "greater", stats.chi2.sf(RSS / 0.5, 4)),
    ],
)
def test_it_recovers_the_exact_tests_of_ordinary_regression(null, alternative, exact):
    fit = brpl.fit(EFFECT, variance=np.full(7, 1e-8), moderators=DESIGN[:, 1:])
    result = fit.test(null, alternative=alternative, method="bootstrap", n=20_000, random_seed=0)
    assert result.statistic == fit.test(null).statistic
    assert result.mcse == pytest.approx(np.sqrt(exact * (1 - exact) / 20_000), rel=0.1)
    assert abs(result.pvalue - exact) < 4 * result.mcse


@pytest.mark.parametrize("tau2", [None, 0.0, 0.4])
@pytest.mark.parametrize("held", [1, 2, 3])
def test_the_kernels_joint_statistic_is_the_models(tau2, held):
    variance = np.geomspace(1e-3, 30, 7)
    fit = brpl.fit(EFFECT, variance=variance, moderators=DESIGN[:, 1:])
    null = dict.fromkeys(fit.params.index[3 - held : 3], 0) | (
        {} if tau2 is None else {"tau2": tau2}
    )
    design = _kernel.share(DESIGN)
    (ratio,) = _kernel.fit_block(
        EFFECT[None], variance, design, "median", joint=held, tau2=tau2
    ).ratio
    assert ratio == pytest.approx(fit.test(null).statistic, rel=1e-8)


def test_seeds_and_extremes():
    fit = cases.fit_bcg()
    first, same, other = (
        fit.test({"Intercept": 0}, method="bootstrap", random_seed=seed) for seed in (1, 1, 2)
    )
    assert first == same != other
    assert fit.test({"tau2": 1e-9, "latitude": 1}, method="bootstrap", n=999).pvalue == 0.001
    level = brpl.fit(**cases.hard_arguments("identical effects"))
    assert level.test({"tau2": 0}, method="bootstrap", n=999).pvalue == 1
