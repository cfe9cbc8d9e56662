"""Every plot of fits with random terms, and the funnel plot's contours."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_brpl as brpl
from tests import cases
from tests.plots.test_plots import assert_legible


def test_the_funnel_allows_for_every_term():
    fit = cases.fit_calendars()
    x, se = brpl.plot_funnel(fit).lines[-1].get_data()
    mean, *variances = fit.params
    assert_allclose(x, mean + stats.norm.ppf(0.975) * np.sqrt(se**2 + sum(variances)))


@pytest.mark.parametrize("formula", ["yi ~ (1 | district)", "yi ~ year + (1 | district)"])
def test_contours_lie_at_their_pvalues(formula):
    ax = brpl.plot_funnel(cases.fit_calendars(formula), contours=True)
    assert_allclose(ax.lines[0].get_xdata(), brpl.datasets.school_calendars()["yi"])
    for band, expected in zip(ax.collections, [[0.05, 0.1]] * 2 + [[0.01, 0.05]] * 2, strict=True):
        x, se = band.get_paths()[0].vertices.T
        pvalues = 2 * stats.norm.sf(np.abs(x[se > 0]) / se[se > 0])
        assert_allclose(np.unique(pvalues.round(9)), expected)


def test_the_funnel_refuses_what_has_no_meaning():
    with pytest.raises(ValueError, match="is no correlation"):
        brpl.plot_funnel(cases.fit_bcg(), scale="correlation")
    with pytest.raises(ValueError, match="which a proportion or a rate does not have"):
        brpl.plot_funnel(cases.fit_bcg("log_rr ~ 1"), scale="proportion", contours=True)


def test_the_profile_crosses_at_the_limits():
    fit = cases.fit_calendars()
    *_, curve, cut = brpl.plot_profile(fit, "tau2[district]").lines
    limits = fit.confint().loc["tau2[district]"]
    assert_allclose(np.interp(limits, *curve.get_data()), cut.get_ydata(), rtol=5e-3)


FITS = {
    "nested": lambda: cases.fit_calendars("yi ~ year + (1 | district)"),
    "multivariate": lambda: cases.fit_multilevel("berkey1998"),
    "common": lambda: cases.fit_bcg(tau2=0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_every_plot_is_legible(name):
    fit = FITS[name]()
    for plot in brpl.plot_forest, brpl.plot_bubble, brpl.plot_funnel:
        assert_legible(plot(fit))
    assert_legible(brpl.plot_funnel(fit, contours=True))
    for parameter in fit.params.index[1:]:
        assert_legible(brpl.plot_profile(fit, parameter))
    simulation = fit.simulate(40, 0, progressbar=False)
    for kind in "estimates", "pvalues", "power":
        assert_legible(brpl.plot_simulation(simulation, kind=kind))


@pytest.mark.slow
def test_the_posterior_is_legible():
    fit = cases.fit_calendars()
    idata = brpl.sample(fit, random_seed=0, progressbar=False)
    for parameter in fit.params.index:
        assert_legible(brpl.plot_posterior(fit, idata, parameter))


def test_a_funnel_says_what_its_points_and_its_scales_are():
    ax = brpl.plot_funnel(cases.fit_calendars(), scale="proportion")
    assert ax.get_xlabel() == "Proportion (logit scale)"
    assert ax.get_ylabel() == "Standard error (logit scale)"
    assert (
        ax.get_legend().get_texts()[0].get_text() == "Effect (56 dependent effects in 11 clusters)"
    )
    assert_legible(ax)
