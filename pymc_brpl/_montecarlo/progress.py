"""A progress bar that leaves the process as it found it."""

from __future__ import annotations

import threading

from tqdm import tqdm


class Bar(tqdm):
    """tqdm without its lock, which fixes multiprocessing's start method, or its monitor thread."""

    monitor_interval = 0


Bar.set_lock(threading.RLock())
