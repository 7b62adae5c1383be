"""Each group's responses, reduced to their distinct patterns.

People with the same responses have the same likelihood, so marginal ML computes it once for each
pattern and multiplies by the pattern's weight: its people, times any sampling weights.
"""

from dataclasses import dataclass

import numpy as np

from irtkit.kernels.e_step import row_weights, unpack_counts
from irtkit.responses.encoded import Responses
from irtkit.responses.patterns import Patterns, find_patterns
from irtkit.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Sample:
    """One group's responses, with their patterns and their counts by category."""

    responses: Responses
    patterns: Patterns
    counts: Floats  # the weighted people by [item, category]

    @classmethod
    def for_each_group(cls, responses: Responses, *, merge: bool = True) -> list["Sample"]:
        """Return a Sample for each group, with weights that average 1 over all groups' people.

        With `merge=False` equal rows stay separate patterns, as they must if they have covariates.
        """
        weight_scale = 1.0
        if responses.weights is not None:
            answered_any = responses.categories.max(axis=0) >= 0
            weight_scale = responses.n / responses.weighted[answered_any].sum()
        return [
            cls._from_patterns(group, find_patterns(group, weight_scale, merge=merge))
            for _, group in responses.by_group()
        ]

    @classmethod
    def _from_patterns(cls, responses: Responses, patterns: Patterns) -> "Sample":
        """Count the people in each category, by the E-step's kernels with a single point."""
        packed_counts = row_weights(
            patterns.entries, patterns.bounds, patterns.weight, len(patterns.members)
        )
        counts = np.zeros((len(responses.names), responses.max_score.max() + 1, 1))
        unpack_counts(packed_counts, patterns.first_item, patterns.members, counts)
        return cls(responses, patterns, counts[:, :, 0])
