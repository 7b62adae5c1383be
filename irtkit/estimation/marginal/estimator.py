"""Repeating a marginal fit on other data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from irtkit.estimation.marginal.choose_population import reshaped
from irtkit.estimation.marginal.optimization.iteration import STEEP_SLOPE
from irtkit.estimation.marginal.optimization.maximise import Numerics, maximise_likelihood
from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.optimization.stopping import Stopping
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.specify import Specification
from irtkit.estimation.shared.quasi_newton import ascend, ascend_together
from irtkit.fits.record import StackRefit
from irtkit.models.record import ModelRecord
from irtkit.models.stacked import StackedItems
from irtkit.quadrature.by_group import each_rule, joined
from irtkit.quadrature.grid import Grid
from irtkit.quadrature.stacked import StackedPatterns
from irtkit.responses.encoded import Responses
from irtkit.responses.patterns import find_patterns
from irtkit.support.arrays import Categories, Floats, Ints
from irtkit.support.errors import EstimationError

# The squared distance from the maximum, in standard errors.
_TOLERANCE = 1e-3
_MOST_QUICK_EVALUATIONS = 60
# With a factor too many, a replicate may crawl along a ridge for as long as it is let.
_MOST_ITERATIONS = 120
_PEOPLE_IN_AN_EMPTY_CATEGORY = 0.01
_LEAST_SHARE = 0.002


@dataclass(frozen=True, eq=False)
class MarginalEstimator:
    """The estimates are the objective's x. Exploratory factors stay unrotated."""

    objective: Objective
    estimates: Floats
    specification: Specification
    numerics: Numerics

    def warm_start(self, like: Responses) -> Callable[[Responses], Floats | None]:
        """On fixed grids, the fit's information makes a refit a handful of E-steps."""
        return partial(self._refit, self._covariance)

    def warm_start_for_stacks(self, like: Responses) -> StackRefit | None:
        """For one normal population on a fixed grid."""
        grid, covariance = self.objective.quadrature, self._covariance
        return (
            partial(self._refit_each, grid, covariance)
            if type(grid) is Grid and covariance is not None
            else None
        )

    @cached_property
    def _covariance(self) -> Floats | None:
        if not (
            len(self.estimates)
            and self._grids
            and (point := self.objective.at(self._start(self.estimates)))
        ):
            return None
        scale = 1 / np.sqrt(self.objective.fisher(point).diagonal())
        information = self.objective.information(point)[0] * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(information)
        root = scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-3))
        return root @ root.T

    def _refit_each(
        self, grid: Grid, covariance: Floats, categories: Categories
    ) -> tuple[Floats, Floats]:
        mapping, priors, layout = self.objective.free.mapping, self.objective.priors, grid.layout
        people = np.ones(categories.shape[2])
        patterns = StackedPatterns.of(categories, layout.max_score.max() + 1, people)

        def slope(x: Floats, sets: Ints) -> tuple[Floats, Floats]:
            items = StackedItems(layout, mapping.standard_of_each(x), grid.nodes)
            logliks, counts = patterns.expect(items.p, grid.prior, sets)
            value, gradient = logliks @ people, mapping.pull_back_each(x, items.gradient(counts))
            for k in range(len(x) * bool(priors.each)):
                log_prior, rates, _ = priors.terms(x[k])
                value[k], gradient[k] = value[k] + log_prior, gradient[k] + rates
            return value, gradient

        start = np.tile(self.estimates, (len(categories), 1))
        with np.errstate(invalid="ignore", over="ignore"):
            x = ascend_together(slope, start, covariance, _TOLERANCE, _MOST_QUICK_EVALUATIONS)
            vectors = mapping.standard_of_each(x)
            # The grids of the fit and of the tests suit only slopes like the fit's.
            own = np.vstack([mapping.standard(self.estimates), vectors])
            slopes = StackedItems(layout, own, np.zeros(1)).steepest()
        x[slopes[1:] >= min(STEEP_SLOPE / 2, 2 * slopes[0])] = np.nan
        return x, vectors

    def model(self, x: Floats) -> ModelRecord:
        return self.objective.free.model_at(x, self.specification.start)

    def to_draw_from(self, fitted: ModelRecord, responses: Responses) -> ModelRecord:
        return fitted

    def tangent(self, x: Floats) -> Floats:
        """Columns that span the ways in which the standardised item parameters may move."""
        free = self.objective.free
        if free.n_unshaped == free.mapping.n_item_parameters:
            return np.eye(free.n_unshaped, len(x))
        return free.mapping.jacobian(x).toarray()

    def _start(self, x: Floats) -> Floats:
        """With any floor or ceiling far enough from zero for a refit to move it."""
        free = self.objective.free
        return reshaped(free, x, list(free.forms), least_share=_LEAST_SHARE)[1] if free.forms else x

    @property
    def _grids(self) -> list[Grid]:
        return [rule for rule in each_rule(self.objective.quadrature) if isinstance(rule, Grid)]

    def _refit(self, covariance: Floats | None, responses: Responses) -> Floats | None:
        x = None if covariance is None else self._quickly(covariance, responses)
        if x is not None and not self._is_steep(x):
            return x
        # The estimator itself refines its quadrature, and knows a slope that runs away.
        free, priors = self.objective.free, self.objective.priors
        samples = Sample.each_of(without_empty_categories(responses))
        stopping = (
            Stopping(max_iterations=_MOST_ITERATIONS)
            if self.specification.start.factors[1:]
            else None
        )
        try:
            start = self._start(self.estimates if x is None else x)
            numerics = replace(self.numerics, optimizer="accelerated-em", stopping=stopping)
            iteration = maximise_likelihood(samples, free, start, priors, numerics)
        except (EstimationError, np.linalg.LinAlgError):
            return None
        return iteration.point.x if iteration.status == "converged" else None

    def _quickly(self, covariance: Floats, responses: Responses) -> Floats | None:
        rules = tuple(
            replace(grid, patterns=find_patterns(own, 1.0))
            for grid, (_, own) in zip(self._grids, responses.by_group(), strict=True)
        )
        objective = replace(self.objective, quadrature=joined(rules))

        def slope(x: Floats) -> tuple[float, Floats]:
            point = objective.at(x)
            return (point.value, point.gradient) if point else (np.nan, x)

        found = ascend(
            slope, self._start(self.estimates), covariance, _TOLERANCE, _MOST_QUICK_EVALUATIONS
        )
        return found[0] if found else None

    def _is_steep(self, x: Floats) -> bool:
        """Whether the fit's own grid may be too coarse for these slopes."""
        mapping = self.objective.free.mapping
        slopes = mapping.standard(x).reshape(-1, mapping.layout.size)[:, mapping.layout.slopes]
        return bool(np.abs(slopes).max() >= STEEP_SLOPE / 2)


def without_empty_categories(responses: Responses) -> Responses:
    """A sliver of a person in each empty category keeps graded thresholds from colliding."""
    groups, rows = [], []
    for g, (_, own) in enumerate(responses.by_group()):
        counts = own.category_counts(own.freq)
        exists = np.arange(counts.shape[1]) <= own.max_score[:, None]
        for i, k in np.argwhere(exists & (counts == 0) & counts.any(axis=1, keepdims=True)):
            rows.append(np.where(np.arange(len(counts)) == i, k, -1))
            groups.append(g)
    if not rows:
        return responses
    freq = np.r_[responses.freq, [_PEOPLE_IN_AN_EMPTY_CATEGORY] * len(rows)]
    grouping = responses.grouping
    return replace(
        responses,
        categories=np.hstack([responses.categories, np.array(rows, np.int8).T]),
        index=pd.RangeIndex(len(freq)),
        freq=freq,
        grouping=grouping and replace(grouping, of_row=np.r_[grouping.of_row, groups]),
    )
