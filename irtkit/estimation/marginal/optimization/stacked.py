"""The objective of `objective.py` for a stack of data sets, such as bootstrap replicates.

The model has one factor, and each group has a fixed grid. Every array has a first axis for the data
sets, so that one call from Python serves dozens of them.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.models.shape import StackedShapes, stack_with_off_scale
from irtkit.models.stacked import StackedItems
from irtkit.quadrature.grid import Grid
from irtkit.quadrature.stacked import StackedPatterns
from irtkit.support.arrays import Categories, Floats, Ints


@dataclass(frozen=True, eq=False)
class StackedObjective:
    """A function from x[k, parameter] to the values and gradients of the data sets sets[k]."""

    objective: Objective
    # By group:
    grids: list[Grid]
    patterns: list[StackedPatterns]

    @classmethod
    def of(
        cls, objective: Objective, grids: list[Grid], categories: Categories, group_sizes: Ints
    ) -> "StackedObjective":
        """Prepare for categories[set, item, person], whose people are sorted by group."""
        width = objective.free.mapping.layout.max_score.max() + 1
        patterns = [
            StackedPatterns.of(categories[:, :, start:stop], width, np.ones(stop - start))
            for start, stop in pairwise([0, *group_sizes.cumsum()])
        ]
        return cls(objective, grids, patterns)

    def shapes(self, x: Floats) -> tuple[StackedShapes, ...]:
        """Return the shapes of each group's population, or nothing if all of them are normal."""
        free = self.objective.free
        places = zip(free.density_families, free.shape_slices, strict=True)
        return tuple(family.shapes(x[:, place]) for family, place in places)

    def __call__(self, x: Floats, sets: Ints) -> tuple[Floats, Floats]:
        free, priors = self.objective.free, self.objective.priors
        layout, shapes = free.mapping.layout, self.shapes(x)
        phis = np.hsplit(free.mapping.standard_of_each(x), len(self.grids))
        values = -(x**2 @ free.penalties) / 2
        gradients = -free.penalties * x
        by_phi = []
        for g, (grid, patterns) in enumerate(zip(self.grids, self.patterns, strict=True)):
            items = StackedItems(layout, phis[g], grid.nodes)
            if shapes:
                place, mass = free.shape_slices[g], shapes[g].mass(grid.nodes)
                p = stack_with_off_scale(items.p, layout.max_score)
                logliks, counts, people = patterns.expect(p, mass, sets)
                d_log_mass = free.density_families[g].log_mass_jacobian(
                    x[:, place], grid.nodes, mass
                )
                gradients[:, place] += (people[:, None] @ d_log_mass)[:, 0]
            else:
                logliks, counts, _ = patterns.expect(items.p, grid.prior, sets)
            values += logliks.sum(axis=1)
            by_phi.append(items.gradient(counts[..., : grid.n_points]))
        gradients += free.mapping.pull_back_each(x, np.hstack(by_phi))
        if priors.components:
            for k in range(len(x)):
                log_prior, prior_gradient, _ = priors.terms(x[k])
                values[k] += log_prior
                gradients[k] += prior_gradient
        return values, gradients
