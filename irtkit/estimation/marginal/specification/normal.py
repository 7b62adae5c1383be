"""How the means and the covariance matrix of one group's population are parameterised.

In ψ (see `mapping`) a population of m factors has m means, m SDs, and a number for each pair of
factors. If all the pairs are free these numbers are angles, which keeps the likelihood smooth where
a correlation reaches ±1. Otherwise a free pair has its correlation and a fixed pair its covariance.

The natural parameters, of which there are just as many, are the means and the lower triangle of the
covariance matrix's Cholesky root. Pairs and triangles run by rows.

Derivatives are taken by complex steps, f'(x) = Im f(x + ih) / h for a tiny h, which lose no digits.
That is why some functions here accept complex arrays.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from irtkit.models.population import Population
from irtkit.support.arrays import Flags, Floats, Numbers

_tril_indices = cache(np.tril_indices)


@dataclass(frozen=True, eq=False)
class NormalParameters:
    """The map from one population's part of ψ to its natural parameters, with its derivatives."""

    n_factors: int
    # For each pair of factors, whether their covariance is estimated.
    free_pairs: Flags

    @property
    def size(self) -> int:
        """The number of parameters: m means, m SDs and m (m − 1) / 2 pairs."""
        return self.n_factors * (self.n_factors + 3) // 2

    def natural(self, psi: Numbers) -> Any:
        """Return the means and the root's lower triangle, with NaN if no such population exists.

        With angles a, row i of the correlation matrix's root is a point on the unit sphere:
        root_ij = sin(a_ij) Π_{k<j} cos(a_ik) for j < i, and root_ii = Π_{k<i} cos(a_ik).
        """
        m = self.n_factors
        if m == 1:
            return psi
        means, sd, pairs = psi[:m], psi[m : 2 * m], psi[2 * m :]
        rows, columns = _tril_indices(m, -1)
        lower = np.zeros((m, m), psi.dtype)
        if self.free_pairs.all():
            lower[rows, columns] = pairs
            cosines = np.cumprod(np.hstack([np.ones((m, 1)), np.cos(lower[:, :-1])]), axis=1)
            correlation_root = (np.sin(lower) + np.eye(m)) * cosines
        else:
            # A fixed covariance is divided by the two SDs, to make it a correlation.
            divisor = np.where(self.free_pairs | (pairs == 0), 1, sd[rows] * sd[columns])
            lower[rows, columns] = pairs / divisor
            correlation_root = _cholesky(lower + lower.T + np.eye(m))
        root = sd[:, None] * correlation_root
        return np.concatenate([means, root[_tril_indices(m)]])

    def unpack(self, natural: Numbers) -> tuple[Any, Any]:
        """Return the means, and the root as a square matrix."""
        m = self.n_factors
        root = np.zeros((m, m), natural.dtype)
        root[_tril_indices(m)] = natural[m:]
        return natural[:m], root

    def population(self, natural: Floats) -> Population:
        """Return the population that has these natural parameters."""
        means, root = self.unpack(natural)
        return Population.of(means, (root @ root.T).round(14))

    def psi_of(self, population: Population) -> Floats:
        """Return a population's part of ψ. This undoes `natural` followed by `population`."""
        rows, columns = _tril_indices(self.n_factors, -1)
        correlations = population.correlations
        if self.free_pairs.all():
            root = np.linalg.cholesky(correlations)
            # The length of each row from a column onwards.
            tail_length = np.sqrt((root**2)[:, ::-1].cumsum(axis=1)[:, ::-1])
            pairs = np.arctan2(root[rows, columns], tail_length[rows, columns + 1])
        else:
            covariances = population.covariance[rows, columns]
            pairs = np.where(self.free_pairs, correlations[rows, columns], covariances)
        return np.r_[population.means, population.sds, pairs]

    def jacobian(self, psi: Floats) -> Floats:
        """Return d(natural parameters) / dψ."""
        points = psi + 1e-20j * np.eye(self.size)
        return np.array([self.natural(point).imag for point in points]).T / 1e-20

    def weighted_hessian(self, psi: Floats, gradient: Floats) -> Floats:
        """Return Σ_k gradient_k d² natural_k / dψ dψ', by central differences of the Jacobian."""
        steps = 1e-6 * np.eye(self.size)
        rows = [gradient @ (self.jacobian(psi + h) - self.jacobian(psi - h)) for h in steps]
        return np.nan_to_num(rows) / 2e-6

    def moments_jacobian(self, natural: Floats) -> Floats:
        """Return d(`Population.moments`) / d(natural parameters), for the delta method."""

        def moments(values: Numbers) -> Numbers:
            means, root = self.unpack(values)
            return np.concatenate([means, (root @ root.T)[_tril_indices(self.n_factors)]])

        points = natural + 1e-20j * np.eye(self.size)
        return np.array([moments(point).imag for point in points]).T / 1e-20


def _cholesky(matrix: Numbers) -> Numbers:
    """Return the lower Cholesky root, or NaN if the matrix is not positive definite.

    NumPy's version takes complex conjugates, which would spoil a complex step.
    """
    root = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - root[j:, :j] @ root[j, :j]
        if not column[0].real > 0:
            return root + np.nan
        root[j:, j] = column / np.sqrt(column[0])
    return root
