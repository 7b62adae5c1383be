"""Simulating, refitting and testing again. Several tests can share the same replicates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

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

T = TypeVar("T")
R = TypeVar("R")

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

    def until_settled(
        self, run: Callable[["Bootstrap"], R], p_values_of: Callable[[R], ArrayLike]
    ) -> R:
        """Run one test, and run it again with `most` replicates if a p-value is near alpha."""
        [result] = self.until_each_is_settled([run], lambda _, plan: [run(plan)], p_values_of)
        return result

    def until_each_is_settled(
        self,
        tests: Sequence[T],
        run: Callable[[Sequence[T], "Bootstrap"], Sequence[R]],
        p_values_of: Callable[[R], ArrayLike],
    ) -> list[R]:
        """Run tests that share their replicates, and then the unsettled ones with `most`."""
        results = list(run(tests, self))
        unsettled = [k for k, result in enumerate(results) if self._is_open(p_values_of(result))]
        if unsettled:
            longer_results = run([tests[k] for k in unsettled], replace(self, n=self.most))
            for k, result in zip(unsettled, longer_results, strict=True):
                results[k] = result
        return results

    def _is_open(self, p_values: ArrayLike) -> bool:
        """Whether more replicates are allowed and could change the verdict.

        A p-value is settled if it is far above alpha, or the smallest that `n` replicates allow.
        Stopping at a large p can only lower the rate of rejections. A p that is the smallest of 200
        would have ended above 5% in fewer than 4 of 100,000 longer runs.
        """
        p = np.asarray(p_values, float)
        near_alpha = (p > 1.5 / (self.n + 1)) & (p < _PLAINLY_LARGE)
        return self.most > self.n and bool(near_alpha.any())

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
