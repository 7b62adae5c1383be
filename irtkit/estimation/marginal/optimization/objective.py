"""The marginal log-likelihood, with any prior and penalty, as a function of x."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irtkit.estimation.marginal.specification.constraints import ASYMPTOTES, FreeParameters
from irtkit.estimation.marginal.specification.priors import Priors
from irtkit.estimation.marginal.specification.shapes import DensityFamily
from irtkit.models.layout import Layout
from irtkit.quadrature.by_group import each_rule, joined
from irtkit.quadrature.rule import Expectation, Quadrature
from irtkit.quadrature.shaped_grid import ShapedGrid, as_used
from irtkit.support.arrays import Floats, Sparse

Solver = Callable[[Floats], Floats]
# Up to here, building sparse matrices takes longer than multiplying dense ones.
_MOST_DENSE_PARAMETERS = 120


@dataclass(frozen=True, eq=False)
class Point:
    """The objective at x."""

    x: Floats
    phi: Floats
    value: float
    gradient: Floats
    expectation: Expectation


@dataclass(frozen=True, eq=False)
class Objective:
    """The free parameters and their priors, under one quadrature."""

    free: FreeParameters
    priors: Priors
    quadrature: Quadrature
    sizes: tuple[float, ...]  # the people in each group

    def at(self, x: Floats) -> Point | None:
        """An E-step, or None where the parameters are impossible."""
        mapping = self.free.mapping
        log_prior, prior_gradient, _ = self.priors.terms(x)
        phi = mapping.standard(x)
        rule = self._rule_at(x) if log_prior > -np.inf and not np.isnan(phi).any() else None
        expectation = rule.expect(phi) if rule else None
        if expectation is None or not np.isfinite(expectation.loglik):
            return None
        gradient = mapping.pull_back(x, expectation.gradient) + prior_gradient
        for own, form, grid, people in self._shapes(expectation):
            gradient[own] = (
                people @ form.rates(x[own], grid.nodes, grid.prior) - form.penalties * x[own]
            )
            log_prior -= float(form.penalties @ x[own] ** 2) / 2
        return Point(x, phi, expectation.loglik + log_prior, gradient, expectation)

    def _rule_at(self, x: Floats) -> Quadrature | None:
        if not self.free.forms:
            return self.quadrature
        if (shapes := self.free.shapes_at(x)) is None:
            return None
        grids = [rule for rule in each_rule(self.quadrature) if isinstance(rule, ShapedGrid)]
        return joined([replace(g, shape=shape) for g, shape in zip(grids, shapes, strict=True)])

    def _shapes(
        self, expectation: Expectation
    ) -> Iterator[tuple[slice, DensityFamily, ShapedGrid, Floats]]:
        """By group: the shape's place in x, its form, its grid, and the people at each point."""
        parts = expectation.groups or (expectation,)
        for own, form, part in zip(self.free.shape_places, self.free.forms, parts, strict=False):
            assert part.people is not None
            yield own, form, as_used(part), part.people

    def information(self, point: Point) -> tuple[Floats, Floats]:
        """Minus the Hessian, and the patterns' Σ weight² g g'."""
        mapping, x = self.free.mapping, point.x
        by_phi, meat = self.quadrature.information(point.phi, point.expectation)
        if not mapping.is_identity:
            jacobian = mapping.jacobian(x)
            by_phi, meat = (jacobian.T @ matrix @ jacobian for matrix in (by_phi, meat))
            by_phi -= mapping.bend(x, point.expectation.gradient).toarray()
        by_phi[np.diag_indices(len(x))] += self.prior_information(x)
        for own in self.priors.each:
            by_phi[np.ix_(own.elements, own.elements)] -= own.coupling(x[own.elements])
        self._add_shapes(point, by_phi, meat)
        return by_phi, meat

    def prior_information(self, x: Floats) -> Floats:
        """What the priors and the penalty add to the diagonal."""
        return self.priors.terms(x)[2] + self.free.penalties

    def _add_shapes(self, point: Point, information: Floats, meat: Floats) -> None:
        mapping, x = self.free.mapping, point.x
        size, parts = mapping.layout.size, point.expectation.groups or (point.expectation,)
        for g, (own, form, grid, people) in enumerate(self._shapes(point.expectation)):
            rows = slice(g * size, (g + 1) * size)
            missing, outer = grid.shape_moments(
                point.phi[rows], parts[g], form.rates(x[own], grid.nodes, grid.prior)
            )
            information[own, own] += form.complete_information(
                x[own], grid.nodes, grid.prior, people
            )
            for matrix, added in ((information, -missing), (meat, outer)):
                across = added[:, :size] @ mapping.jacobian(x)[rows]
                matrix[own] += across
                matrix[:, own] += across.T
                matrix[own, own] += added[:, size:]

    def fisher(self, point: Point) -> Sparse:
        """The M-step's information in x, sparse."""
        by_phi = self.quadrature.fisher(point.phi, point.expectation)
        return self._of_point(by_phi, self.free.mapping.jacobian(point.x), point)

    def _of_point(self, by_phi: Sparse | Floats, jacobian: Sparse | Floats, point: Point) -> Sparse:
        from scipy.sparse import block_diag, csc_array

        x, matrix = point.x, self.in_x(by_phi, jacobian, point.x, point.gradient)
        if not self.free.forms:
            return matrix
        blocks = []
        for own, form, grid, people in self._shapes(point.expectation):
            rates = form.rates(x[own], grid.nodes, grid.prior)
            blocks.append(people.sum() * (rates.T * grid.prior) @ rates)
        if not isinstance(matrix, np.ndarray):
            return matrix + block_diag([csc_array((self.free.n_unshaped,) * 2), *blocks], "csc")
        for own, block in zip(self.free.shape_places, blocks, strict=True):
            matrix[own, own] += block
        return matrix

    def in_x(
        self, by_phi: Sparse | Floats, jacobian: Sparse | Floats, x: Floats, gradient: Floats
    ) -> Sparse:
        """An M-step's information, from that in φ."""
        from scipy.sparse import diags_array

        extra = np.maximum(self.prior_information(x), 0) + 1e-10
        # Near 0 or 1 an asymptote's curvature comes from its logit, and equals its gradient.
        extra[self._asymptotes] += np.abs(gradient[self._asymptotes])
        if isinstance(by_phi, np.ndarray):
            return jacobian.T @ by_phi @ jacobian + np.diag(extra)
        return (jacobian.T @ (by_phi @ jacobian) + diags_array(extra)).tocsc()

    def expanded_em(self, point: Point) -> Solver:
        """From a gradient to the step of parameter-expanded EM (Liu, Rubin and Wu 1998).

        Plain EM crawls along shifts and stretches of the scale, because it treats the thetas as
        known. Estimating their means and covariances too, and folding those into the items,
        removes that.
        """
        from scipy.linalg import block_diag

        layout, jacobian = self.free.mapping.layout, self.free.mapping.jacobian(point.x)
        by_phi = self.quadrature.fisher(point.phi, point.expectation)
        if len(point.phi) <= _MOST_DENSE_PARAMETERS:
            by_phi, jacobian = by_phi.toarray(), jacobian.toarray()
        each = [_moves(layout, phi) for phi in point.phi.reshape(len(self.sizes), -1)]
        moves = block_diag(*each) if each[1:] else each[0]
        pulls = by_phi @ moves
        own = moves.T @ pulls + np.kron(np.diag(self.sizes), _normal_information(layout.n_factors))
        coupling = jacobian.T @ pulls
        solve = _solver(self._of_point(by_phi, jacobian, point))
        solved = solve(coupling)
        # Where the model can turn its factors freely, the ridge keeps that step finite.
        inner = np.linalg.inv(own - coupling.T @ solved + 1e-4 * max(self.sizes) * np.eye(len(own)))
        return lambda gradient: solve(gradient) + solved @ (inner @ (solved.T @ gradient))

    @cached_property
    def _asymptotes(self) -> list[int]:
        return self.free.of_kind(*ASYMPTOTES)


def _solver(matrix: Sparse | Floats) -> Solver:
    from scipy.sparse.linalg import splu

    return (
        np.linalg.inv(matrix).__matmul__ if isinstance(matrix, np.ndarray) else splu(matrix).solve
    )


def _moves(layout: Layout, phi: Floats) -> Floats:
    """How φ changes with each mean, and with each element of a linear map of the factors."""
    m = layout.n_factors
    changes = [(mean, np.eye(m)) for mean in np.eye(m)]
    changes += [(np.zeros(m), np.eye(m) + e.reshape(m, m)) for e in np.eye(m * m)]
    return np.column_stack([layout.rescale(phi, *change) - phi for change in changes])


def _normal_information(m: int) -> Floats:
    """What one known theta says about those changes. It says nothing about a rotation."""
    information = np.eye(m + m * m)
    information[m:, m:] += np.eye(m * m)[np.arange(m * m).reshape(m, m).T.ravel()]
    return information
