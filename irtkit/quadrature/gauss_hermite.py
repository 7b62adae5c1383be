"""The same Gauss-Hermite points for everybody, as with PROC IRT's NOAD."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irtkit.quadrature.grid import TOLERANCE, Grid
from irtkit.quadrature.rule import Expectation
from irtkit.support.arrays import Floats

MOST_HERMITE_POINTS = 301


@dataclass(frozen=True, eq=False)
class GaussHermite(Grid):
    """Its points lie far apart, so long tests need many more of them than of even ones."""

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
        coarse = (
            self.automatic
            and self.n_points < MOST_HERMITE_POINTS
            and self.error(phi, expectation) > TOLERANCE
        )
        return (
            replace(self, n_points=min(3 * self.n_points // 2, MOST_HERMITE_POINTS))
            if coarse
            else self
        )

    def error(self, phi: Floats, expectation: Expectation) -> float:
        return (
            Grid(self.layout, self.patterns, self.most_answered, 2, True)
            .converged(phi)
            .distance(phi, expectation)
        )
