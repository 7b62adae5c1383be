"""Simulating, refitting and testing again. Several tests can share the same replicates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from irtkit._arrays import Floats, Seeds
from irtkit._blas import one_blas_thread
from irtkit._errors import ConvergenceWarning, InputError, counted, warn, whole_number
from irtkit._parallel import Seed, settle_seed
from irtkit._replicates import check_executor, run_replicates
from irtkit.diagnostics.bootstrap.draws import Draw, drawing, one_row_each
from irtkit.diagnostics.bootstrap.drift import Covariates, Drift
from irtkit.diagnostics.bootstrap.null import Null, Statistics
from irtkit.diagnostics.bootstrap.results import Bootstrapped
from irtkit.diagnostics.bootstrap.stand_in import fit_for_refitting
from irtkit.estimation.fit import Fit
from irtkit.estimation.rasch_estimator import RaschEstimator
from irtkit.estimation.source import Source
from irtkit.responses.encoded import Responses

R = TypeVar("R", bound=Bootstrapped)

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
    executor: Any
    progress: bool

    @classmethod
    def of(cls, n: Any, seed: Seed, refit: Any, executor: Any, progress: bool) -> "Bootstrap":
        if refit not in (None, True, False):
            raise InputError(f"refit must be True or False, not {refit!r}.")
        check_executor(executor)
        return cls(whole_number("bootstrap", n, 0), settle_seed(seed), refit, executor, progress)

    def apply(self, result: R) -> R:
        """The result with its bootstrap, if one was asked for."""
        return self.apply_to_all([result])[0]

    @one_blas_thread
    def apply_to_all(self, results: Sequence[R]) -> list[R]:
        """Results of one model and data set. Each is the same as it would be alone."""
        if not (self.n and results):
            return list(results)
        source, tests = results[0]._source, [r._statistics for r in results if r._statistics]
        assert source is not None
        job, notes = _Job.of(source, self.refit)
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
            threaded=size >= _RESPONSES_FOR_THREADS or len(source.model._parts.factors) > 1,
        ):
            for row in chunk:
                failed += bool(np.isnan(row).all())
                for null, (start, stop) in zip(nulls, pairwise(bounds), strict=True):
                    null.add(row[start:stop])
        for null in nulls:
            null.close()
        notes += failure_notes(failed, self.n)
        return [
            r._with_null(null, self.seed, notes) for r, null in zip(results, nulls, strict=True)
        ]


def _drift(test: Statistics, given: Source, job: "_Job") -> tuple[list[Covariates], Drift | None]:
    """What else to compute from a replicate, where marginal refits move the test's means."""
    # Imported parameters lie a little off the maximum, which a narrower null would take for misfit.
    if not (test.at_scores and job.refit and given.fit and given.model._estimator == "mml"):
        return [], None
    # Unrotated, as the replicates are.
    source = job.tested(job.source.responses, given.fit._estimator.estimates)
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


@dataclass(frozen=True, eq=False)
class _Job:
    """From seeds to a row of all tests' statistics for each; NaN where the refit failed."""

    source: Source
    draw: Draw
    refit: Callable[[Responses], Floats | None] | None
    # The items to test, if the fit has others that nobody answered.
    items: list[int] | None = None
    tests: Sequence[Callable[[Source], Floats]] = ()
    width: int = 0

    @classmethod
    def of(cls, source: Source, refit: bool | None) -> tuple["_Job", list[str]]:
        if source.responses.weights is not None:
            raise InputError(
                "A bootstrap cannot simulate sampling weights. Fit without weights to test."
            )
        if not (source.fit if refit is None else refit):
            note = (
                "The bootstrap held the parameters fixed. If they were estimated from these data, "
                "its p-values are too large: pass refit=True."
            )
            own = replace(source, responses=(like := one_row_each(source.responses)), fit=None)
            return cls(own, drawing(source.model, like), None), [note]
        fit, notes = (source.fit, []) if source.fit else fit_for_refitting(source)
        model, estimator = fit.model, fit._estimator
        if not fit.converged:
            raise InputError(
                "The fit has not converged, so a bootstrap cannot repeat it. Follow the remedy in "
                "its summary, or hold the parameters fixed with refit=False."
            )
        if model._estimator == "jml" and isinstance(estimator, RaschEstimator):
            model = estimator.conditional(source.responses)
        whole, items = source.responses, None
        if source.fit and whole.names != fit._responses.names:
            whole, items = fit._responses, [*map(fit._responses.names.index, whole.names)]
        like = one_row_each(whole)
        own = Source(fit, fit.model, like, None, source.item_notes)
        return cls(own, drawing(model, like), estimator.warmed_up(like), items), notes

    def tested(self, responses: Responses, x: Floats) -> Source:
        """A refitted data set, as the tests see it."""
        assert isinstance(self.source.given, Fit)
        source = replace(
            self.source,
            responses=responses,
            model=self.source.given._estimator.model(x),
            estimates=x,
        )
        return source if self.items is None else source.take(self.items)

    def __call__(self, seeds: Seeds) -> Floats:
        rows, streams = np.full((len(seeds), self.width), np.nan), seeds.reshape(-1, 1).copy()
        for row, stream in zip(rows, streams, strict=True):
            if source := self._replicate(stream):
                row[:] = np.concatenate([test(source).ravel() for test in self.tests])
        return rows

    def _replicate(self, stream: Seeds) -> Source | None:
        responses = replace(self.source.responses, categories=self.draw(stream))
        if self.refit is None:
            return replace(self.source, responses=responses)
        return None if (x := self.refit(responses)) is None else self.tested(responses, x)
