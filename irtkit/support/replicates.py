"""Running seeded replicates: on the shared threads or on the user's executor, with progress."""

import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import cache
from typing import Any, Protocol

import numpy as np

from irtkit.support.arrays import Floats, Seeds
from irtkit.support.blas import one_blas_thread
from irtkit.support.errors import InputError
from irtkit.support.limits import REPLICATES
from irtkit.support.parallel import as_worker, map_chunks, split

# From some seeds, a row of results for each. It must be picklable to go to an executor.
Work = Callable[[Seeds], Floats]


class Executor(Protocol):
    """A concurrent.futures executor or a Dask client."""

    @property
    def submit(self) -> Callable[..., Any]: ...


_SECONDS_BEFORE_PROGRESS = 1.0
_WORKERS_IF_UNKNOWN = 32
_KEPT_BYTES = 30 * 2**20


def run_replicates(
    work: Work,
    n: int,
    *,
    seed: int,
    chunk_size: int,
    label: str,
    progress: bool,
    executor: Executor | None = None,
    threaded: bool = True,
) -> Iterator[Floats]:
    """The results of `n` replicates, in order and a chunk at a time."""
    from tqdm import tqdm

    REPLICATES.check(n)
    _keep_freed_memory()
    # A longer run starts with the seeds of a shorter one.
    seeds = np.random.SeedSequence(seed).generate_state(n, np.uint64).astype(np.uint64)
    chunks = split(n, chunk_size)
    results: Any
    if executor is not None:
        results = _remotely(executor, work, [seeds[chunk] for chunk in chunks])
    else:
        work(seeds[:0])  # compiles, which would spoil the bar's estimate of time
        run = map_chunks if threaded else _serially
        results = run(lambda chunk: work(seeds[chunk]), chunks)
    bar = tqdm(
        total=n,
        desc=label,
        unit=" replicates",
        delay=_SECONDS_BEFORE_PROGRESS,
        leave=False,
        disable=not (progress and _is_watched()),
    )
    with bar, closing(results):
        for result in results:
            bar.update(len(result))
            yield result


@cache
def _keep_freed_memory() -> None:
    """glibc keeps freed blocks only up to the size of the largest that it has freed so far.

    Without this one, each stack would fault its tables in afresh, for a quarter of its time.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def _is_watched() -> bool:
    """Whether a bar can redraw itself: on a terminal or in a notebook, but not in a log."""
    if type(sys.stderr).__module__.startswith(("ipykernel", "marimo")):
        return True
    return bool(sys.stderr and sys.stderr.isatty())


def check_executor(executor: object) -> None:
    """Refuse an argument that cannot run work."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            "executor must be a running concurrent.futures executor or Dask client, such as "
            f"ProcessPoolExecutor(), not {executor!r}."
        )


def _serially(work: Callable[[slice], Floats], chunks: Sequence[slice]) -> Iterator[Floats]:
    yield from map(work, chunks)


def _remotely(executor: Executor, work: Work, seeds: Sequence[Seeds]) -> Iterator[Floats]:
    job: Any = pickle.dumps(work)
    options, workers = {}, getattr(executor, "_max_workers", _WORKERS_IF_UNKNOWN)
    if hasattr(executor, "scatter") and hasattr(executor, "nthreads"):
        # Dask can hold the job for all chunks.
        threads, options = sum(executor.nthreads().values()), {"pure": False}
        # A cluster that starts workers on demand has none to scatter to until it gets a task.
        job = (
            executor.scatter(job, hash=False) if threads else executor.submit(bytes, job, **options)
        )
        workers = threads or _WORKERS_IF_UNKNOWN
    futures = (executor.submit(_run_pickled, job, own, **options) for own in seeds)
    yield from _in_order(futures, workers)


def _in_order(futures: Iterable[Any], workers: int) -> Iterator[Any]:
    """Draw on lazily submitted futures. A short queue keeps memory flat and Ctrl-C quick."""
    running: deque[Any] = deque()
    try:
        for future in futures:
            running.append(future)
            if len(running) > 2 * workers:
                yield running[0].result()
                running.popleft()
        while running:
            yield running[0].result()
            running.popleft()
    finally:
        for future in running:
            future.cancel()


@one_blas_thread
def _run_pickled(job: bytes, seeds: Seeds) -> Floats:
    with as_worker():
        return pickle.loads(job)(seeds)
