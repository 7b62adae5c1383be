"""From the free parameters x to the items' parameters for a standard normal population.

    x  →  ψ    linear: fixed values, ties and rating scales
    ψ  →  the natural parameters: intercept = −slope × threshold, for items held as thresholds,
               and each population as its means and Cholesky root (see `normal`)
       →  φ    intercept + slopes @ means, and slopes @ root

ψ and the natural parameters hold every group's items, and then every group's population. Apart
from the roots, the steps only add products of two parameters, so derivatives are exact and sparse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from irtkit.estimation.marginal.specification.normal import Normal
from irtkit.models.family import Family
from irtkit.models.layout import Layout
from irtkit.models.population import Population
from irtkit.support.arrays import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Products:
    """y = keep × v, plus multiple × v[left] × v[right] at each `target`."""

    keep: Floats
    n_inputs: int
    target: Ints
    left: Ints
    right: Ints
    multiple: Floats

    def __call__(self, v: Floats) -> Floats:
        terms = self.multiple * v[self.left] * v[self.right]
        return self.keep * v[: len(self.keep)] + np.bincount(self.target, terms, len(self.keep))

    def _entries(self, v: Floats) -> tuple[Floats, Ints, Ints]:
        own = np.arange(len(self.keep))
        values = [self.keep, self.multiple * v[self.right], self.multiple * v[self.left]]
        rows, columns = [own, self.target, self.target], [own, self.left, self.right]
        return np.concatenate(values), np.concatenate(rows), np.concatenate(columns)

    def pull_back(self, v: Floats, gradient: Floats) -> Floats:
        """The gradient in v, from that in y."""
        values, rows, columns = self._entries(v)
        return np.bincount(columns, values * gradient[rows], self.n_inputs).astype(float)

    def jacobian(self, v: Floats) -> Sparse:
        from scipy.sparse import csr_array

        values, rows, columns = self._entries(v)
        return csr_array((values, (rows, columns)), shape=(len(self.keep), self.n_inputs))

    def bend(self, gradient: Floats) -> Sparse:
        """Σ_k gradient_k d²y_k / dv dv'."""
        from scipy.sparse import csr_array

        values = self.multiple * gradient[self.target]
        half = csr_array((values, (self.left, self.right)), shape=(self.n_inputs,) * 2)
        return half + half.T


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """ψ = constant + linear @ x, and the steps after it."""

    layout: Layout  # of one group's items
    normals: tuple[Normal, ...]
    constant: Floats
    linear: Sparse
    # For each item held as thresholds: its family, and where its slope and first threshold stand.
    as_thresholds: list[tuple[Family, int, int]]

    @property
    def n_item_parameters(self) -> int:
        return len(self.normals) * self.layout.size

    @cached_property
    def populations(self) -> list[slice]:
        """Where each group's population stands."""
        size = self.normals[0].size
        return [slice(k, k + size) for k in range(self.n_item_parameters, len(self.constant), size)]

    @cached_property
    def _curved(self) -> list[tuple[Normal, slice]]:
        """The populations whose root is not linear in x."""
        free = np.diff(self.linear.indptr) > 0
        pairs = zip(self.normals, self.populations, strict=True)
        return [(normal, own) for normal, own in pairs if normal.n_factors > 1 and free[own].any()]

    @cached_property
    def _to_intercepts(self) -> Products:
        keep, terms = np.ones(len(self.constant)), []
        for family, slope, first in self.as_thresholds:
            keep[first : first + family.max_score] = 0
            sums = np.linalg.inv(family.steps)
            terms += [(first + k, slope, first + c, -sums[k, c]) for k, c in np.argwhere(sums)]
        return _products(keep, len(keep), list(zip(*terms, strict=True)) or [[]] * 4)

    @cached_property
    def _to_standard(self) -> Products:
        layout, m = self.layout, self.layout.n_factors
        keep, terms = np.ones((len(self.normals), layout.size)), []
        keep[:, layout.slopes] = 0
        offset, slope, multiple = layout.shift
        for g, own in enumerate(self.populations):
            first = g * layout.size
            terms += [
                (first + offset, first + slope + f, own.start + f, multiple) for f in range(m)
            ]
            for k, (f, h) in enumerate(zip(*np.tril_indices(m), strict=True)):
                slopes = first + layout.slopes
                terms.append((slopes[:, h], slopes[:, f], own.start + m + k, np.ones(len(slopes))))
        columns = zip(*(np.broadcast_arrays(*term) for term in terms), strict=True)
        return _products(keep.ravel(), len(self.constant), [np.concatenate(c) for c in columns])

    @cached_property
    def _transposed(self) -> Sparse:
        return self.linear.T.tocsr()

    @cached_property
    def _affine(self) -> tuple[Floats, Sparse, Sparse] | None:
        """φ at 0, dφ / dx and its transpose, if no product has two free factors."""
        free, products = np.diff(self.linear.indptr) > 0, self._to_standard
        if self.as_thresholds or self._curved or (free[products.left] & free[products.right]).any():
            return None
        natural = self.natural(np.zeros(self.linear.shape[1]))
        jacobian = self._to_standard.jacobian(natural) @ self.linear
        return self._to_standard(natural), jacobian, jacobian.T.tocsr()

    @cached_property
    def is_identity(self) -> bool:
        """Whether dφ / dx is, as when nothing is fixed or tied."""
        if not self._affine or self._affine[1].shape[0] != self._affine[1].shape[1]:
            return False
        jacobian = self._affine[1]
        return bool(
            jacobian.count_nonzero() == jacobian.shape[0] and (jacobian.diagonal() == 1).all()
        )

    def psi(self, x: Floats) -> Floats:
        return self.constant + self.linear @ x

    def natural(self, x: Floats) -> Floats:
        natural = self.psi(x)
        natural = self._to_intercepts(natural) if self.as_thresholds else natural
        for normal, own in zip(self.normals, self.populations, strict=True):
            natural[own] = normal.natural(natural[own])
        return natural

    def standard(self, x: Floats) -> Floats:
        """φ; NaN if a covariance matrix is impossible."""
        if self._affine:
            return self._affine[0] + self._affine[1] @ x
        return self._to_standard(self.natural(x))

    def standard_of_each(self, x: Floats) -> Floats:
        """For rows of x."""
        if self._affine:
            return self._affine[0] + (self._affine[1] @ x.T).T
        return np.array([self.standard(row) for row in x])

    def pull_back_each(self, x: Floats, gradient: Floats) -> Floats:
        if self._affine:
            return (self._affine[2] @ gradient.T).T
        return np.array([self.pull_back(*rows) for rows in zip(x, gradient, strict=True)])

    @property
    def is_affine(self) -> bool:
        return self._affine is not None

    def split(self, natural: Floats) -> tuple[Floats, list[Population]]:
        """The items' vectors [group, parameter], and the populations."""
        pairs = zip(self.normals, self.populations, strict=True)
        vectors = natural[: self.n_item_parameters].reshape(len(self.normals), -1)
        return vectors, [normal.population(natural[own]) for normal, own in pairs]

    def pull_back(self, x: Floats, gradient: Floats) -> Floats:
        """The gradient in x, from that in φ."""
        if self._affine:
            return self._affine[2] @ gradient
        psi, by_psi = self.psi(x), self._to_standard.pull_back(self.natural(x), gradient)
        by_psi = self._to_intercepts.pull_back(psi, by_psi) if self.as_thresholds else by_psi
        for normal, own in self._curved:
            by_psi[own] = by_psi[own] @ normal.jacobian(psi[own])
        return self._transposed @ by_psi

    def natural_jacobian(self, x: Floats) -> Sparse:
        if not (self.as_thresholds or self._curved):
            return self.linear
        psi = self.psi(x)
        blocks = [
            (own, normal.jacobian(psi[own]) - np.eye(normal.size)) for normal, own in self._curved
        ]
        return (self._to_intercepts.jacobian(psi) + self.on_populations(blocks)) @ self.linear

    def jacobian(self, x: Floats) -> Sparse:
        """dφ / dx, sparse."""
        if self._affine:
            return self._affine[1]
        return self._to_standard.jacobian(self.natural(x)) @ self.natural_jacobian(x)

    def bend(self, x: Floats, gradient: Floats) -> Sparse:
        """Σ_k gradient_k d²φ_k / dx dx', sparse."""
        from scipy.sparse import csr_array

        if self._affine:
            return csr_array((len(x), len(x)))
        psi, inner = self.psi(x), self.natural_jacobian(x)
        by_natural = self._to_standard.pull_back(self.natural(x), gradient)
        blocks = [(own, normal.bend(psi[own], by_natural[own])) for normal, own in self._curved]
        first = self._to_intercepts.bend(by_natural) + self.on_populations(blocks)
        return (
            self.linear.T @ first @ self.linear + inner.T @ self._to_standard.bend(gradient) @ inner
        )

    def on_populations(self, blocks: Sequence[tuple[slice, Floats]]) -> Sparse:
        """A sparse matrix of ψ's size with these blocks on its diagonal."""
        from scipy.sparse import csr_array

        entries = [
            (b[k, c], own.start + k, own.start + c) for own, b in blocks for k, c in np.argwhere(b)
        ]
        values, rows, columns = np.reshape(entries, (-1, 3)).T
        index = rows.astype(np.int64), columns.astype(np.int64)
        return csr_array((values, index), shape=(len(self.constant),) * 2)

    def nearest(self, vectors: Floats, populations: Sequence[Population]) -> Floats:
        """The x whose ψ is closest to that of these items [group, parameter] and populations."""
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import spsolve

        pairs = zip(self.normals, populations, strict=True)
        psi = np.concatenate([vectors.ravel(), *(normal.psi_of(p) for normal, p in pairs)])
        for family, slope, first in self.as_thresholds:
            own = slice(first, first + family.max_score)
            psi[own] = -family.steps @ psi[own] / (psi[slope] or 1.0)
        if self.linear.shape[1] == 0:
            return np.empty(0)
        pulls = self._transposed @ (psi - self.constant)
        # The values of a population's shape do not touch ψ, and come out as 0.
        if np.diff(self.linear.indptr).max() <= 1:  # each element of x has its own part of ψ
            sizes = np.bincount(self.linear.indices, self.linear.data**2, len(pulls))
            return pulls / np.where(sizes > 0, sizes, 1)
        normal = self.linear.T @ self.linear
        normal = (normal + diags_array((normal.diagonal() == 0) * 1.0)).tocsc()
        return np.atleast_1d(spsolve(normal, pulls))


def _products(keep: Floats, n_inputs: int, columns: Sequence[Any]) -> Products:
    target, left, right = (np.array(column, np.int64) for column in columns[:3])
    return Products(keep, n_inputs, target, left, right, np.array(columns[3], float))
