"""Replicates: simulate data sets, refit them, and compute the tests' statistics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Protocol

import numpy as np

from irtkit.bootstrap.draws import Draw, drawing, one_row_each
from irtkit.bootstrap.imported import fit_for_refitting
from irtkit.bootstrap.stack import Design, Stack
from irtkit.fits.record import FitRecord, StackRefit
from irtkit.fits.source import Source
from irtkit.models.loglinear import draw_cells
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Floats, Seeds
from irtkit.support.errors import InputError


class Computation(Protocol):
    """Of one data set, and perhaps of a stack of them too."""

    @property
    def compute(self) -> Callable[[Source], Floats]: ...

    @property
    def of_stack(self) -> Callable[[Stack], Floats] | None: ...


@dataclass(frozen=True, eq=False)
class Replicator:
    """From seeds to a row of all tests' statistics for each; NaN where the refit failed."""

    source: Source
    draw: Draw
    refit: Callable[[Responses], Floats | None] | None
    # The items to test, if the fit has others that nobody answered.
    items: list[int] | None = None
    # These two are set if the replicates can go in stacks.
    design: Design | None = None
    refit_stack: StackRefit | None = None
    tests: Sequence[Computation] = ()
    bounds: Sequence[int] = (0,)  # of each test's part of a row

    @classmethod
    def of(cls, source: Source, refit: bool | None) -> tuple["Replicator", list[str]]:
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
            return cls(own, drawing(source.model, like), None, None, Design.of(own)), [note]
        fit, notes = (source.fit, []) if source.fit else fit_for_refitting(source)
        model, estimator = fit.model, fit.estimator
        if not fit.converged:
            raise InputError(
                "The fit has not converged, so a bootstrap cannot repeat it. Follow the remedy in "
                "its summary, or hold the parameters fixed with refit=False."
            )
        model = estimator.to_draw_from(model, source.responses)
        whole, items = source.responses, None
        if source.fit and whole.names != fit.responses.names:
            whole, items = fit.responses, [*map(fit.responses.names.index, whole.names)]
        like = one_row_each(whole)
        own = Source(fit, fit.model, like, None, source.item_notes, regrouped=source.regrouped)
        design = Design.of(own) if items is None else None
        together = estimator.warm_start_for_stacks(like) if design else None
        refits = estimator.warm_start(like), items, design if together else None, together
        return cls(own, drawing(model, like), *refits), notes

    def tested(self, responses: Responses, x: Floats) -> Source:
        """A refitted data set, as the tests see it."""
        assert isinstance(self.source.given, FitRecord)
        source = replace(
            self.source,
            responses=responses,
            model=self.source.given.estimator.model(x),
            estimates=x,
        )
        return source if self.items is None else source.take(self.items)

    def observed(self, test: Computation, source: Source) -> Floats:
        """By the same route as the replicates."""
        if not (self.design and test.of_stack and (design := Design.of(source))):
            return test.compute(source)
        estimates = source.fit.estimator.estimates if source.fit else source.estimates
        return test.of_stack(design.alone(estimates))[0]

    def __call__(self, seeds: Seeds) -> Floats:
        rows, streams = np.full((len(seeds), self.bounds[-1]), np.nan), seeds.reshape(-1, 1).copy()
        left = (
            self._in_a_stack(self.design, seeds.copy(), rows)
            if self.design and len(seeds)
            else range(len(seeds))
        )
        for k in left:
            if source := self.replicate(streams[k]):
                rows[k] = np.concatenate([test.compute(source).ravel() for test in self.tests])
        return rows

    def _in_a_stack(self, design: Design, streams: Seeds, rows: Floats) -> list[int]:
        """Fill the rows, and give those whose refit needs the estimator's own care."""
        categories, x = self.draw(streams), None
        vectors, plain = np.tile(design.bank.vector, (len(rows), 1)), np.ones(len(rows), bool)
        if self.refit_stack:
            x, vectors = self.refit_stack(categories)
            plain[:] = ~np.isnan(x).any(axis=1)
            categories, vectors, x = categories[plain], vectors[plain], x[plain]
        stack = Stack(design, categories, vectors, x)

        @cache
        def source(k: int) -> Source:
            responses = replace(self.source.responses, categories=categories[k])
            return (
                replace(self.source, responses=responses)
                if x is None
                else self.tested(responses, x[k])
            )

        for test, (start, stop) in zip(self.tests, pairwise(self.bounds), strict=True):
            if len(stack):
                values = (
                    test.of_stack(stack)
                    if test.of_stack
                    else [test.compute(source(k)) for k in range(len(stack))]
                )
                rows[plain, start:stop] = np.reshape(values, (len(stack), -1))
        return np.flatnonzero(~plain).tolist()

    def replicate(self, stream: Seeds) -> Source | None:
        responses = replace(self.source.responses, categories=self.draw(stream)[0])
        if (bank := self.source.items).has_dependence:
            rng = np.random.default_rng(int(stream[0]))
            each = zip(bank.items, responses.categories, strict=True)
            responses = replace(
                responses,
                cells={item.name: draw_cells(item, x, rng) for item, x in each if item.within},
            )
        if self.refit is None:
            return replace(self.source, responses=responses)
        return None if (x := self.refit(responses)) is None else self.tested(responses, x)
