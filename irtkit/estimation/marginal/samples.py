"""Each group's responses, reduced to their distinct patterns."""

from dataclasses import dataclass

import numpy as np

from irtkit.kernels.e_step import row_weights, unpack_counts
from irtkit.responses.encoded import Responses
from irtkit.responses.patterns import Patterns, find_patterns
from irtkit.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Sample:
    """One group's responses."""

    responses: Responses
    patterns: Patterns
    counts: Floats  # the weighted people by [item, category]

    @classmethod
    def each_of(cls, responses: Responses, *, merge: bool = True) -> list["Sample"]:
        """The groups, with weights that average 1 over everybody."""
        counted = responses.categories.max(axis=0) >= 0
        scale = (
            1.0 if responses.weights is None else responses.n / responses.weighted[counted].sum()
        )
        return [
            cls._of(part, find_patterns(part, scale, merge=merge))
            for _, part in responses.by_group()
        ]

    @classmethod
    def _of(cls, responses: Responses, patterns: Patterns) -> "Sample":
        by_row = row_weights(
            patterns.entries, patterns.bounds, patterns.weight, len(patterns.members)
        )
        counts = np.zeros((len(responses.names), responses.max_score.max() + 1, 1))
        unpack_counts(by_row, patterns.first_item, patterns.members, counts)
        return cls(responses, patterns, counts[:, :, 0])
