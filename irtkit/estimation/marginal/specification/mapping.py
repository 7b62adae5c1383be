"""The map from the free parameters x to the items' parameters for a standard normal population.

The likelihood is always integrated over ξ ~ N(0, I), where θ = means + root @ ξ and root is the
Cholesky root of the covariance matrix. The population's parameters are moved into the items', so
that fixed values, ties, rating scales and free populations all share one integral. There are three
steps:

    x → ψ         ψ = constant + linear @ x puts in the fixed values, the ties and the rating
                  scales. ψ has all the parameters, with thresholds for some items and intercepts
                  for the others, and asymptotes as logits.
    ψ → natural   Thresholds become intercepts: −slope × threshold, cumulated in a partial credit
                  model. Each population becomes its means and its root (see `normal`).
    natural → φ   The items are written in ξ, with intercept + slopes @ means and slopes @ root.

ψ and the natural parameters hold every group's items, and then every group's population. φ holds
only the items. Apart from the roots, the steps only add products of two parameters, so derivatives
are exact and sparse. To pull back a gradient is to apply the chain rule: to multiply it by the
transposed Jacobian.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from irtkit.estimation.marginal.specification.normal import NormalParameters
from irtkit.models.family import Family
from irtkit.models.layout import Layout
from irtkit.models.population import Population
from irtkit.support.arrays import Flags, Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class QuadraticMap:
    """A map from v to y that keeps some elements of v, and adds products of pairs of them.

    First y_k = keep_k × v_k, where `keep` holds zeros and ones and may be shorter than v. Then each
    term t adds coefficient_t × v[left_t] × v[right_t] to y[target_t].
    """

    keep: Floats
    n_inputs: int
    target: Ints
    left: Ints
    right: Ints
    coefficient: Floats

    @classmethod
    def of(cls, keep: Floats, n_inputs: int, columns: Sequence[Any]) -> "QuadraticMap":
        """Build the map from four sequences: the terms' target, left, right and coefficient."""
        target, left, right = (np.array(column, np.int64) for column in columns[:3])
        return cls(keep, n_inputs, target, left, right, np.array(columns[3], float))

    def __call__(self, v: Floats) -> Floats:
        terms = self.coefficient * v[self.left] * v[self.right]
        return self.keep * v[: len(self.keep)] + np.bincount(self.target, terms, len(self.keep))

    @cached_property
    def _scatter(self) -> tuple[Sparse, ...]:
        """The matrices that add each term, times its coefficient, to its target, left and right."""
        from scipy.sparse import csr_array

        terms = np.arange(len(self.target))
        places = (
            (self.target, len(self.keep)),
            (self.left, self.n_inputs),
            (self.right, self.n_inputs),
        )
        return tuple(
            csr_array((self.coefficient, (rows, terms)), shape=(size, len(terms)))
            for rows, size in places
        )

    def of_columns(self, v: Floats) -> Floats:
        """Apply the map to each column of a matrix."""
        kept = self.keep[:, None] * v[: len(self.keep)]
        return kept + self._scatter[0] @ (v[self.left] * v[self.right])

    def pull_back_columns(self, v: Floats, gradient: Floats) -> Floats:
        """Apply `pull_back` to each column of two matrices."""
        _, to_left, to_right = self._scatter
        of_terms = gradient[self.target]
        pulled = to_left @ (of_terms * v[self.right]) + to_right @ (of_terms * v[self.left])
        pulled[: len(self.keep)] += self.keep[:, None] * gradient
        return pulled

    def _jacobian_entries(self, v: Floats) -> tuple[Floats, Ints, Ints]:
        """Return the values, rows and columns of dy / dv. Entries in the same place add up."""
        diagonal = np.arange(len(self.keep))
        values = [self.keep, self.coefficient * v[self.right], self.coefficient * v[self.left]]
        rows = [diagonal, self.target, self.target]
        columns = [diagonal, self.left, self.right]
        return np.concatenate(values), np.concatenate(rows), np.concatenate(columns)

    def pull_back(self, v: Floats, gradient: Floats) -> Floats:
        """Return a function's gradient in v, given its gradient in y."""
        values, rows, columns = self._jacobian_entries(v)
        return np.bincount(columns, values * gradient[rows], self.n_inputs).astype(float)

    def jacobian(self, v: Floats) -> Sparse:
        """Return dy / dv."""
        from scipy.sparse import csr_array

        values, rows, columns = self._jacobian_entries(v)
        return csr_array((values, (rows, columns)), shape=(len(self.keep), self.n_inputs))

    def weighted_hessian(self, gradient: Floats) -> Sparse:
        """Return Σ_k gradient_k d²y_k / dv dv', which does not depend on v."""
        from scipy.sparse import csr_array

        values = self.coefficient * gradient[self.target]
        half = csr_array((values, (self.left, self.right)), shape=(self.n_inputs,) * 2)
        return half + half.T


