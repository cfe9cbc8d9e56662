"""The validated studies of a network, from which every table, figure and model starts."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from pymc_brpl._common.types import Array

MAX_STUDIES = 10_000
MAX_TREATMENTS = 200
MAX_ARMS = 50  # of one study
MAX_ALL_ARMS = 30_000
MAX_ROWS = 100_000  # of the table, with its empty rows
# The least ratio of a covariance matrix's eigenvalues. The smallest then has six correct digits.
_LEAST_EIGENVALUE = 1e-10


@dataclass(frozen=True, eq=False)
class Study:
    """effect ~ Normal(d[arms[1:]] - d[arms[0]], covariance + tau2 * (I + 11ᵀ) / 2)."""

    label: Any
    arms: tuple[int, ...]  # each arm's place among the treatments, in rising order; may repeat
    effect: Array  # y: each later arm minus the first
    covariance: Array  # V
    sizes: Array | None = None  # the participants in each arm, where the table gives them

    @property
    def design(self) -> tuple[int, ...]:
        """The treatments that the study compares, each once."""
        return tuple(dict.fromkeys(self.arms))

    @property
    def is_weighable(self) -> bool:
        """Whether the effects are finite, and their covariance matrix is positive definite."""
        if not (np.isfinite(self.effect).all() and np.isfinite(self.covariance).all()):
            return False
        values = np.linalg.eigvalsh(self.covariance)
        return bool(values[0] > _LEAST_EIGENVALUE * values[-1])


@dataclass(frozen=True, eq=False)
class Evidence:
    """The studies of a connected network. Nothing here depends on the reference treatment."""

    treatments: tuple[Any, ...]  # text, or numbers if the table codes them so
    studies: tuple[Study, ...]  # in the order of the table
    effect_name: str  # the left of the formula
    measure: str | None = None  # such as "log_odds_ratio"; None if the table gives estimates
    notes: tuple[str, ...] = ()  # sentences on what was left out or corrected

    @property
    def labels(self) -> pd.Index:
        """The studies' labels."""
        return pd.Index([study.label for study in self.studies], name="study")

    @functools.cached_property
    def has(self) -> np.ndarray:
        """Whether each study, in a row, has each treatment, in a column."""
        has = np.zeros((len(self.studies), len(self.treatments)), dtype=bool)
        for row, study in zip(has, self.studies, strict=True):
            row[list(study.arms)] = True
        return has

    @functools.cached_property
    def direct(self) -> np.ndarray:
        """The number of studies with each two treatments; on the diagonal, with each one."""
        return together(self.has)

    @functools.cached_property
    def designs(self) -> list[tuple[int, ...]]:
        """The distinct sets of treatments that studies compare."""
        return sorted({study.design for study in self.studies})

    @property
    def residual_df(self) -> int:
        """The number of independent comparisons, less those that the treatments' effects use."""
        return sum(len(study.effect) for study in self.studies) - len(self.treatments) + 1

    @property
    def inconsistency_df(self) -> int:
        """The part of the residual degrees of freedom that lies between designs."""
        return sum(len(design) - 1 for design in self.designs) - len(self.treatments) + 1

    def without_unused(self) -> Evidence:
        """Remove the treatments that no study has."""
        used = self.has.any(axis=0)
        if used.all():
            return self
        places = np.cumsum(used) - 1
        studies = [replace(s, arms=tuple(places[list(s.arms)].tolist())) for s in self.studies]
        names = self.names(np.flatnonzero(used))
        return replace(self, treatments=tuple(names), studies=tuple(studies))

    def names(self, positions: Iterable[int]) -> list[Any]:
        """Give the names of some treatments."""
        return [self.treatments[position] for position in positions]

    def pairs(self, first: Iterable[int], second: Iterable[int]) -> pd.MultiIndex:
        """Label the comparisons of some treatments with others."""
        names = [self.names(first), self.names(second)]
        return pd.MultiIndex.from_arrays(names, names=["treatment", "versus"])


def together(has: np.ndarray) -> np.ndarray:
    """Count the studies with each two treatments, from rows of `Evidence.has`."""
    marks = has.astype(float)  # NumPy multiplies integers far more slowly
    return (marks.T @ marks).astype(int)


def parts(direct: np.ndarray) -> np.ndarray:
    """Give treatments the same number if a chain of studies links them."""
    return csgraph.connected_components(direct > 0, directed=False)[1]
