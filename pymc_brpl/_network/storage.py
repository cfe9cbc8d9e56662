"""The state of a pickled Network, in built-in types and NumPy arrays.

Pickles made by any release must open in every later one. Give a new key a default; never rename
or remove a key.
"""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from pymc_brpl._network.evidence import Evidence, Study
from pymc_brpl._network.fitted import Fitted
from pymc_brpl._storage import formats

_PLAIN = ("reference", "tau2", "progressbar")


def state_of(attributes: dict[str, Any]) -> dict[str, Any]:
    """Give the state from a Network's private attributes."""
    state = {name: attributes[f"_{name}"] for name in _PLAIN}
    return state | asdict(attributes["_fitted"]) | {"format": formats.FORMAT}


def attributes_of(state: dict[str, Any]) -> dict[str, Any]:
    """Undo `state_of`. The model is fitted again when a table first needs it."""
    formats.require_known("Network", state["format"])
    studies = tuple(Study(**fields) for fields in state["evidence"]["studies"])
    evidence = Evidence(**state["evidence"] | {"studies": studies})
    fitted = Fitted(evidence, state["penalty"], state["fixed_tau2"])
    return {f"_{name}": state[name] for name in _PLAIN} | {"_fitted": fitted}
