"""The choice among methods for intervals and tests. No other module looks at a method's name."""

from __future__ import annotations

import functools
import pkgutil
from typing import Any, Literal

from pymc_brpl._common import checks
from pymc_brpl.inference._methods.base import Method

IntervalMethod = Literal["profile", "wald", "calibrated", "robust"]  # for type checkers only

# Each method's class is imported on first use, since those that simulate load compiled code.
METHODS = {
    "profile": f"{__name__}.profile:LikelihoodRatio",
    "wald": f"{__name__}.wald:Wald",
    "calibrated": f"{__name__}.calibrated:Calibrated",
    "robust": f"{__name__}.robust:Robust",
    "bootstrap": f"{__name__}.bootstrap:Bootstrap",
}
_load = functools.cache(pkgutil.resolve_name)


def read_method(
    name: Any = "profile", level: Any = 0.95, cluster: Any = None, **more: Any
) -> Method:
    """Validate the arguments that choose a call's method. `more` has the other fields of Method."""
    checks.choice("method", name, METHODS)
    kind = _load(METHODS[name])
    if cluster is not None and not kind.takes_cluster:
        raise ValueError(
            f'cluster= is for method="robust", and method="{name}" would ignore it. Pass '
            'method="robust", or give the clusters a random term in the formula.'
        )
    return kind(name, checks.level(level), cluster, **more)
