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

from pymc_brpl import _checks, _progress
from pymc_brpl._checks import ALTERNATIVES, PENALTIES, Alternative, Array, Seed
from pymc_brpl._input.arguments import read_studies
from pymc_brpl._input.columns import read_vector
from pymc_brpl._input.request import NO_EFFECT
from pymc_brpl._montecarlo import replicates
from pymc_brpl._montecarlo.settings import Setting, analyse
from pymc_brpl._montecarlo.tally import NOMINAL, Tally

__all__ = ["Simulation", "simulate", "simulate_grid"]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The result of `simulate`. Proportions lie in [0, 1], and `mcse` is their Monte Carlo error.

    Attributes
    ----------
    n : int
        The number of replicates.
    level : float
        The level of the intervals; tests are at 1 - level.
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
        """The values from which the effects were drawn."""
        return pd.Series(self._truth.copy(), list(self._names), name="truth")

    @property
    def estimates(self) -> pd.DataFrame:
        """The first replicates' estimates (about 100,000 at most), by penalty and parameter."""
        values = (self._errors + self._truth).reshape(len(self._errors), -1)
        return pd.DataFrame(values, columns=self._index()).rename_axis(index="replicate")

    def _index(self) -> pd.MultiIndex:
        return _product(penalty=PENALTIES, parameter=self._names)

    def _mcse(self, proportion: Array) -> Array:
        return np.sqrt(proportion * (1 - proportion) / self.n)

    def summary(self) -> pd.DataFrame:
        """Tabulate each method's bias and coverage, by penalty and parameter.

        Returns
        -------
        DataFrame
            ``bias``; ``underestimation``, the probability that the estimate is at most the truth;
            ``coverage`` of the two-sided profile confidence set, and ``coverage_less`` and
            ``coverage_greater`` of the one-sided ones; each followed by its ``_mcse``.
        """
        bias = self._means["error"]
        with np.errstate(invalid="ignore"):
            variance = np.maximum(self._means["square"] - bias**2, 0)
        columns = {"bias": bias, "bias_mcse": np.sqrt(variance / (self.n - 1))}
        for name in ("underestimation", "coverage", "coverage_less", "coverage_greater"):
            columns |= {name: self._means[name], f"{name}_mcse": self._mcse(self._means[name])}
        return _table(columns, self._index())

    @_checks.keywords
    def pvalues(self, alternative: Alternative = "two-sided") -> pd.DataFrame:
        """Tabulate the distribution of the p-value in tests of the true values.

        Returns
        -------
        DataFrame
            By penalty, parameter and ``alpha``: the ``proportion`` of p-values at most alpha, and
            its ``mcse``.
        """
        _checks.choice("alternative", alternative, ALTERNATIVES)
        values = self._means[alternative]
        index = _product(penalty=PENALTIES, parameter=self._names, alpha=NOMINAL.round(3))
        return _table({"proportion": values, "mcse": self._mcse(values)}, index)

    def power(self) -> pd.DataFrame:
        """Tabulate the power of each coefficient's two-sided test.

        Returns
        -------
        DataFrame
            By penalty, coefficient and ``shift``, the true value less the null value: the power at
            the ``asymptotic`` χ² critical value and at the ``simulated`` one, their ``_mcse``, and
            that simulated ``critical_value``.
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
            _checks.choice("A name in beta", key, names)
        beta = [beta[name] for name in names if name in beta]
    beta = read_vector("beta", beta)
    if len(beta) != len(names):
        raise ValueError(
            f"beta has length {len(beta)}, but needs a value for each of {_checks.quoted(names)}."
        )
    return Setting.of(studies, beta, _checks.tau2(tau2), shifts)


def _warn_of_infinite(bias: Array, names: tuple[str, ...]) -> None:
    lost = [
        f'{_checks.quoted(np.array(names)[row])} under penalty="{penalty}"'
        for penalty, row in zip(PENALTIES, ~np.isfinite(bias), strict=True)
        if row.any()
    ]
    if lost:
        _checks.warn(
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
    n = _checks.replicates(n, sum(setting.rows for setting in settings))
    seed, level = _checks.seed(random_seed), _checks.level(level)
    _checks.flag("progressbar", progressbar)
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


@_checks.keywords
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
    """Draw effects for given studies many times, and analyse each set under the three penalties.

    Parameters
    ----------
    beta : float, array-like or mapping
        The true coefficients, the intercept first.
    tau2 : float
        The true between-study variance.
    variance, se, moderators, intercept
        The studies, as arrays for `fit`.
    shifts : array-like, optional
        Distances of a coefficient from its null value at which to find the power. By default, 0 to
        4 of its standard errors.
    n : int
        The number of replicates.
    random_seed : int or Generator, optional
        With the same seed, results are the same for any number of threads.
    level : float
    progressbar : bool
        Whether a run of more than two seconds shows its progress.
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


@_checks.keywords
def simulate_grid(
    settings: Mapping[Hashable, Mapping[str, Any]],
    *,
    n: int = 10_000,
    random_seed: Seed = None,
    level: float = 0.95,
    client: Any = None,
    progressbar: bool = True,
) -> dict[Hashable, Simulation]:
    """Run `simulate` for many settings, on this machine's threads or on a Dask cluster.

    Every setting starts from the same seed, as in the paper, so its result is that of `simulate`.

    Parameters
    ----------
    settings : mapping
        From keys of your choice to dicts of `simulate`'s arguments, from ``beta`` to ``shifts``.
    client : dask.distributed.Client, optional
        Its workers need this package. The work of a lost worker is done again.
    n, random_seed, level, progressbar
        As for `simulate`.
    """
    values = settings.values() if isinstance(settings, Mapping) else [None]
    if not all(isinstance(each, Mapping) for each in values):
        raise TypeError(
            'settings must map keys to dicts, as in {"a": {"beta": 0, "tau2": 1, ...}}.'
        )
    known, validated = list(inspect.signature(_setting).parameters), []
    for key, arguments in settings.items():
        try:
            for name in arguments:
                _checks.choice("An argument", name, known)
            validated.append(_setting(**arguments))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In the setting {key!r}: {error}") from None
    simulations = run(validated, n, random_seed, level, client, progressbar)
    return dict(zip(settings, simulations, strict=True))
