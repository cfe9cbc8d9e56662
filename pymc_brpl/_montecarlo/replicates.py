"""Simulate effects in blocks, and run the blocks on threads or on a Dask cluster.

A block's size depends only on the number of studies, and its random stream only on the seed and its
number. Blocks are handed back in order. So results do not depend on where or when they ran.
"""

from __future__ import annotations

import contextvars
import functools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from pymc_brpl import _kernel, _progress
from pymc_brpl._common.types import Array

_POLL_SECONDS = 0.2


class Block(NamedTuple):
    """Some replicates of a simulation."""

    seed: np.random.SeedSequence
    size: int

    def effects(self, variance: Array) -> Array:
        """Draw effects with mean 0. Every statistic moves with beta, so that loses nothing."""
        normal = np.random.default_rng(self.seed).standard_normal((self.size, len(variance)))
        return normal * np.sqrt(variance)


def blocks(seed: np.random.SeedSequence, n: int, studies: int) -> Iterator[Block]:
    """Cut n replicates into blocks."""
    size = max(1, min(2_500, 250_000 // studies))
    for number, start in enumerate(range(0, n, size)):
        stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number))
        yield Block(stream, min(size, n - start))


def _wait(future: Any) -> Any:
    """Poll with a short timeout, since on Windows nothing else lets Ctrl-C through."""
    while True:
        try:
            return future.result(timeout=_POLL_SECONDS)
        except TimeoutError:
            if future.done():
                return future.result()
            _progress.tick()


def run(
    function: Callable[[Any, Block], Any],
    jobs: Iterable[tuple[Any, Block]],
    total: int,
    client: Any = None,
) -> Generator[Any, None, None]:
    """Yield function(*job) for each job in order, with few results in memory at a time."""
    with _progress.job("simulate") as progress, ExitStack() as stack:
        if client is None:
            workers = _kernel.threads()
            pool = stack.enter_context(ThreadPoolExecutor(workers))

            def submit(*call: Any) -> Any:
                in_context: Callable[..., Any] = contextvars.copy_context().run
                return pool.submit(in_context, *call)

        elif hasattr(client, "nthreads"):
            workers = max(sum(client.nthreads().values()), 1)
            submit = functools.partial(client.submit, pure=False)
        else:
            raise TypeError(
                f"client must be a dask.distributed.Client, not {type(client).__name__}."
            )
        progress.count(total, "replicates")
        pending: deque[tuple[Any, int]] = deque()

        @stack.callback
        def abandon() -> None:
            for future, _ in pending:
                future.cancel()
                progress.end()  # a thread that is at work stops at its next tick

        jobs = iter(jobs)
        done = 0
        while True:
            while len(pending) < 4 * workers and (job := next(jobs, None)):
                pending.append((submit(function, *job), job[1].size))
            if not pending:
                return
            result = _wait(pending[0][0])
            done += pending.popleft()[1]
            progress.tick(max(done - progress.done, 0))  # a slow block counts its own parts
            yield result
