"""Refitting a joint fit to other data, and the model that its bootstrap simulates from."""

from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.joint.likelihood import JointLikelihood
from irtkit.estimation.rasch.estimator import (
    Likelihood,
    RaschEstimator,
    max_loglik,
    warm_covariance,
)
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups
from irtkit.support.arrays import Flags


class JointEstimator(RaschEstimator):
    """Repeats a joint fit, one data set at a time."""

    def likelihood(self, responses: Responses, groups: ScoreGroups) -> tuple[Likelihood, Flags]:
        return JointLikelihood.of(responses, self.design, groups), groups.measurable

    def to_draw_from(self, fitted: ModelRecord, responses: Responses) -> ModelRecord:
        """Return the model by conditional ML, or `fitted` if that cannot be maximum.

        Joint estimates are biased, and conditional ones have none of that bias.
        """
        likelihood = ConditionalLikelihood.of(responses, self.design)
        covariance = warm_covariance(self.basis, likelihood.terms(self.estimates).information)
        maximum = max_loglik(likelihood, self.estimates, covariance)
        return self.model(maximum[0]) if maximum else fitted
