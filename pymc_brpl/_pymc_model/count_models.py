"""From the rows of a Binomial or Poisson model to studies that each have one Gaussian effect."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import sparse, special

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import quoted, some_studies
from pymc_brpl._input.events import read_counts
from pymc_brpl._pymc_model.families import is_gaussian
from pymc_brpl._pymc_model.form import Coordinates, jacobian
from pymc_brpl._pymc_model.graph import Graph, evaluating, frozen
from pymc_brpl._pymc_model.observed import Observed, row_labels
from pymc_brpl._pymc_model.predictors import Rows
from pymc_brpl._pytensor.compiling import Compiled
from pymc_brpl._studies.counts import KINDS, Counts
from pymc_brpl._tables.columns import incomplete_rows, study_labels

# The rounding error of a difference between two rows' predictors, which hold their log exposures.
ROUNDING = 1e-11
_NO_PENALTY = "Otherwise use pm.sample without a penalty."
_SEPARATE = (
    "Write the baselines and their scale as variables of their own, and not as elements of the "
    "variables that hold the effects."
)


def as_observed(rows: Rows, arms: np.ndarray | None) -> Observed:
    """Give each study's true effect as the mean. Its noise is a stand-in, with a variance of 1."""
    events = rows.events
    effect = rows.predictor
    if arms is not None:
        first, *others = arms.T
        events = events[first]
        effect = effect[first] - effect[others[0]] if others else effect
    return Observed(events, effect, [pt.ones_like(events)])


def is_reversed(design: Array) -> bool:
    """Say whether the pooled effect lowers the first arm, so that the second is the treated one.

    A random effect is symmetric, so the arm that it raises need not be the treated one.
    """
    constant = design[0, np.ptp(design, axis=0) <= ROUNDING * np.abs(design[0])]
    return bool(np.all((constant if constant.size else design) <= 0))


