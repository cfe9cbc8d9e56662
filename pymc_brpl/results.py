"""The result of an analysis."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Concatenate, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pymc_brpl import _progress
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._common import checks
from pymc_brpl._common.types import Alternative, Array, P, Penalty, R, Seed
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._counts.analysis import CountAnalysis
from pymc_brpl._pymc_model.model import read_model
from pymc_brpl._pymc_model.priors import Priors
from pymc_brpl._pymc_model.variables import Variables
from pymc_brpl._pytensor.compiling import building
from pymc_brpl._report import display, effects, heterogeneity, influence, links
from pymc_brpl._report.links import Original
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._search.nulls import read_null
from pymc_brpl._storage import format1, formats, graphs
from pymc_brpl._studies.studies import Studies
from pymc_brpl.inference import HypothesisTest, _curves, _tables
from pymc_brpl.inference._derived import quantities as derived
from pymc_brpl.inference._derived.functions import read_quantities
from pymc_brpl.inference._methods import IntervalMethod, read_method
from pymc_brpl.inference._rows import asymmetry, subgroups
from pymc_brpl.inference._rows import prediction as predictions
from pymc_brpl.models import build_model

if TYPE_CHECKING:
    from pymc_brpl.simulation import Simulation

__all__ = ["Fit"]


class _NoTau2(ValueError, AttributeError):
    """Also an AttributeError, so that tools which look at every attribute can go on."""


def as_job(method: Callable[Concatenate[Any, P], R]) -> Callable[Concatenate[Any, P], R]:
    """Check a method's keywords, and show its progress if it takes long."""

    @functools.wraps(method)
    def run(fit: Any, /, *args: P.args, **kwargs: P.kwargs) -> R:
        shown = kwargs.get("progressbar", True)
        checks.flag("progressbar", shown)
        with _progress.job(method.__name__, fit._progressbar and bool(shown)):
            return method(fit, *args, **kwargs)

    return checks.keywords(run)


