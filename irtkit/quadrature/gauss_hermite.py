"""Gauss-Hermite quadrature for one factor, with the same points for everybody.

This corresponds to the option NOAD of SAS's PROC IRT. Only the points, their weights and the way
their number grows differ from `grid`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irtkit.quadrature.grid import TOLERANCE, Grid
from irtkit.quadrature.rule import Expectation
from irtkit.support.arrays import Floats

MOST_HERMITE_POINTS = 301


@dataclass(frozen=True, eq=False)
class GaussHermite(Grid):
    """A `Grid` on the Gauss-Hermite points for a standard normal population.

    Its points lie far apart, so long tests need many more of them than of evenly spaced ones. Their
    number grows only at the maximum, by half each time.
    """

    @property
    def description(self) -> str:
        return f"Gauss-Hermite, {self.n_points} points"

    @cached_property
    def nodes(self) -> Floats:
        return np.polynomial.hermite_e.hermegauss(self.n_points)[0]

    @cached_property
    def prior(self) -> Floats:
        weights = np.polynomial.hermite_e.hermegauss(self.n_points)[1]
        return weights / weights.sum()

    def after_step(self, phi: Floats) -> Grid:
        return self

    def at_maximum(self, phi: Floats, expectation: Expectation) -> Grid:
        can_grow = self.automatic and self.n_points < MOST_HERMITE_POINTS
        if can_grow and self.error(phi, expectation) > TOLERANCE:
            return replace(self, n_points=min(3 * self.n_points // 2, MOST_HERMITE_POINTS))
        return self

    def error(self, phi: Floats, expectation: Expectation) -> float:
        """Return the distance of the log-likelihood from that on a fine, evenly spaced grid."""
        even_grid = Grid(self.layout, self.patterns, self.most_answered, n_points=2, automatic=True)
        return even_grid.reference_grid(phi).distance(phi, expectation)
