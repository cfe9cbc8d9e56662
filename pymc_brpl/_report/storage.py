"""What a pickled Fit holds: built-in types and NumPy arrays, which outlive library versions.

Pickles made by any release must open in every later one. Give a new key a default in `load`;
never rename or remove a key, and keep the class at pymc_brpl.results.Fit. A stored model or logp
also refers to Studies, Encoding and OwnLogp by their paths: see moved.py.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import cloudpickle
import pandas as pd

from pymc_brpl._input.encoding import Encoding
from pymc_brpl._input.studies import Studies
from pymc_brpl._reading.scale import Scale

PLAIN = ("penalty", "priors", "params", "se", "tau2")


def dump(studies: Studies, scale: Scale) -> dict[str, Any]:
    """Take studies and a scale apart."""
    fields = vars(studies) | {"labels": studies.labels.tolist()}
    if studies.encoding is not None:
        columns = {
            name: _dump_column(values) for name, values in studies.encoding.moderators.items()
        }
        fields["encoding"] = vars(studies.encoding) | {"moderators": columns}
    return {"studies": fields, "scale": dataclasses.asdict(scale)}


def _dump_column(values: pd.Series) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.codes.to_numpy(), values.cat.categories.tolist(), values.cat.ordered
    return values.to_numpy()


def load(state: dict[str, Any]) -> tuple[Studies, Scale]:
    """Put together what `dump` took apart."""
    fields = dict(state["studies"])
    fields["labels"] = pd.Index(fields["labels"], name="study")
    if fields["encoding"] is not None:
        columns = {
            name: pd.Categorical.from_codes(*values) if isinstance(values, tuple) else values
            for name, values in fields["encoding"]["moderators"].items()
        }
        moderators = pd.DataFrame(columns, index=pd.RangeIndex(len(fields["labels"])))
        fields["encoding"] = Encoding(**fields["encoding"] | {"moderators": moderators})
    return Studies(**fields), Scale(**state["scale"])


def load_graph(graph: Any) -> Any:
    """Open a user's model or logp if it is still stored as bytes."""
    if not isinstance(graph, bytes):
        return graph
    try:
        return cloudpickle.loads(graph)
    except Exception as error:
        raise ValueError(
            "This Fit holds a model of your own, which the installed PyMC cannot open. Its params, "
            "se and tau2 are intact; for the rest, use the PyMC version that made it."
        ) from error
