"""The fixed grid for one factor, when the population is not normal.

The shape (see `models.shape`) changes the prior at the points. It may also put shares of the people
at the floor and the ceiling, who give the lowest or the highest response to every item. These
become two more points after those of the grid. Their responses are certain and do not depend on the
item parameters, so they have scores of zero and are left out of the expected counts.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from irtkit.models.layout import Batch
from irtkit.models.shape import NORMAL, Shape, with_off_scale
from irtkit.quadrature.grid import Grid
from irtkit.quadrature.rule import Expectation
from irtkit.quadrature.score_moments import ScoreMoments
from irtkit.support.arrays import Floats
from irtkit.support.parallel import split

_MAX_SPLINE_SPACING = 0.3  # in SDs, between the points of an automatic grid for a smooth density
_PATTERNS_PER_PRODUCT = 2000


@dataclass(frozen=True, eq=False)
class ShapedGrid(Grid):
    """A `Grid` whose prior follows a `Shape`.

    The shape is being estimated too, so each E-step runs on a copy of the grid with the current
    shape. `error` and `information` use that copy, which they take from the E-step.
    """

    shape: Shape = NORMAL

    @classmethod
    def of(cls, grid: Grid, smooth: bool) -> "ShapedGrid":
        """Convert a grid, adding points if the density is to be a `smooth` spline."""
        shaped = cls(**{field.name: getattr(grid, field.name) for field in fields(Grid)})
        needed = 2 * shaped.reach / _MAX_SPLINE_SPACING if smooth and shaped.automatic else 0
        return shaped.with_points(needed)

    @cached_property
    def prior(self) -> Floats:
        """The population's share at each point, followed by those of the floor and the ceiling."""
        log_density, off_scale = self.shape.log_density(self.nodes), self.shape.off_scale
        mass = np.exp(log_density - log_density.max())
        return np.append(mass * (1 - off_scale.sum()) / mass.sum(), off_scale)

    def error(self, phi: Floats, expectation: Expectation) -> float:
        return Grid.error(grid_of_e_step(expectation), phi, expectation)

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        return Grid.information(grid_of_e_step(expectation), phi, expectation)

    def shape_moments(
        self, phi: Floats, expectation: Expectation, log_prior_gradient: Floats
    ) -> tuple[Floats, Floats]:
        """Return the rows of the missing information and the meat for the shape's parameters.

        These extend `score_moments`. A shape parameter's score at a point is the derivative of the
        log prior, given in `log_prior_gradient` as [point, parameter]. The columns of both results
        are φ's parameters and then the shape's.
        """
        patterns = self.patterns
        scores = self._scores(phi)
        moments = ScoreMoments(self.layout, patterns, scores)
        posterior_of = self.posterior_of(phi)
        n_shape = log_prior_gradient.shape[1]
        # Σ weight E(s) E(s)', and the same with the squared weights.
        mean_products, meat = np.zeros((2, n_shape, self.layout.size + n_shape))
        for block in split(len(patterns), _PATTERNS_PER_PRODUCT):
            posterior = posterior_of(block)
            item_means = moments.means(posterior, block.start)
            shape_means = posterior @ log_prior_gradient
            means = np.hstack([item_means, shape_means])
            mean_products += (shape_means.T * patterns.weight[block]) @ means
            meat += (shape_means.T * patterns.squared_weight[block]) @ means
        # Σ weight E(s s') needs only the expected counts, since the shape's scores are the same
        # for all patterns.
        assert expectation.people is not None
        [(_, counts)] = expectation.all_tables()
        item_scores = (counts[self.layout.item_of] * scores[:, :, :-2]).sum(axis=1)
        with_items = (item_scores @ log_prior_gradient[:-2]).T
        with_shape = (log_prior_gradient.T * expectation.people) @ log_prior_gradient
        return np.hstack([with_items, with_shape]) - mean_products, meat

    def _expectation(
        self, batches: list[Batch], logliks: Floats, counts: Floats, people: Floats
    ) -> Expectation:
        return super()._expectation(batches, logliks, counts[:, :, :-2], people)

    def _pack(self, log_p: Floats) -> tuple[Floats, Floats]:
        return super()._pack(with_off_scale(log_p, self.layout.max_score))

    def _scores(self, phi: Floats) -> Floats:
        return np.pad(super()._scores(phi), [(0, 0), (0, 0), (0, 2)])


def grid_of_e_step(expectation: Expectation) -> ShapedGrid:
    """Return the grid on which this E-step ran, with the shape that it had then."""
    assert isinstance(expectation.rule, ShapedGrid)
    return expectation.rule
