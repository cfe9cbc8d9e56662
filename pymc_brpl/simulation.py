"""Learn by simulation how the three penalties do on a given set of studies."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Hashable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl import _progress
from pymc_brpl._common import checks
from pymc_brpl._common.types import ALTERNATIVES, PENALTIES, Alternative, Array, Seed
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._input.arguments import read_studies
from pymc_brpl._input.request import NO_EFFECT
from pymc_brpl._montecarlo import replicates
from pymc_brpl._montecarlo.settings import Setting, analyse
from pymc_brpl._montecarlo.tally import NOMINAL, Tally
from pymc_brpl._tables.columns import read_vector

__all__ = ["Simulation", "simulate", "simulate_grid"]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The results of a simulation, with methods that tabulate them.

    You get a Simulation from `simulate` or `Fit.simulate`, and do not create one yourself.

    A replicate is one simulated set of studies, and every replicate is analysed under all three
    penalties. In the tables, every proportion lies between 0 and 1. A column whose name ends in
    ``mcse`` is a Monte Carlo standard error, which shrinks as the number of replicates grows.

    Attributes
    ----------
    n : int
        The number of replicates.
    level : float
        The confidence level of the intervals. The significance level of the tests is ``1 - level``.

    See Also
    --------
    Simulation.summary : The bias of the estimates, and the coverage of the intervals.
    Simulation.pvalues : The distribution of the p-values.
    Simulation.power : The power of the tests.
    plot_simulation : Figures of these results.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> simulation = brpl.simulate(beta=0.5, tau2=0.1, variance=[0.1] * 5, random_seed=1)
    >>> simulation.n, simulation.level
    (10000, 0.95)
    """

    n: int
    level: float
    # Users' pickles hold these fields by name, and this class by its path.
    _names: tuple[str, ...]
    _truth: Array
    _shifts: Array
    _means: dict[str, Array]
    _critical: Array
    _errors: Array

    @property
    def truth(self) -> pd.Series:
        """The true values of the parameters, from which the replicates were drawn.

        Returns
        -------
        pandas.Series
            The coefficients, followed by the variance parameters.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> simulation = brpl.simulate(beta=0.5, tau2=0.1, variance=[0.1] * 5, random_seed=1)
        >>> simulation.truth
        Intercept    0.5
        tau2         0.1
        Name: truth, dtype: float64
        """
        return pd.Series(self._truth.copy(), list(self._names), name="truth")

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimates from each replicate.

        Only the first replicates are kept, up to about 100,000. The other tables use all
        replicates.

        Returns
        -------
        pandas.DataFrame
            A row for each replicate, and a column for each pair of a penalty and a parameter.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> simulation = brpl.simulate(beta=0.5, tau2=0.1, variance=[0.1] * 5, random_seed=1)
        >>> simulation.estimates["median"].median().round(2)
        parameter
        Intercept    0.5
        tau2         0.1
        dtype: float64
        """
        values = (self._errors + self._truth).reshape(len(self._errors), -1)
        return pd.DataFrame(values, columns=self._index()).rename_axis(index="replicate")

    def _index(self) -> pd.MultiIndex:
        return _product(penalty=PENALTIES, parameter=self._names)

    def _mcse(self, proportion: Array) -> Array:
        return np.sqrt(proportion * (1 - proportion) / self.n)

    def summary(self) -> pd.DataFrame:
        """Tabulate the bias of the estimates and the coverage of the intervals under each penalty.

        Returns
        -------
        pandas.DataFrame
            A row for each pair of a penalty and a parameter. Each of these columns is followed by
            its Monte Carlo standard error, such as ``bias_mcse``.

            - ``bias``: the mean of the estimates minus the true value. For counts it is infinite or
              NaN if some replicate has no finite estimate.
            - ``underestimation``: the proportion of estimates that are at most the true value. It
              is 0.5 for an estimator without median bias.
            - ``coverage``: the proportion of two-sided profile confidence sets that hold the true
              value.
            - ``coverage_less``: the same proportion for one-sided sets with an upper limit.
            - ``coverage_greater``: the same proportion for one-sided sets with a lower limit.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> simulation = brpl.simulate(beta=0.5, tau2=0.1, variance=[0.1] * 5, random_seed=1)
        >>> simulation.summary()[["bias", "underestimation", "coverage"]].round(2)
                           bias  underestimation  coverage
        penalty parameter
        none    Intercept -0.00             0.50      0.93
                tau2      -0.03             0.71      0.99
        mean    Intercept -0.00             0.50      0.95
                tau2       0.01             0.59      0.99
        median  Intercept -0.00             0.50      0.97
                tau2       0.05             0.49      0.98
        """
        bias = self._means["error"]
        with np.errstate(invalid="ignore"):
            variance = np.maximum(self._means["square"] - bias**2, 0)
        columns = {"bias": bias, "bias_mcse": np.sqrt(variance / (self.n - 1))}
        for name in ("underestimation", "coverage", "coverage_less", "coverage_greater"):
            columns |= {name: self._means[name], f"{name}_mcse": self._mcse(self._means[name])}
        return _table(columns, self._index())

    @checks.keywords
    def pvalues(self, alternative: Alternative = "two-sided") -> pd.DataFrame:
        """Tabulate the distribution of the p-value when each parameter is tested at its true value.

        If a test is exact, the proportion of its p-values that are at most alpha equals alpha.

        Parameters
        ----------
        alternative : {"two-sided", "less", "greater"}, default "two-sided"
            The alternative hypothesis of the tests.

        Returns
        -------
        pandas.DataFrame
            A row for each penalty, parameter and significance level ``alpha``. There are eleven
            values of ``alpha``, from 0.01 to 0.99.

            - ``proportion``: the proportion of p-values that are at most ``alpha``.
            - ``mcse``: the Monte Carlo standard error of that proportion.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> simulation = brpl.simulate(beta=0.5, tau2=0.1, variance=[0.1] * 5, random_seed=1)
        >>> simulation.pvalues().loc["median", "Intercept"].head(4).round(3)
               proportion   mcse
        alpha
        0.010       0.002  0.000
        0.025       0.011  0.001
        0.050       0.030  0.002
        0.100       0.076  0.003
        """
        checks.choice("alternative", alternative, ALTERNATIVES)
        values = self._means[alternative]
        index = _product(penalty=PENALTIES, parameter=self._names, alpha=NOMINAL.round(3))
        return _table({"proportion": values, "mcse": self._mcse(values)}, index)

    def power(self) -> pd.DataFrame:
        """Tabulate the power of the two-sided test of each coefficient.

        Returns
        -------
        pandas.DataFrame
            A row for each penalty, coefficient and ``shift``. The shift is the true value of the
            coefficient minus its value under the null hypothesis.

            - ``asymptotic``: the power of the usual test, whose critical value comes from the χ²
              distribution.
            - ``simulated``: the power of the test whose critical value comes from the simulation,
              so that its type I error rate is right.
            - ``asymptotic_mcse``, ``simulated_mcse``: the Monte Carlo standard errors of those two
              powers.
            - ``critical_value``: the simulated critical value of the likelihood-ratio statistic.

        Examples
        --------
        >>> import pymc_brpl as brpl
        >>> simulation = brpl.simulate(
        ...     beta=0.5, tau2=0.1, variance=[0.1] * 5, shifts=[0.5, 1], random_seed=1
        ... )
        >>> simulation.power().loc["median", "Intercept"][["asymptotic", "simulated"]].round(2)
               asymptotic  simulated
        shift
        0.0          0.03       0.05
        0.5          0.43       0.53
        1.0          0.94       0.97
        """
        simulated, liberal, strict = np.moveaxis(self._means["simulated"], -1, 0)
        asymptotic = self._means["asymptotic"]
        columns = {
            "asymptotic": asymptotic,
            "asymptotic_mcse": self._mcse(asymptotic),
            "simulated": simulated,
            "simulated_mcse": np.hypot(self._mcse(simulated), (liberal - strict) / 2),
            "critical_value": np.broadcast_to(self._critical[..., :1] ** 2, simulated.shape),
        }
        keys = [
            (penalty, name, shift)
            for penalty in PENALTIES
            for name, shifts in zip(self._names, self._shifts.T, strict=False)
            for shift in shifts
        ]
        return _table(columns, _in_order(keys, ["penalty", "parameter", "shift"]))

    def __repr__(self) -> str:
        table = self.summary()[["bias", "underestimation", "coverage"]]
        return (
            f"Simulation of {self.n:,} replicates, with {100 * self.level:g}% intervals\n\n"
            f"{table.to_string(float_format='{:.3g}'.format)}"
        )


def _in_order(keys: list[tuple[Any, ...]], names: list[str]) -> pd.MultiIndex:
    """Index rows in the given order, with levels to match, so that pandas finds them sorted."""
    codes, levels = zip(
        *(pd.Index(list(part)).factorize() for part in zip(*keys, strict=True)), strict=True
    )
    return pd.MultiIndex(levels, codes, names=names)


def _product(**levels: Any) -> pd.MultiIndex:
    return _in_order(list(itertools.product(*levels.values())), list(levels))


def _table(columns: dict[str, Array], index: pd.MultiIndex) -> pd.DataFrame:
    return pd.DataFrame({name: values.flatten() for name, values in columns.items()}, index)


def _setting(
    *,
    beta: Any = None,
    tau2: Any = None,
    variance: Any = None,
    se: Any = None,
    moderators: Any = None,
    intercept: bool = True,
    shifts: Any = None,
) -> Setting:
    studies = read_studies(NO_EFFECT, None, variance, se, moderators, intercept, missing=None)
    studies.require_simple("simulate", "Fit the studies, and call Fit.simulate.")
    names = studies.coefficients
    keys = [key for key, _ in beta.items()] if isinstance(beta, Mapping | pd.Series) else [None]
    if all(isinstance(key, str) for key in keys):
        for key in keys:
            checks.choice("A name in beta", key, names)
        beta = [beta[name] for name in names if name in beta]
    beta = read_vector("beta", beta)
    if len(beta) != len(names):
        raise ValueError(
            f"beta has length {len(beta)}, but needs a value for each of {quoted(names)}."
        )
    return Setting.of(studies, beta, checks.tau2(tau2), shifts)


def _warn_of_infinite(bias: Array, names: tuple[str, ...]) -> None:
    lost = [
        f'{quoted(np.array(names)[row])} under penalty="{penalty}"'
        for penalty, row in zip(PENALTIES, ~np.isfinite(bias), strict=True)
        if row.any()
    ]
    if lost:
        warn(
            f"Some replicates have no finite estimate of {', or of '.join(lost)}, so that bias is "
            "infinite or NaN. The other columns count those estimates as infinite."
        )


def run(
    settings: list[Setting],
    n: int,
    random_seed: Seed,
    level: float,
    client: Any = None,
    progressbar: bool = True,
) -> list[Simulation]:
    """Simulate each setting from the same seed."""
    n = checks.replicates(n, sum(setting.rows for setting in settings))
    seed = checks.seed(random_seed)
    level = checks.level(level)
    checks.flag("progressbar", progressbar)
    jobs = ((s, block) for s in settings for block in replicates.blocks(seed, n, s.rows))
    simulations = []
    blocks = replicates.run(analyse, jobs, n * len(settings), client)
    with _progress.job("simulate", progressbar), closing(blocks) as results:
        for setting in settings:
            tally = Tally(n, level, setting.boundary)
            while tally.seen < n:
                tally.update(*next(results))
            assert tally.critical is not None
            means = {name: total / n for name, total in tally.totals.items()}
            _warn_of_infinite(means["error"], setting.names)
            counted = means, tally.critical, np.concatenate(tally.errors)
            simulations.append(
                Simulation(n, level, setting.names, setting.truth, setting.shifts, *counted)
            )
    return simulations


@checks.keywords
def simulate(
    *,
    beta: Any,
    tau2: float,
    variance: Any = None,
    se: Any = None,
    moderators: Any = None,
    intercept: bool = True,
    shifts: Any = None,
    n: int = 10_000,
    random_seed: Seed = None,
    level: float = 0.95,
    progressbar: bool = True,
) -> Simulation:
    """Simulate a meta-analysis many times, and analyse each replicate under the three penalties.

    Use this function to learn the bias, the coverage and the power of each penalty for studies of
    given sizes. It draws normally distributed effects of independent studies. For counts or for a
    model with random terms, fit the model and call `Fit.simulate`.

    Parameters
    ----------
    beta : float, array-like or mapping
        The true coefficients, with the intercept first. A mapping gives them by name.
    tau2 : float
        The true between-study variance.
    variance, se : array-like
        The studies' sampling variances, or their standard errors. Give exactly one of the two.
    moderators : array-like or pandas.DataFrame, optional
        A row for each study, and a column for each moderator.
    intercept : bool, default True
        Whether the model has an intercept.
    shifts : array-like, optional
        The differences between a coefficient's true value and its null value at which
        `Simulation.power` gives the power. By default, they run from 0 to 4 standard errors of the
        coefficient.
    n : int, default 10000
        The number of replicates.
    random_seed : int or numpy.random.Generator, optional
        The seed of the random numbers. One seed gives the same results with any number of threads.
    level : float, default 0.95
        The confidence level of the intervals, as a proportion.
    progressbar : bool, default True
        Whether to show a progress bar if the work takes more than two seconds.

    Returns
    -------
    Simulation
        The results. Start with `Simulation.summary` or `plot_simulation`.

    References
    ----------
    Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects meta-analysis
    and meta-regression. Stat Methods Med Res 28(6):1622–1636. doi:10.1177/0962280218771717.

    Examples
    --------
    With five studies, maximum likelihood ("none") underestimates tau2 far more often than half of
    the time, and the median penalty does not.

    >>> import pymc_brpl as brpl
    >>> simulation = brpl.simulate(beta=0.5, tau2=0.1, variance=[0.1] * 5, random_seed=1)
    >>> simulation.summary().xs("tau2", level="parameter")["underestimation"].round(2)
    penalty
    none      0.71
    mean      0.59
    median    0.49
    Name: underestimation, dtype: float64
    """
    setting = _setting(
        beta=beta,
        tau2=tau2,
        variance=variance,
        se=se,
        moderators=moderators,
        intercept=intercept,
        shifts=shifts,
    )
    return run([setting], n, random_seed, level, None, progressbar)[0]


@checks.keywords
def simulate_grid(
    settings: Mapping[Hashable, Mapping[str, Any]],
    *,
    n: int = 10_000,
    random_seed: Seed = None,
    level: float = 0.95,
    client: Any = None,
    progressbar: bool = True,
) -> dict[Hashable, Simulation]:
    """Run `simulate` for many settings, on this computer or on a Dask cluster.

    Every setting starts from the same seed, as in the simulations of Kyriakou, Kosmidis and
    Sartori. So the result for a setting is the one that `simulate` gives with that seed.

    Parameters
    ----------
    settings : mapping
        A mapping from keys of your choice to dicts of the arguments of `simulate`. A dict may hold
        ``beta``, ``tau2``, ``variance``, ``se``, ``moderators``, ``intercept`` and ``shifts``.
    n : int, default 10000
        The number of replicates for each setting.
    random_seed : int or numpy.random.Generator, optional
        The seed of the random numbers. Give one to get the same result every time.
    level : float, default 0.95
        The confidence level of the intervals, as a proportion.
    client : dask.distributed.Client, optional
        The client of a Dask cluster, whose workers must have this package installed. If a worker is
        lost, its work is done again. By default, the work runs on this computer's threads.
    progressbar : bool, default True
        Whether to show a progress bar if the work takes more than two seconds.

    Returns
    -------
    dict
        A `Simulation` for each key of ``settings``.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> settings = {k: {"beta": 0.5, "tau2": 0.1, "variance": [0.1] * k} for k in (5, 20)}
    >>> grid = brpl.simulate_grid(settings, n=2000, random_seed=1)
    >>> for k, simulation in grid.items():
    ...     print(k, simulation.summary().loc[("none", "tau2"), "underestimation"].round(2))
    5 0.71
    20 0.6
    """
    values = settings.values() if isinstance(settings, Mapping) else [None]
    if not all(isinstance(each, Mapping) for each in values):
        raise TypeError(
            'settings must map keys to dicts, as in {"a": {"beta": 0, "tau2": 1, ...}}.'
        )
    known = list(inspect.signature(_setting).parameters)
    validated = []
    for key, arguments in settings.items():
        try:
            for name in arguments:
                checks.choice("An argument", name, known)
            validated.append(_setting(**arguments))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In the setting {key!r}: {error}") from None
    simulations = run(validated, n, random_seed, level, client, progressbar)
    return dict(zip(settings, simulations, strict=True))
