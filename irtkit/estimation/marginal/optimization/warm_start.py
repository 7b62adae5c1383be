"""Reusing what is known at one maximum to reach a nearby one in a few E-steps.

A test of DIF refits the model with one more item free, once for every item. The information about φ
does not depend on the constraints, and hardly changes between these fits. So it is computed once,
and each refit starts with Newton's step under its own constraints, where it would otherwise start
with EM's. The refit also starts on the grids that the earlier fit ended with. Its rules for
convergence and its checks of the grids are those of any other fit.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from irtkit.estimation.marginal.optimization.objective import Objective, Point, Solver
from irtkit.estimation.marginal.specification.shapes import DensityFamily
from irtkit.models.layout import Layout
from irtkit.quadrature.by_group import group_rules, join_rules
from irtkit.quadrature.grid import Grid
from irtkit.quadrature.rule import Quadrature
from irtkit.support.arrays import Floats, Ints

# With a longer φ, the dense matrices would cost more than the E-steps that they save.
MAX_ITEM_PARAMETERS = 1600
_MIN_INFORMATION = 1e-8
_MIN_EIGENVALUE = 1e-5  # of the information, when it is scaled to a unit diagonal


@dataclass(frozen=True, eq=False)
class WarmStart:
    """An earlier fit's quadrature, and its `information_about_phi` at or near its maximum."""

    quadrature: Quadrature
    information: Floats
    # What that matrix is about.
    item_names: tuple[Hashable, ...]
    layout: Layout
    density_families: tuple[DensityFamily, ...]

    @classmethod
    def at(cls, objective: Objective, point: Point) -> "WarmStart":
        free, (information, _) = objective.free, objective.information_about_phi(point)
        names = tuple(free.structure.bank.names)
        return cls(
            objective.quadrature, information, names, free.mapping.layout, free.density_families
        )

    def for_fewer_parameters(self, layout: Layout, dropped: Ints) -> "WarmStart | None":
        """Return the start for items that lack the parameters at these positions of one group's φ.

        To merge two categories is nearly the same as to leave the boundary between them free. So
        the information that is left is the Schur complement.
        """
        offsets = self.layout.size * np.arange(len(group_rules(self.quadrature)))
        gone = np.add.outer(offsets, dropped).ravel()
        kept = np.delete(np.arange(len(self.information)), gone)
        across = self.information[np.ix_(kept, gone)]
        within = self.information[np.ix_(gone, gone)] + _MIN_INFORMATION * np.eye(len(gone))
        try:
            explained = across @ np.linalg.solve(within, across.T)
        except np.linalg.LinAlgError:
            return None
        information = self.information[np.ix_(kept, kept)] - explained
        return replace(self, information=information, layout=layout)

    def with_its_grids(self, objective: Objective) -> Objective:
        """Return the new objective, on grids that are as wide and as fine as the earlier fit's."""
        rules = []
        earlier_rules = group_rules(self.quadrature)
        for rule, earlier in zip(group_rules(objective.quadrature), earlier_rules, strict=True):
            if isinstance(rule, Grid) and isinstance(earlier, Grid) and earlier.automatic:
                rule = replace(rule, reach=earlier.reach).with_points(earlier.n_points)
            rules.append(rule)
        return replace(objective, quadrature=join_rules(rules))

    def suited_to(self, objective: Objective, point: Point) -> "WarmStart":
        """Return this start, or a new one at the point if the items or the shapes have changed."""
        free = objective.free
        if (
            tuple(free.structure.bank.names) == self.item_names
            and free.mapping.layout.families == self.layout.families
            and free.density_families == self.density_families
        ):
            return self
        return self.at(objective, point)

    def newton_step(self, objective: Objective, point: Point) -> Solver | None:
        """Return the map from a gradient to Newton's step, or None if there is no such step.

        Away from the maximum the information can have negative eigenvalues. Their absolute values
        are then taken, so that the step goes uphill.
        """
        from scipy.linalg import cho_solve

        information = objective.information_in_x(self.information.copy(), point)
        if not np.isfinite(information).all():
            return None
        scale = np.sqrt(np.abs(information.diagonal()) + _MIN_INFORMATION)
        try:
            root = np.linalg.cholesky(information + np.diag(_MIN_EIGENVALUE * scale**2))
        except np.linalg.LinAlgError:
            eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(scale, scale))
            root = eigenvectors / np.outer(scale, np.sqrt(np.abs(eigenvalues) + _MIN_EIGENVALUE))
            return partial(np.matmul, root @ root.T)
        return partial(cho_solve, (root.T, False), check_finite=False)
