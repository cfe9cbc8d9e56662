"""The state of a pickled Fit.

Pickles made by any release must open in every later one. Give a new key a default; never rename
or remove a key. docs/architecture.md lists the formats, and the paths that pickles name.
"""

from __future__ import annotations

from typing import Any

from pymc_brpl._storage import fields, format1, graphs

FORMAT = 4
_PLAIN = ("penalty", "priors", "ignored", "params", "se", "natural", "progressbar")
_GRAPHS = ("logp", "model", "variables")


def state_of(attributes: dict[str, Any]) -> dict[str, Any]:
    """Give the state from a Fit's private attributes."""
    state = {name: attributes[f"_{name}"] for name in _PLAIN}
    state |= {name: graphs.dump_graph(attributes[f"_{name}"]) for name in _GRAPHS}
    return state | {"format": FORMAT, "studies": fields.dump(attributes["_studies"])}


def attributes_of(state: dict[str, Any]) -> dict[str, Any]:
    """Undo `state_of`, for any format up to today's. Graphs stay as bytes."""
    if state.get("format", 1) > FORMAT:
        raise ValueError(
            f"This Fit was stored in format {state['format']}, and this release of pymc_brpl "
            f"opens formats up to {FORMAT}. Upgrade it."
        )
    state = {"progressbar": True} | (state if "format" in state else format1.upgrade(state))
    attributes = {f"_{name}": state[name] for name in (*_PLAIN, *_GRAPHS)}
    return attributes | {"_studies": fields.load(state["studies"])}
