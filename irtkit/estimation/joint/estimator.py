"""Repeating a joint fit on other data."""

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
    def likelihood(self, responses: Responses, groups: ScoreGroups) -> tuple[Likelihood, Flags]:
        return JointLikelihood.of(responses, self.design, groups), groups.measurable

    def to_draw_from(self, fitted: ModelRecord, responses: Responses) -> ModelRecord:
        """The model by conditional ML, whose thresholds have none of the joint ones' bias."""
        likelihood = ConditionalLikelihood.of(responses, self.design)
        covariance = warm_covariance(self.basis, likelihood.terms(self.estimates).information)
        found = max_loglik(likelihood, self.estimates, covariance)
        return self.model(found[0]) if found else fitted