class Fit:
    """The estimates of a random-effects model, with methods for intervals, tests and tables.

    You get a Fit from `fit` or `find_map`, and do not create one yourself. Print it to see the
    estimates with their 95% intervals. A Fit keeps its own copy of the data, so it never changes,
    and it can be saved with ``pickle``.

    The *coefficients* are the intercept and the effects of the moderators. Without moderators, the
    intercept is the pooled effect. The *variance parameters* are the between-study variance
    ``tau2``, and the variances and correlations of any random terms.

    A *fit of counts* is one whose formula has ``proportion``, ``rate``, ``odds_ratio`` or
    ``rate_ratio`` on its left side, or one of your own Binomial or Poisson model. Its coefficients
    are logits, log rates, log odds ratios or log rate ratios. The notes of each method say what
    differs for such a fit.

    See Also
    --------
    Fit.summary : The estimates, with their intervals and p-values.
    Fit.heterogeneity : The statistics Q, tau2 and I².
    Fit.predict : The mean effect, and the prediction interval for a new study.
    plot_forest : The forest plot.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> trials = brpl.datasets.bcg()
    >>> fit = brpl.fit("log_rr ~ latitude", trials, variance="variance", labels="trial")
    >>> print(fit)
    Median BRPL meta-regression of log_rr (13 studies)
    <BLANKLINE>
                 estimate         se      lower      upper     pvalue
    Intercept      0.2397     0.2747    -0.4755     0.8664     0.4270
    latitude      -0.0289   0.007899     -0.047  -0.009049     0.0108
    tau2          0.09862    0.06173   0.009516     0.5408     0.0016
    <BLANKLINE>
    95% profile intervals; likelihood-ratio p-values against 0 (no effect, no heterogeneity).
    """

    def __init__(
        self,
        analysis: Analysis,
        logp: Priors | None = None,
        model: pm.Model | None = None,
        variables: Variables | None = None,
        ignored: tuple[str, ...] = (),
        progressbar: bool = True,
    ) -> None:
        self._analysis = analysis
        self._ignored = ignored
        self._progressbar = progressbar
        self._studies = analysis.studies
        self._penalty = analysis.penalty
        self._priors = analysis.priors
        self._params = analysis.params
        self._se = analysis.se
        self._natural = analysis.profile.natural
        # Graphs stay as bytes after unpickling until they are needed, so that the numbers open
        # under another version of PyMC.
        self._logp: Any = logp
        self._model: Any = model
        self._variables: Any = variables

    @functools.cached_property
    def _analysis(self) -> Analysis:
        logp = graphs.load_graph(self._logp)
        if isinstance(logp, format1.OwnLogp):
            logp = logp.as_priors(self._studies, self._params[:-1])
        return analyse(self._studies, self._penalty, None, logp, self._priors)

    @functools.cached_property
    def _own_variables(self) -> Variables | None:
        if self._variables is None and self._model is not None:  # format 1 stored only the model
            with building():
                return Variables.of(read_model(self.model))
        return graphs.load_graph(self._variables)

    @property
    def params(self) -> pd.Series:
        """The estimates of all parameters.

        Returns
        -------
        pandas.Series
            The coefficients, followed by the variance parameters. The other methods know each
            parameter by its name in this index. Moderators that were given without names are called
            ``x1``, ``x2`` and so on.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ latitude", trials, variance="variance", labels="trial")
        >>> fit.params.round(3)
        Intercept    0.240
        latitude    -0.029
        tau2         0.099
        Name: estimate, dtype: float64
        """
        return self._series(self._params, "estimate")

    @property
    def se(self) -> pd.Series:
        """The standard errors of the estimates, from the expected information.

        Returns
        -------
        pandas.Series
            A standard error for each parameter, with the index of `params`.

        Notes
        -----
        The standard errors of the variance parameters come from the information of the likelihood
        itself, under every penalty. So with ``penalty="mean"`` they differ from those of the R
        package metafor, which uses the information of the restricted likelihood (REML).

        A standard error is infinite where the delta method fails. That happens if a variance is
        estimated as 0, and the parameter is its standard deviation, its logarithm or one of its
        correlations.

        For counts, the estimates of the coefficients and of tau2 are correlated, so the standard
        errors come from their joint expected information.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ latitude", trials, variance="variance", labels="trial")
        >>> fit.se.round(3)
        Intercept    0.275
        latitude     0.008
        tau2         0.062
        Name: se, dtype: float64
        """
        return self._series(self._se, "se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates of the coefficients.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each coefficient. The diagonal holds the squares of `se`.

        Notes
        -----
        For effect sizes, the variance parameters are treated as known. For counts, the matrix comes
        from the joint expected information of the coefficients and tau2, so it allows for the
        correlation between their estimates.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ latitude", trials, variance="variance", labels="trial")
        >>> fit.cov.round(5)
                   Intercept  latitude
        Intercept    0.07546  -0.00197
        latitude    -0.00197   0.00006
        """
        se = self._se[: self._analysis.p]
        root = self._analysis.root
        known = np.isfinite(se)
        matrix = np.where(known & known[:, None], root @ root.T, np.nan)
        np.fill_diagonal(matrix, se**2)
        return pd.DataFrame(matrix, *[list(self._studies.coefficients)] * 2)

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values.copy(), self._studies.names, name=name)

    @property
    def tau2(self) -> float:
        """The between-study variance.

        In a model with random terms, this is the variance of each row's own true effect, beyond the
        terms that rows share. If the rows have no such variance, it is the model's only variance.
        If you fixed it with ``tau2=``, it is that value. If sparse counts give no estimate of it,
        it is 0, and `fit` has warned of that.

        Returns
        -------
        float
            The variance. It is a variance even if your own model has a standard deviation or a
            logarithm as its parameter.

        Raises
        ------
        ValueError
            If no single variance fits this description. Read the variance parameters from `params`
            in that case.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
        >>> round(fit.tau2, 3)
        0.34
        """
        if self._studies.fixed_tau2 is not None:
            return self._studies.fixed_tau2
        if self._studies.tau2_position is None:
            names = quoted(parameter.name for parameter in self._studies.parameters)
            raise _NoTau2(f"This model has no one tau2. See params, which has {names}.")
        return float(self._studies.tau2(self._natural))

    @property
    def point(self) -> dict[str, Array]:
        """The values of the PyMC model's variables at the estimates.

        Returns
        -------
        dict
            An array for each free variable and each Deterministic of `model`, as in the result of
            ``pm.find_MAP``. Random effects are at their conditional means. The transformed values
            that PyMC's samplers use, such as ``tau2_log__``, are included. A transformed value is
            absent if ``priors=False`` has put the estimate outside the bounds of its prior.
            The baselines of counts in two arms are not estimated, so they are absent, and so is
            every variable that depends on them.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ latitude", trials, variance="variance", labels="trial")
        >>> sorted(fit.point)
        ['beta', 'tau2', 'tau2_log__']
        >>> fit.point["beta"].round(3)
        array([ 0.24 , -0.029])
        """
        return effects.point(self._analysis, self._own_variables)

    @property
    def penalty(self) -> Penalty:
        """The name of the penalty under which the model was fitted.

        Returns
        -------
        str
            One of "median", "mean" and "none".

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
        >>> fit.penalty
        'median'
        """
        return self._penalty

    @functools.cached_property
    def model(self) -> pm.Model:
        """The PyMC model of this fit.

        Giving the model new data with ``pm.set_data`` does not change this Fit.

        Returns
        -------
        pymc.Model
            The model that you gave to `find_map`. For a result of `fit`, it is the model that
            `meta_regression` builds from the same arguments.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
        >>> [variable.name for variable in fit.model.free_RVs]
        ['beta', 'tau2']
        """
        if self._model is None:
            return build_model(self._studies, self._penalty)
        return graphs.load_graph(self._model)

    @as_job
    def summary(
        self,
        level: float = 0.95,
        *,
        ratio: bool = False,
        scale: Original = None,
        method: IntervalMethod = "profile",
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Tabulate the estimates, with their standard errors, confidence intervals and p-values.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, as a proportion.
        ratio : bool, default False
            True is short for ``scale="ratio"``.
        scale : {"ratio", "proportion", "correlation"}, optional
            Transform the estimates and limits of the coefficients back to this scale. Use "ratio"
            if the effects are logarithms, "proportion" if they are logits, and "correlation" if
            they are Fisher's z. The standard errors, the p-values and the variance parameters are
            not transformed.

            With "ratio", a slope or a difference between categories becomes a ratio of ratios. A
            slope or a difference cannot become a proportion or a correlation, so on those scales it
            is NaN, with a warning. Use `predict` to get the means at chosen moderators.
        method : {"profile", "wald", "calibrated", "robust"}, default "profile"
            The method for the intervals and the p-values, as in `confint` and `test`. Use
            "calibrated" if there are fewer than ten studies. With "robust", the table has only the
            coefficients, and ``se`` is the robust standard error.
        cluster : str or array-like, optional
            The clusters for ``method="robust"``, as in `Fit.confint`.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient and each variance parameter.

            - ``estimate``: the estimate of the parameter.
            - ``se``: its standard error.
            - ``lower``, ``upper``: the limits of the confidence interval.
            - ``pvalue``: the p-value of the test that the coefficient, variance or correlation is
              0, before any ``scale`` is applied.
            - ``df``: the degrees of freedom, only with ``method="robust"``.

        Notes
        -----
        For counts, ``scale="ratio"`` gives odds ratios or rate ratios if the studies have two arms.
        With one arm, it turns a log rate into a rate, and a logit into odds. ``scale="proportion"``
        is accepted only for ``proportion(...)``, and ``scale="correlation"`` is refused. The
        p-value of a single logit or log rate tests a proportion of ½ or a rate of 1, which is
        seldom of interest. The methods "calibrated" and "robust" are refused.

        References
        ----------
        Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects
        meta-analysis and meta-regression. Stat Methods Med Res 28(6):1622–1636.
        doi:10.1177/0962280218771717.

        Examples
        --------
        The pooled risk ratio of the BCG trials is in the row ``Intercept``.

        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
        >>> fit.summary(scale="ratio").round(3)
                   estimate     se  lower  upper  pvalue
        Intercept     0.488  0.186  0.324  0.722   0.002
        tau2          0.340  0.170  0.124  1.074   0.000
        """
        link = links.read_link(self._studies, scale, ratio)
        table, cautions = _tables.parameters(self._analysis, read_method(method, level, cluster))
        warn(*cautions)
        return links.of_coefficients(table, self._studies, link)

    @as_job
    def confint(
        self,
        level: float = 0.95,
        *,
        alternative: Alternative = "two-sided",
        scale: Original = None,
        method: IntervalMethod = "profile",
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Compute a confidence interval for each parameter.

        If the likelihood has several maxima, the values that the test accepts can form separate
        pieces. The interval then encloses all of the pieces, and there is a warning.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, as a proportion.
        alternative : {"two-sided", "less", "greater"}, default "two-sided"
            The kind of interval. As in SciPy, "less" gives only an upper limit, and "greater" gives
            only a lower limit.
        scale : {"ratio", "proportion", "correlation"}, optional
            Transform the limits of the coefficients back to this scale, as in `summary`.
        method : {"profile", "wald", "calibrated", "robust"}, default "profile"
            The method for the intervals.

            - "profile": the interval holds the values that the penalised likelihood-ratio test does
              not reject, with the cut-off of the χ² distribution.
            - "wald": the interval is the estimate plus or minus z standard errors. The lower limit
              of a variance stops at 0.
            - "calibrated": the interval is like the profile interval, but its cut-offs are
              simulated. Use it if there are fewer than ten studies. Its random draws are fixed, so
              the same data always give the same digits. It needs independent effect sizes with
              known positive variances, one variance parameter, and flat priors. If tau2 is fixed,
              χ² is exact, so the interval is the profile one. This method is an extension by this
              package.
            - "robust": the interval is cluster-robust, so it stays valid if the covariance within
              clusters is only a guess. It is given for the coefficients alone. It uses the CR2
              standard error, and the t distribution with Satterthwaite's degrees of freedom. There
              is a warning if those are below 4.
        cluster : str or array-like, optional
            The cluster of each row for ``method="robust"``, as a column's name or as values. Rows
            that are correlated must be in the same cluster. By default, the clusters are the
            model's outermost grouping. If the model has no grouping, each row is a cluster.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter.

            - ``lower``: the lower limit of the interval.
            - ``upper``: the upper limit of the interval.

        Notes
        -----
        For counts, only the methods "profile" and "wald" are available.

        References
        ----------
        Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects
        meta-analysis and meta-regression. Stat Methods Med Res 28(6):1622–1636.
        doi:10.1177/0962280218771717.

        Tipton E (2015). Small sample adjustments for robust variance estimation with
        meta-regression. Psychol Methods 20:375–393.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
        >>> fit.confint(0.9).round(3)
                   lower  upper
        Intercept -1.052 -0.397
        tau2       0.144  0.881
        >>> fit.confint(0.9, method="wald").round(3)
                   lower  upper
        Intercept -1.023 -0.411
        tau2       0.060  0.620
        """
        link = links.read_link(self._studies, scale)
        how = read_method(method, level, cluster, side=checks.side(alternative))
        table, cautions = _tables.parameters(self._analysis, how, tested=False)
        warn(*cautions)
        return links.of_coefficients(table[["lower", "upper"]].copy(), self._studies, link)

    @as_job
    def test(
        self,
        null: Mapping[str, float] | str,
        *,
        alternative: Alternative = "two-sided",
        scale: Original = None,
        method: IntervalMethod | Literal["bootstrap"] = "profile",
        cluster: Any = None,
        n: int = 9_999,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> HypothesisTest:
        """Test that one or several parameters have given values.

        Parameters
        ----------
        null : mapping or str
            The null hypothesis, as a mapping from names in `params` to values, such as
            ``{"latitude": 0}``.

            You may also give one name, to test that everything under that name is 0. It can be the
            name of a parameter, of a term in the formula (such as ``"allocation"`` or
            ``"allocation:year"``), or of a vector variable in your own model. The test of a
            categorical term compares its categories only if the model has an intercept. In
            ``0 + allocation``, the coefficients are the means of the categories, so the test is
            that all means are 0.
        alternative : {"two-sided", "less", "greater"}, default "two-sided"
            The alternative hypothesis. A one-sided test must be of a single parameter.
        scale : {"ratio", "proportion", "correlation"}, optional
            The scale on which ``null`` gives the values of coefficients, as in `summary`. Without
            it, they are logarithms, logits or Fisher's z, like the values in `params`. A name alone
            tests no effect on every scale. The values of variance parameters are never transformed.
        method : {"profile", "wald", "bootstrap", "calibrated", "robust"}, default "profile"
            The method of the test.

            - "profile": the penalised likelihood-ratio statistic is compared with the χ²
              distribution.
            - "wald": the Wald statistic is compared with the χ² distribution.
            - "bootstrap": the penalised likelihood-ratio statistic is compared with its
              distribution in data that are simulated from the fit under the null hypothesis.
            - "calibrated": the test of one parameter that agrees with the calibrated interval of
              `confint`. It needs no seed, and gives p-values down to 1e-8.
            - "robust": the F test of coefficients that agrees with the robust interval of
              `confint`. For several coefficients, it is the approximate Hotelling test that the R
              package clubSandwich calls HTZ.
        cluster : str or array-like, optional
            The clusters for ``method="robust"``, as in `Fit.confint`.
        n : int, default 9999
            The number of replicates of the bootstrap.
        random_seed : int or numpy.random.Generator, optional
            The seed of the bootstrap's random numbers. Give one to get the same p-value every time.
        progressbar : bool, default True
            Whether to show a progress bar if the work takes more than two seconds.

        Returns
        -------
        HypothesisTest
            The test's ``statistic``, its degrees of freedom ``df``, and its ``pvalue``. A bootstrap
            or calibrated test also gives the Monte Carlo standard error of the p-value, as
            ``mcse``. A robust test also gives ``df_denominator``.

        Notes
        -----
        A variance of 0 and a correlation of ±1 lie on the boundary of the possible values. If the
        null hypothesis has such a value, the statistic is compared with an equal mixture of two χ²
        distributions, with ``df - 1`` and ``df`` degrees of freedom. That test is conservative if
        several parameters are on the boundary.

        The default test of a categorical moderator rejects too rarely if its categories have fewer
        than about eight studies each. Use ``method="bootstrap"`` then.

        For counts, the methods "calibrated" and "robust" are refused. The bootstrap draws new
        counts, and a study with two arms keeps its total number of events. Each replicate of counts
        takes about 0.05 seconds, so start with a smaller ``n``, such as 999.

        References
        ----------
        Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects
        meta-analysis and meta-regression. Stat Methods Med Res 28(6):1622–1636.
        doi:10.1177/0962280218771717.

        Self SG, Liang KY (1987). Asymptotic properties of maximum likelihood estimators and
        likelihood ratio tests under nonstandard conditions. J Am Stat Assoc 82:605–610.

        Tipton E, Pustejovsky JE (2015). Small-sample adjustments for tests of moderators and model
        fit using robust variance estimation in meta-regression. J Educ Behav Stat 40:604–634.

        Examples
        --------
        Test one coefficient, and then all coefficients of a categorical moderator together.

        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ latitude + allocation", trials, variance="variance")
        >>> print(f"{fit.test({'latitude': 0}, alternative='less').pvalue:.3f}")
        0.020
        >>> result = fit.test("allocation")
        >>> print(f"χ² = {result.statistic:.2f}, df = {result.df}, p = {result.pvalue:.3f}")
        χ² = 1.25, df = 2, p = 0.535

        Test whether the pooled risk ratio is below 0.8.

        >>> pooled = brpl.fit("log_rr ~ 1", trials, variance="variance")
        >>> below = pooled.test({"Intercept": 0.8}, alternative="less", scale="ratio")
        >>> print(f"{below.pvalue:.3f}")
        0.009
        """
        link = links.read_link(self._studies, scale)
        forward = functools.partial(links.null_of_coefficient, self._studies, link)
        side = checks.side(alternative)
        how = read_method(method, cluster=cluster, side=side, n=n, random_seed=random_seed)
        how.require(self._analysis)
        return how.test(self._analysis, read_null(self._analysis, null, alternative, forward))

    @as_job
    def asymmetry(
        self,
        *,
        method: IntervalMethod = "profile",
        cluster: Any = None,
    ) -> HypothesisTest:
        """Test whether small studies have different effects from large studies.

        This is Egger's regression test for the asymmetry of a funnel plot. The model is fitted
        again with its moderators, random terms and penalty, and with the standard error as a
        further moderator. The coefficient of the standard error is then tested against 0.

        Parameters
        ----------
        method : {"profile", "wald", "calibrated", "robust"}, default "profile"
            The method of the test, as in `test`.
        cluster : str or array-like, optional
            The clusters for ``method="robust"``, as in `Fit.confint`.

        Returns
        -------
        HypothesisTest
            The test's ``statistic``, its degrees of freedom ``df``, and its two-sided ``pvalue``.

        See Also
        --------
        plot_funnel : The funnel plot.

        Notes
        -----
        The test has little power with fewer than ten studies. It rejects too often if the variance
        of an effect is computed from the effect itself, as it is for a standardised mean difference
        or a log odds ratio. Publication bias is only one of the possible causes of asymmetry.

        A fit of counts is refused. For counts, add the inverse of each study's size to the formula
        as a moderator, as in ``I(1 / n)``, and test that with `test`.

        References
        ----------
        Egger M, Davey Smith G, Schneider M, Minder C (1997). Bias in meta-analysis detected by a
        simple, graphical test. BMJ 315:629–634.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
        >>> print(f"{fit.asymmetry().pvalue:.2f}")
        0.46
        """
        how = read_method(method, cluster=cluster)
        wider = asymmetry.with_standard_error(self._analysis)
        how.require(wider)
        return how.test(wider, read_null(wider, wider.names[wider.p - 1]))

    @as_job
    def subgroups(
        self,
        by: Any,
        level: float = 0.95,
        *,
        scale: Original = None,
        method: IntervalMethod = "profile",
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Pool each subgroup of the studies separately.

        Each subgroup is fitted with the penalty and the random terms of this fit, but without its
        moderators. So each subgroup has its own variance parameters. To compare categories within
        one model, use `means`. To test whether they differ, call `test` on that model, with
        ``method="bootstrap"`` if a subgroup has fewer than about eight studies.

        Parameters
        ----------
        by : str or array-like
            The subgroup of each row, as a column's name or as values. Rows that have no value form
            the subgroup "(missing)".
        level : float, default 0.95
            The confidence level, as a proportion.
        scale : {"ratio", "proportion", "correlation"}, optional
            Transform the estimates and limits back to this scale, as in `summary`.
        method : {"profile", "wald", "calibrated", "robust"}, default "profile"
            The method for the intervals and the p-values, as in `confint`. Subgroups are often
            small enough to need "calibrated", because the profile interval from two studies is
            enormous. A subgroup that has only one cluster has no robust interval.
        cluster : str or array-like, optional
            The clusters for ``method="robust"``, as in `Fit.confint`.

        Returns
        -------
        pandas.DataFrame
            A row for each subgroup.

            - ``studies``: the number of rows in the subgroup.
            - ``estimate``: the subgroup's pooled effect.
            - ``lower``, ``upper``: the limits of the confidence interval.
            - ``pvalue``: the p-value of the test that the pooled effect is 0, before any ``scale``
              is applied.
            - ``tau2``: the subgroup's between-study variance, as in `Fit.tau2`. Any other variance
              parameters follow, each in a column of its own.
            - ``status``: "ok", or the variance parameters that the subgroup cannot estimate, as in
              "without tau2". The subgroup is fitted without those parameters, and they are NaN. So
              the interval of a single study or cluster describes only that study or cluster, and
              does not allow for variation between studies or clusters.

        Notes
        -----
        For counts, the methods "calibrated" and "robust" are refused, and ``status`` has further
        values:

        - "no information": no study in the subgroup carries information, as when no trial has any
          event. The results are NaN.
        - "no estimate": the estimate would be infinite under this fit's penalty. The results are
          NaN.
        - "tau2 rests on the penalty and not on the data", or without a penalty "tau2 is hardly
          determined by the data": at most one study in the subgroup has no zero cell. Do not
          interpret that subgroup's tau2.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
        >>> zone = ["far" if latitude > 35 else "near" for latitude in trials["latitude"]]
        >>> fit.subgroups(zone, scale="ratio").round(3)
              studies  estimate  lower  upper  pvalue   tau2 status
        by
        far         6     0.300  0.186  0.463   0.001  0.115     ok
        near        7     0.753  0.460  1.147   0.128  0.111     ok
        """
        link = links.read_link(self._studies, scale)
        table = subgroups.table(self._analysis, by, read_method(method, level, cluster))
        return links.of_means(table, link)

    @as_job
    def profile(self, name: str, values: Any = None) -> pd.Series:
        """Compute the penalised likelihood-ratio statistic over a range of values of one parameter.

        At each value, the other parameters are estimated again. The statistic is 0 at the estimate.
        The 95% profile interval holds the values at which the statistic is at most 3.84.

        Parameters
        ----------
        name : str
            The name of the parameter, as in `params`.
        values : array-like, optional
            The values of the parameter. By default, about 100 values span the 99% confidence
            interval, and include the estimate.

        Returns
        -------
        pandas.Series
            The statistic, with the values of the parameter as its index.

        See Also
        --------
        plot_profile : A figure of this curve under each penalty.

        Notes
        -----
        For counts, the statistic comes from the exact likelihood of the counts.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
        >>> fit.profile("tau2", [0.1, 0.34, 1.0]).round(2)
        tau2
        0.10    5.72
        0.34    0.00
        1.00    3.41
        Name: statistic, dtype: float64
        """
        return _curves.profile(self._analysis, name, values)

    @as_job
    def derived(
        self,
        quantities: str | Sequence[str] | Mapping[Any, Callable[[Mapping[str, Any]], Any]],
        level: float = 0.95,
        *,
        null: Any = 0,
        scale: Original = None,
        method: IntervalMethod = "profile",
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Estimate smooth functions of the parameters, with confidence intervals and p-values.

        Use this method for a quantity that is not itself a parameter, such as the sum of two
        coefficients, or the share of the variance that lies between clusters.

        Parameters
        ----------
        quantities : str, list of str, or mapping
            A mapping from labels of your choice to functions. Each function receives a mapping from
            the names in `params` to PyTensor scalars, which are on the scales of `params`. For a
            model of your own, you may instead give the names of its Deterministics. A quantity that
            is a vector gets a row for each element.
        level : float, default 0.95
            The confidence level, as a proportion.
        null : float, list of float or pandas.Series, default 0
            The value to test, or one value for each row of the result. A Series with text labels is
            matched to the rows by those labels. A null is a value of your function, before
            ``scale`` is applied. So with ``scale="ratio"``, the default of 0 tests
            a ratio of 1. Pass 1 only if your function itself returns a ratio. If the null value
            requires a variance of 0, the boundary test for that variance is used. A value that the
            function cannot take has a p-value of 0.
        scale : {"ratio", "proportion", "correlation"}, optional
            Transform the estimates and limits back to this scale, as in `summary`. A slope or a
            difference cannot become a proportion or a correlation, so on those scales it is NaN,
            with a warning.
        method : {"profile", "wald", "calibrated", "robust"}, default "profile"
            The method for the intervals and the p-values, as in `confint`. The notes say which
            functions each method takes.
        cluster : str or array-like, optional
            The clusters for ``method="robust"``, as in `Fit.confint`.

        Returns
        -------
        pandas.DataFrame
            A row for each quantity.

            - ``estimate``: the value of the function at the estimates.
            - ``se``: its standard error, by the delta method.
            - ``lower``, ``upper``: the limits of the confidence interval.
            - ``pvalue``: the p-value of the test that the quantity equals ``null``.
            - ``df``: the degrees of freedom, only with ``method="robust"``.

        Notes
        -----
        If a function only rises or only falls with a single parameter, its limits are its values at
        the limits of that parameter. The median penalty makes the estimate of a variance about as
        likely to be too low as too high. Only such a monotone function of that variance keeps this
        property.

        The default method takes any smooth function. If the data allow the denominator of a ratio
        to be 0, the ratio has an infinite limit, and there is a warning.

        The other methods take a function that only rises or only falls with one coefficient, or
        with one weighted sum of coefficients. An example is the absolute risk at an assumed control
        risk. The limits of that sum are transformed. The methods "wald" and "calibrated" also take
        such a function of one variance. For a function of several such numbers, "wald" uses the
        delta method.

        For counts, the delta method uses the joint expected information of the coefficients and
        tau2. The methods "calibrated" and "robust" are refused.

        Examples
        --------
        Estimate the share of the heterogeneity that lies between school districts.

        >>> import pymc_brpl as brpl
        >>> schools = brpl.datasets.school_calendars()
        >>> fit = brpl.fit("yi ~ 1 + (1 | district)", schools, variance="vi")
        >>> def share(p):
        ...     return p["tau2[district]"] / (p["tau2[district]"] + p["tau2"])
        >>> fit.derived({"share": share}).round(3)
               estimate     se  lower  upper  pvalue
        share     0.677  0.132  0.339  0.893     0.0
        """
        link = links.read_link(self._studies, scale)
        how = read_method(method, level, cluster)
        analysis = self._analysis
        named = quantities.values() if isinstance(quantities, Mapping) else [""]
        variables = self._own_variables if any(isinstance(each, str) for each in named) else None
        expressions, labels = read_quantities(quantities, self._studies, variables)
        nulls = derived.read_nulls(null, labels)
        table = derived.table(analysis, expressions, labels, nulls, how)
        links.warn_of_null(nulls, link)
        return links.of_quantities(table, expressions, self._studies, link)

    @as_job
    def means(
        self,
        by: str,
        level: float = 0.95,
        *,
        versus: Any = None,
        scale: Original = None,
        method: IntervalMethod = "profile",
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Estimate the mean effect in each category of a moderator.

        To find the mean of a category, every fitted row is put in that category, and the model's
        means for those rows are averaged. So these means are adjusted for the other moderators,
        unlike those of `subgroups`.

        Parameters
        ----------
        by : str
            The name of a categorical moderator of this fit.
        level : float, default 0.95
            The confidence level, as a proportion.
        versus : str, number or bool, optional
            One of the categories. If you give it, the table holds the difference of each other
            category from this one, in place of the means.
        scale : {"ratio", "proportion", "correlation"}, optional
            Transform the estimates and limits back to this scale, as in `summary`. With "ratio", a
            difference becomes a ratio. On the other two scales a difference is NaN, with a warning.
        method : {"profile", "wald", "calibrated", "robust"}, default "profile"
            The method for the intervals and the p-values, as in `confint`.
        cluster : str or array-like, optional
            The clusters for ``method="robust"``, as in `Fit.confint`.

        Returns
        -------
        pandas.DataFrame
            A row for each category, except the one that is given as ``versus``.

            - ``estimate``: the category's mean effect, or its difference from ``versus``.
            - ``se``: the standard error, which is never transformed by ``scale``.
            - ``lower``, ``upper``: the limits of the confidence interval.
            - ``pvalue``: the p-value of the test that the mean or the difference is 0, before any
              ``scale`` is applied.
            - ``df``: the degrees of freedom, only with ``method="robust"``.

        Notes
        -----
        For counts, the rows are averaged as logits or logarithms, before any ``scale`` is applied.
        The methods "calibrated" and "robust" are refused.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ allocation + latitude", trials, variance="variance")
        >>> fit.means("allocation", scale="ratio").round(3)
                    estimate     se  lower  upper  pvalue
        allocation
        alternate      0.537  0.320  0.245  1.176   0.099
        random         0.407  0.205  0.245  0.629   0.001
        systematic     0.578  0.262  0.330  1.124   0.091
        """
        link = links.read_link(self._studies, scale)
        how = read_method(method, level, cluster)
        table = predictions.means(self._analysis, by, versus, how)
        return links.of_means(table, link) if versus is None else links.of_differences(table, link)

    @as_job
    def predict(
        self,
        data: Any = None,
        level: float = 0.95,
        *,
        scale: Original = None,
        method: IntervalMethod = "profile",
        cluster: Any = None,
        prediction: Literal["t", "profile"] = "t",
    ) -> pd.DataFrame:
        """Estimate the mean effect at given moderators, and predict the true effect of a new study.

        The confidence interval describes the mean of the true effects. The prediction interval
        describes the true effect of one new study, so it also includes the heterogeneity. If the
        model has random terms, the new study belongs to new clusters, and every term adds its
        variance.

        Parameters
        ----------
        data : pandas.DataFrame, mapping or array-like, optional
            The values of the moderators, with a row for each prediction. They are encoded in the
            same way as those of the studies. If the fit has a formula, the columns must have the
            names that the formula uses. By default, the studies' own rows are used, or a single row
            if the model has no moderators.
        level : float, default 0.95
            The level of both intervals, as a proportion.
        scale : {"ratio", "proportion", "correlation"}, optional
            Transform the estimate and all limits back to this scale, as in `summary`. The estimate
            is then the median of the true effects, and not their mean. The standard error is not
            transformed.
        method : {"profile", "wald", "calibrated", "robust"}, default "profile"
            The method for the confidence interval of the mean, as in `confint`.
        cluster : str or array-like, optional
            The clusters for ``method="robust"``, as in `Fit.confint`.
        prediction : {"t", "profile"}, default "t"
            The method for the prediction interval. Either interval is widened, if necessary, so
            that it holds the confidence interval of the mean.

            - "t": the usual interval, ``estimate ± t * sqrt(tau2 + se²)``. It treats tau2 as known,
              so **a 95% interval covers as little as 88%** with 20 very unequal studies, and less
              with more studies. The degrees of freedom of t are the number of studies minus the
              number of coefficients. With random terms, each term has its number of levels minus
              the coefficients that are estimated from those levels, and the smallest such number is
              used.
            - "profile": an interval that allows for the error in the estimate of tau2, and covers
              about 95% or more. This method is an extension by this package.

        Returns
        -------
        pandas.DataFrame
            A row for each row of moderators.

            - ``estimate``: the mean effect.
            - ``se``: the standard error of the mean effect.
            - ``lower``, ``upper``: the limits of the confidence interval of the mean effect.
            - ``df``: the degrees of freedom, only with ``method="robust"``.
            - ``prediction_lower``, ``prediction_upper``: the limits of the prediction interval.

        Notes
        -----
        For counts, the prediction is of a new study's true logit or logarithm, and not of its
        number of events. Only studies that carry information count towards the degrees of freedom.
        If tau2 cannot be estimated, the prediction interval is unbounded. The methods "calibrated"
        and "robust" are refused.

        References
        ----------
        Higgins JPT, Thompson SG, Spiegelhalter DJ (2009). A re-evaluation of random-effects
        meta-analysis. J R Stat Soc Ser A 172:137–159.

        Examples
        --------
        Predict the risk ratio at 15 and at 50 degrees from the equator.

        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ latitude", trials, variance="variance", labels="trial")
        >>> fit.predict({"latitude": [15, 50]}, scale="ratio", prediction="profile").round(2)
           estimate    se  lower  upper  prediction_lower  prediction_upper
        0      0.82  0.17   0.52   1.22              0.31              2.04
        1      0.30  0.19   0.19   0.46              0.12              0.77
        """
        link = links.read_link(self._studies, scale)
        how = read_method(method, level, cluster)
        checks.choice("prediction", prediction, predictions.KINDS)
        return links.of_means(predictions.predict(self._analysis, data, how, prediction), link)

    @as_job
    def heterogeneity(
        self, level: float = 0.95, *, method: IntervalMethod = "profile"
    ) -> pd.DataFrame:
        """Measure the heterogeneity between studies that the moderators do not explain.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, as a proportion.
        method : {"profile", "wald", "calibrated"}, default "profile"
            The method for the intervals, and for the test that tau2 is 0, as in `confint`. It does
            not change the row ``Q``.

        Returns
        -------
        pandas.DataFrame
            A row for each measure:

            - ``Q``: Cochran's statistic, with its χ² test of homogeneity. It has no interval.
            - ``tau2``, ``tau``: the between-study variance, and its square root.
            - ``I2``: the percentage of the total variance that is due to heterogeneity.
            - ``H2``: the total variance divided by the typical sampling variance.

            The columns are these:

            - ``estimate``: the value of the measure.
            - ``lower``, ``upper``: the limits of the confidence interval. Those of ``tau``,
              ``I2`` and ``H2`` are computed from the limits of ``tau2``.
            - ``df``: the degrees of freedom of ``Q``, which are the number of studies minus the
              number of coefficients. If the model has one variance parameter, **every row shows the
              degrees of freedom of Q**.
            - ``pvalue``: the p-value of the row's test. The rows after ``Q`` all show the test that
              tau2 is 0, as in `summary`. That test has one degree of freedom, whatever the column
              ``df`` shows.

        Notes
        -----
        If the model has several variance parameters, each of them has a row, with its own test
        against 0 and the ``df`` of that test. Then come the rows ``I2[term]`` for each random term,
        ``I2[rows]`` for the rows' own tau2, and ``I2`` and ``H2`` for all terms together. Those
        rows have intervals as in `derived`, and no test. Each of their profile intervals needs a
        search, so with crossed terms this table can take far longer than `summary`.

        In the common-effect model, which has ``tau2=0``, ``I2`` and ``H2`` are computed from ``Q``.
        No row then has an interval, and only ``Q`` has a test.

        For counts, ``Q`` is the deviance of the model without heterogeneity, and only studies that
        carry information count towards its degrees of freedom. The typical sampling variance in
        ``I2`` and ``H2`` is computed from that model too.

        References
        ----------
        Higgins JPT, Thompson SG (2002). Quantifying heterogeneity in a meta-analysis. Stat Med
        21:1539–1558.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
        >>> fit.heterogeneity()[["estimate", "lower", "upper"]].round(2)
              estimate  lower  upper
        Q       152.23    NaN    NaN
        tau2      0.34   0.12   1.07
        tau       0.58   0.35   1.04
        I2       92.79  82.38  97.60
        H2       13.88   5.68  41.64
        """
        return heterogeneity.heterogeneity(self._analysis, read_method(method, level))

    def study_effects(self) -> pd.DataFrame:
        """Tabulate each study's shrunken effect, weight, residual and influence.

        All columns treat the variance parameters as known. To estimate everything again without
        each study, use `leave_one_out`.

        Returns
        -------
        pandas.DataFrame
            A row for each study.

            - ``effect``: the study's own estimate.
            - ``fitted``: the model's mean effect at the study's moderators.
            - ``shrunken``, ``shrunken_se``: the best linear prediction of the study's true effect,
              which also uses the other studies, and its standard error.
            - ``weight``: the study's weight, in percent. If rows are correlated, it is the row's
              share in the pooled mean, and may be negative. If rows are correlated and the model
              has moderators, it is based on the row's precision given the other rows.
            - ``standardised_residual``: the effect minus the fitted mean, divided by the standard
              error of that difference. It is NaN for a study that alone determines a coefficient.
            - ``hat``: the study's leverage, which measures how strongly it pulls its own fitted
              mean.
            - ``cooks_distance``: the squared Mahalanobis distance by which the coefficients move if
              the study is left out. The variance parameters are held fixed, and any priors on the
              coefficients are ignored.

        Notes
        -----
        For counts, ``effect`` is the maximum of the study's own exact likelihood. It is infinite if
        the study has a zero cell. It is NaN if the study carries no information, as when neither
        arm has an event, and the weight is then 0. ``shrunken`` is the mean of the study's true
        effect given its counts. The weight is the study's share of the expected information. The
        residual is the study's score, which is the slope of its log-likelihood at the fitted mean,
        divided by the standard error of that score.

        References
        ----------
        Viechtbauer W, Cheung MWL (2010). Outlier and influence diagnostics for meta-analysis. Res
        Synth Methods 1:112–125.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
        >>> fit.study_effects()[["effect", "shrunken", "weight", "cooks_distance"]].head(3).round(2)
                               effect  shrunken  weight  cooks_distance
        study
        Aronson 1948            -0.89     -0.80    5.19            0.00
        Ferguson & Simes 1949   -1.59     -1.27    6.46            0.10
        Rosenthal et al 1960    -1.35     -1.00    4.57            0.03
        """
        return influence.study_effects(self._analysis)

    def random_effects(self) -> pd.DataFrame:
        """Tabulate the predicted random effects, with their standard errors.

        For a fit from a formula, each random effect is a deviation from the fitted mean. The rows'
        own effects come last, under the term ``rows``. For a model of your own, the random effects
        are the model's variables, as in `point`.

        Returns
        -------
        pandas.DataFrame
            A row for each random effect, indexed by ``term`` and ``level``.

            - ``estimate``: the conditional mean of the random effect, given the data.
            - ``se``: its standard error. It allows for the uncertainty of the coefficients, but
              treats the variance parameters as known.

        Notes
        -----
        A fit of counts from a formula has only the term ``rows``. The estimate is 0 for a study
        that carries no information.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> schools = brpl.datasets.school_calendars()
        >>> fit = brpl.fit("yi ~ 1 + (1 | district)", schools, variance="vi")
        >>> fit.random_effects().loc["district"].head(3).round(3)
               estimate     se
        level
        11       -0.195  0.170
        12       -0.085  0.127
        18        0.143  0.140
        """
        variables = self._own_variables if self._variables else None  # format 1 has no effects
        return effects.random_effects(self._analysis, variables)

    @as_job
    def leave_one_out(
        self,
        level: float = 0.95,
        *,
        scale: Original = None,
        method: IntervalMethod = "profile",
        cluster: Any = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Fit the model again without each study in turn.

        If rows are correlated, a whole cluster is left out each time.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, as a proportion.
        scale : {"ratio", "proportion", "correlation"}, optional
            Transform the estimates and limits back to this scale, as in `summary`.
        method : {"profile", "wald", "calibrated", "robust"}, default "profile"
            The method for the intervals and the p-values, as in `summary`. Use the method that you
            report for the whole fit.
        cluster : str or array-like, optional
            The groups of rows to leave out together, as a column's name or as values. By default,
            they are the model's outermost grouping, which is the first grouping that is nested in
            no other. They are also the clusters for ``method="robust"``.
        progressbar : bool, default True
            Whether to show a progress bar if the work takes more than two seconds.

        Returns
        -------
        pandas.DataFrame
            A row for each study or cluster that is left out. The columns have two levels, so that
            ``table["Intercept"]`` selects the results for one parameter. Each parameter has these
            columns of `summary`:

            - ``estimate``, ``se``: the estimate from the other studies, and its standard error.
            - ``lower``, ``upper``: the limits of the confidence interval.
            - ``pvalue``: the p-value of the test that the parameter is 0, before any ``scale`` is
              applied.
            - ``df``: the degrees of freedom, only with ``method="robust"``.

            The last column, ``status``, is "ok" if the refit succeeded. Otherwise it names the
            parameters that the other studies cannot identify, or says why the refit failed, and the
            row is NaN.

        Notes
        -----
        For counts, ``status`` is "unidentified: tau2" if the other studies give no estimate of
        tau2, and the row is NaN. If too few of the other studies have no zero cell, ``status`` is
        "tau2 rests on the penalty and not on the data", or without a penalty "tau2 is hardly
        determined by the data". That row has its numbers, but do not interpret its tau2.

        References
        ----------
        Viechtbauer W, Cheung MWL (2010). Outlier and influence diagnostics for meta-analysis. Res
        Synth Methods 1:112–125.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
        >>> fit.leave_one_out()["Intercept"].head(3).round(3)
                               estimate     se  lower  upper  pvalue
        study
        Aronson 1948             -0.709  0.197 -1.149 -0.288   0.004
        Ferguson & Simes 1949    -0.656  0.187 -1.071 -0.255   0.004
        Rosenthal et al 1960     -0.687  0.193 -1.112 -0.273   0.004
        """
        link = links.read_link(self._studies, scale)
        return influence.leave_one_out(self._analysis, read_method(method, level), cluster, link)

    @as_job
    def simulate(
        self,
        n: int = 10_000,
        random_seed: Seed = None,
        *,
        level: float = 0.95,
        progressbar: bool = True,
    ) -> Simulation:
        """Simulate these studies many times, with the estimates as the true values.

        Each replicate is analysed under all three penalties, as in `pymc_brpl.simulate`. The result
        shows the bias and the coverage that you can expect for studies like yours.

        Parameters
        ----------
        n : int, default 10000
            The number of replicates.
        random_seed : int or numpy.random.Generator, optional
            The seed of the random numbers. Give one to get the same result every time.
        level : float, default 0.95
            The confidence level of the intervals, as a proportion.
        progressbar : bool, default True
            Whether to show a progress bar if the work takes more than two seconds.

        Returns
        -------
        Simulation
            The results. The variance parameters are reported as variances and correlations, even if
            your own model has them on other scales.

        Notes
        -----
        With random terms, each replicate takes some milliseconds. A fit with priors is refused.

        For counts, each replicate draws new counts, and a study with two arms keeps its total
        number of events. Each replicate of counts takes about 0.2 seconds, so start with a smaller
        ``n``, such as 200. If a replicate has no finite estimate under some penalty, the bias under
        that penalty is infinite or NaN, and there is a warning. A fit of counts that could not
        estimate tau2 is refused.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> trials = brpl.datasets.bcg()
        >>> fit = brpl.fit("log_rr ~ 1", trials, variance="variance", labels="trial")
        >>> simulation = fit.simulate(n=2000, random_seed=1)
        >>> simulation.summary().loc["median", ["bias", "underestimation", "coverage"]].round(2)
                   bias  underestimation  coverage
        parameter
        Intercept -0.00             0.52      0.95
        tau2       0.03             0.50      0.95
        """
        from pymc_brpl import simulation

        self._analysis.require_simulable("simulate")
        setting = simulation.Setting.at(self._analysis, self._natural)
        return simulation.run([setting], n, random_seed, level, None, progressbar)[0]

    @functools.cached_property
    def _report(self) -> display.Report:
        try:
            with job_of(self, "summary"):
                table, cautions = _tables.parameters(self._analysis, read_method())
        except (ValueError, ImportError) as error:
            return display.estimates_alone(
                self._studies, self._penalty, self.params, self.se, error
            )
        return display.report(self._analysis, self._ignored, table, cautions)

    def __repr__(self) -> str:
        return self._report.text()

    def _repr_html_(self) -> str:
        return self._report.html()

    def __getstate__(self) -> dict[str, Any]:
        return formats.state_of(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(formats.attributes_of(state))


def analyse(
    studies: Studies,
    penalty: Penalty,
    layout: Layout | None = None,
    densities: Priors | None = None,
    priors: tuple[str, ...] = (),
) -> Analysis:
    """Fit the studies by the likelihood of their kind: counts or Gaussian effects."""
    if studies.counts is not None:
        return CountAnalysis(studies, penalty, densities, priors)
    return GaussianAnalysis(studies, penalty, layout, densities, priors)


def variables_of(fit: Fit) -> Variables | None:
    """Give the variables of the user's own model, if the fit is of one."""
    return fit._own_variables


def job_of(fit: Any, name: str) -> AbstractContextManager[Any]:
    """Open a job that shows its progress unless the fit was told not to."""
    return _progress.job(name, getattr(fit, "_progressbar", True))


def analysis_of(fit: Any) -> Analysis:
    """Give a Fit's analysis, or refuse an argument that is not a Fit."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of fit or find_map, not {type(fit).__name__}.")
    return fit._analysis
