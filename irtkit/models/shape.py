"""The shape of a population of one factor: how it departs from the normal distribution.

With ξ = (θ − mean) / SD, which the code calls `standard`, the log density is

    −ξ²/2 + Σ_k c_k B(ξ − k) + constant,    k = −5, ..., 5

where B is the cubic B-spline (after Woods and Thissen 2006). Besides, a share of the people may be
"off the scale": those at the floor give the lowest response to every item, and those at the ceiling
the highest (Wall, Park and Moustaki 2015). The density describes only the others, who are "on the
scale".
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from irtkit.support.arrays import Flags, Floats, Ints

# The B-splines' centres, in SDs. Beyond them the spline levels off, which leaves normal tails.
CENTRES = np.arange(-5.0, 6)
# A grid of ξ for numerical integration, fine and wide enough to stand for the continuum.
INTEGRATION_GRID = np.linspace(-9, 9, 361)


@dataclass(frozen=True)
class Shape:
    """The B-splines' coefficients c_k, and the shares of all people at the floor and the ceiling.

    `spline` is empty for a normal density. The names of the fields are keys in saved models.
    """

    spline: tuple[float, ...] = ()
    floor: float = 0.0
    ceiling: float = 0.0

    @property
    def is_normal(self) -> bool:
        return not (self.spline or self.inflated)

    @property
    def inflated(self) -> bool:
        """Whether any people are at the floor or the ceiling."""
        return bool(self.floor or self.ceiling)

    @property
    def off_scale(self) -> Floats:
        """The shares at the floor and at the ceiling."""
        return np.array([self.floor, self.ceiling])

    @property
    def is_standardised(self) -> bool:
        """Whether the mean is 0 and the SD is 1, to within what rounding could change."""
        log_density = self.log_density(INTEGRATION_GRID)
        mass = np.exp(log_density - log_density.max())
        first_two_moments = INTEGRATION_GRID ** [[1], [2]] @ mass / mass.sum()
        return bool(np.allclose(first_two_moments, [0, 1], atol=0.01))

    def log_density(self, standard: Floats) -> Floats:
        """Return the log density at the points ξ, up to a constant."""
        normal = -(standard**2) / 2
        return normal + splines(standard) @ self.spline if self.spline else normal

    def density(self, standard: Floats) -> Floats:
        """Return the density at the points ξ. It integrates to 1."""
        log_area = np.logaddexp.reduce(self.log_density(INTEGRATION_GRID)) + np.log(
            INTEGRATION_GRID[1] - INTEGRATION_GRID[0]
        )
        return np.exp(self.log_density(standard) - log_area)

    def quantiles(self, probabilities: Floats) -> Floats:
        """Return the quantiles of ξ, by interpolating in its distribution function."""
        edges = np.linspace(INTEGRATION_GRID[0], INTEGRATION_GRID[-1], 3601)
        midpoints = (edges[1:] + edges[:-1]) / 2
        cumulative = np.append(0, self.density(midpoints).cumsum())
        return np.interp(probabilities * cumulative[-1], cumulative, edges)


NORMAL = Shape()


@dataclass(frozen=True, eq=False)
class StackedShapes:
    """The shapes of one population in several data sets, such as bootstrap replicates."""

    spline: Floats  # [set, coefficient], without columns for a normal density
    off_scale: Floats  # [set, floor or ceiling]

    @classmethod
    def of(cls, shape: Shape, n_sets: int) -> "StackedShapes":
        return cls(np.tile(shape.spline, (n_sets, 1)), np.tile(shape.off_scale, (n_sets, 1)))

    def take(self, sets: slice | Flags) -> "StackedShapes":
        return StackedShapes(self.spline[sets], self.off_scale[sets])

    def mass(self, standard: Floats) -> Floats:
        """Return the shares [set, point] at evenly spaced points ξ, and then at the two ends."""
        log_density = -(standard[None] ** 2) / 2
        if self.spline.size:
            log_density = log_density + self.spline @ splines(standard).T
        density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
        on_scale = 1 - self.off_scale.sum(axis=1, keepdims=True)
        return np.hstack([on_scale * density / density.sum(axis=1, keepdims=True), self.off_scale])


def splines(standard: Floats) -> Floats:
    """Return the cubic B-splines at the points ξ, as [point, spline].

    The first and the last column each add in all the B-splines beyond their centre, so that the
    spline is constant far out in either tail. An iteration asks for the same points again and
    again, so the last few tables are kept.
    """
    return _splines_at(np.asarray(standard, float).tobytes())


@lru_cache(maxsize=32)
def _splines_at(points: bytes) -> Floats:
    clipped = np.clip(np.frombuffer(points), CENTRES[0] - 1, CENTRES[-1] + 1)
    # Two more centres on each side are all that reach the clipped points.
    distance = np.abs(clipped[:, None] - np.arange(CENTRES[0] - 2, CENTRES[-1] + 3))
    basis = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    return np.column_stack([basis[:, :3].sum(axis=1), basis[:, 3:-3], basis[:, -3:].sum(axis=1)])


def off_scale_responses(max_scores: Ints) -> Floats:
    """Return the probabilities, 0 or 1, off the scale, as [item, category, floor or ceiling]."""
    category = np.arange(max_scores.max() + 1)[:, None]
    lowest_and_highest = np.column_stack([np.zeros_like(max_scores), max_scores])
    return (category == lowest_and_highest[:, None]).astype(float)


def with_off_scale(log_p: Floats, max_scores: Ints) -> Floats:
    """Return log P [item, category, point] with two more points: the floor and the ceiling."""
    off_scale_log_p = np.where(off_scale_responses(max_scores), 0, -np.inf)
    return np.concatenate([log_p, off_scale_log_p], axis=2)


def stack_with_off_scale(p: Floats, max_scores: Ints) -> Floats:
    """Do as `with_off_scale` does, for the probabilities p[set, item, category, point]."""
    ends = np.broadcast_to(off_scale_responses(max_scores), (*p.shape[:-1], 2))
    return np.concatenate([p, ends], axis=-1)
