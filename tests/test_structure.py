"""Imports point only backwards along the flow of data."""

import ast
from pathlib import Path

import pymc_brpl

PACKAGE = Path(pymc_brpl.__file__).parent
STAGES = [
    "datasets _checks _columns _moderators _formula _encoding _studies _outcomes",  # studies
    "penalties _scale _logp _graph _terms models",  # a model with its Potential
    "_least_squares _objective",  # the compiled logp
    "_search _newton _profile _prior_profile inference",  # the maximum and the profiles
    "_tables _display _storage results estimation effect_sizes",  # Fit
    # Leaves, which the stages above may import only inside a function.
    "_compat posterior iteration _higher_order rivals",
    "_kernel batch _replicates _bootstrap _tally simulation plots",
]
ORDER = " ".join(STAGES).split()


def imported(path):
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_brpl"):
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


def test_imports_follow_the_flow():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        position = ORDER.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        assert set(imported(path)) <= set(ORDER[: position + 1]), path.name