class _AffineMap(NamedTuple):
    """φ = offset + jacobian @ x. The Jacobian's transpose is kept too, for speed."""

    offset: Floats
    jacobian: Sparse
    transposed: Sparse


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """The map from x through ψ and the natural parameters to φ, with its derivatives."""

    # Where each parameter stands among one group's items.
    layout: Layout
    # How each group's population is parameterised.
    normals: tuple[NormalParameters, ...]
    # ψ = constant + linear @ x
    constant: Floats
    linear: Sparse
    # For each item that has thresholds in ψ: its family, and the positions in ψ of its slope and
    # its first threshold.
    as_thresholds: list[tuple[Family, int, int]]

    @property
    def n_item_parameters(self) -> int:
        """The length of φ, and of the items' part of ψ."""
        return len(self.normals) * self.layout.size

    @cached_property
    def populations(self) -> list[slice]:
        """The slice of ψ, and of the natural parameters, that holds each group's population."""
        size = self.normals[0].size
        return [slice(k, k + size) for k in range(self.n_item_parameters, len(self.constant), size)]

    @property
    def depends_on_x(self) -> Flags:
        """Which elements of ψ are not fixed: those whose row of `linear` has an entry."""
        return np.diff(self.linear.indptr) > 0

    @cached_property
    def _nonlinear_populations(self) -> list[tuple[NormalParameters, slice]]:
        """The populations whose root may be nonlinear in x: of several factors, not all fixed."""
        is_free = self.depends_on_x
        return [
            (normal, place)
            for normal, place in zip(self.normals, self.populations, strict=True)
            if normal.n_factors > 1 and is_free[place].any()
        ]

    @cached_property
    def _to_intercepts(self) -> QuadraticMap:
        """The map that replaces the thresholds in ψ by intercepts, and keeps everything else.

        A family's `steps` relates them: steps @ intercepts = −slope × thresholds.
        """
        keep = np.ones(len(self.constant))
        terms = []
        for family, slope, first in self.as_thresholds:
            keep[first : first + family.max_score] = 0
            inverse = np.linalg.inv(family.steps)
            terms += [
                (first + k, slope, first + c, -inverse[k, c]) for k, c in np.argwhere(inverse)
            ]
        columns: Sequence[Sequence[float]] = list(zip(*terms, strict=True)) if terms else [[]] * 4
        return QuadraticMap.of(keep, len(keep), columns)

    @cached_property
    def _to_standard(self) -> QuadraticMap:
        """The map from the natural parameters to φ."""
        layout = self.layout
        m = layout.n_factors
        keep = np.ones((len(self.normals), layout.size))
        keep[:, layout.slope_positions] = 0
        intercepts, first_slopes, coefficients = layout.shift
        terms = []
        for g, place in enumerate(self.populations):
            first = g * layout.size
            first_mean = place.start
            first_of_root = place.start + m
            # Each intercept gains slopes @ means.
            for f in range(m):
                terms.append(
                    (first + intercepts, first + first_slopes + f, first_mean + f, coefficients)
                )
            # The new slope on factor h is the sum over f of slope_f × root[f, h].
            slopes = first + layout.slope_positions
            for k, (f, h) in enumerate(np.transpose(np.tril_indices(m)).tolist()):
                terms.append((slopes[:, h], slopes[:, f], first_of_root + k, np.ones(len(slopes))))
        broadcast = [np.broadcast_arrays(*term) for term in terms]
        columns = [np.concatenate(parts) for parts in zip(*broadcast, strict=True)]
        return QuadraticMap.of(keep.ravel(), len(self.constant), columns)

    @cached_property
    def _linear_transposed(self) -> Sparse:
        return self.linear.T.tocsr()

    @cached_property
    def _affine(self) -> _AffineMap | None:
        """The whole map as one matrix product, if it never multiplies two free parameters.

        This is a shortcut for the commonest case, of free items in a fixed population.
        """
        is_free = self.depends_on_x
        to_standard = self._to_standard
        both_free = is_free[to_standard.left] & is_free[to_standard.right]
        if self.as_thresholds or self._nonlinear_populations or both_free.any():
            return None
        at_zero = self.natural(np.zeros(self.linear.shape[1]))
        jacobian = to_standard.jacobian(at_zero) @ self.linear
        return _AffineMap(to_standard(at_zero), jacobian, jacobian.T.tocsr())

    @property
    def is_affine(self) -> bool:
        """Whether φ is known to be a constant plus a linear function of x."""
        return self._affine is not None

    @cached_property
    def is_identity(self) -> bool:
        """Whether dφ / dx is the identity matrix, as when no item parameter is fixed or tied."""
        if not self._affine:
            return False
        jacobian = self._affine.jacobian
        n_rows, n_columns = jacobian.shape
        if n_rows != n_columns:
            return False
        return bool(jacobian.count_nonzero() == n_rows and (jacobian.diagonal() == 1).all())

    def psi(self, x: Floats) -> Floats:
        """Return ψ at x."""
        return self.constant + self.linear @ x

    def natural(self, x: Floats) -> Floats:
        """Return the natural parameters at x: the items on theta, and the means and the roots."""
        natural = self.psi(x)
        if self.as_thresholds:
            natural = self._to_intercepts(natural)
        for normal, place in zip(self.normals, self.populations, strict=True):
            natural[place] = normal.natural(natural[place])
        return natural

    def standard(self, x: Floats) -> Floats:
        """Return φ at x. It has NaN in it if x gives an impossible covariance matrix."""
        if self._affine:
            return self._affine.offset + self._affine.jacobian @ x
        return self._to_standard(self.natural(x))

    def standard_of_each(self, x: Floats) -> Floats:
        """Return φ for each row of a matrix x, for a model of one factor."""
        if self._affine:
            return self._affine.offset + (self._affine.jacobian @ x.T).T
        return self._to_standard.of_columns(self._psi_and_natural_columns(x)[1]).T

    def _psi_and_natural_columns(self, x: Floats) -> tuple[Floats, Floats]:
        """Return a column of each for every row of x. One factor's mean and SD are natural."""
        psi = self.constant[:, None] + self.linear @ x.T
        return psi, self._to_intercepts.of_columns(psi) if self.as_thresholds else psi

    def split(self, natural: Floats) -> tuple[Floats, list[Population]]:
        """Split the natural parameters into the items' [group, parameter] and the populations."""
        vectors = natural[: self.n_item_parameters].reshape(len(self.normals), -1)
        pairs = zip(self.normals, self.populations, strict=True)
        return vectors, [normal.population(natural[place]) for normal, place in pairs]

    def pull_back(self, x: Floats, gradient: Floats) -> Floats:
        """Return a function's gradient in x, given its gradient in φ."""
        if self._affine:
            return self._affine.transposed @ gradient
        psi = self.psi(x)
        # This is the gradient in the natural parameters, and becomes that in ψ part by part.
        pulled = self._to_standard.pull_back(self.natural(x), gradient)
        if self.as_thresholds:
            pulled = self._to_intercepts.pull_back(psi, pulled)
        for normal, place in self._nonlinear_populations:
            pulled[place] = pulled[place] @ normal.jacobian(psi[place])
        return self._linear_transposed @ pulled

    def pull_back_each(self, x: Floats, gradient: Floats) -> Floats:
        """Apply `pull_back` to each row of the matrices x and `gradient`, for one factor."""
        if self._affine:
            return (self._affine.transposed @ gradient.T).T
        psi, natural = self._psi_and_natural_columns(x)
        pulled = self._to_standard.pull_back_columns(natural, gradient.T)
        if self.as_thresholds:
            pulled = self._to_intercepts.pull_back_columns(psi, pulled)
        return (self._linear_transposed @ pulled).T

    def natural_jacobian(self, x: Floats) -> Sparse:
        """Return d(natural parameters) / dx."""
        if not (self.as_thresholds or self._nonlinear_populations):
            return self.linear
        psi = self.psi(x)
        # The Jacobian of `_to_intercepts` already has an identity block for each population.
        blocks = [
            (place, normal.jacobian(psi[place]) - np.eye(normal.size))
            for normal, place in self._nonlinear_populations
        ]
        return (self._to_intercepts.jacobian(psi) + self.on_populations(blocks)) @ self.linear

    def jacobian(self, x: Floats) -> Sparse:
        """Return dφ / dx."""
        if self._affine:
            return self._affine.jacobian
        return self._to_standard.jacobian(self.natural(x)) @ self.natural_jacobian(x)

    def weighted_hessian(self, x: Floats, gradient: Floats) -> Sparse:
        """Return Σ_k gradient_k d²φ_k / dx dx'.

        If a function has this gradient and the Hessian H in φ, and J is dφ / dx, then its Hessian
        in x is J' H J plus this matrix.
        """
        from scipy.sparse import csr_array

        if self._affine:
            return csr_array((len(x), len(x)))
        psi = self.psi(x)
        natural_jacobian = self.natural_jacobian(x)
        natural_gradient = self._to_standard.pull_back(self.natural(x), gradient)
        blocks = [
            (place, normal.weighted_hessian(psi[place], natural_gradient[place]))
            for normal, place in self._nonlinear_populations
        ]
        # The second derivatives of the step from ψ to the natural parameters, and of that to φ.
        in_psi = self._to_intercepts.weighted_hessian(natural_gradient) + self.on_populations(
            blocks
        )
        in_natural = self._to_standard.weighted_hessian(gradient)
        return (
            self.linear.T @ in_psi @ self.linear
            + natural_jacobian.T @ in_natural @ natural_jacobian
        )

    def on_populations(self, blocks: Sequence[tuple[slice, Floats]]) -> Sparse:
        """Return a square matrix of ψ's size, with each block on the diagonal at its slice."""
        from scipy.sparse import csr_array

        entries = [
            (block[row, column], place.start + row, place.start + column)
            for place, block in blocks
            for row, column in np.argwhere(block)
        ]
        values, rows, columns = np.reshape(entries, (-1, 3)).T
        index = rows.astype(np.int64), columns.astype(np.int64)
        return csr_array((values, index), shape=(len(self.constant),) * 2)

    def nearest(self, vectors: Floats, populations: Sequence[Population]) -> Floats:
        """Return the x whose ψ is closest, by least squares, to that of a given model.

        `vectors` has that model's items on theta, as [group, parameter]. The parameters of a
        population's shape do not enter ψ, and come out as 0.
        """
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import spsolve

        pairs = zip(self.normals, populations, strict=True)
        of_populations = [normal.psi_of(population) for normal, population in pairs]
        psi = np.concatenate([vectors.ravel(), *of_populations])
        for family, slope, first in self.as_thresholds:
            place = slice(first, first + family.max_score)
            divisor = psi[slope] if psi[slope] != 0 else 1.0
            psi[place] = -family.steps @ psi[place] / divisor
        if self.linear.shape[1] == 0:
            return np.empty(0)

        # Solve the normal equations linear' linear x = linear' (ψ − constant).
        right_side = self._linear_transposed @ (psi - self.constant)
        if np.diff(self.linear.indptr).max() <= 1:
            # No element of ψ depends on two elements of x, so the equations are diagonal.
            diagonal = np.bincount(self.linear.indices, self.linear.data**2, len(right_side))
            return right_side / np.where(diagonal > 0, diagonal, 1)
        gram = self.linear.T @ self.linear
        gram = (gram + diags_array((gram.diagonal() == 0).astype(float))).tocsc()
        return np.atleast_1d(spsolve(gram, right_side))
