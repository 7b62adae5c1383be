"""The function that marginal ML maximises, with its gradient and its information matrices.

    objective(x) = marginal log-likelihood + log prior − Σ penalties × x² / 2

The quadrature computes the log-likelihood and its derivatives with respect to φ, and this file
carries them over to x by the chain rule (the package's docstring explains both). If the populations
are not normal, x ends with each group's shape parameters. These set the masses of the grid's
points, and are the only parameters with a penalty.

There are two kinds of information. The observed one is minus the Hessian of the objective. The
complete-data one, which EM uses, is the expected information if the thetas were known.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from irtkit.estimation.marginal.specification.constraints import ASYMPTOTES, FreeParameters
from irtkit.estimation.marginal.specification.priors import Priors
from irtkit.estimation.marginal.specification.shapes import DensityFamily
from irtkit.models.layout import Layout
from irtkit.quadrature.by_group import group_rules, join_rules
from irtkit.quadrature.grid import Grid
from irtkit.quadrature.rule import Expectation, Quadrature
from irtkit.quadrature.shaped_grid import ShapedGrid, grid_of_e_step
from irtkit.support.arrays import Floats, Sparse

# A function that multiplies a vector, or each column of a matrix, by the inverse of some matrix.
Solver = Callable[[Floats], Floats]
# Up to here, building sparse matrices takes longer than multiplying dense ones.
_MAX_DENSE_PARAMETERS = 120
_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Point:
    """The objective's value and gradient at x, with the E-step that they came from."""

    x: Floats
    phi: Floats
    value: float
    gradient: Floats
    expectation: Expectation


