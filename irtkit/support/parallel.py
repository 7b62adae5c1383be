"""Running chunks of a job on one shared pool of threads, and settling the seed of a random run.

The Numba kernels release the GIL, so threads run them in parallel. Callers fix their chunks from
the size of the job alone and get results back in order, so no result depends on the number of
threads.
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

# While a thread works on a chunk, `_worker.stop` is the event that cancels the job. At other times
# it is None or absent.
_worker = threading.local()


def thread_count() -> int:
    """Return IRTKIT_THREADS if it is set, else how many processors this process may use."""
    setting = os.environ.get("IRTKIT_THREADS", "").strip()
    if not setting:
        affinity = getattr(os, "sched_getaffinity", None)
        if affinity:
            return len(affinity(0))
        return os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"IRTKIT_THREADS must be a whole number, 1 or more, not {setting!r}.")
    return int(setting)


@lru_cache(maxsize=1)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return the shared pool, which is made anew only if the arguments change."""
    # Keyed by process because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="irtkit")


def split(n: int, size: int) -> list[slice]:
    """Cut range(n) into consecutive chunks of `size`, which is raised to 1 if it is less."""
    size = max(size, 1)
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def map_chunks(work: Callable[[slice], T], chunks: Sequence[slice]) -> Iterator[T]:
    """Run `work` on each chunk in parallel, and yield the results in order.

    The calling thread takes chunks too, so the pool has one thread fewer than `thread_count()`. If
    `work` itself calls `map_chunks`, that inner call runs its chunks one by one in its own thread.
    """
    stop = getattr(_worker, "stop", None)
    if stop:
        # This is an inner call. A worker that waited for its own pool could wait for ever.
        for chunk in chunks:
            if stop.is_set():
                raise CancelledError
            yield work(chunk)
        return
    threads = thread_count()
    if threads == 1 or len(chunks) <= 1:
        yield from map(work, chunks)
        return
    pool = _pool(threads - 1, os.getpid())
    stop = threading.Event()

    def run(chunk: slice) -> T:
        with as_worker(stop):
            return work(chunk)

    # A short queue keeps memory flat and Ctrl-C quick.
    queue: dict[int, Future[T]] = {}
    try:
        for due in range(len(chunks)):
            # Fill up the queue, which starts at the chunk whose result is due next.
            for k in range(due + len(queue), min(due + 3 * threads, len(chunks))):
                queue[k] = pool.submit(run, chunks[k])
            # Until that result is ready, take back chunks that the pool has not started, and run
            # them here. If this thread slept, its processor could be slow to wake.
            for k, future in queue.items():
                if queue[due].done():
                    break
                if future.cancel():
                    queue[k] = Future()
                    queue[k].set_result(run(chunks[k]))
            yield queue.pop(due).result()
    finally:
        stop.set()
        for future in queue.values():
            future.cancel()


@contextmanager
def as_worker(stop: threading.Event | None = None) -> Iterator[None]:
    """Mark this thread as a worker, so that `map_chunks` keeps any further chunks in it.

    The other threads are busy too, so nothing would be gained by handing chunks to them. Setting
    `stop` cancels those further chunks.
    """
    outer_stop = getattr(_worker, "stop", None)
    _worker.stop = stop or outer_stop or threading.Event()
    try:
        yield
    finally:
        _worker.stop = outer_stop


def is_worker() -> bool:
    """Return whether this thread is at work on a chunk."""
    return getattr(_worker, "stop", None) is not None


def settle_seed(seed: Seed) -> int:
    """Return an integer seed that repeats the run.

    It is the user's own number, a draw from the user's Generator, or a fresh one for None.
    """
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return whole_number("seed", seed, 0)
