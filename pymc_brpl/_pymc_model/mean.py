"""Read a model's mean as an offset and a design, or name what it is nonlinear in."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted
from pymc_brpl._pymc_model.form import STEP, Coordinates, Form
from pymc_brpl._pymc_model.roles import NONLINEAR
from pymc_brpl._tables.columns import incomplete_rows

_AGREEMENT = 1e-10  # the relative error allowed in the mean
_LINEARITY = 1e-9  # the relative size allowed for its second differences
_STEP_SIZES = 1e-3, 1.0, 1e3, 1e12  # of the steps along which a variable may show a bend


def read_mean(
    coordinates: Coordinates, form: Form, start: Array, labels: pd.Index, rounding: float = 0.0
) -> tuple[Array, Array]:
    """Find the offset and the design, and test them at points of many sizes.

    `rounding` is the error that terms which cancel may leave in the mean.
    """
    p, _, m = form.sizes
    random = np.random.default_rng(0)
    offset = form.mean(start)
    with np.errstate(all="ignore"):
        design = np.column_stack(
            [(form.mean(start, step) - offset) / STEP for step in np.eye(p) * STEP]
        )
    if 0 < np.isnan(offset).sum() < len(offset):
        incomplete_rows({"A moderator in the mean": np.isnan(offset)}, labels, None)

    def holds(own: Array, beta: Array, z: Array | None = None, added: Any = 0.0) -> bool:
        with np.errstate(all="ignore"):
            error = np.abs(form.mean(own, beta, z) - offset - design @ beta - added)
            size = np.abs(offset) + np.abs(design) @ np.abs(beta) + np.abs(added).max()
            room = _AGREEMENT * size + rounding
        return bool(np.isfinite(room).all() and np.all(error <= room))

    def is_linear(beta: Array, z: Array) -> bool:
        with np.errstate(all="ignore"):
            along = (form.mean(start, z=STEP * z) - offset) / STEP
        sizes = np.outer(10.0 ** np.arange(-12, 13, 3), [1, -1]).ravel()
        return all(holds(start, size * beta, size * z, size * along) for size in sizes)

    beta = random.normal(size=p)
    z = random.normal(size=m)
    if not is_linear(beta, z):
        raise ValueError(NONLINEAR.format(_nonlinear(coordinates, form, start, beta, z)))
    for each in coordinates.dispersions:
        moved = start.copy()
        moved[coordinates.places[each.node]] *= 0.6
        if not holds(moved, random.normal(size=p)):
            raise ValueError(
                f'"{each.node.name}" is in both the mean and the variance, which the method needs '
                "separate. If it scales random effects, give those the mean 0; if not, the mean is "
                "nonlinear in it."
            )
    return offset, design


def _nonlinear(coordinates: Coordinates, form: Form, start: Array, beta: Array, z: Array) -> str:
    """Name the variables along which, each by itself, the mean is no straight line."""
    roles = coordinates.roles
    names = []
    for node in [*roles.coefficients, *roles.effects]:
        steps = [0 * beta, 0 * z]
        which = int(node in roles.effects)
        place = coordinates.places[node]
        steps[which][place] = (beta, z)[which][place]
        with np.errstate(all="ignore"):
            for size in _STEP_SIZES:
                sizes = size * np.array([-1, 0, 1, 2])
                line = [form.mean(start, k * steps[0], k * steps[1]) for k in sizes]
                bend = np.abs(np.diff(line, 2, axis=0))
                if not np.all(bend <= _LINEARITY * np.abs(line).max(axis=0)):
                    names.append(node.name)
    return quoted(dict.fromkeys(names)) or "its free variables together (or not finite)"
