"""One shared thread pool for the kernels, with seeds and progress for replicates.

Callers fix their chunks from the size of the job alone and get results back in order, so no
result depends on the number of threads.
"""

import os
import secrets
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import TypeVar

import numpy as np

from irtkit._arrays import Seeds
from irtkit._errors import InputError, whole_number

T = TypeVar("T")
Seed = int | np.random.Generator | None

_SECONDS_BEFORE_PROGRESS = 1.0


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
    threads = thread_count()
    if threads == 1 or len(chunks) <= 1:
        yield from map(work, chunks)
        return
    pool = _pool(threads, os.getpid())
    # A short queue keeps memory flat and leaves little to finish after Ctrl-C.
    running: deque[Future[T]] = deque()
    try:
        for chunk in chunks:
            running.append(pool.submit(work, chunk))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


def map_replicates(
    work: Callable[[Seeds], T], n: int, *, seed: int, chunk_size: int, label: str, progress: bool
) -> list[T]:
    """Run `work` on chunks of `n` replicate seeds, with a progress bar if that takes long."""
    from tqdm import tqdm

    seeds, chunks = spawn_seeds(seed, n), split(n, chunk_size)
    results = [work(seeds[:0])]  # compiles, which would spoil the bar's estimate of time
    with tqdm(
        total=n,
        desc=label,
        unit=" replicates",
        delay=_SECONDS_BEFORE_PROGRESS,
        leave=False,
        disable=not progress,
    ) as bar:
        for chunk, result in zip(chunks, map_chunks(lambda c: work(seeds[c]), chunks), strict=True):
            results.append(result)
            bar.update(chunk.stop - chunk.start)
    return results


def settle_seed(seed: Seed) -> int:
    """A number that repeats the run: the user's own, or a fresh one."""
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return whole_number("seed", seed, 0)


def spawn_seeds(seed: int, n: int) -> Seeds:
    """One seed per replicate. A longer run starts with the seeds of a shorter one."""
    return np.asarray(np.random.SeedSequence(seed).generate_state(n, np.uint64), dtype=np.uint64)
