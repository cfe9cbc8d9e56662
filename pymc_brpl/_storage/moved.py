"""Keep the paths that earlier pickles name leading to today's objects.

A model is pickled by its user, so no hook of ours runs when it opens.
"""

from __future__ import annotations

import importlib
import sys
import types
from typing import Any

# By an old module and a name in it: the module and the name of today.
MOVED = {
    "_encoding": {"Encoding": "_input.encoding:Encoding"},
    "_objective": {"OwnLogp": "_storage.format1:OwnLogp"},
    "_report.storage": {"load": "_storage.fields:load"},
    "_algebra.callback": {"Callback": "_graphs.callback:Callback"},
    "_algebra.distribution": {
        "MultilevelNormalRV": "_graphs.multilevel:MultilevelNormalRV",
        "_penalty_on": "_graphs.multilevel:_penalty_on",
        "_density_on": "_algebra.densities:density_function",
        "_draw_on": "_algebra.densities:draw_function",
    },
}


class _Forwarder(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        target = MOVED[self.__name__.removeprefix("pymc_brpl.")].get(name)
        if target is None:
            raise AttributeError(name)
        module, attribute = target.split(":")
        return getattr(importlib.import_module(f"pymc_brpl.{module}"), attribute)


def register() -> None:
    """Make the old modules importable."""
    for name in MOVED:
        sys.modules[f"pymc_brpl.{name}"] = _Forwarder(f"pymc_brpl.{name}")
