"""The manual's code runs, prints what the manual shows, and names everything public."""

import doctest
import importlib.metadata
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_brpl as brpl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.S)
examples = runpy.run_path(str(ROOT / "docs" / "draw_figures.py"))["examples"]
# The examples of these names compile a sampler or the kernel.
COMPILES = re.compile("fit_many|simulat|sample|posterior")


def public_members(owner, prefix=""):
    """Give the public objects in a module or a class, and those inside them, by dotted name."""
    names = vars(owner) if inspect.isclass(owner) else owner.__all__
    fields = getattr(owner, "__dataclass_fields__", ())  # the class's own docstring has these
    found = {}
    for name in names:
        if not name.startswith("_") and name not in fields:
            member = found[prefix + name] = getattr(owner, name)
            if inspect.isclass(member) or inspect.ismodule(member):
                found |= public_members(member, f"{prefix}{name}.")
    return found


PUBLIC = public_members(brpl)
del PUBLIC["inference.HypothesisTest"]  # the same class as HypothesisTest


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name == "guide.md"))
        for page in PAGES
        if BLOCK.search(text(page))
    ],
)
def test_code_runs(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for (code, shown), (_, images) in zip(BLOCK.findall(text(page)), examples(page), strict=True):
        exec(code, namespace)
        printed = capsys.readouterr().out
        assert printed.split() == shown.split()
        assert len(images) in (0, len(plt.get_fignums()))
        plt.close("all")


def test_every_figure_follows_the_example_that_draws_it():
    shown = {page.stem: [path for _, paths in examples(page) for path in paths] for page in PAGES}
    assert all(shown[name] for name in ("guide", "counts", "multilevel", "networks"))
    drawn = [path for paths in shown.values() for path in paths]
    assert sorted(drawn) == sorted((ROOT / "docs" / "figures").resolve().iterdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", text(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def guides_block(word):
    (code,) = (code for code, _ in BLOCK.findall(text(ROOT / "docs" / "guide.md")) if word in code)
    return code


def test_the_guides_recipe_keeps_studies_that_have_one_name(monkeypatch):
    table = brpl.datasets.bcg().replace({"trial": {"Ferguson & Simes 1949": "Aronson 1948"}})
    monkeypatch.setattr(brpl.datasets, "bcg", lambda: table)
    namespace = {}
    exec(guides_block("effect_sizes.log_risk_ratio("), namespace)
    assert namespace["trials"]["effect"].tolist() == pytest.approx(
        table["log_rr"].tolist(), abs=1e-6
    )


def test_the_guides_summary_of_findings_has_the_right_numbers():
    namespace = {"brpl": brpl}
    exec(guides_block("control_risks"), namespace)
    ratio = 19 / 1181 / (31 / 1159)
    se = np.sqrt(1 / 19 + 1 / 1181 + 1 / 31 + 1 / 1159)
    ratios = ratio * np.exp(np.array([0, -1.959964, 1.959964]) * se)
    more = 1000 * (0.03 * ratios / (0.97 + 0.03 * ratios) - 0.03)
    stroke = namespace["findings"]["Stroke"]
    assert stroke["odds ratio"] == "{:.2f} ({:.2f} to {:.2f})".format(*ratios)
    assert stroke["more per 1,000"] == "{:.0f} ({:.0f} to {:.0f})".format(*more)


def test_the_reference_lists_everything_public():
    """The site's build then holds each docstring to numpydoc's rules."""
    listed = re.findall(r"^   ~?([\w.]+)$", text(ROOT / "docs" / "reference.rst"), re.M)
    assert sorted(listed) == sorted(PUBLIC)


def test_the_version_is_the_installed_one():
    assert brpl.__version__ == importlib.metadata.version("pymc-brpl")


def test_the_citation_has_this_version():
    assert f"\nversion: {brpl.__version__}\n" in text(ROOT / "CITATION.cff")


def run_examples(name):
    parsed = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    with pd.option_context("display.width", 80, "display.max_columns", None):
        results = runner.run(parsed, out=report.append)
    plt.close("all")
    assert results.attempted, f"{name} has no example."
    assert not results.failed, "".join(report)


@pytest.mark.parametrize("name", [name for name in PUBLIC if not COMPILES.search(name)])
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(name)


@pytest.mark.slow
def test_docstring_examples_that_compile(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in filter(COMPILES.search, PUBLIC):
        run_examples(name)


def test_the_readmes_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "bcg.py"))
    assert f"```text\n{capsys.readouterr().out}```" in text(ROOT / "README.md")


@pytest.mark.slow
def test_the_paper_script(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["reproduce_paper.py", str(tmp_path), "--replicates", "20"])
    runpy.run_path(str(ROOT / "examples" / "reproduce_paper.py"), run_name="__main__")
    assert len(list(tmp_path.glob("*.png"))) == 9
    assert len(pd.read_csv(tmp_path / "brockwell-gordon.csv")) == 12 * 11 * 3 * 2
