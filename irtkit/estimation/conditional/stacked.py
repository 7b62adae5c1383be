"""Conditional ML of a stack of data sets, such as bootstrap replicates.

In every data set, a row has the same total score and the same missing responses. So the sets share
their score groups, and differ only in their category counts.
"""

from dataclasses import dataclass

import numpy as np

from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.kernels.refit import max_logliks
from irtkit.kernels.sum_scores import count_by_class
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Categories, Floats

# A category that nobody chose has an infinite estimate. It is reported this many logits out.
_EMPTY_CATEGORY_OFFSET = 20.0


@dataclass(frozen=True, eq=False)
class StackedLikelihood:
    """The conditional likelihoods of data sets that share the score groups of `likelihood`."""

    likelihood: ConditionalLikelihood
    people: Floats  # by row; zero where the total score fixes every response

    @classmethod
    def of(cls, template: Responses, design: RaschDesign) -> "StackedLikelihood":
        """Prepare for data sets whose rows have the same totals as those of `template`."""
        groups = score_groups(template)
        people = template.freq * groups.informative[groups.of_row]
        return cls(ConditionalLikelihood.of(template, design), people)

    def maxima(
        self, categories: Categories, start: Floats, covariance: Floats
    ) -> tuple[Floats, Floats]:
        """Return the estimates [set, intercept] and the log-likelihoods [set]; NaN on failure.

        `categories` is [set, item, row]. `start` holds intercepts, for all sets or for each, and
        BFGS moves them within the span of `covariance`.
        """
        likelihood = self.likelihood
        design = likelihood.design
        n_sets = len(categories)
        counts = self._category_counts(categories)
        # Without constraints, an empty category's probability is known to end at zero. Setting it
        # to zero at once saves the iterations that would take it there.
        n_thresholds, n_coefficients = design.threshold_basis.shape
        unconstrained = n_thresholds == n_coefficients
        absent = (counts == 0) & counts.any(axis=2, keepdims=True) & unconstrained
        intercepts = np.array(np.broadcast_to(start, (n_sets, len(covariance))), order="C")
        logliks = max_logliks(
            intercepts,
            covariance,
            design.max_score,
            counts,
            absent,
            likelihood.booklets,
            likelihood.bounds,
            likelihood.scores,
            np.tile(likelihood.people, (n_sets, 1)),
        )
        # An empty category's intercept goes down. Category 0 has none, so the item's others go up.
        up = absent[:, design.item, 0].astype(float)
        down = absent[:, design.above_zero]
        intercepts += _EMPTY_CATEGORY_OFFSET * (up - down)
        return intercepts, logliks

    def _category_counts(self, categories: Categories) -> Floats:
        """Return the people by [set, item, category]."""
        n_sets, _, n_rows = categories.shape
        n_items, width = self.likelihood.counts.shape
        all_items = np.ascontiguousarray(categories).reshape(-1, n_rows)
        one_class = np.zeros(n_rows, np.int64)
        counts = count_by_class(all_items, self.people, one_class, width, 1)
        return counts.reshape(n_sets, n_items, width)
