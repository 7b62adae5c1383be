"""A marginal maximum without the trimmings of a Fit, for tests that need many."""

from dataclasses import dataclass, replace

import numpy as np

from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.optimization.maximise import Numerics, maximise_likelihood
from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.rearranged import Apart, respecified
from irtkit.fits.record import FitRecord
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.support.errors import InputError, silenced


@dataclass(frozen=True, eq=False)
class Solution:
    """Of one factor."""

    objective: Objective
    model: ModelRecord
    loglik: float
    converged: bool

    @classmethod
    def of(cls, fit: FitRecord) -> "Solution":
        assert isinstance(fit.estimator, MarginalEstimator)
        return cls(fit.estimator.objective, fit.model, fit.loglik, fit.converged)

    @property
    def n_parameters(self) -> int:
        return len(self.objective.free.names)

    def again(
        self, responses: Responses, apart: Apart | None = None, start: "Solution | None" = None
    ) -> "Solution":
        """Under the same constraints, on responses of the same groups; see `respecified`."""
        model = (start or self).model
        try:
            with silenced():
                own = respecified(
                    self.objective, model, responses, range(len(model.groups)), None, apart
                )
                found = maximise_likelihood(own.samples, own.free, own.x, own.priors, Numerics())
        except (InputError, np.linalg.LinAlgError):
            return replace(self, loglik=np.nan, converged=False)
        model = found.objective.free.model_at(found.point.x, own.start)
        return Solution(
            found.objective, model, found.point.expectation.loglik, found.status == "converged"
        )
