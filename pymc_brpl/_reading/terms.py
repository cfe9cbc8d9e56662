"""Sort the terms of a model's logp into the penalty and whatever else the user added."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import tensor_copy

from pymc_brpl import _checks
from pymc_brpl._checks import Array, Penalty
from pymc_brpl._reading.compiling import Compiled
from pymc_brpl._reading.graph import Reading, depends_on
from pymc_brpl.penalties import MARKS, penalty_of


def penalties_in(model: Any) -> list[tuple[Any, Any]]:
    """Find each use of one of our penalties, as (Potential, marked variable)."""
    return [
        (potential, variable)
        for potential in model.potentials
        for variable in ancestors([potential])
        # Compiling a model can pass a name on to a constant, which is no second use.
        if variable.name in MARKS and variable.owner is not None
    ]


def sort_terms(reading: Reading) -> tuple[Penalty, list[Any]]:
    """Name the model's penalty, and list the priors and Potentials that go beyond the paper."""
    model = reading.model
    found = penalties_in(model)
    if len(found) > 1:
        names = _checks.quoted(potential.name for potential, _ in found)
        raise ValueError(f"The model has a penalty twice, in {names}. Keep one.")
    extra = [
        rv
        for rv in model.free_RVs
        if not (isinstance(rv.owner.op, pm.Flat) and model.rvs_to_transforms[rv] is None)
        and not (rv is reading.dispersion and _is_flat_in_tau2(reading))
    ]
    penalty: Penalty = MARKS[found[0][1].name] if found else "none"
    ours = [p for p, mark in found if _is_copy(p, mark) and _matches(reading, mark, penalty)]
    return penalty, extra + [potential for potential in model.potentials if potential not in ours]


def warn_of_priors(extra: list[Any]) -> None:
    """Say that the objective is not the paper's."""
    if extra:
        _checks.warn(
            "The model has priors that are not flat, or Potentials other than the penalty for its "
            f"likelihood: {_checks.quoted(term.name for term in extra)}. They are honoured, so the "
            "estimates, intervals and p-values are no longer the paper's. For those, use pm.Flat "
            "and pm.HalfFlat with add_penalty."
        )


def _is_flat_in_tau2(reading: Reading) -> bool:
    # On a logarithm, HalfFlat is a real constraint: it keeps tau2 above 1.
    if not isinstance(reading.dispersion.owner.op, (pm.Flat, pm.HalfFlat)):
        return False
    low, high = bounds(reading, reading.dispersion)
    return high[0] == np.inf and low[0] <= (-np.inf if reading.scale.logarithm else 0)


def _is_copy(variable: Any, original: Any) -> bool:
    while variable is not original:
        op = variable.owner.op if variable.owner else None
        if not (op == tensor_copy or isinstance(op, ViewOp)):
            return False
        variable = variable.owner.inputs[0]
    return True


def _matches(reading: Reading, mark: Any, penalty: Penalty) -> bool:
    """Test a penalty against the likelihood: it may have been given another design, or tau."""
    if penalty == "none":
        return True
    if depends_on(mark, reading.coefficients):
        return False
    studies, theta = reading.studies, reading.coordinates.theta
    expected = penalty_of(
        1 / reading.variance, pt.as_tensor(studies.design), penalty, studies.loading
    )
    tau2 = (studies.variance.max() or 1.0) / np.max(studies.loading) * np.logspace(-6, 3, 10)
    try:
        gap = Compiled([theta], reading.coordinates.freeze([mark - expected]), batched=1)
        (values,) = gap(reading.scale.from_tau2(tau2))
    except ValueError:
        raise ValueError(
            "The penalty cannot be evaluated. Check that its variance and design have a row for "
            "each study, or let add_penalty build it."
        ) from None
    return bool(np.ptp(values) < 1e-6)


def bounds(reading: Reading, rv: Any) -> tuple[Array, Array]:
    """Give the limits of a variable's support, which its transform maps infinity to."""
    coordinates, transform = reading.coordinates, reading.model.rvs_to_transforms[rv]
    ends = [pt.full_like(coordinates.pieces[rv], end) for end in (-np.inf, np.inf)]
    if transform is not None:
        ends = [transform.backward(end, *rv.owner.inputs) for end in ends]
    function = Compiled([coordinates.beta, coordinates.theta], coordinates.freeze(ends))
    low, high = (np.ravel(end) for end in function(reading.centre, 1.0))
    if isinstance(rv.owner.op, pm.HalfFlat):
        low = np.maximum(low, 0.0)
    return np.minimum(low, high), np.maximum(low, high)


def component_centres(reading: Reading) -> Array:
    """List the priors' centres, then again with each mixture at each of its components in turn."""
    rows, start = [reading.centre], 0
    for rv in reading.coefficients:
        parts = rv.owner.inputs[2:] if isinstance(rv.owner.op, pm.Mixture) else []
        points = reading.coordinates.freeze([support_point(each) for each in (rv, *parts)])
        whole, *centres = Compiled([], points)()
        if len(centres) == 1:  # one distribution, with the components along an axis
            centres = list(np.moveaxis(centres[0], -1 - rv.owner.op.ndim_supp, 0))
        for centre in centres:
            rows.append(reading.centre.copy())
            rows[-1][start : start + whole.size] = np.broadcast_to(centre, whole.shape).ravel()
        start += whole.size
    return np.array(rows)
