"""A lock and a cached property that a forked process, such as a chain of pm.sample, can use.

A fork copies each lock as it is, but not the thread that would release it.
"""

from __future__ import annotations

import os
import sys
import threading
from typing import Any


class ProcessLock:
    """Gives a re-entrant lock when it is called, and a new one in each process."""

    def __init__(self) -> None:
        self._by_process: dict[int, threading.RLock] = {}

    def __call__(self) -> threading.RLock:
        return self._by_process.setdefault(os.getpid(), threading.RLock())


if sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property:
        """functools.cached_property, without the lock that all instances share in Python 3.11."""

        def __init__(self, method: Any) -> None:
            self._method = method
            self.__doc__ = method.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self._method.__name__, self._method(instance))
