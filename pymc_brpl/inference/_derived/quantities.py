"""Estimates, errors, profile intervals and tests for functions of the parameters.

A function is split into outer transforms and a *core*. The core is a contrast, a variance
parameter, or an expression that needs a nonlinear search. The core's confidence set is mapped
through the transforms, and a null value through their inverses. A *break* is a part of the core at
whose zero the core has a pole, a kink or an edge, as a denominator does.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import in_pieces, quoted, warn
from pymc_brpl._numerics.distributions import boundary_pvalue, critical_value
from pymc_brpl._search.analysis import Analysis
from pymc_brpl._search.nonlinear import NonlinearProfile
from pymc_brpl._search.nulls import Null
from pymc_brpl._search.region import Function
from pymc_brpl._tables.columns import read_vector
from pymc_brpl.inference import _tables
from pymc_brpl.inference._derived import monotone, structure
from pymc_brpl.inference._derived.expressions import ONE, Expression, Symbol, total
from pymc_brpl.inference._derived.structure import Equations
from pymc_brpl.inference._derived.transforms import Interval, holds
from pymc_brpl.inference._methods.base import Method, chi_squared_pvalue
from pymc_brpl.inference._methods.profile import restricted

# A statistic within this relative distance of the cut-off agrees with either verdict.
_AGREEMENT_TOLERANCE = 1e-3
_TIE_TOLERANCE = 1e-6  # statistics that differ by less are equal
# A limit may stop short of an accepted null value by this share of its distance from the estimate.
_SHORTFALL_TOLERANCE = 1e-6
_ZERO_DENOMINATOR = 1e-9  # relative to the denominator's largest value in the confidence region
_INFINITE_NULL_MULTIPLE = 1e9  # an infinite null is tested at this multiple of the usual size
_RANK_TOLERANCE = 1e-10  # for deciding whether a contrast is independent of the others
_NOTES = {
    "endless": "{} has an infinite limit, because the data allow a denominator of 0, the "
    "logarithm of 0, or a variance of any size.",
    "split": in_pieces("{}"),
    "edge": "The interval of {} ends where the function does, because the data allow a negative "
    "number under a root or log.",
    "impossible": "The p-value of {} is 0, since it is tested against 0, which it cannot be. Give "
    "its value under no effect: null=1 if your function returns a ratio, not its logarithm.",
    "conflict": "The test and the interval of {} disagree, so what cannot be trusted is NaN. The "
    "likelihood may have several maxima, or the function may not be smooth.",
    "unfound": "NaN stands for a limit or a p-value of {} that the search could not reach. The "
    "function may never take the null value, or may not be smooth there.",
}


def read_nulls(null: Any, labels: pd.Index) -> Array:
    """Give each quantity's null value. A Series that has labels is matched by them."""
    values = read_vector("null", null)
    if isinstance(null, pd.Series) and not null.index.equals(labels):
        is_named = null.index.dtype.kind not in "iu"
        if null.index.is_unique and labels.isin(null.index).all():
            return values[null.index.get_indexer(labels)]
        if is_named:
            raise ValueError(
                f"null is a Series with the labels {quoted(null.index)}, but it needs each "
                f"of {quoted(labels)} once. To match by position, pass null.to_numpy()."
            )
    if len(values) not in (1, len(labels)):
        raise ValueError(
            f"null has {len(values)} values, for {len(labels)} quantities. "
            "Give one, or one for each."
        )
    return np.resize(values, len(labels))


