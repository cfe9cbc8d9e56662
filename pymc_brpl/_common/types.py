"""The types that the package shares."""

from __future__ import annotations

from typing import Literal, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Penalty = Literal["median", "mean", "none"]
Alternative = Literal["two-sided", "less", "greater"]
Missing = Literal["raise", "drop"]
Seed = int | np.random.Generator | np.random.SeedSequence | None

PENALTIES: tuple[Penalty, ...] = ("none", "mean", "median")
ALTERNATIVES = {"two-sided": 0, "less": -1, "greater": 1}  # each with its side

P = ParamSpec("P")
R = TypeVar("R")
