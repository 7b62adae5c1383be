"""The Martin-Löf test of unidimensionality, for a model in which some items are split for DIF.

A split item has a copy for each class of people, and a person answers only their own class's copy.
So nobody answers all the model's items, as the usual form of the test in `martin_lof.py` requires.
Here each class has its own table of subscores, and the classes share the items that are not split:

    statistic = 2 [Σ n_cs log n_cs − Σ n_ct log n_ct + Σ subscale loglik − total loglik]

where n_cs people of class c have the combination s of subscores, n_ct have the total t, and the
log-likelihoods are conditional.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from irtkit.bootstrap.draws import Draw, one_row_per_person, replicate_sampler
from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.conditional.maximum import ConditionalMaximum
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.rasch.estimator import max_loglik
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Floats, Ints, Seeds


def n_log_n(scores: Ints, people: Floats) -> float:
    """Return Σ n log n, where n counts the people with each distinct column of scores[:, row]."""
    _, combination_of_row = np.unique(scores, axis=1, return_inverse=True)
    n = np.bincount(combination_of_row.ravel(), people)
    return float(n[n > 0] @ np.log(n[n > 0]))


@dataclass(frozen=True, eq=False)
class MartinLofByClass:
    """The Martin-Löf test with a table of subscores for each class of people.

    Calling it with seeds returns the statistics of bootstrap replicates.
    """

    observed: Responses  # the observed responses, with a row per person: the replicates' template
    classes: Ints  # each row's class, which is told by the items that it answers
    scales: list[list[int]]  # the items of each subscale, and last of all the whole test's
    maxima: list[ConditionalMaximum]  # the conditional ML fit of each of `scales`
    draw: Draw  # draws responses from the whole test's fit, given the observed totals

    @classmethod
    def of(cls, responses: Responses, scales: list[list[int]]) -> "MartinLofByClass":
        """Fit each subscale and the whole test. Every row must answer one copy of every item."""
        observed = one_row_per_person(replace(responses, grouping=None))
        groups = score_groups(observed)
        classes = groups.booklet[groups.of_row]
        all_items = list(range(len(observed.names)))
        scales = [*scales, all_items]
        maxima = []
        for items in scales:
            scale_responses = observed.take(items)
            design = RaschDesign.untied(scale_responses.max_score)
            maxima.append(ConditionalMaximum.from_margins(scale_responses, design))
        whole_test = maxima[-1]
        bank = whole_test.likelihood.design.bank(observed, whole_test.intercepts)
        draw = replicate_sampler(ModelRecord.single(bank, None, "cml"), observed)
        return cls(observed, classes, scales, maxima, draw)

    @property
    def df(self) -> int:
        """The degrees of freedom.

        Each class adds its possible combinations of subscores minus its possible totals. To that
        come the subscales' item parameters, minus those of the whole test.
        """
        answered = score_groups(self.observed).booklets  # [class, item]
        max_scores = self.observed.max_score
        # The number of possible scores, as [class, scale].
        n_scores = np.array([answered[:, items] @ max_scores[items] for items in self.scales]).T + 1
        df = 0
        for *n_subscores, n_totals in n_scores.tolist():
            df += math.prod(n_subscores) - n_totals
        *subscales, whole_test = self.maxima
        df += sum(subscale.n_parameters for subscale in subscales) - whole_test.n_parameters
        return int(df)

    def statistic(self, responses: Responses) -> float:
        """Return the statistic of the observed responses or a replicate; NaN if a fit fails.

        Each fit starts from the estimates for the observed data.
        """
        logliks, scores = [], []
        for items, start in zip(self.scales, self.maxima, strict=True):
            scale_responses = responses.take(items)
            likelihood = ConditionalLikelihood.of(scale_responses, start.likelihood.design)
            maximum = max_loglik(likelihood, start.intercepts, start.start_covariance)
            logliks.append(maximum[1] if maximum else np.nan)
            # The copies of other classes are missing, coded -1, and add nothing to the score.
            scores.append(scale_responses.categories.clip(0).sum(axis=0))
        *subscale_logliks, total_loglik = logliks
        *subscores, totals = scores
        subscore_term = n_log_n(np.array([self.classes, *subscores]), responses.freq)
        total_term = n_log_n(np.array([self.classes, totals]), responses.freq)
        return 2 * (subscore_term - total_term + sum(subscale_logliks) - total_loglik)

    def __call__(self, seeds: Seeds) -> Floats:
        """Draw a replicate from each seed, and return their statistics."""
        statistics = []
        for seed in seeds.reshape(-1, 1).copy():  # `draw` takes an array of seeds
            replicate = replace(self.observed, categories=self.draw(seed)[0])
            statistics.append(self.statistic(replicate))
        return np.array(statistics)
