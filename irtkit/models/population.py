"""The distribution of theta in a group of people.

A population has a mean for each factor, a covariance matrix, and a `Shape`. With one factor the
shape may be other than normal, and may put a share of the people "off the scale", at a floor or a
ceiling. The means and covariances describe the remaining people, who are "on the scale".

ξ is standardised theta, with mean 0 and unit covariance: θ = means + root @ ξ.
"""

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
    """The means, covariances and shape of theta. With several factors it is always normal.

    The default is the standard normal of one factor. Tuples make it hashable and comparable.
    """

    means: tuple[float, ...] = (0.0,)
    covariances: tuple[tuple[float, ...], ...] = ((1.0,),)
    shape: Shape = NORMAL

    @classmethod
    def of(cls, means: ArrayLike, covariance: ArrayLike) -> "Population":
        """Return a normal population from numbers or arrays.

        The covariance is made symmetric and, if it is nearly singular, gets a larger diagonal.
        """
        matrix = np.atleast_2d(covariance)
        matrix = (matrix + matrix.T) / 2
        min_allowed = _SMALLEST_VARIANCE * max(1, matrix.max())
        smallest_eigenvalue = np.linalg.eigvalsh(matrix)[0]
        if smallest_eigenvalue < min_allowed / 2:
            matrix = matrix + (min_allowed - smallest_eigenvalue) * np.eye(len(matrix))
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
        """The lower Cholesky factor of the covariance, so that θ = means + root @ ξ."""
        return np.linalg.cholesky(self.covariance)

    def moments(self) -> Floats:
        """Return the means, and then the covariance's lower triangle by rows."""
        return np.r_[self.means, self.covariance[np.tril_indices(len(self.means))]]

    def from_standard(self, standard: Floats) -> Floats:
        """Return θ at the points ξ [factor, point]. For one factor the result is a flat vector."""
        theta = np.array(self.means)[:, None] + self.root @ np.atleast_2d(standard)
        return theta[0] if len(theta) == 1 else theta

    @property
    def mean(self) -> float:
        """The mean of a population of one factor."""
        [mean] = self.means
        return mean

    @property
    def sd(self) -> float:
        """The standard deviation of a population of one factor."""
        [[variance]] = self.covariances
        return math.sqrt(variance)

    def log_density(self, theta: Floats) -> Floats:
        """Return the log density at `theta`, up to a constant, for a population of one factor."""
        return self.shape.log_density((theta - self.mean) / self.sd)


def pooled_mean_and_sd(populations: Sequence[Population], sizes: Floats) -> tuple[float, float]:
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
