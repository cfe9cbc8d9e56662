"""Network meta-analysis: from a table of arms or comparisons to a Network."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Literal

import pandas as pd
import pymc as pm

from pymc_brpl import _progress
from pymc_brpl._common import checks
from pymc_brpl._common.limits import MAX_MAGNITUDE
from pymc_brpl._common.types import Missing, P, Penalty, R
from pymc_brpl._common.wording import warn
from pymc_brpl._network import designs, display, league, refits, storage
from pymc_brpl._network.arms import MEASURES
from pymc_brpl._network.fitted import Fitted
from pymc_brpl._network.formula import NOT_TAKEN
from pymc_brpl._network.model import build_model
from pymc_brpl._network.reading import read_evidence, read_reference
from pymc_brpl._report import links
from pymc_brpl._report.display import Report
from pymc_brpl.inference import HypothesisTest
from pymc_brpl.inference._rows import prediction as predictions
from pymc_brpl.results import as_job, job_of

__all__ = ["Network", "fit_network"]

NetworkMethod = Literal["profile", "calibrated", "wald"]
Ratio = Literal["ratio"] | None


def _keywords(function: Callable[P, R]) -> Callable[P, R]:
    return checks.keywords(function, NOT_TAKEN)


@_keywords
def fit_network(
    formula: str,
    data: pd.DataFrame,
    *,
    study: Any = "study",
    reference: Any = None,
    variance: Any = None,
    se: Any = None,
    baseline_se: Any = None,
    penalty: Penalty = "median",
    tau2: float | None = None,
    missing: Missing = "raise",
    progressbar: bool = True,
) -> Network:
    """Compare three or more treatments in a network meta-analysis, by penalised likelihood.

    The model assumes that direct and indirect comparisons estimate the same effects, and that all
    comparisons have one between-study variance, ``tau2``. It allows for the correlation between the
    comparisons of a study with more than two arms.

    Parameters
    ----------
    formula : str
        The formula says what a row of the table is. Its left side is evaluated as Python code, so
        never take one from someone you do not trust.

        - ``"log_odds_ratio(events, n) ~ treatment"``: a row is an arm. The other measures are
          ``log_risk_ratio(events, n)``, ``risk_difference(events, n)``,
          ``log_rate_ratio(events, time)``, ``mean_difference(mean, sd, n)``,
          ``hedges_g(mean, sd, n)`` and ``log_ratio_of_means(mean, sd, n)``.
        - ``"mean ~ treatment"``: a row is an arm's own estimate. Give `se` or `variance`.
        - ``"effect ~ first - second"``: a row is the effect of the treatment in the column
          ``first`` minus that of the treatment in ``second``. Give `se` or `variance`. A study
          with more than two arms must have a row for every pair, unless you give `baseline_se`.
    data : pandas.DataFrame
        The table. The rows of a study need not be next to each other. A row that has neither a
        treatment nor any number is skipped.
    study : str or array-like, default "study"
        The label of each row's study, as the name of a column or of a level of the index, or as
        values. Each trial needs a label of its own.
    reference : str or number, optional
        The treatment with which `Network.summary` and `Network.leave_one_out` compare the others.
        It changes no other result. By default, it is the treatment that is in most studies.
    variance : str or array-like, optional
        The sampling variance of each row's estimate, if the formula has no measure.
    se : str or array-like, optional
        The standard error of each row's estimate, in place of `variance`.
    baseline_se : str or array-like, optional
        For a study whose rows compare each arm with one arm, the standard error of that one arm's
        own estimate. It is a standard error even if you give `variance`. It may be missing for
        studies with two arms.
    penalty : {"median", "mean", "none"}, default "median"
        The penalty, as in `fit`. "mean" gives the estimates of restricted maximum likelihood.
    tau2 : float, optional
        A fixed value for the between-study variance. 0 gives the common-effect model.
    missing : {"raise", "drop"}, default "raise"
        Whether a row with a missing value is an error, or is left out with a warning. The other
        arms of its study stay.
    progressbar : bool, default True
        Whether this call, and later the methods of its result, show a progress bar when they take
        more than two seconds.

    Returns
    -------
    Network
        The estimates, with methods for the tables of a paper. Print it to see a summary.

    Raises
    ------
    ValueError
        If the table cannot be fitted, as when the network is disconnected. The message names the
        studies or the treatments at fault.

    Warns
    -----
    UserWarning
        If a study is left out, if most studies have few events, or if the table seems to have a
        mistake, such as a wrong sign or two trials under one label.

    See Also
    --------
    fit : Compare two treatments, with moderators or by the exact likelihood of counts.

    Notes
    -----
    The measures are those of `effect_sizes`. If a study has a zero cell, ½ is added to the cells
    of all its arms. For ``hedges_g``, one standard deviation is pooled over all arms of a study.

    The treatments are in sorted order, unless their column is a pandas Categorical, which gives
    its own order. A network takes no moderators, no components of treatments and no exact
    likelihood of counts. It may have 200 treatments, 10,000 studies and 30,000 arms, with at most
    50 arms in one study.

    References
    ----------
    Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects meta-analysis
    and meta-regression. Stat Methods Med Res 28(6):1622–1636. doi:10.1177/0962280218771717.

    Examples
    --------
    The odds ratios of stopping smoking, from a row for each arm:

    >>> import pymc_brpl as brpl
    >>> arms = brpl.datasets.smoking()
    >>> formula = "log_odds_ratio(events, n) ~ treatment"
    >>> net = brpl.fit_network(formula, arms, study="study", reference="no contact")
    >>> net.summary(scale="ratio").round(2)
                            estimate    se  lower  upper  pvalue
    group counselling           2.40  0.38   1.13   5.37    0.02
    individual counselling      2.04  0.20   1.37   3.16    0.00
    self-help                   1.49  0.33   0.76   3.04    0.23
    tau2                        0.47  0.18   0.22   1.12    0.00

    A row for each comparison, where the trial "b" has three arms:

    >>> import pandas as pd
    >>> pairs = pd.DataFrame(
    ...     [
    ...         ["a", "drug", "placebo", -0.5, 0.2],
    ...         ["b", "drug", "placebo", -0.7, 0.3],
    ...         ["b", "diet", "placebo", -0.2, 0.3],
    ...         ["b", "drug", "diet", -0.5, 0.3],
    ...     ],
    ...     columns=["trial", "first", "second", "effect", "se"],
    ... )
    >>> net = brpl.fit_network("effect ~ first - second", pairs, study="trial", se="se", tau2=0)
    >>> net.summary().round(2)
             estimate    se  lower  upper  pvalue
    diet         0.43  0.27  -0.10   0.97    0.11
    placebo      0.56  0.17   0.24   0.89    0.00
    """
    checks.penalty(penalty)
    checks.flag("progressbar", progressbar)
    tau2 = None if tau2 is None else checks.tau2(tau2)
    if tau2 and tau2 > (most := MAX_MAGNITUDE**2):
        raise ValueError(f"tau2 must be at most {most:g}, but is {tau2:g}. Change the units.")
    with _progress.job("fit_network", progressbar):
        evidence = read_evidence(formula, data, study, variance, se, baseline_se, missing)
        position = read_reference(evidence, reference)
        return Network(Fitted(evidence, penalty, tau2), position, progressbar)


class Network:
    """The estimates of a network meta-analysis, with methods for its tables and tests.

    You get a Network from `fit_network`, and do not create one yourself. Print it to see each
    treatment against the reference. A Network keeps its own copy of the data, so it never changes,
    and it can be saved with ``pickle``.

    A *design* is the set of treatments that a study compares. The *direct* evidence on two
    treatments comes from the studies that have both, and the *indirect* evidence from the others.

    See Also
    --------
    Network.comparisons : Every treatment against every other.
    Network.league : The same comparisons, as a square table for a paper.
    Network.ranking : The treatments in order, the best first.
    Network.inconsistency : The test of whether direct and indirect evidence agree.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> arms = brpl.datasets.diabetes()
    >>> print(brpl.fit_network("mean_difference(mean, sd, n) ~ treatment", arms, study="study"))
    Median BRPL network meta-analysis of mean_difference (26 studies, 10 treatments, 15 designs)
    <BLANKLINE>
                    estimate         se      lower      upper     pvalue
    acarbose         -0.8416     0.2429     -1.343    -0.3425     0.0022
    benfluorex       -0.7333     0.2828       -1.3     -0.132     0.0197
    metformin         -1.127     0.1524     -1.438    -0.8059    <0.0001
    miglitol         -0.9498     0.2292     -1.419    -0.4792     0.0004
    pioglitazone      -1.129     0.2166     -1.582    -0.6736    <0.0001
    rosiglitazone     -1.234     0.1261     -1.496     -0.969    <0.0001
    sitagliptin        -0.57     0.3492     -1.304     0.1636     0.1183
    sulfonylurea     -0.4169     0.2376    -0.9103    0.08339     0.0960
    vildagliptin        -0.7     0.3485     -1.433    0.03252     0.0597
    tau2              0.1052    0.03724    0.04518     0.2608    <0.0001
    <BLANKLINE>
    Each treatment is compared with "placebo".
    95% profile intervals; likelihood-ratio p-values against 0 (no effect, no heterogeneity).
    """

    def __init__(self, fitted: Fitted, reference: int, progressbar: bool = True) -> None:
        self._fitted = fitted
        self._reference = reference
        self._progressbar = progressbar
        self._tau2 = fitted.tau2

    @property
    def treatments(self) -> list[Any]:
        """The names of the treatments.

        Returns
        -------
        list
            The treatments, in the order in which the tables show them.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> formula = "log_odds_ratio(events, n) ~ treatment"
        >>> net = brpl.fit_network(formula, brpl.datasets.smoking(), reference="no contact")
        >>> net.treatments
        ['group counselling', 'individual counselling', 'no contact', 'self-help']
        """
        return list(self._fitted.evidence.treatments)

    @property
    def reference(self) -> Any:
        """The treatment with which `summary` compares the others.

        Returns
        -------
        str or number
            One of `treatments`.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> formula = "log_odds_ratio(events, n) ~ treatment"
        >>> net = brpl.fit_network(formula, brpl.datasets.smoking(), reference="no contact")
        >>> net.reference
        'no contact'
        """
        return self.treatments[self._reference]

    @property
    def tau2(self) -> float:
        """The between-study variance of a comparison of any two treatments.

        Returns
        -------
        float
            The estimate, or the value at which you fixed it with ``tau2=``.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> formula = "log_odds_ratio(events, n) ~ treatment"
        >>> net = brpl.fit_network(formula, brpl.datasets.smoking(), reference="no contact")
        >>> round(net.tau2, 3)
        0.472
        """
        return self._tau2

    @property
    def model(self) -> pm.Model:
        """The penalised PyMC model of this network, for `find_map` or ``pm.sample``.

        Each use of this property builds a new model, so keep it in a variable if you change it.

        Returns
        -------
        pymc.Model
            A model with flat priors, which has these variables:

            - ``beta``: each other treatment minus the reference, on the dimension ``coef``.
            - ``treatment_effect``: the same effects and a 0 for the reference, as a Deterministic
              on the dimension ``treatment``.
            - ``tau2``: the between-study variance, unless you fixed it.
            - ``y``: the observed variable, on the dimension ``comparison``. It holds each later arm
              of a study minus the first, in the order of `treatments`. The studies' true effects
              are integrated out of it.
            - ``brpl_penalty``: the Potential that holds the penalty.

        See Also
        --------
        sample : Draw from the posterior, with a log-likelihood for each study.

        Notes
        -----
        `find_map` gives the estimates and profile intervals of `summary`. But its `Fit` takes each
        comparison as a row, so use the Network for heterogeneity, prediction and leaving out
        studies. If tau2 is fixed and a study has more than two arms, tau2 is part of the model's
        known covariance, and that `Fit` reports it as 0.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> formula = "log_odds_ratio(events, n) ~ treatment"
        >>> net = brpl.fit_network(formula, brpl.datasets.smoking(), reference="no contact")
        >>> brpl.find_map(net.model).params.round(2)
        group counselling         0.87
        individual counselling    0.71
        self-help                 0.40
        tau2                      0.47
        Name: estimate, dtype: float64
        """
        return build_model(self._fitted, self._reference)

    def _link(self, scale: Ratio) -> links.Link:
        measure = self._fitted.evidence.measure
        if scale is not None and not (isinstance(scale, str) and scale == "ratio"):
            raise ValueError(
                f"scale cannot be {scale!r}. A network estimates differences between treatments, "
                'so its only other scale is "ratio", for effects that are logarithms.'
            )
        if scale and measure and not MEASURES[measure].may_be_logarithm:
            raise ValueError(
                f'scale="ratio" is for effects that are logarithms, and {measure} is not one. '
                "Leave scale= out."
            )
        return links.read_link(self._fitted.analysis.studies, scale)

    @as_job
    def summary(
        self, level: float = 0.95, *, scale: Ratio = None, method: NetworkMethod = "profile"
    ) -> pd.DataFrame:
        """Tabulate each treatment against the reference, and the between-study variance.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, as a proportion.
        scale : {"ratio"}, optional
            Turn the estimates and limits of logarithms back into ratios. The standard errors, the
            p-values and ``tau2`` are not transformed.
        method : {"profile", "calibrated", "wald"}, default "profile"
            The method for the intervals and the p-values, as in `Fit.confint`. Use "calibrated" if
            there are fewer than nine residual degrees of freedom, which are the ``df`` of ``Q`` in
            `heterogeneity`. It simulates for each comparison, so it is slow in a large network.

        Returns
        -------
        pandas.DataFrame
            A row for each treatment but the reference, and a row for ``tau2`` unless it is fixed.

            - ``estimate``: the effect of the treatment minus that of the reference.
            - ``se``: its standard error.
            - ``lower``, ``upper``: the limits of the confidence interval.
            - ``pvalue``: the p-value of the test of no difference, or of no heterogeneity.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> formula = "log_odds_ratio(events, n) ~ treatment"
        >>> net = brpl.fit_network(formula, brpl.datasets.smoking(), reference="no contact")
        >>> net.summary(0.9, scale="ratio").round(3)
                                estimate     se  lower  upper  pvalue
        group counselling          2.397  0.378  1.281  4.658   0.024
        individual counselling     2.040  0.199  1.468  2.923   0.001
        self-help                  1.492  0.335  0.852  2.679   0.235
        tau2                       0.472  0.178  0.243  0.967   0.000
        """
        link = self._link(scale)
        table, cautions = self._fitted.summary(self._reference, self._fitted.method(method, level))
        warn(*cautions)
        effects = slice(len(self.treatments) - 1)
        table.iloc[effects] = links.of_means(table.iloc[effects], link)
        return table

    @as_job
    def comparisons(
        self,
        level: float = 0.95,
        *,
        scale: Ratio = None,
        method: NetworkMethod = "profile",
        prediction: Literal["t", "profile"] = "t",
    ) -> pd.DataFrame:
        """Tabulate every treatment against every other, from all the evidence.

        Parameters
        ----------
        level : float, default 0.95
            The level of both intervals, as a proportion.
        scale : {"ratio"}, optional
            Turn the estimates and limits of logarithms back into ratios, as in `summary`.
        method : {"profile", "calibrated", "wald"}, default "profile"
            The method for the confidence intervals and the p-values, as in `summary`.
        prediction : {"t", "profile"}, default "t"
            The method for the prediction interval, as in `Fit.predict`. The t distribution has the
            network's residual degrees of freedom. It treats tau2 as known, and so can cover too
            little.

        Returns
        -------
        pandas.DataFrame
            A row for each ordered pair, indexed by ``treatment`` and ``versus``.

            - ``estimate``: the effect of ``treatment`` minus that of ``versus``.
            - ``se``: its standard error, which is never transformed by ``scale``.
            - ``lower``, ``upper``: the limits of the confidence interval.
            - ``pvalue``: the p-value of the test of no difference. It is not adjusted for the
              number of comparisons.
            - ``prediction_lower``, ``prediction_upper``: the limits of the prediction interval for
              the true effect in a new study.
            - ``studies``: the number of studies that compare the two treatments directly.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> formula = "log_odds_ratio(events, n) ~ treatment"
        >>> net = brpl.fit_network(formula, brpl.datasets.smoking(), reference="no contact")
        >>> table = net.comparisons(scale="ratio")
        >>> table.loc["self-help", ["estimate", "lower", "upper", "studies"]].round(2)
                                estimate  lower  upper  studies
        versus
        group counselling           0.62   0.26   1.43        2
        individual counselling      0.73   0.36   1.48        2
        no contact                  1.49   0.76   3.04        3
        """
        link = self._link(scale)
        checks.choice("prediction", prediction, predictions.KINDS)
        table = self._fitted.comparisons(self._fitted.method(method, level), prediction)
        return links.of_means(table, link)

    @as_job
    def league(
        self, level: float = 0.95, *, scale: Ratio = None, method: NetworkMethod = "profile"
    ) -> pd.DataFrame:
        """Write all comparisons as a square table of text, for a paper.

        **Every cell is the treatment of its row against the treatment of its column**, both above
        and below the diagonal. The name of the index says so. Use `comparisons` for the numbers.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, as a proportion.
        scale : {"ratio"}, optional
            Turn the estimates and limits of logarithms back into ratios, as in `summary`.
        method : {"profile", "calibrated", "wald"}, default "profile"
            The method for the confidence intervals and the p-values, as in `summary`.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each treatment. A cell has the estimate and its confidence
            interval. The diagonal has the names of the treatments.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> formula = "log_odds_ratio(events, n) ~ treatment"
        >>> net = brpl.fit_network(formula, brpl.datasets.smoking(), reference="no contact")
        >>> net.league(scale="ratio")[["no contact", "self-help"]]
                                             no contact            self-help
        row versus column (95% CI)
        group counselling           2.40 (1.13 to 5.37)  1.61 (0.70 to 3.79)
        individual counselling      2.04 (1.37 to 3.16)  1.37 (0.67 to 2.80)
        no contact                           no contact  0.67 (0.33 to 1.32)
        self-help                   1.49 (0.76 to 3.04)            self-help
        """
        link = self._link(scale)
        how = self._fitted.method(method, level)
        treatments = self._fitted.evidence.treatments
        return league.league(self._fitted.comparisons(how), treatments, how.level, link)

    @as_job
    def ranking(
        self, better: Literal["higher", "lower"], *, method: NetworkMethod = "profile"
    ) -> pd.DataFrame:
        """Rank the treatments by their P-scores.

        A treatment's P-score is the mean, over the other treatments, of one minus the one-sided
        p-value of the test that it is the better one. It lies between 0 and 1. A rank does not say
        how large a difference is, so report it beside the `comparisons`.

        Parameters
        ----------
        better : {"higher", "lower"}
            Which values of the outcome are good. You must give this argument. Use "higher" if the
            events are recoveries, and "lower" if they are deaths.
        method : {"profile", "calibrated", "wald"}, default "profile"
            The method for the p-values, as in `summary`.

        Returns
        -------
        pandas.DataFrame
            A row for each treatment, the best first.

            - ``p_score``: the P-score.
            - ``rank``: 1 for the best treatment. Treatments with equal P-scores have one rank.

        References
        ----------
        Rücker G, Schwarzer G (2015). Ranking treatments in frequentist network meta-analysis works
        without resampling methods. BMC Med Res Methodol 15:58.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> formula = "log_odds_ratio(events, n) ~ treatment"
        >>> net = brpl.fit_network(formula, brpl.datasets.smoking(), reference="no contact")
        >>> net.ranking(better="higher").round(2)
                                p_score  rank
        treatment
        group counselling          0.84     1
        individual counselling     0.71     2
        self-help                  0.40     3
        no contact                 0.04     4
        """
        checks.choice("better", better, league.SIGNS)
        table = self._fitted.comparisons(self._fitted.method(method))
        return league.ranking(table, self._fitted.evidence.treatments, better)

    @as_job
    def heterogeneity(
        self, level: float = 0.95, *, method: NetworkMethod = "profile"
    ) -> pd.DataFrame:
        """Measure the heterogeneity between studies, within designs and between them.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, as a proportion.
        method : {"profile", "calibrated", "wald"}, default "profile"
            The method for the interval and the test of ``tau2``, as in `summary`.

        Returns
        -------
        pandas.DataFrame
            The rows and columns of `Fit.heterogeneity`, and two rows that add up to ``Q``:

            - ``Q within designs``: the part from differences between studies with one design.
            - ``Q between designs``: the part from differences between designs.

            A part with no degrees of freedom is 0, and has no p-value.

        Notes
        -----
        The tests of ``Q`` and of its parts assume that tau2 is 0. So heterogeneity alone can make
        ``Q between designs`` large. Use `inconsistency` for a test that allows for it.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> formula = "log_odds_ratio(events, n) ~ treatment"
        >>> net = brpl.fit_network(formula, brpl.datasets.smoking(), reference="no contact")
        >>> net.heterogeneity().round(2)
                           estimate  lower  upper  df  pvalue
        Q                    202.62    NaN    NaN  23    0.00
        tau2                   0.47   0.22   1.12  23    0.00
        tau                    0.69   0.46   1.06  23    0.00
        I2                    86.02  73.74  93.58  23    0.00
        H2                     7.15   3.81  15.58  23    0.00
        Q within designs     187.40    NaN    NaN  16    0.00
        Q between designs     15.22    NaN    NaN   7    0.03
        """
        return designs.heterogeneity(self._fitted, self._fitted.method(method, level))

    @as_job
    def inconsistency(self) -> HypothesisTest:
        """Test whether the studies of different designs agree with each other.

        The model is fitted again with the design-by-treatment terms, which give each design its own
        effects. The Wald statistic of those terms is divided by their number, and is compared with
        the F distribution. If you fixed ``tau2``, the Wald statistic itself is compared with χ².

        Returns
        -------
        HypothesisTest
            The test's ``statistic``, the number of terms as ``df``, and the ``pvalue``. For the F
            test, ``df_denominator`` has the residual degrees of freedom of the larger model.

        Raises
        ------
        ValueError
            If no comparison has evidence from two designs, as when every study compares one
            treatment with placebo. Or if tau2 is estimated, and no design has two studies.

        See Also
        --------
        splits : The direct and the indirect evidence on each pair of treatments.

        Notes
        -----
        The test has little power. A large p-value does not show that the network is consistent.

        References
        ----------
        Higgins JPT, Jackson D, Barrett JK, Lu G, Ades AE, White IR (2012). Consistency and
        inconsistency in network meta-analysis: concepts and models for multi-arm studies. Res Synth
        Methods 3:98–110.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> formula = "log_odds_ratio(events, n) ~ treatment"
        >>> net = brpl.fit_network(formula, brpl.datasets.smoking(), reference="no contact")
        >>> test = net.inconsistency()
        >>> print(f"F = {test.statistic:.2f}, df = {test.df}, p = {test.pvalue:.2f}")
        F = 0.71, df = 7, p = 0.66
        """
        return designs.inconsistency(self._fitted)

    @as_job
    def splits(
        self, level: float = 0.95, *, scale: Ratio = None, method: NetworkMethod = "profile"
    ) -> pd.DataFrame:
        """Compare the direct with the indirect evidence on each pair of treatments.

        For each pair, the model is fitted again, and tau2 too, with one more coefficient. That
        coefficient is the difference between direct and indirect evidence. In the studies that have
        both treatments, half of it is added to one treatment and half is taken from the other.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, as a proportion.
        scale : {"ratio"}, optional
            Turn the estimates and limits of logarithms back into ratios, as in `summary`.
        method : {"profile", "calibrated", "wald"}, default "profile"
            The method for the confidence intervals and the p-values, as in `summary`.

        Returns
        -------
        pandas.DataFrame
            A row for each pair that some studies compare directly, and that stays connected without
            those studies. It is indexed by ``treatment`` and ``versus``, where ``versus`` is the
            earlier of the two in `treatments`. If there is no such pair, the table is empty.

            The columns have two levels. ``direct``, ``indirect`` and ``difference`` each have the
            five columns of `summary`. The difference is the direct estimate minus the indirect one.
            With ``scale="ratio"``, it is a ratio of ratios.

        Raises
        ------
        ValueError
            If tau2 is estimated, and a split would use the only residual degree of freedom.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> formula = "log_odds_ratio(events, n) ~ treatment"
        >>> net = brpl.fit_network(formula, brpl.datasets.smoking(), reference="no contact")
        >>> net.splits()["difference"][["estimate", "pvalue"]].round(2)
                                                       estimate  pvalue
        treatment              versus
        individual counselling group counselling           0.94    0.26
        no contact             group counselling           0.07    0.94
        self-help              group counselling          -0.31    0.71
        no contact             individual counselling     -0.16    0.82
        self-help              individual counselling      0.61    0.41
                               no contact                 -0.20    0.77
        """
        link = self._link(scale)
        return refits.splits(self._fitted, self._fitted.method(method, level), link)

    @as_job
    def leave_one_out(
        self,
        level: float = 0.95,
        *,
        scale: Ratio = None,
        method: NetworkMethod = "profile",
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Fit the network again without each study in turn, with all of that study's arms.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, as a proportion.
        scale : {"ratio"}, optional
            Turn the estimates and limits of logarithms back into ratios, as in `summary`.
        method : {"profile", "calibrated", "wald"}, default "profile"
            The method for the confidence intervals and the p-values, as in `summary`.
        progressbar : bool, default True
            Whether to show a progress bar if the work takes more than two seconds.

        Returns
        -------
        pandas.DataFrame
            A row for each study that is left out. The columns have two levels: each row of
            `summary`, and its five columns.

            The last column, ``status``, is "ok" if everything was estimated. If the study was the
            only link to some treatments, ``status`` names them as disconnected, and they are NaN.
            The whole row is NaN if the other studies fall into separate networks, if none of them
            has the reference, or if they leave no residual degree of freedom for tau2.

        Warns
        -----
        UserWarning
            If any ``status`` is not "ok".

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> formula = "log_odds_ratio(events, n) ~ treatment"
        >>> net = brpl.fit_network(formula, brpl.datasets.smoking(), reference="no contact")
        >>> net.leave_one_out(scale="ratio")["self-help"].head(3).round(2)
                              estimate    se  lower  upper  pvalue
        study
        Reid et al. 1974          1.33  0.25   0.80   2.36    0.25
        Cottraux et al. 1983      1.60  0.34   0.81   3.32    0.17
        Slama et al. 1990         1.49  0.34   0.75   3.08    0.24
        """
        link = self._link(scale)
        how = self._fitted.method(method, level)
        return refits.leave_one_out(self._fitted, self._reference, how, link)

    @functools.cached_property
    def _report(self) -> Report:
        with job_of(self, "summary"):
            return display.report(self._fitted, self._reference)

    def __repr__(self) -> str:
        return self._report.text()

    def _repr_html_(self) -> str:
        return self._report.html()

    def __getstate__(self) -> dict[str, Any]:
        return storage.state_of(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(storage.attributes_of(state))
