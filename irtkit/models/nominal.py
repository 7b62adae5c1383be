"""The nominal response model for unordered categories (Bock 1972).

    log(P(k) / P(0)) = a_k θ + c_k,    k = 1, ..., max_score

It is the partial credit family with a free slope a_k in place of k a.
"""

from functools import cached_property

import numpy as np

from irtkit.models.partial_credit import PartialCredit
from irtkit.support.arrays import Floats


class Nominal(PartialCredit):
    """Items with a slope for each category. Thresholds are where neighbouring categories cross."""

    @cached_property
    def slope_map(self) -> Floats:
        return np.eye(self.max_score)

    @property
    def slope_names(self) -> list[str]:
        return [f"slope{k}" for k in range(1, self.max_score + 1)]

    def start(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return the partial credit start values, which take the categories as ordered."""
        slope, intercepts = super().start(counts)
        return slope * np.arange(1, self.max_score + 1), intercepts
