"""The distribution of theta."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from irtkit.models.shape import NORMAL, Shape
from irtkit.support.arrays import Floats

# A population with no spread in some direction would break every formula that divides by it.
_SMALLEST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Population:
    """Means and covariances by factor, of the people on the scale. Several factors are normal."""

    means: tuple[float, ...] = (0.0,)
    covariances: tuple[tuple[float, ...], ...] = ((1.0,),)
    shape: Shape = NORMAL

    @classmethod
    def of(cls, means: ArrayLike, covariance: ArrayLike) -> "Population":
        """From numbers or arrays."""
        matrix = np.atleast_2d(covariance)
        matrix = (matrix + matrix.T) / 2
        floor = _SMALLEST_VARIANCE * max(1, matrix.max())
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < floor / 2:
            matrix = matrix + (floor - lowest) * np.eye(len(matrix))
        return cls(
            tuple(np.atleast_1d(means).astype(float).tolist()), tuple(map(tuple, matrix.tolist()))
        )

    @property
    def covariance(self) -> Floats:
        return np.array(self.covariances)

    @property
    def sds(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    @property
    def correlations(self) -> Floats:
        return self.covariance / np.outer(self.sds, self.sds)

    @property
    def root(self) -> Floats:
        """θ = means + root @ ξ for standard normal ξ."""
        return np.linalg.cholesky(self.covariance)

    def moments(self) -> Floats:
        """The means, and then the covariance's lower triangle by rows."""
        return np.r_[self.means, self.covariance[np.tril_indices(len(self.means))]]

    def from_standard(self, standard: Floats) -> Floats:
        """θ at points ξ [factor, point]; for one factor, a flat vector."""
        theta = np.array(self.means)[:, None] + self.root @ np.atleast_2d(standard)
        return theta[0] if len(theta) == 1 else theta

    @property
    def mean(self) -> float:
        """Of the only factor, as are `sd` and `log_density`."""
        [mean] = self.means
        return mean

    @property
    def sd(self) -> float:
        [[variance]] = self.covariances
        return math.sqrt(variance)

    def log_density(self, theta: Floats) -> Floats:
        """Up to a constant."""
        return self.shape.log_density((theta - self.mean) / self.sd)


def pooled(populations: Sequence[Population], sizes: Floats) -> tuple[float, float]:
    """Return the mean and the SD of these groups of one factor together."""
    together = pooled_population(populations, sizes)
    return together.mean, together.sd


def pooled_population(populations: Sequence[Population], sizes: Floats) -> Population:
    """Return the normal population with the means and covariances of these groups together.

    Its covariance is the mean covariance within the groups plus the covariance of their means.
    """
    shares = sizes / sizes.sum()
    means = np.array([population.means for population in populations])
    deviations = means - shares @ means
    within = np.tensordot(shares, [population.covariance for population in populations], 1)
    return Population.of(shares @ means, within + (deviations.T * shares) @ deviations)
