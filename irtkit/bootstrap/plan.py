"""Simulating, refitting and testing again. Several tests can share the same replicates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from irtkit.bootstrap.drift import Covariates, Drift
from irtkit.bootstrap.null import Null
from irtkit.bootstrap.replicate import Computation, Replicator
from irtkit.bootstrap.statistics import Statistics
from irtkit.fits.source import Source
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.errors import ConvergenceWarning, InputError, counted, warn, whole_number
from irtkit.support.parallel import Seed, settle_seed
from irtkit.support.replicates import Executor, Work, check_executor, run_replicates

_RESPONSES_PER_CHUNK, _MOST_PER_CHUNK = 300_000, 10
_STACKS, _IN_A_STACK = 8, (50, 125)
# Unless it is in a stack, a smaller replicate spends its time in Python, where threads only get in
# each other's way.
_RESPONSES_FOR_THREADS = 30_000
_FAILURES_THAT_MATTER, _PLAINLY_LARGE = 0.05, 0.12


@dataclass(frozen=True)
class Bootstrap:
    """The user's `bootstrap`, `seed`, `refit`, `executor` and `progress`."""

    n: int
    seed: int
    refit: bool | None
    executor: Executor | None
    progress: bool
    # How many to go on to, where `n` leave a verdict open.
    most: int = 0

    @classmethod
    def of(
        cls, n: int, seed: Seed, refit: bool | None, executor: Executor | None, progress: bool
    ) -> "Bootstrap":
        if refit not in (None, True, False):
            raise InputError(f"refit must be True or False, not {refit!r}.")
        check_executor(executor)
        return cls(whole_number("bootstrap", n, 0), settle_seed(seed), refit, executor, progress)

    def further(self, p_values: ArrayLike) -> "Bootstrap | None":
        """The longer run, unless each p is plain: the smallest possible, or far above the level.

        Stopping at a large p can only lower the rate of rejections. A p that is the smallest of 200
        would have ended above 5% in fewer than 4 of 100,000 longer runs.
        """
        p = np.asarray(p_values, float)
        unsettled = self.most > self.n and ((p > 1.5 / (self.n + 1)) & (p < _PLAINLY_LARGE)).any()
        return replace(self, n=self.most) if unsettled else None

    @property
    def _stack(self) -> int:
        """Large stacks make few calls from Python, which take turns; but each thread needs one."""
        return int(np.clip(self.n // _STACKS, *_IN_A_STACK))

    def replicates(
        self, work: Work, *, chunk_size: int, label: str, threaded: bool = True
    ) -> Iterator[Floats]:
        """The rows of `work`, which a test that draws and refits in its own way gives itself."""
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

    @one_blas_thread
    def run(self, source: Source, tests: Sequence[Statistics]) -> tuple[list[Null], list[str]]:
        """Each test's null distribution, the same as it would be alone, and notes on the run."""
        job, notes = Replicator.of(source, self.refit)
        nulls, bounds = [], [0]
        computed: list[Computation] = []
        for test in tests:
            observed = job.observed(test, source)
            covariates, drift = _drift(test, source, job, observed.shape[1])
            nulls.append(Null(test, observed, drift))
            computed += [test, *covariates]
            bounds += [bounds[-1] + observed.size]
            bounds += [bounds[-1] + drift.observed.size] if drift else []
        size, failed = job.source.responses.categories.size, 0
        ends = np.cumsum([null.width for null in nulls])
        for chunk in self.replicates(
            replace(job, tests=computed, bounds=bounds),
            chunk_size=min(
                _RESPONSES_PER_CHUNK // size, self._stack if job.design else _MOST_PER_CHUNK
            ),
            label="Bootstrap",
            threaded=bool(job.design)
            or size >= _RESPONSES_FOR_THREADS
            or len(source.model.factors) > 1,
        ):
            failed += int(np.isnan(chunk).all(axis=1).sum())
            for null, own in zip(nulls, np.hsplit(chunk, ends[:-1]), strict=True):
                null.add_each(own)
        for null in nulls:
            null.close()
        return nulls, notes + failure_notes(failed, self.n)


def _drift(
    test: Statistics, given: Source, job: Replicator, n_columns: int
) -> tuple[list[Covariates], Drift | None]:
    """What else to compute from a replicate, where marginal refits move the test's means."""
    # Imported parameters lie a little off the maximum, which a narrower null would take for misfit.
    if not (test.at_scores and job.refit and given.fit and given.model.estimator == "mml"):
        return [], None
    # Unrotated, as the replicates are.
    source = job.tested(job.source.responses, given.fit.estimator.estimates)
    covariates = Covariates.of(test, source)
    # A column is a pair, an item, or the whole test.
    everything = np.arange(len(source.responses.names))
    items = everything.reshape(n_columns, -1) if test.pairs is None else test.pairs
    rows = [list(test.names).index(name) for name in test.at_scores]
    return [covariates], Drift(source, rows, items, job.observed(covariates, source))


def failure_notes(failed: int, n: int) -> list[str]:
    """Count the replicates that failed, and warn if they are enough to matter."""
    if not failed:
        return []
    note = f"Left out of the bootstrap p: {counted(failed, 'failed replicate')} of {n:,}."
    if failed > _FAILURES_THAT_MATTER * n:
        note += " The data barely determine this model: use a simpler one, priors, or more people."
        warn(note, ConvergenceWarning)
    return [note]
