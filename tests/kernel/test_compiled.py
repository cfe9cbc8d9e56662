"""The kernel as a guest in a process: its cache, its notice, and its threads."""

import os
import shutil
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest

import pymc_brpl as brpl
from pymc_brpl import _kernel
from pymc_brpl._kernel import compiled, entry, prepare

PACKAGE = Path(brpl.__file__).parent
FIT = """
import warnings, pymc_brpl as brpl
warnings.simplefilter("error")
warnings.filterwarnings("ignore", ".*could not be fitted")
result = brpl.fit_many([1, 2, 9], variance=[1, 1, 1000], penalty="mean")
print(result["status"].item(), float(result["beta"][0]))
"""


def run(script, folder=PACKAGE.parent, **variables):
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=folder,
        env=os.environ | {name: str(value) for name, value in variables.items()},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")


@pytest.fixture
def installed(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    ignore = shutil.ignore_patterns("__pycache__")
    return Path(shutil.copytree(PACKAGE, tmp_path / "pymc_brpl", ignore=ignore))


def kernel_modules():
    return [module for name, module in sys.modules.items() if "pymc_brpl._kernel." in name]


def test_the_fingerprint_follows_every_file_and_imported_constant(monkeypatch, tmp_path):
    seen = [compiled.fingerprint()]
    assert seen[0] in entry.fit_rows.__qualname__
    for module in kernel_modules():
        changed = tmp_path / module.__name__
        changed.write_bytes(Path(module.__file__).read_bytes() + b"\n")
        monkeypatch.setattr(module, "__file__", str(changed))
        seen.append(compiled.fingerprint())
    monkeypatch.setattr(prepare, "_RATIO", 100.0)
    seen.append(compiled.fingerprint())
    assert len(set(seen)) == len(list((PACKAGE / "_kernel").glob("[a-z]*.py"))) + 2


def test_compiled_code_reaches_nothing_that_the_fingerprint_misses():
    functions = [entry.fit_rows] + [
        value.py_func
        for module in kernel_modules()
        for value in vars(module).values()
        if hasattr(value, "py_func")
    ]
    for function in functions:
        for value in map(function.__globals__.get, function.__code__.co_names):
            is_module = isinstance(value, types.ModuleType)
            home = value.__name__ if is_module else getattr(value, "__module__", "")
            assert home.startswith("pymc_brpl._kernel") or not home.startswith("pymc_brpl")


@pytest.mark.slow
def test_an_upgrade_gets_a_new_kernel(installed):
    first, notice = run(FIT, installed.parent)
    assert first.startswith("ok 1.50")
    assert notice.count("is compiling") == 1
    again, notice = run(FIT, installed.parent)
    assert again == first
    assert "is compiling" not in notice
    edit(installed / "_kernel" / "panel.py", "+ 2 * j, estimate)", "+ 2 * j, estimate + 1.0)")
    assert run(FIT, installed.parent)[0].startswith("ok 2.50")
    edit(
        installed / "_common" / "limits.py", "MAX_VARIANCE_RATIO = 1e20", "MAX_VARIANCE_RATIO = 1e2"
    )
    assert "past the numerical limits" in run(FIT, installed.parent)[0]


@pytest.mark.slow
def test_no_folder_is_writable(installed, tmp_path):
    # Permissions do not stop root, but nobody can make a folder where a file is.
    blocked = installed / "_kernel" / "__pycache__"
    blocked.touch()
    flags = f"base_compiledir={tmp_path / 'pytensor'}"
    # ArviZ 0.23 itself needs a cache folder on import, so only Numba's is blocked.
    (tmp_path / "numba").touch()
    printed, notice = run(FIT, tmp_path, XDG_CACHE_HOME=tmp_path, PYTENSOR_FLAGS=flags)
    assert printed.startswith("ok 1.50")
    assert "NUMBA_CACHE_DIR" in notice


@pytest.mark.slow
def test_a_cache_that_cannot_be_saved_or_read(installed):
    full = """
from numba.core.caching import IndexDataCacheFile
def fail(*arguments):
    raise OSError(28, "No space left on device")
IndexDataCacheFile._save_data = fail
"""
    printed, notice = run(full + FIT, installed.parent)
    assert printed.startswith("ok 1.50")
    assert notice.count("is compiling") == 1
    (index,) = installed.rglob("*.nbi")
    index.write_bytes(b"")
    assert run(FIT, installed.parent)[0] == printed


@pytest.mark.slow
def test_multiprocessing_and_numbas_threads_are_left_alone():
    script = """
import multiprocessing, threading, numba, pymc_brpl as brpl
from pymc_brpl import _kernel
brpl.fit_many([1, 2, 9], variance=[1, 1, 1])
brpl.fit([1, 2], variance=[1, 1]).summary(method="calibrated")
multiprocessing.set_start_method("spawn")
print(_kernel.threads(), threading.active_count())
try:
    numba.threading_layer()
except ValueError:
    print("unstarted")
"""
    assert run(script, NUMBA_NUM_THREADS=3)[0].split() == ["3", "1", "unstarted"]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_runs_its_own_parallel_code():
    script = """
import os, numba, numpy as np, pymc_brpl as brpl
brpl.fit_many([1, 2, 9], variance=[1, 1, 1])
if not os.fork():
    total = numba.njit(lambda x: (x + 1).sum(), parallel=True)(np.ones(1000))
    os._exit(int(total != 2000 or brpl.fit_many([1, 2], variance=[1, 1])["status"] != "ok"))
print(os.wait()[1])
"""
    assert run(script, NUMBA_NUM_THREADS=2)[0] == "0"


def test_set_num_threads_is_respected():
    def threads_after(count):
        numba.set_num_threads(count)
        return _kernel.threads()

    counts = [1, numba.config.NUMBA_NUM_THREADS]
    with ThreadPoolExecutor(1) as pool:  # the setting belongs to the thread that makes it
        assert list(pool.map(threads_after, counts)) == counts