@dataclass(frozen=True, eq=False)
class Objective:
    """The objective as a function of the free parameters, under one quadrature."""

    free: FreeParameters
    priors: Priors
    quadrature: Quadrature
    sizes: tuple[float, ...]  # the people in each group

    def at(self, x: Floats) -> Point | None:
        """Evaluate the objective by one E-step. Return None if the parameters are impossible."""
        mapping = self.free.mapping
        log_prior, prior_gradient, _ = self.priors.terms(x)
        phi = mapping.standard(x)
        possible = log_prior > -np.inf and not np.isnan(phi).any()
        if not possible:
            return None
        rule = self._rule_at(x)
        if rule is None:
            return None
        expectation = rule.expect(phi)
        if expectation is None or not np.isfinite(expectation.loglik):
            return None
        gradient = mapping.pull_back(x, expectation.gradient) + prior_gradient
        for shape, form, grid, people in self._shapes(expectation):
            d_log_mass = form.log_mass_jacobian(x[shape], grid.nodes, grid.prior)
            gradient[shape] = people @ d_log_mass - form.penalties * x[shape]
            log_prior -= float(form.penalties @ x[shape] ** 2) / 2
        return Point(x, phi, expectation.loglik + log_prior, gradient, expectation)

    def pattern_gradients(self, x: Floats) -> Floats:
        """Return the gradient of each pattern's log-likelihood, as [pattern, element of x].

        On a plain grid that is a posterior mean. The other rules take central differences, which
        leave zeros for an element at the boundary of what is possible.
        """
        rule = self._rule_at(x)
        assert rule is not None
        grids = [each for each in group_rules(rule) if type(each) in (Grid, ShapedGrid)]
        if len(grids) < len(self.sizes):
            return self._gradients_by_differences(x)
        mapping = self.free.mapping
        size, phi, jacobian = mapping.layout.size, mapping.standard(x), mapping.jacobian(x)
        by_group = []
        for g, grid in enumerate(cast(list[Grid], grids)):
            of_group = slice(g * size, (g + 1) * size)
            by_phi, posterior = grid.pattern_scores(phi[of_group])
            by_group.append(by_phi @ jacobian[of_group])
            if self.free.density_families:
                shape, form = self.free.shape_slices[g], self.free.density_families[g]
                d_log_mass = form.log_mass_jacobian(x[shape], grid.nodes, grid.prior)
                by_group[-1][:, shape] = posterior @ d_log_mass
        return np.vstack(by_group)

    def _gradients_by_differences(self, x: Floats) -> Floats:
        at_x = self.at(x)
        assert at_x is not None
        gradients = np.zeros((len(at_x.expectation.pattern_logliks), len(x)))
        for j, step in enumerate(_DIFFERENCE_STEP * np.eye(len(x))):
            above, below = self.at(x + step), self.at(x - step)
            if above and below:
                change = above.expectation.pattern_logliks - below.expectation.pattern_logliks
                gradients[:, j] = change / (2 * _DIFFERENCE_STEP)
        return gradients

    def _rule_at(self, x: Floats) -> Quadrature | None:
        """Return the quadrature with the populations' shapes at x, or None if one is impossible."""
        if not self.free.density_families:
            return self.quadrature
        shapes = self.free.shapes_at(x)
        if shapes is None:
            return None
        grids = [rule for rule in group_rules(self.quadrature) if isinstance(rule, ShapedGrid)]
        return join_rules(
            [replace(grid, shape=shape) for grid, shape in zip(grids, shapes, strict=True)]
        )

    def _shapes(
        self, expectation: Expectation
    ) -> Iterator[tuple[slice, DensityFamily, ShapedGrid, Floats]]:
        """Yield what the derivatives of each group's shape need; nothing for normal populations.

        That is the slice of x with its shape parameters, its family of densities, its grid, and the
        expected number of its people at each point.
        """
        groups = expectation.groups or (expectation,)
        for shape, form, group in zip(
            self.free.shape_slices, self.free.density_families, groups, strict=False
        ):
            assert group.people is not None
            yield shape, form, grid_of_e_step(group), group.people

    def information(self, point: Point) -> tuple[Floats, Floats]:
        """Return the observed information about x, and the meat of the sandwich covariance.

        The meat is Σ weight² g g' over the people's gradients g. With J = dφ/dx, the likelihood's
        part of the information is J' (that about φ) J − Σ_k (dl/dφ_k) d²φ_k / dx dx'.
        """
        information, meat = self.information_about_phi(point)
        if not self.free.mapping.is_identity:
            jacobian = self._jacobian_with_shapes(point.x)
            meat = jacobian.T @ meat @ jacobian
        return self.information_in_x(information, point), meat

    def information_in_x(self, about_phi: Floats, point: Point) -> Floats:
        """Carry the first result of `information_about_phi` over to x, and add the priors' part.

        If x is φ itself, that matrix is changed in place.
        """
        mapping, x, information = self.free.mapping, point.x, about_phi
        if not mapping.is_identity:
            transposed = self._jacobian_with_shapes(x).T.tocsr()
            information = transposed @ (transposed @ about_phi).T
            information -= mapping.weighted_hessian(x, point.expectation.gradient).toarray()
        information[np.diag_indices(len(x))] += self.prior_information(x)
        for prior in self.priors.components:
            information[np.ix_(prior.elements, prior.elements)] -= prior.coupling(x[prior.elements])
        return information

    def information_about_phi(self, point: Point) -> tuple[Floats, Floats]:
        """Return the likelihood's two matrices of `information`, for φ and then the shapes.

        They depend on the items and populations at the point, and not on any constraints.
        """
        information, meat = self.quadrature.information(point.phi, point.expectation)
        n_shape_parameters = len(point.x) - self.free.n_before_shapes
        if n_shape_parameters:
            information, meat = (np.pad(m, (0, n_shape_parameters)) for m in (information, meat))
            self._add_shape_terms(point, information, meat)
        return information, meat

    def _jacobian_with_shapes(self, x: Floats) -> Sparse:
        """Return the derivatives by x of φ and then of the shapes' parameters."""
        from scipy.sparse import eye_array, vstack

        jacobian, first = self.free.mapping.jacobian(x), self.free.n_before_shapes
        if first == len(x):
            return jacobian
        return vstack([jacobian, eye_array(len(x) - first, len(x), k=first)], "csr")

    def prior_information(self, x: Floats) -> Floats:
        """Return what the priors and the penalty add to the diagonal of the information."""
        return self.priors.terms(x)[2] + self.free.penalties

    def _add_shape_terms(self, point: Point, information: Floats, meat: Floats) -> None:
        """Add the rows and columns of the shape parameters to both matrices, in place.

        The observed information is the complete less the missing information (Louis 1982).
        """
        x = point.x
        size = self.free.mapping.layout.size  # of one group's φ
        groups = point.expectation.groups or (point.expectation,)
        for g, (shape, form, grid, people) in enumerate(self._shapes(point.expectation)):
            phi_rows = slice(g * size, (g + 1) * size)
            d_log_mass = form.log_mass_jacobian(x[shape], grid.nodes, grid.prior)
            # Both have a row for each shape parameter, and columns for φ and then for the shape.
            missing, outer = grid.shape_moments(point.phi[phi_rows], groups[g], d_log_mass)
            offset = len(point.phi) - self.free.n_before_shapes
            rows = slice(offset + shape.start, offset + shape.stop)
            information[rows, rows] += form.complete_information(
                x[shape], grid.nodes, grid.prior, people
            )
            for matrix, added in ((information, -missing), (meat, outer)):
                matrix[rows, phi_rows] = added[:, :size]
                matrix[phi_rows, rows] = added[:, :size].T
                matrix[rows, rows] += added[:, size:]

    def fisher(self, point: Point) -> Sparse:
        """Return the complete-data information about x, as a sparse matrix."""
        about_phi = self.quadrature.fisher(point.phi, point.expectation)
        return self._fisher_with_shapes(about_phi, self.free.mapping.jacobian(point.x), point)

    def _fisher_with_shapes(
        self, about_phi: Sparse | Floats, jacobian: Sparse | Floats, point: Point
    ) -> Sparse:
        """Return `fisher_in_x`, with a block added for each group's shape parameters."""
        from scipy.sparse import block_diag, csc_array

        matrix = self.fisher_in_x(about_phi, jacobian, point.x, point.gradient)
        if not self.free.density_families:
            return matrix
        blocks = []
        for shape, form, grid, people in self._shapes(point.expectation):
            d_log_mass = form.log_mass_jacobian(point.x[shape], grid.nodes, grid.prior)
            blocks.append(people.sum() * (d_log_mass.T * grid.prior) @ d_log_mass)
        if not isinstance(matrix, np.ndarray):
            zeros = csc_array((self.free.n_before_shapes, self.free.n_before_shapes))
            return matrix + block_diag([zeros, *blocks], "csc")
        for shape, block in zip(self.free.shape_slices, blocks, strict=True):
            matrix[shape, shape] += block
        return matrix

    def fisher_in_x(
        self, about_phi: Sparse | Floats, jacobian: Sparse | Floats, x: Floats, gradient: Floats
    ) -> Sparse:
        """Convert the complete-data information about φ to that about x, with the priors' part.

        The result is J' about_phi J plus a positive diagonal. It is dense if `about_phi` is.
        """
        from scipy.sparse import diags_array

        diagonal = np.maximum(self.prior_information(x), 0) + 1e-10
        # Near 0 or 1 an asymptote's curvature comes from its logit, and equals its gradient.
        diagonal[self._asymptotes] += np.abs(gradient[self._asymptotes])
        if isinstance(about_phi, np.ndarray):
            return jacobian.T @ about_phi @ jacobian + np.diag(diagonal)
        return (jacobian.T @ (about_phi @ jacobian) + diags_array(diagonal)).tocsc()

    def expanded_em(self, point: Point) -> Solver:
        """Return the map from a gradient to the step of parameter-expanded EM.

        Plain EM crawls along shifts and stretches of the scale, because it treats the thetas as
        known. Estimating their means and covariances too, and folding those into the items,
        removes that (Liu, Rubin and Wu 1998).

        The complete-data information has the blocks F for x, E for these extra parameters, and C
        between the two. The step is the block for x of its inverse, times the gradient g:

            F⁻¹ g + F⁻¹ C (E − C' F⁻¹ C)⁻¹ C' F⁻¹ g.
        """
        from scipy.linalg import block_diag

        layout = self.free.mapping.layout
        jacobian = self.free.mapping.jacobian(point.x)
        about_phi = self.quadrature.fisher(point.phi, point.expectation)
        if len(point.phi) <= _MAX_DENSE_PARAMETERS:
            about_phi, jacobian = about_phi.toarray(), jacobian.toarray()
        phi_by_group = point.phi.reshape(len(self.sizes), -1)
        by_group = [_rescaling_jacobian(layout, phi) for phi in phi_by_group]
        rescaling = block_diag(*by_group) if len(by_group) > 1 else by_group[0]
        phi_with_extra = about_phi @ rescaling
        from_thetas = np.kron(np.diag(self.sizes), _normal_information(layout.n_factors))
        about_extra = rescaling.T @ phi_with_extra + from_thetas  # E
        cross = jacobian.T @ phi_with_extra  # C
        solve = _solver(self._fisher_with_shapes(about_phi, jacobian, point))
        solved_cross = solve(cross)  # F⁻¹ C
        # Where the model can rotate its factors freely, the ridge keeps that step finite.
        ridge = 1e-4 * max(self.sizes) * np.eye(len(about_extra))
        inverse_schur = np.linalg.inv(about_extra - cross.T @ solved_cross + ridge)

        def em_step(gradient: Floats) -> Floats:
            return solve(gradient) + solved_cross @ (inverse_schur @ (solved_cross.T @ gradient))

        return em_step

    @cached_property
    def _asymptotes(self) -> list[int]:
        """The positions in x of the lower and upper asymptotes, which it holds as logits."""
        return self.free.of_kind(*ASYMPTOTES)


