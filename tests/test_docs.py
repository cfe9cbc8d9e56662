"""The manual's code runs, prints what the manual shows, and names everything public."""

import doctest
import importlib.metadata
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import pymc_brpl as brpl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.S)


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text(p))], ids=lambda p: p.name)
def test_code_runs(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in BLOCK.findall(text(page)):
        exec(code, namespace)
        printed = capsys.readouterr().out
        assert printed.split() == shown.split()
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", text(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_interface_page_names_everything_public():
    names = [*brpl.__all__, *brpl.effect_sizes.__all__, *brpl.datasets.__all__]
    names += [name for name in dir(brpl.Fit) if not name.startswith("_")]
    page = text(ROOT / "docs" / "interface.md")
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []
    assert all(hasattr(brpl, name) for name in brpl.__all__)


def test_the_version_is_the_installed_one():
    assert brpl.__version__ == importlib.metadata.version("pymc-brpl")


def test_docstring_examples():
    assert tuple(doctest.testmod(brpl.estimation))[:2] == (0, 3)
    assert tuple(doctest.testmod(brpl.results))[:2] == (0, 4)


def test_the_readmes_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "bcg.py"))
    assert f"```text\n{capsys.readouterr().out}```" in text(ROOT / "README.md")


@pytest.mark.slow
def test_the_paper_script(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["reproduce_paper.py", str(tmp_path), "--replicates", "20"])
    runpy.run_path(str(ROOT / "examples" / "reproduce_paper.py"), run_name="__main__")
    assert len(list(tmp_path.glob("*.png"))) == 9
    assert len(pd.read_csv(tmp_path / "brockwell-gordon.csv")) == 12 * 11 * 3 * 2
