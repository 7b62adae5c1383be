"""The function to maximise, the marginal log-likelihood plus any log prior, as a function of x."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from irtkit._arrays import Floats
from irtkit.estimation.marginal import integral
from irtkit.estimation.marginal.constraints import ASYMPTOTES, FreeParameters
from irtkit.estimation.marginal.integral import Expectation, Quadrature, Table
from irtkit.estimation.marginal.priors import Priors

Solver = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Point:
    """The objective at x."""

    x: Floats
    phi: Floats
    value: float
    gradient: Floats
    phi_gradient: Floats  # of the log-likelihood alone
    expectation: Expectation


@dataclass(frozen=True, eq=False)
class Objective:
    """The free parameters and their priors, under one quadrature."""

    free: FreeParameters
    priors: Priors
    quadrature: Quadrature
    n: int

    def at(self, x: Floats) -> Point | None:
        """An E-step, or None where the parameters are impossible."""
        mapping = self.free.mapping
        log_prior, prior_gradient, _ = self.priors.terms(x)
        phi = mapping.standard(x)
        expectation = self.quadrature.expect(phi) if log_prior > -np.inf else None
        if expectation is None or not np.isfinite(expectation.loglik):
            return None
        by_phi = integral.gradient(mapping.layout, expectation.tables())
        gradient = mapping.pull_back(x, by_phi) + prior_gradient
        return Point(x, phi, expectation.loglik + log_prior, gradient, by_phi, expectation)

    def information(self, point: Point) -> tuple[Floats, Floats]:
        """Minus the Hessian, by Louis's identity, and the patterns' Σ weight² g g'."""
        mapping, x = self.free.mapping, point.x
        complete = integral.complete_information(
            mapping.layout, point.expectation.tables(), observed=True
        )
        missing, meat = self.quadrature.score_moments(point.phi)
        jacobian = mapping.jacobian(x)
        information = jacobian.T @ (complete.toarray() - missing) @ jacobian
        information -= mapping.bend(x, point.phi_gradient).toarray()
        return information + np.diag(self.priors.terms(x)[2]), jacobian.T @ meat @ jacobian

    def fisher(self, x: Floats, gradient: Floats, tables: Iterable[Table]) -> tuple[Any, Any, Any]:
        """The M-step's information in x, with that in φ and dφ / dx; all sparse."""
        from scipy.sparse import diags_array

        mapping = self.free.mapping
        complete = integral.complete_information(mapping.layout, tables, observed=False)
        jacobian = mapping.jacobian(x)
        extra = np.maximum(self.priors.terms(x)[2], 0) + 1e-10
        # Near 0 or 1 an asymptote's curvature comes from its logit, and equals its gradient.
        extra[self._asymptotes] += np.abs(gradient[self._asymptotes])
        return jacobian.T @ (complete @ jacobian) + diags_array(extra), complete, jacobian

    def expanded_em(self, point: Point) -> Solver:
        """From a gradient to the step of parameter-expanded EM (Liu, Rubin and Wu 1998).

        Plain EM crawls along a shift and a stretch of the scale, because it treats the thetas as
        known. Estimating a mean and an SD too, and folding them into the items, removes that.
        """
        from scipy.sparse.linalg import splu

        layout, phi = self.free.mapping.layout, point.phi
        fisher, complete, jacobian = self.fisher(
            point.x, point.gradient, point.expectation.tables()
        )
        moves = np.column_stack([layout.rescale(phi, 1, 1) - phi, layout.rescale(phi, 0, 2) - phi])
        pulls = complete @ moves
        own = moves.T @ pulls + np.diag([self.n, 2.0 * self.n])
        coupling, solve = jacobian.T @ pulls, splu(fisher.tocsc()).solve
        solved = solve(coupling)
        inner = np.linalg.inv(own - coupling.T @ solved)
        return lambda gradient: solve(gradient) + solved @ (inner @ (solved.T @ gradient))

    @cached_property
    def _asymptotes(self) -> list[int]:
        return self.free.of_kind(*ASYMPTOTES)
