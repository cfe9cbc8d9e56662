"""The result of an analysis."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Concatenate, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pymc_brpl import _checks, _progress
from pymc_brpl._algebra.layout import Layout
from pymc_brpl._checks import Alternative, Array, P, Penalty, R, Seed
from pymc_brpl._counts.fitted import CountAnalysis
from pymc_brpl._graphs.compiling import building
from pymc_brpl._inference import asymmetry, asymptotic, derived, robust
from pymc_brpl._inference import prediction as predictions
from pymc_brpl._inference.contrasts import Method
from pymc_brpl._inference.functions import read_quantities
from pymc_brpl._inference.nulls import read_null
from pymc_brpl._input.columns import read_vector
from pymc_brpl._reading.model import read_model
from pymc_brpl._reading.priors import Priors
from pymc_brpl._reading.variables import Variables
from pymc_brpl._report import display, effects, heterogeneity, influence, links
from pymc_brpl._report.links import Original
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.gaussian import GaussianAnalysis
from pymc_brpl._storage import format1, formats, graphs
from pymc_brpl._studies.studies import Studies
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.models import build_model

if TYPE_CHECKING:
    from pymc_brpl.simulation import Simulation

__all__ = ["Fit"]


IntervalMethod = Literal["profile", "calibrated", "robust"]


class _NoTau2(ValueError, AttributeError):
    """Also an AttributeError, so that tools which look at every attribute can go on."""


def _job(method: Callable[Concatenate[Fit, P], R]) -> Callable[Concatenate[Fit, P], R]:
    """Check a method's keywords, and show its progress if it takes long."""

    @functools.wraps(method)
    def run(fit: Fit, /, *args: P.args, **kwargs: P.kwargs) -> R:
        shown = kwargs.get("progressbar", True)
        _checks.flag("progressbar", shown)
        with _progress.job(method.__name__, fit._progressbar and bool(shown)):
            return method(fit, *args, **kwargs)

    return _checks.keywords(run)


