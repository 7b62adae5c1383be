"""Repeating a marginal fit on bootstrap replicates.

A replicate's maximum lies near the fit's, and has nearly the same curvature. So a quick refit
keeps the fit's quadrature grid and runs BFGS from the fit's estimates, with their covariance as
the first inverse Hessian. That takes a handful of E-steps, and can be done for a whole stack of
replicates at once (see `bootstrap/stack.py`). Where it fails, or finds slopes too steep for the
grid, the replicate gets a full refit by the optimizer of `fit_mml`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from irtkit.estimation.marginal.choose_population import with_families
from irtkit.estimation.marginal.optimization.iteration import STEEP_SLOPE
from irtkit.estimation.marginal.optimization.maximise import Numerics
from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.optimization.stacked import StackedObjective
from irtkit.estimation.marginal.optimization.stopping import Stopping
from irtkit.estimation.marginal.refitting import Maximisation, restarted, try_refit
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.specify import Specification
from irtkit.estimation.shared.quasi_newton import bfgs_one, bfgs_stack
from irtkit.fits.record import StackEstimates, StackRefit
from irtkit.models.record import ModelRecord
from irtkit.models.stacked import StackedItems
from irtkit.quadrature.by_group import group_rules, join_rules
from irtkit.quadrature.grid import Grid
from irtkit.quadrature.shaped_grid import ShapedGrid
from irtkit.responses.encoded import Responses
from irtkit.responses.patterns import find_patterns
from irtkit.support.arrays import Categories, Floats, Ints

# A quick refit stops when g' H⁻¹ g, its squared distance from the maximum in standard errors, is
# below this.
_QUICK_TOLERANCE = 1e-3
_MAX_QUICK_EVALUATIONS = 60
# From this slope on, the fit's grid may be too coarse for a quick refit.
_MAX_QUICK_SLOPE = STEEP_SLOPE / 2
# With a factor too many, a full refit may crawl along a ridge for as long as it is allowed to.
_MAX_ITERATIONS_WITH_FACTORS = 120
_PEOPLE_IN_AN_EMPTY_CATEGORY = 0.01
# A refit could not move a floor or a ceiling that started at zero.
_MIN_START_SHARE = 0.002


@dataclass(frozen=True, eq=False)
class MarginalEstimator:
    """The `Estimator` of a marginal fit: all that is needed to fit other data in the same way.

    `estimates` are the free parameters x at the maximum of `objective`. Exploratory factors stay
    unrotated.
    """

    objective: Objective
    estimates: Floats
    specification: Specification
    numerics: Numerics

    def warm_start(self, template: Responses) -> Callable[[Responses], Floats | None]:
        """Return a function from a replicate to its estimates, or to None if the refit fails."""
        return partial(self._refit, self._inverse_information)

    def warm_start_for_stacks(self, template: Responses) -> StackRefit | None:
        """Return a function that refits a stack, for one factor on fixed grids."""
        covariance = self._inverse_information
        groups = self.model(self.estimates).groups
        if covariance is None or any(type(grid) not in (Grid, ShapedGrid) for grid in self._grids):
            return None
        # A floor that was estimated as zero gives a normal population, unlike its replicates'.
        is_normal = all(group.population and group.population.shape.is_normal for group in groups)
        if is_normal and self.objective.free.density_families:
            return None
        sizes = np.array([len(group.freq) for _, group in template.by_group()])
        return partial(self._quick_refit_of_stack, covariance, sizes) if sizes.all() else None

    def model(self, x: Floats) -> ModelRecord:
        """Return the items and populations that have the free parameters x."""
        return self.objective.free.model_at(x, self.specification.start)

    def to_draw_from(self, fitted: ModelRecord, responses: Responses) -> ModelRecord:
        """Return the model under which replicates are simulated, which is the fitted one."""
        return fitted

    def tangent(self, x: Floats) -> Floats:
        """Return columns that span the directions in which the constraints let φ move from x."""
        free = self.objective.free
        if free.n_before_shapes == free.mapping.n_item_parameters:  # every direction is possible
            return np.eye(free.n_before_shapes, len(x))
        return free.mapping.jacobian(x).toarray()

    @property
    def _grids(self) -> list[Grid]:
        """Each group's fixed grid. The list is empty under any other kind of quadrature."""
        return [rule for rule in group_rules(self.objective.quadrature) if isinstance(rule, Grid)]

    @cached_property
    def _inverse_information(self) -> Floats | None:
        """The covariance of the estimates for starting BFGS, or None if no refit can be quick.

        It is made positive definite, by raising the eigenvalues of the observed information to at
        least 0.001, in units where the complete-data information has a unit diagonal.
        """
        if len(self.estimates) == 0 or not self._grids:
            return None
        point = self.objective.at(self._as_start(self.estimates))
        if point is None:
            return None
        scale = 1 / np.sqrt(self.objective.fisher(point).diagonal())
        information = self.objective.information(point)[0] * np.outer(scale, scale)
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        root = scale[:, None] * eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-3))
        return root @ root.T

    def _as_start(self, x: Floats) -> Floats:
        """Return x with any floor or ceiling far enough from zero for a refit to move it."""
        free = self.objective.free
        if not free.density_families:
            return x
        _, start = with_families(free, x, list(free.density_families), min_share=_MIN_START_SHARE)
        return start

    def _refit(self, covariance: Floats | None, responses: Responses) -> Floats | None:
        """Return one replicate's estimates: from a quick refit if possible, or else a full one."""
        x = None if covariance is None else self._quick_refit(covariance, responses)
        if x is not None and not self._is_too_steep(x):
            return x
        return self._full_refit(responses, self.estimates if x is None else x)

    def _full_refit(self, responses: Responses, start: Floats) -> Floats | None:
        """Refit as `fit_mml` does, which refines the quadrature and detects an infinite slope."""

        def respecify() -> Specification:
            padded = with_empty_categories_padded(responses)
            replicate = replace(
                self.specification, responses=padded, samples=Sample.for_each_group(padded)
            )
            return restarted(replicate, self.objective.free, self._as_start(start))

        stopping = None
        if len(self.specification.start.factors) > 1:
            stopping = Stopping(max_iterations=_MAX_ITERATIONS_WITH_FACTORS)
        numerics = replace(self.numerics, optimizer="accelerated-em", stopping=stopping)
        return try_refit(respecify, numerics, _estimates_if_converged)

    def _quick_refit(self, covariance: Floats, responses: Responses) -> Floats | None:
        """Run BFGS on the fit's grids, and return the estimates or None."""
        grids = tuple(
            replace(grid, patterns=find_patterns(group, 1.0))
            for grid, (_, group) in zip(self._grids, responses.by_group(), strict=True)
        )
        objective = replace(self.objective, quadrature=join_rules(grids))

        def value_and_gradient(x: Floats) -> tuple[float, Floats]:
            point = objective.at(x)
            if point is None:
                return np.nan, x  # BFGS rejects the step, and does not read the gradient
            return point.value, point.gradient

        start = self._as_start(self.estimates)
        maximum = bfgs_one(
            value_and_gradient, start, covariance, _QUICK_TOLERANCE, _MAX_QUICK_EVALUATIONS
        )
        return maximum[0] if maximum else None

    def _quick_refit_of_stack(
        self, covariance: Floats, group_sizes: Ints, categories: Categories
    ) -> StackEstimates:
        """Run BFGS for all the data sets in categories[set, item, row] together."""
        mapping = self.objective.free.mapping
        objective = StackedObjective.of(self.objective, self._grids, categories, group_sizes)
        start = np.tile(self._as_start(self.estimates), (len(categories), 1))
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            x = bfgs_stack(objective, start, covariance, _QUICK_TOLERANCE, _MAX_QUICK_EVALUATIONS)
            phis, shapes = mapping.standard_of_each(x), objective.shapes(x)
            fit_and_replicates = np.vstack([mapping.standard(self.estimates), phis])
            by_group = fit_and_replicates.reshape(-1, mapping.layout.size)
            max_slopes = StackedItems(mapping.layout, by_group, np.zeros(1)).steepest()
        max_slopes = max_slopes.reshape(-1, len(group_sizes))
        # A stack uses the fit's grids for its tests too, and they suit only slopes like the fit's.
        too_steep = max_slopes[1:] >= np.minimum(_MAX_QUICK_SLOPE, 2 * max_slopes[0])
        x[too_steep.any(axis=1)] = np.nan
        return StackEstimates(x, phis, shapes)

    def _is_too_steep(self, x: Floats) -> bool:
        """Return whether the fit's grid may be too coarse for the slopes at x."""
        mapping = self.objective.free.mapping
        slopes = mapping.standard(x).reshape(-1, mapping.layout.size)[
            :, mapping.layout.slope_positions
        ]
        return bool(np.abs(slopes).max() >= _MAX_QUICK_SLOPE)


