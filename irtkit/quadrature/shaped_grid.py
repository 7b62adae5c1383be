"""The fixed grid for a population that is not normal.

The floor and the ceiling are two more points, at which every response is certain.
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

_SPLINE_SPACING = 0.3
_PATTERNS_PER_PRODUCT = 2000


@dataclass(frozen=True, eq=False)
class ShapedGrid(Grid):
    """Its checks and its information go by the shape of the E-step that they are given."""

    shape: Shape = NORMAL

    @classmethod
    def of(cls, grid: Grid, smooth: bool) -> "ShapedGrid":
        own = cls(**{field.name: getattr(grid, field.name) for field in fields(Grid)})
        needed = 2 * own.reach / _SPLINE_SPACING if smooth and own.automatic else 0
        return own.with_points(needed)

    @cached_property
    def prior(self) -> Floats:
        log_density, off_scale = self.shape.log_density(self.nodes), self.shape.off_scale
        mass = np.exp(log_density - log_density.max())
        return np.append(mass * (1 - off_scale.sum()) / mass.sum(), off_scale)

    def error(self, phi: Floats, expectation: Expectation) -> float:
        return Grid.error(as_used(expectation), phi, expectation)

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        return Grid.information(as_used(expectation), phi, expectation)

    def shape_moments(
        self, phi: Floats, expectation: Expectation, rates: Floats
    ) -> tuple[Floats, Floats]:
        """What `score_moments` gives, for the rows of the shape's parameters.

        `rates` is d log(prior) as [point, parameter]. The columns are φ's and then the shape's.
        """
        patterns, scores, size = self.patterns, self._scores(phi), self.layout.size
        moments, posterior_of = ScoreMoments(self.layout, patterns, scores), self.posterior_of(phi)
        outers = np.zeros((2, rates.shape[1], size + rates.shape[1]))
        for block in split(len(patterns), _PATTERNS_PER_PRODUCT):
            by_item = moments.means(posterior := posterior_of(block), block.start)
            means = np.hstack([by_item, own := posterior @ rates])
            for outer, weight in zip(
                outers, (patterns.weight, patterns.squared_weight), strict=True
            ):
                outer += (own.T * weight[block]) @ means
        assert expectation.people is not None
        [(_, counts)] = expectation.all_tables()
        by_point = (counts[self.layout.item_of] * scores[:, :, :-2]).sum(axis=1)
        products = np.hstack([(by_point @ rates[:-2]).T, (rates.T * expectation.people) @ rates])
        return products - outers[0], outers[1]

    def _expectation(
        self, batches: list[Batch], logliks: Floats, counts: Floats, people: Floats
    ) -> Expectation:
        return super()._expectation(batches, logliks, counts[:, :, :-2], people)

    def _packed(self, log_p: Floats) -> tuple[Floats, Floats]:
        return super()._packed(with_off_scale(log_p, self.layout.max_score))

    def _scores(self, phi: Floats) -> Floats:
        return np.pad(super()._scores(phi), [(0, 0), (0, 0), (0, 2)])


def as_used(expectation: Expectation) -> ShapedGrid:
    """The grid, with the shape that this E-step had."""
    assert isinstance(expectation.rule, ShapedGrid)
    return expectation.rule
