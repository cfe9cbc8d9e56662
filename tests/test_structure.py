"""Imports point only backwards along the flow of data."""

import ast
from pathlib import Path

import pymc_brpl

PACKAGE = Path(pymc_brpl.__file__).parent
STAGES = [
    "datasets _progress _common _internals _numerics _tables _studies",
    "_input effect_sizes",
    "penalties _algebra _pytensor _pymc_model",  # a model with its Potential
    "_search _counts models",  # the maximum and the profiles
    "_kernel batch _montecarlo simulation inference",  # replicates, intervals and tests
    "_report _storage results estimation",  # Fit
    "_network network",  # Network
    "_sampling posterior iteration rivals plots",  # what is done with a Fit
]
ORDER = " ".join(STAGES).split()


def imported(path):
    """Name the package's modules that a file imports, within functions and for types too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path.name} has a relative import."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1:] for name in names if name[0] == "pymc_brpl")


def test_imports_follow_the_flow():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        position = ORDER.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        assert {name[0] for name in imported(path)} <= set(ORDER[: position + 1]), path.name


def test_the_numerical_routines_know_nothing_of_meta_analysis():
    paths = list((PACKAGE / "_numerics").rglob("*.py"))
    assert {"trust_region", "newton", "polynomials"} <= {path.stem for path in paths}
    for path in paths:
        assert {name[0] for name in imported(path)} <= {"_common", "_numerics"}, path.name


def test_no_code_branches_on_a_methods_name():
    names = {"calibrated", "robust", "wald", "bootstrap"}
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        for node in (node for node in nodes if isinstance(node, ast.Compare)):
            constants = {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}
            assert not constants & names, path.name


def test_few_private_modules_lie_loose():
    assert len(list(PACKAGE.glob("_[a-z]*.py"))) <= 4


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
