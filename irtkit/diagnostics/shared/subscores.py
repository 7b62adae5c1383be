"""The Martin-Löf statistic for items that are split, which nobody answers all of."""

import math
from dataclasses import dataclass, replace

import numpy as np

from irtkit.bootstrap.draws import Draw, drawing, one_row_each
from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.conditional.maximum import ConditionalMaximum
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.rasch.estimator import max_loglik
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Floats, Ints, Seeds


def n_log_n(scores: Ints, people: Floats) -> float:
    """Σ n log n over the distinct columns of `scores`."""
    n = np.bincount(np.unique(scores, axis=1, return_inverse=True)[1].ravel(), people)
    return float(n[n > 0] @ np.log(n[n > 0]))


@dataclass(frozen=True, eq=False)
class ByClass:
    """Each class of people has its own table of subscores. They share the items that are not
    split."""

    like: Responses
    classes: Ints
    scales: list[list[int]]  # the last has all the items
    maxima: list[ConditionalMaximum]
    draw: Draw

    @classmethod
    def of(cls, responses: Responses, scales: list[list[int]]) -> "ByClass":
        """From people who have one copy of every item."""
        like = one_row_each(replace(responses, grouping=None))
        groups, scales = score_groups(like), [*scales, list(range(len(like.names)))]
        maxima = [
            ConditionalMaximum.from_margins(own, RaschDesign.untied(own.max_score))
            for own in map(like.take, scales)
        ]
        bank = maxima[-1].likelihood.design.bank(like, maxima[-1].intercepts)
        return cls(
            like,
            groups.booklet[groups.of_row],
            scales,
            maxima,
            drawing(ModelRecord.single(bank, None, "cml"), like),
        )

    @property
    def df(self) -> int:
        booklets, max_score = score_groups(self.like).booklets, self.like.max_score
        highest = np.array([booklets[:, own] @ max_score[own] for own in self.scales]).T + 1
        cells = sum(math.prod(each) - whole for *each, whole in highest.tolist())
        return int(
            cells + sum(own.n_parameters for own in self.maxima[:-1]) - self.maxima[-1].n_parameters
        )

    def statistic(self, responses: Responses) -> float:
        logliks, sums = [], []
        for items, near in zip(self.scales, self.maxima, strict=True):
            own = responses.take(items)
            found = max_loglik(
                ConditionalLikelihood.of(own, near.likelihood.design),
                near.intercepts,
                near.start_covariance,
            )
            logliks.append(found[1] if found else np.nan)
            sums.append(own.categories.clip(0).sum(axis=0))
        tables = (
            n_log_n(np.array([self.classes, *own]), responses.freq)
            for own in (sums[:-1], sums[-1:])
        )
        return 2 * (next(tables) - next(tables) + sum(logliks[:-1]) - logliks[-1])

    def __call__(self, seeds: Seeds) -> Floats:
        return np.array(
            [
                self.statistic(replace(self.like, categories=self.draw(own)[0]))
                for own in seeds.reshape(-1, 1).copy()
            ]
        )
