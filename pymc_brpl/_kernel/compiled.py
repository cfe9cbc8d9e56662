"""Compile the kernel when it is first used, or load it from Numba's cache."""

from __future__ import annotations

import hashlib
import importlib
import logging
import os
import pickle
import pkgutil
import threading
from typing import Any

import numba
import numpy as np
from numba.core import event

from pymc_brpl._kernel import entry

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
_LOCK = threading.Lock()
_kernel: Any = None

if hasattr(os, "register_at_fork"):
    # A fork waits for a compilation, or the child would inherit this lock and Numba's own, held.
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


def fingerprint() -> str:
    """Hash what is compiled in: each file here, and the constants that it holds or imports."""
    digest = hashlib.sha256()
    package = importlib.import_module(__package__)
    for found in pkgutil.iter_modules(package.__path__):
        module: Any = importlib.import_module(f"{__package__}.{found.name}")
        digest.update(module.__loader__.get_data(module.__file__))
        for name, value in sorted(vars(module).items()):
            if isinstance(value, int | float | tuple | np.number):
                digest.update(f"{name} = {value!r}".encode())
            elif isinstance(value, np.ndarray):
                digest.update(name.encode() + value.tobytes())
    return digest.hexdigest()[:16]


# Numba checks its cache against the entry point's file alone, and pip leaves the cache behind on an
# upgrade. The cache's files are named after the function, so another kernel gets other files.
entry.fit_rows.__qualname__ = f"fit_rows_{fingerprint()}"


class _Notice(event.Listener):
    """Tells the user of a compilation. Loading from the cache is not one, and passes in silence."""

    def __init__(self, kernel: Any, advice: str) -> None:
        self._kernel = kernel
        self._advice = advice

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._kernel:
            # Logged, since a Python warning would stop a program that treats those as errors.
            logging.getLogger("pymc_brpl").warning(
                "pymc_brpl is compiling its kernel, which takes about 15 seconds. %s", self._advice
            )

    def on_end(self, ended: Any) -> None:
        pass


def _compile(signature: tuple[Any, ...]) -> Any:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "This needs pymc_brpl's compiled kernel, and NUMBA_DISABLE_JIT turns compiling off. "
            "Unset that environment variable, and start Python again."
        )
    kernel = None
    try:
        kernel = numba.njit(entry.fit_rows, cache=True, **_OPTIONS)
        with event.install_listener("numba:compile", _Notice(kernel, "Later runs will reuse it.")):
            kernel.compile(signature)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
        # No folder is writable, or the cache is damaged. If only saving failed, the code is there.
        if kernel is None or not kernel.signatures:
            kernel = numba.njit(entry.fit_rows, **_OPTIONS)
            advice = "Numba's cache cannot be used: set NUMBA_CACHE_DIR to a new, writable folder."
            with event.install_listener("numba:compile", _Notice(kernel, advice)):
                kernel.compile(signature)
    return kernel


def fit_rows(*arguments: Any) -> None:
    """Run `entry.fit_rows`, compiled."""
    global _kernel
    if _kernel is None:
        with _LOCK:
            if _kernel is None:
                _kernel = _compile(tuple(map(numba.typeof, arguments)))
    _kernel(*arguments)
