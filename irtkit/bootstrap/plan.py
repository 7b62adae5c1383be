"""Simulating, refitting and testing again. Several tests can share the same replicates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from irtkit.bootstrap.drift import Covariates, Drift
from irtkit.bootstrap.null import Null
from irtkit.bootstrap.replicate import Replicator
from irtkit.bootstrap.statistics import Statistics
from irtkit.fits.source import Source
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.errors import ConvergenceWarning, InputError, counted, warn, whole_number
from irtkit.support.parallel import Seed, settle_seed
from irtkit.support.replicates import Executor, Work, check_executor, run_replicates

_RESPONSES_PER_CHUNK, _MOST_PER_CHUNK = 250_000, 10
# A smaller replicate spends its time in Python, where threads only get in each other's way.
_RESPONSES_FOR_THREADS = 30_000
_FAILURES_THAT_MATTER = 0.05


@dataclass(frozen=True)
class Bootstrap:
    """The user's `bootstrap`, `seed`, `refit`, `executor` and `progress`."""

    n: int
    seed: int
    refit: bool | None
    executor: Executor | None
    progress: bool

    @classmethod
    def of(
        cls, n: int, seed: Seed, refit: bool | None, executor: Executor | None, progress: bool
    ) -> "Bootstrap":
        if refit not in (None, True, False):
            raise InputError(f"refit must be True or False, not {refit!r}.")
        check_executor(executor)
        return cls(whole_number("bootstrap", n, 0), settle_seed(seed), refit, executor, progress)

    @one_blas_thread
    def replicates(
        self, work: Work, *, chunk_size: int, label: str, threaded: bool = True
    ) -> Iterator[Floats]:
        """For a test that draws and refits in its own way."""
        return run_replicates(
            work,
            self.n,
            seed=self.seed,
            chunk_size=chunk_size,
            label=label,
            progress=self.progress,
            executor=self.executor,
            threaded=threaded,
        )

    def run(self, source: Source, tests: Sequence[Statistics]) -> tuple[list[Null], list[str]]:
        """Each test's null distribution, the same as it would be alone, and notes on the run."""
        job, notes = Replicator.of(source, self.refit)
        nulls, bounds = [], [0]
        computed: list[Callable[[Source], Floats]] = []
        for test in tests:
            observed = test.compute(source)
            covariates, drift = _drift(test, source, job)
            nulls.append(Null(test, observed, drift))
            computed += [test.compute, *covariates]
            bounds.append(bounds[-1] + observed.size + (drift.observed.size if drift else 0))
        size, failed = job.source.responses.categories.size, 0
        for chunk in run_replicates(
            replace(job, tests=computed, width=bounds[-1]),
            self.n,
            seed=self.seed,
            chunk_size=min(_RESPONSES_PER_CHUNK // size, _MOST_PER_CHUNK),
            label="Bootstrap",
            progress=self.progress,
            executor=self.executor,
            threaded=size >= _RESPONSES_FOR_THREADS or len(source.model.factors) > 1,
        ):
            for row in chunk:
                failed += bool(np.isnan(row).all())
                for null, (start, stop) in zip(nulls, pairwise(bounds), strict=True):
                    null.add(row[start:stop])
        for null in nulls:
            null.close()
        return nulls, notes + failure_notes(failed, self.n)


def _drift(
    test: Statistics, given: Source, job: Replicator
) -> tuple[list[Covariates], Drift | None]:
    """What else to compute from a replicate, where marginal refits move the test's means."""
    # Imported parameters lie a little off the maximum, which a narrower null would take for misfit.
    if not (test.at_scores and job.refit and given.fit and given.model.estimator == "mml"):
        return [], None
    # Unrotated, as the replicates are.
    source = job.tested(job.source.responses, given.fit.estimator.estimates)
    covariates = Covariates.of(test.compute, source)
    items = np.arange(len(source.responses.names))[:, None] if test.pairs is None else test.pairs
    rows = [list(test.names).index(name) for name in test.at_scores]
    return [covariates], Drift(source, rows, items, covariates(source))


def failure_notes(failed: int, n: int) -> list[str]:
    """Count the replicates that failed, and warn if they are enough to matter."""
    if not failed:
        return []
    note = f"Left out of the bootstrap p: {counted(failed, 'failed replicate')} of {n:,}."
    if failed > _FAILURES_THAT_MATTER * n:
        note += " The data barely determine this model: use a simpler one, priors, or more people."
        warn(note, ConvergenceWarning)
    return [note]