def _solver(matrix: Sparse | Floats) -> Solver:
    """Return the function b → matrix⁻¹ b."""
    from scipy.sparse.linalg import splu

    if isinstance(matrix, np.ndarray):
        return partial(np.matmul, np.linalg.inv(matrix))
    return splu(matrix).solve


def _rescaling_jacobian(layout: Layout, phi: Floats) -> Floats:
    """Return the derivatives of one group's φ under θ = mean + A ξ, at mean = 0 and A = I.

    With m factors, there are m columns for the means and then m² for the elements of A. φ is linear
    in each, so a change of one unit gives the derivative exactly.
    """
    m = layout.n_factors
    identity = np.eye(m)
    rescaled = [layout.rescale(phi, mean, identity) for mean in identity]
    for unit in np.eye(m * m):
        rescaled.append(layout.rescale(phi, np.zeros(m), identity + unit.reshape(m, m)))
    return np.column_stack(rescaled) - phi[:, None]


def _normal_information(m: int) -> Floats:
    """Return the information in one known theta about the parameters of `_rescaling_jacobian`.

    It is the identity for the means. For A it is the identity plus the permutation that transposes
    A, which is singular along rotations: a standard normal theta says nothing about those.
    """
    transposed_order = np.arange(m * m).reshape(m, m).T.ravel()
    information = np.eye(m + m * m)
    information[m:, m:] += np.eye(m * m)[transposed_order]
    return information
