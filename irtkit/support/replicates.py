"""Running the replicates of a simulation, on the shared threads or on the user's executor.

Each replicate has a seed of its own, derived from the run's seed. So its result does not depend on
which thread, process or machine computes it. This file knows nothing of what a replicate does.
"""

import pickle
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
from irtkit.support.progress import with_progress

# A function that runs one replicate for each of some seeds, and returns a row of results for each.
# It must be picklable to go to an executor.
Work = Callable[[Seeds], Floats]


class Executor(Protocol):
    """A concurrent.futures executor or a Dask client."""

    @property
    def submit(self) -> Callable[..., Any]: ...


_WORKERS_IF_UNKNOWN = 32
_FREED_BLOCK_BYTES = 30 * 2**20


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
    """Yield the results of `n` replicates in order, as an array for each chunk of `chunk_size`.

    The chunks go to `executor` if there is one. Otherwise they run on the shared threads or,
    without `threaded`, one after another in this thread. `label` is the title of the progress bar.
    """
    REPLICATES.check(n)
    _keep_freed_memory()
    # A longer run starts with the seeds of a shorter one.
    seeds = np.random.SeedSequence(seed).generate_state(n, np.uint64).astype(np.uint64)
    chunks = split(n, chunk_size)
    results: Any
    if executor is not None:
        results = _run_on_executor(executor, work, [seeds[chunk] for chunk in chunks])
    else:
        # A call with no seeds compiles the kernels, which would spoil the bar's estimate of time.
        work(seeds[:0])
        run = map_chunks if threaded else _map_serially
        results = run(lambda chunk: work(seeds[chunk]), chunks)
    with closing(results):
        yield from with_progress(results, label, "replicates", n, progress)


@cache
def _keep_freed_memory() -> None:
    """Allocate and free one large block, so that the C library reuses large blocks from then on.

    glibc keeps freed blocks only up to the size of the largest that it has freed so far, and
    returns larger ones to the operating system. Without this one, each stack of replicates would
    get fresh pages for its tables, and spend a quarter of its time on page faults.
    """
    np.empty(_FREED_BLOCK_BYTES, np.uint8)


def check_executor(executor: object) -> None:
    """Refuse an argument that cannot run work."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            "executor must be a running concurrent.futures executor or Dask client, such as "
            f"ProcessPoolExecutor(), not {executor!r}."
        )


def _map_serially(work: Callable[[slice], Floats], chunks: Sequence[slice]) -> Iterator[Floats]:
    """Run the chunks in this thread. Unlike `map`, it is a generator, which can be closed."""
    yield from map(work, chunks)


def _run_on_executor(executor: Executor, work: Work, seeds: Sequence[Seeds]) -> Iterator[Floats]:
    """Submit a task for each chunk of seeds to the executor, and yield the results in order."""
    job: Any = pickle.dumps(work)
    options = {}
    workers = getattr(executor, "_max_workers", _WORKERS_IF_UNKNOWN)
    if hasattr(executor, "scatter") and hasattr(executor, "nthreads"):
        # This is a Dask client. It can hold the job for all chunks, so that it is sent only once.
        threads = sum(executor.nthreads().values())
        options = {"pure": False}
        if threads:
            job = executor.scatter(job, hash=False)
            workers = threads
        else:
            # A cluster that starts workers on demand has none to scatter to until it gets a task.
            job = executor.submit(bytes, job, **options)
            workers = _WORKERS_IF_UNKNOWN
    futures = (executor.submit(_run_pickled, job, chunk_seeds, **options) for chunk_seeds in seeds)
    yield from _results_in_order(futures, workers)


def _results_in_order(futures: Iterable[Any], workers: int) -> Iterator[Any]:
    """Yield the futures' results in order, with about two tasks submitted for each worker.

    `futures` submits a task only when it is advanced. A short queue keeps memory flat and Ctrl-C
    quick. Tasks that are left when the caller stops are cancelled.
    """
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
    """Run one chunk of replicates in a worker of the user's executor, on one thread."""
    with as_worker():
        return pickle.loads(job)(seeds)
