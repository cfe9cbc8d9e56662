"""Keep the paths that earlier pickles name leading to today's objects.

A model is pickled by its user, so no hook of ours runs when it opens.
"""

from __future__ import annotations

import importlib
import sys
import types
from typing import Any

# Maps an old module to its new module, or each of its names to a new "module:name".
MOVED: dict[str, str | dict[str, str]] = {
    "_graphs": "_pytensor",
    **{f"_graphs.{name}": f"_pytensor.{name}" for name in ("callback", "compiling", "multilevel")},
    "_reading": "_pymc_model",
    **{
        f"_reading.{name}": f"_pymc_model.{name}"
        for name in ("families", "form", "graph", "observed", "potential", "priors", "variables")
    },
    "_input.encoding": "_tables.encoding",
    "_encoding": {"Encoding": "_tables.encoding:Encoding"},
    "_objective": {"OwnLogp": "_storage.format1:OwnLogp"},
    "_report.storage": {"load": "_storage.fields:load"},
    "_algebra.callback": {"Callback": "_pytensor.callback:Callback"},
    "_algebra.distribution": {
        "MultilevelNormalRV": "_pytensor.multilevel:MultilevelNormalRV",
        "_penalty_on": "_pytensor.multilevel:_penalty_on",
        "_density_on": "_algebra.densities:density_function",
        "_draw_on": "_algebra.densities:draw_function",
    },
}


class _Forwarder(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        moved = MOVED[self.__name__.removeprefix("pymc_brpl.")]
        target = f"{moved}:{name}" if isinstance(moved, str) else moved.get(name)
        if target is None or name.startswith("__"):
            raise AttributeError(name)
        module, attribute = target.split(":")
        return getattr(importlib.import_module(f"pymc_brpl.{module}"), attribute)


def register() -> None:
    """Make the old modules importable."""
    for name in MOVED:
        sys.modules[f"pymc_brpl.{name}"] = _Forwarder(f"pymc_brpl.{name}")
