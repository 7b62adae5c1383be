"""One shared thread pool for the kernels, and seeds.

Callers fix their chunks from the size of the job alone and get results back in order, so no
result depends on the number of threads.
"""

import os
import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import TypeVar

import numpy as np

from irtkit.support.errors import InputError, whole_number

T = TypeVar("T")
Seed = int | np.random.Generator | None

# In a thread that works on a chunk, `stop` is the event that calls the work off.
_worker = threading.local()


def thread_count() -> int:
    """IRTKIT_THREADS if it is set, else the processors that this process may use."""
    setting = os.environ.get("IRTKIT_THREADS", "").strip()
    if not setting:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"IRTKIT_THREADS must be a whole number, 1 or more, not {setting!r}.")
    return int(setting)


@lru_cache(maxsize=1)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="irtkit")


def split(n: int, size: int) -> list[slice]:
    """Cut range(n) into consecutive chunks of `size`, or of one if that is less."""
    size = max(size, 1)
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def map_chunks(work: Callable[[slice], T], chunks: Sequence[slice]) -> Iterator[T]:
    """Run `work` on each chunk in parallel, and yield the results in order."""
    if stop := getattr(_worker, "stop", None):
        # A worker that waited for its own pool could wait for ever.
        for chunk in chunks:
            if stop.is_set():
                raise CancelledError
            yield work(chunk)
        return
    threads = thread_count()
    if threads == 1 or len(chunks) <= 1:
        yield from map(work, chunks)
        return
    pool, stop = _pool(threads - 1, os.getpid()), threading.Event()

    def run(chunk: slice) -> T:
        with as_worker(stop):
            return work(chunk)

    # A short queue keeps memory flat and Ctrl-C quick.
    queue: dict[int, Future[T]] = {}
    try:
        for first in range(len(chunks)):
            for k in range(first + len(queue), min(first + 3 * threads, len(chunks))):
                queue[k] = pool.submit(run, chunks[k])
            # This thread works too. If it slept, its processor could be slow to wake.
            for k, future in queue.items():
                if queue[first].done():
                    break
                if future.cancel():
                    queue[k] = Future()
                    queue[k].set_result(run(chunks[k]))
            yield queue.pop(first).result()
    finally:
        stop.set()
        for future in queue.values():
            future.cancel()


@contextmanager
def as_worker(stop: threading.Event | None = None) -> Iterator[None]:
    """Keep any further chunks in this thread, because the others are busy too."""
    before = getattr(_worker, "stop", None)
    _worker.stop = stop or before or threading.Event()
    try:
        yield
    finally:
        _worker.stop = before


def settle_seed(seed: Seed) -> int:
    """A number that repeats the run: the user's own, or a fresh one."""
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return whole_number("seed", seed, 0)