class Predictors:
    """The rows' events, sizes and linear predictors, evaluated as arrays."""

    def __init__(self, coordinates: Coordinates, rows: Rows, start: Array) -> None:
        self._coordinates = coordinates
        self._start = start
        self.name = quoted(node.name for node in coordinates.graph.observed)
        self._is_timed = coordinates.graph.observed[0].family == "Poisson"
        with evaluating():
            self.events, self.sizes = Compiled([], coordinates.freeze(rows[:2]))()
            self._compiled = Compiled(coordinates.inputs, coordinates.freeze([rows.predictor]))
        self.offset = self.at(start)
        if (bad := ~np.isfinite(self.offset)).any():
            self._require_untransformed(bad)
            raise ValueError(
                f"The linear predictor of {self.name} is not finite for "
                f"{some_studies(pd.Index(np.flatnonzero(bad), name='row'))}. Leave out "
                "rows with a missing moderator, or without a positive exposure."
            )

    def _require_untransformed(self, bad: Mask) -> None:
        """Refuse a coefficient inside a logarithm or a logit, which shows as an infinity at 0."""
        coordinates = self._coordinates
        roles = self._coordinates.roles
        centres = [roles.centres[n].ravel()[coordinates.seen[n]] for n in roles.coefficients]
        if np.isfinite(self.at(self._start, np.concatenate(centres))[bad]).all():
            moved = (n.name for n, c in zip(roles.coefficients, centres, strict=True) if c.any())
            raise ValueError(
                f"The linear predictor of {self.name} is nonlinear in {quoted(moved)}. "
                "Put the prior on the pooled logit or log rate itself, and compute the pooled "
                f"risk or rate from it in a pm.Deterministic. {_NO_PENALTY}"
            )

    def at(self, own: Array, beta: Array | None = None, z: Array | None = None) -> Array:
        """Evaluate the predictors. beta and z are 0 by default."""
        p, _, m = self._coordinates.sizes
        with evaluating():
            return self._compiled(
                np.zeros(p) if beta is None else beta, own, np.zeros(m) if z is None else z
            )[0]

    def log_likelihood(self, predictor: Array) -> float:
        """Give the rows' log-likelihood, up to a constant."""
        if self._is_timed:
            return float(self.events @ predictor - np.exp(predictor).sum())
        return float(self.events @ predictor + self.sizes @ special.log_expit(-predictor))

    def studies(self, pairs: np.ndarray | None) -> tuple[np.ndarray, pd.Index]:
        """Give each study's rows and its label. Its random effect raises the first of two arms."""
        graph = self._coordinates.graph
        roles = self._coordinates.roles
        if not roles.effects:
            studies = len(self.events) if pairs is None else len(pairs)
            for node in filter(is_gaussian, roles.coefficients):
                if roles.centres[node].size >= studies:
                    raise ValueError(
                        f'"{node.name}" has an element for each study of {self.name}, but its '
                        "scale is fixed, as it is after pm.do. So there is no variance to "
                        "estimate. Give the studies' effects a free scale; or give the counts to "
                        "fit, and fix their variance with tau2=."
                    )
            raise ValueError(
                f"The counts in {self.name} have no random effect, which is a pm.Normal variable "
                "with a free scale and an element for each study. For a common effect, use fit "
                "with tau2=0."
            )
        parts = [self._coordinates.places[node] for node in roles.effects]
        loadings = jacobian(lambda z: self.at(self._start, z=z), parts)
        arms = np.arange(len(self.events))[:, None] if pairs is None else pairs
        if pairs is not None:
            loadings = loadings[pairs[:, 0]] - loadings[pairs[:, 1]]
            arms = np.where(loadings.sum(axis=1)[:, None] < 0, pairs[:, ::-1], pairs)
        columns = self._own_effects(sparse.csr_array(loadings), parts)
        labels = row_labels(graph, len(arms)) if pairs is None else None
        if labels is not None and not labels.equals(pd.RangeIndex(len(arms))):
            return arms, labels
        if pairs is not None:
            arms = arms[np.argsort(columns)]
            columns = np.sort(columns)
        first, *others = roles.effects
        centre = roles.centres[first]
        # Bambi gives the effects of a factor with two levels a further axis, of length 1.
        axis = max(graph.axes(first.name, centre.shape), key=len, default=[])
        if others or len(axis) != centre.size:
            return arms, study_labels(pd.RangeIndex(len(arms)))
        return arms, study_labels(pd.Index(axis)[columns])

    def _own_effects(self, loadings: Any, parts: list[slice]) -> np.ndarray:
        """Give the place in z of each study's effect, which must be its own and its only one."""
        effects = self._coordinates.roles.effects
        reach = np.bincount(loadings.indices, minlength=loadings.shape[1])
        shared = [n for n, part in zip(effects, parts, strict=True) if reach[part].max() > 1]
        if correlated := [node.name for node in shared if node.family != "Normal"]:
            raise ValueError(
                f"The random effects {quoted(correlated)} link the rows of {self.name}, "
                "and the penalty for counts is derived for independent studies. Give each study "
                f"an effect of its own with pm.Normal. {_NO_PENALTY}"
            )
        if shared:
            raise ValueError(
                f"Rows of {self.name} share the random effects "
                f"{quoted(node.name for node in shared)}. The penalty for counts needs "
                "one independent effect for each row, or for each pair of arms that has a "
                "baseline of its own. Sum the rows that have the same linear predictor, if that "
                "leaves one for each effect. If they are two arms with a baseline, give their "
                f"difference a random effect too. {_NO_PENALTY}"
            )
        names = quoted(node.name for node in effects)
        if np.diff(loadings.indptr).max() > 1:
            raise ValueError(
                f"A study in {self.name} has several random effects, from {names}, and the penalty "
                f"for counts is derived for one. Keep one for each study. {_NO_PENALTY}"
            )
        sizes = np.abs(loadings).sum(axis=1)
        if not np.ptp(sizes) < ROUNDING * sizes.max():
            raise ValueError(
                f"The random effects {names} have a larger variance in some studies of {self.name} "
                "than in others, or reach only some, and the penalty for counts is derived for "
                "one variance. Give every study an effect with the same scale. If you compare "
                f"two arms, every study needs both arms and a baseline of its own. {_SEPARATE} "
                f"{_NO_PENALTY}"
            )
        return loadings.indices

    def counts(self, arms: np.ndarray, offset: Array, labels: pd.Index) -> Counts:
        """Validate the counts. `offset` is the known part of the studies' effects."""
        totals = self.sizes
        if self._is_timed:
            totals = np.array([float(f"{time:.14g}") for time in np.exp(self.offset)])
        elif np.abs(offset).max() > ROUNDING:
            raise ValueError(
                f"The logit of {self.name} has a known offset, which the penalty for Binomial "
                "counts does not allow. If it shifts a coefficient, as in -2 + 1.5 * mu_raw, move "
                'it into the prior: write pm.Normal("mu", -2, 1.5), and use mu as it is. If it is '
                "the log ratio of two arms' times at risk, give each arm a Poisson row, with a "
                f"baseline for each study. {_NO_PENALTY}"
            )
        kind = [["proportion", "odds_ratio"], ["rate", "rate_ratio"]][self._is_timed][
            arms.shape[1] - 1
        ]
        cells = np.stack([self.events[arms], totals[arms]], axis=2).reshape(len(arms), -1)
        return validated(kind, cells, labels, f" in {self.name}")