class Fit:
    """Estimates of a random-effects model, with intervals and tests. Made by `fit` or `find_map`.

    A Fit keeps its own copy of the data, so it never changes, and it can be pickled.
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
        self._analysis, self._ignored, self._progressbar = analysis, ignored, progressbar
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
        """The estimates: the coefficients, then the variance parameters."""
        return self._series(self._params, "estimate")

    @property
    def se(self) -> pd.Series:
        """Standard errors from the expected information, indexed as `params`.

        Those of variance parameters come from the likelihood's information under every penalty,
        so under ``penalty="mean"`` they differ from metafor's, which use REML's. One is infinite
        where the delta method is singular: for a standard deviation or a logarithm at a variance
        of 0, and for a correlation whose variance is 0.
        """
        return self._series(self._se, "se")

    @property
    def cov(self) -> pd.DataFrame:
        """The coefficients' covariance, with the variance parameters taken as known.

        Its diagonal is `se` squared.
        """
        se, root = self._se[: self._analysis.p], self._analysis.root
        known = np.isfinite(se)
        matrix = np.where(known & known[:, None], root @ root.T, np.nan)
        np.fill_diagonal(matrix, se**2)
        return pd.DataFrame(matrix, *[list(self._studies.coefficients)] * 2)

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values.copy(), self._studies.names, name=name)

    @property
    def tau2(self) -> float:
        """The rows' own variance, or else the model's only one, whatever scale it is held on."""
        if self._studies.fixed_tau2 is not None:
            return self._studies.fixed_tau2
        if self._studies.tau2_position is None:
            names = _checks.quoted(parameter.name for parameter in self._studies.parameters)
            raise _NoTau2(f"This model has no one tau2. See params, which has {names}.")
        return float(self._studies.tau2(self._natural))

    @property
    def point(self) -> dict[str, Array]:
        """Every free variable and Deterministic of the model at the estimates, as pm.find_MAP's.

        Random effects are at their conditional means. A variable's transformed value, such as
        ``tau_interval__``, is absent if ``priors=False`` has put it outside its prior's bounds.
        """
        return effects.point(self._analysis, self._own_variables)

    @property
    def penalty(self) -> Penalty:
        """The penalty: "median", "mean" or "none"."""
        return self._penalty

    @functools.cached_property
    def model(self) -> pm.Model:
        """The PyMC model. Setting its data again does not change this Fit."""
        if self._model is None:
            return build_model(self._studies, self._penalty)
        return graphs.load_graph(self._model)

    @_job
    def summary(
        self,
        level: float = 0.95,
        *,
        ratio: bool = False,
        scale: Original = None,
        method: IntervalMethod = "profile",
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Tabulate estimates, standard errors, profile intervals and p-values.

        Each coefficient, variance and correlation is tested against 0.

        Parameters
        ----------
        level : float
            The confidence level, as a proportion.
        ratio : bool
            Short for ``scale="ratio"``.
        scale : {"ratio", "proportion", "correlation"}, optional
            Take the coefficients' estimates and limits back from logarithms, logits or Fisher's z.
            Standard errors, p-values and the variance parameters stay as they were fitted. A slope
            or a difference becomes a ratio of ratios, but is no proportion or correlation: there
            it is NaN, with a warning, and `predict` gives the means.
        method : {"profile", "calibrated", "robust"}
            See `confint` and `test`. "robust" gives the coefficients alone, with their robust
            standard errors, and their degrees of freedom in a further column, ``df``.
        cluster : str or array-like, optional
            For "robust", as in `confint`.

        Returns
        -------
        DataFrame
            With columns ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        """
        link = links.read_link(self._studies, scale, ratio)
        robust.check_method(method, ("profile", "calibrated"), cluster)
        if method == "robust":
            table = robust.summary(self._analysis, level, cluster)
        elif method == "calibrated":
            from pymc_brpl._montecarlo import calibrated

            table = calibrated.summary(self._analysis, level)
        else:
            table, split = asymptotic.summary(self._analysis, _checks.level(level))
            asymptotic.warn_of_pieces(split)
            asymptotic.warn_of_unfound(table[self._analysis.estimable])
        return links.of_coefficients(table, self._studies, link)

    @_job
    def confint(
        self,
        level: float = 0.95,
        *,
        alternative: Alternative = "two-sided",
        method: Literal["profile", "wald", "calibrated", "robust"] = "profile",
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Give confidence intervals, as a table with columns ``lower`` and ``upper``.

        Where a confidence set is in pieces, its hull is given with a warning.

        Parameters
        ----------
        level : float
        alternative : {"two-sided", "less", "greater"}
            As in SciPy, "less" gives an upper limit and "greater" a lower one.
        method : {"profile", "wald", "calibrated", "robust"}
            Invert the penalised likelihood ratio, or take estimate ± z * se (a variance's lower
            limit stops at 0). "calibrated" inverts the ratio with simulated cut-offs in place of
            χ², and is the one to use with fewer than ten studies. Its draws are fixed, so the same
            data give the same digits. It needs flat priors and one variance parameter.
            "robust" is for the coefficients alone, and holds where the covariance within clusters
            is a guess: it takes the CR2 standard error, and t on Satterthwaite's degrees of
            freedom, with a warning where those are below 4.
        cluster : str or array-like, optional
            For "robust": a column's name or values, which must keep correlated rows together. By
            default the outermost grouping, or each row where there is none.
        """
        robust.check_method(method, ("profile", "wald", "calibrated"), cluster)
        if method == "robust":
            return robust.confint(self._analysis, level, alternative, cluster)
        if method == "calibrated":
            from pymc_brpl._montecarlo import calibrated

            return calibrated.confint(self._analysis, level, alternative)
        return asymptotic.confint(self._analysis, level, alternative, method)

    @_job
    def test(
        self,
        null: Mapping[str, float] | str,
        *,
        alternative: Alternative = "two-sided",
        method: Literal["profile", "wald", "bootstrap", "calibrated", "robust"] = "profile",
        cluster: Any = None,
        n: int = 9_999,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> HypothesisTest:
        """Test that one or several parameters have given values.

        A null with a variance of 0 or a correlation of ±1 lies on the boundary, and is referred to
        an equal mixture of χ² distributions with df - 1 and df degrees of freedom. That is cautious
        where several parameters are on it.

        Parameters
        ----------
        null : mapping or str
            From names in `params` to values, such as ``{"latitude": 0}``. Or the name of a
            formula's term (``"allocation"``, ``"allocation:year"``), of a vector variable or of a
            parameter, to test that all of it is 0. That compares categories only if the model has
            an intercept: in ``0 + allocation`` the coefficients are their means.
        alternative : {"two-sided", "less", "greater"}
            One-sided tests are for a single parameter.
        method : {"profile", "wald", "bootstrap", "calibrated", "robust"}
            "bootstrap" refers the profile statistic to its distribution in effects simulated from
            the fit under the null, and reports the p-value's Monte Carlo error as ``mcse``.
            "calibrated" is the test of one parameter that agrees with `confint`'s calibrated
            interval. It reports ``mcse`` too, takes no seed, and resolves p-values down to 1e-8.
            "robust" is the F test of coefficients that agrees with `confint`'s robust interval;
            for several, it is the approximate Hotelling test that clubSandwich calls HTZ.
        cluster : str or array-like, optional
            For "robust", as in `confint`.
        n, random_seed
            The bootstrap's number of replicates, and its seed.
        progressbar : bool
            Whether a run of more than two seconds shows its progress.
        """
        robust.check_method(method, ("profile", "wald", "bootstrap", "calibrated"), cluster)
        hypothesis = read_null(self._analysis, null, alternative)
        if method == "robust":
            return robust.test(self._analysis, hypothesis, alternative, cluster)
        if method == "bootstrap":
            from pymc_brpl._montecarlo import bootstrap

            return bootstrap.test(self._analysis, hypothesis, alternative, n, random_seed)
        if method == "calibrated":
            from pymc_brpl._montecarlo import calibrated

            return calibrated.test(self._analysis, hypothesis, alternative)
        return asymptotic.test(self._analysis, hypothesis, alternative, method)

    @_job
    def asymmetry(
        self,
        *,
        method: Literal["profile", "wald", "calibrated", "robust"] = "profile",
        cluster: Any = None,
    ) -> HypothesisTest:
        """Test for small-study effects, with the standard error as a further moderator.

        This is Egger's regression with the fit's moderators, random terms and penalty; `method`
        and `cluster` are as in `test`. It has little power with fewer than ten studies, and
        rejects too often where an effect enters its own variance, as a standardised mean
        difference or a log odds ratio does. Asymmetry has other causes than publication bias.
        """
        robust.check_method(method, ("profile", "wald", "calibrated"), cluster)
        wider = asymmetry.with_standard_error(self._analysis)
        return Fit(wider).test(wider.names[wider.p - 1], method=method, cluster=cluster)

    @_job
    def subgroups(
        self,
        by: Any,
        level: float = 0.95,
        *,
        scale: Original = None,
        method: IntervalMethod = "profile",
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Pool each subgroup alone: with the fit's penalty and random terms, but no moderators.

        Parameters
        ----------
        by : str or array-like
            A column's name or values. Rows without a value are a subgroup, "(missing)".
        level : float
        scale : {"ratio", "proportion", "correlation"}, optional
            As in `summary`.
        method, cluster
            As in `summary`. Subgroups are often small enough to need "calibrated": the profile
            interval of two studies is enormous. A subgroup of one cluster has no robust interval.

        Returns
        -------
        DataFrame
            Indexed by subgroup: its number of rows, ``studies``; its mean's ``estimate``, its
            limits ``lower`` and ``upper``, and ``pvalue``; its ``tau2``, as in `Fit.tau2`; and any
            other variance parameters. ``status`` is "ok", or names those that the subgroup cannot
            identify, which are NaN. It is fitted without them, so the interval of a single study
            or cluster is for that one alone, and allows for no variation between such.
        """
        link = links.read_link(self._studies, scale)
        from pymc_brpl._inference import subgroups

        table = subgroups.table(self._analysis, by, Method.of(level, method, cluster))
        return links.of_means(table, link)

    @_job
    def profile(self, name: str, values: Any = None) -> pd.Series:
        """Give the penalised likelihood-ratio statistic, indexed by a parameter's values.

        By default the values span the 99% interval and include the estimate.
        """
        return asymptotic.profile(self._analysis, name, values)

    @_job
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
        """Give `summary`'s columns for smooth functions of the parameters.

        ``se`` is by the delta method. A monotone function of one parameter has that parameter's
        limits, and only such a function of a variance keeps the median penalty's centring. A ratio
        whose denominator may be 0 has an infinite limit, with a warning.

        Parameters
        ----------
        quantities : str, list of str, or mapping
            Names of Deterministics of your own model, or a mapping from labels to functions. A
            function is given a mapping from the names in `params` to PyTensor scalars, on the
            scales of `params`. A vector gives a row for each element.
        level : float
            The confidence level, as a proportion.
        null : float or list of float
            The value to test, or one for each row. It is a value of your function, before `scale`
            is applied: with ``scale="ratio"``, the default of 0 tests a ratio of 1. Pass 1 only if
            the function itself returns a ratio. If the value requires a variance of 0, the
            boundary test for that variance is used. An impossible value has a p-value of 0.
        scale : {"ratio", "proportion", "correlation"}, optional
            Take the estimates and limits back from logarithms, logits or Fisher's z. A slope or a
            difference is no proportion or correlation: there it is NaN, with a warning.
        method, cluster
            As in `summary`. Only a function that is linear in the coefficients takes "calibrated"
            or "robust".

        Returns
        -------
        DataFrame
            A row for each quantity, with the columns of `summary`.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> fit = brpl.fit("yi ~ (1 | district)", brpl.datasets.school_calendars(), variance="vi")
        >>> share = lambda p: p["tau2[district]"] / (p["tau2[district]"] + p["tau2"])
        >>> fit.derived({"share": share}).round(3)
               estimate     se  lower  upper  pvalue
        share     0.677  0.132  0.339  0.893     0.0
        """
        link = links.read_link(self._studies, scale)
        how = Method.of(level, method, cluster)
        analysis = self._analysis
        named = quantities.values() if isinstance(quantities, Mapping) else [""]
        variables = self._own_variables if any(isinstance(each, str) for each in named) else None
        expressions, labels = read_quantities(quantities, self._studies, variables)
        nulls = read_vector("null", null)
        if len(nulls) not in (1, len(labels)):
            raise ValueError(
                f"null has {len(nulls)} values, for {len(labels)} quantities. "
                "Give one, or one for each."
            )
        table = derived.table(analysis, expressions, labels, np.resize(nulls, len(labels)), how)
        links.warn_of_null(nulls, link)
        return links.of_quantities(table, expressions, self._studies, link)

    @_job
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
        """Give `summary`'s columns for the mean at each level of a categorical moderator.

        A level's mean is the model's, averaged over the fitted rows with all of them set to that
        level. So it is adjusted for the other moderators, unlike those of `subgroups`.

        Parameters
        ----------
        by : str
            The moderator's column.
        level : float
        versus : optional
            A level, from which each other level's difference is given in place of its mean.
        scale, method, cluster
            As in `summary`.
        """
        link, how = links.read_link(self._studies, scale), Method.of(level, method, cluster)
        table = predictions.means(self._analysis, by, versus, how)
        return links.of_means(table, link) if versus is None else links.of_differences(table, link)

    @_job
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
        """Give the mean effect at given moderators, and the range of a new study's true effect.

        With random terms the new row is in new clusters, and every term adds its variance.

        Parameters
        ----------
        data : DataFrame, mapping or array, optional
            Rows of moderators, which are encoded as the studies' were. A formula needs them named.
            By default the studies' own rows, or a single row if there are no moderators.
        level : float
        scale : {"ratio", "proportion", "correlation"}, optional
            Take the estimate and all limits back from logarithms, logits or Fisher's z; ``se``
            stays as it was fitted. The estimate is then the median of the true effects.
        method, cluster
            For the mean's interval, as in `summary`.
        prediction : {"t", "profile"}
            "t" is the usual estimate ± t * sqrt(tau2 + se²), with t on K - p degrees of freedom, or
            the fewest levels of a term less their coefficients. It takes tau2 as known, so **a 95%
            interval covers as little as 88%** with 20 very unequal studies, and less with more.
            "profile", this package's extension, allows for the error in tau2 and covers about 95%
            or more. Either is widened if need be to hold the mean's interval.

        Returns
        -------
        DataFrame
            The mean's ``estimate``, ``se``, ``lower`` and ``upper``; and ``prediction_lower`` and
            ``prediction_upper``.
        """
        link, how = links.read_link(self._studies, scale), Method.of(level, method, cluster)
        _checks.choice("prediction", prediction, predictions.KINDS)
        return links.of_means(predictions.predict(self._analysis, data, how, prediction), link)

    @_job
    def heterogeneity(self, level: float = 0.95) -> pd.DataFrame:
        """Measure the heterogeneity that the moderators leave.

        Parameters
        ----------
        level : float
            The confidence level, as a proportion.

        Returns
        -------
        DataFrame
            Rows ``Q``, ``tau2``, ``tau``, ``I2`` (in percent) and ``H2``; columns ``estimate``,
            ``lower``, ``upper``, ``df`` (K - p) and ``pvalue``. Q has its χ² test and no interval.
            The other rows carry over tau2's profile interval and its test of tau2 = 0.
            With several variance parameters, each has its row, with the ``df`` of its own test.
            Then come ``I2[term]`` for each term, ``I2[rows]`` for the rows' own tau2, and the
            whole ``I2`` and ``H2``, with profile intervals as by `derived`.
        """
        return heterogeneity.heterogeneity(self._analysis, _checks.level(level))

    def study_effects(self) -> pd.DataFrame:
        """Describe each study in the light of the others.

        Returns
        -------
        DataFrame
            Indexed by study: its ``effect``, its ``fitted`` mean, the best linear prediction of its
            true effect (``shrunken``, ``shrunken_se``), its ``weight`` in percent, its
            ``standardised_residual``, its leverage ``hat``, and its ``cooks_distance``. All treat
            the variance parameters as known. Where rows are correlated, a weight is the row's
            share in the pooled mean, and may be negative; with moderators it is the row's
            precision given the others. Cook's distance is the squared Mahalanobis distance by
            which the coefficients move without the row, with the variance parameters held and any
            priors on the coefficients left out; `leave_one_out` estimates everything again.
        """
        return influence.study_effects(self._analysis)

    def random_effects(self) -> pd.DataFrame:
        """Give the random effects' conditional means, and their standard errors.

        Returns
        -------
        DataFrame
            ``estimate`` and ``se``, indexed by ``term`` and ``level``. A formula's effects are
            deviations from the mean, with the rows' own last, as the term ``rows``. Those of your
            own model are its variables as in `point`. The errors allow for the coefficients'
            uncertainty, and treat the variance parameters as known.
        """
        variables = self._own_variables if self._variables else None  # format 1 has no effects
        return effects.random_effects(self._analysis, variables)

    @_job
    def leave_one_out(
        self, level: float = 0.95, *, cluster: Any = None, progressbar: bool = True
    ) -> pd.DataFrame:
        """Refit without each study in turn; or where rows are correlated, without each cluster.

        Parameters
        ----------
        level : float
        cluster : str or array-like, optional
            A column's name or values. By default, the outermost grouping: the first that is
            nested in no other.
        progressbar : bool
            Whether a run of more than two seconds shows its progress.

        Returns
        -------
        DataFrame
            Indexed by what is left out. Under each parameter's name are the columns of
            `summary`. ``status`` is "ok", or names the parameters that the other studies cannot
            identify, or says why the refit failed; that row is then NaN.
        """
        return influence.leave_one_out(self._analysis, _checks.level(level), cluster)

    @_job
    def simulate(
        self,
        n: int = 10_000,
        random_seed: Seed = None,
        *,
        level: float = 0.95,
        progressbar: bool = True,
    ) -> Simulation:
        """Run `simulate` on these studies, taking the estimates as the truth.

        Variance parameters are reported as variances and correlations, whatever their scales in
        the model. With random terms, each replicate takes some milliseconds.
        """
        from pymc_brpl import simulation

        self._analysis.require_simulable("simulate")
        setting = simulation.Setting.at(self._analysis, self._natural)
        return simulation.run([setting], n, random_seed, level, None, progressbar)[0]

    @functools.cached_property
    def _report(self) -> display.Report:
        try:
            with job_of(self, "summary"):
                table, split = asymptotic.summary(self._analysis, 0.95)
        except (ValueError, ImportError) as error:
            return display.estimates_alone(
                self._studies, self._penalty, self.params, self.se, error
            )
        return display.report(self._analysis, self._ignored, table, split)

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
    """Maximise the likelihood that the studies have."""
    if studies.counts is not None:
        return CountAnalysis(studies, penalty)
    return GaussianAnalysis(studies, penalty, layout, densities, priors)


def variables_of(fit: Fit) -> Variables | None:
    """Give the variables of the user's own model, if the fit is of one."""
    return fit._own_variables


def job_of(fit: Any, name: str) -> AbstractContextManager[Any]:
    """Open a job that shows its progress unless the fit was told not to."""
    return _progress.job(name, getattr(fit, "_progressbar", True))


def analysis_of(fit: Any) -> Analysis:
    """Give the functions that take a Fit their way into it."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of fit or find_map, not {type(fit).__name__}.")
    return fit._analysis