def table(
    analysis: Analysis, quantities: list[Any], labels: pd.Index, null: Array, method: Method
) -> pd.DataFrame:
    """Give a summary's columns for each expression, or NaN for None."""
    method.require(analysis)
    p = analysis.p
    profile = analysis.profile
    point = np.append(profile.beta, profile.natural)
    given = np.array([each is not None for each in quantities])
    found = pd.DataFrame(np.nan, range(len(labels)), _tables.SUMMARY_COLUMNS)
    with np.errstate(all="ignore"):
        estimate = np.array([each.values(point)[each] if each else np.nan for each in quantities])
    _require_estimates(analysis, [*filter(None, quantities)], labels[given], estimate[given])
    rows = [each and structure.as_contrast(each, p) for each in quantities]
    linear = np.array([row is not None for row in rows])
    if len(which := np.flatnonzero(linear)):
        shift = np.array([getattr(quantities[i], "constant", 0.0) for i in which])
        weights = np.array([rows[i] for i in which])
        part = _tables.contrasts(analysis, weights, labels[which], method, null[which] - shift)
        part[["estimate", "lower", "upper"]] += shift[:, None]
        found = part.set_axis(which).reindex(found.index)
    profiles = Profiles(analysis, critical_value(method.level) ** 2)
    noted = defaultdict(list)
    for i in np.flatnonzero(given & ~linear):
        with np.errstate(all="ignore"):
            if method.searches:
                results, notes = profiles.row(quantities[i], estimate[i], null[i])
                row = dict(zip(["lower", "upper", "pvalue"], results, strict=True))
                row["se"] = monotone.delta_se(analysis, quantities[i])
            else:
                row = monotone.columns(analysis, quantities[i], labels[i], method, null[i])
                notes = {"impossible"} if "pvalue" not in row and null[i] == 0 else set()
        for name, value in ({"estimate": estimate[i], "pvalue": 0.0} | row).items():
            found.loc[i, name] = value
        for note in notes:
            noted[note].append(labels[i])
    if noted:
        warn(" ".join(_NOTES[n].format(quoted(noted[n])) for n in _NOTES if n in noted))
    return found.set_axis(labels)


def _require_estimates(
    analysis: Analysis, quantities: list[Expression], labels: pd.Index, estimate: Array
) -> None:
    used = (np.reshape(structure.contrasts_in(e, analysis.p), (-1, analysis.p)) for e in quantities)
    if not (known := np.array([analysis.is_estimable(rows).all() for rows in used])).all():
        analysis.studies.require_estimable(quoted(labels[~known]))
    if not (finite := np.isfinite(estimate)).all():
        if not analysis.estimates_variances:
            raise ValueError(f"{quoted(labels[~finite])} has no estimate, because tau2 has none.")
        raise ValueError(
            f"{quoted(labels[~finite])} is not finite at the estimates, so it has no "
            "estimate. A variance of 0 in a denominator or a logarithm does this; see Fit.params."
        )


class _Test(NamedTuple):
    statistic: float
    pvalue: float
    on_boundary: bool = False


class _Side(NamedTuple):
    """A region in which each of a core's breaks has the sign of its entry in `sizes`."""

    sizes: dict[Expression, float]

    def constraints(self, beta: Array, natural: Array) -> Array:
        """Give a column for each break, which is negative on its other side."""
        shares = [each(beta, natural) / size for each, size in self.sizes.items()]
        return np.reshape(shares, (len(shares), len(beta))).T

    def signed(self, core: Expression, sign: int) -> Function:
        """Give ± the core, extended at and past each break by its limit from this side."""

        def at_most_zero(size: float, values: Array) -> Array:
            return np.where(values / size < _ZERO_DENOMINATOR, np.copysign(0, size), values)

        edits = {each: functools.partial(at_most_zero, size) for each, size in self.sizes.items()}
        return lambda beta, natural: sign * core(beta, natural, edits)


def _sides(search: NonlinearProfile, core: Expression) -> tuple[list[_Side], bool]:
    """Divide the accepted points at a core's breaks. Also say whether some have no value."""
    if not (breaks := structure.breaks(core)):
        has_value = ~np.isnan(search.region.values(core, search.region.accepted))
        return [_Side({})] if has_value.any() else [], False
    for each in breaks:  # add points on and past the break to those that the search keeps
        if not search.region.add_zeros(each) and not search.ratio(each) > search.cut:
            sign = np.sign(search.region.values(each, search.region.accepted)[0])
            search.greatest(total([(each, -sign or 1.0)]))
    _, beta, natural, _ = search.region.accepted
    values = np.array([each(beta, natural) for each in breaks])
    undefined = np.isnan(core(beta, natural))
    sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=1)
    signs = np.sign(values.T[~undefined])
    signs = np.unique(signs[(np.abs(signs) == 1).all(axis=1)], axis=0)
    sides = [_Side(dict(zip(breaks, row * sizes, strict=True))) for row in signs]
    return sides, bool(np.any(undefined & (values < 0)))