def validated(kind: str, cells: Array, labels: pd.Index, place: str = "") -> Counts:
    """Check counts that a model holds, and that pm.set_data may have changed."""
    incomplete_rows({"A count": ~np.isfinite(cells).all(axis=1)}, labels, None)
    titles = [f"{name}{place}" for name in KINDS[kind].arguments]
    return read_counts(kind, cells.astype(float), titles, labels, is_formula=False)


def require_one_variance(coordinates: Coordinates) -> None:
    """Refuse more than one variance parameter."""
    if coordinates.sizes[1] > 1:
        observed = quoted(node.name for node in coordinates.graph.observed)
        raise ValueError(
            f"The counts in {observed} depend on several variance parameters, in "
            f"{quoted(node.name for node in coordinates.roles.dispersions)}, and the "
            "penalty for counts is derived for one. Give the studies' effects one scale. A second "
            "is allowed only for baselines, each of which is shared by exactly two arms and is "
            f"independent of the effects. {_SEPARATE} {_NO_PENALTY}"
        )


def uncancelled(baselines: Iterable[str]) -> ValueError:
    """Say that variables which seemed to be baselines change the arms' difference somewhere."""
    return ValueError(
        "The difference between a study's two arms depends, at some values, on one or more of "
        f"{quoted(baselines)}, as it does through a threshold or a clip. The penalty needs "
        "a difference that is linear in its coefficients, and that does not depend on the "
        f"baseline. Remove that term. {_NO_PENALTY}"
    )


def no_scale(coordinates: Coordinates) -> ValueError:
    """Say that the effects' variance is not a free variable on one of the usual scales."""
    names = quoted(node.name for node in coordinates.roles.dispersions)
    return ValueError(
        f"{names} must be the effects' standard deviation, variance or precision, or the logarithm "
        "of one of those. The penalty for counts allows no softplus or lower limit, and nothing "
        f"added to it, however small. Pass a positive variable to pm.Normal as it is. {_NO_PENALTY}"
    )


def require_no_arm_means(design: Array, names: tuple[str, ...]) -> None:
    """Refuse a mean for each arm, which leaves it open which arm is the treated one."""
    tied = np.ptp(design, axis=0) <= ROUNDING * np.abs(design[0])
    if design[0, tied].min(initial=0) < 0 < design[0, tied].max(initial=0):
        raise ValueError(
            "Only the difference between a study's two arms is analysed, and in that difference "
            f"{quoted(np.array(names)[tied])} are collinear. If each arm has a coefficient "
            "of its own, put one coefficient in both arms and one for the difference in the "
            "treated arm: in Bambi, write arm in place of 0 + arm. Otherwise remove one of them."
        )


def built_counts(graph: Graph, events: Array, labels: pd.Index) -> tuple[Counts, float | None]:
    """Give the counts of a model from `meta_regression`, and its tau2 if that is fixed."""
    (node,) = graph.observed
    _, psi, cells = node.arguments
    with evaluating():
        (cells,) = Compiled([], frozen([cells]))()
        fixed = None if graph.reads(psi) else float(Compiled([], frozen([psi]))()[0][0])
    counts = validated(node.op.kind, cells, labels).with_events(events)
    return validated(counts.kind, counts.cells, labels), fixed
