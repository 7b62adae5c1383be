"""One replicate: simulate a data set, refit it, and compute the tests' statistics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from irtkit.bootstrap.draws import Draw, drawing, one_row_each
from irtkit.bootstrap.imported import fit_for_refitting
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.models.loglinear import draw_cells
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Floats, Seeds
from irtkit.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Replicator:
    """From seeds to a row of all tests' statistics for each; NaN where the refit failed."""

    source: Source
    draw: Draw
    refit: Callable[[Responses], Floats | None] | None
    # The items to test, if the fit has others that nobody answered.
    items: list[int] | None = None
    tests: Sequence[Callable[[Source], Floats]] = ()
    width: int = 0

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
            return cls(own, drawing(source.model, like), None), [note]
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
        return cls(own, drawing(model, like), estimator.warmed_up(like), items), notes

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

    def __call__(self, seeds: Seeds) -> Floats:
        rows, streams = np.full((len(seeds), self.width), np.nan), seeds.reshape(-1, 1).copy()
        for row, stream in zip(rows, streams, strict=True):
            if source := self.replicate(stream):
                row[:] = np.concatenate([test(source).ravel() for test in self.tests])
        return rows

    def replicate(self, stream: Seeds) -> Source | None:
        responses = replace(self.source.responses, categories=self.draw(stream))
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
