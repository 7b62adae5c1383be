"""Many data sets of one design, each with its own parameters, as arrays with a first axis for them.

A short test's replicate is too small to be worth a call from Python. A stack makes each call once
for dozens, and the calls then run outside the GIL.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from irtkit.fits.source import Source
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.models.stacked import StackedItems
from irtkit.quadrature.population_grid import GridSpec, PopulationGrid
from irtkit.quadrature.stacked import StackedPatterns
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups, score_groups
from irtkit.support.arrays import Categories, Floats
from irtkit.support.parallel import split

# Larger data sets keep the kernels busy on their own.
_MOST_RESPONSES = 100_000


@dataclass(frozen=True, eq=False)
class Design:
    """What the data sets share. With a population, `bank` is for a standard normal one."""

    bank: Bank
    responses: Responses
    # Without a population, every data set also has these rows' totals.
    conditional: bool

    @classmethod
    def of(cls, source: Source) -> "Design | None":
        """None if the source is of a kind that stacks do not hold."""
        model, responses = source.model, source.responses
        population = model.groups[0].population
        if (
            model.has_groups
            or model.factors[1:]
            or source.items.has_dependence
            or (population and not population.shape.is_normal)
            or responses.n * len(responses.names) > _MOST_RESPONSES
        ):
            return None
        bank = (
            model.bank.with_vector(model.bank.standardised(population))
            if population
            else model.bank
        )
        return cls(bank, responses, population is None)

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """What the tests work out once for all stacks."""
        return {}

    @cached_property
    def groups(self) -> ScoreGroups:
        return score_groups(self.responses)

    def grid(self, spec: GridSpec | None) -> PopulationGrid:
        if (key := (PopulationGrid, spec and tuple(spec))) not in self.memo:
            self.memo[key] = PopulationGrid.of(self.bank, Population(), spec)
        return self.memo[key]

    def alone(self, estimates: Floats | None) -> "Stack":
        """Its own data and parameters."""
        categories, own = np.ascontiguousarray(self.responses.categories), self.bank.vector
        return Stack(
            self, categories[None], own[None], None if estimates is None else estimates[None]
        )


@dataclass(frozen=True, eq=False)
class Stack:
    design: Design
    categories: Categories  # [set, item, row]
    vectors: Floats
    estimates: Floats | None = None
    # By [set, row], in place of the design's.
    freq: Floats | None = None

    def __len__(self) -> int:
        return len(self.vectors)

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """What several tests need, once it has been computed."""
        return {}

    @property
    def people(self) -> Floats:
        """[set, row], or one row for all."""
        return self.design.responses.freq[None] if self.freq is None else self.freq

    def items(self, theta: Floats) -> StackedItems:
        if (key := theta.tobytes()) not in self.memo:
            self.memo[key] = StackedItems(self.design.bank.layout, self.vectors, theta)
        return self.memo[key]

    def eta(self) -> Floats:
        """The category weights [set, item, category] of Rasch items."""
        layout = self.design.bank.layout
        eta = np.full((len(self), len(layout.max_score), layout.max_score.max() + 1), -np.inf)
        eta[:, layout.item_of, layout.place_in_item] = self.vectors
        eta[:, :, 0] = 0  # where the slopes went
        return eta

    def expect(self, grid: PopulationGrid) -> tuple[Floats, Floats]:
        """The log-likelihoods [set, row], and the people by [set, item, category, point]."""
        p, people = self.items(grid.theta).p, np.array(self.design.responses.freq, float)
        patterns = StackedPatterns.of(self.categories, p.shape[2], people)
        return patterns.expect(p, grid.mass, np.arange(len(self)))

    def parts(self, size: int) -> Iterator["Stack"]:
        """For a statistic that needs much memory."""
        if size >= len(self):
            yield self
            return
        for own in split(len(self), size):
            estimates = None if self.estimates is None else self.estimates[own]
            yield replace(
                self,
                categories=self.categories[own],
                vectors=self.vectors[own],
                estimates=estimates,
            )
