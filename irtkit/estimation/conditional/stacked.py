"""Conditional ML of many data sets whose rows have the same totals."""

from dataclasses import dataclass

import numpy as np

from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.kernels.refit import max_logliks
from irtkit.kernels.sum_scores import count_by_level
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Categories, Floats

# In logits: how far out a category that nobody chose is put.
_FAR = 20.0


@dataclass(frozen=True, eq=False)
class StackedLikelihood:
    """`people` are by row, and none where the total says nothing."""

    likelihood: ConditionalLikelihood
    people: Floats

    @classmethod
    def of(cls, like: Responses, design: RaschDesign) -> "StackedLikelihood":
        groups = score_groups(like)
        return cls(
            ConditionalLikelihood.of(like, design), like.freq * groups.informative[groups.of_row]
        )

    def maxima(
        self, categories: Categories, start: Floats, covariance: Floats
    ) -> tuple[Floats, Floats]:
        """From responses [set, item, row]: the intercepts and the log-likelihoods, or NaN."""
        own, (n_sets, _, n_rows) = self.likelihood, categories.shape
        design, rows = own.design, np.ascontiguousarray(categories).reshape(-1, n_rows)
        counts = count_by_level(
            rows, self.people, np.zeros(n_rows, np.int64), own.counts.shape[1], 1
        )
        counts = counts.reshape(n_sets, *own.counts.shape)
        # Without constraints an empty category's weight is known to be zero, which saves the way
        # there.
        untied = design.threshold_basis.shape[0] == design.threshold_basis.shape[1]
        absent = (counts == 0) & counts.any(axis=2, keepdims=True) & untied
        x = np.array(np.broadcast_to(start, (n_sets, len(covariance))), order="C")
        groups = own.booklets, own.bounds, own.scores, np.tile(own.people, (n_sets, 1))
        logliks = max_logliks(
            x, np.ascontiguousarray(covariance), design.max_score, counts, absent, *groups
        )
        x += _FAR * (absent[:, design.item, 0] * 1.0 - absent[:, design.above_zero])
        return np.where(np.isnan(logliks[:, None]), np.nan, x), logliks
