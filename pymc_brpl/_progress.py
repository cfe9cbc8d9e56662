"""Show that a long job is alive, and stop its threads when it is interrupted.

A public call opens a job, and the loops beneath it call `tick`, wherever they are.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Collection, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm

DELAY = 2.0  # seconds before anything is shown
_REFRESH_SECONDS = 0.2
_LOG_DELAYS = 30  # a log file gets its first line after this many times DELAY
_LOG_PAUSE = 60.0  # the least seconds between its lines
_NOTEBOOKS = ("ipykernel", "marimo", "pyodide_kernel")  # packages whose streams show a redrawn line
T = TypeVar("T")


class _Bar(tqdm):
    """tqdm without its lock, which fixes multiprocessing's start method, or its monitor thread."""

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


def _can_redraw(stream: Any) -> bool:
    """Say whether a stream is a notebook or a capable terminal, where a line can be drawn over."""
    if any(kind.__module__.partition(".")[0] in _NOTEBOOKS for kind in type(stream).__mro__):
        return True
    try:
        return stream.isatty() and os.environ.get("TERM") != "dumb"
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


class Job:
    """A call in progress. With a `total`, it counts up to that; otherwise it shows the time."""

    def __init__(self, name: str, shown: bool) -> None:
        self.name = name
        self.shown = shown and not os.environ.get("TQDM_DISABLE")
        self.total: int | None = None
        self.unit = ""
        self.done = 0
        self.ended = False
        self._start = time.time()
        self._lock = threading.Lock()
        self._stream = sys.stderr
        self._can_redraw = _can_redraw(self._stream)
        self._next = self._start + DELAY * (1 if self._can_redraw else _LOG_DELAYS)
        self._bar: Any = None

    def count(self, total: int | None, unit: str) -> None:
        """Begin to count; or with no total, stop."""
        self.total = total
        self.unit = unit
        self.done = 0

    def tick(self, done: int = 0) -> None:
        """Count work that is done, and redraw if it is time to."""
        with self._lock:
            if self.ended:
                raise CancelledError  # in a thread whose caller has gone
            self.done += done
            now = time.time()
            if not self.shown or now < self._next:
                return
            if self._can_redraw:
                self._draw()
                self._next = time.time() + _REFRESH_SECONDS
            else:
                self._log(now - self._start)
                self._next = now + max(now - self._start, _LOG_PAUSE)

    def _log(self, elapsed: float) -> None:
        """Write a whole line, which a file keeps."""
        state = f"{self.done}/{self.total} {self.unit}" if self.total else "working"
        with suppress(AttributeError, OSError, ValueError):  # a lost log must not stop the work
            self._stream.write(f"{self.name}: {state}, {tqdm.format_interval(elapsed)}\n")
            self._stream.flush()

    def _draw(self) -> None:
        if self._bar is None:
            # tqdm draws a new bar at once, before its fields are set. This format is empty.
            self._bar = _Bar(file=self._stream, desc=self.name, leave=False, bar_format="{postfix}")
        bar = self._bar
        bar.start_t = self._start
        bar.total = self.total
        bar.n = self.done
        bar.unit = f" {self.unit}"
        bar.bar_format = None if self.total else "{desc}: working, {elapsed}"
        bar.refresh()

    def clear(self) -> None:
        """Erase the bar until it is next drawn."""
        with self._lock:
            if self._bar is not None:
                self._bar.clear()

    def end(self) -> None:
        """Clear the bar, and make any thread that is still at work stop."""
        with self._lock:
            self.ended = True
            if self._bar is not None:
                self._bar.close()


_CURRENT: ContextVar[Job | None] = ContextVar("job", default=None)


@contextmanager
def job(name: str, shown: bool = True) -> Iterator[Job]:
    """Open a job. Within another, carry that one on."""
    if (current := _CURRENT.get()) is not None:
        current.shown &= shown
        yield current
        return
    token = _CURRENT.set(current := Job(name, shown))
    try:
        yield current
    finally:
        _CURRENT.reset(token)
        current.end()


def counted(items: Collection[T], unit: str) -> Iterator[T]:
    """Yield items, and have the open job count them."""
    current = _CURRENT.get()
    counts = current is not None and current.total is None  # an outer count goes first
    if current is not None and counts:
        current.count(len(items), unit)
    for item in items:
        yield item
        tick(counts)
    if current is not None and counts:
        current.count(None, "")


def clear() -> None:
    """Erase the open job's bar, which would otherwise stay in front of the next text."""
    if (current := _CURRENT.get()) is not None:
        current.clear()


def tick(done: int = 0) -> None:
    """Tell the open job, if there is one, that work goes on."""
    if (current := _CURRENT.get()) is not None:
        current.tick(done)
