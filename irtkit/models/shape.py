"""How a population of one factor departs from the normal.

In SDs about the mean, the log density is −ξ²/2 plus a cubic spline (after Woods and Thissen 2006).
Besides, a share of the people may be off the scale, and give the lowest or the highest response
to every item (Wall, Park and Moustaki 2015).
"""

from dataclasses import dataclass

import numpy as np

from irtkit.support.arrays import Floats, Ints

# The B-splines' centres, in SDs. Beyond them the spline levels off, which leaves normal tails.
CENTRES = np.arange(-5.0, 6)
# Fine and wide enough to stand for the continuum.
FINE = np.linspace(-9, 9, 361)


@dataclass(frozen=True)
class Shape:
    """The B-splines' coefficients, and the shares of all people who are off the scale."""

    spline: tuple[float, ...] = ()
    floor: float = 0.0
    ceiling: float = 0.0

    @property
    def is_normal(self) -> bool:
        return not (self.spline or self.inflated)

    @property
    def inflated(self) -> bool:
        return bool(self.floor or self.ceiling)

    @property
    def off_scale(self) -> Floats:
        return np.array([self.floor, self.ceiling])

    @property
    def is_standardised(self) -> bool:
        """Whether the mean is 0 and the SD is 1, to within what rounding could change."""
        mass = np.exp((log := self.log_density(FINE)) - log.max())
        return bool(np.allclose(FINE ** [[1], [2]] @ mass / mass.sum(), [0, 1], atol=0.01))

    def log_density(self, standard: Floats) -> Floats:
        """Of the people on the scale, up to a constant."""
        normal = -(standard**2) / 2
        return normal + splines(standard) @ self.spline if self.spline else normal

    def density(self, standard: Floats) -> Floats:
        """Of the people on the scale. It integrates to 1."""
        log_area = np.logaddexp.reduce(self.log_density(FINE)) + np.log(FINE[1] - FINE[0])
        return np.exp(self.log_density(standard) - log_area)

    def quantiles(self, levels: Floats) -> Floats:
        """Of the people on the scale."""
        edges = np.linspace(FINE[0], FINE[-1], 3601)
        below = np.append(0, self.density((edges[1:] + edges[:-1]) / 2).cumsum())
        return np.interp(levels * below[-1], below, edges)


NORMAL = Shape()


def splines(standard: Floats) -> Floats:
    """The B-splines as [point, spline]. The outer two stand for all those beyond them."""
    inside = np.clip(standard, CENTRES[0] - 1, CENTRES[-1] + 1)
    gap = np.abs(inside[:, None] - np.arange(CENTRES[0] - 2, CENTRES[-1] + 3))
    each = (np.maximum(2 - gap, 0) ** 3 - 4 * np.maximum(1 - gap, 0) ** 3) / 6
    return np.column_stack([each[:, :3].sum(axis=1), each[:, 3:-3], each[:, -3:].sum(axis=1)])


def off_scale_responses(max_score: Ints) -> Floats:
    """P as [item, category, floor or ceiling]."""
    category = np.arange(max_score.max() + 1)[:, None]
    return (category == np.column_stack([0 * max_score, max_score])[:, None]).astype(float)


def with_off_scale(log_p: Floats, max_score: Ints) -> Floats:
    """log P [item, category, point] with two last points, the floor and the ceiling."""
    return np.concatenate([log_p, np.where(off_scale_responses(max_score), 0, -np.inf)], axis=2)
