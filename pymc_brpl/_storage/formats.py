"""The state of a pickled Fit.

Pickles made by any release must open in every later one. Give a new key a default; never rename
or remove a key. docs/architecture.md lists the formats, and the paths that pickles name.
"""

from __future__ import annotations

from typing import Any

from pymc_brpl._storage import fields, format1, graphs

FORMAT = 5
_PLAIN = ("penalty", "priors", "ignored", "params", "se", "natural", "progressbar")
_GRAPHS = ("logp", "model", "variables")


def state_of(attributes: dict[str, Any]) -> dict[str, Any]:
    """Give the state from a Fit's private attributes."""
    state = {name: attributes[f"_{name}"] for name in _PLAIN}
    state |= {name: graphs.dump_graph(attributes[f"_{name}"]) for name in _GRAPHS}
    return state | {"format": FORMAT, "studies": fields.dump(attributes["_studies"])}


def require_known(kind: str, number: int) -> None:
    """Refuse a pickle of a later release."""
    if number > FORMAT:
        raise ValueError(
            f"This {kind} was stored in format {number}, and this release of pymc_brpl opens "
            f"formats up to {FORMAT}. Upgrade it."
        )


def attributes_of(state: dict[str, Any]) -> dict[str, Any]:
    """Undo `state_of`, for any format up to today's. Graphs stay as bytes."""
    require_known("Fit", state.get("format", 1))
    state = {"progressbar": True} | (state if "format" in state else format1.upgrade(state))
    attributes = {f"_{name}": state[name] for name in (*_PLAIN, *_GRAPHS)}
    return attributes | {"_studies": fields.load(state["studies"])}
