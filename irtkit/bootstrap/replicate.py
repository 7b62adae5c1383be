"""From seeds to replicates' statistics: simulate each data set, refit it, and test it.

There are two routes. One takes a replicate at a time, as a `Source`, and serves every model. The
other takes dozens at once, as a `Stack`, and is much faster for small data sets. Both draw the same
responses from a seed. docs/bootstrap.md says how closely their statistics agree.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Protocol

import numpy as np

from irtkit.bootstrap.draws import Draw, one_row_per_person, replicate_sampler
from irtkit.bootstrap.imported import fit_for_refitting
from irtkit.bootstrap.stack import Stack, StackDesign
from irtkit.fits.record import FitRecord, StackRefit
from irtkit.fits.source import Source
from irtkit.fits.weights import check_weights
from irtkit.models.loglinear import draw_cells
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Floats, Seeds
from irtkit.support.errors import InputError


class Computation(Protocol):
    """Something to compute from each replicate: a test's `Statistics`, or auxiliary statistics."""

    @property
    def compute(self) -> Callable[[Source], Floats]:
        """The function for one data set."""

    @property
    def of_stack(self) -> Callable[[Stack], Floats] | None:
        """The function for a stack, with a first axis for its data sets, if there is one."""

    @property
    def stacks_any_population(self) -> bool:
        """Whether `of_stack` takes stacks whose design is not plain."""


