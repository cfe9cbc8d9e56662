"""Imports point only backwards along the flow of data."""

import ast
from pathlib import Path

import pymc_brpl

PACKAGE = Path(pymc_brpl.__file__).parent
STAGES = [
    "datasets _progress _checks _distributions _internals _studies",  # the ground floor
    "_input effect_sizes",
    "penalties _algebra _graphs _reading models",  # a model with its Potential
    "_search _counts inference _inference",  # the maximum, intervals and tests
    "_report _storage results estimation",  # Fit
    # Leaves, which the stages above may import only inside a function.
    "_sampling posterior iteration rivals",
    "_kernel batch _montecarlo simulation plots",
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


def test_few_private_modules_lie_loose():
    assert len(list(PACKAGE.glob("_[a-z]*.py"))) <= 4


def test_no_two_modules_share_a_name():
    names = [path.stem for path in PACKAGE.rglob("*.py") if path.stem != "__init__"]
    assert sorted(names) == sorted(set(names))


def test_private_names_of_pymc_and_pytensor_lie_in_one_module():
    public = {"pymc", "pytensor"} | {
        f"pytensor.{n}" for n in ("compile", "gradient", "graph", "tensor")
    }
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = {getattr(node, "module", alias.name) for alias in node.names}
                theirs = {m for m in modules if m.partition(".")[0] in ("pymc", "pytensor")}
                assert theirs <= public, path.name
                assert not (theirs and any(a.name.startswith("_") for a in node.names)), path.name
