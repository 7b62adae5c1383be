"""A population's parameters in ψ, and the means and Cholesky root that they stand for.

ψ holds the means, the SDs, and a number for each pair of factors. If all pairs are free these are
angles, which keeps the likelihood smooth where a correlation reaches ±1. Otherwise a free pair
has its correlation and a fixed pair its covariance.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from irtkit.models.population import Population
from irtkit.support.arrays import Flags, Floats, Numbers

_lower = cache(np.tril_indices)


@dataclass(frozen=True, eq=False)
class Normal:
    """One group's population. Pairs run over the lower triangle by rows."""

    n_factors: int
    free_pairs: Flags

    @property
    def size(self) -> int:
        return self.n_factors * (self.n_factors + 3) // 2

    def natural(self, psi: Numbers) -> Any:
        """The means and the root's lower triangle; NaN if no such population exists."""
        m = self.n_factors
        if m == 1:
            return psi
        sd, pairs, below = psi[m : 2 * m], psi[2 * m :], _lower(m, -1)
        root = np.zeros((m, m), psi.dtype)
        if self.free_pairs.all():
            root[below] = pairs
            left = np.cumprod(np.hstack([np.ones((m, 1)), np.cos(root[:, :-1])]), axis=1)
            root = (np.sin(root) + np.eye(m)) * left
        else:
            scale = np.where(self.free_pairs | (pairs == 0), 1, sd[below[0]] * sd[below[1]])
            root[below] = pairs / scale
            root = _cholesky(root + root.T + np.eye(m))
        return np.concatenate([psi[:m], (sd[:, None] * root)[_lower(m)]])

    def unpack(self, natural: Numbers) -> tuple[Any, Any]:
        """The means and the root."""
        root = np.zeros((self.n_factors,) * 2, natural.dtype)
        root[_lower(self.n_factors)] = natural[self.n_factors :]
        return natural[: self.n_factors], root

    def population(self, natural: Floats) -> Population:
        means, root = self.unpack(natural)
        return Population.of(means, (root @ root.T).round(14))

    def psi_of(self, population: Population) -> Floats:
        """The inverse of `natural` and `population` together."""
        below, correlations = _lower(self.n_factors, -1), population.correlations
        pairs = np.where(self.free_pairs, correlations[below], population.covariance[below])
        if self.free_pairs.all():
            root = np.linalg.cholesky(correlations)
            after = np.sqrt((root**2)[:, ::-1].cumsum(axis=1)[:, ::-1])
            pairs = np.arctan2(root[below], after[below[0], below[1] + 1])
        return np.r_[population.means, population.sds, pairs]

    def jacobian(self, psi: Floats) -> Floats:
        """d natural / dψ, by complex steps, which lose no digits."""
        steps = psi + 1e-20j * np.eye(self.size)
        return np.array([self.natural(step).imag for step in steps]).T / 1e-20

    def bend(self, psi: Floats, gradient: Floats) -> Floats:
        """Σ_k gradient_k d² natural_k / dψ dψ'."""
        steps = 1e-6 * np.eye(self.size)
        rows = [gradient @ (self.jacobian(psi + e) - self.jacobian(psi - e)) for e in steps]
        return np.nan_to_num(rows) / 2e-6

    def moments_jacobian(self, natural: Floats) -> Floats:
        """d `Population.moments` / d natural."""

        def moments(values: Numbers) -> Numbers:
            means, root = self.unpack(values)
            return np.concatenate([means, (root @ root.T)[_lower(self.n_factors)]])

        return (
            np.array([moments(step).imag for step in natural + 1e-20j * np.eye(self.size)]).T
            / 1e-20
        )


def _cholesky(matrix: Numbers) -> Numbers:
    """NumPy's would conjugate a complex step."""
    root = np.zeros_like(matrix)
    for j in range(len(matrix)):
        rest = matrix[j:, j] - root[j:, :j] @ root[j, :j]
        if not rest[0].real > 0:
            return root + np.nan
        root[j:, j] = rest / np.sqrt(rest[0])
    return root
