"""Classes that released pickles name by paths which have since moved.

A model from `meta_regression` is pickled by its user, not by us, so no hook of ours runs when it
is opened. The old paths must therefore be importable.
"""

from __future__ import annotations

import sys
import types

from pymc_brpl._input.encoding import Encoding
from pymc_brpl._input.studies import Studies
from pymc_brpl._search.objective import OwnLogp

_FORMAT_1 = {"_studies": Studies, "_encoding": Encoding, "_objective": OwnLogp}


def register() -> None:
    """Make the old paths lead to today's classes."""
    for name, moved in _FORMAT_1.items():
        module = types.ModuleType(f"pymc_brpl.{name}", __doc__)
        setattr(module, moved.__name__, moved)
        sys.modules[module.__name__] = module
