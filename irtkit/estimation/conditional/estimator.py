"""Repeating a conditional fit on other data."""

from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.rasch.estimator import Likelihood, RaschEstimator
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups
from irtkit.support.arrays import Flags


class ConditionalEstimator(RaschEstimator):
    def likelihood(self, responses: Responses, groups: ScoreGroups) -> tuple[Likelihood, Flags]:
        return ConditionalLikelihood.of(responses, self.design), groups.informative
