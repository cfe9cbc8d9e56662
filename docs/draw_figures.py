"""Redraw the figures of the manual: `python docs/draw_figures.py`.

Each page's examples are run in order. The images that follow an example, before the next one, are
the figures that it draws.
"""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"```python\n(.*?)```(.*?)(?=```python|\Z)", re.S)
IMAGE = re.compile(r"!\[[^\]]*\]\((figures/[^)]+)\)")


def examples(page):
    """Give the code of each example on a page, with the paths of its images."""
    found = EXAMPLE.findall(page.read_text(encoding="utf-8"))
    return [(code, [DOCS / path for path in IMAGE.findall(after)]) for code, after in found]


def save(figure, path):
    """Save a figure with few colours, which keeps the repository small."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=130)
    Image.open(drawn).convert("RGB").quantize(128).save(path, optimize=True)


def draw(page):
    """Run a page up to its last image."""
    steps = examples(page)
    namespace = {}
    while any(paths for _, paths in steps):
        code, paths = steps.pop(0)
        with contextlib.redirect_stdout(io.StringIO()):
            exec(code, namespace)
        if paths:
            for number, path in zip(plt.get_fignums(), paths, strict=True):
                save(plt.figure(number), path)
                print(path.relative_to(DOCS.parent))
        plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # examples save files
        for page in sorted(DOCS.glob("*.md")):
            draw(page)