def _estimates_if_converged(maximisation: Maximisation) -> Floats | None:
    return maximisation.estimates if maximisation.converged else None


def with_empty_categories_padded(responses: Responses) -> Responses:
    """Add a hundredth of a person to each category that a group left empty.

    Otherwise the two thresholds around an empty category of a graded item would collide. Each
    added row answers that one item. An item that nobody in the group answered gets none.
    """
    new_rows, new_groups = [], []
    for g, (_, group) in enumerate(responses.by_group()):
        counts = group.category_counts(group.freq)  # [item, category]
        exists = np.arange(counts.shape[1]) <= group.max_score[:, None]
        item_answered = counts.any(axis=1, keepdims=True)
        for item, category in np.argwhere(exists & (counts == 0) & item_answered):
            new_rows.append(np.where(np.arange(len(counts)) == item, category, -1))
            new_groups.append(g)
    if not new_rows:
        return responses
    freq = np.r_[responses.freq, [_PEOPLE_IN_AN_EMPTY_CATEGORY] * len(new_rows)]
    grouping = responses.grouping
    if grouping:
        grouping = replace(grouping, of_row=np.r_[grouping.of_row, new_groups])
    return replace(
        responses,
        categories=np.hstack([responses.categories, np.array(new_rows, np.int8).T]),
        index=pd.RangeIndex(len(freq)),
        freq=freq,
        grouping=grouping,
    )
