"""Refitting a conditional fit to other data, as a bootstrap does for each replicate."""

from functools import partial

from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.conditional.routed import RoutedLikelihood
from irtkit.estimation.conditional.stacked import StackedLikelihood
from irtkit.estimation.rasch.estimator import Likelihood, RaschEstimator, warm_covariance
from irtkit.fits.record import StackEstimates, StackRefit
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups
from irtkit.support.arrays import Categories, Flags, Floats


class ConditionalEstimator(RaschEstimator):
    """Repeats a conditional fit, on one data set or on a stack of them."""

    def likelihood(self, responses: Responses, groups: ScoreGroups) -> tuple[Likelihood, Flags]:
        likelihood = ConditionalLikelihood.of(responses, self.design)
        if responses.routing:
            return RoutedLikelihood(likelihood, responses.routing), groups.informative
        return likelihood, groups.informative

    def warm_start_for_stacks(self, template: Responses) -> StackRefit | None:
        """Return a function that refits many data sets whose rows have `template`'s totals."""
        stacked = StackedLikelihood.of(template, self.design)
        information = stacked.likelihood.terms(self.estimates).information
        return partial(self._refit_stack, stacked, warm_covariance(self.basis, information))

    def _refit_stack(
        self, likelihood: StackedLikelihood, covariance: Floats, categories: Categories
    ) -> StackEstimates:
        """Return each set's intercepts and its bank's vector, from categories[set, item, row]."""
        intercepts, _ = likelihood.maxima(categories, self.estimates, covariance)
        return StackEstimates(intercepts, self.vectors(intercepts))