def _pieces_in(search: NonlinearProfile, core: Expression) -> tuple[list[Interval], bool]:
    """Give a core's range on each side of its breaks. Also say whether it is cut off."""
    sides, is_cut_off = _sides(search, core)
    # Each side has two ends: the greatest value of minus the core, and that of the core.
    ends = [(side.signed(core, sign), side.constraints) for side in sides for sign in (-1, 1)]
    known = np.reshape([search.greatest_known(*end) for end in ends], (-1, 2))
    found = known.copy()
    for (i, j), end in zip(np.ndindex(known.shape), ends, strict=True):
        # Past a pole, the other side's values may already cover all that this end could add.
        if not np.any((known[:, j] == np.inf) & (-known[:, 1 - j] <= known[i, j])):
            found[i, j] = search.greatest(*end)
    # An end that faces the gap at a pole is no limit, so the best value that is known will do.
    found = np.where(np.isnan(found) & (found == np.inf).any(axis=0), known, found)
    return [(-low, high) for low, high in found], is_cut_off


class Profiles:
    """The confidence sets of expressions at one cut-off, and their tests."""

    def __init__(self, analysis: Analysis, cut: float) -> None:
        self._analysis = analysis
        self._profile = analysis.profile
        self._cut = cut
        self._searches = functools.cache(self._new_searches)
        self._of_core = functools.cache(self._find_pieces)

    def row(
        self, expression: Expression, estimate: float, null: float
    ) -> tuple[list[float], set[str]]:
        """Give limits and a p-value that agree, and the keys of what the user must be told."""
        for _ in range(2):  # the second try starts from all that the first has found
            pieces, notes = self.pieces(expression)
            test = self._test(expression, null)
            gap = np.abs(np.subtract(pieces, null)).min()
            if test.statistic < self._cut and gap < _SHORTFALL_TOLERANCE * abs(estimate - null):
                pieces = [*pieces, (null, null)]
            # An end may be a value that is only approached, so it agrees with either verdict.
            inside = any(low < null < high for low, high in pieces) and "split" not in notes
            outside = not holds(pieces, null) and not np.isnan(pieces).any()
            interval_too_short = outside and test.statistic < self._cut * (1 - _AGREEMENT_TOLERANCE)
            pvalue_too_small = inside and test.statistic > self._cut * (1 + _AGREEMENT_TOLERANCE)
            if not (interval_too_short or pvalue_too_small):
                break
            self._of_core.cache_clear()
        limits = (
            [np.nan] * 2 if interval_too_short else [np.min(pieces) + 0.0, np.max(pieces) + 0.0]
        )
        results = [*limits, np.nan if interval_too_short or pvalue_too_small else test.pvalue]
        starts, ends = np.sort(pieces, axis=0).T
        flags = {
            "conflict" if interval_too_short or pvalue_too_small else "unfound": np.isnan(
                results
            ).any(),
            "endless": np.isinf(limits).any(),
            "split": np.any(
                starts[1:] - ends[:-1] > _AGREEMENT_TOLERANCE * np.abs(starts[1:] - estimate)
            ),
            "impossible": null == 0 and test.statistic == np.inf,
        }
        return results, notes | {key for key, flag in flags.items() if flag}

    def pieces(self, expression: Expression) -> tuple[list[Interval], set[str]]:
        """Give intervals whose union is the confidence set, and notes. NaN marks a failed limit."""
        outer, core = structure.peel(expression)
        pieces, notes = self._of_core(core)
        if outer and np.isnan(pieces).any():
            return [(np.nan, np.nan)], notes
        for transform in reversed(outer):
            if np.min(pieces) < np.min(transform.branches):
                notes = notes | {"edge"}
            pieces = [image for piece in pieces for image in transform.image(*piece)]
        return pieces, notes

    def _find_pieces(self, core: Expression) -> tuple[list[Interval], set[str]]:
        if (simple := self._as_simple({core: 0.0})) is not None:
            rows, null = simple
            (low,), (high,), (split,) = self._profile.limits(rows, self._cut, null.held.tolist())
            return [(low, high)], {"split"} if split else set()
        own, *joined = self._searches_for(core)
        pieces, is_cut_off = _pieces_in(own, core)
        pieces = pieces or [(np.nan, np.nan)]
        for search in joined:
            more, is_also_cut_off = _pieces_in(search, core)
            # A single value says only that tau2 is 0, which is not for a joined fit to say.
            pieces += [(low, high) for low, high in more if low != high]
            is_cut_off |= is_also_cut_off
        return pieces, {"edge"} if is_cut_off else set()

    def _searches_for(self, core: Expression) -> list[NonlinearProfile]:
        p = self._analysis.p
        root = self._profile.root
        rows: list[Array] = []
        for row in structure.contrasts_in(core, p):
            whitened = np.array([*rows, row]) @ root
            whitened /= np.linalg.norm(whitened, axis=1, keepdims=True)
            if np.linalg.matrix_rank(np.nan_to_num(whitened), _RANK_TOLERANCE) > len(rows):
                rows.append(row)
        parameters = tuple(j - p for j in core.positions if j >= p)
        return self._searches(tuple(map(tuple, rows)), parameters)

    def _new_searches(
        self, rows: tuple[Any, ...], parameters: tuple[int, ...]
    ) -> list[NonlinearProfile]:
        matrix = np.reshape(rows, (-1, self._analysis.p))
        return self._profile.nonlinear(matrix, list(parameters), self._cut)

    def _as_simple(self, equations: Equations) -> tuple[Array, Null] | None:
        """Give the contrasts and the null of a hypothesis that needs no search; or None."""
        p = self._analysis.p
        parameters = self._analysis.parameters
        rows = []
        values = []
        natural = np.full(len(parameters), np.nan)
        for each, value in equations.items():
            if (row := structure.as_contrast(each, p)) is not None:
                rows.append(row)
                values.append(value)
            elif isinstance(each, Symbol):
                natural[each.position - p] = value
            else:
                return None
        matrix = np.reshape(rows, (-1, p))
        if len(rows) > 1 and np.linalg.matrix_rank(matrix) < len(rows):
            return None
        return matrix, Null(parameters, list(range(len(rows))), np.array(values), natural)

    def _estimate(self, expression: Expression) -> float:
        return expression(self._profile.beta[None], self._profile.natural[None])[0]

    def _test(self, expression: Expression, null: float) -> _Test:
        """Test the best-fitting part of the null hypothesis. In a tie, prefer an interior part."""
        parts = list(structure.hypotheses(expression, null))
        # An infinite part shows a value that the estimate can have only by rounding.
        is_finite = all(np.isfinite([*each.values()]).all() for each in parts)
        if is_finite and self._estimate(expression) == null:
            return _Test(0.0, 1.0)
        tests = [self._test_of(each) for each in parts]
        if any(np.isnan(test.statistic) for test in tests):
            return _Test(np.nan, np.nan)
        return min(
            tests,
            key=lambda t: t.statistic + _TIE_TOLERANCE * t.on_boundary,
            default=_Test(np.inf, 0.0),
        )

    def _test_of(self, equations: Equations) -> _Test:
        analysis = self._analysis
        simple = self._as_simple(equations)
        for core, value in equations.items():
            if np.isinf(value):
                return self._test_of_pole(core, value)
        if simple is None and len(equations) > 1:
            return _Test(np.nan, np.nan)
        if simple is None:
            ((core, value),) = equations.items()
            gap = total([(core, 1.0), (ONE, -value)])
            own, *joined = (search.ratio(gap) for search in self._searches_for(core))
            # A joined fit gives NaN for a value that only another tau2 could give.
            statistic = np.min([own, *(each for each in joined if not np.isnan(each))])
            return _Test(statistic, float(special.chdtrc(1, statistic)))
        rows, null = simple
        if len(rows):
            statistic = self._profile.hold(rows[None], null.values[None], null.natural[None]).ratio[
                0
            ]
        else:
            statistic = restricted(analysis, null)[0]
        pvalue = chi_squared_pvalue(analysis, null, statistic)
        return _Test(statistic, pvalue, bool(null.edges.any()))

    def _test_of_pole(self, core: Expression, value: float) -> _Test:
        """Test that a core is infinite: its denominator is 0, and its numerator has that sign."""
        if (estimate := self._estimate(core)) == value:
            return _Test(0.0, 1.0)
        top, bottom = structure.fraction(core)
        test = self._test(bottom, 0.0)
        # An estimate that is infinite with the other sign has its denominator on the boundary.
        if not ((test.on_boundary or np.isinf(estimate)) and top.range[0] < 0 < top.range[1]):
            return test
        _, beta, natural, _ = self._searches_for(core)[0].region.accepted
        sizes = np.abs(core(beta, natural))
        size = np.median(sizes[np.isfinite(sizes)])
        statistic = self._test(core, np.copysign(_INFINITE_NULL_MULTIPLE * size, value)).statistic
        if (
            statistic < test.statistic + _AGREEMENT_TOLERANCE
        ):  # the numerator has that sign by itself
            return test
        return _Test(statistic, float(boundary_pvalue(statistic)), True)
