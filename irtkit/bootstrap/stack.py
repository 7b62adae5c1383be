"""Stacks: many replicates at once, as arrays with a first axis for the data sets.

A short test's replicate is too small to be worth a call from Python. With a stack, each call
serves dozens of replicates, and runs outside the GIL for most of its time.

The data sets of a stack share a `StackDesign`: the item models, the people, and which responses are
missing. Each has its own responses and item parameters. In the axes of arrays, "set" is a data set.

A plain design has one group, whose population is normal or absent. Other stacks are refitted in the
same way, but only some tests can take them; see `Statistics.stacks_any_population`.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from irtkit.fits.source import Source
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.models.record import Group
from irtkit.models.shape import NORMAL, Shape, StackedShapes
from irtkit.models.stacked import StackedItems
from irtkit.quadrature.population_grid import GridSpec, PopulationGrid
from irtkit.quadrature.stacked import StackedPatterns
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups, score_groups
from irtkit.support.arrays import Categories, Flags, Floats
from irtkit.support.parallel import split

# A data set with more people × items keeps the kernels busy on its own, and needs no stack.
_MAX_RESPONSES = 100_000


@dataclass(frozen=True, eq=False)
class StackDesign:
    """What the data sets of a stack share."""

    # The fitted items. If the model has a population, they are rescaled for a standard normal one.
    bank: Bank
    # The rows, with their frequencies and their missing responses.
    responses: Responses
    # Whether the model has no population. Every data set then also has these rows' total scores.
    conditional: bool
    # The fitted shape of the population.
    shape: Shape = NORMAL
    # With several groups, the design of each. `bank` and `shape` are then the first group's.
    groups: tuple["StackDesign", ...] = ()

    @classmethod
    def of(cls, source: Source) -> "StackDesign | None":
        """Return the source's design, or None if a stack cannot hold such a model or such data."""
        model, responses = source.model, source.responses
        if (
            len(model.factors) > 1
            or source.items.has_dependence
            or responses.routing
            or responses.n * len(responses.names) > _MAX_RESPONSES
        ):
            return None
        if not model.has_groups:
            return cls._of_group(model.groups[0], responses)
        groups = tuple(
            cls._of_group(group, part)
            for group, (_, part) in zip(model.groups, responses.by_group(), strict=True)
        )
        families = groups[0].bank.layout.families
        for group in groups:
            if group.conditional or not group.responses.n or group.bank.layout.families != families:
                return None
        return replace(groups[0], responses=responses, groups=groups)

    @classmethod
    def _of_group(cls, group: Group, responses: Responses) -> "StackDesign":
        if group.population is None:
            return cls(group.bank, responses, conditional=True)
        bank = group.bank.with_vector(group.bank.standardised(group.population))
        return cls(bank, responses, conditional=False, shape=group.population.shape)

    @property
    def is_plain(self) -> bool:
        return not self.groups and self.shape.is_normal

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """A cache for whatever the tests compute once for all stacks of this design."""
        return {}

    @cached_property
    def score_groups(self) -> ScoreGroups:
        """The rows, grouped by the items that they answered and their total score."""
        return score_groups(self.responses)

    def grid(self, spec: GridSpec | None) -> PopulationGrid:
        """Return the standard population's grid: the user's, or one that suits `bank`."""
        key = PopulationGrid, tuple(spec) if spec else None
        if key not in self.memo:
            self.memo[key] = PopulationGrid.of(self.bank, Population(shape=self.shape), spec)
        return self.memo[key]

    def as_stack(self, estimates: Floats | None) -> "Stack":
        """Return a stack of one data set: the design's own responses and item parameters."""
        categories = np.ascontiguousarray(self.responses.categories)
        stack = self.with_fixed_parameters(categories[None])
        return stack if estimates is None else replace(stack, estimates=estimates[None])

    def with_fixed_parameters(self, categories: Categories) -> "Stack":
        """Return the stack of categories[set, item, row], all with the design's own parameters."""
        groups, n_sets = self.groups or (self,), len(categories)
        vectors = np.tile(np.concatenate([group.bank.vector for group in groups]), (n_sets, 1))
        if all(group.shape.is_normal for group in groups):
            return Stack(self, categories, vectors)
        shapes = tuple(StackedShapes.of(group.shape, n_sets) for group in groups)
        return Stack(self, categories, vectors, shapes=shapes)


@dataclass(frozen=True, eq=False)
class Stack:
    """Data sets of one design, each with its own item parameters."""

    design: StackDesign
    categories: Categories  # [set, item, row], with -1 for a missing response
    vectors: Floats  # [set, parameter]: each group's items, laid out as `design.bank.vector` is
    estimates: Floats | None = None  # [set, free parameter], if the sets were refitted
    freq: Floats | None = None  # [set, row], if the sets do not have the design's frequencies
    shapes: tuple[StackedShapes, ...] = ()  # by group, unless all the populations are normal

    def __len__(self) -> int:
        return len(self.vectors)

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """A cache for whatever several tests need from this stack."""
        return {}

    @property
    def people(self) -> Floats:
        """The frequencies as [set, row]. The first axis has length 1 if all sets share them."""
        return self.design.responses.freq[None] if self.freq is None else self.freq

    def items(self, theta: Floats) -> StackedItems:
        """Return every set's items, evaluated at the points theta."""
        key = theta.tobytes()
        if key not in self.memo:
            self.memo[key] = StackedItems(self.design.bank.layout, self.vectors, theta)
        return self.memo[key]

    def eta(self) -> Floats:
        """Return Rasch items' η as [set, item, category], where P(k | θ) ∝ exp(k θ + η_k).

        It is 0 for the lowest category, and −inf for categories that an item does not have.
        """
        layout = self.design.bank.layout
        eta = np.full((len(self), len(layout.max_score), layout.max_score.max() + 1), -np.inf)
        # An item's parameters are its slope and then η_1, η_2, ..., so the slope lands on η_0.
        eta[:, layout.item_of, layout.place_in_item] = self.vectors
        eta[:, :, 0] = 0
        return eta

    def expect(self, grid: PopulationGrid) -> tuple[Floats, Floats]:
        """Do an E-step on `grid`, with the design's frequencies.

        Return the log-likelihoods [set, row], and the expected people [set, item, category, point].
        """
        p = self.items(grid.theta).p
        people = np.array(self.design.responses.freq, float)
        patterns = StackedPatterns.of(self.categories, p.shape[2], people)
        return patterns.expect(p, grid.mass, np.arange(len(self)))[:2]

    def parts(self, size: int) -> Iterator["Stack"]:
        """Yield stacks of at most `size` sets, for a statistic that needs much memory."""
        if size >= len(self):
            yield self
            return
        yield from map(self.take, split(len(self), size))

    def take(self, sets: slice | Flags) -> "Stack":
        """Return the stack of some of the data sets."""
        return replace(
            self,
            categories=self.categories[sets],
            vectors=self.vectors[sets],
            estimates=None if self.estimates is None else self.estimates[sets],
            shapes=tuple(shapes.take(sets) for shapes in self.shapes),
        )

    def by_group(self) -> list["Stack"]:
        """Return a stack for each group, with its people, its items and its population."""
        designs, grouping = self.design.groups, self.design.responses.grouping
        if not designs or grouping is None:
            return [self]
        vectors = np.hsplit(self.vectors, len(designs))
        return [
            Stack(
                design,
                self.categories.compress(grouping.of_row == g, axis=2),
                vectors[g],
                shapes=self.shapes[g : g + 1],
            )
            for g, design in enumerate(designs)
        ]
