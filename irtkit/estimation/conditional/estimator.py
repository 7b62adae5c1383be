"""Repeating a conditional fit on other data."""

from functools import partial

from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.conditional.stacked import StackedLikelihood
from irtkit.estimation.rasch.estimator import Likelihood, RaschEstimator, warm_covariance
from irtkit.fits.record import StackRefit
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups
from irtkit.support.arrays import Categories, Flags, Floats


class ConditionalEstimator(RaschEstimator):
    def likelihood(self, responses: Responses, groups: ScoreGroups) -> tuple[Likelihood, Flags]:
        return ConditionalLikelihood.of(responses, self.design), groups.informative

    def warm_start_for_stacks(self, like: Responses) -> StackRefit | None:
        own = StackedLikelihood.of(like, self.design)
        covariance = warm_covariance(self.basis, own.likelihood.terms(self.estimates).information)
        return partial(self._refit_each, own, covariance)

    def _refit_each(
        self, likelihood: StackedLikelihood, covariance: Floats, categories: Categories
    ) -> tuple[Floats, Floats]:
        x = likelihood.maxima(categories, self.estimates, covariance)[0]
        return x, self.vectors(x)