@dataclass(frozen=True, eq=False)
class Replicator:
    """A picklable function from seeds to a row of statistics for each, or NaN if a refit fails."""

    # The model and the observed data, with a row for each person: the replicates' template.
    source: Source
    draw: Draw
    # From a replicate to its estimates, or to None on failure. None holds the parameters fixed.
    refit: Callable[[Responses], Floats | None] | None = None
    # The items to test, if the fit has others that nobody answered.
    tested_items: list[int] | None = None
    # `design` is set if the replicates go in stacks, and `refit_stack` if those are refitted.
    design: StackDesign | None = None
    refit_stack: StackRefit | None = None
    # Computation k fills the part of a row from bounds[k] to bounds[k + 1].
    computations: Sequence[Computation] = ()
    bounds: Sequence[int] = (0,)

    @classmethod
    def of(cls, source: Source, refit: bool | None) -> tuple["Replicator", list[str]]:
        """Return a replicator without computations yet, and notes for the summary.

        With `refit=None`, replicates are refitted if the source is a fit with its own data.
        """
        check_weights("bootstrap", source.responses)
        if refit is None:
            refit = source.fit is not None
        if not refit:
            note = (
                "The bootstrap held the parameters fixed. If they were estimated from these data, "
                "its p-values are too large: pass refit=True."
            )
            return cls._with_fixed_parameters(source), [note]
        if source.fit:
            return cls._with_refits(source, source.fit), []
        fit, notes = fit_for_refitting(source)
        return cls._with_refits(source, fit), notes

    @classmethod
    def _with_fixed_parameters(cls, source: Source) -> "Replicator":
        template = replace(source, responses=one_row_per_person(source.responses), fit=None)
        draw = replicate_sampler(source.model, template.responses)
        return cls(template, draw, design=StackDesign.of(template))

    @classmethod
    def _with_refits(cls, source: Source, fit: FitRecord) -> "Replicator":
        """Return a replicator that draws under `fit`, and refits with its estimator."""
        if not fit.converged:
            raise InputError(
                "The fit has not converged, so a bootstrap cannot repeat it. Follow the remedy in "
                "its summary, or hold the parameters fixed with refit=False."
            )
        estimator = fit.estimator
        generating_model = estimator.to_draw_from(fit.model, source.responses)
        responses, tested_items = source.responses, None
        if source.fit and responses.names != fit.responses.names:
            # The test dropped items that nobody answered, but the estimator expects them all.
            tested_items = [fit.responses.names.index(name) for name in responses.names]
            responses = fit.responses
        responses = one_row_per_person(responses)
        template = Source(
            fit,
            fit.model,
            responses,
            None,
            source.item_notes,
            groups_are_booklets=source.groups_are_booklets,
        )
        design = StackDesign.of(template) if tested_items is None else None
        refit_stack = estimator.warm_start_for_stacks(responses) if design else None
        return cls(
            template,
            refit=estimator.warm_start(responses),
            draw=replicate_sampler(generating_model, responses),
            tested_items=tested_items,
            design=design if refit_stack else None,
            refit_stack=refit_stack,
        )

    def with_estimates(self, responses: Responses, x: Floats) -> Source:
        """Return a data set with the model that has its estimates x, as the tests are to see it."""
        assert isinstance(self.source.calibration, FitRecord)
        model = self.source.calibration.estimator.model(x)
        source = replace(self.source, responses=responses, model=model, estimates=x)
        return source if self.tested_items is None else source.take(self.tested_items)

    def stacked_function(self, computation: Computation) -> Callable[[Stack], Floats] | None:
        """Return the computation's function for these stacks, or None if it has none."""
        if self.design and (self.design.is_plain or computation.stacks_any_population):
            return computation.of_stack
        return None

    def observed(self, computation: Computation, source: Source) -> Floats:
        """Compute the observed data's values, by the route that the replicates will take.

        The two routes differ slightly, and a p-value must compare like with like.
        """
        of_stack = self.stacked_function(computation)
        if of_stack:
            observed_design = StackDesign.of(source)
            if observed_design:
                estimates = source.fit.estimator.estimates if source.fit else source.estimates
                return of_stack(observed_design.as_stack(estimates))[0]
        return computation.compute(source)

    def __call__(self, seeds: Seeds) -> Floats:
        """Return the replicates' values as [seed, place in the row]."""
        rows = np.full((len(seeds), self.bounds[-1]), np.nan)
        remaining: Sequence[int] = range(len(seeds))
        # Drawing advances a stream in place, so each route gets its own copy of the seeds.
        if self.design and len(seeds):
            remaining = self._fill_from_stack(self.design, seeds.copy(), rows)
        streams = seeds.reshape(-1, 1).copy()
        for k in remaining:
            source = self.replicate(streams[k])
            if source:
                values = [computation.compute(source).ravel() for computation in self.computations]
                rows[k] = np.concatenate(values)
        return rows

    def _fill_from_stack(self, design: StackDesign, streams: Seeds, rows: Floats) -> list[int]:
        """Fill `rows` from one stack, and return the replicates that must be refitted alone."""
        categories = self.draw(streams)
        if self.refit_stack:
            x, vectors, shapes = self.refit_stack(categories)
            in_stack = np.asarray(~np.isnan(x).any(axis=1))
            stack = Stack(design, categories, vectors, x, shapes=shapes).take(in_stack)
        else:
            in_stack = np.ones(len(rows), bool)
            stack = design.with_fixed_parameters(categories)

        @cache
        def source_of(k: int) -> Source:
            """Return data set k of the stack, for the computations that cannot take a stack."""
            responses = replace(self.source.responses, categories=stack.categories[k])
            if stack.estimates is None:
                return replace(self.source, responses=responses)
            return self.with_estimates(responses, stack.estimates[k])

        if len(stack):
            places = pairwise(self.bounds)
            for computation, (start, stop) in zip(self.computations, places, strict=True):
                of_stack = self.stacked_function(computation)
                if of_stack:
                    values = of_stack(stack)
                else:
                    values = np.array(
                        [computation.compute(source_of(k)) for k in range(len(stack))]
                    )
                rows[in_stack, start:stop] = values.reshape(len(stack), -1)
        return np.flatnonzero(~in_stack).tolist()

    def replicate(self, stream: Seeds) -> Source | None:
        """Draw and refit one replicate, from an array of one seed. Return None if that fails."""
        responses = replace(self.source.responses, categories=self.draw(stream)[0])
        bank = self.source.items
        if bank.has_dependence:
            # A set of dependent items was drawn as its sum. Now draw its pattern, given the sum.
            rng = np.random.default_rng(int(stream[0]))
            cells = {
                item.name: draw_cells(item, sums, rng)
                for item, sums in zip(bank.items, responses.categories, strict=True)
                if item.pattern_log_weights
            }
            responses = replace(responses, cells=cells)
        if self.refit is None:
            return replace(self.source, responses=responses)
        x = self.refit(responses)
        return None if x is None else self.with_estimates(responses, x)
