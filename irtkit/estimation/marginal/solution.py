"""A marginal maximum without the notes, checks and standard errors of a Fit.

Likelihood ratio tests of DIF refit the model for every item, and need only each refit's
log-likelihood and parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.optimization.maximise import Numerics
from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.optimization.warm_start import MAX_ITEM_PARAMETERS, WarmStart
from irtkit.estimation.marginal.rearranged import FreedItems, respecified
from irtkit.estimation.marginal.refitting import Maximisation, try_refit
from irtkit.estimation.marginal.row_scores import marginal_row_scores
from irtkit.fits.design_based import RowScores
from irtkit.fits.record import FitRecord
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimates of a one-factor model. `objective` holds its constraints and priors."""

    objective: Objective
    model: ModelRecord
    loglik: float
    converged: bool
    estimates: Floats
    responses: Responses
    # The start that this solution was found from, whose information also serves its neighbours.
    started_from: WarmStart | None = None

    @classmethod
    def of(cls, fit: FitRecord) -> "Solution":
        assert isinstance(fit.estimator, MarginalEstimator)
        objective, x = fit.estimator.objective, fit.estimator.estimates
        return cls(objective, fit.model, fit.loglik, fit.converged, x, fit.responses)

    @cached_property
    def row_scores(self) -> RowScores:
        return marginal_row_scores(self.objective, self.estimates, self.responses)

    @cached_property
    def warm_start(self) -> WarmStart | None:
        if self.started_from:
            return replace(self.started_from, quadrature=self.objective.quadrature)
        if self.objective.free.mapping.n_item_parameters > MAX_ITEM_PARAMETERS:
            return None
        point = self.objective.at(self.estimates)
        return WarmStart.at(self.objective, point) if point else None

    @cached_property
    def with_own_information(self) -> "Solution":
        """This solution with the information at its own maximum, which pays if many start here."""
        return replace(self, started_from=None) if self.started_from else self

    @property
    def n_parameters(self) -> int:
        return len(self.objective.free.names)

    def refit_to(
        self,
        responses: Responses,
        freed_items: FreedItems | None = None,
        start: "Solution | None" = None,
    ) -> "Solution":
        """Refit the model, under its constraints, to responses of the same groups.

        The items in `freed_items` may differ between the groups; see `respecified`. The start
        values are those of `start`, or else of this solution. Check `converged` on the result: a
        refit that fails raises no error, and has a log-likelihood of NaN.
        """
        start = start or self
        model = start.model
        same_groups = range(len(model.groups))
        respecify = partial(
            respecified, self.objective, model, responses, same_groups, freed_items=freed_items
        )
        solution = try_refit(respecify, Numerics(), _as_solution, start.warm_start)
        if start.warm_start and not (solution and solution.converged):
            # Far from the earlier maximum, EM's cautious steps can succeed where Newton's fail.
            solution = try_refit(respecify, Numerics(), _as_solution)
        return solution or replace(self, loglik=np.nan, converged=False)


def _as_solution(maximisation: Maximisation) -> Solution:
    iteration = maximisation.iteration
    return Solution(
        iteration.objective,
        maximisation.model(),
        maximisation.loglik,
        maximisation.converged,
        maximisation.estimates,
        maximisation.specification.responses,
        iteration.warm_start,
    )
