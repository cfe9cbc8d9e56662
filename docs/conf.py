"""Settings of the site, which the README's command builds.

Its source folder is the repository's root, so that a relative link means the same on the site as it
does in the repository. Nothing is fetched, while the site is built or while it is read.
"""

import os
import shutil
from pathlib import Path

import pymc_brpl

DOCS = Path(__file__).parent

project = "pymc-brpl"
release = pymc_brpl.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]

root_doc = "README"
include_patterns = ["README.md", "docs/**", "examples/*.ipynb", "tests/data/README.md"]
exclude_patterns = [".*", "build", "docs/_templates"]
templates_path = [str(DOCS / "_templates")]
myst_heading_anchors = 4
smartquotes = False  # "median" in a sentence is code that a reader may copy

# The menu starts with these pages. Any others follow, in alphabetical order.
FIRST = (
    "guide counts networks multilevel own-models examples reference interface method validation "
    "performance"
)
PAGES = sorted(page for page in DOCS.iterdir() if page.suffix in (".md", ".rst"))

nb_execution_mode = "force"
nb_execution_in_temp = True  # the notebooks save figures
nb_execution_timeout = 900
nb_execution_raise_on_error = True
nb_merge_streams = True
nb_mime_priority_overrides = [("html", "text/latex", None)]  # it would load MathJax
# Keep progress bars, and other libraries' warnings about the building machine, off the pages.
os.environ["TQDM_DISABLE"] = "1"
os.environ["PYTHONWARNINGS"] = "ignore::FutureWarning,ignore:PyTensor could not link to a BLAS"

default_role = "py:obj"
autodoc_typehints = "none"
autosummary_filename_map = {"pymc_brpl.Fit": "pymc_brpl.Fit-class"}  # some disks ignore case
numpydoc_show_class_members = False
# Every check but three, which demand a line break after the opening quotes, a second paragraph,
# and a See Also section. The reference lists every public name, so all of them are checked.
numpydoc_validation_checks = {"all", "GL01", "ES01", "SA01"}
numpydoc_validation_overrides = {"PR01": ["do not create one yourself"]}  # private constructors

html_theme = "pydata_sphinx_theme"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False
MARKDOWN = ["README", "tests/data/README", *(f"docs/{p.stem}" for p in PAGES if p.suffix == ".md")]
html_sidebars = {page: [] for page in MARKDOWN}
html_theme_options = {
    "header_links_before_dropdown": 5,
    "navbar_align": "left",
    "secondary_sidebar_items": {page: ["page-toc"] for page in MARKDOWN},
}


def add_menu(app, name, source):
    """Give the README its menu here, where a reader of the repository does not see it."""
    if name == root_doc:
        place = {page: i for i, page in enumerate(FIRST.split())}
        pages = sorted((page.stem for page in PAGES), key=lambda page: place.get(page, len(place)))
        entries = [*(f"docs/{page}" for page in pages), "tests/data/README"]
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", "", *entries, "```"])


def find_in_package(app, env, node, text):
    """Let the docstring of any module link to a top-level name, such as `fit`."""
    if node.get("refdomain") != "py":
        return None
    python, target = env.get_domain("py"), f"pymc_brpl.{node['reftarget']}"
    return python.resolve_xref(env, node.get("refdoc"), app.builder, "obj", target, node, text)


def add_index(app, error):
    if error is None and app.builder.name == "html":
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_menu)
    app.connect("missing-reference", find_in_package)
    app.connect("build-finished", add_index)
