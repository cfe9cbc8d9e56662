"""Find our penalty among a model's Potentials, and test that it is the one for its likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile import ViewOp
from pytensor.graph import ancestors

from pymc_brpl import _internals
from pymc_brpl._algebra.densities import penalty_function
from pymc_brpl._common.types import Penalty
from pymc_brpl._common.wording import quoted
from pymc_brpl._pymc_model.covariance import probes
from pymc_brpl._pymc_model.guard import Guard
from pymc_brpl._pymc_model.model import Reading
from pymc_brpl._pytensor.compiling import Compiled
from pymc_brpl._studies.parameters import to_own
from pymc_brpl.penalties import MARKS

POTENTIAL = "brpl_penalty"
# The powers of ten of the variances at which a penalty is tested, and the error that it may have.
# One that is written on the user's own basis for shared effects has more rounding error.
_SIMPLE_TEST, _MULTILEVEL_TEST = (np.linspace(-6, 3, 10), 1e-6), (np.linspace(-2, 2, 5), 1e-3)


class Potentials(NamedTuple):
    """A model's penalty, and its Potentials other than the right one for that penalty."""

    penalty: Penalty
    others: list[Any]
    is_among_others: bool  # whether a penalty was written by hand, and is not the likelihood's


def penalties_in(model: Any) -> list[tuple[Any, Any]]:
    """Find each use of one of our penalties, as (Potential, marked variable)."""
    return [
        (potential, variable)
        for potential in model.potentials
        for variable in ancestors([potential])
        # Compiling a model can pass a name on to a constant, which is no second use.
        if variable.name in MARKS and variable.owner is not None
    ]


def sort_potentials(reading: Reading, matches: Callable[..., bool]) -> Potentials:
    """Name the model's penalty, and refuse one that we built for what the model no longer is.

    `matches` is the test of a penalty under the model's likelihood, as the one below is.
    """
    model = reading.graph.model
    found = penalties_in(model)
    if len(found) > 1:
        names = quoted(potential.name for potential, _ in found)
        raise ValueError(f"The model has a penalty twice, in {names}. Keep one.")
    if not found:
        return Potentials("none", list(model.potentials), False)
    ((potential, mark),) = found
    penalty = MARKS[mark.name]
    built = potential.name.rpartition("::")[2] == POTENTIAL
    if _is_copy(potential, mark) and matches(reading, mark, penalty, built):
        others = [each for each in model.potentials if each is not potential]
        return Potentials(penalty, others, False)
    if built:
        raise _stale()
    if reading.studies.counts is not None:
        raise ValueError(
            f'The Potential "{potential.name}" holds the penalty for Gaussian effects, which is '
            "not the one for counts. Remove it, and call add_penalty."
        )
    return Potentials(penalty, list(model.potentials), True)


def _stale() -> ValueError:
    return ValueError(
        f'The penalty "{POTENTIAL}" no longer fits the likelihood: the model has changed since it '
        "was added, as pm.do or a further observed variable changes it. Make the change first, on "
        "a model without a penalty, and then call add_penalty. A model that an earlier release "
        "stored may also need to be built again after pm.set_data."
    )


def _is_copy(variable: Any, original: Any) -> bool:
    while variable is not original:
        op = variable.owner.op if variable.owner else None
        if not (op == _internals.tensor_copy or isinstance(op, ViewOp | Guard)):
            return False
        variable = variable.owner.inputs[0]
    return True


def matches(reading: Reading, mark: Any, penalty: Penalty, built: bool) -> bool:
    """Test a penalty against the likelihood: it may have been given another design, or tau."""
    studies = reading.studies
    coordinates = reading.coordinates
    if penalty == "none" or not studies.parameters:
        return True
    (mark,) = reading.graph.lower([mark])
    if set(reading.graph.reads(mark)) - set(reading.roles.dispersions):
        return False
    decades, room = _SIMPLE_TEST if studies.has_one_variance else _MULTILEVEL_TEST
    points = probes(reading.structure, decades, np.random.default_rng(0))
    points = [to_own(studies.parameters, natural) for natural in points]
    try:
        compiled = Compiled(coordinates.inputs, coordinates.freeze([mark]))
        actual = [compiled(*reading.form.arguments(own))[0] for own in points]
    except (ValueError, IndexError, AssertionError, TypeError):
        if built:
            return False
        raise ValueError(
            "The penalty cannot be evaluated. Check that its variance and design have a row for "
            "each study, or let add_penalty build it."
        ) from None
    function = penalty_function(studies, penalty)
    expected = [function(own)[0] for own in points]
    return bool(np.ptp(np.subtract(actual, expected)) < room)
