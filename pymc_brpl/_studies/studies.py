"""The validated studies from which every analysis starts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_brpl._common.types import Array, Mask
from pymc_brpl._common.wording import quoted, suggestion
from pymc_brpl._studies.counts import Counts
from pymc_brpl._studies.parameters import Parameter, Scale
from pymc_brpl._studies.terms import Term, rows_own
from pymc_brpl._tables.alignment import Origin
from pymc_brpl._tables.encoding import Encoding

_RELATIVE_TOLERANCE = 1e-9  # smaller relative coefficients and differences count as 0


@dataclass(frozen=True, eq=False)
class Studies:
    """effect ~ Normal(design @ beta, V + the terms' covariance), with a name for everything.

    By default there is one term, the rows' own tau2, which makes it the paper's model.
    """

    effect: Array
    variance: Array  # the diagonal of V
    design: Array
    coefficients: tuple[str, ...]
    labels: pd.Index
    effect_name: str = "effect"
    encoding: Encoding | None = None
    dropped: tuple[Any, ...] = ()
    has_offset: bool = False  # whether a known part of the mean has been taken from the effects
    terms: tuple[Term, ...] = (rows_own(),)
    parameters: tuple[Parameter, ...] = (Scale(),)
    covariance: Any = None  # V as a sparse matrix, unless it is diagonal
    fixed_tau2: float | None = None
    table: pd.DataFrame | None = None  # the user's rows, for columns that are named later
    origin: Origin | None = None  # absent for a user's own model, and in formats 1 and 2
    counts: Counts | None = None  # with these, `effect` and `variance` are NaN
    # Only a user's own model has the next three.
    redundant: tuple[int, ...] = ()  # the columns of the design that combine earlier ones
    unseen: tuple[str, ...] = ()  # the variables and elements that the likelihood never sees
    baselines: tuple[str, ...] = ()  # the variables that conditioning on total events removes

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "loading" in state:  # format 1
            state = state | {"terms": (rows_own(0, state["loading"]),)}
        vars(self).update({key: value for key, value in state.items() if key != "loading"})

    @property
    def is_informative(self) -> Mask:
        """Mark the rows that carry information. A trial with no events carries none."""
        return (
            np.ones(len(self.effect), bool) if self.counts is None else self.counts.is_informative
        )

    @property
    def residual_df(self) -> int:
        """The number of rows that carry information, less the rank of the design."""
        return int(self.is_informative.sum()) - len(self.coefficients) + len(self.redundant)

    @property
    def independent_columns(self) -> Array:
        """The design without its redundant columns."""
        return np.delete(self.design, self.redundant, axis=1) if self.redundant else self.design

    def orthonormal_design(self) -> Array:
        """Give an orthonormal basis for the span of the design."""
        columns = self.independent_columns
        return np.linalg.qr(columns / np.linalg.norm(columns, axis=0)).Q

    def aliases(self) -> Array:
        """Give columns that span the changes in the coefficients which leave the mean as it is."""
        aliases = np.eye(len(self.coefficients))[:, list(self.redundant)]
        if self.redundant:
            columns = self.independent_columns
            repeated = self.design[:, list(self.redundant)]
            length = np.linalg.norm(columns, axis=0)
            shares = np.linalg.lstsq(columns / length, repeated)[0]
            shares[np.abs(shares) < _RELATIVE_TOLERANCE * np.abs(shares).max(axis=0)] = 0
            aliases[~aliases.any(axis=1)] = -shares / length[:, None]
        return aliases

    @property
    def names(self) -> list[str]:
        """The coefficients, and then the variance parameters."""
        return [*self.coefficients, *(parameter.name for parameter in self.parameters)]

    @property
    def variance_names(self) -> list[str]:
        """The variance parameters in messages and derived tables. The paper's one is tau2."""
        return (
            ["tau2"] if self.has_one_variance else [parameter.name for parameter in self.parameters]
        )

    @property
    def fixed_variance(self) -> float:
        """What a fixed tau2 adds to each row's variance: 0 if there is none."""
        return self.fixed_tau2 or 0.0

    @property
    def known_variance(self) -> Array:
        """The part of each row's variance that is not estimated."""
        return self.variance + self.fixed_variance

    @property
    def shared_terms(self) -> list[Term]:
        """The terms that correlate rows."""
        return [term for term in self.terms if not term.is_diagonal]

    @property
    def is_independent(self) -> bool:
        """Whether no two rows are correlated."""
        return self.covariance is None and not self.shared_terms

    @property
    def has_one_variance(self) -> bool:
        """Whether the rows are independent, and share the only variance that is estimated."""
        # A search along that variance cannot take known variances of which only some are 0.
        alike = self.counts is not None or self.variance.all() or not self.variance.any()
        one_variance = len(self.terms) == 1 and self.fixed_tau2 is None
        return bool(one_variance and self.is_independent and alike)

    @property
    def is_simple(self) -> bool:
        """Whether this is the paper's model: effects whose variance is known + loading * tau2."""
        return self.counts is None and self.has_one_variance

    @property
    def loading(self) -> Array | float:
        """What multiplies tau2. Only a user's own simple model has other values than 1."""
        if not self.has_one_variance:
            return 1.0
        squares = self.terms[0].values[:, 0] ** 2
        return squares if len(squares) > 1 else float(squares[0])

    @property
    def tau2_position(self) -> int | None:
        """The place among the parameters of the rows' own variance, or else of the only one."""
        if self.fixed_tau2 is not None:
            return None
        own = [term for term in self.terms if term.is_diagonal and len(term.values) == 1]
        if len(own) == 1 and self.variance.any():
            return int(own[0].positions[0, 0])
        return 0 if len(self.parameters) == 1 else None

    def tau2(self, natural: Array) -> Array:
        """Give the variance at `tau2_position`, with any constant that multiplies its effects."""
        if len(self.parameters) > 1:
            return natural[..., self.tau2_position]
        added = sum(term.effect_variance() for term in self.terms)
        is_constant = np.ptp(added) <= _RELATIVE_TOLERANCE * np.max(added)
        return natural[..., 0] * (float(f"{np.max(added):.13g}") if is_constant else 1.0)

    def require_estimable(self, purpose: str) -> None:
        """Refuse coefficients that the data alone cannot tell apart."""
        if self.redundant:
            tied = quoted(np.array(self.coefficients)[self.aliases().any(axis=1)])
            raise ValueError(
                f"{purpose} needs coefficients that the data alone tell apart, but the mean "
                f"depends only on combinations of {tied}. Remove one, or set a reference level "
                "to 0."
            )

    def suggestion(self, name: Any, choices: Iterable[str]) -> str:
        """Suggest the nearest choice to an unknown name, or explain that its term became tau2."""
        for written in (term.written for term in self.terms if term.written):
            if name == f"tau2[{written.rpartition('| ')[2][:-1]}]":
                return f'The term {written} has one row in each level, so its variance is "tau2".'
        return suggestion(name, choices)

    def require_simple(self, purpose: str, instead: str) -> None:
        """Refuse what has a meaning only for independent studies with one variance parameter."""
        if not self.is_simple:
            raise ValueError(
                f"{purpose} is for independent studies with one variance parameter to estimate, "
                f"and has no meaning with random terms, a covariance or a fixed tau2. {instead}"
            )

    def known_covariance(self) -> Any:
        """Give V as a sparse matrix."""
        return sparse.diags_array(self.variance) if self.covariance is None else self.covariance

    def take(self, keep: Mask) -> Studies:
        """Keep some rows, with all the columns of the design and all the terms."""
        return replace(
            self,
            effect=self.effect[keep],
            variance=self.variance[keep],
            design=self.design[keep],
            labels=self.labels[keep],
            terms=tuple(term.take(keep) for term in self.terms),
            covariance=None if self.covariance is None else self.covariance[keep][:, keep],
            counts=self.counts and self.counts.take(keep),
            encoding=None,
            table=None,
            origin=None,
        )
