"""The result of an analysis."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm

from pymc_brpl import _checks, inference
from pymc_brpl._checks import Alternative, Penalty, Seed
from pymc_brpl._input.studies import Studies
from pymc_brpl._reading.scale import Scale
from pymc_brpl._report import display, storage, tables
from pymc_brpl._search.objective import OwnLogp
from pymc_brpl.inference import Analysis, HypothesisTest
from pymc_brpl.models import build_model

if TYPE_CHECKING:
    from pymc_brpl.simulation import Simulation

__all__ = ["Fit"]


class Fit:
    """Estimates of a random-effects model, with intervals and tests. Made by `fit` or `find_map`.

    A Fit keeps its own copy of the data, so it never changes, and it can be pickled.
    """

    def __init__(
        self,
        studies: Studies,
        penalty: Penalty,
        scale: Scale,
        priors: tuple[str, ...] = (),
        logp: OwnLogp | None = None,
        model: pm.Model | None = None,
    ) -> None:
        self._studies, self._penalty, self._scale, self._priors = studies, penalty, scale, priors
        # Graphs stay as bytes after unpickling until they are needed, so that the numbers open
        # under another version of PyMC.
        self._logp: OwnLogp | bytes | None = logp
        self._model: pm.Model | bytes | None = model
        self._params, self._se = self._analysis.params, self._analysis.se
        self._tau2 = self._analysis.profile.tau2

    @functools.cached_property
    def _analysis(self) -> Analysis:
        logp = storage.load_graph(self._logp)
        return Analysis(self._studies, self._penalty, self._scale, logp, self._priors)

    @property
    def params(self) -> pd.Series:
        """The estimates: the coefficients, then the variance parameter."""
        return self._series(self._params, "estimate")

    @property
    def se(self) -> pd.Series:
        """Standard errors from the expected information, indexed as `params`."""
        return self._series(self._se, "se")

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values.copy(), [*self._studies.coefficients, self._scale.name], name=name)

    @property
    def tau2(self) -> float:
        """The between-study variance, whatever scale the model holds it on."""
        return self._tau2

    @property
    def penalty(self) -> Penalty:
        """The penalty: "median", "mean" or "none"."""
        return self._penalty

    @functools.cached_property
    def model(self) -> pm.Model:
        """The PyMC model. Setting its data again does not change this Fit."""
        if self._model is None:
            return build_model(self._studies, self._penalty)
        return storage.load_graph(self._model)

    @_checks.keywords
    def summary(
        self,
        level: float = 0.95,
        *,
        ratio: bool = False,
        method: Literal["profile", "calibrated"] = "profile",
    ) -> pd.DataFrame:
        """Tabulate estimates, standard errors, profile intervals and p-values.

        Each coefficient is tested against 0, and the variance parameter against tau2 = 0.

        Parameters
        ----------
        level : float
            The confidence level, as a proportion.
        ratio : bool
            For log effects: exponentiate the coefficients' estimates and limits. Standard errors
            and the variance parameter stay on the log scale.
        method : {"profile", "calibrated"}
            Refer the ratio to χ², or to its simulated distribution; see `confint` and `test`.

        Returns
        -------
        DataFrame
            With columns ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        """
        _checks.flag("ratio", ratio)
        _checks.choice("method", method, ("profile", "calibrated"))
        if method == "calibrated":
            from pymc_brpl._montecarlo import calibrated

            table = calibrated.summary(self._analysis, level)
        else:
            table, split = inference.summary(self._analysis, _checks.level(level))
            inference.warn_of_pieces(split)
        if ratio:
            with np.errstate(over="ignore"):
                table.iloc[:-1, [0, 2, 3]] = np.exp(table.iloc[:-1, [0, 2, 3]].to_numpy())
        return table

    @_checks.keywords
    def confint(
        self,
        level: float = 0.95,
        *,
        alternative: Alternative = "two-sided",
        method: Literal["profile", "wald", "calibrated"] = "profile",
    ) -> pd.DataFrame:
        """Give confidence intervals, as a table with columns ``lower`` and ``upper``.

        Where a confidence set is in pieces, its hull is given with a warning.

        Parameters
        ----------
        level : float
        alternative : {"two-sided", "less", "greater"}
            As in SciPy, "less" gives an upper limit and "greater" a lower one.
        method : {"profile", "wald", "calibrated"}
            Invert the penalised likelihood ratio, or take estimate ± z * se (a variance's lower
            limit stops at 0). "calibrated" inverts the ratio with simulated cut-offs in place of
            χ², and is the one to use with fewer than ten studies. Its draws are fixed, so the same
            data give the same digits. It needs flat priors and one variance parameter.
        """
        _checks.choice("method", method, ("profile", "wald", "calibrated"))
        if method == "calibrated":
            from pymc_brpl._montecarlo import calibrated

            return calibrated.confint(self._analysis, level, alternative)
        return inference.confint(self._analysis, level, alternative, method)

    @_checks.keywords
    def test(
        self,
        null: Mapping[str, float],
        *,
        alternative: Alternative = "two-sided",
        method: Literal["profile", "wald", "bootstrap", "calibrated"] = "profile",
        n: int = 9_999,
        random_seed: Seed = None,
    ) -> HypothesisTest:
        """Test that one or several parameters have given values.

        A null with tau2 = 0 lies on the boundary, and is referred to an equal mixture of χ²
        distributions with df - 1 and df degrees of freedom.

        Parameters
        ----------
        null : mapping
            From names in `params` to values, such as ``{"latitude": 0}``.
        alternative : {"two-sided", "less", "greater"}
            One-sided tests are for a single parameter.
        method : {"profile", "wald", "bootstrap", "calibrated"}
            "bootstrap" refers the profile statistic to its distribution in effects simulated from
            the fit under the null, and reports the p-value's Monte Carlo error as ``mcse``.
            "calibrated" is the test of one parameter that agrees with `confint`'s calibrated
            interval. It reports ``mcse`` too, takes no seed, and resolves p-values down to 1e-8.
        n, random_seed
            The bootstrap's number of replicates, and its seed.
        """
        _checks.choice("method", method, ("profile", "wald", "bootstrap", "calibrated"))
        hypothesis = self._analysis.null(null, alternative)
        if method == "bootstrap":
            from pymc_brpl._montecarlo import bootstrap

            return bootstrap.test(self._analysis, hypothesis, alternative, n, random_seed)
        if method == "calibrated":
            from pymc_brpl._montecarlo import calibrated

            return calibrated.test(self._analysis, hypothesis, alternative)
        return inference.test(self._analysis, hypothesis, alternative, method)

    @_checks.keywords
    def profile(self, name: str, values: Any = None) -> pd.Series:
        """Give the penalised likelihood-ratio statistic, indexed by a parameter's values.

        By default the values span the 99% interval and include the estimate.
        """
        return inference.profile(self._analysis, name, values)

    @_checks.keywords
    def predict(self, data: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Give the mean effect at given moderators, and the range of a new study's true effect.

        Parameters
        ----------
        data : DataFrame, mapping or array, optional
            Rows of moderators, which are encoded as the studies' were. By default the studies' own
            rows, or a single row if there are no moderators.
        level : float

        Returns
        -------
        DataFrame
            The mean's ``estimate``, ``se`` and profile limits ``lower`` and ``upper``; and
            ``prediction_lower`` and ``prediction_upper``, which are estimate ± t * sqrt(tau2 + se²)
            with t on K - p degrees of freedom, widened if need be to hold the profile interval.
        """
        return tables.predict(self._analysis, data, _checks.level(level))

    @_checks.keywords
    def heterogeneity(self, level: float = 0.95) -> pd.DataFrame:
        """Measure the heterogeneity that the moderators leave.

        Returns
        -------
        DataFrame
            Rows ``Q``, ``tau2``, ``tau``, ``I2`` (in percent) and ``H2``; columns ``estimate``,
            ``lower``, ``upper``, ``df`` (K - p) and ``pvalue``. Q has its χ² test and no interval.
            The other rows carry over tau2's profile interval and its test of tau2 = 0.
        """
        return tables.heterogeneity(self._analysis, _checks.level(level))

    def study_effects(self) -> pd.DataFrame:
        """Describe each study in the light of the others.

        Returns
        -------
        DataFrame
            Indexed by study: its ``effect``, its ``fitted`` mean, the best linear prediction of its
            true effect (``shrunken``, ``shrunken_se``), its ``weight`` in percent, and its
            ``standardised_residual``. All treat tau2 as known.
        """
        return tables.study_effects(self._analysis)

    @_checks.keywords
    def leave_one_out(self, level: float = 0.95) -> pd.DataFrame:
        """Refit without each study in turn.

        Returns
        -------
        DataFrame
            Indexed by the study left out. Under each parameter's name are the columns of
            `summary`. ``status`` is "ok", or names the coefficients that the other studies cannot
            identify, and that row is then NaN.
        """
        return tables.leave_one_out(self._analysis, _checks.level(level))

    @_checks.keywords
    def simulate(
        self,
        n: int = 10_000,
        random_seed: Seed = None,
        *,
        level: float = 0.95,
        progressbar: bool = True,
    ) -> Simulation:
        """Run `simulate` on these studies, taking the estimates as the truth.

        The variance parameter is reported as tau2, whatever its scale in the model.
        """
        from pymc_brpl import simulation

        self._analysis.require_meta_analysis("simulate", flat=True)
        setting = simulation.Setting.of(self._studies, self._params[:-1], self._tau2)
        return simulation.run([setting], n, random_seed, level, None, progressbar)[0]

    def _report(self) -> display.Report:
        table, split = inference.summary(self._analysis, 0.95)
        return display.report(self._studies, self._penalty, self._tau2, self._priors, table, split)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, f"_{name}") for name in storage.PLAIN}
        for name in ("logp", "model"):
            graph = getattr(self, f"_{name}")
            state[name] = graph if isinstance(graph, bytes | None) else cloudpickle.dumps(graph)
        return state | storage.dump(self._studies, self._scale)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._studies, self._scale = storage.load(state)
        for name in (*storage.PLAIN, "logp", "model"):
            setattr(self, f"_{name}", state[name])


def analysis_of(fit: Any) -> Analysis:
    """Give the functions that take a Fit their way into it."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of fit or find_map, not {type(fit).__name__}.")
    return fit._analysis
