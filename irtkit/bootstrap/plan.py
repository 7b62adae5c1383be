"""Running a bootstrap: its settings, its chunks of replicates, and when to add more replicates.

`Bootstrap.run` has a `Replicator` simulate, refit and test the replicates, and collects each test's
values in a `NullDistribution`. Several tests of one fit share the replicates, and so the cost of
refitting.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from irtkit.bootstrap.control_variates import AuxiliaryStatistics, ControlVariates
from irtkit.bootstrap.null import NullDistribution
from irtkit.bootstrap.replicate import Computation, Replicator
from irtkit.bootstrap.statistics import Statistics
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.errors import ConvergenceWarning, InputError, counted, warn, whole_number
from irtkit.support.parallel import Seed, settle_seed
from irtkit.support.replicates import Executor, Work, check_executor, run_replicates

T = TypeVar("T")
R = TypeVar("R")

# A chunk is the replicates that a thread or a process takes at a time. It may be one stack.
_MAX_RESPONSES_PER_CHUNK = 300_000
_MAX_PAIRS_PER_CHUNK = 2_000_000  # replicates × items², for the tests that hold all pairs
_MAX_UNSTACKED_PER_CHUNK = 10
# Large stacks make few calls from Python, during which threads must take turns. But each thread
# needs a stack, so a run aims at this many, within these limits on their replicates.
_TARGET_N_STACKS = 8
_MIN_STACK_SIZE = 50
_MAX_STACK_SIZE = 125
# Unless it is in a stack, a smaller replicate spends its time in Python, where threads only get in
# each other's way.
_MIN_RESPONSES_FOR_THREADS = 30_000
# A larger share of failed replicates gets a warning.
_MAX_FAILED_SHARE = 0.05
# A p-value of at least this is too far above alpha to need more replicates.
_CLEARLY_LARGE_P = 0.12


@dataclass(frozen=True)
class Bootstrap:
    """The user's `bootstrap` (here `n`), `seed`, `refit`, `executor` and `progress`."""

    n: int
    seed: int
    refit: bool | None
    executor: Executor | None
    progress: bool
    # The replicates of a second run, for tests that `n` leave unsettled. 0 means no second run.
    max_replicates: int = 0

    @classmethod
    def of(
        cls, n: int, seed: Seed, refit: bool | None, executor: Executor | None, progress: bool
    ) -> "Bootstrap":
        """Check the user's arguments, and choose a seed if they gave none."""
        if refit not in (None, True, False):
            raise InputError(f"refit must be True or False, not {refit!r}.")
        check_executor(executor)
        return cls(whole_number("bootstrap", n, 0), settle_seed(seed), refit, executor, progress)

    def until_settled(
        self, run: Callable[["Bootstrap"], R], p_values_of: Callable[[R], ArrayLike]
    ) -> R:
        """Run one test, and again with `max_replicates` if a p-value is near alpha."""
        [result] = self.until_each_is_settled([run], lambda _, plan: [run(plan)], p_values_of)
        return result

    def until_each_is_settled(
        self,
        tests: Sequence[T],
        run: Callable[[Sequence[T], "Bootstrap"], Sequence[R]],
        p_values_of: Callable[[R], ArrayLike],
    ) -> list[R]:
        """Run tests that share their replicates, then any unsettled ones with `max_replicates`."""
        results = list(run(tests, self))
        unsettled = [k for k, result in enumerate(results) if self._needs_more(p_values_of(result))]
        if unsettled:
            longer_results = run(
                [tests[k] for k in unsettled], replace(self, n=self.max_replicates)
            )
            for k, result in zip(unsettled, longer_results, strict=True):
                results[k] = result
        return results

    def _needs_more(self, p_values: ArrayLike) -> bool:
        """Return whether more replicates are allowed and could change the verdict.

        A p-value is settled if it is far above alpha, or the smallest that `n` replicates allow.
        Stopping at a large p can only lower the rate of rejections. A p that is the smallest of 200
        would have ended above 5% in fewer than 4 of 100,000 longer runs.
        """
        p = np.asarray(p_values, float)
        near_alpha = (p > 1.5 / (self.n + 1)) & (p < _CLEARLY_LARGE_P)
        return self.max_replicates > self.n and bool(near_alpha.any())

    def replicates(
        self, work: Work, *, chunk_size: int, label: str, threaded: bool = True
    ) -> Iterator[Floats]:
        """Yield the rows of `n` replicates in order, a chunk at a time.

        `work` takes an array of seeds and returns a row for each. A test that draws and refits in
        its own way calls this in place of `run`. `label` is for the progress bar.
        """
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
    def run(
        self, source: Source, tests: Sequence[Statistics]
    ) -> tuple[list[NullDistribution], list[str]]:
        """Return each test's null distribution, as it would be alone, and notes on the run."""
        replicator, notes = Replicator.of(source, self.refit)
        nulls, n_failed = self.null_distributions(replicator, source, tests)
        return nulls, notes + failure_notes(n_failed, self.n)

    def null_distributions(
        self, replicator: Replicator, source: Source, tests: Sequence[Statistics]
    ) -> tuple[list[NullDistribution], int]:
        """Test the source and `n` replicates. Return the results, and how many refits failed."""
        # A replicate's row holds each test's values, followed by its auxiliary statistics if any.
        nulls = []
        computations: list[Computation] = []
        bounds = [0]
        for test in tests:
            observed = replicator.observed(test, source)
            computations.append(test)
            bounds.append(bounds[-1] + observed.size)
            control_variates = None
            if _needs_control_variates(test, source, replicator):
                auxiliary, control_variates = _control_variates(
                    test, replicator, n_columns=observed.shape[1]
                )
                computations.append(auxiliary)
                bounds.append(bounds[-1] + control_variates.observed.size)
            nulls.append(NullDistribution(test, observed, control_variates))
        test_ends = np.cumsum([null.width for null in nulls])

        n_failed = 0
        for chunk in self._chunks(replace(replicator, computations=computations, bounds=bounds)):
            n_failed += int(np.isnan(chunk).all(axis=1).sum())
            for null, rows in zip(nulls, np.hsplit(chunk, test_ends[:-1]), strict=True):
                null.add_rows(rows)
        for null in nulls:
            null.close()
        return nulls, n_failed

    def _chunks(self, replicator: Replicator) -> Iterator[Floats]:
        """Yield the replicates' rows, in chunks and on threads as suits their size."""
        n_responses = replicator.source.responses.categories.size
        stacked = replicator.design is not None
        if stacked:
            max_size = int(np.clip(self.n // _TARGET_N_STACKS, _MIN_STACK_SIZE, _MAX_STACK_SIZE))
        else:
            max_size = _MAX_UNSTACKED_PER_CHUNK
        n_items = len(replicator.source.responses.names)
        max_size = min(max_size, _MAX_PAIRS_PER_CHUNK // n_items**2)
        chunk_size = min(_MAX_RESPONSES_PER_CHUNK // n_responses, max_size)
        several_factors = len(replicator.source.model.factors) > 1
        in_kernels = replicator.design is not None and (
            replicator.design.is_plain
            or all(map(replicator.stacked_function, replicator.computations))
        )
        threaded = in_kernels or n_responses >= _MIN_RESPONSES_FOR_THREADS or several_factors
        return self.replicates(
            replicator, chunk_size=chunk_size, label="Bootstrap", threaded=threaded
        )


def _needs_control_variates(test: Statistics, source: Source, replicator: Replicator) -> bool:
    """Return whether the test uses estimated scores, and a marginal Fit is being refitted.

    Imported parameters get no adjustment. They lie a little off the maximum, which a narrower null
    distribution would take for misfit.
    """
    is_marginal_fit = source.fit is not None and source.model.estimator == "mml"
    return bool(test.use_estimated_scores) and replicator.refit is not None and is_marginal_fit


def _control_variates(
    test: Statistics, replicator: Replicator, n_columns: int
) -> tuple[AuxiliaryStatistics, ControlVariates]:
    """Return what else to compute from each replicate, and the regressions that will use it."""
    fit = replicator.source.calibration
    assert isinstance(fit, FitRecord)
    # The observed data as a replicate would be, which is with unrotated factors.
    source = replicator.with_estimates(replicator.source.responses, fit.estimator.estimates)
    auxiliary = AuxiliaryStatistics.of(test, source)
    if test.pairs is None:  # a column for each item, or one for them all
        items_of_column = np.arange(len(source.responses.names)).reshape(n_columns, -1)
    else:
        items_of_column = test.pairs
    rows = [list(test.names).index(name) for name in test.use_estimated_scores]
    observed = replicator.observed(auxiliary, source)
    return auxiliary, ControlVariates(source, rows, items_of_column, observed)


def failure_notes(failed: int, n: int) -> list[str]:
    """Return a note on any replicates that failed, and warn if they are enough to matter."""
    if not failed:
        return []
    note = f"Left out of the bootstrap p: {counted(failed, 'failed replicate')} of {n:,}."
    if failed > _MAX_FAILED_SHARE * n:
        note += " The data barely determine this model: use a simpler one, priors, or more people."
        warn(note, ConvergenceWarning)
    return [note]
